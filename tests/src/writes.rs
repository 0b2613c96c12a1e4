//! Transactions, the appender, and tables that change while they are being queried.

use crate::support::{assert_covers, cell, count, database, holds, is_thorough, lines, run};
use ballparkdb::{Connection, Database, ErrorKind, Value};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

const TEN_ROWS: &str = "CREATE TABLE t AS SELECT range AS x FROM range(10)";

fn rows(connection: &Connection) -> i64 {
    connection.execute("SELECT COUNT(*) FROM t").unwrap().get(0, 0).unwrap()
}

#[test]
fn a_transaction_is_seen_whole_or_not_at_all() {
    let db = database(TEN_ROWS);
    let writer = db.connect();
    let reader = db.connect();
    let insert = writer.prepare("INSERT INTO t VALUES (?)").unwrap();
    let paged = writer.prepare("FROM t").unwrap();
    writer.execute("BEGIN; CREATE TABLE u AS FROM t").unwrap();
    insert.query([1]).unwrap();
    insert.submit([2]).unwrap().wait().unwrap();
    assert!(insert.query(["no number"]).is_err() && writer.is_in_transaction());
    assert_eq!(paged.stream(()).map(|page| page.unwrap().row_count()).sum::<usize>(), 12);
    reader.execute("BEGIN").unwrap();
    assert_eq!(
        (rows(&writer), rows(&reader), writer.tables().len(), db.tables().len()),
        (12, 10, 2, 1)
    );
    assert_eq!(db.execute("DELETE FROM t DEADLINE 5 ms").unwrap_err().kind(), ErrorKind::Timeout);
    writer.execute("COMMIT").unwrap();
    assert_eq!((rows(&reader), count(&db, "SELECT COUNT(*) FROM t")), (10, 12));
    assert!(
        reader
            .execute("DELETE FROM t")
            .unwrap_err()
            .message()
            .contains("another write has committed")
    );
    reader.execute("ROLLBACK; BEGIN; DELETE FROM t").unwrap();
    drop(reader);
    run(&db, "INSERT INTO t VALUES (3)");
    assert_eq!(rows(&writer), 13);
}

#[test]
fn misused_transactions_say_what_is_wrong() {
    let db = database(TEN_ROWS);
    for (sql, cause) in [
        ("COMMIT", "no transaction is open"),
        ("ROLLBACK", "no transaction is open"),
        ("BEGIN; START TRANSACTION", "open already"),
        ("BEGIN TRANSACTION READ ONLY; DELETE FROM t", "READ ONLY"),
    ] {
        assert!(db.connect().execute(sql).unwrap_err().message().contains(cause), "{sql}");
    }
}

#[test]
fn transactions_that_read_and_then_write_lose_no_update() {
    let db = database("CREATE TABLE t AS SELECT 0 AS n");
    std::thread::scope(|scope| {
        for connection in (0..4).map(|_| db.connect()) {
            scope.spawn(move || {
                for _ in 0..100 {
                    let n: i64 =
                        connection.execute("BEGIN READ WRITE; FROM t").unwrap().get(0, 0).unwrap();
                    connection.execute(&format!("UPDATE t SET n = {n} + 1; COMMIT")).unwrap();
                }
            });
        }
    });
    assert_eq!(count(&db, "FROM t"), 400);
}

