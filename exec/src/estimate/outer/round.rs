//! Turns a round's inner result into the outer query's answer, and asks for the rows that this answer still needs.
//!
//! Only the outer cells are held to the user's bound. An inner estimate gets more rows while some outer cell that rests
//! on it is too wide, and none if the result does not use it. No group is ever finished, because a later round can need
//! more of it than an earlier one did.

use super::attribution::{Attribution, Node};
use super::cell::{
    ANY_CORRELATION, Cell, Error, Errors, InnerEstimate, Margins, around, margins_of,
};
use super::table::{Column, Doubt, Gaps, Table, check_size, whole_column};
use super::{Evaluation, OuterPlan, Step};
use crate::estimate::interval::answer::Assessment;
use crate::estimate::interval::builder::IntervalBuilder;
use crate::estimate::interval::estimator::{Estimator, RequiredSampleSize, Unseen};
use crate::estimate::interval::formula::Subject;
use crate::estimate::{Answer, EstimateOptions, MissedGroups, Status};
use crate::expr::{Range, scalar_at};
use crate::{Context, Rows};
use ballparkdb_catalog::{Chunk, DataType, Memory, Result, Scalar, Vector};
use ballparkdb_sampler::{Bound, Confidence, DEFAULT_ERROR, Goal, Interval};

/// An inner estimate is asked to narrow by this much more than it must, as its operands' margins never shrink quite
/// together.
const HEADROOM: f64 = 1.02;
/// The growth that a provisional result asks for. It exceeds any table, so the exact plan takes over as soon as the
/// driver trusts that figure.
const UNTIL_EXACT: f64 = 1e15;

const FEW_ROWS: &str = "the sample found too few of the groups that its rows could come from";
const TOO_WIDE: &str = "the estimates that it is computed from need so many rows that sampling would not be faster, as when it is near zero or rests on a small group";

/// The bound that an inner estimate must meet before a decision that rests on it is left in doubt. An absolute bound is
/// in the units of the outer cells, and so does not apply.
fn inner_bound(bound: Bound) -> Bound {
    if bound == Bound::default() {
        bound
    } else {
        Bound::relative(bound.relative.unwrap_or(DEFAULT_ERROR))
    }
}

/// The factor by which a group's variance must grow for it to count as independent of the other groups.
fn inflation(inner: &IntervalBuilder, estimator: &dyn Estimator) -> f64 {
    let arguments = &inner.cells.measures.arguments;
    let counted = if inner.sample.bounds().has_no_nulls() { &arguments[..1] } else { arguments };
    // A design gives these shares only if each sampled unit is at most one row, and so is in at most one group.
    let share: Option<f64> = counted.iter().map(|one| estimator.share(one.first_term)).sum();
    match share.filter(|_| !inner.cells.estimands.has_grouping_sets()) {
        Some(_) if estimator.is_drawn_alone() => 1.0,
        Some(share) if share < 1.0 => (1.0 - share).recip(),
        _ => ANY_CORRELATION,
    }
}

/// Puts the larger margin in place of one that may have been clipped to the `certain` range.
fn unclipped([below, above]: Margins, interval: Range, certain: Range) -> Margins {
    // The certain range is not known here if the cell uses a key or a constant.
    let is_inside = |is_beyond_end: bool| certain.is_bounded() && is_beyond_end;
    let larger = below.max(above);
    [
        if is_inside(interval.low > certain.low) { below } else { larger },
        if is_inside(interval.high < certain.high) { above } else { larger },
    ]
}

/// How many times too wide for the bound an interval is.
fn excess(bound: Bound, value: f64, Range { low, high, .. }: Range) -> f64 {
    if low == high { 0.0 } else { bound.excess(Interval { value, low, high }) }
}

/// How many times as wide as those at `confidence` the sample's intervals would be at the `stricter` one.
fn widening(inner: &IntervalBuilder, confidence: Confidence, stricter: Confidence) -> f64 {
    let rows = inner.sample.sizes().iter().sum::<u64>() as f64;
    (stricter.z_at(rows, 1.0) / confidence.z_at(rows, 1.0)).max(1.0)
}

