//! Windows, joins, filters and aggregates on top of an estimated grouping.

use crate::grouped_trial::{assert_cells_cover, sales};
use crate::support::{lines, run, warning_codes};
use ballparkdb::{Database, Estimate, Status, Stop};

const MONTHS: &str = "(SELECT month, COUNT(*) AS n, AVG(amount) AS mean, SUM(amount) AS total FROM sales GROUP BY 1)";
const SHOPS: &str =
    "(SELECT shop, COUNT(*) AS n, AVG(amount) AS mean, SUM(amount) AS total FROM sales GROUP BY 1)";

/// Writes out the subqueries that `{months}` and `{by_shop}` stand for.
fn expanded(query: &str) -> String {
    query.replace("{months}", MONTHS).replace("{by_shop}", SHOPS)
}

fn assert_all_cover(db: &Database, queries: &[&str], clauses: &str) {
    for query in queries {
        assert_cells_cover(db, &expanded(query), clauses);
    }
}

#[test]
fn windows_cover() {
    let queries = [
        "shop, SUM(amount) / SUM(SUM(amount)) OVER () FROM sales GROUP BY 1",
        "shop, kind, round(100 * COUNT(*) / SUM(COUNT(*)) OVER (PARTITION BY kind), 1) FROM sales GROUP BY 1, 2",
        "month, mean / lag(mean, 1, mean) OVER w, n / NULLIF(first_value(n) OVER w, 0) FROM {months} WINDOW w AS (ORDER BY month)",
        "month, SUM(total) OVER (ORDER BY month), AVG(mean) OVER (ORDER BY month ROWS 2 PRECEDING) FROM {months}",
        "shop, n / MAX(n) OVER (), mean / AVG(mean) OVER () FROM {by_shop}",
        "month, median(amount) / lead(median(amount)) OVER (ORDER BY month) FROM sales GROUP BY 1",
        "shop, grouping(shop), COUNT(*) / SUM(COUNT(*)) OVER (PARTITION BY grouping(shop)) FROM sales GROUP BY ROLLUP (shop)",
    ];
    assert_all_cover(&sales(), &queries, "WITHIN 20% SAMPLING random");
}

/// Two groups that share a sample err in opposite directions, so their difference varies twice as much as it would if
/// they were independent.
#[test]
fn the_difference_of_two_halves_covers() {
    let query = "half, n - lag(n) OVER (ORDER BY half) FROM (SELECT month < 6 AS half, COUNT(*) AS n FROM sales GROUP BY 1)";
    assert_cells_cover(&sales(), query, "WITHIN 8000 ABSOLUTE SAMPLING random");
}

/// A sale of kind `a` has both tags, so the errors of the two groups are far from independent.
#[test]
fn sums_over_groups_that_share_rows_cover() {
    let queries = [
        "SUM(total) FROM (SELECT tag, SUM(amount) AS total FROM sales JOIN tags USING (kind) GROUP BY 1)",
        "SUM(total) FROM {by_shop}, range(9)",
    ];
    assert_all_cover(&sales(), &queries, "WITHIN 5% SAMPLING urn");
}

/// Most of the groups that are seen have one sampled row, so their intervals are clipped at the low end.
#[test]
fn a_sum_over_many_tiny_groups_covers() {
    let query =
        "SUM(n) FROM (SELECT basket // 2, COUNT(*) AS n FROM sales WHERE shop = 8 GROUP BY 1)";
    assert_cells_cover(&sales(), query, "WITHIN 30% SAMPLING random");
}

#[test]
fn ranks_and_comparisons_cover() {
    let queries = [
        "shop, rank() OVER w, dense_rank() OVER w, ntile(3) OVER w, percent_rank() OVER w FROM {by_shop} WINDOW w AS (ORDER BY n DESC)",
        "month, row_number() OVER (ORDER BY n), mean > lag(mean) OVER (ORDER BY month) FROM {months}",
        "shop, COUNT(*) FROM sales GROUP BY 1 QUALIFY rank() OVER (ORDER BY COUNT(*) DESC) <= 3",
        "month, mean / lag(mean) OVER (ORDER BY month) AS growth FROM {months} ORDER BY growth DESC LIMIT 2",
    ];
    assert_all_cover(&sales(), &queries, "WITHIN 15% SAMPLING random");
}

