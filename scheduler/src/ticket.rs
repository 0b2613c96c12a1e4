//! Waiting for a statement's task.

use crate::job::Job;
use crate::limits::{SIGNAL_POLL, SLICE};
use crate::{Interrupt, Task};
use std::sync::Arc;

/// A task that has been started. Dropping this cancels it.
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
        self.job.outcome.lock().is_some() || self.task().cut_by(self.task().now()).is_some()
    }

    /// The task's outcome. If it can be cut, this returns at its deadline, whatever the task is doing.
    pub fn wait(mut self) -> Result<T, Interrupt> {
        let outcome = self.outcome();
        self.has_ended = true;
        outcome
    }

    fn outcome(&self) -> Result<T, Interrupt> {
        let (job, task) = (&self.job, self.task());
        let mut outcome = job.outcome.lock();
        loop {
            if let Some(outcome) = outcome.take() {
                return outcome;
            }
            let (now, pool) = (task.now(), task.pool());
            if let Some(interrupt) = task.cut_by(now) {
                drop(outcome);
                pool.fill_slots();
                return Err(interrupt);
            }
            if task.stopped_by(now).is_some() {
                // It must end by itself, and need not wait for a slot to do so.
                let run_here = || pool.withdraw(task).map(|job| pool.run_now(job)).is_some();
                if !parking_lot::MutexGuard::unlocked(&mut outcome, run_here) && outcome.is_none() {
                    job.settled.wait_for(&mut outcome, SLICE);
                }
                continue;
            }
            let left = task.stop_time().map(|time| time.saturating_sub(now));
            let patience = left.into_iter().chain(task.has_signals().then_some(SIGNAL_POLL)).min();
            match patience.filter(|_| pool.clock.is_real()) {
                Some(time) => _ = job.settled.wait_for(&mut outcome, time),
                None => job.settled.wait(&mut outcome),
            }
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
