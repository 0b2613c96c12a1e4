//! Summarises a workload's runs, with one row for each replayed statement.
//!
//! A row gives the shares of runs that were on time, answered and within their bound, and
//! percentiles of latency and of error.

use crate::commands::show_rows;
use crate::print::Failure;
use crate::session::{Halt, Session};
use ballparkdb::{Error, ErrorKind, QueryResult, Status, Stop, Value};
use std::time::Duration;

const HEADINGS: [&str; 12] = [
    "name",
    "runs",
    "on_time",
    "answered",
    "bound_met",
    "p50_ms",
    "p99_ms",
    "max_ms",
    "overshoot_ms",
    "error_p50",
    "error_p99",
    "refused",
];

/// The latency and outcome of one run of a statement.
pub struct Record {
    latency: Duration,
    outcome: Result<Achieved, Error>,
}

/// The quality of one run's answer.
struct Achieved {
    /// Whether the run produced an answer, with a value in every estimated cell.
    is_answered: bool,
    /// Whether the answer is exact or met its bound.
    is_good: bool,
    /// The greatest distance from any cell's value to an end of its interval, relative to the
    /// value.
    error: f64,
}

impl Achieved {
    fn of(result: &QueryResult) -> Self {
        let stop = result.estimate().map(|report| report.stop());
        let is_good = stop.is_none_or(|stop| matches!(stop, Stop::BoundMet | Stop::Exact));
        let mut achieved =
            Self { is_answered: is_good || result.row_count() > 0, is_good, error: 0.0 };
        for row in result.rows().filter(|_| stop.is_some()) {
            for value in row.values() {
                let Value::Estimate(cell) = value else { continue };
                achieved.is_answered &= cell.status() != Status::Unknown;
                if let Some(value) =
                    cell.value().as_f64().filter(|_| cell.status() != Status::Exact)
                {
                    let (low, high) = cell.interval().into_inner();
                    achieved.error =
                        achieved.error.max((value - low).max(high - value) / value.abs());
                }
            }
        }
        achieved
    }
}

impl Record {
    pub fn new(latency: Duration, result: ballparkdb::Result<QueryResult>) -> Self {
        Self { latency, outcome: result.map(|result| Achieved::of(&result)) }
    }

    /// The run's error, unless it is a timeout or a refusal, both of which are expected under load.
    pub fn mistake(&self) -> Option<&Error> {
        self.outcome
            .as_ref()
            .err()
            .filter(|error| !matches!(error.kind(), ErrorKind::Timeout | ErrorKind::Overloaded))
    }

    fn failure(&self) -> Option<ErrorKind> {
        self.outcome.as_ref().err().map(Error::kind)
    }
}

fn rounded(value: Option<f64>, places: i32) -> Value {
    let unit = 10f64.powi(places);
    value
        .filter(|value| value.is_finite())
        .map_or(Value::Null, |value| Value::Double((value * unit).round() / unit))
}

/// The nearest-rank percentile: the least value that has `share` of the values at or below it.
fn percentile(sorted: &[f64], share: f64) -> Option<f64> {
    sorted.get(((share * sorted.len() as f64).ceil() as usize).saturating_sub(1)).copied()
}

fn row(name: &str, deadline: Option<Duration>, records: &[Record]) -> Vec<Value> {
    let sorted = |mut values: Vec<f64>| {
        values.sort_by(f64::total_cmp);
        values
    };
    let achieved = || records.iter().filter_map(|record| record.outcome.as_ref().ok());
    let latencies =
        sorted(records.iter().map(|record| record.latency.as_secs_f64() * 1e3).collect());
    let errors = sorted(achieved().filter(|one| one.is_answered).map(|one| one.error).collect());
    let share = |count: usize| rounded(Some(count as f64 / records.len() as f64), 4);
    let on_time = |allowed| {
        records.iter().filter(|record| record.outcome.is_ok() && record.latency <= allowed).count()
    };
    let overshoot = deadline
        .zip(latencies.last())
        .map(|(allowed, most)| (most - allowed.as_secs_f64() * 1e3).max(0.0));
    let mut row = vec![
        name.into(),
        records.len().into(),
        deadline.map_or(Value::Null, |allowed| share(on_time(allowed))),
        share(achieved().filter(|one| one.is_answered).count()),
        share(achieved().filter(|one| one.is_good).count()),
    ];
    row.extend([0.5, 0.99, 1.0].map(|share| rounded(percentile(&latencies, share), 3)));
    row.push(rounded(overshoot, 3));
    row.extend([0.5, 0.99].map(|share| rounded(percentile(&errors, share), 4)));
    row.push(
        records
            .iter()
            .filter(|record| record.failure() == Some(ErrorKind::Overloaded))
            .count()
            .into(),
    );
    row
}

/// Prints a row for each statement, and then reports any unexpected error as a failure.
pub fn show<'a>(
    session: &mut Session,
    streams: impl Iterator<Item = (&'a str, Option<Duration>, &'a [Record])> + Clone,
) -> Result<(), Halt> {
    show_rows(
        session,
        &HEADINGS,
        streams.clone().map(|(name, deadline, records)| row(name, deadline, records)).collect(),
    )?;
    for (name, _, records) in streams {
        if let Some(error) = records.iter().find_map(Record::mistake) {
            session.fail(&Failure::new(error.kind(), format!("{name}: {}", error.message())))?;
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_row_by_arithmetic() {
        let record = |ms: u64| Record {
            latency: Duration::from_millis(ms),
            outcome: Ok(Achieved {
                is_answered: ms <= 90,
                is_good: ms <= 10,
                error: ms as f64 / 1000.0,
            }),
        };
        let row =
            row("a", Some(Duration::from_millis(80)), &(1..=100).map(record).collect::<Vec<_>>());
        let numbers: Vec<f64> = row.iter().filter_map(Value::as_f64).collect();
        assert_eq!(numbers, [100.0, 0.8, 0.9, 0.1, 50.0, 99.0, 100.0, 20.0, 0.045, 0.09, 0.0]);
    }
}
