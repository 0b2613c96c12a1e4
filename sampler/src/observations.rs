//! The values that a sample keeps for a quantile, arranged so that the value at any rank is found without a scan.
//!
//! A cell asks for several intervals in each round, and each interval needs four ranks. So the values are sorted once a
//! round, and a rank is then an index, or a binary search if the values have weights.

use std::sync::{Mutex, PoisonError};

/// One value of a quantile's argument, from one joined row.
#[derive(Clone, Copy, Debug)]
pub struct Observation {
    pub value: f64,
    /// The number of joined rows that the value stands for.
    pub weight: f64,
    /// The number of the sampled row that the value came from, or `None` if its row was read with certainty.
    pub unit: Option<u64>,
}

/// An integer that is ordered as [`f64::total_cmp`] orders its float. Integers sort faster than floats do.
type Key = i64;

/// Inverts all but the sign of a negative number's bits. Doing so twice gives the bits back.
fn reflected(bits: i64) -> i64 {
    if bits < 0 { bits ^ i64::MAX } else { bits }
}

/// Consecutive values that have the same weight and unit.
struct Run {
    end: usize,
    weight: f64,
    unit: Option<u64>,
}

/// Values whose rows all had the same chance to be read.
#[derive(Default)]
struct Stratum {
    /// The values in the order of their arrival, which `runs` divides.
    arrived: Vec<Key>,
    runs: Vec<Run>,
    /// Whether some weight is not 1.
    is_weighted: bool,
    /// The sum of the squared weights.
    squares: f64,
    sorted: Vec<Key>,
    /// The running total of the weights of `sorted`. It is empty unless the stratum is weighted.
    running: Vec<f64>,
}

impl Stratum {
    #[inline]
    fn push(&mut self, Observation { value, weight, unit }: Observation) {
        self.arrived.push(reflected(value.to_bits() as i64));
        self.squares += weight * weight;
        let end = self.arrived.len();
        match self.runs.last_mut() {
            Some(run) if run.weight == weight && run.unit == unit => run.end = end,
            _ => {
                self.is_weighted |= weight != 1.0;
                self.runs.push(Run { end, weight, unit });
            }
        }
    }

    /// Each run with its values.
    fn runs(&self) -> impl Iterator<Item = (&Run, &[Key])> {
        let starts = std::iter::once(0).chain(self.runs.iter().map(|run| run.end));
        self.runs.iter().zip(starts).map(|(run, start)| (run, &self.arrived[start..run.end]))
    }

    fn sort(&mut self) {
        let earlier = self.sorted.len();
        if earlier == self.arrived.len() {
            return;
        }
        if !self.is_weighted {
            self.sorted.extend(&self.arrived[earlier..]);
            self.sorted[earlier..].sort_unstable();
            // The stable sort detects the two sorted runs, and only merges them.
            return self.sorted.sort();
        }
        let weighted =
            self.runs().flat_map(|(run, keys)| keys.iter().map(|&key| (key, run.weight)));
        let mut weighted: Vec<(Key, f64)> = weighted.collect();
        weighted.sort_unstable_by_key(|one| one.0);
        let mut total = 0.0;
        let with_total = |(key, weight)| {
            total += weight;
            (key, total)
        };
        (self.sorted, self.running) = weighted.into_iter().map(with_total).unzip();
    }

    /// The total weight of the `count` least values.
    fn weight_of(&self, count: usize) -> f64 {
        if self.running.is_empty() || count == 0 { count as f64 } else { self.running[count - 1] }
    }

    /// The total weight of the values under `key`.
    fn weight_under(&self, key: Key) -> f64 {
        self.weight_of(self.sorted.partition_point(|&own| own < key))
    }

