//! Smooth functions of the terms' totals: counts, sums, means, variances, and arithmetic on them.
//!
//! Near its estimate such a function is a linear form, whose total has an interval like any sum's. For
//! a mean `r` that form is `(x - r) / count`.

use super::estimator::Estimator;
use super::form::Form;
use crate::estimate::accumulate::measures::Measures;
use crate::expr::{Range, units};
use ballparkdb_sampler::Goal;

/// A divisor that may have either sign must be known this well for a ratio to be nearly linear.
const STEADY_DIVISOR: f64 = 1.0 / 3.0;

/// The first four are of an argument.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Formula {
    Count(usize),
    Sum(usize),
    Average(usize),
    Variance {
        argument: usize,
        of_sample: bool,
    },
    /// One of the values that are exact for a group.
    Input(usize),
    /// `+`, `-`, `*` by something exact, or `/`.
    Arithmetic(char, Box<[Self; 2]>),
}

/// One group, and its exact inputs.
#[derive(Clone, Copy)]
pub(crate) struct Subject<'a> {
    pub estimator: &'a dyn Estimator,
    pub inputs: &'a [Range],
}

impl Subject<'_> {
    /// An argument's first term, its centre, and its raw integers to the unit.
    fn layout(self, argument: usize) -> (usize, f64, f64) {
        let own = &self.estimator.measures().arguments[argument];
        (own.first_term, self.estimator.bounds().centres[argument], units(own.ty))
    }
}

impl Formula {
    pub fn is_exact(&self) -> bool {
        match self {
            Self::Arithmetic(_, pair) => pair.iter().all(Self::is_exact),
            other => matches!(other, Self::Input(_)),
        }
    }

    /// Whether it is NULL if each argument has as many values as `count` says.
    pub fn may_be_null(&self, count: &dyn Fn(usize) -> f64) -> bool {
        match *self {
            Self::Count(_) | Self::Input(_) => false,
            Self::Sum(argument) | Self::Average(argument) => count(argument) == 0.0,
            Self::Variance { argument, .. } => count(argument) < 2.0,
            Self::Arithmetic(_, ref pair) => pair.iter().any(|one| one.may_be_null(count)),
        }
    }

    /// The terms that it depends on, in order.
    pub fn terms(&self, measures: &Measures) -> Vec<usize> {
        let (argument, powers) = match *self {
            Self::Count(argument) => (argument, 0..1),
            Self::Sum(argument) => {
                (argument, usize::from(!measures.arguments[argument].is_centred)..2)
            }
            Self::Average(argument) => (argument, 0..2),
            Self::Variance { argument, .. } => (argument, 0..3),
            Self::Input(_) => return Vec::new(),
            Self::Arithmetic(_, ref pair) => {
                let mut terms: Vec<usize> =
                    pair.iter().flat_map(|one| one.terms(measures)).collect();
                terms.sort_unstable();
                terms.dedup();
                return terms;
            }
        };
        powers.map(|power| measures.arguments[argument].first_term + power).collect()
    }

    /// Its range, given each term's.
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
                let widest = subject.estimator.bounds().outer[argument].width().powi(2) / 2.0;
                deviations.combine('/', freedom).within(Range::new(0.0, widest))
            }
            Self::Input(input) => subject.inputs[input],
            Self::Arithmetic(operator, ref pair) => {
                pair[0].range(subject, of_term).combine(operator, pair[1].range(subject, of_term))
            }
        }
    }

    pub fn certain(&self, subject: Subject) -> Range {
        self.range(subject, &|term| subject.estimator.certain(term))
    }

    /// Its estimate; NaN or infinite where the sample gives none.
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

    /// Its gradient at the estimate.
    pub fn form(&self, subject: Subject) -> Form {
        let mut form = Form::default();
        self.add_gradient(subject, 1.0, &mut form);
        form
    }

    fn add_gradient(&self, subject: Subject, scale: f64, form: &mut Form) {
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
        let Self::Arithmetic(operator, pair) = self else { return true };
        let is_clear_of_zero = |divisor: &Self| {
            !divisor.certain(subject).holds(0.0) || {
                let (below, above) = subject.estimator.margins(&divisor.form(subject), goal);
                below.max(above) <= STEADY_DIVISOR * divisor.value(subject).abs()
            }
        };
        pair.iter().all(|one| one.is_steady(subject, goal))
            && (*operator != '/' || is_clear_of_zero(&pair[1]))
    }
}
