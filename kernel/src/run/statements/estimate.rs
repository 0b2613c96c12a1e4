//! `ESTIMATE` as a statement of its own.
//!
//! The plan is shared with the caller before it runs, and keeps its latest result after every round. At a deadline
//! the caller therefore takes that result and returns, without waiting for the task.

use crate::parser::ast::Read;
use crate::run::Execution;
use crate::run::call::ProgressWatcher;
use ballparkdb_catalog::Result;

pub(super) async fn estimate(run: &Execution, read: &Read) -> Result<()> {
    let (planned, warnings) = run.estimate_plan(read).await?;
    let planned = run.call.share_estimate(planned, warnings);
    // From here on the caller can make an answer without this task.
    run.context.task.allow_abort();
    let watcher = ProgressWatcher { call: &run.call, planned: &planned, task: &run.context.task };
    planned.run(planned.accuracy.is_watched.then_some(&watcher), &run.context).await
}
