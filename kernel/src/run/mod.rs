//! Running statements. Each `request` is scheduled as a task, in which a [`Run`] does the work.

mod advice;
#[cfg(feature = "arrow")]
mod arrow;
mod attach;
mod audit;
mod bootstrap;
mod call;
mod engine;
mod estimate;
mod explain;
mod files;
mod maintenance;
mod output;
mod pages;
mod procedure;
mod process;
mod read;
mod reclaim;
mod request;
mod samples;
mod schema_change;
mod store;
#[cfg(test)]
mod tests;
mod transaction;
mod warnings;
mod write;
mod writers;

pub use call::Options;
pub use engine::{Engine, Settings};
pub use output::{Output, flat_fields};
pub use pages::Stream;
pub use process::ProcessLocal;
pub use request::{Request, Running};
pub use transaction::Session;
pub use warnings::percent;
pub use write::convert_column;

use crate::Value;
use crate::binder::Binder;
use crate::parser::ast::{Statement, StatementKind};
use ballparkdb_catalog::{Result, Snapshot, error};
use ballparkdb_exec::Context;
use call::Call;
use request::Done;
use std::sync::Arc;

/// One run of one statement.
struct Run {
    engine: Arc<Engine>,
    statement: Arc<Statement>,
    parameters: Arc<[Value]>,
    snapshot: Arc<Snapshot>,
    context: Context,
    call: Arc<Call>,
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

impl Run {
    fn binder(&self) -> Binder<'_> {
        Binder::new(&self.snapshot, &self.parameters, &self.context.memory)
    }

    /// Runs the statement, and once more if it ran out of memory that caches were holding.
    async fn within_memory(&self) -> Result<Done> {
        let before = self.context.memory.used();
        match self.once().await {
            Err(error) if self.has_made_room(&error, before).await => self.once().await,
            done => done,
        }
    }

    /// After running out of memory, drops the caches and waits for what earlier statements left to be
    /// freed. Says whether less is now in use than `before`.
    async fn has_made_room(&self, error: &ballparkdb_catalog::Error, before: usize) -> bool {
        self.call.may_retry_after(error) && {
            self.engine.evict();
            self.context.task.await_disposals().await.is_ok() && self.context.memory.used() < before
        }
    }

    async fn once(&self) -> Result<Done> {
        let output = match &self.statement.kind {
            StatementKind::Read(read) if read.is_estimate => {
                return self.estimate(read).await.map(|()| (None, None));
            }
            StatementKind::Read(read) => self.read(read).await?,
            StatementKind::Explain { read, analyze } => {
                Box::pin(self.explain(read, *analyze)).await?
            }
            StatementKind::Audit { read, runs } => Box::pin(self.audit(read, runs)).await?,
            StatementKind::Export { read, path, options } => {
                Box::pin(self.export(read, path, options)).await?
            }
            StatementKind::Control(_) => unreachable!("it needs no task"),
            StatementKind::Write(write) => {
                let mut snapshot = (*self.snapshot).clone();
                return Ok((
                    Some(Box::pin(self.write(write, &mut snapshot)).await?),
                    Some(snapshot),
                ));
            }
        };
        Ok((Some(output), None))
    }
}
