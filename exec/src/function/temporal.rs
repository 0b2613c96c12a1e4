//! Arithmetic on dates, times and intervals.

use super::{Arguments, Function, Overload};
use crate::Expr;
use crate::expr::map::{Native, map1, map2};
use ballparkdb_catalog::DataType::{self, BigInt, Date, Double, HugeInt, Time, Timestamp};
use ballparkdb_catalog::{Interval, MICROS_PER_DAY, Result, Vector};

const INTERVAL: DataType = DataType::Interval;

/// One signature of an operator, from a function on two values.
macro_rules! operator {
    ($name:literal, [$a:expr, $b:expr] => $returns:expr, $f:expr) => {
        Function {
            names: &[$name],
            resolve: |args| {
                signature(args, Overload::new(&[$a, $b], $returns, |args| apply(args, $f)))
            },
        }
    };
}

pub(super) const FUNCTIONS: &[Function] = &[
    operator!("+", [Date, BigInt] => Date, add_days),
    operator!("+", [BigInt, Date] => Date, add_days),
    operator!("-", [Date, BigInt] => Date, |date, days: i64| add_days(date, days.checked_neg()?)),
    operator!("-", [Date, Date] => BigInt, i64::checked_sub),
    operator!("-", [Timestamp, Timestamp] => INTERVAL, between),
    operator!("+", [INTERVAL, INTERVAL] => INTERVAL, add_intervals),
    operator!("-", [INTERVAL, INTERVAL] => INTERVAL, |a, b| add_intervals(a, scale(b, -1)?)),
    operator!("+", [Timestamp, INTERVAL] => Timestamp, shift),
    operator!("+", [INTERVAL, Timestamp] => Timestamp, |by, from| shift(from, by)),
    operator!("-", [Timestamp, INTERVAL] => Timestamp, |from, by| shift(from, scale(by, -1)?)),
    operator!("+", [Time, INTERVAL] => Time, turn),
    operator!("+", [INTERVAL, Time] => Time, |by, from| turn(from, by)),
    operator!("-", [Time, INTERVAL] => Time, |from, by| turn(from, scale(by, -1)?)),
    operator!("+", [Date, Time] => Timestamp, |date: i64, time| {
        date.checked_mul(MICROS_PER_DAY)?.checked_add(time)
    }),
    operator!("+", [Time, Date] => Timestamp, |time: i64, date: i64| {
        date.checked_mul(MICROS_PER_DAY)?.checked_add(time)
    }),
    operator!("*", [INTERVAL, BigInt] => INTERVAL, scale),
    operator!("*", [BigInt, INTERVAL] => INTERVAL, |factor, by| scale(by, factor)),
    operator!("*", [INTERVAL, Double] => INTERVAL, scale_by),
    operator!("*", [Double, INTERVAL] => INTERVAL, |factor, by| scale_by(by, factor)),
    operator!("/", [INTERVAL, Double] => INTERVAL, |by, divisor: f64| scale_by(by, 1.0 / divisor)),
    Function {
        names: &["-"],
        resolve: |args| {
            let negate = |args: &Arguments| {
                map1(args.values[0], |by| scale(by, -1)).map_err(|row| args.overflow(row))
            };
            signature(args, Overload::new(&[INTERVAL], INTERVAL, negate))
        },
    },
    Function {
        names: &["interval_length"],
        resolve: |args| {
            let length = |args: &Arguments| {
                let lengths = map1(args.values[0], |by| Some(Interval::unpack(by).length()));
                lengths.map_err(|row| args.overflow(row))
            };
            Overload::new(&[INTERVAL], HugeInt, length).infallible().taking(args)
        },
    },
];

/// A bare string could be any of these types, so it picks no overload, unless it moves a timestamp.
fn signature(args: &[Expr], overload: Overload) -> Option<Overload> {
    let is_offset = args.first().is_some_and(|from| from.ty == Timestamp)
        && overload.params == [Timestamp, INTERVAL];
    overload
        .taking(args)
        .filter(|_| is_offset || args.iter().all(|arg| arg.ty != DataType::Varchar))
}

fn apply<A: Native, B: Native, R: Native>(
    args: &Arguments,
    f: impl Fn(A, B) -> Option<R>,
) -> Result<Vector> {
    map2(args.values[0], args.values[1], f).map_err(|row| args.overflow(row))
}

fn add_days(date: i64, days: i64) -> Option<i64> {
    i32::try_from(date.checked_add(days)?).ok().map(i64::from)
}

fn between(later: i64, earlier: i64) -> Option<i128> {
    let micros = later.checked_sub(earlier)?;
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

/// A time of day goes round the clock.
fn turn(time: i64, by: i128) -> Option<i64> {
    Some(time.checked_add(Interval::unpack(by).micros % MICROS_PER_DAY)?.rem_euclid(MICROS_PER_DAY))
}
