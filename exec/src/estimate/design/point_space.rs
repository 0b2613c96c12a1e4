//! Points: sample every table, and join the samples. It needs no index on the join's keys.
//!
//! Each table draws row numbers, so a table may meet itself: two block samples of one shuffle would
//! overlap in clumps. A round joins the whole samples afresh.

use super::{
    Design, DesignCosts, DesignPlan, Sample, SamplingDesign, sample_heading, systematic,
    unpruned_rows_read,
};
use crate::estimate::accumulate::bounds::{Bounds, RowBounds, raw_ranges};
use crate::estimate::accumulate::measures::{Measures, Reader, sum_of, sum_of_products};
use crate::estimate::driver::{EstimateRun, Patience, Throughput};
use crate::estimate::interval::estimator::{Estimator, RequiredSampleSize};
use crate::estimate::interval::form::Form;
use crate::estimate::{Cells, Request, SimpleRandomPlan};
use crate::expr::Range;
use crate::join::HashTable;
use crate::pipeline::Samples;
use crate::scan::{Piece, RowDraw, Span};
use crate::sink::{Flow, Sink};
use crate::{Batch, Boxed, Context, Explain, Expr, Pipeline, Query, Rebinder, TableScan};
use ballparkdb_catalog::{KeyIds, Keys, Memory, Reservation, Result, Vector, mix};
use ballparkdb_sampler::points::{PointSample, TableSample};
use ballparkdb_sampler::stopping::{RowSelection, auto};
use ballparkdb_sampler::{Goal, Interval, Next};
use std::sync::Arc;

/// The time to draw, test and hash a sampled row, in nanoseconds.
const ROW_COST: f64 = 80.0;
/// The fallback design takes over once the remaining rounds would cost this many times as much as starting it.
const SIMPLE_RANDOM_TAKEOVER: f64 = 4.0;

#[derive(Debug)]
pub struct PointsPlan {
    pub scans: Vec<Arc<TableScan>>,
    /// Joins the scans. Its outputs are the arguments, two weights, and then each scan's origin.
    pub pipeline: Arc<Pipeline>,
    /// Both directions of each equality between two scans, and then the edges that have no key.
    pub edges: Vec<KeyEdge>,
    /// The estimated time for each sampled row, beyond drawing and hashing it.
    pub row_cost: f64,
    /// The estimated time that the joins' pairs would take if every row were sampled.
    pub pair_cost: f64,
    /// Whether rows count for a fraction, as the repeated rows of an intersection do.
    pub is_fractional: bool,
    /// The urn that takes over if the points prove to need many rows. It is slow to start, as it reads
    /// all but one table whole, but it follows only some of each row's pairs.
    pub fallback: Option<SimpleRandomPlan>,
}

/// A row of one table finds the rows of another by key.
#[derive(Debug)]
pub struct KeyEdge {
    /// `None` for an edge with no key, from any table. It finds every row that passes, which is the only
    /// certain bound on the matches of an inequality: the most that were seen says nothing of the rest.
    pub from: Option<usize>,
    pub to: usize,
    /// Gives the keys of the rows of `to`.
    pub keys: Arc<Pipeline>,
    pub nulls_match: bool,
}

impl PointsPlan {
    /// The most joined rows that a row of `table` could be in, given each edge's most frequent key.
    fn reach(&self, table: usize, top_frequencies: &[f64]) -> f64 {
        let mut reached = 1u32 << table;
        let mut reach = 1.0;
        let leads_out = |edge: &KeyEdge, reached: u32| {
            let is_reached = |table: usize| reached >> table & 1 == 1;
            edge.from.is_none_or(is_reached) && !is_reached(edge.to)
        };
        while let Some(index) = self.edges.iter().position(|edge| leads_out(edge, reached)) {
            reached |= 1 << self.edges[index].to;
            reach *= top_frequencies[index].max(1.0);
        }
        reach
    }
}

impl DesignPlan for PointsPlan {
    fn rows_total(&self) -> u64 {
        self.scans.iter().map(|scan| scan.table.stored_rows()).sum()
    }

