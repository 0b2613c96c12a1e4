//! The C functions that read a result's cells, warnings and report.
//!
//! Strings that are returned to C are interned in the result, so the caller never frees them.

use crate::boundary::*;
use crate::lock::Lock;
use ballparkdb::{Estimate, QueryResult, Status, Stop, Value};
use std::collections::HashMap;
use std::ffi::{CString, c_char};
use std::ptr::null;

/// A statement's rows and report. Text that is read from a result is valid until the result is
/// freed.
pub struct ballpark_result {
    result: QueryResult,
    texts: Lock<HashMap<String, CString>>,
}

/// How good a cell is. A cell that is not estimated is exact.
#[repr(C)]
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum ballpark_cell_status {
    BALLPARK_EXACT = 0,
    /// The interval meets the bound.
    BALLPARK_MET = 1,
    /// The interval is valid, but wider than asked, or no bound was asked.
    BALLPARK_WIDE = 2,
    /// There is no value, and the interval's ends are guaranteed bounds.
    BALLPARK_UNKNOWN = 3,
}
use ballpark_cell_status::*;

/// A cell's value and confidence interval. A NULL or unknown value is NaN, and an end with no bound
/// is infinite.
#[repr(C)]
#[derive(Clone, Copy, Debug)]
pub struct ballpark_interval {
    pub value: f64,
    pub low: f64,
    pub high: f64,
    pub status: ballpark_cell_status,
}

/// Why an estimate stopped. Any other statement is `BALLPARK_STOP_EXACT`.
#[repr(C)]
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum ballpark_stop {
    BALLPARK_STOP_EXACT = 0,
    BALLPARK_STOP_BOUND_MET = 1,
    BALLPARK_STOP_DEADLINE = 2,
    BALLPARK_STOP_CANCELLED = 3,
    BALLPARK_STOP_SAMPLE_LIMIT = 4,
}
use ballpark_stop::*;

impl ballpark_result {
    pub fn new(result: QueryResult) -> Self {
        Self { result, texts: Lock::new(HashMap::new()) }
    }

    /// Returns `text` as a C string that lives as long as the result.
    fn keep(&self, text: &str) -> *const c_char {
        match self.texts.lock() {
            Some(mut texts) => texts.entry(text.into()).or_insert_with(|| c_string(text)).as_ptr(),
            // A forked child cannot take the lock, so the string is leaked to keep it valid.
            None => c_string(text).into_raw(),
        }
    }
}

#[unsafe(no_mangle)]
pub extern "C" fn ballpark_row_count(result: Option<&ballpark_result>) -> usize {
    result.map_or(0, |own| own.result.row_count())
}

#[unsafe(no_mangle)]
pub extern "C" fn ballpark_column_count(result: Option<&ballpark_result>) -> usize {
    result.map_or(0, |own| own.result.columns().len())
}

/// The column's name, or NULL if there is no such column.
#[unsafe(no_mangle)]
pub extern "C" fn ballpark_column_name(
    result: Option<&ballpark_result>,
    column: usize,
) -> *const c_char {
    result
        .and_then(|own| Some(own.keep(own.result.columns().get(column)?.name())))
        .unwrap_or(null())
}

/// The SQL name of the column's type, such as "BIGINT", or NULL if there is no such column.
#[unsafe(no_mangle)]
pub extern "C" fn ballpark_column_type(
    result: Option<&ballpark_result>,
    column: usize,
) -> *const c_char {
    result
        .and_then(|own| Some(own.keep(&own.result.columns().get(column)?.data_type().to_string())))
        .unwrap_or(null())
}

/// The number of rows that an estimate read from its sampled tables.
#[unsafe(no_mangle)]
pub extern "C" fn ballpark_rows_read(result: Option<&ballpark_result>) -> u64 {
    result.and_then(|own| own.result.estimate()).map_or(0, |report| report.rows_read())
}

/// The number of rows that a write added, changed or deleted.
#[unsafe(no_mangle)]
pub extern "C" fn ballpark_rows_affected(result: Option<&ballpark_result>) -> u64 {
    result.map_or(0, |own| own.result.rows_affected())
}

