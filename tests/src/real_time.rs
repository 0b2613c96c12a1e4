//! Handles, progress and overload, through the library. Nothing here depends on how long a query takes.

use crate::support::*;
use ballparkdb::{Database, ErrorKind, Estimate, Status, Stop};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::Duration;

const SETUP: &str = "CREATE TABLE t AS SELECT range * 7919 % 1000 AS x FROM range(1000000)";
const ENDLESS: &str = "SELECT SUM(range) FROM range(1000000000000000)";

fn submit(db: &Database, sql: &str) -> ballparkdb::Result<ballparkdb::Handle> {
    db.prepare(sql)?.submit(())
}

#[test]
fn a_handle_gives_what_a_call_would() {
    let db = database(SETUP);
    let sql = "ESTIMATE AVG(x) FROM t SEED 1";
    let handle = submit(&db, sql).unwrap();
    let expected = cell(&run(&db, sql));
    run(&db, "DROP TABLE t");
    while !handle.poll() {
        std::thread::yield_now();
    }
    assert_eq!(cell(&handle.wait().unwrap()), expected);
    assert_eq!(submit(&db, sql).unwrap().wait().unwrap_err().line(), Some(1));
}

#[test]
fn submitted_writes_all_commit_and_a_cancelled_one_does_not() {
    let db = database("CREATE TABLE t (x HUGEINT)");
    let endless = submit(&db, &format!("INSERT INTO t {ENDLESS}")).unwrap();
    let writes: Vec<_> =
        (0..20).map(|_| submit(&db, "INSERT INTO t VALUES (1)").unwrap()).collect();
    assert!(!endless.poll());
    endless.cancel();
    assert_eq!(endless.wait().unwrap_err().kind(), ErrorKind::Cancelled);
    assert!(writes.into_iter().all(|write| write.wait().unwrap().rows_affected() == 1));
    assert_eq!((count(&db, "SELECT COUNT(*) FROM t"), db.scheduler_stats().cancelled), (20, 1));
}

#[test]
fn submitted_writes_run_in_their_order() {
    let db = Database::new();
    let both = |n| [format!("CREATE TABLE t{n} (x INT)"), format!("INSERT INTO t{n} VALUES (1)")];
    let handles: Vec<_> = (0..50).flat_map(both).map(|sql| submit(&db, &sql).unwrap()).collect();
    assert!(handles.into_iter().all(|handle| handle.wait().is_ok()));
}

#[test]
fn a_full_queue_refuses_until_there_is_room() {
    let db = Database::builder().threads(1).queue_limit(3).build();
    let mut handles = Vec::new();
    let refusal = loop {
        match submit(&db, ENDLESS) {
            Ok(handle) => handles.push(handle),
            Err(error) => break error,
        }
        assert!(handles.len() < 1000);
    };
    assert!(refusal.kind() == ErrorKind::Overloaded && refusal.message().contains("limit of 3"));
    assert!(handles.len() >= 3 && db.scheduler_stats().refused == 1);
    // A statement with a deadline outranks them all, and needs no place in the queue.
    assert_eq!(count(&db, "ESTIMATE COUNT(*) FROM range(1) DEADLINE 60 s"), 1);
    drop(handles);
    while db.scheduler_stats().waiting > 0 {
        std::thread::yield_now();
    }
    assert_eq!(count(&db, "SELECT 2"), 2);
}

#[test]
fn a_panic_in_one_query_fails_that_query_alone() {
    let db = database(SETUP);
    let other = submit(&db, "SELECT COUNT(DISTINCT x) FROM t").unwrap();
    let panics = db
        .prepare("ESTIMATE AVG(x) FROM t WITHIN 0")
        .unwrap()
        .on_progress(Duration::ZERO, |_| panic!("boom"));
    for result in [panics.query(()), panics.submit(()).unwrap().wait()] {
        assert_eq!(result.unwrap_err().kind(), ErrorKind::Internal);
    }
    assert_eq!(
        (other.wait().unwrap().get::<i64>(0, 0), count(&db, "SELECT MAX(x) FROM t")),
        (Ok(1000), 999)
    );
}

