//! Chooses and tunes the program's memory allocator.
//!
//! The program uses mimalloc, because glibc's allocator took a seventh of a query's time. mimalloc
//! keeps freed memory for reuse, so it is told to return that memory to the system sooner.

use std::time::Duration;

pub use mimalloc::MiMalloc as Allocator;

/// How long mimalloc keeps freed memory. Its default of one second can take the process well past
/// the memory limit.
const KEPT_MILLISECONDS: std::ffi::c_long = 10;
/// Under a memory limit below this, freed memory is returned at once. A growing list leaves behind as
/// much as it holds, and a list that fills a small limit can do so in the time that memory is kept.
const SMALL_LIMIT: usize = 2 << 30;
/// A statement that is quicker than this cannot have used enough memory to be worth returning.
const LONG_STATEMENT: Duration = Duration::from_millis(250);

/// Tunes the allocator of the whole process for a database with this memory limit, or with the default one.
pub fn configure(memory_limit: Option<usize>) {
    let is_small = memory_limit.is_some_and(|limit| limit < SMALL_LIMIT);
    let delay = if is_small { 0 } else { KEPT_MILLISECONDS };
    mimalloc::option_set(mimalloc::sys::mi_option_purge_delay, delay);
}

/// Returns freed memory to the system after a long statement. mimalloc otherwise does so only
/// during later calls to it, and the program may now be idle for a long time.
pub fn after_statement(took: Duration) {
    if took > LONG_STATEMENT {
        mimalloc::collect(true);
    }
}
