//! Tests of the planner, through the text of `EXPLAIN`.
//!
//! The tests here each check one decision. The files in `golden/` hold whole plans, so that any change to a plan shows
//! in a diff. A golden file is a list of cases with blank lines between them. A case is any `--` comments and one
//! statement, and then `----` and the statement's plan or error, if it has one. To rewrite the files with the plans
//! that are now made, run these tests with `BALLPARK_RECORD=1`, and read the diff before committing it.

use crate::{Database, ErrorKind};
use std::path::Path;
use std::sync::LazyLock;

/// Creates a fact table, `sales`, that refers to `customers` and `products`. `customers` refers to `regions`.
fn shop() -> Database {
    let db = Database::new();
    for sql in [
        "CREATE TABLE sales AS SELECT range AS id, range * 7 % 10000 AS customer, range * 13 % 500 AS product,
           range * 7919 % 997 AS amount, range // 1000 AS day FROM range(200000)",
        "CREATE TABLE customers AS SELECT range AS customer, range % 20 AS region, range % 61 + 18 AS age
           FROM range(10000)",
        "CREATE TABLE products AS SELECT range AS product, range % 10 AS category FROM range(500)",
        "CREATE TABLE regions AS SELECT range AS region, 'region ' || range AS name FROM range(20)",
    ] {
        db.execute(sql).unwrap();
    }
    db
}

/// Runs a statement, and returns the lines of its plan if it is an `EXPLAIN`, or else of its error if it fails.
fn output(db: &Database, sql: &str) -> Vec<String> {
    match db.execute(sql) {
        Ok(result) => result.rows().map(|row| row.get(0).unwrap()).collect(),
        Err(error) => vec![format!("error: {}", error.message())],
    }
}

/// The database of the tests that change nothing. `EXPLAIN` does not even build an index.
static SHOP: LazyLock<Database> = LazyLock::new(shop);

/// The lines of a query's plan, without their indentation.
fn plan_in(db: &Database, query: &str) -> Vec<String> {
    let result =
        db.execute(&format!("EXPLAIN {query}")).unwrap_or_else(|error| panic!("{query}: {error}"));
    result.rows().map(|row| row.get::<String>(0).unwrap().trim_start().to_owned()).collect()
}

fn plan(query: &str) -> Vec<String> {
    plan_in(&SHOP, query)
}

/// The rest of each line that starts with `prefix`, in order.
fn after<'a>(plan: &'a [String], prefix: &str) -> Vec<&'a str> {
    plan.iter().filter_map(|line| line.strip_prefix(prefix)).collect()
}

/// The lines of an estimate's plan that come before its exact plan.
fn sampling_plan(query: &str) -> Vec<String> {
    let lines = plan(&format!("ESTIMATE {query}")).into_iter();
    lines.take_while(|line| !line.starts_with("exact plan")).collect()
}

/// The name of an estimate's sampling design, or `exact` if it has none.
fn design(query: &str) -> String {
    match sampling_plan(query).first() {
        Some(goal) => goal.rsplit(' ').nth(1).unwrap().to_owned(),
        None => "exact".into(),
    }
}

#[test]
fn the_join_order_does_not_depend_on_the_order_of_from() {
    let plan_from = |tables: &str| {
        plan(&format!(
            "SELECT amount, age FROM {tables} WHERE s.customer = c.customer AND s.product = p.product AND category = 3"
        ))
    };
    let first = plan_from("sales s, customers c, products p");
    assert!(first[0].starts_with("scan s "), "the largest table drives: {first:#?}");
    assert_eq!(plan_from("products p, customers c, sales s"), first);
    assert_eq!(plan_from("customers c, sales s, products p"), first);
}

#[test]
fn the_most_selective_join_drops_rows_before_any_other() {
    let join = "SELECT amount, age, category FROM sales s JOIN customers USING (customer) JOIN products USING (product)";
    let by_product = plan(&format!("{join} WHERE category = 3"));
    let by_customer = plan(&format!("{join} WHERE age < 24"));
    assert_eq!(by_product[1], "semi-join filter 1 on s.product");
    assert_eq!(by_customer[1], "semi-join filter 1 on s.customer");
}