    fn rows_read_exactly(&self, exact: &Query) -> u64 {
        unpruned_rows_read(self.scans.iter(), exact)
    }

    fn run<'a>(&'a self, run: EstimateRun<'a>) -> Boxed<'a, ()> {
        Box::pin(async move {
            let mut points = run.driver(PointSpaceDesign::new(self, &run.plan.cells, run.request));
            // If a deadline interrupted the fallback, its answer would be worse than the one that it replaced.
            let fallback = self.fallback.as_ref().filter(|simple| {
                Throughput::default()
                    .exact_fits(SIMPLE_RANDOM_TAKEOVER * simple.startup_cost, &run.context.task)
            });
            let Some(simple) = fallback else { return points.run().await };
            let patience =
                Patience { cost: SIMPLE_RANDOM_TAKEOVER * simple.startup_cost, is_hopeful: false };
            if points.run_while(patience).await?.is_none() {
                return Ok(());
            }
            drop(points);
            run.latest_result.lock().has_left_points = true;
            simple.run(run).await
        })
    }

    fn rebind(&self, rebinder: &mut Rebinder) -> Option<Design> {
        let scans = self.scans.iter().map(|scan| rebinder.scan(scan)).collect::<Option<_>>()?;
        let pipeline = rebinder.pipeline(&self.pipeline)?;
        let edge = |edge: &KeyEdge| Some(KeyEdge { keys: rebinder.pipeline(&edge.keys)?, ..*edge });
        let edges = self.edges.iter().map(edge).collect::<Option<_>>()?;
        let fallback = match &self.fallback {
            Some(fallback) => Some(fallback.rebound(rebinder)?),
            None => None,
        };
        Some(Design::new(Self { scans, pipeline, edges, fallback, ..*self }))
    }

    fn explain(&self, cells: &Cells, text: &mut Explain) {
        let tables: Vec<String> = self.scans.iter().map(|scan| sample_heading(scan)).collect();
        text.section(format!("sample {}", tables.join(" and ")), |text| {
            text.sampling_pipeline(&self.pipeline, cells)
        });
        for branch in self.fallback.iter().flat_map(|simple| &simple.branches) {
            let Some(scan) = &branch.scan else { continue };
            let heading = format!("sample only {}, if that proves faster", sample_heading(scan));
            text.section(heading, |text| text.sampling_pipeline(&branch.pipeline, cells));
        }
    }
}

/// A growing sample of each table, and the sums over the join of those samples.
struct PointSpaceDesign<'a> {
    plan: &'a PointsPlan,
    reader: Arc<Reader>,
    request: Request,
    bounds: Bounds,
    draws: Vec<Arc<RowDraw>>,
    tables: Vec<TableSample>,
    /// Each term's sum over the joined sample.
    sums: Vec<f64>,
    /// By set of tables, then by pair of terms: what `G_S` is for a term and itself.
    products: Vec<Vec<f64>>,
}

impl<'a> PointSpaceDesign<'a> {
    pub fn new(plan: &'a PointsPlan, cells: &Cells, request: Request) -> Self {
        let draw = |(index, scan): (u64, &Arc<TableScan>)| {
            if request.is_systematic {
                return RowDraw::systematic(scan, mix(request.seed, index));
            }
            let parts: Vec<Span> = match request.method.row_selection() {
                RowSelection::Blocks => scan.candidates().collect(),
                _ => (0..scan.table.parts().len()).map(|part| scan.whole(part)).collect(),
            };
            RowDraw::new(parts.into_iter().map(Piece::Span), mix(request.seed, index))
        };
        let draws: Vec<_> = (0..).zip(&plan.scans).map(draw).collect();
        let measures = Arc::clone(&cells.measures);
        let arguments = cells.measures.arguments.len();
        let of_column =
            |id| plan.scans.iter().find_map(|scan| Some(scan.range(scan.place_of(id)?, true)));
        let ranges = raw_ranges(&plan.pipeline.outputs[..arguments], &|id| {
            of_column(id).unwrap_or(Range::ANY)
        });
        let once = vec![false; arguments];
        let joined_row = RowBounds { ranges: ranges.clone(), heaviest: 1.0, once: once.clone() };
        let bounds = Bounds::new(&measures, vec![joined_row], ranges);
        Self {
            plan,
            request,
            tables: draws
                .iter()
                .map(|draw| TableSample { rows: draw.rows, sampled: 0, reach: 1.0 })
                .collect(),
            draws,
            sums: vec![0.0; measures.terms],
            products: Vec::new(),
            reader: Reader { measures, keys: 0, centres: bounds.centres.clone(), once }.into(),
            bounds,
        }
    }

