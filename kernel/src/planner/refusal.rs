//! The reasons that a query cannot be sampled, in words for the user.
//!
//! A reason is shown in one of three places. If the query names a `METHOD` or a `SAMPLING`, it fails with the reason.
//! Otherwise it is run exactly, and the reason goes into a `not_sampled` warning. `EXPLAIN` shows it above the exact
//! plan. Each reason is therefore a clause that can follow "as" or a colon. It gives the cause, and then the remedy
//! after a semicolon.
//!
//! A stopping rule words its own refusals, in the `sampler` crate. This module only tells it the query's features.

use super::sampling::{Matches, Strata};
use crate::binder::Accuracy;
use crate::logical::{Block, Relation, Source};
use crate::source::Storage;
use ballparkdb_exec::aggregate::{self, Aggregate, Kind};
use ballparkdb_exec::estimate::{Cells, Estimands};
use ballparkdb_exec::{Expr, Extension};
use ballparkdb_sampler::stopping::QueryFeatures;

/// Returns the reason, if there is one, that the query's stopping rule cannot answer it with the requested design.
/// `branches` is the number of union branches that would be sampled.
pub fn refusal(accuracy: &Accuracy, cells: &Cells, branches: usize) -> Option<&'static str> {
    let is_total = |one: &Aggregate| matches!(one.kind, Kind::Count | Kind::Sum);
    accuracy.method.refusal(&QueryFeatures {
        has_quantile: cells.has_quantile(),
        has_only_ungrouped_totals: cells.estimands.aggregates.iter().all(is_total)
            && cells.estimands.keys().is_empty(),
        is_union: branches > 1,
        has_absolute_bound: accuracy.bound.absolute.is_some(),
        is_systematic: accuracy.sampling.is_systematic,
        is_partitioned: accuracy.sampling.strata == Strata::Partitions,
        samples_matches: matches!(accuracy.sampling.matches, Matches::Sampled | Matches::One),
    })
}

/// Returns the reason, if there is one, that a point-space sample cannot answer the query. A caller must pass more than
/// 1 for `branches` if the query has a union or removes duplicates.
pub fn point_refusal(accuracy: &Accuracy, cells: &Cells, branches: usize) -> Option<&'static str> {
    let Estimands { aggregates, .. } = &cells.estimands;
    let is_bare = |output: &Expr| output.children().is_empty();
    let only_counts = aggregates.iter().all(Aggregate::is_plain_count)
        && cells.estimands.outputs.iter().all(is_bare);
    if branches > 1 || !is_one_row_of_sums(cells) {
        return Some(
            "SAMPLING points gives only counts, sums, averages and variances, with no GROUP BY, DISTINCT or union; use SAMPLING urn",
        );
    }
    accuracy.method.point_refusal(only_counts)
}

/// Whether the query has no `GROUP BY`, and only aggregates that follow from sums over its rows.
pub fn is_one_row_of_sums(cells: &Cells) -> bool {
    let is_summed = |one: &Aggregate| {
        !one.distinct
            && matches!(
                one.kind,
                Kind::Count
                    | Kind::Sum
                    | Kind::Average
                    | Kind::Variance { .. }
                    | Kind::Bivariate(_)
                    | Kind::Shape(
                        aggregate::Shape::GeometricMean | aggregate::Shape::StandardError
                    )
            )
    };
    cells.estimands.keys().is_empty() && cells.estimands.aggregates.iter().all(is_summed)
}

/// Says what stands between the aggregates and a stored table, when none of the union's `branches` has a table to
/// sample. Where there are several obstacles, it names the one with the most stored rows behind it.
pub fn unsampled_source(branches: &[Block]) -> &'static str {
    let relations = branches.iter().flat_map(|block| &block.relations);
    Relation::largest_inner(relations).map_or(NO_STORED_TABLE, obstacle)
}

const NO_STORED_TABLE: &str = "the FROM clause has no stored table to draw rows from; store the rows with CREATE TABLE … AS, and estimate from that table";

/// Says why rows cannot be drawn through this relation, and what to do about it.
fn obstacle(relation: &Relation) -> &'static str {
    macro_rules! store_first {
        ($cause:literal) => {
            concat!(
                $cause,
                "; store those rows with CREATE TABLE … AS, and estimate from that table"
            )
        };
    }
    match &relation.source {
        Source::Slice { order, .. } if order.has_limit_or_offset() => {
            "the rows come from a subquery with a LIMIT or OFFSET, and a sample cannot tell which rows that keeps; remove the LIMIT or OFFSET, or store the subquery's result with CREATE TABLE … AS"
        }
        Source::Slice { .. } => {
            store_first!(
                "the rows come from a subquery that has too many tables or too large expressions to be merged into the outer query"
            )
        }
        // Joins that number their rows share them without the query saying so.
        Source::Shared(_)
            if let [Block { relations, .. }] = relation.source.inputs()
                && let Some(numbered) = relations
                    .iter()
                    .find(|inner| matches!(inner.source, Source::Extended { .. })) =>
        {
            obstacle(numbered)
        }
        Source::Shared(_) => {
            "the rows come from a WITH query or subquery that is computed in full, once for all its uses; write that query out in FROM, or store its result with CREATE TABLE … AS"
        }
        Source::Aggregate { aggregates, .. } if !aggregates.is_empty() => {
            store_first!(
                "the rows come from a subquery with aggregates of its own, each of which needs every row of its group"
            )
        }
        Source::Aggregate { .. } => store_first!(
            "the rows come from a subquery that removes duplicates (DISTINCT, GROUP BY, UNION or EXCEPT), which can be sampled only if it selects plain columns of one stored table, is joined to nothing else, and is not used for a quantile"
        ),
        Source::Extended { extension: Extension::Sample(_), .. } => {
            "the rows come from USING SAMPLE or TABLESAMPLE, whose result is taken as it is; remove that clause, and ESTIMATE draws a sample of its own"
        }
        Source::Extended { .. } => store_first!(
            "the rows come from a window function, DISTINCT ON, an ASOF or POSITIONAL join, or unnest, which are computed from every row"
        ),
        Source::Recursive { .. } => store_first!("the rows come from a recursive query"),
        Source::Union(_) => store_first!(
            "the rows come from a union that has too many branches to sample separately, or that is under a DISTINCT aggregate"
        ),
        Source::Intersect(_) => store_first!(
            "the rows come from an INTERSECT, which can be sampled only if one side selects plain columns of one stored table"
        ),
        Source::External(source) if source.statistics().storage == Storage::Generated => {
            store_first!(
                "the rows are generated by a series, and only a stored table can be sampled"
            )
        }
        Source::External(source) if source.statistics().storage == Storage::File => {
            "a file is sampled in place only where it is the largest table in the FROM clause, and not within a union or a subquery"
        }
        Source::External(_) | Source::Fetched(..) => {
            "the rows must be copied from an attached database, whose server cannot run this query to sample it; join only tables of one attached database, or copy them with CREATE TABLE … AS"
        }
        _ => NO_STORED_TABLE,
    }
}
