//! Work that a task offers to other threads.

use crate::job::Job;
use crate::limits::SLICE;
use crate::{Interrupt, Task};
use std::sync::Arc;

/// Forked work. Dropping this cancels it.
pub struct Helper<T> {
    pub(crate) parent: Task,
    pub(crate) job: Arc<Job<T>>,
}

impl<T> Helper<T> {
    /// The helper's result. If no thread is running it, the caller finishes it, so that a join never
    /// waits for a slot.
    pub async fn join(self) -> Result<T, Interrupt> {
        const SPINS: usize = 2000;
        let unfinished = loop {
            // A helper is usually within a step of its end, which is less than it costs to sleep.
            let spin = |_| self.job.future.try_lock().ok_or_else(std::hint::spin_loop).ok();
            if let Some(mut future) = (0..SPINS).find_map(spin) {
                break future.take();
            }
            // A timed lock would first yield the core several times, with no regard to its limit.
            self.job.await_outcome(SLICE / 2);
            self.parent.pause().await?;
        };
        if let Some(future) = unfinished {
            self.job.task.adopt(&self.parent);
            return Ok(future.await);
        }
        let outcome = self.job.outcome().result.take().expect("it has ended");
        if outcome.is_err() {
            // If the helper was cut, so is its parent, which must not unwind.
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
