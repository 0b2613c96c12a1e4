//! A task's future and its outcome, shared between whoever runs it and whoever wants the result.

use crate::{Interrupt, Task};
use parking_lot::{Condvar, Mutex};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

pub struct Job<T> {
    pub task: Task,
    /// Locked for as long as a thread is running it.
    pub future: Mutex<Option<Pin<Box<dyn Future<Output = T> + Send>>>>,
    pub outcome: Mutex<Option<Result<T, Interrupt>>>,
    pub settled: Condvar,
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
        let future = Mutex::new(Some(Box::pin(work(task.clone())) as _));
        Arc::new(Self { task, future, outcome: Mutex::new(None), settled: Condvar::new() })
    }

    pub fn settle(&self, outcome: Result<T, Interrupt>) {
        *self.outcome.lock() = Some(outcome);
        self.settled.notify_one();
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
        let polled = match self.task.cut_by(now) {
            Some(_) => Ok(Poll::Pending),
            None => catch_unwind(AssertUnwindSafe(poll)),
        };
        match polled {
            Ok(Poll::Ready(value)) => self.settle(Ok(value)),
            Err(panic) => self.settle(Err(Interrupt::from_panic(&*panic))),
            Ok(Poll::Pending) => {
                let Some(interrupt) = self.task.cut_by(self.task.now()) else {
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
