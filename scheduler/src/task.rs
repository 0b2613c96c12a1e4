//! What a running task can do: pause, read the time, and fork helpers.

use crate::job::{Job, State};
use crate::limits::SLICE;
use crate::pool::{Class, Pool};
use std::any::Any;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::task::Poll;
use std::time::Duration;

/// Waiting tasks run earliest deadline first, then by priority, then in turn.
#[derive(Clone, Copy, Debug, Default)]
pub struct Urgency {
    /// On the scheduler's clock.
    pub deadline: Option<Duration>,
    /// Higher goes first.
    pub priority: i64,
}

/// Why a task did not run to its end.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Interrupt {
    Deadline,
    Cancelled,
    Panicked(String),
}

impl Interrupt {
    /// Keeps the message of a caught panic.
    pub fn from_panic(payload: &(dyn Any + Send)) -> Self {
        let text = payload.downcast_ref::<String>().map(String::as_str);
        Self::Panicked(text.or(payload.downcast_ref().copied()).unwrap_or("unknown").to_owned())
    }
}

/// A running task's view of the scheduler. Clones are the same task.
#[derive(Clone)]
pub struct Task(Arc<Shared>);

struct Shared {
    pool: Arc<Pool>,
    urgency: Urgency,
    /// When the current slice began, in nanoseconds.
    resumed: AtomicU64,
    cancelled: AtomicBool,
}

impl Task {
    pub(crate) fn new(pool: &Arc<Pool>, urgency: Urgency) -> Self {
        let resumed = AtomicU64::new(pool.clock.now().as_nanos() as u64);
        Self(Arc::new(Shared { pool: Arc::clone(pool), urgency, resumed, cancelled: false.into() }))
    }

    pub fn now(&self) -> Duration {
        self.0.pool.clock.now()
    }

    /// The time until the deadline, if there is one.
    pub fn time_left(&self) -> Option<Duration> {
        self.0.urgency.deadline.map(|deadline| deadline.saturating_sub(self.now()))
    }

    /// A view of this task with another deadline, or with none, for a part that is timed apart.
    #[must_use]
    pub fn with_deadline(&self, deadline: Option<Duration>) -> Self {
        Self::new(&self.0.pool, Urgency { deadline, ..self.0.urgency })
    }

    /// How many tasks may run at once.
    pub fn threads(&self) -> usize {
        self.0.pool.threads
    }

    /// Ends a step: gives way if a statement is waiting, and fails if the task should stop.
    pub async fn pause(&self) -> Result<(), Interrupt> {
        let Shared { pool, urgency, resumed, cancelled } = &*self.0;
        if pool.has_waiting_statement()
            && self.now() >= Duration::from_nanos(resumed.load(Relaxed)) + SLICE
        {
            yield_now().await;
            resumed.store(self.now().as_nanos() as u64, Relaxed);
        }
        if cancelled.load(Relaxed) || pool.is_closed() {
            return Err(Interrupt::Cancelled);
        }
        match urgency.deadline {
            Some(deadline) if self.now() >= deadline => Err(Interrupt::Deadline),
            _ => Ok(()),
        }
    }

    /// Offers work to a free thread, under this task's deadline.
    pub fn fork<F>(&self, work: impl FnOnce(Self) -> F) -> Helper<F::Output>
    where
        F: Future<Output: Send> + Send + 'static,
    {
        let task = Self::new(&self.0.pool, self.0.urgency);
        let job = Job::new(work(task.clone()));
        self.0.pool.submit(Class::Helper, self.0.urgency, job.clone());
        Helper { task, job }
    }

    /// Starts work that outlives this task, and runs only when nothing else waits.
    pub fn spawn_background<F>(&self, work: impl FnOnce(Self) -> F)
    where
        F: Future<Output = ()> + Send + 'static,
    {
        let job = Job::new(work(Self::new(&self.0.pool, Urgency::default())));
        self.0.pool.submit(Class::Background, Urgency::default(), job);
    }
}

/// Returns `Pending` once, to whoever is polling the task.
pub async fn yield_now() {
    let mut yielded = false;
    let once = |_: &mut std::task::Context| match std::mem::replace(&mut yielded, true) {
        true => Poll::Ready(()),
        false => Poll::Pending,
    };
    std::future::poll_fn(once).await;
}

/// Forked work. Dropping this cancels it.
pub struct Helper<T> {
    task: Task,
    job: Arc<Job<T>>,
}

impl<T> Helper<T> {
    /// The helper's result. If no thread is running it, the caller finishes it, so that a join never
    /// waits for a slot.
    pub async fn join(self) -> Result<T, Interrupt> {
        const SPINS: usize = 2000;
        let state = loop {
            // A helper is usually within a step of its end, which is less than it costs to sleep.
            let spin = |_| self.job.state.try_lock().ok_or_else(std::hint::spin_loop).ok();
            let lock = (0..SPINS).find_map(spin).or_else(|| self.job.state.try_lock_for(SLICE));
            if let Some(state) = lock.map(|mut state| std::mem::replace(&mut *state, State::Taken))
            {
                break state;
            }
            if self.task.0.pool.has_waiting_statement() {
                yield_now().await;
            }
        };
        match state {
            State::Unfinished(future) => Ok(future.await),
            State::Finished(outcome) => outcome,
            State::Taken => unreachable!("joining consumes the helper"),
        }
    }
}

impl<T> Drop for Helper<T> {
    fn drop(&mut self) {
        self.task.0.cancelled.store(true, Relaxed);
        self.task.0.pool.withdraw(Arc::as_ptr(&self.job).cast());
    }
}
