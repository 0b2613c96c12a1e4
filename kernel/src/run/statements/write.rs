//! What all writes have in common.
//!
//! A write edits a private copy of the snapshot. Then the constraints of the table are checked against the rows that
//! it added, and any compaction that should not wait for background maintenance is done. The caller commits the copy.

use super::{
    append, attach, call, copy, create_index, create_sample, create_table, create_view, delete,
    drop, insert, update,
};
use crate::binder::find_table;
use crate::parser::ast::{Body, IfTaken, Name, Object, Write};
use crate::run::{Execution, Output};
use ballparkdb_catalog::{
    BulkLoad, Chunk, Compaction, DataType, Error, ErrorKind, Field, IndexRole, Result, Runner,
    Snapshot, Table, Vector, error,
};
use ballparkdb_exec::{Context, can_cast, cast};
use ballparkdb_formats::Loaded;

/// Applies a write to `snapshot`, which starts as a copy of the one that the statement reads.
pub(super) async fn execute(
    run: &Execution,
    write: &Write,
    snapshot: &mut Snapshot,
) -> Result<Output> {
    let output = edit(run, write, snapshot).await?;
    if let Some(table) = table_added_to(write) {
        let checked_rows = find_table(&run.snapshot, table)?.stored_rows();
        find_table(snapshot, table)?
            .check_constraints(checked_rows, &storing_context(run, &output))
            .await?;
    }
    if let Some((table, compaction)) = compaction_after(run, write) {
        match compacted(run, find_table(snapshot, table)?, compaction).await {
            // The write itself fitted in memory, so it must not fail because its compaction did not.
            Err(error) if error.kind == ErrorKind::Limit => {
                run.engine.maintenance.back_off(run.engine.now());
            }
            compacted => compacted?.into_iter().for_each(|table| snapshot.put(table)),
        }
    }
    Ok(output)
}

/// Dispatches a write to the function for its kind.
async fn edit(run: &Execution, write: &Write, snapshot: &mut Snapshot) -> Result<Output> {
    match write {
        Write::CreateTable { name, if_taken, contents } => {
            create_table::create_table(run, name, *if_taken, contents, snapshot).await
        }
        Write::CreateView { name, if_taken, columns, query, text } => {
            create_view::create_view(run, name, *if_taken, columns, query, text, snapshot).await
        }
        Write::CreateIndex { name, if_taken, table, columns, is_unique } => {
            let role = if *is_unique { IndexRole::Unique } else { IndexRole::Plain };
            create_index::create_index(
                run,
                name.as_ref(),
                *if_taken,
                table,
                columns,
                role,
                snapshot,
            )
            .await
        }
        Write::CreateSample { name, if_taken, table, size, workload, options } => {
            create_sample::create_sample(
                run,
                (name, *if_taken),
                table,
                size,
                (workload, options),
                snapshot,
            )
            .await
        }
        Write::Drop { object, name, if_exists } => {
            drop::drop_object(run, *object, name, *if_exists, snapshot)
        }
        Write::Insert { table, columns, rows } => {
            insert::insert(run, table, columns.as_deref(), rows, snapshot).await
        }
        Write::Delete { table, alias, condition } => {
            delete::delete(run, table, alias.as_ref(), condition.as_ref(), snapshot).await
        }
        Write::Update { table, alias, columns, values, condition } => {
            let assigned = (&columns[..], &values[..]);
            update::update(run, table, alias.as_ref(), condition.as_ref(), assigned, snapshot).await
        }
        Write::Copy { table, path, options } => {
            copy::copy_from(run, table, path, options, snapshot).await
        }
        Write::Append { table, fields, chunks } => {
            append::append(run, table, fields, chunks, snapshot).await
        }
        #[cfg(feature = "arrow")]
        Write::Arrow { table, batches, mode } => {
            super::load_arrow::load_arrow(run, table, batches, *mode, snapshot).await
        }
        Write::Attach { url, name, if_taken, options } => {
            attach::attach(run, url, name, *if_taken, options, snapshot).await
        }
        Write::Detach { name, if_exists } => attach::detach(run, name, *if_exists, snapshot),
        Write::Call { name, arguments } => call::call(run, name, arguments, snapshot).await,
        Write::Checkpoint => run.engine.store.checkpoint().map(|()| no_rows(run)),
        Write::Optimise(optimises) => {
            snapshot.is_unoptimised = !optimises;
            Ok(no_rows(run))
        }
    }
}

/// The table to which a write adds rows, and whose constraints must therefore be checked.
fn table_added_to(write: &Write) -> Option<&Name> {
    match write {
        Write::Insert { table, .. }
        | Write::Copy { table, .. }
        | Write::Append { table, .. }
        | Write::Update { table, .. } => Some(table),
        #[cfg(feature = "arrow")]
        Write::Arrow { table, mode: crate::LoadMode::Append, .. } => Some(table),
        _ => None,
    }
}

