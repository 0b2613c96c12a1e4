//! Tests the advice in warnings and errors by following it.

use crate::support::*;
use ballparkdb::{Database, Estimate, Stop};

const SETUP: &str = "CREATE TABLE t AS SELECT range AS id, range % 53 AS even,
      CASE WHEN range % 10 > 0 THEN 'a' WHEN range % 100 > 0 THEN 'b' WHEN range % 1000 > 0 THEN 'c' ELSE 'd' END AS g,
      range * 7919 % 997 AS x, range * 31 % 5003 AS k, (range % 83 = 0)::INT AS rate,
      (range * 7919 % 2001 - 998) * 100 AS profit, range % 201 - 100 + 0.012 AS drift, 11 + range % 4 AS level
    FROM range(1005000)";

/// Runs a query that must end exact. Returns its warning, and the remedies that the warning lists.
fn advice(db: &Database, sql: &str) -> (String, Vec<String>) {
    let result = run(db, sql);
    assert_eq!(warning_codes(&result), ["finished_exactly"], "{sql}");
    let message = result.warnings()[0].message();
    println!("{sql}\n    {message}");
    let listed = message.strip_suffix(" could avoid that").and_then(|rest| rest.rsplit_once("; "));
    let remedies =
        listed.map_or(Vec::new(), |(_, all)| all.split(", or ").map(String::from).collect());
    (message.into(), remedies)
}

/// Applies a remedy, which must avoid the full read in most runs and still give a useful answer.
fn follow(db: &Database, query: &str, bound: &str, remedy: &str) {
    let sql = match remedy.split_once(' ').unwrap() {
        ("WITHIN", _) => format!("ESTIMATE {query} {remedy}"),
        ("HAVING", _) => format!("ESTIMATE {query} {} {bound}", remedy.split(" (").next().unwrap()),
        _ => {
            run(
                db,
                &format!(
                    "CREATE INDEX advised ON {}",
                    remedy.strip_prefix("an index on ").unwrap()
                ),
            );
            format!("ESTIMATE {query} {bound}")
        }
    };
    let is_useful = |seed: &u32| {
        let result = run(db, &format!("{sql} SEED {seed}"));
        let report = result.estimate().unwrap();
        let is_informative = |row: ballparkdb::Row| {
            let cell: Estimate = row.get(0).unwrap();
            let (low, high) = cell.interval().into_inner();
            high - low <= cell.value().as_f64().unwrap().abs()
        };
        matches!(report.stop(), Stop::BoundMet | Stop::Exact)
            && report.rows_read() < report.rows_total() / 2
            && result.rows().any(is_informative)
    };
    let useful = (100..110).filter(is_useful).count();
    assert!(useful >= 8, "{sql} was of use in {useful} runs of 10");
    run(db, "DROP INDEX IF EXISTS advised");
}

#[test]
fn each_remedy_avoids_the_full_read_and_keeps_a_useful_answer() {
    let (_folder, db) = stored_database(SETUP);
    let mut offered = Vec::new();
    for (query, bound, cause) in [
        ("COUNT(*) FROM t GROUP BY even", "WITHIN 1%", "its bound needs so many rows"),
        ("SUM(x) FROM t GROUP BY even", "WITHIN 1%", "its bound needs so many rows"),
        ("SUM(x) FROM t GROUP BY k", "WITHIN 5%", "too few of the rows"),
        ("SUM(x) FROM t GROUP BY g", "WITHIN 2%", "too few of the rows are in that group"),
        ("AVG(x) FROM t GROUP BY g", "WITHIN 2%", "too few of the rows are in that group"),
        ("AVG(x) FROM t WHERE k = 7", "WITHIN 5%", "too few of the rows"),
        ("SUM(x) FROM t WHERE (id + k) % 90000 = 7", "WITHIN 5%", "too few of the rows"),
        ("AVG(rate) FROM t", "WITHIN 1%", "a small share of the rows"),
        ("AVG(rate) FROM t GROUP BY even", "WITHIN 5%", ""),
        ("AVG(drift) FROM t", "WITHIN 5%", "near zero"),
        ("SUM(profit) FROM t", "WITHIN 5%", "mostly cancel"),
        ("SUM(x) FROM t", "WITHIN 0.01%", "its bound needs so many rows"),
        ("SUM(x) FROM t", "WITHIN 1000 ABSOLUTE", "its bound needs so many rows"),
        ("round(AVG(level)) FROM t", "WITHIN 5%", "at a step"),
    ] {
        let (message, remedies) = advice(&db, &format!("ESTIMATE {query} {bound} SEED 1"));
        assert!(message.contains(cause), "{query}: {message}");
        assert_eq!(message.contains("near zero"), cause == "near zero", "{query}: {message}");
        // For a value near zero, no remedy can leave a useful relative error.
        for remedy in remedies.iter().filter(|_| cause != "near zero") {
            follow(&db, query, bound, remedy);
        }
        offered.extend(remedies);
    }
    for kind in ["%", "ABSOLUTE", "OF TOTAL", "groups)", "t (g)", "t (k)"] {
        assert!(offered.iter().any(|remedy| remedy.ends_with(kind)), "no {kind} in {offered:#?}");
    }
}

#[test]
fn an_absolute_bound_far_above_a_large_value_is_not_suggested() {
    let db = database(
        "CREATE TABLE u AS SELECT if(range % 2 = 0, 1, -1) * (range * 31 % 10007) * 1000.0 + 3 AS z FROM range(1000000)",
    );
    for aggregate in ["SUM", "AVG"] {
        let (message, remedies) = advice(&db, &format!("ESTIMATE {aggregate}(z) FROM u SEED 1"));
        assert!(message.contains("mostly cancel") && remedies.is_empty(), "{message}");
    }
}

#[test]
fn a_suggested_having_rules_out_many_tiny_groups() {
    let (_folder, db) = stored_database(
        "CREATE TABLE t AS SELECT if(range % 10 < 9, 0, range % 997) AS k FROM range(1000000)",
    );
    let query = "COUNT(*) FROM t GROUP BY k";
    let (message, remedies) = advice(&db, &format!("ESTIMATE {query} SEED 1"));
    let having = remedies.iter().find(|remedy| remedy.starts_with("HAVING")).expect(&message);
    follow(&db, query, "", having);
}

#[test]
fn only_a_name_that_is_alike_is_suggested() {
    let db = database("CREATE TABLE t (host TEXT, y INT, arr_delay INT, customer INT, amount INT)");
    for (wrong, suggested) in [
        ("sha256(host)", None),
        ("setseed(y)", None),
        ("x", None),
        ("cost", None),
        ("count", None),
        ("dep_delay", None),
        ("cuont(y)", Some("count")),
        ("stdev(y)", Some("stddev")),
        ("hots", Some("host")),
        ("delay", Some("arr_delay")),
        ("cust", Some("customer")),
        ("customer_id", Some("customer")),
    ] {
        let error = db.execute(&format!("SELECT {wrong} FROM t")).unwrap_err();
        let hint = error.message().split_once("did you mean ").map(|(_, name)| name);
        assert_eq!(hint.map(|name| name.trim_matches(['"', '?'])), suggested, "{error}");
    }
}
