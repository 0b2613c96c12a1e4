//! Decisions: comparisons of aggregates, which stop as soon as they are sure.

use crate::support::{cell, database, generate, lines, normal, number, run, schema, warning_codes};
use ballparkdb::{Database, Estimate, Status, Stop, Value};
use rand::RngExt;
use std::sync::LazyLock;

/// In group `g`, about `g + 1` in 100 requests fail. `ms` is lognormal.
static REQUESTS: LazyLock<Database> = LazyLock::new(|| {
    let db = Database::new();
    generate(&db, "requests", "g,failed,ms", 300_000, |row, rng| {
        let g = row % 3;
        let failed = u8::from(rng.random_range(0..100) <= g);
        let ms = (3.0 + normal(rng)).exp();
        format!("{g},{failed},{ms:.3}")
    });
    db
});

fn outcome(cell: &Estimate) -> String {
    format!("{cell} {:?}", cell.status())
}

#[test]
fn a_clear_decision_reads_few_rows_under_a_tight_bound() {
    let cases = [
        ("AVG(failed) > 0.005", true),
        ("NOT AVG(failed) > 0.05", true),
        ("(AVG(failed) > 0.05) IS TRUE", false),
        ("AVG(failed) BETWEEN 0.005 AND 0.05", true),
        ("AVG(failed) > 0.02 AND COUNT(*) FILTER (g = 1) < 50000", false),
        ("AVG(failed) > 0.005 OR AVG(ms) FILTER (ms < 0.5) > 0.3", true),
        ("median(ms) > 25", false),
        ("SUM(failed) IN (1, 2)", false),
        ("corr(ln(ms), g) < 0.3", true),
        ("AVG(failed) FILTER (g = 2) > AVG(failed) FILTER (g = 0)", true),
    ];
    for (decision, truth) in cases {
        let result =
            run(&REQUESTS, &format!("ESTIMATE {decision} FROM requests WITHIN 0.1% SEED 1"));
        assert_eq!(
            outcome(&cell(&result)),
            format!("{truth} [{truth}, {truth}] Met"),
            "{decision}"
        );
        let report = result.estimate().unwrap();
        assert_eq!(report.stop(), Stop::BoundMet);
        assert!(report.rows_read() < 20_000, "{decision} read {}", report.rows_read());
    }
}

/// The two sums are 0.1% apart, and intervals of their own would part only after nearly every row.
#[test]
fn two_estimates_are_compared_by_their_difference() {
    let db = database("CREATE TABLE t AS SELECT range * 7919 % 1000 AS x FROM range(400000)");
    let result = run(&db, "ESTIMATE SUM(x) + COUNT(*) / 2 > SUM(x) FROM t WITHIN 0.01% SEED 1");
    assert_eq!(outcome(&cell(&result)), "true [true, true] Met");
    assert!(result.estimate().unwrap().rows_read() < 3000);
}

#[test]
fn a_close_call_stops_at_the_bound_and_is_wide() {
    let truth = number(&REQUESTS, "SELECT AVG(failed) FROM requests");
    for bound in ["20%", "0.004 ABSOLUTE"] {
        let sql = format!("ESTIMATE AVG(failed) > {truth} FROM requests WITHIN {bound} SEED 1");
        let result = run(&REQUESTS, &sql);
        assert!(outcome(&cell(&result)).ends_with("[false, true] Wide"), "{sql}");
        let report = result.estimate().unwrap();
        assert_eq!(report.stop(), Stop::BoundMet);
        // A share of 2% is known to within 20% from about 7,000 rows.
        assert!((4000..16_000).contains(&report.rows_read()), "{}", report.rows_read());
    }
}

/// A threshold just beside the truth gives every round a chance to be sure of the wrong side. If 5% of runs were, over
/// 22 of 200 would be with probability 0.0002.
#[test]
fn a_sure_decision_is_rarely_wrong() {
    let estimates = [
        ("AVG(failed)", "", "5%"),
        ("SUM(ms)", "", "2%"),
        ("quantile_cont(ms, 0.9)", "", "4%"),
        ("AVG(ms) FILTER (g = 0)", "* AVG(ms) FILTER (g = 1)", "4%"),
    ];
    for (left, factor, bound) in estimates {
        let edge = number(&REQUESTS, &format!("SELECT {left} / (1 {factor}) FROM requests"));
        for (comparison, threshold) in [(">", 0.9999 * edge), ("<", 1.0001 * edge)] {
            let sql = format!(
                "ESTIMATE {left} {comparison} {threshold:e} {factor} FROM requests WITHIN {bound} SAMPLING random SEED ?"
            );
            let statement = REQUESTS.prepare(&sql).unwrap();
            let cells: Vec<_> =
                (0..200).map(|seed| cell(&statement.query([seed]).unwrap())).collect();
            let wrong = cells.iter().filter(|cell| *cell.high() == Value::Boolean(false)).count();
            let wide = cells.iter().filter(|cell| cell.status() == Status::Wide).count();
            println!("wrong {wrong}, wide {wide} of 200: {sql}");
            assert!(wrong <= 22 && wide >= 150, "{sql} was wrong {wrong} times, and wide {wide}");
        }
    }
}

#[test]
fn each_group_is_decided_and_can_be_stored_and_audited() {
    let query = "ESTIMATE g, AVG(failed) > 0.015 AS alarm FROM requests GROUP BY g ORDER BY g SAMPLING random SEED 1";
    let stored = format!("CREATE TABLE alarms AS {query}; FROM alarms");
    let stored = run(&REQUESTS, &stored);
    assert_eq!(schema(&stored), "g BIGINT, alarm BOOLEAN, alarm_low BOOLEAN, alarm_high BOOLEAN");
    assert_eq!(lines(&stored), ["0|false|false|false", "1|true|true|true", "2|true|true|true"]);
    let audit = run(&REQUESTS, &format!("AUDIT 20 RUNS {query}"));
    assert_eq!(audit.get::<f64>(0, "coverage").unwrap(), 1.0);
    assert_eq!(audit.get::<i64>(0, "exact_runs").unwrap(), 0);
}

#[test]
fn every_method_decides() {
    for method in ["METHOD cox", "METHOD finite_sample", "SAMPLING partitioned", "DEADLINE 100 s"] {
        let result =
            run(&REQUESTS, &format!("ESTIMATE SUM(failed) > 1000 FROM requests {method} SEED 1"));
        assert_eq!(outcome(&cell(&result)), "true [true, true] Met", "{method}");
    }
}

#[test]
fn a_null_or_a_comparison_of_text_is_not_guessed() {
    let null =
        run(&REQUESTS, "ESTIMATE SUM(failed) FILTER (g + failed > 3) >= 0 FROM requests SEED 1");
    assert_eq!(outcome(&cell(&null)), "NULL Exact");
    let text = run(&REQUESTS, "ESTIMATE AVG(ms)::VARCHAR > '2' FROM requests");
    assert_eq!(warning_codes(&text), ["not_sampled"]);
}
