//! Cluster sampling of a table that is read in place, whose rows are in their natural order.
//!
//! The sampled *unit* is a block of a Parquet file, or a small range of a text file's bytes. Units are drawn at random
//! without replacement, and each one's total is treated as one row's value is in a simple random sample. Neighbouring
//! rows are often alike, and a few units may hold a burst that the sample misses. So the skewness rule allows for unseen
//! units that are *full* of the most extreme rows. Only `SAMPLING blocks` leaves that allowance out.
//!
//! Blocks that the zone maps rule out are not in the population, and those that they settle are added with certainty.
//! The blocks of a sample also go into the exact plan's sink, so that the exact answer needs only the rest (`rest.rs`).

mod estimator;
mod rest;

pub use rest::RemainingBlocks;

use super::{DesignCosts, DesignPlan, Sample, SamplingDesign};
use crate::estimate::accumulate::bounds::{Bounds, RowBounds, raw_ranges};
use crate::estimate::accumulate::measures::Reader;
use crate::estimate::accumulate::running_sums::{RunningSums, Tally};
use crate::estimate::accumulate::totals::Totals;
use crate::estimate::driver::EstimateRun;
use crate::estimate::interval::estimator::{Estimator, RequiredSampleSize};
use crate::estimate::{Assumption, Cells, EstimateOptions, Sizes};
use crate::pipeline::Prepared;
use crate::scan::{BlockSource, MorselSource, RangeSample};
use crate::{BlockScan, Boxed, ColumnId, Context, Explain, Expr, Few, Pipeline, Query, Source};
use ballparkdb_catalog::blocks::ByteRanges;
use ballparkdb_catalog::{DataType, Memory, Permutation, Result, Scalar, Vector};
use ballparkdb_sampler::blocks::FEWEST_BLOCKS;
use ballparkdb_sampler::{Confidence, max_missed_rows};
use estimator::Group;
use rest::{ExactSink, Progress, Tee};
use smallvec::smallvec;
use std::sync::Arc;

/// The byte ranges in a pilot.
const PILOT_RANGES: u64 = 1024;

/// What a sample draws.
enum Units {
    /// Whole blocks: those that must be read, and those that the zone maps settle.
    Blocks { open: Vec<usize>, settled: Arc<[usize]> },
    /// Byte ranges, with the column that numbers them.
    Ranges(Arc<dyn ByteRanges>, ColumnId),
}

/// The plan of a block design.
pub struct BlockPlan {
    scan: Arc<BlockScan>,
    /// The exact plan's pipeline, with the origin of a row as a further output if units are byte ranges.
    pipeline: Arc<Pipeline>,
    /// What the running sums read from that pipeline's rows, in the layout that [`Reader`] describes.
    outputs: Arc<[Expr]>,
    units: Units,
    /// Whether unread units are assumed to be like those that were read.
    assumes_likeness: bool,
    /// The exact grouping, if it can go on from where the sample stops.
    pub rest: Option<Arc<RemainingBlocks>>,
    /// The estimated time to add a row to the running sums.
    sum_cost: f64,
}