impl Evaluation<'_> {
    /// Reads the inner result, whose rows are these `groups`.
    fn sampled(&mut self, inner: &IntervalBuilder, answer: &Answer, groups: &[u32]) -> Table {
        let estimands = &inner.cells.estimands;
        let is_selected = inner.cells.having.is_some() || estimands.order.has_limit_or_offset();
        let rows = answer.max_missed_group_rows;
        let unseen =
            Unseen { measures: &inner.cells.measures, bounds: inner.sample.bounds(), rows };
        let inputs = &vec![Range::ANY; inner.cells.inputs.len()];
        let unseen = Subject { estimator: &unseen, inputs };
        let mut columns = Vec::new();
        let mut estimated = Vec::new();
        let mut vectors = 0..;
        for (output, &is_estimated) in estimands.is_estimated.iter().enumerate() {
            let ty = estimands.outputs[output].ty;
            let mut next = |ty| whole_column(&answer.rows, vectors.next().expect("no end"), ty);
            let mut column = Column::new(ty, next(ty), None);
            if is_estimated {
                let rest = [next(ty), next(ty), next(DataType::BigInt)];
                if let Some(cell) = &inner.cells.outputs[output] {
                    column.is_total = cell.is_total() && !is_selected;
                    column.unseen = cell.certain(unseen);
                    column.cells = Some(Vec::with_capacity(groups.len()));
                    estimated.push((output, cell, rest));
                }
            }
            columns.push(column);
        }
        for (row, &group) in groups.iter().enumerate() {
            let estimator = inner.sample.estimator(Some(group));
            let inflation = inflation(inner, &*estimator);
            for (output, compiled, [lows, highs, statuses]) in &estimated {
                let column = &mut columns[*output];
                let point = column.point(row);
                let cell = if statuses.ints()[row] == Status::Exact as i64 {
                    Cell::exact(point)
                } else {
                    let end = |ends: &Vector| match ends.get(row) {
                        Scalar::Null => Range::ANY,
                        end => Range::of(&end, column.ty),
                    };
                    // A sum of no values is NULL, but is estimated as zero.
                    let may_be_null =
                        point.is_empty() || (point.low == 0.0 && column.unseen.nullable);
                    let interval = Range::new(end(lows).low, end(highs).high).or_null(may_be_null);
                    let margins = margins_of(interval, point.low);
                    let certain = compiled.certain(Subject { estimator: &*estimator, inputs });
                    let estimate = InnerEstimate {
                        row: row as u32,
                        output: *output,
                        margins,
                        unclipped: unclipped(margins, interval, certain),
                        inflation,
                        node: self.attribution.estimate(excess(
                            inner.request.goal.bound,
                            point.low,
                            interval,
                        )),
                    };
                    self.inner_cell(estimate, point.low, interval)
                };
                column.cells.get_or_insert_default().push(cell);
            }
        }
        let may_be_displaced =
            answer.undecided_left_out > 0 || answer.missed_groups != MissedGroups::Irrelevant;
        let presence = inner.cells.having.is_some() || (is_selected && may_be_displaced);
        let mut doubts = vec![Doubt::default(); groups.len()];
        answer.undecided.iter().for_each(|&row| doubts[row] = Doubt { presence, place: true });
        let gaps = Gaps {
            left_out: answer.undecided_left_out,
            missed_groups: answer.missed_groups,
            ..Gaps::NONE
        };
        Table { columns, doubts, gaps }
    }

    /// Records an inner estimate, and returns its cell.
    fn inner_cell(&mut self, estimate: InnerEstimate, value: f64, interval: Range) -> Cell {
        let InnerEstimate { margins, node, .. } = estimate;
        let terms = [(self.errors.estimates.len() as u32, 1.0)].into_iter().collect();
        self.errors.estimates.push(estimate);
        let mut cell = Cell {
            value,
            interval,
            joint: interval,
            error: Error { terms, pooled: [0.0; 2] },
            node: Some(node),
        };
        // The ends of an estimate with no value are certain already.
        if value.is_finite() {
            cell.joint =
                around(value, margins, self.errors.joint_widening).or_null(interval.nullable);
        }
        cell
    }
}

/// How the cells of the result are reported.
struct Report {
    bound: Bound,
    /// The factor by which their intervals are widened against selection bias.
    widening: f64,
    is_provisional: bool,
    /// The status of a value that was computed from no estimate.
    known: Status,
    /// The node of each cell that is too wide, with the factor by which it must narrow.
    demands: Vec<(Node, f64)>,
    first_cells: Vec<Interval>,
}

impl Report {
    /// The four vectors of an estimated column.
    fn vectors(&mut self, column: &Column) -> [Vector; 4] {
        let mut parts =
            [(); 3].map(|()| Vector::with_capacity(column.ty.physical(), column.values.len()));
        let mut statuses = Vec::new();
        for row in 0..column.values.len() {
            let (scalars, status) = self.cell(column, row);
            if row == 0 {
                let [value, low, high] =
                    scalars.each_ref().map(|one| Range::of(one, column.ty).low);
                self.first_cells.push(match status {
                    Status::Unknown => Interval { value: f64::NAN, low: f64::NEG_INFINITY, high },
                    _ => Interval { value, low, high },
                });
            }
            parts.iter_mut().zip(&scalars).for_each(|(all, part)| all.push(part));
            statuses.push(status as i64);
        }
        let [values, lows, highs] = parts;
        [values, lows, highs, statuses.into()]
    }

