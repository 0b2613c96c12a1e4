//! Interval arithmetic: bounds on the values that an expression can take, given bounds on its columns.
//!
//! Estimates use it to bound what one row can add to a sum, and to carry the ends of a confidence interval
//! through a formula. This module handles casts, conditions and `CASE`, whose conditions narrow the ranges in
//! its branches (`narrowing.rs`). Each scalar function declares its own range in its entry, under `function/`.

use super::narrowing::{Constraints, Outcome};
use super::{Comparison, Expr, ExprKind};
use crate::ColumnId;
use crate::function::{Call, range_of_interval};
use crate::limits::EXACT_FLOATS;
use ballparkdb_catalog::{DataType, MICROS_PER_DAY, Physical, Scalar, power_of_ten};

/// The least and greatest value of an expression, and whether it can be NULL.
///
/// Numbers are in their SQL units, so a decimal 1.5 is 1.5, while dates and times are as stored. An end that is
/// not known is infinite. If `low > high`, the range is empty, and the only possible value is NULL.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Range {
    pub low: f64,
    pub high: f64,
    pub nullable: bool,
}

/// Returns the stored integer that stands for one in this type: 100 for a decimal with a scale of 2.
pub fn units(ty: DataType) -> f64 {
    if ty.scale() == 0 { 1.0 } else { power_of_ten(ty.scale()) as f64 }
}

/// Tests whether the type's values can be converted to floats in a way that keeps their order.
pub fn is_rangeable(ty: DataType) -> bool {
    ty.physical() != Physical::Bytes && !matches!(ty, DataType::Interval | DataType::Uuid)
}

/// Converts a range's end to a value of this type, using `round` if it falls between two. Returns `None` if the
/// type cannot hold it.
pub fn scalar_at(number: f64, ty: DataType, round: fn(f64) -> f64) -> Option<Scalar> {
    if ty.is_float() {
        return number.is_finite().then_some(Scalar::Float(number));
    }
    let raw = number * units(ty);
    // A decimal that has been through a float is very slightly off. Rounding that error up or down would move
    // the value by a whole digit, so it is rounded to the nearest.
    let raw = if (raw - raw.round()).abs() <= raw.abs() * 1e-15 { raw.round() } else { round(raw) };
    Scalar::from_raw((raw.abs() < 1e38).then_some(raw as i128)?, ty)
}

impl Range {
    pub const ANY: Self = Self { low: f64::NEG_INFINITY, high: f64::INFINITY, nullable: true };
    pub const NULL: Self = Self { low: f64::INFINITY, high: f64::NEG_INFINITY, nullable: true };

    /// Makes a range without NULL. An end that is NaN is taken as unknown.
    pub fn new(low: f64, high: f64) -> Self {
        Self { low: low.max(f64::NEG_INFINITY), high: high.min(f64::INFINITY), nullable: false }
    }

    pub fn at(value: f64) -> Self {
        Self::new(value, value)
    }

    /// Returns the range of one value. An integer that a float cannot hold exactly gets the floats on either
    /// side.
    pub fn of(value: &Scalar, ty: DataType) -> Self {
        match (value, value.raw()) {
            (Scalar::Null, _) => Self::NULL,
            (&Scalar::Float(value), _) => Self::at(value),
            (_, Some(raw)) if is_rangeable(ty) => match raw as f64 {
                exact if exact.abs() < EXACT_FLOATS => Self::at(exact / units(ty)),
                near => Self::new((near / units(ty)).next_down(), (near / units(ty)).next_up()),
            },
            _ => Self::ANY,
        }
    }

    /// Tests whether the range holds no value other than NULL.
    pub fn is_empty(self) -> bool {
        self.low > self.high
    }

    pub fn is_bounded(self) -> bool {
        self.is_empty() || (self.high - self.low).is_finite()
    }

    pub fn width(self) -> f64 {
        (self.high - self.low).max(0.0)
    }

    pub fn holds(self, value: f64) -> bool {
        self.low <= value && value <= self.high
    }

