//! From a bound plan to pipelines.
//!
//! A block becomes a [`graph`] of tables and the conditions between them. One table drives a
//! pipeline, and [`order`] picks it and the order in which the others join, by estimated cost. An
//! estimate gets two plans from the same block: one that samples, and one that is exact.
//!
//! No choice depends on a clock, the thread count or which indexes are cached, unless there is a
//! deadline. Costs are in nanoseconds on one thread.

mod bootstrap;
mod disjunction;
mod distinct;
mod estimate;
mod exact;
mod graph;
mod implied;
mod intersection;
mod order;
mod pipeline_builder;
mod points;
mod refusal;
mod remote;
mod semi_join_filter;
mod shape;
mod simple_random;
mod strata;
mod union;

pub use bootstrap::refusal as bootstrap_refusal;
pub use estimate::{NotSampled, Sampled};
pub use remote::is_sent_whole;
pub use shape::Shape;

use crate::logical::{ColumnIds, Relation};
use ballparkdb_catalog::Table;
use ballparkdb_exec::ColumnId;
use std::sync::Arc;

pub struct Planner {
    ids: ColumnIds,
    /// Columns of a second use of a table, each with the bound column that it repeats.
    copies: Vec<(ColumnId, ColumnId)>,
    /// The plans of shared relations, by their addresses.
    shared: Vec<(usize, exact::Planned)>,
    /// The relations in those plans.
    shared_weight: usize,
    /// If not, plans use no index and no condition on stored codes.
    optimises: bool,
}

impl Planner {
    /// `ids` continues from the binder's.
    pub fn new(ids: ColumnIds, optimises: bool) -> Self {
        Self { ids, copies: Vec::new(), shared: Vec::new(), shared_weight: 0, optimises }
    }

    /// A second use of a relation's table, with columns of its own.
    fn copy_of(&mut self, relation: &Relation, table: &Arc<Table>, name: &str) -> Arc<Relation> {
        let copy = Relation::table(table, name.into(), &mut self.ids);
        self.copies.extend(copy.columns.iter().copied().zip(relation.columns.iter().copied()));
        copy
    }

    /// The column of the bound plan that this one is, or repeats.
    pub fn original(&self, column: ColumnId) -> ColumnId {
        self.copies
            .iter()
            .find(|copy| copy.0 == column)
            .map_or(column, |copy| self.original(copy.1))
    }
}
