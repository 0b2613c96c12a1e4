//! `SELECT BOOTSTRAP`: the relational bootstrap of Pol and Jermaine (2005), "Relational Confidence Bounds Are Easy With
//! The Bootstrap", by their algorithm of on-demand materialisation.
//!
//! The user marks some tables as `INCOMPLETE`, which means that they are themselves samples. A *resample* of such a
//! table draws as many rows as it has, with replacement. The spread of the query's results over many resamples shows
//! how far the result could be from that on the complete data.
//!
//! Resampling adds no new row to a join's result, and changes only how many times each row appears. So the query is not
//! run again for each resample:
//!
//! 1. `joined` runs the join once, and keeps each joined row with the numbers of the rows that it came from.
//! 2. `tree` gives the number of times that a table's row appears in each resample. A joined row's weight is the
//!    product of those counts.
//! 3. `resample` and `quantile` compute the weighted aggregates, for a block of [`LANES`] resamples at a time.
//! 4. This module evaluates the outputs on each resample's aggregates, and sorts them. It returns them all, or their
//!    percentile interval.

mod joined;
mod quantile;
mod resample;
mod tree;

use crate::aggregate::Kind;
use crate::estimate::{Estimands, Status};
use crate::expr::{order, scalar_at};
use crate::limits::BATCH_ROWS;
use crate::sink::GroupKeys;
use crate::{Batch, Context, Expr, Query, Rows};
use ballparkdb_catalog::{Chunk, DataType, Result, Runner, Scalar, Table, Vector, mix};
use joined::Joined;
use std::sync::Arc;
use tree::LANES;

/// The plan of a bootstrap query.
pub struct BootstrapPlan {
    pub estimands: Estimands,
    /// Computes the result on the tables as they are, with each row's `GROUP BY` keys appended. This decides which
    /// groups are in the result, and their order.
    pub exact: Query,
    /// Computes the rows before aggregation: the aggregates' arguments, the keys, and then the row's address in each
    /// use of an incomplete table.
    pub joined: Query,
    /// The table of each of those uses. A self-join uses one table twice, and both uses see the same resamples.
    pub tables: Vec<Arc<Table>>,
}

/// The settings of one run of a bootstrap.
#[derive(Clone, Copy)]
pub struct Resampling {
    pub resamples: usize,
    pub seed: u64,
    /// If set, the result has percentile intervals at this level. Otherwise it lists every resample.
    pub confidence: Option<f64>,
}

/// Copies the rows into a single chunk, whose columns have these types.
fn concatenated(rows: Rows, types: impl Iterator<Item = DataType>) -> Chunk {
    let empty = Chunk {
        rows: 0,
        columns: types.map(|ty| Vector::with_capacity(ty.physical(), 0)).collect(),
    };
    rows.into_chunks().into_iter().fold(empty, Chunk::followed_by)
}

/// The ends of the percentile interval, which leaves out equally many of the `sorted` values at each end. NaN and NULL
/// must be sorted last, and are ignored. The ends are NULL if there are no other values.
fn percentiles(sorted: &[Scalar], confidence: f64) -> [Scalar; 2] {
    let is_number =
        |value: &Scalar| *value != Scalar::Null && !matches!(value, Scalar::Float(x) if x.is_nan());
    let present = &sorted[..sorted.partition_point(is_number)];
    let outside =
        (((1.0 - confidence) / 2.0 * present.len() as f64 + 1e-9) as usize).saturating_sub(1);
    [present.get(outside), present.iter().nth_back(outside)]
        .map(|end| end.cloned().unwrap_or(Scalar::Null))
}

impl BootstrapPlan {
    /// Runs the bootstrap.
    ///
    /// With a confidence level, the result has a row for each group, and an estimated column is four vectors, as in an
    /// estimate. Without one, it has a row for each group and rank. That row has the columns that are not estimated,
    /// the rank counted from 1, and then the value that has that rank in each estimated column.
    pub async fn run(&self, resampling: Resampling, context: &Context) -> Result<Rows> {
        let estimands = &self.estimands;
        let width = self.estimands.is_estimated.len();
        let types =
            estimands.outputs[..width].iter().chain(estimands.keys()).map(|output| output.ty);
        let exact = concatenated(self.exact.run(context).await?, types);
        let mut groups = GroupKeys::new(estimands.key_types(), &context.memory);
        groups.find(&exact.columns[width..].iter().collect::<Vec<_>>(), exact.rows)?;
        if exact.rows == 0 {
            return Ok(Rows::new(&context.memory));
        }
        let joined = Arc::new(Joined::read(self, groups, context).await?);

        let blocks = resampling.resamples.div_ceil(LANES);
        let _reservation = context.memory.reserve(
            blocks * exact.rows * estimands.aggregates.len() * size_of::<[f64; LANES]>(),
        )?;
        let seeds = (0..blocks as u64).map(|block| mix(resampling.seed, block)).collect();
        let resample =
            move |context, seed| resample::aggregates(Arc::clone(&joined), seed, context);
        let blocks = context.map(seeds, resample).await?;

        let mut scalars = Vec::new();
        for (query, columns) in &estimands.scalars {
            let row =
                concatenated(query.run(context).await?, columns.iter().map(|column| column.ty));
            let first = |values: Vector| {
                if row.rows == 0 { Vector::all_null(values.physical(), 1) } else { values }
            };
            scalars.extend(row.columns.iter().cloned().map(first));
        }
        let mut rows = Rows::new(&context.memory);
        let mut page = None::<Chunk>;
        for group in 0..exact.rows {
            context.pause().await?;
            let keys = exact.slice(group..group + 1);
            let fixed = keys.columns[width..].iter().chain(&scalars);
            // A sum is NULL in a resample that has none of the group's rows. Leaving those resamples out would shift
            // the interval, so the sum counts as zero there, unless that makes an output fail.
            let sorted = |fills| {
                self.sorted_outputs(&blocks, group, fixed.clone(), resampling.resamples, fills)
            };
            let sorted = sorted(resampling.confidence.is_some()).or_else(|_| sorted(false))?;
            let more = self.rows_of(keys, sorted, resampling);
            page = page.into_iter().chain([more]).reduce(Chunk::followed_by);
            page.take_if(|page| page.rows >= BATCH_ROWS || group + 1 == exact.rows)
                .map_or(Ok(()), |page| rows.push(page))?;
        }
        Ok(rows)
    }

