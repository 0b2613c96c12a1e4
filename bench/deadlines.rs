//! Measures how well deadlines are kept, by the caller's own clock.
//!
//! It first measures the machine's own scheduling jitter, and then runs four parts: `idle` (one
//! query at a time), `overload`, `control` (a periodic query beside heavy ones) and `writer`.
//! docs/performance.md has the figures.
//!
//! Run it with `cargo bench --bench deadlines`. Add a part's name, as in `-- idle`, to run only
//! that part.

use ballparkdb::{
    Database, ErrorKind, Estimate, QueryResult, Result, Statement, Status, Stop, Value,
};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;
use std::time::{Duration, Instant};

const SETUP: &str = "
    CREATE TABLE events AS SELECT range AS id, range * 7919 % 1000000 AS account,
      (1000000 ^ (range * 104729 % 1000003 / 1000003))::BIGINT AS page, range % 1009 AS x FROM range(20000000);
    CREATE TABLE visits AS SELECT id, page, x FROM events WHERE id % 5 = 0;
    CREATE INDEX ON visits (page)";

/// The table for the cold join, which must have no join index. A join builds one in the background,
/// so the table is recreated whenever that has happened.
const COLD: &str = "CREATE OR REPLACE TABLE cold AS SELECT account, x FROM events";

/// Each of these queries would take a second or more to answer exactly.
const QUERIES: [(&str, &str); 6] = [
    ("scan", "ESTIMATE AVG(SIN(x * id) + 2) FROM events WHERE (id * 31)::VARCHAR LIKE '%7%'"),
    ("skewed join", "ESTIMATE SUM(a.x * b.x) FROM visits a JOIN visits b USING (page)"),
    ("cold join", "ESTIMATE COUNT(*) FROM cold a JOIN cold b USING (account) WHERE a.x < b.x"),
    ("1,000,000 groups", "ESTIMATE account, SUM(x), AVG(page) FROM events GROUP BY account"),
    (
        "exact join, times out",
        "SELECT COUNT(*) FROM events a JOIN events b ON a.id = b.id * 3 WHERE a.x + b.x < a.page",
    ),
    ("exact groups, times out", "SELECT account, MEDIAN(x) FROM events GROUP BY account"),
];

fn micros(time: Duration) -> f64 {
    time.as_secs_f64() * 1e6
}

fn percent(count: usize, of: usize) -> String {
    format!("{:.2}", 100.0 * count as f64 / of as f64)
}

fn median(mut values: Vec<f64>) -> f64 {
    values.sort_by(f64::total_cmp);
    values.get(values.len() / 2).copied().unwrap_or(f64::NAN)
}

/// Formats the table cells for the number of runs, the shares that were on time and within the
/// tolerance, and the worst overshoot.
fn lateness(latencies: &[Duration], deadline: Duration) -> String {
    let within =
        |limit| percent(latencies.iter().filter(|&&time| time <= limit).count(), latencies.len());
    let tolerated = deadline + (deadline / 10).max(Duration::from_micros(200));
    let worst = latencies.iter().max().map_or(Duration::ZERO, |time| time.saturating_sub(deadline));
    format!(
        "{} | {} | {} | {:.0}",
        latencies.len(),
        within(deadline),
        within(tolerated),
        micros(worst)
    )
}

/// Whether the last cell of the first row has a value, and so an interval around it.
fn has_interval(result: &QueryResult) -> bool {
    let column = result.columns().len() - 1;
    result.get::<Estimate>(0, column).is_ok_and(|cell| cell.status() != Status::Unknown)
}

/// Measures how late the machine makes a thread that only sleeps, or only polls the clock. Each is
/// measured alone, and beside threads that keep the cores busy as queries do.
fn jitter() {
    const WAITS: usize = 5000;
    let millisecond = Duration::from_millis(1);
    let cores = thread::available_parallelism().map_or(1, usize::from);
    let sleep = |_| thread::sleep(millisecond);
    let spin = |start: Instant| while start.elapsed() < millisecond {};
    println!(
        "| Lateness of a 1 ms wait, µs | Busy threads beside it | Median | 99% | 99.9% | Worst |\n|---|--:|--:|--:|--:|--:|"
    );
    for (name, wait, busy) in [
        ("sleeping", &sleep as &dyn Fn(Instant), 0),
        ("spinning", &spin, 0),
        ("spinning", &spin, cores - 1),
        ("sleeping", &sleep, cores),
    ] {
        let once = |_| {
            let start = Instant::now();
            wait(start);
            start.elapsed() - millisecond
        };
        let is_done = AtomicBool::new(false);
        let mut all: Vec<Duration> = thread::scope(|scope| {
            (0..busy).for_each(|_| {
                _ = scope.spawn(|| {
                    while !is_done.load(Relaxed) {
                        std::hint::spin_loop()
                    }
                })
            });
            let all = (0..WAITS).map(once).collect();
            is_done.store(true, Relaxed);
            all
        });
        all.sort();
        let late = [WAITS / 2, WAITS / 100, WAITS / 1000, 0]
            .map(|worse| format!("{:.0}", micros(all[WAITS - 1 - worse])));
        println!("| {name} | {busy} | {} |", late.join(" | "));
    }
    println!();
}

