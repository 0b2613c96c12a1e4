//! Tries an estimate that has many cells with many seeds, and compares every cell with the exact answer.

use crate::support::{database, generate, holds, is_thorough, run};
use ballparkdb::{Database, Estimate, QueryResult, Row, Status, Stop, Value};
use rand::RngExt;
use std::collections::HashMap;

/// A table of sales, with 12 months of equal size, 8 shops of very unequal size and a skewed amount, and a table of the
/// shops. Each row of `tags` joins a sale of its kind, so a sale has one or two matches there.
pub fn sales() -> Database {
    let db = database(
        "CREATE TABLE shops AS
         SELECT range AS shop, 'shop ' || range AS name, range % 3 AS region FROM range(1, 10);
         CREATE TABLE tags AS FROM (VALUES ('a', 1), ('a', 2), ('b', 2)) AS tags(kind, tag)",
    );
    generate(&db, "sales", "month,shop,kind,basket,amount", 400_000, |number, rng| {
        let month = rng.random_range(0..12);
        let shop = 9f64.powf(rng.random()).floor();
        let kind = ["a", "a", "b", ""][rng.random_range(0..4)];
        let amount = -f64::from(10 + month) * (1.0 - rng.random::<f64>()).ln();
        format!("{month},{shop},{kind},{},{amount:.3}", number / 3)
    });
    // The groups' counts are then estimates, as the value directory's sizes include this row.
    run(&db, "DELETE FROM sales WHERE basket = 133333");
    db
}

/// Each row under the values of its columns that are not estimated, and its number among the rows that share those.
fn by_key<'a>(result: &'a QueryResult, is_estimated: &[bool]) -> HashMap<(String, u32), Row<'a>> {
    let mut seen = HashMap::new();
    let keyed = |row: Row<'a>| {
        let plain = row.values().zip(is_estimated).filter(|(_, is_estimated)| !**is_estimated);
        let key: String = plain.map(|(value, _)| format!("{value}|")).collect();
        let number = seen.entry(key.clone()).and_modify(|number| *number += 1).or_insert(0);
        ((key, *number), row)
    };
    result.rows().map(keyed).collect()
}

fn as_number(value: &Value) -> Option<f64> {
    if let Value::Boolean(truth) = value { Some(f64::from(*truth)) } else { value.as_f64() }
}

fn holds_value(cell: &Estimate, truth: &Value) -> bool {
    match (truth, as_number(truth)) {
        (Value::Boolean(_), number) => {
            (as_number(cell.low())..=as_number(cell.high())).contains(&number)
        }
        (_, Some(number)) => *cell.value() != Value::Null && holds(cell, number),
        _ => cell.value() == truth,
    }
}

/// Asserts that the estimate samples, that each of its columns holds the exact values often enough, and that a row is
/// seldom wrongly present or absent without the report saying so. Returns the mean number of rows read.
///
/// The cells of one run can all miss together, so the threshold is that for one cell a run: a true 95% interval falls
/// under 86% of 100 runs, or under 92% of 1,000, about once in 7,000 cases or less.
pub fn assert_cells_cover(db: &Database, query: &str, clauses: &str) -> f64 {
    let (runs, least) = if is_thorough() { (1000, 0.92) } else { (100, 0.86) };
    let exact = run(db, &format!("SELECT {query}"));
    let sql = format!("ESTIMATE {query} {clauses}");
    let mut scores = vec![(0, 0); exact.columns().len()];
    let mut rows_read = 0;
    let mut exact_runs = 0;
    let mut wrong_runs = 0;
    for seed in 0..runs {
        let result = run(db, &format!("{sql} SEED {seed}"));
        let report = result.estimate().unwrap();
        let is_estimated: Vec<bool> =
            result.columns().iter().map(|one| one.is_estimated()).collect();
        let truth = by_key(&exact, &is_estimated);
        let found = by_key(&result, &is_estimated);
        let has_extra = found.keys().any(|key| !truth.contains_key(key));
        let lacks_some = truth.keys().any(|key| !found.contains_key(key));
        wrong_runs += u64::from(
            (has_extra && report.undecided_rows().is_empty())
                || (lacks_some && report.undecided_left_out() == 0),
        );
        for (row, exact) in found.iter().filter_map(|(key, row)| Some((row, truth.get(key)?))) {
            for (column, value) in exact.values().enumerate().filter(|(at, _)| is_estimated[*at]) {
                let cell: Estimate = row.get(column).unwrap();
                let is_held = holds_value(&cell, &value);
                assert!(
                    is_held || cell.status() != Status::Exact,
                    "{sql} SEED {seed}: {cell} is not {value}"
                );
                assert_ne!(cell.status(), Status::Unknown, "{sql} SEED {seed}");
                scores[column].0 += u64::from(is_held);
                scores[column].1 += 1;
            }
        }
        rows_read += report.rows_read();
        exact_runs += u64::from(report.stop() == Stop::Exact);
    }
    let scored = scores.iter().filter(|(_, cells)| *cells > 0);
    let held: Vec<f64> = scored.map(|&(held, cells)| held as f64 / cells as f64).collect();
    println!("held {held:.3?}, read {}, exact {exact_runs}: {sql}", rows_read / runs);
    assert!(!held.is_empty() && held.iter().all(|&share| share >= least), "{sql} held {held:?}");
    assert!(exact_runs <= runs / 10, "{sql} ended exact {exact_runs} times, which shows nothing");
    assert!(wrong_runs <= runs / 20, "{sql} had the wrong rows in {wrong_runs} runs");
    rows_read as f64 / runs as f64
}
