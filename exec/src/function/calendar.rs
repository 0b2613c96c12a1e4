//! Functions on dates and timestamps: extracting parts, truncating, bucketing, constructing and formatting. A
//! date that is given where a timestamp is expected stands for its midnight.

use super::date_part::{Moment, Part};
use super::def::KernelFn;
use super::rowwise::{Date, Problem, Timestamp, function};
use super::{Arguments, FunctionDef, Overload};
use crate::Expr;
use crate::expr::{Range, divide_rounding};
use ballparkdb_catalog::{
    DataType, Interval, MICROS_PER_DAY, MONTHS, Result, Scalar, Vector, days_from_civil, text,
};

const OUT_OF_RANGE: Problem = "the result is out of range";
const WEEKDAYS: [&str; 7] =
    ["Sunday", "Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday"];
/// Unless a query gives an origin, `time_bucket` counts from Monday 2000-01-03, or for months from 2000-01-01.
const BUCKET_ORIGIN: i64 = 10_959 * MICROS_PER_DAY;
const BUCKET_ORIGIN_MONTH: i64 = 2000 * 12;

/// Makes the entry for a function that extracts one part of a date, such as `year(x)`.
macro_rules! part {
    ($names:expr, $part:ident) => {
        FunctionDef::polymorphic(&$names, |args| {
            part_of(Part::$part, args, 0, |args| extract(Part::$part, args, 0))
        })
    };
}

pub(super) const FUNCTIONS: &[FunctionDef] = &[
    part!(["year"], Year).increasing(),
    part!(["quarter"], Quarter).with_range(up_to_twelve),
    part!(["month"], Month).with_range(up_to_twelve),
    part!(["week", "weekofyear"], Week).with_range(up_to_sixty),
    part!(["day", "dayofmonth"], Day).with_range(up_to_sixty),
    part!(["dayofweek", "weekday"], DayOfWeek).with_range(up_to_twelve),
    part!(["isodow"], IsoDayOfWeek).with_range(up_to_twelve),
    part!(["dayofyear"], DayOfYear),
    part!(["hour"], Hour).with_range(up_to_sixty),
    part!(["minute"], Minute).with_range(up_to_sixty),
    part!(["second"], Second).with_range(up_to_sixty),
    part!(["millisecond"], Millisecond),
    part!(["microsecond"], Microsecond),
    part!(["epoch"], Epoch).increasing(),
    FunctionDef::polymorphic(&["date_part", "datepart"], date_part).with_range(date_part_range),
    function!(["date_trunc", "datetrunc"], (part: &str, at: Timestamp) -> Timestamp, try Part::named(part)?.truncate(at.0)),
    function!(["date_diff", "datediff"], (part: &str, from: Timestamp, to: Timestamp) -> BigInt,
        try Part::named(part)?.boundaries(from.0, to.0)),
    function!(["time_bucket"], (width: Interval, date: Date) -> Date,
        try bucket(width, date.0.checked_mul(MICROS_PER_DAY).ok_or(OUT_OF_RANGE)?, None).map(|at| at.div_euclid(MICROS_PER_DAY))),
    function!(["time_bucket"], (width: Interval, at: Timestamp) -> Timestamp, try bucket(width, at.0, None)),
    function!(["time_bucket"], (width: Interval, date: Date, origin: Date) -> Date, try {
        let [at, origin] = [date, origin].map(|date| date.0.checked_mul(MICROS_PER_DAY).ok_or(OUT_OF_RANGE));
        bucket(width, at?, Some(origin?)).map(|at| at.div_euclid(MICROS_PER_DAY))
    }),
    function!(["time_bucket"], (width: Interval, at: Timestamp, origin: Timestamp) -> Timestamp, try bucket(width, at.0, Some(origin.0))),
    function!(["date_add"], (at: Timestamp, by: Interval) -> Timestamp, try by.add_to(at.0).ok_or(OUT_OF_RANGE)),
    function!(["date_add"], (date: Date, days: i64) -> Date,
        try date.0.checked_add(days).filter(|&days| i32::try_from(days).is_ok()).ok_or(OUT_OF_RANGE)),
    function!(["make_date"], (year: i64, month: i64, day: i64) -> Date, try make_date(year, month, day)),
    function!(["make_timestamp"], (year: i64, month: i64, day: i64, hour: i64, minute: i64, seconds: f64) -> Timestamp, try {
        let is_time = (0..24).contains(&hour) && (0..60).contains(&minute) && (0.0..60.0).contains(&seconds);
        let time = is_time.then(|| (hour * 60 + minute) * 60_000_000 + (seconds * 1e6).round() as i64).ok_or("there is no such time")?;
        make_date(year, month, day)?.checked_mul(MICROS_PER_DAY).and_then(|at| at.checked_add(time)).ok_or(OUT_OF_RANGE)
    }),
    function!(["last_day"], (at: Timestamp) -> Date,
        try Moment::at(at.0).first_of_month(1).map(|next| next / MICROS_PER_DAY - 1).ok_or(OUT_OF_RANGE)),
    function!(["epoch_ms"], (millis: i64) -> Timestamp, try millis.checked_mul(1000).ok_or(OUT_OF_RANGE)).increasing(),
    function!(["epoch_ms"], (at: Timestamp) -> BigInt, divide_rounding(at.0.into(), 1000) as i64).increasing(),
    function!(["to_timestamp"], (seconds: f64) -> Timestamp,
        try Some((seconds * 1e6).round_ties_even()).filter(|at| at.abs() < i64::MAX as f64).map(|at| at as i64).ok_or(OUT_OF_RANGE)),
    function!(["dayname"], (at: Timestamp) -> Varchar, WEEKDAYS[Moment::at(at.0).get(Part::DayOfWeek) as usize]),
    function!(["monthname"], (at: Timestamp) -> Varchar, MONTHS[Moment::at(at.0).get(Part::Month) as usize - 1]),
    function!(["strftime"], (at: Timestamp, format: &str) -> Varchar, try strftime(Moment::at(at.0), format)),
];

