//! Smooth functions of the terms' totals: counts, sums, means, variances, and arithmetic on them.
//!
//! Their intervals come from the delta method, also called Taylor linearisation. Near the estimate, the function is
//! replaced by its gradient, which is a linear [`Form`] in the terms. The form's total has margins like those of any
//! sum, and they serve as the function's margins. For a mean `r` of `x`, the form is `(x - r) / count`.
//!
//! A formula can also be evaluated on ranges, by interval arithmetic. That gives the bounds that hold with certainty,
//! and the intervals of stopping rules that may not use an approximation.

use super::bivariate::PairStatistic;
use super::estimator::Estimator;
use super::form::Form;
use crate::Few;
use crate::estimate::accumulate::measures::Measures;
use crate::expr::{Range, units};
use ballparkdb_sampler::Goal;

/// If a divisor could be zero, its margins must be within this share of its estimate. Otherwise the ratio is too far
/// from linear for the delta method.
pub(crate) const STEADY_DIVISOR: f64 = 1.0 / 3.0;

/// An expression over totals. `Count`, `Sum`, `Average` and `Variance` each hold the index of an argument in
/// [`Measures`].
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Formula {
    Count(usize),
    Sum(usize),
    Average(usize),
    Variance {
        argument: usize,
        of_sample: bool,
    },
    /// A covariance, a correlation or the like.
    Pair(PairStatistic),
    /// A value that is exact for each group, such as a key or a constant. The number is its index in
    /// [`Subject::inputs`].
    Input(usize),
    /// `+`, `-`, `*` or `/` of two formulas. One factor of a product is exact.
    Arithmetic(char, Box<[Self; 2]>),
}

/// The group that a formula is evaluated for.
#[derive(Clone, Copy)]
pub(crate) struct Subject<'a> {
    pub estimator: &'a dyn Estimator,
    /// The group's value for each [`Formula::Input`], as a range.
    pub inputs: &'a [Range],
}

impl Subject<'_> {
    /// Returns an argument's first term, the centre that was subtracted from its values, and the raw value that stands
    /// for 1, which is 100 for a decimal with a scale of 2.
    fn layout(self, argument: usize) -> (usize, f64, f64) {
        let own = &self.estimator.measures().arguments[argument];
        (own.first_term, self.estimator.bounds().centres[argument], units(own.ty))
    }
}

/// Whether a divisor's margins are within [`STEADY_DIVISOR`] of its estimate.
pub(super) fn is_known_to_a_third(divisor: &Formula, subject: Subject, goal: Goal) -> bool {
    let (below, above) = subject.estimator.margins(&divisor.form(subject), goal);
    below.max(above) <= STEADY_DIVISOR * divisor.value(subject).abs()
}

impl Formula {
    /// Whether the formula uses no aggregate, and so does not depend on the sample.
    pub fn is_exact(&self) -> bool {
        match self {
            Self::Arithmetic(_, pair) => pair.iter().all(Self::is_exact),
            other => matches!(other, Self::Input(_)),
        }
    }

    /// Whether the formula could be NULL, if `count` gives the number of values that each argument has.
    pub fn may_be_null(&self, count: &dyn Fn(usize) -> f64) -> bool {
        match *self {
            Self::Count(_) | Self::Input(_) => false,
            Self::Sum(argument) | Self::Average(argument) => count(argument) == 0.0,
            Self::Variance { argument, .. } => count(argument) < 2.0,
            Self::Pair(pair) => count(pair.y) < 2.0,
            Self::Arithmetic(_, ref pair) => pair.iter().any(|one| one.may_be_null(count)),
        }
    }

    /// The terms that the formula depends on, in ascending order.
    pub fn terms(&self, measures: &Measures) -> Few<usize> {
        let (argument, powers) = match *self {
            Self::Count(argument) => (argument, 0..1),
            Self::Sum(argument) => {
                (argument, usize::from(!measures.arguments[argument].is_centred)..2)
            }
            Self::Average(argument) => (argument, 0..2),
            Self::Variance { argument, .. } => (argument, 0..3),
            Self::Pair(pair) => return pair.terms(measures),
            Self::Input(_) => return Few::new(),
            Self::Arithmetic(_, ref pair) => {
                let mut terms: Few<usize> =
                    pair.iter().flat_map(|one| one.terms(measures)).collect();
                terms.sort_unstable();
                terms.dedup();
                return terms;
            }
        };
        powers.map(|power| measures.arguments[argument].first_term + power).collect()
    }

