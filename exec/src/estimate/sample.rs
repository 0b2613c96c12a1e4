//! What the rounds ask of any design.

use super::bounds::Bounds;
use super::sample_moments::{RequiredSampleSize, SampleMoments};
use super::{Assumption, Split};
use crate::Context;
use ballparkdb_catalog::{Result, Vector};
use ballparkdb_sampler::Confidence;

/// A growing sample. It has *parts*, each with a size: the tables of a sample of points, or an urn's
/// common rows and each of its rare groups.
pub(super) trait Sample: Send + Sync {
    /// The rows that can be drawn from each part.
    fn populations(&self) -> Vec<u64>;
    /// The sizes of the last complete round.
    fn sizes(&self) -> Vec<u64>;
    /// The first round's sizes, given its size for a table of so many rows.
    fn pilot(&self, size: impl Fn(u64) -> u64) -> Vec<u64> {
        self.populations().into_iter().map(size).collect()
    }
    /// The rows read so far, in complete rounds.
    fn rows_read(&self) -> u64;
    /// The estimated time to grow to `sizes`, in nanoseconds.
    fn cost_to(&self, sizes: &[u64]) -> f64;
    /// How many times its estimated cost skewed keys could make a first round take.
    fn pilot_risk(&self) -> f64 {
        1.0
    }
    /// Builds what the rounds need, and bounds a row's values.
    fn prepare(&mut self, context: &Context) -> impl Future<Output = Result<()>> + Send;
    /// Runs a round. If it fails, the sample must not be used again. Its steps are cut as if rows took
    /// `caution` times their estimated cost.
    fn grow_to(
        &mut self,
        sizes: &[u64],
        caution: f64,
        context: &Context,
    ) -> impl Future<Output = Result<()>> + Send;
    /// Plans the next round, spending at most `budget` nanoseconds on rows that are read for certain.
    /// It may lower the demand, having found a better way to meet it.
    fn adapt(
        &mut self,
        _finished: &[u32],
        _required_size: &mut RequiredSampleSize,
        _budget: f64,
        _: &Context,
    ) -> impl Future<Output = Result<()>> + Send {
        async { Ok(()) }
    }

    /// Puts the method's own rule in place of what the cells ask for.
    fn overrule(&mut self, _: &mut RequiredSampleSize) {}

    fn split(&self) -> Option<Split> {
        None
    }

    fn assumption(&self) -> Option<Assumption> {
        None
    }

    /// The groups that have been seen. With no keys there is one.
    fn groups(&self) -> Vec<u32>;
    fn keys_of(&self, groups: &[u32]) -> Vec<Vector>;
    /// For a group, or for all of them together.
    fn sample_moments(&self, group: Option<u32>) -> impl SampleMoments;
    fn bounds(&self) -> &Bounds;
    fn max_missed_group_rows(&self, _: Confidence) -> u64 {
        0
    }
    /// Whether the keys can have no values but those of the groups that were seen.
    fn has_seen_every_group(&self) -> bool {
        false
    }
    fn ask_for_unseen_groups(&self, _: &mut RequiredSampleSize) {}

    /// Whether some groups met their bound early, and were kept as they were.
    fn has_finished_groups(&self) -> bool {
        false
    }

    /// What the sample has shown the exact plan to cost at the least, in nanoseconds.
    fn least_exact_cost(&self) -> f64 {
        0.0
    }

    /// Whether some rows count for a fraction.
    fn is_fractional(&self) -> bool;
    /// Whether the sums over every row would be the true totals.
    fn can_be_complete(&self) -> bool {
        true
    }
    /// Whether rows that count for more also take longer.
    fn has_uneven_rows(&self) -> bool;
}
