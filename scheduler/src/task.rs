//! [`Task`], the handle through which running work talks to the scheduler.
//!
//! Work uses it to pause between steps, read its remaining time, park while it waits for I/O, and fork helpers. The
//! state behind it has two levels. A `Statement` holds what a statement's job shares with its helpers, such as the
//! deadline and the cancellation flag. A `JobState` holds what belongs to one job, such as the time for which it has
//! run.

use crate::clock::SharedTime;
use crate::job::{Job, Runnable};
use crate::limits::{LEAST_TIME_TO_MOVE, MANDATORY_EXACT_WORK, SLICE};
use crate::policy::{Class, Rank};
use crate::pool::Pool;
use crate::{Helper, spawn_thread};
use std::any::Any;
use std::cmp::Reverse;
use std::io;
use std::sync::atomic::{
    AtomicBool, AtomicU64,
    Ordering::{Acquire, Relaxed, Release},
};
use std::sync::{Arc, OnceLock};
use std::task::{Poll, Wake, Waker};
use std::time::Duration;

/// The deadline, priority and cancellation flags with which a statement is started.
#[derive(Clone, Debug, Default)]
pub struct Urgency {
    /// The time at which the statement must stop, on the scheduler's clock.
    pub deadline: Option<Duration>,
    /// How long it takes to wake the caller's thread. Once the statement has left that thread, it stops this much
    /// before its deadline, so that the caller still returns on time.
    pub wake_up: Duration,
    /// The statement's priority. A higher number runs first.
    pub priority: i64,
    /// Flags that cancel the statement when any of them is set.
    pub signals: Vec<Arc<AtomicBool>>,
}

/// Why a task did not run to its end.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Interrupt {
    Deadline,
    Cancelled,
    /// The queue was full, with this many statements already waiting.
    Overloaded(usize),
    Panicked(String),
}

impl Interrupt {
    /// Makes an interrupt that carries the message of a caught panic.
    pub fn from_panic(payload: &(dyn Any + Send)) -> Self {
        let text = payload.downcast_ref::<String>().map(String::as_str);
        Self::Panicked(text.or(payload.downcast_ref().copied()).unwrap_or("unknown").to_owned())
    }
}

/// What a statement's task and its helpers share.
#[derive(Default)]
struct Statement {
    urgency: Urgency,
    /// How long before its deadline the statement must stop.
    earlier: SharedTime,
    /// Whether the statement has finished its mandatory part.
    is_optional: AtomicBool,
    /// Whether the statement is doing exact work, which has no answer until it ends.
    is_all_or_nothing: AtomicBool,
    /// Whether the statement has gone on to work that its deadline does not apply to.
    has_untimed_work: AtomicBool,
    can_be_aborted: AtomicBool,
    cancelled: AtomicBool,
    /// How many times the statement's wakers have been woken. A job parks only if this has not changed since it last
    /// looked for what it waits for, so no wake-up is lost (an event count).
    wake_ups: AtomicU64,
    /// The background work that is held back until the statement starts it.
    deferred: parking_lot::Mutex<Vec<Arc<dyn Runnable>>>,
}

/// What a job leaves for the pool when it yields in order to park, and not merely to give way.
pub(crate) struct ParkRequest {
    wake_ups_seen: u64,
    /// The deadline of the view of the task that is waiting, which may differ from the statement's.
    own_deadline: Option<Option<Duration>>,
}

/// Puts a statement's parked jobs back in the queue.
struct StatementWaker(Task);

impl Wake for StatementWaker {
    fn wake(self: Arc<Self>) {
        let JobState { pool, statement, .. } = &*self.0.state;
        statement.wake_ups.fetch_add(1, Release);
        pool.unpark(|waiter| Arc::ptr_eq(&waiter.state.statement, statement));
    }
}

