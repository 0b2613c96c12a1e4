//! A forked child harms neither its parent's database nor itself.
#![allow(unsafe_code)]

use crate::support::*;
use ballparkdb::{Database, ErrorKind};
use std::io::{PipeReader, Read, Write, pipe};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

const ALONE: &str = "BALLPARK_TEST_IS_ALONE";

/// Runs the test in a process of its own, so that no other test's thread holds a lock as it forks.
fn alone(test: impl FnOnce()) {
    if std::env::var_os(ALONE).is_some() {
        return test();
    }
    let name = std::thread::current().name().unwrap().to_owned();
    let mut command = std::process::Command::new(std::env::current_exe().unwrap());
    let output = command.args([&name, "--exact", "--nocapture"]).env(ALONE, "1").output().unwrap();
    let printed = String::from_utf8_lossy(&output.stdout);
    assert!(printed.contains("1 passed"), "{printed}{}", String::from_utf8_lossy(&output.stderr));
}

struct Child(libc::pid_t);

impl Child {
    /// Runs `work` in a forked child, which is killed if it hangs. The parent gets `inherited` back.
    fn fork<T>(inherited: T, work: impl FnOnce(T)) -> (Self, T) {
        // SAFETY: the child exits below, and never returns into the test harness.
        let id = unsafe { libc::fork() };
        assert!(id >= 0);
        if id > 0 {
            return (Self(id), inherited);
        }
        // SAFETY: the call only sets a timer.
        unsafe { libc::alarm(60) };
        let failed = catch_unwind(AssertUnwindSafe(|| work(inherited))).is_err();
        // SAFETY: the call only ends the process.
        unsafe { libc::_exit(failed.into()) }
    }

    fn assert_succeeds(self) {
        let mut status = 0;
        // SAFETY: the status outlives the call.
        assert_eq!(unsafe { libc::waitpid(self.0, &raw mut status, 0) }, self.0);
        assert_eq!(status, 0, "the child failed or hung");
    }
}

fn await_byte(mut reader: &PipeReader) {
    reader.read_exact(&mut [0]).unwrap();
}

fn with_table(path: &Path) -> Database {
    let db = Database::builder().sync_commits(false).open(path).unwrap();
    run(&db, "CREATE TABLE IF NOT EXISTS t (x BIGINT); INSERT INTO t VALUES (0)");
    db
}

#[test]
fn a_child_that_only_exits_leaves_the_file_alone() {
    alone(|| {
        for torn_tail in ["", "half of a commit"] {
            let folder = tempfile::tempdir().unwrap();
            let path = folder.path().join("db");
            drop(with_table(&path));
            let mut file = std::fs::File::options().append(true).open(&path).unwrap();
            file.write_all(torn_tail.as_bytes()).unwrap();
            let db = Database::open(&path).unwrap();
            if torn_tail.is_empty() {
                run(&db, "DELETE FROM t; INSERT INTO t VALUES (0)");
            }
            let (reader, mut writer) = pipe().unwrap();
            let (child, db) = Child::fork(db, |db| {
                await_byte(&reader);
                drop(db);
            });
            (0..100).for_each(|_| _ = run(&db, "INSERT INTO t VALUES (1)"));
            let written = std::fs::read(&path).unwrap();
            writer.write_all(&[0]).unwrap();
            child.assert_succeeds();
            assert!(std::fs::read(&path).unwrap() == written);
            drop(db);
            assert_eq!(count(&Database::open(&path).unwrap(), "SELECT COUNT(*) FROM t"), 101);
        }
    });
}

