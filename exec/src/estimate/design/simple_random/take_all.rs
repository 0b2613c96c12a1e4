//! The take-all stratum: a few extreme rows that are read with certainty, so that the rest have a far narrower range.
//!
//! An interval allows for a few unseen rows at the ends of the range `[A, B]`, so one outlier or one hot join key can
//! call for a very large sample. Segments list their outliers and indexes list their most frequent keys, so such rows
//! can be found without a scan. They are summed exactly, and count as zero if the sample draws them, which leaves `N`
//! unchanged. Intervals are valid without the stratum; it only saves rows.

use crate::cost;
use crate::estimate::accumulate::measures::Measures;
use crate::estimate::design::row_source::RowSource;
use crate::{ColumnSet, Context, Inner, Join, TableScan};
use ballparkdb_catalog::{Address, Index, IndexKey, Keys, Result, RowList, Vector};
use std::sync::Arc;

/// Outliers are worth reading if some argument's range shrinks to this share without them.
const USEFUL_NARROWING: f64 = 0.75;
/// Rows with NaN or an infinity join the stratum only if at most one row in this many has such a value. Fetching more
/// of them one by one would take about as long as the exact plan.
const ROWS_PER_NON_FINITE_ROW: u64 = 64;

/// A take-all stratum that is being built.
struct Stratum {
    /// The scan of the rows that remain to be sampled.
    scan: TableScan,
    /// The rows of the stratum.
    listed: Vec<Address>,
    /// Each join's largest fan-out over the remaining rows.
    fanouts: Vec<f64>,
    /// The estimated time to follow the matches of the hot keys, in nanoseconds.
    cost: f64,
}

/// The limits on a take-all stratum.
#[derive(Clone, Copy)]
pub struct TakeAllLimits {
    pub rows: u64,
    /// The most time that reading the stratum may take, in nanoseconds.
    pub cost: f64,
    /// Whether there is time to index the sampled table, in order to find its rows with hot keys.
    pub builds_indexes: bool,
}

