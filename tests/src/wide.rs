//! Statements with very many tables, columns or joins. At these sizes, work that grew with the square of
//! them would hold the tests up for minutes; `bench/growth.py` measures the growth.

use crate::support::*;
use ballparkdb::{Database, Stop};

fn list(items: usize, item: impl Fn(usize) -> String) -> String {
    (0..items).map(item).collect::<Vec<_>>().join(", ")
}

#[test]
fn twenty_thousand_tables() {
    let folder = tempfile::tempdir().unwrap();
    let open = || Database::builder().sync_commits(false).open(folder.path().join("db")).unwrap();
    let db = open();
    for table in 0..20_000 {
        run(&db, &format!("CREATE TABLE t{table} (x INT PRIMARY KEY)"));
    }
    run(&db, "INSERT INTO T19999 VALUES (7); DROP TABLE t0; CREATE OR REPLACE TABLE t1 (y INT)");
    run(&db, "CREATE INDEX t0_x_idx ON t2 (x); CREATE INDEX t1_x_idx ON t2 (x)");
    assert!(db.execute("CREATE INDEX t3_x_idx ON t2 (x)").is_err());
    drop(db);
    let db = open();
    let tables = db.tables();
    assert_eq!((tables.len(), tables[0].name(), tables[19_998].name()), (19_999, "t2", "t1"));
    assert_eq!(count(&db, "FROM t19999"), 7);
}

#[test]
fn twenty_thousand_columns() {
    const COLUMNS: usize = 20_000;
    let values = list(COLUMNS, |column| format!("range + {column} AS c{column}"));
    let db = database(&format!("CREATE TABLE t AS SELECT {values} FROM range(3)"));
    let last_cell = |sql: String| run(&db, &sql).get::<i64>(0, COLUMNS - 1).unwrap();
    let columns = list(COLUMNS, |column| format!("C{column}"));
    assert_eq!(last_cell(format!("SELECT {columns} FROM t ORDER BY {columns}")), 19_999);
    assert_eq!(last_cell(format!("SELECT {columns} FROM (FROM t LIMIT 1) GROUP BY ALL")), 19_999);
    let sums = list(COLUMNS, |column| format!("SUM(t.c{column})::BIGINT"));
    assert_eq!(last_cell(format!("SELECT {sums} FROM t")), 60_000);

    run(
        &db,
        &format!("CREATE TABLE u AS SELECT {} FROM t", list(4000, |column| format!("c{column}"))),
    );
    let summary = lines(&run(&db, "SUMMARIZE u"));
    assert!(summary.len() == 4000 && summary[3999].starts_with("c3999|BIGINT|3999|4001|3|4000.0|"));
}

#[test]
fn twenty_thousand_estimates() {
    let db = database("CREATE TABLE t AS SELECT range % 10 AS x FROM range(20000)");
    let sums = list(20_000, |addend| format!("AVG(x + {addend})"));
    let result = run(&db, &format!("ESTIMATE {sums} FROM t SAMPLING random SEED 1"));
    assert_eq!(result.estimate().unwrap().stop(), Stop::BoundMet);
    assert!(holds(&result.get(0, 19_999).unwrap(), 20_003.5));
}

#[test]
fn a_long_series_of_full_joins() {
    let db = Database::new();
    let table = |number: usize| {
        format!(
            "(SELECT range AS x, {number} AS v{number} FROM range({number}, {number} + 3)) t{number}"
        )
    };
    let joins = (1..60)
        .fold(table(0), |from, number| format!("{from} FULL JOIN {} USING (x)", table(number)));
    let sql = format!("SELECT COUNT(*), SUM(x), COUNT(v0), COUNT(v30), SUM(t59.x) FROM {joins}");
    assert_eq!(lines(&run(&db, &sql)), ["62|1891|3|3|180"]);
}
