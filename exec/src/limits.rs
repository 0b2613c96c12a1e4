//! The engine's bounds and the sizes of its units of work. A cost is an estimated time, in nanoseconds on one
//! thread.

pub use ballparkdb_catalog::limits::{BATCH_BYTES, BATCH_ROWS};

/// The work in one morsel: enough to hide the cost of taking it, and little enough that threads finish
/// together.
pub const MORSEL_COST: f64 = 20_000.0;
/// The buffers of a result with up to this many cells are kept for the next round. More would hold memory while idle.
pub const MOST_SCRATCH_CELLS: usize = 256;
/// The bounds on a morsel's rows, whatever they cost.
pub const FEWEST_MORSEL_ROWS: usize = 64;
pub const MOST_MORSEL_ROWS: usize = 32 * BATCH_ROWS;
/// Waking a worker takes tens of microseconds, so a pipeline with less work than this stays on one thread.
pub const PARALLEL_COST: f64 = 100_000.0;
/// The same for work that takes some tens of nanoseconds for each row, such as merging groups.
pub const PARALLEL_ROWS: usize = 4 * BATCH_ROWS;
/// A hash join's keys are partitioned, and hashed on all threads, if there are at least this many.
pub const PARTITIONED_BUILD_ROWS: usize = 32 * BATCH_ROWS;
/// The branches of a union are streamed if they have at most this many hash tables, which must all be held at once.
pub const MOST_STREAMED_JOINS: usize = 32;
/// A dictionary with at most this many entries is tested in full before the scan, so that it can rule segments
/// out.
pub const EAGER_DICTIONARY_ENTRIES: usize = 256;
/// The most tables in a point-space sample, whose variance has a term for each subset of the tables.
pub const MAX_POINT_TABLES: usize = 8;
/// A sample's blocks are made small enough that the table has at least this many. The variance formulas treat
/// rows as drawn one by one, which holds only when there are thousands of blocks to choose from.
pub const FEWEST_BLOCKS: u64 = 4096;
/// A streamed result hands over a page when it has this many rows, or takes `PAGE_BYTES` bytes.
pub const PAGE_ROWS: usize = 32 * BATCH_ROWS;
pub const PAGE_BYTES: usize = 4 * BATCH_BYTES;
/// A thread's batches reserve memory only beyond this size, so that small queries run even when memory is full.
pub const FREE_BYTES_IN_FLIGHT: usize = 512 << 10;
/// Beyond that size, each byte in a batch is reserved this many times, to cover the copies that filters, keys
/// and sinks make without counting them.
pub const COPIES_IN_FLIGHT: usize = 3;
/// A batch that is too large for one step is split into this many pieces.
pub const PIECES_PER_SPLIT: usize = 8;
/// Constant folding keeps no text longer than this, because no memory is reserved for a plan's constants.
pub const MAX_FOLDED_BYTES: usize = 1024;
/// A condition runs inside the scan only if it builds at most this much text for each stored string.
pub const MAX_TESTED_BYTES: usize = 1 << 20;
/// The longest string that `repeat`, `replace` or padding may build. There must be a bound, because the
/// string's memory is reserved only after it has been built.
pub const MAX_BUILT_STRING_BYTES: usize = 1 << 20;
/// The longest text of a regular expression.
pub const MAX_PATTERN_BYTES: usize = 64 << 10;
/// The largest compiled regular expression. Each repeat of a class such as `\p{L}` takes about 50 kB.
pub const MAX_REGEX_BYTES: usize = 16 << 20;
/// The largest cache for a regular expression on each thread. Neither is charged to the memory account.
pub const REGEX_CACHE_BYTES: usize = 2 << 20;
/// The greatest product of two strings' lengths in an edit distance, which cannot pause.
pub const MAX_COMPARED_PAIRS: usize = 1 << 22;
/// The rows that a window's job takes at least, and that its sort handles between two pauses.
pub const WINDOW_JOB_ROWS: usize = 8 * BATCH_ROWS;
/// The most constant keys that a scan looks up in an index.
pub const MAX_LOOKED_UP_KEYS: usize = 4096;
/// If the rows that pass are under this share of the table, they are drawn from an index instead of being found
/// by a scan.
pub const RARE_SHARE: f64 = 1.0 / 16.0;
/// The simple random design follows at most this many of a row's matches in a join, and weights them to stand
/// for the rest.
pub const MOST_FOLLOWED_MATCHES: u32 = 64;
/// A float holds every whole number only up to this one.
pub const EXACT_FLOATS: f64 = (1u64 << f64::MANTISSA_DIGITS) as f64;
/// The number of groups whose intervals are built between two pauses.
pub const GROUPS_PER_STEP: usize = 32;
/// The state of more groups than this takes too long to free under a deadline.
pub const MANY_GROUPS: usize = 4096;
/// State of up to this size is assumed to stay in the processor's cache, and is not prefetched.
pub const CACHED_BYTES: usize = 1 << 19;
/// If a table has fewer segments than this, `SAMPLING partitioned` splits it into about twice this many
/// stretches of load order.
pub const FEWEST_PARTITIONS: usize = 16;
/// `auto` considers using a table's segments as partitions if it has at least this many.
pub const FEWEST_TRIED_SEGMENTS: usize = 4;
/// The most strata in a tuned sample. Each stratum adds work for every cell of the result.
pub const MOST_STRATA: usize = 512;
/// A tuned sample has few enough strata that they average at least this many sampled rows.
pub const FEWEST_ROWS_PER_STRATUM: usize = 8;
/// The most queries in a workload. Each costs a pass over the table.
pub const MAX_WORKLOAD_QUERIES: usize = 1024;
/// The most memory, on each thread, that a resample tree uses to keep its upper nodes.
pub const RESAMPLE_TREE_BYTES: usize = 16 << 20;

