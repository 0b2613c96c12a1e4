//! The Arrow part of the API: loading record batches into tables, and exporting results.
//!
//! The conversions themselves are in `ballparkdb_formats::arrow`. A load runs as an ordinary write
//! statement, so it has deadlines, cancellation and transactions like any other.

use crate::parser::ast::{Name, Write};
use crate::run::{Session, flat_fields};
use crate::{Connection, Database, Error, QueryResult, Result, Statement};
use arrow_array::{RecordBatchIterator, RecordBatchReader};
use ballparkdb_catalog::Chunk;
use ballparkdb_formats::arrow::{Batches, Extensions, to_batch};

/// How a load treats the table that it names.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum LoadMode {
    /// Creates the table, and fails if the name is taken.
    Create,
    /// Creates the table, replacing any table of that name.
    Replace,
    /// Adds to an existing table. Columns are matched by name and converted as `INSERT` would.
    /// Columns that the batches lack get their defaults.
    Append,
    /// Makes a temporary table, which replaces any temporary table of that name.
    Temporary,
}

fn prepare(
    session: Session,
    table: &str,
    reader: impl RecordBatchReader,
    mode: LoadMode,
) -> Result<Statement> {
    let table = Name { text: table.into(), at: 0 };
    let batches = Batches::read(reader).map_err(Error::unplaced)?;
    Ok(Statement::of_write(session, Write::Arrow { table, batches, mode }))
}

impl Database {
    /// Copies Arrow batches into a table, as one write. A column of an unsupported type is left
    /// out, with a warning.
    ///
    /// ```
    /// use ballparkdb::{Database, LoadMode};
    /// let db = Database::new();
    /// let batches = db.execute("FROM range(3)")?.to_arrow()?;
    /// assert_eq!(db.load_arrow("t", batches, LoadMode::Create)?.rows_affected(), 3);
    /// # Ok::<(), ballparkdb::Error>(())
    /// ```
    pub fn load_arrow(
        &self,
        table: &str,
        batches: impl RecordBatchReader,
        mode: LoadMode,
    ) -> Result<QueryResult> {
        prepare(self.session(), table, batches, mode)?.query(())
    }
}

impl Connection {
    /// Prepares [`Database::load_arrow`] as a statement, which can have a deadline, be cancelled,
    /// or run in a transaction. All the batches are read now, and the statement holds them.
    pub fn prepare_arrow_load(
        &self,
        table: &str,
        batches: impl RecordBatchReader,
        mode: LoadMode,
    ) -> Result<Statement> {
        prepare(self.session.clone(), table, batches, mode)
    }
}

impl QueryResult {
    /// Copies the rows to Arrow batches, with the columns of [`Self::flat_columns`]. A `HUGEINT`
    /// becomes a `Decimal128(38, 0)`. An `INTERVAL` becomes a duration, with months of 30 days.
    /// `UUID` and `JSON` become text.
    pub fn to_arrow(&self) -> Result<impl RecordBatchReader + Send + use<>> {
        let convert = || {
            let (fields, is_kept) = flat_fields(self.columns())?;
            let batch = |chunk: &Chunk| {
                let kept = chunk
                    .columns
                    .iter()
                    .zip(&is_kept)
                    .filter_map(|(values, is_kept)| is_kept.then_some(values));
                to_batch(kept, chunk.rows, &fields, Extensions::Avoided)
            };
            let batches = self
                .chunks()
                .iter()
                .filter(|chunk| chunk.rows > 0)
                .map(batch)
                .collect::<ballparkdb_catalog::Result<Vec<_>>>()?;
            // The fields have no statuses among them, so none of these columns is left out.
            let empty = Chunk::empty(&fields);
            let schema = to_batch(empty.columns.iter(), 0, &fields, Extensions::Avoided)?.schema();
            Ok(RecordBatchIterator::new(batches.into_iter().map(Ok), schema))
        };
        convert().map_err(Error::unplaced)
    }
}
