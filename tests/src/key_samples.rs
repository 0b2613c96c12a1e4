//! Aggregates of groups and of distinct values, which are sampled by whole keys.

use crate::grouped_trial::assert_cells_cover;
use crate::support::{cell, database, generate, lines, normal, number, run, warning_codes};
use ballparkdb::{Database, Status, Stop};
use rand::RngExt;

/// A log of 300,000 visits. Users are skewed, so that the busiest has thousands of rows, and some rows have none. A
/// session is a short stretch of the log. Each user has a row in `accounts`.
fn visits() -> Database {
    let db = database(
        "CREATE TABLE accounts AS SELECT range AS user_id, range % 4 AS plan FROM range(200000)",
    );
    let header = "ts,user_id,session,country,page,failed,cents";
    generate(&db, "visits", header, 300_000, |row, rng| {
        let user = 200_000f64.powf(rng.random::<f64>().powf(0.4)) as u32;
        let named = if rng.random_bool(0.001) { String::new() } else { user.to_string() };
        let session = row / 64 * 32 + 32f64.powf(rng.random()) as usize;
        let page = format!("{}{}", ["p", "P"][row % 2], rng.random_range(0..60_000));
        let failed = u8::from(rng.random_bool(0.1));
        let cents = (100.0 * normal(rng).exp()).round();
        let ts =
            format!("2026-03-02 {:02}:{:02}:{:02}", row / 14_400, row / 240 % 60, row / 4 % 60);
        format!("{ts},{named},{session},c{},{page},{failed},{cents}", user % 3)
    });
    db
}

const OF_GROUPS: &[&str] = &[
    "AVG(total) FROM (SELECT session, SUM(cents) AS total FROM visits GROUP BY 1)",
    "AVG((n = 1)::INT), AVG(n), MEDIAN(n + r) FROM (SELECT COUNT(*) AS n, session % 901 / 100 AS r FROM visits GROUP BY session)",
    "AVG(n) FROM (SELECT COUNT(*) AS n FROM visits GROUP BY user_id)",
    "COUNT(*) FROM (SELECT user_id FROM visits GROUP BY 1 HAVING MAX(failed) = 1)",
    "AVG(date_diff('second', a, b)), AVG(epoch(b - a)) FROM (SELECT MIN(ts) AS a, MAX(ts) AS b FROM visits GROUP BY session)",
    "country, AVG(n) FROM (SELECT country, session, COUNT(*) AS n FROM visits WHERE cents > 50 GROUP BY 1, 2) GROUP BY 1",
    "SUM(n) FROM (SELECT COUNT(DISTINCT page) AS n FROM visits GROUP BY session, country)",
    "plan, AVG(top) FROM (SELECT user_id, MAX(ln(1 + cents)) AS top FROM visits GROUP BY 1) JOIN accounts USING (user_id) GROUP BY 1",
    "AVG(plans) FROM (SELECT SUM(plan) AS plans FROM visits JOIN accounts USING (user_id) GROUP BY session)",
    "AVG(n) FROM (SELECT COUNT(*) AS n FROM visits GROUP BY lower(page))",
];

const OF_DISTINCT_VALUES: &[&str] = &[
    "COUNT(DISTINCT user_id) FROM visits WHERE failed = 1",
    "COUNT(DISTINCT session) FILTER (WHERE cents > 150) FROM visits",
    "country, approx_count_distinct(session) FROM visits WHERE failed = 0 GROUP BY 1",
    "COUNT(DISTINCT session) FROM visits JOIN accounts USING (user_id) WHERE plan = 1",
    "COUNT(DISTINCT lower(page)), COUNT(DISTINCT (session, country)) FROM visits",
    "country, COUNT(DISTINCT user_id), COUNT(DISTINCT page), AVG(cents), MAX(cents) FROM visits GROUP BY 1",
    "COUNT(*) / COUNT(DISTINCT session), AVG(DISTINCT user_id) FROM visits WHERE cents > 20",
    "country, COUNT(DISTINCT session) FROM visits GROUP BY ROLLUP (country)",
];

#[test]
fn aggregates_of_groups_hold() {
    let db = visits();
    for query in OF_GROUPS {
        assert!(assert_cells_cover(&db, query, "WITHIN 15%") < 75_000.0, "{query}");
    }
}

