//! Interval arithmetic: the least and greatest value that an expression can take.
//!
//! It bounds what a row can add to a sum, and carries an estimate's ends through a formula.

use super::{Comparison, Expr, ExprKind};
use crate::ColumnId;
use crate::limits::EXACT_FLOATS;
use ballparkdb_catalog::{DataType, Physical, Scalar, power_of_ten};

/// Numbers in their own units, and dates and times as stored. What is not known is infinite.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Range {
    pub low: f64,
    pub high: f64,
    pub nullable: bool,
}

/// What one raw integer of the type is worth, inverted.
pub fn units(ty: DataType) -> f64 {
    if ty.scale() == 0 { 1.0 } else { power_of_ten(ty.scale()) as f64 }
}

/// Whether the type's values map to floats that keep their order.
pub fn is_rangeable(ty: DataType) -> bool {
    ty.physical() != Physical::Bytes && ty != DataType::Interval
}

/// The value of this type at `number`, with raw integers rounded by `round`. `None` if it has none.
pub fn scalar_at(number: f64, ty: DataType, round: fn(f64) -> f64) -> Option<Scalar> {
    if ty.is_float() {
        return number.is_finite().then_some(Scalar::Float(number));
    }
    let raw = number * units(ty);
    // A decimal that went through a float is a hair off its own digits, and must not be rounded past them.
    let raw = if (raw - raw.round()).abs() <= raw.abs() * 1e-15 { raw.round() } else { round(raw) };
    Scalar::from_raw((raw.abs() < 1e38).then_some(raw as i128)?, ty)
}

impl Range {
    pub const ANY: Self = Self { low: f64::NEG_INFINITY, high: f64::INFINITY, nullable: true };
    pub const NULL: Self = Self { low: f64::INFINITY, high: f64::NEG_INFINITY, nullable: true };

    /// An end that is NaN is not known.
    pub fn new(low: f64, high: f64) -> Self {
        Self { low: low.max(f64::NEG_INFINITY), high: high.min(f64::INFINITY), nullable: false }
    }

    pub fn at(value: f64) -> Self {
        Self::new(value, value)
    }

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

    /// Whether it has no value but NULL.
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

    /// For a condition: whether it is sure to be true, or sure not to be.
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
        let (low, high) = (self.low.max(other.low), self.high.min(other.high));
        if low > high {
            Self::NULL
        } else {
            Self { low, high, nullable: self.nullable && other.nullable }
        }
    }

    /// Moves both ends into another range.
    #[must_use]
    pub fn within(self, outer: Self) -> Self {
        let clip = |end: f64| end.max(outer.low).min(outer.high);
        Self { low: clip(self.low), high: clip(self.high), ..self }
    }

    #[must_use]
    pub fn or_null(self, nullable: bool) -> Self {
        Self { nullable: self.nullable || nullable, ..self }
    }

    /// For an `f` that is monotone in each argument.
    fn corners(self, other: Self, f: impl Fn(f64, f64) -> f64) -> Self {
        if self.is_empty() || other.is_empty() {
            return Self::NULL;
        }
        let ends =
            [self.low, self.high].map(|a| [other.low, other.high].map(|b| Self::at(f(a, b))));
        let all = ends.into_iter().flatten().reduce(Self::union).expect("four corners");
        all.or_null(self.nullable || other.nullable)
    }

    /// One of `+`, `-`, `*` and `/`.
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

    fn map(self, f: impl Fn(f64) -> f64) -> Self {
        self.corners(self, |a, _| f(a))
    }

    fn abs(self) -> Self {
        let ends = self.map(f64::abs);
        if self.holds(0.0) { Self { low: 0.0, ..ends } } else { ends }
    }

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

const TRUTHS: Range = Range { low: 0.0, high: 1.0, nullable: true };

type Columns<'a> = &'a dyn Fn(ColumnId) -> Range;

impl Expr {
    /// The `x` of `NULLIF(x, 0)`.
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

