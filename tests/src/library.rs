//! The Rust API.

use crate::support::*;
use ballparkdb::{Connection, Database, Error, ErrorKind, QueryResult, Statement, Value};

const _: () = {
    const fn shareable<T: Send + Sync + 'static>() {}
    const fn movable<T: Send>() {}
    movable::<Connection>();
    shareable::<(Database, Statement, QueryResult, Error)>();
};

#[test]
fn every_type_round_trips_through_parameters_and_storage() {
    let columns = [
        ("BOOLEAN", Value::Boolean(true)),
        ("TINYINT", Value::Integer(-128)),
        ("BIGINT", Value::Integer(i64::MIN)),
        ("HUGEINT", Value::HugeInt(i128::MAX)),
        ("FLOAT", Value::Float(0.1)),
        ("DOUBLE", Value::Double(f64::MIN_POSITIVE)),
        ("DECIMAL(9,2)", Value::Decimal { unscaled: -5, scale: 2 }),
        ("DECIMAL(38,30)", Value::Decimal { unscaled: 10i128.pow(38) - 1, scale: 30 }),
        ("VARCHAR", Value::Text("'); DROP TABLE t; -- é\0".into())),
        ("BLOB", Value::Blob(vec![0, 255])),
        ("DATE", Value::Date(-1)),
        ("TIME", Value::Time(86_399_999_999)),
        ("TIMESTAMP", Value::Timestamp(-1)),
        ("INTERVAL", Value::Interval { months: -1, days: 2, micros: -3 }),
    ];
    let connection = Database::new().connect();
    for (ty, value) in columns {
        connection.execute(&format!("CREATE OR REPLACE TABLE t (c {ty})")).unwrap();
        connection.query("INSERT INTO t VALUES (?), (?)", [Value::Null, value.clone()]).unwrap();
        connection.execute("INSERT INTO t FROM t").unwrap();
        let found =
            connection.query("SELECT c FROM t WHERE c = $1 OR c IS NULL", [value.clone()]).unwrap();
        assert_eq!(found.columns()[0].data_type().to_string(), ty);
        let values: Vec<Value> =
            found.rows().flat_map(|row| row.values().collect::<Vec<_>>()).collect();
        assert_eq!(values, [Value::Null, value.clone(), Value::Null, value]);
    }
}

#[test]
fn a_prepared_statement_binds_again_after_ddl() {
    let db = database("CREATE TABLE t AS SELECT 1 AS x");
    let statement = db.prepare("SELECT x FROM t").unwrap();
    assert_eq!(statement.query(()).unwrap().get::<i32>(0, "X"), Ok(1));
    run(&db, "DROP TABLE t");
    assert_eq!(statement.query(()).unwrap_err().kind(), ErrorKind::Name);
    run(&db, "CREATE TABLE t AS SELECT 0 AS y, 'new' AS x");
    assert_eq!(statement.query(()).unwrap().get::<String>(0, 0), Ok("new".into()));
}

#[test]
fn misuse_is_an_error() {
    let db = Database::new();
    assert_eq!(
        db.query("SELECT ?, ?", [1]).unwrap_err().message(),
        "the statement takes 2 parameter(s), but was given 1"
    );
    assert_eq!(db.prepare("SELECT 1; SELECT 2").unwrap_err().kind(), ErrorKind::Syntax);
    assert_eq!(
        db.query("SELECT ?", [Value::Decimal { unscaled: 1, scale: 99 }]).unwrap_err().kind(),
        ErrorKind::Value
    );
    let result = run(&db, "SELECT 300 AS big, NULL AS nothing");
    assert_eq!(result.get::<u8>(0, 0).unwrap_err().kind(), ErrorKind::Type);
    assert_eq!(result.get::<i64>(0, 1).unwrap_err().kind(), ErrorKind::Type);
    assert_eq!(result.get::<Option<i64>>(0, 1), Ok(None));
    assert!(result.get::<i64>(1, 0).is_err() && result.get::<i64>(0, 2).is_err());
}

#[test]
fn an_error_counts_lines_and_characters() {
    let error = Database::new().execute("SELECT 1;\nSELECT 'é' +\n  'é' FRM t").unwrap_err();
    assert_eq!(
        (error.kind(), error.line(), error.column()),
        (ErrorKind::Syntax, Some(3), Some(11))
    );
}

