//! The program's allocator is mimalloc, as glibc's took a seventh of a query's time.

use std::time::Duration;

pub use mimalloc::MiMalloc as Allocator;

/// By default it keeps freed memory for a second, which can take the process well past its limit.
const KEPT_MILLISECONDS: std::ffi::c_long = 10;
/// A statement that takes less than this cannot have used much.
const LONG_STATEMENT: Duration = Duration::from_millis(250);

pub fn configure() {
    mimalloc::option_set(mimalloc::sys::mi_option_purge_delay, KEPT_MILLISECONDS);
}

/// It returns memory only while it is called, and the program may now be idle for long.
pub fn after_statement(took: Duration) {
    if took > LONG_STATEMENT {
        mimalloc::collect(true);
    }
}
