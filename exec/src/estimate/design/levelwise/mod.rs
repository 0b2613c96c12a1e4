//! `SAMPLING levelwise`: an estimate that narrows all the way through the join of two tables that do not fit in memory.
//! It follows the DBO system of Jermaine, Arumugam, Pol and Dobra (2008), with a partitioned hash join for their sort.
//!
//! The *scan phase* reads both tables at the same pace, in random order, into partitions on disk. After each round it
//! joins some of the partitions as they stand, which samples rows and keys at once. The *merge phase* then joins the
//! complete partitions. Their keys are chosen by a random hash function, so those that are done are a sample too. Its
//! joined rows also go into the exact aggregates, so only the scan phase's small joins are extra work.
//!
//! The design has one part, whose size is the share of the join that has been seen, times the rows of both tables. The
//! variance falls roughly as one over that size, as the stopping rule expects. There is no `GROUP BY`.

mod estimator;
mod merge;
mod progress;
mod scan;

use super::{DesignCosts, DesignPlan, Sample, SamplingDesign, sample_heading};
use crate::aggregate::Aggregate;
use crate::estimate::accumulate::bounds::Bounds;
use crate::estimate::accumulate::measures::{Measures, Reader};
use crate::estimate::driver::EstimateRun;
use crate::estimate::interval::estimator::Estimator;
use crate::estimate::interval::form::Form;
use crate::estimate::{Cells, EstimateOptions, Sizes};
use crate::{
    Boxed, Context, Explain, Expr, Few, Inner, Operator, Pipeline, Query, Source, TableScan, cost,
};
use ballparkdb_catalog::{DataType, Result, Scalar, Vector};
use ballparkdb_sampler::points::TableSample;
use estimator::{Round, RoundEstimator};
use progress::{Progress, RemainingPartitions, Stage};
use scan::scan_of;
use smallvec::smallvec;
use std::sync::Arc;

/// A round of the scan phase joins about this share of all the rows, at most. That work is done again later.
const REJOINED_SHARE: f64 = 1.0 / 8.0;
/// For the same reason, each of those rounds multiplies the sample by at least this much, or ends the scan.
const LEAST_SCAN_GROWTH: u64 = 4;

/// The plan of a levelwise join.
pub struct LevelwisePlan {
    /// Joins the tables. Its outputs are the arguments of all the `aggregates`.
    pipeline: Arc<Pipeline>,
    /// The index among its operators of the join between the two large tables.
    join: usize,
    aggregates: Arc<[Aggregate]>,
    /// The outputs from which the cells' terms are read.
    terms: Arc<[Expr]>,
    /// The scans of all the tables, large and small.
    all_scans: Vec<Arc<TableScan>>,
    rest: Arc<RemainingPartitions>,
}

impl LevelwisePlan {
    /// `pipeline` must read a stored table. Returns `None` unless it joins that to the table of `hashed` on an equality.
    pub fn new(
        pipeline: Arc<Pipeline>,
        hashed: &TableScan,
        all_scans: Vec<Arc<TableScan>>,
        aggregates: &[Aggregate],
        cells: &Cells,
    ) -> Option<Self> {
        let is_large = |operator: &Operator| {
            let Operator::Join(join) = operator else { return false };
            let Inner::Hash { input, .. } = &join.inner else { return false };
            matches!(&input.source, Source::Table { scan, .. } if scan.address == hashed.address)
                && !join.keys.is_empty()
                && !join.keys.iter().any(Expr::is_volatile)
        };
        let join = pipeline.operators.iter().position(is_large)?;
        let one = Expr::constant(Scalar::Int(1), DataType::BigInt);
        let arguments = cells.measures.expressions(&pipeline.outputs)?.into_iter();
        let aggregates: Arc<[Aggregate]> = aggregates.into();
        let grouping =
            Query::Aggregate { input: Arc::clone(&pipeline), aggregates: Arc::clone(&aggregates) };
        Some(Self {
            terms: arguments.chain([one.clone(), one]).collect(),
            rest: Arc::new(RemainingPartitions { grouping, progress: None.into() }),
            pipeline,
            join,
            aggregates,
            all_scans,
        })
    }

