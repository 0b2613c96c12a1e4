//! Ranges for intervals, through which those of dates and timestamps reach a number such as `epoch(b - a)`.
//!
//! The range of an interval is that of its length in microseconds, with 30 days to a month. It is bounded only if the
//! months, days and microseconds never differ in sign, so that the length also limits each of them.

use super::date_part::Part;
use super::monotone::{self, ZONE_SLACK};
use crate::expr::Range;
use crate::{Expr, ExprKind};
use ballparkdb_catalog::{
    DataType, ENDLESS_DAYS, ENDLESS_MICROS, Interval, MICROS_PER_DAY, Scalar,
};

pub(super) const DAY: f64 = MICROS_PER_DAY as f64;
pub(super) const MONTH: f64 = 30.0 * DAY;

/// Returns the range of one interval.
pub(crate) fn range_of_interval(packed: i128) -> Range {
    let interval = Interval::unpack(packed);
    let parts = [interval.months.into(), interval.days.into(), interval.micros];
    let has_one_sign = parts.iter().all(|&part| part >= 0) || parts.iter().all(|&part| part <= 0);
    if has_one_sign {
        Range::of(&Scalar::Wide(interval.length()), DataType::HugeInt)
    } else {
        Range::ANY
    }
}

pub(super) fn constant_interval(expr: &Expr) -> Option<Interval> {
    let packed = expr.as_constant()?.raw().filter(|_| expr.ty == DataType::Interval);
    packed.map(Interval::unpack)
}

/// Tests whether a range of dates or timestamps is sure to hold no infinite one.
pub(super) fn is_finite(range: Range, ty: DataType) -> bool {
    let endless = if ty == DataType::Date { ENDLESS_DAYS } else { ENDLESS_MICROS };
    range.abs().high < endless as f64
}

pub(super) fn negated(range: Range) -> Range {
    range.map(|end| -end)
}

fn widened(range: Range, by: f64) -> Range {
    range.combine('+', Range::new(-by, by))
}

/// Bounds a count of units as an interval. A fraction is rounded to a microsecond.
pub(super) fn of_count(count: Range, unit: f64) -> Range {
    count.map(|count| (count * unit).round())
}

/// Bounds the sum of two intervals, whose parts could differ in sign unless the intervals agree in theirs.
pub(super) fn sum(a: Range, b: Range) -> Range {
    let both = a.union(b);
    if both.low >= 0.0 || both.high <= 0.0 { a.combine('+', b) } else { Range::ANY }
}

/// Bounds an interval that is multiplied or divided by a float, which rounds each part.
pub(super) fn scaled(interval: Range, operator: char, factor: Range) -> Range {
    widened(interval.combine(operator, factor), 1e6)
}

/// Bounds the difference of two instants, in which a day on the local calendar counts as 24 hours.
pub(super) fn zoned_difference(_: &Expr, args: &[Range]) -> Range {
    widened(args[0].combine('-', args[1]), ZONE_SLACK)
}

/// Bounds `age`, whose months stand for 28 to 31 days each. An infinite timestamp has none.
pub(super) fn age(_: &Expr, args: &[Range]) -> Range {
    let elapsed = args[0].combine('-', args[1]);
    widened(elapsed.combine('*', Range::new(30.0 / 31.0, 1.0)), 4.0 * DAY).or_null(true)
}

/// Bounds a date plus a number of days. An infinite date does not move.
pub(super) fn days_later(date: Range, days: Range) -> Range {
    if is_finite(date, DataType::Date) { date.combine('+', days) } else { Range::ANY }
}

/// Bounds a call that adds an interval to the timestamp at `arg`, or with a `sign` of -1 subtracts it.
pub(super) fn shifted(call: &Expr, args: &[Range], arg: usize, sign: f64) -> Range {
    if let Some(by) = constant_interval(&call.children()[1 - arg]) {
        // A month after the 30th and after the 31st can be one day, on which the times of day decide the order.
        return widened(
            call.range_if_increasing(arg, args[arg]),
            if by.months == 0 { 0.0 } else { DAY },
        );
    }
    if !is_finite(args[arg], DataType::Timestamp) {
        return Range::ANY;
    }
    let length = args[1 - arg].map(|length| sign * length);
    let elapsed = match length.abs().high < MONTH {
        true => length,
        false => widened(length.combine('*', Range::new(1.0, 31.0 / 30.0)), 4.0 * DAY),
    };
    args[arg].combine('+', elapsed)
}

/// Bounds a call that moves the instant at `arg` by a constant interval. Adding months takes up to four days to the
/// same one, so their order can be lost over a longer stretch than a change of the clocks explains.
pub(super) fn zoned_shift(call: &Expr, args: &[Range], arg: usize) -> Range {
    widened(monotone::range(call, args, arg, None), ZONE_SLACK)
}

/// Bounds a part of the interval `source`, whose range is `length`.
pub(super) fn of_part(part: Part, source: &Expr, length: Range) -> Range {
    // Any one of the three fields may hold all of the length, or none of it.
    let in_units = |unit: f64| length.union(Range::at(0.0)).map(|length| (length / unit).trunc());
    let within = |range: Range, most: f64| range.within(Range::new(-most, most));
    let is_difference = matches!(&source.kind, ExprKind::Call(call)
        if matches!(call.name, "-" | "age") && call.args[0].ty == DataType::Timestamp);
    match part {
        // The epoch counts 365.25 days for twelve months, where the length counts 360.
        Part::Epoch if length.abs().high >= 12.0 * MONTH && !is_free_of_months(source) => {
            length.combine('*', Range::new(1.0, 365.25 / 360.0)).map(|length| length / 1e6)
        }
        Part::Epoch => length.map(|length| length / 1e6),
        Part::Month => within(in_units(MONTH), 11.0),
        Part::Quarter => within(in_units(3.0 * MONTH), 3.0).map(|quarters| quarters + 1.0),
        Part::Day => in_units(DAY),
        Part::Hour => within(in_units(3.6e9), if is_difference { 23.0 } else { f64::INFINITY }),
        Part::Minute => within(in_units(6e7), 59.0),
        Part::Second => within(in_units(1e6), 59.0),
        Part::Millisecond => within(in_units(1e3), 6e4),
        Part::Microsecond => within(in_units(1.0), 6e7),
        Part::Nanosecond => within(in_units(1.0), 6e7).map(|micros| micros * 1e3),
        _ => part.months().map_or(Range::ANY, |months| in_units(months as f64 * MONTH)),
    }
}

/// Tests whether an interval is the difference of two timestamps or instants, which has no months.
fn is_free_of_months(interval: &Expr) -> bool {
    matches!(&interval.kind, ExprKind::Call(call) if call.name == "-" && call.args[0].ty != DataType::Interval)
}
