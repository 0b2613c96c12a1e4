//! Guarding against stack overflow. A statement runs on its caller's thread, whose stack may be as small as 128 KiB.
//!
//! If too little stack is left, the work moves to a new stack on the same thread. That costs a memory mapping, which
//! threads of the usual sizes never pay.

use ballparkdb_scheduler::limits::WORKER_STACK_BYTES;

/// Enough stack to plan and run the most deeply nested statement. It is less than the 2 MiB that Rust gives a new
/// thread.
const STATEMENT_BYTES: usize = 3 << 19;
/// Enough stack for the parser or the binder to go one level further down.
const LEVEL_BYTES: usize = 256 << 10;

/// Calls `run` with enough stack for a whole statement.
pub fn for_statement<T>(run: impl FnOnce() -> T) -> T {
    stacker::maybe_grow(STATEMENT_BYTES, WORKER_STACK_BYTES, run)
}

/// Calls `descend` with enough stack for one more level of a recursive pass.
pub fn for_level<T>(descend: impl FnOnce() -> T) -> T {
    stacker::maybe_grow(LEVEL_BYTES, WORKER_STACK_BYTES, descend)
}
