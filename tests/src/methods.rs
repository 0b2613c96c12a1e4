//! Adaptive, systematic and partitioned sampling.

use crate::support::*;
use ballparkdb::{Database, ErrorKind, Stop};
use rand::RngExt;

fn shop() -> Database {
    let db =
        database("CREATE TABLE items AS SELECT range % 700 AS k, range % 9 AS y FROM range(2000)");
    generate(&db, "t", "id,k,x,g", 200_000, |id, rng| {
        format!(
            "{id},{},{},{}",
            rng.random_range(0..1000),
            rng.random_range(0..50),
            rng.random_range(0..4)
        )
    });
    run(&db, "INSERT INTO t VALUES (-1, 1, 1, 1); DELETE FROM t WHERE id % 10 = 3");
    db
}

#[test]
fn adaptive_intervals_cover_and_values_meet_their_bound() {
    let db = shop();
    for method in ["lns", "ilns"] {
        for query in [
            "COUNT(*) FROM t WHERE x < 10",
            "SUM(x) FROM t",
            "COUNT(*) FROM t JOIN items USING (k) WHERE y < 5",
        ] {
            assert!(
                assert_covers(&db, query, &format!("WITHIN 10% METHOD {method}")).within(0.1)
                    >= 0.92
            );
        }
    }
}

#[test]
fn adaptive_sampling_stops_at_its_threshold_or_reads_the_table() {
    let db = database("CREATE TABLE t AS SELECT range AS a FROM range(100000)");
    // The threshold is 5.0 × 10 × 11 = 550 hits. `ilns` multiplies it by 1 - p, which is a half
    // here.
    for (method, expected) in [("lns", 1100.0), ("ilns", 550.0)] {
        let sql = format!("ESTIMATE COUNT(t WHERE a < 50000) WITHIN 10% METHOD {method}");
        assert!(
            (Trial::run(&db, &sql, 50_000.0, 200).read * 1e5 / expected - 1.0).abs() < 0.02,
            "{method}"
        );
        for (rare, truth) in [("a < 40", 40), ("a % 2 = 2", 0)] {
            let result =
                run(&db, &format!("ESTIMATE COUNT(t WHERE {rare}) WITHIN 10% METHOD {method}"));
            assert_eq!(
                (result.estimate().unwrap().stop(), result.get(0, 0).unwrap()),
                (Stop::Exact, truth)
            );
        }
    }
}

#[test]
fn systematic_intervals_cover_unless_the_data_has_the_samples_period() {
    let db = shop();
    for query in [
        "COUNT(*) FROM t WHERE x < 10",
        "COUNT(*) FROM t WHERE id < 30000",
        "SUM(x * y) FROM t JOIN items USING (k)",
    ] {
        assert_covers(&db, query, "WITHIN 5% SAMPLING systematic");
    }
    let db = database("CREATE TABLE t AS SELECT range % 100 + 1 AS x FROM range(100000)");
    let sql = "ESTIMATE SUM(x) FROM t WITHIN 20% SAMPLING systematic PILOT 1%";
    assert!(Trial::run(&db, sql, 5_050_000.0, 200).coverage() < 0.5);
    let result = run(&db, sql);
    let report = result.estimate().unwrap();
    assert_eq!(
        (report.method(), report.sampling(), warning_codes(&result)),
        ("cox", "systematic", vec!["ordered_data"])
    );
}

/// A twentieth of the rows, loaded together, vary a thousand times as much as the others.
fn burst(rows: u32) -> Database {
    database(&format!(
        "CREATE TABLE t AS SELECT range % 3 AS g, range % 1000 AS k,
           IF(range < {rows} / 20, range * 7919 % 2001 - 900, 10 + range % 2) AS x FROM range({rows})"
    ))
}

#[test]
fn partitions_need_half_the_rows_where_the_variance_sits_in_a_few() {
    let db = burst(1_000_000);
    let [plain, partitioned] = ["random", "partitioned"].map(|sampling| {
        assert_covers(&db, "SUM(x) FROM t", &format!("WITHIN 5% SAMPLING {sampling}"))
    });
    println!("median rows: {} against {}", partitioned.median_rows(), plain.median_rows());
    assert!(
        2 * partitioned.median_rows() <= plain.median_rows() && partitioned.within(0.05) >= 0.92
    );
}

#[test]
fn partitioned_intervals_cover() {
    let db = shop();
    for query in [
        "COUNT(*) FROM t WHERE k < 30",
        "COUNT(*) FROM t WHERE id < 9000 AND x < 25",
        "AVG(x) FROM t WHERE k < 200",
        "STDDEV(x) FROM t",
        "SUM(x * (SELECT MAX(y) FROM items)) FROM t WHERE x < (SELECT MIN(y) + 20 FROM items WHERE items.k = t.k)",
        "COUNT(y) FROM t LEFT JOIN items USING (k) WHERE t.k < (SELECT MAX(k) FROM items) AND x IN (SELECT y FROM items)",
        "SUM(x * y) FROM t JOIN items USING (k)",
        "SUM(x), g FROM t GROUP BY g ORDER BY g",
    ] {
        assert_covers(&db, query, "WITHIN 10% SAMPLING partitioned");
    }
    let all = "g, COUNT(*), SUM(x * y) FROM t JOIN items USING (k) GROUP BY g ORDER BY g";
    assert_eq!(
        lines(&run(&db, &format!("ESTIMATE {all} SAMPLING partitioned PILOT 100%"))),
        lines(&run(&db, &format!("SELECT {all}")))
    );
}

#[test]
fn auto_takes_segments_as_partitions_only_where_that_wins() {
    let db = burst(12_000_000);
    let sampling = |sql: &str| {
        run(&db, &format!("ESTIMATE {sql} SEED 1")).estimate().unwrap().sampling().to_owned()
    };
    assert_eq!(
        [sampling("SUM(x) FROM t WITHIN 2%"), sampling("SUM(k) FROM t WITHIN 0.2%")],
        ["partitioned", "random"]
    );
    let truth = number(&db, "SELECT SUM(x) FROM t");
    let [auto, plain] = ["auto", "random"].map(|name| {
        Trial::run(&db, &format!("ESTIMATE SUM(x) FROM t WITHIN 2% SAMPLING {name}"), truth, 200)
    });
    println!("median rows: {} against {}", auto.median_rows(), plain.median_rows());
    assert!(auto.coverage() >= 0.9 && 2 * auto.median_rows() <= plain.median_rows(), "{auto:?}");
}

#[test]
fn what_a_method_cannot_do_is_refused_with_the_reason() {
    let db = shop();
    for (query, reason) in [
        ("AVG(x) FROM t METHOD lns", "counts and sums"),
        ("COUNT(*) FROM t GROUP BY g METHOD ilns", "no GROUP BY"),
        ("SUM(x - 5) FROM t METHOD lns", "no value may be negative"),
        ("COUNT(*) FROM t WITHIN 5 ABSOLUTE METHOD lns", "only a relative error"),
        ("MEDIAN(x) FROM t SAMPLING partitioned", "strata give"),
        ("COUNT(DISTINCT k) FROM t SAMPLING partitioned", "no DISTINCT"),
        ("SUM(x) FROM t SAMPLING partitioned METHOD cox", "METHOD auto"),
        ("SUM(x) FROM t METHOD stratified", "CREATE SAMPLE"),
    ] {
        let error = db.execute(&format!("ESTIMATE {query}")).unwrap_err();
        assert!(
            error.kind() == ErrorKind::Unsupported && error.message().contains(reason),
            "{query}: {error}"
        );
    }
}