/// Resolves `date_part(name, x)`. The name must be constant, because it decides the result's type.
fn date_part(args: &[Expr]) -> Option<Overload> {
    let name = args.first().filter(|name| name.ty == DataType::Varchar)?.as_constant()?;
    let part = Part::named(&text::display(name, DataType::Varchar).to_string());
    // An unknown name is reported when the call runs, so any part will do for choosing the types.
    part_of(part.unwrap_or(Part::Year), args, 1, |args| match Part::named(args.get(0, 0)) {
        Ok(part) => extract(part, args, 1),
        Err(problem) => args.by_row(|_| Err::<i64, _>(problem)),
    })
}

/// Bounds `date_part(name, x)` as the function of that name is bounded. Other spellings, such as plurals, have no
/// range.
fn date_part_range(call: &Expr, args: &[Range]) -> Range {
    let Some(Scalar::Bytes(name)) = call.children()[0].as_constant() else { return Range::ANY };
    match &*String::from_utf8_lossy(name).to_lowercase() {
        "year" | "epoch" => call.range_if_increasing(1, args[1]),
        "quarter" | "month" | "dow" | "dayofweek" | "isodow" => up_to_twelve(call, args),
        "week" | "day" | "hour" | "minute" | "second" => up_to_sixty(call, args),
        _ => Range::ANY,
    }
}

fn up_to_twelve(call: &Expr, _: &[Range]) -> Range {
    cyclic_part_range(call, 12.0)
}

fn up_to_sixty(call: &Expr, _: &[Range]) -> Range {
    cyclic_part_range(call, 60.0)
}

/// Bounds a part that goes round in a cycle. The parts of an interval can be negative or large, and have no bound.
fn cyclic_part_range(call: &Expr, most: f64) -> Range {
    let is_of_interval = call.children().iter().any(|arg| arg.ty == DataType::Interval);
    if is_of_interval { Range::ANY } else { Range::new(0.0, most).or_null(true) }
}

/// Resolves a function that extracts a part from its last argument. `arg` is that argument's index: 1 if the
/// part's name comes before it, and otherwise 0.
fn part_of(part: Part, args: &[Expr], arg: usize, run: KernelFn) -> Option<Overload> {
    let source = match args.get(arg)?.ty {
        DataType::Time if part.is_of_clock() => DataType::Time,
        DataType::Interval if part.is_of_interval() => DataType::Interval,
        DataType::Date => DataType::Date,
        _ => DataType::Timestamp,
    };
    let returns = if part == Part::Epoch { DataType::Double } else { DataType::BigInt };
    Overload::new(&[DataType::Varchar, source][1 - arg..], returns, run).if_accepts(args)
}