    /// For the range of a condition, returns `Some(true)` if every row passes, and `Some(false)` if none does.
    pub fn truth(self) -> Option<bool> {
        (self.high < 1.0).then_some(false).or((self.low > 0.0 && !self.nullable).then_some(true))
    }

    #[must_use]
    pub fn union(self, other: Self) -> Self {
        let nullable = self.nullable || other.nullable;
        Self { low: self.low.min(other.low), high: self.high.max(other.high), nullable }
    }

    #[must_use]
    pub fn intersection(self, other: Self) -> Self {
        let low = self.low.max(other.low);
        let high = self.high.min(other.high);
        if low > high {
            Self::NULL
        } else {
            Self { low, high, nullable: self.nullable && other.nullable }
        }
    }

    /// Clamps both ends to lie within another range.
    #[must_use]
    pub fn within(self, outer: Self) -> Self {
        let clip = |end: f64| end.max(outer.low).min(outer.high);
        Self { low: clip(self.low), high: clip(self.high), ..self }
    }

    #[must_use]
    pub fn or_null(self, nullable: bool) -> Self {
        Self { nullable: self.nullable || nullable, ..self }
    }

    /// Bounds `f(a, b)` by evaluating it at the four pairs of ends. `f` must be monotone in each argument.
    pub(crate) fn corners(self, other: Self, f: impl Fn(f64, f64) -> f64) -> Self {
        if self.is_empty() || other.is_empty() {
            return Self::NULL;
        }
        let at = |a: f64| Self::at(f(a, other.low)).union(Self::at(f(a, other.high)));
        at(self.low).union(at(self.high)).or_null(self.nullable || other.nullable)
    }

    /// Bounds the result of `+`, `-`, `*` or `/`. A divisor that can be zero gives no bound.
    #[must_use]
    pub fn combine(self, operator: char, other: Self) -> Self {
        match operator {
            '+' => self.corners(other, |a, b| a + b),
            '-' => self.corners(other, |a, b| a - b),
            '*' => self.corners(other, |a, b| a * b),
            _ if other.holds(0.0) => Self::ANY,
            _ => self.corners(other, |a, b| if b.is_infinite() { 0.0 } else { a / b }),
        }
    }

    /// Bounds `f(x)`, for an `f` that is monotone.
    pub(crate) fn map(self, f: impl Fn(f64) -> f64) -> Self {
        self.corners(self, |a, _| f(a))
    }

    pub(crate) fn abs(self) -> Self {
        let ends = self.map(f64::abs);
        if self.holds(0.0) { Self { low: 0.0, ..ends } } else { ends }
    }

    /// Returns the truth values that a comparison can have, as 0 and 1.
    fn compare(self, comparison: Comparison, other: Self) -> Self {
        use std::cmp::Ordering::*;
        let overlap = self.low <= other.high && other.low <= self.high;
        let possible =
            [(Less, self.low < other.high), (Equal, overlap), (Greater, self.high > other.low)];
        let truths = possible.into_iter().filter(|one| one.1).map(|one| comparison.holds(one.0));
        let none = Self { nullable: self.nullable || other.nullable, ..Self::NULL };
        truths.map(|truth| Self::at(truth.into())).fold(none, Self::union)
    }
}

/// The range of a condition about which nothing is known.
const TRUTHS: Range = Range { low: 0.0, high: 1.0, nullable: true };

pub(super) type Columns<'a> = &'a dyn Fn(ColumnId) -> Range;

