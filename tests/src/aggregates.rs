//! Each estimator against the exact answer, with fixed seeds.

use crate::support::*;
use ballparkdb::{Database, ErrorKind, Status, Stop};

/// Naming a sampling design stops the planner from reading a small table exactly, which would test
/// no estimator.
const SIMPLE_RANDOM: &str = "WITHIN 10% SAMPLING urn";

fn shop() -> Database {
    database(
        "CREATE TABLE customers AS SELECT range AS customer, range % 7 AS region, range % 13 + 1 AS size FROM range(20000);
         CREATE TABLE orders AS
           SELECT range AS id, (range * 31 % 22000) * (500 + range * 17 % 500) // 1000 AS customer,
                  ((range * 7919 % 1000) ^ 2 / 1000)::DECIMAL(9, 2) AS amount, NULLIF(range % 11, 0) AS items,
                  range * 13 % 201 - 80 AS change, 1e15 + range % 1000 AS stamp
           FROM range(100000);
         CREATE VIEW large AS SELECT customer, amount * 2 AS doubled FROM orders WHERE amount > 100",
    )
}

fn assert_all_cover(db: &Database, clauses: &str, queries: &[&str]) {
    queries.iter().for_each(|query| _ = assert_covers(db, query, clauses));
}

#[test]
fn sums_means_variances_and_quantiles() {
    let db = shop();
    assert_all_cover(
        &db,
        "WITHIN 5% SAMPLING random",
        &[
            "SUM(amount) FROM orders",
            "SUM(-change) FROM orders WHERE items < 9",
            "AVG(items) FROM orders WHERE amount > 700",
            "VAR_SAMP(amount) FROM orders",
            "STDDEV_POP(stamp) FROM orders",
            "MEDIAN(amount) FROM orders",
            "QUANTILE_DISC(id, 0.99) FROM orders WHERE items = 3",
            "COUNT_IF(change > 100) FROM orders",
        ],
    );
    assert_covers(&db, "AVG(stamp) FROM orders", "WITHIN 10 ABSOLUTE SAMPLING random");
}

#[test]
fn arithmetic_on_aggregates() {
    assert_all_cover(
        &shop(),
        SIMPLE_RANDOM,
        &[
            "100.0 * SUM(amount) FILTER (WHERE items < 3) / SUM(amount) FROM orders",
            "SUM(amount) / NULLIF(SUM(change), 0) FROM orders",
            "AVG(amount) - 20 * AVG(items) FROM orders",
            "ROUND(AVG(amount) / 7, 1) FROM orders",
            "(SUM(amount) / 1000)::INTEGER FROM orders",
            "SUM(items) * SUM(change) FROM orders",
            "STDDEV(amount) / AVG(amount) FROM orders",
            "QUANTILE_CONT(amount, 0.75) - QUANTILE_CONT(amount, 0.25) FROM orders",
            "CASE WHEN COUNT(items) > 0 THEN LN(SUM(items)) - 12 ELSE 0 END FROM orders",
            "COUNT(*) / (SELECT COUNT(*) FROM orders) FROM orders WHERE change > 0",
            "SUM(amount / NULLIF(items - 1, 0)) FROM orders",
        ],
    );
}

#[test]
fn joins_of_every_kind_and_views() {
    assert_all_cover(&shop(), SIMPLE_RANDOM, &[
        "SUM(amount * size) FROM orders JOIN customers USING (customer) WHERE region < 3",
        "AVG(COALESCE(size, 50)) FROM orders LEFT JOIN customers ON orders.id = customers.customer AND region > 0",
        "SUM(amount) FROM customers c LEFT JOIN orders o ON c.customer = o.customer AND change > size",
        "MEDIAN(amount) FROM customers c LEFT JOIN orders o USING (customer)",
        "SUM(a.size + b.amount) FROM customers a JOIN customers c ON a.customer // 2 = c.customer // 2
           LEFT JOIN orders b ON b.customer = c.customer AND b.items = 1",
        "SUM(size) FROM customers c WHERE EXISTS (FROM orders o WHERE o.customer = c.customer AND amount > 900)",
        "AVG(size) FROM customers WHERE customer NOT IN (SELECT customer FROM orders WHERE items = 2)",
        "SUM(doubled) FROM large JOIN (FROM customers ORDER BY size) USING (customer)",
        "SUM(n * size) FROM customers JOIN (SELECT items AS size, COUNT(*) AS n FROM orders GROUP BY 1) USING (size)",
    ]);
}

