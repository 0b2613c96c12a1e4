//! How an estimate went.

use super::{Answer, Assumption, Diagnosis};
use ballparkdb_sampler::Interval;
use std::time::Duration;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Status {
    Exact,
    Met,
    Wide,
    Unknown,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stop {
    BoundMet,
    Exact,
    Deadline,
    SampleLimit,
    Cancelled,
    /// It has not stopped.
    Running,
}

/// One complete round, or the exact plan that ended the estimate.
#[derive(Clone, Debug)]
pub struct Phase {
    pub rows: u64,
    pub elapsed: Duration,
    /// The groups seen so far, and the first row's intervals; `None` for the exact plan.
    pub found: Option<(usize, Vec<Interval>)>,
    /// The total rows that the method then asked for.
    pub wanted: Option<u64>,
}

/// Why every row was read.
#[derive(Clone, Debug)]
pub enum FullRead {
    /// The exact answer cost no more than a first round.
    Small,
    /// This output, or `HAVING`, sums values with no finite bound.
    Unbounded(Option<usize>),
    Cell(Box<Diagnosis>),
    /// The sample found no group, or could not be taken.
    NothingFound,
}

impl FullRead {
    pub const UNBOUNDED: &str = "no finite range is known for the values that it sums";
}

/// What a sample was split by.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Split {
    Partitions,
    Workload,
}

pub struct Outcome {
    pub answer: Answer,
    pub split: Option<Split>,
    pub assumption: Option<Assumption>,
    pub stop: Stop,
    pub rows_total: u64,
    pub phases: Vec<Phase>,
    pub full_read: Option<FullRead>,
    /// A round was cut while rows differed in cost, so costly rows may be under-represented.
    pub interruption_may_bias: bool,
    /// About how long meeting the bound would take: the time so far, and the rest at the last round's pace.
    pub time_needed: Option<Duration>,
    /// Whether an urn took over from the points that were planned.
    pub has_left_points: bool,
}

impl Outcome {
    /// An outcome with nothing to warn of.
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

/// Someone who sees an estimate's intervals on the way, and may stop it because of them.
pub trait Watcher: Sync {
    /// Whether to show the round that has just ended.
    fn is_watching(&self) -> bool;
    fn show(&self, progress: Outcome);
}
