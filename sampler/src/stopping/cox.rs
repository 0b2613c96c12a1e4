//! `METHOD cox`: double sampling, as Hou, Ozsoyoglu and Dogdu published it in 1991.
//!
//! A pilot estimates the variance, Cox's formula turns that into a sample size, and one second phase reads the
//! remaining rows. The size is never revised, so the final interval may be wider than the bound.
//!
//! Equation numbers and most symbols are the paper's. `z` is the normal quantile, `e` the relative error, `c` the
//! variance over the squared mean, `p` the share of hits, `m1` the pilot's size and `n` the population's.

use super::{Next, QueryFeatures, RowSelection, Schedule, StoppingRule};
use crate::points::PointSample;
use crate::{Goal, Moments, Population};

pub(super) struct Cox;

impl StoppingRule for Cox {
    fn name(&self) -> &'static str {
        "cox"
    }

    fn schedule(&self) -> Schedule {
        Schedule::TwoPhase
    }

    fn row_selection(&self) -> RowSelection {
        RowSelection::WholeTable
    }

    fn next_size(&self, population: &Population, pilot: Moments, goal: Goal) -> Next<u64> {
        next(population, pilot, goal)
    }

    /// Without a value to put in the formula, the paper's procedure doubles the pilot.
    fn grow_by(&self, _factor: f64, sampled: u64, rows: u64) -> Next<u64> {
        Next::Pilot(rows.min(2 * sampled))
    }

    fn next_point_sizes(&self, pilot: &PointSample, _excess: f64, goal: Goal) -> Next<Vec<u64>> {
        next_points(pilot, goal)
    }

    fn bias_factor(&self, value: f64, share: Option<f64>, goal: Goal) -> f64 {
        bias_factor(goal.confidence.z(), goal.bound.relative_to(value), share)
    }

    fn refusal(&self, query: &QueryFeatures) -> Option<&'static str> {
        query.quantile_refusal().or(query.partition_refusal())
    }

    fn point_refusal(&self, only_counts: bool) -> Option<&'static str> {
        (!only_counts).then_some(
            "with SAMPLING points, METHOD cox estimates only plain counts; use SAMPLING urn or METHOD auto",
        )
    }
}

/// Equation 4.4: the sample size if `c` were known, for sampling with replacement.
pub fn reference_size(z: f64, e: f64, c: f64) -> f64 {
    (z / e).powi(2) * c
}

/// Equation 4.6: the sample size when `c` is estimated from a pilot, for sampling with replacement.
pub fn double_sampling_size(z: f64, e: f64, c: f64, m1: f64) -> f64 {
    reference_size(z, e, c) * (1.0 + 8.0 * (e / z).powi(2) + c / m1 + 2.0 / m1)
}

/// Equation 4.6 for sampling without replacement: `c` is replaced by `c (1 - m/n)`, and the result is solved for `m`.
fn finite_size(z: f64, e: f64, c: f64, m1: f64, n: f64) -> f64 {
    // With g = 1 - m/n, the equation is the quadratic n (1 - g) = b g + a g².
    let a = reference_size(z, e, c) * c / m1;
    let b = double_sampling_size(z, e, c, m1) - a;
    let g = 2.0 * n / (b + n + ((b + n).powi(2) + 4.0 * a * n).sqrt());
    g * (b + a * g)
}

/// The three terms of equation 4.7. Their sum is the sample size for values that are 0 or 1, with replacement.
fn binary_terms(z: f64, e: f64, p: f64, m1: f64) -> [f64; 3] {
    [reference_size(z, e, (1.0 - p) / p), 3.0 / (p * (1.0 - p)), (z / e).powi(2) / (p * m1)]
}

/// Equation 5.3: the sample size for values that are 0 or 1, without replacement. Returns `n` if the equation has no
/// real root.
fn finite_binary_size(z: f64, e: f64, p: f64, m1: f64, n: f64) -> f64 {
    // A point space can have 10^20 points. So the quadratic is divided through by n², and its smaller root is computed
    // in the form that avoids cancellation.
    let [x1, x2, x3] = binary_terms(z, e, p, m1);
    let a = (n + x1) / (n * n);
    let b = 1.0 + (2.0 * x1 + x3) / n;
    let c = x1 + x2 + x3;
    let discriminant = b * b - 4.0 * a * c;
    if discriminant >= 0.0 { (2.0 * c / (b + discriminant.sqrt())).min(n) } else { n }
}

/// The factor that applies Cox's bias correction for equation 4.6 or, if `p` is given, for equation 4.7.
///
/// A correction larger than `e/8` is skipped. The formula is only a first-order term, and at `p = 0.99` it would make
/// an estimate that should be within 10% come out 29% low.
fn bias_factor(z: f64, e: f64, p: Option<f64>) -> f64 {
    let correction = (e / z).powi(2) * p.map_or(2.0, |p| 1.0 / (1.0 - p));
    if correction <= (e / 8.0).min(1.0 / 8.0) { 1.0 - correction } else { 1.0 }
}

