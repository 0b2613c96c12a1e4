//! The interval on a total under Bernoulli sampling, in which every unit has the same independent chance of being
//! drawn.
//!
//! The cluster design draws such a sample by taking a *slice* of the range of a hash; a unit is all the rows with one
//! value of the hashed key. The number of units in the population is not known, so the total is the Horvitz-Thompson
//! estimate: the sample's sum over the chance. No certain range is known either, so the caller assumes one from the
//! sample.

use crate::stopping::auto::side_size;
use crate::{Confidence, Goal, Population};

/// The sums of a Bernoulli sample that its interval needs.
#[derive(Clone, Copy, Debug)]
pub struct Slice {
    /// `f`, the chance that a unit is in the sample.
    pub fraction: f64,
    /// About how many units are in the sample. Only the width of a confidence sequence depends on it.
    pub units: f64,
    /// The sum of the sampled units' squared values.
    pub squares: f64,
    /// The range that a unit's value is assumed to have. It includes zero.
    pub least: f64,
    pub most: f64,
}

impl Slice {
    /// How far the interval reaches below and above the estimate, with the skewness rule.
    pub fn margins(&self, confidence: Confidence) -> (f64, f64) {
        let f = self.fraction;
        let g = 1.0 - self.fraction;
        let z = confidence.z_at(self.units, g);
        let side = |reach: f64| z / f * (g * (self.squares + (z * reach).powi(2))).sqrt();
        (side(self.least), side(self.most))
    }

    /// The fraction that would meet the bound, if the total is `value` and the sample is typical.
    pub fn fraction_for(&self, value: f64, goal: Goal) -> f64 {
        // The size formula of simple random sampling gives a fraction when it is applied to a population of one.
        let whole = Population {
            rows: 1,
            least: self.least,
            most: self.most,
            known: 0.0,
            binary: false,
            subsampled: false,
        };
        let side = |reach, allowed| {
            side_size(
                &whole,
                goal.confidence.guarded_z(),
                self.squares / self.fraction,
                reach,
                allowed,
            )
        };
        let (below, above) = goal.bound.allowed(value);
        side(self.least, below).max(side(self.most, above))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Bound, Interval};

    #[test]
    fn the_fraction_that_is_asked_for_just_meets_the_bound() {
        let goal =
            Goal { bound: Bound::relative(0.05), confidence: Confidence::new(0.95).unwrap() };
        let of_hits = |fraction: f64| Slice {
            fraction,
            units: 1e6 * fraction,
            squares: 1e5 * fraction,
            least: 0.0,
            most: 1.0,
        };
        let (below, above) =
            of_hits(of_hits(0.001).fraction_for(1e5, goal)).margins(goal.confidence);
        let excess =
            goal.bound.excess(Interval { value: 1e5, low: 1e5 - below, high: 1e5 + above });
        assert!((excess - 1.0).abs() < 1e-9, "{excess}");
    }
}