    /// The first value at which the running total of weights reaches `rank`. A rank outside the stratum gives the least
    /// or the greatest key, which no value has.
    fn at(&self, rank: f64) -> Key {
        let place = match &self.running[..] {
            _ if rank <= 0.0 => return Key::MIN,
            [] => (rank.ceil() as usize).saturating_sub(1),
            running => running.partition_point(|&total| total < rank),
        };
        self.sorted.get(place).copied().unwrap_or(Key::MAX)
    }
}

/// The values of one argument in one group.
///
/// Weights are in units of sampled rows. A sampled row stands for `N/m` rows and a row that was read with certainty only
/// for itself, so the latter's weight is scaled down by the sampling `fraction`, `m/N`.
#[derive(Default)]
pub struct Observations {
    sampled: Stratum,
    certain: Stratum,
    /// The results of [`Self::cluster_variance`] since the last sort, each after its `q` and `fraction`.
    variances: Mutex<Vec<([f64; 2], f64)>>,
}

impl Observations {
    /// Adds a value, which has no rank until the next [`Self::sort`].
    #[inline]
    pub fn push(&mut self, observation: Observation) {
        match observation.unit {
            Some(_) => self.sampled.push(observation),
            None => self.certain.push(observation),
        }
    }

    /// Drops the sampled values, and keeps those that were read with certainty.
    pub fn forget_sample(&mut self) {
        self.sampled = Stratum::default();
        self.variances = Mutex::default();
    }

    /// Whether values have been added since the last sort.
    pub fn needs_sort(&self) -> bool {
        [&self.sampled, &self.certain].iter().any(|one| one.sorted.len() < one.arrived.len())
    }

    pub fn sort(&mut self) {
        self.sampled.sort();
        self.certain.sort();
        self.variances = Mutex::default();
    }

    /// The least and the greatest value, if there is any.
    pub(crate) fn ends(&self) -> Option<(f64, f64)> {
        let lists = [&self.sampled.sorted, &self.certain.sorted];
        let first = lists.iter().filter_map(|list| list.first()).min()?;
        let last = lists.iter().filter_map(|list| list.last()).max()?;
        Some((value_of(*first), value_of(*last)))
    }

    /// The weight of all the values.
    pub(crate) fn total(&self, fraction: f64) -> f64 {
        let whole = |stratum: &Stratum| stratum.weight_of(stratum.sorted.len());
        whole(&self.sampled) + fraction * whole(&self.certain)
    }

    /// The sum of the squared weights of the sampled values.
    pub(crate) fn squared_weights(&self) -> f64 {
        self.sampled.squares
    }

    fn weight_under(&self, key: Key, fraction: f64) -> f64 {
        self.sampled.weight_under(key) + fraction * self.certain.weight_under(key)
    }

    /// The first value at which the running total of weights reaches `rank`, or `None` if the rank is outside the
    /// sample.
    pub(crate) fn at(&self, rank: f64, fraction: f64) -> Option<f64> {
        self.key_at(rank, fraction).map(value_of)
    }

    /// Selects from the two strata without merging them. The more of the certain values that count towards the rank,
    /// the lower is the sampled value that completes it, and the answer is where the two cross.
    fn key_at(&self, rank: f64, fraction: f64) -> Option<Key> {
        let certain = &self.certain.sorted;
        let completing = |count| self.sampled.at(rank - fraction * self.certain.weight_of(count));
        let mut low = 0;
        let mut high = certain.len();
        while low < high {
            let middle = low.midpoint(high);
            if certain[middle] < completing(middle + 1) {
                low = middle + 1;
            } else {
                high = middle;
            }
        }
        let key = completing(low).min(certain.get(low).copied().unwrap_or(Key::MAX));
        (rank > 0.0 && key != Key::MAX).then_some(key)
    }

    /// The variance of the sample's weight below the true quantile `q`, when the values of one unit are drawn together,
    /// as a cluster. It reads every value, so the result is remembered until the next sort.
    pub(crate) fn cluster_variance(&self, q: f64, fraction: f64) -> f64 {
        let mut known = self.variances.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(&(_, variance)) = known.iter().find(|one| one.0 == [q, fraction]) {
            return variance;
        }
        let variance = self.variance_by_unit(q, fraction);
        known.push(([q, fraction], variance));
        variance
    }

