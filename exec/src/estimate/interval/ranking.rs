//! Applies `HAVING`, `ORDER BY` and `LIMIT` to estimates.
//!
//! Rows are filtered and sorted by their estimated values, as if those were exact. The intervals then show which of
//! these decisions could be wrong. Two rows could change places if their intervals overlap in the first sort key that
//! is an estimate. A row that `LIMIT` leaves out, but whose interval overlaps that of a row in the result, is called a
//! *contender*.
//!
//! A "row" here is an index into [`GroupIntervals`], and a "place" is a position in the sorted order.

use super::builder::GroupIntervals;
use crate::cost;
use crate::estimate::Status;
use crate::estimate::estimands::Estimands;
use crate::expr::Range;
use crate::{ColumnId, Context, Expr, Few, Order, Pipeline, Query, Rows, SortKey, Source};
use ballparkdb_catalog::{Chunk, DataType, Result};

/// The order of the groups, and which parts of that order are in doubt.
pub(crate) struct Ranking {
    /// The rows that pass `HAVING`, in the order of `ORDER BY`.
    sorted: Few<u32, 4>,
    /// The places in `sorted` that `LIMIT` and `OFFSET` keep.
    window: std::ops::Range<usize>,
    /// The output of the first sort key that is an estimate, if there is one.
    pub key: Option<usize>,
    /// For each place in `sorted`, whether its row could change places with another, where at least one of the two is
    /// kept.
    is_close: Few<bool, 16>,
}

/// Sorts `rows` by the `ORDER BY` keys of their `values`. It runs the engine's own sort, so that NULLs and every type
/// are ordered as in an exact query.
async fn sort(
    rows: &[u32],
    values: &Chunk,
    estimands: &Estimands,
    context: &Context,
) -> Result<Few<u32, 4>> {
    let keys = &estimands.order.keys;
    let mut input = Rows::new(&context.memory);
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
        input: Pipeline::new(source, Vec::new(), outputs, cost::SORT_ROW),
        order: Order { keys, ..Order::default() }.into(),
    };
    let sorted = query.run(context).await?;
    let numbers =
        sorted.chunks().iter().flat_map(|chunk| chunk.columns[chunk.columns.len() - 1].ints());
    Ok(numbers.map(|&row| row as u32).collect())
}

/// Whether a group whose sort key lies in `range` could sort ahead of `row`. If the key is not an estimate, the answer
/// is always yes.
fn could_precede(range: Range, row: usize, intervals: &GroupIntervals, key: SortKey) -> bool {
    intervals.cell_intervals[key.output].get(row).is_none_or(|own| match key.descending {
        true => range.high > own.interval.low,
        false => range.low < own.interval.high,
    })
}

