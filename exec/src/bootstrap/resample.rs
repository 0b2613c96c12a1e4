//! Computes the aggregates for one block of [`LANES`] resamples. Blocks are independent, and run in parallel.
//!
//! One pass over the joined rows serves the whole block. Each resample is a *lane* of an array, so adding a row to all
//! of them is a short loop that the compiler vectorises.

use super::joined::{Joined, Recipe};
use super::tree::{LANES, ResampleTree};
use crate::Context;
use crate::aggregate::Kind;
use ballparkdb_catalog::{Memory, Result, Runner, mix};
use multiversion::multiversion;
use std::sync::Arc;

/// One number for each resample of a block.
pub type Lanes = [f64; LANES];

/// The rows that are processed between two chances for the scheduler to pause the task.
pub const ROWS_PER_STEP: usize = 64;

/// Gives the number of times that each joined row appears in each resample of a block.
pub struct Weights<'a> {
    joined: &'a Joined,
    /// One tree for each use of an incomplete table. The trees of one table have the same key, and so the same counts.
    trees: Vec<ResampleTree>,
}

impl<'a> Weights<'a> {
    pub fn new(joined: &'a Joined, seed: u64, memory: &Memory) -> Self {
        // The first use's rows are visited once and in order, unless a quantile revisits some in order of value.
        let reads_once = joined.recipes.iter().all(|recipe| matches!(recipe, Recipe::Sums(..)));
        let trees = joined.uses.iter().enumerate().map(|(index, one)| {
            ResampleTree::new(
                one.table_rows,
                mix(seed, one.table as u64),
                index == 0 && reads_once,
                memory,
            )
        });
        Self { joined, trees: trees.collect() }
    }

    /// A joined row's weights: the product of the counts of the rows that it came from.
    #[inline(always)]
    pub fn of(&mut self, row: usize) -> Lanes {
        let mut weights = [1.0; LANES];
        for (tree, one) in self.trees.iter_mut().zip(&self.joined.uses) {
            let counts = tree.counts(one.numbers[row]);
            (0..LANES).for_each(|lane| weights[lane] *= f64::from(counts[lane] as i32));
        }
        weights
    }
}

/// Adds some rows to their groups' `sums` of each term, and to the `buckets` of each quantile.
#[multiversion(targets("x86_64+avx2"))]
fn add_rows(
    rows: std::ops::Range<usize>,
    weights: &mut Weights,
    sums: &mut [Lanes],
    buckets: &mut [Vec<Lanes>],
) {
    let Joined { groups, terms, recipes, .. } = weights.joined;
    for row in rows {
        let own = weights.of(row);
        for (sums, term) in sums[groups[row] as usize * terms.len()..].iter_mut().zip(terms) {
            let value = term[row];
            for lane in 0..LANES {
                sums[lane] += own[lane] * value;
            }
        }
        for (recipe, buckets) in recipes.iter().zip(&mut *buckets) {
            if let Recipe::Quantile(ranked) = recipe
                && let Some(bucket) = ranked.bucket_of(row)
            {
                for (sum, own) in buckets[bucket].iter_mut().zip(own) {
                    *sum += own;
                }
            }
        }
    }
}

/// Computes an aggregate from its weighted sums. NaN stands for NULL.
fn finished(kind: Kind, [count, sum, squares]: [f64; 3]) -> f64 {
    match kind {
        Kind::Count => count,
        _ if count == 0.0 => f64::NAN,
        Kind::Average => sum / count,
        Kind::Variance { of_sample: true, .. } if count == 1.0 => f64::NAN,
        Kind::Variance { of_sample, root } => {
            let variance = (squares - sum * sum / count).max(0.0) / (count - f64::from(of_sample));
            if root { variance.sqrt() } else { variance }
        }
        _ => sum,
    }
}

/// Computes every aggregate in the block of resamples that `seed` determines. The result is indexed by group and then
/// by aggregate, and NaN stands for NULL.
pub async fn aggregates(joined: Arc<Joined>, seed: u64, context: Context) -> Result<Vec<Lanes>> {
    let bucket_count =
        |recipe: &Recipe| if let Recipe::Quantile(ranked) = recipe { ranked.buckets() } else { 0 };
    let rows = joined.groups.len();
    let width = joined.terms.len();
    let held = joined.group_count * width + joined.recipes.iter().map(bucket_count).sum::<usize>();
    let _reservation = context.memory.reserve(held * size_of::<Lanes>())?;
    let mut sums = vec![[0.0; LANES]; joined.group_count * width];
    let mut buckets: Vec<_> =
        joined.recipes.iter().map(|recipe| vec![[0.0; LANES]; bucket_count(recipe)]).collect();
    let mut weights = Weights::new(&joined, seed, &context.memory);
    for start in (0..rows).step_by(ROWS_PER_STEP) {
        context.pause().await?;
        add_rows(start..rows.min(start + ROWS_PER_STEP), &mut weights, &mut sums, &mut buckets);
    }
    let mut results = Vec::new();
    for group in 0..joined.group_count {
        context.pause().await?;
        for (recipe, buckets) in joined.recipes.iter().zip(&buckets) {
            results.push(match recipe {
                Recipe::Quantile(ranked) => {
                    ranked.quantiles(group, buckets, &mut weights, &context).await?
                }
                Recipe::Sums(kind, terms) => std::array::from_fn(|lane| {
                    let sum = |power: usize| {
                        terms.get(power).map_or(0.0, |term| sums[group * width + term][lane])
                    };
                    finished(*kind, [0, 1, 2].map(sum))
                }),
            });
        }
    }
    Ok(results)
}

