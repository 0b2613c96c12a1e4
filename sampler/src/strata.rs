//! Stratified sampling: the interval on a total whose rows are divided into strata, each sampled at its own rate.
//!
//! The strata are sampled independently, so their variances add. [`margins`] gives the interval, and [`sizes`] finds
//! how many rows each stratum needs for the interval to meet a bound.

use crate::{Confidence, Goal, Moments};

/// One stratum's population and sample.
#[derive(Clone, Copy, Debug)]
pub struct Stratum {
    pub rows: u64,
    pub sample: Moments,
    /// `A` and `B`: the least and the greatest value that a row of this stratum can have.
    pub least: f64,
    pub most: f64,
}

impl Stratum {
    /// The variance that the stratum's estimated total would have with a sample of `m` rows.
    fn variance_at(&self, m: f64) -> f64 {
        let n = self.rows as f64;
        n * self.sample.variance() * (n / m - 1.0)
    }

    /// The distances `D` from the sample's mean down to `least` and up to `most`.
    pub(crate) fn reaches(&self) -> [f64; 2] {
        [self.sample.mean() - self.least, self.most - self.sample.mean()]
            .map(|reach| reach.max(0.0))
    }

    /// The sample size at which the skewness rule alone gives a half-width of `allowed` on the stratum's total.
    fn rows_for_reach(&self, z: f64, reach: f64, allowed: f64) -> f64 {
        let n = self.rows as f64;
        let a = (z * z * reach / allowed).powi(2) * n;
        if a > 0.0 { 2.0 * n / (1.0 + (1.0 + 4.0 * n / a).sqrt()) } else { 0.0 }
    }
}

/// How far the interval reaches below and above the estimate. With one stratum, the result is that of simple random
/// sampling.
///
/// The skewness rule allows for a few unseen rows in the whole table, and not in each stratum. So it is applied only to
/// the stratum in which such rows would change the total most.
pub fn margins(strata: &[Stratum], confidence: Confidence) -> (f64, f64) {
    let total = |of: fn(&Stratum) -> u64| strata.iter().map(of).sum::<u64>() as f64;
    let sampled = total(|one| one.sample.rows);
    let z = confidence.z_at(sampled, 1.0 - sampled / total(|one| one.rows));
    let mut variance = 0.0;
    let mut unseen = [0.0f64; 2];
    for stratum in strata.iter().filter(|stratum| stratum.sample.rows < stratum.rows) {
        let n = stratum.rows as f64;
        let m = stratum.sample.rows as f64;
        variance += stratum.variance_at(m);
        for (unseen, reach) in unseen.iter_mut().zip(stratum.reaches()) {
            *unseen = unseen.max((1.0 - m / n) * (z * reach * n / m).powi(2));
        }
    }
    unseen.map(|unseen| z * (variance + unseen).sqrt()).into()
}

/// Returns about the smallest sample size for each stratum that meets the goal, if the total is `value`.
///
/// Each stratum first gets the rows that the skewness rule needs for its range. Beyond those, sizes are in proportion
/// to `shares`, at a scale that is found by bisection.
pub fn sizes(strata: &[Stratum], shares: &[f64], value: f64, goal: Goal) -> Vec<f64> {
    /// The shares of the half-width that are tried for the skewness rule; the variance gets the rest. The share that
    /// needs the fewest rows is used.
    const FOR_RANGE: [f64; 4] = [0.15, 0.4, 0.7, 0.97];
    const HALVINGS: usize = 12;
    let z = goal.confidence.guarded_z();
    let allowed: [f64; 2] = goal.bound.allowed(value).into();
    let everything = || strata.iter().map(|stratum| stratum.rows as f64).collect();
    let narrower = allowed[0].min(allowed[1]);
    if narrower.is_nan() || narrower <= 0.0 {
        return everything();
    }
    let scale_for = |rows: fn(&Stratum) -> u64| {
        strata.iter().zip(shares).map(move |(stratum, share)| rows(stratum) as f64 / share)
    };
    let least_scale = scale_for(|one| one.sample.rows).fold(f64::INFINITY, f64::min);
    let most_scale =
        scale_for(|one| one.rows).filter(|scale| scale.is_finite()).fold(0.0, f64::max);
    let attempt = |for_range: f64| -> Vec<f64> {
        let floor = |stratum: &Stratum| {
            let sides = stratum.reaches().into_iter().zip(allowed);
            let needs =
                sides.map(|(reach, side)| stratum.rows_for_reach(z, reach, for_range * side));
            needs.fold(stratum.sample.rows as f64, f64::max)
        };
        let floors: Vec<f64> = strata.iter().map(floor).collect();
        let size =
            |at: usize, scale: f64| floors[at].max(scale * shares[at]).min(strata[at].rows as f64);
        let suffices = |scale: f64| {
            let variance: f64 =
                (0..strata.len()).map(|at| strata[at].variance_at(size(at, scale))).sum();
            z * z * variance <= (1.0 - for_range * for_range) * narrower * narrower
        };
        let mut low = least_scale.min(most_scale);
        let mut high = most_scale;
        for _ in 0..HALVINGS {
            let middle = (low * high).sqrt();
            *(if suffices(middle) { &mut high } else { &mut low }) = middle;
        }
        (0..strata.len()).map(|at| size(at, high)).collect()
    };
    let total = |sizes: &Vec<f64>| sizes.iter().sum::<f64>();
    FOR_RANGE.map(attempt).into_iter().min_by(|a, b| total(a).total_cmp(&total(b))).expect("four")
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Bound;

    const ONE: Stratum = Stratum {
        rows: 1_000_000,
        sample: Moments { rows: 10_000, sum: 200.0, squares: 200.0 },
        least: 0.0,
        most: 1.0,
    };

    #[test]
    fn one_stratum_is_a_plain_sample() {
        let goal =
            Goal { bound: Bound::relative(0.05), confidence: Confidence::new(0.95).unwrap() };
        let (below, above) = margins(&[ONE], goal.confidence);
        assert_eq!([20_000.0 - below, 20_000.0 + above].map(f64::round), [17_207.0, 22_820.0]);
        assert!((sizes(&[ONE], &[1.0], 20_000.0, goal)[0] / 79_908.0 - 1.0).abs() < 0.03);
    }
}
