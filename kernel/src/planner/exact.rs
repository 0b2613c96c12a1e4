//! Plans that read every row. They need no index.

use super::Planner;
use super::chain::{Chain, Link};
use super::graph::Graph;
use super::order::{Indexes, Order};
use crate::logical::{Block, Relation, Source};
use ballparkdb_catalog::Result;
use ballparkdb_exec::{ColumnId, ColumnSet, Expr, JoinKind, Query};

/// The time to keep one value of a result, or to hash it for a set operation.
const KEEP_COST: f64 = 5.0;

pub struct Planned {
    pub query: Query,
    pub rows: f64,
    pub cost: f64,
}

/// A block's joins, before its sink is chosen.
pub(super) struct Joined {
    pub chain: Chain,
    pub outputs: Vec<Expr>,
    pub cost_per_row: f64,
    pub rows: f64,
    pub cost: f64,
}

impl Planner {
    /// The rows of a block; in load order, if it reads one table.
    pub fn select(&mut self, block: &Block) -> Result<Query> {
        match block.as_whole_relation() {
            // Its rows are the result, and need no copying.
            Some(only) if !only.source.inputs().is_empty() => {
                Ok(self.subquery(only, &only.columns.iter().copied().collect())?.0.query)
            }
            _ => Ok(self.slice(block, None, 0)?.query),
        }
    }

    pub(super) fn join(&mut self, block: &Block, in_load_order: bool) -> Result<Joined> {
        let graph = self.graph(block)?;
        let order = graph.cheapest_order(Indexes::Declared);
        let root = &graph.leaves[order.root];
        let mut chain = Chain::from(root, in_load_order && order.steps.is_empty());
        self.add_joins(&mut chain, &graph, &order, &graph.outputs, false);
        let keeping = order.rows * KEEP_COST * graph.outputs.len() as f64;
        let (cost_per_row, cost) =
            (order.cost_per_row + keeping / root.rows.max(1.0), graph.total_cost(&order) + keeping);
        Ok(Joined { chain, outputs: graph.outputs, cost_per_row, rows: order.rows, cost })
    }

    fn slice(&mut self, block: &Block, limit: Option<u64>, offset: u64) -> Result<Planned> {
        let Joined { chain, outputs, cost_per_row, rows, cost } = self.join(block, true)?;
        let query = Query::Select { input: chain.finish(outputs, cost_per_row), limit, offset };
        Ok(Planned { query, rows: limit.map_or(rows, |limit| rows.min(limit as f64)), cost })
    }

    /// The counts of a graph's outputs.
    pub(super) fn count(&mut self, graph: &Graph, order: &Order) -> Result<Query> {
        let mut chain = Chain::from(&graph.leaves[order.root], false);
        self.add_joins(&mut chain, graph, order, &graph.outputs, true);
        let values = chain.count_values(&graph.outputs)?;
        Ok(Query::Count(chain.finish(values, order.cost_per_row)))
    }

    fn intersect(&mut self, blocks: &[Block]) -> Result<Planned> {
        let mut first = self.join(&blocks[0], false)?;
        for block in &blocks[1..] {
            let other = self.join(block, false)?;
            (first.rows, first.cost) = (first.rows.min(other.rows), first.cost + 2.0 * other.cost);
            let link = Link::on_row(JoinKind::Semi, &first.outputs);
            first.chain.join_hashed(
                other.chain.finish(other.outputs, other.cost_per_row),
                Vec::new(),
                link,
            );
        }
        let query = Query::Distinct(first.chain.finish(first.outputs, first.cost_per_row));
        Ok(Planned { query, rows: first.rows, cost: first.cost })
    }

    /// Plans a relation that is a query of its own, and lists the columns that it gives. Those not
    /// `used` are left out where that changes nothing.
    pub(super) fn subquery(
        &mut self,
        relation: &Relation,
        used: &ColumnSet,
    ) -> Result<(Planned, Vec<ColumnId>)> {
        let planned = match &relation.source {
            Source::Slice { input, limit, offset } => {
                let kept = relation
                    .columns
                    .iter()
                    .zip(&input.outputs)
                    .filter(|(id, _)| used.contains(**id));
                let (columns, outputs) = kept.map(|(id, output)| (*id, output.clone())).unzip();
                return Ok((
                    self.slice(&Block { outputs, ..input.clone() }, *limit, *offset)?,
                    columns,
                ));
            }
            Source::Count(input) => {
                let graph = self.counted_graph(input)?;
                let order = graph.cheapest_order(Indexes::Declared);
                Planned {
                    query: self.count(&graph, &order)?,
                    rows: 1.0,
                    cost: graph.total_cost(&order),
                }
            }
            Source::Intersect(blocks) => self.intersect(blocks)?,
            Source::Table { .. } | Source::Values(_) | Source::Range { .. } => {
                unreachable!("these are read directly")
            }
        };
        Ok((planned, relation.columns.clone()))
    }
}
