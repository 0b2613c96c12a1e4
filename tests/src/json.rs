//! Reading and writing JSON Lines.

use crate::csv::file;
use crate::support::*;
use ballparkdb::{Database, Error, QueryResult};

fn read(text: &str) -> Result<QueryResult, Error> {
    let file = file(text);
    Database::new().execute(&format!("FROM '{}'", file.path().display()))
}

#[test]
fn keys_become_columns_of_the_types_that_every_line_allows() {
    let first = r#"{"id": 1, "zip": "123", "at": "2024-01-31", "tags": [1, {"a": 2}], "ok": true, "any": 1}"#;
    let last = r#"{"any": "\u00e9\n", "id": 2.5, "late": 99999999999999999999, "ok": null}"#;
    let result = read(&format!("{first}\r\n\n{}{last}", "{}\n".repeat(100_000))).unwrap();
    assert_eq!(
        schema(&result),
        "id DOUBLE, zip VARCHAR, at DATE, tags VARCHAR, ok BOOLEAN, any VARCHAR, late HUGEINT"
    );
    let lines = lines(&result);
    assert_eq!(lines[0], r#"1.0|123|2024-01-31|[1, {"a": 2}]|true|1|NULL"#);
    assert_eq!(lines[100_001], "2.5|NULL|NULL|NULL|NULL|é\n|99999999999999999999");
}

#[test]
fn a_bad_line_is_named() {
    for (second, cause) in [
        ("[1]", "line 2: invalid type: sequence, expected an object"),
        (r#"{"a": 1"#, "line 2: EOF"),
        (r#"{"a": 1} {"a": 2}"#, "line 2: trailing characters"),
        (r#"{"a": 1, "a": 2}"#, "line 2, key \"a\": it appears twice"),
    ] {
        let error = read(&format!("{{\"a\": 0}}\n{second}\n")).unwrap_err();
        assert!(error.message().contains(cause), "{error}");
    }
    let keyed: String = (0..2001).map(|n| format!("{{\"k{n}\": 1}}\n")).collect();
    assert!(read(&keyed).unwrap_err().message().contains("over 2000 different keys"));
}

#[test]
fn what_is_written_is_copied_back_by_name() {
    let db = database(
        r#"CREATE TABLE t (n DECIMAL(20, 2), "a""b" VARCHAR, x DOUBLE, day DATE);
           INSERT INTO t VALUES (123456789012345678.91, '"\', 'inf', '2024-01-31'), (NULL, '', 0.5, NULL);
           CREATE TABLE back AS SELECT day, x, "a""b", n FROM t LIMIT 0"#,
    );
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("t.jsonl.gz").display().to_string();
    let copied = run(
        &db,
        &format!("COPY (SELECT *, 1 AS more FROM t) TO '{path}'; COPY back FROM '{path}'"),
    );
    assert_eq!(warning_codes(&copied), ["column_left_out"]);
    assert_eq!(
        lines(&run(&db, r#"SELECT n, "a""b", x, day FROM back"#)),
        lines(&run(&db, "FROM t"))
    );
}
