//! Estimates: rounds of sampling until the error bound is met, the time is up, or the exact answer is cheaper.
//!
//! Three traits divide the work, so that each can be extended without touching the others:
//!
//! - A `SamplingDesign` (in `design`) decides which rows are drawn, and keeps running sums over them (`accumulate`).
//! - An `Estimator` (in `interval`) turns one group's sums into totals and their margins of error.
//! - A [`StoppingRule`](ballparkdb_sampler::stopping::StoppingRule) decides how many more rows are needed. The rules
//!   are pure statistics, so they live in the `sampler` crate.
//!
//! How `ESTIMATE AVG(x) FROM t WITHIN 2%` runs:
//!
//! 1. The planner compiles the query's [`Estimands`] into [`Cells`], which list the sums that they need. Here those
//!    are the sums of 1 and of `x`, and of their products.
//! 2. The `driver` has the design draw a pilot sample, whose rows are added to the sums.
//! 3. `interval` computes the mean and, by the delta method, its interval. The result is posted to [`LatestResult`],
//!    so a deadline can interrupt the estimate at any later moment.
//! 4. If the interval is too wide, the stopping rule sizes the next round. The driver runs that round, or the exact
//!    plan if that would be faster.
//!
//! If the query goes on to compute windows, joins or aggregates from the estimates, [`outer`] does that in step 3.

mod accumulate;
mod ceiling;
mod design;
mod driver;
mod estimands;
mod forecast;
mod interval;
mod latest_result;
mod outcome;
pub mod outer;
mod summary;

pub use accumulate::subtotals::GroupingSet;
pub use ceiling::Ceiling;
pub use design::blocks::BlockPlan;
pub use design::cluster::{Assumption, ClusterPlan, ClusterSource, SLOTS, Terms};
pub use design::combined::CombinedPlan;
pub use design::keys::{InnerGrouping, KeyPlan};
pub use design::levelwise::LevelwisePlan;
pub use design::point_space::{KeyEdge, PointsPlan};
pub use design::simple_random::{Revisit, SimpleRandomPlan, UnionBranch};
pub use design::stratified::{StrataPlan, Stratifier};
pub use design::tuned::{TunedSample, Workload, WorkloadQuery};
pub use design::{Design, DesignPlan};
pub use estimands::{Cells, Estimands};
pub use forecast::Survey;
pub use interval::answer::{Answer, MissedGroups};
pub(crate) use interval::builder::GroupIntervals;
pub use interval::diagnosis::{Culprit, Diagnosis, GroupNeed, Obstacle};
pub use latest_result::LatestResult;
pub use outcome::{FullRead, Outcome, Phase, Shortcuts, Split, Status, Stop, Watcher};
pub use summary::TableExprs;
pub use summary::key_index::SampledKey;

use crate::{Context, Few, Query, Rebinder, Scratch};
use ballparkdb_catalog::{ErrorKind, IndexKey, Result, SampleSize, Table, mix};
use ballparkdb_sampler::{Goal, Method};
use driver::EstimateRun;
use std::sync::Arc;

/// A number of rows for each part of a sample. Most samples have one part.
pub(crate) type Sizes = Few<u64>;

/// What one run of an estimate is asked for: its accuracy, its stopping rule and its seed.
#[derive(Clone, Copy, Debug)]
pub struct EstimateOptions {
    pub goal: Goal,
    pub method: Method,
    /// The size of the first round in each sampled table, if the query has a `PILOT` clause.
    pub pilot: Option<SampleSize>,
    /// Whether rows are drawn at even steps through load order, and not at random.
    pub is_systematic: bool,
    pub seed: u64,
    /// Whether the query named its seed. Its result must then repeat, whichever summaries happen to be cached.
    pub has_seed: bool,
    /// Whether the query named its `METHOD` or `SAMPLING`. It is then sampled even where the exact plan is cheaper.
    pub is_method_forced: bool,
}

