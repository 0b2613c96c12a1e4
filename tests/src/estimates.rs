//! What `ESTIMATE` promises besides coverage.

use crate::support::*;
use ballparkdb::{Database, Status, Stop};

const SETUP: &str =
    "CREATE TABLE t AS SELECT range AS id, range % 100 AS x, range % 5000 AS k FROM range(1200000);
                     CREATE TABLE d AS SELECT range AS k, range % 3 AS y FROM range(5000)";

#[test]
fn every_spelling_gives_the_same_estimate() {
    let db = database(SETUP);
    let same = |spellings: &[&str]| {
        let results: Vec<_> = spellings
            .iter()
            .map(|sql| cell(&run(&db, &format!("ESTIMATE {sql} SEED 7"))))
            .collect();
        assert_eq!(results[0].status(), Status::Met);
        assert!(
            results.iter().all(|result| *result == results[0]),
            "{spellings:?} gave {results:?}"
        );
    };
    same(&[
        "COUNT(*) FROM t WHERE x < 30",
        "SELECT COUNT(*) AS n FROM t WHERE x < 30 LIMIT 1 WITHIN 5%",
        "COUNT FROM t WHERE x < 30 WITHIN 0.05 CONFIDENCE 95",
        "COUNT(t WHERE x < 30) CONFIDENCE 0.95 WITHIN 5 PERCENT",
        "COUNT t seed WHERE seed.x < 30 METHOD auto PILOT 1024 ROWS",
        "COUNT((SELECT id FROM t WHERE x < 30)) WITHIN 5% OR 1 ABSOLUTE",
        "COUNT(*) FROM (SELECT x + 1 AS z FROM t WHERE x < 30) within WITHIN 5% PRIORITY 3",
    ]);
    same(&[
        "COUNT(*) FROM t JOIN d USING (k) WHERE x < 30 AND y = 1",
        "COUNT(*) FROM d, t WHERE d.k = t.k AND y = 1 AND x < 30",
        "COUNT((t WHERE x < 30) JOIN (d WHERE y = 1) ON t.k = d.k)",
        "COUNT (t WHERE x < 30) JOIN d USING (k) WHERE y = 1",
    ]);
    same(&[
        "COUNT(t INTERSECT t WHERE x < 30)",
        "COUNT(*) FROM (FROM t INTERSECT FROM t WHERE x < 30)",
    ]);
}

#[test]
fn a_seed_gives_one_result_on_any_number_of_threads() {
    let results = [1, 2, 5].map(|threads| {
        let db = Database::builder().threads(threads).build();
        run(&db, SETUP);
        let queries = [
            "COUNT(*) FROM t WHERE id % 97 = 0 WITHIN 4% SAMPLING random",
            "COUNT(*) FROM t JOIN d USING (k) WHERE x + y < 9 WITHIN 2%",
            "COUNT(*) FROM t a JOIN t b USING (k) WHERE a.x < 50 WITHIN 2% SAMPLING points",
            "COUNT(*) FROM (SELECT k FROM t WHERE id % 7 < 3 INTERSECT SELECT k FROM d) WITHIN 3% SAMPLING urn",
            "COUNT(*) FROM t WHERE x < 5 WITHIN 2% METHOD cox",
        ];
        // Twice, as the second run finds the indexes built.
        [queries, queries].map(|all| all.map(|sql| cell(&run(&db, &format!("ESTIMATE {sql} SEED 3")))))
    });
    assert!(results[0][0].iter().all(|cell| cell.status() != Status::Exact));
    assert!(results.iter().flatten().all(|cells| *cells == results[0][0]), "{results:#?}");
}

#[test]
fn a_fresh_seed_is_reported_and_repeats_the_result() {
    let db = database(SETUP);
    let sql = "ESTIMATE COUNT(*) FROM t WHERE x < 30";
    let [first, second] = [(); 2].map(|()| run(&db, sql));
    let seed = first.estimate().unwrap().seed();
    assert!(seed < 1 << 53 && seed != second.estimate().unwrap().seed());
    assert_eq!(cell(&run(&db, &format!("{sql} SEED {seed}"))), cell(&first));
}

#[test]
fn rare_and_zero_counts_are_never_a_sampled_zero() {
    let db = database(SETUP);
    for clauses in ["", "SAMPLING random", "METHOD cox"] {
        for (condition, truth) in [("id % 1000000 = 999999", 1), ("x * 2 = 1", 0), ("x > 500", 0)] {
            let result = run(&db, &format!("ESTIMATE COUNT(*) FROM t WHERE {condition} {clauses}"));
            assert_eq!(
                (cell(&result).status(), result.get::<i64>(0, 0).unwrap()),
                (Status::Exact, truth)
            );
        }
    }
    let result = run(&db, "ESTIMATE COUNT(*) FROM t WHERE x * 2 = 1 WITHIN 500 ABSOLUTE SEED 1");
    assert_eq!((cell(&result).status(), *cell(&result).interval().start()), (Status::Met, 0.0));
    assert!((100.0..=500.0).contains(cell(&result).interval().end()));
}

