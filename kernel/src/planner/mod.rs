//! From a bound plan to pipelines.
//!
//! A block becomes a [`graph`] of tables and the conditions between them. One table drives a
//! pipeline, and [`order`] picks it and the order in which the others join, by estimated cost. An
//! estimate gets two plans from the same block: one that samples, and one that is exact.
//!
//! No choice depends on a clock, the thread count or which indexes are cached, unless there is a
//! deadline. Costs are in nanoseconds on one thread.

mod chain;
mod disjunction;
mod estimate;
mod exact;
mod graph;
mod intersection;
mod order;
mod points;

pub use estimate::Sampled;

use crate::logical::ColumnIds;
use ballparkdb_exec::ColumnId;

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

    /// The column of the bound plan that this one is, or repeats.
    pub fn original(&self, column: ColumnId) -> ColumnId {
        self.copies.iter().find(|copy| copy.0 == column).map_or(column, |copy| copy.1)
    }
}
