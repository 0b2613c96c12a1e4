//! The C functions that prepare a statement, bind its parameters, run it and cancel it.

use crate::boundary::*;
use crate::database::ballpark_db;
use crate::lock::Lock;
use crate::result::ballpark_result;
use crate::value::ballpark_value;
use ballpark_status::{BALLPARK_ERROR_VALUE, BALLPARK_MISUSE};
use ballparkdb::{Statement, Value};
use parking_lot::MutexGuard;
use std::ffi::c_char;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

/// A parsed statement, and its parameters.
pub struct ballpark_statement {
    statement: Statement,
    /// Behind a lock because `ballpark_cancel` may use the statement from another thread, so no
    /// function can take `&mut` to it.
    parameters: Lock<Vec<Option<Value>>>,
    is_cancelled: Arc<AtomicBool>,
}

impl ballpark_statement {
    fn parameters(&self) -> Outcome<MutexGuard<'_, Vec<Option<Value>>>> {
        let inherited = "this statement was inherited through fork, and only its own process can use it; \
             open the database again in the child";
        self.parameters.lock().ok_or_else(|| Failure(BALLPARK_MISUSE, inherited.into()))
    }
}

/// Parses one statement, to be run many times. Free it with `ballpark_statement_free`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ballpark_prepare(
    db: Option<&ballpark_db>,
    sql: *const c_char,
    statement: *mut *mut ballpark_statement,
) -> ballpark_status {
    let prepare = |sql| {
        let is_cancelled = Arc::<AtomicBool>::default();
        let statement = present(db, "db")?.0.prepare(sql)?.cancelled_by(Arc::clone(&is_cancelled));
        Ok(ballpark_statement {
            parameters: Lock::new(vec![None; statement.parameter_count()]),
            statement,
            is_cancelled,
        })
    };
    // SAFETY: the header requires each pointer to be NULL or valid for its use.
    unsafe { create(statement, || prepare(text(sql, "sql")?)) }
}

#[unsafe(no_mangle)]
pub extern "C" fn ballpark_parameter_count(statement: Option<&ballpark_statement>) -> usize {
    statement.map_or(0, |own| own.statement.parameter_count())
}

/// Sets a parameter, which keeps its value for every run until it is set again.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ballpark_bind(
    statement: *mut ballpark_statement,
    index: usize,
    value: ballpark_value,
) -> ballpark_status {
    guarded(|| {
        // SAFETY: the header requires each pointer to be NULL or valid for its use.
        let mut parameters = present(unsafe { statement.as_ref() }, "statement")?.parameters()?;
        let count = parameters.len();
        let missing = || {
            Failure(
                BALLPARK_ERROR_VALUE,
                format!(
                    "there is no parameter {index}: the statement has {count}, numbered from 0"
                ),
            )
        };
        // SAFETY: the header requires each pointer to be NULL or valid for its use.
        *parameters.get_mut(index).ok_or_else(missing)? = Some(unsafe { value.read() }?);
        Ok(())
    })
}

/// Runs the statement. A nonzero `deadline_us` acts as a `DEADLINE` clause, in microseconds from
/// this call. `result` may be NULL if the result is not wanted.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ballpark_run(
    statement: Option<&ballpark_statement>,
    deadline_us: u64,
    result: *mut *mut ballpark_result,
) -> ballpark_status {
    let run = || {
        let own @ ballpark_statement { statement, is_cancelled, .. } =
            present(statement, "statement")?;
        is_cancelled.store(false, Relaxed);
        let bound = |(index, value): (usize, &Option<Value>)| {
            value.clone().ok_or_else(|| {
                Failure(
                    BALLPARK_ERROR_VALUE,
                    format!("parameter {index} is not bound; call ballpark_bind first"),
                )
            })
        };
        let values =
            own.parameters()?.iter().enumerate().map(bound).collect::<Outcome<Vec<_>>>()?;
        Ok(ballpark_result::new(match deadline_us {
            0 => statement.query(values)?,
            micros => {
                statement.clone().with_deadline(Duration::from_micros(micros)).query(values)?
            }
        }))
    };
    if result.is_null() {
        return guarded(|| run().map(drop));
    }
    // SAFETY: the header requires each pointer to be NULL or valid for its use.
    unsafe { create(result, run) }
}

/// Stops the run that is in progress, if any. An estimate that has finished a round returns its
/// answer so far. This may be called from any thread, and from a signal handler.
#[unsafe(no_mangle)]
pub extern "C" fn ballpark_cancel(statement: Option<&ballpark_statement>) {
    if let Some(statement) = statement {
        statement.is_cancelled.store(true, Relaxed);
    }
}

#[unsafe(no_mangle)]
pub extern "C" fn ballpark_statement_free(statement: Option<Box<ballpark_statement>>) {
    free(statement);
}