impl BlockPlan {
    /// Plans a sample of the blocks that an exact `grouping` scans, or says why there is none. `origin` is an unused id.
    pub fn new(
        grouping: &Query,
        cells: &Cells,
        origin: ColumnId,
        assumes_likeness: bool,
    ) -> Result<Self, &'static str> {
        const IN_FULL: &str =
            "the file's rows reach the aggregates only through a step that needs them all";
        let one = Expr::constant(Scalar::Int(1), DataType::BigInt);
        let (input, mut outputs, weight) = match grouping {
            Query::Count(input) => (input, vec![one], input.outputs[0].clone()),
            Query::Aggregate { input, aggregates } => {
                let mut outputs = cells.measures.expressions(&input.outputs).ok_or(IN_FULL)?;
                outputs.extend_from_slice(&input.outputs[aggregates.len()..]);
                (input, outputs, one)
            }
            _ => return Err(IN_FULL),
        };
        let Source::Blocks(scan) = &input.source else { return Err(IN_FULL) };
        if input.joins().any(|join| join.preserved.is_some()) {
            return Err(IN_FULL);
        }
        outputs.extend([weight.clone(), weight]);
        let mut pipeline = Arc::clone(input);
        let units = if scan.table.knows_rows() {
            let (settled, open): (Vec<usize>, _) = scan
                .candidates()
                .iter()
                .partition(|&&block| scan.is_settled(block, &input.live[0]));
            Units::Blocks { open, settled: settled.into() }
        } else {
            let ranges = scan.byte_ranges().ok_or(
                "the file can be read only from its start, because it is compressed, is not UTF-8, or has rows that are not single lines",
            )?;
            outputs.push(Expr::column(origin, DataType::BigInt));
            let all = input.outputs.iter().chain(outputs.last()).cloned().collect();
            pipeline = Pipeline::new(
                input.source.clone(),
                input.operators.clone(),
                all,
                input.cost_per_row,
            );
            pipeline.live[0]
                .contains(origin)
                .then_some(Units::Ranges(ranges, origin))
                .ok_or(IN_FULL)?
        };
        let is_grouped = !cells.estimands.keys().is_empty();
        Ok(Self {
            scan: Arc::clone(scan),
            rest: RemainingBlocks::of(grouping).filter(|_| matches!(units, Units::Blocks { .. })),
            pipeline,
            outputs: outputs.into(),
            units,
            assumes_likeness,
            sum_cost: cells.measures.cost_per_row(is_grouped),
        })
    }

    /// The estimated time to read the scan's rows, and to pass them through the pipeline.
    pub fn scan_cost(&self) -> f64 {
        self.rows_to_read() as f64 * self.row_cost()
    }

    fn row_cost(&self) -> f64 {
        self.scan.read_cost() + self.pipeline.cost_per_row
    }

    /// The rows that the exact plan has to read.
    fn rows_to_read(&self) -> u64 {
        match &self.units {
            Units::Blocks { open, .. } => {
                open.iter().map(|&block| self.scan.table.rows(block)).sum()
            }
            Units::Ranges(..) => self.scan.candidate_rows(),
        }
    }

    fn unit_count(&self) -> u64 {
        match &self.units {
            Units::Blocks { open, .. } => open.len() as u64,
            Units::Ranges(ranges, _) => ranges.count(),
        }
    }

    /// The most rows that one unit can have.
    fn most_rows(&self) -> u64 {
        match &self.units {
            Units::Blocks { open, .. } => {
                open.iter().map(|&block| self.scan.table.rows(block)).max().unwrap_or(0)
            }
            Units::Ranges(ranges, _) => ranges.most_rows(),
        }
    }
}

impl DesignPlan for BlockPlan {
    fn rows_total(&self) -> u64 {
        self.scan.table.total_rows()
    }

    fn rows_read_exactly(&self, _: &Query) -> u64 {
        self.rows_to_read()
    }

    fn run<'a>(&'a self, run: EstimateRun<'a>) -> Boxed<'a, ()> {
        let design = BlockDesign::new(self, &run.plan.cells, run.request, &run.context.memory);
        Box::pin(async move { run.driver(design).run().await })
    }

    fn explain(&self, _: &Cells, text: &mut Explain) {
        let units = match &self.units {
            Units::Blocks { open, settled } => {
                format!("{} blocks, and count {} from their footers", open.len(), settled.len())
            }
            Units::Ranges(ranges, _) => format!("{} ranges of bytes", ranges.count()),
        };
        text.section(format!("sample {} by {units}", self.scan.name), |text| {
            text.pipeline(&self.pipeline, "running sums of")
        });
    }

    fn reads_in_place(&self) -> bool {
        true
    }
}

/// The sums over the units that have been read so far.
struct BlockDesign<'a> {
    plan: &'a BlockPlan,
    cells: &'a Cells,
    request: EstimateOptions,
    /// The order in which units are drawn.
    order: Permutation,
    /// `N`, the units that can be drawn, and `m`, those that have been.
    units: u64,
    sampled: u64,
    /// The driver counts a sample's size in rows, and each unit counts for this many.
    unit_rows: u64,
    /// The rows in an average unit.
    mean_rows: f64,
    rows_read: u64,
    prepared: Option<Arc<Prepared>>,
    /// Whether the settled blocks have been added.
    has_started: bool,
    /// Whether a sum with no known range takes one from the sample.
    assumes_range: bool,
    totals: Totals,
    /// The sums over all the groups together, if a bound `OF TOTAL` needs them.
    overall: Option<Totals>,
    bounds: Bounds,
}

impl<'a> BlockDesign<'a> {
    fn new(
        plan: &'a BlockPlan,
        cells: &'a Cells,
        request: EstimateOptions,
        memory: &Memory,
    ) -> Self {
        let units = plan.unit_count();
        let mean_rows = plan.rows_to_read() as f64 / units.max(1) as f64;
        let key_types = cells.estimands.key_types();
        let has_overall = !key_types.is_empty() && request.goal.bound.of_total.is_some();
        plan.rest.iter().for_each(|rest| _ = rest.take());
        Self {
            plan,
            cells,
            request,
            order: Permutation::new(units.max(1), request.seed),
            units,
            sampled: 0,
            unit_rows: (mean_rows as u64).max(1),
            mean_rows,
            rows_read: 0,
            prepared: None,
            has_started: false,
            assumes_range: false,
            totals: Totals::new(&cells.measures, key_types, memory),
            overall: has_overall.then(|| Totals::new(&cells.measures, Vec::new(), memory)),
            bounds: Bounds::default(),
        }
    }

