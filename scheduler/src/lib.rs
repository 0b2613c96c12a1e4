//! Workers, deadlines and priorities. It knows no SQL.
//!
//! This crate is internal to Ballpark and changes freely; programs use `ballparkdb`.
//!
//! A task is a future, and a *step* is the work between two calls of [`Task::pause`]. No task waits
//! on I/O, so there are no wakers: `Pending` means "let another run", and the task goes straight
//! back in the queue. `policy` says which tasks hold the slots. A caller whose task earns one runs it
//! on its own thread, and pays for no hand-off.
//!
//! A task that is late or cancelled is *cut*: it is never polled again, and a worker drops it. So
//! whoever waits for it waits neither for a slot, nor for its step, nor for its memory to be freed.
#![forbid(unsafe_code)]

mod clock;
mod helper;
mod job;
pub mod limits;
mod policy;
mod pool;
mod task;
#[cfg(test)]
mod tests;
mod thread;
mod ticket;

pub use clock::{Clock, SystemClock, VirtualClock};
pub use helper::Helper;
pub use pool::{Load, Scheduler};
pub use task::{Interrupt, Task, Urgency, yield_now};
pub use thread::spawn_thread;
pub use ticket::Ticket;

use std::sync::{LockResult, PoisonError};

/// Takes a lock's guard even if a thread has panicked while holding it, since a panic fails only its own task.
///
/// Threads that wait for long do so on the standard library's locks. Those of `parking_lot` list their
/// sleepers in one global table, which a forked child would inherit with threads that it does not have.
pub fn unpoisoned<T>(locked: LockResult<T>) -> T {
    locked.unwrap_or_else(PoisonError::into_inner)
}
