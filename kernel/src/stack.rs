//! Making sure of the stack. A statement runs on its caller's thread, which may have as little as 128 KiB.
//!
//! Where too little is left, the work moves to a new stack on the same thread. That costs a mapping of memory,
//! which threads of the usual sizes never pay.

use ballparkdb_scheduler::limits::WORKER_STACK_BYTES;

/// Enough to plan and run the most deeply nested statement. It is under the 2 MiB of Rust's threads.
const STATEMENT_BYTES: usize = 3 << 19;
/// Enough for the parser or the binder to go one level further down.
const LEVEL_BYTES: usize = 256 << 10;

pub fn for_statement<T>(run: impl FnOnce() -> T) -> T {
    stacker::maybe_grow(STATEMENT_BYTES, WORKER_STACK_BYTES, run)
}

pub fn for_level<T>(descend: impl FnOnce() -> T) -> T {
    stacker::maybe_grow(LEVEL_BYTES, WORKER_STACK_BYTES, descend)
}