/// Sizes the second phase. A pilot with only zeros, or only hits, has no variance to go by, and is doubled instead.
fn next(population: &Population, pilot: Moments, goal: Goal) -> Next<u64> {
    let n = population.rows as f64;
    let m1 = pilot.rows as f64;
    let mean = population.known / n + pilot.mean();
    if pilot.squares == 0.0 || (population.binary && mean == 1.0) {
        return Next::Pilot((2 * pilot.rows).clamp(1, population.rows));
    }
    let z = goal.confidence.z();
    let e = goal.bound.relative_to(n * mean);
    let size = match population.binary {
        _ if e == 0.0 || mean == 0.0 => n,
        true => finite_binary_size(z, e, mean, m1, n),
        false => finite_size(z, e, pilot.variance() / mean.powi(2), m1, n),
    };
    let size = (size.ceil() as u64).clamp(pilot.rows, population.rows);
    Next::Grow { now: size, wanted: size }
}

/// Sizes the second phase for each table of a point-space design. The paper does this only for counts.
fn next_points(pilot: &PointSample, goal: Goal) -> Next<Vec<u64>> {
    let tables = || pilot.tables.iter();
    let n = pilot.points();
    let m1 = pilot.sampled_points();
    let p = pilot.share();
    if p == 0.0 || p >= 1.0 {
        return Next::Pilot(tables().map(|table| table.rows.min(2 * table.sampled)).collect());
    }
    let z = goal.confidence.z();
    let e = goal.bound.relative_to(n * p);
    let m = if e == 0.0 { n } else { finite_binary_size(z, e, p, m1, n) };
    // The second phase is sized as if its own rows had to make all the m - m1 further points. That reproduces the
    // fractions that the paper prints, and taking the root of m/n does not.
    let more = ((m - m1).max(0.0) / n).powf(1.0 / pilot.tables.len() as f64);
    let size = |sampled: u64, rows: u64| rows.min(sampled + (more * rows as f64).ceil() as u64);
    let sizes: Vec<u64> = tables().map(|table| size(table.sampled, table.rows)).collect();
    Next::Grow { now: sizes.clone(), wanted: sizes }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Confidence;

    /// Each level, with the quantile that the paper rounds it to.
    const LEVELS: [(f64, f64); 4] = [(0.8, 1.28), (0.9, 1.645), (0.95, 1.96), (0.99, 2.575)];

    fn assert_reproduces(c: f64, reference: [f64; 4], cox: [f64; 4]) {
        for (row, (level, printed_z)) in LEVELS.into_iter().enumerate() {
            let sizes = |z| [reference_size(z, 0.1, c), double_sampling_size(z, 0.1, c, 100.0)];
            let exact_z = Confidence::new(level).unwrap().z();
            for (column, printed) in [reference[row], cox[row]].into_iter().enumerate() {
                let ours = sizes(printed_z)[column];
                let exact = sizes(exact_z)[column];
                assert!((ours - printed).abs() <= 1.0, "c {c}, {level}: {ours} for {printed}");
                assert!((exact / printed - 1.0).abs() <= 0.005, "c {c}: {exact} for {printed}");
            }
        }
    }

    #[test]
    fn table_4_1() {
        assert_reproduces(4.0, [655., 1082., 1537., 2652.], [727., 1179., 1661., 2843.]);
        assert_reproduces(1.0, [164., 271., 384., 663.], [177., 287., 404., 691.]);
    }

    #[test]
    fn table_4_2() {
        assert_reproduces(11.276, [1847., 3051., 4332., 7477.], [2183., 3546., 4997., 8559.]);
        assert_reproduces(2.818, [462., 763., 1083., 1869.], [507., 822., 1157., 1981.]);
    }

    #[test]
    fn sizes_for_zeros_and_ones() {
        let with_replacement: f64 = binary_terms(1.96, 0.1, 0.2, 200.0).iter().sum();
        assert!((with_replacement - 1565.0).abs() < 0.05);
        assert!((finite_binary_size(1.96, 0.1, 0.2, 200.0, 1e4) - 1359.1).abs() < 0.05);
        assert!((finite_binary_size(1.96, 0.1, 0.2, 200.0, 1e20) - 1565.0).abs() < 0.05);
    }

    #[test]
    fn the_finite_size_solves_its_equation() {
        let m = finite_size(1.96, 0.1, 11.276, 100.0, 1e4);
        assert!(
            (double_sampling_size(1.96, 0.1, 11.276 * (1.0 - m / 1e4), 100.0) - m).abs() < 1e-6
        );
    }

    #[test]
    fn a_large_correction_is_skipped() {
        assert!((bias_factor(2.0, 0.1, None) - 0.995).abs() < 1e-12);
        assert!((bias_factor(2.0, 0.1, Some(0.5)) - 0.995).abs() < 1e-12);
        assert_eq!(bias_factor(2.0, 0.1, Some(0.99)), 1.0);
    }
}
