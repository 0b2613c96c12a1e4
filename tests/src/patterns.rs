//! Several files as one table.

use crate::support::*;
use ballparkdb::Database;

#[test]
fn files_share_their_types_and_match_their_columns_by_name() {
    for format in ["csv", "jsonl", "parquet"] {
        let db = Database::new();
        let folder = tempfile::tempdir().unwrap();
        let path = |name: &str| format!("{}/{name}.{format}", folder.path().display());
        let save = |name, select| run(&db, &format!("COPY (SELECT {select}) TO '{}'", path(name)));
        let all = format!("FROM '{}'", path("*"));
        save("a", "1 AS n, 'x' AS word");
        save(".hidden", "0 AS other");
        assert_eq!(lines(&run(&db, &all)), ["1|x"]);
        assert_eq!(lines(&run(&db, &format!("FROM '{}'", path(".h*")))), ["0"]);
        save("b", "'y' AS word, 2.5::DOUBLE AS n");
        assert_eq!(lines(&run(&db, &all)), ["1.0|x", "2.5|y"], "{format}");

        run(&db, &format!("CREATE TABLE t (n DECIMAL(3, 1), word VARCHAR); COPY t {all}"));
        assert_eq!(lines(&run(&db, "FROM t")), ["1.0|x", "2.5|y"], "{format}");

        save("c[1]", "3 AS n, 'z' AS other");
        assert_eq!(lines(&run(&db, &format!("FROM '{}'", path("c[1]")))), ["3|z"]);
        if format != "jsonl" {
            let error = db.execute(&format!("COPY t {all}")).unwrap_err();
            assert!(
                error.message().contains(&format!("c[1].{format}: it has a column \"other\"")),
                "{error}"
            );
            assert_eq!(count(&db, "SELECT COUNT(*) FROM t"), 2);
        }
    }
}

#[test]
fn a_late_file_settles_a_notation_and_a_bad_one_is_named() {
    let db = Database::new();
    let folder = tempfile::tempdir().unwrap();
    let save = |name, text| std::fs::write(folder.path().join(name), text).unwrap();
    let all = format!("FROM '{}/**/*.csv'", folder.path().display());
    save("1.csv", "day,n\n01/02/2024,1\n");
    save("2.csv", "day,n\r\n");
    save("3.csv", "day,n\n13/02/2024,2\n");
    assert_eq!(lines(&run(&db, &all)), ["2024-02-01|1", "2024-02-13|2"]);
    save("4.csv", "day,n\n13/02/2024,2\n3\n");
    assert!(db.execute(&all).unwrap_err().message().contains("4.csv, line 3"));
    save("4.csv", "day;n\n13/02/2024;1,5\n");
    assert!(db.execute(&all).unwrap_err().message().contains("4.csv: its separator"));
}

#[cfg(target_os = "linux")]
#[test]
fn links_and_odd_names_beside_the_files_change_nothing() {
    use std::os::unix::ffi::OsStrExt;
    let folder = tempfile::tempdir().unwrap();
    let year = folder.path().join("2024");
    std::fs::create_dir(&year).unwrap();
    std::fs::write(year.join("a.csv"), "n\n1\n").unwrap();
    std::fs::write(year.join(std::ffi::OsStr::from_bytes(b"caf\xe9.txt")), "").unwrap();
    std::os::unix::fs::symlink(&year, folder.path().join("latest")).unwrap();
    let all = format!("FROM '{}/**/*.csv'", folder.path().display());
    assert_eq!(lines(&run(&Database::new(), &all)), ["1"]);
}
