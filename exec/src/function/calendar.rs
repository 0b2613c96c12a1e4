//! Functions on dates and timestamps: extracting parts, truncating, bucketing, comparing and constructing. A date that
//! is given where a timestamp is expected stands for its midnight. An infinite date has no parts, so they are NULL.

use super::date_part::{Moment, Part, age};
use super::def::KernelFn;
use super::duration::{self, DAY, MONTH, constant_interval};
use super::rowwise::{Date, Instant, OUT_OF_RANGE, Problem, Timestamp, function};
use super::{
    Arguments, FunctionDef, Kernel, Overload, buckets, calendar_range, constant_text, monotone,
};
use crate::Expr;
use crate::expr::{Range, divide_rounding};
use ballparkdb_catalog::{
    DataType, Interval, MICROS_PER_DAY, MONTHS, Result, Vector, days_from_civil,
};

pub(super) const WEEKDAYS: [&str; 7] =
    ["Sunday", "Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday"];
/// Unless a query gives an origin, `time_bucket` counts from Monday 2000-01-03, or for months from 2000-01-01.
pub(super) const BUCKET_ORIGIN: i64 = 10_959 * MICROS_PER_DAY;
const BUCKET_ORIGIN_MONTH: i64 = 2000 * 12;
/// The Julian day number of 1970-01-01.
const JULIAN_EPOCH: f64 = 2_440_588.0;

/// Makes the entry for a function that extracts one part of a date, such as `year(x)`. The function's name is the
/// part's.
const fn part(
    names: &'static [&'static str],
    resolve: fn(&[Expr]) -> Option<Overload>,
) -> FunctionDef {
    FunctionDef::polymorphic(names, resolve)
        .with_range(calendar_range::part)
        .with_value_count(calendar_range::part_values)
}

macro_rules! parts {
    ($($names:expr => $part:ident),* $(,)?) => {
        &[$(part(&$names, |args| part_of(Part::$part, args, 0))),*]
    };
}

pub(super) const PARTS: &[FunctionDef] = parts![
    ["year"] => Year,
    ["quarter"] => Quarter,
    ["month"] => Month,
    ["week", "weekofyear"] => Week,
    ["day", "dayofmonth"] => Day,
    ["dayofweek", "weekday"] => DayOfWeek,
    ["isodow"] => IsoDayOfWeek,
    ["dayofyear"] => DayOfYear,
    ["hour"] => Hour,
    ["minute"] => Minute,
    ["second"] => Second,
    ["millisecond"] => Millisecond,
    ["microsecond"] => Microsecond,
    ["nanosecond"] => Nanosecond,
    ["epoch"] => Epoch,
    ["era"] => Era,
    ["millennium"] => Millennium,
    ["century"] => Century,
    ["decade"] => Decade,
    ["isoyear"] => IsoYear,
    ["yearweek"] => YearWeek,
    ["julian"] => Julian,
    ["timezone"] => Offset,
    ["timezone_hour"] => OffsetHour,
    ["timezone_minute"] => OffsetMinute,
];

