//! Bounds on the aggregates of one key's rows, and so on what a key can add to the query's sums.
//!
//! A count is at most the rows of the largest key, and a mean, an extreme or a quantile lies in its argument's range. A
//! sum is at most that many rows times the largest value, and `MAX(x) - MIN(x)` at most the width of the column's range.
//! Those two bounds are very loose, so for a plain column they are replaced by the true ones, from `KeyTotals`.

use super::{InnerGrouping, KeyPlan};
use crate::aggregate::{Aggregate, Kind};
use crate::estimate::accumulate::bounds::{RowBounds, raw_ranges, raw_ranges_over};
use crate::estimate::accumulate::measures::Measures;
use crate::estimate::summary::key_totals::KeyTotals;
use crate::expr::{Range, is_rangeable, keeps_values, scalar_at, units};
use crate::pipeline::Prepared;
use crate::{ColumnId, Expr, ExprKind, Few};
use ballparkdb_catalog::{DataType, Scalar};

/// A month of 31 days is under this many times as long as one of 28, and so is a day on which the clocks change.
const UNEVEN_UNITS: f64 = 1.125;

/// A part of an expression that measures the distance from a key's least value in one column to its greatest.
struct Spread {
    column: usize,
    least: ColumnId,
    greatest: ColumnId,
}

/// Returns the operand of a cast that keeps every value as it is.
fn uncast(expr: &Expr) -> Option<&Expr> {
    let ExprKind::Cast(input) = &expr.kind else { return None };
    let is_exact = match (input.ty, expr.ty) {
        (DataType::Date | DataType::Timestamp, DataType::Timestamp) => true,
        (DataType::TimestampTz(zone), DataType::Timestamp) => zone.is_utc(),
        (DataType::TimestampTz(_), DataType::TimestampTz(_)) => true,
        (from, to) => keeps_values(from, to),
    };
    is_exact.then_some(input)
}

/// Returns the operand of a function that counts the seconds in a time or a span, or some fraction of them.
fn counted_in_seconds(expr: &Expr) -> Option<&Expr> {
    let ExprKind::Call(call) = &expr.kind else { return None };
    match (call.name, &call.args[..]) {
        ("epoch" | "epoch_ms" | "epoch_us" | "epoch_ns", [only]) if expr.ty.is_numeric() => {
            Some(only)
        }
        ("date_part", [part, only]) if part.as_constant() == Some(&Scalar::text("epoch")) => {
            Some(only)
        }
        _ => None,
    }
}

/// Returns the column that an expression is a linear function of, by casts and changes of unit.
fn rescaled_column(expr: &Expr) -> Option<ColumnId> {
    expr.as_column().or_else(|| rescaled_column(uncast(expr).or_else(|| counted_in_seconds(expr))?))
}

/// Returns the column whose value an argument has in every row in which it is not zero or NULL.
fn summed_column(argument: &Expr) -> Option<ColumnId> {
    let ExprKind::Case(parts) = &argument.kind else {
        return argument.as_column().or_else(|| summed_column(uncast(argument)?));
    };
    let values = parts.iter().skip(1).step_by(2).chain(parts.last());
    let adds_nothing = |value: &&Expr| {
        value
            .as_constant()
            .is_some_and(|own| *own == Scalar::Null || Range::of(own, value.ty) == Range::at(0.0))
    };
    let mut columns = values.filter(|value| !adds_nothing(value)).map(summed_column);
    let first = columns.next()??;
    columns.all(|other| other == Some(first)).then_some(first)
}

impl KeyPlan {
    /// The table's column that the aggregate at this place adds up, if it is such a sum.
    fn totalled_column(&self, inner: &InnerGrouping, at: usize) -> Option<usize> {
        let argument =
            Some(&self.rows.outputs[at]).filter(|_| inner.aggregates[at].kind == Kind::Sum)?;
        self.scan.place_of(summed_column(argument)?)
    }

