//! Plans an `ESTIMATE` whose aggregates go on into windows, joins, filters, unions or further aggregates.
//!
//! [`Planner::estimate`] samples a query that is one grouping. Failing that, this module looks inside the query for a
//! grouping that it accepts, the *inner query*, by following the relations that have the most stored rows behind them.
//! `steps` turns everything above that grouping into the steps that the executor runs on the estimates after each
//! round, and `join` plans the joins among them. Any other subquery is computed exactly, once.

mod join;
mod steps;

use super::{NotSampled, Planner, Sampled, Shape};
use crate::binder::Accuracy;
use crate::limits::MAX_TRIED_GROUPINGS;
use crate::logical::{Block, Relation};
use ballparkdb_catalog::{Error, Result};
use ballparkdb_exec::estimate::outer::OuterPlan;
use ballparkdb_sampler::Method;
use std::sync::Arc;
use std::time::Duration;
use steps::StepBuilder;

/// Why an outer query has no plan.
enum Failure {
    NotSampled(NotSampled),
    Error(Error),
}

impl From<&'static str> for Failure {
    fn from(reason: &'static str) -> Self {
        Self::NotSampled(reason.into())
    }
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        Self::Error(error)
    }
}

/// The groupings that lie between the query's result and its largest table, outermost first.
fn groupings_in(query: &Block) -> Vec<Arc<Relation>> {
    let rows_behind = |relation: &&Arc<Relation>| Block::of(Arc::clone(relation)).stored_rows();
    let mut groupings = Vec::new();
    let mut blocks = std::slice::from_ref(query);
    // Of relations with as many rows, the first is taken, as `FROM` comes before any subquery.
    while let Some(largest) =
        blocks.iter().flat_map(|block| &block.relations).rev().max_by_key(rows_behind)
    {
        blocks = match largest.grouping() {
            Some((input, _)) => {
                groupings.push(Arc::clone(largest));
                std::slice::from_ref(input)
            }
            None => largest.source.inputs(),
        };
    }
    groupings
}

impl Planner {
    /// As [`Self::estimate`], but the query may go on to compute more from the grouping that is sampled.
    pub fn estimate_nested(
        &mut self,
        query: &Block,
        is_estimated: &[bool],
        accuracy: &Accuracy,
        time_left: Option<Duration>,
    ) -> Result<Result<Sampled, NotSampled>> {
        let mut planned = self.estimate(query, is_estimated, accuracy, time_left)?;
        let may_do_better = match &planned {
            // A plan that samples a small table may compute the grouping of a large one in full, in order to join it.
            Ok(sampled) => sampled.plan.design.rows_total() < query.stored_rows() / 2,
            Err(cause) => matches!(cause, NotSampled::Refused { .. }),
        };
        if !may_do_better {
            return Ok(planned);
        }
        let shape = Shape::of(query).ok();
        let is_tried = |grouping: &Arc<Relation>| {
            shape.as_ref().is_some_and(|shape| Arc::ptr_eq(&shape.block.relations[0], grouping))
        };
        for grouping in
            groupings_in(query).iter().filter(|one| !is_tried(one)).take(MAX_TRIED_GROUPINGS)
        {
            match self.estimate_from(grouping, query, is_estimated, accuracy, time_left) {
                Ok(mut sampled) => {
                    let outer = sampled.plan.outer.as_mut().expect("the plan has an outer query");
                    outer.one_row =
                        shape.filter(Shape::has_one_row).map(|shape| shape.block.outputs);
                    return Ok(Ok(sampled));
                }
                Err(Failure::Error(error)) => return Err(error),
                // If the query is itself a grouping, its own plan or refusal stands.
                Err(Failure::NotSampled(_)) if shape.is_some() => {}
                Err(Failure::NotSampled(cause)) => planned = Err(cause),
            }
        }
        Ok(planned)
    }

    /// Plans a sample for this grouping, and the rest of the query as steps on its estimates.
    fn estimate_from(
        &mut self,
        grouping: &Arc<Relation>,
        query: &Block,
        is_estimated: &[bool],
        accuracy: &Accuracy,
        time_left: Option<Duration>,
    ) -> Result<Sampled, Failure> {
        if accuracy.method != Method::DEFAULT {
            return Err("a window, a join or a further aggregate of estimates is sampled only by METHOD auto; remove the METHOD clause".into());
        }
        if accuracy.bound.of_total.is_some() {
            return Err("OF TOTAL needs a plain GROUP BY, and these aggregates go on into a window, a join or a subquery; remove OF TOTAL, or use an ABSOLUTE bound".into());
        }
        let mut builder = StepBuilder::new(self, grouping);
        let result = builder.block(query)?;
        if result.is_estimate.iter().zip(is_estimated).any(|(is, is_shown)| *is && !is_shown) {
            return Err("a column that has no interval depends on an estimate; estimate the SELECT that has the aggregates by itself".into());
        }
        let StepBuilder { steps, inner, rejoined_rows, .. } = builder;
        let inner = inner.expect("the query reads the grouping");
        let sampled_rows = inner.stored_rows();
        if query.stored_rows().saturating_sub(sampled_rows).saturating_add(rejoined_rows)
            > sampled_rows / 2
        {
            return Err("only one grouping is sampled, and the query's other tables and subqueries are too large to read in full beside it; estimate each grouping by itself, or compute them in one GROUP BY with FILTER".into());
        }
        let inner_is_estimated = inner.aggregated_outputs(inner.outputs.len());
        // The inner query's outputs are not the result's, so a refusal cannot name one.
        let refused = |reason| Failure::NotSampled(NotSampled::Refused { output: None, reason });
        let mut sampled = match self.estimate(&inner, &inner_is_estimated, accuracy, time_left)? {
            Ok(sampled) => sampled,
            Err(NotSampled::Refused { reason, .. }) => return Err(refused(reason)),
            Err(other) => return Err(Failure::NotSampled(other)),
        };
        if let Some((_, reason)) = sampled.plan.cells.unsampled() {
            return Err(reason.into());
        }
        if sampled.plan.design.reads_in_place() {
            return Err("a window, a join or a further aggregate of estimates is sampled only in memory, and the file is still read in place".into());
        }
        sampled.plan.exact = self.exact_planner(query);
        sampled.plan.outer =
            Some(OuterPlan { steps, is_estimated: is_estimated.to_vec(), one_row: None }.into());
        Ok(sampled)
    }
}
