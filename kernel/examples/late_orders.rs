//! Embeds Ballpark: runs one prepared query at several accuracies, and then by a deadline.
//!
//! Run it with `cargo run --release --example late_orders`.

use ballparkdb::{Database, Estimate, QueryResult, Result};

fn show(label: &str, result: &QueryResult) -> Result<()> {
    let count: Estimate = result.get(0, "late")?;
    let read = result.estimate().map_or("every".into(), |report| report.rows_read().to_string());
    println!("{label:>14}: {count:28} rows read: {read:8} {:?}", result.elapsed());
    Ok(())
}

fn main() -> Result<()> {
    let db = Database::new();
    db.execute(
        "CREATE TABLE shops AS SELECT range AS shop, range % 5 AS region FROM range(1000);
         CREATE TABLE orders AS
           SELECT range % 1000 AS shop, range * 7919 % 61 AS minutes FROM range(5000000)",
    )?;

    let query =
        "COUNT(*) AS late FROM orders JOIN shops USING (shop) WHERE minutes > ? AND region = ?";
    show("exact", &db.query(&format!("SELECT {query}"), [45, 2])?)?;

    let by_accuracy = db.prepare(&format!("ESTIMATE {query} WITHIN ?%"))?;
    for percent in [10, 5, 1] {
        show(&format!("within {percent}%"), &by_accuracy.query([45, 2, percent])?)?;
    }
    show("in 500 µs", &db.query(&format!("ESTIMATE {query} DEADLINE 500 us"), [45, 2])?)
}
