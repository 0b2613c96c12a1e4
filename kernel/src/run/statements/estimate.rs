//! `ESTIMATE` as a statement of its own.
//!
//! The plan is shared with the caller before it runs, and keeps its latest result after every round. At a deadline
//! the caller therefore takes that result and returns, without waiting for the task.

use crate::binder::Accuracy;
use crate::parser::ast::Read;
use crate::run::call::ProgressWatcher;
use crate::run::read::Binding;
use crate::run::{Run, estimate};
use ballparkdb_catalog::Result;

pub(super) async fn estimate(run: &Run, read: &Read) -> Result<()> {
    let Binding { bound, binder, warnings } = run.bind(|binder| binder.query(&read.query)).await?;
    let accuracy = Accuracy { is_watched: run.call.is_watched(), ..run.accuracy()? };
    let planned = estimate::plan(
        &bound,
        accuracy,
        &mut run.planner(binder.ids),
        &run.context,
        read.query.at,
    )?;
    let planned = run.call.share_estimate(planned, warnings);
    // From here on the caller can make an answer without this task.
    run.context.task.allow_abort();
    let watcher = ProgressWatcher { call: &run.call, planned: &planned, task: &run.context.task };
    planned.run(accuracy.is_watched.then_some(&watcher), &run.context).await
}
