//! A control loop that gets an estimate on every tick, while other threads run heavy queries.
//!
//! Run it with `cargo run --release --example control_loop`.

use ballparkdb::{Database, Estimate, Result};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::Duration;

const TICKS: usize = 500;

fn main() -> Result<()> {
    let db = Database::new();
    db.execute("CREATE TABLE readings AS SELECT range % 100000 AS sensor, range * 7919 % 1000 / 10 AS level FROM range(10000000)")?;

    let stop = Arc::new(AtomicBool::new(false));
    let heavy = db
        .prepare("SELECT sensor, STDDEV(level) FROM readings GROUP BY sensor ORDER BY 2 LIMIT 1")?;
    let analysts = [(); 2].map(|()| {
        let heavy = heavy.clone().cancelled_by(Arc::clone(&stop));
        thread::spawn(move || std::iter::from_fn(|| heavy.query(()).ok()).count())
    });

    let overloaded = db.prepare(
        "ESTIMATE AVG((level > ?)::INTEGER) AS share FROM readings WITHIN 2% DEADLINE 2 ms",
    )?;
    let mut ticks = overloaded.every(Duration::from_millis(10), [80])?;
    let mut open_ticks = 0;
    for (tick, result) in ticks.by_ref().take(TICKS).enumerate() {
        let result = result?;
        let share: Estimate = result.get(0, "share")?;
        // Act on the end of the interval that is safe, and not on the value.
        let opens_valve = *share.interval().end() > 0.25;
        open_ticks += usize::from(opens_valve);
        if tick % 100 == 0 {
            println!("tick {tick:3}: {:.4?} after {:?}", share.interval(), result.elapsed());
        }
    }

    stop.store(true, Ordering::Relaxed);
    let reports: usize = analysts.into_iter().map(|analyst| analyst.join().unwrap_or(0)).sum();
    println!(
        "{} ticks, {} missed; the valve was open for {open_ticks}",
        ticks.ticks(),
        ticks.missed()
    );
    println!("{reports} heavy queries ended meanwhile\n{:#?}", db.scheduler_stats());
    Ok(())
}