    /// Computes the variance in two ways, and takes the larger: as if each unit's values all fell on one side of the
    /// quantile, and as they are seen to fall. The second is larger when the heavy units lie mostly on the rarer side.
    fn variance_by_unit(&self, q: f64, fraction: f64) -> f64 {
        let rank = q * self.total(fraction);
        let Some(quantile) = self.key_at(rank, fraction) else { return 0.0 };
        // The values that tie with the quantile share equally the part of the rank that the lower ones leave.
        let under = self.weight_under(quantile, fraction);
        let tied_share = (rank - under) / (self.weight_under(quantile + 1, fraction) - under);
        let share_below =
            |&key: &Key| if key == quantile { tied_share } else { f64::from(key < quantile) };
        let part = |(run, keys): (&Run, &[Key])| {
            let weight = run.weight * keys.len() as f64;
            (run.unit, weight, run.weight * keys.iter().map(share_below).sum::<f64>() - q * weight)
        };
        let mut parts: Vec<_> = self.sampled.runs().map(part).collect();
        parts.sort_by_key(|part| part.0);
        let mut if_alike = 0.0;
        let mut as_seen = 0.0;
        for unit in parts.chunk_by(|a, b| a.0 == b.0) {
            if_alike += q * (1.0 - q) * unit.iter().map(|part| part.1).sum::<f64>().powi(2);
            as_seen += unit.iter().map(|part| part.2).sum::<f64>().powi(2);
        }
        f64::max(if_alike, as_seen)
    }
}

fn value_of(key: Key) -> f64 {
    f64::from_bits(reflected(key) as u64)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The fraction is a power of two, so that no sum of weights is rounded.
    #[test]
    fn every_rank_matches_a_walk_over_the_sorted_values() {
        for (heaviest, certain_of_five) in [(1, 0), (1, 2), (1, 5), (3, 0), (3, 2)] {
            let mut observations = Observations::default();
            let mut all = Vec::new();
            for number in 0..90u64 {
                let value = (number * 37 % 41) as f64 - 20.0;
                let weight = if number < 40 { 1.0 } else { (1 + number % heaviest) as f64 };
                let unit = (number % 5 >= certain_of_five).then_some(number / 4);
                observations.push(Observation { value, weight, unit });
                all.push((value, if unit.is_some() { weight } else { weight / 4.0 }));
                if number % 30 != 29 {
                    continue;
                }
                observations.sort();
                all.sort_by(|a, b| a.0.total_cmp(&b.0));
                for rank in (-2..1200).map(|eighths| f64::from(eighths) / 8.0) {
                    let mut below = 0.0;
                    let walked = all.iter().find(|one| {
                        below += one.1;
                        below >= rank
                    });
                    let expected = walked.filter(|_| rank > 0.0).map(|one| one.0);
                    assert_eq!(observations.at(rank, 0.25), expected, "rank {rank}");
                }
            }
        }
    }

    /// One unit has the five values above the 0.5 quantile, and five units have one value each. At 0.5 both ways give
    /// (25 + 5) / 4. With the heavy unit above the 0.8 quantile of 25 values, it adds (5 × 0.8)² as seen.
    #[test]
    fn a_heavy_unit_on_the_rarer_side_raises_the_variance() {
        let variance = |light: u64, q: f64| {
            let mut observations = Observations::default();
            for number in 0..light + 5 {
                let unit = Some(number.min(light));
                observations.push(Observation { value: number as f64, weight: 1.0, unit });
            }
            observations.sort();
            observations.cluster_variance(q, 0.0)
        };
        assert_eq!(variance(5, 0.5), 7.5);
        assert!((variance(20, 0.8) - (16.0 + 20.0 * 0.04)).abs() < 1e-9);
    }
}
