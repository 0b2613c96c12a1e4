//! Statements that add, change or delete rows. Each edits a copy of the snapshot, so a failure changes nothing.

use super::files::{Target, placed};
use super::read::Binding;
use super::{Output, Run};
use crate::binder::{find_columns, find_table};
use crate::parser::ast::{Body, Expr, Name, Read, Write};
use ballparkdb_catalog::{
    BulkLoad, Chunk, Compaction, DataType, Error, ErrorKind, Field, IndexRole, Result, Runner,
    Snapshot, Table, Vector, error,
};
use ballparkdb_exec::{Context, can_cast, cast};
use ballparkdb_formats::Loaded;
use parking_lot::Mutex;
use std::sync::Arc;

/// Converts values for storing in a column.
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

/// Lays rows out as the table has its columns. `places` says where each goes; the rest are NULL.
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

/// The table that a write adds rows to, which its constraints must then allow.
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

impl Run {
    pub(super) async fn write(&self, write: &Write, snapshot: &mut Snapshot) -> Result<Output> {
        let output = self.edit(write, snapshot).await?;
        if let Some(table) = table_added_to(write) {
            let checked_rows = find_table(&self.snapshot, table)?.stored_rows();
            find_table(snapshot, table)?
                .check_constraints(checked_rows, &self.storing(&output))
                .await?;
        }
        if let Some((table, compaction)) = self.compaction_after(write) {
            match self.tidied(find_table(snapshot, table)?, compaction).await {
                // The write itself has fitted, and must not fail for its chores.
                Err(error) if error.kind == ErrorKind::Limit => {
                    self.engine.maintenance.back_off(self.engine.now());
                }
                tidied => tidied?.into_iter().for_each(|table| snapshot.put(table)),
            }
        }
        Ok(output)
    }