impl Expr {
    /// If this expression is `NULLIF(x, 0)`, returns `x`. The binder writes `NULLIF` as a `CASE`, perhaps
    /// inside a `Let`.
    pub(crate) fn unless_zero(&self) -> Option<&Self> {
        let (ExprKind::Case(_), [test, null, value]) = (&self.kind, self.children()) else {
            let ExprKind::Let(pair) = &self.kind else { return None };
            let is_let = |x: &&Self| x.kind == ExprKind::Column(ColumnId::LET);
            return pair[1].unless_zero().filter(is_let).map(|_| &pair[0]);
        };
        let ExprKind::Compare(Comparison::Equal, pair) = &test.kind else { return None };
        let is_zero =
            pair[1].as_constant().is_some_and(|k| Range::of(k, pair[1].ty) == Range::at(0.0));
        (is_zero && pair[0].kind == value.kind && null.as_constant() == Some(&Scalar::Null))
            .then_some(value)
    }

    /// Bounds the expression's values, given the range of each column.
    pub(crate) fn range(&self, columns: Columns) -> Range {
        if is_rangeable(self.ty) { RangeContext::new(columns).range(self) } else { Range::ANY }
    }

    /// Substitutes a value for a column, and folds the parts that then become constant.
    pub(crate) fn given(&self, id: ColumnId, value: &Scalar) -> Self {
        if self.as_column() == Some(id) {
            return Self::constant(value.clone(), self.ty);
        }
        let mut known = self.clone();
        known.children_mut().iter_mut().for_each(|child| *child = child.given(id, value));
        known.folded()
    }

    /// Tests whether a small change in the expression's columns can make only a small change in its value.
    /// Rounding, comparisons and functions that are not declared continuous all count as having steps.
    pub(crate) fn is_continuous(&self) -> bool {
        let own = match &self.kind {
            ExprKind::Column(_)
            | ExprKind::Constant(_)
            | ExprKind::Literal(_)
            | ExprKind::Slot(..) => true,
            ExprKind::Cast(_) => self.ty.is_float(),
            ExprKind::Call(call) => call.is_continuous(),
            _ => false,
        };
        own && self.children().iter().all(Self::is_continuous)
    }

    /// Bounds a function or cast that never falls as one child rises, by evaluating it at both ends of that
    /// child's range. Any other children must be constants.
    pub(crate) fn range_if_increasing(&self, child: usize, input: Range) -> Range {
        let ty = self.children()[child].ty;
        if input.is_empty() || !is_rangeable(ty) {
            return if input.is_empty() { input } else { Range::ANY };
        }
        let at = |end: f64, round| {
            let mut call = self.clone();
            call.children_mut()[child] = Self::constant(scalar_at(end, ty, round)?, ty);
            Some(Range::of(call.folded().as_constant()?, self.ty)).filter(|end| !end.is_empty())
        };
        let low = at(input.low, f64::floor).unwrap_or(Range::ANY).low;
        let high = at(input.high, f64::ceil).unwrap_or(Range::ANY).high;
        Range::new(low, high).or_null(input.nullable)
    }
}

/// Tests whether an expression with this range may be NaN.
///
/// A bounded range never holds NaN. A column that holds it has neither end, but a computed value may keep one: the
/// square root of -1 to 4 has no low end and a high end of 2.
pub(crate) fn may_be_nan(expr: &Expr, range: Range) -> bool {
    match &expr.kind {
        _ if !expr.ty.is_float() || range.is_bounded() => false,
        ExprKind::Cast(input) if input.ty.is_numeric() => may_be_nan(input, range),
        _ if expr.as_column().is_some() || expr.as_constant().is_some() => {
            range.low == f64::NEG_INFINITY && range.high == f64::INFINITY
        }
        _ => true,
    }
}

/// Returns an expression's range in the order of SQL's comparisons, where NaN is above every number.
pub(crate) fn with_nan_on_top(expr: &Expr, range: Range) -> Range {
    if may_be_nan(expr, range) { Range { high: f64::INFINITY, ..range } } else { range }
}

/// Removes the rounding error from the ends of a decimal's range, so that `0.1 + 0.2` compares equal to `0.3`.
pub(super) fn on_grid(range: Range, ty: DataType) -> Range {
    if ty.scale() == 0 {
        return range;
    }
    let units = units(ty);
    let corrected = |end: f64| match (end * units).round() {
        raw if raw.abs() < EXACT_FLOATS && (end * units - raw).abs() < 1e-3 => raw / units,
        _ => end,
    };
    Range { low: corrected(range.low), high: corrected(range.high), ..range }
}

