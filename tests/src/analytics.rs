//! Windows, samples and recursion on inputs that are too large for the scripts, and all of them under `ESTIMATE`.

use crate::support::*;
use ballparkdb::{Database, ErrorKind, Estimate, Stop};

const READINGS: &str = "CREATE TABLE readings AS
    SELECT range AS id, range % 50 AS sensor, NULLIF(range * 7919 % 1009, 5) AS level FROM range(100000)";

#[test]
fn large_windows_agree_with_joins_on_any_number_of_threads() {
    let windows = "SELECT id, sum(level) OVER w, max(level) OVER w, median(level) OVER w, count(DISTINCT level) OVER w
        FROM readings WINDOW w AS (PARTITION BY sensor ORDER BY id ROWS 3 PRECEDING)";
    let joins = "SELECT a.id, sum(b.level), max(b.level), median(b.level), count(DISTINCT b.level)
        FROM readings a, range(4), readings b WHERE b.id = a.id - 50 * range GROUP BY a.id ORDER BY 1";
    let ties = "SELECT id, row_number() OVER (PARTITION BY sensor ORDER BY level) FROM readings";
    let [one, several] = [1, 3].map(|threads| {
        let db = Database::builder().threads(threads).build();
        run(&db, READINGS);
        assert!(lines(&run(&db, &format!("{windows} ORDER BY 1"))) == lines(&run(&db, joins)));
        [windows, ties].map(|sql| lines(&run(&db, sql)))
    });
    assert!(one == several);
}

#[test]
fn what_outgrows_memory_fails_and_frees_it() {
    let db = Database::builder().memory_limit(20_000_000).temp_limit(0).build();
    for sql in [
        "SELECT max(r) FROM (SELECT rank() OVER (ORDER BY -range) AS r FROM range(5000000))",
        "SELECT max(len(l)) FROM (SELECT list(range) OVER (ORDER BY range) AS l FROM range(20000))",
        "WITH RECURSIVE r(n) AS (SELECT 1 UNION ALL SELECT n FROM r, range(2)) SELECT count(*) FROM r",
        "SELECT range, count(*) FROM range(5000000) GROUP BY ROLLUP (range)",
    ] {
        assert_eq!(db.execute(sql).unwrap_err().kind(), ErrorKind::Limit, "{sql}");
        run(&db, "SELECT rank() OVER (ORDER BY -range) FROM range(50000)");
    }
}

#[test]
fn a_recursion_with_no_end_is_stopped() {
    let db = Database::new();
    let endless = "WITH RECURSIVE r(n) AS (SELECT 1 UNION ALL SELECT n + 1 FROM r)";
    assert_eq!(run(&db, &format!("{endless} FROM r LIMIT 5000")).row_count(), 5000);
    let counted = format!("{endless} SELECT count(*) FROM r");
    let handle = db.prepare(&counted).unwrap().submit(()).unwrap();
    handle.cancel();
    assert_eq!(handle.wait().unwrap_err().kind(), ErrorKind::Cancelled);
    if is_thorough() {
        let error = db.execute(&counted).unwrap_err();
        assert!(error.kind() == ErrorKind::Limit && error.message().contains("steps"), "{error}");
    }
}

#[test]
fn a_sample_has_its_size_and_repeats_with_its_seed() {
    let db = database(READINGS);
    run(&db, "DELETE FROM readings WHERE id % 10 = 0");
    for (size, rows) in [("0", 0), ("7", 7), ("1%", 900), ("80%", 72_000), ("1000000", 90_000)] {
        let sql = format!(
            "SELECT count(DISTINCT id) FILTER (id % 10 > 0), count(*) FROM readings USING SAMPLE {size}"
        );
        assert_eq!(lines(&run(&db, &sql)), [format!("{rows}|{rows}")]);
    }
    let drawn =
        |clause: &str| lines(&run(&db, &format!("FROM readings TABLESAMPLE (20) {clause}")));
    assert_eq!(drawn("REPEATABLE (1)"), drawn("REPEATABLE (1)"));
    assert_ne!(drawn("REPEATABLE (1)"), drawn("REPEATABLE (2)"));
    assert_ne!(drawn(""), drawn(""));
}

