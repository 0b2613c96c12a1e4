//! Computes the value and the interval of every output, for every group that the sample has seen.
//!
//! Groups are processed in batches. Each aggregate's estimate goes into a column, and the ordinary expression evaluator
//! computes the outputs and `HAVING` from those columns, just as it would for an exact query. Each [`Cell`] then gives
//! its interval, which is compared with the error bound to get a [`Status`].
//!
//! [`IntervalBuilder`] has further methods in `answer` and `diagnosis`, which use the [`GroupIntervals`] built here.

use super::cell::{Cell, Leaf};
use super::estimator::Estimator;
use super::formula::{Formula, Subject};
use super::transform::Transform;
use crate::estimate::design::Sample;
use crate::estimate::estimands::Cells;
use crate::estimate::{EstimateOptions, Status};
use crate::expr::{Range, scalar_at};
use crate::limits::GROUPS_PER_STEP;
use crate::{Batch, ColumnId, Context, Expr, Few, Scratch};
use ballparkdb_catalog::{
    Chunk, DataType, Memory, Reservation, Result, Runner, Scalar, Vector, error,
};
use ballparkdb_sampler::{Bound, DEFAULT_ERROR, Interval};

/// The estimate of one output for one group.
#[derive(Clone, Copy, Debug)]
pub(crate) struct CellInterval {
    /// The estimate and its ends. The value is NaN if the status is `Unknown`. For an exact NULL, none of the three
    /// numbers is finite.
    pub interval: Interval,
    pub status: Status,
    /// Whether the cell is at a step in its value, so that its interval will not narrow gradually.
    pub is_at_step: bool,
    /// Whether the cell is a decision that is not sure, although the numbers that it compares meet their bounds.
    is_close_call: bool,
}

impl CellInterval {
    /// A cell with no estimate, whose true value is certain to lie in this range.
    pub fn unknown(Range { low, high, .. }: Range) -> Self {
        Self::new(Interval { value: f64::NAN, low, high }, Status::Unknown)
    }

    fn new(interval: Interval, status: Status) -> Self {
        Self { interval, status, is_at_step: false, is_close_call: false }
    }

    /// Whether the cell is exact or within its bound, and so needs no more rows.
    pub fn is_good(self) -> bool {
        matches!(self.status, Status::Exact | Status::Met) || self.is_close_call
    }
}

/// The estimates for every group that has been seen, before `HAVING`, `ORDER BY` and `LIMIT` are applied. Each group is
/// one row.
pub(crate) struct GroupIntervals {
    /// For each row, the number of its group in the sample.
    pub groups: Few<u32, 4>,
    /// The estimated values, with a column for each output.
    pub values: Chunk,
    /// The intervals, indexed by output and then by row. The list is empty for an output that uses no aggregate.
    pub cell_intervals: Vec<Vec<CellInterval>>,
    /// For each output, the bound that its cells must meet.
    pub bounds: Vec<Bound>,
    /// For each output, the bound of each of its operands. Only a decision has any.
    pub operand_bounds: Vec<Vec<Bound>>,
    /// A bound for each leaf of `HAVING`. Once a group's leaves meet these, it gets no more rows for the sake of the
    /// condition, even if that is still undecided.
    pub having_bounds: Vec<Bound>,
    /// For each row, whether its estimated values pass `HAVING`.
    pub passes: Vec<bool>,
    /// For each row, whether `HAVING` has that same outcome for all the values within the sequential intervals.
    pub is_sure: Vec<bool>,
    /// Each row's sequential interval in the first sort key that is an estimate. It is empty unless the query has a
    /// `LIMIT` or `OFFSET`.
    pub sort_ranges: Vec<Range>,
    /// Whether `HAVING` was evaluated on exact values for every group. It is true if there is no `HAVING`.
    pub is_chosen_exactly: bool,
    /// The exact inputs of the formulas, one row after another.
    inputs: Vec<Range>,
    reservation: Reservation,
}

