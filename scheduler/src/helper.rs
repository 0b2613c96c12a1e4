//! Fork-join parallelism within one statement.
//!
//! [`Task::fork`] queues a *helper* job, which runs only if no statement needs the slot. When the parent joins a helper
//! that no thread is running, the parent runs the rest of it itself. A statement therefore uses idle threads when there
//! are some, and never depends on getting one.

use crate::job::Job;
use crate::limits::SLICE;
use crate::{Interrupt, Task};
use std::sync::Arc;

/// A handle on work that a task has forked. Dropping the handle cancels the work.
pub struct Helper<T> {
    pub(crate) parent: Task,
    pub(crate) job: Arc<Job<T>>,
}

impl<T> Helper<T> {
    /// Waits for the helper's result. If no thread is running the helper, the caller finishes it in its own slot, so a
    /// join never waits for a free slot.
    pub async fn join(self) -> Result<T, Interrupt> {
        const SPINS: usize = 2000;
        let unfinished = loop {
            // A running helper is usually within one step of its end, so spinning briefly is cheaper than sleeping.
            let spin = |_| self.job.future.try_lock().ok_or_else(std::hint::spin_loop).ok();
            if let Some(mut future) = (0..SPINS).find_map(spin) {
                break future.take();
            }
            // `try_lock_for` is avoided here, because it first yields the core several times, regardless of its
            // timeout.
            self.job.await_outcome(SLICE / 2);
            self.parent.pause().await?;
        };
        if let Some(future) = unfinished {
            self.job.task.adopt(&self.parent);
            return Ok(future.await);
        }
        let outcome = self.job.outcome().result.take().expect("it has ended");
        if outcome.is_err() {
            // If the helper was aborted, its parent is being aborted too. Pausing lets that happen, so that the parent
            // does not free its memory on this thread by returning an error.
            self.parent.pause().await?;
        }
        outcome
    }
}

impl<T> Drop for Helper<T> {
    fn drop(&mut self) {
        self.job.task.dismiss();
        self.job.task.pool().withdraw(&self.job.task);
    }
}
