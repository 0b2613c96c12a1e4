//! One estimated cell: an expression over *leaves*, each of which has an interval of its own.
//!
//! The leaves share the confidence, and interval arithmetic carries their ends through the expression.
//! Most cells are a single leaf, as smooth arithmetic stays inside one.

use super::estimator::{Estimator, RequiredSampleSize};
use super::form::Form;
use super::formula::{Formula, Subject};
use crate::estimate::Request;
use crate::expr::{Range, units};
use crate::limits::EXACT_FLOATS;
use crate::{ColumnId, Expr};
use ballparkdb_sampler::quantile::quantile_growth;
use ballparkdb_sampler::stopping::IntervalKind;
use ballparkdb_sampler::{Bound, Goal, Interval, Method};

/// The share of a long floating-point sum that may be rounding.
const ROUNDING: f64 = 1e-12;
/// A sequential interval reaches under twice as far as a plain one, and under this many times where the
/// skewness rule dominates. An end that moves further has crossed a step.
const STEP_JUMP: f64 = 3.5;
/// An interval that spans a step does not narrow until the sample is sure of the side, so its width says
/// nothing of the rows needed. Asking for many more keeps the rounds few, and turns early to the exact plan.
const STEP_GROWTH: f64 = 8.0;

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Leaf {
    Smooth(Formula),
    Quantile {
        argument: usize,
        q: f64,
        interpolates: bool,
    },
    Extreme {
        argument: usize,
        is_max: bool,
    },
    /// Only the exact plan computes it, for this reason.
    Unknown(&'static str),
}

#[derive(Debug)]
pub(crate) struct Cell {
    /// Its columns are the leaves' places.
    pub outer: Expr,
    pub leaves: Vec<Leaf>,
    /// The aggregates that it uses.
    pub aggregates: Vec<usize>,
}

impl Leaf {
    pub const EXTREME_REASON: &'static str = "a sample cannot bound a MIN or MAX";

    pub fn is_sampled(&self) -> bool {
        match self {
            Self::Smooth(formula) => !formula.is_exact(),
            other => matches!(other, Self::Quantile { .. }),
        }
    }

    pub fn why_unsampled(&self) -> Option<&'static str> {
        match *self {
            Self::Extreme { .. } => Some(Self::EXTREME_REASON),
            Self::Unknown(reason) => Some(reason),
            _ => None,
        }
    }

    /// For the leaf of one aggregate.
    pub fn argument(&self) -> Option<usize> {
        use Formula::*;
        match *self {
            Self::Smooth(
                Count(argument) | Sum(argument) | Average(argument) | Variance { argument, .. },
            )
            | Self::Quantile { argument, .. }
            | Self::Extreme { argument, .. } => Some(argument),
            _ => None,
        }
    }

    /// Whether the sums over all of a group's rows give this aggregate as the exact plan would.
    pub fn can_be_exact(&self) -> bool {
        use Formula::*;
        matches!(self, Self::Smooth(Count(_) | Sum(_) | Average(_)) | Self::Extreme { .. })
    }

    /// Whether every row that gives this aggregate a value has been read.
    pub fn is_settled(&self, estimator: &dyn Estimator) -> bool {
        let count = |argument: usize| estimator.measures().arguments[argument].first_term;
        self.argument().is_some_and(|argument| estimator.certain(count(argument)).width() == 0.0)
    }

    /// The value of a sum or mean that a row read for certain has made NaN or infinite, if the other rows
    /// are all finite and so cannot change that.
    pub fn non_finite_value(&self, estimator: &dyn Estimator) -> Option<f64> {
        let Self::Smooth(Formula::Sum(argument) | Formula::Average(argument)) = *self else {
            return None;
        };
        let term = estimator.measures().arguments[argument].first_term + 1;
        let known = estimator.known(term);
        (!known.is_finite() && estimator.bounds().of_term[term].is_bounded()).then_some(known)
    }

    /// Whether it is settled, and its sums have lost no digit.
    pub fn is_exact(&self, estimator: &dyn Estimator, is_fractional: bool) -> bool {
        if self.non_finite_value(estimator).is_some() {
            return true;
        }
        let Some(index) = self.argument().filter(|_| self.is_settled(estimator)) else {
            return false;
        };
        let argument = &estimator.measures().arguments[index];
        let range = estimator.bounds().outer[index];
        let count = estimator.total(argument.first_term);
        let largest = match self {
            Self::Smooth(Formula::Count(_)) => 1.0,
            _ if argument.ty.is_float() && range.is_bounded() => 1.0,
            _ => range.high.max(-range.low),
        };
        // Fractions round at each addition, so they need digits to spare.
        let limit = if is_fractional { EXACT_FLOATS.sqrt() * 1024.0 } else { EXACT_FLOATS };
        count == 0.0 || (self.can_be_exact() && count * largest < limit)
    }

    /// Its estimate; `None` for NULL, or where the sample gives none.
    pub fn value(&self, subject: Subject, goal: Goal) -> Option<f64> {
        let estimator = subject.estimator;
        let has_no_rows = |argument: usize| {
            estimator.total(estimator.measures().arguments[argument].first_term) == 0.0
        };
        match *self {
            Self::Smooth(Formula::Sum(argument))
                if has_no_rows(argument) && self.is_settled(estimator) =>
            {
                None
            }
            Self::Smooth(ref formula) => {
                Some(formula.value(subject)).filter(|value| value.is_finite())
            }
            Self::Quantile { .. } => self.quantile(estimator, goal).map(|interval| interval.value),
            Self::Extreme { .. } if self.is_settled(estimator) => {
                Some(self.certain(subject).low).filter(|value| value.is_finite())
            }
            _ => None,
        }
    }

    fn quantile(&self, estimator: &dyn Estimator, goal: Goal) -> Option<Interval> {
        let &Self::Quantile { argument, q, interpolates } = self else { return None };
        let own = &estimator.measures().arguments[argument];
        let Interval { value, low, high } =
            estimator.quantile(own.kept?, q, interpolates, goal.confidence)?;
        let [value, low, high] = [value, low, high].map(|raw| raw / units(own.ty));
        value.is_finite().then_some(Interval { value, low, high })
    }

    /// Whether no row has yet given it a value.
    fn may_be_null(&self, estimator: &dyn Estimator) -> bool {
        let count =
            |argument: usize| estimator.total(estimator.measures().arguments[argument].first_term);
        match self {
            Self::Smooth(formula) => formula.may_be_null(&count),
            other => other.argument().is_none_or(|argument| count(argument) == 0.0),
        }
    }

    fn certain(&self, subject: Subject) -> Range {
        let estimator = subject.estimator;
        let (argument, raw) = match *self {
            Self::Smooth(ref formula) => return formula.certain(subject),
            Self::Unknown(_) => return Range::ANY,
            Self::Quantile { argument, .. } => (argument, estimator.bounds().outer[argument]),
            Self::Extreme { argument, is_max } => {
                let own = &estimator.measures().arguments[argument];
                let all = estimator.bounds().outer[argument];
                let seen = own.extremes.map_or(Range::NULL, |which| estimator.extremes(which));
                let all = if self.is_settled(estimator) { seen } else { all };
                let range = match is_max {
                    _ if seen.is_empty() || seen.high.max(-seen.low) >= EXACT_FLOATS => all,
                    true => Range::new(seen.high, all.high),
                    false => Range::new(all.low, seen.low),
                };
                (argument, range)
            }
        };
        raw.combine('/', Range::at(units(estimator.measures().arguments[argument].ty)))
    }

    /// `None` where the sample gives no value, or no finite bound on it.
    pub fn interval(&self, subject: Subject, method: Method, goal: Goal) -> Option<Range> {
        let estimator = subject.estimator;
        let range = match self {
            Self::Smooth(Formula::Input(input)) => return Some(subject.inputs[*input]),
            Self::Smooth(formula) => {
                let value = Some(formula.value(subject)).filter(|value| value.is_finite())?;
                let range = match method.interval_kind() {
                    IntervalKind::ConfidenceSequence(_) => by_terms(formula, subject, goal),
                    IntervalKind::Normal if !formula.is_steady(subject, goal) => return None,
                    IntervalKind::Normal => {
                        let (below, above) = estimator.margins(&formula.form(subject), goal);
                        Range::new(value - below, value + above)
                    }
                };
                Some(range).filter(|range| range.is_bounded())?
            }
            Self::Quantile { .. } => {
                self.quantile(estimator, goal).map(|one| Range::new(one.low, one.high))?
            }
            _ => Range::at(self.value(subject, goal)?),
        };
        let Range { low, high, .. } = range.within(self.certain(subject));
        let slack = match *self {
            // Sums of squares lose digits where the mean is far from the centre, even with every row read.
            Self::Smooth(Formula::Variance { argument, .. }) => {
                let first = estimator.measures().arguments[argument].first_term;
                ROUNDING * estimator.total(first + 2) / estimator.total(first)
            }
            _ => 0.0,
        };
        let least = if slack > 0.0 { (low - slack).max(0.0) } else { low };
        Some(Range::new(least, high + slack).or_null(self.may_be_null(estimator)))
    }
}