#[test]
fn a_plain_scan_gives_load_order_across_segments_and_the_tail() {
    let db = database(
        "CREATE TABLE t AS FROM range(1100000); INSERT INTO t VALUES (1100000); INSERT INTO t FROM range(1100001, 1100100);
         INSERT INTO t VALUES (1100100), (1100101); DELETE FROM t WHERE range = 1000",
    );
    for (condition, keeps) in [
        ("true", (|_| true) as fn(&i64) -> bool),
        ("range > 1048000", |n| *n > 1_048_000),
        ("range % 1000 < 2", |n| n % 1000 < 2),
    ] {
        let result = run(&db, &format!("FROM t WHERE {condition}"));
        let expected = (0..1_100_102).filter(|&n| n != 1000).filter(keeps);
        assert!(result.rows().map(|row| row.get::<i64>(0).unwrap()).eq(expected), "{condition}");
    }
}

#[test]
fn readers_see_whole_statements_while_writers_run() {
    let db = Database::builder().threads(2).build();
    run(&db, "CREATE TABLE t (k INT)");
    let insert = format!("INSERT INTO t VALUES {}", ["(1)"; 100].join(", "));
    std::thread::scope(|scope| {
        for _ in 0..2 {
            scope.spawn(|| (0..100).for_each(|_| drop(run(&db, &insert))));
        }
        for _ in 0..4 {
            scope.spawn(|| {
                for _ in 0..100 {
                    let pairs = count(&db, "SELECT COUNT(*) FROM t a JOIN t b USING (k)");
                    assert!(pairs.isqrt().pow(2) == pairs && pairs.isqrt() % 100 == 0, "{pairs}");
                }
            });
        }
    });
    assert_eq!(count(&db, "SELECT COUNT(*) FROM t"), 20_000);
}

#[test]
fn groups_and_ties_come_in_one_order_on_any_number_of_threads() {
    let results = [1, 2, 4].map(|threads| {
        let db = Database::builder().threads(threads).build();
        run(&db, "CREATE TABLE t AS SELECT range * 7919 % 50021 AS k, range % 7 AS v FROM range(600000)");
        let queries = [
            "SELECT k, SUM(v), MAX(v::VARCHAR), COUNT(DISTINCT v), MEDIAN(v), SUM(v / 3) FROM t GROUP BY k",
            "FROM t ORDER BY v DESC LIMIT 5000 OFFSET 3",
            "FROM t WHERE v < 2 ORDER BY k % 100",
        ];
        queries.map(|sql| lines(&run(&db, sql)))
    });
    assert_eq!(results[0].each_ref().map(Vec::len), [50_021, 5000, 171_430]);
    assert!(results[0] == results[1] && results[0] == results[2]);
}

#[test]
fn a_large_sort_agrees_with_the_standard_library() {
    let db = database(
        "CREATE TABLE t AS SELECT (range * 7919 % 1009)::VARCHAR AS word, range AS n FROM range(300000)",
    );
    let mut expected: Vec<(String, i64)> =
        (0..300_000).map(|n| ((n * 7919 % 1009).to_string(), n)).collect();
    expected.sort_by(|a, b| b.0.cmp(&a.0).then(a.1.cmp(&b.1)));
    for (limit, rows) in [("", 0..300_000), ("LIMIT 700 OFFSET 9000", 9000..9700)] {
        let result = run(&db, &format!("FROM t ORDER BY word DESC, n {limit}"));
        assert!(
            result
                .rows()
                .map(|row| (row.get(0).unwrap(), row.get(1).unwrap()))
                .eq(expected[rows].iter().cloned())
        );
    }
}

#[test]
fn pages_come_from_one_snapshot_and_an_error_ends_them() {
    let db = Database::builder().threads(1).build();
    run(&db, "CREATE TABLE t AS FROM range(300000)");
    let mut rows = Vec::new();
    for page in db.stream("FROM t", ()).unwrap() {
        rows.extend(page.unwrap().rows().map(|row| row.get::<i64>(0).unwrap()));
        run(&db, "DELETE FROM t");
    }
    assert!(rows.into_iter().eq(0..300_000));
    let pages: Vec<_> =
        db.stream("SELECT 1 // (200000 - range) FROM range(900000)", ()).unwrap().collect();
    assert!(matches!(&pages[..], [Ok(_), Ok(_), Ok(_), Err(_)]), "{pages:?}");
}

#[test]
fn tpch_tables_have_their_published_sizes() {
    let db = database("CALL dbgen(sf = 0.01)");
    let sizes: Vec<u64> = db.tables().iter().map(|table| table.row_count()).collect();
    assert_eq!(sizes, [5, 25, 100, 1500, 2000, 8000, 15_000, 60_175]);
    assert_eq!(
        count(
            &db,
            "SELECT COUNT(*) FROM lineitem JOIN partsupp ON l_partkey = ps_partkey AND l_suppkey = ps_suppkey"
        ),
        60_175
    );
}
