//! One database, and how its results and errors are shown.

use crate::allocator;
use crate::arguments::Arguments;
use crate::print::number::{duration, rows};
use crate::print::{self, Failure, Printer, Rest};
use crate::progress::Progress;
use ballparkdb::{Connection, Database, Params, QueryResult, table_name_for};
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

/// An estimate that takes longer than this shows its progress.
const QUIET_TIME: Duration = Duration::from_millis(30);

/// Why no more statements are run.
pub enum Halt {
    Failed,
    Quit,
    Output(io::Error),
}

impl From<io::Error> for Halt {
    fn from(cause: io::Error) -> Self {
        Self::Output(cause)
    }
}

pub struct Session {
    pub database: Database,
    pub connection: Connection,
    pub printer: Printer,
    pub keep_going: bool,
    pub has_failed: bool,
    /// How many scripts are open, one inside another.
    pub open_scripts: usize,
    progress: Progress,
    /// In the shell: set by Ctrl-C.
    interrupt: Option<Arc<AtomicBool>>,
}

/// A name as SQL, whatever it holds.
pub fn quoted(name: &str) -> String {
    format!("\"{}\"", name.replace('"', "\"\""))
}

impl Session {
    pub fn new(arguments: &Arguments) -> ballparkdb::Result<Self> {
        let progress = Progress::default();
        let bar = progress.clone();
        let mut builder = Database::builder().on_load_progress(move |load| bar.show_load(load));
        if let Some(threads) = arguments.threads {
            builder = builder.threads(threads.into());
        }
        if let Some(bytes) = arguments.memory_limit {
            builder = builder.memory_limit(bytes);
        }
        let printer = Printer::new(arguments.format);
        let keep_going = arguments.keep_going;
        let database = match arguments.db.as_ref().filter(|path| path.as_os_str() != ":memory:") {
            Some(path) => builder.sync_commits(!arguments.no_sync).open(path)?,
            None => builder.build(),
        };
        print::warnings(database.warnings());
        Ok(Self {
            connection: database.connect(),
            database,
            printer,
            keep_going,
            has_failed: false,
            open_scripts: 0,
            progress,
            interrupt: None,
        })
    }

    /// From now on, estimates show their progress, and Ctrl-C stops a statement and not the program.
    pub fn catch_interrupts(&mut self) -> io::Result<()> {
        let interrupt = self.interrupt.insert(Arc::default());
        signal_hook::flag::register(signal_hook::consts::SIGINT, Arc::clone(interrupt)).map(drop)
    }

    /// Whether Ctrl-C has been pressed since this was last asked.
    pub fn take_interrupt(&self) -> bool {
        self.interrupt.as_ref().is_some_and(|interrupt| interrupt.swap(false, Relaxed))
    }

    fn tidy_up(&self, called: Instant) {
        allocator::after_statement(called.elapsed());
        self.progress.clear();
    }

    /// Runs one statement, and takes any progress bar down afterwards.
    pub fn query(&self, sql: &str, parameters: impl Params) -> ballparkdb::Result<QueryResult> {
        let called = Instant::now();
        let result = self.connection.query(sql, parameters);
        self.tidy_up(called);
        result
    }

    /// Runs one statement up to its first page. A terminal is shown a result's last rows and their
    /// number, so for it the first page is the whole.
    pub fn start(&self, sql: &str) -> ballparkdb::Result<(QueryResult, Rest)> {
        let called = Instant::now();
        let mut statement = self.connection.prepare(sql)?.counted_from(called);
        if let Some(interrupt) = &self.interrupt {
            let bar = self.progress.clone();
            statement = statement
                .cancelled_by(Arc::clone(interrupt))
                .on_progress(QUIET_TIME, move |so_far| bar.show_estimate(so_far));
        }
        if self.printer.elides() {
            let result = statement.query(());
            self.tidy_up(called);
            return Ok((result?, Rest::default()));
        }
        let mut pages = statement.stream(());
        let first = pages.next().expect("there is always a first page");
        self.tidy_up(called);
        Ok((first?, Rest::new(pages)))
    }

    /// Reports a statement's failure, and stops unless told to keep going.
    pub fn fail(&mut self, failure: &Failure) -> Result<(), Halt> {
        self.printer.failure(failure)?;
        self.after_failure()
    }

    pub fn after_failure(&mut self) -> Result<(), Halt> {
        self.has_failed = true;
        if self.keep_going { Ok(()) } else { Err(Halt::Failed) }
    }

    /// Reports on a load that the command line asked for. That goes to stderr in every format.
    fn report_load(&mut self, what: &str, loaded: Result<QueryResult, String>) -> Result<(), Halt> {
        match loaded {
            Ok(result) => {
                print::warnings(result.warnings());
                let rows = rows(result.rows_affected());
                let time = duration(result.elapsed());
                print::note(format_args!("{what}: {rows} · {time}"));
                Ok(())
            }
            Err(message) => {
                print::note(format_args!("error: {message}"));
                self.after_failure()
            }
        }
    }

    pub fn load_file(&mut self, path: &str) -> Result<(), Halt> {
        let path = if path == "-" { "/dev/stdin" } else { path };
        let name = Some(table_name_for(path))
            .filter(|name| !name.is_empty() && !name.contains('*'))
            .unwrap_or("data");
        let loaded = if self
            .database
            .tables()
            .iter()
            .any(|table| table.name().eq_ignore_ascii_case(name))
        {
            Err(format!(
                "{path} would be a second table called {name:?}; load it with CREATE TABLE or COPY"
            ))
        } else {
            let sql =
                format!("CREATE TABLE {} AS FROM '{}'", quoted(name), path.replace('\'', "''"));
            self.query(&sql, ()).map_err(|error| error.message().into())
        };
        self.report_load(name, loaded)
    }

    pub fn generate_tpch(&mut self, scale: f64) -> Result<(), Halt> {
        let generated = self.query("CALL dbgen(sf = ?)", [scale]);
        self.report_load(
            &format!("TPC-H at scale {scale}"),
            generated.map_err(|error| error.message().into()),
        )
    }
}
