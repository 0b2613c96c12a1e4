//! A task's future and its outcome, shared between whoever runs it and whoever wants the result.

use crate::Interrupt;
use parking_lot::{Condvar, Mutex};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};

pub enum State<T> {
    Unfinished(Pin<Box<dyn Future<Output = T> + Send>>),
    Finished(Result<T, Interrupt>),
    Taken,
}

pub struct Job<T> {
    /// Locked for as long as a thread is running the future.
    pub state: Mutex<State<T>>,
    finished: Condvar,
}

/// A job of any result type.
pub trait Runnable: Send + Sync {
    /// Runs until the job yields or ends. Returns whether there is more to do.
    fn resume(&self) -> bool;
}

impl<T> Job<T> {
    pub fn new(future: impl Future<Output = T> + Send + 'static) -> Arc<Self> {
        let state = Mutex::new(State::Unfinished(Box::pin(future)));
        Arc::new(Self { state, finished: Condvar::new() })
    }

    pub fn wait(&self) -> Result<T, Interrupt> {
        let mut state = self.state.lock();
        self.finished.wait_while(&mut state, |state| matches!(state, State::Unfinished(_)));
        match std::mem::replace(&mut *state, State::Taken) {
            State::Finished(outcome) => outcome,
            _ => unreachable!("a job has one waiter"),
        }
    }
}

impl<T: Send> Runnable for Job<T> {
    fn resume(&self) -> bool {
        let mut state = self.state.lock();
        let State::Unfinished(future) = &mut *state else { return false };
        let poll = || future.as_mut().poll(&mut Context::from_waker(Waker::noop()));
        *state = State::Finished(match catch_unwind(AssertUnwindSafe(poll)) {
            Ok(Poll::Pending) => return true,
            Ok(Poll::Ready(value)) => Ok(value),
            Err(panic) => Err(Interrupt::from_panic(&*panic)),
        });
        self.finished.notify_one();
        false
    }
}
