//! What a running task can do: pause, read the time, and fork helpers.

use crate::clock::SharedTime;
use crate::job::Job;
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

#[derive(Clone, Debug, Default)]
pub struct Urgency {
    /// When it must stop, on the scheduler's clock.
    pub deadline: Option<Duration>,
    /// How much sooner it must stop once its caller's thread is asleep, and will have to be woken.
    pub wake_up: Duration,
    /// Higher goes first.
    pub priority: i64,
    /// Each cancels it when set.
    pub signals: Vec<Arc<AtomicBool>>,
}

/// Why a task did not run to its end.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Interrupt {
    Deadline,
    Cancelled,
    /// This many statements were waiting already.
    Overloaded(usize),
    Panicked(String),
}

impl Interrupt {
    /// Keeps the message of a caught panic.
    pub fn from_panic(payload: &(dyn Any + Send)) -> Self {
        let text = payload.downcast_ref::<String>().map(String::as_str);
        Self::Panicked(text.or(payload.downcast_ref().copied()).unwrap_or("unknown").to_owned())
    }
}

/// What a statement's task and its helpers share.
#[derive(Default)]
struct Statement {
    urgency: Urgency,
    /// How long before its deadline it stops.
    earlier: SharedTime,
    is_optional: AtomicBool,
    is_all_or_nothing: AtomicBool,
    can_be_aborted: AtomicBool,
    cancelled: AtomicBool,
    /// How many times the statement's wakers have been woken. A job parks only if this has not changed since it last
    /// looked for what it waits for, so no wake-up is lost (an event count).
    wake_ups: AtomicU64,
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
        let Lane { pool, statement, .. } = &*self.0.lane;
        statement.wake_ups.fetch_add(1, Release);
        pool.unpark(|waiter| Arc::ptr_eq(&waiter.lane.statement, statement));
    }
}

/// One job's part.
struct Lane {
    pool: Arc<Pool>,
    class: Class,
    statement: Arc<Statement>,
    /// The time that it has held a slot before its current turn, when that turn began, and when it
    /// next asks whether it may go on.
    service: SharedTime,
    resumed: SharedTime,
    slice_end: SharedTime,
    is_running: AtomicBool,
    /// Whether it has been in the queue, and so is run by workers.
    has_moved: AtomicBool,
    /// For a helper that is no longer wanted.
    dropped: AtomicBool,
    /// For a helper that its parent is finishing, in the parent's slot.
    adopted_by: OnceLock<Task>,
    park_request: parking_lot::Mutex<Option<ParkRequest>>,
}

/// A running task's view of the scheduler. Clones are the same task.
#[derive(Clone)]
pub struct Task {
    lane: Arc<Lane>,
    /// Stands in for the statement's deadline, in a part that is timed apart.
    own_deadline: Option<Option<Duration>>,
}

impl Task {
    pub(crate) fn new(pool: &Arc<Pool>, class: Class, urgency: Urgency) -> Self {
        Self::in_lane(pool, class, Statement { urgency, ..Statement::default() }.into())
    }

