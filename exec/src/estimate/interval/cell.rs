//! The interval of one *cell*, which is an output or a `HAVING` condition that uses aggregates.
//!
//! A cell is an outer expression over *leaves*. Each leaf has an interval of its own: a smooth formula by the delta
//! method, and a quantile from order statistics. The leaves share the confidence by the Bonferroni correction, and
//! interval arithmetic carries their ends through the outer expression. Most cells are a single leaf, because smooth
//! arithmetic stays inside one formula.
//!
//! A cell can have *steps*, where its value jumps: `round`, `sign`, a comparison, or a quantile of tied values. Near a
//! step, an interval can collapse to one side by chance at any round. Such a cell is therefore checked against its
//! *sequential* interval, which is wider and holds at all rounds at once.

use super::bivariate::PairStatistic;
use super::estimator::{Estimator, RequiredSampleSize};
use super::form::Form;
use super::formula::{Formula, Subject};
use crate::estimate::EstimateOptions;
use crate::expr::{Range, units};
use crate::limits::EXACT_FLOATS;
use crate::{ColumnId, Expr};
use ballparkdb_sampler::quantile::quantile_growth;
use ballparkdb_sampler::stopping::IntervalKind;
use ballparkdb_sampler::{Bound, Goal, Interval, Method};

/// The relative rounding error that is allowed for in a long floating-point sum.
const ROUNDING: f64 = 1e-12;
/// The same for a statistic of two numbers, which is a difference of such sums.
const PAIR_ROUNDING: f64 = 1e-9;
/// If the sequential interval reaches over this many times as far as the plain one, it has crossed a step. Without a
/// step it reaches less than twice as far, or less than this where the skewness rule dominates.
pub(crate) const STEP_JUMP: f64 = 3.5;
/// The factor by which the sample grows for a cell that is at a step. Such an interval does not narrow until the sample
/// shows which side the value is on, so its width says nothing about the rows needed. A large factor keeps the rounds
/// few, and lets the driver change to the exact plan early.
const STEP_GROWTH: f64 = 8.0;

/// A part of a cell that gets an interval of its own. Each `argument` is an index into the arguments of the measures.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Leaf {
    /// A smooth function of totals.
    Smooth(Formula),
    Quantile {
        argument: usize,
        q: f64,
        interpolates: bool,
    },
    /// A `MIN` or `MAX`. A sample bounds it on one side only, so it has no estimate until all its rows are read.
    Extreme {
        argument: usize,
        is_max: bool,
    },
    /// A value that only the exact plan can compute. The text is the reason, in words for the user.
    Unknown(&'static str),
}

/// An output or `HAVING` condition, compiled for estimation.
#[derive(Debug)]
pub(crate) struct Cell {
    /// The expression that combines the leaves. Each of its column ids is an index into `leaves`.
    pub outer: Expr,
    pub leaves: Vec<Leaf>,
    /// The indexes of the aggregates that the cell uses.
    pub aggregates: Vec<usize>,
    /// For a decision, the estimated numbers that it tests, to which the error bound applies. Other cells have none.
    pub operands: Vec<Self>,
}

impl Leaf {
    /// Why a `MIN` or `MAX` is not estimated, in words for the user.
    pub const EXTREME_REASON: &'static str = "a sample cannot bound a MIN or MAX; estimate a quantile instead, such as quantile_cont(x, 0.99)";
    /// Why a cell that holds text, a date or the like has no interval.
    pub const NOT_NUMERIC_REASON: &'static str = "only a number or a comparison of numbers can be given an interval; estimate the aggregate as a number, and convert it afterwards";

    /// Whether the leaf has a confidence interval, and so takes a share of the confidence.
    pub fn is_sampled(&self) -> bool {
        match self {
            Self::Smooth(formula) => !formula.is_exact(),
            other => matches!(other, Self::Quantile { .. }),
        }
    }

