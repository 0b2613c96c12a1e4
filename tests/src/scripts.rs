//! Runs the scripts in `sql/`. `oracle/check_scripts.py` runs the same ones on DuckDB.

use ballparkdb::{Database, Error, Value};
use sqllogictest::{DBOutput, DefaultColumnType, Runner};
use std::path::Path;

struct Engine(Database);

impl sqllogictest::DB for Engine {
    type Error = Error;
    type ColumnType = DefaultColumnType;

    fn run(&mut self, sql: &str) -> Result<DBOutput<DefaultColumnType>, Error> {
        let result = self.0.execute(sql)?;
        if result.columns().is_empty() {
            return Ok(DBOutput::StatementComplete(result.rows_affected()));
        }
        let show = |value: Value| {
            Some(value.to_string()).filter(|text| !text.is_empty()).unwrap_or("(empty)".into())
        };
        let rows = result.rows().map(|row| row.values().map(show).collect()).collect();
        Ok(DBOutput::Rows { types: vec![DefaultColumnType::Any; result.columns().len()], rows })
    }

    fn engine_name(&self) -> &str {
        "ballpark"
    }
}

#[test]
fn every_script_gives_its_expected_output() {
    let scripts: Vec<_> =
        Path::new(env!("CARGO_MANIFEST_DIR")).join("sql").read_dir().unwrap().collect();
    assert!(!scripts.is_empty());
    let mut failures = String::new();
    for script in scripts {
        let mut runner = Runner::new(|| async { Ok(Engine(Database::new())) });
        for record in sqllogictest::parse_file(script.as_ref().unwrap().path()).unwrap() {
            failures.extend(
                runner.run(record).err().map(|failure| format!("{}\n", failure.display(false))),
            );
        }
    }
    assert!(failures.is_empty(), "{failures}");
}
