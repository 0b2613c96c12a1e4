//! The plan that samples every table of a join.

use super::Planner;
use super::chain::{Chain, read_leaf};
use super::graph::Graph;
use super::intersection::unfold;
use super::order::Indexes;
use crate::logical::Block;
use ballparkdb_catalog::{DataType, Result};
use ballparkdb_exec::Expr;
use ballparkdb_exec::estimate::{KeyEdge, PointsPlan};
use ballparkdb_exec::limits::MAX_POINT_TABLES;
use std::sync::Arc;

/// The time to add a joined row to the variance's totals.
const JOINED_ROW_COST: f64 = 10.0;

impl Graph {
    /// Both directions of each equality between two leaves.
    fn key_edges(&self) -> Vec<KeyEdge> {
        let leaves = self.leaves.len();
        let edge = |(from, to): (usize, usize)| {
            let equalities = || self.edges.iter().filter_map(|edge| edge.equality.as_ref());
            let usable = || {
                equalities()
                    .filter_map(|equality| Some((equality, equality.oriented(1 << from, to)?.1)))
            };
            let keys: Vec<Expr> = usable().map(|(_, inner)| inner.expr.clone()).collect();
            let nulls_match = usable().any(|(equality, _)| equality.nulls_match);
            (!keys.is_empty()).then(|| KeyEdge {
                from,
                to,
                keys: read_leaf(&self.leaves[to], keys),
                nulls_match,
            })
        };
        (0..leaves)
            .flat_map(|from| (0..leaves).map(move |to| (from, to)))
            .filter_map(edge)
            .collect()
    }
}

impl Planner {
    /// The plan, or the reason that there is none. `graph` is the block's.
    pub(super) fn points(
        &mut self,
        block: &Block,
        graph: &Graph,
    ) -> Result<Result<PointsPlan, &'static str>> {
        let unfolded = unfold(block, true);
        let own_graph =
            unfolded.as_ref().map(|unfolded| self.graph(&unfolded.block)).transpose()?;
        let graph = own_graph.as_ref().unwrap_or(graph);
        let checks = unfolded.as_ref().map_or(&[][..], |unfolded| &unfolded.checks);
        let Some(scans) =
            graph.leaves.iter().map(|leaf| leaf.scan().cloned()).collect::<Option<Vec<Arc<_>>>>()
        else {
            return Ok(Err(
                "points need a join of stored tables, or an INTERSECT of their plain columns",
            ));
        };
        if scans.len() > MAX_POINT_TABLES {
            const _: () = assert!(MAX_POINT_TABLES == 8, "the message names the limit");
            return Ok(Err("points are limited to 8 tables; use SAMPLING urn"));
        }
        let origins = || scans.iter().map(|scan| Expr::column(scan.origin, DataType::BigInt));
        let checked = checks.iter().flat_map(|check| &check.keys);
        let later: Vec<Expr> =
            graph.outputs.iter().chain(checked).cloned().chain(origins()).collect();
        let order = graph.cheapest_order(Indexes::None);
        let mut chain = Chain::from(&graph.leaves[order.root], false);
        self.add_joins(&mut chain, graph, &order, &later, false);
        let (_, check_cost) = self.add_checks(&mut chain, checks)?;
        let mut outputs = chain.count_values(&graph.outputs)?;
        outputs.extend(origins());
        let pair_cost = order.cost_per_row * graph.leaves[order.root].rows
            + order.rows * (JOINED_ROW_COST + check_cost);
        let pipeline = chain.finish(outputs, order.cost_per_row);
        Ok(Ok(PointsPlan { scans, pipeline, edges: graph.key_edges(), pair_cost }))
    }
}
