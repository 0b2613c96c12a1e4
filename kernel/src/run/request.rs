//! The life of a statement: asked for, started, waited for, published.

use super::call::{Call, Options, margin, wake_up};
use super::transaction::{Session, Transaction};
use super::writers::WriteLock;
use super::{Engine, Output, Run, check_parameters};
use crate::binder::Binder;
use crate::limits::LONGEST_DEADLINE;
use crate::parser::ast::{Control, Statement, StatementKind, Write};
use crate::{QueryResult, Value, Warning, stack};
use ballparkdb_catalog::{ErrorKind, Memory, Result, Snapshot, error};
use ballparkdb_exec::{Context, estimate, interrupted};
use ballparkdb_scheduler::{Interrupt, Ticket, Urgency};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::{Duration, Instant};

/// A statement's output, unless it is an estimate, and for a write the snapshot to publish.
pub(super) type Done = (Option<Output>, Option<Snapshot>);

/// A statement that is ready to start.
pub struct Request {
    statement: Arc<Statement>,
    parameters: Arc<[Value]>,
    call: Arc<Call>,
    urgency: Urgency,
    /// A write has its place among the others from the moment that it is asked for, unless it is in a transaction.
    write_lock: Option<WriteLock>,
    session: Option<Arc<Session>>,
    transaction: Option<Arc<Transaction>>,
}

/// A statement that has started. Dropping this cancels it.
pub struct Running {
    pub ticket: Ticket<Result<Done>>,
    call: Arc<Call>,
    /// Held to the end, so that if it is the last reference, freeing it can be handed over.
    snapshot: Arc<Snapshot>,
    transaction: Option<Arc<Transaction>>,
    must_be_on_time: bool,
    /// Whether its caller went on with other work.
    is_detached: bool,
}

impl Request {
    /// Whether it may have to wait for the writer, and so cannot be started as a task.
    pub fn is_write(&self) -> bool {
        matches!(self.statement.kind, StatementKind::Write(_) | StatementKind::Control(_))
    }

    /// The same request for a second try. The first keeps its turn.
    fn again(&self) -> Self {
        Self {
            statement: Arc::clone(&self.statement),
            parameters: Arc::clone(&self.parameters),
            call: Arc::clone(&self.call),
            urgency: self.urgency.clone(),
            write_lock: None,
            session: self.session.clone(),
            transaction: self.transaction.clone(),
        }
    }

    /// Adds a second way to cancel it.
    pub fn cancel_on(&mut self, signal: Arc<AtomicBool>) {
        self.urgency.signals.push(signal);
    }
}

impl Engine {
    /// The time allowed by a statement's text and options, and its priority. The earlier deadline holds.
    pub fn timing(
        &self,
        statement: &Statement,
        parameters: &[Value],
        options: &Options,
    ) -> Result<(Option<Duration>, i64)> {
        check_parameters(statement, parameters)?;
        let timing = Binder::new(&Snapshot::default(), parameters, &self.memory)
            .timing(&statement.clauses)?;
        let allowed = timing.deadline.into_iter().chain(options.deadline).min();
        Ok((
            allowed.map(|allowed| allowed.min(LONGEST_DEADLINE)),
            options.priority.unwrap_or(timing.priority),
        ))
    }

