//! *Decisions*: the cells that are true or false, such as `AVG(failed) > 0.01`.
//!
//! A decision is *sure* once it has the same outcome for all the values in its leaves' sequential intervals. Those hold
//! at all rounds at once, so sampling may stop at the first round that is sure. If the numbers that it compares, its
//! *operands*, meet the error bound before that, it is a *close call*: it gets no more rows, and its interval runs from
//! false to true.

use super::cell::{Cell, Leaf};
use super::estimator::RequiredSampleSize;
use super::formula::Subject;
use crate::estimate::EstimateOptions;
use crate::expr::Range;
use crate::{ColumnId, Expr, ExprKind, Few};
use ballparkdb_sampler::{Bound, Goal, Interval};
use std::f64::consts::SQRT_2;

/// The most that a round grows the sample for a decision. The next round may already be sure, however tight the bound.
const MOST_GROWTH: f64 = 2.0;
/// The most doublings of the sample that are considered when predicting the size at which a decision will be sure.
const MOST_DOUBLINGS: i32 = 12;

/// The value of a condition, if it is the same and not NULL for all the values in the `ranges` of its columns.
///
/// The range of `a OR b` would allow NULL wherever `b` does, even if `a` is true, so the logic is followed here.
fn outcome(condition: &Expr, ranges: &[Range]) -> Option<bool> {
    match &condition.kind {
        ExprKind::Not(inner) => outcome(inner, ranges).map(|truth| !truth),
        ExprKind::And(parts) | ExprKind::Or(parts) => {
            let decisive = matches!(condition.kind, ExprKind::Or(_));
            let each: Few<_> = parts.iter().map(|part| outcome(part, ranges)).collect();
            match each.contains(&Some(decisive)) {
                true => Some(decisive),
                false => (!each.contains(&None)).then_some(!decisive),
            }
        }
        _ => {
            let of_column = |id: ColumnId| ranges.get(id.0 as usize).copied().unwrap_or(Range::ANY);
            let Range { low, high, nullable } = condition.range(&of_column);
            (low == high && !nullable).then_some(low > 0.0)
        }
    }
}

impl Cell {
    pub fn is_decision(&self) -> bool {
        !self.operands.is_empty()
    }

    /// Each leaf's sequential interval, or its certain range if it has none. One side of an `OR` can thus decide while
    /// the other has no estimate.
    fn sequential_leaves(&self, subject: Subject, request: &EstimateOptions) -> Few<Range> {
        let goal = self.leaf_goal(request.goal);
        let goal = Goal { confidence: goal.confidence.sequential(), ..goal };
        let range = |leaf: &Leaf| {
            let interval = leaf.interval(subject, request.method, goal);
            interval.unwrap_or_else(|| {
                leaf.certain(subject).or_null(leaf.may_be_null(subject.estimator))
            })
        };
        self.leaves.iter().map(range).collect()
    }

    /// The decision's outcome, if it is sure.
    pub fn sure_outcome(&self, subject: Subject, request: &EstimateOptions) -> Option<bool> {
        outcome(&self.outer, &self.sequential_leaves(subject, request))
    }

    /// How many times too wide the worst operand is for its entry of `bounds`, or zero if all meet their bounds.
    pub fn operand_excess(
        &self,
        subject: Subject,
        request: &EstimateOptions,
        bounds: &[Bound],
    ) -> f64 {
        let excess = |(operand, &bound): (&Self, &Bound)| {
            let at_estimate = |leaf: &Leaf| leaf.value(subject, request.goal).map(Range::at);
            let leaves: Few<Range> =
                operand.leaves.iter().map(at_estimate).collect::<Option<_>>()?;
            let value = operand.outer_range(&leaves).low;
            let Range { low, high, .. } = operand.interval(subject, request)?;
            let interval = Interval { value, low, high };
            let is_point = low == high && bound != Bound::default();
            Some(if is_point || bound.is_met(interval) {
                0.0
            } else {
                bound.excess(interval).max(1.0)
            })
        };
        let each = self.operands.iter().zip(bounds).map(excess);
        each.map(|excess| excess.unwrap_or(f64::INFINITY)).fold(0.0, f64::max)
    }

    /// The factor, up to `most`, by which the intervals must narrow for the decision to be sure, if the estimates stay
    /// where they are.
    fn narrowing_to_decide(&self, subject: Subject, request: &EstimateOptions, most: f64) -> f64 {
        let ranges = self.sequential_leaves(subject, request);
        let values: Few<Option<f64>> =
            self.leaves.iter().map(|leaf| leaf.value(subject, request.goal)).collect();
        let decides = |factor: f64| {
            let narrowed = |(&range, value): (&Range, &Option<f64>)| {
                value.map_or(range, |value| range.map(|end| value + (end - value) / factor))
            };
            outcome(&self.outer, &ranges.iter().zip(&values).map(narrowed).collect::<Few<_>>())
                .is_some()
        };
        let mut factors = (1..MOST_DOUBLINGS).map(|doublings| SQRT_2.powi(doublings));
        let factor = factors.find(|&factor| factor >= most || decides(factor));
        factor.unwrap_or(SQRT_2.powi(MOST_DOUBLINGS)).min(most)
    }

    /// Asks for the rows that would make the decision sure, or else a close call. `excess` is the
    /// [`Self::operand_excess`].
    pub fn decide(
        &self,
        subject: Subject,
        request: &EstimateOptions,
        excess: f64,
        required_size: &mut RequiredSampleSize,
    ) {
        let narrowing = self.narrowing_to_decide(subject, request, excess);
        let [modest, enough] = [MOST_GROWTH, narrowing.powi(2)].map(|factor| {
            let mut grown = required_size.clone();
            subject.estimator.require_growth(factor, &mut grown);
            grown
        });
        self.narrow(subject, request, request.goal.bound, narrowing, required_size);
        // The other stopping rules have schedules of their own.
        if request.method.lets_design_adapt() {
            let limit = |(size, most): (&mut u64, u64)| *size = most.min(*size);
            required_size.now.iter_mut().zip(modest.now).for_each(limit);
            // A leaf with no estimate asks for every row, although the others may decide without it.
            required_size.wanted.iter_mut().zip(enough.wanted).for_each(limit);
        }
    }
}
