//! `UPDATE`. Segments are immutable, so the matching rows are deleted, and appended again with their new values.

use super::write::put_table;
use crate::binder::find_table;
use crate::parser::ast::{Expr, Name};
use crate::run::read::Binding;
use crate::run::{Execution, Output};
use ballparkdb_catalog::{Result, Runner, Snapshot};
use ballparkdb_formats::Loaded;

/// `assigned` has the columns of the `SET` clause and their new values.
pub(super) async fn update(
    run: &Execution,
    name: &Name,
    alias: Option<&Name>,
    condition: Option<&Expr>,
    assigned: (&[Name], &[Expr]),
    snapshot: &mut Snapshot,
) -> Result<Output> {
    let Binding { bound, binder, warnings } =
        run.bind(|binder| binder.addresses(name, alias, condition, Some(assigned))).await?;
    let found = run.select(&bound, binder.ids).await?;
    let mut table = (**find_table(&run.snapshot, name)?).clone();
    let rows = found.len() as u64;
    // Each row has its address first, and then the new value of every column.
    let mut chunks = found.into_chunks();
    for chunk in &mut chunks {
        run.context.pause().await?;
        table.delete(chunk.columns.remove(0).ints(), &run.context.memory)?;
    }
    let table = table.append(rows as usize, chunks, &run.context).await?;
    Ok(put_table(run, Loaded { table, rows, warnings }, snapshot))
}
