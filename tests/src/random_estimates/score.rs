//! Scoring runs against the exact answer.

use super::kinds::Query;
use crate::support::{holds, run, warning_codes};
use ballparkdb::{Database, Estimate, QueryResult, Row, Status, Stop, Value};
use std::collections::HashMap;
use std::fmt;
use std::ops::Range;

const ALLOWED_MISSES: f64 = 0.05;
/// A rate fails the test if it is this many standard deviations past what is allowed. Chance alone
/// does that once in 30,000 tries.
const DEVIATIONS: f64 = 4.0;

#[derive(Clone, Default)]
pub struct Score {
    runs: f64,
    exact_runs: f64,
    /// The sum, over the runs, of the share of each run's cells that missed. A run counts only once
    /// because its cells are not independent.
    misses: f64,
    /// The runs that lacked a row of the exact result without warning that they might.
    silent_losses: f64,
    /// The number of cells whose interval has some width.
    sampled_cells: f64,
    /// The sum, over those cells, of the error divided by the interval's reach from the value.
    tightness: f64,
    /// The queries that went wrong most often, each with the share of its runs that did.
    worst: Vec<(f64, String)>,
}

fn key(query: &Query, row: Row) -> String {
    row.values().next().filter(|_| query.is_grouped).map_or(String::new(), |key| key.to_string())
}

fn is_right(cell: &Estimate, truth: Option<f64>) -> bool {
    match truth {
        Some(truth) if truth.is_finite() => holds(cell, truth),
        // No interval can hold NULL or NaN, so the cell's value must equal the truth.
        _ => format!("{:?}", cell.value().as_f64()) == format!("{truth:?}"),
    }
}

impl Score {
    /// Runs the query with each seed. A fault that chance cannot explain fails the test at once.
    pub fn add(&mut self, db: &Database, world: u64, query: &Query, seeds: Range<usize>) {
        let Query { body, selection, percent, method, .. } = query;
        let every_group = run(db, &format!("SELECT {body}"));
        let truths: HashMap<String, Row> =
            every_group.rows().map(|row| (key(query, row), row)).collect();
        let wanted = if selection.is_empty() {
            every_group.clone()
        } else {
            run(db, &format!("SELECT {body} {selection}"))
        };
        let estimate = format!("ESTIMATE {body} {selection} WITHIN {percent}% {method}");
        let wrong_before = self.misses + self.silent_losses;
        for seed in seeds.clone() {
            let result = run(db, &format!("{estimate} SEED {seed}"));
            let replay = format!("in world {world}, {estimate} SEED {seed}");
            self.add_cells(query, &result, &truths, &replay);
            let is_kept = |row: Row| result.rows().any(|own| key(query, own) == key(query, row));
            let is_warned = warning_codes(&result).contains(&"rows_may_be_missing");
            // Every group of these tables is far larger than those that a sample may miss.
            self.silent_losses += f64::from(!wanted.rows().all(is_kept) && !is_warned);
            self.exact_runs += f64::from(result.estimate().unwrap().stop() == Stop::Exact);
            self.runs += 1.0;
        }
        let wrong = (self.misses + self.silent_losses - wrong_before) / seeds.len() as f64;
        self.note([(wrong, format!("in world {world}, {estimate}, with the seeds {seeds:?}"))]);
    }

    fn add_cells(
        &mut self,
        query: &Query,
        result: &QueryResult,
        truths: &HashMap<String, Row>,
        replay: &str,
    ) {
        let columns = usize::from(query.is_grouped)..result.columns().len();
        let weight = 1.0 / (result.row_count() * columns.len()) as f64;
        for (row, column) in result.rows().flat_map(|row| columns.clone().map(move |at| (row, at)))
        {
            let cell: Estimate = row.get(column).unwrap();
            match truths[&key(query, row)].values().nth(column).unwrap() {
                Value::Boolean(truth) => self.add_decision(&cell, truth, weight, replay),
                Value::List(truths) => {
                    let elements = cell.elements();
                    assert_eq!(elements.len(), truths.values().count(), "{replay} gave {cell}");
                    let weight = weight / elements.len() as f64;
                    for (element, truth) in elements.iter().zip(truths.values()) {
                        self.add_number(query, element, truth.as_f64(), weight, replay);
                    }
                }
                truth => self.add_number(query, &cell, truth.as_f64(), weight, replay),
            }
        }
    }

