//! The result after a round, and what it asks of the next.

use super::builder::{CellInterval, GroupIntervals, IntervalBuilder};
use super::cell::Cell;
use super::estimator::{RequiredSampleSize, Unseen};
use super::formula::Subject;
use super::ranking::Ranking;
use crate::estimate::estimands::Cells;
use crate::estimate::{Diagnosis, GroupNeed, Request, Status};
use crate::expr::{Range, scalar_at};
use crate::limits::{GROUPS_PER_STEP, MANY_GROUPS};
use crate::{Context, Expr, Rows};
use ballparkdb_catalog::{Chunk, DataType, Memory, Result, Runner, Scalar, Vector};
use ballparkdb_sampler::{Goal, Interval};

/// An estimated column is four vectors: value, low end, high end and [`Status`].
pub struct Answer {
    pub rows: Rows,
    /// The places of the rows whose presence or rank could change within their intervals.
    pub undecided: Vec<usize>,
    /// The groups that `HAVING` or `LIMIT` left out, though their intervals reach into the result.
    pub undecided_left_out: u64,
    /// At the confidence asked for, no group that was not seen has more of the sampled rows.
    pub max_missed_group_rows: u64,
    pub missed_groups: MissedGroups,
}

/// What the groups that a sample has not met could mean for its result.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum MissedGroups {
    /// There are none, or `HAVING` or `LIMIT` would leave them out.
    Irrelevant,
    /// One could belong in the result, but it would be smaller than the average group that was met.
    Small,
    /// One could belong in the result, and be as large as those.
    Large,
}

pub(crate) struct Assessment {
    pub is_exact: bool,
    pub required_size: RequiredSampleSize,
    /// `None` if no cell is short of its bound.
    pub diagnosis: Option<Box<Diagnosis>>,
    /// The groups that need no more rows.
    pub finished: Vec<u32>,
    /// The first row's cells, and how many groups there are.
    pub first_cells: Vec<Interval>,
    pub groups: usize,
}

fn exact_cells(values: Vector, rows: usize) -> [Vector; 4] {
    [values.clone(), values.clone(), values, vec![Status::Exact as i64; rows].into()]
}

fn cells(
    values: &Vector,
    ty: DataType,
    cell_intervals: impl Iterator<Item = (usize, CellInterval)>,
) -> [Vector; 4] {
    let mut parts = [(); 3].map(|()| Vector::with_capacity(ty.physical(), 0));
    let mut statuses = Vec::new();
    for (row, CellInterval { interval, status, .. }) in cell_intervals {
        let end = |end, round| scalar_at(end, ty, round).unwrap_or(Scalar::Null);
        let value = if status == Status::Unknown { Scalar::Null } else { values.get(row) };
        let [low, high] = match status {
            Status::Exact => [value.clone(), value.clone()],
            _ => [end(interval.low, f64::floor), end(interval.high, f64::ceil)],
        };
        parts.iter_mut().zip([value, low, high]).for_each(|(all, part)| all.push(&part));
        statuses.push(status as i64);
    }
    let [value, low, high] = parts;
    [value, low, high, statuses.into()]
}

impl Answer {
    fn of(rows: Rows) -> Self {
        Self {
            rows,
            undecided: Vec::new(),
            undecided_left_out: 0,
            max_missed_group_rows: 0,
            missed_groups: MissedGroups::Irrelevant,
        }
    }

    pub async fn exact(exact: Rows, is_estimated: &[bool], context: &Context) -> Result<Self> {
        let mut rows = Rows::new(&context.memory);
        for chunk in exact.into_chunks() {
            if !rows.is_empty() {
                context.pause().await?;
            }
            let mut columns = Vec::new();
            for (values, &is_estimated) in chunk.columns.into_iter().zip(is_estimated) {
                match is_estimated {
                    true => columns.extend(exact_cells(values, chunk.rows)),
                    false => columns.push(values),
                }
            }
            rows.push(Chunk { rows: chunk.rows, columns })?;
        }
        Ok(Self::of(rows))
    }

    /// One row with no values but the constants. `certain` gives the range of an output.
    fn unknown_row(
        outputs: &[Expr],
        is_estimated: &[bool],
        certain: impl Fn(usize) -> Range,
        memory: &Memory,
    ) -> Result<Self> {
        let mut columns = Vec::new();
        for (index, (output, &is_estimated)) in outputs.iter().zip(is_estimated).enumerate() {
            let value =
                Vector::of(output.as_constant().unwrap_or(&Scalar::Null), output.ty.physical());
            match is_estimated {
                true => columns.extend(cells(
                    &value,
                    output.ty,
                    [(0, CellInterval::unknown(certain(index)))].into_iter(),
                )),
                false => columns.push(value),
            }
        }
        Rows::of(Chunk { rows: 1, columns }, memory).map(Self::of)
    }

    /// For a query of one row that was not sampled, and ran out of time.
    pub fn unknown(outputs: &[Expr], is_estimated: &[bool], memory: &Memory) -> Result<Self> {
        Self::unknown_row(outputs, is_estimated, |_| Range::ANY, memory)
    }

