//! The default: Cox's sizing with the skewness rule, topped up until the interval meets the bound.

use super::Next;
use crate::points::PointSample;
use crate::{Goal, Interval, Moments, Population};

/// A round grows the sample by at least this, so that near misses do not take many rounds.
const LEAST_GROWTH: f64 = 1.05;
/// And by at most this, as a small sample sizes a large one badly.
const MOST_GROWTH: f64 = 4.0;
/// Points grow with the square of each table's rows.
const MOST_POINT_GROWTH: f64 = 2.0;

/// The rows at which one side's half-width on the mean falls to `allowed`.
/// With no `reach` it is equation 5.2 of the 1991 paper.
fn side_size(z: f64, n: f64, variance: f64, reach: f64, allowed: f64) -> f64 {
    let w = (z * reach).powi(2);
    let p = (allowed / z).powi(2) + variance / n;
    let q = variance - w / n;
    if allowed > 0.0 { (q + (q * q + 4.0 * p * w).sqrt()) / (2.0 * p) } else { n }
}

/// The rows that would meet the bound, if the sample's mean and variance are the truth.
pub fn top_up_size(population: &Population, sample: Moments, goal: Goal) -> f64 {
    let (n, mean) = (population.rows as f64, sample.mean());
    let (below, above) = goal.bound.allowed(population.known + n * mean);
    let side = |reach, allowed: f64| {
        side_size(goal.confidence.guarded_z(), n, sample.variance(), reach, allowed / n)
    };
    side(mean - population.least, below).max(side(population.most - mean, above)).min(n)
}

/// A size that the count will almost surely need: the top-up size if the truth were the high end
/// of its interval. It tells early that sampling would cost more than the exact answer.
pub fn optimistic_size(population: &Population, sample: Moments, goal: Goal) -> f64 {
    let (n, z) = (population.rows as f64, goal.confidence.guarded_z());
    let Some(interval) = population.interval(sample, goal.confidence) else { return 0.0 };
    let mean = (interval.high - population.known) / n;
    // Whole values with this mean cannot vary less than zeros and ones do.
    let variance = sample.variance().max(mean * (1.0 - mean));
    side_size(z, n, variance, 0.0, goal.bound.allowed(interval.high).0 / n)
}

fn grown(rows: u64, wanted: f64, most: f64) -> u64 {
    wanted.clamp(LEAST_GROWTH * rows as f64, most * rows as f64).ceil() as u64
}

pub(super) fn next(population: &Population, sample: Moments, goal: Goal) -> Next<u64> {
    let Some(interval) = population.interval(sample, goal.confidence) else {
        return Next::Pilot(crate::PILOT_ROWS.min(population.rows));
    };
    if goal.bound.is_met(interval.whole()) {
        return Next::Stop;
    }
    let wanted = top_up_size(population, sample, goal);
    let now = grown(sample.rows, wanted, MOST_GROWTH);
    let now = if now > population.rows / 2 { population.rows } else { now };
    Next::Grow { now, wanted: wanted.ceil() as u64 }
}

pub(super) fn next_points(sample: &PointSample, goal: Goal) -> Next<Vec<u64>> {
    let interval = sample.interval(goal.confidence);
    if goal.bound.is_met(interval.whole()) {
        return Next::Stop;
    }
    let Interval { value, low, high } = interval;
    let (below, above) = goal.bound.allowed(value);
    let excess = ((value - low) / below).max((high - value) / above);
    let excess = if excess.is_nan() { f64::INFINITY } else { excess };
    let sizes = |most: f64| -> Vec<u64> {
        let tables = sample.tables.iter();
        tables.map(|t| grown(t.sampled, excess * t.sampled as f64, most).min(t.rows)).collect()
    };
    let mut now = sizes(MOST_POINT_GROWTH);
    if now.iter().zip(&sample.tables).all(|(&size, table)| size > table.rows / 2) {
        now = sample.tables.iter().map(|table| table.rows).collect();
    }
    Next::Grow { now, wanted: sizes(f64::MAX) }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Bound, Confidence};

    const MILLION: Population =
        Population { rows: 1_000_000, least: 0.0, most: 1.0, known: 0.0, binary: true };

    fn within(e: f64) -> Goal {
        let bound = Bound { relative: Some(e), absolute: None };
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
            assert!(optimistic > 0.0 && optimistic < top_up_size(&MILLION, sample, within(0.05)));
        }
    }
}
