//! What an estimate gains from the summaries that it builds unasked: small groups, narrow filters, extremes, heavy
//! tails and ratios.

use crate::grouped_trial::assert_cells_cover;
use crate::support::{cell, generate, lines, normal, run, warning_codes};
use ballparkdb::{Database, Estimate, QueryResult, Status, Stop};
use rand::RngExt;

const ROWS: usize = 600_000;

/// A log in time order, in which one of 60 services has most of the rows and the smallest has 3. `bytes` has a Pareto
/// tail, and `cost` is a part of `amount`, which is zero in a few rows.
fn requests() -> Database {
    let db = Database::new();
    generate(
        &db,
        "requests",
        "id,service,status,client,latency,bytes,cost,amount",
        ROWS,
        |id, rng| {
            let service =
                if id % 200_000 == 7 { 99 } else { 60f64.powf(rng.random::<f64>().powi(6)) as u32 };
            let status = if rng.random_bool(0.005) { 500 } else { 200 };
            let client = format!("client {}", 100_000f64.powf(rng.random()) as u32);
            let latency = (3.0 + f64::from(service % 3) + 0.5 * normal(rng)).exp();
            let bytes = (400.0 * (1.0 - rng.random::<f64>()).powf(-1.0 / 1.3)) as u64;
            let amount =
                if id % 50_000 == 1 { 0.0 } else { (3.0 + 2.0 * normal(rng)).exp() + 0.01 };
            let cost = amount * rng.random::<f64>();
            format!("{id},s{service},{status},{client},{latency:.2},{bytes},{cost:.2},{amount:.2}")
        },
    );
    db
}

fn cells(result: &QueryResult, column: usize) -> Vec<Estimate> {
    result.rows().map(|row| row.get(column).unwrap()).collect()
}

/// Asserts that a column of an estimate is exact in every row that the exact query has.
fn assert_column_is_exact(db: &Database, query: &str, column: usize) -> QueryResult {
    let result = run(db, &format!("ESTIMATE {query} WITHIN 10% SEED 3"));
    let exact = run(db, &format!("SELECT {query}"));
    let truths: Vec<String> =
        exact.rows().map(|row| row.values().nth(column).unwrap().to_string()).collect();
    let found = cells(&result, column);
    assert!(found.iter().all(|cell| cell.status() == Status::Exact), "{query}");
    assert_eq!(
        found.iter().map(|cell| cell.value().to_string()).collect::<Vec<_>>(),
        truths,
        "{query}"
    );
    assert!(warning_codes(&result).is_empty(), "{query}: {:?}", result.warnings());
    result
}

#[test]
fn known_groups_have_exact_sizes_and_none_is_missed() {
    let db = requests();
    let queries = [
        "service, COUNT(*), AVG(latency) FROM requests GROUP BY 1 ORDER BY 1",
        "upper(service), COUNT(*) FROM requests WHERE service > 's2' GROUP BY 1 ORDER BY 2 DESC, 1 LIMIT 5",
        "status, COUNT(id) FROM requests GROUP BY status, service HAVING COUNT(*) > 100 ORDER BY service, 1",
    ];
    for step in [
        "SELECT 1",
        "INSERT INTO requests VALUES (0, 'new', 200, '', 1, 1, 1, 1), (0, 's1', 200, '', 1, 1, 1, 1)",
    ] {
        run(&db, step);
        for query in queries {
            let result = assert_column_is_exact(&db, query, 1);
            assert_eq!(result.estimate().unwrap().max_missed_group_rows(), 0, "{query}");
            assert!(result.estimate().unwrap().rows_read() < ROWS as u64 / 3, "{query}");
        }
    }
    // A directory still counts deleted rows, so its sizes are no longer the groups'.
    run(&db, "DELETE FROM requests WHERE id % 3 = 0");
    assert_cells_cover(&db, "service, COUNT(*) FROM requests GROUP BY 1", "WITHIN 20%");
}

#[test]
fn a_count_of_every_row_is_exact_beside_a_sampled_cell() {
    let db = requests();
    run(&db, "INSERT INTO requests VALUES (0, 'new', 200, '', 1, 1, 1, 1)");
    let result = assert_column_is_exact(&db, "AVG(latency), COUNT(*) FROM requests", 1);
    assert_eq!(cell(&result).status(), Status::Met);
    run(&db, "DELETE FROM requests WHERE id % 3 = 0");
    assert_cells_cover(&db, "AVG(latency), COUNT(*) FROM requests", "WITHIN 10%");
}

#[test]
fn a_group_that_only_the_newest_rows_have_is_exact_at_once() {
    let db = requests();
    run(&db, "INSERT INTO requests VALUES (0, 'new', 404, '', 7, 1, 1, 1)");
    let sql = "ESTIMATE status, SUM(latency) FROM requests GROUP BY 1 ORDER BY 1 WITHIN 20% SEED 1";
    let result = run(&db, sql);
    assert_eq!(lines(&result)[1], "404|7.0");
    assert!(result.estimate().unwrap().rows_read() < ROWS as u64 / 10);
    let plan = lines(&run(&db, &format!("EXPLAIN ANALYZE {sql}"))).join("\n");
    assert!(plan.contains("3 groups; 2 known in advance"), "{plan}");
}

#[test]
fn small_groups_are_drawn_by_themselves() {
    let db = requests();
    for query in [
        "service, AVG(latency), COUNT(*) FROM requests GROUP BY 1",
        "service, SUM(latency), MEDIAN(latency) FROM requests WHERE id % 5 > 0 GROUP BY 1",
        "service, SUM(latency) / COUNT(*) FROM requests GROUP BY 1",
    ] {
        assert!(assert_cells_cover(&db, query, "WITHIN 20%") < ROWS as f64 / 5.0, "{query}");
    }
}