#[test]
fn an_empty_table_counts_zero_by_every_method() {
    let db =
        database("CREATE TABLE e (k INT); CREATE TABLE t AS SELECT range AS k FROM range(9000)");
    for relation in ["e", "e JOIN t USING (k)", "t JOIN e ON t.k < e.k", "t INTERSECT e"] {
        for clauses in [
            "",
            "METHOD cox",
            "SAMPLING urn",
            "SAMPLING points",
            "METHOD cox SAMPLING points",
            "DEADLINE 60 s",
        ] {
            let result = run(&db, &format!("ESTIMATE COUNT({relation}) {clauses}"));
            assert_eq!(
                (cell(&result).to_string(), result.estimate().unwrap().stop()),
                ("0".into(), Stop::Exact),
                "{relation} {clauses}"
            );
        }
    }
}

#[test]
fn huge_counts_are_exact_to_the_last_digit_or_an_error() {
    let db = database("CREATE TABLE t AS SELECT 1 AS k FROM range(20001)");
    let four = "COUNT(*) FROM t a JOIN t b USING (k) JOIN t c USING (k) JOIN t d USING (k)";
    assert_eq!(count(&db, &format!("ESTIMATE {four} PILOT 100% SAMPLING urn")), 20_001i64.pow(4));
    for clauses in ["", "PILOT 100% SAMPLING urn"] {
        let error =
            db.execute(&format!("ESTIMATE {four} JOIN t e USING (k) {clauses}")).unwrap_err();
        assert!(error.message().contains("overflow"), "{error}");
    }
}

#[test]
fn a_cross_join_is_not_sampled_pair_by_pair() {
    let result =
        run(&database(SETUP), "ESTIMATE COUNT(*) FROM t a, t b WHERE a.x <> 7 WITHIN 0.01%");
    assert_eq!(
        (result.estimate().unwrap().sampling(), result.get::<i64>(0, 0).unwrap()),
        ("urn", 1_188_000 * 1_200_000)
    );
}

#[test]
fn earlier_queries_do_not_change_a_seeded_result() {
    let sql = "ESTIMATE COUNT(*) FROM t a JOIN t b USING (k) WHERE a.k % 2 = 0 SAMPLING urn SEED 1";
    let result = |between: &str| {
        let load =
            |rows| format!("INSERT INTO t SELECT range % 997 FROM range({rows}); {between};");
        cell(&run(
            &database(&format!(
                "CREATE TABLE t (k INT); {}",
                [50_000, 9000, 5000].map(load).concat()
            )),
            sql,
        ))
    };
    assert_eq!(result(""), result(sql));
}

#[test]
fn cox_takes_a_pilot_and_one_more_phase() {
    let db = database(SETUP);
    let result = run(
        &db,
        "ESTIMATE COUNT(*) FROM t WHERE x < 20 WITHIN 10% METHOD cox PILOT 200 ROWS SEED 1",
    );
    let phases: Vec<u64> =
        result.estimate().unwrap().phases().iter().map(|phase| phase.rows()).collect();
    assert!(matches!(phases[..], [200, 900..2200]), "{phases:?}");
}

#[test]
fn several_counts_each_meet_the_bound() {
    let db = database(SETUP);
    run(&db, "CREATE TABLE n AS SELECT x, (x < 10 OR NULL) AS rare FROM t");
    let sql = |seed| {
        format!(
            "ESTIMATE 'label', COUNT(*), COUNT(rare) FROM n WHERE x % 2 = 0 WITHIN 3% SEED {seed}"
        )
    };
    let results: Vec<_> = (0..200).map(|seed| run(&db, &sql(seed))).collect();
    assert_eq!(
        results[0].columns().iter().map(|column| column.is_estimated()).collect::<Vec<_>>(),
        [false, true, true]
    );
    for (column, truth) in [(1, 600_000.0), (2, 60_000.0)] {
        let cells: Vec<ballparkdb::Estimate> =
            results.iter().map(|result| result.get(0, column).unwrap()).collect();
        assert!(cells.iter().all(|cell| cell.status() == Status::Met));
        assert!(cells.iter().filter(|cell| holds(cell, truth)).count() >= 180);
    }
}

#[test]
fn what_is_not_sampled_is_exact_and_says_why() {
    let db = database(SETUP);
    for (sql, truth, codes) in [
        ("COUNT(*) FROM (FROM t LIMIT 7)", 7, &["not_sampled"][..]),
        ("COUNT(*) AS n FROM t WHERE id % 100000 = 0", 12, &["finished_exactly"]),
        ("COUNT(*) FROM t WHERE x < 30 WITHIN 0", 360_000, &[]),
        ("COUNT(*) FROM t WHERE x < 30 CONFIDENCE 100%", 360_000, &[]),
        ("COUNT(*) FROM t", 1_200_000, &[]),
    ] {
        let result = run(&db, &format!("ESTIMATE {sql}"));
        assert_eq!(
            (cell(&result).status(), result.get::<i64>(0, 0).unwrap()),
            (Status::Exact, truth),
            "{sql}"
        );
        assert_eq!(
            result.warnings().iter().map(|warning| warning.code()).collect::<Vec<_>>(),
            codes,
            "{sql}"
        );
    }
}

