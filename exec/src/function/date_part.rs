//! The parts of a date or time, such as its year or its hour: extracting them, truncating to them, and counting
//! how often they change between two timestamps.

use super::rowwise::Problem;
use ballparkdb_catalog::{Interval, MICROS_PER_DAY, civil_from_days, days_from_civil};

/// A part that `date_part`, `date_trunc` and `date_diff` can name.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Part {
    Decade,
    Year,
    Quarter,
    Month,
    /// The week of the ISO calendar, in which weeks start on Monday.
    Week,
    Day,
    /// The day of the week, from 0 for Sunday to 6 for Saturday.
    DayOfWeek,
    /// The day of the week, from 1 for Monday to 7 for Sunday.
    IsoDayOfWeek,
    DayOfYear,
    Hour,
    Minute,
    Second,
    /// The milliseconds since the start of the minute, so the seconds are included.
    Millisecond,
    /// The microseconds since the start of the minute.
    Microsecond,
    /// The seconds since the start of 1970.
    Epoch,
}

const NAMES: [(&str, Part); 21] = {
    use Part::*;
    [
        ("year", Year),
        ("month", Month),
        ("day", Day),
        ("hour", Hour),
        ("minute", Minute),
        ("second", Second),
        ("week", Week),
        ("quarter", Quarter),
        ("decade", Decade),
        ("dow", DayOfWeek),
        ("dayofweek", DayOfWeek),
        ("weekday", DayOfWeek),
        ("isodow", IsoDayOfWeek),
        ("doy", DayOfYear),
        ("dayofyear", DayOfYear),
        ("dayofmonth", Day),
        ("millisecond", Millisecond),
        ("ms", Millisecond),
        ("microsecond", Microsecond),
        ("us", Microsecond),
        ("epoch", Epoch),
    ]
};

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

    #[inline]
    pub fn get(self, part: Part) -> i64 {
        let new_year = |year| days_from_civil(year, 1, 1).map_or(self.days, i64::from);
        match part {
            Part::Decade => self.get(Part::Year) / 10,
            Part::Year => civil_from_days(self.days).0,
            Part::Quarter => (self.get(Part::Month) + 2) / 3,
            Part::Month => civil_from_days(self.days).1.into(),
            Part::Day => civil_from_days(self.days).2.into(),
            Part::DayOfWeek => (self.days + 4).rem_euclid(7),
            Part::IsoDayOfWeek => (self.days + 3).rem_euclid(7) + 1,
            Part::DayOfYear => self.days - new_year(self.get(Part::Year)) + 1,
            // A week belongs to the year that its Thursday is in.
            Part::Week => {
                (Self { days: self.days + 4 - self.get(Part::IsoDayOfWeek), ..self }
                    .get(Part::DayOfYear)
                    + 6)
                    / 7
            }
            _ => part.of_clock(self.micros),
        }
    }
}

impl Part {
    /// Finds a part by its name, which may be singular or plural and in any case.
    pub fn named(name: &str) -> Result<Self, Problem> {
        let singular = name.strip_suffix(['s', 'S']).unwrap_or(name);
        let found = NAMES.iter().find(|(known, _)| {
            known.eq_ignore_ascii_case(name) || known.eq_ignore_ascii_case(singular)
        });
        found.map(|(_, part)| *part).ok_or("this part of a date is not supported")
    }

    /// Returns the microseconds in one unit of this part, for parts of a day or shorter.
    fn micros(self) -> Option<i64> {
        Some(match self {
            Self::Day | Self::DayOfWeek | Self::IsoDayOfWeek | Self::DayOfYear => MICROS_PER_DAY,
            Self::Hour => 3_600_000_000,
            Self::Minute => 60_000_000,
            Self::Second | Self::Epoch => 1_000_000,
            Self::Millisecond => 1000,
            Self::Microsecond => 1,
            _ => return None,
        })
    }

    /// Returns the months in one unit of this part, for parts of a month or longer.
    fn months(self) -> i64 {
        match self {
            Self::Decade => 120,
            Self::Year => 12,
            Self::Quarter => 3,
            _ => 1,
        }
    }

    /// Tests whether a `TIME` has this part.
    pub fn is_of_clock(self) -> bool {
        self.micros().is_some_and(|micros| micros < MICROS_PER_DAY)
    }

    /// Tests whether an `INTERVAL` has this part.
    pub fn is_of_interval(self) -> bool {
        self.is_of_clock() || matches!(self, Self::Year | Self::Month | Self::Day)
    }

    fn of_clock(self, micros: i64) -> i64 {
        let within = match self {
            Self::Hour => micros,
            Self::Minute => micros % 3_600_000_000,
            _ => micros % 60_000_000,
        };
        within / self.micros().unwrap_or(1)
    }

    pub fn of_interval(self, interval: Interval) -> i64 {
        match self {
            Self::Year => (interval.months / 12).into(),
            Self::Month => (interval.months % 12).into(),
            Self::Day => interval.days.into(),
            _ => self.of_clock(interval.micros),
        }
    }

    /// Rounds a timestamp down to the start of this part.
    pub fn truncate(self, timestamp: i64) -> Result<i64, Problem> {
        let at = Moment::at(timestamp);
        let truncated = match (self, self.micros()) {
            (_, Some(unit)) => timestamp.checked_sub(timestamp.rem_euclid(unit)),
            (Self::Week, _) => {
                (at.days + 1 - at.get(Self::IsoDayOfWeek)).checked_mul(MICROS_PER_DAY)
            }
            _ => at.first_of_month(-at.months().rem_euclid(self.months())),
        };
        truncated.ok_or("the result is out of range")
    }

    /// Counts how many times this part changes between two timestamps. Weeks are the exception: they are
    /// counted as the difference in days, divided by seven.
    pub fn boundaries(self, from: i64, to: i64) -> Result<i64, Problem> {
        let number = |at: i64| match self.micros() {
            Some(unit) => at.div_euclid(unit),
            None => Moment::at(at).months().div_euclid(self.months()),
        };
        match self {
            Self::Week => Ok(Self::Day.boundaries(from, to)? / 7),
            _ => number(to).checked_sub(number(from)).ok_or("the result is out of range"),
        }
    }
}