    /// For a grouping of so many rows that ran out of time before it had any group.
    pub fn no_groups(rows: u64, memory: &Memory) -> Self {
        let missed_groups = MissedGroups::Large;
        Self { max_missed_group_rows: rows, missed_groups, ..Self::of(Rows::new(memory)) }
    }

    /// What is certain before any round. No count is above `ceiling`.
    pub(crate) fn unread(
        cells: &Cells,
        ceiling: f64,
        rows_total: u64,
        memory: &Memory,
    ) -> Result<Self> {
        let estimands = &cells.estimands;
        let is_grouped = !estimands.keys().is_empty();
        if estimands.order.limit == Some(0) || (!is_grouped && estimands.order.offset > 0) {
            return Ok(Self::of(Rows::new(memory)));
        }
        if is_grouped {
            return Ok(Self::no_groups(rows_total, memory));
        }
        let certain = |output: usize| {
            cells.outputs[output].as_ref().map_or(Range::ANY, |cell| cell.certain_unread(ceiling))
        };
        let row = Self::unknown_row(&estimands.outputs, &estimands.is_estimated, certain, memory)?;
        Ok(Self { undecided: estimands.having.iter().map(|_| 0).collect(), ..row })
    }
}

impl IntervalBuilder<'_> {
    pub async fn assess(&self, context: &Context) -> Result<(Answer, Assessment)> {
        let (intervals, ranking) = self.rank(context).await?;
        let crowding = ranking.crowding(&intervals);
        if crowding <= 1.0 {
            return self.assess_ranked(intervals, ranking, context).await;
        }
        // The rows that win a close contest are the likeliest to be overestimates. Sharing the confidence
        // with the losers keeps the share of misses among the winners as stated.
        let goal = Goal {
            confidence: self.request.goal.confidence.shared_by(crowding),
            ..self.request.goal
        };
        let stricter = IntervalBuilder { request: &Request { goal, ..*self.request }, ..*self };
        let (intervals, ranking) = Box::pin(stricter.rank(context)).await?;
        Box::pin(stricter.assess_ranked(intervals, ranking, context)).await
    }

    async fn rank(&self, context: &Context) -> Result<(GroupIntervals, Ranking)> {
        let intervals = self.build(context).await?;
        let ranking = Ranking::new(&intervals, &self.cells.estimands, context).await?;
        Ok((intervals, ranking))
    }

    /// Where a group that was not seen could stand in the first sort key, if there can be one that passes
    /// `HAVING`.
    fn unseen_rank(&self, rows: u64) -> Option<Range> {
        if rows == 0 {
            return None;
        }
        let estimator =
            Unseen { measures: &self.cells.measures, bounds: self.sample.bounds(), rows };
        let subject =
            Subject { estimator: &estimator, inputs: &vec![Range::ANY; self.cells.inputs.len()] };
        let is_dropped = self
            .cells
            .having
            .as_ref()
            .is_some_and(|having| having.certain(subject).truth() == Some(false));
        let key = self.cells.estimands.order.keys.first();
        let sorted_by = key.and_then(|key| self.cells.outputs[key.output].as_ref());
        (!is_dropped).then(|| sorted_by.map_or(Range::ANY, |cell| cell.certain(subject)))
    }

    /// The estimated rows of the average group that was seen.
    fn mean_group_rows(&self, intervals: &GroupIntervals) -> f64 {
        // A spread of a few is close enough, and keeps the step short.
        let some = intervals
            .groups
            .iter()
            .step_by(intervals.groups.len().div_ceil(GROUPS_PER_STEP).max(1));
        let count = some.len().max(1) as f64;
        some.map(|&group| self.sample.estimator(Some(group)).total(0)).sum::<f64>() / count
    }

    async fn assess_ranked(
        &self,
        intervals: GroupIntervals,
        ranking: Ranking,
        context: &Context,
    ) -> Result<(Answer, Assessment)> {
        let mut rows = Rows::new(&context.memory);
        for some in ranking.kept().chunks(8 * GROUPS_PER_STEP) {
            if !rows.is_empty() {
                context.pause().await?;
            }
            rows.push(self.chunk(&intervals, some))?;
        }
        let max_missed_group_rows = self.sample.max_missed_group_rows(self.request.goal.confidence);
        let estimands = &self.cells.estimands;
        let unseen = self.unseen_rank(max_missed_group_rows);
        let missed_groups = match unseen {
            Some(range)
                if ranking.has_place_for(range, &intervals, &estimands.order)
                    && !self.sample.has_seen_every_group() =>
            {
                let is_small = (max_missed_group_rows as f64) < self.mean_group_rows(&intervals);
                if is_small { MissedGroups::Small } else { MissedGroups::Large }
            }
            _ => MissedGroups::Irrelevant,
        };
        let answer = Answer {
            rows,
            undecided: ranking.undecided(&intervals, estimands, unseen),
            undecided_left_out: ranking.undecided_left_out(&intervals, &estimands.order),
            max_missed_group_rows,
            missed_groups,
        };
        let cell_intervals_of =
            |row: u32| intervals.cell_intervals.iter().filter_map(move |all| all.get(row as usize));
        let mut assessment = Assessment {
            is_exact: max_missed_group_rows == 0 && self.is_exact_result(&intervals, &ranking),
            required_size: RequiredSampleSize::at(self.sample.sizes()),
            diagnosis: None,
            finished: Vec::new(),
            first_cells: ranking
                .kept()
                .iter()
                .take(1)
                .flat_map(|&row| cell_intervals_of(row))
                .map(|one| one.interval)
                .collect(),
            groups: intervals.groups.len(),
        };
        self.ask(&intervals, &ranking, &mut assessment, context).await?;
        if assessment.groups > MANY_GROUPS {
            context.task.dispose(intervals);
        }
        Ok((answer, assessment))
    }

    /// Whether the rows are exact, and so is whatever chose them from the groups that were seen.
    fn is_exact_result(&self, intervals: &GroupIntervals, ranking: &Ranking) -> bool {
        let is_exact = |cell_interval: &CellInterval| cell_interval.status == Status::Exact;
        let mut kept = ranking.kept().iter();
        kept.all(|&row| {
            intervals.cell_intervals.iter().filter_map(|all| all.get(row as usize)).all(is_exact)
        }) && ranking.key.is_none_or(|key| intervals.cell_intervals[key].iter().all(is_exact))
            && intervals.is_chosen_exactly
    }

    fn chunk(&self, intervals: &GroupIntervals, rows: &[u32]) -> Chunk {
        let estimands = &self.cells.estimands;
        let mut columns = Vec::new();
        for (output, &is_estimated) in estimands.is_estimated.iter().enumerate() {
            let values = &intervals.values.columns[output];
            let cell_intervals = &intervals.cell_intervals[output];
            let own = rows.iter().map(|&row| (row as usize, cell_intervals[row as usize]));
            match is_estimated {
                false => columns.push(values.take(rows)),
                true if cell_intervals.is_empty() => {
                    columns.extend(exact_cells(values.take(rows), rows.len()))
                }
                true => columns.extend(cells(values, estimands.outputs[output].ty, own)),
            }
        }
        Chunk { rows: rows.len(), columns }
    }

    /// A row of the result must meet the bound in every cell. A row that is left out must be surely
    /// out, or else meet the bound in what left it out.
    async fn ask(
        &self,
        intervals: &GroupIntervals,
        ranking: &Ranking,
        assessment: &mut Assessment,
        context: &Context,
    ) -> Result<()> {
        let mut is_kept = vec![false; intervals.groups.len()];
        let mut is_contender = is_kept.clone();
        ranking.kept().iter().for_each(|&row| is_kept[row as usize] = true);
        ranking.contenders().for_each(|row| is_contender[row as usize] = true);
        let everything = self.sample.populations();
        let required_size = &mut assessment.required_size;
        let mut worst = (0.0, None);
        let mut needs = Vec::with_capacity(intervals.groups.len());
        for (row, &group) in intervals.groups.iter().enumerate() {
            if row % GROUPS_PER_STEP == GROUPS_PER_STEP - 1 {
                context.pause().await?;
            }
            let estimator = self.sample.estimator(Some(group));
            let subject = Subject { estimator: &*estimator, inputs: intervals.inputs(row) };
            let was_open = std::mem::take(&mut required_size.is_open);
            let mut is_finished = true;
            let mut need = GroupNeed { rows: estimator.total(0), excess: 0.0 };
            for (output, cell) in self.cells.all() {
                let cell_interval = output.map(|output| {
                    (intervals.cell_intervals[output][row], intervals.bounds[output])
                });
                is_finished &=
                    cell_interval.is_none_or(|(cell_interval, _)| cell_interval.is_good());
                let is_wanted = is_kept[row] || (is_contender[row] && ranking.key == output);
                let excess = match cell_interval {
                    Some((cell_interval, bound)) if is_wanted && !cell_interval.is_good() => {
                        let excess = bound.excess(cell_interval.interval);
                        // Once every row is wanted, working out what more groups want changes nothing.
                        let may_want_more = row < GROUPS_PER_STEP
                            || required_size.least != everything
                            || required_size.now.len() > 1;
                        if cell_interval.is_at_step {
                            Cell::narrow_at_step(subject, required_size);
                        } else if may_want_more {
                            cell.narrow(subject, self.request, bound, excess, required_size);
                        }
                        excess
                    }
                    None if !intervals.is_sure[row] => {
                        cell.settle(subject, self.request, &intervals.having_bounds, required_size)
                    }
                    _ => 0.0,
                };
                worst = if excess > worst.0 { (excess, Some((row, output, cell))) } else { worst };
                need.excess = need.excess.max(excess);
            }
            needs.push(need);
            assessment.finished.extend((is_finished && !required_size.is_open).then_some(group));
            required_size.is_open |= was_open;
        }
        self.sample.ask_for_unseen_groups(required_size);
        assessment.diagnosis =
            worst.1.map(|worst| self.diagnose(intervals, ranking.kept(), needs, worst));
        Ok(())
    }
}
