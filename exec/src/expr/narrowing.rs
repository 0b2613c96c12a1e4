//! Narrows ranges by the conditions that guard an expression.
//!
//! In `CASE WHEN bytes < 1000 THEN bytes END`, the value is computed only where the condition holds, so it is at
//! most 999 however large the column gets. [`Constraints`] holds what such conditions say about their operands, which
//! may be any expressions, and interval arithmetic applies that wherever an equal expression occurs.

use super::range::{RangeContext, may_be_nan, on_grid, with_nan_on_top};
use super::{Comparison, Expr, ExprKind, Range, is_rangeable, units};
use crate::ColumnId;
use crate::limits::{EXACT_FLOATS, MOST_CONSTRAINTS, MOST_NODES_IN_A_LIMIT};
use ballparkdb_catalog::{DataType, MICROS_PER_DAY, Scalar};

/// The least positive float. A value that is not zero is at least this far from zero.
const NOT_ZERO: f64 = 0f64.next_up();

/// What conditions say about one expression. NaN sorts above every number, so only a finite `range.high` excludes it.
#[derive(Clone, Copy)]
struct Constraint {
    range: Range,
    /// No value is nearer to zero than this, which a range cannot express but a division needs to know.
    least_magnitude: f64,
}

impl From<Range> for Constraint {
    fn from(range: Range) -> Self {
        Self { range, least_magnitude: range.low.max(-range.high).max(0.0) }
    }
}

impl Constraint {
    fn and(self, other: Self) -> Self {
        let least_magnitude = self.least_magnitude.max(other.least_magnitude);
        Self { range: self.range.intersection(other.range), least_magnitude }
    }

    fn or(self, other: Self) -> Self {
        let least_magnitude = self.least_magnitude.min(other.least_magnitude);
        Self { range: self.range.union(other.range), least_magnitude }
    }

    /// Moves each limit inwards to the nearest value that the type has, so that an integer over 2.5 is at least 3.
    fn for_type(self, ty: DataType) -> Self {
        if ty.is_float() || self.range.is_empty() {
            return self;
        }
        let units = units(ty);
        let at_least = |limit: f64| match (limit * units).round() {
            // Here floats are too sparse to tell neighbouring values apart, and the limit may have been rounded.
            raw if raw.abs() >= EXACT_FLOATS / 4.0 => limit.next_down().next_down(),
            raw if raw / units >= limit => raw / units,
            raw => (raw + 1.0) / units,
        };
        let low = at_least(self.range.low);
        // Subtracting from zero, unlike negating, never gives a negative zero.
        let high = 0.0 - at_least(-self.range.high);
        Self {
            range: Range { low, high, ..self.range },
            least_magnitude: at_least(self.least_magnitude),
        }
    }
}

/// What is known of a condition's value.
#[derive(Clone, Copy)]
pub(super) struct Outcome {
    is_true: bool,
    /// Whether the condition may be NULL instead.
    or_null: bool,
}

impl Outcome {
    /// The outcome in the rows that take a branch of a `CASE`.
    pub const TAKEN: Self = Self { is_true: true, or_null: false };
    /// The outcome in the rows that go on to the later branches.
    pub const PASSED_OVER: Self = Self { is_true: false, or_null: true };

    /// Makes the constraint on an operand that is in `low..=high`, unless it is NULL and so makes the condition NULL.
    fn between(self, low: f64, high: f64) -> Constraint {
        Range::new(low, high).or_null(self.or_null).into()
    }

    fn not_zero(self) -> Constraint {
        Constraint { least_magnitude: NOT_ZERO, ..self.between(f64::NEG_INFINITY, f64::INFINITY) }
    }
}

/// The constraints that hold at one place in an expression, with at most one for each distinct subexpression.
#[derive(Clone, Default)]
pub(super) struct Constraints<'a>(Vec<(&'a Expr, Constraint)>);

impl<'a> Constraints<'a> {
    fn on(&self, expr: &Expr) -> Option<Constraint> {
        self.0.iter().find(|(own, _)| *own == expr).map(|&(_, constraint)| constraint)
    }

    /// Returns the constraints that still hold inside a `Let`, where its variable stands for another value.
    pub fn inside_let(&self) -> Self {
        let kept = self.0.iter().filter(|(expr, _)| !expr.inputs().contains(ColumnId::LET));
        Self(kept.copied().collect())
    }