/// An interval that needs no gradient: each term gets its own, and they share the confidence.
fn by_terms(formula: &Formula, subject: Subject, goal: Goal) -> Range {
    let estimator = subject.estimator;
    let measures = subject.estimator.measures();
    let terms = formula.terms(measures).len();
    let absolute = match *formula {
        Formula::Count(_) => goal.bound.absolute,
        Formula::Sum(argument) => {
            goal.bound.absolute.map(|e| e * units(measures.arguments[argument].ty))
        }
        _ => None,
    };
    let bound =
        Bound { relative: goal.bound.relative.map(|e| e / terms as f64), absolute, of_total: None };
    let goal = Goal { bound, confidence: goal.confidence.shared_by(terms as f64) };
    formula.range(subject, &|term| {
        let (below, above) = estimator.margins(&Form::of_term(term), goal);
        let total = estimator.total(term);
        Range::new(total - below, total + above).within(estimator.certain(term))
    })
}

impl Cell {
    fn leaf_goal(&self, goal: Goal) -> Goal {
        let sampled = self.leaves.iter().filter(|leaf| leaf.is_sampled()).count();
        Goal { confidence: goal.confidence.shared_by(sampled as f64), ..goal }
    }

    fn through(&self, leaves: &[Range]) -> Range {
        self.outer.range(&|ColumnId(leaf)| leaves.get(leaf as usize).copied().unwrap_or(Range::ANY))
    }