impl RowSource<'_> {
    /// Whether a take-all stratum could help: some argument is summed, or some join has a fan-out above 2. It cannot
    /// help a plain count, whose values are 0 or 1.
    pub fn can_narrow(&self, measures: &Measures) -> bool {
        measures.terms > measures.arguments.len() || self.fanouts.iter().any(|&fanout| fanout > 2.0)
    }

    /// Adds outliers and rows with hot keys to the stratum, within the allowance. Returns the cost of reading the whole
    /// stratum, or `None` if nothing changed. `keys` is the number of `GROUP BY` keys.
    pub async fn take_all(
        &mut self,
        keys: usize,
        allowance: TakeAllLimits,
        context: &Context,
    ) -> Result<Option<f64>> {
        let scan = (*self.scan).clone();
        let listed = self.listed.to_vec();
        let mut stratum = Stratum { scan, listed, fanouts: self.fanouts.clone(), cost: 0.0 };
        self.add_outliers(&mut stratum, allowance)?;
        let prepared = Arc::clone(self.prepared());
        let joins: Vec<_> = prepared.joins().enumerate().collect();
        for (place, (join, built)) in joins {
            if let Some(index) = built.index().filter(|_| self.fanouts[place] > 2.0) {
                self.add_hot_keys(&mut stratum, (place, join, index), keys, allowance, context)
                    .await?;
            }
        }
        if stratum.listed.len() == self.listed.len() && stratum.fanouts == self.fanouts {
            return Ok(None);
        }
        stratum.listed.sort_unstable();
        stratum.listed.dedup();
        let cost = stratum.cost + stratum.listed.len() as f64 * self.cost_per_drawn_row();
        self.scan = stratum.scan.into();
        self.listed = stratum.listed.into();
        self.fanouts = stratum.fanouts;
        Ok(Some(cost))
    }

    /// Starts the stratum with the rows whose NaN or infinity leaves a sum with no finite range. Reading them shows
    /// whether they pass the filters, and in which groups they fall. Returns the cost of reading them.
    pub fn take_non_finite(&mut self, measures: &Measures) -> Result<f64> {
        let arguments = self.branch.pipeline.outputs.iter().zip(&measures.arguments);
        let mut used = ColumnSet::default();
        for (values, _) in arguments.filter(|(_, argument)| argument.powers > 1) {
            values.add_columns_to(&mut used);
        }
        let columns = used.iter().filter_map(|id| self.scan.place_of(id));
        let columns: Vec<usize> =
            columns.filter(|&one| !self.scan.non_finite_values(one, false).is_empty()).collect();
        if columns.is_empty()
            || self.draws_tail
            || self.ranges(&self.scan, false).iter().all(|range| range.is_bounded())
        {
            return Ok(0.0);
        }
        let mut scan = (*self.scan).clone();
        let most = (self.rows / ROWS_PER_NON_FINITE_ROW) as usize;
        let listed = columns.into_iter().map(|column| scan.exclude_non_finite(column, most));
        let mut listed = listed.collect::<Result<Vec<_>>>()?.concat();
        listed.sort_unstable();
        listed.dedup();
        self.scan = scan.into();
        self.listed = listed.into();
        Ok(self.listed.len() as f64 * self.cost_per_drawn_row())
    }

    fn fits(&self, rows: usize, cost: f64, allowance: TakeAllLimits) -> bool {
        rows as u64 <= allowance.rows
            && cost + rows as f64 * self.cost_per_drawn_row() <= allowance.cost
    }

    /// Adds as many outliers of the arguments' columns as the allowance permits, if that usefully narrows some
    /// argument's range.
    fn add_outliers(&self, stratum: &mut Stratum, allowance: TakeAllLimits) -> Result<()> {
        let mut used = ColumnSet::default();
        let arguments = self.branch.pipeline.outputs[..self.branch.once.len()].iter().enumerate();
        // An argument that has size classes has its own outliers in them.
        let arguments =
            arguments.filter(|(at, _)| self.classes.iter().all(|own| own.argument != *at));
        arguments.for_each(|(_, argument)| argument.add_columns_to(&mut used));
        let columns: Vec<usize> = used.iter().filter_map(|id| self.scan.place_of(id)).collect();
        let count: usize = columns.iter().map(|&column| self.scan.outlier_count(column)).sum();
        let affordable = (allowance.rows as f64).min(allowance.cost / self.cost_per_drawn_row());
        if count == 0 || affordable < 1.0 {
            return Ok(());
        }
        let share = affordable / count as f64;
        let mut scan = stratum.scan.clone();
        let listed = columns.iter().map(|&column| scan.exclude_outliers(column, share));
        let listed = listed.collect::<Result<Vec<_>>>()?.concat();
        let widths = self.ranges(&scan, false).into_iter().zip(self.ranges(&self.scan, false));
        if widths.into_iter().any(|(inner, outer)| inner.width() < USEFUL_NARROWING * outer.width())
        {
            stratum.scan = scan;
            stratum.listed.extend(listed);
        }
        Ok(())
    }

    /// Adds the rows that match a join's most frequent keys, if they fit the allowance and lower the bound on a row's
    /// weight. The join must be an index join on one column of the sampled table; an index on that column finds the
    /// rows.
    async fn add_hot_keys(
        &self,
        stratum: &mut Stratum,
        (place, join, index): (usize, &Join, &Index),
        keys: usize,
        allowance: TakeAllLimits,
        context: &Context,
    ) -> Result<()> {
        let ([key], Inner::Index { scan: inner, key: inner_key }) = (&join.keys[..], &join.inner)
        else {
            return Ok(());
        };
        let column =
            key.as_column().and_then(|id| self.scan.place_of(id)).filter(|_| !join.nulls_match);
        let (Some(column), Some((heavy, others))) = (column, index.heavy_keys()) else {
            return Ok(());
        };
        let mut fanouts = stratum.fanouts.clone();
        fanouts[place] = fanouts[place].min(others as f64);
        let table = &self.scan.table;
        let own_key = IndexKey { columns: vec![column], nulls_match: false };
        if self.heaviest(keys, &fanouts) >= self.heaviest(keys, &stratum.fanouts)
            || (!allowance.builds_indexes && table.unindexed_rows(&own_key) > 0)
        {
            return Ok(());
        }
        let own_index = table.index(&own_key, context).await?;
        let examples: Vec<Address> = heavy.iter().filter_map(|list| list.get(0)).collect();
        let values = inner.table.gather(inner_key.columns[0], &examples)?;
        let mut lists = Vec::<RowList>::new();
        let mut matches = 0.0;
        for (row, heavy) in heavy.iter().enumerate() {
            let value: Vector = values.slice(row..row + 1);
            let found = own_index.rows_with(&Keys::encode(&[&value], 1, false));
            matches +=
                found.iter().map(|list| (list.places() * heavy.places()) as f64).sum::<f64>();
            lists.extend(found.into_iter().filter(|list| !list.is_in_tail()));
        }
        let cost =
            stratum.cost + if join.lists_pairs() { matches * cost::HOT_KEY_MATCH } else { 0.0 };
        let rows = stratum.listed.len() + lists.iter().map(RowList::places).sum::<usize>();
        let is_hot = key.clone().in_list((0..values.len()).map(|row| values.get(row)).collect());
        if self.fits(rows, cost, allowance) && stratum.scan.exclude(&[is_hot])? {
            stratum.listed.extend(
                lists.iter().flat_map(|list| (0..list.places()).filter_map(|at| list.get(at))),
            );
            stratum.fanouts = fanouts;
            stratum.cost = cost;
        }
        Ok(())
    }
}
