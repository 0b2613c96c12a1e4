//! Bounds the number of distinct values that an expression can take, given bounds on its columns.
//!
//! An estimate that has seen as many groups as its keys can form knows that it has missed none. The bound is of use
//! only where it is reached, so it aims to be exact for the keys that people group by: buckets of time, parts of
//! dates, bins of numbers, and labels that a `CASE` chooses.

use super::range::{Columns, RangeContext};
use super::{Expr, ExprKind, Range, is_rangeable, order, units};
use crate::limits::EXACT_FLOATS;
use ballparkdb_catalog::Scalar;

impl Expr {
    /// Returns an upper bound on the expression's distinct values, NULL included, if the columns' ranges give one.
    pub(crate) fn most_values(&self, columns: Columns) -> Option<f64> {
        let context = RangeContext::new(columns);
        let most = context.most_present_values(self) + f64::from(context.range(self).nullable);
        most.is_finite().then_some(most)
    }
}

impl<'a> RangeContext<'a> {
    /// Bounds the distinct values other than NULL. The bound is infinite if none is known.
    fn most_present_values(&self, expr: &'a Expr) -> f64 {
        let range = self.range(expr);
        if range.is_empty() {
            return 0.0;
        }
        let by_operands = match &expr.kind {
            ExprKind::Constant(_) | ExprKind::Literal(_) | ExprKind::Slot(..) => 1.0,
            ExprKind::Cast(input) | ExprKind::TryCast(input) => {
                let shows_sign = !is_rangeable(expr.ty) && has_two_zeros(input, self.range(input));
                self.most_present_values(input) + f64::from(shows_sign)
            }
            ExprKind::Coalesce(choices) => {
                choices.iter().map(|choice| self.most_present_values(choice)).sum()
            }
            ExprKind::Case(parts) => self.most_values_of_case(parts),
            ExprKind::Call(call) if !call.is_volatile() => {
                let args: Vec<Range> = call.args.iter().map(|arg| self.range(arg)).collect();
                // A function has at most one value for each combination of its arguments.
                let each = call.args.iter().zip(&args).enumerate().map(|(place, (arg, &range))| {
                    let null = range.nullable && !call.is_strict();
                    let negative_zero =
                        has_two_zeros(arg, range) && !call.treats_zeros_alike(place);
                    (self.most_present_values(arg) + f64::from(null) + f64::from(negative_zero))
                        .max(1.0)
                });
                each.product::<f64>()
                    .min(call.most_values(expr, &args, range).unwrap_or(f64::INFINITY))
            }
            _ => f64::INFINITY,
        };
        by_operands.min(values_in(range, expr))
    }

    /// Adds up the values of the branches, and counts a constant once however many branches give it.
    fn most_values_of_case(&self, parts: &'a [Expr]) -> f64 {
        let mut constants: Vec<&Scalar> = Vec::new();
        let mut others = 0.0;
        self.for_each_branch(parts, |context, value| match value.as_constant() {
            Some(Scalar::Null) => {}
            Some(constant) => constants.push(constant),
            None => others += context.most_present_values(value),
        });
        constants.sort_by(|a, b| order(a, b));
        constants.dedup();
        constants.len() as f64 + others
    }
}

/// Tests whether a value may be either zero of a float. They form one group, but `1 / x` tells them apart.
fn has_two_zeros(expr: &Expr, range: Range) -> bool {
    expr.ty.is_float() && range.holds(0.0) && expr.as_constant().is_none()
}

/// Counts the values of an exact type that lie in a range.
fn values_in(range: Range, expr: &Expr) -> f64 {
    let units = units(expr.ty);
    // Further from zero, the ends of a range may have been rounded towards each other.
    let is_precise = range.abs().high * units < EXACT_FLOATS;
    match is_rangeable(expr.ty) && !expr.ty.is_float() && is_precise {
        true => (range.width() * units).round() + 1.0,
        false => f64::INFINITY,
    }
}
