//! The public types that describe estimated answers.
//!
//! An [`Estimate`] is one cell, with its confidence interval and [`Status`]. An [`EstimateReport`]
//! or [`BootstrapReport`] says how the whole statement ran.

use crate::Value;
use ballparkdb_sampler::Bound;
use std::fmt;
use std::ops::RangeInclusive;

/// How good an estimated cell is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Status {
    /// The value is the exact answer, and both ends equal it.
    Exact,
    /// The interval meets the bound that was asked for.
    Met,
    /// The interval is valid, but wider than asked, or no bound was asked for.
    Wide,
    /// There is no value. The interval's ends are guaranteed bounds, not statistical ones.
    Unknown,
}

impl Status {
    /// Every status, indexed by the number that a result's status vector stores for it. The order
    /// must match that of the executor's statuses.
    pub(crate) const ALL: [Self; 4] = [Self::Exact, Self::Met, Self::Wide, Self::Unknown];

    /// The name in JSON output.
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Exact => "exact",
            Self::Met => "met",
            Self::Wide => "wide",
            Self::Unknown => "unknown",
        }
    }
}

/// A value with its confidence interval. It displays as `value [low, high]`.
#[derive(Clone, Debug, PartialEq)]
pub struct Estimate {
    pub(crate) value: Value,
    pub(crate) low: Value,
    pub(crate) high: Value,
    pub(crate) status: Status,
    pub(crate) bound: AskedBound,
}

/// The bound that a cell was asked to meet. It is no part of the cell's value, so all compare equal.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct AskedBound(pub Bound);

impl PartialEq for AskedBound {
    fn eq(&self, _: &Self) -> bool {
        true
    }
}

impl Estimate {
    pub(crate) fn exact(value: Value) -> Self {
        Self {
            low: value.clone(),
            high: value.clone(),
            value,
            status: Status::Exact,
            bound: AskedBound::default(),
        }
    }

    /// The point estimate, in the column's type; NULL if the status is [`Status::Unknown`].
    pub fn value(&self) -> &Value {
        &self.value
    }

    /// The interval's low end; NULL if there is none.
    pub fn low(&self) -> &Value {
        &self.low
    }

    /// The interval's high end; NULL if there is none.
    pub fn high(&self) -> &Value {
        &self.high
    }

    /// Both ends as floats. An end that is NULL or of a non-numeric type becomes infinite.
    pub fn interval(&self) -> RangeInclusive<f64> {
        self.low.as_f64().unwrap_or(f64::NEG_INFINITY)..=self.high.as_f64().unwrap_or(f64::INFINITY)
    }

    /// Whether the cell is exact, meets the bound, or neither.
    pub fn status(&self) -> Status {
        self.status
    }

    /// For a list of quantiles, each element with its own interval and the list's status. Any other
    /// cell has no elements.
    pub fn elements(&self) -> Vec<Self> {
        let (Value::List(lows), Value::List(highs)) = (&self.low, &self.high) else {
            return Vec::new();
        };
        let values = if let Value::List(list) = &self.value { Some(list.values()) } else { None };
        let values = values.into_iter().flatten().chain(std::iter::repeat(Value::Null));
        let element = |(value, (low, high))| Self {
            value,
            low,
            high,
            status: self.status,
            bound: self.bound,
        };
        values.zip(lows.values().zip(highs.values())).map(element).collect()
    }

    /// The error that `WITHIN` allows, as a distance from the value, so that a program which rounds
    /// the cell can stay within it. Returns `None` if there is no value or no bound, or if the
    /// bound is `OF TOTAL`.
    pub fn allowed_error(&self) -> Option<f64> {
        let Bound { relative, absolute, of_total: None } = self.bound.0 else { return None };
        let size = self.value.as_f64()?.abs();
        relative.map(|share| share * size).into_iter().chain(absolute).reduce(f64::max)
    }
}

impl fmt::Display for Estimate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.status {
            Status::Exact => self.value.fmt(f),
            _ => f.pad(&format!("{} [{}, {}]", self.value, self.low, self.high)),
        }
    }
}

/// Why an estimate stopped reading.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Stop {
    /// Every cell meets the bound.
    BoundMet,
    /// Every cell is exact.
    Exact,
    /// The deadline was reached.
    Deadline,
    /// A method that fixes its sample size in advance ended without meeting the bound.
    SampleLimit,
    /// The statement was cancelled.
    Cancelled,
    /// The estimate has not stopped, and this result is a progress report.
    Running,
}