    /// One cell's value and ends, and its status.
    fn cell(&mut self, column: &Column, row: usize) -> ([Scalar; 3], Status) {
        let unknown = ([Scalar::Null, Scalar::Null, Scalar::Null], Status::Unknown);
        if self.is_provisional {
            return unknown;
        }
        let value = column.values.get(row);
        let cell = column.cell(row);
        let Some(node) = cell.node.filter(|_| !cell.joint.is_empty()) else {
            let status = if value == Scalar::Null { Status::Exact } else { self.known };
            return ([value.clone(), value.clone(), value], status);
        };
        let range = cell.widened(self.widening).union(column.point(row));
        let low = scalar_at(range.low, column.ty, f64::floor);
        let high = scalar_at(range.high, column.ty, f64::ceil);
        let Some((low, high)) = low.zip(high).filter(|_| cell.value.is_finite()) else {
            self.demands.push((node, f64::INFINITY));
            return unknown;
        };
        let interval = Interval {
            value: cell.value,
            low: Range::of(&low, column.ty).low,
            high: Range::of(&high, column.ty).high,
        };
        let is_met = self.bound.is_met(interval) || (low == high && self.bound != Bound::default());
        if !is_met {
            self.demands.push((node, self.bound.excess(interval).max(1.0) * HEADROOM));
        }
        ([value, low, high], if is_met { Status::Met } else { Status::Wide })
    }
}

impl OuterPlan {
    /// As [`IntervalBuilder::assess`], for the outer query's result. Also says, in words for the user, what would be
    /// the cause if the estimate went on to read every row.
    pub(in crate::estimate) async fn assess(
        &self,
        builder: IntervalBuilder<'_>,
        context: &Context,
    ) -> Result<(Answer, Assessment, &'static str)> {
        let Goal { bound, confidence } = builder.request.goal;
        let groups = builder.sample.groups().len();
        check_size(if builder.cells.estimands.drops_groups() { 0 } else { groups })?;
        let estimates = (groups * builder.cells.all().count()) as f64;
        // An interval that rests on a step can have no width, and scaling its margins would not make it hold together
        // with the others. Such intervals are therefore built at the joint level from the start.
        let has_steps = self.combines_rows()
            && builder.cells.all().any(|(output, cell)| output.is_some() && cell.may_have_steps());
        let own = if has_steps { confidence.shared_by(estimates) } else { confidence };
        let goal = Goal { bound: inner_bound(bound), confidence: own };
        let inner =
            IntervalBuilder { request: &EstimateOptions { goal, ..*builder.request }, ..builder };
        let (answer, mut assessment) = inner.assess(context).await?;
        check_size(answer.rows.len())?;

        let errors = Errors {
            estimates: Vec::new(),
            sequential_widening: widening(&inner, own, own.sequential()),
            joint_widening: widening(&inner, own, confidence.shared_by(estimates).sequential()),
        };
        let mut run =
            Evaluation { errors, attribution: Attribution::default(), obstacle: None, context };
        let sampled = run.sampled(&inner, &answer, &assessment.kept);
        let table = self.evaluate(sampled, &mut run).await?;

        assessment.is_exact &= run.obstacle.is_none();
        let obstacle = run.obstacle.or(self.lacks_rows(&table).then_some(FEW_ROWS));
        // The rows that narrowly get into the result are the likeliest to be misestimated, so they share the confidence
        // with those that were narrowly left out. The inner query has done that for its own.
        let left_out = table.gaps.left_out.saturating_sub(answer.undecided_left_out);
        let crowding = 1.0 + left_out as f64 / table.len().max(1) as f64;
        let mut report = Report {
            bound,
            widening: widening(&inner, confidence, confidence.shared_by(crowding)),
            is_provisional: run.obstacle.is_some(),
            known: match () {
                _ if assessment.is_exact || !self.combines_rows() => Status::Exact,
                _ if bound == Bound::default() => Status::Wide,
                _ => Status::Met,
            },
            demands: table.gaps.decisions.iter().map(|&node| (node, f64::INFINITY)).collect(),
            first_cells: Vec::new(),
        };
        if assessment.is_exact {
            report.demands.clear();
        }
        let answer =
            self.answer(table, &answer, &mut report, assessment.is_exact, &context.memory)?;
        run.obstacle = obstacle;
        require_size(&inner, &run, &report.demands, &mut assessment);
        assessment.first_cells = report.first_cells;
        assessment.finished.clear();
        assessment.diagnosis = None;
        Ok((answer, assessment, run.obstacle.unwrap_or(TOO_WIDE)))
    }

