//! Runs the scripts in `sql/`. `oracle/check_scripts.py` runs the same ones on DuckDB.

use ballparkdb::{Database, Error, Value};
use sqllogictest::{DBOutput, DefaultColumnType, Runner};
use std::path::Path;

struct Engine(Database, fn(Value) -> String);

impl sqllogictest::DB for Engine {
    type Error = Error;
    type ColumnType = DefaultColumnType;

    fn run(&mut self, sql: &str) -> Result<DBOutput<DefaultColumnType>, Error> {
        let result = self.0.execute(sql)?;
        if result.columns().is_empty() {
            return Ok(DBOutput::StatementComplete(result.rows_affected()));
        }
        let show = |value: Value| {
            Some(self.1(value)).filter(|text| !text.is_empty()).unwrap_or("(empty)".into())
        };
        let rows = result.rows().map(|row| row.values().map(show).collect()).collect();
        Ok(DBOutput::Rows { types: vec![DefaultColumnType::Any; result.columns().len()], rows })
    }

    fn engine_name(&self) -> &str {
        "ballpark"
    }
}

fn assert_scripts_pass(folder: &Path, show: fn(Value) -> String, preamble: &str) {
    let scripts: Vec<_> = folder.read_dir().unwrap().collect();
    assert!(!scripts.is_empty());
    let mut failures = String::new();
    for script in scripts {
        let mut runner = Runner::new(move || async move { Ok(Engine(Database::new(), show)) });
        runner.run_script(preamble).unwrap();
        for record in sqllogictest::parse_file(script.as_ref().unwrap().path()).unwrap() {
            failures.extend(
                runner.run(record).err().map(|failure| format!("{}\n", failure.display(false))),
            );
        }
    }
    assert!(failures.is_empty(), "{failures}");
}

#[test]
fn every_script_gives_its_expected_output() {
    assert_scripts_pass(
        &Path::new(env!("CARGO_MANIFEST_DIR")).join("sql"),
        |value| value.to_string(),
        "",
    );
}

#[test]
fn the_corpus_from_sqlite_gives_its_recorded_answers() {
    let Some(folder) = crate::support::corpus("sqllogictest") else { return };
    // The corpus has only whole numbers, which it writes with no decimal point.
    let show = |value: Value| match value.as_f64() {
        Some(number) if number.fract() == 0.0 => (number as i128).to_string(),
        _ => value.to_string(),
    };
    assert_scripts_pass(&folder, show, "control resultmode valuewise\n");
}
