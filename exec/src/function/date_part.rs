//! The parts of a date or time, such as its year or its hour: extracting them, truncating to them, and counting
//! how often they change between two timestamps.

use super::rowwise::{OUT_OF_RANGE, Problem};
use ballparkdb_catalog::{Interval, MICROS_PER_DAY, civil_from_days, days_from_civil};

/// A part that `date_part`, `date_trunc` and `date_diff` can name.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Part {
    /// 1 from the year 1 on, and 0 before it.
    Era,
    Millennium,
    Century,
    Decade,
    Year,
    /// The year that a date's ISO week belongs to.
    IsoYear,
    Quarter,
    Month,
    /// The week of the ISO calendar, in which weeks start on Monday.
    Week,
    /// The ISO year and week as one number, such as 202401.
    YearWeek,
    Day,
    /// The day of the week, from 0 for Sunday to 6 for Saturday.
    DayOfWeek,
    /// The day of the week, from 1 for Monday to 7 for Sunday.
    IsoDayOfWeek,
    DayOfYear,
    /// The Julian day number, with the time of day as its fraction.
    Julian,
    Hour,
    Minute,
    Second,
    /// The milliseconds since the start of the minute, so the seconds are included.
    Millisecond,
    /// The microseconds since the start of the minute.
    Microsecond,
    Nanosecond,
    /// The seconds since the start of 1970.
    Epoch,
    /// The seconds by which local time is ahead of UTC.
    Offset,
    OffsetHour,
    OffsetMinute,
}

/// Each part's names in the singular, with the commonest parts first.
const NAMES: [(&[&str], Part); 25] = {
    use Part::*;
    [
        (&["year", "y", "yr"], Year),
        (&["month", "mon"], Month),
        (&["day", "d", "dayofmonth"], Day),
        (&["hour", "h", "hr"], Hour),
        (&["minute", "m", "min"], Minute),
        (&["second", "s", "sec"], Second),
        (&["week", "w", "weekofyear"], Week),
        (&["quarter"], Quarter),
        (&["dow", "dayofweek", "weekday"], DayOfWeek),
        (&["isodow"], IsoDayOfWeek),
        (&["doy", "dayofyear"], DayOfYear),
        (&["millisecond", "ms", "msec", "msecond"], Millisecond),
        (&["microsecond", "us", "usec", "usecond"], Microsecond),
        (&["nanosecond"], Nanosecond),
        (&["epoch"], Epoch),
        (&["decade", "dec"], Decade),
        (&["century", "cent", "centuries"], Century),
        (&["millennium", "mil", "millennia", "millenium"], Millennium),
        (&["isoyear"], IsoYear),
        (&["yearweek"], YearWeek),
        (&["era"], Era),
        (&["julian", "jd"], Julian),
        (&["timezone"], Offset),
        (&["timezone_hour"], OffsetHour),
        (&["timezone_minute"], OffsetMinute),
    ]
};

const NOT_A_UNIT: Problem = "this part of a date is not a unit of time";

/// A point in time, as days since 1970-01-01 and microseconds since that day's midnight.
#[derive(Clone, Copy)]
pub struct Moment {
    pub days: i64,
    pub micros: i64,
}

impl Moment {
    pub fn at(timestamp: i64) -> Self {
        Self {
            days: timestamp.div_euclid(MICROS_PER_DAY),
            micros: timestamp.rem_euclid(MICROS_PER_DAY),
        }
    }

    pub fn total_micros(self) -> i128 {
        i128::from(self.days) * i128::from(MICROS_PER_DAY) + i128::from(self.micros)
    }

    /// Returns the whole months since the start of year 0.
    pub fn months(self) -> i64 {
        let (year, month, _) = civil_from_days(self.days);
        year * 12 + i64::from(month) - 1
    }

    /// Returns the timestamp that starts the month `later` months after this one, or `None` if it is out of
    /// range.
    pub fn first_of_month(self, later: i64) -> Option<i64> {
        let months = self.months() + later;
        i64::from(days_from_civil(months.div_euclid(12), months.rem_euclid(12) as u32 + 1, 1)?)
            .checked_mul(MICROS_PER_DAY)
    }

    pub fn days_in_month(self) -> i64 {
        let (year, month, _) = civil_from_days(self.days);
        (29..=31)
            .rev()
            .find(|&day| days_from_civil(year, month, day).is_some())
            .unwrap_or(28)
            .into()
    }

    /// Returns the Thursday of the same week. A week belongs to the year that its Thursday is in.
    fn thursday(self) -> Self {
        Self { days: self.days + 4 - self.get(Part::IsoDayOfWeek), ..self }
    }