#[test]
fn a_narrow_filter_draws_from_its_own_rows() {
    let db = requests();
    for query in [
        "AVG(latency) FROM requests WHERE service = 's6' AND id % 2 = 0",
        "SUM(latency), COUNT(*) FROM requests WHERE status >= 500 AND service = 's1'",
        "AVG(latency) FROM requests WHERE client IN ('client 20', 'client 21')",
    ] {
        let read = assert_cells_cover(&db, query, "WITHIN 15% PILOT 1024 ROWS");
        assert!(read < ROWS as f64 / 20.0, "{query}");
    }
}

#[test]
fn an_extreme_is_exact_beside_a_sampled_cell() {
    let db = requests();
    for step in [
        "SELECT 1",
        "DELETE FROM requests WHERE bytes > 1000000 OR id < 9; INSERT INTO requests VALUES (3, 's1', 500, '', 9999, 1, 1, 1)",
    ] {
        run(&db, step);
        for query in [
            "AVG(latency), MAX(latency) FROM requests",
            "AVG(latency), MIN(id) FROM requests WHERE id % 7 = 5",
            "AVG(latency), MAX(bytes) FILTER (WHERE id % 2 = 0) FROM requests",
            "AVG(latency), MAX(bytes) FROM requests GROUP BY id % 3 ORDER BY id % 3",
            "AVG(latency), MIN(latency) FROM requests GROUP BY status ORDER BY status",
        ] {
            let result = assert_column_is_exact(&db, query, 1);
            assert_eq!(cells(&result, 0)[0].status(), Status::Met, "{query}");
        }
    }
    // NaN is the greatest value, and a search in floats would pass it over.
    run(&db, "UPDATE requests SET cost = 'nan' WHERE id = 300000");
    let result = run(&db, "ESTIMATE MAX(cost), AVG(latency) FROM requests SEED 1");
    assert!(cell(&result).value().as_f64().unwrap().is_nan());
}

#[test]
fn large_values_are_drawn_more_often() {
    let db = requests();
    for query in ["SUM(bytes) FROM requests", "AVG(bytes), COUNT(*) FROM requests WHERE id % 4 > 0"]
    {
        let read = assert_cells_cover(&db, query, "WITHIN 3%");
        let plain = run(&db, &format!("ESTIMATE {query} WITHIN 3% SAMPLING random SEED 1"));
        assert!(2.0 * read < plain.estimate().unwrap().rows_read() as f64, "{query}");
    }
}

#[test]
fn a_ratio_of_columns_has_the_range_that_it_reaches() {
    let db = requests();
    for query in [
        "AVG(cost / amount) FROM requests WHERE amount > 0",
        "id % 3, AVG(cost / nullif(amount, 0)) FROM requests GROUP BY 1",
        "SUM(cost / amount) FROM requests WHERE id % 50000 <> 1",
    ] {
        assert!(assert_cells_cover(&db, query, "WITHIN 5%") < ROWS as f64 / 20.0, "{query}");
    }
    // Here the rows that divide zero by zero count.
    let result = run(&db, "ESTIMATE AVG(cost / amount) FROM requests SEED 1");
    assert!(cell(&result).value().as_f64().unwrap().is_nan());
}

#[test]
fn segments_of_finished_time_buckets_are_not_read() {
    let db = Database::new();
    run(&db, "CREATE TABLE log (ts TIMESTAMP, x INT)");
    for (hour, rows) in [(0, 200_000), (1, 200_000), (2, 200_000), (3, 6_000)] {
        let ts = format!("TIMESTAMP '2026-03-02 0{hour}:00:00' + to_microseconds(range * 1000)");
        run(&db, &format!("INSERT INTO log SELECT {ts}, range % 100 FROM range({rows})"));
    }
    let query = "date_trunc('hour', ts), AVG(x) FROM log GROUP BY 1";
    // A uniform sample would need a tenth of the table to have enough rows of the last hour.
    assert!(assert_cells_cover(&db, query, "WITHIN 5%") < 25_000.0);
}

#[test]
fn a_first_estimate_does_not_wait_for_a_summary_unless_it_has_a_seed() {
    let sql = "ESTIMATE service, COUNT(*) FROM requests GROUP BY 1 ORDER BY 2 DESC LIMIT 2";
    let unseeded = run(&requests(), sql);
    assert_eq!(unseeded.estimate().unwrap().stop(), Stop::BoundMet);
    let db = requests();
    let seeded = run(&db, &format!("{sql} SEED 1"));
    assert_eq!(seeded.estimate().unwrap().stop(), Stop::Exact);
    assert_eq!(lines(&seeded), lines(&run(&db, sql)));
}

#[test]
fn a_first_join_is_answered_exactly_while_its_large_index_is_built() {
    let setup =
        "CREATE TABLE a AS SELECT range * 7 % 1500000 AS k, range % 10 AS x FROM range(1500000);
                 CREATE TABLE b AS SELECT range AS k, range % 50 AS y FROM range(1500000)";
    let sql = "ESTIMATE SUM(x) FROM a JOIN b USING (k) WHERE y < 5 AND x < 4 WITHIN 10%";
    let stop = |db: &Database, sql: &str| run(db, sql).estimate().unwrap().stop();
    let db = crate::support::database(setup);
    let first = run(&db, sql);
    assert_eq!(first.estimate().unwrap().stop(), Stop::Exact);
    assert!(first.warnings()[0].message().contains("index, which is not ready"));
    assert_eq!(stop(&db, sql), Stop::BoundMet);
    // A seed must give the same result whether or not the index exists.
    assert_eq!(stop(&crate::support::database(setup), &format!("{sql} SEED 1")), Stop::BoundMet);
}
