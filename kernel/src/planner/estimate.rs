//! Plans that sample: which design to use and, for an urn, which table.

use super::Planner;
use super::chain::Chain;
use super::graph::Graph;
use super::intersection::{Check, unfold};
use super::order::{Indexes, Order, Step};
use crate::binder::{Accuracy, Sampling};
use crate::logical::{Attachment, Block, Source};
use ballparkdb_catalog::{DataType, Result};
use ballparkdb_exec::Expr;
use ballparkdb_exec::estimate::{Design, EstimatePlan, UrnPlan};
use ballparkdb_sampler::PILOT_ROWS;
use std::sync::Arc;
use std::time::Duration;

/// The time to index a row, for each column of the key.
const INDEX_BUILD_COST: f64 = 25.0;
/// The share of that time charged to each query, so that of two near plans the one with the smaller
/// index wins. It is charged whether or not the index exists, to keep plans repeatable.
const INDEX_RENT: f64 = 0.0002;
/// An urn reads in full any table that it has no index on. From this size, points are better.
const LARGE_UNINDEXED_ROWS: f64 = 4096.0;
/// The error that tables are compared at when none is asked for.
const TYPICAL_ERROR: f64 = 0.02;

/// A sampling plan, or why there is none.
pub enum Sampled {
    Plan { plan: Box<EstimatePlan>, sampling: Sampling },
    Impossible(&'static str),
}

impl Graph {
    /// The rows that a sample of the order's root is expected to need.
    fn rows_needed(&self, order: &Order, accuracy: &Accuracy) -> f64 {
        let root = &self.leaves[order.root];
        let share_of_hits =
            order.steps.iter().fold(root.selectivity(), |share, step| share * step.growth.min(1.0));
        // A row with many matches is taken to vary about as much as its mean.
        let spread = if order.steps.iter().any(|step| step.growth > 1.5) { 2.0 } else { 1.0 };
        let e = accuracy.bound.relative.unwrap_or(TYPICAL_ERROR);
        ((2.0 / e).powi(2) * (spread / share_of_hits - 1.0)).max(PILOT_ROWS as f64).min(root.rows)
    }

