//! A task's future and its outcome, shared between whoever runs it and whoever wants the result.

use crate::{Interrupt, Task, unpoisoned};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::pin::Pin;
use std::sync::{Arc, Condvar, Mutex, MutexGuard};
use std::task::{Context, Poll, Waker};
use std::time::Duration;

pub struct Job<T> {
    pub task: Task,
    /// Locked for as long as a thread is running it.
    pub future: parking_lot::Mutex<Option<Pin<Box<dyn Future<Output = T> + Send>>>>,
    outcome: Mutex<Outcome<T>>,
    settled: Condvar,
}

pub struct Outcome<T> {
    pub result: Option<Result<T, Interrupt>>,
    /// Whether a thread has slept for it. Waking one is a system call, which most jobs do without.
    is_awaited: bool,
}

pub enum Resumed {
    Paused,
    Finished,
    /// It will not run again, and this is what it held.
    Cut(Box<dyn Send>),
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
                return Resumed::Cut(Box::new(future));
            }
        }
        Resumed::Finished
    }
}
