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
