//! Estimates that could mislead: joins by inequality, steps, rows left out, values that are not finite, and
//! the count of rows read.

use crate::support::*;
use ballparkdb::{Database, Estimate, QueryResult, Status, Stop};

/// A true 95% interval holds in under 90% of 200 runs once in 900 cases.
fn assert_mostly_holds(db: &Database, query: &str, clauses: &str) -> Trial {
    let truth = number(db, &format!("SELECT {query}"));
    let trial = Trial::run(db, &format!("ESTIMATE {query} {clauses}"), truth, 200);
    assert!(trial.coverage() >= 0.9, "{query} {clauses} missed with SEED {:?}", trial.missed_seeds);
    trial
}

fn may_lack_rows(result: &QueryResult) -> bool {
    warning_codes(result).contains(&"rows_may_be_missing")
}

#[test]
fn a_range_join_allows_for_rows_that_match_everything() {
    let db = database(
        "CREATE TABLE events AS SELECT range AS ts FROM range(100000);
         CREATE TABLE periods AS SELECT range * 4 AS lo, if(range < 5, 9999999, range * 4 + 99) AS hi FROM range(20000)",
    );
    // Five periods match every event from their start on, and the others match 100 each.
    let truth = f64::from(5 * 100_000 - 40 + 19_995 * 100);
    let sql = "ESTIMATE COUNT(*) FROM events JOIN periods ON ts BETWEEN lo AND hi WITHIN 20%";
    let trial = Trial::run(&db, sql, truth, 40);
    assert!(trial.missed_seeds.len() <= 6 && trial.exact == 0, "{trial:?}");
    assert_eq!(run(&db, sql).estimate().unwrap().sampling(), "urn");
}

#[test]
fn points_allow_for_rows_that_match_everything() {
    let db = database(
        "CREATE TABLE a AS SELECT range AS x, range % 500 AS k FROM range(500);
         CREATE TABLE b AS SELECT range % 500 AS lo, if(range < 4, 999, range % 500 + 2) AS hi FROM range(1000);
         CREATE TABLE c AS SELECT range AS k FROM range(500)",
    );
    for from in
        ["a JOIN b ON x BETWEEN lo AND hi", "a JOIN c USING (k) JOIN b ON x BETWEEN lo AND hi"]
    {
        assert_mostly_holds(
            &db,
            &format!("COUNT(*) FROM {from}"),
            "WITHIN 50% SAMPLING points PILOT 20%",
        );
    }
}

#[test]
fn cells_on_a_step_hold() {
    let db = database(
        "CREATE TABLE t AS SELECT 11 + range % 4 AS level, range % 30 + (range % 500 = 0)::INT AS x FROM range(300000)",
    );
    assert_eq!(number(&db, "SELECT AVG(x) FROM t"), 14.502);
    for cell in ["MEDIAN(level)", "round(AVG(x))", "sign(AVG(x) - 14.5)", "IF(AVG(x) > 14.5, 1, 2)"]
    {
        assert_mostly_holds(&db, &format!("{cell} FROM t"), "WITHIN 2% SAMPLING random");
    }
    // When the answer is far from a step of the function, the same cells need few rows.
    for cell in ["quantile_disc(level, 0.6)", "round(AVG(x) / 4)", "sign(AVG(x) - 12)"] {
        let trial = assert_mostly_holds(&db, &format!("{cell} FROM t"), "WITHIN 2%");
        assert!(trial.read < 0.03, "{cell} read {}", trial.read);
    }
}

const GROUPS: &str = "CREATE TABLE t AS SELECT range % 50 AS g, 's' || range % 50 AS name, (range // 50 % 100 < 3)::INT AS bad FROM range(1000000)";

#[test]
fn a_group_that_a_close_call_leaves_out_is_counted() {
    let (_folder, db) = stored_database(GROUPS);
    let mut short_runs = 0;
    for seed in 0..40 {
        let sql = format!(
            "ESTIMATE g, COUNT(*) FROM t GROUP BY g HAVING COUNT(*) > 19000 WITHIN 10% SEED {seed}"
        );
        let result = run(&db, &sql);
        let left_out = result.estimate().unwrap().undecided_left_out();
        assert_eq!(left_out as usize, 50 - result.row_count(), "{sql}");
        assert_eq!(may_lack_rows(&result), left_out > 0, "{sql}");
        short_runs += u32::from(left_out > 0);
    }
    assert!(short_runs > 10);
    let top =
        run(&db, "ESTIMATE g, COUNT(*) FROM t GROUP BY g ORDER BY 2 LIMIT 3 WITHIN 20% SEED 1");
    assert!(may_lack_rows(&top) && top.estimate().unwrap().undecided_left_out() > 30);
}