    /// Recognises `MAX(x) - MIN(x)` and its forms for times, such as `date_diff('second', MIN(ts), MAX(ts))`.
    fn spread(&self, inner: &InnerGrouping, expr: &Expr) -> Option<Spread> {
        let difference =
            counted_in_seconds(Some(expr).filter(|expr| is_rangeable(expr.ty))?).unwrap_or(expr);
        let ExprKind::Call(call) = &difference.kind else { return None };
        let (from, to) = match (call.name, &call.args[..]) {
            ("-", [to, from]) => (from, to),
            ("date_diff" | "date_sub", [part, from, to]) if part.as_constant().is_some() => {
                (from, to)
            }
            _ => return None,
        };
        let least = rescaled_column(from)?;
        let greatest = rescaled_column(to)?;
        let argument = |id: ColumnId, kind: Kind| {
            let at = inner.columns.iter().position(|&own| own == id)?;
            inner
                .aggregates
                .get(at)
                .filter(|one| one.kind == kind)
                .and(self.rows.outputs[at].as_column())
        };
        let column =
            argument(least, Kind::Min).filter(|&own| argument(greatest, Kind::Max) == Some(own))?;
        let mut alike = from.clone();
        alike.rename(&|_| Some(greatest));
        (alike == *to).then_some(Spread { column: self.scan.place_of(column)?, least, greatest })
    }

    /// The columns of the table whose totals by key would narrow the range of the query's first `arguments` outputs.
    pub(super) fn measured_columns(&self, inner: &InnerGrouping, arguments: usize) -> Vec<usize> {
        let mut columns = Vec::new();
        let mut waiting: Vec<&Expr> = inner.outer.outputs[..arguments].iter().collect();
        while let Some(expr) = waiting.pop() {
            let aggregate = inner.columns[..inner.aggregates.len()]
                .iter()
                .position(|&id| expr.as_column() == Some(id));
            columns.extend(aggregate.and_then(|at| self.totalled_column(inner, at)));
            columns.extend(self.spread(inner, expr).map(|spread| spread.column));
            // A condition has the same range whatever it compares.
            waiting.extend(expr.children().iter().filter(|_| expr.ty != DataType::Boolean));
        }
        columns.sort_unstable();
        columns.dedup();
        columns
    }
}

/// What is known of the keys that may be drawn.
pub(super) struct KeyLimits<'a> {
    pub plan: &'a KeyPlan,
    pub rows: &'a Prepared,
    /// The keys have at most this many rows in each run, and at most `largest` in all.
    pub most_rows: u32,
    pub largest: u64,
    pub totals: &'a [(usize, KeyTotals)],
}

/// The most rows that one row of a pipeline's source can become.
fn repeats(prepared: &Prepared) -> f64 {
    prepared.heaviest(&Expr::constant(Scalar::Int(1), DataType::BigInt), &prepared.fanouts())
}

