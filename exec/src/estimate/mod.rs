//! Estimates: rounds of sampling until the bound is met, the time is up, or the exact answer is the
//! cheaper way.
//!
//! [`Estimands`] are compiled into [`Cells`], which say what running sums they need. A design (`simple_random`,
//! `points` or `cluster`) draws rows and keeps those sums. After each of the `rounds`, `interval_builder` turns the sums into
//! intervals, and `answer` into a result and a demand for more rows.

mod answer;
mod bounds;
mod cell;
mod cluster;
mod diagnosis;
mod estimands;
mod form;
mod formula;
mod interval_builder;
mod latest_result;
mod measures;
mod outcome;
mod points;
mod ranking;
mod rounds;
mod sample;
mod sample_moments;
mod simple_random;
mod throughput;
mod tuned;

pub use answer::{Answer, MissedGroups};
pub use cluster::{Assumption, ClusterPlan, ClusterSource, SLOTS, Terms};
pub use diagnosis::{Culprit, Diagnosis, GroupNeed, Obstacle};
pub use estimands::{Cells, Estimands};
pub use latest_result::LatestResult;
pub use outcome::{FullRead, Outcome, Phase, Split, Status, Stop, Watcher};
pub use points::{KeyEdge, PointsPlan};
pub use simple_random::{Revisit, SimpleRandomPlan, StrataPlan, Stratifier, UnionBranch};
pub use tuned::{TunedSample, Workload, WorkloadQuery};

use crate::{Context, Query, TableScan};
use ballparkdb_catalog::{ErrorKind, IndexKey, Result, SampleSize, Table, mix};
use ballparkdb_sampler::{Goal, Method};
use rounds::{Patience, Rounds, WINNING_SHARE};
use sample::Sample;
use std::sync::Arc;
use throughput::Throughput;

/// Points give way to an urn once the rest of their rounds would cost this many times its start.
const SIMPLE_RANDOM_TAKEOVER: f64 = 4.0;

#[derive(Clone, Copy, Debug)]
pub struct Request {
    pub goal: Goal,
    pub method: Method,
    /// The first phase's size, in each sampled table.
    pub pilot: Option<SampleSize>,
    pub is_systematic: bool,
    pub seed: u64,
    /// The query named how to sample, so it is sampled even where exact would be cheaper.
    pub is_method_forced: bool,
}

#[derive(Debug)]
pub enum Design {
    SimpleRandom(SimpleRandomPlan),
    Points(PointsPlan),
    Cluster(ClusterPlan),
}

/// Plans the exact answer. Most estimates never need it, so it is put off.
pub type ExactPlanner = Box<dyn Fn() -> Result<Query> + Send + Sync>;

/// Two plans for the same result.
pub struct EstimatePlan {
    pub cells: Cells,
    pub design: Design,
    pub exact: ExactPlanner,
    /// The exact plan's estimated time, in nanoseconds.
    pub exact_cost: f64,
    /// No count can be larger. It may be infinite.
    pub ceiling: f64,
    /// The indexes that an urn would use. A deadline can leave no time to build them.
    pub indexes: Vec<(Arc<Table>, IndexKey)>,
}

impl Design {
    fn rows_total(&self) -> u64 {
        let stored = |scan: &Arc<TableScan>| scan.table.stored_rows();
        match self {
            Self::SimpleRandom(plan) => {
                plan.branches.iter().flat_map(|branch| &branch.scan).map(stored).sum()
            }
            Self::Points(plan) => plan.scans.iter().map(stored).sum(),
            Self::Cluster(plan) => plan.rows,
        }
    }

    /// The rows of the sampled tables that the exact plan reads.
    fn rows_read_exactly(&self, exact: &Query) -> u64 {
        let candidates = |scan: &Arc<TableScan>| scan.candidate_rows();
        let unpruned: u64 = match self {
            Self::SimpleRandom(plan) => {
                plan.branches.iter().flat_map(|branch| &branch.scan).map(candidates).sum()
            }
            Self::Points(plan) => plan.scans.iter().map(candidates).sum(),
            Self::Cluster(plan) => return plan.rows,
        };
        exact.rows_to_read().map_or(unpruned, |all| all.min(unpruned))
    }
}

impl EstimatePlan {
    /// Leaves the result on the board.
    pub async fn run(
        &self,
        request: Request,
        latest_result: &LatestResult,
        watcher: Option<&dyn Watcher>,
        context: &Context,
    ) -> Result<()> {
        // Shuffles come from small numbers too, and a draw with a shuffle's key would undo it.
        let request = Request { seed: mix(u64::MAX, request.seed), ..request };
        let (cells, memory) = (&self.cells, &context.memory);
        let plan = match &self.design {
            Design::SimpleRandom(plan) => plan,
            Design::Cluster(plan) => {
                let sample = cluster::ClusterDesign::new(plan, cells, request, memory);
                return Box::pin(
                    Rounds::new(self, sample, request, latest_result, watcher, context).run(),
                )
                .await;
            }
            Design::Points(plan) => {
                let sample = points::Points::new(plan, cells, request);
                let mut points =
                    Box::new(Rounds::new(self, sample, request, latest_result, watcher, context));
                // An urn that a deadline cut would leave a worse answer than the points that it replaced.
                let fallback = plan.fallback.as_ref().filter(|simple| {
                    Throughput::default()
                        .exact_fits(SIMPLE_RANDOM_TAKEOVER * simple.startup_cost, &context.task)
                });
                let Some(simple) = fallback else { return Box::pin(points.run()).await };
                let patience = Patience {
                    cost: SIMPLE_RANDOM_TAKEOVER * simple.startup_cost,
                    is_hopeful: false,
                };
                if Box::pin(points.run_while(patience)).await?.is_none() {
                    return Ok(());
                }
                latest_result.lock().has_left_points = true;
                simple
            }
        };
        let plain = || {
            Rounds::new(
                self,
                simple_random::SimpleRandomDesign::new(plan, cells, request, memory),
                request,
                latest_result,
                watcher,
                context,
            )
        };
        let Some(strata) = &plan.strata else { return plain().run().await };
        let split = || {
            let sample = simple_random::Strata::new(plan, strata, cells, request, memory);
            Box::new(Rounds::new(self, sample, request, latest_result, watcher, context))
        };
        if strata.is_named {
            return Box::pin(split().run()).await;
        }
        // Strata are tried only where the rest of the plain sample would cost far more than the trial.
        let mut plain = plain();
        let Some(left) = plain.run_while(strata.patience(&plan.branches[0])).await? else {
            return Ok(());
        };
        // Strata set no rows apart, so a NaN that the plain sample has dealt with would stop them.
        if plain.sample().has_non_finite_rows() {
            return Box::pin(plain.run()).await;
        }
        let trial = Patience { cost: WINNING_SHARE * left, is_hopeful: false };
        if Box::pin(split().run_while(trial)).await?.is_some() {
            Box::pin(plain.run()).await?;
        }
        Ok(())
    }

    /// Builds in the background the indexes that a deadline left no time for.
    pub fn build_indexes_later(&self, context: &Context) {
        if let Design::SimpleRandom(SimpleRandomPlan { strata: Some(strata), branches, .. }) =
            &self.design
        {
            strata.refresh_later(&branches[0], context);
        }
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
pub fn unless_interrupted<T>(result: Result<T>) -> Result<Option<T>> {
    match result {
        Err(error) if error.kind == ErrorKind::Timeout => Ok(None),
        other => other.map(Some),
    }
}