pub(super) const FUNCTIONS: &[FunctionDef] = &[
    // The name must be constant, because it decides the result's type. An unknown name is reported when the call
    // runs, so any part will do for choosing the types.
    part(&["date_part", "datepart"], |args| {
        args.first().filter(|name| name.ty == DataType::Varchar)?.as_constant()?;
        part_of(named_part(&args[0]).unwrap_or(Part::Year), args, 1)
    }),
    FunctionDef::polymorphic(&["date_trunc", "datetrunc"], |args| {
        let types = [DataType::Varchar, DataType::Timestamp];
        Overload::new(&types, DataType::Timestamp, truncate).if_accepts(args)
    })
        .with_value_count(calendar_range::truncated_values)
    .with_range(|call, args| monotone::range(call, args, 1, None)),
    function!(["date_trunc", "datetrunc"], (part: &str, span: Interval) -> Interval, try Part::named(part)?.truncate_interval(span))
        .with_range(|_, args| args[1].union(Range::at(0.0)).or_null(args[0].nullable)),
    FunctionDef::polymorphic(&["date_diff", "datediff"], |args| {
        of_two_moments(args, |args| difference(args, Part::boundaries))
    })
    .with_range(difference_range),
    FunctionDef::polymorphic(&["date_sub", "datesub"], |args| {
        of_two_moments(args, |args| difference(args, Part::whole_units))
    })
    .with_range(whole_units_range),
    function!(["age"], (to: Timestamp, from: Timestamp) -> Interval,
        try to.finite().zip(from.finite()).map(|(to, from)| age(to, from)).transpose())
        .with_range(duration::age),
    function!(["time_bucket"], (width: Interval, date: Date) -> Date, try on_date(date, |at| bucket(width, at, None)))
        .with_range(calendar_range::bucket)
        .with_value_count(calendar_range::bucket_values),
    FunctionDef::fixed(&["time_bucket"], &[DataType::Interval, DataType::Timestamp], DataType::Timestamp, Kernel::fallible(time_buckets))
        .with_range(calendar_range::bucket)
        .with_value_count(calendar_range::bucket_values),
    function!(["time_bucket"], (width: Interval, date: Date, origin: Date) -> Date,
        try origin.finite().map(|_| on_date(date, |at| bucket(width, at, Some(origin.midnight()?)))).transpose())
        .with_range(calendar_range::bucket)
        .with_value_count(calendar_range::bucket_values),
    FunctionDef::fixed(&["time_bucket"], &[DataType::Interval, DataType::Timestamp, DataType::Timestamp], DataType::Timestamp,
        Kernel::fallible(time_buckets))
        .with_range(calendar_range::bucket)
        .with_value_count(calendar_range::bucket_values),
    function!(["time_bucket"], (width: Interval, date: Date, offset: Interval) -> Date,
        try on_date(date, |at| shifted_bucket(width, at, offset)))
        .with_range(calendar_range::bucket)
        .with_value_count(calendar_range::bucket_values),
    function!(["time_bucket"], (width: Interval, at: Timestamp, offset: Interval) -> Timestamp,
        try at.moved(|at| shifted_bucket(width, at, offset)))
        .with_range(calendar_range::bucket)
        .with_value_count(calendar_range::bucket_values),
    function!(["date_add"], (at: Timestamp, by: Interval) -> Timestamp, try by.add_to(at.0).ok_or(OUT_OF_RANGE))
        .with_range(|call, args| duration::shifted(call, args, 0, 1.0)),
    function!(["date_add"], (date: Date, days: i64) -> Date, try super::temporal::add_days(date.0, days).ok_or(OUT_OF_RANGE))
        .with_range(|_, args| duration::days_later(args[0], args[1])),
    function!(["make_date"], (year: i64, month: i64, day: i64) -> Date, try make_date(year, month, day))
        .with_range(calendar_range::made_from_year),
    function!(["make_date"], (days: i64) -> Date, try i32::try_from(days).map(i64::from).map_err(|_| OUT_OF_RANGE)).increasing(),
    function!(["make_time"], (hour: i64, minute: i64, seconds: f64) -> Time, try make_time(hour, minute, seconds))
        .between(0.0, DAY),
    function!(["make_timestamp"], (year: i64, month: i64, day: i64, hour: i64, minute: i64, seconds: f64) -> Timestamp,
        try Date(make_date(year, month, day)?).midnight()?.checked_add(make_time(hour, minute, seconds)?).ok_or(OUT_OF_RANGE))
        .with_range(calendar_range::made_from_year),
    function!(["make_timestamp"], (micros: i64) -> Timestamp, micros).increasing(),
    function!(["last_day"], (at: Timestamp) -> Date,
        at.finite().map(Moment::at).map(|at| at.days - at.get(Part::Day) + at.days_in_month()))
        .with_value_count(|_, args, _| calendar_range::periods_in(Part::Month, args[0], DataType::Timestamp)).increasing(),
    function!(["days_in_month"], (at: Timestamp) -> BigInt, at.finite().map(|at| Moment::at(at).days_in_month()))
        .between(28.0, 31.0),
    function!(["epoch_ms", "make_timestamp_ms"], (millis: i64) -> Timestamp, try millis.checked_mul(1000).ok_or(OUT_OF_RANGE)).increasing(),
    function!(["epoch_ms"], (at: Timestamp) -> BigInt, at.finite().map(|at| divide_rounding(at.into(), 1000) as i64)).increasing(),
    function!(["epoch_ms"], (span: Interval) -> BigInt, try (span.length() / 1000).try_into().map(|millis: i64| millis).map_err(|_| OUT_OF_RANGE))
        .with_range(|_, args| args[0].map(|length| (length / 1e3).trunc())),
    function!(["epoch_us"], (at: Timestamp) -> BigInt, at.finite()).increasing(),
    function!(["epoch_ns"], (at: Timestamp) -> BigInt, try at.finite().map(|at| at.checked_mul(1000).ok_or(OUT_OF_RANGE)).transpose()).increasing(),
    function!(["to_timestamp"], (seconds: f64) -> INSTANT, try whole_micros((seconds * 1e6).round_ties_even())).increasing(),
    function!(["dayname"], (at: Timestamp) -> Varchar, at.finite().map(|at| WEEKDAYS[Moment::at(at).get(Part::DayOfWeek) as usize]))
        .with_range(calendar_range::name)
        .with_value_count(|_, args, _| calendar_range::name_values(Part::Day, 7.0, args[0])),
    function!(["monthname"], (at: Timestamp) -> Varchar, at.finite().map(|at| MONTHS[Moment::at(at).get(Part::Month) as usize - 1]))
        .with_range(calendar_range::name)
        .with_value_count(|_, args, _| calendar_range::name_values(Part::Month, 12.0, args[0])),
    function!(["isfinite"], (at: Timestamp) -> Boolean, at.finite().is_some()),
    function!(["isinf"], (at: Timestamp) -> Boolean, at.finite().is_none()),
    function!(["to_years"], (count: i64) -> Interval, try times(count, 12, 0, 0))
        .with_range(|_, args| duration::of_count(args[0], 12.0 * MONTH)),
    function!(["to_quarters"], (count: i64) -> Interval, try times(count, 3, 0, 0))
        .with_range(|_, args| duration::of_count(args[0], 3.0 * MONTH)),
    function!(["to_months"], (count: i64) -> Interval, try times(count, 1, 0, 0))
        .with_range(|_, args| duration::of_count(args[0], MONTH)),
    function!(["to_weeks"], (count: i64) -> Interval, try times(count, 0, 7, 0))
        .with_range(|_, args| duration::of_count(args[0], 7.0 * DAY)),
    function!(["to_days"], (count: i64) -> Interval, try times(count, 0, 1, 0))
        .with_range(|_, args| duration::of_count(args[0], DAY)),
    function!(["to_hours"], (count: i64) -> Interval, try times(count, 0, 0, 3_600_000_000))
        .with_range(|_, args| duration::of_count(args[0], 3.6e9)),
    function!(["to_minutes"], (count: i64) -> Interval, try times(count, 0, 0, 60_000_000))
        .with_range(|_, args| duration::of_count(args[0], 6e7)),
    function!(["to_seconds"], (count: f64) -> Interval, try times(whole_micros((count * 1e6).round())?, 0, 0, 1))
        .with_range(|_, args| duration::of_count(args[0], 1e6)),
    function!(["to_milliseconds"], (count: f64) -> Interval, try times(whole_micros((count * 1e3).round())?, 0, 0, 1))
        .with_range(|_, args| duration::of_count(args[0], 1e3)),
    function!(["to_microseconds"], (count: i64) -> Interval, try times(count, 0, 0, 1))
        .with_range(|_, args| duration::of_count(args[0], 1.0)),
];