    /// Narrows the range that interval arithmetic gave an expression.
    pub fn narrow(&self, expr: &Expr, range: Range) -> Range {
        let Some(Constraint { range: allowed, least_magnitude: least }) = self.on(expr) else {
            return range;
        };
        // A range shows that it may hold NaN only by being unbounded, and an interval's range has a meaning only if
        // it was bounded already. Neither may be given the bounds that it lacks.
        let keeps_nan = may_be_nan(expr, range) && allowed.high == f64::INFINITY;
        if keeps_nan || (expr.ty == DataType::Interval && !range.is_bounded()) {
            return Range { nullable: range.nullable && allowed.nullable, ..range };
        }
        let range = on_grid(range, expr.ty).intersection(allowed);
        let low = if range.low > -least { range.low.max(least) } else { range.low };
        let high = if range.high < least { range.high.min(-least) } else { range.high };
        range.intersection(Range { low, high, ..range })
    }

    /// Adds a constraint, and whatever follows from it for the operand of a cast or of `abs`.
    fn add(&mut self, expr: &'a Expr, constraint: Constraint) {
        let is_ordered = is_rangeable(expr.ty) || expr.ty == DataType::Interval;
        if !is_ordered || expr.as_constant().is_some() || expr.is_volatile() {
            return;
        }
        let constraint = constraint.for_type(expr.ty);
        let has_room = self.0.len() < MOST_CONSTRAINTS;
        match self.0.iter_mut().find(|(own, _)| *own == expr) {
            Some((_, known)) => *known = known.and(constraint),
            None if has_room => self.0.push((expr, constraint)),
            None => {}
        }
        let range = constraint.range;
        match &expr.kind {
            ExprKind::Cast(input) if keeps_values(input.ty, expr.ty) => self.add(input, constraint),
            ExprKind::Cast(input) if let Some(before) = before_cast(range, input.ty, expr.ty) => {
                self.add(input, before.into());
            }
            ExprKind::Call(call) if call.name == "abs" => {
                let range = Range { low: -range.high, ..range };
                self.add(
                    &call.args[0],
                    Constraint {
                        range,
                        least_magnitude: constraint.range.low.max(constraint.least_magnitude),
                    },
                );
            }
            // Intervals are compared through this function, and their ranges are of the same lengths.
            ExprKind::Call(call) if call.name == "interval_length" => {
                self.add(&call.args[0], constraint)
            }
            _ => {}
        }
    }

    /// Returns what holds if either these constraints or the others do.
    fn or(mut self, other: Self) -> Self {
        self.0.retain_mut(|(expr, own)| other.on(expr).map(|other| *own = own.or(other)).is_some());
        self
    }
}

/// Tests whether a cast leaves every number the same in SQL units, as far as a range can tell.
pub(crate) fn keeps_values(from: DataType, to: DataType) -> bool {
    let is_exact = |ty: DataType| ty.is_numeric() && !ty.is_float();
    (from.is_numeric() && to == DataType::Double)
        || (is_exact(from) && is_exact(to) && from.scale() <= to.scale())
}

/// Bounds the values that a cast which rounds, or changes the unit, can have turned into those of `after`.
fn before_cast(after: Range, from: DataType, to: DataType) -> Option<Range> {
    const DAY: f64 = MICROS_PER_DAY as f64;
    // An infinite date or timestamp is stored as the greatest value of its type, and the two do not correspond.
    let is_ordinary = |days: f64| days.is_infinite() || (days * DAY).abs() < i64::MAX as f64 / 2.0;
    let [low, high] = match (from, to) {
        (DataType::Date, DataType::Timestamp)
            if is_ordinary(after.low / DAY) && is_ordinary(after.high / DAY) =>
        {
            [after.low / DAY, after.high / DAY]
        }
        (DataType::Timestamp, DataType::Date)
            if is_ordinary(after.low) && is_ordinary(after.high) =>
        {
            [after.low * DAY, (after.high + 1.0) * DAY - 1.0]
        }
        _ if !from.is_numeric() || !to.is_numeric() => return None,
        _ => {
            let rounding = |end: f64| {
                let least = if to.is_float() { f32::MIN_POSITIVE.into() } else { 1.0 / units(to) };
                least + end.abs() * f64::from(f32::EPSILON)
            };
            [after.low - rounding(after.low), after.high + rounding(after.high)]
        }
    };
    Some(Range::new(low, high).or_null(after.nullable))
}

impl<'a> RangeContext<'a> {
    /// Returns the context for the rows in which a condition has this outcome.
    pub(super) fn assuming(&self, condition: &'a Expr, outcome: Outcome) -> Self {
        let mut context = self.clone();
        context.assume(condition, outcome);
        context
    }

