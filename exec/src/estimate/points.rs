//! Points: sample every table, and join the samples. It needs no index on the join's keys.
//!
//! Each table draws row numbers, so a table may meet itself: two block samples of one shuffle would
//! overlap in clumps. A round joins the whole samples afresh.

use super::urn::as_floats;
use super::{Request, Sample};
use crate::join::HashTable;
use crate::pipeline::Samples;
use crate::scan::RowDraw;
use crate::sink::{Flow, Sink};
use crate::{Batch, Context, Expr, Pipeline, TableScan};
use ballparkdb_catalog::{Charge, KeyIds, Keys, Memory, Result, Vector, mix};
use ballparkdb_sampler::points::{PointSample, TableSample};
use ballparkdb_sampler::{Confidence, Goal, Interval, Method, Next};
use std::sync::Arc;

/// The time to draw, test and hash a sampled row, in nanoseconds.
const ROW_COST: f64 = 80.0;

#[derive(Debug)]
pub struct PointsPlan {
    pub scans: Vec<Arc<TableScan>>,
    /// Joins the scans. Its outputs are what a joined row adds to each count, then each scan's origin.
    pub pipeline: Arc<Pipeline>,
    /// Both directions of each equality between two scans.
    pub edges: Vec<KeyEdge>,
    /// The estimated time for each sampled row, beyond drawing and hashing it.
    pub row_cost: f64,
    /// The estimated time that the joins' pairs would take if every row were sampled.
    pub pair_cost: f64,
}

/// A row of one table finds the rows of another by key.
#[derive(Debug)]
pub struct KeyEdge {
    pub from: usize,
    pub to: usize,
    /// Gives the keys of the rows of `to`.
    pub keys: Arc<Pipeline>,
    pub nulls_match: bool,
}

impl PointsPlan {
    pub(super) fn rows_total(&self) -> u64 {
        self.scans.iter().map(|scan| scan.table.stored_rows()).sum()
    }

    /// The most joined rows that a row of `table` could be in, given each edge's most frequent key.
    fn reach(&self, table: usize, top_frequencies: &[f64]) -> f64 {
        let (mut reached, mut reach) = (1u32 << table, 1.0);
        let leads_out =
            |edge: &KeyEdge, reached: u32| reached >> edge.from & !reached >> edge.to & 1 == 1;
        while let Some(index) = self.edges.iter().position(|edge| leads_out(edge, reached)) {
            reached |= 1 << self.edges[index].to;
            reach *= top_frequencies[index].max(1.0);
        }
        reach
    }
}

pub(super) struct Points<'a> {
    plan: &'a PointsPlan,
    draws: Vec<Arc<RowDraw>>,
    sizes: Vec<u64>,
    /// For each count; empty until the first round is complete.
    samples: Vec<PointSample>,
}

impl<'a> Points<'a> {
    pub fn new(plan: &'a PointsPlan, request: Request) -> Self {
        let draw = |(index, scan): (u64, &Arc<TableScan>)| {
            let parts = match request.method.draws_row_numbers() {
                true => (0..scan.table.parts().len()).map(|part| scan.whole(part)).collect(),
                false => scan.candidates().collect(),
            };
            RowDraw::new(parts, mix(request.seed, index))
        };
        let draws: Vec<_> = (0..).zip(&plan.scans).map(draw).collect();
        Self { plan, sizes: vec![0; draws.len()], draws, samples: Vec::new() }
    }

    fn is_empty(&self) -> bool {
        self.draws.iter().any(|draw| draw.rows == 0)
    }

    async fn top_frequencies(&self, feeds: &Samples, context: &Context) -> Result<Vec<f64>> {
        let mut frequencies = Vec::new();
        for KeyEdge { keys, nulls_match, .. } in &self.plan.edges {
            let table =
                HashTable::build(keys, keys.outputs.len(), *nulls_match, context, feeds).await?;
            frequencies.push(table.map.largest_fanout().into());
        }
        Ok(frequencies)
    }
}

impl Sample for Points<'_> {
    fn populations(&self) -> Vec<u64> {
        self.draws.iter().map(|draw| draw.rows).collect()
    }

    fn sizes(&self) -> Vec<u64> {
        self.sizes.clone()
    }

    fn rows_read(&self) -> u64 {
        self.sizes.iter().sum()
    }

    fn cost_to(&self, sizes: &[u64]) -> f64 {
        let shares = sizes
            .iter()
            .zip(&self.draws)
            .map(|(&size, draw)| size as f64 / draw.rows.max(1) as f64);
        sizes.iter().sum::<u64>() as f64 * (ROW_COST + self.plan.row_cost)
            + shares.product::<f64>() * self.plan.pair_cost
    }

    async fn grow_to(&mut self, sizes: &[u64], context: &Context) -> Result<()> {
        if self.is_empty() {
            return Ok(());
        }
        let plan = self.plan;
        let mut feeds = Vec::new();
        for ((scan, draw), &size) in plan.scans.iter().zip(&self.draws).zip(sizes) {
            let cost = self.cost_to(sizes) / size as f64;
            feeds.push((scan.address, draw.feed(scan, 0..size, cost)));
        }
        let partial = (0..sizes.len()).filter(|&table| sizes[table] < self.draws[table].rows);
        let partial = partial.fold(0, |set, table| set | 1 << table);
        let outputs = &plan.pipeline.outputs;
        let sink = || GroupTotals::new(sizes.len(), partial, outputs, &context.memory);
        let mut sinks = plan.pipeline.run(context, &feeds, sink).await?;
        let mut totals = sinks.remove(0);
        sinks.into_iter().for_each(|other| totals.merge(other));
        let frequencies = self.top_frequencies(&feeds, context).await?;

        let sample = |count: usize| {
            let table = |(index, draw): (usize, &Arc<RowDraw>)| {
                let seen = totals.of(1 << index, count).iter().copied().fold(0.0, f64::max);
                let reach = plan.reach(index, &frequencies).max(seen);
                TableSample { rows: draw.rows, sampled: sizes[index], reach }
            };
            PointSample {
                tables: self.draws.iter().enumerate().map(table).collect(),
                sum: totals.sums[count].0,
                squared_totals: (0..1 << sizes.len())
                    .map(|set| totals.squared(set, count))
                    .collect(),
            }
        };
        self.samples = (0..totals.sums.len()).map(sample).collect();
        self.sizes = sizes.to_vec();
        Ok(())
    }

    fn interval(&self, count: usize, confidence: Confidence) -> Option<Interval> {
        Some(self.samples.get(count)?.interval(confidence))
    }

    fn certain(&self, count: usize) -> Option<(f64, f64)> {
        if self.is_empty() {
            Some((0.0, 0.0))
        } else {
            self.samples.get(count).map(PointSample::certain)
        }
    }

    fn share(&self, count: usize) -> Option<f64> {
        Some(self.samples[count].share())
    }

    fn next(&self, count: usize, method: Method, goal: Goal) -> Next<Vec<u64>> {
        method.next_points(&self.samples[count], goal)
    }

    fn least_needed(&self, _: usize, _: Goal) -> Vec<u64> {
        self.sizes()
    }

    fn has_uneven_rows(&self) -> bool {
        self.samples.iter().flat_map(|sample| &sample.tables).any(|table| table.reach > 1.0)
    }
}

