//! The sizes of units of work. Costs are the planner's estimates, in nanoseconds on one thread.

pub use ballparkdb_catalog::limits::{BATCH_BYTES, BATCH_ROWS};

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
/// A streamed result is handed over each time it has this many rows, or takes this many bytes.
pub const PAGE_ROWS: usize = 32 * BATCH_ROWS;
pub const PAGE_BYTES: usize = 4 * BATCH_BYTES;
/// A thread's batches are charged for beyond this size, so that small queries run even when memory is full.
pub const FREE_BYTES_IN_FLIGHT: usize = 512 << 10;
/// They are charged several times, for the copies that filters, keys and sinks make without counting them.
pub const COPIES_IN_FLIGHT: usize = 3;
/// A batch that is too large is cut into this many.
pub const PIECES_PER_SPLIT: usize = 8;
/// Longer text is not computed while a statement is planned, as a plan's constants are not charged.
pub const MAX_FOLDED_BYTES: usize = 1024;
/// A condition is run on stored strings only while it builds at most this much text for each.
pub const MAX_TESTED_BYTES: usize = 1 << 20;
/// The longest string that `repeat`, `replace` or padding may build. It is counted only once it is built.
pub const MAX_BUILT_STRING_BYTES: usize = 1 << 20;
/// A list of constants is looked up in an index while it has at most this many.
pub const MAX_LOOKED_UP_KEYS: usize = 4096;
/// Rows are drawn from an index, and not sought by a scan, where they are under this share of the table.
pub const RARE_SHARE: f64 = 1.0 / 16.0;
/// An urn follows at most this many of a row's matches, and weighs them up.
pub const MOST_FOLLOWED_MATCHES: u32 = 64;
/// Floats hold every whole number only up to here.
pub const EXACT_FLOATS: f64 = (1u64 << f64::MANTISSA_DIGITS) as f64;
/// The groups that are given their intervals between two pauses.
pub const GROUPS_PER_STEP: usize = 32;
/// What is kept for this many groups takes too long to free under a deadline.
pub const MANY_GROUPS: usize = 4096;
/// So much state is taken to stay in the cache, and is not loaded ahead.
pub const CACHED_BYTES: usize = 1 << 19;
/// `SAMPLING partitioned` cuts a table with fewer segments into about twice this many stretches of load order.
pub const FEWEST_PARTITIONS: usize = 16;
/// `auto` tries a table's segments as partitions if it has this many.
pub const FEWEST_TRIED_SEGMENTS: usize = 4;
/// Each stratum of a tuned sample is weighed for every cell, and should have a few rows on average.
pub const MOST_STRATA: usize = 512;
pub const FEWEST_ROWS_PER_STRATUM: usize = 8;
/// Each query of a workload is a pass over the table.
pub const MAX_WORKLOAD_QUERIES: usize = 1024;
/// A resample tree keeps at most this much of its upper nodes, on each thread.
pub const RESAMPLE_TREE_BYTES: usize = 16 << 20;

/// A request to a source elsewhere takes milliseconds whatever it reads, so its pilot is larger.
pub const SLICE_PILOT_ROWS: u64 = 50_000;
/// The time for such a request, for a row that it samples, and for a row of the exact answer, in nanoseconds.
pub const SLICE_REQUEST_COST: f64 = 4e6;
pub const SLICE_ROW_COST: f64 = 60.0;
pub const EXTERNAL_ROW_COST: f64 = 12.0;
