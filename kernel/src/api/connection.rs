//! Connections and prepared statements.

use crate::parser::{ast, parse};
use crate::run::Stream;
use crate::{Database, Error, Params, QueryResult, Result, Value};
use ballparkdb_catalog::error;
use std::cell::Cell;
use std::fmt;
use std::marker::PhantomData;
use std::sync::Arc;
use std::time::Duration;

/// One user's way in to a [`Database`]. It can move between threads, but not be shared by them.
#[derive(Debug)]
pub struct Connection {
    pub(crate) database: Database,
    pub(crate) not_sync: PhantomData<Cell<()>>,
}

impl Connection {
    /// As [`Database::execute`].
    pub fn execute(&self, sql: &str) -> Result<QueryResult> {
        self.database.execute(sql)
    }

    /// As [`Database::query`].
    pub fn query(&self, sql: &str, parameters: impl Params) -> Result<QueryResult> {
        self.database.query(sql, parameters)
    }

    /// As [`Database::prepare`].
    pub fn prepare(&self, sql: &str) -> Result<Statement> {
        self.database.prepare(sql)
    }
}

/// A parsed statement. Each run takes a fresh snapshot and, without `SEED`, a fresh sample.
///
/// ```
/// let db = ballparkdb::Database::new();
/// db.execute("CREATE TABLE readings (sensor VARCHAR, value DOUBLE)")?;
/// let insert = db.prepare("INSERT INTO readings VALUES (?, ?)")?;
/// let count = db.prepare("SELECT COUNT(*) FROM readings")?;
/// insert.query(("north", 20.5))?;
/// assert_eq!(count.query(())?.get::<i64>(0, 0)?, 1);
/// # Ok::<(), ballparkdb::Error>(())
/// ```
#[derive(Clone)]
pub struct Statement {
    database: Database,
    text: Arc<str>,
    parsed: Arc<ast::Statement>,
}

impl Statement {
    pub(crate) fn new(database: Database, sql: &str) -> Result<Self> {
        let one = |all: Vec<_>| {
            <[_; 1]>::try_from(all)
                .map_err(|all| error!(Syntax, "expected one statement, but found {}", all.len()))
        };
        let [parsed] = parse(sql).and_then(one).map_err(|error| Error::new(error, sql))?;
        Ok(Self { database, text: sql.into(), parsed: parsed.into() })
    }

    /// How many parameters it takes.
    pub fn parameter_count(&self) -> usize {
        self.parsed.parameters
    }

    /// Runs it. A `DEADLINE` counts from this call.
    pub fn query(&self, parameters: impl Params) -> Result<QueryResult> {
        let called = self.database.engine.now();
        self.run(parameters.into_values(), called)
    }

    /// Runs it, giving its rows a page at a time, so that a long result need not fit in memory.
    ///
    /// ```
    /// let db = ballparkdb::Database::builder().memory_limit(10_000_000).build();
    /// let mut rows = 0;
    /// for page in db.prepare("FROM range(?)")?.stream([5_000_000]) {
    ///     rows += page?.row_count();
    /// }
    /// assert_eq!(rows, 5_000_000);
    /// # Ok::<(), ballparkdb::Error>(())
    /// ```
    pub fn stream(&self, parameters: impl Params) -> Pages {
        self.stream_after(parameters.into_values(), Duration::ZERO)
    }

    pub(crate) fn stream_after(&self, parameters: Vec<Value>, elapsed: Duration) -> Pages {
        let stream = Stream::new(
            Arc::clone(&self.database.engine),
            Arc::clone(&self.parsed),
            parameters,
            elapsed,
        );
        Pages { stream, text: Arc::clone(&self.text) }
    }

    pub(crate) fn run(&self, parameters: Vec<Value>, called: Duration) -> Result<QueryResult> {
        self.database
            .engine
            .run(&self.parsed, parameters, called)
            .map_err(|error| Error::new(error, &self.text))
    }
}

impl fmt::Debug for Statement {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Statement").field(&self.text).finish()
    }
}

/// A statement's result in pages, all from one snapshot. The statement runs as they are asked for.
///
/// There is always a first page or an error, and a page may be empty. A page's elapsed time is the
/// statement's so far, without the caller's own. An error ends the pages.
#[must_use = "the statement runs only when a page is asked for"]
pub struct Pages {
    stream: Stream,
    text: Arc<str>,
}

impl Iterator for Pages {
    type Item = Result<QueryResult>;

    fn next(&mut self) -> Option<Self::Item> {
        Some(self.stream.next_page()?.map_err(|error| Error::new(error, &self.text)))
    }
}

impl fmt::Debug for Pages {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Pages").field(&self.text).finish()
    }
}
