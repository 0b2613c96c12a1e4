//! Plans a simple random sample of one union branch: which table to sample, and how its rows find their matches.
//!
//! Rows are drawn from one *driving table*, and each is joined to the whole of the other tables, through indexes where
//! possible. A row's value is the total over its matches, so a join is estimated just as a single table is. This is the
//! design of Lipton, Naughton and Schneider (1990), which SQL names `SAMPLING urn`, or `random` for one table.
//!
//! Each stored table is costed as the driving table. The cost is the time for a row, times the rows that the error
//! bound is expected to need, so a table whose rows seldom reach the result loses to one whose rows often do.
//! Intersections and `DISTINCT` are first rewritten as weighted rows, by `intersection.rs` and `distinct.rs`.

use super::Planner;
use super::distinct::{ByValue, distinct_column, without_distinct};
use super::graph::Graph;
use super::intersection::{Check, unfold};
use super::order::{Indexes, Order, Step};
use super::pipeline_builder::{PipelineBuilder, divided, one};
use crate::logical::Block;
use ballparkdb_catalog::{DataType, Result};
use ballparkdb_exec::Expr;
use ballparkdb_exec::cost;
use ballparkdb_exec::estimate::{Revisit, UnionBranch};
use ballparkdb_exec::limits::RARE_SHARE;
use ballparkdb_sampler::PILOT_ROWS;
use std::sync::Arc;

/// The share of an index's build time that is added to the cost of each plan that uses it, so that of two similar plans
/// the one with the smaller index wins. It is added even if the index exists, to keep plans repeatable.
const INDEX_COST_SHARE: f64 = 0.0002;
/// The assumed ratio of a join's largest fan-out to its mean fan-out.
const FAN_OUT_SKEW: f64 = 3.0;
/// A joined table that no index can serve must be read in full before the first round. If it has more rows than this, a
/// point-space sample is preferred.
const LARGE_UNINDEXED_ROWS: f64 = 4096.0;

/// What the estimate needs of each of its union branches.
pub struct Wanted {
    /// For each argument, whether its aggregates are `DISTINCT`. A branch's outputs are these arguments, followed by
    /// the grouping keys.
    pub distinct: Vec<bool>,
    pub has_quantile: bool,
    /// The relative error at which the candidates for the driving table are compared.
    pub error: f64,
    /// The most matches that a join follows for one row, or `None` if it must follow all.
    pub cap: Option<u32>,
    /// The time to add a row to the sums.
    pub sink_cost: f64,
    pub has_deadline: bool,
    /// Whether the method uses a tuned sample, so that a table that has one should drive.
    pub needs_sample: bool,
}

/// The plan of one union branch, with what the choice of design needs to know of it.
pub struct PlannedBranch {
    pub branch: UnionBranch,
    /// The estimated time before the first round. It includes reading the whole branch, if that has no table to sample.
    pub startup_cost: f64,
    /// Whether rows are weighted by one over a multiplicity.
    pub is_fractional: bool,
    /// Whether the branch reads a large table in full, because no index can serve its join.
    pub lacks_index: bool,
}

impl Graph {
    /// Estimates how many rows of the order's driving table must be drawn to reach this relative error.
    fn rows_needed(&self, order: &Order, error: f64) -> f64 {
        let root = &self.leaves[order.root];
        // A drawn row is a hit only if it passes its own conditions and has a match at every join.
        let mut rows = root.selectivity();
        let mut share_of_hits = root.selectivity();
        for step in &order.steps {
            rows *= step.growth;
            share_of_hits = share_of_hits.min(rows);
        }
        // `spread` is a hit's mean square over its squared mean. Where rows have several matches, the standard
        // deviation of their number is assumed to equal its mean.
        let spread = if order.steps.iter().any(|step| step.growth > 1.5) { 2.0 } else { 1.0 };
        // An interval allows for a few unseen rows with the largest fan-out, which is multiplied at each join.
        let heaviest = |step: &Step| if step.keyed > 1.5 { FAN_OUT_SKEW * step.keyed } else { 1.0 };
        let reach = order.steps.iter().map(heaviest).product::<f64>() / rows;
        // The first term is the usual (z/e)² times the relative variance, with z = 2. The second is that allowance.
        let drawn = (2.0 / error).powi(2) * (spread / share_of_hits - 1.0) + 4.0 * reach / error;
        drawn.max(PILOT_ROWS as f64).min(root.rows)
    }

