//! The cost model: what each kind of work is assumed to take, in nanoseconds on one thread.
//!
//! The planner uses these figures to order joins and to choose a sampling design, and the driver to decide whether more
//! sampling is cheaper than the exact plan. They are constants, and not measurements of the machine, so that a seeded
//! estimate makes the same choices everywhere. Only their ratios matter for that. Under a deadline, the driver scales
//! them by the speed that it measures (see `estimate/driver/throughput.rs`).

// Expressions and scans

/// The time to evaluate an operator, or read a column, for one row.
pub const OPERATOR: f64 = 0.5;
/// The time to evaluate a named function for one row.
pub const FUNCTION: f64 = 8.0;
/// The time to evaluate a function that takes or gives text, for one row.
pub const TEXT_FUNCTION: f64 = 25.0;
/// The time for each row when a whole column is read in sequence.
pub const SEQUENTIAL_READ: f64 = 0.2;
/// The time to fetch a value when no other value in its cache line is wanted.
pub const SPARSE_FETCH: f64 = 5.0;
/// The time of a cache miss, when it overlaps with the other misses of a batch.
pub const CACHE_MISS: f64 = 25.0;
/// The time to store one value of a result, or to hash it for a set operation.
pub const STORE_VALUE: f64 = 5.0;
/// The time to sort a row.
pub const SORT_ROW: f64 = 50.0;
/// The time to partition, sort and frame a row for a window.
pub const WINDOW_ROW: f64 = 100.0;

// Joins

/// The time to insert a row into a hash table.
pub const HASH_BUILD: f64 = 25.0;
/// The time to look up a key, when everything is in the CPU's cache.
pub const PROBE: f64 = 6.0;
/// The time to produce one matching pair of rows, when everything is in the CPU's cache.
pub const JOINED_PAIR: f64 = 4.0;
/// The extra time for each column of a key that is not a single integer.
pub const LONG_KEY: f64 = 15.0;
/// The time to index a row, for each column of the key.
pub const INDEX_BUILD: f64 = 25.0;
/// The fixed time to set up one semi-join filter.
pub const SEMI_JOIN_FILTER_SETUP: f64 = 3000.0;
/// The time to add one key to a semi-join filter.
pub const SEMI_JOIN_FILTER_KEY: f64 = 8.0;
/// The time to test one row against a semi-join filter that is in the CPU's cache.
pub const SEMI_JOIN_FILTER_TEST: f64 = 1.5;
/// The least time that a row of the driving table costs once it has left the scan.
pub const LEAST_PROBING_ROW: f64 = 10.0;
/// The time to look a sampled row up in another operand of an intersection, for each column.
pub const INTERSECTION_KEY: f64 = 20.0;
/// The time to test each row that such a lookup finds.
pub const INTERSECTION_MATCH: f64 = 4.0;

// Grouping and exact aggregates

/// The time to find a row's group, for each key of a fixed size.
pub const GROUP_KEY: f64 = 4.0;
/// The time to find a row's group, for each key of text.
pub const TEXT_GROUP_KEY: f64 = 12.0;
/// The time to add a row to a count, sum, mean, minimum or maximum.
pub const SIMPLE_AGGREGATE: f64 = 1.5;
/// The time to add a row to a variance.
pub const VARIANCE_AGGREGATE: f64 = 6.0;
/// The time to add a row to a quantile.
pub const QUANTILE_AGGREGATE: f64 = 15.0;
/// The time to add a row to a `DISTINCT` aggregate.
pub const DISTINCT_AGGREGATE: f64 = 30.0;

// Testing stored values in a scan

/// The time for each row of a scan, apart from its tests.
pub const SCANNED_ROW: f64 = 0.02;
/// The time to test a number, for each byte of its code, or to test a dictionary code of one byte.
pub const CODE_BYTE_TEST: f64 = 0.05;
/// The time to test a dictionary code of two bytes.
pub const WIDE_DICTIONARY_TEST: f64 = 0.4;
/// The time to test a stored key against a semi-join filter.
pub const STORED_KEY_TEST: f64 = 1.0;
/// The time to search a string that has no dictionary for a `LIKE` pattern.
pub const PATTERN_TEST: f64 = 10.0;
/// The time for any other test of such a string.
pub const TEXT_TEST: f64 = 30.0;

// Sampling

/// The time to plan a sample and run a few rounds, however few rows they read.
pub const LEAST_SAMPLING: f64 = 60_000.0;
/// The time of a round apart from its rows.
pub const ROUND: f64 = 4000.0;
/// The time to build one cell's interval.
pub const CELL: f64 = 800.0;
/// The time that each stratum adds to building one cell's interval and sizing the next round.
pub const STRATUM: f64 = 400.0;
/// What drawing one block adds to the time of a plain scan, for each column read.
pub const DRAWN_BLOCK: f64 = 30.0;
/// What drawing one row at a random position adds to the time of a plain scan, for each column read.
pub const DRAWN_ROW: f64 = 12.0;
/// The least time for a join to list and test one match.
pub const LISTED_MATCH: f64 = 5.0;
/// The time to follow one match of a hot key.
pub const HOT_KEY_MATCH: f64 = 10.0;
/// The time to keep a sampled value, from which a quantile will be found.
pub const KEPT_VALUE: f64 = 25.0;
/// The time for a point-space design to draw, test and hash a row.
pub const POINT_SPACE_ROW: f64 = 80.0;
/// The time for a point-space design to add a joined row to the totals from which its variance is computed.
pub const POINT_SPACE_JOINED_ROW: f64 = 10.0;
/// Reading a row of a stored table, and writing it to a partition on disk.
pub const PARTITIONED_ROW: f64 = 40.0;
/// Reading a row back from its partition, and joining it.
pub const MERGED_ROW: f64 = 30.0;
/// The least time for the exact plan to visit a joined row.
pub const LEAST_EXACT_JOINED_ROW: f64 = 2.0;
/// The least time for the exact plan to find a row's group among very many.
pub const LEAST_EXACT_GROUP_LOOKUP: f64 = 60.0;

/// The time to find that a scanned row is in a group that needs no more rows.
pub const PASSED_OVER_ROW: f64 = 0.8;
/// The time to draw a key from an index, and to find its rows.
pub const DRAWN_KEY: f64 = 25.0;
/// The time to add a row to a summary, for each of its columns.
pub const SUMMARY_BUILD: f64 = 6.0;

// Remote servers

/// The cost of one request to a remote server.
pub const REMOTE_REQUEST: f64 = 4e6;
/// The cost of each row that a remote server samples.
pub const REMOTE_SAMPLED_ROW: f64 = 60.0;
/// The cost of each row that a remote server reads for an exact answer.
pub const REMOTE_EXACT_ROW: f64 = 12.0;
