//! Chooses and tunes the program's memory allocator.
//!
//! The program uses mimalloc, because glibc's allocator took a seventh of a query's time. mimalloc
//! keeps freed memory for reuse, so it is told to return that memory to the system sooner.

use std::time::Duration;

pub use mimalloc::MiMalloc as Allocator;

/// How long mimalloc keeps freed memory. Its default of one second can take the process well past
/// the memory limit.
const KEPT_MILLISECONDS: std::ffi::c_long = 10;
/// A statement that is quicker than this cannot have used enough memory to be worth returning.
const LONG_STATEMENT: Duration = Duration::from_millis(250);

pub fn configure() {
    mimalloc::option_set(mimalloc::sys::mi_option_purge_delay, KEPT_MILLISECONDS);
}

/// Returns freed memory to the system after a long statement. mimalloc otherwise does so only
/// during later calls to it, and the program may now be idle for a long time.
pub fn after_statement(took: Duration) {
    if took > LONG_STATEMENT {
        mimalloc::collect(true);
    }
}
