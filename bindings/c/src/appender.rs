//! The C functions that add rows to a table without SQL, through [`Appender`].

use crate::boundary::*;
use crate::database::ballpark_db;
use crate::value::ballpark_value;
use ballparkdb::Appender;
use std::ffi::c_char;

/// Buffers rows for one table.
pub struct ballpark_appender(Appender);

/// Opens an appender for `table`. Free it with `ballpark_appender_free`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ballpark_appender_open(
    db: Option<&ballpark_db>,
    table: *const c_char,
    appender: *mut *mut ballpark_appender,
) -> ballpark_status {
    // SAFETY: the header requires each pointer to be NULL or valid for its use.
    unsafe {
        create(appender, || {
            Ok(ballpark_appender(present(db, "db")?.0.appender(text(table, "table")?)?))
        })
    }
}

/// Adds a row, which needs a value for each column. A row fails if a value cannot be converted, or
/// is NULL in a `NOT NULL` column. That row is left out, and the others are not affected.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ballpark_append(
    appender: Option<&mut ballpark_appender>,
    values: *const ballpark_value,
    count: usize,
) -> ballpark_status {
    guarded(|| {
        present((!values.is_null()).then_some(()), "values")?;
        // SAFETY: the caller guarantees that `values` points to `count` valid values.
        let row =
            unsafe { std::slice::from_raw_parts(values, count).iter().map(|value| value.read()) };
        Ok(present(appender, "appender")?.0.append(row.collect::<Outcome<Vec<_>>>()?)?)
    })
}

/// Makes the buffered rows visible, as one write. If the write fails, no row is added and all are
/// kept.
///
/// A duplicate key is detected only here, as `BALLPARK_ERROR_CONSTRAINT`. You can then remove its
/// cause, discard the rows, or simply continue. The next flush first adds the kept rows, leaving
/// out those that would still be duplicates. That is a separate write, which takes effect even if
/// the newer rows then fail.
#[unsafe(no_mangle)]
pub extern "C" fn ballpark_flush(appender: Option<&mut ballpark_appender>) -> ballpark_status {
    guarded(|| Ok(present(appender, "appender")?.0.flush().map(drop)?))
}

/// Discards the rows that no flush has added yet.
#[unsafe(no_mangle)]
pub extern "C" fn ballpark_discard(appender: Option<&mut ballpark_appender>) {
    if let Some(appender) = appender {
        appender.0.discard();
    }
}

/// Flushes and frees an appender. Duplicates are left out, and a failure cannot be reported.
#[unsafe(no_mangle)]
pub extern "C" fn ballpark_appender_free(appender: Option<Box<ballpark_appender>>) {
    free(appender);
}