/// The scheduling state of one job: a statement's own, a helper, a disposal or background work.
struct JobState {
    pool: Arc<Pool>,
    class: Class,
    statement: Arc<Statement>,
    /// The total time for which the job held a slot before it was last resumed.
    service: SharedTime,
    /// When the job was last resumed.
    resumed: SharedTime,
    /// When the job next checks whether it must give up its slot.
    slice_end: SharedTime,
    is_running: AtomicBool,
    /// Whether the job has ever been queued or parked, and so has left its caller's thread for the workers.
    has_moved: AtomicBool,
    /// Whether this is a helper whose result is no longer wanted.
    dropped: AtomicBool,
    /// The parent, if this is a helper that its parent is finishing in the parent's own slot.
    adopted_by: OnceLock<Task>,
    park_request: parking_lot::Mutex<Option<ParkRequest>>,
}

/// A running task's view of the scheduler. Clones are the same task.
#[derive(Clone)]
pub struct Task {
    state: Arc<JobState>,
    /// If this is `Some`, it overrides the statement's deadline for this handle. See [`Self::with_deadline`].
    own_deadline: Option<Option<Duration>>,
}

impl Task {
    pub(crate) fn new(pool: &Arc<Pool>, class: Class, urgency: Urgency) -> Self {
        Self::for_job(pool, class, Statement { urgency, ..Statement::default() }.into())
    }

    fn for_job(pool: &Arc<Pool>, class: Class, statement: Arc<Statement>) -> Self {
        let state = JobState {
            pool: Arc::clone(pool),
            class,
            statement,
            service: SharedTime::default(),
            resumed: SharedTime::default(),
            slice_end: SharedTime::default(),
            is_running: AtomicBool::new(false),
            has_moved: AtomicBool::new(false),
            dropped: AtomicBool::new(false),
            adopted_by: OnceLock::new(),
            park_request: parking_lot::Mutex::new(None),
        };
        Self { state: state.into(), own_deadline: None }
    }

    pub fn now(&self) -> Duration {
        self.state.pool.clock.now()
    }

    /// How many tasks may run at once.
    pub fn threads(&self) -> usize {
        self.state.pool.threads
    }

    fn deadline(&self) -> Option<Duration> {
        self.own_deadline.unwrap_or_else(|| self.stop_time())
    }

    /// The time until the deadline, if there is one.
    pub fn time_left(&self) -> Option<Duration> {
        self.deadline().map(|deadline| deadline.saturating_sub(self.now()))
    }

    /// Returns how much of [`Self::time_left`] the task can expect to spend running, given the competing statements.
    pub fn service_left(&self) -> Option<Duration> {
        let left = self.time_left()?;
        let pool = &self.state.pool;
        Some(if pool.is_contended() {
            left.mul_f64(pool.state().slots.share_of(self))
        } else {
            left
        })
    }

    /// Returns the task's *service*: the time for which it has held a slot or been parked, but not time spent in the
    /// queue.
    pub fn service(&self) -> Duration {
        self.service_at(self.now())
    }

    /// Returns a handle on the same task with another deadline, or with none, for a part of the work that is timed
    /// separately. Pauses through that handle check the new deadline. The task is still ranked and aborted by its own.
    #[must_use]
    pub fn with_deadline(&self, deadline: Option<Duration>) -> Self {
        self.state.statement.has_untimed_work.fetch_or(deadline.is_none(), Relaxed);
        Self { own_deadline: Some(deadline), ..self.clone() }
    }

    /// Marks the end of the mandatory part: the statement has an answer, and the rest of its work only improves it.
    ///
    /// If other statements with deadlines are present, the remaining work moves to a worker. The operating system may
    /// suspend a busy thread for milliseconds, and the caller's thread must be free to return at the deadline.
    pub async fn become_optional(&self) {
        let JobState { pool, statement, .. } = &*self.state;
        statement.is_optional.store(true, Relaxed);
        let has_time = || self.time_left().is_some_and(|left| left > LEAST_TIME_TO_MOVE);
        if pool.clock.is_real()
            && self.has_caller_to_hurry()
            && has_time()
            && pool.state().slots.timed_statements().count() > 1
        {
            yield_now().await;
        }
    }

    /// Allows the scheduler to abort the statement once it is late or cancelled. Until this is called, a late or
    /// cancelled statement keeps being polled: its pauses fail, and it must end by itself.
    pub fn allow_abort(&self) {
        self.state.statement.can_be_aborted.store(true, Release);
    }