    pub(crate) fn range(&self, columns: Columns) -> Range {
        let of = |child: usize| self.children()[child].range(columns);
        let each = || self.children().iter().map(|child| child.range(columns));
        let range = match &self.kind {
            ExprKind::Column(id) => columns(*id),
            ExprKind::Constant(value) | ExprKind::Literal(value) => Range::of(value, self.ty),
            _ if let Some(value) = self.unless_zero() => {
                let range = value.range(columns);
                let steps_over_zero = range.low == 0.0 && !value.ty.is_float();
                let low = if steps_over_zero { 1.0 / units(value.ty) } else { range.low };
                Range { low, ..range }.or_null(range.holds(0.0))
            }
            ExprKind::Let(pair) => {
                let value = of(0);
                pair[1].range(&|id| if id == ColumnId::LET { value } else { columns(id) })
            }
            ExprKind::Cast(input) | ExprKind::TryCast(input) => match (input.ty, self.ty) {
                (_, DataType::Boolean) | (DataType::Timestamp, DataType::Time) => Range::ANY,
                (from, DataType::Double) if from.is_numeric() => of(0),
                _ => {
                    self.through_child(0, of(0)).or_null(matches!(self.kind, ExprKind::TryCast(_)))
                }
            },
            ExprKind::Case(parts) => case_range(parts, columns),
            ExprKind::Coalesce(_) => each().fold(Range::NULL, |all, next| match all.nullable {
                true => Range { nullable: next.nullable, ..all.union(next) },
                false => all,
            }),
            ExprKind::Compare(comparison, _) => of(0).compare(*comparison, of(1)),
            ExprKind::Not(_) => of(0).map(|truth| 1.0 - truth),
            ExprKind::IsNull(_) => Range::new(0.0, of(0).nullable.into()),
            ExprKind::And(_) | ExprKind::Or(_) => {
                let pick = if matches!(self.kind, ExprKind::And(_)) { f64::min } else { f64::max };
                let known = each().map(|one| if one.nullable { TRUTHS } else { one });
                known.reduce(|a, b| a.corners(b, pick)).unwrap_or(TRUTHS)
            }
            ExprKind::Call(call) => self.call_range(call.name, &each().collect::<Vec<_>>()),
            ExprKind::Same(_) | ExprKind::InList(..) => TRUTHS,
        };
        match self.ty {
            DataType::Boolean if !range.is_empty() => range.within(TRUTHS),
            ty if is_rangeable(ty) => range,
            _ => Range::ANY,
        }
    }

    /// The expression for rows that have this value in a column, with all that follows from it computed.
    pub(crate) fn given(&self, id: ColumnId, value: &Scalar) -> Self {
        if self.as_column() == Some(id) {
            return Self::constant(value.clone(), self.ty);
        }
        let mut known = self.clone();
        known.children_mut().iter_mut().for_each(|child| *child = child.given(id, value));
        known.folded()
    }

    /// Whether a small change in its columns can only make a small change in its value. Rounding,
    /// comparisons and whatever is not known here count as having steps.
    pub(crate) fn is_continuous(&self) -> bool {
        const CONTINUOUS: [&str; 14] = [
            "+", "-", "*", "/", "abs", "sqrt", "cbrt", "pow", "exp", "ln", "log10", "log2",
            "least", "greatest",
        ];
        let own = match &self.kind {
            ExprKind::Column(_) | ExprKind::Constant(_) | ExprKind::Literal(_) => true,
            ExprKind::Cast(_) => self.ty.is_float(),
            ExprKind::Call(call) => CONTINUOUS.contains(&call.name),
            _ => false,
        };
        own && self.children().iter().all(Self::is_continuous)
    }