/// The table that a write compacts itself, and how thoroughly. A bulk load leaves nothing to background maintenance,
/// so that the same loads always give the same layout, and so the same seeded estimates.
fn compaction_after<'a>(run: &Execution, write: &'a Write) -> Option<(&'a Name, Compaction)> {
    let (table, is_load) = match write {
        Write::Insert { table, rows, .. } => {
            (table, !matches!(rows.query.as_body(), Some(Body::Values(_))))
        }
        Write::Copy { table, .. } => (table, true),
        #[cfg(feature = "arrow")]
        Write::Arrow { table, .. } => (table, true),
        Write::Append { table, .. } | Write::Update { table, .. } | Write::Delete { table, .. } => {
            (table, false)
        }
        _ => return None,
    };
    let compaction = if is_load { Compaction::All } else { Compaction::Overdue };
    let must_be_quick =
        run.context.has_deadline() || run.engine.maintenance.is_backing_off(run.engine.now());
    Some((table, if must_be_quick { Compaction::Instant } else { compaction }))
}

/// Returns the table with its segments compacted, or `None` if no compaction was due.
async fn compacted(
    run: &Execution,
    table: &Table,
    compaction: Compaction,
) -> Result<Option<Table>> {
    let Some(table) = table.tidied(compaction, &run.context).await? else { return Ok(None) };
    if compaction != Compaction::Instant {
        table.tidy_indexes(&run.context).await?;
    }
    Ok(Some(table))
}

/// The output of a write that has nothing to report.
pub(super) fn no_rows(run: &Execution) -> Output {
    Output::none(&run.context.memory)
}

/// Puts the new version of a table in the snapshot, and returns the write's output.
pub(super) fn put_table(
    run: &Execution,
    Loaded { table, rows, warnings }: Loaded,
    snapshot: &mut Snapshot,
) -> Output {
    snapshot.put(table);
    Output { rows_affected: rows, warnings, ..Output::none(&run.context.memory) }
}

/// The context in which to store a query's rows. For an estimate it has no deadline: the estimate may use all of its
/// time, and its result must still be stored.
pub(super) fn storing_context(run: &Execution, output: &Output) -> Context {
    let task = if output.estimate.is_some() {
        run.context.task.with_deadline(None)
    } else {
        run.context.task.clone()
    };
    Context { task, memory: run.context.memory.clone() }
}

/// Bulk loads a query's rows into a table, and puts that in the snapshot. `output` is the query's output with the
/// rows taken out, so that its warnings and its report are passed on.
pub(super) async fn append_query_rows(
    run: &Execution,
    table: Table,
    chunks: Vec<Chunk>,
    mut output: Output,
    snapshot: &mut Snapshot,
) -> Result<Output> {
    let context = &storing_context(run, &output);
    let mut waiting = chunks.iter().map(Chunk::memory).sum();
    let mut reservation = context.memory.reserve(waiting)?;
    let mut load = BulkLoad::new(table, context);
    for chunk in chunks {
        waiting -= chunk.memory();
        reservation.resize(waiting)?;
        output.rows_affected += chunk.rows as u64;
        load.push(chunk, context).await?;
    }
    snapshot.put(load.finish(context).await?);
    Ok(output)
}

/// Casts values to the type of the column that will store them. An error names the column.
pub fn convert_column(
    values: Vector,
    from: DataType,
    Field { name, ty }: &Field,
) -> Result<Vector> {
    let converted = match from {
        _ if from == *ty => return Ok(values),
        _ if can_cast(from, *ty) => cast(&values, from, *ty),
        _ => Err(error!(Type, "cannot convert {from} to {ty}")),
    };
    converted
        .map_err(|error| Error { message: format!("column {name:?}: {}", error.message), ..error })
}

/// Makes a name available for a new table or view, dropping the old one under `OR REPLACE`. Returns false if the name
/// is taken and the statement says `IF NOT EXISTS`, so that it is to do nothing.
pub(super) fn free_name(
    name: &Name,
    object: Object,
    if_taken: IfTaken,
    snapshot: &mut Snapshot,
) -> Result<bool> {
    let Name { text, at } = name;
    let is_view = snapshot.view(text).is_some();
    let kind = if is_view { "view" } else { "table" };
    match if_taken {
        _ if !is_view && snapshot.table(text).is_none() => {}
        IfTaken::Skip => return Ok(false),
        IfTaken::Fail => {
            return Err(
                error!(Name, "the {kind} {text:?} exists already; use CREATE OR REPLACE").at(*at)
            );
        }
        IfTaken::Replace if is_view == matches!(object, Object::View) => snapshot.remove(text),
        IfTaken::Replace => return Err(error!(Name, "{text:?} is a {kind}; drop it first").at(*at)),
    }
    Ok(true)
}