fn times(count: i64, months: i32, days: i32, micros: i64) -> Result<Interval, Problem> {
    Interval { months, days, micros }.checked_mul(count).ok_or(OUT_OF_RANGE)
}

fn whole_micros(micros: f64) -> Result<i64, Problem> {
    (micros.abs() < i64::MAX as f64).then_some(micros as i64).ok_or(OUT_OF_RANGE)
}

/// Returns the part that a constant names.
pub(super) fn named_part(name: &Expr) -> Option<Part> {
    Part::named(constant_text(name)?).ok()
}

/// Returns the part that a call extracts, which its first argument names or else its own name does.
pub(super) fn part_in(call: &super::Call) -> Result<Part, Problem> {
    Part::named(if call.args.len() == 1 {
        call.name
    } else {
        constant_text(&call.args[0]).unwrap_or_default()
    })
}

/// Resolves a function that extracts a part from its last argument. `arg` is that argument's index: 1 if the
/// part's name comes before it, and otherwise 0.
fn part_of(part: Part, args: &[Expr], arg: usize) -> Option<Overload> {
    let source = match args.get(arg)?.ty {
        DataType::Time if part.is_of_clock() || part.is_of_zone() => DataType::Time,
        DataType::Interval if part.is_of_interval() => DataType::Interval,
        DataType::Date => DataType::Date,
        // These parts are not those of the local time.
        zoned @ DataType::TimestampTz(zone)
            if !zone.is_utc() && (part == Part::Epoch || part.is_of_zone()) =>
        {
            zoned
        }
        _ => DataType::Timestamp,
    };
    let is_fraction = matches!(part, Part::Epoch | Part::Julian);
    let returns = if is_fraction { DataType::Double } else { DataType::BigInt };
    Overload::new(&[DataType::Varchar, source][1 - arg..], returns, extract).if_accepts(args)
}

