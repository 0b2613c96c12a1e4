//! The most that one key's values in a column add up to, and the most by which they differ.
//!
//! Without these, a session's total would be bounded by the longest session with the largest value in every row, and
//! its duration by the whole table's. Such bounds are thousands of times too wide, and the sample would be as much
//! larger. The figures are kept by the keys' sizes, so that they narrow when the largest keys are set aside.

use super::Summary;
use super::key_index::{KeyIndex, SampledKey};
use crate::estimate::accumulate::measures::as_floats;
use crate::limits::BATCH_ROWS;
use crate::{Boxed, Context, cost};
use ballparkdb_catalog::{Address, Result, Runner, Table};
use std::ops::Range;
use std::sync::Arc;

/// The slots that one thread takes at a time.
const SLOTS_PER_JOB: usize = 64 * BATCH_ROWS;

/// Names the totals of one column by one key.
#[derive(Clone, PartialEq)]
pub(crate) struct ColumnByKey {
    pub key: SampledKey,
    pub column: usize,
}

/// Upper bounds for a set of keys, in raw values. Both are infinite if a value is not finite.
#[derive(Clone, Copy, Default)]
pub(crate) struct Largest {
    /// The sum of one key's absolute values.
    pub total: f64,
    /// The distance from one key's least value to its greatest.
    pub spread: f64,
}

/// The bounds for the keys of one run. Entry `i` is for those with at most `2^i` rows, and more than half as many.
struct BySize([Largest; u32::BITS as usize + 1]);

/// The bounds for every run of an index.
pub(crate) struct KeyTotals {
    runs: Vec<Arc<BySize>>,
    are_disjoint: bool,
}

impl Largest {
    fn max(self, other: Self) -> Self {
        Self { total: self.total.max(other.total), spread: self.spread.max(other.spread) }
    }
}

fn size_class(rows: usize) -> usize {
    rows.next_power_of_two().trailing_zeros() as usize
}

impl KeyTotals {
    /// The bounds for the keys that have at most `most` rows in each run.
    pub fn within(&self, most: u32) -> Largest {
        let of_run = |run: &Arc<BySize>| {
            run.0[..=size_class(most as usize)]
                .iter()
                .copied()
                .fold(Largest::default(), Largest::max)
        };
        let runs = self.runs.iter().map(of_run);
        match self.are_disjoint {
            true => runs.fold(Largest::default(), Largest::max),
            false => Largest { total: runs.map(|run| run.total).sum(), spread: f64::INFINITY },
        }
    }
}

/// Reads the values of the keys in some slots.
async fn measure(
    keys: &KeyIndex,
    column: usize,
    slots: Range<u64>,
    context: &Context,
) -> Result<BySize> {
    let mut by_size = BySize([Largest::default(); _]);
    for start in slots.clone().step_by(BATCH_ROWS) {
        let lists = keys
            .index
            .in_slots(&(start..slots.end.min(start + BATCH_ROWS as u64)).collect::<Vec<_>>());
        let mut rows = lists
            .iter()
            .enumerate()
            .flat_map(|(at, list)| list.addresses(0..list.count()).map(move |row| (at, row)));
        // Each key has its total, its least value and its greatest.
        let mut found = vec![[0.0, f64::INFINITY, f64::NEG_INFINITY]; lists.len()];
        loop {
            context.pause().await?;
            let (owners, some): (Vec<usize>, Vec<Address>) = rows.by_ref().take(BATCH_ROWS).unzip();
            if some.is_empty() {
                break;
            }
            let values = keys.table.gather(column, &some)?;
            for (row, value) in
                as_floats(&values).into_iter().enumerate().filter(|(row, _)| !values.is_null(*row))
            {
                let [total, least, greatest] = &mut found[owners[row]];
                *total += value.abs();
                *least = least.min(value);
                *greatest = greatest.max(value);
            }
        }
        for (list, [total, least, greatest]) in lists.iter().zip(found) {
            let own = match total.is_finite() {
                // The margin covers the rounding of large integers, and of a sum that is taken in another order.
                true => Largest {
                    total: total * (1.0 + 1e-9),
                    spread: (greatest.next_up() - least.next_down()).max(0.0),
                },
                false => Largest { total: f64::INFINITY, spread: f64::INFINITY },
            };
            let class = &mut by_size.0[size_class(list.count())];
            *class = class.max(own);
        }
    }
    Ok(by_size)
}

impl Summary for ColumnByKey {
    type Built = Option<KeyTotals>;

    fn missing_cost(&self, table: &Table) -> f64 {
        self.key.missing_cost(table)
            + super::unsummarised_rows::<BySize>(self, table) * cost::DRAWN_ROW
    }

    fn build<'a>(&'a self, table: &'a Arc<Table>, context: &'a Context) -> Boxed<'a, Self::Built> {
        Box::pin(async move {
            let Some(keys) = self.key.build(table, context).await?.map(Arc::new) else {
                return Ok(None);
            };
            let mut runs = Vec::new();
            for (parts, slots) in keys.index.stretches() {
                if let Some(cached) = table.summary(self, parts.clone()) {
                    runs.push(cached);
                    continue;
                }
                let jobs = slots
                    .clone()
                    .step_by(SLOTS_PER_JOB)
                    .map(|start| start..slots.end.min(start + SLOTS_PER_JOB as u64));
                let shared = (Arc::clone(&keys), self.column);
                let job = move |context: Context, slots| {
                    let (keys, column) = shared.clone();
                    async move { measure(&keys, column, slots, &context).await }
                };
                let mut all = BySize([Largest::default(); _]);
                for some in context.map(jobs.collect(), job).await? {
                    all.0.iter_mut().zip(some.0).for_each(|(all, own)| *all = all.max(own));
                }
                let all = Arc::new(all);
                table.keep_summary(self, parts, &all, size_of::<BySize>());
                runs.push(all);
            }
            Ok(Some(KeyTotals { runs, are_disjoint: keys.index.has_disjoint_runs() }))
        })
    }
}
