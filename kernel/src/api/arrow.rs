//! Arrow batches, in and out.

use crate::parser::ast::{Name, Write};
use crate::run::{Session, flat_fields};
use crate::{Connection, Database, Error, QueryResult, Result, Statement};
use arrow_array::{RecordBatchIterator, RecordBatchReader};
use ballparkdb_catalog::Chunk;
use ballparkdb_formats::arrow::{Batches, to_batch};

/// What loading does with its table.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum LoadMode {
    /// Creates it, and fails if the name is taken.
    Create,
    /// Creates it, in place of any of that name.
    Replace,
    /// Adds to it. Columns go by name and are converted as `INSERT` would; those that are not given are NULL.
    Append,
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
    /// Copies Arrow batches into a table, as one write. A nested column is left out, with a warning.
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
    /// [`Database::load_arrow`] as a statement, which can have a deadline, be cancelled, or join a transaction.
    /// It holds the batches, which are all read now.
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
    /// A copy of the rows, with the columns of [`Self::flat_columns`]. A `HUGEINT` is a `Decimal128(38, 0)`, and an `INTERVAL` a duration, with months
    /// of 30 days.
    pub fn to_arrow(&self) -> Result<impl RecordBatchReader + Send + use<>> {
        let convert = || {
            let (fields, is_kept) = flat_fields(self.columns())?;
            let batch = |chunk: &Chunk| {
                let kept = chunk
                    .columns
                    .iter()
                    .zip(&is_kept)
                    .filter_map(|(values, is_kept)| is_kept.then_some(values));
                to_batch(kept, chunk.rows, &fields)
            };
            let batches = self
                .chunks()
                .iter()
                .filter(|chunk| chunk.rows > 0)
                .map(batch)
                .collect::<ballparkdb_catalog::Result<Vec<_>>>()?;
            let schema = to_batch(Chunk::empty(&fields).columns.iter(), 0, &fields)?.schema();
            Ok(RecordBatchIterator::new(batches.into_iter().map(Ok), schema))
        };
        convert().map_err(Error::unplaced)
    }
}
