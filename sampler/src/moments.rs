//! The running sums from which a sample's mean and variance are computed. Sums from different rounds can simply be
//! added, so no sampled row has to be kept.

/// The count, sum and sum of squares of the sampled rows' values, zeros included.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Moments {
    pub rows: u64,
    pub sum: f64,
    pub squares: f64,
}

impl Moments {
    /// A sample of `rows` values, of which `hits` are 1 and the rest are 0.
    #[cfg(test)]
    pub(crate) fn of_hits(rows: u64, hits: u64) -> Self {
        Self { rows, sum: hits as f64, squares: hits as f64 }
    }

    /// The sample mean, or zero if there are no rows.
    pub fn mean(self) -> f64 {
        self.sum / self.rows.max(1) as f64
    }

    /// The mean squared deviation, which divides by `m` and not by `m - 1`. The 1991 paper calls it `v²`.
    pub fn plain_variance(self) -> f64 {
        (self.squares / self.rows as f64 - self.mean().powi(2)).max(0.0)
    }

    /// The unbiased sample variance, `s²`. It is zero for a single row.
    pub fn variance(self) -> f64 {
        self.plain_variance() * self.rows as f64 / (self.rows.max(2) - 1) as f64
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The values 2, 4, 4, 4, 5, 5, 7 and 9 have a mean of 5, and their squared deviations add up to 32.
    #[test]
    fn the_two_variances_divide_by_m_and_by_m_less_one() {
        let sample = Moments { rows: 8, sum: 40.0, squares: 232.0 };
        assert_eq!(sample.mean(), 5.0);
        assert_eq!(sample.plain_variance(), 32.0 / 8.0);
        assert_eq!(sample.variance(), 32.0 / 7.0);
    }

    #[test]
    fn fewer_than_two_rows_have_no_variance() {
        assert_eq!(Moments::default().mean(), 0.0);
        assert_eq!(Moments::default().variance(), 0.0);
        assert_eq!(Moments { rows: 1, sum: 3.0, squares: 9.0 }.variance(), 0.0);
    }

    #[test]
    fn rounding_cannot_make_a_variance_negative() {
        let rounded_down = Moments { rows: 2, sum: 2.0, squares: 2f64.next_down() };
        assert_eq!(rounded_down.variance(), 0.0);
    }
}
