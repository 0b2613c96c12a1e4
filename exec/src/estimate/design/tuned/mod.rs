//! A sample that is tuned to a workload: the table's rows listed by region, and how many of each to draw.
//!
//! The rows themselves are drawn by each query's seed, from the table as it is then. So the sample never goes
//! stale, and only new segments have to be sorted into regions.

mod layout;
mod sorting;

use crate::expr::Range;
use crate::{ColumnId, Context, Expr};
use ballparkdb_catalog::{Result, Runner, SampleSize, Table};
use ballparkdb_sampler::stopping::stratified::Lifting;
use layout::{Layout, Region};
use parking_lot::Mutex;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

/// Its expressions number the table's columns by their places.
#[derive(Debug, Default)]
pub struct Workload {
    pub queries: Vec<WorkloadQuery>,
    /// What the queries add up, as `DOUBLE`.
    pub summed: Vec<Expr>,
    /// The columns that all those read, in order.
    pub columns: Vec<usize>,
}

#[derive(Debug, Default)]
pub struct WorkloadQuery {
    pub conditions: Vec<Expr>,
    /// For each aggregate of each time that it is asked, a place in `summed`, or `None` for a count.
    pub aggregates: Vec<Option<usize>>,
}

impl Workload {
    pub(crate) fn range_in(&self, region: &Region, column: usize) -> Range {
        self.columns.binary_search(&column).map_or(Range::ANY, |at| region.ranges[at])
    }

    /// Tells whether a region may have a row that meets the conditions. It has none if they include all those
    /// of a query that does not select it, or if its columns' ranges rule one of them out.
    pub(crate) fn test_of(&self, conditions: &[Expr]) -> impl Fn(&Region) -> bool {
        let is_implied = |&query: &usize| {
            self.queries[query].conditions.iter().all(|one| conditions.contains(one))
        };
        let implied: Vec<usize> = (0..self.queries.len()).filter(is_implied).collect();
        move |region| {
            let of_column = |ColumnId(column)| self.range_in(region, column as usize);
            implied.iter().all(|&query| region.is_selected_by(query))
                && conditions
                    .iter()
                    .all(|condition| condition.range(&of_column).truth() != Some(false))
        }
    }
}

#[derive(Debug)]
pub struct TunedSample {
    pub name: String,
    pub workload: Arc<Workload>,
    size: SampleSize,
    lifting: Lifting,
    /// For the segments that the table had when it was last made.
    layout: Mutex<Arc<Layout>>,
    is_refreshing: AtomicBool,
}

impl TunedSample {
    pub fn new(name: String, workload: Workload, size: SampleSize, lifting: Lifting) -> Self {
        Self {
            name,
            workload: workload.into(),
            size,
            lifting,
            layout: Mutex::default(),
            is_refreshing: AtomicBool::new(false),
        }
    }

    pub(crate) fn share_of(&self, table: &Table) -> f64 {
        (self.size.of(table.live_rows()).max(1) as f64 / table.live_rows() as f64).min(1.0)
    }

    /// Sorts the segments that are new, and shares the rows out again.
    pub async fn refresh(&self, table: &Arc<Table>, context: &Context) -> Result<()> {
        let known = Arc::clone(&self.layout.lock());
        if !known.is_for(table) {
            let size = self.size.of(table.live_rows());
            let layout = known.updated(table, &self.workload, size, self.lifting, context).await?;
            *self.layout.lock() = layout.into();
        }
        Ok(())
    }

    /// Up to date, unless there is a deadline.
    pub(crate) async fn layout(
        &self,
        table: &Arc<Table>,
        context: &Context,
    ) -> Result<Arc<Layout>> {
        if !context.has_deadline() {
            self.refresh(table, context).await?;
        }
        Ok(Arc::clone(&self.layout.lock()))
    }

    pub(crate) fn refresh_later(self: &Arc<Self>, table: &Arc<Table>, context: &Context) {
        if !self.layout.lock().is_for(table) && !self.is_refreshing.swap(true, Relaxed) {
            let sample = Arc::clone(self);
            let table = Arc::clone(table);
            context.spawn_background(|context| async move {
                let refreshed = sample.refresh(&table, &context).await;
                sample.is_refreshing.store(false, Relaxed);
                refreshed
            });
        }
    }
}