#[cfg(test)]
mod tests {
    use super::super::joined::Use;
    use super::*;
    use crate::aggregate::AggregateFunction;
    use ballparkdb_catalog::DataType;
    use ballparkdb_scheduler::{Scheduler, SystemClock, Urgency};

    /// The oracle is the paper's other algorithm, tuple augmentation: every row carries its counts through the join,
    /// and each resample's rows are then listed and aggregated in the obvious way.
    #[test]
    fn it_agrees_with_tuple_augmentation() {
        let memory = Memory::new(usize::MAX);
        let seed = 7;
        let pick = |row: u64, salt, of: u64| (mix(row, salt) % of) as u32;
        // The join has one table twice, and a second table once.
        let uses = [(0, 3001, 1), (0, 3001, 2), (2, 37, 3)].map(|(table, table_rows, salt)| Use {
            table,
            table_rows,
            numbers: (0..9000).map(|row| pick(row, salt, table_rows.into())).collect(),
        });
        let augmented = uses.each_ref().map(|one| {
            let mut tree =
                ResampleTree::new(one.table_rows, mix(seed, one.table as u64), true, &memory);
            (0..one.table_rows).map(|row| *tree.counts(row)).collect::<Vec<_>>()
        });
        let values: Vec<_> = (0..9000)
            .map(|row| (row % 11 != 0).then(|| 1e6 + f64::from(pick(row, 4, 5000))))
            .collect();
        let groups =
            (0..9000).map(|row| u32::from(row == 1) + 2 * u32::from(row % 50 == 2)).collect();
        let mut joined = Joined {
            uses: uses.into(),
            groups,
            group_count: 3,
            terms: Vec::new(),
            recipes: Vec::new(),
            _reservation: memory.open(),
        };
        for name in ["count", "sum", "avg", "var_pop", "quantile_cont", "quantile_disc"] {
            joined.add(
                &AggregateFunction::named(name)
                    .unwrap()
                    .apply(DataType::Double, false, 0.3)
                    .unwrap(),
                &values,
            );
        }
        let joined = Arc::new(joined);
        let scheduler = Scheduler::new(1, None, SystemClock::default());
        let work = |task| aggregates(Arc::clone(&joined), seed, Context { task, memory });
        let found =
            scheduler.start(Urgency::default(), true, work).unwrap().wait().unwrap().unwrap();

        for (group, lane) in (0..3).flat_map(|group| (0..LANES).map(move |lane| (group, lane))) {
            let times = |row: usize| {
                joined
                    .uses
                    .iter()
                    .zip(&augmented)
                    .map(|(one, all)| all[one.numbers[row] as usize][lane] as usize)
                    .product()
            };
            let own = (0..9000).filter(|&row| joined.groups[row] == group);
            let mut all: Vec<f64> = own
                .flat_map(|row| std::iter::repeat_n(values[row], times(row)))
                .flatten()
                .collect();
            all.sort_by(f64::total_cmp);
            let n = all.len() as f64;
            let sum = all.iter().sum::<f64>();
            let found = &found[6 * group as usize..][..6];
            if all.is_empty() {
                assert!(
                    found[0][lane] == 0.0 && found[1..].iter().all(|lanes| lanes[lane].is_nan())
                );
                continue;
            }
            let variance = all.iter().map(|x| (x - sum / n).powi(2)).sum::<f64>() / n;
            let at = 0.3 * (n - 1.0);
            let between =
                all[at as usize] + at.fract() * (all[at.ceil() as usize] - all[at as usize]);
            let expected =
                [n, sum, sum / n, variance, between, all[(3 * all.len()).div_ceil(10) - 1]];
            for (found, expected) in found.iter().zip(expected) {
                assert!(
                    (found[lane] - expected).abs() <= 1e-9 * expected,
                    "{} for {expected}",
                    found[lane]
                );
            }
        }
    }
}