    /// The query for the exact aggregates, which goes on from where the sample stops.
    pub fn rest(&self) -> Query {
        Query::External(self.rest.clone())
    }

    /// The scans of the hashed table and of the other one.
    fn scans(&self) -> [&Arc<TableScan>; 2] {
        let Operator::Join(join) = &self.pipeline.operators[self.join] else {
            unreachable!("checked in `new`")
        };
        let Inner::Hash { input, .. } = &join.inner else { unreachable!("checked in `new`") };
        [scan_of(input), scan_of(&self.pipeline)]
    }

    /// Whether the two tables are shuffled alike. Their blocks would then match in clumps, so only keys are sampled.
    pub fn is_self_join(&self) -> bool {
        let [hashed, other] = self.scans();
        hashed.table.is_shuffled_like(&other.table)
    }

    fn rows(&self) -> u64 {
        self.scans().iter().map(|scan| scan.candidate_rows()).sum()
    }

    /// The estimated time to partition a share of both tables, and to join a share of their rows.
    fn cost_of(&self, scanned: f64, joined: f64) -> f64 {
        self.rows() as f64 * (scanned * cost::PARTITIONED_ROW + joined * cost::MERGED_ROW)
    }

    /// The estimated time of the whole join.
    pub fn exact_cost(&self) -> f64 {
        self.cost_of(1.0, 1.0)
    }
}

impl DesignPlan for LevelwisePlan {
    fn rows_total(&self) -> u64 {
        self.scans().iter().map(|scan| scan.table.stored_rows()).sum()
    }

    fn rows_read_exactly(&self, _: &Query) -> u64 {
        self.rows()
    }

    fn run<'a>(&'a self, run: EstimateRun<'a>) -> Boxed<'a, ()> {
        Box::pin(async move {
            run.driver(LevelwiseDesign::new(self, &run.plan.cells, run.request)).run().await
        })
    }

    fn explain(&self, _: &Cells, text: &mut Explain) {
        let [hashed, other] = self.scans().map(|scan| sample_heading(scan));
        text.section(
            format!(
                "sample {other} and {hashed} as they are partitioned, and then their partitions"
            ),
            |text| text.pipeline(&self.pipeline, "running sums of"),
        );
    }
}

struct LevelwiseDesign<'a> {
    plan: &'a LevelwisePlan,
    measures: &'a Arc<Measures>,
    request: EstimateOptions,
    bounds: Bounds,
    size: u64,
    population: u64,
    stage: Stage,
    partitions: usize,
    rows_read: u64,
    /// The round with the narrowest intervals so far. A frequent key can make a later one wider, until it is merged.
    best: Option<Round>,
}

impl<'a> LevelwiseDesign<'a> {
    fn new(plan: &'a LevelwisePlan, cells: &'a Cells, request: EstimateOptions) -> Self {
        Self {
            plan,
            measures: &cells.measures,
            request,
            bounds: Bounds::of_joined_row(&cells.measures, &plan.terms, &plan.all_scans),
            size: 0,
            population: plan.rows().max(2),
            stage: Stage::default(),
            partitions: 1,
            rows_read: 0,
            best: None,
        }
    }

    /// The stage that gives a sample of at least this size, and the size that it does give.
    fn stage_for(&self, size: u64) -> (Stage, u64) {
        let end_of_scan = (REJOINED_SHARE * self.population as f64).ceil() as u64;
        let size = size.max(end_of_scan.min(LEAST_SCAN_GROWTH * self.size));
        let share = size as f64 / self.population as f64;
        let partitions = self.partitions as f64;
        if share < REJOINED_SHARE && !self.plan.is_self_join() {
            let scanned = share.sqrt().max(share / REJOINED_SHARE);
            let merged = (partitions * (REJOINED_SHARE / scanned).min(1.0)).ceil() as usize;
            return (Stage { scanned, merged }, size);
        }
        let done = if self.stage.scanned < 1.0 { 0 } else { self.stage.merged };
        let merged = ((partitions * share).ceil() as usize).max(done + 1).min(self.partitions);
        (
            Stage { scanned: 1.0, merged },
            (self.population * merged as u64 / self.partitions as u64).max(1),
        )
    }

