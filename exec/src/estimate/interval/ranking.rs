//! `HAVING`, `ORDER BY` and `LIMIT` on estimates. They go by the values, and the intervals say which of
//! their choices could be wrong.

use super::builder::GroupIntervals;
use crate::estimate::Status;
use crate::estimate::estimands::Estimands;
use crate::expr::Range;
use crate::{ColumnId, Context, Expr, Order, Pipeline, Query, Rows, SortKey, Source};
use ballparkdb_catalog::{Chunk, DataType, Result};

/// The estimated time to sort a row, in nanoseconds.
const SORT_COST: f64 = 50.0;

pub(crate) struct Ranking {
    /// The rows that pass `HAVING`, in order, and the part of them that `LIMIT` keeps.
    sorted: Vec<u32>,
    window: std::ops::Range<usize>,
    /// The first sort key that is an estimate.
    pub key: Option<usize>,
    /// For each of `sorted`: whether it could change places with a kept row.
    is_close: Vec<bool>,
}

async fn sort(
    rows: Vec<u32>,
    values: &Chunk,
    estimands: &Estimands,
    context: &Context,
) -> Result<Vec<u32>> {
    let keys = &estimands.order.keys;
    let mut input = Rows::new(&context.memory);
    if keys.is_empty() || rows.len() < 2 {
        return Ok(rows);
    }
    for some in rows.chunks(crate::limits::BATCH_ROWS) {
        let numbers = some.iter().map(|&row| i64::from(row)).collect::<Vec<_>>().into();
        let columns = keys.iter().map(|key| values.columns[key.output].take(some)).chain([numbers]);
        input.push(Chunk { rows: some.len(), columns: columns.collect() })?;
    }
    let types = keys.iter().map(|key| estimands.outputs[key.output].ty).chain([DataType::BigInt]);
    let outputs: Vec<Expr> =
        (0..).zip(types).map(|(id, ty)| Expr::column(ColumnId(id), ty)).collect();
    let source = Source::Rows {
        rows: input.into(),
        columns: outputs.iter().flat_map(Expr::as_column).collect(),
    };
    let keys = keys.iter().enumerate().map(|(output, key)| SortKey { output, ..*key }).collect();
    let query = Query::Sort {
        input: Pipeline::new(source, Vec::new(), outputs, SORT_COST),
        order: Order { keys, ..Order::default() }.into(),
    };
    let sorted = query.run(context).await?;
    let numbers =
        sorted.chunks().iter().flat_map(|chunk| chunk.columns[chunk.columns.len() - 1].ints());
    Ok(numbers.map(|&row| row as u32).collect())
}

/// Whether something in this `range` of a sort key could come before the row.
fn could_pass(range: Range, row: usize, intervals: &GroupIntervals, key: SortKey) -> bool {
    intervals.cell_intervals[key.output].get(row).is_none_or(|own| match key.descending {
        true => range.high > own.interval.low,
        false => range.low < own.interval.high,
    })
}

impl Ranking {
    pub async fn new(
        intervals: &GroupIntervals,
        estimands: &Estimands,
        context: &Context,
    ) -> Result<Self> {
        let Order { keys, limit, offset, .. } = &estimands.order;
        let passing =
            (0..).zip(&intervals.passes).filter(|(_, passes)| **passes).map(|(row, _)| row);
        let sorted = sort(passing.collect(), &intervals.values, estimands, context).await?;
        let start = sorted.len().min(*offset as usize);
        let end = sorted
            .len()
            .min(start.saturating_add(limit.map_or(usize::MAX, |limit| limit as usize)));
        let mut ranking =
            Self { is_close: vec![false; sorted.len()], sorted, window: start..end, key: None };
        let Some(at) = keys.iter().position(|key| !intervals.cell_intervals[key.output].is_empty())
        else {
            return Ok(ranking);
        };
        ranking.key = Some(keys[at].output);
        // Rows that differ in an earlier key are in their true order.
        let ties = |&a: &u32, &b: &u32| {
            let mut columns = keys[..at].iter().map(|key| &intervals.values.columns[key.output]);
            columns.all(|column| column.get(a as usize) == column.get(b as usize))
        };
        let lengths: Vec<usize> = ranking.sorted.chunk_by(ties).map(<[_]>::len).collect();
        let is_inexact = |key: &SortKey| {
            intervals.cell_intervals[key.output]
                .iter()
                .any(|cell_interval| cell_interval.status != Status::Exact)
        };
        let doubts_ties = keys[at + 1..].iter().any(is_inexact);
        let mut first = 0;
        for len in lengths {
            ranking.mark_overlaps(first..first + len, intervals, keys[at], doubts_ties);
            first += len;
        }
        Ok(ranking)
    }

