//! Giving each group its values and intervals.

use super::cell::{Cell, Leaf};
use super::evidence::Evidence;
use super::formula::{Formula, Subject};
use super::question::Cells;
use super::{Request, Sample, Status};
use crate::aggregate::Kind;
use crate::expr::{Range, scalar_at};
use crate::limits::GROUPS_PER_STEP;
use crate::{Batch, ColumnId, Context, Expr};
use ballparkdb_catalog::{Charge, Chunk, DataType, Result, Runner, Scalar, Vector, error};
use ballparkdb_sampler::{Bound, DEFAULT_ERROR, Interval};

#[derive(Clone, Copy, Debug)]
pub(super) struct Verdict {
    /// The value is NaN where there is none. An exact NULL has no ends either.
    pub interval: Interval,
    pub status: Status,
    /// Whether the interval spans a step, and so will not narrow bit by bit.
    pub is_at_step: bool,
}

impl Verdict {
    pub fn unknown(Range { low, high, .. }: Range) -> Self {
        Self::new(Interval { value: f64::NAN, low, high }, Status::Unknown)
    }

    fn new(interval: Interval, status: Status) -> Self {
        Self { interval, status, is_at_step: false }
    }

    pub fn is_good(self) -> bool {
        matches!(self.status, Status::Exact | Status::Met)
    }
}

/// Every group that has been seen, before `HAVING`, `ORDER BY` and `LIMIT`.
pub(super) struct Judged {
    /// Each row's group in the sample.
    pub groups: Vec<u32>,
    /// A column for each output.
    pub values: Chunk,
    /// By output, then by row; none for an output that uses no aggregate.
    pub verdicts: Vec<Vec<Verdict>>,
    /// For each output, the bound that its cells must meet.
    pub bounds: Vec<Bound>,
    /// For each leaf of `HAVING`, the bound at which a doubt is left to stand.
    pub having_bounds: Vec<Bound>,
    /// For each row, whether its values pass `HAVING`, and whether its intervals are sure of that.
    pub passes: Vec<bool>,
    pub is_sure: Vec<bool>,
    /// Under a `LIMIT`, each row's sequential interval in the first sort key that is an estimate.
    pub sort_ranges: Vec<Range>,
    /// Whether `HAVING` had only exact values to go by.
    pub is_chosen_exactly: bool,
    inputs: Vec<Range>,
    charge: Charge,
}

pub(super) struct Judge<'a, S> {
    pub cells: &'a Cells,
    pub sample: &'a S,
    pub request: &'a Request,
    /// The values of the question's scalar subqueries, a row each.
    pub scalars: &'a [(ColumnId, Vector)],
    /// Whether the sample is final, and the method's bias correction applies.
    pub corrects_bias: bool,
}

/// The range with its ends rounded outward to values of the type.
fn outward(range: Range, ty: DataType) -> Range {
    let at = |end, round| scalar_at(end, ty, round).map_or(Range::ANY, |end| Range::of(&end, ty));
    Range::new(at(range.low, f64::floor).low, at(range.high, f64::ceil).high)
}

impl Judged {
    pub fn inputs(&self, row: usize) -> &[Range] {
        let width = self.inputs.len() / self.groups.len();
        &self.inputs[row * width..][..width]
    }
}