    fn call_range(&self, name: &str, args: &[Range]) -> Range {
        let children = self.children();
        let on_numbers = children.iter().all(|arg| arg.ty.is_numeric());
        let on_days = children.iter().all(|arg| arg.ty == DataType::Date);
        let part = children.first().and_then(Self::as_constant).filter(|_| name == "date_part");
        let name = match part {
            Some(Scalar::Bytes(part)) => &String::from_utf8_lossy(part).to_lowercase(),
            _ => name,
        };
        let fixed = |low, high| Range::new(low, high).or_null(true);
        match (name, args) {
            ("+" | "-" | "*" | "/", &[a, b]) if on_numbers || on_days => {
                a.combine(name.as_bytes()[0].into(), b)
            }
            ("//", &[a, b]) if self.ty.is_float() => a.combine('/', b),
            ("//", &[a, b]) => a.combine('/', b).map(f64::trunc),
            ("%", &[a, b]) if !self.ty.is_float() || (a.is_bounded() && !b.holds(0.0)) => {
                let most = b.abs().high - if self.ty.is_integer() { 1.0 } else { 0.0 };
                let remainders = a.union(Range::at(0.0)).within(Range::new(-most, most));
                remainders.or_null(b.nullable || b.holds(0.0))
            }
            ("-", &[a]) => a.map(|x| -x),
            ("abs", &[a]) => a.abs(),
            ("pow", &[a, b]) if a.low > 0.0 || (a.low == 0.0 && b.low > 0.0) => {
                a.corners(b, f64::powf)
            }
            ("pow", &[a, b]) if b.width() == 0.0 && b.low > 0.0 && b.low.fract() == 0.0 => {
                (if b.low % 2.0 == 0.0 { a.abs() } else { a }).corners(b, f64::powf)
            }
            ("least" | "greatest", _) if args.iter().any(|arg| arg.nullable) => {
                // NULLs are left out, so only an argument that has none limits the others.
                let all = args.iter().copied().fold(Range::NULL, Range::union);
                let firm = args.iter().filter(|arg| !arg.nullable);
                firm.fold(all, |all, arg| match name {
                    "least" => Range { high: all.high.min(arg.high), ..all },
                    _ => Range { low: all.low.max(arg.low), ..all },
                })
            }
            ("least" | "greatest", _) => {
                let pick = if name == "least" { f64::min } else { f64::max };
                args.iter().copied().reduce(|a, b| a.corners(b, pick)).unwrap_or(Range::ANY)
            }
            (
                "+" | "round" | "floor" | "ceil" | "trunc" | "sqrt" | "cbrt" | "exp" | "ln"
                | "log10" | "log2" | "sign" | "atan" | "degrees" | "radians" | "year" | "epoch"
                | "epoch_ms",
                _,
            ) => {
                let varying = usize::from(part.is_some());
                let is_fixed =
                    |(at, arg): (usize, &Self)| at == varying || arg.as_constant().is_some();
                match children.iter().enumerate().all(is_fixed) {
                    true => self.through_child(varying, args[varying]),
                    false => Range::ANY,
                }
            }
            ("sin" | "cos", &[a]) if a.is_bounded() => fixed(-1.0, 1.0),
            ("random", []) => fixed(0.0, 1.0),
            _ if children.iter().any(|arg| arg.ty == DataType::Interval) => Range::ANY,
            ("quarter" | "dow" | "dayofweek" | "isodow" | "month", _) => fixed(0.0, 12.0),
            ("hour" | "day" | "week" | "minute" | "second", _) => fixed(0.0, 60.0),
            _ => Range::ANY,
        }
    }

    /// For a rising function of one child, whose others are constants: runs it on both ends.
    fn through_child(&self, child: usize, input: Range) -> Range {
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

/// The branches that can be taken.
fn case_range(parts: &[Expr], columns: Columns) -> Range {
    let (branches, otherwise) = parts.as_chunks::<2>();
    let mut all = Range { nullable: false, ..Range::NULL };
    for [condition, value] in branches {
        match condition.range(columns).truth() {
            Some(false) => {}
            Some(true) => return all.union(value.range(columns)),
            None => all = all.union(value.range(columns)),
        }
    }
    all.union(otherwise[0].range(columns))
}