impl Stop {
    /// The name in JSON output.
    pub fn as_str(self) -> &'static str {
        match self {
            Self::BoundMet => "bound_met",
            Self::Exact => "exact",
            Self::Deadline => "deadline",
            Self::SampleLimit => "sample_limit",
            Self::Cancelled => "cancelled",
            Self::Running => "running",
        }
    }
}

/// One complete round of sampling.
#[derive(Clone, Debug, PartialEq)]
pub struct Phase {
    pub(crate) rows: u64,
}

impl Phase {
    /// The number of rows that this round added to the sample.
    pub fn rows(&self) -> u64 {
        self.rows
    }
}

/// How an `ESTIMATE` ran.
#[derive(Clone, Debug, PartialEq)]
pub struct EstimateReport {
    pub(crate) stop: Stop,
    pub(crate) method: &'static str,
    pub(crate) sampling: &'static str,
    pub(crate) confidence: f64,
    pub(crate) seed: u64,
    pub(crate) rows_total: u64,
    pub(crate) phases: Vec<Phase>,
    pub(crate) max_missed_group_rows: u64,
    pub(crate) undecided_rows: Vec<usize>,
    pub(crate) undecided_left_out: u64,
    pub(crate) bound: Bound,
}

impl EstimateReport {
    /// Why the estimate stopped.
    pub fn stop(&self) -> Stop {
        self.stop
    }

    /// The `METHOD`, such as `auto`.
    pub fn method(&self) -> &str {
        self.method
    }

    /// The `SAMPLING` that was planned, never `auto`; `none` if the query was only run exactly.
    pub fn sampling(&self) -> &str {
        self.sampling
    }

    /// The confidence level, from 0 to 1.
    pub fn confidence(&self) -> f64 {
        self.confidence
    }

    /// The seed. Without a deadline, `SEED` with this number repeats the result.
    pub fn seed(&self) -> u64 {
        self.seed
    }

    /// The number of rows read from the sampled tables. This excludes segments that their zone maps
    /// ruled out, or allowed to be counted without reading.
    pub fn rows_read(&self) -> u64 {
        self.phases.iter().map(Phase::rows).sum()
    }

    /// The number of rows that the sampled tables store. If no table is sampled, this counts the
    /// rows of every table, `range` and `VALUES` list in the query.
    pub fn rows_total(&self) -> u64 {
        self.rows_total
    }

    /// The rounds, from the pilot on.
    pub fn phases(&self) -> &[Phase] {
        &self.phases
    }

    /// With `GROUP BY`, the size of the largest group that the sample may have missed, at the
    /// stated confidence and in rows of the sampled table. It is 0 if no group can be missing.
    pub fn max_missed_group_rows(&self) -> u64 {
        self.max_missed_group_rows
    }

    /// The indexes, from 0, of the rows whose presence under `HAVING` or `LIMIT`, or whose rank
    /// under `ORDER BY`, could change within their intervals.
    pub fn undecided_rows(&self) -> &[usize] {
        &self.undecided_rows
    }

    /// How many groups `HAVING` or `LIMIT` left out that could still belong in the result, given
    /// their intervals. If there are any, the result has the warning `rows_may_be_missing`.
    pub fn undecided_left_out(&self) -> u64 {
        self.undecided_left_out
    }
}

/// How a `SELECT BOOTSTRAP` ran.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct BootstrapReport {
    pub(crate) resamples: usize,
    pub(crate) confidence: Option<f64>,
    pub(crate) seed: u64,
    pub(crate) rank_column: Option<usize>,
}

impl BootstrapReport {
    /// The number of resamples.
    pub fn resamples(&self) -> usize {
        self.resamples
    }

    /// The confidence level of the intervals, from 0 to 1. If it is `None`, the result has no
    /// intervals, but a row for each resample of each group.
    pub fn confidence(&self) -> Option<f64> {
        self.confidence
    }

    /// The seed. `SEED` with this number repeats the result.
    pub fn seed(&self) -> u64 {
        self.seed
    }

    /// The index of the column `i`, which ranks the resamples, if the result has one. The columns
    /// after it hold the sorted values.
    pub fn rank_column(&self) -> Option<usize> {
        self.rank_column
    }
}
