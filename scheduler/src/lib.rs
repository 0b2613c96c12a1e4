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
mod ticket;

pub use clock::{Clock, SystemClock, VirtualClock};
pub use helper::Helper;
pub use pool::{Load, Scheduler};
pub use task::{Interrupt, Task, Urgency, yield_now};
pub use ticket::Ticket;
