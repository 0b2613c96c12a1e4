//! Stored databases: what they keep, and that every format version still opens.

use crate::support::{cell, lines, run};
use ballparkdb::{Database, ErrorKind};
use std::path::Path;

/// Each file in `stored/` is what this script gave, run by a release of that format version. From version 2,
/// `script2.sql` followed.
const SCRIPT: &str = include_str!("../stored/script.sql");

fn everything(db: &Database) -> Vec<Vec<String>> {
    let described = |table: &ballparkdb::TableInfo| {
        let name = table.name();
        let indexes = table.indexes().iter().map(|index| index.name().to_owned()).collect();
        [
            lines(&run(db, &format!("DESCRIBE {name}"))),
            lines(&run(db, &format!("FROM {name}"))),
            indexes,
        ]
    };
    db.tables().iter().flat_map(described).chain([lines(&run(db, "FROM busiest"))]).collect()
}

#[test]
fn every_format_version_opens_whole() {
    let expected = everything(&crate::support::database(SCRIPT));
    for version in 1..=2 {
        let folder = tempfile::tempdir().unwrap();
        let name = format!("v{version}.ballpark");
        let path = folder.path().join(&name);
        std::fs::copy(Path::new(env!("CARGO_MANIFEST_DIR")).join("stored").join(name), &path)
            .unwrap();
        let db = Database::open(&path).unwrap();
        assert!(everything(&db) == expected);
        assert_eq!(
            db.execute("INSERT INTO kinds (id) VALUES (1)").unwrap_err().kind(),
            ErrorKind::Constraint
        );
        let samples: &[&str] = if version < 2 {
            &[]
        } else {
            &["by_rows|events|200 ROWS|2|0.5|0.25", "by_share|events|10%|2|0.9|NULL"]
        };
        assert_eq!(lines(&run(&db, "SHOW SAMPLES")), samples);
        // The first write brings the file to the present version.
        run(&db, "CREATE VIEW later AS FROM events");
        drop(db);
        assert_eq!(std::fs::read(&path).unwrap()[8], 2);
        assert!(everything(&Database::open(&path).unwrap()) == expected);
    }
}

#[test]
fn reopening_changes_no_row_and_no_seeded_estimate() {
    let folder = tempfile::tempdir().unwrap();
    let open = || Database::open(folder.path().join("db")).unwrap();
    let state = |db: &Database| {
        let estimate = run(
            db,
            "ESTIMATE SUM(size) FROM events WHERE kind <> 'k1' WITHIN 20% SAMPLING random SEED 3",
        );
        (everything(db), cell(&estimate))
    };
    let db = open();
    run(&db, SCRIPT);
    let before = state(&db);
    assert!(Database::open(folder.path().join("db")).unwrap_err().message().contains("in use"));
    drop(db);
    for sql in ["CHECKPOINT", "SELECT 1"] {
        let db = open();
        assert!(state(&db) == before);
        run(&db, sql);
    }
}

#[cfg(unix)]
#[test]
fn a_file_that_was_moved_takes_no_write_and_harms_no_other() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("db");
    let moved = Database::open(&path).unwrap();
    std::fs::rename(&path, folder.path().join("old")).unwrap();
    Database::open(&path).unwrap().execute("CREATE TABLE other (n INT)").unwrap();
    for write in ["CREATE TABLE t (n INT)", "CHECKPOINT"] {
        assert!(moved.execute(write).unwrap_err().message().contains("moved"));
    }
    assert_eq!(Database::open(&path).unwrap().tables()[0].name(), "other");
    let as_csv = Database::new().query("FROM read_csv(?)", [path.to_str().unwrap()]);
    assert!(as_csv.unwrap_err().message().contains("--db"));
}
