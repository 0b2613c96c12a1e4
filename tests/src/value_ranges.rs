//! An estimate samples a sum only if it knows the range of the argument. These tests check that conditions and
//! functions give such ranges, that the intervals which rest on them hold, and that keys have a known number of values.

use crate::support::{Trial, database, number, run, warning_codes};
use ballparkdb::Database;

const ROWS: u64 = 1_000_000;

/// A log of requests over two days. Half of them are under 1,000 bytes, and one in ten is a million times as large.
fn requests() -> Database {
    database(&format!(
        "CREATE TABLE requests AS
         SELECT ts, ts + to_seconds(range * 31 % 600) AS done, range * 7919 % 2000 * IF(range % 10 = 3, 1000000, 1) AS bytes,
                range * 13 % 11 - 5 AS change, (range * 17 % 300 / 100)::DECIMAL(9, 2) AS price,
                IF(range % 7 = 0, 'NaN'::DOUBLE, range % 90) AS level, '/Item/' || range * 7 % 5000 AS url,
                string_split(repeat('a,', range % 5), ',') AS tags
         FROM (SELECT range, TIMESTAMP '2026-03-01' + to_microseconds(range * 172799) AS ts FROM range({ROWS}))"
    ))
}

/// Asserts that an aggregate is sampled and that its intervals hold, and returns the rows that it usually reads.
fn rows_read(db: &Database, query: &str) -> u64 {
    let truth = number(db, &format!("SELECT {query}"));
    let trial = Trial::run(db, &format!("ESTIMATE {query} WITHIN 5%"), truth, 100);
    // A true 95% interval misses more than 15 of 100 with a probability of 0.00004.
    assert!(trial.missed_seeds.len() <= 15, "{query} missed with SEED {:?}", trial.missed_seeds);
    assert!(trial.median_rows() < ROWS / 20, "{query} read {} rows", trial.median_rows());
    trial.median_rows()
}

#[test]
fn a_condition_inside_an_aggregate_reads_as_few_rows_as_in_where() {
    let db = requests();
    let in_where = rows_read(&db, "SUM(bytes) FROM requests WHERE bytes < 1000");
    for aggregate in [
        "SUM(bytes) FILTER (WHERE bytes < 1000)",
        "SUM(bytes) FILTER (WHERE bytes BETWEEN 1 AND 999)",
        "SUM(bytes) FILTER (WHERE abs(bytes) < 1000)",
        "SUM(bytes) FILTER (WHERE bytes::DOUBLE < 999.5)",
        "SUM(CASE WHEN bytes < 1000 THEN bytes ELSE 0 END)",
        "SUM(CASE WHEN bytes >= 1000 THEN 0 ELSE bytes END)",
        "SUM(if(bytes + 1 <= 1000, bytes + 1, 0))",
    ] {
        let rows = rows_read(&db, &format!("{aggregate} FROM requests"));
        assert!(rows <= 2 * in_where, "{aggregate} read {rows} rows, and WHERE {in_where}");
    }
}

#[test]
fn guarded_quotients_and_functions_are_sampled() {
    let db = requests();
    for argument in [
        "CASE WHEN change > 0 THEN price / change END",
        "CASE WHEN change = 0 THEN 3 ELSE 3 + price / change END",
        "3 + price / NULLIF(change, 0)",
        "CASE WHEN price > 0.5 THEN ln(price) + 1 END",
        "CASE WHEN level < 50 THEN level END",
        "least(bytes, 1000)",
        "length(lower(url))",
        "length(url || '?' || change)",
        "length(regexp_replace(url, '\\d+', ':id'))",
        "strpos(upper(url), 'M')",
        "levenshtein(url, '/item/1')",
        "len(tags)",
        "len(string_split(url, '/'))",
        "dayofyear(ts)",
        "date_diff('minute', TIMESTAMP '2026-03-01', ts)",
        "epoch(ts - TIMESTAMP '2026-03-01')",
        "epoch(age(done, TIMESTAMP '2026-02-01'))",
        "minute(done - ts)",
        "bytes % 100",
        "atan2(price, change)",
    ] {
        rows_read(&db, &format!("AVG({argument}) FROM requests"));
    }
}

#[test]
fn a_condition_that_nan_passes_does_not_hide_it() {
    let sql = "ESTIMATE SUM(CASE WHEN level > 50 THEN 1 / level END) FROM requests SEED 1";
    assert!(number(&requests(), sql).is_nan());
}

#[test]
fn no_group_is_missing_once_every_value_of_the_key_is_seen() {
    let db = requests();
    // No group that is seen passes the `HAVING`, but one that was missed would.
    let may_miss = |key: &str| {
        let sql = format!(
            "ESTIMATE {key}, COUNT(*) FROM requests GROUP BY 1 HAVING COUNT(*) < 10 WITHIN 20% SEED 1"
        );
        let result = run(&db, &sql);
        assert!(result.estimate().unwrap().rows_read() < ROWS / 2, "{key} was not sampled");
        warning_codes(&result).contains(&"rows_may_be_missing")
    };
    for key in [
        "date_trunc('hour', ts)",
        "time_bucket(INTERVAL 6 HOUR, ts)",
        "ts::DATE",
        "hour(ts)",
        "dayname(ts)",
        "floor(price / 0.5) * 0.5",
        "(change + 5) // 4 * 4",
        "CASE WHEN change < 0 THEN 'down' WHEN change > 0 THEN 'up' ELSE 'level' END",
    ] {
        assert!(!may_miss(key), "{key}");
    }
    assert!(may_miss("CASE WHEN url LIKE '%none%' THEN 'rare' ELSE 'usual' END"));
}