#[test]
fn a_row_is_in_the_very_next_estimate() {
    let db = database(SETUP);
    let sql = "ESTIMATE COUNT(*) FROM t JOIN d USING (k) WHERE y = 9 PILOT 100% SAMPLING urn";
    assert_eq!(count(&db, sql), 0);
    run(
        &db,
        "INSERT INTO d VALUES (1, 9); INSERT INTO t VALUES (0, 0, 1); DELETE FROM t WHERE id = 1",
    );
    assert_eq!(count(&db, sql), 240);
}

#[test]
fn explain_analyze_shows_the_plan_and_each_phase() {
    let db = database(SETUP);
    let query = "ESTIMATE COUNT(*) FROM d JOIN t USING (k) WHERE x < 30 AND y = 1 SEED 1";
    let plan = lines(&run(&db, &format!("EXPLAIN {query}")));
    let analysis = lines(&run(&db, &format!("EXPLAIN ANALYZE {query}")));
    assert!(analysis.starts_with(&plan) && plan[1].starts_with("sample t "), "{plan:#?}");
    let rows_read = run(&db, query).estimate().unwrap().rows_read();
    assert!(
        analysis[plan.len()].starts_with("pilot: ")
            && analysis[plan.len()].contains("the formula asks for")
    );
    assert!(
        analysis.last().unwrap().contains(&format!("having read {rows_read} of 1200000 rows")),
        "{analysis:#?}"
    );
}

/// A table's shuffle is keyed by the table's number. Seeds are small numbers too, and one that
/// equals that key must not make the sample follow the load order.
#[test]
fn no_seed_undoes_a_shuffle() {
    let db = database(SETUP);
    for clauses in ["METHOD cox", "METHOD finite_sample", "SAMPLING points", "SAMPLING urn"] {
        for seed in 0..8 {
            let sql = format!(
                "ESTIMATE COUNT(*) FROM t JOIN d USING (k) WHERE id < 500000 WITHIN 10% {clauses} SEED {seed}"
            );
            assert!((400_000..600_000).contains(&count(&db, &sql)), "{sql}");
        }
    }
}

#[test]
fn any_aggregate_query_may_follow_estimate() {
    let db = database(SETUP);
    for query in [
        "y FROM d GROUP BY y HAVING COUNT(*) > 5 ORDER BY y",
        "(SELECT MAX(k) FROM d), COUNT(*) FROM t",
        "(SELECT MAX(k) FROM d) + COUNT(*) FROM t",
    ] {
        assert_eq!(
            lines(&run(&db, &format!("ESTIMATE {query}"))),
            lines(&run(&db, &format!("SELECT {query}")))
        );
    }
}

#[test]
fn a_sum_that_has_met_no_row_may_be_null() {
    let db = database(SETUP);
    for (value, truth) in
        [("CASE WHEN SUM(x) IS NULL THEN 1 ELSE 2 END", 1.0), ("COALESCE(SUM(x), -1)", -1.0)]
    {
        let result =
            run(&db, &format!("ESTIMATE {value} FROM t WHERE x * 2 = 1 WITHIN 1000000 ABSOLUTE"));
        assert!(holds(&cell(&result), truth), "{value} gave {}", cell(&result));
    }
    let sql = "ESTIMATE COUNT(*) FROM t HAVING SUM(x) FILTER (WHERE x * 2 = 1) IS NULL";
    assert_eq!(run(&db, sql).row_count(), 1);
}

#[test]
fn a_small_query_gets_no_pilot_if_its_sample_would_be_no_quicker() {
    let db = database(
        "CREATE TABLE t AS SELECT range % 201 - 99 AS drift, 100 + range % 7 AS steady, range % 397 AS k FROM range(200000)",
    );
    let is_sampled = |query: &str| {
        let plan = lines(&run(&db, &format!("EXPLAIN ESTIMATE {query} WITHIN 5%")));
        plan[0].starts_with("estimate")
    };
    for query in [
        "AVG(drift) FROM t",
        "COUNT(*) FROM t WHERE k * steady = 700",
        "MEDIAN(abs(drift) ^ 4) FROM t WHERE k < 40 GROUP BY k",
    ] {
        assert!(!is_sampled(query), "{query}");
    }
    for query in
        ["AVG(steady) FROM t", "COUNT(*) FROM t WHERE k * steady > 700", "AVG(drift) > 50 FROM t"]
    {
        assert!(is_sampled(query), "{query}");
    }
}