    fn estimator_of<'s>(&'s self, round: &'s Round) -> RoundEstimator<'s> {
        let size = TableSample { rows: self.population, sampled: self.size, reach: 1.0 };
        RoundEstimator { round, measures: self.measures, bounds: &self.bounds, size }
    }

    /// The product of the widths of all the terms' intervals, as a logarithm.
    fn width(&self, round: &Round) -> f64 {
        let margins = (0..self.measures.terms)
            .map(|term| self.estimator_of(round).margins(&Form::of_term(term), self.request.goal));
        margins.map(|(below, above)| (below + above).clamp(f64::MIN_POSITIVE, f64::MAX).ln()).sum()
    }

    async fn advance(&mut self, size: u64, context: &Context) -> Result<()> {
        let (stage, size) = self.stage_for(size);
        // The state is put back only after a whole round, so that the exact plan never goes on from a broken one.
        let mut progress = self.plan.rest.progress.lock().take().expect("the last round succeeded");
        progress.advance_to(stage, context).await?;
        let round = Round::of(
            &progress,
            self.plan.scans().iter().map(|scan| scan.candidate_rows() as f64).product(),
        );
        self.rows_read = progress.sides.iter().map(|side| side.rows_read).sum();
        *self.plan.rest.progress.lock() = Some(progress);
        (self.stage, self.size) = (stage, size);
        let is_complete = stage == Stage { scanned: 1.0, merged: self.partitions };
        if is_complete
            || !self.best.as_ref().is_some_and(|best| self.width(best) < self.width(&round))
        {
            self.best = Some(round);
        }
        Ok(())
    }
}

impl Drop for LevelwiseDesign<'_> {
    /// Removes the partitions' files, which would otherwise last as long as the plan.
    fn drop(&mut self) {
        self.plan.rest.progress.lock().take();
    }
}

impl SamplingDesign for LevelwiseDesign<'_> {
    fn prepare<'a>(&'a mut self, context: &'a Context) -> Boxed<'a, ()> {
        Box::pin(async move {
            let reader = Reader::ungrouped(self.measures, &self.bounds);
            let progress = Progress::new(self.plan, reader, self.request.seed, context).await?;
            self.partitions = progress.partition_count();
            *self.plan.rest.progress.lock() = Some(progress);
            Ok(())
        })
    }

    fn grow_to<'a>(&'a mut self, sizes: &'a [u64], _: f64, context: &'a Context) -> Boxed<'a, ()> {
        Box::pin(self.advance(sizes[0], context))
    }

    fn leads_to_exact(&self) -> bool {
        true
    }
}

impl DesignCosts for LevelwiseDesign<'_> {
    fn cost_to(&self, sizes: &[u64]) -> f64 {
        let (next, _) = self.stage_for(sizes[0]);
        let done = if next.scanned > self.stage.scanned { 0 } else { self.stage.merged };
        let joined = next.scanned * (next.merged - done) as f64 / self.partitions as f64;
        self.plan.cost_of(next.scanned - self.stage.scanned, joined)
    }
}

impl Sample for LevelwiseDesign<'_> {
    fn populations(&self) -> Sizes {
        smallvec![self.population]
    }

    fn sizes(&self) -> Sizes {
        smallvec![self.size]
    }

    fn rows_read(&self) -> u64 {
        self.rows_read
    }

    fn groups(&self) -> Few<u32, 4> {
        smallvec![0]
    }

    fn keys_of(&self, _: &[u32]) -> Vec<Vector> {
        Vec::new()
    }

    fn estimator(&self, _: Option<u32>) -> Box<dyn Estimator + '_> {
        Box::new(self.estimator_of(self.best.as_ref().expect("intervals are built after a round")))
    }

    fn bounds(&self) -> &Bounds {
        &self.bounds
    }
}
