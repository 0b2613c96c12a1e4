//! [`Periodic`], which runs a statement at a fixed rate, as a control loop does.
//!
//! Tick `n` is due `n` periods after the first, however long earlier runs took, so delays do not
//! accumulate. Each run's deadline counts from its tick.

use crate::{ErrorKind, QueryResult, Result, Statement, Value};
use std::time::{Duration, Instant};

/// An endless iterator that sleeps until the next tick, runs the statement, and returns its result.
///
/// Ticks keep to a fixed schedule. A tick is skipped if its deadline has already passed when the
/// caller asks for the next result.
#[derive(Debug)]
#[must_use = "the statement runs only when a result is asked for"]
pub struct Periodic {
    statement: Statement,
    parameters: Vec<Value>,
    schedule: Schedule,
    start: Instant,
}

/// The arithmetic of the schedule, apart from any clock. Times count from the first tick.
#[derive(Debug)]
struct Schedule {
    period: Duration,
    /// The time that each run is allowed, from its tick.
    allowed: Duration,
    ticks: u64,
    skipped: u64,
    late: u64,
}

impl Schedule {
    /// Advances to the first tick whose deadline is after `now`, and returns that tick's time.
    fn next(&mut self, now: Duration) -> Duration {
        let period = self.period.as_nanos();
        let passed =
            now.checked_sub(self.allowed).map_or(0, |since| (since.as_nanos() / period) as u64 + 1);
        self.skipped += passed.saturating_sub(self.ticks);
        self.ticks = self.ticks.max(passed) + 1;
        Duration::from_nanos(((self.ticks - 1) as u128 * period) as u64)
    }
}

impl Periodic {
    pub(crate) fn new(
        statement: Statement,
        parameters: Vec<Value>,
        period: Duration,
        allowed: Duration,
    ) -> Self {
        let schedule = Schedule { period, allowed, ticks: 0, skipped: 0, late: 0 };
        Self { statement, parameters, schedule, start: Instant::now() }
    }

    /// The ticks so far, skipped ones included.
    pub fn ticks(&self) -> u64 {
        self.schedule.ticks
    }

    /// The ticks that had no answer by their deadline: skipped, late, timed out or refused.
    pub fn missed(&self) -> u64 {
        self.schedule.skipped + self.schedule.late
    }

    /// The missed ticks that were never run, because the caller was still busy.
    pub fn skipped(&self) -> u64 {
        self.schedule.skipped
    }
}

impl Iterator for Periodic {
    type Item = Result<QueryResult>;

    fn next(&mut self) -> Option<Self::Item> {
        if self.schedule.ticks == 0 {
            self.start = Instant::now();
        }
        let tick = self.start + self.schedule.next(self.start.elapsed());
        std::thread::sleep(tick.saturating_duration_since(Instant::now()));
        let result = self.statement.clone().counted_from(tick).query(self.parameters.clone());
        self.schedule.late += u64::from(match &result {
            Ok(result) => result.elapsed() > self.schedule.allowed,
            Err(error) => matches!(error.kind(), ErrorKind::Timeout | ErrorKind::Overloaded),
        });
        Some(result)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ticks_keep_their_schedule_and_overdue_ones_are_skipped() {
        let ms = Duration::from_millis;
        let mut schedule =
            Schedule { period: ms(10), allowed: ms(2), ticks: 0, skipped: 0, late: 0 };
        assert_eq!(
            [0, 1, 21, 22, 65].map(|now| schedule.next(ms(now))),
            [0, 10, 20, 30, 70].map(ms)
        );
        assert_eq!((schedule.ticks, schedule.skipped), (8, 3));
    }
}