impl Ranking {
    /// Filters and sorts the rows, and finds those whose order is in doubt.
    pub async fn new(
        intervals: &GroupIntervals,
        estimands: &Estimands,
        context: &Context,
    ) -> Result<Self> {
        let Order { keys, limit, offset, .. } = &estimands.order;
        let passing =
            (0..).zip(&intervals.passes).filter(|(_, passes)| **passes).map(|(row, _)| row);
        let mut sorted: Few<u32, 4> = passing.collect();
        if !keys.is_empty() && sorted.len() > 1 {
            sorted = Box::pin(sort(&sorted, &intervals.values, estimands, context)).await?;
        }
        let start = sorted.len().min(*offset as usize);
        let end = sorted
            .len()
            .min(start.saturating_add(limit.map_or(usize::MAX, |limit| limit as usize)));
        let mut ranking = Self {
            is_close: Few::from_elem(false, sorted.len()),
            sorted,
            window: start..end,
            key: None,
        };
        let Some(at) = keys.iter().position(|key| !intervals.cell_intervals[key.output].is_empty())
        else {
            return Ok(ranking);
        };
        ranking.key = Some(keys[at].output);
        // The earlier sort keys are exact, so only rows that tie in all of them can be in the wrong order.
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

    /// Sets `is_close` for the places in `run`, whose rows are sorted by `key`.
    ///
    /// It sweeps once in each direction, tracking how far the intervals so far reach, and so takes linear time. With
    /// `doubts_ties`, a later sort key is an estimate too, so rows that tie in this key could also change places.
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

    /// The rows of the result, in order.
    pub fn kept(&self) -> &[u32] {
        &self.sorted[self.window.clone()]
    }

    /// The rows that `LIMIT` or `OFFSET` left out, but that could belong in the result.
    pub fn contenders(&self) -> impl Iterator<Item = u32> {
        let outside = (0..self.window.start).chain(self.window.end..self.sorted.len());
        outside.filter(|&place| self.is_close[place]).map(|place| self.sorted[place])
    }

    /// The number of rows that could belong in the result, divided by the number that are in it. It is at least 1.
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

    /// Whether one more group, whose first sort key lies in `range`, could be within the `LIMIT`.
    pub fn has_place_for(&self, range: Range, intervals: &GroupIntervals, order: &Order) -> bool {
        if order.limit.is_none_or(|limit| (self.window.len() as u64) < limit) {
            return true;
        }
        // With no ORDER BY, a result that has reached its LIMIT is right whichever groups it has.
        let Some(key) = order.keys.first() else { return false };
        self.kept().last().is_some_and(|&row| could_precede(range, row as usize, intervals, *key))
    }

    /// The number of groups that `HAVING` or `LIMIT` left out, but that could belong in the result.
    pub fn undecided_left_out(&self, intervals: &GroupIntervals, order: &Order) -> u64 {
        let first_key = order.keys.first().map(|key| key.output);
        let could_enter = |&row: &usize| {
            let range = intervals.sort_ranges.get(row).filter(|_| self.key == first_key);
            self.has_place_for(range.copied().unwrap_or(Range::ANY), intervals, order)
        };
        let in_doubt = (0..intervals.passes.len())
            .filter(|&row| !intervals.passes[row] && !intervals.is_sure[row]);
        // If a row turned out to fail HAVING, the next row beyond the LIMIT would move into the result.
        let ahead = &self.sorted[..self.window.end];
        let may_leave = ahead.iter().filter(|&&row| !intervals.is_sure[row as usize]).count();
        let next_in_line = may_leave.min(self.sorted.len() - self.window.end);
        let next_in_line = if order.keys.is_empty() { 0 } else { next_in_line };
        (in_doubt.filter(could_enter).count() + self.contenders().count().max(next_in_line)) as u64
    }

    /// The positions in the result of the rows whose presence or rank is in doubt. `unseen` is the range that a missed
    /// group could have in the first sort key, or `None` if no such group matters.
    pub fn undecided(
        &self,
        intervals: &GroupIntervals,
        estimands: &Estimands,
        unseen: Option<Range>,
    ) -> Vec<usize> {
        let could_be_displaced = |row: usize| {
            let key =
                estimands.order.keys.first().filter(|_| estimands.order.has_limit_or_offset());
            unseen.zip(key).is_some_and(|(unseen, key)| could_precede(unseen, row, intervals, *key))
        };
        let is_undecided = |&place: &usize| {
            let row = self.sorted[place] as usize;
            self.is_close[place] || !intervals.is_sure[row] || could_be_displaced(row)
        };
        self.window.clone().filter(is_undecided).map(|place| place - self.window.start).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::super::fixture::{Fixture, largest_counts, within};
    use super::*;
    use crate::ExprKind;
    use crate::expr::Comparison;
    use ballparkdb_catalog::Scalar;

    /// The estimates are 100 times these. The margins of the two near 200,000 are about 8,000, so their intervals
    /// overlap, and no others do.
    const HITS: [usize; 4] = [1980, 100, 3000, 2000];

    #[test]
    fn a_limit_between_two_close_groups_leaves_both_undecided() {
        let sample = Fixture::of_hits(largest_counts(Some(2)), &HITS);
        let estimands = &sample.cells.estimands;
        let (intervals, ranking) = sample.rank(within(0.05));
        assert_eq!(ranking.kept(), [2, 3]);
        assert!(ranking.contenders().eq([0]));
        assert_eq!(ranking.undecided(&intervals, estimands, None), [1]);
        assert_eq!(ranking.undecided_left_out(&intervals, &estimands.order), 1);
        assert_eq!(ranking.crowding(&intervals), 3.0 / 2.0);
    }

    #[test]
    fn close_groups_that_are_both_beyond_the_limit_do_not_matter() {
        let sample = Fixture::of_hits(largest_counts(Some(1)), &HITS);
        let (intervals, ranking) = sample.rank(within(0.05));
        assert_eq!(ranking.kept(), [2]);
        assert_eq!(ranking.contenders().count(), 0);
        assert!(ranking.undecided(&intervals, &sample.cells.estimands, None).is_empty());
    }

    /// The last row's interval starts at about 192,000.
    #[test]
    fn a_missed_group_matters_only_if_it_could_beat_the_last_row() {
        let sample = Fixture::of_hits(largest_counts(Some(2)), &HITS);
        let (intervals, ranking) = sample.rank(within(0.05));
        let order = &sample.cells.estimands.order;
        let has_place = |most| ranking.has_place_for(Range::new(0.0, most), &intervals, order);
        assert_eq!([190_000.0, 195_000.0].map(has_place), [false, true]);
    }

    #[test]
    fn having_is_in_doubt_on_both_sides_of_its_threshold() {
        let mut estimands = largest_counts(None);
        let threshold = Expr::constant(Scalar::Int(199_000), DataType::BigInt);
        let operands = [estimands.columns[0].clone(), threshold].into();
        estimands.having = Some(Expr::boolean(ExprKind::Compare(Comparison::Greater, operands)));
        let sample = Fixture::of_hits(estimands, &HITS);
        let estimands = &sample.cells.estimands;
        let (intervals, ranking) = sample.rank(within(0.05));
        assert_eq!(intervals.is_sure, [false, true, true, false]);
        assert_eq!(ranking.kept(), [2, 3]);
        assert_eq!(ranking.undecided(&intervals, estimands, None), [1]);
        assert_eq!(ranking.undecided_left_out(&intervals, &estimands.order), 1);
    }
}