    /// The upkeep that a write does not leave to the background. A load does it all, so that the same
    /// loads give the same seeded estimates.
    fn compaction_after<'a>(&self, write: &'a Write) -> Option<(&'a Name, Compaction)> {
        let (table, is_load) = match write {
            Write::Insert { table, rows, .. } => {
                (table, !matches!(rows.query.as_body(), Some(Body::Values(_))))
            }
            Write::Copy { table, .. } => (table, true),
            #[cfg(feature = "arrow")]
            Write::Arrow { table, .. } => (table, true),
            Write::Append { table, .. }
            | Write::Update { table, .. }
            | Write::Delete { table, .. } => (table, false),
            _ => return None,
        };
        let compaction = if is_load { Compaction::All } else { Compaction::Overdue };
        let must_be_quick = self.context.has_deadline()
            || self.engine.maintenance.is_backing_off(self.engine.now());
        Some((table, if must_be_quick { Compaction::Instant } else { compaction }))
    }

    async fn tidied(&self, table: &Table, compaction: Compaction) -> Result<Option<Table>> {
        let Some(table) = table.tidied(compaction, &self.context).await? else { return Ok(None) };
        if compaction != Compaction::Instant {
            table.tidy_indexes(&self.context).await?;
        }
        Ok(Some(table))
    }

    /// The context for storing a query's rows. An estimate may use all its time, and must still be stored.
    pub(super) fn storing(&self, output: &Output) -> Context {
        let task = if output.estimate.is_some() {
            self.context.task.with_deadline(None)
        } else {
            self.context.task.clone()
        };
        Context { task, memory: self.context.memory.clone() }
    }

    async fn edit(&self, write: &Write, snapshot: &mut Snapshot) -> Result<Output> {
        match write {
            Write::CreateTable { name, if_taken, contents } => {
                self.create_table(name, *if_taken, contents, snapshot).await
            }
            Write::CreateView { name, if_taken, columns, query, text } => {
                // Binding the tree first gives any error its place in the statement.
                self.bind(|binder| binder.query(query)).await?;
                self.create_view(name, *if_taken, columns, text, snapshot).await
            }
            Write::CreateIndex { name, if_taken, table, columns, is_unique } => {
                let role = if *is_unique { IndexRole::Unique } else { IndexRole::Plain };
                self.create_index(name.as_ref(), *if_taken, table, columns, role, snapshot).await
            }
            Write::CreateSample { name, if_taken, table, size, workload, options } => {
                self.create_sample((name, *if_taken), table, size, (workload, options), snapshot)
                    .await
            }
            Write::Optimise(optimises) => {
                snapshot.is_unoptimised = !optimises;
                self.nothing()
            }
            Write::Drop { object, name, if_exists } => {
                self.drop_object(*object, name, *if_exists, snapshot)
            }
            Write::Call { name, arguments } => self.call(name, arguments, snapshot).await,
            Write::Insert { table, columns, rows } => {
                self.insert(table, columns.as_deref(), rows, snapshot).await
            }
            Write::Delete { table, alias, condition } => {
                self.delete(table, alias.as_ref(), condition.as_ref(), snapshot).await
            }
            Write::Update { table, alias, columns, values, condition } => {
                let assigned = (&columns[..], &values[..]);
                self.update(table, alias.as_ref(), condition.as_ref(), assigned, snapshot).await
            }
            Write::Append { table: name, fields, chunks } => {
                let table = find_table(&self.snapshot, name)?;
                if table.fields() != fields {
                    return Err(error!(
                        Type,
                        "the columns of {:?} have changed since the appender was opened", name.text
                    ));
                }
                let rows = chunks.iter().map(|chunk| chunk.rows as u64).sum();
                let table = (**table)
                    .clone()
                    .append(rows as usize, chunks.iter().cloned(), &self.context)
                    .await?;
                Ok(self.publish(Loaded { table, rows, warnings: Vec::new() }, snapshot))
            }
            Write::Attach { url, name, if_taken, options } => {
                self.attach(url, (name, *if_taken), options, snapshot).await
            }
            Write::Detach { name, if_exists } => self.detach(name, *if_exists, snapshot),
            #[cfg(feature = "arrow")]
            Write::Arrow { table, batches, mode } => {
                self.load_arrow(table, batches, *mode, snapshot).await
            }
            Write::Checkpoint => self.engine.store.checkpoint().and_then(|()| self.nothing()),
            Write::Copy { table, path, options } => {
                let file = self.binder().file(path.text.clone(), None, options)?;
                let loaded =
                    self.load(&file, Target::Existing(find_table(&self.snapshot, table)?)).await;
                Ok(self.publish(loaded.map_err(|error| placed(error, path.at))?, snapshot))
            }
        }
    }

    pub(super) fn publish(
        &self,
        Loaded { table, rows, warnings }: Loaded,
        snapshot: &mut Snapshot,
    ) -> Output {
        snapshot.put(table);
        Output { rows_affected: rows, warnings, ..Output::none(&self.context.memory) }
    }

    async fn insert(
        &self,
        table: &Name,
        columns: Option<&[Name]>,
        rows: &Read,
        snapshot: &mut Snapshot,
    ) -> Result<Output> {
        let table = find_table(&self.snapshot, table)?;
        let places = columns.map_or_else(
            || Ok((0..table.fields().len()).collect()),
            |names| find_columns(table, names),
        )?;
        if let Some(Body::Values(values)) = rows.query.as_body().filter(|_| !rows.is_estimate) {
            let types: Vec<DataType> =
                places.iter().map(|&place| table.fields()[place].ty).collect();
            let (fields, chunk) = self.binder().values(values, Some(&types))?;
            let table = (**table)
                .clone()
                .insert(arrange(chunk, &fields, &places, table)?, &self.context)
                .await?;
            return Ok(self.publish(
                Loaded { table, rows: values.len() as u64, warnings: Vec::new() },
                snapshot,
            ));
        }
        let mut output = self.read(rows).await?;
        let (fields, chunks) = output.take_plain(&self.context.memory)?;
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
        self.append((**table).clone(), chunks.collect::<Result<_>>()?, output, snapshot).await
    }

    /// Adds a query's rows in bulk. `output` is the query's, with the rows taken out.
    pub(super) async fn append(
        &self,
        table: Table,
        chunks: Vec<Chunk>,
        mut output: Output,
        snapshot: &mut Snapshot,
    ) -> Result<Output> {
        let context = &self.storing(&output);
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

    /// Marks rows as they are found. A list of them could need more memory than a full table leaves.
    async fn delete(
        &self,
        name: &Name,
        alias: Option<&Name>,
        condition: Option<&Expr>,
        snapshot: &mut Snapshot,
    ) -> Result<Output> {
        let Binding { bound, binder, warnings } =
            self.bind(|binder| binder.addresses(name, alias, condition, None)).await?;
        let before = find_table(&self.snapshot, name)?;
        let table = Arc::new(Mutex::new(Table::clone(before)));
        let (marked, memory) = (Arc::clone(&table), self.context.memory.clone());
        let mark = move |found: Chunk| marked.lock().delete(found.columns[0].ints(), &memory);
        let query = self.planner(binder.ids).select(&bound)?.query;
        query.for_each(Arc::new(mark), &self.context).await?;
        let table = table.lock().clone();
        let rows = before.live_rows() - table.live_rows();
        Ok(self.publish(Loaded { table, rows, warnings }, snapshot))
    }

    /// Deletes rows, and adds them again with the `assigned` values.
    async fn update(
        &self,
        name: &Name,
        alias: Option<&Name>,
        condition: Option<&Expr>,
        assigned: (&[Name], &[Expr]),
        snapshot: &mut Snapshot,
    ) -> Result<Output> {
        let Binding { bound, binder, warnings } =
            self.bind(|binder| binder.addresses(name, alias, condition, Some(assigned))).await?;
        let found = self.select(&bound, binder.ids).await?;
        let (mut table, rows) = ((**find_table(&self.snapshot, name)?).clone(), found.len() as u64);
        let mut chunks = found.into_chunks();
        for chunk in &mut chunks {
            self.context.pause().await?;
            table.delete(chunk.columns.remove(0).ints(), &self.context.memory)?;
        }
        let table = table.append(rows as usize, chunks, &self.context).await?;
        Ok(self.publish(Loaded { table, rows, warnings }, snapshot))
    }
}