    /// Returns a part that is a whole number.
    #[inline]
    pub fn get(self, part: Part) -> i64 {
        let year = || civil_from_days(self.days).0;
        let new_year = |year| days_from_civil(year, 1, 1).map_or(self.days, i64::from);
        // There is no century 0, and the first ends with the year 100.
        let ordinal =
            |years: i64| if year() > 0 { (year() - 1) / years + 1 } else { year() / years - 1 };
        match part {
            Part::Era => (year() > 0).into(),
            Part::Millennium => ordinal(1000),
            Part::Century => ordinal(100),
            Part::Decade => year() / 10,
            Part::Year => year(),
            Part::IsoYear => self.thursday().get(Part::Year),
            Part::Quarter => (self.get(Part::Month) + 2) / 3,
            Part::Month => civil_from_days(self.days).1.into(),
            Part::Day => civil_from_days(self.days).2.into(),
            Part::DayOfWeek => (self.days + 4).rem_euclid(7),
            Part::IsoDayOfWeek => (self.days + 3).rem_euclid(7) + 1,
            Part::DayOfYear => self.days - new_year(year()) + 1,
            Part::Week => (self.thursday().get(Part::DayOfYear) + 6) / 7,
            Part::YearWeek => match self.get(Part::IsoYear) {
                year @ 1.. => year * 100 + self.get(Part::Week),
                year => year * 100 - self.get(Part::Week),
            },
            _ => part.of_clock(self.micros),
        }
    }
}

impl Part {
    /// Finds a part by its name, which may be singular or plural and in any case.
    pub fn named(name: &str) -> Result<Self, Problem> {
        let singular = name.strip_suffix(['s', 'S']).filter(|rest| rest.len() > 1).unwrap_or(name);
        let is_named =
            |known: &&str| known.eq_ignore_ascii_case(name) || known.eq_ignore_ascii_case(singular);
        let found = NAMES.iter().find(|(names, _)| names.iter().any(is_named));
        found.map(|(_, part)| *part).ok_or("this part of a date is not supported")
    }

    /// Returns the microseconds in one unit of this part, for parts of a day or shorter.
    pub fn micros(self) -> Option<i64> {
        Some(match self {
            Self::Day | Self::DayOfWeek | Self::IsoDayOfWeek | Self::DayOfYear | Self::Julian => {
                MICROS_PER_DAY
            }
            Self::Hour => 3_600_000_000,
            Self::Minute => 60_000_000,
            Self::Second | Self::Epoch => 1_000_000,
            Self::Millisecond => 1000,
            Self::Microsecond => 1,
            _ => return None,
        })
    }

    /// Returns the months in one unit of this part, for parts of a month or longer.
    pub fn months(self) -> Result<i64, Problem> {
        Ok(match self {
            Self::Millennium => 12_000,
            Self::Century => 1200,
            Self::Decade => 120,
            Self::Year | Self::IsoYear => 12,
            Self::Quarter => 3,
            Self::Month => 1,
            _ => return Err(NOT_A_UNIT),
        })
    }

    /// Tests whether a `TIME` has this part.
    pub fn is_of_clock(self) -> bool {
        self == Self::Nanosecond || self.micros().is_some_and(|micros| micros < MICROS_PER_DAY)
    }

    /// Tests whether this is a part of a zone's offset.
    pub fn is_of_zone(self) -> bool {
        matches!(self, Self::Offset | Self::OffsetHour | Self::OffsetMinute)
    }

    /// Tests whether an `INTERVAL` has this part.
    pub fn is_of_interval(self) -> bool {
        self.is_of_clock() || self == Self::Day || (self.months().is_ok() && self != Self::IsoYear)
    }

    /// Returns the least and the greatest value of a part that goes round in a cycle.
    pub fn cycle(self) -> Option<(f64, f64)> {
        Some(match self {
            Self::Era => (0.0, 1.0),
            Self::Quarter => (1.0, 4.0),
            Self::Month => (1.0, 12.0),
            Self::Week => (1.0, 53.0),
            Self::Day => (1.0, 31.0),
            Self::DayOfWeek => (0.0, 6.0),
            Self::IsoDayOfWeek => (1.0, 7.0),
            Self::DayOfYear => (1.0, 366.0),
            // A `TIME` can be 24:00:00.
            Self::Hour => (0.0, 24.0),
            Self::Minute | Self::Second => (0.0, 59.0),
            Self::Millisecond => (0.0, 6e4),
            Self::Microsecond => (0.0, 6e7),
            Self::Nanosecond => (0.0, 6e10),
            Self::Offset => (-86_400.0, 86_400.0),
            Self::OffsetHour => (-24.0, 24.0),
            Self::OffsetMinute => (-59.0, 59.0),
            _ => return None,
        })
    }

    /// Returns this part of a time of day, or of a zone's offset.
    pub fn of_clock(self, micros: i64) -> i64 {
        match self {
            Self::Hour | Self::OffsetHour => micros / 3_600_000_000,
            Self::Minute | Self::OffsetMinute => micros % 3_600_000_000 / 60_000_000,
            Self::Offset => micros / 1_000_000,
            Self::Nanosecond => micros % 60_000_000 * 1000,
            _ => micros % 60_000_000 / self.micros().unwrap_or(1),
        }
    }

