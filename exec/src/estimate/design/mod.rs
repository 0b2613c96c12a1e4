//! Sampling designs, which decide what rows an estimate draws.
//!
//! | Design | What it draws |
//! |---|---|
//! | `simple_random` | rows of one driving table, each joined to its matches in the others |
//! | `keys` | keys of one table, each with all its rows |
//! | `combined` | several samples of keys and one of rows, each for some of the aggregates |
//! | `stratified` | rows of one driving table, at a separate rate in each partition or region of that table |
//! | `point_space` | rows of every table of a join |
//! | `levelwise` | rows and then keys of two tables that do not fit in memory, on the way to their whole join |
//! | `cluster` | hash ranges of a table on another server |
//! | `blocks` | row groups or ranges of bytes, of a file that is read in place |
//!
//! A design has two halves. Its plan implements [`DesignPlan`]; it is made by the planner and never changes. Its
//! state during one run implements [`SamplingDesign`], which the driver grows round by round. The driver sees both
//! only as trait objects, as it makes just a few calls a round; the loops over rows are inside the designs.

pub mod blocks;
pub mod cluster;
pub mod combined;
mod expansion;
pub mod keys;
pub mod levelwise;
pub mod point_space;
mod row_source;
pub mod simple_random;
pub mod stratified;
mod systematic;
pub mod tuned;

use super::accumulate::bounds::Bounds;
use super::driver::EstimateRun;
use super::interval::estimator::{Estimator, RequiredSampleSize};
use super::{Assumption, Cells, Shortcuts, SimpleRandomPlan, Split};
use crate::Few;
use crate::estimate::Sizes;
use crate::{Boxed, Context, Explain, Query, Rebinder, TableScan};
use ballparkdb_catalog::Vector;
use ballparkdb_sampler::Confidence;
use std::sync::Arc;

/// The plan of whichever design the planner chose.
pub struct Design(Box<dyn DesignPlan>);

impl Design {
    pub fn new(plan: impl DesignPlan + 'static) -> Self {
        Self(Box::new(plan))
    }
}

impl std::ops::Deref for Design {
    type Target = dyn DesignPlan;

    fn deref(&self) -> &Self::Target {
        &*self.0
    }
}

/// The immutable half of a design: what to sample, as the planner describes it.
pub trait DesignPlan: Send + Sync {
    /// The rows of the tables that are sampled.
    fn rows_total(&self) -> u64;

    /// How many rows of the sampled tables the `exact` plan reads.
    fn rows_read_exactly(&self, exact: &Query) -> u64;

    /// Creates the design's state and runs a driver on it. A plan may try one design and then change to another.
    fn run<'a>(&'a self, run: EstimateRun<'a>) -> Boxed<'a, ()>;

    /// Adds the design's lines to the output of `EXPLAIN`.
    fn explain(&self, cells: &Cells, text: &mut Explain);

    /// Starts in the background any preparation that a deadline left no time for.
    fn prepare_later(&self, _: &Context) {}

    /// Copies the plan for another execution of a prepared statement. A design that returns `None` is planned afresh
    /// for each execution.
    fn rebind(&self, _: &mut Rebinder) -> Option<Design> {
        None
    }

    /// Whether it samples a file in place, which needs far more rows than a shuffled table would.
    fn reads_in_place(&self) -> bool {
        false
    }

    /// Returns this plan if it samples driving tables. Advice about indexes applies only to such plans.
    fn as_simple_random(&self) -> Option<&SimpleRandomPlan> {
        None
    }
}

/// The rows that the `exact` plan reads of these scans, after zone maps have pruned their segments.
fn unpruned_rows_read<'a>(scans: impl Iterator<Item = &'a Arc<TableScan>>, exact: &Query) -> u64 {
    let unpruned: u64 = scans.map(|scan| scan.candidate_rows()).sum();
    exact.rows_to_read().map_or(unpruned, |all| all.min(unpruned))
}

/// A sampled table as `EXPLAIN` names it.
fn sample_heading(scan: &TableScan) -> String {
    format!("{} ({} rows)", scan.name, scan.table.stored_rows())
}

/// A sample that the driver can grow. Besides the methods of [`Sample`] and [`DesignCosts`], only
/// [`Self::grow_to`] is required.
///
/// A sample has *parts*, each with a size of its own: the tables of a point-space design, the strata of a stratified
/// one, or a simple random design's common rows and each of its rare groups. Every list of sizes is by part.
pub(crate) trait SamplingDesign: Sample + DesignCosts + Send {
    /// Builds what the rounds need, such as indexes, and computes [`Sample::bounds`]. It is called once, before the
    /// first round.
    fn prepare<'a>(&'a mut self, _: &'a Context) -> Boxed<'a, ()> {
        Box::pin(async { Ok(()) })
    }

    /// Whether the design has the indexes that it cannot do without. If not, the query is run exactly.
    fn is_ready(&self) -> bool {
        true
    }