    /// Aborts the statement now, as if its deadline had passed, so that its caller does not wait while its memory is
    /// freed. This does nothing unless the statement has a deadline and has called [`Self::allow_abort`].
    pub async fn abort_now(&self) {
        if let Some(deadline) = self.state.statement.urgency.deadline
            && self.state.statement.can_be_aborted.load(Acquire)
        {
            self.state.statement.earlier.set(deadline.saturating_sub(self.now()));
            yield_now().await;
        }
    }

    pub fn cancel(&self) {
        self.state.statement.cancelled.store(true, Relaxed);
    }

    /// Marks the start of work that has no answer until it ends, and whose steps may be long. If the statement has a
    /// deadline that is not too close, the work moves to a worker, so that the caller is free to return at the
    /// deadline.
    pub async fn begin_exact_work(&self) {
        self.state.statement.is_all_or_nothing.store(true, Relaxed);
        if self.state.pool.clock.is_real()
            && self.has_caller_to_hurry()
            && self.time_left().is_some_and(|left| left > LEAST_TIME_TO_MOVE)
        {
            yield_now().await;
        }
    }

    /// Ends a step. The task gives up its slot if its slice is over and it is outranked. Fails if the task is late or
    /// cancelled.
    pub async fn pause(&self) -> Result<(), Interrupt> {
        let JobState { pool, slice_end, dropped, .. } = &*self.state;
        let timed_until = pool.timed_until.get();
        let needs_time =
            pool.is_contended() || timed_until > Duration::ZERO || self.deadline().is_some();
        let mut now = if needs_time { self.now() } else { Duration::ZERO };
        let ends_slice = needs_time && now >= slice_end.get();
        if ends_slice {
            slice_end.set(now + SLICE);
        }
        if self.interruption_at(now).is_some()
            || (ends_slice && pool.is_contended() && self.is_outranked(now))
        {
            yield_now().await;
            now = self.now();
        } else if ends_slice && now < timed_until && !self.has_caller_to_hurry() {
            pool.offer_core(now);
        }
        match self.deadline() {
            _ if dropped.load(Relaxed) || self.is_cancelled() => Err(Interrupt::Cancelled),
            Some(deadline) if now >= deadline => Err(Interrupt::Deadline),
            _ => Ok(()),
        }
    }

    /// A waker for the thread that produces what [`Self::park_until`] waits for.
    pub fn waker(&self) -> Waker {
        Arc::new(StatementWaker(self.clone())).into()
    }

    /// Waits, without holding a slot, until `poll` gives a value. Whoever makes that value available must afterwards
    /// wake a [`Self::waker`] of this statement. Like [`Self::pause`], this fails if the task is late or cancelled.
    pub async fn park_until<T>(&self, mut poll: impl FnMut() -> Option<T>) -> Result<T, Interrupt> {
        loop {
            self.pause().await?;
            let wake_ups_seen = self.state.statement.wake_ups.load(Acquire);
            if let Some(value) = poll() {
                return Ok(value);
            }
            // An adopted helper is polled as a part of its parent's job, so that is the job to park.
            let mut holder = self;
            while let Some(parent) = holder.state.adopted_by.get() {
                holder = parent;
            }
            *holder.state.park_request.lock() =
                Some(ParkRequest { wake_ups_seen, own_deadline: self.own_deadline });
            yield_now().await;
        }
    }

    /// Runs blocking work, such as reading a socket, on a new thread that takes no slot. The work is not stopped when
    /// this task is.
    pub fn spawn_blocking(
        &self,
        name: &str,
        work: impl FnOnce() + Send + 'static,
    ) -> io::Result<()> {
        spawn_thread(name, None, work).map(drop)
    }

    /// Whether the task has a deadline and is running on its caller's thread, so that any delay to this thread would
    /// make the caller late.
    fn has_caller_to_hurry(&self) -> bool {
        self.is_timed()
            && !self.state.adopted_by.get().unwrap_or(self).state.has_moved.load(Relaxed)
    }

    fn is_outranked(&self, now: Duration) -> bool {
        let holder = self.state.adopted_by.get().unwrap_or(self);
        self.state.pool.state().slots.is_outranked(holder, now)
    }

