//! The delta method for the statistics of two numbers: covariance, correlation, regression and weighted means.
//!
//! Each is a function of six *co-moments*: the count, the two means, and the sums of squares and of products of the
//! deviations from those means. The co-moments are in turn functions of the totals of 1, `y`, `y²`, `x`, `x²` and `x y`,
//! so the chain rule gives a linear form in those terms. As in SQL, the first argument is `y`.

use super::form::Form;
use super::formula::{Formula, Subject, is_known_to_a_third};
use crate::Few;
use crate::aggregate::Bivariate::{self, *};
use crate::estimate::accumulate::measures::Measures;
use crate::expr::Range;
use ballparkdb_sampler::Goal;

/// The furthest that a mean may lie from its argument's centre, in standard deviations. A form's variance is a
/// difference of sums of fourth powers, which at this distance has lost 12 of its 16 digits.
const FURTHEST_MEAN: f64 = 1000.0;

/// A statistic of the pair whose first number is the argument `y`.
///
/// R² is estimated as a correlation and then squared, because its own gradient vanishes at zero, which would hide all of
/// its error there.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct PairStatistic {
    pub statistic: Bivariate,
    pub y: usize,
}

/// The co-moments, or a statistic's derivatives with respect to them.
#[derive(Clone, Copy, Default)]
struct CoMoments {
    count: f64,
    mean_y: f64,
    mean_x: f64,
    yy: f64,
    xx: f64,
    xy: f64,
}

impl PairStatistic {
    /// Whether the statistic depends on each of 1, `y`, `y²`, `x`, `x²` and `x y`.
    fn uses(self) -> [bool; 6] {
        let has_y = !matches!(self.statistic, MeanOfX | SquaresOfX);
        let has_x = !matches!(self.statistic, MeanOfY | SquaresOfY);
        let has_yy = matches!(self.statistic, SquaresOfY | Correlation | Determination);
        let has_xx = self.statistic == SquaresOfX || self.divides_by_xx();
        [true, has_y, has_yy, has_x, has_xx, has_x && has_y]
    }

    fn divides_by_xx(self) -> bool {
        matches!(self.statistic, Slope | Intercept | Correlation | Determination)
    }

    /// The terms that the statistic depends on, in ascending order.
    pub fn terms(self, measures: &Measures) -> Few<usize> {
        let all = measures.terms_of_pair(self.y).into_iter().zip(self.uses());
        all.filter_map(|(term, is_used)| is_used.then_some(term)).collect()
    }

    /// The constants that were subtracted from `y` and from `x`.
    fn centres(self, subject: Subject) -> [f64; 2] {
        [self.y, self.y + 1].map(|argument| subject.estimator.bounds().centres[argument])
    }

    /// The estimated co-moments of the centred values. A term that the statistic does not use is taken as zero, as it
    /// may not be finite.
    fn co_moments(self, subject: Subject) -> CoMoments {
        let terms = subject.estimator.measures().terms_of_pair(self.y);
        let uses = self.uses();
        let total = |at: usize| if uses[at] { subject.estimator.total(terms[at]) } else { 0.0 };
        let [count, y, yy, x, xx, xy] = std::array::from_fn(total);
        CoMoments {
            count,
            mean_y: y / count,
            mean_x: x / count,
            yy: (yy - y * y / count).max(0.0),
            xx: (xx - x * x / count).max(0.0),
            xy: xy - x * y / count,
        }
    }

    /// The estimate, and its derivatives with respect to the co-moments.
    fn linearised(self, subject: Subject) -> (f64, CoMoments) {
        let CoMoments { count, mean_y, mean_x, yy, xx, xy } = self.co_moments(subject);
        let [centre_y, centre_x] = self.centres(subject);
        let mean_y = mean_y + centre_y;
        let mean_x = mean_x + centre_x;
        let none = CoMoments::default();
        match self.statistic {
            _ if count == 0.0 => (f64::NAN, none),
            MeanOfY => (mean_y, CoMoments { mean_y: 1.0, ..none }),
            MeanOfX => (mean_x, CoMoments { mean_x: 1.0, ..none }),
            SquaresOfY => (yy, CoMoments { yy: 1.0, ..none }),
            SquaresOfX => (xx, CoMoments { xx: 1.0, ..none }),
            Products => (xy, CoMoments { xy: 1.0, ..none }),
            Covariance | SampleCovariance => {
                let freedom = (count - f64::from(self.statistic == SampleCovariance)).max(0.0);
                let value = xy / freedom;
                (value, CoMoments { count: -value / freedom, xy: 1.0 / freedom, ..none })
            }
            Correlation | Determination => {
                let scale = xx.sqrt() * yy.sqrt();
                let r = xy / scale;
                let value = if scale > 0.0 { r.clamp(-1.0, 1.0) } else { f64::NAN };
                (value, CoMoments { yy: -0.5 * r / yy, xx: -0.5 * r / xx, xy: 1.0 / scale, ..none })
            }
            Slope => (xy / xx, CoMoments { xx: -xy / xx / xx, xy: 1.0 / xx, ..none }),
            Intercept => {
                let slope = xy / xx;
                let lever = mean_x / xx;
                let slopes = CoMoments {
                    mean_y: 1.0,
                    mean_x: -slope,
                    xx: slope * lever,
                    xy: -lever,
                    ..none
                };
                (mean_y - slope * mean_x, slopes)
            }
            WeightedMean => {
                let weight = count * mean_x;
                let shift = xy / weight;
                let slopes = CoMoments {
                    count: -shift / count,
                    mean_y: 1.0,
                    mean_x: -shift / mean_x,
                    xy: 1.0 / weight,
                    ..none
                };
                (mean_y + shift, slopes)
            }
        }
    }

