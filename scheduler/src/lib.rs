//! Workers, deadlines and priorities. It knows no SQL.
//!
//! This crate is internal to Ballpark and changes freely; programs use `ballparkdb`.
//!
//! A task is a future, and a *step* is the work between two calls of [`Task::pause`]. No task waits
//! on I/O, so there are no wakers: `Pending` means "let another run", and the task goes straight
//! back in the queue. At most `threads` tasks run at once. A caller whose task finds a slot free
//! runs it on its own thread, and pays for no hand-off.
#![forbid(unsafe_code)]

mod clock;
mod job;
pub mod limits;
mod pool;
mod task;
#[cfg(test)]
mod tests;

pub use clock::{Clock, SystemClock, VirtualClock};
pub use pool::Scheduler;
pub use task::{Helper, Interrupt, Task, Urgency, yield_now};