#[test]
fn joins_and_aggregates_cover() {
    let queries = [
        "name, n FROM (SELECT shop, COUNT(*) AS n FROM sales GROUP BY 1 ORDER BY 2 DESC LIMIT 3) JOIN shops USING (shop)",
        "name, total FROM shops LEFT JOIN {by_shop} USING (shop)",
        "name, (SELECT COUNT(*) FROM sales WHERE sales.shop = shops.shop) FROM shops",
        "region, SUM(total) FROM {by_shop} JOIN shops USING (shop) GROUP BY 1",
        "MAX(n), AVG(total), COUNT(*) FROM {by_shop}",
        "SUM(total) FROM {by_shop} WHERE n > 60000",
        "* FROM (WITH m AS {months} SELECT a.month, b.mean / a.mean FROM m a JOIN m b ON b.month = a.month + 6)",
        "* FROM (WITH s AS {by_shop} SELECT shop, n FROM s WHERE n > (SELECT AVG(n) FROM s))",
        "* FROM (WITH s AS {by_shop} SELECT shop, total FROM s UNION ALL SELECT NULL, SUM(total) FROM s)",
    ];
    assert_all_cover(&sales(), &queries, "WITHIN 15% SAMPLING random");
}

/// A month's mean has a relative variance of 1 a row. A ratio of two within 10% therefore needs 2 (2.005 × 1.1 / 0.1)²
/// rows of each of 12 months, which is 11,700 in all.
#[test]
fn a_ratio_of_neighbours_reads_few_more_rows_than_it_must() {
    let query = expanded("month, mean / lag(mean, 1, mean) OVER (ORDER BY month) FROM {months}");
    let rows = assert_cells_cover(&sales(), &query, "WITHIN 10%");
    assert!(rows < 2.0 * 11_700.0, "it read {rows} rows");
}

#[test]
fn groups_that_the_result_does_not_use_get_no_rows() {
    let db = sales();
    let rows_read = |query: &str| {
        let result = run(&db, &format!("ESTIMATE {} WITHIN 10% SEED 1", expanded(query)));
        result.estimate().unwrap().rows_read()
    };
    let every_shop = rows_read("name, n FROM {by_shop} JOIN shops USING (shop)");
    let largest = rows_read("name, n FROM {by_shop} JOIN shops USING (shop) WHERE name = 'shop 1'");
    assert!(3 * largest < every_shop, "{largest} rows against {every_shop}");
}

#[test]
fn the_ranks_of_equal_groups_stay_wide_once_their_values_meet_the_bound() {
    let query = expanded("month, rank() OVER (ORDER BY n) FROM {months}");
    let result = run(&sales(), &format!("ESTIMATE {query} WITHIN 10% SEED 1"));
    assert_eq!(result.estimate().unwrap().stop(), Stop::BoundMet);
    let rank: Estimate = result.get(0, 1).unwrap();
    assert_eq!((rank.status(), rank.interval()), (Status::Wide, 1.0..=12.0));
}

