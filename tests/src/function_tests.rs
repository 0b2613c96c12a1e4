//! What the scripts cannot show of functions and aggregates: how they fare on many threads, and under `ESTIMATE`.

use crate::support::{assert_covers, cell, database, lines, run, warning_codes};
use ballparkdb::Database;

const LOG: &str = "CREATE TABLE log AS SELECT i, i % 5 AS g, repeat('x', i % 40) || i AS url, \
    to_timestamp(1700000000 + 97 * i) AS ts FROM range(100000) r(i)";

#[test]
fn the_rows_that_an_aggregate_picks_do_not_depend_on_the_threads() {
    let queries = [
        "SELECT g, first(i), last(i), list(i)[3], md5(string_agg(DISTINCT i % 1000)) FROM log GROUP BY g",
        "SELECT g, arg_max(i, i % 7), mode(i % 11), md5(string_agg(i ORDER BY i % 3)) FROM log GROUP BY g",
    ];
    let [one, several] = [1, 4].map(|threads| {
        let db = Database::builder().threads(threads).build();
        run(&db, LOG);
        queries.map(|query| lines(&run(&db, query)))
    });
    assert_eq!(one, several);
    assert!(one[0][2].starts_with("2|2|99997|12|"), "{:?}", one[0]);
}

#[test]
fn lengths_and_parts_of_local_times_are_sampled() {
    let db = database(LOG);
    for argument in [
        "length(url)",
        "dayofyear(ts)",
        "date_diff('day', TIMESTAMP '2023-01-01', ts)",
        "hour(ts AT TIME ZONE 'Asia/Kolkata')",
        "i & 15",
    ] {
        let result = run(&db, &format!("ESTIMATE AVG({argument}) FROM log WITHIN 5% SEED 1"));
        assert!(warning_codes(&result).is_empty(), "{argument}: {:?}", result.warnings());
        assert_ne!(cell(&result).low(), cell(&result).high(), "{argument}");
    }
    assert_covers(&db, "AVG(length(url)) FROM log", "WITHIN 5%");
}

#[test]
fn an_aggregate_without_an_estimator_runs_exactly_with_a_warning() {
    let db = database(LOG);
    for (aggregate, truth) in
        [("arg_max(i, -i)", 0.0), ("mode(i - i + 2)", 2.0), ("bit_or(g)", 7.0)]
    {
        let result = run(&db, &format!("ESTIMATE {aggregate} FROM log WITHIN 5%"));
        assert_eq!(warning_codes(&result), ["not_sampled"], "{aggregate}");
        let cell = cell(&result);
        assert_eq!(
            [cell.low(), cell.high()].map(|end| end.as_f64()),
            [Some(truth); 2],
            "{aggregate}"
        );
    }
}