#[unsafe(no_mangle)]
pub extern "C" fn ballpark_stop_reason(result: Option<&ballpark_result>) -> ballpark_stop {
    match result.and_then(|own| own.result.estimate()).map(|report| report.stop()) {
        None | Some(Stop::Exact) => BALLPARK_STOP_EXACT,
        Some(Stop::BoundMet) => BALLPARK_STOP_BOUND_MET,
        Some(Stop::Deadline) => BALLPARK_STOP_DEADLINE,
        Some(Stop::Cancelled) => BALLPARK_STOP_CANCELLED,
        Some(_) => BALLPARK_STOP_SAMPLE_LIMIT,
    }
}

/// With `GROUP BY`, the most rows that a group missed by the sample can have, at the stated
/// confidence.
#[unsafe(no_mangle)]
pub extern "C" fn ballpark_max_missed_group_rows(result: Option<&ballpark_result>) -> u64 {
    result.and_then(|own| own.result.estimate()).map_or(0, |report| report.max_missed_group_rows())
}

/// How many groups `HAVING` or `LIMIT` left out that could still belong, given their intervals.
#[unsafe(no_mangle)]
pub extern "C" fn ballpark_undecided_left_out(result: Option<&ballpark_result>) -> u64 {
    result.and_then(|own| own.result.estimate()).map_or(0, |report| report.undecided_left_out())
}

/// The warning at `index`, written as its code, a colon and its message. Returns NULL past the last
/// warning.
#[unsafe(no_mangle)]
pub extern "C" fn ballpark_warning(
    result: Option<&ballpark_result>,
    index: usize,
) -> *const c_char {
    let text = |own: &ballpark_result| {
        own.result.warnings().get(index).map(|one| own.keep(&format!("{}: {one}", one.code())))
    };
    result.and_then(text).unwrap_or(null())
}

/// Reads a cell of any numeric column. A boolean is read as 0 or 1.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ballpark_get_interval(
    result: Option<&ballpark_result>,
    row: usize,
    column: usize,
    interval: *mut ballpark_interval,
) -> ballpark_status {
    let read = || {
        let result = &present(result, "result")?.result;
        let cell: Estimate = result.get(row, column)?;
        let value = match *cell.value() {
            Value::Null => f64::NAN,
            Value::Boolean(truth) => truth.into(),
            _ => result.get(row, column)?,
        };
        let status = match cell.status() {
            Status::Exact => BALLPARK_EXACT,
            Status::Met => BALLPARK_MET,
            Status::Wide => BALLPARK_WIDE,
            _ => BALLPARK_UNKNOWN,
        };
        let (low, high) = match (cell.low(), cell.high()) {
            (&Value::Boolean(low), &Value::Boolean(high)) => (low.into(), high.into()),
            _ => cell.interval().into_inner(),
        };
        Ok(ballpark_interval { value, low, high, status })
    };
    let unknown = ballpark_interval {
        value: f64::NAN,
        low: f64::NEG_INFINITY,
        high: f64::INFINITY,
        status: BALLPARK_UNKNOWN,
    };
    // SAFETY: the header requires each pointer to be NULL or valid for its use.
    unsafe { give(interval, unknown, read) }
}

/// Reads an integer, a boolean, or a timestamp as microseconds. A NULL is an error.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ballpark_get_int64(
    result: Option<&ballpark_result>,
    row: usize,
    column: usize,
    integer: *mut i64,
) -> ballpark_status {
    let read = || {
        let result = &present(result, "result")?.result;
        Ok(match *result.get::<Estimate>(row, column)?.value() {
            Value::Boolean(truth) => truth.into(),
            Value::Timestamp(micros) | Value::TimestampTz { micros, .. } => micros,
            _ => result.get(row, column)?,
        })
    };
    // SAFETY: the header requires each pointer to be NULL or valid for its use.
    unsafe { give(integer, 0, read) }
}

/// Reads any cell as a cast to `VARCHAR` would, with a zero byte written as `\0`. A SQL NULL gives
/// a NULL pointer.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ballpark_get_text(
    result: Option<&ballpark_result>,
    row: usize,
    column: usize,
    text: *mut *const c_char,
) -> ballpark_status {
    let read = || {
        let own = present(result, "result")?;
        Ok(match own.result.get::<Estimate>(row, column)?.value() {
            Value::Null => null(),
            value => own.keep(&value.to_string()),
        })
    };
    // SAFETY: the header requires each pointer to be NULL or valid for its use.
    unsafe { give(text, null(), read) }
}

#[unsafe(no_mangle)]
pub extern "C" fn ballpark_result_free(result: Option<Box<ballpark_result>>) {
    free(result);
}