#[test]
fn what_a_sample_cannot_show_is_answered_exactly() {
    let db = sales();
    // A table this small gets no value directory, so its groups are not known in advance.
    run(&db, "CREATE OR REPLACE TABLE sales AS FROM sales LIMIT 250000");
    run(&db, "INSERT INTO sales VALUES (0, 1000, 'a', 0, 1)");
    for (query, code, cause) in [
        ("MIN(n) FROM {by_shop}", "finished_exactly", "every group"),
        (
            "n FROM {by_shop} JOIN (VALUES (20)) rare(shop) USING (shop)",
            "finished_exactly",
            "too few of the groups",
        ),
        (
            "month, SUM(n) OVER (ORDER BY n, month) FROM {months} ORDER BY 1",
            "finished_exactly",
            "ordered by estimates",
        ),
        ("month, stddev(n) OVER () > 1 FROM {months} ORDER BY 1", "not_sampled", "only COUNT, SUM"),
        (
            "month, SUM(n) OVER (PARTITION BY n) FROM {months} ORDER BY 1",
            "not_sampled",
            "equal values",
        ),
        (
            "month, a.n + b.n FROM {months} a JOIN {months} b USING (month) ORDER BY 1",
            "not_sampled",
            "only one grouping",
        ),
    ] {
        let query = expanded(query);
        let result = run(&db, &format!("ESTIMATE {query} WITHIN 10% SEED 1"));
        assert_eq!(lines(&result), lines(&run(&db, &format!("SELECT {query}"))), "{query}");
        assert_eq!(warning_codes(&result), [code], "{query}");
        assert!(result.warnings()[0].message().contains(cause), "{:?}", result.warnings());
    }
}

#[test]
fn a_sample_of_every_row_gives_the_exact_result() {
    let db = sales();
    for query in [
        "name, n, rank() OVER (ORDER BY n), lag(n) OVER (ORDER BY name) FROM shops LEFT JOIN {by_shop} USING (shop) ORDER BY 1",
        "name, (SELECT MAX(n) FROM {by_shop} s WHERE s.shop > 100) FROM shops ORDER BY 1",
        "name, shop IN (SELECT shop FROM {by_shop} WHERE n > 60000), COUNT(*) FROM shops GROUP BY ALL ORDER BY 1",
    ] {
        let query = expanded(query);
        let result = run(&db, &format!("ESTIMATE {query} WITHIN 0.001% SEED 1"));
        assert_eq!(lines(&result), lines(&run(&db, &format!("SELECT {query}"))), "{query}");
    }
    let query = expanded(
        "month, n - lag(n) OVER (ORDER BY month), rank() OVER (ORDER BY n) FROM {months} ORDER BY 1",
    );
    let result = run(&db, &format!("ESTIMATE {query} WITHIN 0.001% SAMPLING random SEED 1"));
    assert_eq!(result.estimate().unwrap().stop(), Stop::Exact);
    assert_eq!(lines(&result), lines(&run(&db, &format!("SELECT {query}"))));
}

#[test]
fn what_is_computed_from_known_sizes_alone_is_exact() {
    let db = sales();
    run(&db, "CREATE OR REPLACE TABLE sales AS FROM sales");
    let query =
        expanded("shop, n / SUM(n) OVER (), rank() OVER (ORDER BY n) FROM {by_shop} ORDER BY 1");
    let result = run(&db, &format!("ESTIMATE {query} SEED 1"));
    assert_eq!(lines(&result), lines(&run(&db, &format!("SELECT {query}"))));
    assert!(result.estimate().unwrap().rows_read() < 5000);
}

#[test]
fn other_statements_take_an_outer_query() {
    let db = sales();
    let estimate = "ESTIMATE name, n / SUM(n) OVER () AS share FROM {by_shop} JOIN shops USING (shop) WITHIN 10%";
    let estimate = expanded(estimate);
    let plan = lines(&run(&db, &format!("EXPLAIN ANALYZE {estimate} SEED 1"))).join("\n");
    assert!(plan.contains("window sum") && plan.contains("stop: bound_met"), "{plan}");

    let audit = run(&db, &format!("AUDIT 40 RUNS {estimate} SEED 1"));
    assert!(audit.get::<f64>(0, "coverage").unwrap() > 0.85, "{:?}", lines(&audit));

    let prepared = db.prepare(&format!("{estimate} SEED ?")).unwrap();
    let [first, second, again] = [1, 2, 1].map(|seed| lines(&prepared.query([seed]).unwrap()));
    assert_eq!(first, again);
    assert_ne!(first, second);

    run(&db, &format!("CREATE TABLE shares AS {estimate} SEED 1"));
    assert_eq!(lines(&run(&db, "SELECT COUNT(*) FROM shares WHERE share_low < share_high")), ["8"]);
}
