//! An urn, as the planner describes it.

use super::SimpleRandomDesign;
use crate::estimate::Cells;
use crate::estimate::design::stratified::{StrataPlan, StratifiedDesign};
use crate::estimate::design::{DesignPlan, sample_heading, unpruned_rows_read};
use crate::estimate::driver::{EstimateRun, Patience, WINNING_SHARE};
use crate::{Boxed, Context, Explain, Pipeline, Query, TableScan};
use ballparkdb_catalog::IndexKey;
use std::sync::Arc;

#[derive(Debug, Default)]
pub struct SimpleRandomPlan {
    pub branches: Vec<UnionBranch>,
    /// The estimated time to build the hash tables of joins that have no index, in nanoseconds.
    pub startup_cost: f64,
    /// Whether some rows count for a fraction, as repeated ones do in a set.
    pub is_fractional: bool,
    /// An index of the one sampled table on just the groups' keys.
    pub group_index: Option<IndexKey>,
    /// A way to split the one sampled table.
    pub strata: Option<StrataPlan>,
}

#[derive(Debug)]
pub struct UnionBranch {
    /// The table that the pipeline reads. With none, the arm is read in full.
    pub scan: Option<Arc<TableScan>>,
    /// Its outputs are the arguments, the groups' keys, two weights and, if a join can repeat a row, the
    /// scan's origin. The second weight is for the arguments that count `once` for a sampled row.
    pub pipeline: Arc<Pipeline>,
    pub once: Vec<bool>,
    pub revisit: Option<Revisit>,
    /// How many times its planned cost a row takes when all are read, and so no cap applies.
    pub uncapped_slowdown: f64,
}

/// The join by which a sampled row finds all the rows that have its value. The first join counts them.
#[derive(Clone, Copy, Debug)]
pub struct Revisit {
    pub join: usize,
    /// How many the plan's cost takes there to be.
    pub assumed_rows: f64,
}

impl SimpleRandomPlan {
    fn scans(&self) -> impl Iterator<Item = &Arc<TableScan>> {
        self.branches.iter().flat_map(|branch| &branch.scan)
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
        Box::pin(async move {
            let cells = &run.plan.cells;
            let memory = &run.context.memory;
            let plain = || run.driver(SimpleRandomDesign::new(self, cells, run.request, memory));
            let Some(strata) = &self.strata else { return plain().run().await };
            let stratified =
                || run.driver(StratifiedDesign::new(self, strata, cells, run.request, memory));
            if strata.is_named {
                return stratified().run().await;
            }
            // Strata are tried only where the rest of the plain sample would cost far more than the trial.
            let mut plain = plain();
            let Some(left) = plain.run_while(strata.patience(&self.branches[0])).await? else {
                return Ok(());
            };
            // The stratified design has no take-all stratum, so a NaN that the plain one has set aside would stop it.
            if plain.design().bounds().has_non_finite_values(&cells.measures) {
                return plain.run().await;
            }
            let trial = Patience { cost: WINNING_SHARE * left, is_hopeful: false };
            if stratified().run_while(trial).await?.is_some() {
                plain.run().await?;
            }
            Ok(())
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

    fn as_simple_random(&self) -> Option<&SimpleRandomPlan> {
        Some(self)
    }
}
