//! [`Ticket`], with which a caller waits for the result of a statement's task.
//!
//! The caller sleeps until the task ends, but also watches the deadline and the cancellation flags itself. It can
//! therefore return on time even if the task is still queued, or is in the middle of a long step.

use crate::job::Job;
use crate::limits::{SIGNAL_POLL, SLICE};
use crate::{Interrupt, Task};
use std::sync::Arc;
use std::time::Duration;

/// A handle on a task that has been started. Dropping the handle without waiting cancels the task.
pub struct Ticket<T> {
    pub(crate) job: Arc<Job<T>>,
    pub(crate) has_ended: bool,
}

impl<T: Send + 'static> Ticket<T> {
    pub fn task(&self) -> &Task {
        &self.job.task
    }

    /// Whether [`Self::wait`] would return at once.
    pub fn is_ready(&self) -> bool {
        self.job.outcome().result.is_some()
            || self.task().interruption_at(self.task().now()).is_some()
    }

    /// Blocks until the task has an outcome. If the task has allowed aborting, this returns at its deadline, whatever
    /// the task is doing then.
    pub fn wait(mut self) -> Result<T, Interrupt> {
        let outcome = self.outcome();
        self.has_ended = true;
        outcome
    }

    fn outcome(&self) -> Result<T, Interrupt> {
        let job = &self.job;
        let task = self.task();
        loop {
            if let Some(outcome) = job.outcome().result.take() {
                return outcome;
            }
            let now = task.now();
            let pool = task.pool();
            if let Some(interrupt) = task.interruption_at(now) {
                pool.fill_slots();
                return Err(interrupt);
            }
            if task.stopped_by(now).is_some() {
                // The task cannot be aborted, so it must run in order to end. If it is queued, this thread runs it at
                // once.
                match pool.withdraw(task) {
                    Some(job) => pool.run_now(job),
                    None => job.await_outcome(SLICE),
                }
                continue;
            }
            let left = task.stop_time().map(|time| time.saturating_sub(now));
            let patience = left.into_iter().chain(task.has_signals().then_some(SIGNAL_POLL)).min();
            job.await_outcome(patience.filter(|_| pool.clock.is_real()).unwrap_or(Duration::MAX));
        }
    }
}

impl<T> Drop for Ticket<T> {
    fn drop(&mut self) {
        if !self.has_ended {
            self.job.task.cancel();
        }
    }
}