#[test]
fn every_row_is_as_likely_to_be_sampled() {
    // The table has a large segment, a small one and a tail, and is also sampled through a filter.
    let db = database(
        "CREATE TABLE t AS SELECT range AS id FROM range(30000); INSERT INTO t FROM range(30000, 38000)",
    );
    (0..4).for_each(|n| {
        _ = run(&db, &format!("INSERT INTO t FROM range({0}, {0} + 500)", 38_000 + 500 * n))
    });
    for source in ["t", "(FROM t WHERE id % 2 = 0)"] {
        let mut drawn = [0.0f64; 20];
        for seed in 0..400 {
            let sql =
                format!("SELECT id // 2000 FROM {source} USING SAMPLE 50 (reservoir, {seed})");
            run(&db, &sql).rows().for_each(|row| drawn[row.get::<i64>(0).unwrap() as usize] += 1.0);
        }
        let chi_squared: f64 = drawn.iter().map(|found| (found - 1000.0).powi(2) / 1000.0).sum();
        // With 19 degrees of freedom, chance passes this once in a thousand.
        assert!(chi_squared < 43.8, "{source}: {drawn:?}");
    }
}

#[test]
fn an_estimate_that_cannot_be_sampled_is_exact_and_says_so() {
    let db = database(READINGS);
    for query in [
        "SELECT sensor, median(sum(level)) OVER () > 0 FROM readings GROUP BY 1 ORDER BY 1",
        "SELECT sum(change) FROM (SELECT abs(level - lag(level) OVER (ORDER BY id)) AS change FROM readings)",
        "SELECT DISTINCT count(*) FROM readings GROUP BY sensor ORDER BY 1",
        "SELECT sum(level) FROM readings USING SAMPLE 50% (reservoir, 1)",
        "SELECT sum(level), arg_max(id, level * 1e6 + id) FROM readings",
        "WITH RECURSIVE r(n) AS (FROM range(50000) UNION SELECT n + 50000 FROM r WHERE n < 50000) SELECT sum(n) FROM r",
    ] {
        let estimate = run(&db, &format!("ESTIMATE {query} WITHIN 10%"));
        assert_eq!(estimate.estimate().unwrap().stop(), Stop::Exact, "{query}");
        assert!(!estimate.warnings().is_empty(), "{query}");
        assert_eq!(lines(&estimate), lines(&run(&db, query)), "{query}");
    }
}

#[test]
fn the_new_joins_and_a_structs_fields_are_sampled() {
    let db = database(READINGS);
    run(
        &db,
        "CREATE TABLE sensors AS SELECT range AS sensor, range % 7 + 1 AS gain FROM range(30);
         CREATE TABLE packed AS SELECT {'level': level, 'at': {'sensor': sensor}} AS r FROM readings",
    );
    for query in [
        "SUM(level * gain) FROM readings NATURAL JOIN sensors",
        "SUM(level) FROM readings SEMI JOIN sensors USING (sensor)",
        "SUM(level) FROM readings ANTI JOIN sensors USING (sensor)",
        "SUM(r.level) FROM packed WHERE r.at.sensor < 20",
    ] {
        assert_covers(&db, query, "WITHIN 10% SAMPLING urn");
    }
}

#[test]
fn a_pivots_cells_are_estimated() {
    let db = database(READINGS);
    let pivot = "FROM (SELECT sensor % 2 AS side, level FROM readings) PIVOT (sum(level) FOR side IN (0, 1))";
    let truth = number(&db, pivot);
    let trial = Trial::run(&db, &format!("ESTIMATE {pivot} WITHIN 10% SAMPLING urn"), truth, 400);
    assert!(trial.coverage() >= 0.9 && trial.exact == 0, "{trial:?}");
}

#[test]
fn an_estimates_clauses_may_come_before_its_order() {
    let db = database(READINGS);
    let start = "ESTIMATE sensor % 4, sum(level) FROM readings GROUP BY 1";
    let [before, after, around] = [
        "WITHIN 10% SEED 3 ORDER BY 2 DESC LIMIT 2",
        "ORDER BY 2 DESC LIMIT 2 WITHIN 10% SEED 3",
        "WITHIN 10% ORDER BY 2 DESC LIMIT 2 SEED 3",
    ]
    .map(|end| run(&db, &format!("{start} {end}")));
    assert_eq!(before.row_count(), 2);
    let cell = |result: &ballparkdb::QueryResult| result.get::<Estimate>(1, 1).unwrap();
    assert!(cell(&before) == cell(&after) && cell(&around) == cell(&after));
}