#[test]
fn an_appender_converts_as_insert_does_and_keeps_rows_that_failed_to_flush() {
    let db = database("CREATE TABLE t (id TINYINT PRIMARY KEY, price DECIMAL(4, 1), day DATE)");
    let mut appender = db.appender("T").unwrap();
    appender.append((1, 2.25, "2024-02-29")).unwrap();
    appender.append(("2", 7, Value::Date(0))).unwrap();
    assert!(
        appender.append((3, 1, "2023-02-29")).unwrap_err().message().contains(r#"column "day""#)
    );
    assert!(appender.append((300, 1, Value::Null)).unwrap_err().message().contains("out of range"));
    assert!(appender.append((3, 1)).unwrap_err().message().contains("has 3 columns"));
    run(&db, "INSERT INTO t (id) VALUES (2)");
    assert_eq!(appender.flush().unwrap_err().kind(), ErrorKind::Constraint);
    run(&db, "DELETE FROM t");
    assert_eq!(appender.flush().unwrap(), 2);
    appender.append((4, 1, Value::Null)).unwrap();
    appender.discard();
    appender.append((5, 1, Value::Null)).unwrap();
    drop(appender);
    assert_eq!(lines(&run(&db, "FROM t")), ["1|2.3|2024-02-29", "2|7.0|1970-01-01", "5|1.0|NULL"]);

    let mut stale = db.appender("t").unwrap();
    stale.append((6, 1, Value::Null)).unwrap();
    run(&db, "CREATE OR REPLACE TABLE t (a VARCHAR, b VARCHAR, c VARCHAR)");
    assert!(stale.flush().unwrap_err().message().contains("have changed"));
}

#[test]
fn an_appenders_bad_rows_never_hold_up_its_good_ones() {
    for begin in ["SELECT 1", "BEGIN"] {
        let db =
            database("CREATE TABLE t (id INT PRIMARY KEY, tag VARCHAR UNIQUE, x INT NOT NULL)");
        run(&db, "INSERT INTO t VALUES (7, 'old', -1)");
        let connection = db.connect();
        connection.execute(begin).unwrap();
        let mut appender = connection.appender("t").unwrap();
        (0..5000).for_each(|id| appender.append((id, format!("tag {id}"), id)).unwrap());
        for nulls in [(None, "a", Some(0)), (Some(-1), "a", None)] {
            assert_eq!(appender.append(nulls).unwrap_err().kind(), ErrorKind::Constraint);
        }
        // The last row is accepted, because the earlier row with the same tag is left out.
        for (id, tag) in [(3, "again"), (5000, "tag 9"), (5001, "again")] {
            appender.append((id, tag, -2)).unwrap();
        }
        assert!(appender.flush().unwrap_err().message().contains("duplicate key"));
        assert_eq!(rows(&connection), 1);

        // A new duplicate fails the next flush, and is left out when the appender is dropped.
        appender.append((0, "late", -3)).unwrap();
        appender.append((5002, Value::Null, -3)).unwrap();
        assert_eq!(appender.flush().unwrap_err().kind(), ErrorKind::Constraint);
        assert_eq!(rows(&connection), 5001);
        appender.append((1, "last", -4)).unwrap();
        appender.append((5003, "last", -4)).unwrap();
        drop(appender);
        let odd = connection.execute("FROM t WHERE x <> id ORDER BY id").unwrap();
        assert_eq!(lines(&odd), ["7|old|-1", "5001|again|-2", "5002|NULL|-3", "5003|last|-4"]);
    }
}

#[test]
fn an_appender_blames_no_row_for_a_transaction_that_may_not_write() {
    let db = database(TEN_ROWS);
    let connection = db.connect();
    connection.execute("BEGIN READ ONLY").unwrap();
    let mut appender = connection.appender("t").unwrap();
    appender.append([10]).unwrap();
    assert!(appender.flush().is_err() && appender.flush().is_err());
    connection.execute("ROLLBACK").unwrap();
    assert_eq!(appender.flush().unwrap(), 1);
}

/// Two million rows pass through a table whose memory limit holds only a tenth of them.
#[test]
fn a_sliding_window_runs_in_steady_memory() {
    for deadline in ["", "DEADLINE 100 s"] {
        let db = Database::builder().memory_limit(12_000_000).build();
        run(&db, "CREATE TABLE t (ts BIGINT, x DOUBLE, y DOUBLE); CREATE INDEX ON t (ts)");
        let mut appender = db.appender("t").unwrap();
        for tick in 0..700i64 {
            (0..3000).for_each(|row| {
                appender.append((tick, f64::from(row).sin(), f64::from(row).cos())).unwrap()
            });
            appender.flush().unwrap();
            run(&db, &format!("DELETE FROM t WHERE ts <= {tick} - 10 {deadline}"));
            assert_eq!(
                count(&db, &format!("SELECT COUNT(*) FROM t WHERE ts > {tick} - 5")),
                3000 * (tick + 1).min(5)
            );
        }
        assert_eq!(db.tables()[0].row_count(), 30_000);
    }
}

#[test]
fn intervals_hold_after_most_rows_are_deleted() {
    // With a deadline, deleted rows stay in their segments. Without one, the segments are
    // compacted.
    for deadline in ["", "DEADLINE 100 s"] {
        let db = database(
            "CREATE TABLE t AS SELECT range AS id, range * 7919 % 1000 AS x FROM range(1500000)",
        );
        run(&db, &format!("DELETE FROM t WHERE id * 104729 % 1009 > 100 {deadline}"));
        assert_covers(&db, "SUM(x) FROM t WHERE id < 900000", "WITHIN 5% SAMPLING random");
    }
}

#[test]
fn intervals_hold_while_a_writer_runs() {
    let db = database(
        "CREATE TABLE t AS SELECT range // 500 AS ts, range % 100 AS x FROM range(200000)",
    );
    let is_done = AtomicBool::new(false);
    let missed = std::thread::scope(|scope| {
        scope.spawn(|| {
            let mut appender = db.appender("t").unwrap();
            for tick in (400i64..).take_while(|_| !is_done.load(Relaxed)) {
                (0..500).for_each(|row| appender.append((tick, (row * tick) % 300)).unwrap());
                appender.flush().unwrap();
                run(&db, &format!("DELETE FROM t WHERE ts <= {tick} - 400"));
            }
        });
        let reader = db.connect();
        let misses = |seed: &u32| {
            let truth = reader
                .execute("BEGIN; SELECT SUM(x)::DOUBLE FROM t")
                .ok()
                .and_then(|sum| sum.get(0, 0).ok());
            let estimate = reader
                .execute(&format!("ESTIMATE SUM(x) FROM t WITHIN 3% SAMPLING random SEED {seed}"));
            let _ = reader.execute("COMMIT");
            !truth
                .zip(estimate.ok())
                .is_some_and(|(truth, estimate)| holds(&cell(&estimate), truth))
        };
        let missed = (0..1000).filter(misses).count();
        is_done.store(true, Relaxed);
        missed
    });
    // The tables depend on timing. A true 95% interval misses over 85 of 1,000 once in a million runs.
    assert!(missed <= 85, "{missed}");
}

/// Background merges finish between a transaction's reads and writes, and during them.
#[test]
fn maintenance_conflicts_with_no_transaction_and_loses_no_delete() {
    let folder = tempfile::tempdir().unwrap();
    let open = || Database::builder().sync_commits(false).open(folder.path().join("db")).unwrap();
    let db = open();
    let connection = db.connect();
    run(&db, "CREATE TABLE t (x BIGINT PRIMARY KEY)");
    let mut appender = db.appender("t").unwrap();
    let flushes = if is_thorough() { 300 } else { 100 };
    for start in (0..flushes).map(|flush| flush * 4096i64) {
        (start..start + 4096).for_each(|x| appender.append([x]).unwrap());
        appender.flush().unwrap();
        connection.execute("BEGIN; SELECT SUM(x) FROM t").unwrap();
        for rest in [0, 1] {
            let doomed = format!("x % 4096 = {} AND x % 2 = {rest}", start / 4096);
            connection.execute(&format!("DELETE FROM t WHERE {doomed}")).unwrap();
        }
        connection.execute("COMMIT").unwrap();
    }
    drop((appender, connection));
    let is_kept = format!("NOT (x % 4096 < {flushes} AND x % 4096 >= x // 4096)");
    let summary = |db: &Database, from: &str| {
        lines(&run(db, &format!("SELECT COUNT(*), SUM(x) FROM {from}")))
    };
    let expected = summary(&db, &format!("range({flushes} * 4096) r(x) WHERE {is_kept}"));
    assert_eq!(summary(&db, "t"), expected);
    drop(db);
    assert_eq!(summary(&open(), "t"), expected);
}