/// Runs an estimate, and cancels it once `is_enough` returns true. Returns the cells of its
/// progress reports, and its result.
fn watch(
    db: &Database,
    sql: &str,
    is_enough: fn(&Estimate) -> bool,
) -> (Vec<Estimate>, ballparkdb::QueryResult) {
    let shown = Arc::new(Mutex::new(Vec::new()));
    let stop = Arc::new(AtomicBool::new(false));
    let seen = Arc::clone(&shown);
    let signal = Arc::clone(&stop);
    let statement =
        db.prepare(sql).unwrap().cancelled_by(stop).on_progress(Duration::ZERO, move |so_far| {
            assert_eq!(so_far.estimate().unwrap().stop(), Stop::Running);
            signal.store(is_enough(&cell(so_far)), Relaxed);
            seen.lock().unwrap().push(cell(so_far));
        });
    let result = statement.query(()).unwrap();
    (shown.lock().unwrap().clone(), result)
}

#[test]
fn within_zero_narrows_on_its_way_to_the_exact_answer() {
    let (shown, result) = watch(&database(SETUP), "ESTIMATE AVG(x) FROM t WITHIN 0", |_| false);
    let widths: Vec<f64> =
        shown.iter().map(|cell| cell.interval().end() - cell.interval().start()).collect();
    assert!(widths.len() >= 4 && widths.is_sorted_by(|a, b| a > b), "{widths:?}");
    assert_eq!((cell(&result).status(), result.get::<f64>(0, 0)), (Status::Exact, Ok(499.5)));
}

#[test]
fn watching_does_not_change_a_seeded_result() {
    let db = database(SETUP);
    let sql = "ESTIMATE SUM(x) FROM t WHERE x % 9 = 0 WITHIN 2% SEED 4";
    let (shown, result) = watch(&db, sql, |_| false);
    assert!(shown.len() > 1 && cell(&result) == cell(&run(&db, sql)));
}

/// Simulates the worst case of optional stopping: a user who stops at the first interval that
/// misses.
#[test]
fn intervals_hold_whenever_the_user_stops() {
    let db = database(SETUP);
    let mut fooled = 0;
    for seed in 0..1000 {
        let sql = format!("ESTIMATE AVG(x) FROM t WITHIN 0.2% CONFIDENCE 80% SEED {seed}");
        let (shown, result) = watch(&db, &sql, |cell| !holds(cell, 499.5));
        if result.estimate().unwrap().stop() == Stop::Cancelled {
            assert_eq!(Some(&cell(&result)), shown.last());
            fooled += 1;
        }
    }
    // Plain 80% intervals would fool such a user about half the time.
    assert!((1..=200).contains(&fooled), "{fooled}");
}

#[test]
fn a_periodic_query_sees_new_rows_and_counts_its_misses() {
    let db = database("CREATE TABLE t (x INT)");
    let mut ticks = db
        .prepare("ESTIMATE COUNT(*) FROM t")
        .unwrap()
        .every(Duration::from_millis(1), ())
        .unwrap();
    for rows in 0..5 {
        assert!(holds(&cell(&ticks.next().unwrap().unwrap()), rows.into()));
        run(&db, "INSERT INTO t VALUES (1)");
    }
    assert_eq!(ticks.ticks() - ticks.skipped(), 5);
    let mut doomed = db.prepare(ENDLESS).unwrap().every(Duration::from_millis(1), ()).unwrap();
    assert!(doomed.by_ref().take(3).all(|result| result.unwrap_err().kind() == ErrorKind::Timeout));
    assert_eq!(doomed.missed(), doomed.ticks());
    assert!(db.prepare("SELECT 1").unwrap().every(Duration::ZERO, ()).is_err());
}

#[test]
fn memory_comes_back_after_a_timeout() {
    let db = Database::builder().memory_limit(100_000_000).build();
    for _ in 0..5 {
        let error = db
            .execute("SELECT range, COUNT(*) FROM range(1000000000) GROUP BY 1 DEADLINE 20 ms")
            .unwrap_err();
        assert!(matches!(error.kind(), ErrorKind::Timeout | ErrorKind::Limit));
        assert_eq!(run(&db, "FROM range(11000000)").row_count(), 11_000_000);
    }
}
