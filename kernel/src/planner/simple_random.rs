//! Planning one arm of an urn: which table to sample, and how its rows find their matches.

use super::Planner;
use super::distinct::{ByValue, distinct_column, without_distinct};
use super::graph::Graph;
use super::intersection::{Check, unfold};
use super::order::{Indexes, Order, Step};
use super::pipeline_builder::{PipelineBuilder, divided, one};
use crate::logical::Block;
use ballparkdb_catalog::{DataType, Result};
use ballparkdb_exec::Expr;
use ballparkdb_exec::estimate::{Revisit, UnionBranch};
use ballparkdb_exec::limits::RARE_SHARE;
use ballparkdb_sampler::PILOT_ROWS;
use std::sync::Arc;

/// The time to index a row, for each column of the key.
pub const INDEX_BUILD_COST: f64 = 25.0;
/// The share of that time charged to each query, so that of two near plans the one with the smaller
/// index wins. It is charged whether or not the index exists, to keep plans repeatable.
const INDEX_RENT: f64 = 0.0002;
/// The most matches that a key is taken to have, over their mean.
const UNEVENNESS: f64 = 3.0;
/// An urn reads in full any table that it has no index on. From this size, points are better.
const LARGE_UNINDEXED_ROWS: f64 = 4096.0;

/// What the arms of one estimate have in common.
pub struct Wanted {
    /// For each argument, whether its aggregates are `DISTINCT`. A block's outputs are the arguments
    /// and then the keys.
    pub distinct: Vec<bool>,
    pub has_quantile: bool,
    /// The relative error that tables are compared at.
    pub error: f64,
    pub cap: Option<u32>,
    /// The time to add a row to the sums.
    pub sink_cost: f64,
    pub has_deadline: bool,
    /// Whether a table with a tuned sample is to be the sampled one.
    pub needs_sample: bool,
}

pub struct PlannedBranch {
    pub branch: UnionBranch,
    pub startup_cost: f64,
    pub is_fractional: bool,
    /// Whether it reads a large table in full, for want of an index.
    pub lacks_index: bool,
}

impl Graph {
    /// The rows that a sample of the order's root is expected to need.
    fn rows_needed(&self, order: &Order, error: f64) -> f64 {
        let root = &self.leaves[order.root];
        // A row is a hit only if something is left of it after every join.
        let mut rows = root.selectivity();
        let mut share_of_hits = root.selectivity();
        for step in &order.steps {
            rows *= step.growth;
            share_of_hits = share_of_hits.min(rows);
        }
        // A row with many matches is taken to vary about as much as its mean.
        let spread = if order.steps.iter().any(|step| step.growth > 1.5) { 2.0 } else { 1.0 };
        // Intervals allow for a few unseen rows with the most matches, and many joins multiply that.
        let heaviest = |step: &Step| if step.keyed > 1.5 { UNEVENNESS * step.keyed } else { 1.0 };
        let reach = order.steps.iter().map(heaviest).product::<f64>() / rows;
        let drawn = (2.0 / error).powi(2) * (spread / share_of_hits - 1.0) + 4.0 * reach / error;
        drawn.max(PILOT_ROWS as f64).min(root.rows)
    }

    /// Cost times variance: the time for the rows needed. Before it comes whether that is most of the
    /// table, and so no sample at all: such a plan cannot stop early. An index on the table's own
    /// conditions spares it that.
    fn sampling_cost(&self, order: &Order, error: f64) -> (bool, f64) {
        let root = &self.leaves[order.root];
        let rows = self.rows_needed(order, error);
        let indexed = order.steps.iter().filter(|step| step.index.is_some());
        let rent: f64 = indexed
            .map(|step| self.leaves[step.leaf].stored().rows * INDEX_BUILD_COST * INDEX_RENT)
            .sum();
        let is_looked_up = root.scan_selectivity < RARE_SHARE
            && root.scan().is_some_and(|scan| scan.restricted_indexes().next().is_some());
        let unscanned =
            if is_looked_up { root.scan().map_or(0.0, |scan| scan.cost_per_row()) } else { 0.0 };
        let is_whole = rows > root.rows / 2.0 && !is_looked_up;
        let rows = if is_whole { root.rows * order.uncapped_slowdown() } else { rows };
        (is_whole, order.startup_cost + rent + (order.cost_per_row - unscanned) * rows)
    }

    /// The best order from any of these roots, and whether it lacks an index on a large table.
    fn sampling_order(&self, roots: Vec<usize>, wanted: &Wanted) -> Option<(Order, bool)> {
        let priced = |root| {
            let order = self.order_from(root, Indexes::Any { share: 0.0 });
            (self.sampling_cost(&order, wanted.error), order)
        };
        let orders = roots.into_iter().map(priced);
        let (_, order) = orders.min_by(|(a, _), (b, _)| a.0.cmp(&b.0).then(a.1.total_cmp(&b.1)))?;
        // A table that nothing relates to the others is one count, which points would only make costly.
        let is_factor =
            |step: &Step| step.only_counts && step.keys.is_empty() && step.residual.is_empty();
        let is_large = |step: &Step| self.leaves[step.leaf].rows > LARGE_UNINDEXED_ROWS;
        let lacks_index = order
            .steps
            .iter()
            .any(|step| step.index.is_none() && is_large(step) && !is_factor(step));
        // A hash table must be whole before the first row, which a deadline may not allow.
        if wanted.has_deadline || order.steps.is_empty() {
            return Some((order, lacks_index));
        }
        let share = self.rows_needed(&order, wanted.error) / self.leaves[order.root].rows.max(1.0);
        Some((self.order_from(order.root, Indexes::Any { share }), lacks_index))
    }
}

