//! Opening a database.

use crate::run::{Engine, Session, Settings};
use crate::{
    Appender, Connection, Error, Pages, Params, QueryResult, Result, SchedulerStats, Statement,
    TableInfo, Warning, machine,
};
use ballparkdb_scheduler::{Scheduler, SystemClock};
use std::fmt;
use std::path::Path;
use std::sync::Arc;

/// A database in memory, and perhaps also on disk. Clones are cheap, share its tables, and can be used from any thread.
///
/// Each statement sees one snapshot and commits by itself. Readers and the one writer never wait
/// for each other.
///
/// A database belongs to the process that made it. In a forked child its statements fail, and dropping it
/// does nothing; the child may open one of its own.
#[derive(Clone)]
pub struct Database {
    pub(crate) engine: Arc<Engine>,
}

impl Database {
    /// An empty database with the default settings of [`Builder`].
    pub fn new() -> Self {
        Self::builder().build()
    }

    /// The database that is stored in this file, which is created if it is missing. Each commit is on disk
    /// before it returns. The file stays locked until every clone, connection and statement is dropped.
    ///
    /// ```
    /// # use ballparkdb::Database;
    /// # let path = std::env::temp_dir().join(format!("readings-{}.ballpark", std::process::id()));
    /// Database::open(&path)?.execute("CREATE TABLE readings AS FROM range(3)")?;
    /// assert_eq!(Database::open(&path)?.tables()[0].row_count(), 3);
    /// # std::fs::remove_file(path).unwrap();
    /// # Ok::<(), ballparkdb::Error>(())
    /// ```
    pub fn open(path: impl AsRef<Path>) -> Result<Self> {
        Self::builder().open(path)
    }

    /// What opening its file had to say, such as that a write which a crash had torn was dropped.
    pub fn warnings(&self) -> &[Warning] {
        self.engine.warnings.get().map_or(&[], Vec::as_slice)
    }

    /// Settings for a new database.
    ///
    /// ```
    /// let db = ballparkdb::Database::builder().threads(1).memory_limit(1 << 20).build();
    /// let error = db.execute("CREATE TABLE t AS FROM range(10000000)").unwrap_err();
    /// assert_eq!(error.kind(), ballparkdb::ErrorKind::Limit);
    /// assert!(db.tables().is_empty());
    /// ```
    pub fn builder() -> Builder {
        Builder {
            threads: None,
            memory_limit: None,
            queue_limit: None,
            syncs_commits: true,
            settings: Settings::default(),
        }
    }

    /// A connection, for one thread's use. It can hold a transaction.
    pub fn connect(&self) -> Connection {
        Connection::new(self.clone())
    }

    /// The session for statements that are run on the database itself, each of which commits on its own.
    pub(crate) fn session(&self) -> Session {
        Session::autocommit(&self.engine)
    }

    /// Runs the statements in `sql` in turn, and returns the last one's result with the warnings of
    /// all. It stops at the first error; if that is in the syntax, none has run.
    pub fn execute(&self, sql: &str) -> Result<QueryResult> {
        self.session().execute(sql)
    }

    /// Runs one statement with parameters.
    ///
    /// ```
    /// let result = ballparkdb::Database::new().query("SELECT ? LIKE 'b%', ? + 1", ("ball", 2))?;
    /// assert!(result.get::<bool>(0, 0)?);
    /// assert_eq!(result.get::<i32>(0, 1)?, 3);
    /// # Ok::<(), ballparkdb::Error>(())
    /// ```
    pub fn query(&self, sql: &str, parameters: impl Params) -> Result<QueryResult> {
        let called = self.engine.now();
        Statement::single_use(self.session(), sql)?.run(parameters.into_values(), called)
    }

    /// Runs one statement as [`Statement::stream`] does. Only a syntax error is returned at once.
    pub fn stream(&self, sql: &str, parameters: impl Params) -> Result<Pages> {
        let called = self.engine.now();
        Ok(Statement::single_use(self.session(), sql)?
            .stream_after(parameters.into_values(), self.engine.now() - called))
    }

