//! Adding rows without SQL.

use crate::boundary::*;
use crate::database::ballpark_db;
use crate::value::ballpark_value;
use ballparkdb::Appender;
use std::ffi::c_char;

/// Gathers rows for one table.
pub struct ballpark_appender(Appender);

#[unsafe(no_mangle)]
pub unsafe extern "C" fn ballpark_appender_open(
    db: Option<&ballpark_db>,
    table: *const c_char,
    appender: *mut *mut ballpark_appender,
) -> ballpark_status {
    // SAFETY: the header's contract.
    unsafe {
        create(appender, || {
            Ok(ballpark_appender(present(db, "db")?.0.appender(text(table, "table")?)?))
        })
    }
}

/// Adds a row, with a value for each column. A row that fails is left out, and the others are not affected. That
/// covers a value that cannot be converted, and a NULL for a `NOT NULL` column.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ballpark_append(
    appender: Option<&mut ballpark_appender>,
    values: *const ballpark_value,
    count: usize,
) -> ballpark_status {
    guarded(|| {
        present((!values.is_null()).then_some(()), "values")?;
        // SAFETY: the caller gives so many values.
        let row =
            unsafe { std::slice::from_raw_parts(values, count).iter().map(|value| value.read()) };
        Ok(present(appender, "appender")?.0.append(row.collect::<Outcome<Vec<_>>>()?)?)
    })
}

/// Makes the gathered rows visible, as one write. If it fails, none is added and all are kept.
///
/// A duplicate key is found only here, as `BALLPARK_ERROR_CONSTRAINT`. Then remove its cause, or discard the rows, or
/// just go on: the next flush first adds the kept rows, leaving out each one that would still be a duplicate.
/// That is a write of its own, which stands even if the newer rows then fail.
#[unsafe(no_mangle)]
pub extern "C" fn ballpark_flush(appender: Option<&mut ballpark_appender>) -> ballpark_status {
    guarded(|| Ok(present(appender, "appender")?.0.flush().map(drop)?))
}

/// Forgets the rows since the last flush that succeeded.
#[unsafe(no_mangle)]
pub extern "C" fn ballpark_discard(appender: Option<&mut ballpark_appender>) {
    if let Some(appender) = appender {
        appender.0.discard();
    }
}

/// Flushes too, leaving out any duplicates, but cannot report a failure.
#[unsafe(no_mangle)]
pub extern "C" fn ballpark_appender_free(appender: Option<Box<ballpark_appender>>) {
    free(appender);
}
