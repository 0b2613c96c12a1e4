//! What each method and way of sampling cannot answer.

use crate::binder::{Accuracy, Sampling};
use ballparkdb_exec::Expr;
use ballparkdb_exec::aggregate::{Aggregate, Kind};
use ballparkdb_exec::estimate::{Cells, Estimands};
use ballparkdb_sampler::Method;

/// Why a method or sampling that the query names cannot answer it.
pub fn refusal(accuracy: &Accuracy, cells: &Cells, branches: usize) -> Option<&'static str> {
    let is_total = |one: &Aggregate| matches!(one.kind, Kind::Count | Kind::Sum);
    let are_totals =
        cells.estimands.aggregates.iter().all(is_total) && cells.estimands.keys().is_empty();
    match (accuracy.method, accuracy.sampling) {
        (method, _) if method != Method::Auto && cells.has_quantile() => {
            Some("only METHOD auto estimates quantiles")
        }
        (method, Sampling::Systematic) if method != Method::Cox => {
            Some("a systematic sample is sized by METHOD cox")
        }
        (method, Sampling::Partitioned) if method != Method::Auto => {
            Some("partitions are sized by METHOD auto")
        }
        (Method::Lns | Method::Ilns | Method::Stratified, Sampling::Points | Sampling::Walk) => {
            Some("this method needs all the matches of each sampled row; use SAMPLING urn")
        }
        (Method::Lns | Method::Ilns, _) if !are_totals || branches > 1 => {
            Some("adaptive sampling gives counts and sums, with no GROUP BY or union")
        }
        (Method::Lns | Method::Ilns, _) if accuracy.bound.absolute.is_some() => {
            Some("adaptive sampling takes only a relative error")
        }
        (Method::FiniteSample, Sampling::Points | Sampling::Walk) => Some(
            "METHOD finite_sample needs all the matches of a simple random sample; use SAMPLING urn",
        ),
        (Method::FiniteSample, _) if branches > 1 => {
            Some("METHOD finite_sample samples one table, and not a union")
        }
        _ => None,
    }
}

/// Why points cannot answer it.
pub fn point_refusal(accuracy: &Accuracy, cells: &Cells, branches: usize) -> Option<&'static str> {
    let Estimands { aggregates, .. } = &cells.estimands;
    let is_summed = |one: &Aggregate| {
        !one.distinct && !matches!(one.kind, Kind::Quantile { .. } | Kind::Min | Kind::Max)
    };
    let is_bare = |output: &Expr| output.children().is_empty();
    let only_counts = aggregates.iter().all(Aggregate::is_plain_count)
        && cells.estimands.outputs.iter().all(is_bare);
    match accuracy.method {
        _ if branches > 1
            || !cells.estimands.keys().is_empty()
            || !aggregates.iter().all(is_summed) =>
        {
            Some(
                "points give counts, sums, averages and variances of one join, with no GROUP BY or DISTINCT",
            )
        }
        Method::Cox if !only_counts => Some("METHOD cox sizes points only for plain counts"),
        Method::Auto | Method::Cox => None,
        _ => Some("only METHOD auto and cox sample points"),
    }
}