    /// Parses one statement, to be run many times. Its names are looked up at each run.
    pub fn prepare(&self, sql: &str) -> Result<Statement> {
        Statement::new(self.session(), sql)
    }

    /// A fast way to add rows to a table.
    pub fn appender(&self, table: &str) -> Result<Appender> {
        Appender::new(self.session(), table)
    }

    /// How busy the database is, and how its deadlines have been kept.
    pub fn scheduler_stats(&self) -> SchedulerStats {
        self.engine.stats()
    }

    /// The tables, oldest first.
    pub fn tables(&self) -> Vec<TableInfo> {
        self.engine.snapshot().tables().iter().map(|table| TableInfo::new(table)).collect()
    }
}

impl Default for Database {
    fn default() -> Self {
        Self::new()
    }
}

impl fmt::Debug for Database {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Database").finish_non_exhaustive()
    }
}

/// How far a load has come.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct LoadProgress<'a> {
    /// The file, or the name of the table that is being generated.
    pub source: &'a str,
    /// The rows read so far. It starts again if a file's types have to be reconsidered.
    pub rows: u64,
    /// The share of the source read so far, from 0 to 1, if its size is known.
    pub fraction: Option<f64>,
}

/// Settings for a new [`Database`].
#[must_use]
pub struct Builder {
    threads: Option<usize>,
    memory_limit: Option<usize>,
    queue_limit: Option<usize>,
    syncs_commits: bool,
    settings: Settings,
}

impl Builder {
    /// How many threads may work at once, from 1 to 1,024. The default is one for each core.
    pub fn threads(self, threads: usize) -> Self {
        Self { threads: Some(threads), ..self }
    }

    /// The bytes that tables, indexes, queries and results may hold together. The default is 80% of
    /// the machine's or container's memory on Linux, and no limit elsewhere.
    pub fn memory_limit(self, bytes: usize) -> Self {
        Self { memory_limit: Some(bytes), ..self }
    }

    /// How many statements may wait for a thread. One more is refused with
    /// [`crate::ErrorKind::Overloaded`]. The default is 1,024.
    pub fn queue_limit(self, statements: usize) -> Self {
        Self { queue_limit: Some(statements), ..self }
    }

    /// Calls `report` as loads go on. It runs inside the load, so it must not run statements.
    pub fn on_load_progress(
        mut self,
        report: impl Fn(&LoadProgress) + Send + Sync + 'static,
    ) -> Self {
        self.settings.on_load_progress = Some(Box::new(report));
        self
    }

    /// Whether SQL may read and write anything outside the database, such as files. The default is that
    /// it may; turn that off before running statements that you do not trust.
    pub fn external_access(mut self, is_allowed: bool) -> Self {
        self.settings.forbids_files = !is_allowed;
        self
    }

    /// Whether a commit to a stored database waits for the disk, as it does by default. If not, it
    /// outlasts a crash of the program, but a loss of power can undo the latest commits, each whole.
    pub fn sync_commits(self, syncs_commits: bool) -> Self {
        Self { syncs_commits, ..self }
    }

    /// As [`Database::open`], with these settings.
    pub fn open(self, path: impl AsRef<Path>) -> Result<Database> {
        let syncs_commits = self.syncs_commits;
        let database = self.build();
        let opened = database.engine.open(path.as_ref().into(), syncs_commits);
        opened.map(|()| database).map_err(|error| Error::new(error, ""))
    }

    /// An empty database with these settings.
    pub fn build(self) -> Database {
        let cores = || std::thread::available_parallelism().map_or(1, usize::from);
        let scheduler = Scheduler::new(
            self.threads.unwrap_or_else(cores),
            self.queue_limit,
            SystemClock::default(),
        );
        let memory_limit =
            self.memory_limit.or_else(|| Some(machine::memory()? / 5 * 4)).unwrap_or(usize::MAX);
        Database { engine: Engine::new(scheduler, memory_limit, self.settings) }
    }
}

impl fmt::Debug for Builder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Builder")
            .field("threads", &self.threads)
            .field("memory_limit", &self.memory_limit)
            .field("queue_limit", &self.queue_limit)
            .finish_non_exhaustive()
    }
}
