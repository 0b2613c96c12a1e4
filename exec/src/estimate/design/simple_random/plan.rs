//! The plan of a simple random sample, and the choice at run time between it and a stratified sample of the same table.

use super::SimpleRandomDesign;
use crate::estimate::Cells;
use crate::estimate::design::stratified::{StrataPlan, StratifiedDesign, Stratifier};
use crate::estimate::design::{Design, DesignPlan, sample_heading, unpruned_rows_read};
use crate::estimate::driver::{EstimateRun, SuspendThreshold, WINNING_SHARE};
use crate::{Boxed, Context, Explain, Pipeline, Query, Rebinder, TableScan};
use ballparkdb_catalog::IndexKey;
use std::sync::Arc;

/// Samples one driving table in each union branch. A query with no union has one branch.
#[derive(Debug, Default)]
pub struct SimpleRandomPlan {
    pub branches: Vec<UnionBranch>,
    /// The estimated time to build the hash tables of joins that have no index, in nanoseconds.
    pub startup_cost: f64,
    /// Whether some rows have a fractional weight. Under `DISTINCT`, for example, a value's rows each weigh one over
    /// their number.
    pub is_fractional: bool,
    /// An index of the only driving table on exactly the `GROUP BY` keys, through which rare groups can be sampled.
    pub group_index: Option<IndexKey>,
    /// A way to stratify the only driving table, if the query asks for one or might gain from one.
    pub strata: Option<StrataPlan>,
    /// The only argument that is summed, if the sample may be stratified by the size of its values.
    pub summed_argument: Option<usize>,
}

/// One branch of a union: a driving table, and the pipeline that filters and joins its rows.
#[derive(Debug)]
pub struct UnionBranch {
    /// The scan of the driving table. A branch that has none is read in full.
    pub scan: Option<Arc<TableScan>>,
    /// The pipeline's outputs are the aggregates' arguments, the `GROUP BY` keys, two weights and, if a join can repeat
    /// a row, the scan's origin, which numbers the sampled rows. The second weight is for the arguments marked in
    /// `once`.
    pub pipeline: Arc<Pipeline>,
    /// For each argument, whether a sampled row adds it to a group only once, however many matches the row has.
    pub once: Vec<bool>,
    /// Set if a sampled row must find all the rows that share its value.
    pub revisit: Option<Revisit>,
    /// A row's cost as a multiple of its planned cost when every row is read, and so no join is capped.
    pub uncapped_slowdown: f64,
}

/// A self-join by which a sampled row finds all the rows that share its value. The pipeline's first join counts those
/// rows, and each is weighted by one over that multiplicity.
#[derive(Clone, Copy, Debug)]
pub struct Revisit {
    /// The index of the self-join among the pipeline's joins.
    pub join: usize,
    /// The multiplicity that the planner assumed in its cost.
    pub assumed_rows: f64,
}

impl SimpleRandomPlan {
    fn scans(&self) -> impl Iterator<Item = &Arc<TableScan>> {
        self.branches.iter().flat_map(|branch| &branch.scan)
    }

    /// [`DesignPlan::rebind`], for a design that holds this plan as a part of its own.
    pub(crate) fn rebound(&self, rebinder: &mut Rebinder) -> Option<Self> {
        let branches = self.branches.iter().map(|branch| {
            let scan = match &branch.scan {
                Some(scan) => Some(rebinder.scan(scan)?),
                None => None,
            };
            let pipeline = rebinder.pipeline(&branch.pipeline)?;
            Some(UnionBranch { scan, pipeline, once: branch.once.clone(), ..*branch })
        });
        let branches = branches.collect::<Option<_>>()?;
        let strata = match &self.strata {
            Some(strata) => Some(strata.rebound()?),
            None => None,
        };
        Some(Self { branches, strata, group_index: self.group_index.clone(), ..*self })
    }
}

impl DesignPlan for SimpleRandomPlan {
    fn rows_total(&self) -> u64 {
        self.scans().map(|scan| scan.table.stored_rows()).sum()
    }

    fn rows_read_exactly(&self, exact: &Query) -> u64 {
        unpruned_rows_read(self.scans(), exact)
    }

    fn run<'a>(&'a self, run: EstimateRun<'a>) -> Boxed<'a, ()> {
        let cells = &run.plan.cells;
        let memory = &run.context.memory;
        let plain = move || run.driver(SimpleRandomDesign::new(self, cells, run.request, memory));
        // This case has a future of its own, which is far smaller to set up.
        if self.strata.is_none() && self.summed_argument.is_none() {
            return Box::pin(async move { plain().run().await });
        }
        Box::pin(async move {
            let by_size = self.summed_argument.map(|argument| StrataPlan {
                by: Stratifier::Magnitudes(argument),
                is_named: false,
            });
            let stratified = |strata| {
                run.driver(StratifiedDesign::new(self, strata, cells, run.request, memory))
            };
            if let Some(strata) = self.strata.as_ref().filter(|strata| strata.is_named) {
                return stratified(strata).run().await;
            }
            // Strata are tried only where the rest of the plain sample would cost far more than the trial.
            let mut plain = plain();
            let threshold = self.strata.as_ref().map_or(SuspendThreshold::NEVER, |strata| {
                strata.suspend_threshold(&self.branches[0])
            });
            let Some(left) = plain.run_while(threshold).await? else { return Ok(()) };
            let strata = if plain.design().suggests_another() {
                by_size.as_ref()
            } else {
                // The stratified design has no take-all stratum, so a NaN that the plain one has set aside would stop it.
                self.strata
                    .as_ref()
                    .filter(|_| !plain.design().bounds().has_non_finite_values(&cells.measures))
            };
            let trial =
                SuspendThreshold { cost: WINNING_SHARE * left, uses_optimistic_size: false };
            if let Some(strata) = strata
                && Box::pin(stratified(strata).run_while(trial)).await?.is_none()
            {
                return Ok(());
            }
            plain.run().await
        })
    }

    fn explain(&self, cells: &Cells, text: &mut Explain) {
        for branch in &self.branches {
            let heading = match &branch.scan {
                Some(scan) => format!("sample {}", sample_heading(scan)),
                None => "read in full".into(),
            };
            text.section(heading, |text| text.sampling_pipeline(&branch.pipeline, cells));
        }
        if let Some(strata) = &self.strata {
            text.line(strata.describe());
        }
    }

    fn prepare_later(&self, context: &Context) {
        if let Some(strata) = &self.strata {
            strata.refresh_later(&self.branches[0], context);
        }
    }

    fn rebind(&self, rebinder: &mut Rebinder) -> Option<Design> {
        self.rebound(rebinder).map(Design::new)
    }

    fn as_simple_random(&self) -> Option<&SimpleRandomPlan> {
        Some(self)
    }
}