    fn of_form(&self, form: &Form) -> PointSample {
        let measures = &self.reader.measures;
        let Range { low, high, .. } = self.bounds.of_form(measures, form);
        PointSample {
            tables: self.tables.clone(),
            sum: measures.sum(form, &self.sums),
            range: (low, high),
            squared_totals: self
                .products
                .iter()
                .map(|of_pair| measures.squares(form, of_pair))
                .collect(),
        }
    }

    fn raise(&self, next: Next<Vec<u64>>, required_size: &mut RequiredSampleSize) {
        for table in 0..self.tables.len() {
            let own = match &next {
                Next::Pilot(sizes) => Next::Pilot(sizes[table]),
                Next::Grow { now, wanted } => Next::Grow { now: now[table], wanted: wanted[table] },
            };
            required_size.raise(table, own, 0);
        }
    }

    fn is_empty(&self) -> bool {
        self.draws.iter().any(|draw| draw.rows == 0)
    }

    async fn top_frequencies(
        &self,
        morsel_sources: &Samples,
        context: &Context,
    ) -> Result<Vec<f64>> {
        let mut frequencies = Vec::new();
        for KeyEdge { keys, nulls_match, .. } in &self.plan.edges {
            let table =
                HashTable::build(keys, keys.outputs.len(), *nulls_match, context, morsel_sources)
                    .await?;
            frequencies.push(table.map.largest_fanout().into());
        }
        Ok(frequencies)
    }

    /// Grows each table's sample, joins the whole samples again, and replaces the sums.
    async fn join_samples(&mut self, sizes: &[u64], caution: f64, context: &Context) -> Result<()> {
        if self.is_empty() {
            return Ok(());
        }
        let plan = self.plan;
        let mut morsel_sources = Vec::new();
        self.draws.iter_mut().zip(sizes).for_each(|(draw, &size)| draw.grow_to(size));
        for ((scan, draw), &size) in plan.scans.iter().zip(&self.draws).zip(sizes) {
            let cost = caution * self.cost_to(sizes) / size as f64;
            morsel_sources.push((
                scan.address,
                RowDraw::morsel_source(vec![(Arc::clone(draw), 0..size)], scan, cost),
            ));
        }
        let partial = (0..sizes.len()).filter(|&table| sizes[table] < self.draws[table].rows);
        let partial = partial.fold(0, |set, table| set | 1 << table);
        let is_whole = !plan.is_fractional && self.reader.measures.terms == self.reader.once.len();
        let sink =
            || GroupTotals::new(&self.reader, sizes.len(), partial, is_whole, &context.memory);
        let mut sinks = plan.pipeline.run(context, &morsel_sources, sink).await?;
        let mut totals = sinks.remove(0);
        sinks.into_iter().for_each(|other| totals.merge(other));
        let frequencies = self.top_frequencies(&morsel_sources, context).await?;

        for (index, table) in self.tables.iter_mut().enumerate() {
            table.sampled = sizes[index];
            table.reach = plan.reach(index, &frequencies).max(totals.most_rows(index));
        }
        self.products = (0..1 << sizes.len()).map(|set| totals.products(set)).collect();
        self.sums = totals.sums;
        Ok(())
    }

    fn margins_of(&self, sample: &PointSample, goal: Goal) -> (f64, f64) {
        let Interval { value, low, high } = sample.interval(goal.confidence);
        if self.is_empty() { (0.0, 0.0) } else { (value - low, high - value) }
    }
}