    /// Queues `work` as a helper, which an idle thread may run under this task's deadline.
    pub fn fork<F>(&self, work: impl FnOnce(Self) -> F) -> Helper<F::Output>
    where
        F: Future<Output: Send> + Send + 'static,
    {
        let helper =
            Self::for_job(&self.state.pool, Class::Helper, Arc::clone(&self.state.statement));
        let job = Job::new(Self { own_deadline: self.own_deadline, ..helper }, work);
        self.state.pool.submit(job.clone());
        Helper { parent: self.clone(), job }
    }

    /// Starts work that outlives this task, and gives way to every statement.
    pub fn spawn_background<F>(&self, work: impl FnOnce(Self) -> F)
    where
        F: Future<Output = ()> + Send + 'static,
    {
        self.state.pool.submit(Job::new(
            Self::new(&self.state.pool, Class::Background, Urgency::default()),
            work,
        ));
    }

    /// As [`Self::spawn_background`], but the work waits for [`Self::start_deferred`]. Running background work keeps its
    /// slot from a statement's helpers, so starting it sooner would slow the statement down.
    pub fn defer_background<F>(&self, work: impl FnOnce(Self) -> F)
    where
        F: Future<Output = ()> + Send + 'static,
    {
        let job =
            Job::new(Self::new(&self.state.pool, Class::Background, Urgency::default()), work);
        self.state.statement.deferred.lock().push(job);
    }

    /// Starts the work that this statement has deferred.
    pub fn start_deferred(&self) {
        let jobs = std::mem::take(&mut *self.state.statement.deferred.lock());
        jobs.into_iter().for_each(|job| self.state.pool.submit(job));
    }

    /// Drops a large value. If the task has a deadline, a worker does that, so that freeing the memory takes none of
    /// its time.
    pub fn dispose(&self, garbage: impl Send + 'static) {
        if self.deadline().is_some() {
            self.state.pool.dispose(Box::new(garbage));
        }
    }

    /// Waits until the workers have dropped every value that was handed to them, so that its memory is free again.
    pub async fn await_disposals(&self) -> Result<(), Interrupt> {
        while self.state.pool.has_garbage() {
            yield_now().await;
            self.pause().await?;
        }
        Ok(())
    }
}

/// The methods that the pool and the policy use.
impl Task {
    pub(crate) fn pool(&self) -> &Arc<Pool> {
        &self.state.pool
    }

    pub(crate) fn class(&self) -> Class {
        self.state.class
    }

    pub(crate) fn priority(&self) -> i64 {
        self.state.statement.urgency.priority
    }

    pub(crate) fn is_timed(&self) -> bool {
        self.state.statement.urgency.deadline.is_some()
    }