    fn in_lane(pool: &Arc<Pool>, class: Class, statement: Arc<Statement>) -> Self {
        let lane = Lane {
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
        Self { lane: lane.into(), own_deadline: None }
    }

    pub fn now(&self) -> Duration {
        self.lane.pool.clock.now()
    }

    /// How many tasks may run at once.
    pub fn threads(&self) -> usize {
        self.lane.pool.threads
    }

    fn deadline(&self) -> Option<Duration> {
        self.own_deadline.unwrap_or_else(|| self.stop_time())
    }

    /// The time until the deadline, if there is one.
    pub fn time_left(&self) -> Option<Duration> {
        self.deadline().map(|deadline| deadline.saturating_sub(self.now()))
    }

    /// The part of that time in which it can expect to hold a slot.
    pub fn service_left(&self) -> Option<Duration> {
        let (left, pool) = (self.time_left()?, &self.lane.pool);
        Some(if pool.is_contended() {
            left.mul_f64(pool.state().slots.share_of(self))
        } else {
            left
        })
    }

    /// The time that it has held a slot.
    pub fn service(&self) -> Duration {
        self.service_at(self.now())
    }

    /// A view of this task with another deadline, or with none, for a part that is timed apart.
    #[must_use]
    pub fn with_deadline(&self, deadline: Option<Duration>) -> Self {
        Self { own_deadline: Some(deadline), ..self.clone() }
    }

    /// Says that it has an answer, which the rest of its work only improves.
    /// Beside other deadlines that work moves to a worker: the system may set a busy thread aside for
    /// milliseconds, and the caller's must be free to return.
    pub async fn become_optional(&self) {
        let Lane { pool, statement, .. } = &*self.lane;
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

    /// Says that nothing more is needed of it once it is late or cancelled. Until then, a pause fails
    /// instead, and it must end by itself.
    pub fn allow_abort(&self) {
        self.lane.statement.can_be_aborted.store(true, Release);
    }

    /// If it can be cut, ends it as if it were late, so that its caller does not wait while it is freed.
    pub async fn abort_now(&self) {
        if let Some(deadline) = self.lane.statement.urgency.deadline
            && self.lane.statement.can_be_aborted.load(Acquire)
        {
            self.lane.statement.earlier.set(deadline.saturating_sub(self.now()));
            yield_now().await;
        }
    }

    pub fn cancel(&self) {
        self.lane.statement.cancelled.store(true, Relaxed);
    }

    /// Before work that gives nothing until it ends, and whose steps may be long. It moves to a worker, so
    /// that the caller is free to return at the deadline.
    pub async fn begin_exact_work(&self) {
        self.lane.statement.is_all_or_nothing.store(true, Relaxed);
        if self.lane.pool.clock.is_real()
            && self.has_caller_to_hurry()
            && self.time_left().is_some_and(|left| left > LEAST_TIME_TO_MOVE)
        {
            yield_now().await;
        }
    }

    /// Ends a step: gives way to a task that outranks this one, and fails if the task should stop.
    pub async fn pause(&self) -> Result<(), Interrupt> {
        let Lane { pool, slice_end, dropped, .. } = &*self.lane;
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
            let wake_ups_seen = self.lane.statement.wake_ups.load(Acquire);
            if let Some(value) = poll() {
                return Ok(value);
            }
            // An adopted helper is polled as a part of its parent's job, so that is the job to park.
            let mut holder = self;
            while let Some(parent) = holder.lane.adopted_by.get() {
                holder = parent;
            }
            *holder.lane.park_request.lock() =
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

    /// Whether it has a deadline and runs on its caller's thread, so that a pause of that thread makes it late.
    fn has_caller_to_hurry(&self) -> bool {
        self.is_timed() && !self.lane.adopted_by.get().unwrap_or(self).lane.has_moved.load(Relaxed)
    }

    fn is_outranked(&self, now: Duration) -> bool {
        let holder = self.lane.adopted_by.get().unwrap_or(self);
        self.lane.pool.state().slots.is_outranked(holder, now)
    }

    /// Offers work to a free thread, under this task's deadline.
    pub fn fork<F>(&self, work: impl FnOnce(Self) -> F) -> Helper<F::Output>
    where
        F: Future<Output: Send> + Send + 'static,
    {
        let lane = Self::in_lane(&self.lane.pool, Class::Helper, Arc::clone(&self.lane.statement));
        let job = Job::new(Self { own_deadline: self.own_deadline, ..lane }, work);
        self.lane.pool.submit(job.clone());
        Helper { parent: self.clone(), job }
    }

    /// Starts work that outlives this task, and gives way to every statement.
    pub fn spawn_background<F>(&self, work: impl FnOnce(Self) -> F)
    where
        F: Future<Output = ()> + Send + 'static,
    {
        self.lane.pool.submit(Job::new(
            Self::new(&self.lane.pool, Class::Background, Urgency::default()),
            work,
        ));
    }

    /// Drops something large: on a worker, if there is a deadline to keep.
    pub fn dispose(&self, garbage: impl Send + 'static) {
        if self.deadline().is_some() {
            self.lane.pool.dispose(Box::new(garbage));
        }
    }

    /// Waits until what was handed to workers to drop has been dropped.
    pub async fn await_disposals(&self) -> Result<(), Interrupt> {
        while self.lane.pool.has_garbage() {
            yield_now().await;
            self.pause().await?;
        }
        Ok(())
    }
}

/// What the pool asks of a task.
impl Task {
    pub(crate) fn pool(&self) -> &Arc<Pool> {
        &self.lane.pool
    }

    pub(crate) fn class(&self) -> Class {
        self.lane.class
    }

    pub(crate) fn priority(&self) -> i64 {
        self.lane.statement.urgency.priority
    }

    pub(crate) fn is_timed(&self) -> bool {
        self.lane.statement.urgency.deadline.is_some()
    }

    pub(crate) fn is_same(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.lane, &other.lane)
    }

    /// When the statement must stop.
    pub fn stop_time(&self) -> Option<Duration> {
        let Statement { urgency, earlier, .. } = &*self.lane.statement;
        urgency.deadline.map(|deadline| deadline.saturating_sub(earlier.get()))
    }

    fn is_cancelled(&self) -> bool {
        let Statement { urgency, cancelled, .. } = &*self.lane.statement;
        cancelled.load(Relaxed)
            || urgency.signals.iter().any(|signal| signal.load(Relaxed))
            || self.lane.pool.is_closed()
    }

    pub(crate) fn stopped_by(&self, now: Duration) -> Option<Interrupt> {
        let is_late = self.stop_time().is_some_and(|time| now >= time);
        is_late
            .then_some(Interrupt::Deadline)
            .or_else(|| self.is_cancelled().then_some(Interrupt::Cancelled))
    }

    pub(crate) fn interruption_at(&self, now: Duration) -> Option<Interrupt> {
        self.stopped_by(now).filter(|_| self.lane.statement.can_be_aborted.load(Acquire))
    }

    pub(crate) fn take_park_request(&self) -> Option<ParkRequest> {
        self.lane.park_request.lock().take()
    }

    /// The view of this task that is to be parked, or `None` if it has been woken since it made the request.
    pub(crate) fn waiter_for(&self, request: &ParkRequest) -> Option<Self> {
        (self.lane.statement.wake_ups.load(Acquire) == request.wake_ups_seen)
            .then(|| Self { own_deadline: request.own_deadline, ..self.clone() })
    }

    /// How much longer a parked task may stay parked if nothing wakes it. It is zero once the task must stop.
    pub(crate) fn time_to_stay_parked(&self, now: Duration) -> Duration {
        if self.lane.dropped.load(Relaxed) || self.is_cancelled() {
            return Duration::ZERO;
        }
        let abort_time =
            self.stop_time().filter(|_| self.lane.statement.can_be_aborted.load(Acquire));
        let end = self.deadline().into_iter().chain(abort_time).min();
        end.map_or(Duration::MAX, |end| end.saturating_sub(now))
    }

    pub(crate) fn allow_for_hand_over(&self) {
        let Statement { urgency, earlier, .. } = &*self.lane.statement;
        self.lane.has_moved.store(true, Relaxed);
        if self.class() == Class::Statement {
            earlier.set(earlier.get().max(urgency.wake_up));
        }
    }

    pub(crate) fn has_run(&self) -> bool {
        self.lane.slice_end.get() > Duration::ZERO
    }

    pub(crate) fn has_signals(&self) -> bool {
        !self.lane.statement.urgency.signals.is_empty()
    }

    pub(crate) fn adopt(&self, parent: &Self) {
        self.lane.adopted_by.get_or_init(|| parent.clone());
    }

    pub(crate) fn dismiss(&self) {
        self.lane.dropped.store(true, Relaxed);
    }

    pub(crate) fn begin_slice(&self, now: Duration) {
        self.lane.resumed.set(now);
        self.lane.slice_end.set(now + SLICE);
        self.lane.is_running.store(true, Relaxed);
    }

    pub(crate) fn end_slice(&self, now: Duration) {
        self.lane.service.set(self.service_at(now));
        self.lane.is_running.store(false, Relaxed);
    }

    fn service_at(&self, now: Duration) -> Duration {
        let Lane { service, resumed, is_running, .. } = &*self.lane;
        service.get()
            + if is_running.load(Relaxed) {
                now.saturating_sub(resumed.get())
            } else {
                Duration::ZERO
            }
    }

    pub(crate) fn rank(&self, now: Duration) -> Rank {
        let (priority, service) = (Reverse(self.priority()), self.service_at(now));
        let Statement { is_optional, is_all_or_nothing, .. } = &*self.lane.statement;
        match (self.class(), self.lane.statement.urgency.deadline) {
            (Class::Disposal, _) => Rank::Disposal,
            (Class::Helper, _) => Rank::Helper,
            (Class::Background, _) => Rank::Background,
            // One that is cut has only its memory left to free.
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
