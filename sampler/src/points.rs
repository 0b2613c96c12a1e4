//! The interval for point-space sampling, in which every table of a join is sampled and the samples are joined.
//!
//! The 1991 paper calls each combination of one row from every table a *point*. The sum over the joined samples,
//! divided by the product of the sampling fractions, is an unbiased estimate of the sum over the whole join. But joined
//! rows that share a sampled row are not independent. The variance accounts for that with one term for each subset of
//! the tables:
//!
//! ```text
//! V = T² - Σ_S G_S Π_{i in S} (q_i - 1) / Π_i f_i q_i
//! ```
//!
//! Here `T` is the estimate, `f_i = m_i/N_i`, `q_i = (m_i - 1)/(N_i - 1)`, and `G_S` is in
//! [`PointSample::squared_totals`].

use crate::{Confidence, Interval};

/// The sample of one table of the join.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct TableSample {
    pub rows: u64,
    pub sampled: u64,
    /// The most joined rows that one row of this table could be part of, given the samples of the other tables.
    pub reach: f64,
}

impl TableSample {
    /// The sampling fraction, which is the chance that a given row is sampled.
    fn f(&self) -> f64 {
        self.sampled as f64 / self.rows as f64
    }

    /// The chance that a given row is sampled, if it is known that another one is.
    fn q(&self) -> f64 {
        if self.sampled == self.rows {
            1.0
        } else {
            (self.sampled - 1) as f64 / (self.rows - 1) as f64
        }
    }
}

/// A sum over the join of simple random samples. Each sample must have at least two rows, or be its whole table.
#[derive(Clone, Debug, PartialEq)]
pub struct PointSample {
    pub tables: Vec<TableSample>,
    /// The sum over the joined sample.
    pub sum: f64,
    /// The least and the most that one joined row can add. The range includes zero.
    pub range: (f64, f64),
    /// `G_S` for each set `S` of tables, indexed by the set's bit mask. To compute it, group the joined sample by its
    /// rows from `S`, and sum the squares of the groups' totals. Sets with a table that was read whole are not used.
    pub squared_totals: Vec<f64>,
}

impl PointSample {
    /// The number of points, which is the size of the tables' cross product.
    pub fn points(&self) -> f64 {
        self.tables.iter().map(|table| table.rows as f64).product()
    }

    pub fn sampled_points(&self) -> f64 {
        self.tables.iter().map(|table| table.sampled as f64).product()
    }

    /// The mean over the sampled points. For a count, it is the share of them that are in the join.
    pub fn share(&self) -> f64 {
        self.sum / self.sampled_points()
    }

    fn fraction(&self) -> f64 {
        self.tables.iter().map(TableSample::f).product()
    }

    /// The estimated sum over the whole join.
    pub fn estimate(&self) -> f64 {
        self.sum / self.fraction()
    }

    /// The unbiased estimate of the variance of [`Self::estimate`]. It can be negative.
    pub fn variance(&self) -> f64 {
        let term = |(set, squared_totals): (usize, &f64)| {
            let members = self.tables.iter().enumerate().filter(|(i, _)| set >> i & 1 == 1);
            squared_totals * members.map(|(_, table)| table.q() - 1.0).product::<f64>()
        };
        let scale: f64 = self.tables.iter().map(|table| table.f() * table.q()).product();
        self.estimate().powi(2)
            - self.squared_totals.iter().enumerate().map(term).sum::<f64>() / scale
    }

    /// The interval on the sum. The caller clips the ends to [`Self::certain`].
    ///
    /// As in the skewness rule, each side allows for a few unsampled rows of two kinds. The first has the most frequent
    /// key and the most extreme value. The second has no match, which a sample whose rows all match would not reveal.
    pub fn interval(&self, confidence: Confidence) -> Interval {
        let least = self.tables.iter().min_by(|a, b| a.f().total_cmp(&b.f())).expect("a table");
        let z = confidence.z_at(least.sampled as f64, 1.0 - least.f());
        let value = self.estimate();
        let variance = self.variance();
        let half_width = |direction: f64, extreme: f64| {
            let unseen = |t: &TableSample| {
                let unmatched = -direction * self.sum / t.sampled as f64;
                let reach = t.reach.max(1.0) * direction * extreme + unmatched.max(0.0);
                z * z * reach * (1.0 - t.f()).sqrt() / self.fraction()
            };
            let d = self.tables.iter().map(unseen).fold(0.0, f64::max);
            (z * z * variance.max(0.0) + d * d).sqrt()
        };
        let below = half_width(-1.0, self.range.0);
        let above = half_width(1.0, self.range.1);
        Interval { value, low: value - below, high: value + above }
    }

    /// The least and the greatest sum that are possible, whatever the unsampled points add.
    pub fn certain(&self) -> (f64, f64) {
        let unread = self.points() - self.sampled_points();
        let with = |value: f64| if unread == 0.0 { self.sum } else { self.sum + unread * value };
        (with(self.range.0), with(self.range.1))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Every sample of 2 from 4 rows and 3 from 5 is enumerated, so the means are exact.
    #[test]
    fn the_estimate_and_its_variance_are_unbiased() {
        let left = [1, 1, 2, 3];
        let right = [1, 1, 1, 2, 4];
        let truth = 7.0;
        let subsets = |len: u32, size| (0u32..1 << len).filter(move |set| set.count_ones() == size);
        let rows = |set: u32| (0..5).filter(move |row| set >> row & 1 == 1);
        let mut runs = Vec::new();
        for (a, b) in subsets(4, 2).flat_map(|a| subsets(5, 3).map(move |b| (a, b))) {
            let by_left =
                || rows(a).map(|i| rows(b).filter(|&j| left[i] == right[j]).count() as f64);
            let by_right = rows(b).map(|j| rows(a).filter(|&i| left[i] == right[j]).count() as f64);
            let sum: f64 = by_left().sum();
            let squared_totals =
                vec![sum * sum, by_left().map(|n| n * n).sum(), by_right.map(|n| n * n).sum(), sum];
            let tables =
                [(4, 2), (5, 3)].map(|(rows, sampled)| TableSample { rows, sampled, reach: 1.0 });
            runs.push(PointSample {
                tables: tables.into(),
                sum,
                range: (0.0, 1.0),
                squared_totals,
            });
        }
        let mean = |of: &dyn Fn(&PointSample) -> f64| runs.iter().map(of).sum::<f64>() / 60.0;
        assert!((mean(&PointSample::estimate) - truth).abs() < 1e-9);
        let spread = mean(&|run| (run.estimate() - truth).powi(2));
        assert!((mean(&PointSample::variance) - spread).abs() < 1e-9);
    }
}
