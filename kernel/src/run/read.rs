//! Running queries.

use super::{Output, Run};
use crate::binder::Binder;
use crate::logical::{Block, ColumnIds};
use crate::parser::ast::Read;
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
    /// Binds, and each time that stops at a file, loads the file and binds again.
    pub(super) async fn bind<T>(
        &self,
        bind: impl Fn(&mut Binder) -> Result<T>,
    ) -> Result<Binding<'_, T>> {
        let (mut files, mut warnings) = (Vec::new(), Vec::new());
        loop {
            let mut binder = self.binder();
            binder.files = files;
            let (file, at) = match (bind(&mut binder), binder.missing_file.take()) {
                (Err(_), Some(missing)) => missing,
                (bound, _) => return Ok(Binding { bound: bound?, binder, warnings }),
            };
            let table = Box::pin(self.file_as_table(&file, &mut warnings))
                .await
                .map_err(|error| super::files::placed(error, at))?;
            files = binder.files;
            files.push((file, table));
        }
    }

    pub(super) async fn read(&self, read: &Read) -> Result<Output> {
        let Binding { bound, binder, mut warnings } =
            self.bind(|binder| binder.query(&read.query)).await?;
        let mut output = match read.is_estimate {
            true => {
                let planned =
                    self.plan_estimate(&bound, &mut self.planner(binder.ids), read.query.at)?;
                planned.run(&self.context).await?.0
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