    /// Whether the plan should now try another design, which the last round has shown to be promising.
    fn suggests_another(&self) -> bool {
        false
    }

    /// The sizes of the first round. `size` gives the pilot size for a table of so many rows.
    fn pilot(&self, size: &dyn Fn(u64) -> u64) -> Sizes {
        self.populations().into_iter().map(size).collect()
    }

    /// Runs a round, which draws rows until the parts have these sizes. If it fails or is interrupted, the design
    /// must not be used again. The round is split into morsels as if rows took `caution` times their estimated cost.
    fn grow_to<'a>(
        &'a mut self,
        sizes: &'a [u64],
        caution: f64,
        context: &'a Context,
    ) -> Boxed<'a, ()>;

    /// Replaces the sizes that the cells asked for after a round, if the sampling procedure prescribes other ones.
    fn override_sizes(&mut self, _: &mut RequiredSampleSize) {}

    /// Adapts the design before the next round, given the groups that are `finished`. It may spend up to `budget`
    /// nanoseconds on a take-all stratum, and may lower the required size if it finds a better way to meet the bound.
    fn adapt<'a>(
        &'a mut self,
        _finished: &'a [u32],
        _required_size: &'a mut RequiredSampleSize,
        _budget: f64,
        _: &'a Context,
    ) -> Boxed<'a, ()> {
        Box::pin(async { Ok(()) })
    }

    /// Whether the next round has something to do even if it draws no rows.
    fn has_other_work(&self) -> bool {
        false
    }

    /// Whether some groups met their bound early, so that later rounds no longer add to their sums.
    fn has_finished_groups(&self) -> bool {
        false
    }

    /// Whether the sums would be the true totals once every row had been drawn.
    fn can_be_complete(&self) -> bool {
        true
    }

    /// Whether a sum can be estimated only if its values have a finite range.
    fn needs_bounds(&self) -> bool {
        true
    }

    /// Makes the design take from its sample any range that is not known. Returns false if it cannot.
    fn assume_bounds(&mut self) -> bool {
        false
    }

    /// Whether the exact plan goes on from the sample, so that no round is wasted.
    fn leads_to_exact(&self) -> bool {
        false
    }
}

/// What a design's rounds cost, which the driver weighs against the exact plan and the deadline.
pub(crate) trait DesignCosts {
    /// The estimated time to grow the sample to `sizes`, in nanoseconds.
    fn cost_to(&self, sizes: &[u64]) -> f64;

    /// How many times its estimated cost the first round could take, as when join keys are skewed.
    fn pilot_risk(&self) -> f64 {
        1.0
    }

    /// The least that the exact plan can cost, as far as the sample shows, in nanoseconds.
    fn least_exact_cost(&self) -> f64 {
        0.0
    }

    /// Whether rows that add more also take longer. Interrupting a round could then bias the estimate.
    fn has_uneven_rows(&self) -> bool {
        false
    }
}

/// What a design has found in its complete rounds. The interval builder sees a design only through this trait.
pub(crate) trait Sample: Sync {
    /// The rows that can be drawn from each part.
    fn populations(&self) -> Sizes;

    /// The rows that have been drawn from each part.
    fn sizes(&self) -> Sizes;

    /// All the rows that have been read, whether they were drawn or read with certainty.
    fn rows_read(&self) -> u64;

    /// The numbers of the groups that have been seen. A query with no `GROUP BY` has one group.
    fn groups(&self) -> Few<u32, 4>;

    /// The keys of these groups, with a vector for each key.
    fn keys_of(&self, groups: &[u32]) -> Vec<Vector>;

    /// The estimator for one group or, with `None`, for all the groups together.
    fn estimator(&self, group: Option<u32>) -> Box<dyn Estimator + '_>;

    /// How much one sampled row could add to each sum.
    fn bounds(&self) -> &Bounds;

    /// Whether some rows have a fractional weight, as under `DISTINCT`.
    fn is_fractional(&self) -> bool {
        false
    }

    /// The most rows that a group can have and still be missing from the sample, at this confidence.
    fn max_missed_group_rows(&self, _: Confidence) -> u64 {
        0
    }

    /// Whether it is certain that no group was missed, because the keys can have no values but those that were seen.
    fn has_seen_every_group(&self) -> bool {
        false
    }

    /// Asks for more rows on behalf of groups that have not been seen, and so have no cells to ask for them.
    fn require_size_for_unseen_groups(&self, _: &mut RequiredSampleSize) {}

    /// How the sample uses the table's summaries, for `EXPLAIN ANALYZE`.
    fn shortcuts(&self) -> Shortcuts {
        Shortcuts::default()
    }

    /// What the sample is stratified by, for the report.
    fn split(&self) -> Option<Split> {
        None
    }

    /// What the intervals assume where no range is known, for a warning.
    fn assumption(&self) -> Option<Assumption> {
        None
    }
}