    /// `called` is when the caller asked, from which a deadline counts unless the options say otherwise.
    pub fn request(
        &self,
        statement: &Arc<Statement>,
        parameters: Vec<Value>,
        options: &Options,
        called: Duration,
    ) -> Result<Request> {
        self.store.check_owner()?;
        let (allowed, priority) = self.timing(statement, &parameters, options)?;
        let on_clock = |instant: Instant| {
            let (now, on_clock) = (Instant::now(), self.now());
            (on_clock + instant.saturating_duration_since(now).min(LONGEST_DEADLINE))
                .saturating_sub(now.saturating_duration_since(instant))
        };
        let called = options.counted_from.map_or(called, |start| on_clock(start).min(called));
        let until = options.deadline_at.map(|end| on_clock(end).saturating_sub(called));
        let allowed = allowed.into_iter().chain(until).min();
        let (own, each_run) = match statement.kind {
            StatementKind::Audit { .. } => (None, allowed),
            _ => (allowed, None),
        };
        let urgency = Urgency {
            deadline: own.map(|allowed| called + allowed - margin(allowed)),
            wake_up: own.map_or(Duration::ZERO, wake_up)
                / if statement.kind.is_estimate() { 1 } else { 2 },
            priority,
            signals: options.signal.iter().cloned().collect(),
        };
        let call = Call {
            called,
            allowed: own,
            each_run,
            progress: options.progress.clone(),
            ..Call::default()
        };
        let transaction = options.transaction();
        let commits = matches!(statement.kind, StatementKind::Write(_)) && transaction.is_none();
        let write_lock = commits.then(|| self.join_writers(priority)).transpose()?;
        Ok(Request {
            statement: Arc::clone(statement),
            parameters: parameters.into(),
            call: call.into(),
            urgency,
            write_lock,
            session: options.session.clone(),
            transaction,
        })
    }

    fn control(&self, control: Control, request: &Request) -> Result<QueryResult> {
        let refusal =
            "a Database commits each statement by itself; transactions need Database::connect";
        let session = request.session.as_ref().ok_or_else(|| error!(Unsupported, "{refusal}"))?;
        let warning = session.control(control, self, &request.urgency)?;
        let elapsed = self.now().saturating_sub(request.call.called);
        Ok(QueryResult::new(Output::none(&self.memory), elapsed, Duration::ZERO)
            .with_warning(warning))
    }

    /// Runs a statement on this thread, as far as the scheduler lets it, and waits for its end.
    pub fn run(self: &Arc<Self>, mut request: Request) -> Result<QueryResult> {
        if let StatementKind::Control(control) = request.statement.kind {
            return self.record(self.control(control, &request), &request.call, self.now());
        }
        let (write_lock, urgency) = (request.write_lock.take(), &request.urgency);
        let transaction = request.transaction.clone().filter(|_| request.is_write());
        let right_to_write = match (&write_lock, &transaction) {
            (Some(write_lock), _) => {
                write_lock.wait(urgency, || self.now()).map(|()| None).map_err(interrupted)
            }
            (_, Some(transaction)) => transaction.begin_write(self, urgency).map(Some),
            _ => Ok(None),
        };
        match right_to_write {
            Ok(_) if write_lock.is_some() && urgency.deadline.is_none() => {
                stack::for_statement(|| self.write_or_reclaim(request))
            }
            Ok(_held) => stack::for_statement(|| self.finish(self.start(request, true)?)),
            Err(error) => self.record(Err(error), &request.call, self.now()),
        }
    }

    /// Runs a write that has its turn, and once more if it ran out of memory that deleted rows were holding.
    fn write_or_reclaim(self: &Arc<Self>, request: Request) -> Result<QueryResult> {
        let retry = request.again();
        match self.conclude(self.start(request, true)?) {
            (Err(error), _)
                if retry.call.may_retry_after(&error) && self.reclaim(&retry.urgency) =>
            {
                self.finish(self.start(retry, true)?)
            }
            (outcome, end) => self.record(outcome, &retry.call, end),
        }
    }

    /// The handle on the memory account that a statement gets.
    fn memory_for(&self, statement: &Statement) -> Memory {
        match statement.kind {
            StatementKind::Write(Write::Delete { .. }) => self.memory.for_freeing(),
            StatementKind::Write(_) => self.memory.clone(),
            _ => self.memory.for_reading(),
        }
    }

