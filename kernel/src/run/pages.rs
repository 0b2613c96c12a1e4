//! Running a query a page at a time, so that a long result need not fit in memory.
//!
//! The query's future is kept between pages. While the caller is busy with one, it holds no slot.

use super::read::Binding;
use super::{Engine, Options, Output, ProcessLocal, Run, check_parameters};
use crate::parser::ast::{Read, Statement, StatementKind};
use crate::{QueryResult, Value, stack};
use ballparkdb_catalog::{Field, Result, Warning};
use ballparkdb_exec::limits::PAGE_ROWS;
use ballparkdb_exec::{Context, Outbox, Rows, interrupted};
use ballparkdb_scheduler::{Interrupt, Task, Ticket, Urgency};
use parking_lot::Mutex;
use std::pin::Pin;
use std::sync::Arc;
use std::task::Poll;
use std::time::Duration;

type Running = Pin<Box<dyn Future<Output = Result<Rows>> + Send>>;

/// What the running query has for the caller besides rows.
#[derive(Default)]
struct Heading {
    fields: Vec<Field>,
    warnings: Vec<Warning>,
}

enum State {
    Unstarted(Vec<Value>),
    Paused(Task, Running),
    Done,
}

pub struct Stream {
    engine: Arc<Engine>,
    statement: Arc<Statement>,
    options: Options,
    state: ProcessLocal<State>,
    outbox: Arc<Outbox>,
    heading: Arc<Mutex<Heading>>,
    /// The time spent on the pages so far.
    elapsed: Duration,
}

impl Run {
    async fn read_into(self, outbox: Arc<Outbox>, heading: Arc<Mutex<Heading>>) -> Result<Rows> {
        let StatementKind::Read(read) = &self.statement.kind else {
            unreachable!("only queries are streamed")
        };
        let attempt = async || {
            let Binding { bound, binder, mut warnings } =
                self.bind(|binder| binder.query(&read.query)).await?;
            let planned = self.planner(binder.ids).select(&bound.block)?;
            heading.lock().fields = bound.fields();
            heading.lock().warnings.append(&mut warnings);
            // Pages come from one thread, so a short result is better made whole by all of them.
            let outbox = (planned.rows > PAGE_ROWS as f64).then(|| Arc::clone(&outbox));
            let is_paged =
                outbox.is_some() && matches!(planned.query, ballparkdb_exec::Query::Select { .. });
            Ok((is_paged, planned.query.run_into(outbox, &self.context).await))
        };
        let before = self.context.memory.used();
        match attempt().await {
            // Rows that have been handed over must not come again.
            Ok((true, rows)) | Ok((_, rows @ Ok(_))) => rows,
            Ok((_, Err(error))) | Err(error) if self.has_made_room(&error, before).await => {
                attempt().await?.1
            }
            Ok((_, Err(error))) | Err(error) => Err(error),
        }
    }
}

impl Stream {
    /// `elapsed` is the time that the statement has taken already.
    pub fn new(
        engine: Arc<Engine>,
        statement: Arc<Statement>,
        parameters: Vec<Value>,
        options: Options,
        elapsed: Duration,
    ) -> Self {
        let (outbox, heading) = Default::default();
        Self {
            engine,
            statement,
            options,
            state: ProcessLocal::new(State::Unstarted(parameters)),
            outbox,
            heading,
            elapsed,
        }
    }

    /// Anything but a plain query comes as one page, as does one with a deadline or priority: time that
    /// the caller takes between pages could not count towards those.
    fn is_streamed(&self) -> bool {
        let Statement { kind, clauses, .. } = &*self.statement;
        matches!(kind, StatementKind::Read(read @ Read { is_estimate: false, .. }) if read.bootstrap().is_none())
            && clauses.deadline.is_none()
            && clauses.priority.is_none()
            && matches!(
                self.options,
                Options { deadline: None, deadline_at: None, priority: None, .. }
            )
    }

    pub fn next_page(&mut self) -> Option<Result<QueryResult>> {
        let called = self.engine.now().saturating_sub(self.elapsed);
        if let Err(inherited) = self.engine.store.check_owner() {
            let state = std::mem::replace(&mut self.state, ProcessLocal::new(State::Done));
            return (!matches!(*state, State::Done)).then_some(Err(inherited));
        }
        match std::mem::replace(&mut *self.state, State::Done) {
            State::Done => None,
            State::Unstarted(parameters) if !self.is_streamed() => {
                let request =
                    self.engine.request(&self.statement, parameters, &self.options, called);
                Some(request.and_then(|request| self.engine.run(request)))
            }
            state => Some(stack::for_statement(|| self.resume(state, called))),
        }
    }

    fn resume(&mut self, state: State, called: Duration) -> Result<QueryResult> {
        if let State::Unstarted(parameters) = &state {
            check_parameters(&self.statement, parameters)?;
        }
        let (engine, statement) = (Arc::clone(&self.engine), Arc::clone(&self.statement));
        let (outbox, heading, submitted) =
            (Arc::clone(&self.outbox), Arc::clone(&self.heading), engine.now());
        let transaction = self.options.transaction();
        let earlier = if let State::Paused(task, _) = &state { Some(task.clone()) } else { None };
        let work = |task: Task| async move {
            let started = task.now();
            let mut running: Running = match state {
                State::Unstarted(parameters) => {
                    let (snapshot, context) = (
                        transaction
                            .map_or_else(|| engine.snapshot(), |open| open.snapshot(&engine)),
                        Context { task: task.clone(), memory: engine.memory.for_reading() },
                    );
                    Box::pin(
                        Run {
                            engine,
                            statement,
                            parameters: parameters.into(),
                            snapshot,
                            context,
                            call: Arc::default(),
                        }
                        .read_into(Arc::clone(&outbox), heading),
                    )
                }
                State::Paused(_, running) => running,
                State::Done => unreachable!("a finished stream is not resumed"),
            };
            let (rows, is_last) =
                std::future::poll_fn(|waker| match running.as_mut().poll(waker) {
                    Poll::Ready(rows) => Poll::Ready((rows, true)),
                    Poll::Pending => outbox
                        .lock()
                        .take()
                        .map_or(Poll::Pending, |rows| Poll::Ready((Ok(rows), false))),
                })
                .await;
            (started, rows, if is_last { State::Done } else { State::Paused(task, running) })
        };
        let urgency = Urgency {
            signals: self.options.signal.iter().cloned().collect(),
            ..Urgency::default()
        };
        let step = match earlier {
            Some(task) => self.engine.scheduler.start_as(task, true, work),
            None => self.engine.scheduler.start(urgency, true, work),
        };
        let step = step.and_then(Ticket::wait);
        if !matches!(step, Ok((_, _, State::Paused(..))) | Err(Interrupt::Overloaded(_))) {
            self.engine.count_finished();
        }
        let (started, rows);
        (started, rows, *self.state) = step.map_err(interrupted)?;
        let mut heading = self.heading.lock();
        let output = Output {
            warnings: std::mem::take(&mut heading.warnings),
            ..Output::of(heading.fields.clone(), rows?)
        };
        self.elapsed = self.engine.now() - called;
        Ok(QueryResult::new(output, self.elapsed, started - submitted))
    }
}
