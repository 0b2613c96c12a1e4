//! Bounds on the values of the functions in `calendar`, and on how many distinct values they have.

use super::calendar::{named_part, part_in};
use super::date_part::Part;
use super::duration::{self, DAY, constant_interval, is_finite};
use super::monotone;
use crate::expr::Range;
use crate::{Expr, ExprKind};
use ballparkdb_catalog::{DataType, Interval, days_from_civil};

/// The mean length of a month in microseconds. No run of months differs from this by more than a few days in all.
const MEAN_MONTH: f64 = 365.2425 / 12.0 * DAY;

/// Returns a range of dates or plain timestamps as its first and last microsecond, unless either may be infinite.
fn micros_of(range: Range, ty: DataType) -> Option<[i64; 2]> {
    let unit = match ty {
        DataType::Date => DAY,
        DataType::Timestamp => 1.0,
        _ => return None,
    };
    let range = range.map(|end| end * unit);
    (!range.is_empty() && is_finite(range, DataType::Timestamp))
        .then_some([range.low.floor() as i64, range.high.ceil() as i64])
}

/// Returns the mean length in microseconds of the periods that `date_trunc` rounds to.
fn period_length(part: Part) -> Option<f64> {
    match part {
        Part::Week | Part::YearWeek => Some(7.0 * DAY),
        _ => part
            .micros()
            .map(|micros| micros as f64)
            .or(part.months().ok().map(|months| months as f64 * MEAN_MONTH)),
    }
}

/// Counts the periods that a range of dates or timestamps touches.
pub(super) fn periods_in(part: Part, range: Range, ty: DataType) -> Option<f64> {
    let [first, last] = micros_of(range, ty)?.map(|end| part.truncate(end).ok());
    Some((last?.abs_diff(first?) as f64 / period_length(part)?).round() + 1.0)
}

/// Returns the period within which a cyclic part only rises.
fn enclosing(part: Part) -> Option<Part> {
    Some(match part {
        Part::Quarter | Part::Month | Part::DayOfYear => Part::Year,
        Part::Week => Part::IsoYear,
        Part::Day => Part::Month,
        Part::IsoDayOfWeek => Part::Week,
        Part::Hour => Part::Day,
        Part::Minute => Part::Hour,
        Part::Second => Part::Minute,
        _ => return None,
    })
}

/// Returns the part that a call extracts, and the place of the argument that it is extracted from.
fn extracted(expr: &Expr) -> Option<(Part, usize)> {
    let ExprKind::Call(call) = &expr.kind else { return None };
    Some((part_in(call).ok()?, call.args.len() - 1))
}

/// Bounds a part by its values at the ends of the argument's range, or by its cycle if it starts again between them.
pub(super) fn part(call: &Expr, args: &[Range]) -> Range {
    let Some((part, arg)) = extracted(call) else { return Range::ANY };
    let source = &call.children()[arg];
    let is_in_one = |period| periods_in(period, args[arg], source.ty) == Some(1.0);
    match part.cycle() {
        _ if source.ty == DataType::Interval => duration::of_part(part, source, args[arg]),
        Some((low, high)) if !enclosing(part).is_some_and(is_in_one) => {
            // Only a `TIME` can be 24:00:00.
            let high = if part == Part::Hour && source.ty != DataType::Time { 23.0 } else { high };
            Range::new(low, high).or_null(args[arg].nullable || !is_finite(args[arg], source.ty))
        }
        // Before the year 1, the weeks of a year count downwards.
        None if part == Part::YearWeek => {
            monotone::range(call, args, arg, None).combine('+', Range::new(-53.0, 53.0))
        }
        _ => monotone::range(call, args, arg, None),
    }
}

/// Bounds the distinct values of a part, which changes only when a period of its own length ends.
pub(super) fn part_values(call: &Expr, args: &[Range], _: Range) -> Option<f64> {
    // These two have fractions. The others that name no period of their own are refused by `truncate`.
    let (part, arg) =
        extracted(call).filter(|(part, _)| !matches!(part, Part::Epoch | Part::Julian))?;
    // Centuries and millennia are numbered from a year that ends in 1, but truncated to one that ends in 0.
    let part = if matches!(part, Part::Century | Part::Millennium) { Part::Year } else { part };
    periods_in(part, args[arg], call.children()[arg].ty)
}

/// Bounds the name of a day or a month.
pub(super) fn name(_: &Expr, args: &[Range]) -> Range {
    Range::new(0.0, "Wednesday".len() as f64)
        .or_null(args[0].nullable || !is_finite(args[0], DataType::Timestamp))
}

/// Bounds the distinct names of the periods in a range of timestamps, where there are so many `names` in all.
pub(super) fn name_values(period: Part, names: f64, range: Range) -> Option<f64> {
    Some(periods_in(period, range, DataType::Timestamp).map_or(names, |periods| periods.min(names)))
}

pub(super) fn truncated_values(call: &Expr, args: &[Range], _: Range) -> Option<f64> {
    periods_in(named_part(&call.children()[0])?, args[1], DataType::Timestamp)
}

/// Bounds `time_bucket`. An offset with months moves some times past others, and gives no bound.
pub(super) fn bucket(call: &Expr, args: &[Range]) -> Range {
    match call.children().get(2).and_then(constant_interval) {
        Some(offset) if offset.months != 0 => Range::ANY,
        _ => monotone::range(call, args, 1, None),
    }
}

/// Counts the buckets from the first start to the last.
pub(super) fn bucket_values(call: &Expr, _: &[Range], starts: Range) -> Option<f64> {
    let [first, last] = micros_of(starts, call.ty)?;
    let width = match constant_interval(&call.children()[0])? {
        Interval { months: months @ 1.., .. } => f64::from(months) * MEAN_MONTH,
        // Buckets that start within a day are not evenly spaced once they are given as dates.
        Interval { micros, .. } if micros != 0 && call.ty == DataType::Date => return None,
        width => width.length() as f64,
    };
    Some((last.abs_diff(first) as f64 / width).round() + 1.0)
}

/// Bounds a date or timestamp that is made from a year and smaller parts, by the years alone.
pub(super) fn made_from_year(call: &Expr, args: &[Range]) -> Range {
    let unit = if call.ty == DataType::Date { 1.0 } else { DAY };
    let new_year = |year: f64| {
        let days = (year.abs() < 1e6).then(|| days_from_civil(year as i64, 1, 1)).flatten();
        days.map_or(f64::NAN, |days| f64::from(days) * unit)
    };
    let years = args[0];
    Range::new(new_year(years.low.floor()), new_year(years.high.ceil() + 1.0))
        .or_null(args.iter().any(|arg| arg.nullable))
}