/// An arm's block, with what stands in for its sets.
struct Unfolded {
    block: Block,
    checks: Vec<Check>,
    by_value: Option<(usize, Option<usize>, Check)>,
    once: Vec<bool>,
}

impl Planner {
    /// `None` if it has `DISTINCT` aggregates that cannot be sampled.
    fn unfold_sets(&mut self, block: &Block, wanted: &Wanted) -> Option<Unfolded> {
        let (block, checks) =
            unfold(block, false).map_or((block.clone(), Vec::new()), |all| (all.block, all.checks));
        let distinct =
            block.outputs.iter().zip(&wanted.distinct).filter(|(_, is_distinct)| **is_distinct);
        let values: Vec<Expr> =
            distinct.map(|(one, _)| distinct_column(one).cloned()).collect::<Option<_>>()?;
        let (by_value, once) = match &values[..] {
            [] => {
                let merged =
                    without_distinct(&block).filter(|_| checks.is_empty() && !wanted.has_quantile);
                let by_value = merged.and_then(|(merged, keys)| self.by_value(merged, &keys, &[]));
                let once = vec![by_value.is_some(); wanted.distinct.len()];
                (by_value, once)
            }
            [first, others @ ..] => {
                others.iter().all(|other| other.kind == first.kind).then_some(())?;
                (Some(self.by_value(block.clone(), &values, &checks)?), wanted.distinct.clone())
            }
        };
        Some(match by_value {
            Some(ByValue { block, root, revisited, multiplicity }) => {
                Unfolded { block, checks, by_value: Some((root, revisited, multiplicity)), once }
            }
            None => Unfolded { block, checks, by_value: None, once },
        })
    }

    /// `known` is the block's graph, if that has been made. `None` as for [`Self::unfold_sets`].
    pub(super) fn branch(
        &mut self,
        block: &Block,
        known: Option<Graph>,
        wanted: &Wanted,
    ) -> Result<Option<PlannedBranch>> {
        let Some(Unfolded { block, checks, by_value, once }) = self.unfold_sets(block, wanted)
        else {
            return Ok(None);
        };
        let mut graph = match known.filter(|_| checks.is_empty() && by_value.is_none()) {
            Some(graph) => graph,
            None => self.counted_graph(&block)?,
        };
        self.open_outer_joins(&mut graph)?;
        // What counts once must see every match, to know whether there is one.
        graph.cap = wanted.cap.filter(|_| by_value.is_none());
        let mut roots = graph.roots(|leaf| leaf.scan().is_some());
        let mut multiplicity = None;
        let mut lookup_cost = 0.0;
        let has_sample = |root: &usize| {
            graph.leaves[*root].scan().is_some_and(|scan| !scan.table.samples.is_empty())
        };
        if wanted.needs_sample && roots.iter().any(has_sample) {
            roots.retain(has_sample);
        }
        if let Some((root, _, check)) = &by_value {
            let lookup = self.lookup(check)?.expect("the values are a table's columns");
            roots = vec![*root];
            multiplicity = lookup.count_column();
            lookup_cost = lookup.cost * graph.leaves[*root].selectivity();
            graph.leaves[*root].repeats = Some(lookup.into());
        }
        let sampled = graph.sampling_order(roots, wanted);
        let is_sampled = sampled.is_some();
        let (order, lacks_index) =
            sampled.unwrap_or_else(|| (graph.cheapest_order(Indexes::None), false));
        let root = &graph.leaves[order.root];
        let scan = root.scan().filter(|_| is_sampled).map(Arc::clone);

        let later: Vec<Expr> = graph
            .outputs
            .iter()
            .chain(checks.iter().flat_map(|check| &check.keys))
            .cloned()
            .collect();
        let mut builder = PipelineBuilder::from(root, false);
        self.add_joins(&mut builder, &graph, &order, &later, true);
        let (checks_startup, check_cost) = self.add_checks(&mut builder, &checks)?;
        let revisited = by_value.as_ref().and_then(|(_, revisited, _)| *revisited);
        let revisit =
            order.steps.iter().position(|step| Some(step.leaf) == revisited).map(|at| Revisit {
                join: 1 + at,
                assumed_rows: (order.steps[at].growth
                    / graph.leaves[order.steps[at].leaf].selectivity())
                .max(1.0),
            });
        builder.over.extend(multiplicity.filter(|_| revisit.is_some()));
        let mut outputs = graph.outputs.clone();
        outputs.extend([
            builder.weighted(one())?,
            multiplicity.map_or(Ok(one()), |id| divided(one(), id))?,
        ]);
        let origin = scan.as_ref().filter(|_| builder.repeats_rows()).map(|scan| scan.origin);
        outputs.extend(origin.map(|id| Expr::column(id, DataType::BigInt)));

        let cost_per_row = order.cost_per_row
            + lookup_cost
            + (check_cost + wanted.sink_cost) * order.reaching_sink;
        let read_whole = if is_sampled { 0.0 } else { cost_per_row * root.rows };
        Ok(Some(PlannedBranch {
            is_fractional: !builder.over.is_empty() || multiplicity.is_some(),
            branch: UnionBranch {
                scan,
                pipeline: builder.finish(outputs, cost_per_row),
                once,
                revisit,
                uncapped_slowdown: order.uncapped_slowdown(),
            },
            startup_cost: order.startup_cost + checks_startup + read_whole,
            lacks_index,
        }))
    }
}
