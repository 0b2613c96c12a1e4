//! Functions on dates and timestamps. A date is taken as its midnight.

use super::date_part::{Moment, Part};
use super::rowwise::{Date, Problem, Timestamp, function};
use super::{Arguments, Function, Overload};
use crate::Expr;
use crate::expr::divide_rounding;
use ballparkdb_catalog::{
    DataType, Interval, MICROS_PER_DAY, MONTHS, Result, Vector, days_from_civil,
};

const OUT_OF_RANGE: Problem = "the result is out of range";
const WEEKDAYS: [&str; 7] =
    ["Sunday", "Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday"];
/// Buckets count from Monday 2000-01-03, or for months from 2000-01-01.
const BUCKET_ORIGIN: i64 = 10_959 * MICROS_PER_DAY;
const BUCKET_ORIGIN_MONTH: i64 = 2000 * 12;

/// A function that is one part of a date, such as `year(x)`.
macro_rules! part {
    ($names:expr, $part:ident) => {
        Function {
            names: &$names,
            resolve: |args| part_of(Part::$part, args, 0, |args| extract(Part::$part, args, 0)),
        }
    };
}

pub(super) const FUNCTIONS: &[Function] = &[
    part!(["year"], Year),
    part!(["quarter"], Quarter),
    part!(["month"], Month),
    part!(["week", "weekofyear"], Week),
    part!(["day", "dayofmonth"], Day),
    part!(["dayofweek", "weekday"], DayOfWeek),
    part!(["isodow"], IsoDayOfWeek),
    part!(["dayofyear"], DayOfYear),
    part!(["hour"], Hour),
    part!(["minute"], Minute),
    part!(["second"], Second),
    part!(["millisecond"], Millisecond),
    part!(["microsecond"], Microsecond),
    part!(["epoch"], Epoch),
    Function {
        names: &["date_part", "datepart"],
        resolve: |args| {
            // A name that is no part is reported when the call runs.
            let name = args.first().filter(|name| name.ty == DataType::Varchar)?.as_constant()?;
            let part = Part::named(
                &ballparkdb_catalog::text::display(name, DataType::Varchar).to_string(),
            );
            part_of(part.unwrap_or(Part::Year), args, 1, |args| match Part::named(args.get(0, 0)) {
                Ok(part) => extract(part, args, 1),
                Err(problem) => args.by_row(|_| Err::<i64, _>(problem)),
            })
        },
    },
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
    function!(["epoch_ms"], (millis: i64) -> Timestamp, try millis.checked_mul(1000).ok_or(OUT_OF_RANGE)),
    function!(["epoch_ms"], (at: Timestamp) -> BigInt, divide_rounding(at.0.into(), 1000) as i64),
    function!(["to_timestamp"], (seconds: f64) -> Timestamp,
        try Some((seconds * 1e6).round_ties_even()).filter(|at| at.abs() < i64::MAX as f64).map(|at| at as i64).ok_or(OUT_OF_RANGE)),
    function!(["dayname"], (at: Timestamp) -> Varchar, WEEKDAYS[Moment::at(at.0).get(Part::DayOfWeek) as usize]),
    function!(["monthname"], (at: Timestamp) -> Varchar, MONTHS[Moment::at(at.0).get(Part::Month) as usize - 1]),
    function!(["strftime"], (at: Timestamp, format: &str) -> Varchar, try strftime(Moment::at(at.0), format)),
];

/// The overload that takes a part of the last argument, which is number `arg`.
fn part_of(
    part: Part,
    args: &[Expr],
    arg: usize,
    run: fn(&Arguments) -> Result<Vector>,
) -> Option<Overload> {
    let source = match args.get(arg)?.ty {
        DataType::Time if part.is_of_clock() => DataType::Time,
        DataType::Interval if part.is_of_interval() => DataType::Interval,
        DataType::Date => DataType::Date,
        _ => DataType::Timestamp,
    };
    let returns = if part == Part::Epoch { DataType::Double } else { DataType::BigInt };
    Overload::new(&[DataType::Varchar, source][1 - arg..], returns, run).taking(args)
}

fn extract(part: Part, args: &Arguments, arg: usize) -> Result<Vector> {
    let moment = |row| match args.call.args[arg].ty {
        DataType::Date => Moment { days: args.get(arg, row), micros: 0 },
        DataType::Time => Moment { days: 0, micros: args.get(arg, row) },
        _ => Moment::at(args.get(arg, row)),
    };
    match (args.call.args[arg].ty, part) {
        (DataType::Interval, Part::Epoch) => args.by_row(|row| {
            let interval: Interval = args.get(arg, row);
            // A year has 365.25 days here, not twelve months of 30.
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

fn bucket(width: Interval, at: i64, origin: Option<i64>) -> Result<i64, Problem> {
    match width {
        Interval { months: months @ 1.., days: 0, micros: 0 } => {
            let (at, origin) = (
                Moment::at(at),
                origin.map_or(BUCKET_ORIGIN_MONTH, |origin| Moment::at(origin).months()),
            );
            at.first_of_month(-(at.months() - origin).rem_euclid(months.into())).ok_or(OUT_OF_RANGE)
        }
        Interval { months: 0, .. } if width.length() > 0 => {
            let into_bucket = (i128::from(at) - i128::from(origin.unwrap_or(BUCKET_ORIGIN)))
                .rem_euclid(width.length());
            (i128::from(at) - into_bucket).try_into().map_err(|_| OUT_OF_RANGE)
        }
        _ => Err("the width must be positive, and either whole months or have none"),
    }
}

fn strftime(at: Moment, format: &str) -> Result<String, Problem> {
    let (mut text, mut format) = (String::new(), format.chars().peekable());
    while let Some(c) = format.next() {
        if c != '%' {
            text.push(c);
            continue;
        }
        let is_padded = format.next_if_eq(&'-').is_none();
        let number = |value: i64, width: usize| {
            format!("{value:0width$}", width = if is_padded && value >= 0 { width } else { 0 })
        };
        let (weekday, month) =
            (WEEKDAYS[at.get(Part::DayOfWeek) as usize], MONTHS[at.get(Part::Month) as usize - 1]);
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
