//! The rows of one `executemany`.
//!
//! Python iterates them and hands them over one by one. Outside a transaction they are all gathered before the
//! first is run, so the user's generator never runs while the database's one writer waits for it.

use crate::connection::Shared;
use crate::{exception, raised, value};
use ballparkdb::{Connection, Statement, Value};
use pyo3::prelude::*;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

#[pyclass(module = "ballparkdb._native")]
pub struct Batch {
    statement: crate::statement::Statement,
    sql: String,
    rows: Vec<Vec<Value>>,
    /// It is listed with the connection from the start, so that an interrupt between two rows is not missed.
    is_cancelled: Arc<AtomicBool>,
}

/// The rows affected, or `None` if it was cancelled between two runs.
fn run_each(
    statement: Statement,
    rows: Vec<Vec<Value>>,
    flag: &Arc<AtomicBool>,
) -> ballparkdb::Result<Option<u64>> {
    let statement = statement.cancelled_by(Arc::clone(flag));
    let mut affected = 0;
    for row in rows {
        if flag.load(Relaxed) {
            return Ok(None);
        }
        affected += statement.query(row)?.rows_affected();
    }
    Ok(Some(affected))
}

/// As [`run_each`], in a transaction of its own. Threads may share the user's connection, and their writes would
/// join a transaction on that one and be rolled back with it, so `session` is another.
fn run_together(
    session: Connection,
    sql: &str,
    rows: Vec<Vec<Value>>,
    flag: &Arc<AtomicBool>,
) -> ballparkdb::Result<Option<u64>> {
    session.prepare("BEGIN READ WRITE")?.cancelled_by(Arc::clone(flag)).query(())?;
    let affected = run_each(session.prepare(sql)?, rows, flag)?.filter(|_| !flag.load(Relaxed));
    if affected.is_some() {
        session.execute("COMMIT")?;
    }
    Ok(affected)
}

fn cancelled(py: Python) -> PyErr {
    exception(py, "cancelled", "executemany was cancelled", (None, None))
}

impl Batch {
    pub fn new(statement: crate::statement::Statement, sql: String) -> Self {
        let is_cancelled = Arc::default();
        statement.shared.start_batch(&is_cancelled);
        Self { statement, sql, rows: Vec::new(), is_cancelled }
    }

    fn shared(&self) -> &Arc<Shared> {
        &self.statement.shared
    }
}

#[pymethods]
impl Batch {
    fn add(&mut self, py: Python, parameters: Vec<Bound<PyAny>>) -> PyResult<()> {
        if self.is_cancelled.load(Relaxed) {
            return Err(cancelled(py));
        }
        self.rows.push(parameters.iter().map(value::from_python).collect::<PyResult<_>>()?);
        Ok(())
    }

    /// Runs the rows that have been added since the last call, and gives the number that they affected.
    fn run(&mut self, py: Python) -> PyResult<u64> {
        let rows = std::mem::take(&mut self.rows);
        if rows.is_empty() {
            return Ok(0);
        }
        let statement = self.shared().about_to_run(py, self.statement.id)?;
        let session = self.shared().with(py, |connection| {
            (!connection.is_in_transaction()).then(|| connection.database().connect())
        })?;
        let affected = self.shared().run(py, |flag| {
            flag.fetch_or(self.is_cancelled.load(Relaxed), Relaxed);
            match session {
                Some(session) => run_together(session, &self.sql, rows, flag),
                None => run_each(statement, rows, flag),
            }
        })?;
        affected.map_err(|error| raised(py, &error))?.ok_or_else(|| cancelled(py))
    }

    /// It is not left to `Drop`, as a traceback can keep the batch alive.
    fn end(&mut self) {
        self.rows = Vec::new();
        self.shared().end_batch(&self.is_cancelled);
    }
}
