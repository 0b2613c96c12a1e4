//! Summaries and indexes that an estimate builds for itself, and the rule for when it waits for one.
//!
//! A summary depends only on a table's columns. It holds no result and no sample, so every query that groups, filters or
//! sums the same columns can use it.
//!
//! | Summary | What it holds | What it is for |
//! |---|---|---|
//! | `directory` | each value of some columns, its number of rows, and the rows of the rare ones | small groups and narrow filters |
//! | `magnitudes` | the same for the size classes of an expression | heavy tails, and ranges that arithmetic cannot give |
//! | `key_index` | the rows of every key | sampling whole keys |
//! | `key_totals` | the most that any key's values add up to, or differ by | the range of a key's aggregates |
//!
//! Building one takes about as long as an exact answer. So a query that finds it missing goes on without it, and has it
//! built in the background. A query waits if its seed must repeat its result, or if it names its design. So does the
//! second query that cannot be sampled without the summary, unless it has a deadline.

pub mod directory;
pub mod key_index;
pub mod key_totals;
pub mod magnitudes;

use super::EstimateOptions;
use crate::limits::{FEWEST_SUMMARISED_ROWS, LIMIT_PER_SUMMARISED_ROW};
use crate::{Batch, Boxed, ColumnId, Context, Expr, TableScan, cost};
use ballparkdb_catalog::{Address, ErrorKind, Result, Table, Vector};
use std::sync::Arc;

/// Names one summary of a table, and knows how to build it.
pub(crate) trait Summary: Clone + PartialEq + Send + Sync + 'static {
    type Built: Send;

    /// Whether nothing can be sampled without it.
    fn is_essential(&self) -> bool {
        true
    }

    /// The estimated time to build what is not cached for this version of the table, in nanoseconds.
    fn missing_cost(&self, table: &Table) -> f64;

    /// Returns the summary, after building and caching what is missing of it.
    fn build<'a>(&'a self, table: &'a Arc<Table>, context: &'a Context) -> Boxed<'a, Self::Built>;
}

/// Returns the summary if it is at hand or the query is to wait for it. Otherwise it has it built after the query.
pub(crate) async fn obtain<S: Summary>(
    summary: S,
    table: &Arc<Table>,
    request: &EstimateOptions,
    context: &Context,
) -> Result<Option<S::Built>> {
    let time_left = context.task.time_left();
    let brief = time_left.map_or(cost::LEAST_SAMPLING, |left| {
        cost::LEAST_SAMPLING.min(left.as_nanos() as f64 / 8.0)
    });
    let must_wait = time_left.is_none() && (request.has_seed || request.is_method_forced);
    if !must_wait && summary.missing_cost(table) > brief {
        match table.claim_summary_build(&summary) {
            Some(claim) => {
                let table = Arc::clone(table);
                context.defer_background(|context| async move {
                    let _claim = claim;
                    summary.build(&table, &context).await.map(drop)
                });
                return Ok(None);
            }
            // Background work gives way to every statement, so a series of exact answers could hold it up for ever.
            None if summary.is_essential() && time_left.is_none() => {}
            None => return Ok(None),
        }
    }
    match summary.build(table, context).await {
        Err(error) if error.kind == ErrorKind::Limit && !request.is_method_forced => Ok(None),
        built => built.map(Some),
    }
}

/// The rows in the stretches of the table's indexes for which no summary of type `S` is cached under this key.
fn unsummarised_rows<S: Send + Sync + 'static>(key: &impl Summary, table: &Table) -> f64 {
    let layout = table.canonical_layout(0..table.parts().len()).into_iter();
    let missing = layout.filter(|parts| table.summary::<_, S>(key, parts.clone()).is_none());
    missing.flat_map(|parts| &table.parts()[parts]).map(|part| part.segment.rows()).sum::<usize>()
        as f64
}

/// Starts the builds that an estimate has put off, when it is dropped. An estimate can also end by being aborted.
pub(super) struct DeferredBuilds<'a>(pub &'a Context);

impl Drop for DeferredBuilds<'_> {
    fn drop(&mut self) {
        self.0.task.start_deferred();
    }
}

/// Whether to use summaries that only save rows. A stored table gets none, as building one would read whole columns
/// from the disk where a sample reads a few blocks.
pub(crate) fn are_worthwhile(table: &Table, request: &EstimateOptions, context: &Context) -> bool {
    let rows = table.stored_rows();
    !request.is_method_forced
        && rows >= FEWEST_SUMMARISED_ROWS
        && table.file().is_none()
        && rows * LIMIT_PER_SUMMARISED_ROW <= context.memory.limit() as u64
}

/// Expressions on one table in which a column's id is its index in the table, so that they are the same in every query.
#[derive(Clone, Debug, PartialEq)]
pub struct TableExprs {
    exprs: Vec<Expr>,
    /// The indexes of the columns that they read, in ascending order.
    columns: Vec<usize>,
}

impl TableExprs {
    /// Returns `None` unless the expressions read some columns of the scan and no others, and are not random.
    pub fn new<'a>(exprs: impl IntoIterator<Item = &'a Expr>, scan: &TableScan) -> Option<Self> {
        let mut all = Self { exprs: Vec::new(), columns: Vec::new() };
        for expr in exprs {
            for id in expr.columns().iter() {
                all.columns.push(scan.place_of(id)?);
            }
            let mut expr = Some(expr).filter(|expr| !expr.is_volatile())?.clone();
            expr.rename(&|id| Some(ColumnId(scan.place_of(id)? as u32)));
            all.exprs.push(expr);
        }
        all.columns.sort_unstable();
        all.columns.dedup();
        (!all.columns.is_empty()).then_some(all)
    }

    /// The columns at these ascending indexes, as they are.
    pub fn of_columns(table: &Table, columns: Vec<usize>) -> Self {
        let column = |&at: &usize| Expr::column(ColumnId(at as u32), table.fields()[at].ty);
        Self { exprs: columns.iter().map(column).collect(), columns }
    }

    pub fn columns(&self) -> &[usize] {
        &self.columns
    }

    fn are_plain(&self) -> bool {
        self.exprs.iter().all(|expr| expr.as_column().is_some())
    }

    /// Evaluates the expressions, given the values of [`Self::columns`] in so many rows.
    pub(crate) fn evaluate(&self, columns: Vec<Vector>, rows: usize) -> Result<Vec<Vector>> {
        let ids = self.columns.iter().map(|&at| ColumnId(at as u32));
        Ok(Batch::new(rows, ids.zip(columns).collect()).project(&self.exprs)?.columns)
    }

    /// Evaluates the expressions on the rows at these addresses.
    pub(crate) fn at(&self, table: &Table, rows: &[Address]) -> Result<Vec<Vector>> {
        let picked = table.pick(rows);
        let columns = self.columns.iter().map(|&at| picked.column(at));
        self.evaluate(columns.collect::<Result<_>>()?, rows.len())
    }
}

/// Maps an error in a value to `None`. A summary covers every stored row, so it can meet such an error in a row that the
/// query leaves out.
pub(crate) fn unless_invalid<T>(result: Result<T>) -> Result<Option<T>> {
    match result {
        Err(error) if error.kind == ErrorKind::Value => Ok(None),
        other => other.map(Some),
    }
}