    /// A decision misses only if it is sure of the wrong outcome.
    fn add_decision(&mut self, cell: &Estimate, truth: bool, weight: f64, replay: &str) {
        let ends = [cell.low(), cell.high()];
        let expected = match cell.status() {
            Status::Wide => [&Value::Boolean(false), &Value::Boolean(true)],
            _ => [cell.value(); 2],
        };
        assert_eq!(ends, expected, "{replay} gave {cell}");
        let is_right = ends.contains(&&Value::Boolean(truth));
        assert!(is_right || cell.status() == Status::Met, "{replay} gave {cell}");
        self.misses += if is_right { 0.0 } else { weight };
    }

    fn add_number(
        &mut self,
        query: &Query,
        cell: &Estimate,
        truth: Option<f64>,
        weight: f64,
        replay: &str,
    ) {
        let is_right = is_right(cell, truth);
        self.misses += if is_right { 0.0 } else { weight };
        if cell.status() == Status::Exact {
            return assert!(is_right, "{replay} says that {cell} is exact, but it is {truth:?}");
        }
        assert_eq!(cell.status(), Status::Met, "{replay} gave {cell}");
        let value = cell.value().as_f64().unwrap();
        let (low, high) = cell.interval().into_inner();
        let bound = f64::from(query.percent) / 100.0 * (1.0 + 1e-9);
        let is_within = value - low <= bound * low.abs() && high - value <= bound * high.abs();
        assert!(is_within, "{replay} says that {cell} meets its bound");
        if let Some(truth) = truth.filter(|truth| truth.is_finite() && low < high) {
            self.sampled_cells += 1.0;
            self.tightness += (value - truth).abs() / ((high - low) / 2.0);
        }
    }

    fn note(&mut self, queries: impl IntoIterator<Item = (f64, String)>) {
        self.worst.extend(queries);
        self.worst.sort_by(|a, b| b.0.total_cmp(&a.0));
        self.worst.truncate(3);
    }

    pub fn merge(&mut self, other: &Self) {
        self.runs += other.runs;
        self.exact_runs += other.exact_runs;
        self.misses += other.misses;
        self.silent_losses += other.silent_losses;
        self.sampled_cells += other.sampled_cells;
        self.tightness += other.tightness;
        self.note(other.worst.clone());
    }

    fn mean_tightness(&self) -> f64 {
        self.tightness / self.sampled_cells
    }

    /// Describes the faults that show only in the runs taken together.
    pub fn faults(&self, least_tightness: f64, most_exact: f64) -> Vec<String> {
        let expected = ALLOWED_MISSES * self.runs;
        let most_misses = expected + DEVIATIONS * (expected * (1.0 - ALLOWED_MISSES)).sqrt();
        let checks = [
            (self.misses > most_misses, "too many intervals missed"),
            (self.silent_losses > most_misses, "too many runs lacked a row with no warning"),
            (self.mean_tightness() < least_tightness, "the intervals are needlessly wide"),
            (self.exact_runs > most_exact * self.runs, "too many runs ended exact"),
        ];
        let failed = checks.into_iter().filter(|(has_failed, _)| *has_failed);
        failed
            .map(|(_, fault)| format!("{fault}: {self}; the worst were {:#?}", self.worst))
            .collect()
    }
}

impl fmt::Display for Score {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let percent = |count: f64| 100.0 * count / self.runs;
        write!(
            f,
            "{} runs, held {:.1}%, exact {:.0}%, lost a row silently {:.1}%, tightness {:.2}, worst query wrong {:.0}%",
            self.runs,
            100.0 - percent(self.misses),
            percent(self.exact_runs),
            percent(self.silent_losses),
            self.mean_tightness(),
            100.0 * self.worst.first().map_or(0.0, |worst| worst.0),
        )
    }
}
