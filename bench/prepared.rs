//! Measures the fixed overhead of a small prepared estimate, by comparing it with a bare loop over
//! as many rows. docs/performance.md has the figures.
//!
//! Run it with `cargo bench --bench prepared`.

use ballparkdb::Database;
use std::hint::black_box;
use std::time::Instant;

const ROWS: usize = 1_000_000;
const RUNS: usize = 200_000;

/// The median time of a call, in microseconds.
fn median_time(mut call: impl FnMut(usize)) -> f64 {
    let time = |run| {
        let start = Instant::now();
        call(run);
        start.elapsed().as_secs_f64() * 1e6
    };
    let mut times: Vec<f64> = (0..RUNS).map(time).collect();
    *times.select_nth_unstable_by(RUNS / 2, f64::total_cmp).1
}

fn main() -> ballparkdb::Result<()> {
    let db = Database::new();
    db.execute(&format!("CREATE TABLE t AS SELECT range % 100 AS x FROM range({ROWS})"))?;
    let constant = db.prepare("ESTIMATE COUNT(*) FROM t WHERE x < 50 WITHIN 10%")?;
    let varying = db.prepare("ESTIMATE COUNT(*) FROM t WHERE x < ? WITHIN 10%")?;
    let read = constant.query(())?.estimate().expect("it is an estimate").rows_read() as usize;

    let values: Vec<u8> = (0..ROWS).map(|row| (row % 100) as u8).collect();
    let bare = median_time(|run| {
        let rows = &values[run * 7919 % (ROWS - read)..][..read];
        black_box(black_box(rows).iter().filter(|&&x| x < 50).count());
    });
    println!("A bare loop over {read} rows: {bare:.2} µs.");
    let report = |what: &str, time: f64| {
        println!("{what}: {time:.1} µs, or 3 bare loops and {:.1} µs.", time - 3.0 * bare);
    };
    report("A prepared count at 10%", median_time(|_| drop(constant.query(()).expect("it ran"))));
    let other = |run: usize| drop(varying.query([50 + run as i64 % 2]).expect("it ran"));
    report("With another parameter each time", median_time(other));
    Ok(())
}