/// Reads a date, a time or a timestamp. Returns `None` if it is infinite.
#[inline]
fn moment(args: &Arguments, arg: usize, row: usize) -> Option<Moment> {
    let raw = args.get(arg, row);
    match args.call.args[arg].ty {
        DataType::Date => Date(raw).finite().map(|days| Moment { days, micros: 0 }),
        DataType::Time => Some(Moment { days: 0, micros: raw }),
        _ => Timestamp(raw).finite().map(Moment::at),
    }
}

/// Extracts a part from the last argument, which is a date, time, timestamp or interval.
fn extract(args: &Arguments) -> Result<Vector> {
    let arg = args.values.len() - 1;
    let part = match part_in(args.call) {
        Ok(part) => part,
        Err(problem) => return args.by_row(|_| Err::<i64, _>(problem)),
    };
    let moment = |row| moment(args, arg, row);
    match (args.call.args[arg].ty, part) {
        (DataType::Interval, Part::Epoch) => args.by_row(|row| {
            let interval: Interval = args.get(arg, row);
            // An interval's length counts a year as twelve months of 30 days, but its epoch counts 365.25 days.
            Ok(interval.length() as f64 / 1e6 + f64::from(interval.months / 12) * 5.25 * 86_400.0)
        }),
        (DataType::Interval, _) => args.by_row(|row| Ok(part.of_interval(args.get(arg, row)))),
        (_, Part::Epoch | Part::Julian) => {
            let (unit, origin) = if part == Part::Epoch {
                (1e6, 0.0)
            } else {
                (MICROS_PER_DAY as f64, JULIAN_EPOCH)
            };
            args.by_row(|row| Ok(moment(row).map(|at| at.total_micros() as f64 / unit + origin)))
        }
        _ if part.is_of_zone() => args.by_row(|row| {
            let at: Instant = args.get(arg, row);
            Ok(moment(row).map(|_| part.of_clock(at.zone.offset_at(at.micros))))
        }),
        _ => args.by_row(|row| Ok(moment(row).map(|at| at.get(part)))),
    }
}

/// Returns a function that gives the part that the first argument names in a row. A constant is looked up only once.
fn part_by_row<'a>(args: &'a Arguments) -> impl Fn(usize) -> Result<Part, Problem> + 'a {
    let constant = named_part(&args.call.args[0]);
    move |row| constant.map_or_else(|| Part::named(args.get(0, row)), Ok)
}

fn truncate(args: &Arguments) -> Result<Vector> {
    let width = named_part(&args.call.args[0]).and_then(|part| match part {
        Part::Week => Some(7 * MICROS_PER_DAY),
        _ => part.micros(),
    });
    if let Some(starts) =
        width.and_then(|width| buckets::starts(args.values[1], width, BUCKET_ORIGIN))
    {
        return Ok(starts);
    }
    let part = part_by_row(args);
    args.by_row(|row| args.get::<Timestamp>(1, row).moved(|at| part(row)?.truncate(at)))
}