    /// Cost times variance: the time for the rows needed. Before it comes whether that is most of the
    /// table, and so no sample at all: such a plan cannot stop early.
    fn sampling_cost(&self, order: &Order, accuracy: &Accuracy) -> (bool, f64) {
        let (root, rows) = (&self.leaves[order.root], self.rows_needed(order, accuracy));
        let indexed = order.steps.iter().filter(|step| step.index.is_some());
        let rent: f64 =
            indexed.map(|step| self.leaves[step.leaf].rows * INDEX_BUILD_COST * INDEX_RENT).sum();
        (rows > root.rows / 2.0, order.startup_cost + rent + order.cost_per_row * rows)
    }
}

/// No count over the block can be larger.
fn ceiling(block: &Block) -> f64 {
    let rows = block.relations.iter().map(|relation| match &relation.source {
        Source::Table { table, .. } => table.live_rows() as f64,
        Source::Intersect(operands) => operands.iter().map(ceiling).fold(f64::INFINITY, f64::min),
        Source::Attached { kind: Attachment::Single | Attachment::Exists, .. } => 1.0,
        _ => f64::INFINITY,
    });
    rows.fold(1.0, |product, rows| if product == 0.0 || rows == 0.0 { 0.0 } else { product * rows })
}

impl Planner {
    /// Plans the counts of a block's outputs. `time_left` is until the deadline, if there is one.
    pub fn estimate(
        &mut self,
        block: &Block,
        accuracy: &Accuracy,
        time_left: Option<Duration>,
    ) -> Result<Sampled> {
        let exact = Arc::new(self.counted_graph(block)?);
        let unfolded = unfold(block, false);
        let (graph, checks) = match &unfolded {
            Some(unfolded) => (Arc::new(self.graph(&unfolded.block)?), &unfolded.checks[..]),
            None => (Arc::clone(&exact), &[][..]),
        };
        let priced = |root| {
            let order = graph.order_from(root, Indexes::Any { share: 0.0 });
            (graph.sampling_cost(&order, accuracy), order)
        };
        let orders = graph.roots(|leaf| leaf.scan().is_some()).into_iter().map(priced);
        let Some((_, mut order)) =
            orders.min_by(|(a, _), (b, _)| a.0.cmp(&b.0).then(a.1.total_cmp(&b.1)))
        else {
            return Ok(Sampled::Impossible(
                "it counts no stored table directly, and no INTERSECT of columns that need no conversion",
            ));
        };
        // A table that nothing relates to the others is one count, which points would only make costly.
        let is_factor =
            |step: &Step| step.only_counts && step.keys.is_empty() && step.residual.is_empty();
        let is_large = |leaf: usize| graph.leaves[leaf].rows > LARGE_UNINDEXED_ROWS;
        let lacks_index = order
            .steps
            .iter()
            .any(|step| step.index.is_none() && is_large(step.leaf) && !is_factor(step));
        // A hash table must be whole before the first row, which a deadline may not allow.
        if time_left.is_none() && !order.steps.is_empty() {
            let share =
                graph.rows_needed(&order, accuracy) / graph.leaves[order.root].rows.max(1.0);
            order = graph.order_from(order.root, Indexes::Any { share });
        }
        let urn = self.urn(&graph, &order, checks)?;
        let mut indexes = urn.pipeline.indexes();

        let is_single = graph.leaves.len() == 1 && checks.is_empty();
        let lacks_time = time_left.is_some_and(|left| {
            let values =
                indexes.iter().map(|(table, key)| table.unindexed_rows(key) * key.columns.len());
            2.0 * values.sum::<usize>() as f64 * INDEX_BUILD_COST > left.as_nanos() as f64
        });
        let (design, sampling) = match accuracy.sampling {
            Sampling::Auto if is_single => (Design::Urn(urn), Sampling::Random),
            Sampling::Auto if lacks_index || lacks_time => match self.points(block)? {
                Ok(points) => (Design::Points(points), Sampling::Points),
                Err(_) => (Design::Urn(urn), Sampling::Urn),
            },
            Sampling::Auto => (Design::Urn(urn), Sampling::Urn),
            // The points of one table are its rows.
            Sampling::Points if !is_single => match self.points(block)? {
                Ok(points) => {
                    indexes = points.pipeline.indexes();
                    (Design::Points(points), Sampling::Points)
                }
                Err(reason) => return Ok(Sampled::Impossible(reason)),
            },
            named => (Design::Urn(urn), named),
        };

        let order = self.exact_order(&exact);
        let (exact_cost, ids, optimises) = (exact.total_cost(&order), self.ids, self.optimises);
        let exact = Box::new(move || Self::new(ids, optimises).count(&exact, &order));
        let plan = EstimatePlan {
            design,
            exact,
            exact_cost,
            counts: block.outputs.len(),
            ceiling: ceiling(block),
            indexes,
        };
        Ok(Sampled::Plan { plan: plan.into(), sampling })
    }

    fn urn(&mut self, graph: &Graph, order: &Order, checks: &[Check]) -> Result<UrnPlan> {
        let root = &graph.leaves[order.root];
        let scan = Arc::clone(root.scan().expect("only a table is sampled"));
        let later: Vec<Expr> = graph
            .outputs
            .iter()
            .chain(checks.iter().flat_map(|check| &check.keys))
            .cloned()
            .collect();
        let mut chain = Chain::from(root, false);
        self.add_joins(&mut chain, graph, order, &later, true);
        let (checks_startup, check_cost) = self.add_checks(&mut chain, checks)?;
        let mut outputs = chain.count_values(&graph.outputs)?;
        outputs.extend(chain.repeats_rows().then(|| Expr::column(scan.origin, DataType::BigInt)));
        let cost_per_row = order.cost_per_row + check_cost * order.rows / root.rows.max(1.0);
        Ok(UrnPlan {
            scan,
            pipeline: chain.finish(outputs, cost_per_row),
            startup_cost: order.startup_cost + checks_startup,
        })
    }
}