/// Turns a sample's sums into a result with intervals. The driver makes one after each round.
pub(crate) struct IntervalBuilder<'a> {
    pub cells: &'a Cells,
    pub sample: &'a dyn Sample,
    pub request: &'a EstimateOptions,
    /// The values of the query's scalar subqueries, each as a vector of one row.
    pub scalars: &'a [(ColumnId, Vector)],
    /// Whether this is the last round of a size fixed in advance, so that the stopping rule's bias correction applies.
    pub corrects_bias: bool,
    pub scratch: &'a Scratch,
}

/// Rounds the ends of a range outward to values of the type. An end that the type cannot hold becomes infinite.
fn outward(range: Range, ty: DataType) -> Range {
    let at = |end, round| scalar_at(end, ty, round).map_or(Range::ANY, |end| Range::of(&end, ty));
    Range::new(at(range.low, f64::floor).low, at(range.high, f64::ceil).high)
}

impl GroupIntervals {
    fn new(outputs: usize, memory: &Memory) -> Self {
        Self {
            groups: Few::new(),
            values: Chunk { rows: 0, columns: Vec::new() },
            cell_intervals: vec![Vec::new(); outputs],
            bounds: Vec::new(),
            operand_bounds: Vec::new(),
            having_bounds: Vec::new(),
            passes: Vec::new(),
            is_sure: Vec::new(),
            sort_ranges: Vec::new(),
            is_chosen_exactly: true,
            inputs: Vec::new(),
            reservation: memory.open(),
        }
    }

    /// Empties the lists but keeps their capacity, so that another round can use them.
    pub fn clear(&mut self) {
        self.groups.clear();
        self.values = Chunk { rows: 0, columns: Vec::new() };
        self.cell_intervals.iter_mut().for_each(Vec::clear);
        self.bounds.clear();
        self.operand_bounds.clear();
        self.having_bounds.clear();
        self.passes.clear();
        self.is_sure.clear();
        self.sort_ranges.clear();
        self.is_chosen_exactly = true;
        self.inputs.clear();
        self.reservation.resize(0).expect("a reservation can always shrink");
    }

    /// The exact inputs of the formulas for one row.
    pub fn inputs(&self, row: usize) -> &[Range] {
        let width = self.inputs.len() / self.groups.len();
        &self.inputs[row * width..][..width]
    }
}

