//! [`Handle`], for a statement that runs while its caller does something else.
//!
//! A query runs on the scheduler's workers, and a write on a thread of its own. Either is cancelled
//! through a shared flag, which the statement checks between steps.

use crate::run::{Engine, ProcessLocal, Request, Running};
use crate::{Error, QueryResult, Result, stack};
use ballparkdb_catalog::error;
use ballparkdb_exec::interrupted;
use ballparkdb_scheduler::limits::WORKER_STACK_BYTES;
use ballparkdb_scheduler::{Interrupt, spawn_thread};
use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread::JoinHandle;

/// A statement that was started by [`crate::Statement::submit`]. Dropping the handle cancels the statement.
#[must_use = "dropping a handle cancels its statement"]
pub struct Handle {
    work: ProcessLocal<Work>,
    signal: CancelOnDrop,
    engine: Arc<Engine>,
    text: Arc<str>,
}

enum Work {
    /// A query, which runs as a task on the scheduler's workers.
    Read(Running),
    /// A write or a transaction statement. It may block on the write lock, so it has a thread of its own.
    Write(JoinHandle<ballparkdb_catalog::Result<QueryResult>>),
}

/// The statement's cancellation signal, which is set when the handle is dropped.
struct CancelOnDrop(Arc<AtomicBool>);

impl Drop for CancelOnDrop {
    fn drop(&mut self) {
        self.0.store(true, Relaxed);
    }
}

impl Handle {
    pub(crate) fn new(
        engine: &Arc<Engine>,
        mut request: Request,
        text: &Arc<str>,
    ) -> ballparkdb_catalog::Result<Self> {
        let signal = CancelOnDrop(Arc::default());
        request.cancel_on(Arc::clone(&signal.0));
        let work = if request.is_write() {
            let write = move || request.run();
            let thread = spawn_thread("ballpark", Some(WORKER_STACK_BYTES), write);
            Work::Write(thread.map_err(|cause| {
                error!(Overloaded, "cannot start a thread for the write: {cause}")
            })?)
        } else {
            Work::Read(request.start(false)?)
        };
        let work = ProcessLocal::new(work);
        Ok(Self { work, signal, engine: Arc::clone(engine), text: Arc::clone(text) })
    }

    /// Returns whether the statement has ended, so that [`Self::wait`] would return at once. It never blocks.
    pub fn poll(&self) -> bool {
        match &*self.work {
            _ if self.work.is_inherited() => true,
            Work::Read(running) => running.is_ready(),
            Work::Write(thread) => thread.is_finished(),
        }
    }

    /// Asks the statement to stop. An estimate that has finished a round then returns what it has, with
    /// [`crate::Stop::Cancelled`]. Any other statement fails as cancelled and changes nothing, unless it had already
    /// ended.
    pub fn cancel(&self) {
        self.signal.0.store(true, Relaxed);
    }

    /// Waits for the statement's result. If the statement has a deadline, this returns by then.
    pub fn wait(self) -> Result<QueryResult> {
        let result = self.work.into_inner().and_then(|work| match work {
            Work::Read(running) => stack::for_statement(|| running.finish(&self.engine)),
            Work::Write(thread) => {
                thread.join().map_err(|panic| interrupted(Interrupt::from_panic(&*panic))).flatten()
            }
        });
        result.map_err(|error| Error::new(error, &self.text))
    }
}

impl fmt::Debug for Handle {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Handle").field(&self.text).finish()
    }
}
