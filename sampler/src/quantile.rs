//! The interval on a quantile: two order statistics of the sample.

use crate::{Confidence, Interval};

/// A value that a joined row gave.
#[derive(Clone, Copy, Debug)]
pub struct Observation {
    pub value: f64,
    /// The joined rows that it stands for.
    pub weight: f64,
    /// The sampled row that it came from; `None` for a row that was read for certain.
    pub unit: Option<u64>,
}

pub struct QuantileSample<'a> {
    /// In order of value.
    pub observations: &'a [Observation],
    /// `m`, `m/N`, and `g`.
    pub sampled: u64,
    pub fraction: f64,
    pub unread: f64,
    /// The most weight that one sampled row can have.
    pub heaviest: f64,
}

impl QuantileSample<'_> {
    /// In sampled rows: one that was read for certain stands only for itself.
    fn weight(&self, observation: &Observation) -> f64 {
        observation.weight * if observation.unit.is_some() { 1.0 } else { self.fraction }
    }

    /// The variance of the weight that the sample has below the true quantile, before `g`. A row's
    /// matches come together, and heavy rows may all lie on one side.
    fn rank_variance(&self, q: f64, total: f64) -> f64 {
        let sampled = self.observations.iter().filter(|one| one.unit.is_some());
        if self.heaviest <= 1.0 {
            return q * (1.0 - q) * sampled.map(|one| one.weight.powi(2)).sum::<f64>();
        }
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

    /// The first value with at least this weight at or below it.
    fn at(&self, rank: f64) -> Option<f64> {
        let mut below = 0.0;
        let reached = self.observations.iter().find(|one| {
            below += self.weight(one);
            below >= rank
        });
        reached.filter(|_| rank > 0.0).map(|one| one.value)
    }

    /// `None` with no values, or if it is NaN. An end is infinite where the sample is too small to have it.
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

/// How many times its rows a quantile wants, when its interval is `excess` times too wide.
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