    pub fn of_interval(self, interval: Interval) -> i64 {
        let months = i64::from(interval.months);
        match (self, self.months()) {
            (Self::Month, _) => months % 12,
            (Self::Quarter, _) => months % 12 / 3 + 1,
            (_, Ok(unit)) => months / unit,
            (Self::Day, _) => interval.days.into(),
            _ => self.of_clock(interval.micros),
        }
    }

    /// Numbers the periods of a month or longer. Those of more than a year are counted towards the year 0.
    fn period(self, at: Moment) -> Result<i64, Problem> {
        Ok(match self.months()? {
            _ if self == Self::IsoYear => at.get(self),
            unit @ 13.. => at.get(Self::Year) / (unit / 12),
            unit => at.months().div_euclid(unit),
        })
    }

    /// Rounds a timestamp down to the start of this part.
    #[inline]
    pub fn truncate(self, timestamp: i64) -> Result<i64, Problem> {
        let at = Moment::at(timestamp);
        let weeks_before = |weeks: i64| {
            (at.days + 1 - at.get(Self::IsoDayOfWeek) - 7 * weeks).checked_mul(MICROS_PER_DAY)
        };
        let truncated = match (self, self.micros()) {
            (_, Some(unit)) => timestamp.checked_sub(timestamp.rem_euclid(unit)),
            (Self::Week | Self::YearWeek, _) => weeks_before(0),
            (Self::IsoYear, _) => weeks_before(at.get(Self::Week) - 1),
            _ => at.first_of_month(self.period(at)? * self.months()? - at.months()),
        };
        truncated.ok_or(OUT_OF_RANGE)
    }

    /// Drops the parts of an interval that are smaller than this one.
    pub fn truncate_interval(self, interval: Interval) -> Result<Interval, Problem> {
        let Interval { months, days, micros } = interval;
        Ok(match (self, self.micros()) {
            (_, Some(MICROS_PER_DAY)) => Interval { months, days, micros: 0 },
            (_, Some(unit)) => Interval { months, days, micros: micros - micros % unit },
            (Self::Week | Self::YearWeek, _) => {
                Interval { months, days: days - days % 7, micros: 0 }
            }
            _ => Interval { months: months - months % self.months()? as i32, days: 0, micros: 0 },
        })
    }

    /// Counts how many times this part changes between two moments. Weeks are the exception: they are counted as the
    /// difference in days, divided by seven.
    #[inline]
    pub fn boundaries(self, from: Moment, to: Moment) -> Result<i64, Problem> {
        let days = to.days - from.days;
        match (self, self.micros()) {
            (Self::Week | Self::YearWeek, _) => Ok(days / 7),
            (_, Some(unit)) => days
                .checked_mul(MICROS_PER_DAY / unit)
                .and_then(|whole| whole.checked_add(to.micros / unit - from.micros / unit))
                .ok_or(OUT_OF_RANGE),
            _ => Ok(self.period(to)? - self.period(from)?),
        }
    }

    /// Counts the whole units of this part that fit between two moments.
    pub fn whole_units(self, from: Moment, to: Moment) -> Result<i64, Problem> {
        let span = to.total_micros() - from.total_micros();
        let of_length = |unit: i64| (span / i128::from(unit)).try_into().map_err(|_| OUT_OF_RANGE);
        match (self, self.micros()) {
            (Self::Week | Self::YearWeek, _) => of_length(7 * MICROS_PER_DAY),
            (_, Some(unit)) => of_length(unit),
            _ if span < 0 => Ok(-self.whole_units(to, from)?),
            _ => {
                // A month from the 31st ends on the last day of a shorter month.
                let start = (from.get(Self::Day).min(to.days_in_month()), from.micros);
                let is_short = (to.get(Self::Day), to.micros) < start;
                Ok((to.months() - from.months() - i64::from(is_short)) / self.months()?)
            }
        }
    }
}

/// Returns the years, months, days and time from one timestamp to another, as a calendar counts them.
pub fn age(to: i64, from: i64) -> Result<Interval, Problem> {
    if to < from {
        return age(from, to)?.checked_mul(-1).ok_or(OUT_OF_RANGE);
    }
    let [to, from] = [to, from].map(Moment::at);
    let clock = Moment::at(to.micros - from.micros);
    let days = to.get(Part::Day) - from.get(Part::Day) + clock.days;
    let borrowed = i64::from(days < 0);
    Ok(Interval {
        months: (to.months() - from.months() - borrowed) as i32,
        days: (days + borrowed * from.days_in_month()) as i32,
        micros: clock.micros,
    })
}