fn idle(db: &Database) -> Result<()> {
    println!(
        "| Query | Deadline, ms | Runs | On time, % | Within 10% or 200 µs, % | Worst overshoot, µs | With an interval, % | Time used, % |"
    );
    println!("|---|--:|--:|--:|--:|--:|--:|--:|");
    for (name, sql) in QUERIES {
        for (milliseconds, runs) in [(1, 3000), (10, 1000), (100, 100)] {
            let deadline = Duration::from_millis(milliseconds);
            let mut latencies = Vec::new();
            let mut answers = 0;
            let sql = format!("{sql} DEADLINE {milliseconds} ms");
            while latencies.len() < runs {
                let start = Instant::now();
                let result = db.execute(&sql);
                let latency = start.elapsed();
                let report = result.as_ref().ok().and_then(QueryResult::estimate);
                if name == "cold join" && report.is_some_and(|report| report.sampling() != "points")
                {
                    db.execute(COLD)?;
                    continue;
                }
                latencies.push(latency);
                match result {
                    Err(error) if error.kind() == ErrorKind::Timeout => {}
                    result => answers += usize::from(has_interval(&result?)),
                }
            }
            let used = median(
                latencies.iter().map(|time| 100.0 * time.div_duration_f64(deadline)).collect(),
            );
            println!(
                "| {name} | {milliseconds} | {} | {} | {used:.0} |",
                lateness(&latencies, deadline),
                percent(answers, runs)
            );
        }
    }
    Ok(())
}

/// Runs `statement` once each `period`. For each run, returns the latency, the distance to the
/// interval's high end as a share of the value, and whether the bound was met.
fn client(
    statement: &Statement,
    first: Instant,
    period: Duration,
    end: Instant,
) -> Result<Vec<(Duration, Option<f64>, bool)>> {
    let mut runs = Vec::new();
    for due in (0..).map(|tick| first + period * tick).take_while(|due| *due < end) {
        thread::sleep(due.saturating_duration_since(Instant::now()));
        let start = Instant::now();
        let result = statement.query(())?;
        let latency = start.elapsed();
        let cell = result.get::<Estimate>(0, 0)?;
        let reach = cell.value().as_f64().map(|value| (cell.interval().end() - value) / value);
        runs.push((
            latency,
            reach,
            result.estimate().is_some_and(|report| report.stop() == Stop::BoundMet),
        ));
    }
    Ok(runs)
}

fn overload(db: &Database) -> Result<()> {
    const CLIENTS: u32 = 32;
    let sql = "ESTIMATE SUM(x) FROM events WHERE account % 7 < 3 WITHIN 0.35%";
    let deadline = Duration::from_millis(10);
    // Capacity is the throughput with no deadline, where every run meets its bound.
    let untimed = db.prepare(sql)?;
    let threads = thread::available_parallelism().map_or(1, usize::from);
    let start = Instant::now();
    thread::scope(|scope| {
        (0..threads).for_each(|_| {
            _ = scope.spawn(|| (0..200).try_for_each(|_| untimed.query(()).map(drop)))
        })
    });
    let capacity = 200.0 * threads as f64 / start.elapsed().as_secs_f64();
    println!("\nWith no deadline the machine meets {capacity:.0} bounds a second.\n");
    println!(
        "| Load | Achieved, a second | Runs | On time, % | Within 10%, % | Worst overshoot, µs | With an interval, % | Bound met, % | Median error, % |"
    );
    println!("|--:|--:|--:|--:|--:|--:|--:|--:|--:|");
    let statement = &untimed.with_deadline(deadline);
    for load in [0.5, 5.0] {
        let period = Duration::from_secs_f64(f64::from(CLIENTS) / (load * capacity));
        let start = Instant::now();
        let end = start + Duration::from_secs(10);
        let runs = thread::scope(|scope| {
            let spawn = |number| {
                scope.spawn(move || {
                    client(statement, start + period * number / CLIENTS, period, end)
                })
            };
            let clients: Vec<_> = (0..CLIENTS).map(spawn).collect();
            clients
                .into_iter()
                .map(|client| client.join().expect("a client"))
                .collect::<Result<Vec<_>>>()
        })?
        .concat();
        let rate = runs.len() as f64 / start.elapsed().as_secs_f64();
        let latencies: Vec<_> = runs.iter().map(|run| run.0).collect();
        let errors: Vec<_> = runs.iter().filter_map(|run| run.1).collect();
        let answered = percent(errors.len(), runs.len());
        let met = percent(runs.iter().filter(|run| run.2).count(), runs.len());
        println!(
            "| {load}× | {rate:.0} | {} | {answered} | {met} | {:.2} |",
            lateness(&latencies, deadline),
            100.0 * median(errors)
        );
    }
    Ok(())
}

