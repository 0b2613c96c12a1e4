//! The distribution-free interval on a quantile, whose ends are two order statistics of the sample.
//!
//! Of `k` sampled values, the number below the true quantile `q` is about normal, with mean `k q` and variance
//! `g k q (1 - q)`. So the ends are the values whose ranks are `z` standard deviations to each side of `k q`. After a
//! join, values have weights and come in clusters. A rank is then a running total of weights, and its variance is
//! larger.

use crate::{Confidence, Interval};

/// One value of a quantile's argument, from one joined row.
#[derive(Clone, Copy, Debug)]
pub struct Observation {
    pub value: f64,
    /// The number of joined rows that the value stands for.
    pub weight: f64,
    /// The number of the sampled row that the value came from, or `None` if its row was read with certainty.
    pub unit: Option<u64>,
}

/// The values of one group, and the facts about the sample that they came from.
pub struct QuantileSample<'a> {
    /// The values, in ascending order.
    pub observations: &'a [Observation],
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
    /// An observation's weight, in units of sampled rows. A sampled row stands for `N/m` rows and a row that was read
    /// with certainty only for itself, so the latter is scaled down by `m/N`.
    fn weight(&self, observation: &Observation) -> f64 {
        observation.weight * if observation.unit.is_some() { 1.0 } else { self.fraction }
    }

    /// The variance of the sample's weight below the true quantile, without the finite-population correction. `total`
    /// is the weight of all the observations.
    fn rank_variance(&self, q: f64, total: f64) -> f64 {
        let sampled = self.observations.iter().filter(|one| one.unit.is_some());
        if self.heaviest <= 1.0 {
            return q * (1.0 - q) * sampled.map(|one| one.weight.powi(2)).sum::<f64>();
        }
        // The matches of one sampled row are drawn together, as a cluster. So the variance is computed by sampled row,
        // in two ways, and the larger is used: as if each row's matches all fell on one side of the quantile, and as
        // they are seen to fall. The second is larger when the heavy rows lie mostly on the rarer side.
        let mut below = 0.0;
        let mut parts = Vec::new();
        for one in self.observations {
            let share_below = ((q * total - below) / self.weight(one)).clamp(0.0, 1.0);
            below += self.weight(one);
            parts.extend(one.unit.map(|unit| (unit, one.weight, one.weight * (share_below - q))));
        }
        parts.sort_by_key(|part| part.0);
        let mut if_alike = 0.0;
        let mut as_seen = 0.0;
        for unit in parts.chunk_by(|a, b| a.0 == b.0) {
            if_alike += q * (1.0 - q) * unit.iter().map(|part| part.1).sum::<f64>().powi(2);
            as_seen += unit.iter().map(|part| part.2).sum::<f64>().powi(2);
        }
        f64::max(if_alike, as_seen)
    }

    /// The first value at which the running total of weights reaches `rank`, or `None` if the rank is outside the
    /// sample.
    fn at(&self, rank: f64) -> Option<f64> {
        let mut below = 0.0;
        let reached = self.observations.iter().find(|one| {
            below += self.weight(one);
            below >= rank
        });
        reached.filter(|_| rank > 0.0).map(|one| one.value)
    }

    /// The interval on the quantile `q`. With `interpolates`, the estimate may lie between two values, as for
    /// `quantile_cont`.
    ///
    /// Returns `None` if there are no values, or if the estimate from a partial sample is NaN. An end is infinite if
    /// the sample is too small to have a value at its rank.
    pub fn interval(&self, q: f64, interpolates: bool, confidence: Confidence) -> Option<Interval> {
        let first = self.observations.first()?.value;
        let last = self.observations.last()?.value;
        let z = confidence.z_at(self.sampled as f64, self.unread);
        let total: f64 = self.observations.iter().map(|one| self.weight(one)).sum();
        // As in the skewness rule, a few heavy rows may be unseen.
        let unseen = z * (self.heaviest - 1.0).max(0.0);
        let d = z * (self.unread * (self.rank_variance(q, total) + unseen * unseen)).sqrt();
        let inside = |rank: f64| self.at(rank).unwrap_or(if rank > 0.0 { last } else { first });
        let value = match (total - 1.0).max(0.0) * q + 1.0 {
            rank if interpolates => {
                let below = inside(rank.floor());
                let above = inside(rank.ceil());
                below + rank.fract() * (above - below)
            }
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
        let observations: Vec<_> = (1..=count).map(one).collect();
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
