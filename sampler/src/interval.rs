//! The confidence interval on a total, from a simple random sample of rows.
//!
//! It is the normal approximation with the finite-population correction, and one more term:
//!
//! ```text
//! h(D) = z sqrt((g/m) (s² + z² D²/m))
//! low = N (mean - h(mean - A))        high = N (mean + h(B - mean))
//! ```
//!
//! The `D` term is called the *skewness rule* throughout Ballpark. A sample's variance says nothing about rare extreme
//! rows that the sample has missed, so each side allows for a few unseen rows at its end of the range `[A, B]`.

use crate::{Confidence, Moments};

/// An estimate, with the ends of its confidence interval.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Interval {
    pub value: f64,
    pub low: f64,
    pub high: f64,
}

/// What is known of a total before any row is sampled.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Population {
    /// `N`, the rows that are sampled from.
    pub rows: u64,
    /// `A`, the least value that a row can have.
    pub least: f64,
    /// `B`, the greatest value that a row can have.
    pub most: f64,
    /// The exact total of the rows that are not estimated: the table's tail, the take-all stratum, and segments that
    /// are counted from their zone maps.
    pub known: f64,
    /// Whether every value is 0 or 1.
    pub binary: bool,
    /// Whether a row's value is itself estimated, from a random subset of its join matches. This is two-stage sampling,
    /// in which reading every row does not make the total exact.
    pub subsampled: bool,
}

/// `h(D)`: the half-width on the mean, for the side whose end of the range is `reach` away from the mean.
///
/// Because of the skewness rule, the result is above zero even for a sample with no hits, all hits or no variance.
fn half_width(z: f64, m: f64, g: f64, variance: f64, reach: f64) -> f64 {
    z * (g / m * (variance + (z * reach).powi(2) / m)).sqrt()
}

impl Population {
    /// The least and the greatest total that are possible, whatever values the unread rows have.
    pub fn certain(&self, sample: Moments) -> (f64, f64) {
        let sample = if self.subsampled { Moments::default() } else { sample };
        let seen = self.known + sample.sum;
        let unread = (self.rows - sample.rows) as f64;
        let with = |value: f64| if unread == 0.0 { seen } else { seen + unread * value };
        (with(self.least), with(self.most))
    }

    /// How much each sampled row lowers the finite-population correction: `1/N`, or zero if there is no correction.
    pub(crate) fn depletion(&self) -> f64 {
        if self.subsampled { 0.0 } else { 1.0 / self.rows as f64 }
    }

    /// The estimated total: the known part, plus `N` times the sample's mean.
    pub fn estimate(&self, sample: Moments) -> f64 {
        self.known + self.rows as f64 * sample.mean()
    }

    /// The interval on the total. The sample must have at least one row. The caller clips the ends to
    /// [`Self::certain`].
    pub fn interval(&self, sample: Moments, confidence: Confidence) -> Interval {
        let n = self.rows as f64;
        let m = sample.rows as f64;
        let mean = sample.mean();
        let g = if self.subsampled { 1.0 } else { 1.0 - m / n };
        let side = |reach| n * half_width(confidence.z_at(m, g), m, g, sample.variance(), reach);
        let value = self.estimate(sample);
        Interval {
            value,
            low: value - side(mean - self.least),
            high: value + side(self.most - mean),
        }
    }
}

/// A million rows whose values are 0 or 1, for tests.
#[cfg(test)]
pub(crate) const MILLION: Population = Population {
    rows: 1_000_000,
    least: 0.0,
    most: 1.0,
    known: 0.0,
    binary: true,
    subsampled: false,
};

#[cfg(test)]
mod tests {
    use super::*;

    fn interval(rows: u64, hits: u64) -> Interval {
        MILLION.interval(Moments::of_hits(rows, hits), Confidence::new(0.95).unwrap())
    }

    #[test]
    fn a_worked_example() {
        let Interval { value, low, high } = interval(10_000, 200);
        assert_eq!([value, low, high].map(f64::round), [20_000.0, 17_207.0, 22_820.0]);
    }

    #[test]
    fn no_hits_and_all_hits_leave_room_for_the_unseen() {
        assert!(interval(1000, 0).high > 3000.0);
        assert!(interval(1000, 1000).low < 997_000.0);
    }

    #[test]
    fn a_walk_over_every_row_is_not_exact() {
        let walked = Population { subsampled: true, ..MILLION };
        let all = Moments::of_hits(1_000_000, 7000);
        assert!(walked.interval(all, Confidence::new(0.95).unwrap()).high > 7100.0);
        assert_eq!(walked.certain(all), (0.0, 1e6));
    }

    #[test]
    fn a_full_read_is_exact() {
        assert_eq!(interval(1_000_000, 7), Interval { value: 7.0, low: 7.0, high: 7.0 });
    }
}