    /// Bounds the formula by interval arithmetic, given the range of each term's total.
    pub fn range(&self, subject: Subject, of_term: &dyn Fn(usize) -> Range) -> Range {
        let scaled = |raw: Range, units: f64| raw.combine('/', Range::at(units));
        match *self {
            Self::Count(argument) => of_term(subject.layout(argument).0),
            Self::Sum(argument) => match subject.layout(argument) {
                (first, 0.0, units) => scaled(of_term(first + 1), units),
                (first, centre, units) => {
                    let centres = of_term(first).combine('*', Range::at(centre));
                    scaled(of_term(first + 1).combine('+', centres), units)
                }
            },
            Self::Average(argument) => {
                let (first, centre, units) = subject.layout(argument);
                let mean =
                    of_term(first + 1).combine('/', of_term(first)).combine('+', Range::at(centre));
                scaled(mean.within(subject.estimator.bounds().outer[argument]), units)
            }
            Self::Variance { argument, of_sample } => {
                let first = subject.layout(argument).0;
                let [count, sum, squares] = [0, 1, 2].map(|power| of_term(first + power));
                let deviations = squares.combine('-', sum.combine('*', sum).combine('/', count));
                let freedom = count.combine('-', Range::at(of_sample.into()));
                // No set of values has a larger variance than a sample of two, one at each end of the range.
                let widest = subject.estimator.bounds().outer[argument].width().powi(2) / 2.0;
                deviations.combine('/', freedom).within(Range::new(0.0, widest))
            }
            Self::Pair(pair) => pair.range(subject, of_term),
            Self::Input(input) => subject.inputs[input],
            Self::Arithmetic(operator, ref pair) => {
                pair[0].range(subject, of_term).combine(operator, pair[1].range(subject, of_term))
            }
        }
    }

    /// The range that the true value is certain to lie in.
    pub fn certain(&self, subject: Subject) -> Range {
        self.range(subject, &|term| subject.estimator.certain(term))
    }

    /// The estimate, which is the formula applied to the estimated totals. It is NaN or infinite if the sample gives
    /// none, as for the mean of no values.
    pub fn value(&self, subject: Subject) -> f64 {
        let total = |term| subject.estimator.total(term);
        match *self {
            Self::Count(argument) => total(subject.layout(argument).0),
            Self::Sum(argument) => {
                let (first, centre, units) = subject.layout(argument);
                (total(first + 1) + centre * total(first)) / units
            }
            Self::Average(argument) => {
                let (first, centre, units) = subject.layout(argument);
                (total(first + 1) / total(first) + centre) / units
            }
            Self::Variance { argument, of_sample } => {
                let [count, sum, squares] =
                    [0, 1, 2].map(|power| total(subject.layout(argument).0 + power));
                let freedom = count - f64::from(of_sample);
                if freedom > 0.0 {
                    (squares - sum * sum / count).max(0.0) / freedom
                } else {
                    f64::NAN
                }
            }
            Self::Pair(pair) => pair.value(subject),
            Self::Input(input) if subject.inputs[input].is_empty() => f64::NAN,
            Self::Input(input) => subject.inputs[input].low,
            Self::Arithmetic(operator, ref pair) => {
                let [a, b] = pair.each_ref().map(|one| one.value(subject));
                match operator {
                    '+' => a + b,
                    '-' => a - b,
                    '*' => a * b,
                    _ => a / b,
                }
            }
        }
    }

    /// The formula's gradient with respect to the terms' totals, at the estimate.
    pub fn form(&self, subject: Subject) -> Form {
        let mut form = Form::default();
        self.add_gradient(subject, 1.0, &mut form);
        form
    }

    /// Adds `scale` times the gradient to `form`. Through `scale`, the recursion applies the chain rule.
    fn add_gradient(&self, subject: Subject, scale: f64, form: &mut Form) {
        // `by_power` takes the argument's count, centred mean and centre, and gives the slopes for its three terms.
        let mut add = |argument: usize, by_power: &dyn Fn(f64, f64, f64) -> [f64; 3]| {
            let (first, centre, units) = subject.layout(argument);
            let powers = subject.estimator.measures().arguments[argument].powers;
            let count = subject.estimator.total(first);
            let mean = if powers > 1 { subject.estimator.total(first + 1) / count } else { 0.0 };
            let slopes = by_power(count, mean, centre);
            let units = if matches!(self, Self::Count(_)) { 1.0 } else { units };
            (0..powers).for_each(|power| form.add(first + power, scale * slopes[power] / units));
        };
        match *self {
            Self::Count(argument) => add(argument, &|_, _, _| [1.0, 0.0, 0.0]),
            Self::Sum(argument) => add(argument, &|_, _, centre| [centre, 1.0, 0.0]),
            Self::Average(argument) => {
                add(argument, &|count, mean, _| [-mean / count, 1.0 / count, 0.0])
            }
            Self::Variance { argument, of_sample } => {
                let variance = self.value(subject);
                add(argument, &|count, mean, _| {
                    [mean * mean - variance, -2.0 * mean, 1.0]
                        .map(|c| c / (count - f64::from(of_sample)))
                })
            }
            Self::Pair(pair) => pair.add_gradient(subject, scale, form),
            Self::Input(_) => {}
            Self::Arithmetic(operator, ref pair) => {
                let [a, b] = pair.each_ref().map(|one| one.value(subject));
                let slopes = match operator {
                    '+' => [1.0, 1.0],
                    '-' => [1.0, -1.0],
                    '*' => [b, a],
                    _ => [1.0 / b, -a / (b * b)],
                };
                pair.iter()
                    .zip(slopes)
                    .for_each(|(one, slope)| one.add_gradient(subject, scale * slope, form));
            }
        }
    }