#[test]
fn whatever_a_child_inherits_fails_at_once_though_the_parent_is_busy() {
    alone(|| {
        let folder = tempfile::tempdir().unwrap();
        let db = with_table(&folder.path().join("db"));
        let is_done = AtomicBool::new(false);
        let busy = || {
            while !is_done.load(Relaxed) {
                run(&db, "INSERT INTO t VALUES (1); SELECT SUM(range) FROM range(300000)");
            }
        };
        let fork_once = || {
            let connection = db.connect();
            connection.execute("BEGIN; FROM t LIMIT 1").unwrap();
            let mut appender = db.appender("t").unwrap();
            appender.append([2]).unwrap();
            let mut pages = db.stream("FROM range(1000000)", ()).unwrap();
            pages.next().unwrap().unwrap();
            let submit = |sql| db.prepare(sql).unwrap().submit(()).unwrap();
            let handles = [submit("SELECT 1"), submit("INSERT INTO t VALUES (3)")];
            let inherited = (connection, appender, pages, handles);
            let (child, _) = Child::fork(inherited, |inherited| {
                let (connection, mut appender, mut pages, handles) = inherited;
                let mut errors = vec![
                    db.execute("INSERT INTO t VALUES (-1)").unwrap_err(),
                    db.query("ESTIMATE COUNT(*) FROM t", ()).unwrap_err(),
                    db.prepare("SELECT 1").unwrap().submit(()).unwrap_err(),
                    db.stream("FROM t", ()).unwrap().next().unwrap().unwrap_err(),
                    connection.execute("COMMIT").unwrap_err(),
                    appender.flush().unwrap_err(),
                    pages.next().unwrap().unwrap_err(),
                ];
                assert!(pages.next().is_none() && handles.iter().all(|handle| handle.poll()));
                errors.extend(handles.map(|handle| handle.wait().unwrap_err()));
                for error in errors {
                    assert!(error.kind() == ErrorKind::Unsupported, "{error}");
                    assert!(error.message().contains("fork"), "{error}");
                }
                assert_eq!(db.scheduler_stats().running, 0);
                let own = Database::new();
                assert_eq!(count(&own, "SELECT MAX(range) FROM range(3000000)"), 2_999_999);
            });
            child.assert_succeeds();
        };
        std::thread::scope(|scope| {
            scope.spawn(busy);
            let forked = catch_unwind(AssertUnwindSafe(|| (0..30).for_each(|_| fork_once())));
            is_done.store(true, Relaxed);
            forked.unwrap();
        });
        assert_eq!(count(&db, "SELECT COUNT(*) FROM t WHERE x < 0"), 0);
    });
}

#[test]
fn a_child_that_outlives_its_parent_does_not_keep_the_lock() {
    alone(|| {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("db");
        let (reader, mut writer) = pipe().unwrap();
        let (parent, ()) = Child::fork((), |()| {
            let db = with_table(&path);
            run(&db, "CHECKPOINT");
            let (_, db) = Child::fork(db, |_db| await_byte(&reader));
            // The process exits without closing the database, as it would in a crash.
            std::mem::forget(db);
        });
        parent.assert_succeeds();
        let reopened = Database::open(&path);
        writer.write_all(&[0]).unwrap();
        assert_eq!(count(&reopened.unwrap(), "SELECT COUNT(*) FROM t"), 1);
    });
}

#[test]
fn children_draw_different_random_numbers() {
    alone(|| {
        let draw = || {
            let db = database("CREATE TABLE t AS FROM range(10)");
            let seed = run(&db, "ESTIMATE COUNT(*) FROM t").estimate().unwrap().seed();
            [seed, number(&db, "SELECT random()").to_bits()]
        };
        let mut drawn = std::collections::HashSet::from(draw());
        let (mut reader, mut writer) = pipe().unwrap();
        for _ in 0..3 {
            let report =
                |()| writer.write_all(draw().map(u64::to_le_bytes).as_flattened()).unwrap();
            Child::fork((), report).0.assert_succeeds();
            let mut bytes = [[0; 8]; 2];
            reader.read_exact(bytes.as_flattened_mut()).unwrap();
            drawn.extend(bytes.map(u64::from_le_bytes));
        }
        assert_eq!(drawn.len(), 8);
    });
}