    /// The units in a sample of this size. A variance needs two.
    fn units_for(&self, size: u64) -> u64 {
        size.div_ceil(self.unit_rows).max(2).max(self.sampled).min(self.units)
    }

    fn fraction(&self) -> f64 {
        if self.units == 0 { 1.0 } else { self.sampled as f64 / self.units as f64 }
    }

    /// Builds the joins' hash tables, and bounds what one unit can add to each sum.
    async fn prepare_joins(&mut self, context: &Context) -> Result<()> {
        let BlockPlan { scan, pipeline, outputs, .. } = self.plan;
        let prepared = pipeline.prepare(context, &[]).await?;
        let arguments = self.cells.measures.arguments.len();
        let of_column = |id| {
            scan.place_of(id).map_or_else(|| prepared.joined_range(id), |place| scan.range(place))
        };
        let ranges = raw_ranges(&outputs[..arguments], &of_column);
        let weight = &outputs[arguments + self.cells.estimands.keys().len()];
        let heaviest =
            self.plan.most_rows() as f64 * prepared.heaviest(weight, &prepared.fanouts());
        let unit =
            RowBounds { ranges: ranges.clone(), heaviest, once: Few::from_elem(false, arguments) };
        self.bounds = Bounds::new(&self.cells.measures, [unit], ranges);
        self.prepared = Some(prepared);
        Ok(())
    }

    /// Adds the rows of `source` to the sums, and to the `exact` sinks. `first_unit` is the number in the sample of its
    /// first unit, or `None` if it is read with certainty.
    async fn read(
        &mut self,
        source: Arc<dyn MorselSource>,
        first_unit: Option<u64>,
        exact: &mut Option<Progress>,
        context: &Context,
    ) -> Result<()> {
        let measures = &self.cells.measures;
        let estimands = &self.cells.estimands;
        let reader = Arc::new(Reader {
            measures: Arc::clone(measures),
            keys: estimands.keys().len(),
            centres: self.bounds.centres.clone(),
            once: Few::from_elem(false, measures.arguments.len()),
        });
        let has_origins = matches!(self.plan.units, Units::Ranges(..));
        let flags = [has_origins, self.overall.is_some()];
        let morsels = source.morsels();
        let sink = || Tee {
            sums: Some((
                RunningSums::new(&reader, estimands.key_types(), None, flags, &context.memory),
                Arc::clone(&self.plan.outputs),
            )),
            exact: exact.as_ref().map(|progress| progress.sink(&context.memory)),
        };
        let sinks = self
            .prepared
            .as_ref()
            .expect("the design is prepared")
            .run(context, source, sink)
            .await?;
        let (sums, sinks): (Vec<_>, Vec<Option<ExactSink>>) =
            sinks.into_iter().map(|tee| (tee.sums, tee.exact)).unzip();
        if let Some(progress) = exact {
            progress.morsels += morsels;
            progress.sinks.get_mut().extend(sinks.into_iter().flatten());
        }
        let mut sums: Vec<RunningSums> = sums.into_iter().flatten().map(|(sums, _)| sums).collect();
        let by_unit = |tally: &mut Tally| {
            let mut partials = tally.finish();
            partials
                .iter_mut()
                .filter(|_| !has_origins)
                .for_each(|partial| partial.make_one_unit(measures));
            partials
        };
        self.totals
            .absorb_sinks(self.overall.as_mut(), &mut sums, by_unit, first_unit, context)
            .await
    }

    /// Draws units until the sample has this many.
    async fn draw(&mut self, units: u64, context: &Context) -> Result<()> {
        let plan = self.plan;
        let memory = &context.memory;
        let mut drawn: Vec<u64> =
            (self.sampled..units).map(|place| self.order.forward(place)).collect();
        match &plan.units {
            Units::Blocks { open, settled } => {
                let prepared = self.prepared.as_ref().expect("the design is prepared");
                // The progress is put back only after a whole round, so that no block can count twice.
                let mut exact = plan
                    .rest
                    .as_ref()
                    .map(|rest| rest.take().unwrap_or_else(|| rest.start(prepared)));
                let of =
                    |blocks| Arc::new(BlockSource::new(&plan.scan, blocks, &plan.pipeline, memory));
                if !std::mem::replace(&mut self.has_started, true) {
                    self.read(of(Arc::clone(settled)), None, &mut exact, context).await?;
                }
                let source = of(drawn.iter().map(|&unit| open[unit as usize]).collect());
                self.read(source.clone(), Some(self.sampled), &mut exact, context).await?;
                self.rows_read += source.rows() as u64;
                if let Some((rest, progress)) = plan.rest.as_ref().zip(exact) {
                    let mut unread: Vec<usize> = (units..self.units)
                        .map(|place| open[self.order.forward(place) as usize])
                        .collect();
                    unread.sort_unstable();
                    rest.put(Progress { unread, ..progress });
                }
            }
            Units::Ranges(ranges, origin) => {
                let _drawn = memory.reserve(size_of_val(&drawn[..]))?;
                drawn.sort_unstable();
                let source = RangeSample {
                    scan: Arc::clone(&plan.scan),
                    ranges: Arc::clone(ranges),
                    drawn,
                    origin: *origin,
                    memory: memory.clone(),
                };
                self.read(Arc::new(source), Some(self.sampled), &mut None, context).await?;
                self.rows_read = (units as f64 * self.mean_rows) as u64;
            }
        }
        self.sampled = units;
        Ok(())
    }
}

