//! A sample that is tuned to a workload of queries, as `CREATE SAMPLE` makes it. The technique is the optimized
//! stratified sampling of Chaudhuri, Das and Narasayya (2007).
//!
//! The table's rows are divided into *regions*, such that each query of the workload selects either all of a region's
//! rows or none. `sorting` does that for one segment. `layout` merges the regions of all segments, and allocates the
//! sample's size among them. The `stratified` design then uses the regions as its strata.
//!
//! Unlike the paper's, this sample stores no drawn rows, but only the list of each region's rows and how many to draw.
//! Each query draws its own with its seed, from the table as it is then. So the sample never goes stale, and after a
//! write only the new segments have to be sorted into regions.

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

/// The queries that a sample is tuned to. In their expressions, a column's id is its index in the table.
#[derive(Debug, Default)]
pub struct Workload {
    pub queries: Vec<WorkloadQuery>,
    /// The expressions that the queries sum, each cast to `DOUBLE`.
    pub summed: Vec<Expr>,
    /// The indexes of the columns that the conditions and the summed expressions read, in ascending order.
    pub columns: Vec<usize>,
}

/// One filter of the workload, with all the aggregates that are computed under it.
#[derive(Debug, Default)]
pub struct WorkloadQuery {
    /// The conjuncts of the `WHERE` clause.
    pub conditions: Vec<Expr>,
    /// For each aggregate, the index of its argument in `summed`, or `None` for a count. A query that appears several
    /// times in the workload lists its aggregates each time, which gives it more weight.
    pub aggregates: Vec<Option<usize>>,
}

impl Workload {
    /// The range of a column's values in a region. It is unbounded if the workload does not read that column.
    pub(crate) fn range_in(&self, region: &Region, column: usize) -> Range {
        self.columns.binary_search(&column).map_or(Range::ANY, |at| region.ranges[at])
    }

    /// Returns a test of whether a region may have a row that meets all the `conditions`.
    ///
    /// A region is ruled out if the conditions include all those of a workload query that does not select it, or if the
    /// ranges of its columns make one of the conditions false.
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

/// A named sample of one table. It is shared by all the queries that use it.
#[derive(Debug)]
pub struct TunedSample {
    pub name: String,
    pub workload: Arc<Workload>,
    size: SampleSize,
    lifting: Lifting,
    /// The layout for the segments that the table had at the last refresh.
    layout: Mutex<Arc<Layout>>,
    /// Whether a background refresh has been started and has not yet ended.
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

    /// The share of the table's rows that the sample draws.
    pub(crate) fn share_of(&self, table: &Table) -> f64 {
        (self.size.of(table.live_rows()).max(1) as f64 / table.live_rows() as f64).min(1.0)
    }

    /// Brings the layout up to date: sorts any new segments into regions, and allocates the sample's rows again.
    pub async fn refresh(&self, table: &Arc<Table>, context: &Context) -> Result<()> {
        let known = Arc::clone(&self.layout.lock());
        if !known.is_for(table) {
            let size = self.size.of(table.live_rows());
            let layout = known.updated(table, &self.workload, size, self.lifting, context).await?;
            *self.layout.lock() = layout.into();
        }
        Ok(())
    }

    /// Returns the layout, after refreshing it. Under a deadline it is not refreshed, and so may lack some segments.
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

    /// Starts a refresh in the background, if the layout is out of date and none is running.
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
