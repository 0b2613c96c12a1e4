//! Whether to split an urn's table: by a tuned sample, or into partitions.

use crate::binder::{Accuracy, Sampling, own_conditions, tuned_sample};
use crate::logical::{Block, columns_of};
use ballparkdb_exec::estimate::{Cells, SimpleRandomPlan, StrataPlan, Stratifier, UnionBranch};
use ballparkdb_exec::limits::FEWEST_TRIED_SEGMENTS;
use ballparkdb_exec::{ColumnId, TableScan};
use ballparkdb_sampler::Bound;

/// Of a table's samples, the newest of those whose workload has the most of the columns that the query filters.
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

/// The one arm, if its table can be split; or else why not.
fn splittable<'a>(
    simple_random: &'a SimpleRandomPlan,
    cells: &Cells,
    accuracy: &Accuracy,
) -> Result<(&'a UnionBranch, &'a TableScan), &'static str> {
    match &simple_random.branches[..] {
        _ if cells.has_quantile() || cells.has_extreme() => {
            Err("strata give counts, sums, averages and variances")
        }
        _ if accuracy.bound.of_total.is_some() && !cells.estimands.keys().is_empty() => {
            Err("strata take no bound OF TOTAL")
        }
        [branch @ UnionBranch { scan: Some(scan), .. }] if !simple_random.is_fractional => {
            Ok((branch, scan))
        }
        _ => Err("strata split one table, with no DISTINCT, FULL JOIN or set operation"),
    }
}

/// Fails with the reason that what the query names cannot be done.
pub fn strata_for(
    simple_random: &SimpleRandomPlan,
    block: &Block,
    cells: &Cells,
    accuracy: &Accuracy,
    has_deadline: bool,
) -> Result<Option<StrataPlan>, &'static str> {
    let split = splittable(simple_random, cells, accuracy);
    let (by, is_named) = match accuracy.sampling {
        _ if accuracy.method.schedule().uses_tuned_sample() => {
            let none = "METHOD stratified needs a sample of the table that is sampled, which EXPLAIN shows; CREATE SAMPLE makes one";
            (Some(best_sample(split?.1, block, true).ok_or(none)?), true)
        }
        Sampling::Partitioned => (split.map(|_| Some(Stratifier::Partitions))?, true),
        Sampling::Auto
            if accuracy.method.lets_design_adapt()
                && let Ok((branch, scan)) = split
                && accuracy.bound != Bound::default() =>
        {
            // Strata follow every match, which a deadline may not allow.
            let is_even = !has_deadline || branch.pipeline.joins().all(|join| !join.lists_pairs());
            let has_partitions = scan.table.parts().len() >= FEWEST_TRIED_SEGMENTS
                && cells.estimands.keys().is_empty();
            let by = best_sample(scan, block, false)
                .or(has_partitions.then_some(Stratifier::Partitions));
            (by.filter(|_| is_even && simple_random.group_index.is_none()), false)
        }
        _ => (None, false),
    };
    Ok(by.map(|by| StrataPlan { by, is_named }))
}