impl KeyLimits<'_> {
    /// The raw ranges of the first outputs of the rows' pipeline.
    fn raw_outputs(&self, count: usize) -> Few<Range> {
        raw_ranges_over(&self.plan.rows.outputs[..count], &self.plan.scan, true, &|id| {
            self.rows.joined_range(id)
        })
    }

    fn totals_of(&self, column: usize) -> Option<(&KeyTotals, f64)> {
        let (_, totals) = self.totals.iter().find(|(own, _)| *own == column)?;
        Some((totals, units(self.plan.scan.table.fields()[column].ty)))
    }

    /// The range of one of the inner aggregates, whose argument has the range `values`.
    fn of_aggregate(&self, inner: &InnerGrouping, at: usize, values: Range) -> Range {
        let Aggregate { kind, returns, .. } = inner.aggregates[at];
        let repeats = repeats(self.rows);
        let rows = (self.largest as f64 * repeats).max(1.0);
        match kind {
            Kind::Count => Range::new(f64::from(!values.nullable), rows),
            Kind::Sum => {
                let sums = values.combine('*', Range::new(1.0, rows));
                let known =
                    self.plan.totalled_column(inner, at).and_then(|column| self.totals_of(column));
                let most = known.map_or(f64::INFINITY, |(totals, units)| {
                    repeats * totals.within(self.most_rows).total / units
                });
                if sums.is_empty() { sums } else { sums.within(Range::new(-most, most)) }
            }
            // The mean of dates is a timestamp, which has other units.
            Kind::Average | Kind::Min | Kind::Max | Kind::Quantile { .. }
                if is_rangeable(returns) =>
            {
                values
            }
            Kind::Variance { root, .. } if values.is_bounded() => {
                Range::new(0.0, values.width().powi(if root { 1 } else { 2 })).or_null(true)
            }
            _ => Range::ANY,
        }
    }

    /// The range of an expression that measures a key's spread. It is the same wherever the key's values start, apart
    /// from the rounding to whole units.
    fn of_spread(&self, expr: &Expr, spread: &Spread) -> Option<Range> {
        let (totals, scale) = self.totals_of(spread.column)?;
        let ty = self.plan.scan.table.fields()[spread.column].ty;
        let values = self.plan.scan.range(spread.column, true);
        let distance = (totals.within(self.most_rows).spread / scale).min(values.width());
        let from = scalar_at(values.low, ty, f64::floor)?;
        let to = scalar_at(values.low + distance, ty, f64::ceil)?;
        let widest = expr.given(spread.least, &from).given(spread.greatest, &to);
        let unit = if expr.ty.is_float() { 0.0 } else { units(expr.ty).recip() };
        let widest =
            Some(Range::of(widest.as_constant()?, expr.ty)).filter(|range| !range.is_empty())?;
        Some(Range::new(0.0, UNEVEN_UNITS * (widest.high + unit) + unit).or_null(values.nullable))
    }

    /// Replaces each spread in the expression by a new column, whose range is added to `known`.
    fn name_spreads(
        &self,
        inner: &InnerGrouping,
        expr: &mut Expr,
        known: &mut Vec<(ColumnId, Range)>,
    ) {
        match self.plan.spread(inner, expr).and_then(|spread| self.of_spread(expr, &spread)) {
            Some(range) => {
                let id = ColumnId::of_output(known.len());
                known.push((id, range));
                *expr = Expr::column(id, expr.ty);
            }
            None => expr
                .children_mut()
                .iter_mut()
                .for_each(|child| self.name_spreads(inner, child, known)),
        }
    }

    /// The bounds on what one key can add to the sums. `outer` is the inner grouping's pipeline.
    pub fn bounds(&self, measures: &Measures, outer: Option<&Prepared>) -> RowBounds {
        let arguments = measures.arguments.len();
        let Some((inner, outer)) = self.plan.grouping.as_deref().zip(outer) else {
            return RowBounds {
                ranges: self.raw_outputs(arguments),
                heaviest: 1.0,
                once: Few::from_elem(true, arguments),
            };
        };
        let outputs = &self.plan.rows.outputs;
        let mut known = Vec::new();
        for (at, raw) in self.raw_outputs(outputs.len() - 1).into_iter().enumerate() {
            let values = raw.combine('/', Range::at(units(outputs[at].ty)));
            let is_aggregate = at < inner.aggregates.len();
            known.push((
                inner.columns[at],
                if is_aggregate { self.of_aggregate(inner, at, values) } else { values },
            ));
        }
        let mut exprs = inner.outer.outputs[..arguments].to_vec();
        exprs.iter_mut().for_each(|expr| self.name_spreads(inner, expr, &mut known));
        let of_column = |id| {
            known.iter().find(|own| own.0 == id).map_or_else(|| outer.joined_range(id), |own| own.1)
        };

        let dividing = outputs[inner.aggregates.len()..][..inner.dividing_keys].iter();
        let combinations: f64 =
            dividing.map(|key| self.plan.scan.most_values(key).unwrap_or(f64::INFINITY)).product();
        let groups = if inner.is_one_per_key
            && (inner.dividing_keys == 0 || measures.grouping_sets.is_empty())
        {
            1.0
        } else {
            combinations.min(self.largest as f64 * repeats(self.rows))
        };
        RowBounds {
            ranges: raw_ranges(&exprs, &of_column),
            heaviest: groups * repeats(outer),
            once: Few::from_elem(false, arguments),
        }
    }
}
