//! The accuracy that a query asks for: an error [`Bound`] and a [`Confidence`] level.
//!
//! The level gives the quantile `z` that scales every interval. An estimate looks at its intervals after each round,
//! and every look is a chance to stop on a wrong one, so `z` also depends on how the looks are used. Where they can
//! steer the stop, `z` is the boundary of a normal-mixture confidence sequence, whose intervals hold at all rounds at
//! once.

use crate::Interval;
use statrs::function::erf::erfc_inv;
use std::f64::consts::SQRT_2;

/// A level strictly between 0 and 1. `CONFIDENCE 100%` is planned as exact and never gets here.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Confidence {
    level: f64,
    z: f64,
    guarded_z: f64,
    looks: Looks,
}

/// How many chances an interval has to be the one that is reported, which decides how wide it must be.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Looks {
    /// In effect one. The interval's width decides when to stop, and the width says little about whether it holds.
    One,
    /// One a round. Sampling stops when the interval's ends fall on one side of a threshold.
    EachRound,
    /// Any number. A user who sees the intervals chooses when to stop.
    Watched,
}

impl Confidence {
    /// Returns `None` unless `level` is strictly between 0 and 1.
    pub fn new(level: f64) -> Option<Self> {
        let two_sided = |miss: f64| SQRT_2 * erfc_inv(miss);
        // Asking for the good range, not the bad one, refuses NaN too.
        (level > 0.0 && level < 1.0).then(|| {
            let miss = 1.0 - level;
            Self { level, z: two_sided(miss), guarded_z: two_sided(0.9 * miss), looks: Looks::One }
        })
    }

    pub fn level(self) -> f64 {
        self.level
    }

    /// The Bonferroni correction: the level at which each of this many intervals must hold, so that all hold together
    /// at the level of `self`.
    #[must_use]
    pub fn shared_by(self, intervals: f64) -> Self {
        let each = || Self::new(1.0 - (1.0 - self.level) / intervals).unwrap_or(self);
        if intervals > 1.0 { Self { looks: self.looks, ..each() } } else { self }
    }

    /// The same level for a confidence sequence, so that a user who watches the intervals may stop at any of them.
    #[must_use]
    pub fn watched(self) -> Self {
        Self { looks: Looks::Watched, ..self }
    }

    /// The same level for a decision that any round may make, such as which side of a threshold a value is on. Each
    /// round is one more chance to be wrong, so the intervals of all rounds must hold together.
    #[must_use]
    pub fn sequential(self) -> Self {
        if self.looks == Looks::One { Self { looks: Looks::EachRound, ..self } } else { self }
    }

    /// The quantile `z` for an interval on `m` sampled rows, when the share `g` of the population is unread.
    ///
    /// For a plain interval it is [`Self::guarded_z`]. For a watched or sequential one it is the normal-mixture
    /// boundary: the chance that the sample's error ever crosses it is at most `1 - level`.
    pub fn z_at(self, m: f64, g: f64) -> f64 {
        let t = m / (crate::PILOT_ROWS as f64 * g);
        // The boundary rises steeply for samples smaller than a pilot, but too few rounds are that small to need it.
        let t = if self.looks == Looks::EachRound { t.max(1.0) } else { t };
        match self.looks != Looks::One && t.is_normal() {
            true => ((1.0 + 1.0 / t) * (t.ln_1p() - 2.0 * (1.0 - self.level).ln())).sqrt(),
            false => self.guarded_z,
        }
    }

    /// The normal quantile that leaves `1 - level` in the two tails.
    pub fn z(self) -> f64 {
        self.z
    }

    /// The quantile for plain intervals. It leaves only `0.9 (1 - level)` in the tails. The other tenth makes up for
    /// stopping at the first round whose interval is narrow enough.
    pub fn guarded_z(self) -> f64 {
        self.guarded_z
    }
}

/// The error that a query allows. An interval that meets any one part meets the bound. If no part is set, no interval
/// meets it.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Bound {
    /// A share of the true value, above 0 and below 1.
    pub relative: Option<f64>,
    /// A distance from the true value, above 0.
    pub absolute: Option<f64>,
    /// A share of the value that the output would have with no `GROUP BY`. It has no effect until [`Self::given_total`]
    /// converts it to a distance.
    pub of_total: Option<f64>,
}