/// The joined sample's totals, grouped by its rows from one set of tables.
struct Grouping {
    set: usize,
    /// Numbers the groups of several tables. A single table's origins number theirs already.
    ids: Option<KeyIds>,
    /// By count, then by group.
    totals: Vec<Vec<f64>>,
}

struct GroupTotals {
    tables: usize,
    /// For each count, the sum and the sum of squares over the joined rows.
    sums: Vec<(f64, f64)>,
    groupings: Vec<Grouping>,
    is_whole_valued: bool,
    charge: Charge,
}

impl GroupTotals {
    /// `partial` is the set of tables that are not read whole; only they have a part in the variance.
    fn new(tables: usize, partial: usize, outputs: &[Expr], memory: &Memory) -> Self {
        let counts = outputs.len() - tables;
        let grouping = |set: usize| {
            let ids = (set.count_ones() > 1).then(|| KeyIds::growing(memory));
            Grouping { set, ids, totals: vec![Vec::new(); counts] }
        };
        let proper_subsets = (1..(1 << tables) - 1).filter(|set| set & !partial == 0);
        Self {
            tables,
            sums: vec![(0.0, 0.0); counts],
            groupings: proper_subsets.map(grouping).collect(),
            is_whole_valued: outputs.iter().all(|output| !output.ty.is_float()),
            charge: memory.open(),
        }
    }

    fn of(&self, set: usize, count: usize) -> &[f64] {
        let grouping = self.groupings.iter().find(|grouping| grouping.set == set);
        grouping.map_or(&[], |grouping| &grouping.totals[count])
    }

    fn squared(&self, set: usize, count: usize) -> f64 {
        match set {
            0 => self.sums[count].0.powi(2),
            _ if set == (1 << self.tables) - 1 => self.sums[count].1,
            _ => self.of(set, count).iter().map(|total| total * total).sum(),
        }
    }

    fn merge(&mut self, other: Self) {
        for (own, more) in self.sums.iter_mut().zip(other.sums) {
            *own = (own.0 + more.0, own.1 + more.1);
        }
        let own = self.groupings.iter_mut().flat_map(|grouping| &mut grouping.totals);
        for (own, more) in own.zip(other.groupings.into_iter().flat_map(|grouping| grouping.totals))
        {
            own.resize(own.len().max(more.len()), 0.0);
            own.iter_mut().zip(more).for_each(|(own, more)| *own += more);
        }
    }
}

impl Sink for GroupTotals {
    fn consume(&mut self, _: usize, batch: Batch, outputs: &[Expr]) -> Result<Flow> {
        let chunk = batch.project(outputs)?;
        let (values, origins) = chunk.columns.split_at(self.sums.len());
        let values: Vec<Vec<f64>> = values.iter().map(as_floats).collect();
        for ((sum, squares), values) in self.sums.iter_mut().zip(&values) {
            *sum += values.iter().sum::<f64>();
            *squares += values.iter().map(|value| value * value).sum::<f64>();
        }
        for Grouping { set, ids, totals } in &mut self.groupings {
            let members = origins.iter().enumerate().filter(|(table, _)| *set >> table & 1 == 1);
            let members: Vec<&Vector> = members.map(|(_, origins)| origins).collect();
            let groups = match ids {
                Some(ids) => ids.insert(&Keys::encode(&members, chunk.rows, false))?,
                None => members[0].ints().iter().map(|&origin| origin as u32).collect(),
            };
            let needed = groups.iter().max().map_or(0, |&last| last as usize + 1);
            for (totals, values) in totals.iter_mut().zip(&values) {
                if needed > totals.len() {
                    self.charge.grow((needed - totals.len()) * size_of::<f64>())?;
                    totals.resize(needed, 0.0);
                }
                groups
                    .iter()
                    .zip(values)
                    .for_each(|(&group, value)| totals[group as usize] += value);
            }
        }
        Ok(Flow::More)
    }

    /// Whole numbers add up to the same bits in any order; fractions and numbered groups do not.
    fn is_parallel(&self) -> bool {
        self.is_whole_valued && self.groupings.iter().all(|grouping| grouping.ids.is_none())
    }
}
