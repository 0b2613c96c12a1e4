//! A statement that runs while its caller does something else.

use crate::run::{Engine, ProcessLocal, Request, Running};
use crate::{Error, QueryResult, Result, stack};
use ballparkdb_catalog::error;
use ballparkdb_exec::interrupted;
use ballparkdb_scheduler::Interrupt;
use ballparkdb_scheduler::limits::WORKER_STACK_BYTES;
use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread::{self, JoinHandle};

/// A statement that has been submitted. Dropping this cancels it.
#[must_use = "dropping a handle cancels its statement"]
pub struct Handle {
    work: ProcessLocal<Work>,
    signal: CancelOnDrop,
    engine: Arc<Engine>,
    text: Arc<str>,
}

enum Work {
    Read(Running),
    /// A write may have to wait for another, which it does on a thread of its own.
    Write(JoinHandle<ballparkdb_catalog::Result<QueryResult>>),
}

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
            let engine = Arc::clone(engine);
            let write = move || engine.run(request);
            let thread = thread::Builder::new()
                .name("ballpark".into())
                .stack_size(WORKER_STACK_BYTES)
                .spawn(write);
            Work::Write(thread.map_err(|cause| {
                error!(Overloaded, "cannot start a thread for the write: {cause}")
            })?)
        } else {
            Work::Read(engine.start(request, false)?)
        };
        let work = ProcessLocal::new(work);
        Ok(Self { work, signal, engine: Arc::clone(engine), text: Arc::clone(text) })
    }

    /// Whether it has ended, so that [`Self::wait`] returns at once. It never blocks.
    pub fn poll(&self) -> bool {
        match &*self.work {
            _ if self.work.is_inherited() => true,
            Work::Read(running) => running.ticket.is_ready(),
            Work::Write(thread) => thread.is_finished(),
        }
    }

    /// Asks it to stop. An estimate that has finished a round then gives what it has, with
    /// [`crate::Stop::Cancelled`]. Anything else fails as cancelled and changes nothing, unless it had ended.
    pub fn cancel(&self) {
        self.signal.0.store(true, Relaxed);
    }

    /// Waits for its result, which comes by its deadline.
    pub fn wait(self) -> Result<QueryResult> {
        let result = self.work.into_inner().and_then(|work| match work {
            Work::Read(running) => stack::for_statement(|| self.engine.finish(running)),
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