impl Bound {
    pub fn relative(e: f64) -> Self {
        Self { relative: Some(e), ..Self::default() }
    }

    pub fn absolute(e: f64) -> Self {
        Self { absolute: Some(e), ..Self::default() }
    }

    /// Converts `of_total` to an absolute bound, given the interval of the ungrouped value. To be safe, the share is
    /// taken of that interval's end nearer zero.
    #[must_use]
    pub fn given_total(self, low: f64, high: f64) -> Self {
        let nearer = if low * high > 0.0 { low.abs().min(high.abs()) } else { 0.0 };
        let distance = self.of_total.map(|e| e * nearer).filter(|&distance| distance > 0.0);
        let absolute = self.absolute.into_iter().chain(distance).reduce(f64::max);
        Self { relative: self.relative, absolute, of_total: None }
    }

    /// How many times too wide the interval is, on its worse side. It is infinite if the interval has no value.
    pub fn excess(self, Interval { value, low, high }: Interval) -> f64 {
        let (below, above) = self.allowed(value);
        let excess = ((value - low) / below).max((high - value) / above);
        if excess.is_nan() { f64::INFINITY } else { excess }
    }

    /// Whether the estimate is within the bound of every true value that the interval allows. An interval that includes
    /// zero can never meet a relative bound.
    pub fn is_met(self, Interval { value, low, high }: Interval) -> bool {
        let relative = |e: f64| {
            let is_finite = (high - low).is_finite();
            is_finite
                && low * high > 0.0
                && value - low <= e * low.abs()
                && high - value <= e * high.abs()
        };
        self.relative.is_some_and(relative)
            || self.absolute.is_some_and(|e| value - low <= e && high - value <= e)
    }

    /// How far below and above `value` an interval may reach. A relative error is a share of the true value, and not of
    /// the estimate, so there is less room towards zero than away from it.
    pub fn allowed(self, value: f64) -> (f64, f64) {
        let e = self.relative.unwrap_or(0.0);
        let inward = value.abs() * e / (1.0 + e);
        let outward = value.abs() * e / (1.0 - e);
        let (below, above) = if value >= 0.0 { (inward, outward) } else { (outward, inward) };
        let absolute = self.absolute.unwrap_or(0.0);
        (below.max(absolute), above.max(absolute))
    }

    /// The bound as a share of `value`, for formulas that know only relative error.
    pub fn relative_to(self, value: f64) -> f64 {
        self.absolute.map_or(0.0, |e| e / value.abs()).max(self.relative.unwrap_or(0.0))
    }
}

/// What an interval must achieve: to lie within `bound`, at this `confidence`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Goal {
    pub bound: Bound,
    pub confidence: Confidence,
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn quantiles_at_95_percent() {
        let confidence = Confidence::new(0.95).unwrap();
        assert!((confidence.z() - 1.960).abs() < 5e-4);
        assert!((confidence.guarded_z() - 2.005).abs() < 5e-4);
        assert_eq!([0.0, 1.0, f64::NAN].map(Confidence::new), [None; 3]);
    }

    #[test]
    fn watched_intervals_are_wider() {
        let confidence = Confidence::new(0.95).unwrap();
        let widening = |m| (10.0 * confidence.watched().z_at(m, 1.0) / confidence.z()).round();
        assert_eq!([1e4, 1e6, 1e8].map(widening), [15.0, 18.0, 21.0]);
    }

    #[test]
    fn a_share_of_the_total_is_taken_at_its_end_nearer_zero() {
        let bound = Bound { of_total: Some(0.1), ..Bound::default() };
        assert_eq!(bound.given_total(-300.0, -200.0), Bound::absolute(20.0));
        assert_eq!(bound.given_total(-1.0, 200.0), Bound::default());
    }

    #[test]
    fn a_relative_bound_is_relative_to_the_truth() {
        let bound = Bound::relative(0.1);
        assert!(bound.is_met(Interval { value: 100.0, low: 91.0, high: 111.0 }));
        assert!(!bound.is_met(Interval { value: 100.0, low: 90.0, high: 100.0 }));
        assert!(!bound.is_met(Interval { value: 0.0, low: 0.0, high: 0.0 }));
    }
}
