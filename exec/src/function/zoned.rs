//! Arithmetic on instants in a zone other than UTC, where a day is not always 24 hours long.
//!
//! Days and longer units are counted on the local calendar, and shorter units in elapsed time. A function that reads
//! only the local time needs no entry here, as `instant::call` converts its argument.

use super::calendar::{BUCKET_ORIGIN, bucket, difference_range, whole_units_range};
use super::date_part::{Moment, Part};
use super::rowwise::{Instant, OUT_OF_RANGE, Problem, Timestamp, function};
use super::{FunctionDef, Overload, duration, instant, monotone};
use ballparkdb_catalog::{DataType, Interval, MICROS_PER_DAY, Result, Zone};

pub(super) const FUNCTIONS: &[FunctionDef] = &[
    function!(["+", "date_add"], (at: Instant, by: Interval) -> INSTANT, try at.plus(by))
        .arithmetic('+')
        .with_range(|call, args| duration::zoned_shift(call, args, 0)),
    function!(["+"], (by: Interval, at: Instant) -> INSTANT, try at.plus(by))
        .arithmetic('+')
        .with_range(|call, args| duration::zoned_shift(call, args, 1)),
    function!(["-"], (at: Instant, by: Interval) -> INSTANT, try at.plus(by.checked_mul(-1).ok_or(OUT_OF_RANGE)?))
        .arithmetic('-')
        .with_range(|call, args| duration::zoned_shift(call, args, 0)),
    function!(["-"], (to: Instant, from: Instant) -> Interval, try from.until(to))
        .arithmetic('-')
        .with_range(duration::zoned_difference),
    function!(["date_trunc", "datetrunc"], (part: &str, at: Instant) -> INSTANT, try at.truncated(Part::named(part)?))
        .with_range(|call, args| monotone::range(call, args, 1, None)),
    function!(["date_diff", "datediff"], (part: &str, from: Instant, to: Instant) -> BigInt,
        try (from.is_finite() && to.is_finite()).then(|| from.boundaries(Part::named(part)?, to)).transpose())
        .with_range(difference_range),
    function!(["date_sub", "datesub"], (part: &str, from: Instant, to: Instant) -> BigInt,
        try (from.is_finite() && to.is_finite()).then(|| from.whole_units(Part::named(part)?, to)).transpose())
        .with_range(whole_units_range),
    // Text after an instant names the zone of the buckets. Without it they are those of UTC, as in DuckDB.
    FunctionDef::polymorphic(&["time_bucket"], |args| {
        let [_, at, name] = args else { return None };
        let is_zone = super::constant_text(name).map_or(name.ty == DataType::Varchar, |name| Zone::named(name).is_ok());
        let ty = DataType::TimestampTz(instant::zone_of(at.ty).filter(|_| is_zone)?);
        Overload::new(&[DataType::Interval, ty, DataType::Varchar], ty, |args| {
            let zone = instant::zone_by_row(args, 2);
            args.by_row(|row| Instant { micros: args.get(1, row), zone: zone(row)? }.bucket(args.get(0, row)))
        })
        .if_accepts(args)
    }),
];

impl Instant {
    fn is_finite(self) -> bool {
        Timestamp(self.micros).finite().is_some()
    }

    fn local(self) -> Result<i64, Problem> {
        self.zone.local_time(self.micros).ok_or(OUT_OF_RANGE)
    }

    /// Returns the instant of a local time in this one's zone.
    fn at_local(self, local: i64) -> Result<i64, Problem> {
        self.zone.instant_at(local).ok_or(OUT_OF_RANGE)
    }

    /// Moves the instant on the calendar. If the new local time occurs twice, the instant keeps its offset.
    fn plus_days(self, months: i32, days: i32) -> Result<Self, Problem> {
        let local =
            Interval { months, days, micros: 0 }.add_to(self.local()?).ok_or(OUT_OF_RANGE)?;
        let offset = self.zone.offset_at(self.micros);
        let micros = match local.checked_sub(offset) {
            Some(same) if self.zone.offset_at(same) == offset => same,
            _ => self.at_local(local)?,
        };
        Ok(Self { micros, ..self })
    }

    /// Adds an interval. As in DuckDB, its time is added last, unless some part of it is negative.
    pub(super) fn plus(self, Interval { months, days, micros }: Interval) -> Result<i64, Problem> {
        let elapsed = |at: i64| at.checked_add(micros).ok_or(OUT_OF_RANGE);
        Timestamp(self.micros).moved(|at| match months < 0 || days < 0 || micros < 0 {
            true => Ok(Self { micros: elapsed(at)?, ..self }.plus_days(months, days)?.micros),
            false => elapsed(self.plus_days(months, days)?.micros),
        })
    }

    /// Returns the whole days from this instant to another, and the time that is left over.
    fn until(self, to: Self) -> Result<Interval, Problem> {
        if !self.is_finite() || !to.is_finite() {
            return Err("an infinite timestamp cannot be subtracted");
        }
        if to.micros < self.micros {
            return to.until(self)?.checked_mul(-1).ok_or(OUT_OF_RANGE);
        }
        let mut days =
            (to.micros.checked_sub(self.micros).ok_or(OUT_OF_RANGE)? / MICROS_PER_DAY + 1) as i32;
        while self.plus_days(0, days)?.micros > to.micros {
            days -= 1;
        }
        Ok(Interval { months: 0, days, micros: to.micros - self.plus_days(0, days)?.micros })
    }

    fn truncated(self, part: Part) -> Result<i64, Problem> {
        Timestamp(self.micros).moved(|at| {
            let local = self.local()?;
            let start = part.truncate(local)?;
            let is_within_hour = part.is_of_clock() && part != Part::Hour;
            if is_within_hour { Ok(at - (local - start)) } else { self.at_local(start) }
        })
    }

    fn boundaries(self, part: Part, to: Self) -> Result<i64, Problem> {
        match part.is_of_clock() {
            true => {
                part.whole_units(Moment::at(self.truncated(part)?), Moment::at(to.truncated(part)?))
            }
            false => part.boundaries(Moment::at(self.local()?), Moment::at(to.local()?)),
        }
    }

    fn whole_units(self, part: Part, to: Self) -> Result<i64, Problem> {
        match part.is_of_clock() {
            true => part.whole_units(Moment::at(self.micros), Moment::at(to.micros)),
            false => part.whole_units(Moment::at(self.local()?), Moment::at(to.local()?)),
        }
    }

    fn bucket(self, width: Interval) -> Result<i64, Problem> {
        Timestamp(self.micros).moved(|at| match width {
            Interval { micros: 0, .. } => self.at_local(bucket(width, self.local()?, None)?),
            _ => bucket(width, at, Some(self.at_local(BUCKET_ORIGIN)?)),
        })
    }
}
