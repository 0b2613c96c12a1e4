//! Intervals against the exact answer, on generated tables with fixed seeds.

use crate::support::*;
use ballparkdb::Database;

/// `u` is spread evenly over 0 to 9,999, in no order.
fn numbers(name: &str, rows: &str) -> String {
    format!("{name} SELECT range AS id, range * 7919 % 10000 AS u FROM range({rows});")
}

#[test]
fn a_table_of_ten_thousand_rows() {
    let db = database(&numbers("CREATE TABLE t AS", "10000"));
    for (below, e) in [(2000, 10), (5000, 5), (9900, 1), (300, 30)] {
        let trial = assert_covers(
            &db,
            &format!("COUNT(*) FROM t WHERE u < {below}"),
            &format!("WITHIN {e}% SAMPLING random"),
        );
        assert!(trial.within(f64::from(e) / 100.0) >= 0.92);
    }
}

#[test]
fn other_confidence_levels_are_what_they_say() {
    let db = database(&numbers("CREATE TABLE t AS", "200000"));
    let coverage = |level| {
        let sql = format!(
            "ESTIMATE COUNT(*) FROM t WHERE u < 3000 WITHIN 3% CONFIDENCE {level} SAMPLING random"
        );
        Trial::run(&db, &sql, 60_000.0, 2000).coverage()
    };
    assert!((0.77..0.87).contains(&coverage(80)), "{}", coverage(80));
    assert!(coverage(99) >= 0.98);
}

#[test]
fn sixty_segments_and_a_tail() {
    let db = database("CREATE TABLE t (id BIGINT, u BIGINT)");
    for load in 0..60 {
        // Sixteen of these loads would overflow one segment, so none of them is merged.
        run(
            &db,
            &numbers(
                "INSERT INTO t",
                &format!("{}, {}", load * 80_000, load * 80_000 + 66_000 + 200 * load),
            ),
        );
    }
    run(&db, "INSERT INTO t VALUES (-1, 1), (-2, 2), (-3, 9999)");
    assert!(lines(&run(&db, "EXPLAIN FROM t"))[0].contains("61 of 61 segments"));
    assert_covers(&db, "COUNT(*) FROM t WHERE u < 1000", "WITHIN 5% SAMPLING random");
    assert_covers(&db, "COUNT(*) FROM t WHERE u < 20", "WITHIN 20% SAMPLING random");
    assert_covers(&db, "COUNT(*) FROM t WHERE u * 480 < id", "WITHIN 5% SAMPLING random");
    assert_covers(&db, "COUNT(*) FROM t WHERE u < 1000", "WITHIN 10% METHOD cox");
}

#[test]
fn a_table_sorted_by_the_filtered_column() {
    let db = database(&numbers("CREATE TABLE t AS", "3500000"));
    assert_covers(&db, "COUNT(*) FROM t WHERE id < 100000", "WITHIN 5% SAMPLING random");
    // One segment is ruled out, one is counted whole, and two are sampled.
    assert_covers(
        &db,
        "COUNT(*) FROM t WHERE id BETWEEN 900000 AND 2500000",
        "WITHIN 1% SAMPLING random",
    );
    // Arithmetic hides the column from the zone maps.
    assert_covers(&db, "COUNT(*) FROM t WHERE id + 1 > 3000000", "WITHIN 10% SAMPLING random");
}

#[test]
fn nine_rows_in_ten_deleted() {
    let db =
        database(&(numbers("CREATE TABLE t AS", "300000") + "DELETE FROM t WHERE id % 10 > 0"));
    assert_covers(&db, "COUNT(*) FROM t WHERE u < 5000", "WITHIN 10% SAMPLING random");
    // Every live row has the same number of matches, so the errors are zero. The check of width
    // against error must therefore be switched off.
    let join = "COUNT(*) FROM t a JOIN t b USING (u)";
    assert_covers_with_tightness(&db, join, "WITHIN 10% SAMPLING urn", 0.0);
}

fn shop() -> Database {
    database(
        "CREATE TABLE customers AS SELECT range AS customer, range % 7 AS region FROM range(8000);
         CREATE TABLE items AS SELECT range::VARCHAR AS item, range % 50 AS price FROM range(3000);
         CREATE TABLE orders AS
           SELECT (range * 31 % 8000) * (range * 17 % 1000) // 1000 AS customer,
                  (range * 13 % 3300)::VARCHAR AS item, range % 101 AS amount FROM range(40000)",
    )
}

