//! Checks the figures that `AUDIT` reports against the same figures computed by the test.

use crate::support::*;
use ballparkdb::ErrorKind;

const SETUP: &str =
    "CREATE TABLE t AS SELECT range % 4 AS g, range * 7919 % 1000 AS x FROM range(300000)";

#[test]
fn it_reports_what_its_seeds_give() {
    let db = database(SETUP);
    let query = "SUM(x) AS total FROM t WHERE g > 0";
    let audit =
        run(&db, &format!("AUDIT 400 RUNS ESTIMATE {query} WITHIN 2% CONFIDENCE 80% SEED 0"));
    let truth = number(&db, &format!("SELECT {query}"));
    let trial = Trial::run(&db, &format!("ESTIMATE {query} WITHIN 2% CONFIDENCE 80%"), truth, 400);
    let figure = |name: &str| audit.get::<f64>(0, name).unwrap();
    assert_eq!(audit.get::<String>(0, "name").unwrap(), "total");
    assert!((figure("coverage") - trial.coverage()).abs() < 1e-4 && trial.coverage() < 0.9);
    assert!((figure("mean_error") - trial.error).abs() < 1e-5);
    assert_eq!(audit.get::<i64>(0, "rows_read").unwrap() as u64, trial.median_rows());
    assert!(figure("speedup") > 0.0);
}

#[test]
fn groups_are_matched_by_keys_that_the_query_does_not_show() {
    let db = database(SETUP);
    let audit = run(
        &db,
        "AUDIT 200 RUNS ESTIMATE AVG(x + 1000 * g), COUNT(*) FROM t GROUP BY g ORDER BY AVG(x) LIMIT 2 SEED 1",
    );
    assert_eq!(audit.row_count(), 2);
    assert!(audit.get::<f64>(0, "coverage").unwrap() > 0.9);
    // The groups tie, so a sample often keeps different groups from the exact result.
    assert!(audit.get::<i64>(0, "incomplete_runs").unwrap() > 50);
}

#[test]
fn a_query_that_is_not_sampled_says_so() {
    let audit = run(&database(SETUP), "AUDIT 3 RUNS ESTIMATE MAX(x) FROM t");
    assert_eq!(
        (audit.get::<i64>(0, "exact_runs").unwrap(), warning_codes(&audit)),
        (3, vec!["not_sampled"])
    );
}

#[test]
fn bad_audits_are_refused() {
    let db = database(SETUP);
    for (sql, kind) in [
        ("AUDIT 0 RUNS ESTIMATE COUNT(*) FROM t", ErrorKind::Value),
        ("AUDIT 1000001 RUNS ESTIMATE COUNT(*) FROM t", ErrorKind::Value),
        ("AUDIT 5 RUNS SELECT COUNT(*) FROM t", ErrorKind::Syntax),
        ("AUDIT ESTIMATE COUNT(*) FROM t", ErrorKind::Syntax),
        ("AUDIT 5 RUNS ESTIMATE x FROM t", ErrorKind::Syntax),
    ] {
        assert_eq!(db.execute(sql).unwrap_err().kind(), kind, "{sql}");
    }
}
