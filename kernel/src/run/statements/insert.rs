//! `INSERT`.
//!
//! Rows from a `VALUES` list go into the table's unshuffled tail, which is cheap for a few rows. Rows from a query
//! are bulk loaded into new segments.

use super::select::run_query;
use super::write::{append_query_rows, convert_column, put_table};
use crate::binder::{find_columns, find_table};
use crate::parser::ast::{Body, Name, Read};
use crate::run::{Execution, Output};
use ballparkdb_catalog::{Chunk, DataType, Field, Result, Snapshot, Table, Vector, error};
use ballparkdb_formats::Loaded;

/// Inserts `rows` into the named `columns`, or into all the table's columns if none are named.
pub(super) async fn insert(
    run: &Execution,
    table: &Name,
    columns: Option<&[Name]>,
    rows: &Read,
    snapshot: &mut Snapshot,
) -> Result<Output> {
    let table = find_table(&run.snapshot, table)?;
    let places = columns.map_or_else(
        || Ok((0..table.fields().len()).collect()),
        |names| find_columns(table, names),
    )?;
    if let Some(Body::Values(values)) = rows.query.as_body().filter(|_| !rows.is_estimate) {
        let types: Vec<DataType> = places.iter().map(|&place| table.fields()[place].ty).collect();
        let (fields, chunk) = run.binder().values(values, Some(&types))?;
        let table = (**table)
            .clone()
            .insert(arrange(chunk, &fields, &places, table)?, &run.context)
            .await?;
        return Ok(put_table(
            run,
            Loaded { table, rows: values.len() as u64, warnings: Vec::new() },
            snapshot,
        ));
    }
    let mut output = run_query(run, rows).await?;
    let (fields, chunks) = output.take_plain(&run.context.memory)?;
    if fields.len() != places.len() {
        return Err(error!(
            Value,
            "expected {} columns to insert, but found {}",
            places.len(),
            fields.len()
        )
        .at(rows.query.at));
    }
    let chunks = chunks.into_iter().map(|chunk| arrange(chunk, &fields, &places, table));
    append_query_rows(run, (**table).clone(), chunks.collect::<Result<_>>()?, output, snapshot)
        .await
}

/// Converts a chunk to the table's columns and types. `places` has the table's column for each of the chunk's, and
/// the table's other columns are NULL.
fn arrange(chunk: Chunk, source: &[Field], places: &[usize], table: &Table) -> Result<Chunk> {
    let mut columns = vec![None; table.fields().len()];
    for ((values, from), &place) in chunk.columns.into_iter().zip(source).zip(places) {
        columns[place] = Some(convert_column(values, from.ty, &table.fields()[place])?);
    }
    let nulls = |field: &Field| Vector::all_null(field.ty.physical(), chunk.rows);
    let columns = columns
        .into_iter()
        .zip(table.fields().iter())
        .map(|(values, field)| values.unwrap_or_else(|| nulls(field)));
    Ok(Chunk { rows: chunk.rows, columns: columns.collect() })
}
