//! An urn, as the planner describes it.

use super::StrataPlan;
use crate::{Pipeline, TableScan};
use ballparkdb_catalog::IndexKey;
use std::sync::Arc;

#[derive(Debug, Default)]
pub struct SimpleRandomPlan {
    pub branches: Vec<UnionBranch>,
    /// The estimated time to build the hash tables of joins that have no index, in nanoseconds.
    pub startup_cost: f64,
    /// Whether some rows count for a fraction, as repeated ones do in a set.
    pub is_fractional: bool,
    /// An index of the one sampled table on just the groups' keys.
    pub group_index: Option<IndexKey>,
    /// A way to split the one sampled table.
    pub strata: Option<StrataPlan>,
}

#[derive(Debug)]
pub struct UnionBranch {
    /// The table that the pipeline reads. With none, the arm is read in full.
    pub scan: Option<Arc<TableScan>>,
    /// Its outputs are the arguments, the groups' keys, two weights and, if a join can repeat a row, the
    /// scan's origin. The second weight is for the arguments that count `once` for a sampled row.
    pub pipeline: Arc<Pipeline>,
    pub once: Vec<bool>,
    pub revisit: Option<Revisit>,
    /// How many times its planned cost a row takes when all are read, and so no cap applies.
    pub uncapped_slowdown: f64,
}

/// The join by which a sampled row finds all the rows that have its value. The first join counts them.
#[derive(Clone, Copy, Debug)]
pub struct Revisit {
    pub join: usize,
    /// How many the plan's cost takes there to be.
    pub assumed_rows: f64,
}
