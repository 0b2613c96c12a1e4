//! The values that C passes in, as parameters or as cells to append.
//!
//! A value is a small tagged struct that is passed by copy, so the caller has nothing to free.

use crate::boundary::*;
use ballparkdb::Value;
use std::ffi::c_char;

/// A parameter, or a cell to append. The fields are private, so make one with the functions below.
/// A value is converted as `INSERT` would convert it, so a date or a decimal can be given as text.
#[repr(C)]
#[derive(Clone, Copy)]
pub struct ballpark_value {
    kind: u32,
    integer: i64,
    real: f64,
    text: *const c_char,
}

const INTEGER: u32 = 1;
const REAL: u32 = 2;
const TEXT: u32 = 3;
const TIMESTAMP: u32 = 4;

impl ballpark_value {
    pub unsafe fn read(&self) -> Outcome<Value> {
        Ok(match self.kind {
            0 => Value::Null,
            INTEGER => Value::Integer(self.integer),
            REAL => Value::Double(self.real),
            TIMESTAMP => Value::Timestamp(self.integer),
            // SAFETY: the caller keeps the text alive for as long as it uses the value.
            TEXT => unsafe { text(self.text, "a value's text") }?.into(),
            _ => {
                return Err(Failure(
                    ballpark_status::BALLPARK_MISUSE,
                    "a value is not initialised; make it with a function such as ballpark_int64"
                        .into(),
                ));
            }
        })
    }
}

#[unsafe(no_mangle)]
pub extern "C" fn ballpark_null() -> ballpark_value {
    ballpark_value { kind: 0, integer: 0, real: 0.0, text: std::ptr::null() }
}

#[unsafe(no_mangle)]
pub extern "C" fn ballpark_int64(integer: i64) -> ballpark_value {
    ballpark_value { kind: INTEGER, integer, ..ballpark_null() }
}

#[unsafe(no_mangle)]
pub extern "C" fn ballpark_double(real: f64) -> ballpark_value {
    ballpark_value { kind: REAL, real, ..ballpark_null() }
}

/// The text is copied when the value is bound or appended.
#[unsafe(no_mangle)]
pub extern "C" fn ballpark_text(text: *const c_char) -> ballpark_value {
    ballpark_value { kind: TEXT, text, ..ballpark_null() }
}

/// Makes a timestamp from microseconds since 1970-01-01 UTC.
#[unsafe(no_mangle)]
pub extern "C" fn ballpark_timestamp(micros: i64) -> ballpark_value {
    ballpark_value { kind: TIMESTAMP, integer: micros, ..ballpark_null() }
}