    /// `None` if some leaf has none.
    pub fn interval(&self, subject: Subject, request: &Request) -> Option<Range> {
        let goal = self.leaf_goal(request.goal);
        // Most cells have one leaf, and this runs for every group in every round, so it is worth saving the list.
        if let [only] = &self.leaves[..] {
            return Some(self.through(&[only.interval(subject, request.method, goal)?]));
        }
        let leaves = self.leaves.iter().map(|leaf| leaf.interval(subject, request.method, goal));
        Some(self.through(&leaves.collect::<Option<Vec<_>>>()?))
    }

    /// The interval that holds at every round at once, and so may decide when to stop.
    pub fn sequential_interval(&self, subject: Subject, request: &Request) -> Range {
        let goal = Goal { confidence: request.goal.confidence.sequential(), ..request.goal };
        self.interval(subject, &Request { goal, ..*request })
            .unwrap_or_else(|| self.certain(subject))
    }

    /// Whether it is a plain count or sum, so that the groups' values add up to the value with no groups.
    pub fn is_total(&self) -> bool {
        self.outer.as_column().is_some()
            && matches!(self.leaves[0], Leaf::Smooth(Formula::Count(_) | Formula::Sum(_)))
    }

    /// Whether its interval may shrink in jumps: it has a quantile, or rounds or compares an estimate.
    pub fn may_have_steps(&self) -> bool {
        let is_quantile = |leaf: &Leaf| matches!(leaf, Leaf::Quantile { .. });
        !self.outer.is_continuous() || self.leaves.iter().any(is_quantile)
    }

    /// The sequential interval, if the cell is at a step. Either the `plain` interval `is_met` only because
    /// it stops just short of the step, by the luck of this round, and stopping on it would make every round
    /// a chance to miss. Or it is too wide and rests on the step, so that a few more rows would not narrow it.
    pub fn across_step(
        &self,
        subject: Subject,
        request: &Request,
        plain: Interval,
        is_met: bool,
    ) -> Option<Range> {
        if !self.may_have_steps() {
            return None;
        }
        let wide = self.sequential_interval(subject, request);
        let jumps_below = plain.value - wide.low > STEP_JUMP * (plain.value - plain.low);
        let jumps_above = wide.high - plain.value > STEP_JUMP * (plain.high - plain.value);
        let is_flat = wide.low >= plain.low && wide.high <= plain.high;
        let is_at_step = if is_met { jumps_below || jumps_above } else { is_flat };
        is_at_step.then_some(wide)
    }

