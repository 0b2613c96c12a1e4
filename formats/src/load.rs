//! Adding a source's rows to a table, in order.

use crate::pieces::{PieceStream, Pieces, Size};
use ballparkdb_catalog::{
    BulkLoad, Chunk, DataType, Field, Result, Runner, Table, Vector, Warning,
};

/// Converts values of a type for storing in a column.
pub type Converter = fn(Vector, DataType, &Field) -> Result<Vector>;

/// Where a load's rows go.
pub trait Destination: Send + Sync {
    /// The columns of the table, if it exists already.
    fn fields(&self) -> Option<&[Field]>;
    /// The table to add to, for a source with these columns.
    fn table(&self, source: &[Field]) -> Result<Table>;
    /// The type that holds the values of both, if there is one.
    fn wider(&self, a: DataType, b: DataType) -> Option<DataType>;
    fn converter(&self) -> Converter;
    /// Told the rows so far, and the share of the source that is done.
    fn progress(&self, rows: u64, share: f64);
}

pub struct Loaded {
    /// The new version. Until it is published, the load has changed nothing.
    pub table: Table,
    pub rows: u64,
    pub warnings: Vec<Warning>,
}

/// Adds every row of a source to the destination's table. They come in that table's types.
pub async fn load(
    piece_stream: PieceStream<Chunk>,
    fields: &[Field],
    destination: &impl Destination,
    runner: &impl Runner,
) -> Result<Loaded> {
    /// Progress is reported this often.
    const PASS_ROWS: usize = 1 << 17;
    let mut pieces =
        Pieces::new(piece_stream, |chunk| Size { weight: chunk.rows, bytes: chunk.memory() });
    let mut load = BulkLoad::new(destination.table(fields)?, runner);
    let mut rows = 0;
    while let Some(chunks) = pieces.decode(PASS_ROWS, runner).await? {
        for (chunk, reservation) in chunks {
            // The load charges for it from here on.
            drop(reservation);
            rows += chunk.rows as u64;
            load.push(chunk, runner).await?;
        }
        destination.progress(rows, pieces.share_done());
    }
    Ok(Loaded { table: load.finish(runner).await?, rows, warnings: Vec::new() })
}