    /// One pass in each direction, keeping how far the intervals so far reach. With `doubts_ties`, a later
    /// key is an estimate too, so rows that tie in this one could also change places.
    fn mark_overlaps(
        &mut self,
        run: std::ops::Range<usize>,
        intervals: &GroupIntervals,
        key: SortKey,
        doubts_ties: bool,
    ) {
        for is_rising in [true, false] {
            let mut of_any = f64::NEG_INFINITY;
            let mut of_kept = f64::NEG_INFINITY;
            for step in 0..run.len() {
                let place =
                    if is_rising != key.descending { run.start + step } else { run.end - 1 - step };
                let row = self.sorted[place] as usize;
                let is_kept = self.window.contains(&place);
                let shown = intervals.cell_intervals[key.output][row].interval;
                let own = match is_kept {
                    true => Range::new(shown.low, shown.high),
                    false => intervals.sort_ranges[row],
                };
                let (near, far) =
                    if is_rising { (own.low, own.high) } else { (-own.high, -own.low) };
                let reached = if is_kept { of_any } else { of_kept };
                self.is_close[place] |= near < reached || (doubts_ties && near == reached);
                of_any = of_any.max(far);
                of_kept = if is_kept { of_kept.max(far) } else { of_kept };
            }
        }
    }

    /// The result's rows.
    pub fn kept(&self) -> &[u32] {
        &self.sorted[self.window.clone()]
    }

    /// The rows left out by `LIMIT` that could belong in the result.
    pub fn contenders(&self) -> impl Iterator<Item = u32> {
        let outside = (0..self.window.start).chain(self.window.end..self.sorted.len());
        outside.filter(|&place| self.is_close[place]).map(|place| self.sorted[place])
    }

    /// How many rows could be in the result, for each that is.
    pub fn crowding(&self, intervals: &GroupIntervals) -> f64 {
        let doubtful = intervals
            .passes
            .iter()
            .zip(&intervals.is_sure)
            .filter(|(passes, is_sure)| !**passes && !**is_sure);
        let kept = self.window.len();
        if kept == 0 {
            1.0
        } else {
            (kept + doubtful.count() + self.contenders().count()) as f64 / kept as f64
        }
    }

    /// Whether a row that could stand anywhere in this `range` of the first sort key would be within the
    /// `LIMIT`.
    pub fn has_place_for(&self, range: Range, intervals: &GroupIntervals, order: &Order) -> bool {
        if order.limit.is_none_or(|limit| (self.window.len() as u64) < limit) {
            return true;
        }
        // With no ORDER BY, any rows will do.
        let Some(key) = order.keys.first() else { return false };
        self.kept().last().is_some_and(|&row| could_pass(range, row as usize, intervals, *key))
    }

    /// How many groups `HAVING` or `LIMIT` left out, though their intervals reach into the result.
    pub fn undecided_left_out(&self, intervals: &GroupIntervals, order: &Order) -> u64 {
        let first_key = order.keys.first().map(|key| key.output);
        let could_enter = |&row: &usize| {
            let range = intervals.sort_ranges.get(row).filter(|_| self.key == first_key);
            self.has_place_for(range.copied().unwrap_or(Range::ANY), intervals, order)
        };
        let in_doubt = (0..intervals.passes.len())
            .filter(|&row| !intervals.passes[row] && !intervals.is_sure[row]);
        // Each row that may not pass HAVING after all would make way for one beyond the LIMIT.
        let ahead = &self.sorted[..self.window.end];
        let may_leave = ahead.iter().filter(|&&row| !intervals.is_sure[row as usize]).count();
        let next_in_line = may_leave.min(self.sorted.len() - self.window.end);
        let next_in_line = if order.keys.is_empty() { 0 } else { next_in_line };
        (in_doubt.filter(could_enter).count() + self.contenders().count().max(next_in_line)) as u64
    }

    /// The places in the result whose presence or rank could change within the intervals. `unseen` is
    /// where a group that the sample missed could stand in the first sort key.
    pub fn undecided(
        &self,
        intervals: &GroupIntervals,
        estimands: &Estimands,
        unseen: Option<Range>,
    ) -> Vec<usize> {
        let could_be_passed = |row: usize| {
            let key =
                estimands.order.keys.first().filter(|_| estimands.order.has_limit_or_offset());
            unseen.zip(key).is_some_and(|(unseen, key)| could_pass(unseen, row, intervals, *key))
        };
        let is_undecided = |&place: &usize| {
            let row = self.sorted[place] as usize;
            self.is_close[place] || !intervals.is_sure[row] || could_be_passed(row)
        };
        self.window.clone().filter(is_undecided).map(|place| place - self.window.start).collect()
    }
}