impl SamplingDesign for PointSpaceDesign<'_> {
    fn grow_to<'a>(
        &'a mut self,
        sizes: &'a [u64],
        caution: f64,
        context: &'a Context,
    ) -> Boxed<'a, ()> {
        Box::pin(self.join_samples(sizes, caution, context))
    }

    fn overrule(&mut self, required_size: &mut RequiredSampleSize) {
        if self.request.is_systematic {
            systematic::limit_to_half(self, required_size);
        }
    }
}

impl DesignCosts for PointSpaceDesign<'_> {
    fn cost_to(&self, sizes: &[u64]) -> f64 {
        let shares = sizes
            .iter()
            .zip(&self.draws)
            .map(|(&size, draw)| size as f64 / draw.rows.max(1) as f64);
        sizes.iter().sum::<u64>() as f64 * (ROW_COST + self.plan.row_cost)
            + shares.product::<f64>() * self.plan.pair_cost
    }

    fn has_uneven_rows(&self) -> bool {
        self.tables.iter().any(|table| table.reach > 1.0)
    }
}

impl Sample for PointSpaceDesign<'_> {
    fn populations(&self) -> Vec<u64> {
        self.draws.iter().map(|draw| draw.rows).collect()
    }

    fn sizes(&self) -> Vec<u64> {
        self.tables.iter().map(|table| table.sampled).collect()
    }

    fn rows_read(&self) -> u64 {
        self.sizes().iter().sum()
    }

    fn groups(&self) -> Vec<u32> {
        vec![0]
    }

    fn keys_of(&self, _: &[u32]) -> Vec<Vector> {
        Vec::new()
    }

    fn estimator(&self, _: Option<u32>) -> Box<dyn Estimator + '_> {
        Box::new(self)
    }

    fn bounds(&self) -> &Bounds {
        &self.bounds
    }

    fn is_fractional(&self) -> bool {
        self.plan.is_fractional
    }
}

impl Estimator for &PointSpaceDesign<'_> {
    fn measures(&self) -> &Measures {
        &self.reader.measures
    }

    fn bounds(&self) -> &Bounds {
        &self.bounds
    }

    fn total(&self, term: usize) -> f64 {
        if self.is_empty() { 0.0 } else { self.of_form(&Form::of_term(term)).estimate() }
    }

    fn certain(&self, term: usize) -> Range {
        let (low, high) = self.of_form(&Form::of_term(term)).certain();
        Range::new(low, high)
    }

    fn seen(&self, term: usize) -> f64 {
        self.sums[term]
    }

    fn share(&self, term: usize) -> Option<f64> {
        Some(self.of_form(&Form::of_term(term)).share())
    }

    fn margins(&self, form: &Form, goal: Goal) -> (f64, f64) {
        self.margins_of(&self.of_form(form), goal)
    }

    fn ask(&self, form: &Form, value: f64, goal: Goal, required_size: &mut RequiredSampleSize) {
        let sample = self.of_form(form);
        let (below, above) = self.margins_of(&sample, goal);
        let excess = goal.bound.excess(Interval { value, low: value - below, high: value + above });
        self.raise(self.request.method.next_point_sizes(&sample, excess, goal), required_size);
    }

    fn ask_for_more(&self, factor: f64, required_size: &mut RequiredSampleSize) {
        self.raise(auto::next_points(&self.tables, factor), required_size);
    }
}

/// The joined sample's totals, grouped by its rows from one set of tables.
struct Grouping {
    set: usize,
    /// Numbers the groups of several tables. A single table's origins number theirs already.
    ids: Option<KeyIds>,
    /// By term, and last for the joined rows themselves; then by group.
    totals: Vec<Vec<f64>>,
}

struct GroupTotals {
    reader: Arc<Reader>,
    tables: usize,
    /// Over the joined rows, the sum of each term and of each pair's product.
    sums: Vec<f64>,
    products: Vec<f64>,
    groupings: Vec<Grouping>,
    is_whole_valued: bool,
    reservation: Reservation,
}

fn add_all(own: &mut Vec<f64>, more: Vec<f64>) {
    own.resize(own.len().max(more.len()), 0.0);
    own.iter_mut().zip(more).for_each(|(own, more)| *own += more);
}

