//! `METHOD auto`, the default: sequential sampling until the interval meets the bound.
//!
//! After each round, the rule solves the interval's formula for the sample size that would just meet the bound. That is
//! Cox's size with the skewness rule added. It then grows the sample towards that size by a limited factor, and the
//! interval is tested again. The other rules and designs share the sizing functions that are here.

use super::{Next, QueryFeatures, RowSelection, StoppingRule};
use crate::points::TableSample;
use crate::{Goal, Interval, Moments, Population};

/// A round grows the sample by at least this factor, so that a near miss does not take many more rounds.
const LEAST_GROWTH: f64 = 1.05;
/// A round grows the sample by at most this factor, because a small sample predicts a large size badly.
const MOST_GROWTH: f64 = 4.0;
/// The limit for each table of a point-space design. It is lower because doubling two tables' samples gives four times
/// the points.
const MOST_POINT_GROWTH: f64 = 2.0;

pub(super) struct Auto;

impl StoppingRule for Auto {
    fn name(&self) -> &'static str {
        "auto"
    }

    fn row_selection(&self) -> RowSelection {
        RowSelection::Blocks
    }

    fn lets_design_adapt(&self) -> bool {
        true
    }

    fn refusal(&self, query: &QueryFeatures) -> Option<&'static str> {
        query.systematic_refusal()
    }

    fn point_refusal(&self, _only_counts: bool) -> Option<&'static str> {
        None
    }
}

/// The sample size at which one side's half-width on the total falls to `allowed`, or `N` if that is less. With a
/// `reach` of zero, this is equation 5.2 of the 1991 paper.
pub(crate) fn side_size(
    population: &Population,
    z: f64,
    variance: f64,
    reach: f64,
    allowed: f64,
) -> f64 {
    let n = population.rows as f64;
    let w = (z * reach).powi(2);
    let p = (allowed / n / z).powi(2) + variance * population.depletion();
    let q = variance - w * population.depletion();
    if allowed > 0.0 { ((q + (q * q + 4.0 * p * w).sqrt()) / (2.0 * p)).min(n) } else { n }
}

/// The sample size that would meet the bound, if the population has the sample's mean and variance.
pub fn top_up_size(population: &Population, sample: Moments, goal: Goal) -> f64 {
    let (below, above) = goal.bound.allowed(population.estimate(sample));
    let side = |reach, allowed| {
        side_size(population, goal.confidence.guarded_z(), sample.variance(), reach, allowed)
    };
    side(sample.mean() - population.least, below).max(side(population.most - sample.mean(), above))
}

/// A sample size that will almost surely be needed: about the [`top_up_size`] if the true total were at the end of its
/// interval furthest from zero. It shows early on when sampling would cost more than the exact answer.
pub fn optimistic_size(population: &Population, sample: Moments, goal: Goal) -> f64 {
    let Interval { low, high, .. } = population.interval(sample, goal.confidence);
    let mut variance = sample.variance();
    if population.binary {
        let share = (high - population.known) / population.rows as f64;
        variance = variance.max(share * (1.0 - share));
    }
    let allowed = goal.bound.allowed(high.max(-low)).1;
    let reach = population.most - sample.mean();
    side_size(population, goal.confidence.guarded_z(), variance, reach, allowed)
}

/// Limits the `wanted` size to between [`LEAST_GROWTH`] and `most` times the current `rows`.
fn grown(rows: u64, wanted: f64, most: f64) -> u64 {
    wanted.clamp(LEAST_GROWTH * rows as f64, most * rows as f64).ceil() as u64
}

/// The next round for a sample of `sampled` out of `rows` that should grow to `wanted`. A round that would pass half of
/// the rows reads them all, which costs at most twice as much and is exact.
pub fn towards(wanted: f64, sampled: u64, rows: u64) -> Next<u64> {
    let now = grown(sampled, wanted, MOST_GROWTH);
    Next::Grow {
        now: if now > rows / 2 { rows } else { now },
        wanted: rows.min(wanted.ceil() as u64),
    }
}

/// As [`towards`], for a sample that follows only some of each row's matches. It does not jump from half of the rows to
/// all of them, because that would not make such a sample exact.
pub fn towards_capped(wanted: u64, sampled: u64, rows: u64) -> Next<u64> {
    Next::Grow { now: grown(sampled, wanted as f64, MOST_GROWTH).min(rows), wanted }
}

pub(super) fn next(population: &Population, sample: Moments, goal: Goal) -> Next<u64> {
    towards(top_up_size(population, sample, goal), sample.rows, population.rows)
}

/// The next size of each table's sample in a point-space design whose interval is `excess` times too wide.
pub fn next_points(tables: &[TableSample], excess: f64) -> Next<Vec<u64>> {
    let sizes = |most: f64| -> Vec<u64> {
        let size = |t: &TableSample| grown(t.sampled, excess * t.sampled as f64, most).min(t.rows);
        tables.iter().map(size).collect()
    };
    let mut now = sizes(MOST_POINT_GROWTH);
    if now.iter().zip(tables).all(|(&size, table)| size > table.rows / 2) {
        now = tables.iter().map(|table| table.rows).collect();
    }
    Next::Grow { now, wanted: sizes(f64::MAX) }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::interval::MILLION;
    use crate::{Bound, Confidence};

    fn within(e: f64) -> Goal {
        let bound = Bound::relative(e);
        Goal { bound, confidence: Confidence::new(0.95).unwrap() }
    }

    #[test]
    fn a_worked_example() {
        let next = next(&MILLION, Moments::of_hits(10_000, 200), within(0.05));
        assert_eq!(next, Next::Grow { now: 40_000, wanted: 79_908 });
    }

    #[test]
    fn no_hits_never_stop_and_end_in_a_full_read() {
        let after = |rows| next(&MILLION, Moments::of_hits(rows, 0), within(0.5));
        assert_eq!(after(1024), Next::Grow { now: 4096, wanted: 1_000_000 });
        assert_eq!(after(262_144), Next::Grow { now: 1_000_000, wanted: 1_000_000 });
    }

    #[test]
    fn the_optimistic_size_is_below_the_top_up_size() {
        for hits in [0, 1, 10, 500, 1000] {
            let sample = Moments::of_hits(1024, hits);
            let optimistic = optimistic_size(&MILLION, sample, within(0.05));
            assert!(optimistic > 0.0 && optimistic <= top_up_size(&MILLION, sample, within(0.05)));
        }
    }
}
