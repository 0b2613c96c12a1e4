//! Directs the sample of a `GROUP BY` query to the groups that need rows.
//!
//! A uniform sample must grow until its smallest group meets the bound, and so reads far too many rows of the large
//! groups. Two measures reduce that waste. If the keys have an index, each rare group becomes a stratum with a sample
//! of its own, drawn through the index. And once a group meets its bound, its sums are frozen and the scan may filter
//! its rows out before the joins.

use super::SimpleRandomDesign;
use crate::limits::RARE_SHARE;
use crate::scan::RowDraw;
use crate::sink::GroupKeys;
use crate::{Context, Expr};
use ballparkdb_catalog::{Address, IndexKey, Result, RowList, Vector};
use std::sync::Arc;

/// The scan filters out finished groups only if they hold at least this share of the rows.
const USEFUL_SHARE: f64 = 0.25;
/// The scan filters out finished groups only if the next round adds at least this many rows.
const USEFUL_ROUND: u64 = 8192;
/// With several keys, each excluded group costs a pass over the rows, so only this many of the largest are excluded.
const MOST_EXCLUDED_GROUPS: usize = 8;

/// The groups that are sampled through an index on their keys. Each is a separate part of the sample.
#[derive(Default)]
pub struct RareGroups {
    /// A vector for each key, with a row for each rare group.
    pub keys: Vec<Vector>,
    /// The draw from each rare group's rows.
    pub draws: Vec<Arc<RowDraw>>,
    /// The number of groups in the table, rare or not. It is unknown if a key has NULLs, which the index leaves out.
    pub all_groups: Option<usize>,
}

impl SimpleRandomDesign<'_> {
    /// Uses the index on `key` to find the groups that are small beside the largest, and gives each a draw of its own.
    /// Larger groups are sampled faster by reading blocks.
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
        let columns: Vec<Vector> =
            places.map(|column| table.gather(column, &examples)).collect::<Result<_>>()?;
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

    /// The expressions of the `GROUP BY` keys in the pipeline of the source at this index.
    pub(super) fn key_exprs(&self, source: usize) -> &[Expr] {
        let branch = self.sources[source].branch;
        &branch.pipeline.outputs[branch.once.len()..][..self.keys]
    }

    /// Freezes the sums of the `finished` groups and, where it pays, has the scans filter out their rows. `next_round`
    /// is the number of rows that the next round will add.
    pub(super) fn close(&mut self, finished: &[u32], next_round: u64) -> Result<()> {
        // A subtotal's rows are read for the sake of its parts in any case, and freezing it would keep them from adding
        // up.
        if self.cells.estimands.has_grouping_sets() {
            return Ok(());
        }
        self.sums.closed_at.resize(self.sums.totals.keys.count(), None);
        for &group in finished.iter().filter(|&&group| group as usize >= self.rare.draws.len()) {
            self.sums.closed_at[group as usize].get_or_insert(self.sampled[0]);
        }
        let slots = self.cells.measures.slots();
        // The first term counts the rows whose first argument is not NULL, which is close enough to a group's size.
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

    /// The keys of the groups to which common rows must not be added: the rare groups and the finished ones.
    pub(super) fn ignored_keys(&self) -> Option<Arc<Vec<Vector>>> {
        let is_closed = |&group: &u32| self.sums.closed_at[group as usize].is_some();
        let closed = (0..self.sums.closed_at.len() as u32).filter(is_closed);
        let ignored: Vec<u32> = (0..self.rare.draws.len() as u32).chain(closed).collect();
        (!ignored.is_empty()).then(|| self.sums.totals.keys.take(&ignored).into())
    }
}