impl<S: Sample> Judge<'_, S> {
    pub async fn judge(&self, context: &Context) -> Result<Judged> {
        let outputs = &self.cells.question.outputs;
        let columns = outputs.iter().map(|output| Vector::with_capacity(output.ty.physical(), 0));
        let bound_on = |cell: &Option<Cell>| {
            self.given_total(self.request.goal.bound, |all| {
                cell.as_ref()?.interval(all, self.request)
            })
        };
        let mut judged = Judged {
            groups: self.sample.groups(),
            values: Chunk { rows: 0, columns: columns.collect() },
            verdicts: vec![Vec::new(); outputs.len()],
            bounds: self.cells.outputs.iter().map(bound_on).collect(),
            having_bounds: self
                .cells
                .having
                .iter()
                .flat_map(|having| &having.leaves)
                .map(|leaf| self.bound_on_leaf(leaf))
                .collect(),
            passes: Vec::new(),
            is_sure: Vec::new(),
            sort_ranges: Vec::new(),
            is_chosen_exactly: true,
            inputs: Vec::new(),
            charge: context.memory.open(),
        };
        while judged.values.rows < judged.groups.len() {
            if judged.values.rows > 0 {
                context.pause().await?;
            }
            self.judge_more(&mut judged)?;
            let verdicts = judged.values.rows * outputs.len() * size_of::<Verdict>();
            judged.charge.resize(judged.values.memory() + verdicts)?;
        }
        Ok(judged)
    }

    /// An absolute bound is in the units of the outputs, so it applies only to a leaf that is one of them.
    fn bound_on_leaf(&self, leaf: &Leaf) -> Bound {
        let Request { goal, method, .. } = *self.request;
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

    /// Applies any bound relative to the total, whose interval `total` gives. An input that depends on
    /// the group has no value there.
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
        let subject = Subject { evidence: &self.sample.evidence(None), inputs: &inputs };
        let total = total(subject).unwrap_or(Range::ANY);
        bound.given_total(total.low, total.high)
    }

    fn aggregate_value(
        &self,
        index: usize,
        leaf: &Leaf,
        evidence: &dyn Evidence,
    ) -> Result<Scalar> {
        let (aggregate, goal) = (&self.cells.question.aggregates[index], self.request.goal);
        if let Some(value) = leaf.non_finite_value(evidence) {
            return Ok(Scalar::Float(value));
        }
        let Some(mut value) = leaf.value(Subject { evidence, inputs: &[] }, goal) else {
            return Ok(Scalar::Null);
        };
        if let Leaf::Smooth(total @ (Formula::Count(_) | Formula::Sum(_))) = leaf
            && self.corrects_bias
            && !leaf.is_settled(evidence)
        {
            let share = evidence.share(total.terms(&self.cells.measures)[0]);
            value *= self.request.method.bias_factor(value, share, goal);
        }
        let value = if matches!(aggregate.kind, Kind::Variance { root: true, .. }) {
            value.sqrt()
        } else {
            value
        };
        scalar_at(value, aggregate.returns, f64::round).ok_or_else(|| {
            error!(Value, "the estimated {} overflows {}", aggregate.name, aggregate.returns)
        })
    }

    /// The aggregates' estimates, the keys and the scalars, as the outputs expect them.
    fn batch(&self, groups: &[u32], evidence: &[impl Evidence]) -> Result<Batch> {
        let (question, mut batch) = (&self.cells.question, Batch::of(groups.len()));
        let id = |column: &Expr| column.as_column().expect("a column of the grouping");
        for (index, leaf) in self.cells.aggregates.iter().enumerate() {
            let Some(leaf) = leaf else { continue };
            let mut values =
                Vector::with_capacity(question.columns[index].ty.physical(), groups.len());
            for evidence in evidence {
                values.push(&self.aggregate_value(index, leaf, evidence)?);
            }
            batch.columns.push((id(&question.columns[index]), values));
        }
        batch.columns.extend(question.keys().iter().map(id).zip(self.sample.keys_of(groups)));
        batch
            .columns
            .extend(self.scalars.iter().map(|(id, one)| (*id, one.take(&vec![0; groups.len()]))));
        Ok(batch)
    }

    fn is_exact(&self, cell: &Cell, evidence: &dyn Evidence) -> bool {
        let is_exact = |leaf: &Leaf| leaf.is_exact(evidence, self.sample.is_fractional());
        !cell.leaves.iter().any(|leaf| matches!(leaf, Leaf::Unknown(_)))
            && cell
                .aggregates
                .iter()
                .all(|&one| self.cells.aggregates[one].as_ref().is_some_and(is_exact))
    }

    fn verdict(&self, cell: &Cell, subject: Subject, value: Range, bound: Bound) -> Verdict {
        let Range { low, high, .. } = value;
        if self.is_exact(cell, subject.evidence) {
            // Only NaN has so wide a range, and it sorts above every number.
            let low = if value.is_bounded() { low } else { high };
            return Verdict::new(Interval { value: low, low, high }, Status::Exact);
        }
        let has_value = !value.is_empty() && value.is_bounded();
        let Some(range) = cell.interval(subject, self.request).filter(|_| has_value) else {
            return Verdict::unknown(outward(cell.certain(subject), cell.outer.ty));
        };
        let verdict_on = |range: Range| {
            let range = outward(range.union(value), cell.outer.ty);
            let interval = Interval { value: low, low: range.low, high: range.high };
            let is_point = range.width() == 0.0 && bound != Bound::default();
            let is_met = bound.is_met(interval) || is_point;
            Verdict::new(interval, if is_met { Status::Met } else { Status::Wide })
        };
        let plain = verdict_on(range);
        if bound == Bound::default() {
            return plain;
        }
        match cell.across_step(subject, self.request, plain.interval, plain.is_good()) {
            Some(wide) => Verdict { is_at_step: true, ..verdict_on(range.union(wide)) },
            None => plain,
        }
    }

    /// Where a row could stand in a sort key, given its verdict there. A `LIMIT` may drop it at any round.
    fn sort_range(&self, cell: &Cell, subject: Subject, verdict: Verdict) -> Range {
        let shown = Range::new(verdict.interval.low, verdict.interval.high);
        match verdict.status {
            Status::Exact | Status::Unknown => shown,
            _ => shown.union(cell.sequential_interval(subject, self.request)),
        }
    }

    fn judge_more(&self, judged: &mut Judged) -> Result<()> {
        let (question, first) = (&self.cells.question, judged.values.rows);
        let groups = &judged.groups[first..judged.groups.len().min(first + GROUPS_PER_STEP)];
        let evidence: Vec<_> =
            groups.iter().map(|&group| self.sample.evidence(Some(group))).collect();
        let batch = self.batch(groups, &evidence)?;
        let (values, inputs) =
            (batch.project(&question.outputs)?, batch.project(&self.cells.inputs)?);
        let passes = question.having.as_ref().map(|having| having.mask(&batch)).transpose()?;
        let mut sort_keys = question.order.keys.iter().map(|key| key.output);
        let cut_by = sort_keys
            .find(|&output| self.cells.outputs[output].is_some())
            .filter(|_| question.order.is_cut());
        for (row, evidence) in evidence.iter().enumerate() {
            let range = |(values, expr): (&Vector, &Expr)| Range::of(&values.get(row), expr.ty);
            let start = judged.inputs.len();
            judged.inputs.extend(inputs.columns.iter().zip(&self.cells.inputs).map(range));
            let subject = Subject { evidence, inputs: &judged.inputs[start..] };
            for (output, cell) in self.cells.outputs.iter().enumerate() {
                let Some(cell) = cell else { continue };
                let value = range((&values.columns[output], &question.outputs[output]));
                let verdict = self.verdict(cell, subject, value, judged.bounds[output]);
                judged.verdicts[output].push(verdict);
                if cut_by == Some(output) {
                    judged.sort_ranges.push(self.sort_range(cell, subject, verdict));
                }
            }
            let passes = passes.as_ref().is_none_or(|mask| mask[row] != 0);
            let is_sure = |having: &Cell| {
                let truths = having.sequential_interval(subject, self.request);
                truths.truth() == Some(passes) || self.is_exact(having, evidence)
            };
            judged.is_chosen_exactly &=
                self.cells.having.as_ref().is_none_or(|having| self.is_exact(having, evidence));
            judged.passes.push(passes);
            judged.is_sure.push(self.cells.having.as_ref().is_none_or(is_sure));
        }
        judged.values.rows += groups.len();
        let columns = judged.values.columns.iter_mut().zip(&values.columns);
        columns.for_each(|(all, more)| all.extend(more, 0..values.rows));
        Ok(())
    }
}