/// Evaluates `time_bucket` for timestamps, with or without an origin.
fn time_buckets(args: &Arguments) -> Result<Vector> {
    let origin = args.call.args.get(2);
    let all_at_once = || {
        let width = constant_interval(&args.call.args[0]).filter(|width| width.months == 0)?;
        let origin = match origin {
            Some(origin) => Timestamp(origin.as_constant()?.raw()? as i64).finite()?,
            None => BUCKET_ORIGIN,
        };
        buckets::starts(args.values[1], width.length().try_into().ok()?, origin)
    };
    if let Some(starts) = all_at_once() {
        return Ok(starts);
    }
    args.by_row(|row| {
        let start =
            |origin| args.get::<Timestamp>(1, row).moved(|at| bucket(args.get(0, row), at, origin));
        match origin {
            Some(_) => {
                args.get::<Timestamp>(2, row).finite().map(|origin| start(Some(origin))).transpose()
            }
            None => start(None).map(Some),
        }
    })
}

/// Resolves a function of a part's name, and of two dates, times or timestamps.
fn of_two_moments(args: &[Expr], run: KernelFn) -> Option<Overload> {
    let ty = match (args.get(1)?.ty, args.get(2)?.ty) {
        (DataType::Date, DataType::Date) => DataType::Date,
        (DataType::Time, _) | (_, DataType::Time) => {
            named_part(&args[0]).filter(|part| part.is_of_clock()).map(|_| DataType::Time)?
        }
        _ => DataType::Timestamp,
    };
    Overload::new(&[DataType::Varchar, ty, ty], DataType::BigInt, run).if_accepts(args)
}

fn difference(
    args: &Arguments,
    count: impl Fn(Part, Moment, Moment) -> Result<i64, Problem>,
) -> Result<Vector> {
    let part = part_by_row(args);
    args.by_row(|row| {
        let ends = moment(args, 1, row).zip(moment(args, 2, row));
        ends.map(|(from, to)| count(part(row)?, from, to)).transpose()
    })
}

pub(super) fn difference_range(call: &Expr, args: &[Range]) -> Range {
    monotone::range(call, args, 2, Some(1))
}

/// Bounds `date_sub`. A month from the 30th and from the 31st can end on the same day, so the count is monotone only
/// to within one.
pub(super) fn whole_units_range(call: &Expr, args: &[Range]) -> Range {
    difference_range(call, args).combine('+', Range::new(-1.0, 1.0))
}

pub(super) fn make_date(year: i64, month: i64, day: i64) -> Result<i64, Problem> {
    let days = || {
        days_from_civil(
            i32::try_from(year).ok()?.into(),
            month.try_into().ok()?,
            day.try_into().ok()?,
        )
    };
    days().map(i64::from).ok_or("there is no such date")
}

fn make_time(hour: i64, minute: i64, seconds: f64) -> Result<i64, Problem> {
    let is_time =
        (0..=24).contains(&hour) && (0..60).contains(&minute) && (0.0..=60.0).contains(&seconds);
    let micros =
        is_time.then(|| (hour * 60 + minute) * 60_000_000 + (seconds * 1e6).round() as i64);
    micros.filter(|&micros| micros <= MICROS_PER_DAY).ok_or("there is no such time")
}

/// Moves a finite date as `to` moves its midnight.
fn on_date(date: Date, to: impl Fn(i64) -> Result<i64, Problem>) -> Result<i64, Problem> {
    date.finite().map_or(Ok(date.0), |_| Ok(to(date.midnight()?)?.div_euclid(MICROS_PER_DAY)))
}

/// Returns the start of the bucket that holds the timestamp `at`, for `time_bucket`.
pub(super) fn bucket(width: Interval, at: i64, origin: Option<i64>) -> Result<i64, Problem> {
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

/// Returns the start of the bucket that holds `at`, if all buckets start later by `offset`.
fn shifted_bucket(width: Interval, at: i64, offset: Interval) -> Result<i64, Problem> {
    let earlier = offset.checked_mul(-1).and_then(|back| back.add_to(at)).ok_or(OUT_OF_RANGE)?;
    offset.add_to(bucket(width, earlier, None)?).ok_or(OUT_OF_RANGE)
}
