//! The allocation of rows for `SAMPLING partitioned`. It follows the greedy rule of Jermaine, Arumugam, Pol and Dobra
//! (2008), section 7.2: each further row goes to the partition where it reduces the variance most.
//!
//! One more row from a partition reduces the variance by about `(N s / m)²`. Greedy choices keep that equal in all
//! partitions, so they end with `m` in proportion to `N s`, which is Neyman allocation. A whole round is therefore
//! allocated at once. This is not a stopping rule of its own; `METHOD auto` decides when to stop.

use crate::Confidence;
use crate::strata::Stratum;

/// The least size of each partition's pilot.
pub const PILOT_ROWS: u64 = 64;
/// A partition's standard deviation is replaced by the pooled one if it is within this factor of it. Such small
/// differences are mostly noise. Following them would give fewer rows to the partitions whose samples came out low, and
/// so bias the total.
const ALIKE: f64 = 1.5;

/// Returns `N s` for each partition, to which its sample size should be proportional.
pub fn shares(partitions: &[Stratum], confidence: Confidence) -> Vec<f64> {
    // As in the interval, a partition may hold a few unseen rows at the end of its range.
    let variance = |one: &Stratum| {
        let [below, above] = one.reaches();
        one.sample.variance() + (confidence.z() * below.max(above)).powi(2) / one.sample.rows as f64
    };
    let rows: f64 = partitions.iter().map(|one| one.rows as f64).sum();
    let pooled =
        (partitions.iter().map(|one| one.rows as f64 * variance(one)).sum::<f64>() / rows).sqrt();
    let share = |one: &Stratum| {
        let own = variance(one).sqrt();
        one.rows as f64
            * if (pooled / ALIKE..=pooled * ALIKE).contains(&own) { pooled } else { own }
    };
    partitions.iter().map(share).collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Moments;

    #[test]
    fn shares_are_where_row_by_row_greed_ends() {
        let partition = |(rows, deviation): (u64, f64)| {
            let sample = Moments { rows: 1000, sum: 0.0, squares: 999.0 * deviation * deviation };
            Stratum { rows, sample, least: 0.0, most: 0.0 }
        };
        let partitions = [(1_000_000, 100.0), (9_000_000, 1.0), (5_000_000, 4.0)].map(partition);
        let mut sizes = [1.0f64; 3];
        for _ in 0..100_000 {
            let reduction = |&at: &usize| {
                let Stratum { rows, sample, .. } = partitions[at];
                (rows as f64).powi(2) * sample.variance() / (sizes[at] * (sizes[at] + 1.0))
            };
            let best = (0..3).max_by(|a, b| reduction(a).total_cmp(&reduction(b))).unwrap();
            sizes[best] += 1.0;
        }
        let shares = shares(&partitions, Confidence::new(0.95).unwrap());
        assert!(
            (0..3).all(|at| (shares[at] / shares[0] * sizes[0] / sizes[at] - 1.0).abs() < 0.001)
        );
    }
}
