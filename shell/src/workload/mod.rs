//! `ballpark workload FILE`, which replays statements at given rates and reports on their
//! deadlines.
//!
//! The load is open-loop: all arrival times are drawn in advance, and do not depend on when earlier
//! statements finish. Latency is measured from the scheduled arrival, which avoids coordinated
//! omission. `file` parses the workload, and `report` summarises the runs.

mod file;
mod report;

pub use file::time;

use crate::arguments::Workload;
use crate::print::{self, Failure};
use crate::session::{Halt, Session};
use ballparkdb::{Database, ErrorKind, Statement};
use file::{Arrivals, Entry, Stream};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use report::Record;
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;
use std::time::{Duration, Instant};

/// The delay before the first arrival, which lets the client threads start.
const LEAD_TIME: Duration = Duration::from_millis(50);
/// Every arrival is recorded in memory, so their number is limited.
const MAX_ARRIVALS: f64 = 1e7;

/// One replayed statement, shared by its client threads.
struct Replay {
    stream: Stream,
    statement: Statement,
    deadline: Option<Duration>,
    /// The arrival times, from the start of the replay, that no client has taken yet.
    coming: Mutex<std::vec::IntoIter<Duration>>,
}

/// Draws the arrival times within `duration`. The gaps of a Poisson process are exponential.
fn arrivals(stream: &Stream, duration: Duration, rng: &mut StdRng) -> Vec<Duration> {
    let mut times = Vec::new();
    let mut at = 0.0;
    loop {
        at = match stream.arrivals {
            Arrivals::Even => times.len() as f64 / stream.rate,
            Arrivals::Random => at - (1.0 - rng.random::<f64>()).ln() / stream.rate,
        };
        if at >= duration.as_secs_f64() {
            return times;
        }
        times.push(Duration::from_secs_f64(at));
    }
}

impl Replay {
    fn new(
        database: &Database,
        stream: Stream,
        sql: &str,
        times: Vec<Duration>,
    ) -> ballparkdb::Result<Self> {
        let mut statement = database.prepare(sql)?;
        if let Some(deadline) = stream.deadline {
            statement = statement.with_deadline(deadline);
        }
        if let Some(priority) = stream.priority {
            statement = statement.with_priority(priority);
        }
        Ok(Self {
            deadline: statement.deadline(())?,
            stream,
            statement,
            coming: times.into_iter().into(),
        })
    }

    /// Runs one client, which takes arrivals until none is left or a statement fails unexpectedly.
    /// Latency counts from the arrival, so it includes any wait for a free client.
    fn serve(&self, start: Instant, has_failed: &AtomicBool) -> Vec<Record> {
        let next = || self.coming.lock().ok()?.next().filter(|_| !has_failed.load(Relaxed));
        let serve = |at: Duration| {
            thread::sleep((start + at).saturating_duration_since(Instant::now()));
            let result = self.statement.clone().counted_from(start + at).query(());
            let record = Record::new((start + at).elapsed(), result);
            has_failed.fetch_or(record.mistake().is_some(), Relaxed);
            record
        };
        std::iter::from_fn(next).map(serve).collect()
    }
}

/// Runs the statements that are not replayed, and prepares the others.
fn set_up(session: &Session, options: &Workload) -> Result<Vec<Replay>, Failure> {
    let path = &options.script;
    let text = std::fs::read_to_string(path)
        .map_err(|cause| Failure::new(ErrorKind::File, format!("cannot read {path}: {cause}")))?;
    let placed = |kind, line: usize, message: &str| {
        Failure::new(kind, format!("{path}, line {line}: {message}"))
    };
    let entries =
        file::read(&text).map_err(|(line, message)| placed(ErrorKind::Syntax, line, &message))?;
    let total_rate: f64 =
        entries.iter().filter_map(|entry| Some(entry.stream.as_ref()?.rate)).sum();
    if total_rate == 0.0 {
        let message = format!(
            "{path} has nothing to replay; put a line such as \"-- workload: rate=100/s\" before a statement"
        );
        return Err(Failure::new(ErrorKind::Syntax, message));
    }
    if total_rate * options.duration.as_secs_f64() > MAX_ARRIVALS {
        return Err(Failure::new(
            ErrorKind::Limit,
            format!(
                "a workload may have at most {MAX_ARRIVALS} arrivals; lower the rates or --duration"
            ),
        ));
    }
    let mut rng = StdRng::seed_from_u64(options.seed);
    let mut replays = Vec::new();
    for Entry { sql, line, stream } in entries {
        let failure = |error: ballparkdb::Error| {
            placed(error.kind(), line + error.line().unwrap_or(1) - 1, error.message())
        };
        match stream {
            None => print::warnings(session.query(sql, ()).map_err(failure)?.warnings()),
            Some(stream) => {
                let times = arrivals(&stream, options.duration, &mut rng);
                replays.push(Replay::new(&session.database, stream, sql, times).map_err(failure)?);
            }
        }
    }
    Ok(replays)
}

pub fn run(session: &mut Session, options: &Workload) -> Result<(), Halt> {
    let replays = match set_up(session, options) {
        Ok(replays) => replays,
        Err(failure) => return session.fail(&failure),
    };
    let start = Instant::now() + LEAD_TIME;
    let has_failed = &AtomicBool::new(false);
    let records = thread::scope(|scope| {
        let client = |replay| {
            thread::Builder::new()
                .spawn_scoped(scope, move || Replay::serve(replay, start, has_failed))
        };
        let clients: Vec<Vec<_>> = replays
            .iter()
            .map(|replay| (0..replay.stream.clients).map(|_| client(replay)).collect())
            .collect();
        let records_of = |clients: Vec<std::io::Result<thread::ScopedJoinHandle<_>>>| {
            let each = clients
                .into_iter()
                .map(|client| Ok(client?.join().expect("a statement cannot panic its caller")));
            each.collect::<std::io::Result<Vec<Vec<Record>>>>()
                .map(|each| each.into_iter().flatten().collect())
        };
        clients.into_iter().map(records_of).collect::<std::io::Result<Vec<Vec<Record>>>>()
    });
    match records {
        Ok(records) => report::show(
            session,
            replays
                .iter()
                .zip(&records)
                .map(|(replay, records)| (&*replay.stream.name, replay.deadline, &records[..])),
        ),
        Err(cause) => session.fail(&Failure::new(
            ErrorKind::Limit,
            format!("cannot start a client's thread: {cause}"),
        )),
    }
}
