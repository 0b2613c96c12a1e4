//! Decides whether to stratify the driving table of a simple random sample, and by what.
//!
//! There are two kinds of strata. The regions of a *tuned sample*, made by `CREATE SAMPLE`, follow the conditions of a
//! known workload (Chaudhuri, Das and Narasayya, 2007). *Partitions* are ranges of the table in load order (Jermaine,
//! Arumugam, Pol and Dobra, 2008, section 7.2).
//!
//! A query asks for the first by `METHOD stratified`, and for the second by `SAMPLING partitioned`. If it asks for
//! neither, the planner may still offer one. The executor then tries it after a plain pilot, and keeps it only if it
//! does better.

use super::sampling::Strata;
use crate::binder::{Accuracy, own_conditions, tuned_sample};
use crate::logical::{Block, columns_of};
use ballparkdb_exec::estimate::{Cells, SimpleRandomPlan, StrataPlan, Stratifier, UnionBranch};
use ballparkdb_exec::limits::{FEWEST_SUMMARISED_ROWS, FEWEST_TRIED_SEGMENTS};
use ballparkdb_exec::{ColumnId, TableScan};
use ballparkdb_sampler::Bound;

/// Chooses the tuned sample of the scan's table whose workload uses the most of the columns that the query filters.
/// Ties go to the one that uses the most of the columns that it aggregates or groups by, and then to the newest. A
/// sample that shares no column with the query is chosen only if the query asked for one, as `is_named` says.
fn best_sample(scan: &TableScan, block: &Block, is_named: bool) -> Option<Stratifier> {
    let samples: Vec<_> =
        scan.table.samples.iter().filter_map(|sample| tuned_sample(sample)).collect();
    if samples.is_empty() {
        return None;
    }
    let conditions = own_conditions(block, |id| scan.place_of(id));
    let summed =
        columns_of(&block.outputs).iter().filter_map(|id| scan.place_of(id)).collect::<Vec<_>>();
    let filtered =
        columns_of(&conditions).iter().map(|ColumnId(place)| place as usize).collect::<Vec<_>>();
    let scored = samples.into_iter().map(|sample| {
        let shared = |used: &[usize]| {
            used.iter().filter(|column| sample.workload.columns.contains(column)).count()
        };
        ((shared(&filtered), shared(&summed)), sample)
    });
    let (score, sample) = scored.max_by_key(|(score, _)| *score)?;
    (is_named || score != (0, 0)).then_some(Stratifier::Workload(sample, conditions))
}

/// Returns the plan's only branch and its scan if the query can be stratified, or else the reason that it cannot.
fn splittable<'a>(
    simple_random: &'a SimpleRandomPlan,
    cells: &Cells,
    accuracy: &Accuracy,
) -> Result<(&'a UnionBranch, &'a TableScan), &'static str> {
    match &simple_random.branches[..] {
        _ if cells.has_quantile() || cells.has_extreme() => Err(
            "strata give only counts, sums, averages and variances, and no quantile, MIN or MAX; use METHOD auto and SAMPLING auto",
        ),
        _ if accuracy.bound.of_total.is_some() && !cells.estimands.keys().is_empty() => Err(
            "a stratified sample does not support a bound OF TOTAL; remove OF TOTAL, or use METHOD auto and SAMPLING auto",
        ),
        [branch @ UnionBranch { scan: Some(scan), .. }] if !simple_random.is_fractional => {
            Ok((branch, scan))
        }
        _ => Err(
            "a stratified sample draws from one table, with no DISTINCT, FULL JOIN or set operation; use METHOD auto and SAMPLING auto",
        ),
    }
}

/// Returns the argument by whose size the sample may be stratified, should it prove heavy-tailed. The query must have no
/// groups, each of which would need an allocation of its own, and no join that can repeat a row.
pub fn summed_argument(
    simple_random: &SimpleRandomPlan,
    cells: &Cells,
    accuracy: &Accuracy,
) -> Option<usize> {
    let (branch, scan) = splittable(simple_random, cells, accuracy).ok()?;
    let is_free = !accuracy.is_prescribed() && accuracy.bound != Bound::default();
    let is_large = scan.table.stored_rows() >= FEWEST_SUMMARISED_ROWS;
    let has_pairs = branch.pipeline.joins().any(|join| join.lists_pairs());
    cells
        .only_summed_argument()
        .filter(|_| is_free && is_large && !has_pairs && cells.estimands.keys().is_empty())
}

/// Returns the strata to use or to try, if any. It fails, with the reason, only if the query asks for strata that it
/// cannot have.
pub fn strata_for(
    simple_random: &SimpleRandomPlan,
    block: &Block,
    cells: &Cells,
    accuracy: &Accuracy,
    has_deadline: bool,
) -> Result<Option<StrataPlan>, &'static str> {
    let split = splittable(simple_random, cells, accuracy);
    let (by, is_named) = match accuracy.sampling.strata {
        _ if accuracy.method.schedule().uses_tuned_sample() => {
            let none = "METHOD stratified needs a tuned sample, and no table that this query can draw from has one; make one with CREATE SAMPLE, or use METHOD auto";
            (Some(best_sample(split?.1, block, true).ok_or(none)?), true)
        }
        Strata::Partitions => (split.map(|_| Some(Stratifier::Partitions))?, true),
        Strata::IfFaster
            if accuracy.method.lets_design_adapt()
                && let Ok((branch, scan)) = split
                && accuracy.bound != Bound::default() =>
        {
            // A stratified sample follows all of a row's matches, with no cap, so one hot key could overrun a deadline.
            let is_predictable =
                !has_deadline || branch.pipeline.joins().all(|join| !join.lists_pairs());
            let has_partitions = scan.table.parts().len() >= FEWEST_TRIED_SEGMENTS
                && cells.estimands.keys().is_empty();
            let by = best_sample(scan, block, false)
                .or(has_partitions.then_some(Stratifier::Partitions));
            (by.filter(|_| is_predictable && simple_random.group_index.is_none()), false)
        }
        _ => (None, false),
    };
    Ok(by.map(|by| StrataPlan { by, is_named }))
}
