//! Arithmetic on dates, times, timestamps and intervals.
//!
//! The kernels work on stored values: days for a date, microseconds for a time or timestamp, and a packed
//! 128-bit integer for an interval. Each returns `None` on overflow.

use super::def::KernelFn;
use super::duration::{self, DAY, negated};
use super::{Arguments, FunctionDef, Kernel, Overload};
use crate::Expr;
use crate::expr::map::{Native, map1, map2};
use ballparkdb_catalog::DataType::{self, BigInt, Date, Double, HugeInt, Time, Timestamp};
use ballparkdb_catalog::{ENDLESS_DAYS, Interval, MICROS_PER_DAY, Result, Vector};

const INTERVAL: DataType = DataType::Interval;

/// Makes the entry for one signature of an arithmetic operator, from a function on two stored values.
macro_rules! operator {
    ($operator:literal, [$a:expr, $b:expr] => $returns:expr, $f:expr) => {
        FunctionDef::polymorphic(&[concat!($operator)], |args| {
            signature(args, &[$a, $b], $returns, |args| apply(args, $f))
        })
        .arithmetic($operator)
    };
}

pub(super) const FUNCTIONS: &[FunctionDef] = &[
    operator!('+', [Date, BigInt] => Date, add_days)
        .with_range(|_, args| duration::days_later(args[0], args[1])),
    operator!('+', [BigInt, Date] => Date, |days, date| add_days(date, days))
        .with_range(|_, args| duration::days_later(args[1], args[0])),
    operator!('-', [Date, BigInt] => Date, |date, days: i64| add_days(date, days.checked_neg()?))
        .with_range(|_, args| duration::days_later(args[0], negated(args[1]))),
    operator!('-', [Date, Date] => BigInt, i64::checked_sub)
        .with_range(|_, args| args[0].combine('-', args[1])),
    operator!('-', [Timestamp, Timestamp] => INTERVAL, between)
        .with_range(|_, args| args[0].combine('-', args[1])),
    operator!('+', [INTERVAL, INTERVAL] => INTERVAL, add_intervals)
        .with_range(|_, args| duration::sum(args[0], args[1])),
    operator!('-', [INTERVAL, INTERVAL] => INTERVAL, |a, b| add_intervals(a, scale(b, -1)?))
        .with_range(|_, args| duration::sum(args[0], negated(args[1]))),
    operator!('+', [Timestamp, INTERVAL] => Timestamp, shift)
        .with_range(|call, args| duration::shifted(call, args, 0, 1.0)),
    operator!('+', [INTERVAL, Timestamp] => Timestamp, |by, from| shift(from, by))
        .with_range(|call, args| duration::shifted(call, args, 1, 1.0)),
    operator!('-', [Timestamp, INTERVAL] => Timestamp, |from, by| shift(from, scale(by, -1)?))
        .with_range(|call, args| duration::shifted(call, args, 0, -1.0)),
    operator!('+', [Time, INTERVAL] => Time, shift_time).between(0.0, DAY),
    operator!('+', [INTERVAL, Time] => Time, |by, from| shift_time(from, by)).between(0.0, DAY),
    operator!('-', [Time, INTERVAL] => Time, |from, by| shift_time(from, scale(by, -1)?))
        .between(0.0, DAY),
    operator!('+', [Date, Time] => Timestamp, at_time)
        .with_range(|_, args| duration::of_count(args[0], DAY).combine('+', args[1])),
    operator!('+', [Time, Date] => Timestamp, |time, date| at_time(date, time))
        .with_range(|_, args| duration::of_count(args[1], DAY).combine('+', args[0])),
    operator!('*', [INTERVAL, BigInt] => INTERVAL, scale)
        .with_range(|_, args| args[0].combine('*', args[1])),
    operator!('*', [BigInt, INTERVAL] => INTERVAL, |factor, by| scale(by, factor))
        .with_range(|_, args| args[0].combine('*', args[1])),
    operator!('*', [INTERVAL, Double] => INTERVAL, scale_by)
        .with_range(|_, args| duration::scaled(args[0], '*', args[1])),
    operator!('*', [Double, INTERVAL] => INTERVAL, |factor, by| scale_by(by, factor))
        .with_range(|_, args| duration::scaled(args[1], '*', args[0])),
    operator!('/', [INTERVAL, Double] => INTERVAL, |by, divisor: f64| scale_by(by, 1.0 / divisor))
        .with_range(|_, args| duration::scaled(args[0], '/', args[1])),
    FunctionDef::polymorphic(&["-"], |args| signature(args, &[INTERVAL], INTERVAL, negate))
        .with_range(|_, args| negated(args[0]))
        .arithmetic('-'),
    FunctionDef::fixed(&["interval_length"], &[INTERVAL], HugeInt, Kernel::infallible(length))
        .with_range(|_, args| args[0]),
];