impl GroupTotals {
    /// `partial` is the set of tables that are not read whole; only they have a part in the variance.
    fn new(
        reader: &Arc<Reader>,
        tables: usize,
        partial: usize,
        is_whole_valued: bool,
        memory: &Memory,
    ) -> Self {
        let Measures { terms, pairs, .. } = &*reader.measures;
        let grouping = |set: usize| {
            let ids = (set.count_ones() > 1).then(|| KeyIds::growing(memory));
            Grouping { set, ids, totals: vec![Vec::new(); terms + 1] }
        };
        let proper_subsets = (1..(1 << tables) - 1).filter(|set| set & !partial == 0);
        Self {
            reader: Arc::clone(reader),
            tables,
            sums: vec![0.0; *terms],
            products: vec![0.0; pairs.len()],
            groupings: proper_subsets.map(grouping).collect(),
            is_whole_valued,
            reservation: memory.open(),
        }
    }

    fn of(&self, set: usize, term: usize) -> &[f64] {
        let grouping = self.groupings.iter().find(|grouping| grouping.set == set);
        grouping.map_or(&[], |grouping| &grouping.totals[term])
    }

    /// The most joined rows that any sampled row of this table is in.
    fn most_rows(&self, table: usize) -> f64 {
        self.of(1 << table, self.sums.len()).iter().copied().fold(0.0, f64::max)
    }

    fn products(&self, set: usize) -> Vec<f64> {
        let product = |(pair, &(a, b)): (usize, &(usize, usize))| match set {
            0 => self.sums[a] * self.sums[b],
            _ if set == (1 << self.tables) - 1 => self.products[pair],
            _ => self.of(set, a).iter().zip(self.of(set, b)).map(|(a, b)| a * b).sum(),
        };
        self.reader.measures.pairs.iter().enumerate().map(product).collect()
    }

    fn merge(&mut self, other: Self) {
        add_all(&mut self.sums, other.sums);
        add_all(&mut self.products, other.products);
        let own = self.groupings.iter_mut().flat_map(|grouping| &mut grouping.totals);
        let more = other.groupings.into_iter().flat_map(|grouping| grouping.totals);
        own.zip(more).for_each(|(own, more)| add_all(own, more));
    }
}

impl Sink for GroupTotals {
    fn consume(&mut self, _: usize, batch: Batch, outputs: &[Expr]) -> Result<Flow> {
        let mut terms = self.reader.read(&batch, outputs)?.terms;
        let rows = batch.rows;
        add_all(&mut self.sums, terms.iter().map(|term| sum_of(term, rows)).collect());
        let pairs = self.reader.measures.pairs.iter();
        add_all(
            &mut self.products,
            pairs.map(|&(a, b)| sum_of_products(&terms[a], &terms[b], rows)).collect(),
        );
        let weight = &outputs[self.reader.once.len()];
        terms.push(if weight.ty.is_float() {
            weight.eval(&batch)?.floats().to_vec()
        } else {
            vec![1.0]
        });
        let origins = batch.project(self.reader.origins(outputs))?.columns;
        for Grouping { set, ids, totals } in &mut self.groupings {
            let members = origins.iter().enumerate().filter(|(table, _)| *set >> table & 1 == 1);
            let members: Vec<&Vector> = members.map(|(_, origins)| origins).collect();
            let groups = match ids {
                Some(ids) => ids.insert(&Keys::encode(&members, rows, false))?,
                None => members[0].ints().iter().map(|&origin| origin as u32).collect(),
            };
            let needed = groups.iter().max().map_or(0, |&last| last as usize + 1);
            for (totals, values) in totals.iter_mut().zip(&terms) {
                if needed > totals.len() {
                    self.reservation.grow((needed - totals.len()) * size_of::<f64>())?;
                    totals.resize(needed, 0.0);
                }
                let each = groups.iter().zip(values.iter().cycle());
                each.for_each(|(&group, value)| totals[group as usize] += value);
            }
        }
        Ok(Flow::More)
    }

    /// Whole numbers add up to the same bits in any order; fractions and numbered groups do not.
    fn is_parallel(&self) -> bool {
        self.is_whole_valued && self.groupings.iter().all(|grouping| grouping.ids.is_none())
    }
}