#[test]
fn connected_tables_are_joined_without_a_cross_product() {
    let plan = plan(
        "SELECT name, category FROM regions r, products p, customers c, sales s
         WHERE r.region = c.region AND c.customer = s.customer AND s.product = p.product",
    );
    assert_eq!(after(&plan, "hash join").len(), 3, "{plan:#?}");
}

#[test]
fn an_exact_join_uses_an_index_only_once_it_is_declared() {
    let db = shop();
    let query =
        "SELECT amount FROM customers JOIN sales USING (customer) WHERE age = 30 AND region = 2";
    let uses_index = || !after(&plan_in(&db, query), "index join").is_empty();
    assert!(!uses_index());
    db.execute("CREATE INDEX by_customer ON sales (customer)").unwrap();
    assert!(uses_index());
}

#[test]
fn a_condition_on_one_table_is_pushed_into_its_scan() {
    for query in [
        "SELECT id FROM sales WHERE day = 3",
        "SELECT n FROM (SELECT id AS n, day AS d FROM sales) WHERE d = 3",
        "WITH w AS (FROM sales) SELECT id FROM w WHERE day = 3",
        "SELECT id, age FROM sales JOIN customers ON id = age AND day = 3",
        "SELECT id, age FROM sales LEFT JOIN customers USING (customer) WHERE day = 3",
        "ESTIMATE SUM(amount) FROM sales WHERE day = 3 SAMPLING random",
    ] {
        let plan = plan(query);
        let scans = after(&plan, "scan sales ");
        assert!(
            !scans.is_empty() && scans.iter().all(|scan| scan.contains("day = 3")),
            "{plan:#?}"
        );
        assert!(after(&plan, "filter ").is_empty(), "{plan:#?}");
    }
}

#[test]
fn a_condition_is_not_pushed_where_it_would_change_the_result() {
    for query in [
        "SELECT id FROM (FROM sales LIMIT 10) WHERE day = 3",
        "SELECT id, age FROM sales LEFT JOIN customers ON id = age AND day = 3",
        "SELECT age FROM customers LEFT JOIN sales USING (customer) WHERE day IS NULL",
    ] {
        let plan = plan(query);
        assert_eq!(after(&plan, "scan sales "), ["(1 of 1 segments)"], "{plan:#?}");
    }
}

#[test]
fn auto_chooses_the_design_from_the_joins_and_the_cost() {
    for (query, expected) in [
        ("SUM(amount) FROM sales", "random"),
        ("SUM(amount) FROM sales JOIN customers USING (customer)", "urn"),
        ("COUNT(*) FROM sales JOIN customers ON amount < age", "points"),
        // Points give no groups, and a small table is cheap to read in full.
        ("day, COUNT(*) FROM sales JOIN customers ON amount < age GROUP BY day", "urn"),
        ("COUNT(*) FROM sales JOIN regions ON amount < region", "urn"),
        ("AVG(age) FROM customers", "exact"),
        ("SUM(amount) FROM sales CONFIDENCE 100%", "exact"),
    ] {
        assert_eq!(design(query), expected, "{query}");
    }
}

#[test]
fn a_named_design_is_used() {
    for name in ["random", "urn", "walk", "points", "systematic", "partitioned"] {
        assert_eq!(
            design(&format!("COUNT(*) FROM sales JOIN customers USING (customer) SAMPLING {name}")),
            name
        );
        assert_eq!(
            design(&format!("AVG(age) FROM customers SAMPLING {name}")),
            name,
            "even for a small table"
        );
    }
}

#[test]
fn the_driving_table_is_the_one_that_is_cheapest_to_sample() {
    for (query, table) in [
        ("SUM(amount) FROM products JOIN sales USING (product)", "sales"),
        ("SUM(amount) FROM sales JOIN products USING (product)", "sales"),
        // The inner side of an outer join cannot drive, as the unmatched rows would never be drawn.
        ("COUNT(*) FROM customers LEFT JOIN sales USING (customer)", "customers"),
        // Distinct values are drawn from their own table.
        (
            "COUNT(DISTINCT age) FROM sales JOIN customers USING (customer)",
            "the keys customers.age of customers",
        ),
    ] {
        let plan = sampling_plan(query);
        assert!(plan[1].starts_with(&format!("sample {table} (")), "{query}: {plan:#?}");
    }
}

