//! The sampling designs that a query can name with `SAMPLING`, as the planner sees them.
//!
//! Each is one [`SamplingDef`], listed in [`Sampling::ALL`]. The planner first plans a simple random sample of a driving
//! table, within the definition's limits. That [`Baseline`] shows whether the joins have indexes. The definition's `plan`
//! function then accepts it, or replaces it by any other `DesignPlan` of the `exec` crate.

mod auto;
mod blocks;
mod driving_table;
mod keys;
mod levelwise;
mod partitioned;
mod points;
mod systematic;

use super::refusal::point_refusal;
use super::{Planner, Shape, union};
use crate::binder::Accuracy;
use crate::logical::Block;
use ballparkdb_catalog::{IndexKey, Result, Table};
use ballparkdb_exec::estimate::{Cells, Design, ExactPlanner, PointsPlan, SimpleRandomPlan};
use std::fmt;
use std::sync::Arc;
use std::time::Duration;

/// A registered design. It dereferences to its definition, and two are equal if their names are.
#[derive(Clone, Copy)]
pub struct Sampling(&'static SamplingDef);

impl Sampling {
    /// Every design. The first is the default.
    pub const ALL: &[Self] = &[
        auto::AUTO,
        driving_table::RANDOM,
        systematic::SYSTEMATIC,
        points::POINTS,
        driving_table::URN,
        driving_table::WALK,
        partitioned::PARTITIONED,
        blocks::BLOCKS,
        levelwise::LEVELWISE,
        keys::KEYS,
    ];

    /// The design to report for a file that is sampled in place.
    pub const BLOCKS: Self = blocks::BLOCKS;

    /// The design that draws whole keys.
    pub const KEYS: Self = keys::KEYS;

    /// The design of a query that names none.
    pub const DEFAULT: Self = Self::ALL[0];

    /// The design to report for a sample that turned out to be stratified by load order.
    pub const PARTITIONED: Self = partitioned::PARTITIONED;

    /// The design to report for a simple random sample, of one table or of a join's driving table.
    pub fn simple_random(has_joins: bool) -> Self {
        if has_joins { driving_table::URN } else { driving_table::RANDOM }
    }
}

impl std::ops::Deref for Sampling {
    type Target = SamplingDef;

    fn deref(&self) -> &SamplingDef {
        self.0
    }
}

impl PartialEq for Sampling {
    fn eq(&self, other: &Self) -> bool {
        self.name == other.name
    }
}

impl fmt::Debug for Sampling {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(self.name)
    }
}

/// All that the planner knows about one design.
pub struct SamplingDef {
    /// The name that follows `SAMPLING`, and that results report.
    pub name: &'static str,
    pub matches: Matches,
    pub strata: Strata,
    /// Whether rows are drawn at even steps through load order, and not at random.
    pub is_systematic: bool,
    /// The code and text of a warning that goes with every result of this design that is not exact.
    pub warning: Option<(&'static str, &'static str)>,
    /// Makes the plan. The inner error is the reason that this design cannot answer the query.
    pub(super) plan: fn(&mut Planner, Baseline) -> Result<Result<Chosen, &'static str>>,
}

/// Which of a sampled row's matches in a join are seen.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Matches {
    /// All of them, or a random subset of a very large number if the stopping rule allows that.
    Capped,
    All,
    /// One, chosen at random.
    One,
    /// Those that happen to be in the other table's sample.
    Sampled,
}

/// Whether the driving table is stratified.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Strata {
    None,
    /// Strata are tried after a plain pilot, and kept if they do better.
    IfFaster,
    /// The strata are ranges of load order.
    Partitions,
}

impl SamplingDef {
    /// A simple random sample of a driving table. Other definitions start from this one, and change what differs.
    const fn simple_random(name: &'static str) -> Self {
        Self {
            name,
            matches: Matches::Capped,
            strata: Strata::None,
            is_systematic: false,
            warning: None,
            plan: |_, baseline| Ok(Ok(baseline.accept())),
        }
    }

    /// Whether a source that draws a random sample of its own, as ClickHouse does, gives what this design asks for.
    pub fn accepts_any_random_sample(&self) -> bool {
        self.matches == Matches::Capped
            && self.strata != Strata::Partitions
            && !self.is_systematic
            && self.name != blocks::BLOCKS.name
    }
}

/// The query, with the simple random sample that has been planned for it.
pub(super) struct Baseline<'a> {
    /// The input of the aggregates. Its outputs are the cells' arguments, followed by the grouping keys.
    pub block: &'a Block,
    pub shape: &'a Shape,
    pub cells: &'a Cells,
    pub accuracy: &'a Accuracy,
    pub time_left: Option<Duration>,
    pub plan: SimpleRandomPlan,
    /// Whether the plan reads a large table in full, because no index can serve its join.
    pub lacks_index: bool,
}

/// A design's plan.
pub(super) struct Chosen {
    pub design: Design,
    /// The design that results report.
    pub sampling: Sampling,
    /// The indexes to build in the background if a deadline leaves no time for them.
    pub indexes: Vec<(Arc<Table>, IndexKey)>,
    /// The exact plan and its estimated cost, if the design has one of its own that goes on from the sample.
    pub exact: Option<(ExactPlanner, f64)>,
}

impl Baseline<'_> {
    fn has_joins(&self) -> bool {
        self.plan.branches.iter().any(|branch| branch.pipeline.joins().next().is_some())
    }

    fn indexes(&self) -> Vec<(Arc<Table>, IndexKey)> {
        self.plan.branches.iter().flat_map(|branch| branch.pipeline.indexes()).collect()
    }

    /// Takes the simple random sample as it is, under the name that the query gave.
    fn accept(self) -> Chosen {
        let indexes = self.indexes();
        Chosen {
            design: Design::new(self.plan),
            sampling: self.accuracy.sampling,
            indexes,
            exact: None,
        }
    }

    /// Takes a point-space sample in its place, under the name that the query gave.
    fn replace_by(&self, points: PointsPlan) -> Chosen {
        let indexes = points.pipeline.indexes();
        Chosen {
            design: Design::new(points),
            sampling: self.accuracy.sampling,
            indexes,
            exact: None,
        }
    }

    /// Plans a point-space sample of the same query, or says why there is none.
    fn points(&self, planner: &mut Planner) -> Result<Result<PointsPlan, &'static str>> {
        // Points can no more remove duplicates than sample a union, so both are refused as a second branch.
        let counts_once = self.plan.branches.iter().any(|branch| branch.once.contains(&true));
        let branches = self.plan.branches.len() + usize::from(counts_once);
        match point_refusal(self.accuracy, self.cells, branches) {
            Some(reason) => Ok(Err(reason)),
            None => planner.points(&union::flattened(self.block.clone())),
        }
    }
}
