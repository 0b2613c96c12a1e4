//! Running queries.

use super::call::Watch;
use super::estimate::{self, PlannedEstimate};
use super::{Output, Run};
use crate::binder::{Accuracy, Binder, Bound, Missing};
use crate::logical::{Block, ColumnIds};
use crate::parser::ast::{Read, StatementKind};
use crate::planner::Planner;
use ballparkdb_catalog::{Result, Warning};
use ballparkdb_exec::Rows;

/// Something bound, the binder that did it, and what loading its files had to say.
pub struct Binding<'a, T> {
    pub bound: T,
    pub binder: Binder<'a>,
    pub warnings: Vec<Warning>,
}

impl Run {
    /// Binds, and each time that stops at a file or an attached table, fetches it and binds again.
    pub(super) async fn bind<T>(
        &self,
        bind: impl Fn(&mut Binder) -> Result<T>,
    ) -> Result<Binding<'_, T>> {
        let (mut loaded, mut warnings) = Default::default();
        loop {
            let mut binder = self.binder();
            binder.loaded = loaded;
            let (missing, at) = match (bind(&mut binder), binder.missing.take()) {
                (Err(_), Some(missing)) => missing,
                (bound, _) => {
                    Vec::append(&mut warnings, &mut binder.loaded.remote_warnings);
                    return Ok(Binding { bound: bound?, binder, warnings });
                }
            };
            loaded = binder.loaded;
            match missing {
                Missing::File(file) => {
                    // A query has no answer without its file, and decoding one takes long steps.
                    if matches!(self.statement.kind, StatementKind::Read(_)) {
                        self.context.task.allow_abort();
                        self.context.task.begin_exact_work().await;
                    }
                    let table = Box::pin(self.file_as_table(&file, &mut warnings)).await;
                    loaded
                        .files
                        .push((file, table.map_err(|error| super::files::placed(error, at))?));
                }
                Missing::RemoteTable(cluster, name) => {
                    let described = Box::pin(cluster.table(&name, &self.context)).await?;
                    loaded.remote_tables.push((cluster, name, described));
                }
            }
        }
    }

    pub(super) fn accuracy(&self) -> Result<Accuracy> {
        self.binder()
            .accuracy(&self.statement.clauses, self.call.allowed.or(self.call.each_run).is_some())
    }

    /// `at` is where the query starts.
    pub(super) fn plan_estimate(
        &self,
        bound: &Bound,
        planner: &mut Planner,
        at: usize,
    ) -> Result<PlannedEstimate> {
        estimate::plan(bound, self.accuracy()?, planner, &self.context, at)
    }

    /// Runs a statement that is an estimate. Its result stays with the call, which can take it at any time.
    pub(super) async fn estimate(&self, read: &Read) -> Result<()> {
        let Binding { bound, binder, warnings } =
            self.bind(|binder| binder.query(&read.query)).await?;
        let accuracy = Accuracy { is_watched: self.call.is_watched(), ..self.accuracy()? };
        let planned = estimate::plan(
            &bound,
            accuracy,
            &mut self.planner(binder.ids),
            &self.context,
            read.query.at,
        )?;
        let planned = self.call.stand_by(planned, warnings);
        self.context.task.allow_abort();
        let watch = Watch { call: &self.call, planned: &planned, task: &self.context.task };
        planned.run(accuracy.is_watched.then_some(&watch), &self.context).await
    }

    pub(super) async fn read(&self, read: &Read) -> Result<Output> {
        if let Some(select) = read.bootstrap() {
            return Box::pin(self.bootstrap(&read.query, select)).await;
        }
        let Binding { bound, binder, mut warnings } =
            self.bind(|binder| binder.query(&read.query)).await?;
        let mut output = match read.is_estimate {
            true => {
                let planned =
                    self.plan_estimate(&bound, &mut self.planner(binder.ids), read.query.at)?;
                planned.output(&self.context).await?.0
            }
            false => Output::of(bound.fields(), self.select(&bound.block, binder.ids).await?),
        };
        warnings.append(&mut output.warnings);
        Ok(Output { warnings, ..output })
    }

    pub(super) async fn select(&self, block: &Block, ids: ColumnIds) -> Result<Rows> {
        self.planner(ids).select(block)?.query.run(&self.context).await
    }

    pub(super) fn planner(&self, ids: ColumnIds) -> Planner {
        Planner::new(ids, !self.snapshot.is_unoptimised)
    }
}