    pub fn certain(&self, subject: Subject) -> Range {
        self.through(
            &self
                .leaves
                .iter()
                .map(|leaf| leaf.certain(subject).or_null(leaf.may_be_null(subject.estimator)))
                .collect::<Vec<_>>(),
        )
    }

    /// What is certain before any row is read, if no count is above `ceiling`.
    pub fn certain_unread(&self, ceiling: f64) -> Range {
        let range = |leaf: &Leaf| match leaf {
            Leaf::Smooth(Formula::Count(_)) => Range::new(0.0, ceiling),
            _ => Range::ANY,
        };
        self.through(&self.leaves.iter().map(range).collect::<Vec<_>>())
    }

    /// Each leaf that is not exact, with its place and, if it has one, its interval.
    fn readings(
        &self,
        subject: Subject,
        request: &Request,
    ) -> impl Iterator<Item = (usize, &Leaf, Option<Interval>)> {
        let method = request.method;
        let goal = self.leaf_goal(request.goal);
        let inexact = self
            .leaves
            .iter()
            .enumerate()
            .filter(|(_, leaf)| !matches!(leaf, Leaf::Smooth(one) if one.is_exact()));
        inexact.map(move |(place, leaf)| {
            let both = leaf.value(subject, goal).zip(leaf.interval(subject, method, goal));
            (
                place,
                leaf,
                both.map(|(value, Range { low, high, .. })| Interval { value, low, high }),
            )
        })
    }

    /// Asks for the rows that bring the cell within its bound, for which it is `excess` times too wide.
    pub fn narrow(
        &self,
        subject: Subject,
        request: &Request,
        bound: Bound,
        excess: f64,
        required_size: &mut RequiredSampleSize,
    ) {
        let estimator = subject.estimator;
        let goal = self.leaf_goal(request.goal);
        for (_, leaf, interval) in self.readings(subject, request) {
            match (leaf, interval) {
                (Leaf::Smooth(formula), Some(own)) if self.outer.as_column().is_some() => estimator
                    .ask(&formula.form(subject), own.value, Goal { bound, ..goal }, required_size),
                (Leaf::Smooth(formula), Some(Interval { value, low, high }))
                    if excess.is_finite() && low < high =>
                {
                    let bound = Bound::absolute((value - low).max(high - value) / excess);
                    let least = required_size.least.clone();
                    estimator.ask(
                        &formula.form(subject),
                        value,
                        Goal { bound, ..goal },
                        required_size,
                    );
                    // The excess is itself only an estimate, so it sets no least size.
                    required_size.least = least;
                }
                (_, Some(_)) => estimator.ask_for_more(quantile_growth(excess), required_size),
                (_, None) => estimator.ask_for_more(f64::INFINITY, required_size),
            }
        }
    }

    /// Asks for the rows that could show which side of a step it is on.
    pub fn narrow_at_step(subject: Subject, required_size: &mut RequiredSampleSize) {
        subject.estimator.ask_for_more(STEP_GROWTH, required_size);
    }

    /// For a condition that is in doubt: asks for the rows that bring each leaf within its own bound.
    /// Returns how many times too wide the worst is.
    pub fn settle(
        &self,
        subject: Subject,
        request: &Request,
        bounds: &[Bound],
        required_size: &mut RequiredSampleSize,
    ) -> f64 {
        let estimator = subject.estimator;
        let goal = self.leaf_goal(request.goal);
        let mut worst = 0.0;
        for (place, leaf, interval) in self.readings(subject, request) {
            let bound = bounds[place];
            let excess = interval.map_or(f64::INFINITY, |own| bound.excess(own));
            match (leaf, interval) {
                (_, Some(own)) if own.low == own.high || bound.is_met(own) => continue,
                (Leaf::Smooth(formula), Some(own)) => estimator.ask(
                    &formula.form(subject),
                    own.value,
                    Goal { bound, ..goal },
                    required_size,
                ),
                _ => estimator.ask_for_more(quantile_growth(excess), required_size),
            }
            worst = excess.max(worst);
        }
        worst
    }
}