    /// Why no sample can estimate the leaf, or `None` if one can.
    pub fn why_unsampled(&self) -> Option<&'static str> {
        match *self {
            Self::Extreme { .. } => Some(Self::EXTREME_REASON),
            Self::Unknown(reason) => Some(reason),
            _ => None,
        }
    }

    /// The index of the aggregate's argument, if the leaf is a single aggregate.
    pub fn argument(&self) -> Option<usize> {
        use Formula::*;
        match *self {
            Self::Smooth(
                Count(argument)
                | Sum(argument)
                | Average(argument)
                | Variance { argument, .. }
                | Pair(PairStatistic { y: argument, .. }),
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

    /// Whether every row that gives this aggregate a value has been read, so that their number is certain. For an
    /// extreme, it is enough that a search has found it.
    pub fn is_settled(&self, estimator: &dyn Estimator) -> bool {
        let count = |argument: usize| estimator.measures().arguments[argument].first_term;
        self.is_found(estimator) == Some(true)
            || self
                .argument()
                .is_some_and(|argument| estimator.certain(count(argument)).width() == 0.0)
    }

    /// For a `MIN` or `MAX` that the design searches for, whether the search has found it.
    fn is_found(&self, estimator: &dyn Estimator) -> Option<bool> {
        let &Self::Extreme { argument, is_max } = self else { return None };
        estimator.has_extreme(estimator.measures().arguments[argument].extremes?, is_max)
    }

    /// Asks for about `factor` times the rows, for a leaf that has no variance to go by. An extreme asks for its search
    /// instead, if it has one.
    fn require_growth(
        &self,
        factor: f64,
        estimator: &dyn Estimator,
        required_size: &mut RequiredSampleSize,
    ) {
        match (self.is_found(estimator), self.argument()) {
            (Some(is_found), _) => required_size.needs_extremes |= !is_found,
            (None, Some(argument)) => estimator.require_growth_of(argument, factor, required_size),
            (None, None) => estimator.require_growth(factor, required_size),
        }
    }

    /// Returns the value of a sum or mean that is certain to be NaN or infinite. That is so if a row that was read with
    /// certainty has made it so, and all the other rows are finite.
    pub fn non_finite_value(&self, estimator: &dyn Estimator) -> Option<f64> {
        let Self::Smooth(Formula::Sum(argument) | Formula::Average(argument)) = *self else {
            return None;
        };
        let term = estimator.measures().arguments[argument].first_term + 1;
        let known = estimator.known(term);
        (!known.is_finite() && estimator.bounds().of_term[term].is_bounded()).then_some(known)
    }

    /// Whether the aggregate's value is the true one: all its rows have been read, and its floating-point sums have
    /// lost no digit that the exact plan would keep. `is_fractional` says that rows may have fractional weights.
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
        // Fractional weights are rounded at each addition, so their sums need digits to spare.
        let limit = if is_fractional { EXACT_FLOATS.sqrt() * 1024.0 } else { EXACT_FLOATS };
        self.is_found(estimator) == Some(true)
            || count == 0.0
            || (self.can_be_exact() && count * largest < limit)
    }

    /// The leaf's estimate. It is `None` if the value is NULL, or the sample gives no finite one.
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

    /// The interval of a quantile leaf, converted from raw values to SQL units.
    fn quantile(&self, estimator: &dyn Estimator, goal: Goal) -> Option<Interval> {
        let &Self::Quantile { argument, q, interpolates } = self else { return None };
        let own = &estimator.measures().arguments[argument];
        let Interval { value, low, high } =
            estimator.quantile(own.kept?, q, interpolates, goal.confidence)?;
        let [value, low, high] = [value, low, high].map(|raw| raw / units(own.ty));
        value.is_finite().then_some(Interval { value, low, high })
    }

    /// Whether the true value could be NULL, because too few rows have given the leaf a value so far.
    pub(super) fn may_be_null(&self, estimator: &dyn Estimator) -> bool {
        let count =
            |argument: usize| estimator.total(estimator.measures().arguments[argument].first_term);
        match self {
            Self::Smooth(formula) => formula.may_be_null(&count),
            other => other.argument().is_none_or(|argument| count(argument) == 0.0),
        }
    }

    /// The range that the leaf's true value is certain to lie in.
    pub(super) fn certain(&self, subject: Subject) -> Range {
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

    /// The leaf's confidence interval, clipped to its certain range. Returns `None` if the sample gives no value, or
    /// gives a formula no finite margins.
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
        if low == high && matches!(self, Self::Smooth(Formula::Pair(_))) {
            let slack = PAIR_ROUNDING * low.abs();
            return Some(
                Range::new(low - slack, high + slack).or_null(self.may_be_null(estimator)),
            );
        }
        let least = if slack > 0.0 { (low - slack).max(0.0) } else { low };
        Some(Range::new(least, high + slack).or_null(self.may_be_null(estimator)))
    }
}

/// A formula's interval without the delta method's approximation. Each term's total gets an interval at its share of
/// the confidence, and interval arithmetic combines them.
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
    /// The goal for each leaf, with the confidence shared among those that are sampled.
    pub(super) fn leaf_goal(&self, goal: Goal) -> Goal {
        let sampled = self.leaves.iter().filter(|leaf| leaf.is_sampled()).count();
        Goal { confidence: goal.confidence.shared_by(sampled as f64), ..goal }
    }

    /// Evaluates the outer expression on the leaves' ranges, by interval arithmetic.
    pub(super) fn outer_range(&self, leaves: &[Range]) -> Range {
        self.outer.range(&|ColumnId(leaf)| leaves.get(leaf as usize).copied().unwrap_or(Range::ANY))
    }

    /// The cell's confidence interval, or `None` if some leaf has none.
    pub fn interval(&self, subject: Subject, request: &EstimateOptions) -> Option<Range> {
        let goal = self.leaf_goal(request.goal);
        // Most cells have one leaf, and this runs for every group in every round, so the allocation is worth avoiding.
        if let [only] = &self.leaves[..] {
            return Some(self.outer_range(&[only.interval(subject, request.method, goal)?]));
        }
        let leaves = self.leaves.iter().map(|leaf| leaf.interval(subject, request.method, goal));
        Some(self.outer_range(&leaves.collect::<Option<Vec<_>>>()?))
    }

    /// The interval that holds at all rounds at once, so that sampling may stop because of where its ends fall. If
    /// there is no such interval, returns the certain range.
    pub fn sequential_interval(&self, subject: Subject, request: &EstimateOptions) -> Range {
        let goal = Goal { confidence: request.goal.confidence.sequential(), ..request.goal };
        self.interval(subject, &EstimateOptions { goal, ..*request })
            .unwrap_or_else(|| self.certain(subject))
    }

    /// Whether the cell is a plain count or sum, so that the groups' values add up to the ungrouped value.
    pub fn is_total(&self) -> bool {
        self.outer.as_column().is_some()
            && matches!(self.leaves[0], Leaf::Smooth(Formula::Count(_) | Formula::Sum(_)))
    }

    /// Whether the cell's interval may shrink in jumps, because it has a quantile, or rounds or compares an estimate.
    pub fn may_have_steps(&self) -> bool {
        let is_quantile = |leaf: &Leaf| matches!(leaf, Leaf::Quantile { .. });
        !self.outer.is_continuous() || self.leaves.iter().any(is_quantile)
    }

    /// Returns the sequential interval if the cell is at a step, and otherwise `None`. `is_met` says whether the
    /// `plain` interval meets the bound. There are two cases:
    ///
    /// - The plain interval meets the bound, but the sequential one jumps much further. The plain one then stops just
    ///   short of a step by the luck of this round, and accepting it would make every round a chance to miss.
    /// - The plain interval is too wide, and the sequential one is no wider. Its ends then rest on steps, and a few
    ///   more rows would not move them.
    pub fn across_step(
        &self,
        subject: Subject,
        request: &EstimateOptions,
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

    /// The range that the cell's true value is certain to lie in.
    pub fn certain(&self, subject: Subject) -> Range {
        self.outer_range(
            &self
                .leaves
                .iter()
                .map(|leaf| leaf.certain(subject).or_null(leaf.may_be_null(subject.estimator)))
                .collect::<Vec<_>>(),
        )
    }

    /// The certain range before any row is read, given that no count is above `ceiling`.
    pub fn certain_unread(&self, ceiling: f64) -> Range {
        let range = |leaf: &Leaf| match leaf {
            Leaf::Smooth(Formula::Count(_)) => Range::new(0.0, ceiling),
            _ => Range::ANY,
        };
        self.outer_range(&self.leaves.iter().map(range).collect::<Vec<_>>())
    }

    /// Each leaf that depends on the sample, with its index in `leaves` and its interval, if it has one.
    fn leaf_intervals(
        &self,
        subject: Subject,
        request: &EstimateOptions,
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

    /// Asks for the rows that would bring the cell within `bound`. Its interval is now `excess` times too wide.
    ///
    /// If the cell is a single formula, the size is computed from the bound itself. Otherwise each leaf is asked to
    /// narrow by the factor `excess`.
    pub fn narrow(
        &self,
        subject: Subject,
        request: &EstimateOptions,
        bound: Bound,
        excess: f64,
        required_size: &mut RequiredSampleSize,
    ) {
        let estimator = subject.estimator;
        let goal = self.leaf_goal(request.goal);
        for (_, leaf, interval) in self.leaf_intervals(subject, request) {
            match (leaf, interval) {
                (Leaf::Smooth(formula), Some(own)) if self.outer.as_column().is_some() => estimator
                    .require_size(
                        &formula.form(subject),
                        own.value,
                        Goal { bound, ..goal },
                        required_size,
                    ),
                (Leaf::Smooth(formula), Some(Interval { value, low, high }))
                    if excess.is_finite() && low < high =>
                {
                    let bound = Bound::absolute((value - low).max(high - value) / excess);
                    let least = required_size.least.clone();
                    estimator.require_size(
                        &formula.form(subject),
                        value,
                        Goal { bound, ..goal },
                        required_size,
                    );
                    // The excess is itself only an estimate, so it must not raise the optimistic size.
                    required_size.least = least;
                }
                (_, Some(_)) => {
                    leaf.require_growth(quantile_growth(excess), estimator, required_size)
                }
                (_, None) => leaf.require_growth(f64::INFINITY, estimator, required_size),
            }
        }
    }

    /// Asks for enough rows that they could show which side of a step the value is on.
    pub fn narrow_at_step(subject: Subject, required_size: &mut RequiredSampleSize) {
        subject.estimator.require_growth(STEP_GROWTH, required_size);
    }

    /// For a `HAVING` condition that is still undecided, asks for the rows that would bring each leaf within its entry
    /// of `bounds`. Returns how many times too wide the worst leaf is, or zero if all meet their bounds.
    pub fn settle(
        &self,
        subject: Subject,
        request: &EstimateOptions,
        bounds: &[Bound],
        required_size: &mut RequiredSampleSize,
    ) -> f64 {
        let estimator = subject.estimator;
        let goal = self.leaf_goal(request.goal);
        let mut worst = 0.0;
        for (place, leaf, interval) in self.leaf_intervals(subject, request) {
            let bound = bounds[place];
            let excess = interval.map_or(f64::INFINITY, |own| bound.excess(own));
            match (leaf, interval) {
                (_, Some(own)) if own.low == own.high || bound.is_met(own) => continue,
                (Leaf::Smooth(formula), Some(own)) => estimator.require_size(
                    &formula.form(subject),
                    own.value,
                    Goal { bound, ..goal },
                    required_size,
                ),
                _ => leaf.require_growth(quantile_growth(excess), estimator, required_size),
            }
            worst = excess.max(worst);
        }
        worst
    }
}

#[cfg(test)]
mod tests {
    use super::super::fixture::{Fixture, assert_near, repeated, select, within};
    use super::*;
    use crate::estimate::Estimands;
    use crate::function;

    /// The normal quantiles that leave 0.9 × 5% and 0.9 × 2.5% in the two tails.
    const Z_95: f64 = 2.004_654_5;
    const Z_97_5: f64 = 2.281_819_5;

    /// All 10,000 sampled rows have a value, which is 2 away from this mean.
    fn around(mean: f64) -> Vec<f64> {
        repeated(&[(mean - 2.0, 5000), (mean + 2.0, 5000)])
    }

    /// The ends for the mean of `around(4.0)`, from `h(D)` with g = 0.99. The range's ends are 4 and 6 away.
    fn ends_of_mean(z: f64) -> [f64; 2] {
        let variance = 4.0 * 10_000.0 / 9999.0;
        let h = |reach: f64| z * (0.99e-4 * (variance + (z * reach).powi(2) / 1e4)).sqrt();
        [4.0 - h(4.0), 4.0 + h(6.0)]
    }

    /// A select list with one output, which applies a function to these aggregates.
    fn call(name: &str, aggregates: &[&str]) -> Estimands {
        let estimands = select(aggregates);
        let outputs = vec![function::call(name, estimands.columns.clone()).unwrap()];
        Estimands { outputs, is_estimated: vec![true], ..estimands }
    }

    fn first_cell(sample: &Fixture) -> &Cell {
        sample.cells.outputs[0].as_ref().unwrap()
    }

    fn interval(sample: &Fixture) -> Option<Range> {
        sample.with_subject(|subject| first_cell(sample).interval(subject, &within(0.05)))
    }

    #[test]
    fn a_mean_has_the_margins_of_its_deviations() {
        let found = interval(&Fixture::of_values(select(&["avg"]), around(4.0))).unwrap();
        let [low, high] = ends_of_mean(Z_95);
        assert_near(found.low, low);
        assert_near(found.high, high);
    }

    /// Every row has a value, so the sum's ends are a million times the mean's.
    #[test]
    fn the_factors_of_a_product_share_the_confidence() {
        let found = interval(&Fixture::of_values(call("*", &["sum", "avg"]), around(4.0))).unwrap();
        let [low, high] = ends_of_mean(Z_97_5);
        assert_near(found.low, 1e6 * low * low);
        assert_near(found.high, 1e6 * high * high);
    }

    /// One hit gives an estimate of 100 with a margin of about 200, but a count cannot be below the rows seen.
    #[test]
    fn an_interval_is_clipped_to_what_is_certain() {
        assert_eq!(interval(&Fixture::of_hits(select(&["count"]), &[1])).unwrap().low, 1.0);
    }

    #[test]
    fn a_maximum_has_no_estimate_but_is_at_least_the_largest_value_seen() {
        let sample = Fixture::of_values(select(&["max"]), around(4.0));
        assert_eq!(interval(&sample), None);
        let certain = sample.with_subject(|subject| first_cell(&sample).certain(subject));
        assert_eq!([certain.low, certain.high], [6.0, 10.0]);
    }

    /// The mean's plain margin is about 0.04, and its sequential one about 0.06. From 4.45, only the second crosses
    /// the step at 4.5.
    #[test]
    fn a_rounded_mean_that_stops_just_short_of_a_step_is_widened() {
        let across_step = |mean: f64| {
            let sample = Fixture::of_values(call("round", &["avg"]), around(mean));
            let Range { low, high, .. } = interval(&sample).unwrap();
            assert_eq!([low, high], [4.0, 4.0]);
            let plain = Interval { value: 4.0, low, high };
            let cell = first_cell(&sample);
            let wide = sample
                .with_subject(|subject| cell.across_step(subject, &within(0.05), plain, true));
            wide.map(|wide| [wide.low, wide.high])
        };
        assert_eq!([4.40, 4.45].map(across_step), [None, Some([4.0, 5.0])]);
    }
}