#[test]
fn an_empty_result_has_a_warning_unless_it_is_sure() {
    let (_folder, db) = stored_database(GROUPS);
    let alert = |key: &str| {
        let sql =
            format!("ESTIMATE {key}, AVG(bad) FROM t GROUP BY 1 HAVING AVG(bad) > 0.9 SEED 1");
        let result = run(&db, &sql);
        assert_eq!((result.row_count(), result.estimate().unwrap().stop()), (0, Stop::BoundMet));
        may_lack_rows(&result)
    };
    // The sample has seen every value that these keys can have.
    assert_eq!(["g", "name", "g % 7"].map(alert), [false; 3]);
    run(
        &db,
        "INSERT INTO t SELECT IF(range = 0, 77, 1), IF(range = 0, 'new', 's1'), (range = 0)::INT FROM range(5000)",
    );
    assert_eq!(["g", "name"].map(alert), [true; 2]);
    let by_size =
        run(&db, "ESTIMATE g, COUNT(*) FROM t GROUP BY g HAVING COUNT(*) > 500000 SEED 1");
    assert!(by_size.row_count() == 0 && !may_lack_rows(&by_size));
}

#[test]
fn a_sample_that_has_met_only_some_of_the_groups_says_so() {
    let db = database("CREATE TABLE t AS SELECT range // 100 AS g FROM range(500000)");
    let result = run(&db, "ESTIMATE g, COUNT(*) FROM t GROUP BY g WITHIN 9999 ABSOLUTE SEED 1");
    assert!(result.row_count() < 2000 && may_lack_rows(&result));
}

/// In every `period` rows, `x` and `single` cycle through NaN, infinity and minus infinity, and
/// `ok` is false there.
fn with_non_finite(db: &Database, period: u32) {
    run(
        db,
        &format!(
            "CREATE TABLE t AS SELECT *, x::FLOAT AS single FROM (
               SELECT range AS id, range % 5 AS g, range % {period} > 0 AS ok,
                 CASE WHEN range % {period} > 0 THEN (range * 7919 % 1000)::DOUBLE
                      WHEN range // {period} % 3 = 0 THEN 'nan'::DOUBLE
                      WHEN range // {period} % 3 = 1 THEN 'inf'::DOUBLE ELSE '-inf'::DOUBLE END AS x
               FROM range(400000))"
        ),
    );
}

fn assert_sampled(db: &Database, query: &str) {
    let trial = assert_mostly_holds(db, query, "");
    assert!(trial.exact == 0 && trial.read < 0.05, "{query} read {}", trial.read);
}

#[test]
fn values_that_are_not_finite_and_do_not_count_leave_an_estimate_alone() {
    for period in [20_000, 10] {
        let db = Database::new();
        with_non_finite(&db, period);
        assert_sampled(&db, "AVG(x) FROM t WHERE isfinite(x)");
        assert_sampled(&db, "SUM(single) FROM t WHERE NOT isnan(single) AND NOT isinf(single)");
        assert_sampled(&db, "AVG(x) FILTER (WHERE isfinite(x)) FROM t");
        assert_sampled(&db, "AVG(x) FROM t WHERE x BETWEEN 0 AND 1e300");
        if period > 100 {
            assert_sampled(&db, "AVG(x) FROM t WHERE ok");
            assert_sampled(&db, "STDDEV(x) FROM t WHERE abs(x) < id + 1000");
        }
        run(&db, "INSERT INTO t VALUES (0, 0, false, 'nan', 'nan'); DELETE FROM t WHERE NOT ok");
        assert_sampled(&db, "AVG(x) FROM t");
    }
}

#[test]
fn a_value_that_is_not_finite_decides_its_own_group_alone() {
    let db = Database::new();
    with_non_finite(&db, 20_000);
    run(&db, "UPDATE t SET x = 'inf' WHERE id = 1");
    let result = run(&db, "ESTIMATE AVG(x) FROM t GROUP BY g ORDER BY g SEED 1");
    let cells: Vec<Estimate> = result.rows().map(|row| row.get(0).unwrap()).collect();
    assert!(cells[0].value().as_f64().unwrap().is_nan());
    assert_eq!(cells[1].value().as_f64(), Some(f64::INFINITY));
    let statuses: Vec<Status> = cells.iter().map(Estimate::status).collect();
    assert_eq!(statuses, [Status::Exact, Status::Exact, Status::Met, Status::Met, Status::Met]);
    assert!(result.estimate().unwrap().rows_read() < 40_000);
}