/// All that is known at one place in an expression, from which the ranges of the parts below it follow.
///
/// Here values that are not numbers have ranges too, which only the functions on them read. That of a string or a list
/// bounds its size (`function/size.rs`), and that of an interval its length (`function/duration.rs`).
#[derive(Clone)]
pub(super) struct RangeContext<'a> {
    columns: Columns<'a>,
    /// The range of the value that the nearest `Let` binds.
    variable: Range,
    pub constraints: Constraints<'a>,
}

impl<'a> RangeContext<'a> {
    pub fn new(columns: Columns<'a>) -> Self {
        Self { columns, variable: Range::ANY, constraints: Constraints::default() }
    }

    /// Returns the context for the body of a `Let` whose value has this range.
    pub fn inside_let(&self, variable: Range) -> Self {
        Self { columns: self.columns, variable, constraints: self.constraints.inside_let() }
    }

    pub fn range(&self, expr: &Expr) -> Range {
        let range = self.range_from_operands(expr);
        let range = match expr.ty {
            DataType::Boolean if !range.is_empty() => range.within(TRUTHS),
            DataType::Interval if !range.is_bounded() => Range::ANY,
            _ => range,
        };
        self.constraints.narrow(expr, range)
    }

    fn range_from_operands(&self, expr: &Expr) -> Range {
        let of = |child: usize| self.range(&expr.children()[child]);
        let each = || expr.children().iter().map(|child| self.range(child));
        match &expr.kind {
            ExprKind::Column(ColumnId::LET) => self.variable,
            ExprKind::Column(_) if expr.is_variable() || !is_rangeable(expr.ty) => Range::ANY,
            ExprKind::Column(id) => (self.columns)(*id),
            ExprKind::Constant(value) | ExprKind::Literal(value) | ExprKind::Slot(_, value) => {
                match value {
                    Scalar::Bytes(members) if expr.ty.is_nested() => {
                        Range::new(0.0, members.len() as f64)
                    }
                    Scalar::Bytes(string) => Range::at(string.len() as f64),
                    &Scalar::Wide(packed) if expr.ty == DataType::Interval => {
                        range_of_interval(packed)
                    }
                    _ => Range::of(value, expr.ty),
                }
            }
            ExprKind::Let(pair) => self.inside_let(of(0)).range(&pair[1]),
            ExprKind::Cast(input) => cast_range(expr, input.ty, of(0)),
            ExprKind::TryCast(input) => cast_range(expr, input.ty, of(0)).or_null(true),
            ExprKind::Case(parts) => {
                let mut all = Range { nullable: false, ..Range::NULL };
                self.for_each_branch(parts, |context, value| all = all.union(context.range(value)));
                all
            }
            ExprKind::Coalesce(_) => each().fold(Range::NULL, |all, next| match all.nullable {
                true => Range { nullable: next.nullable, ..all.union(next) },
                false => all,
            }),
            ExprKind::Compare(comparison, pair) if is_rangeable(pair[0].ty) => {
                self.truths(*comparison, pair)
            }
            ExprKind::Not(_) => of(0).map(|truth| 1.0 - truth),
            ExprKind::IsNull(_) => Range::new(0.0, of(0).nullable.into()),
            ExprKind::And(_) | ExprKind::Or(_) => {
                let pick = if matches!(expr.kind, ExprKind::And(_)) { f64::min } else { f64::max };
                let known = each().map(|one| if one.nullable { TRUTHS } else { one });
                known.reduce(|a, b| a.corners(b, pick)).unwrap_or(TRUTHS)
            }
            ExprKind::Call(call) if call.divides() => self.quotient_range(expr, call),
            ExprKind::Call(call) => call.range(expr, &each().collect::<Vec<_>>()),
            ExprKind::Compare(..) | ExprKind::InList(..) => {
                Range { nullable: each().any(|one| one.nullable), ..TRUTHS }
            }
            ExprKind::Same(_) => Range::new(0.0, 1.0),
        }
    }

