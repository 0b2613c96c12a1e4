//! Jobs: a task's future, together with a place for its outcome.
//!
//! A [`Job`] is shared between the thread that polls it and the thread that waits for its result. The pool sees it only
//! as a [`Runnable`], which hides the result's type. Polling catches panics, so a panic fails only its own task.

use crate::{Interrupt, Task, unpoisoned};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::pin::Pin;
use std::sync::{Arc, Condvar, Mutex, MutexGuard};
use std::task::{Context, Poll, Waker};
use std::time::Duration;

pub struct Job<T> {
    pub task: Task,
    /// The future, until it ends or is taken. The lock is held for as long as a thread is polling the future.
    pub future: parking_lot::Mutex<Option<Pin<Box<dyn Future<Output = T> + Send>>>>,
    outcome: Mutex<Outcome<T>>,
    settled: Condvar,
}

pub struct Outcome<T> {
    pub result: Option<Result<T, Interrupt>>,
    /// Whether a thread has slept while waiting for the result. Notifying one can take a system call, which most jobs
    /// avoid this way.
    is_awaited: bool,
}

/// How one poll of a job ended.
pub enum Resumed {
    /// The job yielded, and must be queued or parked.
    Paused,
    Finished,
    /// The job was aborted and will not run again. This is its future, which a worker should drop.
    Aborted(Box<dyn Send>),
}

/// A job of any result type.
pub trait Runnable: Send + Sync {
    fn task(&self) -> &Task;
    /// Runs until the job yields or ends.
    fn resume(&self, now: Duration) -> Resumed;
}

impl<T> Job<T> {
    pub fn new<F: Future<Output = T> + Send + 'static>(
        task: Task,
        work: impl FnOnce(Task) -> F,
    ) -> Arc<Self> {
        let future = parking_lot::Mutex::new(Some(Box::pin(work(task.clone())) as _));
        let outcome = Mutex::new(Outcome { result: None, is_awaited: false });
        Arc::new(Self { task, future, outcome, settled: Condvar::new() })
    }

    pub fn outcome(&self) -> MutexGuard<'_, Outcome<T>> {
        unpoisoned(self.outcome.lock())
    }

    /// Sleeps until the job has ended, or for at most `patience`.
    pub fn await_outcome(&self, patience: Duration) {
        let mut outcome = self.outcome();
        outcome.is_awaited = true;
        drop(self.settled.wait_timeout_while(outcome, patience, |now| now.result.is_none()));
    }

    /// Stores the job's result, and wakes the thread that is waiting for it, if any.
    pub fn settle(&self, result: Result<T, Interrupt>) {
        let mut outcome = self.outcome();
        outcome.result = Some(result);
        let is_awaited = outcome.is_awaited;
        drop(outcome);
        if is_awaited {
            self.settled.notify_one();
        }
    }
}

impl<T: Send + 'static> Runnable for Job<T> {
    fn task(&self) -> &Task {
        &self.task
    }

    fn resume(&self, now: Duration) -> Resumed {
        let mut slot = self.future.lock();
        let Some(mut future) = slot.take() else { return Resumed::Finished };
        // The context's waker is never used. A job that yields is queued again, unless it has asked to be parked.
        let poll = || future.as_mut().poll(&mut Context::from_waker(Waker::noop()));
        let polled = match self.task.interruption_at(now) {
            Some(_) => Ok(Poll::Pending),
            None => catch_unwind(AssertUnwindSafe(poll)),
        };
        match polled {
            Ok(Poll::Ready(value)) => self.settle(Ok(value)),
            Err(panic) => self.settle(Err(Interrupt::from_panic(&*panic))),
            Ok(Poll::Pending) => {
                let Some(interrupt) = self.task.interruption_at(self.task.now()) else {
                    *slot = Some(future);
                    return Resumed::Paused;
                };
                self.settle(Err(interrupt));
                return Resumed::Aborted(Box::new(future));
            }
        }
        Resumed::Finished
    }
}