#[test]
fn matches_are_capped_only_if_the_method_allows_it() {
    let join = "SUM(a.amount * b.amount) FROM sales a JOIN sales b USING (product)";
    for (clause, expected) in [
        ("", Some("64")),
        ("SAMPLING walk", Some("1")),
        ("SAMPLING partitioned", None),
        ("METHOD finite_sample", None),
    ] {
        let plan = sampling_plan(&format!("{join} {clause}"));
        let cap =
            plan.iter().find_map(|line| line.split_once("drawing at most ")?.1.split(' ').next());
        assert_eq!(cap, expected, "{plan:#?}");
    }
}

#[test]
fn what_cannot_be_sampled_is_exact_unless_a_design_is_named() {
    for (query, cause) in [
        ("MAX(amount) FROM sales", "MIN or MAX"),
        ("SUM(amount) FROM (FROM sales OFFSET 5)", "LIMIT or OFFSET"),
        (
            "median(n) FROM (SELECT COUNT(*) AS n FROM sales GROUP BY day % 7)",
            "aggregates of its own",
        ),
        ("MEDIAN(day) FROM (SELECT DISTINCT day FROM sales)", "removes duplicates"),
        (
            "COUNT(DISTINCT amount + age) FROM sales JOIN customers USING (customer)",
            "one stored table",
        ),
        ("SUM(range) FROM range(1000000)", "generated by a series"),
        ("COUNT(*) FROM sales UNION ALL SELECT COUNT(day) FROM sales", "only one grouping"),
    ] {
        let plan = plan(&format!("ESTIMATE {query}"));
        let reason = plan[0].strip_prefix("exact plan, as ").unwrap_or_else(|| panic!("{plan:#?}"));
        assert!(reason.contains(cause), "{query}: {reason}");

        let error = SHOP.execute(&format!("ESTIMATE {query} SAMPLING random")).unwrap_err();
        assert!(
            error.kind() == ErrorKind::Unsupported && error.message().ends_with(reason),
            "{query}: {error}"
        );
    }
}

#[test]
fn points_join_at_most_eight_tables() {
    let join = |tables: usize| {
        let others = (1..tables).map(|table| format!(" JOIN customers c{table} USING (customer)"));
        format!("COUNT(*) FROM customers{} SAMPLING points", others.collect::<String>())
    };
    assert_eq!(design(&join(8)), "points");
    let error = SHOP.execute(&format!("ESTIMATE {}", join(9))).unwrap_err();
    assert!(error.message().contains("at most 8 tables"), "{error}");
}

/// Runs each case of a golden file in a new database, and compares the output with the file or records it there.
fn check_golden(name: &str) {
    let path = Path::new(env!("CARGO_MANIFEST_DIR")).join("src/planner/golden").join(name);
    let expected = std::fs::read_to_string(&path).unwrap().replace("\r\n", "\n");
    let is_recording = std::env::var_os("BALLPARK_RECORD").is_some_and(|value| value == "1");
    let db = shop();
    let mut cases = Vec::new();
    for case in expected.trim_end().split("\n\n") {
        let sql = case.split_once("\n----\n").map_or(case, |(sql, _)| sql);
        let actual = match &output(&db, sql)[..] {
            [] => sql.to_owned(),
            lines => format!("{sql}\n----\n{}", lines.join("\n")),
        };
        assert!(
            is_recording || actual == case,
            "{name} has:\n{case}\n\nbut the output is now:\n{actual}\n\nIf that is right, run with BALLPARK_RECORD=1."
        );
        cases.push(actual);
    }
    if is_recording {
        std::fs::write(path, cases.join("\n\n") + "\n").unwrap();
    }
}

#[test]
fn golden_filters() {
    check_golden("filters.txt");
}

#[test]
fn golden_joins() {
    check_golden("joins.txt");
}

#[test]
fn golden_subqueries() {
    check_golden("subqueries.txt");
}

#[test]
fn golden_designs() {
    check_golden("designs.txt");
}

#[test]
fn golden_sets() {
    check_golden("sets.txt");
}

#[test]
fn golden_refusals() {
    check_golden("refusals.txt");
}
