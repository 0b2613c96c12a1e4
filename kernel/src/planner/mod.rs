//! The planner, which turns a bound query into pipelines of operators.
//!
//! An exact query is first simplified by [`rewrite`]. Each block then becomes a join [`graph`], whose leaves are
//! relations and whose edges are the conditions between them. [`disjunction`] and [`implied`] add conditions that follow
//! from those written. [`order`] chooses the *driving table*, whose rows stream through the pipeline, and orders the
//! other joins greedily by estimated cost. [`semi_join_filter`] lets one table's conditions reduce the scans of others.
//! A large exact join gets better estimates from [`cardinality`], and is ordered again by [`bushy`].
//! [`pipeline_builder`] emits the operators.
//!
//! [`exact`] puts these steps together for a query that reads every row. An estimate gets two plans from the same
//! block: one that samples, from [`estimate`], and an exact one in case that proves cheaper.
//!
//! Costs are in nanoseconds on one thread. Unless the statement has a deadline, no choice depends on a clock, on the
//! number of threads or on which indexes are cached, so that a seeded estimate can be repeated. The one exception is that a
//! stored index spares a join of very large tables from being levelwise.

mod bootstrap;
mod bushy;
mod cardinality;
mod disjunction;
mod distinct;
mod estimate;
mod exact;
mod extension;
mod graph;
mod implied;
mod in_place;
mod intersection;
mod keys;
mod needed;
mod order;
mod outer;
mod pipeline_builder;
mod points;
mod recursion;
mod refusal;
mod remote;
mod rewrite;
mod sampling;
mod semi_join_filter;
mod shape;
mod simple_random;
mod strata;
#[cfg(test)]
mod tests;
mod union;
mod worth;

pub use bootstrap::refusal as bootstrap_refusal;
pub use estimate::{NotSampled, Sampled, lacks_time_for};
pub use needed::{SourceUse, source_uses};
pub use remote::is_sent_whole;
pub use sampling::Sampling;
pub use shape::Shape;

use crate::logical::{Block, ColumnIds, Relation};
use ballparkdb_catalog::Table;
use ballparkdb_exec::ColumnId;
use std::sync::Arc;

/// The state of planning one statement.
pub struct Planner {
    ids: ColumnIds,
    /// For each column of a table that the planner reads a second time, its new id and the id that it copies.
    copies: Vec<(ColumnId, ColumnId)>,
    /// The plan of each shared relation so far, keyed by the relation's address in memory.
    shared: Vec<(usize, exact::Planned)>,
    /// The rewritten blocks, which are kept so that no other relation can take the address of a shared one.
    rewritten: Vec<Block>,
    /// The number of relations in the shared plans, which counts towards the limit on a plan's size.
    shared_weight: usize,
    /// False after `PRAGMA disable_optimizer`. Exact plans then use no indexes, implied conditions or semi-join
    /// filters, and no condition is pushed into a scan. Tests compare their results with the optimised ones.
    optimises: bool,
    /// Whether the plan is right only while some column holds no NULL, which a later write could change.
    pub relies_on_rows: bool,
}

impl Planner {
    /// Creates a planner. `ids` must continue from the binder's, so that new columns do not clash with bound ones.
    pub fn new(ids: ColumnIds, optimises: bool) -> Self {
        Self {
            ids,
            copies: Vec::new(),
            shared: Vec::new(),
            rewritten: Vec::new(),
            shared_weight: 0,
            optimises,
            relies_on_rows: false,
        }
    }

    /// Whether any of these columns holds a NULL. The planner must ask here, so that the answer is recorded.
    fn has_nulls(&mut self, table: &Table, columns: &[usize]) -> bool {
        let has_nulls = columns.iter().any(|&column| table.has_nulls(column));
        self.relies_on_rows |= !has_nulls;
        has_nulls
    }

    /// Returns a second scan of a relation's table, with column ids of its own.
    fn copy_of(&mut self, relation: &Relation, table: &Arc<Table>, name: &str) -> Arc<Relation> {
        let copy = Relation::table(table, name.into(), &mut self.ids);
        self.copies.extend(copy.columns.iter().copied().zip(relation.columns.iter().copied()));
        copy
    }

    /// Returns the bound column that this column is a copy of, or the column itself if it is not a copy.
    pub fn original(&self, column: ColumnId) -> ColumnId {
        self.copies
            .iter()
            .find(|copy| copy.0 == column)
            .map_or(column, |copy| self.original(copy.1))
    }
}