/// A prepared plan is made again once a table, or the part of it that a scan reads, has grown or shrunk by this factor.
pub const ROW_COUNT_TOLERANCE: f64 = 1.25;
/// The same for a scan's selectivity. It is wider, because selectivity is measured on a small sample.
pub const SELECTIVITY_TOLERANCE: f64 = 2.0;
/// A plan with more scans is not kept, as rebinding searches a list of them for each.
pub const MAX_REBOUND_SCANS: usize = 256;

/// The rows in the pilot of the cluster sampling design. A request to a remote server takes milliseconds
/// however little it reads, so this pilot is larger than a local one.
pub const SLICE_PILOT_ROWS: u64 = 50_000;

/// Beyond two, a statement uses one thread for so many bytes of the memory limit. Each thread holds batches and buffers of
/// its own, and not all of those are counted.
pub const MEMORY_PER_THREAD: usize = 32 << 20;
/// A table in memory gets summaries unasked if it has at least this many rows. A smaller one is read too quickly for
/// them to save much.
pub const FEWEST_SUMMARISED_ROWS: u64 = 1 << 18;
/// A summary is built unasked only if the memory limit is at least this many bytes for each row of the table.
pub const LIMIT_PER_SUMMARISED_ROW: u64 = 32;
/// The most values in a value directory. Every query that uses it visits each one.
pub const MOST_DIRECTORY_VALUES: usize = 4096;
/// A directory is tried if zone maps and dictionaries allow at most this many values. They often allow far more than
/// there are, as for status codes from 200 to 599.
pub const MOST_POSSIBLE_DIRECTORY_VALUES: u64 = 1 << 16;
/// A directory lists the rows of a value that at most one row in this many has. More frequent values are found faster
/// by a scan, as fetching a row at random costs as much as testing some dozens in sequence.
pub const ROWS_PER_LISTED_ROW: u64 = 64;
/// A grouping that cannot have this many keys is not sampled by key, as the sample would need most of them.
pub const FEWEST_SAMPLED_KEYS: f64 = 2048.0;

/// The most subexpressions whose ranges are narrowed by the conditions around them. Every node is looked up among them.
pub const MOST_CONSTRAINTS: usize = 32;
/// A comparison narrows one operand only if the other has at most this many nodes. The other is bounded again for each
/// outcome, which would take exponential time where conditions are nested deeply.
pub const MOST_NODES_IN_A_LIMIT: usize = 24;
/// The most rows in any step of the query above an estimated grouping. Those steps are run after every round, and each
/// without a pause.
pub const MOST_OUTER_ROWS: usize = 16_384;