#[test]
fn distinct_values_and_set_operations() {
    assert_all_cover(
        &shop(),
        SIMPLE_RANDOM,
        &[
            "COUNT(DISTINCT customer) FROM orders",
            "COUNT(DISTINCT customer) FROM orders WHERE amount > 800",
            "SUM(amount) / COUNT(DISTINCT customer) FROM orders WHERE items > 2",
            "COUNT(DISTINCT o.customer) FROM orders o JOIN customers c ON o.id % 20000 = c.customer WHERE region = 1",
            "SUM(DISTINCT customer) FROM orders",
            "AVG(items) FROM (SELECT DISTINCT customer, items FROM orders WHERE change > 0)",
            "SUM(x) FROM (SELECT amount AS x FROM orders UNION ALL SELECT size * 100 FROM customers UNION ALL SELECT 50000)",
            "SUM(k) FROM (SELECT customer AS k FROM orders WHERE items = 1 UNION SELECT id FROM orders WHERE change < -60)",
            "COUNT(*) FROM (SELECT customer FROM customers EXCEPT SELECT customer FROM orders WHERE amount > 500)",
            "SUM(customer) FROM (SELECT customer FROM orders INTERSECT SELECT customer FROM customers WHERE region < 4)",
            "SUM(COALESCE(size, 0) + COALESCE(items, 0)) FROM orders o FULL JOIN customers c ON o.customer = c.customer",
        ],
    );
}

/// With every row drawn, the weights must add up to the exact answer, and not just cover it.
#[test]
fn a_full_sample_gives_the_exact_answer() {
    let db = shop();
    run(
        &db,
        "DELETE FROM orders WHERE id % 9 = 0; INSERT INTO orders VALUES (-1, NULL, 1, 1, 1, 1), (-2, 5, 2, NULL, 2, 2)",
    );
    for query in [
        "region, SUM(amount), ROUND(AVG(items), 9), COUNT(DISTINCT o.customer) FROM orders o LEFT JOIN customers USING (customer) GROUP BY 1 ORDER BY 1",
        "items, COUNT(*), COUNT(DISTINCT customer) FILTER (WHERE change > 0) FROM orders GROUP BY 1 ORDER BY 1",
        "COUNT(*) FROM (SELECT customer FROM orders UNION SELECT customer + 0 FROM customers UNION SELECT id FROM orders WHERE items = 1)",
        "COUNT(*), COUNT(items) FROM (SELECT customer, items FROM orders EXCEPT SELECT customer, size FROM customers)",
    ] {
        let estimate = run(&db, &format!("ESTIMATE {query} PILOT 100% SAMPLING urn"));
        assert_eq!(lines(&estimate), lines(&run(&db, &format!("SELECT {query}"))), "{query}");
        assert_eq!(
            estimate.estimate().unwrap().phases().len(),
            1,
            "{query} fell back on the exact plan"
        );
    }
}

#[test]
fn points_for_sums_over_two_and_three_tables() {
    assert_all_cover(
        &shop(),
        "WITHIN 25% SAMPLING points",
        &[
            "SUM(amount) FROM orders JOIN customers USING (customer)",
            "AVG(change + size) FROM orders JOIN customers USING (customer)",
            "SUM(-a.size) FROM customers a JOIN customers b ON a.customer % 1000 = b.customer % 1000 JOIN orders o ON o.id = b.customer",
        ],
    );
}