    /// Returns the truth values that a comparison of numbers can have.
    fn truths(&self, comparison: Comparison, [left, right]: &[Expr; 2]) -> Range {
        let [a, b] = [left, right].map(|operand| on_grid(self.range(operand), operand.ty));
        match may_be_nan(left, a) || may_be_nan(right, b) {
            true => Range { nullable: a.nullable || b.nullable, ..TRUTHS },
            false => a.compare(comparison, b),
        }
    }

    /// Bounds a quotient. If the divisor has both signs but keeps away from zero, each sign is bounded separately.
    fn quotient_range(&self, expr: &Expr, call: &Call) -> Range {
        let dividend = self.range(&call.args[0]);
        let divisor = self.range(&call.args[1]);
        // An infinite divisor takes every number to zero, which would hide a dividend that gives NaN.
        let is_infinite = divisor.abs().low == f64::INFINITY && !divisor.is_empty();
        if may_be_nan(&call.args[1], divisor) || (is_infinite && !dividend.is_bounded()) {
            return Range::ANY;
        }
        // Dividing integers by zero is an error, so it gives no value.
        let least = if expr.ty.is_integer() { 1.0 } else { self.least_magnitude(&call.args[1]) };
        if least == 0.0 || !divisor.holds(0.0) {
            return call.range(expr, &[dividend, divisor]);
        }
        let sides = [Range { high: -least, ..divisor }, Range { low: least, ..divisor }];
        let each = sides
            .into_iter()
            .filter(|side| !side.is_empty())
            .map(|side| call.range(expr, &[dividend, side]));
        each.reduce(Range::union).unwrap_or(Range::NULL)
    }

    /// Visits the value of each branch of a `CASE` that some row can take, with what is known of the rows that do.
    pub fn for_each_branch(&self, parts: &'a [Expr], mut visit: impl FnMut(&Self, &'a Expr)) {
        let (branches, otherwise) = parts.as_chunks::<2>();
        let mut rest = self.clone();
        for [condition, value] in branches {
            match rest.range(condition).truth() {
                Some(false) => {}
                Some(true) => return visit(&rest, value),
                None => {
                    visit(&rest.assuming(condition, Outcome::TAKEN), value);
                    rest.assume(condition, Outcome::PASSED_OVER);
                }
            }
        }
        visit(&rest, &otherwise[0]);
    }
}

/// Bounds a cast of values that have the type `from` and the range `input`.
fn cast_range(cast: &Expr, from: DataType, input: Range) -> Range {
    /// The longest text of a number, a date or a time is that of a decimal or an instant, and has fewer bytes than this.
    const LONGEST_TEXT: f64 = 48.0;
    use DataType::*;
    let up_to = |most: f64| Range::new(0.0, most).or_null(input.nullable);
    match (from, cast.ty) {
        (Json, Varchar) | (Varchar, Json) | (List(_), List(_)) => input,
        (_, Varchar) if from.is_integer() => {
            up_to((input.abs().high.max(1.0).log10().floor() + 2.0).min(LONGEST_TEXT))
        }
        (_, Varchar) if is_rangeable(from) => up_to(LONGEST_TEXT),
        (_, to) if !is_rangeable(from) || !is_rangeable(to) => Range::ANY,
        (_, Boolean) => up_to(1.0),
        (Timestamp | TimestampTz(_), Time) => up_to(MICROS_PER_DAY as f64),
        // A zone's clocks are sometimes put back, so local time is not increasing in the instant.
        (TimestampTz(zone), Timestamp | Date) | (Timestamp | Date, TimestampTz(zone))
            if !zone.is_utc() =>
        {
            Range::ANY
        }
        (_, Double) if from.is_numeric() => input,
        _ => cast.range_if_increasing(0, input),
    }
}