/// Plans the exact answer. Most estimates never need that plan, so it is made only when it is about to run.
pub type ExactPlanner = Box<dyn Fn() -> Result<Query> + Send + Sync>;

/// Two plans for the same result: one that samples, and an exact one to fall back on.
pub struct EstimatePlan {
    /// What the query computes, and the sums that it needs.
    pub cells: Arc<Cells>,
    /// Which rows are sampled, and how.
    pub design: Design,
    pub exact: ExactPlanner,
    /// The exact plan's estimated time, in nanoseconds.
    pub exact_cost: f64,
    /// An upper bound on every count, for an answer given before any row is read.
    pub ceiling: Ceiling,
    /// The indexes that sampling would use for its joins. A deadline can leave no time to build them.
    pub indexes: Vec<(Arc<Table>, IndexKey)>,
    /// Buffers that are shared with the other copies of the plan.
    pub scratch: Arc<Scratch>,
    /// What the query goes on to compute from the cells, if anything. `exact` then plans all of the query.
    pub outer: Option<Box<outer::OuterPlan>>,
}

impl EstimatePlan {
    /// Runs the estimate, and leaves its result in `latest_result`. Reaching the deadline is not an error.
    pub async fn run(
        &self,
        request: EstimateOptions,
        latest_result: &LatestResult,
        watcher: Option<&dyn Watcher>,
        context: &Context,
    ) -> Result<()> {
        // The keys of the segments' shuffles also derive from small numbers, and a draw that used a shuffle's own key
        // would undo that shuffle. Mixing the seed keeps the two apart.
        let request = EstimateOptions { seed: mix(u64::MAX, request.seed), ..request };
        let _builds = summary::DeferredBuilds(context);
        self.design.run(EstimateRun { plan: self, request, latest_result, watcher, context }).await
    }

    /// Copies the plan for another execution, which falls back on `exact`. Returns `None` if it cannot be copied.
    pub fn rebind(&self, rebinder: &mut Rebinder, exact: ExactPlanner) -> Option<Self> {
        // The cells are shared, and not copied, so nothing in them may belong to one execution.
        let Estimands { scalars, having, outputs, .. } = &self.cells.estimands;
        if self.outer.is_some()
            || !scalars.is_empty()
            || having.iter().chain(outputs).any(crate::Expr::has_slot)
        {
            return None;
        }
        let indexes = self.indexes.iter();
        Some(Self {
            cells: Arc::clone(&self.cells),
            design: self.design.rebind(rebinder)?,
            exact,
            exact_cost: self.exact_cost,
            outer: None,
            scratch: Arc::clone(&self.scratch),
            ceiling: self.ceiling.rebind(rebinder)?,
            indexes: indexes
                .map(|(table, key)| Some((rebinder.table(table)?, key.clone())))
                .collect::<Option<_>>()?,
        })
    }

    /// For each of the result's columns, whether it is given with an interval.
    fn is_estimated(&self) -> &[bool] {
        self.outer.as_ref().map_or(&self.cells.estimands.is_estimated, |outer| &outer.is_estimated)
    }

    /// Builds in the background the indexes and tuned samples that a deadline left no time for.
    pub fn build_indexes_later(&self, context: &Context) {
        self.design.prepare_later(context);
        for (table, key) in &self.indexes {
            if table.unindexed_rows(key) > 0
                && let Some(claim) = table.claim_index_build(key)
            {
                let table = Arc::clone(table);
                let key = key.clone();
                context.spawn_background(|context| async move {
                    let _claim = claim;
                    table.index(&key, &context).await.map(drop)
                });
            }
        }
    }
}

/// Maps a timeout to `Ok(None)`. For an estimate, reaching the deadline is not a failure: the last complete round is
/// the answer.
pub fn unless_interrupted<T>(result: Result<T>) -> Result<Option<T>> {
    match result {
        Err(error) if error.kind == ErrorKind::Timeout => Ok(None),
        other => other.map(Some),
    }
}