#[test]
fn aggregates_of_distinct_values_hold() {
    let db = visits();
    for query in OF_DISTINCT_VALUES {
        assert!(assert_cells_cover(&db, query, "WITHIN 15%") < 75_000.0, "{query}");
    }
}

/// The index then has several runs that share most of their keys, and one for the tail.
#[test]
fn a_key_that_was_written_at_several_times_counts_once() {
    let db = visits();
    run(
        &db,
        "INSERT INTO visits SELECT * FROM visits WHERE cents > 150;
         DELETE FROM visits WHERE cents % 10 = 3;
         INSERT INTO visits VALUES ('2026-03-02 23:00:00', 5, 1, 'c2', 'p1', 1, 7), (NULL, NULL, NULL, NULL, NULL, NULL, NULL)",
    );
    for query in
        [OF_GROUPS[0], OF_GROUPS[3], OF_GROUPS[9], OF_DISTINCT_VALUES[0], OF_DISTINCT_VALUES[4]]
    {
        assert_cells_cover(&db, query, "WITHIN 15%");
    }
    // A pilot of every key leaves nothing to chance.
    for query in
        [OF_GROUPS[2], OF_GROUPS[3], OF_GROUPS[6], OF_DISTINCT_VALUES[0], OF_DISTINCT_VALUES[3]]
    {
        let all = run(&db, &format!("ESTIMATE {query} SAMPLING keys PILOT 100%"));
        let truth = number(&db, &format!("SELECT {query}"));
        assert_eq!(all.estimate().unwrap().phases().len(), 1, "{query}");
        assert_eq!(cell(&all).status(), Status::Exact, "{query}");
        assert!((cell(&all).value().as_f64().unwrap() - truth).abs() < 1e-9 * truth, "{query}");
    }
}

#[test]
fn a_search_stops_at_each_keys_first_match() {
    let db = visits();
    let result = run(&db, "ESTIMATE COUNT(DISTINCT country) FROM visits WHERE failed = 1 SEED 1");
    assert_eq!(cell(&result).to_string(), "3");
    assert!(result.estimate().unwrap().rows_read() < 1000);
}

#[test]
fn a_first_estimate_is_exact_and_the_next_is_sampled() {
    let db = visits();
    let sql = format!("ESTIMATE {} WITHIN 15%", OF_GROUPS[0]);
    let first = run(&db, &sql);
    assert_eq!(first.estimate().unwrap().stop(), Stop::Exact);
    assert_eq!(warning_codes(&first), ["finished_exactly"]);
    assert!(first.warnings()[0].message().contains("built in the background"));
    let second = run(&db, &sql);
    assert_eq!(second.estimate().unwrap().stop(), Stop::BoundMet);
    assert_eq!(second.estimate().unwrap().sampling(), "keys");
}

#[test]
fn a_seed_repeats_whether_or_not_the_index_was_built() {
    let cold = visits();
    for query in [OF_GROUPS[0], OF_GROUPS[2], OF_DISTINCT_VALUES[0], OF_DISTINCT_VALUES[5]] {
        let sql = format!("ESTIMATE {query} WITHIN 10% SEED 7");
        let first = run(&cold, &sql);
        assert_eq!(first.estimate().unwrap().stop(), Stop::BoundMet, "{query}");
        assert_eq!(lines(&first), lines(&run(&cold, &sql)), "{query}");
    }
}

#[test]
fn what_keys_cannot_give_is_exact_or_refused() {
    let db = visits();
    // The expression fails only in rows that the query leaves out.
    let guarded = "COUNT(DISTINCT CAST(substr(page, 1 + (failed = 1)::INT) AS INT)) FROM visits WHERE failed = 1";
    let ordered = "AVG(f) FROM (SELECT first(cents) AS f FROM visits GROUP BY session)";
    for query in [guarded, ordered] {
        let result = run(&db, &format!("ESTIMATE {query} SEED 1"));
        assert_eq!(cell(&result).value().as_f64(), Some(number(&db, &format!("SELECT {query}"))));
    }
    let refusal = db.execute("ESTIMATE AVG(cents) FROM visits SAMPLING keys").unwrap_err();
    assert!(refusal.message().contains("SAMPLING keys needs"), "{refusal}");
}
