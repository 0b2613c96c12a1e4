//! Appends rows through Ballpark's appender, and prints the seconds that took.
//!
//! The arguments are the number of rows, and the number between flushes. bench/writes.py runs this
//! program, and compares it with the same rows through DuckDB's appender.

use ballparkdb::{Database, Result, Value};
use std::time::Instant;

const SENSORS: [&str; 4] = ["north", "south", "east", "west"];

fn main() -> Result<()> {
    let numbers: Vec<usize> = std::env::args().filter_map(|word| word.parse().ok()).collect();
    let [rows, rows_per_flush] = numbers.try_into().unwrap_or([10_000_000, 100_000]);
    let db = Database::new();
    db.execute("CREATE TABLE t (id BIGINT, ts TIMESTAMP, sensor VARCHAR, value DOUBLE)")?;
    let mut appender = db.appender("t")?;
    let start = Instant::now();
    for row in 0..rows {
        let id = row as i64;
        let sensor = SENSORS[row % SENSORS.len()];
        appender.append((id, Value::Timestamp(10 * id), sensor, (id % 1009) as f64 / 8.0))?;
        if (row + 1) % rows_per_flush == 0 {
            appender.flush()?;
        }
    }
    appender.flush()?;
    println!("{}", start.elapsed().as_secs_f64());
    assert_eq!(db.tables()[0].row_count(), rows as u64);
    Ok(())
}
