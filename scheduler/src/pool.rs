//! The slots, the queue and the worker threads.

use crate::job::{Job, Runnable};
use crate::limits::{MAX_THREADS, WORKER_STACK_BYTES};
use crate::{Clock, Interrupt, Task, Urgency};
use parking_lot::{Condvar, Mutex, MutexGuard};
use std::cmp::Reverse;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

/// In the order that they get a free slot.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Class {
    Statement,
    Helper,
    Background,
}

struct Queued {
    class: Class,
    urgency: Urgency,
    job: Arc<dyn Runnable>,
}

#[derive(Default)]
struct State {
    /// In order of arrival.
    queue: Vec<Queued>,
    /// The slots in use, by workers and callers.
    running: usize,
    workers: usize,
}

pub struct Pool {
    pub clock: Box<dyn Clock>,
    pub threads: usize,
    state: Mutex<State>,
    work: Condvar,
    /// Read at every pause, so it is kept outside the lock.
    waiting_statements: AtomicUsize,
    closed: AtomicBool,
}

/// Runs tasks on a fixed number of slots. Workers start when first needed; dropping the scheduler
/// cancels background work and ends them.
pub struct Scheduler(Arc<Pool>);

impl Scheduler {
    pub fn new(threads: usize, clock: impl Clock + 'static) -> Self {
        Self(Arc::new(Pool {
            clock: Box::new(clock),
            threads: threads.clamp(1, MAX_THREADS),
            state: Mutex::default(),
            work: Condvar::new(),
            waiting_statements: AtomicUsize::new(0),
            closed: AtomicBool::new(false),
        }))
    }

    pub fn now(&self) -> Duration {
        self.0.clock.now()
    }

    /// Runs a statement's task to its end. A panic fails this task alone.
    pub fn run<F>(
        &self,
        urgency: Urgency,
        work: impl FnOnce(Task) -> F,
    ) -> Result<F::Output, Interrupt>
    where
        F: Future<Output: Send> + Send + 'static,
    {
        let pool = &self.0;
        let job = Job::new(work(Task::new(pool, urgency)));
        let queued = Queued { class: Class::Statement, urgency, job: job.clone() };
        let mut state = pool.state.lock();
        if state.running < pool.threads && !pool.has_waiting_statement() {
            pool.occupy_slot(&mut state, queued);
        } else {
            pool.enqueue(&mut state, queued);
        }
        pool.wake_worker(&mut state);
        drop(state);
        job.wait()
    }

    #[cfg(test)]
    pub(crate) fn waiting_statements(&self) -> usize {
        self.0.waiting_statements.load(Relaxed)
    }
}

impl Drop for Scheduler {
    fn drop(&mut self) {
        let mut state = self.0.state.lock();
        self.0.closed.store(true, Relaxed);
        self.0.work.notify_all();
        // Dropping a job can withdraw its helpers, which takes the lock.
        let abandoned = std::mem::take(&mut state.queue);
        drop(state);
        drop(abandoned);
    }
}

impl Pool {
    pub fn has_waiting_statement(&self) -> bool {
        self.waiting_statements.load(Relaxed) > 0
    }

    pub fn is_closed(&self) -> bool {
        self.closed.load(Relaxed)
    }

    pub fn submit(self: &Arc<Self>, class: Class, urgency: Urgency, job: Arc<dyn Runnable>) {
        let mut state = self.state.lock();
        self.enqueue(&mut state, Queued { class, urgency, job });
        self.wake_worker(&mut state);
    }

    /// Takes the helper at this address out of the queue, if it is there.
    pub fn withdraw(&self, job: *const ()) {
        self.state.lock().queue.retain(|queued| !std::ptr::addr_eq(Arc::as_ptr(&queued.job), job));
    }

    fn enqueue(&self, state: &mut State, queued: Queued) {
        self.waiting_statements.fetch_add((queued.class == Class::Statement).into(), Relaxed);
        state.queue.push(queued);
    }

    fn most_urgent(&self, state: &mut State) -> Option<Queued> {
        let rank = |&at: &usize| {
            let Queued { class, urgency, .. } = state.queue[at];
            (class, urgency.deadline.unwrap_or(Duration::MAX), Reverse(urgency.priority))
        };
        let first = (0..state.queue.len()).min_by_key(rank)?;
        let queued = state.queue.remove(first);
        self.waiting_statements.fetch_sub((queued.class == Class::Statement).into(), Relaxed);
        Some(queued)
    }

    /// Runs a job on this thread until it ends, or yields and is queued again.
    fn occupy_slot(&self, state: &mut MutexGuard<State>, queued: Queued) {
        state.running += 1;
        let unfinished = MutexGuard::unlocked(state, || queued.job.resume().then_some(queued));
        state.running -= 1;
        if let Some(queued) = unfinished {
            self.enqueue(state, queued);
        }
    }

    fn wake_worker(self: &Arc<Self>, state: &mut State) {
        if state.queue.is_empty() || state.running >= self.threads || self.work.notify_one() {
            return;
        }
        if state.workers < self.threads {
            let pool = Arc::clone(self);
            let thread = std::thread::Builder::new().name("ballpark".into());
            match thread.stack_size(WORKER_STACK_BYTES).spawn(move || pool.work()) {
                Ok(_) => state.workers += 1,
                // Helpers can do without a worker, as their parents finish them.
                Err(cause) => assert!(
                    state.workers > 0 || !self.has_waiting_statement(),
                    "cannot start a worker thread: {cause}"
                ),
            }
        }
    }

    fn work(self: Arc<Self>) {
        let mut state = self.state.lock();
        loop {
            if state.running < self.threads
                && let Some(queued) = self.most_urgent(&mut state)
            {
                self.occupy_slot(&mut state, queued);
            } else if self.is_closed() {
                return;
            } else {
                self.work.wait(&mut state);
            }
        }
    }
}
