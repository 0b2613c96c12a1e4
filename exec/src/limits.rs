//! The sizes of units of work. Costs are the planner's estimates, in nanoseconds on one thread.

pub use ballparkdb_catalog::limits::BATCH_ROWS;

/// A thread takes about this much work at a time: enough to hide the cost of taking it, and little
/// enough that threads finish together.
pub const MORSEL_COST: f64 = 20_000.0;
pub const FEWEST_MORSEL_ROWS: usize = 64;
pub const MOST_MORSEL_ROWS: usize = 32 * BATCH_ROWS;
/// Waking a worker takes tens of microseconds, so less work than this stays on one thread.
pub const PARALLEL_COST: f64 = 100_000.0;
/// A dictionary this small is tested whole before the scan, so that it can rule segments out.
pub const EAGER_DICTIONARY_ENTRIES: usize = 256;
/// The variance of a sample of points has a term for each subset of the tables.
pub const MAX_POINT_TABLES: usize = 8;
/// A sample needs thousands of blocks to choose from for row-level formulas to hold.
pub const FEWEST_BLOCKS: u64 = 4096;
/// A streamed result is handed over each time it has this many rows.
pub const PAGE_ROWS: usize = 32 * BATCH_ROWS;
/// The longest string that `repeat`, `replace` or padding may build: a batch of them is not charged.
pub const MAX_BUILT_STRING_BYTES: usize = 1 << 20;