impl SamplingDesign for BlockDesign<'_> {
    fn prepare<'a>(&'a mut self, context: &'a Context) -> Boxed<'a, ()> {
        Box::pin(self.prepare_joins(context))
    }

    fn pilot(&self, size: &dyn Fn(u64) -> u64) -> Sizes {
        let rows = self.units * self.unit_rows;
        let units = match self.plan.units {
            _ if self.request.pilot.is_some() => self.units_for(size(rows)).max(FEWEST_BLOCKS),
            Units::Blocks { .. } => FEWEST_BLOCKS,
            Units::Ranges(..) => PILOT_RANGES,
        };
        smallvec![units.min(self.units) * self.unit_rows]
    }

    fn grow_to<'a>(&'a mut self, sizes: &'a [u64], _: f64, context: &'a Context) -> Boxed<'a, ()> {
        Box::pin(self.draw(self.units_for(sizes[0]), context))
    }

    /// The exact plan reads the remaining units faster than a sample would.
    fn can_be_complete(&self) -> bool {
        false
    }

    fn needs_bounds(&self) -> bool {
        !self.plan.assumes_likeness
    }

    /// Only ranges of bytes are numerous enough to show how large a unit's total can be.
    fn assume_bounds(&mut self) -> bool {
        self.assumes_range = matches!(self.plan.units, Units::Ranges(..));
        self.assumes_range
    }

    fn leads_to_exact(&self) -> bool {
        self.plan.rest.is_some()
    }
}

impl DesignCosts for BlockDesign<'_> {
    fn cost_to(&self, sizes: &[u64]) -> f64 {
        let of_rows = self.mean_rows * (self.plan.row_cost() + self.plan.sum_cost);
        let of_unit = match &self.plan.units {
            Units::Blocks { .. } => of_rows,
            Units::Ranges(ranges, _) => of_rows + ranges.read_cost(),
        };
        (self.units_for(sizes[0]) - self.sampled) as f64 * of_unit
    }

    /// A first round is normally taken to be slow because the caches are cold, but a file is never in them.
    fn pilot_risk(&self) -> f64 {
        0.4
    }
}

impl Sample for BlockDesign<'_> {
    fn populations(&self) -> Sizes {
        smallvec![self.units * self.unit_rows]
    }

    fn sizes(&self) -> Sizes {
        smallvec![self.sampled * self.unit_rows]
    }

    fn rows_read(&self) -> u64 {
        self.rows_read
    }

    fn groups(&self) -> Few<u32, 4> {
        self.totals.seen_groups()
    }

    fn keys_of(&self, groups: &[u32]) -> Vec<Vector> {
        self.totals.keys.take(groups)
    }

    fn estimator(&self, group: Option<u32>) -> Box<dyn Estimator + '_> {
        let totals = self.overall.as_ref().filter(|_| group.is_none()).unwrap_or(&self.totals);
        Box::new(Group { design: self, totals, index: group.unwrap_or(0) as usize })
    }

    fn bounds(&self) -> &Bounds {
        &self.bounds
    }

    fn assumption(&self) -> Option<Assumption> {
        self.assumes_range
            .then(|| Assumption { rows: self.plan.most_rows() as f64, totals: Vec::new() })
    }

    /// A group's rows may all lie together, and so in as few units as can hold them.
    fn max_missed_group_rows(&self, confidence: Confidence) -> u64 {
        if self.cells.estimands.keys().is_empty() || self.sampled == self.units {
            return 0;
        }
        let units = max_missed_rows(self.units, self.fraction(), confidence)
            .clamp(1, self.units - self.sampled);
        units * self.plan.most_rows()
    }

    fn require_size_for_unseen_groups(&self, required_size: &mut RequiredSampleSize) {
        if self.totals.keys.count() == 0 && self.sampled < self.units {
            self.estimator(None).require_growth(f64::INFINITY, required_size);
        }
    }
}
