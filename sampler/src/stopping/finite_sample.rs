//! `METHOD finite_sample`: an empirical Bernstein confidence sequence, for sampling without replacement.
//!
//! It needs no normal approximation. Its intervals hold at every round at once, for any values in `[A, B]`, and the
//! price is a larger sample than `auto` reads.
//!
//! Values are scaled to `u` in `[0, 1]`. Each round's rows get a weight `λ`, which the literature calls a *bet*. The
//! guarantee holds for any bets that depend only on earlier rounds, so each is chosen to make the interval narrow at
//! about the size where it will meet the bound.

use super::{IntervalKind, Next, QueryFeatures, StoppingRule, auto};
use crate::{Goal, Moments, Population};

/// A bet must stay well below 1, where its penalty `-ln(1 - λ) - λ` becomes infinite.
const LARGEST_BET: f64 = 0.75;
/// Each round adds this share of the rows that have been sampled so far.
const GROWTH: f64 = 0.1;

pub(super) struct FiniteSample;

impl StoppingRule for FiniteSample {
    fn name(&self) -> &'static str {
        "finite_sample"
    }

    fn interval_kind(&self) -> IntervalKind {
        IntervalKind::ConfidenceSequence(interval)
    }

    fn next_size(&self, population: &Population, sample: Moments, goal: Goal) -> Next<u64> {
        grow(auto::top_up_size(population, sample, goal) as u64, sample.rows, population.rows)
    }

    fn grow_by(&self, factor: f64, sampled: u64, rows: u64) -> Next<u64> {
        let wanted = (factor * sampled.max(1) as f64).min(rows as f64);
        grow(wanted as u64, sampled, rows)
    }

    fn refusal(&self, query: &QueryFeatures) -> Option<&'static str> {
        query.common_refusal().or(if query.samples_matches {
            Some("METHOD finite_sample needs every match of each sampled row, and SAMPLING points and walk see only some; use SAMPLING urn")
        } else if query.is_union {
            Some("METHOD finite_sample samples one table, and not a union; use METHOD auto")
        } else {
            None
        })
    }
}

/// Returns the ends of the interval on the total. `rounds` has the sums of the whole sample after each round.
fn interval(population: &Population, rounds: &[Moments], goal: Goal) -> (f64, f64) {
    let Population { least, most, known, .. } = *population;
    let n = population.rows as f64;
    let width = most - least;
    let total = |sum_of_u: f64| known + n * least + width * sum_of_u;
    let log_risk = (2.0 / (1.0 - goal.confidence.level())).ln();
    let scaled = |sample: &Moments| {
        let m = sample.rows as f64;
        let squares = sample.squares - 2.0 * least * sample.sum + m * least * least;
        [m, (sample.sum - m * least) / width, squares / (width * width)]
    };
    let deviations =
        |[m, sum, squares]: [f64; 3], k: f64| (squares - 2.0 * k * sum + m * k * k).max(0.0);
    let mut before = [0.0; 3];
    // Over the rounds, `x` sums the bets times the values, `w` sums their weights on the population's total, and `r`
    // sums the penalties for variance. The total of `u` is then `(x ± (log_risk + r)) / w`.
    let mut x = 0.0;
    let mut w = 0.0;
    let mut r = 0.0;
    for after in rounds.iter().map(scaled) {
        let [m, s, _] = before;
        let round = std::array::from_fn(|at| after[at] - before[at]);
        if round[0] == 0.0 {
            continue;
        }
        // `k` and `v` predict the mean and the variance of `u`, from the earlier rounds only.
        let k = (s + 0.5) / (m + 1.0);
        let v = (deviations(before, k) + 0.25) / (m + 1.0);
        let (below, above) = goal.bound.allowed(total(n * k));
        // `h` is the half-width to aim for. With no bound, it is about the narrowest that this round could give.
        let h = match below.min(above) / (n * width) {
            allowed if allowed > 0.0 => allowed,
            _ => (2.0 * log_risk * v / after[0]).sqrt(),
        };
        let bet = (h / (h + v)).min(LARGEST_BET);
        x += bet * (round[1] + round[0] * s / (n - m));
        w += bet * round[0] / (n - m);
        r += (-(-bet).ln_1p() - bet) * deviations(round, k);
        before = after;
    }
    match w > 0.0 && width > 0.0 {
        true => (total((x - log_risk - r) / w), total((x + log_risk + r) / w)),
        false => (total(0.0), total(n)),
    }
}

/// The next round on the way to `wanted` rows. Rounds are kept small, because a bet can be improved only between them.
fn grow(wanted: u64, sampled: u64, rows: u64) -> Next<u64> {
    let now = sampled + ((GROWTH * sampled as f64) as u64).max(1);
    Next::Grow { now: if now > rows / 2 { rows } else { now }, wanted: wanted.max(now).min(rows) }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::interval::MILLION;
    use crate::{Bound, Confidence};

    /// One round of 1,000 with 200 hits, at 10%: k = 1/2, v = 1/4, H = 1/22, so λ = 2/13.
    #[test]
    fn a_first_round_by_arithmetic() {
        let goal = Goal { bound: Bound::relative(0.1), confidence: Confidence::new(0.95).unwrap() };
        let (low, high) = interval(&MILLION, &[Moments::of_hits(1000, 200)], goal);
        let bet = 2.0 / 13.0f64;
        let margin = (40f64.ln() + 250.0 * (-(1.0 - bet).ln() - bet)) / (bet / 1000.0);
        assert!((low - (2e5 - margin)).abs() < 1e-6 && (high - (2e5 + margin)).abs() < 1e-6);
    }
}
