//! What the caller asked for: an error bound and a confidence level.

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

/// How many chances an interval has to be the one that is reported.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Looks {
    /// Its width decides when to stop, and that says little about whether it holds.
    One,
    /// Where its ends fall decides, at any round.
    EachRound,
    /// Someone who sees the intervals chooses when to stop.
    Watched,
}

impl Confidence {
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

    /// The level at which this many intervals must each hold, for all to hold together at this one.
    #[must_use]
    pub fn shared_by(self, intervals: f64) -> Self {
        let each = || Self::new(1.0 - (1.0 - self.level) / intervals).unwrap_or(self);
        if intervals > 1.0 { Self { looks: self.looks, ..each() } } else { self }
    }

    /// The same level, for intervals that must all hold, so that a user may stop at whichever they like.
    #[must_use]
    pub fn watched(self) -> Self {
        Self { looks: Looks::Watched, ..self }
    }

    /// The same level, for a decision that any round may make, such as which side of a threshold a
    /// value is on. Each round is one more chance to be wrong, so the intervals must all hold.
    #[must_use]
    pub fn sequential(self) -> Self {
        if self.looks == Looks::One { Self { looks: Looks::EachRound, ..self } } else { self }
    }

    /// The quantile for an interval on `m` rows, with `g` of them unread. A watched one is the boundary of
    /// a normal mixture, which a random walk ever crosses with the chance of a miss.
    pub fn z_at(self, m: f64, g: f64) -> f64 {
        let t = m / (crate::PILOT_ROWS as f64 * g);
        // The boundary soars below a pilot's size, where there are too few rounds to need that.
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

    /// The quantile for intervals. It holds a tenth of the misses back, to pay for stopping at the
    /// first round that looks good enough.
    pub fn guarded_z(self) -> f64 {
        self.guarded_z
    }
}

/// The error allowed. Meeting either part is enough; with neither, no interval meets it.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Bound {
    /// A share of the true value, above 0 and below 1.
    pub relative: Option<f64>,
    /// A distance, above 0.
    pub absolute: Option<f64>,
    /// A share of the value that the cell would have with no groups. [`Self::given_total`] applies it.
    pub of_total: Option<f64>,
}

impl Bound {
    pub fn relative(e: f64) -> Self {
        Self { relative: Some(e), ..Self::default() }
    }

    pub fn absolute(e: f64) -> Self {
        Self { absolute: Some(e), ..Self::default() }
    }

    /// The bound on a group, given the interval of the ungrouped value. It takes the end nearer zero.
    #[must_use]
    pub fn given_total(self, low: f64, high: f64) -> Self {
        let nearer = if low * high > 0.0 { low.abs().min(high.abs()) } else { 0.0 };
        let distance = self.of_total.map(|e| e * nearer).filter(|&distance| distance > 0.0);
        let absolute = self.absolute.into_iter().chain(distance).reduce(f64::max);
        Self { relative: self.relative, absolute, of_total: None }
    }

    /// How many times too wide the interval is, on its worse side.
    pub fn excess(self, Interval { value, low, high }: Interval) -> f64 {
        let (below, above) = self.allowed(value);
        let excess = ((value - low) / below).max((high - value) / above);
        if excess.is_nan() { f64::INFINITY } else { excess }
    }

    /// Whether the value is within the bound of every truth that the interval allows.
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

    /// How far below and above `value` an interval may reach.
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
