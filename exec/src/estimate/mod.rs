//! Estimating counts: rounds of sampling until the bound is met, the time is up, or the exact answer
//! is the cheaper way.

mod points;
mod rounds;
mod urn;

pub use points::{KeyEdge, PointsPlan};
pub use urn::UrnPlan;

use crate::{Context, Query};
use ballparkdb_catalog::{ErrorKind, IndexKey, Result, Scalar, Table};
use ballparkdb_sampler::{Confidence, Goal, Interval, Method, Next};
use rounds::Rounds;
use std::sync::Arc;
use std::time::Duration;

/// The first phase's size, in each sampled table.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Pilot {
    Rows(u64),
    Share(f64),
}

#[derive(Clone, Copy, Debug)]
pub struct Request {
    pub goal: Goal,
    pub method: Method,
    pub pilot: Option<Pilot>,
    pub seed: u64,
    /// The query named how to sample, so it is sampled even where exact would be cheaper.
    pub obey: bool,
}

#[derive(Debug)]
pub enum Design {
    Urn(UrnPlan),
    Points(PointsPlan),
}

/// Plans the exact answer. Most estimates never need it, so it is put off.
pub type ExactPlanner = Box<dyn Fn() -> Result<Query> + Send + Sync>;

/// Two plans for the same counts.
pub struct EstimatePlan {
    pub design: Design,
    pub exact: ExactPlanner,
    /// The exact plan's estimated time, in nanoseconds.
    pub exact_cost: f64,
    pub counts: usize,
    /// No count can be larger. It may be infinite.
    pub ceiling: f64,
    /// The indexes that an urn would use. A deadline can leave no time to build them.
    pub indexes: Vec<(Arc<Table>, IndexKey)>,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Cell {
    Exact(Scalar),
    Sampled {
        interval: Interval,
        met: bool,
    },
    /// Too little was read for a value; the truth is certainly in this range.
    Unknown {
        low: f64,
        high: f64,
    },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stop {
    BoundMet,
    Exact,
    Deadline,
    SampleLimit,
}

/// One complete round, or the exact plan that ended the estimate.
#[derive(Clone, Debug)]
pub struct Phase {
    pub rows: u64,
    pub elapsed: Duration,
    /// Each count's interval after the round; none for the exact plan.
    pub intervals: Vec<Interval>,
    /// The total rows that the method then asked for.
    pub wanted: Option<u64>,
}

#[derive(Clone, Debug)]
pub struct Outcome {
    pub cells: Vec<Cell>,
    pub stop: Stop,
    pub rows_total: u64,
    pub phases: Vec<Phase>,
    /// The count whose sample would have cost more than the exact answer.
    pub forced_exact: Option<usize>,
    /// A round was cut while rows differed in cost, so costly rows may be under-represented.
    pub cut_may_be_biased: bool,
}

/// A growing sample. Sizes have one entry for each sampled table.
trait Sample: Send {
    /// The rows that can be drawn.
    fn populations(&self) -> Vec<u64>;
    /// The size of the last complete round.
    fn sizes(&self) -> Vec<u64>;
    /// The rows read so far, in complete rounds.
    fn rows_read(&self) -> u64;
    /// The estimated time to grow to `sizes`, in nanoseconds.
    fn cost_to(&self, sizes: &[u64]) -> f64;
    /// Runs a round. If it fails, the sample keeps its last complete state and must not grow again.
    fn grow_to(
        &mut self,
        sizes: &[u64],
        context: &Context,
    ) -> impl Future<Output = Result<()>> + Send;
    /// `None` until a round has given enough rows.
    fn interval(&self, count: usize, confidence: Confidence) -> Option<Interval>;
    /// What is certain of a count; `None` if nothing is.
    fn certain(&self, count: usize) -> Option<(f64, f64)>;
    /// The share of hits, if every value is 0 or 1.
    fn share(&self, count: usize) -> Option<f64>;
    fn next(&self, count: usize, method: Method, goal: Goal) -> Next<Vec<u64>>;
    /// Sizes that the count will almost surely need.
    fn least_needed(&self, count: usize, goal: Goal) -> Vec<u64>;
    /// Whether rows that count for more also take longer.
    fn has_uneven_rows(&self) -> bool;
}

impl EstimatePlan {
    pub async fn run(&self, request: Request, context: &Context) -> Result<Outcome> {
        let outcome = match &self.design {
            Design::Urn(plan) => {
                let sample = urn::Urn::new(plan, self.counts, request);
                Rounds::new(self, sample, plan.rows_total(), request, context).run().await
            }
            Design::Points(plan) => {
                let sample = points::Points::new(plan, request);
                Rounds::new(self, sample, plan.rows_total(), request, context).run().await
            }
        }?;
        if context.task.time_left().is_some() && outcome.stop != Stop::Exact {
            self.build_indexes_later(context);
        }
        Ok(outcome)
    }

    fn build_indexes_later(&self, context: &Context) {
        for (table, key) in &self.indexes {
            if table.unindexed_rows(key) > 0
                && let Some(claim) = table.claim_index_build(key)
            {
                let (table, key) = (Arc::clone(table), key.clone());
                context.spawn_background(|context| async move {
                    let _claim = claim;
                    table.index(&key, &context).await.map(drop)
                });
            }
        }
    }
}

/// `None` if the work was cut by the deadline, which for an estimate is no failure.
fn unless_cut<T>(result: Result<T>) -> Result<Option<T>> {
    match result {
        Err(error) if error.kind == ErrorKind::Timeout => Ok(None),
        other => other.map(Some),
    }
}