    pub fn value(self, subject: Subject) -> f64 {
        self.linearised(subject).0
    }

    /// Adds `scale` times the gradient to `form`.
    ///
    /// One more row adds `dy / count` to the mean of `y`, `dy²` to `yy` and `dx dy` to `xy`, where `dy` and `dx` are its
    /// deviations from the means. The coefficients come from multiplying those out.
    pub fn add_gradient(self, subject: Subject, scale: f64, form: &mut Form) {
        let CoMoments { count, mean_y, mean_x, .. } = self.co_moments(subject);
        let (_, by) = self.linearised(subject);
        let by_dy = by.mean_y / count;
        let by_dx = by.mean_x / count;
        let constant = by.count
            + mean_y * (by.yy * mean_y - by_dy)
            + mean_x * (by.xx * mean_x - by_dx)
            + by.xy * mean_x * mean_y;
        let of_y = by_dy - 2.0 * by.yy * mean_y - by.xy * mean_x;
        let of_x = by_dx - 2.0 * by.xx * mean_x - by.xy * mean_y;
        let terms = subject.estimator.measures().terms_of_pair(self.y);
        for (term, slope) in terms.into_iter().zip([constant, of_y, by.yy, of_x, by.xx, by.xy]) {
            form.add(term, scale * slope);
        }
    }

    /// Whether the gradient can be trusted: the sums of squares have kept their digits, and every divisor is well known.
    pub fn is_steady(self, subject: Subject, goal: Goal) -> bool {
        let CoMoments { count, mean_y, mean_x, yy, xx, .. } = self.co_moments(subject);
        let [_, _, has_yy, _, has_xx, _] = self.uses();
        let is_near =
            |mean: f64, squares: f64| mean.abs() <= FURTHEST_MEAN * (squares / count).sqrt();
        let is_known = |statistic| {
            is_known_to_a_third(&Formula::Pair(Self { statistic, ..self }), subject, goal)
        };
        (!has_yy || is_near(mean_y, yy))
            && (!has_xx || is_near(mean_x, xx))
            && match self.statistic {
                Correlation | Determination => is_known(SquaresOfX) && is_known(SquaresOfY),
                Slope | Intercept => is_known(SquaresOfX),
                WeightedMean => {
                    let weights = subject.estimator.bounds().outer[self.y + 1];
                    weights.low >= 0.0 || is_known(MeanOfX)
                }
                _ => true,
            }
    }

    /// Bounds the statistic by interval arithmetic, given the range of each term's total.
    pub fn range(self, subject: Subject, of_term: &dyn Fn(usize) -> Range) -> Range {
        let terms = subject.estimator.measures().terms_of_pair(self.y);
        let uses = self.uses();
        let total = |at: usize| if uses[at] { of_term(terms[at]) } else { Range::ANY };
        let [count, y, yy, x, xx, xy] = std::array::from_fn(total);
        let [centre_y, centre_x] = self.centres(subject).map(Range::at);
        let [all_y, all_x] = [self.y, self.y + 1].map(|one| subject.estimator.bounds().outer[one]);
        let deviations =
            |ab: Range, a: Range, b: Range| ab.combine('-', a.combine('*', b).combine('/', count));
        let positive = Range::new(0.0, f64::INFINITY);
        let mean_y = y.combine('/', count).combine('+', centre_y).within(all_y);
        let mean_x = x.combine('/', count).combine('+', centre_x).within(all_x);
        let yy = deviations(yy, y, y).within(positive);
        let xx = deviations(xx, x, x).within(positive);
        let xy = deviations(xy, x, y);
        match self.statistic {
            MeanOfY => mean_y,
            MeanOfX => mean_x,
            SquaresOfY => yy,
            SquaresOfX => xx,
            Products => xy,
            Covariance => xy.combine('/', count),
            SampleCovariance => xy.combine('/', count.combine('-', Range::at(1.0))),
            Correlation | Determination => xy
                .combine('/', xx.combine('*', yy).within(positive).map(f64::sqrt))
                .within(Range::new(-1.0, 1.0)),
            Slope => xy.combine('/', xx),
            Intercept => mean_y.combine('-', xy.combine('/', xx).combine('*', mean_x)),
            WeightedMean => {
                let mean = mean_y.combine('+', xy.combine('/', count.combine('*', mean_x)));
                if all_x.low >= 0.0 { mean.within(all_y) } else { mean }
            }
        }
    }
}