/// Returns the overload if it accepts the arguments. A string could be read as any of the temporal types, so it is
/// accepted only as the interval that is added to or taken from a timestamp.
#[inline(never)]
fn signature(
    args: &[Expr],
    params: &[DataType],
    returns: DataType,
    run: KernelFn,
) -> Option<Overload> {
    let is_offset =
        args.first().is_some_and(|from| from.ty == Timestamp) && params == [Timestamp, INTERVAL];
    Overload::new(params, returns, run)
        .if_accepts(args)
        .filter(|_| is_offset || args.iter().all(|arg| arg.ty != DataType::Varchar))
}

fn negate(args: &Arguments) -> Result<Vector> {
    map1(args.values[0], |by| scale(by, -1)).map_err(|row| args.overflow(row))
}

/// Returns each interval's length in microseconds, which is what intervals are compared by.
fn length(args: &Arguments) -> Result<Vector> {
    map1(args.values[0], |by| Some(Interval::unpack(by).length())).map_err(|row| args.overflow(row))
}

fn at_time(date: i64, time: i64) -> Option<i64> {
    date.checked_mul(MICROS_PER_DAY)?.checked_add(time)
}

fn apply<A: Native, B: Native, R: Native>(
    args: &Arguments,
    f: impl Fn(A, B) -> Option<R>,
) -> Result<Vector> {
    map2(args.values[0], args.values[1], f).map_err(|row| args.overflow(row))
}

/// Adds days to a date. An infinite date stays as it is.
pub(super) fn add_days(date: i64, days: i64) -> Option<i64> {
    let days = if date.saturating_abs() == ENDLESS_DAYS { 0 } else { days };
    i32::try_from(date.checked_add(days)?).ok().map(i64::from)
}

/// Returns the interval between two finite timestamps, in days and microseconds and with no months.
fn between(later: i64, earlier: i64) -> Option<i128> {
    let [later, earlier] = [later, earlier].map(|at| super::rowwise::Timestamp(at).finite());
    let micros = later?.checked_sub(earlier?)?;
    let days = (micros / MICROS_PER_DAY) as i32;
    Some(Interval { months: 0, days, micros: micros % MICROS_PER_DAY }.pack())
}

fn add_intervals(a: i128, b: i128) -> Option<i128> {
    Interval::unpack(a).checked_add(Interval::unpack(b)).map(Interval::pack)
}

fn scale(interval: i128, factor: i64) -> Option<i128> {
    Interval::unpack(interval).checked_mul(factor).map(Interval::pack)
}

fn scale_by(interval: i128, factor: f64) -> Option<i128> {
    Interval::unpack(interval).scaled(factor).map(Interval::pack)
}

fn shift(timestamp: i64, by: i128) -> Option<i64> {
    Interval::unpack(by).add_to(timestamp)
}

/// Adds an interval to a time of day, wrapping at midnight. The interval's months and days change nothing.
fn shift_time(time: i64, by: i128) -> Option<i64> {
    Some(time.checked_add(Interval::unpack(by).micros % MICROS_PER_DAY)?.rem_euclid(MICROS_PER_DAY))
}