#[test]
fn joins_by_simple_random_sampling() {
    let db = shop();
    let clauses = "WITHIN 10% SAMPLING urn";
    assert_covers(
        &db,
        "COUNT(*) FROM orders JOIN customers USING (customer) WHERE region < 2",
        clauses,
    );
    assert_covers(
        &db,
        "COUNT(*) FROM orders JOIN customers USING (customer) JOIN items USING (item) WHERE price > 3 * region",
        clauses,
    );
    assert_covers(
        &db,
        "COUNT(*) FROM orders a JOIN orders b USING (customer) WHERE a.amount < b.amount",
        clauses,
    );
    assert_covers(
        &db,
        "COUNT(*) FROM orders a JOIN orders b USING (customer)",
        "WITHIN 10% METHOD cox",
    );
}

#[test]
fn outer_joins_and_subqueries_by_simple_random_sampling() {
    let db = shop();
    let clauses = "WITHIN 10% SAMPLING urn";
    assert_covers(
        &db,
        "COUNT(*) FROM orders o LEFT JOIN items i USING (item) WHERE i.item IS NULL",
        clauses,
    );
    assert_covers(
        &db,
        "COUNT(*) FROM customers c LEFT JOIN items i ON c.region = i.price AND item < '2'",
        clauses,
    );
    assert_covers(
        &db,
        "COUNT(*) FILTER (WHERE amount > 50) FROM orders WHERE item IN (SELECT item FROM items WHERE price < 20)",
        clauses,
    );
}

#[test]
fn a_self_join_by_points() {
    let db = shop();
    assert_covers(
        &db,
        "COUNT(*) FROM orders a JOIN orders b USING (customer)",
        "WITHIN 15% SAMPLING points",
    );
    // Every row matches only itself: two samples that overlapped in blocks would fail here.
    assert_covers(
        &db,
        "COUNT(*) FROM customers a JOIN customers b USING (customer)",
        "WITHIN 15% SAMPLING points",
    );
}

#[test]
fn joins_by_points() {
    let db = shop();
    assert_covers(
        &db,
        "COUNT(*) FROM orders JOIN customers USING (customer) JOIN items USING (item)",
        "WITHIN 25% SAMPLING points",
    );
    assert_covers(
        &db,
        "COUNT(*) FROM orders JOIN customers ON amount < region * 9",
        "WITHIN 20% PILOT 100 ROWS",
    );
}

#[test]
fn points_where_nearly_every_row_matches() {
    let db = database(
        "CREATE TABLE f AS SELECT range % 100 AS k, range % 2000 AS r FROM range(200000);
         CREATE TABLE d AS SELECT range AS k FROM range(100)",
    );
    assert_covers(
        &db,
        "COUNT(*) FROM f JOIN d USING (k) WHERE r <> 7",
        "WITHIN 5% SAMPLING points",
    );
}

#[test]
fn a_hot_key() {
    let db = database(
        "CREATE TABLE a AS SELECT range AS k FROM range(20000);
         CREATE TABLE b AS SELECT range // 2 * (range % 10 > 0)::INT AS k FROM range(20000)",
    );
    // One key makes a tenth of the count, so a sample may need most of the rows. What matters is
    // that it does not stop too soon.
    let truth = number(&db, "SELECT COUNT(*) FROM a JOIN b USING (k)");
    for sampling in ["urn", "points"] {
        let sql =
            format!("ESTIMATE COUNT(*) FROM a JOIN b USING (k) WITHIN 40% SAMPLING {sampling}");
        let trial = Trial::run(&db, &sql, truth, 200);
        assert!(trial.coverage() >= 0.9, "{sql} missed with SEED {:?}", trial.missed_seeds);
    }
}

#[test]
fn intersections_with_repeated_rows() {
    let db = shop();
    let query = "COUNT(*) FROM (SELECT customer FROM orders WHERE amount < 50 INTERSECT SELECT customer FROM customers WHERE region < 4)";
    assert_covers(&db, query, "WITHIN 10% SAMPLING urn");
    assert_covers(&db, query, "WITHIN 40% SAMPLING points");
}

/// A negative control. The 1991 paper's procedure trusts its pilot, so a heavy tail must defeat it.
#[test]
fn cox_misses_its_bound_where_auto_meets_it() {
    let db =
        database("CREATE TABLE t AS SELECT range * (range >= 300)::INT AS k FROM range(100000)");
    let query = "COUNT(*) FROM t a JOIN t b USING (k)";
    let truth = number(&db, &format!("SELECT {query}"));
    let within = |clauses| {
        Trial::run(
            &db,
            &format!("ESTIMATE {query} WITHIN 10% PILOT 200 ROWS {clauses}"),
            truth,
            200,
        )
        .within(0.1)
    };
    assert!(within("METHOD cox") < 0.7);
    assert!(within("SAMPLING urn") >= 0.9);
}