    pub(super) fn assume(&mut self, condition: &'a Expr, outcome: Outcome) {
        match &condition.kind {
            ExprKind::Not(input) => {
                self.assume(input, Outcome { is_true: !outcome.is_true, ..outcome })
            }
            ExprKind::And(all) | ExprKind::Or(all) => {
                // Every operand shares the outcome of a true `AND` or a false `OR`. Otherwise at least one does.
                if matches!(condition.kind, ExprKind::And(_)) == outcome.is_true {
                    all.iter().for_each(|operand| self.assume(operand, outcome));
                } else {
                    let each =
                        all.iter().map(|operand| self.assuming(operand, outcome).constraints);
                    self.constraints = each.reduce(Constraints::or).unwrap_or_default();
                }
            }
            ExprKind::Compare(comparison, pair) if is_rangeable(pair[0].ty) => {
                let comparison = if outcome.is_true { *comparison } else { comparison.opposite() };
                self.assume_comparison(&pair[0], comparison, &pair[1], outcome);
                self.assume_comparison(&pair[1], comparison.flipped(), &pair[0], outcome);
            }
            ExprKind::InList(input, list) if is_rangeable(input.ty) => {
                let mut items = list.iter().map(|item| Range::of(item, input.ty));
                if outcome.is_true {
                    let each = items.map(|item| outcome.between(item.low, item.high));
                    each.reduce(Constraint::or)
                        .into_iter()
                        .for_each(|listed| self.constraints.add(input, listed));
                } else if items.any(|item| item == Range::at(0.0)) {
                    self.constraints.add(input, outcome.not_zero());
                }
            }
            ExprKind::IsNull(input) => {
                let range = if outcome.is_true {
                    Range::NULL
                } else {
                    Range { nullable: false, ..Range::ANY }
                };
                self.constraints.add(input, range.into());
            }
            ExprKind::Let(pair) => {
                let inside = self.inside_let(Range::ANY).assuming(&pair[1], outcome);
                if let Some(constraint) =
                    inside.constraints.on(&Expr::column(ColumnId::LET, pair[0].ty))
                {
                    self.constraints.add(&pair[0], constraint);
                }
            }
            _ => {
                let truth = f64::from(outcome.is_true);
                self.constraints.add(condition, outcome.between(truth, truth));
            }
        }
    }

    /// Constrains `value`, given that it compares with `limit` in this way.
    fn assume_comparison(
        &mut self,
        value: &'a Expr,
        comparison: Comparison,
        limit: &Expr,
        outcome: Outcome,
    ) {
        if value.as_constant().is_some() || limit.size() > MOST_NODES_IN_A_LIMIT {
            return;
        }
        let range_of = |expr| with_nan_on_top(expr, on_grid(self.range(expr), value.ty));
        let Range { low, high, nullable } = range_of(limit);
        // If it is the limit that makes the comparison NULL, the value can be anything.
        if outcome.or_null && nullable {
            return;
        }
        let above = |end: f64| if end.is_finite() { end.next_up() } else { end };
        let below = |end: f64| if end.is_finite() { end.next_down() } else { end };
        let greater = outcome.between(above(low), f64::INFINITY);
        let less = outcome.between(f64::NEG_INFINITY, below(high));
        let constraint = match comparison {
            Comparison::Equal => outcome.between(low, high),
            Comparison::Less => less,
            Comparison::LessOrEqual => outcome.between(f64::NEG_INFINITY, high),
            Comparison::Greater => greater,
            Comparison::GreaterOrEqual => outcome.between(low, f64::INFINITY),
            Comparison::NotEqual if low == 0.0 && high == 0.0 => outcome.not_zero(),
            Comparison::NotEqual if low != high || value.size() > MOST_NODES_IN_A_LIMIT => return,
            // A range can lose a single value only at one of its ends.
            Comparison::NotEqual => match range_of(value) {
                own if own.low == low => greater,
                own if own.high == high => less,
                _ => return,
            },
        };
        self.constraints.add(value, constraint);
    }

    /// Returns a distance from zero that every value of the expression keeps, as those of `NULLIF(n, 0)` keep 1.
    pub(super) fn least_magnitude(&self, expr: &'a Expr) -> f64 {
        let of_operand = match (&expr.kind, expr.children()) {
            (ExprKind::Cast(input), _) if keeps_values(input.ty, expr.ty) => {
                self.least_magnitude(input)
            }
            (ExprKind::Call(call), [input]) if call.name == "abs" => self.least_magnitude(input),
            (ExprKind::Let(_), [_, body]) => self.inside_let(Range::ANY).least_magnitude(body),
            (ExprKind::Case(_), [condition, then, otherwise]) => {
                let of_branch = |value: &'a Expr, outcome| match value.as_constant() {
                    Some(Scalar::Null) => f64::INFINITY,
                    Some(constant) => {
                        Constraint::from(Range::of(constant, value.ty)).least_magnitude
                    }
                    None => self.assuming(condition, outcome).least_magnitude(value),
                };
                of_branch(then, Outcome::TAKEN).min(of_branch(otherwise, Outcome::PASSED_OVER))
            }
            _ => 0.0,
        };
        self.constraints.on(expr).map_or(0.0, |own| own.least_magnitude).max(of_operand)
    }
}