fn control(db: &Database) -> Result<()> {
    let stop = Arc::new(AtomicBool::new(false));
    let heavy = db.prepare(QUERIES[5].1)?.cancelled_by(Arc::clone(&stop));
    let tick = db.prepare("ESTIMATE AVG(x) FROM events WITHIN 1% DEADLINE 2 ms")?;
    let mut ticks = tick.every(Duration::from_millis(10), ())?;
    let answers = thread::scope(|scope| {
        (0..2).for_each(|_| _ = scope.spawn(|| while heavy.query(()).is_ok() {}));
        let answers = ticks
            .by_ref()
            .take(1000)
            .filter(|result| result.as_ref().is_ok_and(has_interval))
            .count();
        stop.store(true, Relaxed);
        answers
    });
    println!(
        "\nBeside two heavy queries, {} of {} ticks missed a 2 ms deadline, and {answers} had an interval.",
        ticks.missed(),
        ticks.ticks()
    );
    Ok(())
}

/// Adds 1,000 rows every 10 ms, and once a second deletes the rows that are over 10 s old. Returns
/// the number of rows added.
fn write_readings(db: &Database, start: Instant, end: Instant) -> Result<u64> {
    let mut appender = db.appender("readings")?;
    let mut rows = 0;
    for tick in (0..).take_while(|_| Instant::now() < end) {
        thread::sleep(
            (start + Duration::from_millis(10) * tick).saturating_duration_since(Instant::now()),
        );
        let now: Value = db.execute("SELECT now()")?.get(0, 0)?;
        (rows..rows + 1000)
            .try_for_each(|id| appender.append((now.clone(), id * 7919 % 100_000, id % 1009)))?;
        rows += appender.flush()?;
        if tick % 100 == 0 {
            db.execute("DELETE FROM readings WHERE ts < now() - INTERVAL 10 SECOND")?;
        }
    }
    Ok(rows)
}

fn writer(_: &Database) -> Result<()> {
    let deadline = Duration::from_millis(5);
    let sql = "ESTIMATE AVG(x) FROM readings JOIN sensors USING (sensor)
               WHERE ts > now() - INTERVAL 10 SECOND AND site < 5 DEADLINE 5 ms";
    println!(
        "\n| Database | Rows written a second | Runs | On time, % | Within 10%, % | Worst overshoot, µs | With an interval, % |"
    );
    println!("|---|--:|--:|--:|--:|--:|--:|");
    let folder = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).expect("a scratch folder");
    for (name, db) in
        [("in memory", Database::new()), ("stored", Database::open(folder.path().join("db"))?)]
    {
        db.execute(
            "CREATE TABLE readings (ts TIMESTAMP, sensor BIGINT, x BIGINT); CREATE INDEX ON readings (sensor);
             CREATE TABLE sensors AS SELECT range AS sensor, range % 10 AS site FROM range(100000);
             CREATE INDEX ON sensors (sensor)",
        )?;
        let start = Instant::now();
        let length = Duration::from_secs(30);
        let (rows, runs) = thread::scope(|scope| {
            let writer = scope.spawn(|| write_readings(&db, start, start + length));
            // This differs from the writer's period, so queries arrive at every point of its cycle.
            let period = Duration::from_millis(7);
            let runs = db
                .prepare(sql)
                .and_then(|ask| client(&ask, start + 10 * period, period, start + length));
            (writer.join().expect("the writer"), runs)
        });
        let rate = rows? / length.as_secs();
        let runs = runs?;
        let latencies: Vec<_> = runs.iter().map(|run| run.0).collect();
        let answered = percent(runs.iter().filter(|run| run.1.is_some()).count(), runs.len());
        println!("| {name} | {rate} | {} | {answered} |", lateness(&latencies, deadline));
    }
    Ok(())
}

fn main() -> Result<()> {
    let only: Vec<String> =
        std::env::args().skip(1).filter(|word| !word.starts_with('-')).collect();
    let db = Database::new();
    db.execute(SETUP)?;
    db.execute(COLD)?;
    jitter();
    let parts = [
        ("idle", idle as fn(&Database) -> Result<()>),
        ("overload", overload),
        ("control", control),
        ("writer", writer),
    ];
    parts
        .iter()
        .filter(|(name, _)| only.is_empty() || only.iter().any(|word| word == name))
        .try_for_each(|(_, part)| part(&db))
}
