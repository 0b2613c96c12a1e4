//! The distribution-free interval on a quantile, whose ends are two order statistics of the sample.
//!
//! Of `k` sampled values, the number below the true quantile `q` is about normal, with mean `k q` and variance
//! `g k q (1 - q)`. So the ends are the values whose ranks are `z` standard deviations to each side of `k q`. After a
//! join, values have weights and come in clusters. A rank is then a running total of weights, and its variance is
//! larger.

pub use crate::observations::{Observation, Observations};
use crate::{Confidence, Interval};

/// The values of one group, and the facts about the sample that they came from.
pub struct QuantileSample<'a> {
    /// The values, which must have been sorted.
    pub observations: &'a Observations,
    /// `m`, the number of sampled rows.
    pub sampled: u64,
    /// `m/N`, the sampling fraction.
    pub fraction: f64,
    /// `g`, the finite-population correction.
    pub unread: f64,
    /// The most weight that one sampled row can have.
    pub heaviest: f64,
}

impl QuantileSample<'_> {
    /// The variance of the sample's weight below the true quantile, without the finite-population correction.
    fn rank_variance(&self, q: f64) -> f64 {
        match self.heaviest <= 1.0 {
            true => q * (1.0 - q) * self.observations.squared_weights(),
            false => self.observations.cluster_variance(q, self.fraction),
        }
    }

    fn at(&self, rank: f64) -> Option<f64> {
        self.observations.at(rank, self.fraction)
    }

    /// The interval on the quantile at `share`. A negative share, or a negative zero, counts from the greatest value.
    /// With `interpolates`, the estimate may lie between two values, as for `quantile_cont`.
    ///
    /// Returns `None` if there are no values, or if the estimate from a partial sample is NaN. An end is infinite if
    /// the sample is too small to have a value at its rank.
    pub fn interval(
        &self,
        share: f64,
        interpolates: bool,
        confidence: Confidence,
    ) -> Option<Interval> {
        let (first, last) = self.observations.ends()?;
        let q = if share.is_sign_negative() { 1.0 + share } else { share };
        let z = confidence.z_at(self.sampled as f64, self.unread);
        let total = self.observations.total(self.fraction);
        // As in the skewness rule, a few heavy rows may be unseen.
        let unseen = z * (self.heaviest - 1.0).max(0.0);
        let d = z * (self.unread * (self.rank_variance(q) + unseen * unseen)).sqrt();
        let inside = |rank: f64| self.at(rank).unwrap_or(if rank > 0.0 { last } else { first });
        let value = match (total - 1.0).max(0.0) * q + 1.0 {
            rank if interpolates => {
                let below = inside(rank.floor());
                let above = inside(rank.ceil());
                below + rank.fract() * (above - below)
            }
            // Where the share falls exactly between two values, counting from the top gives the upper one.
            _ if share.is_sign_negative() => inside(total * (q + 1e-15)),
            _ => inside(total * q * (1.0 - 1e-15)),
        };
        if self.unread == 0.0 {
            return Some(Interval { value, low: value, high: value });
        }
        let low = self.at((total * q - d).floor()).unwrap_or(f64::NEG_INFINITY);
        let high = self.at((total * q + d).ceil() + 1.0).unwrap_or(f64::INFINITY);
        if value.is_nan() || low.is_nan() {
            return None;
        }
        // NaN sorts above every number.
        let high = if high.is_nan() { f64::INFINITY } else { high };
        Some(Interval { value: value.clamp(low, high), low, high })
    }
}

/// The factor by which to grow a sample whose interval is `excess` times too wide, given that the width falls as the
/// square root of the size.
pub fn quantile_growth(excess: f64) -> f64 {
    excess.powi(2).max(1.25)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn interval(count: u64, q: f64) -> Interval {
        let one = |rank| Observation { value: rank as f64, weight: 1.0, unit: Some(rank) };
        let mut observations = Observations::default();
        (1..=count).for_each(|rank| observations.push(one(rank)));
        observations.sort();
        let sample = QuantileSample {
            observations: &observations,
            sampled: count,
            fraction: 0.0,
            unread: 1.0,
            heaviest: 1.0,
        };
        sample.interval(q, true, Confidence::new(0.95).unwrap()).unwrap()
    }

    /// d = 2.005 sqrt(1000 / 4) = 31.7.
    #[test]
    fn the_ends_are_the_ranks_around_the_quantile() {
        assert_eq!(interval(1000, 0.5), Interval { value: 500.5, low: 468.0, high: 533.0 });
    }

    #[test]
    fn a_small_sample_has_no_far_end() {
        assert_eq!(interval(100, 0.99).high, f64::INFINITY);
        assert_eq!(interval(3, 0.5).low, f64::NEG_INFINITY);
    }
}
