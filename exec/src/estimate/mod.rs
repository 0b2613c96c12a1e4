//! Estimates: rounds of sampling until the bound is met, the time is up, or the exact answer is the
//! cheaper way.
//!
//! A [`Question`] is compiled into [`Cells`], which say what running sums they need. A design (`urn`,
//! `points` or `slices`) draws rows and keeps those sums. After each of the `rounds`, `judge` turns the sums into
//! intervals, and `answer` into a result and a demand for more rows.

mod answer;
mod board;
mod bounds;
mod cell;
mod diagnosis;
mod evidence;
mod form;
mod formula;
mod judge;
mod measures;
mod outcome;
mod pace;
mod points;
mod question;
mod ranking;
mod rounds;
mod sample;
mod slices;
mod tuned;
mod urn;

pub use answer::{Answer, MissedGroups};
pub use board::Board;
pub use diagnosis::{Culprit, Diagnosis, GroupNeed, Obstacle};
pub use outcome::{FullRead, Outcome, Phase, Split, Status, Stop, Watcher};
pub use points::{KeyEdge, PointsPlan};
pub use question::{Cells, Question};
pub use slices::{Assumption, SLOTS, SlicePlan, SliceSource, Terms};
pub use tuned::{TunedSample, Workload, WorkloadQuery};
pub use urn::{Arm, Revisit, StrataPlan, Stratifier, UrnPlan};

use crate::{Context, Query, TableScan};
use ballparkdb_catalog::{ErrorKind, IndexKey, Result, SampleSize, Table, mix};
use ballparkdb_sampler::{Goal, Method};
use pace::Pace;
use rounds::{Patience, Rounds, WINNING_SHARE};
use sample::Sample;
use std::sync::Arc;

/// Points give way to an urn once the rest of their rounds would cost this many times its start.
const URN_TAKEOVER: f64 = 4.0;

#[derive(Clone, Copy, Debug)]
pub struct Request {
    pub goal: Goal,
    pub method: Method,
    /// The first phase's size, in each sampled table.
    pub pilot: Option<SampleSize>,
    pub is_systematic: bool,
    pub seed: u64,
    /// The query named how to sample, so it is sampled even where exact would be cheaper.
    pub obey: bool,
}

#[derive(Debug)]
pub enum Design {
    Urn(UrnPlan),
    Points(PointsPlan),
    Slices(SlicePlan),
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
            Self::Urn(plan) => plan.arms.iter().flat_map(|arm| &arm.scan).map(stored).sum(),
            Self::Points(plan) => plan.scans.iter().map(stored).sum(),
            Self::Slices(plan) => plan.rows,
        }
    }

    /// The rows of the sampled tables that the exact plan reads.
    fn rows_read_exactly(&self, exact: &Query) -> u64 {
        let candidates = |scan: &Arc<TableScan>| scan.candidate_rows();
        let unpruned: u64 = match self {
            Self::Urn(plan) => plan.arms.iter().flat_map(|arm| &arm.scan).map(candidates).sum(),
            Self::Points(plan) => plan.scans.iter().map(candidates).sum(),
            Self::Slices(plan) => return plan.rows,
        };
        exact.rows_to_read().map_or(unpruned, |all| all.min(unpruned))
    }
}

impl EstimatePlan {
    /// Leaves the result on the board.
    pub async fn run(
        &self,
        request: Request,
        board: &Board,
        watcher: Option<&dyn Watcher>,
        context: &Context,
    ) -> Result<()> {
        // Shuffles come from small numbers too, and a draw with a shuffle's key would undo it.
        let request = Request { seed: mix(u64::MAX, request.seed), ..request };
        let (cells, memory) = (&self.cells, &context.memory);
        let plan = match &self.design {
            Design::Urn(plan) => plan,
            Design::Slices(plan) => {
                let sample = slices::Slices::new(plan, cells, request, memory);
                return Box::pin(Rounds::new(self, sample, request, board, watcher, context).run())
                    .await;
            }
            Design::Points(plan) => {
                let sample = points::Points::new(plan, cells, request);
                let mut points =
                    Box::new(Rounds::new(self, sample, request, board, watcher, context));
                // An urn that a deadline cut would leave a worse answer than the points that it replaced.
                let fallback = plan.fallback.as_ref().filter(|urn| {
                    Pace::default().exact_fits(URN_TAKEOVER * urn.startup_cost, &context.task)
                });
                let Some(urn) = fallback else { return Box::pin(points.run()).await };
                let patience =
                    Patience { cost: URN_TAKEOVER * urn.startup_cost, is_hopeful: false };
                if Box::pin(points.run_while(patience)).await?.is_none() {
                    return Ok(());
                }
                board.lock().has_left_points = true;
                urn
            }
        };
        let plain = || {
            Rounds::new(
                self,
                urn::Urn::new(plan, cells, request, memory),
                request,
                board,
                watcher,
                context,
            )
        };
        let Some(strata) = &plan.strata else { return plain().run().await };
        let split = || {
            let sample = urn::Strata::new(plan, strata, cells, request, memory);
            Box::new(Rounds::new(self, sample, request, board, watcher, context))
        };
        if strata.is_named {
            return Box::pin(split().run()).await;
        }
        // Strata are tried only where the rest of the plain sample would cost far more than the trial.
        let mut plain = plain();
        let Some(left) = plain.run_while(strata.patience(&plan.arms[0])).await? else {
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
        if let Design::Urn(UrnPlan { strata: Some(strata), arms, .. }) = &self.design {
            strata.refresh_later(&arms[0], context);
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
pub fn unless_cut<T>(result: Result<T>) -> Result<Option<T>> {
    match result {
        Err(error) if error.kind == ErrorKind::Timeout => Ok(None),
        other => other.map(Some),
    }
}
