//! What an estimate reports: its answer, why it stopped, and the facts from which the kernel writes warnings.

use super::{Answer, Assumption, Diagnosis};
use ballparkdb_sampler::Interval;
use std::time::Duration;

/// How good one estimated value is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Status {
    /// The value is the true one.
    Exact,
    /// The interval is within the error bound.
    Met,
    /// There is an interval, but it is wider than the error bound, or the query has no bound.
    Wide,
    /// The sample gives no estimate. The ends, if any, are bounds that hold with certainty.
    Unknown,
}

/// Why an estimate stopped.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stop {
    /// Every interval met the error bound.
    BoundMet,
    /// The result became exact, from the sample or from the exact plan.
    Exact,
    Deadline,
    /// The stopping rule reached its sample size, though some interval is still wider than the bound.
    SampleLimit,
    Cancelled,
    /// The estimate has not stopped; this is a progress report for a [`Watcher`].
    Running,
}

/// One complete round, or the exact plan that ended the estimate.
#[derive(Clone, Debug)]
pub struct Phase {
    /// The rows that this phase read, not counting those of earlier phases.
    pub rows: u64,
    pub elapsed: Duration,
    /// The number of groups seen so far, and the intervals of the result's first row. It is `None` for the exact plan.
    pub found: Option<(usize, Vec<Interval>)>,
    /// The total sample size that the stopping rule asked for after this round, if it asked for more.
    pub wanted: Option<u64>,
    pub shortcuts: Shortcuts,
}

impl Phase {
    /// The phase in which the exact plan read these rows.
    pub fn exact(rows: u64, elapsed: Duration) -> Self {
        Self { rows, elapsed, found: None, wanted: None, shortcuts: Shortcuts::default() }
    }
}

/// How a sample uses a value directory or an index.
#[derive(Clone, Copy, Debug, Default)]
pub struct Shortcuts {
    /// The number of groups that were known before any row was drawn.
    pub known_groups: usize,
    /// The number of those that are drawn from lists of their own rows.
    pub rare_groups: usize,
    /// Whether rows are drawn from the list of a narrow filter's rows.
    pub has_listed_filter: bool,
}

/// Why an estimate ended by reading every row.
#[derive(Clone, Debug)]
pub enum FullRead {
    /// The exact plan was estimated to cost no more than the pilot.
    Small,
    /// The output at this index, or `HAVING` if there is no index, sums values whose range is not finite.
    Unbounded(Option<usize>),
    /// A cell needed so many rows to meet its bound that the exact answer was cheaper.
    Cell(Box<Diagnosis>),
    /// The index from which keys would be drawn has yet to be built, or cannot be for lack of memory or because the key
    /// fails on some row.
    NoIndex,
    /// The sample found no group, so there is no cell to diagnose.
    NothingFound,
    /// The query above the estimated grouping did not meet its bound, or could not be run on estimates. The text is the
    /// cause, in words for the user.
    Outer(std::borrow::Cow<'static, str>),
}

impl FullRead {
    /// The wording of [`Self::Unbounded`] in errors and warnings.
    pub const UNBOUNDED: &str = "no finite range is known for the values that it sums; leave out any NaN or infinity with WHERE isfinite(x), or store a computed value as a column";
}

/// What a stratified sample was stratified by.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Split {
    /// Ranges of the table in load order.
    Partitions,
    /// The regions of a sample made by `CREATE SAMPLE`.
    Workload,
    /// The size classes of the values that are summed.
    Magnitudes,
}

/// An estimate's answer, and how it was reached.
pub struct Outcome {
    pub answer: Answer,
    /// Set if the sample was stratified.
    pub split: Option<Split>,
    /// Set if the intervals rest on a range that is assumed and not known.
    pub assumption: Option<Assumption>,
    pub stop: Stop,
    /// The rows of the sampled tables.
    pub rows_total: u64,
    pub phases: Vec<Phase>,
    /// Set if every row was read, or had to be, although the query did not ask for that.
    pub full_read: Option<FullRead>,
    /// Whether a round was interrupted in which the rows that add most also take longest. Rounds with such rows are
    /// less likely to complete, so those rows may be under-represented.
    pub interruption_may_bias: bool,
    /// About how long it would take to meet the bound: the time so far, plus the remaining work at the last round's
    /// throughput.
    pub time_needed: Option<Duration>,
    /// Whether a simple random sample took over from the planned point-space design.
    pub has_left_points: bool,
}

impl Outcome {
    /// Creates an outcome with nothing to warn about.
    pub fn new(answer: Answer, stop: Stop, rows_total: u64, phases: Vec<Phase>) -> Self {
        Self {
            answer,
            stop,
            rows_total,
            phases,
            split: None,
            assumption: None,
            full_read: None,
            interruption_may_bias: false,
            time_needed: None,
            has_left_points: false,
        }
    }
}

/// Receives an estimate's intervals while it runs, as in online aggregation (Hellerstein, Haas and Wang, 1997). The
/// user may stop the estimate because of what they see, so these intervals are widened to hold at every round at once.
pub trait Watcher: Sync {
    /// Whether the round that has just ended should be shown. If not, its wider intervals are never computed.
    fn is_watching(&self) -> bool;
    fn show(&self, progress: Outcome);
}
