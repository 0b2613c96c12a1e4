//! `DELETE`. A query finds the addresses of the rows, and each is marked in its segment's bitmap of deleted rows. The
//! memory is freed later, by compaction.

use super::write::put_table;
use crate::binder::find_table;
use crate::parser::ast::{Expr, Name};
use crate::run::read::Binding;
use crate::run::{Execution, Output};
use ballparkdb_catalog::{Chunk, Result, Snapshot, Table};
use ballparkdb_formats::Loaded;
use parking_lot::Mutex;
use std::sync::Arc;

/// Marks rows as soon as they are found. Collecting their addresses first could take more memory than a full database
/// has left, and deleting is how a user makes room.
pub(super) async fn delete(
    run: &Execution,
    name: &Name,
    alias: Option<&Name>,
    condition: Option<&Expr>,
    snapshot: &mut Snapshot,
) -> Result<Output> {
    let Binding { bound, binder, warnings } =
        run.bind(|binder| binder.addresses(name, alias, condition, None)).await?;
    let before = find_table(&run.snapshot, name)?;
    let table = Arc::new(Mutex::new(Table::clone(before)));
    let marked = Arc::clone(&table);
    let memory = run.context.memory.clone();
    let mark = move |found: Chunk| marked.lock().delete(found.columns[0].ints(), &memory);
    let query = run.planner(binder.ids).select(&bound)?.query;
    query.for_each(Arc::new(mark), &run.context).await?;
    let table = table.lock().clone();
    let rows = before.live_rows() - table.live_rows();
    Ok(put_table(run, Loaded { table, rows, warnings }, snapshot))
}