    /// Whether the result may lack so much that its cells meeting the bound would say little. A join or a filter can
    /// drop every group that the sample has seen. An aggregate can make large groups out of many that are missed.
    fn lacks_rows(&self, result: &Table) -> bool {
        let is_aggregated = self.steps.iter().any(|step| matches!(step, Step::Aggregate { .. }));
        match result.gaps.missed_groups {
            MissedGroups::Irrelevant => false,
            MissedGroups::Small => result.len() == 0,
            MissedGroups::Large => result.len() == 0 || !is_aggregated,
        }
    }

    fn answer(
        &self,
        table: Table,
        inner: &Answer,
        report: &mut Report,
        is_exact: bool,
        memory: &Memory,
    ) -> Result<Answer> {
        let mut all = Chunk { rows: table.len(), columns: Vec::new() };
        for (mut column, &is_estimated) in table.columns.into_iter().zip(&self.is_estimated) {
            column.cells.take_if(|_| is_exact);
            match is_estimated {
                true => all.columns.extend(report.vectors(&column)),
                false => all.columns.push(column.values),
            }
        }
        let mut rows = Rows::new(memory);
        all.batches().try_for_each(|batch| rows.push(all.slice(batch)))?;
        let is_undecided = |&row: &usize| {
            let Doubt { presence, place } = table.doubts[row];
            !is_exact && (presence || place || report.is_provisional)
        };
        Ok(Answer {
            rows,
            undecided: (0..all.rows).filter(is_undecided).collect(),
            undecided_left_out: if is_exact { 0 } else { table.gaps.left_out },
            max_missed_group_rows: if self.one_row.is_some() {
                0
            } else {
                inner.max_missed_group_rows
            },
            missed_groups: match table.gaps.missed_groups {
                // However small it is, such a group has kept the result from having values.
                MissedGroups::Small if report.is_provisional => MissedGroups::Large,
                other => other,
            },
        })
    }

    /// The answer before any round, to a query whose inner tables have this many rows.
    pub(in crate::estimate) fn unread(&self, rows_total: u64, memory: &Memory) -> Result<Answer> {
        match &self.one_row {
            Some(outputs) => Answer::unknown(outputs, &self.is_estimated, memory),
            None => Ok(Answer::no_groups(rows_total, memory)),
        }
    }
}

/// Replaces the size that the inner query has asked for by the size that would meet the outer query's `demands`.
fn require_size(
    inner: &IntervalBuilder,
    run: &Evaluation,
    demands: &[(Node, f64)],
    assessment: &mut Assessment,
) {
    let required_size = &mut assessment.required_size;
    // The inner query's own requests are what settle its `HAVING` and `LIMIT`, and what goes on if there is no bound.
    if !inner.cells.estimands.drops_groups() && inner.request.goal.bound != Bound::default() {
        let for_range = required_size.for_range;
        *required_size =
            RequiredSampleSize { for_range, ..RequiredSampleSize::at(inner.sample.sizes()) };
        inner.sample.require_size_for_unseen_groups(required_size);
    }
    if run.obstacle.is_some() {
        for group in inner.sample.groups() {
            inner.sample.estimator(Some(group)).require_growth(UNTIL_EXACT, required_size);
        }
        required_size.is_open = true;
        return;
    }
    // The factors are themselves only estimates, so they must not raise the optimistic size.
    let least = required_size.least.clone();
    let factors = run.attribution.spread(demands);
    for estimate in &run.errors.estimates {
        let factor = factors[estimate.node as usize];
        if factor <= 1.0 {
            continue;
        }
        let estimator = inner.sample.estimator(Some(assessment.kept[estimate.row as usize]));
        let allowed = estimate.margins[0].max(estimate.margins[1]) / factor;
        match &inner.cells.outputs[estimate.output] {
            Some(cell) if allowed.is_normal() && inner.cells.inputs.is_empty() => {
                let subject = Subject { estimator: &*estimator, inputs: &[] };
                cell.narrow(
                    subject,
                    inner.request,
                    Bound::absolute(allowed),
                    factor,
                    required_size,
                );
            }
            _ => estimator.require_growth(factor * factor, required_size),
        }
    }
    required_size.least = least;
}
