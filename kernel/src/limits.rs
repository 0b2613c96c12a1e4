//! The bounds on a statement.

use ballparkdb_catalog::{Error, Result, error};
use std::time::Duration;

/// A statement takes some tens of times its size while it is parsed and planned.
pub const MAX_STATEMENT_BYTES: usize = 16 << 20;
/// It is charged this much for each token, and its text a few times over. A word costs more, as it may name a
/// column or call a function, of which a plan holds several copies.
pub const BYTES_PER_TOKEN: usize = 160;
pub const BYTES_PER_WORD: usize = 1024;
pub const COPIES_OF_TEXT: usize = 3;
/// A small statement is not charged, so that it can be run when memory is full.
pub const FREE_STATEMENT_BYTES: usize = 1 << 20;
/// Every pass over a statement recurses once a level, and `stack` provides for this many.
pub const MAX_NESTING: usize = 256;
/// The planner keeps a set of joined tables as the bits of one `u64`.
pub const MAX_JOINED_TABLES: usize = 64;
/// A side of a `FULL` join is read twice while it has at most this many relations. A larger one is kept.
pub const MAX_REPEATED_RELATIONS: usize = 16;
/// Views and some subqueries are planned more than once, so nesting them multiplies.
const MAX_PLANNED_RELATIONS: usize = 50_000;
/// A derived table's column is copied to each use only while it is this small.
pub const MAX_INLINED_NODES: usize = 64;
/// A derived table is unfolded for sampling only while the expressions that use it stay this small.
pub const MAX_UNFOLDED_NODES: usize = 2048;
/// A union is sampled as at most this many pipelines.
pub const MAX_SAMPLED_BRANCHES: usize = 64;
pub const MAX_AUDIT_RUNS: u64 = 1_000_000;
pub const MAX_RESAMPLES: u64 = 1_000_000;
pub const MAX_PARAMETERS: usize = 1 << 20;
/// A later deadline is as good as none, and this keeps time arithmetic from overflowing.
pub const LONGEST_DEADLINE: Duration = Duration::from_secs(365 * 24 * 60 * 60);
/// A statement stops this long before its deadline, and this share of its time sooner still: the longer
/// it has run, the larger its tables, and the longer the steps that grow them.
pub const LEAST_MARGIN: Duration = Duration::from_micros(170);
pub const MARGIN_SHARE: f64 = 0.03;
/// A statement whose caller has gone to sleep also leaves this share of its time, or at most this long,
/// for the operating system to wake it. One that is not an estimate has more to lose, and leaves half.
pub const WAKE_UP_SHARE: f64 = 0.2;
pub const MOST_WAKE_UP: Duration = Duration::from_millis(4);
/// Upkeep that has failed, as for lack of memory or disk, is not tried again for this long.
pub const MAINTENANCE_BACKOFF: Duration = Duration::from_secs(1);
/// A fresh seed is below this, so that JSON readers keep all its digits.
pub const FRESH_SEEDS: u64 = 1 << 53;

const _: () = assert!(MAX_JOINED_TABLES <= u64::BITS as usize);

pub fn check_plan_size(relations: usize) -> Result<()> {
    if relations > MAX_PLANNED_RELATIONS {
        return Err(error!(
            Limit,
            "the plan is too large: it would read over {MAX_PLANNED_RELATIONS} tables and subqueries"
        ));
    }
    Ok(())
}

pub fn too_deep() -> Error {
    error!(Limit, "the statement is nested too deeply: the limit is {MAX_NESTING} levels")
}
