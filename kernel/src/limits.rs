//! The bounds on a statement's size and time, each with its reason.

use ballparkdb_catalog::{Error, Result, error};
use std::time::Duration;

/// The longest statement. Parsing and planning take some tens of times its size in memory.
pub const MAX_STATEMENT_BYTES: usize = 16 << 20;
/// The memory reserved for each token of a statement, to cover its syntax tree and its plan.
pub const BYTES_PER_TOKEN: usize = 160;
/// The memory reserved for a token that is a word. It may name a column or a function, of which a plan holds several
/// copies.
pub const BYTES_PER_WORD: usize = 1024;
/// How many times over a statement's text is counted in its reservation.
pub const COPIES_OF_TEXT: usize = 3;
/// A statement that needs no more than this reserves nothing, so that it can be run when memory is full.
pub const FREE_STATEMENT_BYTES: usize = 1 << 20;
/// The deepest nesting of expressions and queries. Every pass recurses once a level, and `stack` provides for this
/// many.
pub const MAX_NESTING: usize = 256;
/// The most tables in one join. The planner keeps a set of them as the bits of one `u64`.
pub const MAX_JOINED_TABLES: usize = 64;
/// A `FULL` join needs each side twice. A side with at most this many relations is read twice, and a larger one is
/// computed once and kept.
pub const MAX_REPEATED_RELATIONS: usize = 16;
/// The most relations in one plan. Views and some subqueries are planned once for each use, so nesting them
/// multiplies their number.
const MAX_PLANNED_RELATIONS: usize = 50_000;
/// A derived table's column is copied to each place that uses it only if its expression has at most this many nodes.
pub const MAX_INLINED_NODES: usize = 64;
/// A derived table is inlined for sampling only if no expression that uses it grows past this many nodes.
pub const MAX_UNFOLDED_NODES: usize = 2048;
/// The most grouping sets in one `GROUP BY`, which allows a `CUBE` of twelve keys. Each set is planned and run apart.
pub const MAX_GROUPING_SETS: usize = 4096;
/// The most columns in a row that is compared with a subquery. The test of their order grows with the square of this.
pub const MAX_COMPARED_COLUMNS: usize = 256;
/// The most columns that a `PIVOT` makes. Each is an aggregate that every row is tested for.
pub const MAX_PIVOT_COLUMNS: usize = 4096;
/// The most steps that a recursive query takes, so that one with no end is stopped within seconds.
pub const MAX_RECURSIVE_STEPS: u64 = 1 << 20;
/// The most queries that one statement runs in order to be bound. Each makes the binder start again.
pub const MAX_EARLY_QUERIES: usize = 256;
/// Text files with no more than this in all are loaded whole, which takes some tens of milliseconds. Their types are then
/// certain, and any estimate can sample them.
pub const SMALL_TEXT_BYTES: u64 = 4 << 20;
/// Likewise, a query loads the columns that it needs of Parquet files with no more rows than this.
pub const SMALL_FILE_ROWS: u64 = 1 << 17;
/// More files than this are never small.
pub const FEW_FILES: usize = 64;
/// A file's columns are kept only if they should take at most this share of the memory limit, and of what is free.
pub const KEPT_COLUMNS_SHARE: f64 = 0.5;
/// The most files whose footers, guessed types and columns are cached.
pub const MAX_CACHED_FILES: usize = 256;
/// The most times that a statement starts again because a file has changed or a guess about one was wrong.
pub const MAX_FILE_RETRIES: usize = 16;
/// The most of those that may be for a file that has changed.
pub const MAX_CHANGE_RETRIES: usize = 2;
/// The most union branches that are sampled, each as a pipeline of its own.
pub const MAX_SAMPLED_BRANCHES: usize = 64;
/// The most nested groupings that are tried in turn as the one to sample. Each try plans the query above it again.
pub const MAX_TRIED_GROUPINGS: usize = 4;
/// The syntax trees of views are cached up to this much of their text. They are outside the memory account, so the
/// bound is small.
pub const MAX_CACHED_VIEW_BYTES: usize = 64 << 10;
/// The most runs that one `AUDIT` may ask for.
pub const MAX_AUDIT_RUNS: u64 = 1_000_000;
/// The most resamples that one `SELECT BOOTSTRAP` may ask for.
pub const MAX_RESAMPLES: u64 = 1_000_000;
/// The most parameters in one statement.
pub const MAX_PARAMETERS: usize = 1 << 20;
/// The most statements that `PREPARE` may have named in one session. A small one is outside the memory account.
pub const MAX_NAMED_STATEMENTS: usize = 1024;
/// Longer deadlines are shortened to this, which is as good as none and keeps arithmetic on times from overflowing.
pub const LONGEST_DEADLINE: Duration = Duration::from_secs(365 * 24 * 60 * 60);
/// The fixed part of the margin by which a statement stops before its deadline.
pub const LEAST_MARGIN: Duration = Duration::from_micros(170);
/// The share of the allowed time that is added to that margin. The longer a statement has run, the larger its hash
/// tables are, and the longer the steps that grow them.
pub const MARGIN_SHARE: f64 = 0.03;
/// The share of its time that an estimate leaves for the operating system to wake its caller, if the caller has gone
/// to sleep. Any other statement loses its whole result by stopping early, so it leaves half as much.
pub const WAKE_UP_SHARE: f64 = 0.2;
/// The most time that is left for waking the caller.
pub const MOST_WAKE_UP: Duration = Duration::from_millis(4);
/// Compaction that has failed, as for lack of memory or disk space, is not tried again for this long.
pub const MAINTENANCE_BACKOFF: Duration = Duration::from_secs(1);
/// A seed that the engine picks is below this, so that programs which read JSON numbers as doubles keep all its
/// digits.
pub const FRESH_SEEDS: u64 = 1 << 53;
/// A plan is not kept if its parameters hold more text than this, because a kept plan is outside the memory account.
pub const MAX_KEPT_PARAMETER_BYTES: usize = 64 << 10;

/// An estimate with a seed loads the columns of a file of up to this many rows, which takes a fraction of a second.
pub const SEEDED_LOAD_ROWS: u64 = 1 << 21;

const _: () = assert!(MAX_JOINED_TABLES <= u64::BITS as usize);

/// Fails if a plan would have too many relations.
pub fn check_plan_size(relations: usize) -> Result<()> {
    if relations > MAX_PLANNED_RELATIONS {
        return Err(error!(
            Limit,
            "the plan is too large: it would read over {MAX_PLANNED_RELATIONS} tables and subqueries; store some views or subqueries with CREATE TABLE … AS first"
        ));
    }
    Ok(())
}

/// The error for a statement that exceeds [`MAX_NESTING`].
pub fn too_deep() -> Error {
    error!(Limit, "the statement is nested too deeply: the limit is {MAX_NESTING} levels")
}
/// The bytes that a database's temporary files may hold together, unless it is built with another limit.
pub const DEFAULT_TEMP_BYTES: u64 = 100_000_000_000;