impl IntervalBuilder<'_> {
    /// Computes the values and intervals of all the groups. It lets the scheduler pause the task between batches.
    pub async fn build(&self, context: &Context) -> Result<Box<GroupIntervals>> {
        let outputs = &self.cells.estimands.outputs;
        let bound_on = |cell: &Option<Cell>| {
            self.given_total(self.request.goal.bound, |all| {
                cell.as_ref()?.interval(all, self.request)
            })
        };
        let fresh = || Box::new(GroupIntervals::new(outputs.len(), &context.memory));
        let mut intervals = self.scratch.take_intervals().unwrap_or_else(fresh);
        intervals.reservation = context.memory.open();
        intervals.groups = self.sample.groups();
        intervals.bounds.extend(self.cells.outputs.iter().map(bound_on));
        let operand_bounds = |cell: &Option<Cell>| {
            let bound = self.request.goal.bound;
            let operands = cell.iter().flat_map(|cell| &cell.operands);
            operands
                .map(|one| self.given_total(bound, |all| one.interval(all, self.request)))
                .collect()
        };
        intervals.operand_bounds.extend(self.cells.outputs.iter().map(operand_bounds));
        let having_leaves = self.cells.having.iter().flat_map(|having| &having.leaves);
        intervals.having_bounds.extend(having_leaves.map(|leaf| self.bound_on_leaf(leaf)));
        if intervals.groups.is_empty() {
            let empty = |output: &Expr| Vector::with_capacity(output.ty.physical(), 0);
            intervals.values.columns = outputs.iter().map(empty).collect();
        }
        while intervals.values.rows < intervals.groups.len() {
            if intervals.values.rows > 0 {
                context.pause().await?;
            }
            self.build_more(&mut intervals)?;
            let cell_intervals = intervals.values.rows * outputs.len() * size_of::<CellInterval>();
            intervals.reservation.resize(intervals.values.memory() + cell_intervals)?;
        }
        Ok(intervals)
    }

    /// The bound for a leaf of `HAVING`. An absolute bound is in the units of the outputs, so it applies only to a leaf
    /// that is also an output. If that leaves the leaf with no bound, it gets the default relative one.
    fn bound_on_leaf(&self, leaf: &Leaf) -> Bound {
        let EstimateOptions { goal, method, .. } = *self.request;
        let is_shown = self
            .cells
            .outputs
            .iter()
            .flatten()
            .any(|cell| cell.outer.as_column().is_some() && cell.leaves[0] == *leaf);
        let bound = match goal.bound {
            Bound { relative: None, absolute: Some(_), of_total: None } if !is_shown => {
                Bound::relative(DEFAULT_ERROR)
            }
            bound => Bound { absolute: bound.absolute.filter(|_| is_shown), ..bound },
        };
        self.given_total(bound, |all| leaf.interval(all, method, goal))
    }

    /// Converts the `OF TOTAL` part of a bound to an absolute one. `total` computes the interval of the ungrouped
    /// value, for which any input that depends on the group is NULL.
    fn given_total(&self, bound: Bound, total: impl Fn(Subject) -> Option<Range>) -> Bound {
        if bound.of_total.is_none() {
            return bound;
        }
        let batch = Batch::new(1, self.scalars.to_vec());
        let input = |input: &Expr| {
            let is_fixed =
                input.columns().iter().all(|id| self.scalars.iter().any(|one| one.0 == id));
            let value = is_fixed.then(|| input.eval(&batch).ok()).flatten();
            value.map_or(Range::NULL, |value| Range::of(&value.get(0), input.ty))
        };
        let inputs: Vec<Range> = self.cells.inputs.iter().map(input).collect();
        let overall = self.sample.estimator(None);
        let subject = Subject { estimator: &*overall, inputs: &inputs };
        let total = total(subject).unwrap_or(Range::ANY);
        bound.given_total(total.low, total.high)
    }

    /// The estimate of the aggregate at `index`, as a value of its SQL type. Fails if the type cannot hold it.
    fn aggregate_value(
        &self,
        index: usize,
        leaf: &Leaf,
        estimator: &dyn Estimator,
    ) -> Result<Scalar> {
        let aggregate = &self.cells.estimands.aggregates[index];
        let goal = self.request.goal;
        let transformed =
            |value| Transform::of(aggregate.kind).map_or(value, |last| last.of_value(value));
        if let Some(value) = leaf.non_finite_value(estimator) {
            return Ok(Scalar::Float(transformed(value)));
        }
        let Some(mut value) = leaf.value(Subject { estimator, inputs: &[] }, goal) else {
            return Ok(Scalar::Null);
        };
        if let Leaf::Smooth(total @ (Formula::Count(_) | Formula::Sum(_))) = leaf
            && self.corrects_bias
            && !leaf.is_settled(estimator)
        {
            let share = estimator.share(total.terms(&self.cells.measures)[0]);
            value *= self.request.method.bias_factor(value, share, goal);
        }
        scalar_at(transformed(value), aggregate.returns, f64::round).ok_or_else(|| {
            error!(Value, "the estimated {} overflows {}", aggregate.name, aggregate.returns)
        })
    }

    /// Builds the batch on which the outputs are evaluated for these groups. Its columns are the aggregates' estimates,
    /// the keys and the scalar subqueries.
    fn batch(&self, groups: &[u32], estimators: &[Box<dyn Estimator + '_>]) -> Result<Batch> {
        let estimands = &self.cells.estimands;
        let mut batch = Batch::of(groups.len());
        let id = |column: &Expr| column.as_column().expect("a column of the grouping");
        for (index, leaf) in self.cells.aggregates.iter().enumerate() {
            let Some(leaf) = leaf else { continue };
            let mut values =
                Vector::with_capacity(estimands.columns[index].ty.physical(), groups.len());
            for estimator in estimators {
                values.push(&self.aggregate_value(index, leaf, &**estimator)?);
            }
            batch.columns.push((id(&estimands.columns[index]), values));
        }
        batch.columns.extend(estimands.keys().iter().map(id).zip(self.sample.keys_of(groups)));
        batch
            .columns
            .extend(self.scalars.iter().map(|(id, one)| (*id, one.take(&vec![0; groups.len()]))));
        Ok(batch)
    }

    /// Whether every aggregate that the cell uses has its true value.
    fn is_exact(&self, cell: &Cell, estimator: &dyn Estimator) -> bool {
        let is_exact = |leaf: &Leaf| leaf.is_exact(estimator, self.sample.is_fractional());
        !cell.leaves.iter().any(|leaf| matches!(leaf, Leaf::Unknown(_)))
            && cell
                .aggregates
                .iter()
                .all(|&one| self.cells.aggregates[one].as_ref().is_some_and(is_exact))
    }

    /// Gives a cell its interval and status. `value` is the output as evaluated on the estimates, as a range.
    fn cell_interval(
        &self,
        cell: &Cell,
        subject: Subject,
        value: Range,
        bound: Bound,
    ) -> CellInterval {
        let Range { low, high, .. } = value;
        if self.is_exact(cell, subject.estimator) {
            // A single value has an unbounded range only if it is not finite. NaN sorts above every number, so the high
            // end is used.
            let low = if value.is_bounded() { low } else { high };
            return CellInterval::new(Interval { value: low, low, high }, Status::Exact);
        }
        let has_value = !value.is_empty() && value.is_bounded();
        let Some(range) = cell.interval(subject, self.request).filter(|_| has_value) else {
            return CellInterval::unknown(outward(cell.certain(subject), cell.outer.ty));
        };
        let with_status = |range: Range| {
            let range = outward(range.union(value), cell.outer.ty);
            let interval = Interval { value: low, low: range.low, high: range.high };
            let is_point = range.width() == 0.0 && bound != Bound::default();
            let is_met = bound.is_met(interval) || is_point;
            CellInterval::new(interval, if is_met { Status::Met } else { Status::Wide })
        };
        let plain = with_status(range);
        if bound == Bound::default() {
            return plain;
        }
        match cell.across_step(subject, self.request, plain.interval, plain.is_good()) {
            Some(wide) => CellInterval { is_at_step: true, ..with_status(range.union(wide)) },
            None => plain,
        }
    }

    /// As [`Self::cell_interval`], for a decision that is not exact. `bounds` are those of its operands.
    fn decision(
        &self,
        cell: &Cell,
        subject: Subject,
        value: Range,
        bounds: &[Bound],
    ) -> CellInterval {
        if value.is_empty() {
            return CellInterval::unknown(Range::new(0.0, 1.0));
        }
        let value = value.low;
        if cell.sure_outcome(subject, self.request) == Some(value > 0.0) {
            return CellInterval::new(Interval { value, low: value, high: value }, Status::Met);
        }
        let is_close_call = cell.operand_excess(subject, self.request, bounds) == 0.0;
        let either = CellInterval::new(Interval { value, low: 0.0, high: 1.0 }, Status::Wide);
        CellInterval { is_close_call, ..either }
    }

    /// The range that a row's sort key could have. A `LIMIT` may drop the row at any round, so the cell's interval is
    /// widened to the sequential one.
    fn sort_range(&self, cell: &Cell, subject: Subject, cell_interval: CellInterval) -> Range {
        let shown = Range::new(cell_interval.interval.low, cell_interval.interval.high);
        match cell_interval.status {
            Status::Exact | Status::Unknown => shown,
            _ => shown.union(cell.sequential_interval(subject, self.request)),
        }
    }

    /// Appends the next batch of groups to `intervals`.
    fn build_more(&self, intervals: &mut GroupIntervals) -> Result<()> {
        let estimands = &self.cells.estimands;
        let first = intervals.values.rows;
        let groups = &intervals.groups[first..intervals.groups.len().min(first + GROUPS_PER_STEP)];
        let estimators: Few<_> =
            groups.iter().map(|&group| self.sample.estimator(Some(group))).collect();
        let batch = self.batch(groups, &estimators)?;
        let values = batch.project(&estimands.outputs)?;
        let inputs = batch.project(&self.cells.inputs)?;
        let passes = estimands.having.as_ref().map(|having| having.mask(&batch)).transpose()?;
        let mut sort_keys = estimands.order.keys.iter().map(|key| key.output);
        let limited_by = sort_keys
            .find(|&output| self.cells.outputs[output].is_some())
            .filter(|_| estimands.order.has_limit_or_offset());
        for (row, estimator) in estimators.iter().map(Box::as_ref).enumerate() {
            let range = |(values, expr): (&Vector, &Expr)| Range::of(&values.get(row), expr.ty);
            let start = intervals.inputs.len();
            intervals.inputs.extend(inputs.columns.iter().zip(&self.cells.inputs).map(range));
            let subject = Subject { estimator, inputs: &intervals.inputs[start..] };
            for (output, cell) in self.cells.outputs.iter().enumerate() {
                let Some(cell) = cell else { continue };
                let value = range((&values.columns[output], &estimands.outputs[output]));
                let cell_interval = match cell.is_decision() && !self.is_exact(cell, estimator) {
                    true => self.decision(cell, subject, value, &intervals.operand_bounds[output]),
                    false => self.cell_interval(cell, subject, value, intervals.bounds[output]),
                };
                intervals.cell_intervals[output].push(cell_interval);
                if limited_by == Some(output) {
                    intervals.sort_ranges.push(self.sort_range(cell, subject, cell_interval));
                }
            }
            let passes = passes.as_ref().is_none_or(|mask| mask[row] != 0);
            let is_sure = |having: &Cell| {
                let truths = having.sequential_interval(subject, self.request);
                truths.truth() == Some(passes) || self.is_exact(having, estimator)
            };
            intervals.is_chosen_exactly &=
                self.cells.having.as_ref().is_none_or(|having| self.is_exact(having, estimator));
            intervals.passes.push(passes);
            intervals.is_sure.push(self.cells.having.as_ref().is_none_or(is_sure));
        }
        if first == 0 {
            intervals.values = values;
            return Ok(());
        }
        intervals.values.rows += groups.len();
        let columns = intervals.values.columns.iter_mut().zip(&values.columns);
        columns.for_each(|(all, more)| all.extend(more, 0..values.rows));
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::super::fixture::{Fixture, SAMPLED, largest_counts, select, within};
    use super::*;

    fn first_cell(sample: &std::sync::Arc<Fixture>, error: f64) -> CellInterval {
        sample.rank(within(error)).0.cell_intervals[0][0]
    }

    /// For 200 hits, `h(D)` gives 17,207.4 to 22,819.9. The estimate is 16.2% above the low end.
    #[test]
    fn a_count_is_rounded_outward_and_compared_with_its_bound() {
        let sample = Fixture::of_hits(select(&["count"]), &[200]);
        let expected = Interval { value: 20_000.0, low: 17_207.0, high: 22_820.0 };
        assert_eq!(first_cell(&sample, 0.17).interval, expected);
        assert_eq!(first_cell(&sample, 0.17).status, Status::Met);
        assert_eq!(first_cell(&sample, 0.16).status, Status::Wide);
    }

    #[test]
    fn a_sample_of_every_row_is_exact() {
        let values = vec![vec![1.5, 2.0, 7.0]];
        let sample = Fixture::new(select(&["sum"]), Range::new(0.0, 10.0), SAMPLED, values);
        let cell = first_cell(&sample, 0.05);
        assert_eq!(cell.interval, Interval { value: 10.5, low: 10.5, high: 10.5 });
        assert_eq!(cell.status, Status::Exact);
    }

    #[test]
    fn a_mean_of_no_values_is_known_only_to_lie_in_the_columns_range() {
        let cell = first_cell(&Fixture::of_values(select(&["avg"]), Vec::new()), 0.05);
        assert_eq!(cell.status, Status::Unknown);
        assert_eq!([cell.interval.low, cell.interval.high], [0.0, 10.0]);
    }

    /// The two groups have 200 hits together, so the total's low end is 17,207.4.
    #[test]
    fn a_bound_of_the_total_is_a_share_of_its_low_end() {
        let mut request = within(0.05);
        request.goal.bound = Bound { of_total: Some(0.1), ..Bound::default() };
        let (intervals, _) = Fixture::of_hits(largest_counts(None), &[150, 50]).rank(request);
        assert_eq!(intervals.bounds[0].absolute.map(f64::round), Some(1721.0));
    }
}
