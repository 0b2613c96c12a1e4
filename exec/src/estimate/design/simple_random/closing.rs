//! Stops reading the rows of the groups that need no more common rows.
//!
//! Once a group meets its bound, its sums are frozen. The scan may then filter its rows out before they are fetched and
//! joined, as it may those of the rare groups. A segment that has no other group, such as one in the middle of a busy
//! day, is not read at all.

use super::SimpleRandomDesign;
use crate::Expr;
use crate::estimate::design::Sample;
use crate::estimate::interval::estimator::Estimator;
use crate::expr::Range;
use ballparkdb_catalog::{Result, Vector};
use std::sync::Arc;

/// The scan filters out groups only if they hold at least this share of the rows.
const USEFUL_SHARE: f64 = 0.25;
/// It does so only if the next round adds at least this many rows.
const USEFUL_ROUND: u64 = 8192;
/// With several keys, each excluded group costs a pass over the rows, so only this many of the largest are excluded.
const MOST_EXCLUDED_GROUPS: usize = 8;

impl SimpleRandomDesign<'_> {
    /// The expressions of the `GROUP BY` keys in the pipeline of the source at this index.
    pub(super) fn key_exprs(&self, source: usize) -> &[Expr] {
        let branch = self.sources[source].branch;
        &branch.pipeline.outputs[branch.once.len()..][..self.keys]
    }

    /// Divides the groups into those that take no more common rows, and those that do.
    fn closed_and_open(&self) -> (Vec<u32>, Vec<u32>) {
        let is_closed = |&group: &u32| {
            self.rare.part(group as usize) > 0
                || self.sums.closed_at.get(group as usize).is_some_and(Option::is_some)
        };
        (0..self.sums.totals.keys.count() as u32).partition(is_closed)
    }

    /// The keys of the groups to which common rows must not be added.
    pub(super) fn ignored_keys(&self) -> Option<Arc<Vec<Vector>>> {
        let (closed, _) = Some(self).filter(|_| self.keys > 0)?.closed_and_open();
        (!closed.is_empty()).then(|| self.sums.totals.keys.take(&closed).into())
    }

    /// Freezes the sums of the `finished` groups and, where it pays, has the scans leave out their rows. `next_round`
    /// is the number of common rows that the next round will add.
    pub(super) fn close(&mut self, finished: &[u32], next_round: u64) -> Result<()> {
        // Subtotals add up only if every group has the same rows behind it.
        if self.cells.estimands.has_grouping_sets() {
            return Ok(());
        }
        self.sums.closed_at.resize(self.sums.totals.keys.count(), None);
        for &group in finished.iter().filter(|&&group| self.rare.part(group as usize) == 0) {
            self.sums.closed_at[group as usize].get_or_insert(self.sampled[0]);
        }
        if next_round < USEFUL_ROUND {
            return Ok(());
        }
        let (closed, open) = self.closed_and_open();
        if !closed.is_empty() {
            self.skip_finished_segments(&open);
        }
        self.exclude(closed, &open)
    }

    /// Stops reading the segments whose zone maps show that they have no row of an `open` group. That is safe only if
    /// no group is yet to be found, whose sums would lack those segments.
    fn skip_finished_segments(&mut self, open: &[u32]) {
        if self.sources.len() > 1 || !self.has_seen_every_group() {
            return;
        }
        let values = self.sums.totals.keys.take(open);
        let keys = self.key_exprs(0);
        let source = &self.sources[0];
        let is_finished = |part: usize| {
            let ranges: Vec<Range> =
                keys.iter().map(|key| source.scan.range_of_in(key, part)).collect();
            let may_be_here = |row: usize| {
                keys.iter().zip(&values).zip(&ranges).all(|((key, values), range)| {
                    let own = Range::of(&values.get(row), key.ty);
                    own.is_empty() || (own.low <= range.high && range.low <= own.high)
                })
            };
            !(0..open.len()).any(may_be_here)
        };
        let finished = source
            .segments
            .iter()
            .map(|span| span.part)
            .filter(|&part| is_finished(part))
            .collect();
        self.sources[0].skip(finished);
    }

    /// Has the scans filter out the rows of the `closed` groups, if those are many and the keys are stored columns.
    fn exclude(&mut self, mut closed: Vec<u32>, open: &[u32]) -> Result<()> {
        // The first term counts the rows whose first argument is not NULL, which is close enough to a group's size.
        let size = |group: &u32| match self
            .known
            .as_ref()
            .and_then(|known| known.sizes.get(*group as usize))
        {
            Some(&size) => size as f64,
            None => self.group(Some(*group)).total(0),
        };
        let all: f64 = closed.iter().chain(open).map(size).sum();
        if self.keys > 1 {
            closed.sort_by(|a, b| size(b).total_cmp(&size(a)));
            closed.truncate(MOST_EXCLUDED_GROUPS);
        }
        let share = closed.iter().map(size).sum::<f64>() / all;
        if share.is_nan() || share < USEFUL_SHARE {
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
                let conditions: Vec<Expr> =
                    self.key_exprs(source).iter().zip(&values).map(is_among).collect();
                is_excluded &= scan.exclude(&conditions)?;
            }
            if is_excluded {
                self.sources[source].open_scan = scan.into();
                self.sources[source].open_share = 1.0 - share;
            }
        }
        Ok(())
    }
}