    /// A write must hold its turn from here until it is finished.
    pub fn start(self: &Arc<Self>, request: Request, here: bool) -> Result<Running> {
        let Request { statement, parameters, call, urgency, transaction, .. } = request;
        let (is_estimate, is_timed) = (statement.kind.is_estimate(), urgency.deadline.is_some());
        // A file that has been written cannot be taken back for being late.
        let must_be_on_time =
            !is_estimate && !matches!(statement.kind, StatementKind::Export { .. });
        let snapshot =
            transaction.as_ref().map_or_else(|| self.snapshot(), |open| open.snapshot(self));
        let (engine, submitted) = (Arc::clone(self), self.now());
        let (own_call, own_snapshot) = (Arc::clone(&call), Arc::clone(&snapshot));
        let ticket = self.scheduler.start(urgency, here, |task| {
            // An estimate owes an answer even when it is late, so it says itself when it has one.
            if !is_estimate || !is_timed {
                task.allow_abort();
            }
            async move {
                call.state.lock().queued = Some(task.now().saturating_sub(submitted));
                if !is_estimate {
                    task.begin_exact_work().await;
                }
                let context = Context { task, memory: engine.memory_for(&statement) };
                let run = Run { engine, statement, parameters, snapshot, context, call };
                let done = run.within_memory().await;
                run.call.state.lock().ended = Some(run.context.task.now());
                done
            }
        });
        Ok(Running {
            ticket: ticket.map_err(interrupted)?,
            call: own_call,
            snapshot: own_snapshot,
            transaction,
            must_be_on_time,
            is_detached: !here,
        })
    }

    /// Waits for the statement to end or be cut, and publishes what it wrote.
    pub fn finish(&self, running: Running) -> Result<QueryResult> {
        let call = Arc::clone(&running.call);
        let (outcome, end) = self.conclude(running);
        self.record(outcome, &call, end)
    }

    /// As [`Self::finish`], without counting the statement. Also returns when it ended.
    fn conclude(
        &self,
        Running { ticket, call, snapshot, transaction, must_be_on_time, is_detached }: Running,
    ) -> (Result<QueryResult>, Duration) {
        let context = Context { task: ticket.task().clone(), memory: self.memory.for_reading() };
        // A result that was ready before it was asked for is not late for that.
        let was_ready = is_detached && ticket.is_ready();
        let done = ticket.wait().map_err(interrupted).flatten();
        *call.has_ended.lock() = true;
        let state = std::mem::take(&mut *call.state.lock());
        let ready_at = state.ended.or(context.task.stop_time());
        let end = || ready_at.filter(|_| was_ready).map_or(self.now(), |at| at.min(self.now()));
        let elapsed = || end().saturating_sub(call.called);
        let result =
            |output| QueryResult::new(output, elapsed(), state.queued.unwrap_or_else(elapsed));
        let failure = done.as_ref().err().map(|error| error.kind);
        let outcome = match (done, state.estimate, state.shown) {
            (Ok(_), ..)
                if must_be_on_time && call.allowed.is_some_and(|allowed| elapsed() > allowed) =>
            {
                Err(interrupted(Interrupt::Deadline))
            }
            (Ok((Some(output), written)), ..) => match (written, transaction) {
                (None, _) => Ok(result(output)),
                (Some(written), None) => {
                    self.commit(written).map(|warning| result(output).with_warning(warning))
                }
                (Some(written), Some(transaction)) => {
                    transaction.keep(written.into());
                    Ok(result(output))
                }
            },
            // Whoever cancels has seen these intervals, and they allow for that.
            (_, _, Some(shown)) if failure == Some(ErrorKind::Cancelled) => {
                Ok(shown.as_cancelled(elapsed()))
            }
            (_, Some((planned, warnings)), _)
                if matches!(failure, None | Some(ErrorKind::Timeout))
                    || (failure == Some(ErrorKind::Cancelled) && planned.has_answer()) =>
            {
                let stop = if failure == Some(ErrorKind::Cancelled) {
                    estimate::Stop::Cancelled
                } else {
                    estimate::Stop::Deadline
                };
                planned.take_output(stop, &context).map(|(output, _)| {
                    let mut result = result(output);
                    result.warnings.splice(0..0, warnings.into_iter().map(Warning));
                    result
                })
            }
            (done, ..) => Err(done.err().expect("an estimate stands by before it ends")),
        };
        if call.allowed.is_some() && !Arc::ptr_eq(&snapshot, &self.snapshot()) {
            self.scheduler.dispose(snapshot);
        }
        (outcome, end())
    }
}
