//! The plan of a sample of whole keys.

use super::KeyDesign;
use crate::aggregate::Aggregate;
use crate::estimate::design::{Design, DesignPlan, sample_heading, unpruned_rows_read};
use crate::estimate::driver::EstimateRun;
use crate::estimate::{Cells, SampledKey};
use crate::{Boxed, ColumnId, Explain, Expr, Pipeline, Query, Rebinder, TableScan};
use std::sync::Arc;

/// Draws keys of one table, and reads all the rows of each.
#[derive(Debug)]
pub struct KeyPlan {
    pub scan: Arc<TableScan>,
    pub key: SampledKey,
    /// The key as the query writes it, for `EXPLAIN`.
    pub shown: Vec<Expr>,
    /// Filters and joins the rows of the drawn keys. The scan's origin numbers the keys.
    ///
    /// With a `grouping`, its outputs are that grouping's arguments and keys, and then the origin. Without one, they are
    /// laid out as in a [`crate::estimate::UnionBranch`], and a key adds each argument to a group only once.
    pub rows: Arc<Pipeline>,
    pub grouping: Option<Arc<InnerGrouping>>,
    /// The planner's estimates of the number of keys, and of the share of the rows that reach the pipeline's end.
    pub keys: f64,
    pub selectivity: f64,
    /// The estimated time to build the hash tables of joins that have no index, in nanoseconds.
    pub startup_cost: f64,
}

/// The subquery whose groups the query aggregates. Each of its groups lies within one sampled key.
#[derive(Debug)]
pub struct InnerGrouping {
    pub aggregates: Vec<Aggregate>,
    /// The number of its keys that divide one sampled key's rows further. They come before any that the sampled key
    /// determines.
    pub dividing_keys: usize,
    /// The id by which `outer` reads each output of [`KeyPlan::rows`], once the arguments have been aggregated.
    pub columns: Vec<ColumnId>,
    /// Filters and joins the groups. Its outputs are laid out as in a [`crate::estimate::UnionBranch`], and its source
    /// is never read.
    pub outer: Arc<Pipeline>,
    /// Whether no two groups of one sampled key fall into the same group of the query.
    pub is_one_per_key: bool,
}

impl KeyPlan {
    pub(crate) fn rebound(&self, rebinder: &mut Rebinder) -> Option<Self> {
        // The key names an index, and so cannot take another value of a parameter.
        if self.shown.iter().any(Expr::has_slot) {
            return None;
        }
        let grouping = match &self.grouping {
            Some(inner) => Some(Arc::new(InnerGrouping {
                aggregates: inner.aggregates.clone(),
                columns: inner.columns.clone(),
                outer: rebinder.pipeline_from(inner.outer.source.clone(), &inner.outer)?,
                ..**inner
            })),
            None => None,
        };
        Some(Self {
            scan: rebinder.scan(&self.scan)?,
            key: self.key.clone(),
            shown: self.shown.clone(),
            rows: rebinder.pipeline(&self.rows)?,
            grouping,
            ..*self
        })
    }
}

impl DesignPlan for KeyPlan {
    fn rows_total(&self) -> u64 {
        self.scan.table.stored_rows()
    }

    fn rows_read_exactly(&self, exact: &Query) -> u64 {
        unpruned_rows_read(std::iter::once(&self.scan), exact)
    }

    fn run<'a>(&'a self, run: EstimateRun<'a>) -> Boxed<'a, ()> {
        let design = KeyDesign::new(self, &run.plan.cells, run.request, &run.context.memory);
        Box::pin(async move { run.driver(design).run().await })
    }

    fn explain(&self, cells: &Cells, text: &mut Explain) {
        let heading = format!(
            "sample the keys {} of {}",
            text.list(&self.shown, ", "),
            sample_heading(&self.scan)
        );
        text.section(heading, |text| match &self.grouping {
            None => text.sampling_pipeline(&self.rows, cells),
            Some(inner) => {
                text.rows_of(&self.rows);
                let calls = inner.aggregates.iter().zip(&self.rows.outputs);
                let calls =
                    calls.map(|(call, argument)| format!("{}({})", call.name, text.expr(argument)));
                let calls: Vec<String> = calls.collect();
                text.line(format!("group each key's rows {}", calls.join(", ")).trim_end());
                text.sampling_pipeline(&inner.outer, cells);
            }
        });
    }

    fn rebind(&self, rebinder: &mut Rebinder) -> Option<Design> {
        self.rebound(rebinder).map(Design::new)
    }
}