    /// Returns a key by which orders are compared, the least being best. Its second part is the estimated time to draw
    /// the rows that are needed. Its first part is true if those are over half of the driving table, since such a plan
    /// cannot stop early. That does not apply if an index finds the few rows that pass the table's own conditions.
    fn sampling_cost(&self, order: &Order, error: f64) -> (bool, f64) {
        let root = &self.leaves[order.root];
        let rows = self.rows_needed(order, error);
        let indexed = order.steps.iter().filter(|step| step.index.is_some());
        let index_cost: f64 = indexed
            .map(|step| self.leaves[step.leaf].stored().rows * cost::INDEX_BUILD * INDEX_COST_SHARE)
            .sum();
        let is_looked_up = root.scan_selectivity < RARE_SHARE
            && root.scan().is_some_and(|scan| scan.restricted_indexes().next().is_some());
        let unscanned =
            if is_looked_up { root.scan().map_or(0.0, |scan| scan.cost_per_row()) } else { 0.0 };
        let is_whole = rows > root.rows / 2.0 && !is_looked_up;
        let rows = if is_whole { root.rows * order.uncapped_slowdown() } else { rows };
        (is_whole, order.startup_cost + index_cost + (order.cost_per_row - unscanned) * rows)
    }

    /// Chooses the driving table from `roots`, and the join order. Also returns whether the order reads a large table
    /// in full for lack of an index. Returns `None` if `roots` is empty.
    fn sampling_order(&self, roots: Vec<usize>, wanted: &Wanted) -> Option<(Order, bool)> {
        let priced = |root| {
            let order = self.order_from(root, Indexes::Any { share: 0.0 });
            (self.sampling_cost(&order, wanted.error), order)
        };
        let orders = roots.into_iter().map(priced);
        let (_, order) = orders.min_by(|(a, _), (b, _)| a.0.cmp(&b.0).then(a.1.total_cmp(&b.1)))?;
        // A table that is unrelated to the others and only counted just multiplies the result by its count. A
        // point-space sample would make that costlier, so such a table is not said to lack an index.
        let is_factor =
            |step: &Step| step.only_counts && step.keys.is_empty() && step.residual.is_empty();
        let is_large = |step: &Step| self.leaves[step.leaf].rows > LARGE_UNINDEXED_ROWS;
        let lacks_index = order
            .steps
            .iter()
            .any(|step| step.index.is_none() && is_large(step) && !is_factor(step));
        // Now that the sample's size is known, a hash join may prove cheaper than an index. But its table must be
        // complete before the first row is joined, which a deadline may not allow.
        if wanted.has_deadline || order.steps.is_empty() {
            return Some((order, lacks_index));
        }
        let share = self.rows_needed(&order, wanted.error) / self.leaves[order.root].rows.max(1.0);
        Some((self.order_from(order.root, Indexes::Any { share }), lacks_index))
    }
}

/// A branch's block after its intersections and `DISTINCT` have been rewritten for sampling.
struct Unfolded {
    block: Block,
    /// The lookups that restore the meaning of the intersections.
    checks: Vec<Check>,
    /// If distinct values are sampled, the `root`, `revisited` and `multiplicity` of their [`ByValue`].
    by_value: Option<(usize, Option<usize>, Check)>,
    /// For each argument, whether a sampled row adds it only once, however many matches the row has.
    once: Vec<bool>,
}

impl Planner {
    /// Rewrites the block's intersections and `DISTINCT` for sampling. Returns `None` if it has `DISTINCT` aggregates
    /// that are not all on the same plain column of a stored table.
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

    /// Plans one union branch. `known` is the block's join graph, if the caller has already built it. Returns `None` if
    /// the block has `DISTINCT` aggregates that cannot be sampled. A branch with no stored table to draw from is
    /// planned to be read in full.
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
        // A distinct value counts if any of its matches passes, which a subset of the matches cannot show.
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
        // The pipeline's first join is the one that counts the multiplicity, so the order's steps start at 1.
        let revisit =
            order.steps.iter().position(|step| Some(step.leaf) == revisited).map(|at| Revisit {
                join: 1 + at,
                assumed_rows: (order.steps[at].growth
                    / graph.leaves[order.steps[at].leaf].selectivity())
                .max(1.0),
            });
        builder.over.extend(multiplicity.filter(|_| revisit.is_some()));
        // `UnionBranch::pipeline` describes the layout of these outputs.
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