#[test]
fn subsampled_matches_and_walks() {
    let db = database(
        "CREATE TABLE t AS SELECT ((range * 7919 % 60000) ^ 2)::BIGINT // 36000000 AS k, range % 101 AS v FROM range(60000)",
    );
    let queries = [
        "COUNT(*) FROM t a JOIN t b USING (k) WHERE a.v > 2 * b.v",
        "AVG(a.v * b.v) FROM t a JOIN t b USING (k)",
    ];
    assert_all_cover(&db, SIMPLE_RANDOM, &queries);
    assert_all_cover(&db, "WITHIN 10% SAMPLING walk", &queries);
    let plan = lines(&run(&db, &format!("EXPLAIN ESTIMATE {} SAMPLING walk", queries[0]))).concat();
    assert!(plan.contains("drawing at most 1 of a row's matches"), "{plan}");
    // A walk draws only some of each row's matches, so it is not exact even from every row. A bound
    // this tight must therefore fall back to the exact plan.
    let result = run(&db, &format!("ESTIMATE {} WITHIN 0.001% SAMPLING walk", queries[0]));
    assert_eq!(lines(&result), lines(&run(&db, &format!("SELECT {}", queries[0]))));
}

#[test]
fn finite_sample_holds_more_often_than_it_must() {
    let db = shop();
    run(&db, "INSERT INTO orders FROM orders");
    for query in [
        "SUM(amount) FROM orders",
        "COUNT(*) FROM orders WHERE items = 1",
        "AVG(amount) FROM orders JOIN customers USING (customer)",
    ] {
        assert!(assert_covers(&db, query, "WITHIN 10% METHOD finite_sample").coverage() >= 0.98);
    }
}

#[test]
fn one_value_of_a_billion_among_small_ones() {
    let small = "CREATE TABLE t AS SELECT range % 100 AS x FROM range(200000)";
    for setup in [
        format!("{small} UNION ALL SELECT 1000000000"),
        format!("{small}; INSERT INTO t VALUES (1000000000)"),
    ] {
        for method in ["auto", "finite_sample"] {
            let trial = assert_covers(
                &database(&setup),
                "SUM(x) FROM t",
                &format!("WITHIN 5% METHOD {method}"),
            );
            assert!(
                trial.rows_read.iter().all(|&rows| rows < 20_000) && trial.within(0.05) >= 0.95
            );
        }
    }
}

/// A negative control. `METHOD cox` has neither an outlier stratum nor a rule that enlarges a
/// skewed sample, so a heavy tail must mislead its pilot.
#[test]
fn cox_misses_its_bound_on_a_lognormal_tail() {
    let db = Database::new();
    generate(&db, "t", "x", 200_000, |_, rng| format!("{:e}", (3.0 * normal(rng)).exp()));
    let truth = number(&db, "SELECT SUM(x) FROM t");
    let within = |method| {
        Trial::run(
            &db,
            &format!("ESTIMATE SUM(x) FROM t WITHIN 10% PILOT 200 ROWS METHOD {method}"),
            truth,
            200,
        )
        .within(0.1)
    };
    assert!(within("cox") < 0.7 && within("auto") >= 0.9);
}

#[test]
fn hot_keys_are_read_for_certain() {
    let db = database(
        "CREATE TABLE a AS SELECT range AS k, range % 10 AS w FROM range(200000);
         CREATE TABLE b AS SELECT range * (range % 4 > 0)::INT AS k FROM range(200000)",
    );
    assert!(assert_covers(&db, "SUM(w + 1) FROM a LEFT JOIN b USING (k)", "WITHIN 5%").read < 0.02);
}