    /// Whether every divisor is far enough from zero for the gradient to be trusted.
    pub fn is_steady(&self, subject: Subject, goal: Goal) -> bool {
        let (operator, pair) = match self {
            Self::Arithmetic(operator, pair) => (operator, pair),
            Self::Pair(pair) => return pair.is_steady(subject, goal),
            _ => return true,
        };
        let is_clear_of_zero = |divisor: &Self| {
            !divisor.certain(subject).holds(0.0) || is_known_to_a_third(divisor, subject, goal)
        };
        pair.iter().all(|one| one.is_steady(subject, goal))
            && (*operator != '/' || is_clear_of_zero(&pair[1]))
    }
}

#[cfg(test)]
mod tests {
    use super::super::fixture::{Fixture, ROWS, assert_near, repeated, select, within};
    use super::*;

    /// Each sampled row stands for 100, so the estimated count is 400, the sum 1,600, and the sum of squared
    /// deviations from the mean of 4 is 800.
    const VALUES: [f64; 4] = [2.0, 4.0, 4.0, 6.0];
    const VAR_POP: Formula = Formula::Variance { argument: 0, of_sample: false };
    const VAR_SAMP: Formula = Formula::Variance { argument: 0, of_sample: true };

    fn with_values(test: impl FnOnce(Subject)) {
        Fixture::of_values(select(&["var_pop"]), VALUES.into()).with_subject(test);
    }

    fn ratio(a: Formula, b: Formula) -> Formula {
        Formula::Arithmetic('/', [a, b].into())
    }

    #[track_caller]
    fn assert_gradient(formula: &Formula, subject: Subject, expected: &[f64]) {
        let form = formula.form(subject);
        assert_eq!(form.coefficients().len(), expected.len());
        for &(term, slope) in form.coefficients() {
            assert_near(slope, expected[term]);
        }
    }

    #[test]
    fn values_are_functions_of_the_estimated_totals() {
        with_values(|subject| {
            assert_eq!(Formula::Count(0).value(subject), 400.0);
            assert_eq!(Formula::Sum(0).value(subject), 1600.0);
            assert_eq!(Formula::Average(0).value(subject), 4.0);
            assert_eq!(VAR_POP.value(subject), 800.0 / 400.0);
            assert_eq!(VAR_SAMP.value(subject), 800.0 / 399.0);
        });
    }

    /// The form is (x - 4) / 400, whether the mean is written as AVG or as SUM / COUNT.
    #[test]
    fn a_mean_is_linearised_as_the_deviation_over_the_count() {
        with_values(|subject| {
            for mean in [Formula::Average(0), ratio(Formula::Sum(0), Formula::Count(0))] {
                assert_gradient(&mean, subject, &[-4.0 / 400.0, 1.0 / 400.0]);
            }
        });
    }

    /// The form is ((x - 4)² - 2) / 400, which expands to (14 - 8 x + x²) / 400.
    #[test]
    fn a_variance_is_linearised_as_the_squared_deviation_less_the_variance() {
        with_values(|subject| {
            assert_gradient(&VAR_POP, subject, &[14.0 / 400.0, -8.0 / 400.0, 1.0 / 400.0]);
        });
    }

    /// Each of the 990,000 unread rows may be filtered out, or add a value of up to 10.
    #[test]
    fn certain_ranges_allow_for_anything_in_the_unread_rows() {
        with_values(|subject| {
            assert_eq!(Formula::Count(0).certain(subject), Range::new(4.0, 990_004.0));
            assert_eq!(Formula::Sum(0).certain(subject), Range::new(16.0, 9_900_016.0));
            assert_eq!(Formula::Average(0).certain(subject).high, 10.0);
            assert_eq!(VAR_SAMP.certain(subject), Range::new(0.0, 50.0));
        });
    }

    /// The squares of these values are near 10^24, where adjacent floats are over 10^8 apart.
    #[test]
    fn values_far_from_zero_keep_their_variance() {
        let values = VALUES.map(|value| 1e12 + value).into();
        let range = Range::new(1e12, 1e12 + 10.0);
        Fixture::new(select(&["var_pop"]), range, ROWS, vec![values]).with_subject(|subject| {
            assert_eq!(VAR_POP.value(subject), 2.0);
            assert_eq!(Formula::Average(0).value(subject), 1e12 + 4.0);
            assert_eq!(Formula::Sum(0).value(subject), 400.0 * (1e12 + 4.0));
        });
    }

    /// With values of 1 and -1, the sum's margins are about 2 N / sqrt(m) = 20,000. That is half of the first sum,
    /// and a quarter of the second.
    #[test]
    fn a_divisor_must_be_known_to_within_a_third() {
        let is_steady = |ones: usize| {
            let values = repeated(&[(1.0, ones), (-1.0, 10_000 - ones)]);
            let sample = Fixture::new(select(&["sum"]), Range::new(-1.0, 1.0), ROWS, vec![values]);
            let formula = ratio(Formula::Count(0), Formula::Sum(0));
            sample.with_subject(|subject| formula.is_steady(subject, within(0.05).goal))
        };
        assert_eq!([5200, 5400].map(is_steady), [false, true]);
    }
}