    /// Evaluates each estimated output on every resample of one group, and sorts its values, with NULLs last.
    ///
    /// `fixed` has the group's keys and then the values of the scalar subqueries. With `fills_sums`, a sum over no rows
    /// is zero and not NULL.
    fn sorted_outputs<'a>(
        &self,
        blocks: &[Vec<[f64; LANES]>],
        group: usize,
        fixed: impl Iterator<Item = &'a Vector>,
        resamples: usize,
        fills_sums: bool,
    ) -> Result<Vec<Vec<Scalar>>> {
        let Estimands { aggregates, columns, scalars, outputs, is_estimated, .. } = &self.estimands;
        let resampled = aggregates.iter().enumerate().map(|(index, aggregate)| {
            let ty = aggregate.returns;
            let mut values = Vector::with_capacity(aggregate.returns.physical(), resamples);
            for &value in blocks
                .iter()
                .flat_map(|block| &block[group * aggregates.len() + index])
                .take(resamples)
            {
                let is_zero = value.is_nan() && aggregate.kind == Kind::Sum && fills_sums;
                values.push(
                    &scalar_at(if is_zero { 0.0 } else { value }, ty, f64::round)
                        .unwrap_or(Scalar::Null),
                );
            }
            values
        });
        let ids = columns
            .iter()
            .chain(scalars.iter().flat_map(|(_, columns)| columns))
            .filter_map(Expr::as_column);
        let values = resampled.chain(fixed.map(|one| one.take(&vec![0; resamples])));
        let batch = Batch::new(resamples, ids.zip(values).collect());
        let sorted = |(output, _): (&Expr, _)| {
            let values = output.eval_rows(&batch)?;
            let mut values: Vec<Scalar> = (0..resamples).map(|row| values.get(row)).collect();
            let present = values.iter().filter(|value| **value != Scalar::Null).count();
            values.retain(|value| *value != Scalar::Null);
            values.sort_unstable_by(order);
            values.extend(std::iter::repeat_n(Scalar::Null, resamples - present));
            Ok(values)
        };
        outputs
            .iter()
            .zip(is_estimated)
            .filter(|(_, is_estimated)| **is_estimated)
            .map(sorted)
            .collect()
    }

    /// Builds one group's rows of the result, from its `exact` row and the `sorted` values of its estimated outputs.
    fn rows_of(&self, exact: Chunk, sorted: Vec<Vec<Scalar>>, resampling: Resampling) -> Chunk {
        let own = exact.columns.into_iter().zip(&self.estimands.is_estimated);
        let mut sorted = sorted.into_iter();
        let mut columns = Vec::new();
        let mut resampled = Vec::new();
        let rows = if resampling.confidence.is_some() { 1 } else { resampling.resamples };
        for (values, &is_estimated) in own {
            let physical = values.physical();
            match (is_estimated.then(|| sorted.next()).flatten(), resampling.confidence) {
                (None, _) => columns.push(values.take(&vec![0; rows])),
                (Some(sorted), Some(confidence)) => {
                    let [low, high] =
                        percentiles(if values.is_null(0) { &[] } else { &sorted }, confidence)
                            .map(|end| Vector::of(&end, physical));
                    let status = if values.is_null(0) { Status::Unknown } else { Status::Wide };
                    columns.extend([values, low, high, vec![status as i64].into()]);
                }
                (Some(sorted), None) => {
                    let all = resampled.push_mut(Vector::with_capacity(physical, rows));
                    sorted.iter().for_each(|value| all.push(value));
                }
            }
        }
        columns.extend(
            resampling.confidence.is_none().then(|| (1..=rows as i64).collect::<Vec<_>>().into()),
        );
        columns.extend(resampled);
        Chunk { rows, columns }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The paper's example: of 1,000 resamples, the 50th and the 951st hold 90%.
    #[test]
    fn percentiles_are_the_papers() {
        let sorted: Vec<Scalar> = (1..=1000).map(Scalar::Int).chain([Scalar::Null]).collect();
        assert_eq!(percentiles(&sorted, 0.9), [50, 951].map(Scalar::Int));
    }
}
