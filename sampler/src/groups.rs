//! A bound on the size of the groups that a sample may have missed.
//!
//! A small group can have no row in the sample, and is then absent from the result. The union bound gives the size
//! above which that is unlikely to have happened to any group.

use crate::Confidence;

/// The most rows that a missed group can have, at this confidence, when each of the table's `rows` is sampled with this
/// `chance`.
///
/// There are at most `N/s` groups of `s` rows or more, and each is missed with probability at most `g^s`. The result is
/// the largest `s` for which the product of the two is above `1 - level`.
pub fn max_missed_rows(rows: u64, chance: f64, confidence: Confidence) -> u64 {
    let n = rows as f64;
    let log_g = (-chance).ln_1p();
    let log_risk = (1.0 - confidence.level()).ln();
    let is_safe = |s: u64| (n / s as f64).ln() + s as f64 * log_g <= log_risk;
    let mut unsafe_size = 0;
    let mut safe_size = rows + 1;
    while safe_size - unsafe_size > 1 {
        let size = unsafe_size.midpoint(safe_size);
        *(if is_safe(size) { &mut safe_size } else { &mut unsafe_size }) = size;
    }
    unsafe_size
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_worked_example_and_both_extremes() {
        let missed = |sampled: f64| {
            max_missed_rows(336_776, sampled / 336_776.0, Confidence::new(0.95).unwrap())
        };
        assert_eq!([7808.0, 0.0, 336_776.0].map(missed), [413, 336_776, 0]);
    }
}