#[test]
fn nan_sorts_last_in_a_quantile() {
    let db = Database::new();
    with_non_finite(&db, 10);
    assert_mostly_holds(&db, "MEDIAN(x) FROM t", "");
    assert_mostly_holds(&db, "MEDIAN(x - x + id) FROM t", "");
    for seed in 0..20 {
        let result = run(&db, &format!("ESTIMATE quantile_disc(x, 0.968) FROM t SEED {seed}"));
        assert!(result.get::<f64>(0, 0).unwrap().is_nan());
    }
}

#[test]
fn rows_read_are_those_that_were_read() {
    let db = database("CREATE TABLE t (id BIGINT)");
    for load in 0..4 {
        run(
            &db,
            &format!("INSERT INTO t FROM range({}, {})", load * 100_000, (load + 1) * 100_000),
        );
    }
    for (query, read, total) in [
        ("SUM(range) FROM range(5000)", 5000, 5000),
        ("SUM(x) FROM (VALUES (1), (2), (3)) v(x)", 3, 3),
        ("MAX(id) FROM t WHERE id < 50", 100_000, 400_000),
        ("COUNT(*) FROM t WHERE id < 50", 100_000, 400_000),
        ("COUNT(*) FROM t WHERE id < 250000 WITHIN 0", 100_000, 400_000),
        ("SUM(id) FROM t WHERE id < 100000 AND id % 50000 = 7", 100_000, 400_000),
        ("COUNT(*) FROM (FROM t LIMIT 7)", 7, 400_000),
    ] {
        let result = run(&db, &format!("ESTIMATE {query}"));
        let report = result.estimate().unwrap();
        assert_eq!((report.rows_read(), report.rows_total()), (read, total), "{query}");
    }
}

#[test]
fn points_beside_an_empty_table_give_an_exact_zero() {
    let db = database(
        "CREATE TABLE t AS SELECT range AS k FROM range(100000); CREATE TABLE empty (k BIGINT)",
    );
    let sql = "ESTIMATE COUNT(*) FROM t JOIN empty USING (k) HAVING COUNT(*) >= 0 SAMPLING points";
    assert_eq!(cell(&run(&db, sql)).interval(), 0.0..=0.0);
}

/// Group 0 has three rows and the largest values. Its key is a float, so no directory knows of it.
const HIDDEN_LEADER: &str =
    "CREATE TABLE t AS SELECT if(range % 500000 = 7, 0, 1 + range % 4)::DOUBLE AS g,
    if(range % 500000 = 7, 99, (1 + range % 4) * 15 + range % 11) AS x FROM range(1500000)";

#[test]
fn a_group_that_the_search_for_a_maximum_finds_is_in_the_result() {
    let db = database(HIDDEN_LEADER);
    for rest in
        ["g ORDER BY 2 DESC LIMIT 1", "g HAVING MAX(x) > 60 ORDER BY 1", "ROLLUP (g) ORDER BY 1"]
    {
        let result = run(&db, &format!("ESTIMATE g, MAX(x), AVG(x) FROM t GROUP BY {rest} SEED 1"));
        assert!(lines(&result)[0].starts_with("0.0|99|99"), "{rest}: {:?}", lines(&result));
    }
}

#[test]
fn a_rank_is_not_settled_while_a_missed_group_could_come_first() {
    let db = database(HIDDEN_LEADER);
    let first_by = |order: &str| {
        let query = format!(
            "g, COUNT(*) FROM t GROUP BY 1 QUALIFY row_number() OVER (ORDER BY {order}) = 1"
        );
        run(&db, &format!("ESTIMATE {query} SEED 1"))
    };
    for order in ["AVG(x) DESC", "SUM(x)"] {
        assert_eq!(lines(&first_by(order)), ["0.0|3"], "{order}");
    }
    // A missed group is too small to have the largest sum.
    assert_eq!(first_by("SUM(x) DESC").estimate().unwrap().stop(), Stop::BoundMet);
}
