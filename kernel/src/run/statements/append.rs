//! The write that flushes the rows of a [`crate::Appender`]. It has no SQL form.

use super::write::put_table;
use crate::binder::find_table;
use crate::parser::ast::Name;
use crate::run::{Execution, Output};
use ballparkdb_catalog::{Chunk, Field, Result, Snapshot, error};
use ballparkdb_formats::Loaded;

/// Appends chunks that were built for `fields`, the columns that the table had when the appender was opened.
pub(super) async fn append(
    run: &Execution,
    name: &Name,
    fields: &[Field],
    chunks: &[Chunk],
    snapshot: &mut Snapshot,
) -> Result<Output> {
    let table = find_table(&run.snapshot, name)?;
    if table.fields()[..] != *fields {
        return Err(error!(
            Type,
            "the columns of {:?} have changed since the appender was opened; open a new appender",
            name.text
        ));
    }
    let rows = chunks.iter().map(|chunk| chunk.rows as u64).sum();
    let table =
        (**table).clone().append(rows as usize, chunks.iter().cloned(), &run.context).await?;
    Ok(put_table(run, Loaded { table, rows, warnings: Vec::new() }, snapshot))
}