#[test]
fn a_selective_condition_samples_its_index() {
    let db = database(
        "CREATE TABLE t AS SELECT range * 7919 % 1000000 AS id, range % 100 AS k, 'c' || range % 64 AS c,
                                  range % 5000 * 100 AS sparse, range % 997 AS x FROM range(1000000);
         CREATE INDEX ON t (id); CREATE INDEX ON t (k); CREATE INDEX ON t (c); CREATE INDEX ON t (sparse);
         DELETE FROM t WHERE x = 3; INSERT INTO t VALUES (5, 7, 'c7', 700, 900)",
    );
    for condition in [
        "k = 7",
        "k IN (7, 7, 9) AND x > 100",
        "c = 'c7'",
        "id < 20000",
        "sparse BETWEEN 650 AND 9000",
    ] {
        let trial = assert_covers(&db, &format!("SUM(x) FROM t WHERE {condition}"), "WITHIN 5%");
        assert!(trial.median_rows() < 2000, "{condition} read {}", trial.median_rows());
    }
    let few = "SUM(x), AVG(x) FROM t WHERE id BETWEEN 3 AND 9";
    let result = |sql: &str| run(&db, sql);
    let estimate = result(&format!("ESTIMATE {few}"));
    assert_eq!(lines(&estimate), lines(&result(&format!("SELECT {few}"))));
    assert!(estimate.estimate().unwrap().rows_read() < 20);
}

#[test]
fn what_a_sample_cannot_bound_is_exact_with_a_warning() {
    let db = shop();
    run(
        &db,
        "CREATE TABLE odd AS SELECT IF(range % 7 = 0, 'nan'::DOUBLE, range) AS x FROM range(50000)",
    );
    for (query, named) in [
        ("COUNT(*), MAX(amount + id) AS top FROM orders", "top"),
        (
            "SUM(1 / change) AS inverse FROM orders WHERE change * change > 0 AND id % 2 = 1 AND change % 201 = 1",
            "inverse",
        ),
        ("SUM(x) AS spoilt FROM odd", "spoilt"),
        ("IF(AVG(amount) > 5, 'large', 'small') AS size FROM orders", "size"),
        ("COUNT(DISTINCT id + size) FROM orders JOIN customers USING (customer)", "DISTINCT"),
    ] {
        let result = run(&db, &format!("ESTIMATE {query} PILOT 1024 ROWS"));
        assert_eq!(lines(&result), lines(&run(&db, &format!("SELECT {query}"))), "{query}");
        assert_eq!(
            (result.estimate().unwrap().stop(), warning_codes(&result)),
            (Stop::Exact, vec!["not_sampled"])
        );
        assert!(result.warnings()[0].message().contains(named), "{}", result.warnings()[0]);
        assert_eq!(
            db.execute(&format!("ESTIMATE {query} SAMPLING urn")).unwrap_err().kind(),
            ErrorKind::Unsupported
        );
    }
    for clauses in ["METHOD finite_sample", "METHOD cox", "SAMPLING points"] {
        let sql =
            format!("ESTIMATE MEDIAN(size) FROM orders JOIN customers USING (customer) {clauses}");
        assert_eq!(db.execute(&sql).unwrap_err().kind(), ErrorKind::Unsupported, "{sql}");
    }
}

#[test]
fn a_mean_near_zero_names_the_clause_that_avoids_a_full_read() {
    let db = database("CREATE TABLE t AS SELECT range % 201 - 100 AS x FROM range(1005000)");
    let result = run(&db, "ESTIMATE COUNT(*), AVG(x) AS drift FROM t SEED 1");
    let message = result.warnings()[0].message();
    assert!(message.contains("drift") && message.contains("near zero"), "{message}");
    let clause = &message[message.find("WITHIN").unwrap()..message.find(" could").unwrap()];
    let retried = run(&db, &format!("ESTIMATE AVG(x) FROM t {clause} SEED 1"));
    assert!(cell(&retried).status() == Status::Met && retried.warnings().is_empty(), "{clause}");
    assert_covers(&db, "AVG(x) FROM t", "WITHIN 5% OR 1 ABSOLUTE");
}
