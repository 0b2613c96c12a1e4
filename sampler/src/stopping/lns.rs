//! `METHOD lns`: the adaptive sampling of Lipton, Naughton and Schneider (1990).
//!
//! Rows are drawn with replacement until the sum of their values passes a threshold. The threshold depends on the error
//! bound, the confidence and the largest value that a row can have, so no variance has to be estimated. `ilns` is the
//! same procedure with a lower threshold.

use super::{Next, QueryFeatures, RowSelection, Schedule, StoppingRule};
use crate::{Confidence, Goal, Moments, Population};

/// A round makes this share of the draws that are expected to be needed still.
const STRIDE: f64 = 0.75;
/// A round adds at least this share of the sample, so the last one may draw about that many rows too many.
const OVERSHOOT: f64 = 1.0 / 256.0;

pub(super) struct Lns;

impl StoppingRule for Lns {
    fn name(&self) -> &'static str {
        "lns"
    }

    fn schedule(&self) -> Schedule {
        Schedule::Threshold(|population, sample, _, goal| {
            next_with(Some(population.most), population, sample, goal)
        })
    }

    fn row_selection(&self) -> RowSelection {
        RowSelection::WithReplacement
    }

    /// No sum can pass its threshold in fewer draws than this, so they are all made at once.
    fn pilot_rows(&self, goal: Goal) -> u64 {
        let fewest_draws = |e| threshold(k1(goal.confidence), 1.0, e) as u64;
        goal.bound.relative.map_or(crate::PILOT_ROWS, fewest_draws)
    }

    fn refusal(&self, query: &QueryFeatures) -> Option<&'static str> {
        query.common_refusal().or(query.match_refusal()).or(if !query.has_only_ungrouped_totals || query.is_union {
            Some("METHOD lns and ilns estimate only counts and sums, with no GROUP BY or union; use METHOD auto")
        } else if query.has_absolute_bound {
            Some("METHOD lns and ilns take only a relative error; write WITHIN as a percentage, or use METHOD auto")
        } else {
            None
        })
    }

    fn negative_value_refusal(&self) -> Option<&'static str> {
        Some(
            "METHOD lns and ilns sample until a sum reaches a threshold, so no value may be negative; use METHOD auto",
        )
    }
}

/// The paper's constant `k1`: the squared normal quantile at `(1 + sqrt(p)) / 2`, for confidence `p`.
pub fn k1(confidence: Confidence) -> f64 {
    Confidence::new(confidence.level().sqrt()).unwrap_or(confidence).z().powi(2)
}

/// The sum at which sampling stops, for relative error `e`, if no value is above `b`. This is the first stopping
/// condition in the algorithm's figure 1, with `d = 1/e`.
pub fn threshold(k1: f64, b: f64, e: f64) -> f64 {
    k1 * b * (1.0 / e) * (1.0 / e + 1.0)
}

/// Returns the next round for the [`threshold`] with this `b`, or `None` once the sum has passed it. If there is no `b`
/// yet, or no relative error to aim for, the sample doubles.
pub(super) fn next_with(
    b: Option<f64>,
    population: &Population,
    sample: Moments,
    goal: Goal,
) -> Option<Next<u64>> {
    let e = goal.bound.relative.unwrap_or(0.0);
    match b.filter(|_| e > 0.0) {
        Some(b) => {
            next(sample, threshold(k1(goal.confidence), b, e), population.most, population.rows)
        }
        None => Some(Next::Pilot(population.rows.min(2 * sample.rows))),
    }
}

/// Returns the next round, or `None` once the sum has passed the threshold. No value is above `most`.
///
/// The paper draws one row at a time. Here the draws come in rounds, which shrink as the sum nears the threshold. In
/// place of the paper's second stopping condition, the sample never exceeds `rows` draws, because reading the table
/// exactly would then cost no more.
fn next(sample: Moments, threshold: f64, most: f64, rows: u64) -> Option<Next<u64>> {
    let m = sample.rows as f64;
    let missing = threshold - sample.sum;
    let expected = missing / sample.mean();
    // A mean from few hits is unreliable, so a round that relies on it at most doubles the sample.
    let trusted = (STRIDE * expected).min(m);
    let step = (missing / most).max(trusted).max(OVERSHOOT * m).max(1.0);
    let size = |more: f64| (m + more).ceil().min(rows as f64) as u64;
    (missing > 0.0).then(|| Next::Grow { now: size(step), wanted: size(expected.max(step)) })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_constant_and_the_papers_worked_example() {
        let constants = [0.8, 0.9, 0.95, 0.99].map(|level| k1(Confidence::new(level).unwrap()));
        assert_eq!(constants.map(|k1| (10.0 * k1).round()), [26.0, 38.0, 50.0, 79.0]);
        assert!((threshold(2.6, 1.0, 0.1) - 286.0).abs() < 1e-9);
    }

    #[test]
    fn rounds_stop_where_single_draws_would_or_at_the_tables_size() {
        let drawn = |every: u64| {
            let mut rows = 286;
            while let Some(Next::Grow { now, .. }) =
                next(Moments::of_hits(rows, rows / every), 286.0, 1.0, 10_000)
                    .filter(|_| rows < 10_000)
            {
                rows = now;
            }
            rows
        };
        assert!((1430..=1436).contains(&drawn(5)));
        assert_eq!(drawn(50), 10_000);
    }
}
