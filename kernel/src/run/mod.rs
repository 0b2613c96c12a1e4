//! Running statements: scheduling each as a task, and publishing what it wrote.

mod audit;
mod estimate;
mod explain;
mod files;
mod output;
mod pages;
mod procedure;
mod read;
mod schema_change;
#[cfg(test)]
mod tests;
mod warnings;
mod write;

pub use output::Output;
pub use pages::Stream;

use crate::binder::Binder;
use crate::limits::DEADLINE_MARGIN;
use crate::parser::ast::{Statement, StatementKind};
use crate::parser::parse;
use crate::{Error, LoadProgress, QueryResult, Value};
use arc_swap::ArcSwap;
use ballparkdb_catalog::{ErrorKind, Memory, Result, Snapshot, error};
use ballparkdb_exec::{Context, interrupted};
use ballparkdb_scheduler::{Interrupt, Scheduler, Urgency};
use files::FileCache;
use parking_lot::Mutex;
use std::sync::Arc;
use std::time::Duration;

pub type ProgressCallback = Box<dyn Fn(&LoadProgress) + Send + Sync>;

/// What the clones of a database share.
pub struct Engine {
    snapshot: ArcSwap<Snapshot>,
    /// Held by the one statement that is writing.
    writer: Mutex<()>,
    scheduler: Scheduler,
    memory: Memory,
    files: FileCache,
    on_load_progress: Option<ProgressCallback>,
}

/// One run of one statement.
struct Run {
    engine: Arc<Engine>,
    statement: Arc<Statement>,
    parameters: Vec<Value>,
    snapshot: Arc<Snapshot>,
    context: Context,
}

fn check_parameters(statement: &Statement, parameters: &[Value]) -> Result<()> {
    let (wanted, given) = (statement.parameters, parameters.len());
    if wanted != given {
        return Err(error!(
            Value,
            "the statement takes {wanted} parameter(s), but was given {given}"
        ));
    }
    Ok(())
}

/// When an estimate must stop reading, to have its result ready in the time allowed.
fn estimate_deadline(called: Duration, allowed: Duration) -> Duration {
    called + allowed - DEADLINE_MARGIN.min(allowed / 10)
}

impl Engine {
    pub fn new(
        scheduler: Scheduler,
        memory_limit: usize,
        on_load_progress: Option<ProgressCallback>,
    ) -> Arc<Self> {
        let (snapshot, writer, files) = Default::default();
        Arc::new(Self {
            snapshot,
            writer,
            scheduler,
            memory: Memory::new(memory_limit),
            files,
            on_load_progress,
        })
    }

    pub fn now(&self) -> Duration {
        self.scheduler.now()
    }

    pub fn snapshot(&self) -> Arc<Snapshot> {
        self.snapshot.load_full()
    }

    /// Runs every statement in the text.
    pub fn execute(self: &Arc<Self>, text: &str) -> crate::Result<QueryResult> {
        let run_all = || {
            let (mut called, mut last) = (self.now(), None::<QueryResult>);
            for statement in parse(text)? {
                let earlier = last.take().map(|result| result.warnings);
                if earlier.is_some() {
                    called = self.now();
                }
                let result = last.insert(self.run(&statement.into(), Vec::new(), called)?);
                result.warnings.splice(0..0, earlier.unwrap_or_default());
            }
            Ok(last.unwrap_or_else(|| {
                QueryResult::new(Output::none(&self.memory), self.now() - called, Duration::ZERO)
            }))
        };
        run_all().map_err(|error| Error::new(error, text))
    }

    /// `called` is when the caller asked, from which a deadline counts.
    pub fn run(
        self: &Arc<Self>,
        statement: &Arc<Statement>,
        parameters: Vec<Value>,
        called: Duration,
    ) -> Result<QueryResult> {
        check_parameters(statement, &parameters)?;
        let timing = Binder::new(&Snapshot::default(), &parameters, &self.memory)
            .timing(&statement.clauses)?;
        let is_estimate = statement.kind.is_estimate();
        let deadline = timing.deadline.and_then(|allowed| match statement.kind {
            // Each of its runs has the deadline.
            StatementKind::Audit { .. } => None,
            _ if is_estimate => Some(estimate_deadline(called, allowed)),
            _ => Some(called + allowed),
        });

        let submitted = self.now();
        let _writing = match (&statement.kind, deadline) {
            (StatementKind::Write(_), None) => Some(self.writer.lock()),
            (StatementKind::Write(_), Some(deadline)) => {
                let lock = self.writer.try_lock_for(deadline.saturating_sub(submitted));
                Some(lock.ok_or_else(|| interrupted(Interrupt::Deadline))?)
            }
            _ => None,
        };
        let (engine, statement) = (Arc::clone(self), Arc::clone(statement));
        let task = self.scheduler.run(
            Urgency { deadline, priority: timing.priority },
            |task| async move {
                let (started, snapshot) = (task.now(), engine.snapshot());
                let context = Context { task, memory: engine.memory.clone() };
                (
                    started,
                    Run { engine, statement, parameters, snapshot, context }.within_memory().await,
                )
            },
        );
        let (started, done) = task.map_err(interrupted)?;
        let (output, written) = done?;
        let finished = self.now();
        if !is_estimate && deadline.is_some_and(|deadline| finished > deadline) {
            return Err(interrupted(Interrupt::Deadline));
        }
        if let Some(snapshot) = written {
            self.snapshot.store(snapshot.into());
        }
        Ok(QueryResult::new(output, finished - called, started - submitted))
    }

    /// Drops what can be made again: cached files, and indexes that nobody declared.
    fn evict(&self) {
        self.files.clear();
        self.snapshot().tables().iter().for_each(|table| table.evict_indexes());
    }
}

impl Run {
    fn binder(&self) -> Binder<'_> {
        Binder::new(&self.snapshot, &self.parameters, &self.context.memory)
    }

    /// Runs the statement, and once more if it ran out of memory that caches were holding.
    async fn within_memory(self) -> Result<(Output, Option<Snapshot>)> {
        let before = self.context.memory.used();
        match self.once().await {
            Err(error) if self.has_made_room(&error, before) => self.once().await,
            done => done,
        }
    }

    /// After running out of memory, drops the caches, and says whether less is now in use than `before`.
    fn has_made_room(&self, error: &ballparkdb_catalog::Error, before: usize) -> bool {
        error.kind == ErrorKind::Limit && error.offset.is_none() && {
            self.engine.evict();
            self.context.memory.used() < before
        }
    }

    /// The output and, for a write, the snapshot to publish.
    async fn once(&self) -> Result<(Output, Option<Snapshot>)> {
        match &self.statement.kind {
            StatementKind::Read(read) => Ok((self.read(read).await?, None)),
            StatementKind::Explain { read, analyze } => {
                Ok((Box::pin(self.explain(read, *analyze)).await?, None))
            }
            StatementKind::Audit { read, runs } => {
                Ok((Box::pin(self.audit(read, runs)).await?, None))
            }
            StatementKind::Write(write) => {
                let mut snapshot = (*self.snapshot).clone();
                Ok((Box::pin(self.write(write, &mut snapshot)).await?, Some(snapshot)))
            }
        }
    }
}