    pub(crate) fn is_same(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.state, &other.state)
    }

    /// Returns the time at which the statement must stop: its deadline, less any allowance for waking its caller.
    pub fn stop_time(&self) -> Option<Duration> {
        let Statement { urgency, earlier, .. } = &*self.state.statement;
        urgency.deadline.map(|deadline| deadline.saturating_sub(earlier.get()))
    }

    /// How much longer the task may wait in the middle of a step, if there is a limit.
    pub(crate) fn time_to_wait(&self) -> Option<Duration> {
        let Statement { urgency, has_untimed_work, .. } = &*self.state.statement;
        let deadline = urgency.deadline.filter(|_| !has_untimed_work.load(Relaxed))?;
        Some(deadline.saturating_sub(urgency.wake_up).saturating_sub(self.now()))
    }

    /// Whether the caller could not return at the deadline while this task's thread was blocked.
    pub(crate) fn must_not_block(&self) -> bool {
        self.has_caller_to_hurry()
            || (self.is_timed() && !self.state.statement.can_be_aborted.load(Acquire))
    }

    pub(crate) fn is_cancelled(&self) -> bool {
        let Statement { urgency, cancelled, .. } = &*self.state.statement;
        cancelled.load(Relaxed)
            || urgency.signals.iter().any(|signal| signal.load(Relaxed))
            || self.state.pool.is_closed()
    }

    /// Returns why the statement should stop, if it is late or cancelled.
    pub(crate) fn stopped_by(&self, now: Duration) -> Option<Interrupt> {
        let is_late = self.stop_time().is_some_and(|time| now >= time);
        is_late
            .then_some(Interrupt::Deadline)
            .or_else(|| self.is_cancelled().then_some(Interrupt::Cancelled))
    }

    /// Returns why the statement is aborted, if it should stop and has allowed that.
    pub(crate) fn interruption_at(&self, now: Duration) -> Option<Interrupt> {
        self.stopped_by(now).filter(|_| self.state.statement.can_be_aborted.load(Acquire))
    }

    pub(crate) fn take_park_request(&self) -> Option<ParkRequest> {
        self.state.park_request.lock().take()
    }

    /// The view of this task that is to be parked, or `None` if it has been woken since it made the request.
    pub(crate) fn waiter_for(&self, request: &ParkRequest) -> Option<Self> {
        (self.state.statement.wake_ups.load(Acquire) == request.wake_ups_seen)
            .then(|| Self { own_deadline: request.own_deadline, ..self.clone() })
    }

    /// How much longer a parked task may stay parked if nothing wakes it. It is zero once the task must stop.
    pub(crate) fn time_to_stay_parked(&self, now: Duration) -> Duration {
        if self.state.dropped.load(Relaxed) || self.is_cancelled() {
            return Duration::ZERO;
        }
        let abort_time =
            self.stop_time().filter(|_| self.state.statement.can_be_aborted.load(Acquire));
        let end = self.deadline().into_iter().chain(abort_time).min();
        end.map_or(Duration::MAX, |end| end.saturating_sub(now))
    }

    /// Records that the job is leaving its caller's thread, and brings a statement's stop time forward by the time
    /// needed to wake the caller.
    pub(crate) fn allow_for_hand_over(&self) {
        let Statement { urgency, earlier, .. } = &*self.state.statement;
        self.state.has_moved.store(true, Relaxed);
        if self.class() == Class::Statement {
            earlier.set(earlier.get().max(urgency.wake_up));
        }
    }

    pub(crate) fn has_run(&self) -> bool {
        self.state.slice_end.get() > Duration::ZERO
    }

    pub(crate) fn has_signals(&self) -> bool {
        !self.state.statement.urgency.signals.is_empty()
    }

    pub(crate) fn adopt(&self, parent: &Self) {
        self.state.adopted_by.get_or_init(|| parent.clone());
    }

    pub(crate) fn dismiss(&self) {
        self.state.dropped.store(true, Relaxed);
    }

    pub(crate) fn begin_slice(&self, now: Duration) {
        self.state.resumed.set(now);
        self.state.slice_end.set(now + SLICE);
        self.state.is_running.store(true, Relaxed);
    }

    pub(crate) fn end_slice(&self, now: Duration) {
        self.state.service.set(self.service_at(now));
        self.state.is_running.store(false, Relaxed);
    }

    fn service_at(&self, now: Duration) -> Duration {
        let JobState { service, resumed, is_running, .. } = &*self.state;
        service.get()
            + if is_running.load(Relaxed) {
                now.saturating_sub(resumed.get())
            } else {
                Duration::ZERO
            }
    }

    pub(crate) fn rank(&self, now: Duration) -> Rank {
        let priority = Reverse(self.priority());
        let service = self.service_at(now);
        let Statement { is_optional, is_all_or_nothing, .. } = &*self.state.statement;
        match (self.class(), self.state.statement.urgency.deadline) {
            (Class::Disposal, _) => Rank::Disposal,
            (Class::Helper, _) => Rank::Helper,
            (Class::Background, _) => Rank::Background,
            // An aborted statement has nothing left to do but free its memory.
            _ if self.interruption_at(now).is_some() => Rank::Disposal,
            _ if self.stopped_by(now).is_some() => Rank::Stopped,
            (_, Some(deadline)) if !is_optional.load(Relaxed) => {
                match is_all_or_nothing.load(Relaxed) {
                    true if service > MANDATORY_EXACT_WORK => {
                        Rank::Shared { priority, deadline, service }
                    }
                    _ => Rank::Mandatory { deadline, priority },
                }
            }
            _ => Rank::Shared { priority, deadline: Duration::MAX, service },
        }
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
