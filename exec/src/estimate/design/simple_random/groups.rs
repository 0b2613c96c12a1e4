//! Spending rows on the groups that need them: rare groups are drawn through an index, and finished
//! ones are left out of the scan.

use super::SimpleRandomDesign;
use crate::limits::RARE_SHARE;
use crate::scan::RowDraw;
use crate::sink::GroupKeys;
use crate::{Context, Expr};
use ballparkdb_catalog::{Address, IndexKey, Result, RowList, Vector};
use std::sync::Arc;

/// A scan is given finished groups to leave out if they have this share of the rows, and the next
/// round this many rows.
const USEFUL_SHARE: f64 = 0.25;
const USEFUL_ROUND: u64 = 8192;
/// With several keys each group is a pass over the rows, so only the largest few are left out.
const MOST_EXCLUDED_GROUPS: usize = 8;

/// The groups that an index on their keys reaches directly. Each is a part of the sample of its own.
#[derive(Default)]
pub struct RareGroups {
    pub keys: Vec<Vector>,
    pub draws: Vec<Arc<RowDraw>>,
    /// How many groups there can be, if the index has them all.
    pub all_groups: Option<usize>,
}

impl SimpleRandomDesign<'_> {
    /// A group is rare beside the largest. The others are found faster by reading blocks.
    pub(super) async fn find_rare_groups(
        &mut self,
        key: &IndexKey,
        context: &Context,
    ) -> Result<()> {
        let source = &self.sources[0];
        let table = &source.scan.table;
        let keys = self.key_exprs(0);
        let Some(lists) = table.index(key, context).await?.rows_by_key() else { return Ok(()) };
        let examples: Vec<Address> = lists.iter().filter_map(|list| list.get(0)).collect();
        let places = keys.iter().filter_map(|key| source.scan.place_of(key.as_column()?));
        let columns: Vec<Vector> = places.map(|column| table.gather(column, &examples)).collect();
        let mut numbers = GroupKeys::new(self.cells.estimands.key_types(), &context.memory);
        let (groups, _) = numbers.find(&columns.iter().collect::<Vec<_>>(), examples.len())?;
        let mut by_group = vec![Vec::new(); numbers.count()];
        for (list, group) in lists.into_iter().zip(groups).filter(|(list, _)| !list.is_in_tail()) {
            by_group[group as usize].push(list);
        }
        let size = |lists: &Vec<RowList>| lists.iter().map(RowList::places).sum::<usize>() as f64;
        let common = RARE_SHARE * by_group.iter().map(size).fold(0.0, f64::max);
        let (rare, draws): (Vec<u32>, _) = (0..)
            .zip(by_group)
            .filter(|(_, lists)| size(lists) < common)
            .map(|(group, lists)| (group, source.draw_from(lists, 2 + u64::from(group))))
            .unzip();
        let has_nulls = key.columns.iter().any(|&column| table.has_nulls(column));
        self.rare = RareGroups {
            keys: numbers.take(&rare),
            draws,
            all_groups: (!has_nulls).then_some(numbers.count()),
        };
        Ok(())
    }

    pub(super) fn key_exprs(&self, source: usize) -> &[Expr] {
        let branch = self.sources[source].branch;
        &branch.pipeline.outputs[branch.once.len()..][..self.keys]
    }

    /// Keeps these groups as they are. `next_round` is the rows that it will add.
    pub(super) fn close(&mut self, finished: &[u32], next_round: u64) -> Result<()> {
        self.sums.closed_at.resize(self.sums.totals.keys.count(), None);
        for &group in finished.iter().filter(|&&group| group as usize >= self.rare.draws.len()) {
            self.sums.closed_at[group as usize].get_or_insert(self.sampled[0]);
        }
        let slots = self.cells.measures.slots();
        // The first term counts rows, or most of them.
        let size = |group: u32| {
            let sampled = self.sums.closed_at[group as usize].unwrap_or(self.sampled[0]);
            self.sums.totals.sampled[group as usize * slots] / sampled.max(1) as f64
        };
        let common = self.rare.draws.len() as u32..self.sums.closed_at.len() as u32;
        let mut closed: Vec<u32> =
            common.clone().filter(|&group| self.sums.closed_at[group as usize].is_some()).collect();
        if self.keys > 1 {
            closed.sort_by(|&a, &b| size(b).total_cmp(&size(a)));
            closed.truncate(MOST_EXCLUDED_GROUPS);
        }
        let share = closed.iter().copied().map(size).sum::<f64>() / common.map(size).sum::<f64>();
        if !(share >= USEFUL_SHARE && next_round >= USEFUL_ROUND) {
            return Ok(());
        }
        let values = self.sums.totals.keys.take(&closed);
        let together = if self.keys == 1 { closed.len() } else { 1 };
        for source in 0..self.sources.len() {
            let mut scan = (*self.sources[source].scan).clone();
            let mut is_excluded = true;
            for first in (0..closed.len()).step_by(together) {
                let is_among = |(key, values): (&Expr, &Vector)| {
                    key.clone()
                        .in_list((first..first + together).map(|row| values.get(row)).collect())
                };
                is_excluded &= scan.exclude(
                    &self.key_exprs(source).iter().zip(&values).map(is_among).collect::<Vec<_>>(),
                )?;
            }
            if is_excluded {
                self.sources[source].open_scan = scan.into();
                self.sources[source].open_share = 1.0 - share;
            }
        }
        Ok(())
    }

    /// The keys of the groups that the common rows do not add to.
    pub(super) fn ignored_keys(&self) -> Option<Arc<Vec<Vector>>> {
        let is_closed = |&group: &u32| self.sums.closed_at[group as usize].is_some();
        let closed = (0..self.sums.closed_at.len() as u32).filter(is_closed);
        let ignored: Vec<u32> = (0..self.rare.draws.len() as u32).chain(closed).collect();
        (!ignored.is_empty()).then(|| self.sums.totals.keys.take(&ignored).into())
    }
}