/// Extracts a part from the argument at index `arg`, which is a date, time, timestamp or interval.
fn extract(part: Part, args: &Arguments, arg: usize) -> Result<Vector> {
    let moment = |row| match args.call.args[arg].ty {
        DataType::Date => Moment { days: args.get(arg, row), micros: 0 },
        DataType::Time => Moment { days: 0, micros: args.get(arg, row) },
        _ => Moment::at(args.get(arg, row)),
    };
    match (args.call.args[arg].ty, part) {
        (DataType::Interval, Part::Epoch) => args.by_row(|row| {
            let interval: Interval = args.get(arg, row);
            // An interval's length counts a year as twelve months of 30 days, but its epoch counts 365.25 days.
            Ok(interval.length() as f64 / 1e6 + f64::from(interval.months / 12) * 5.25 * 86_400.0)
        }),
        (DataType::Interval, _) => args.by_row(|row| Ok(part.of_interval(args.get(arg, row)))),
        (_, Part::Epoch) => args.by_row(|row| Ok(moment(row).total_micros() as f64 / 1e6)),
        _ => args.by_row(|row| Ok(moment(row).get(part))),
    }
}

fn make_date(year: i64, month: i64, day: i64) -> Result<i64, Problem> {
    let days = || {
        days_from_civil(
            i32::try_from(year).ok()?.into(),
            month.try_into().ok()?,
            day.try_into().ok()?,
        )
    };
    days().map(i64::from).ok_or("there is no such date")
}

/// Returns the start of the bucket that holds the timestamp `at`, for `time_bucket`.
fn bucket(width: Interval, at: i64, origin: Option<i64>) -> Result<i64, Problem> {
    match width {
        Interval { months: months @ 1.., days: 0, micros: 0 } => {
            let at = Moment::at(at);
            let origin = origin.map_or(BUCKET_ORIGIN_MONTH, |origin| Moment::at(origin).months());
            at.first_of_month(-(at.months() - origin).rem_euclid(months.into())).ok_or(OUT_OF_RANGE)
        }
        Interval { months: 0, .. } if width.length() > 0 => {
            let into_bucket = (i128::from(at) - i128::from(origin.unwrap_or(BUCKET_ORIGIN)))
                .rem_euclid(width.length());
            (i128::from(at) - into_bucket).try_into().map_err(|_| OUT_OF_RANGE)
        }
        _ => Err("the width must be positive, and cannot mix months with days or smaller units"),
    }
}

/// Formats a timestamp. A `-` after the `%` turns off a number's zero padding.
fn strftime(at: Moment, format: &str) -> Result<String, Problem> {
    let mut text = String::new();
    let mut format = format.chars().peekable();
    while let Some(c) = format.next() {
        if c != '%' {
            text.push(c);
            continue;
        }
        let is_padded = format.next_if_eq(&'-').is_none();
        let number = |value: i64, width: usize| {
            format!("{value:0width$}", width = if is_padded && value >= 0 { width } else { 0 })
        };
        let weekday = WEEKDAYS[at.get(Part::DayOfWeek) as usize];
        let month = MONTHS[at.get(Part::Month) as usize - 1];
        let piece = match format.next() {
            Some('Y') => number(at.get(Part::Year), 4),
            Some('y') => number(at.get(Part::Year).abs() % 100, 2),
            Some('m') => number(at.get(Part::Month), 2),
            Some('d') => number(at.get(Part::Day), 2),
            Some('j') => number(at.get(Part::DayOfYear), 3),
            Some('H') => number(at.get(Part::Hour), 2),
            Some('I') => number((at.get(Part::Hour) + 11) % 12 + 1, 2),
            Some('M') => number(at.get(Part::Minute), 2),
            Some('S') => number(at.get(Part::Second), 2),
            Some('g') => number(at.get(Part::Millisecond) % 1000, 3),
            Some('f') => number(at.get(Part::Microsecond) % 1_000_000, 6),
            Some('w') => number(at.get(Part::DayOfWeek), 1),
            Some('p') => if at.get(Part::Hour) < 12 { "AM" } else { "PM" }.into(),
            Some('A') => weekday.into(),
            Some('a') => weekday[..3].into(),
            Some('B') => month.into(),
            Some('b') => month[..3].into(),
            Some('%') => "%".into(),
            _ => {
                return Err(
                    "the format may use only %Y %y %m %d %j %H %I %M %S %g %f %w %p %A %a %B %b and %%",
                );
            }
        };
        text += &piece;
    }
    Ok(text)
}
