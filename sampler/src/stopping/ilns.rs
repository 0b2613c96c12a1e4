//! `METHOD ilns`: the improved adaptive sampling of Hou, Ozsoyoglu and Dogdu (1991), section 4.2.1.
//!
//! It is [`lns`] with a lower threshold. Where that rule uses the largest value that a row can have, this one uses
//! the variance over the mean, as a pilot sample shows them.

use super::lns::{self, Lns};
use super::{Next, QueryFeatures, RowSelection, Schedule, StoppingRule};
use crate::{Goal, Moments, Population};

/// The size of the pilot in the 1991 paper.
const PILOT_ROWS: u64 = 100;

pub(super) struct ImprovedLns;

impl StoppingRule for ImprovedLns {
    fn name(&self) -> &'static str {
        "ilns"
    }

    fn schedule(&self) -> Schedule {
        Schedule::Threshold(next)
    }

    fn row_selection(&self) -> RowSelection {
        RowSelection::WithReplacement
    }

    fn pilot_rows(&self, _: Goal) -> u64 {
        PILOT_ROWS
    }

    fn refusal(&self, query: &QueryFeatures) -> Option<&'static str> {
        Lns.refusal(query)
    }

    fn negative_value_refusal(&self) -> Option<&'static str> {
        Lns.negative_value_refusal()
    }
}

/// The index of dispersion, variance over mean. It is `None` while the pilot has found nothing.
fn dispersion(pilot: Moments) -> Option<f64> {
    (pilot.sum > 0.0).then(|| pilot.plain_variance() / pilot.mean())
}

/// The rule's [`ThresholdTest`](super::ThresholdTest). The first round whose sum is above zero fixes the dispersion
/// `b`, so the threshold does not move afterwards.
fn next(
    population: &Population,
    sample: Moments,
    b: &mut Option<f64>,
    goal: Goal,
) -> Option<Next<u64>> {
    *b = b.or(dispersion(sample));
    lns::next_with(*b, population, sample, goal)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::interval::MILLION;
    use crate::{Bound, Confidence};

    /// With a fifth of the rows as hits, b = 0.8, and the threshold at 10% is 5.002 × 0.8 × 110 = 440.2.
    #[test]
    fn the_first_pilot_with_hits_fixes_the_threshold() {
        let goal = Goal { bound: Bound::relative(0.1), confidence: Confidence::new(0.95).unwrap() };
        let mut b = None;
        let mut after = |rows, hits| next(&MILLION, Moments::of_hits(rows, hits), &mut b, goal);
        assert_eq!(after(100, 0), Some(Next::Pilot(200)));
        assert_eq!(after(200, 40), Some(Next::Grow { now: 601, wanted: 2201 }));
        assert!(after(800, 440).is_some());
        assert_eq!(after(800, 441), None);
    }
}
