//! Assembles the result of a round, and works out what the next round needs.
//!
//! [`IntervalBuilder::assess`] builds every group's intervals and ranks the groups. It returns an [`Answer`] for the
//! user, and an [`Assessment`] for the driver. To make the latter, each cell that matters and is still too wide asks
//! its estimator for more rows.
//!
//! The constructors of [`Answer`] cover the results that come from no sample: those of the exact plan, and those given
//! when the deadline comes before the first round ends.

use super::builder::{CellInterval, GroupIntervals, IntervalBuilder};
use super::cell::Cell;
use super::estimator::{RequiredSampleSize, Unseen};
use super::formula::Subject;
use super::ranking::Ranking;
use crate::estimate::estimands::Cells;
use crate::estimate::{Diagnosis, EstimateOptions, GroupNeed, Status};
use crate::expr::{Range, scalar_at};
use crate::limits::{GROUPS_PER_STEP, MANY_GROUPS, MOST_SCRATCH_CELLS};
use crate::{Context, Expr, Few, Rows};
use ballparkdb_catalog::{Chunk, DataType, Memory, Result, Runner, Scalar, Vector};
use ballparkdb_sampler::{Goal, Interval};

/// The rows of an estimate's result, and what is uncertain about which rows those are.
pub struct Answer {
    /// The result. Each estimated column is four vectors: the value, the low end, the high end and the [`Status`].
    pub rows: Rows,
    /// The positions of the rows whose presence or rank could change within their intervals.
    pub undecided: Vec<usize>,
    /// The number of groups that `HAVING` or `LIMIT` left out, but that could belong in the result.
    pub undecided_left_out: u64,
    /// The most rows of the sampled table that a missed group can have, at the confidence asked for.
    pub max_missed_group_rows: u64,
    pub missed_groups: MissedGroups,
}

/// What the groups that a sample has missed could mean for its result.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum MissedGroups {
    /// No group was missed, or `HAVING` or `LIMIT` would leave any such group out.
    Irrelevant,
    /// A missed group could belong in the result, but it would be smaller than the average group that was seen.
    Small,
    /// A missed group could belong in the result, and could be as large as the average group that was seen.
    Large,
}

/// What the driver needs to know after a round, to decide whether and how to go on.
pub(crate) struct Assessment {
    /// Whether the answer is the true result, with no group missing.
    pub is_exact: bool,
    pub required_size: RequiredSampleSize,
    /// Why the worst cell is too wide, or `None` if no cell is.
    pub diagnosis: Option<Box<Diagnosis>>,
    /// The groups that need no more rows.
    pub finished: Few<u32, 4>,
    /// The group of each row of the answer.
    pub kept: Few<u32, 4>,
    /// The intervals of the result's first row, for the report of this round.
    pub first_cells: Vec<Interval>,
    /// The number of groups that have been seen.
    pub groups: usize,
}

/// The four vectors of an estimated column whose values are all exact.
fn exact_cells(values: Vector, rows: usize) -> [Vector; 4] {
    [values.clone(), values.clone(), values, vec![Status::Exact as i64; rows].into()]
}

/// The four vectors of an estimated column. Each interval comes with the row of `values` that it belongs to. An end
/// with no bound is NULL.
fn cells(
    values: &Vector,
    ty: DataType,
    cell_intervals: impl Iterator<Item = (usize, CellInterval)>,
) -> [Vector; 4] {
    let rows = cell_intervals.size_hint().0;
    let mut parts = [(); 3].map(|()| Vector::with_capacity(ty.physical(), rows));
    let mut statuses = Vec::with_capacity(rows);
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
    /// An answer with no undecided rows and no missed groups.
    fn of(rows: Rows) -> Self {
        Self {
            rows,
            undecided: Vec::new(),
            undecided_left_out: 0,
            max_missed_group_rows: 0,
            missed_groups: MissedGroups::Irrelevant,
        }
    }

    /// Converts the result of the exact plan to the layout of an estimate.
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

    /// An answer of one row, in which every output but the constants is NULL. `certain` gives the range that an
    /// estimated output is certain to lie in.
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

    /// The answer to a query of one row that could not be sampled, and whose exact plan ran out of time.
    pub fn unknown(outputs: &[Expr], is_estimated: &[bool], memory: &Memory) -> Result<Self> {
        Self::unknown_row(outputs, is_estimated, |_| Range::ANY, memory)
    }

    /// The answer to a grouped query over so many `rows` that ran out of time before it found any group.
    pub fn no_groups(rows: u64, memory: &Memory) -> Self {
        let missed_groups = MissedGroups::Large;
        Self { max_missed_group_rows: rows, missed_groups, ..Self::of(Rows::new(memory)) }
    }

    /// The answer before any round, which has only what is certain. No count is above `ceiling`.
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
    /// Builds the answer from the sample as it is now, and finds how many more rows it needs.
    pub async fn assess(&self, context: &Context) -> Result<(Answer, Assessment)> {
        let (intervals, ranking) = self.rank(context).await?;
        let crowding = ranking.crowding(&intervals);
        if crowding <= 1.0 {
            return self.assess_ranked(intervals, ranking, context).await;
        }
        // This corrects for selection bias, the winner's curse: the rows that narrowly get into the result are the
        // likeliest to be misestimated. Sharing the confidence with the rows that were narrowly left out keeps the
        // share of misses in the result at the stated level.
        let goal = Goal {
            confidence: self.request.goal.confidence.shared_by(crowding),
            ..self.request.goal
        };
        let stricter =
            IntervalBuilder { request: &EstimateOptions { goal, ..*self.request }, ..*self };
        let (intervals, ranking) = Box::pin(stricter.rank(context)).await?;
        Box::pin(stricter.assess_ranked(intervals, ranking, context)).await
    }

    /// Builds the intervals of all the groups, and applies `HAVING`, `ORDER BY` and `LIMIT`.
    async fn rank(&self, context: &Context) -> Result<(Box<GroupIntervals>, Ranking)> {
        let intervals = self.build(context).await?;
        let ranking = Ranking::new(&intervals, &self.cells.estimands, context).await?;
        Ok((intervals, ranking))
    }

    /// The range that the first sort key could have in a missed group of at most so many `rows`. Returns `None` if
    /// there can be no such group, or it would be sure to fail `HAVING`.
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

    /// The estimated number of rows in the average group that was seen.
    fn mean_group_rows(&self, intervals: &GroupIntervals) -> f64 {
        // An evenly spaced subset of the groups is accurate enough, and bounds the time that this takes.
        let some = intervals
            .groups
            .iter()
            .step_by(intervals.groups.len().div_ceil(GROUPS_PER_STEP).max(1));
        let count = some.len().max(1) as f64;
        some.map(|&group| self.sample.estimator(Some(group)).total(0)).sum::<f64>() / count
    }

    /// Does the work of [`Self::assess`], once the intervals and the ranking are final.
    async fn assess_ranked(
        &self,
        intervals: Box<GroupIntervals>,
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
        let max_missed_group_rows =
            match self.sample.max_missed_group_rows(self.request.goal.confidence) {
                rows if rows > 0 && !self.sample.has_seen_every_group() => rows,
                _ => 0,
            };
        let estimands = &self.cells.estimands;
        let unseen = self.unseen_rank(max_missed_group_rows);
        let missed_groups = match unseen {
            Some(range) if ranking.has_place_for(range, &intervals, &estimands.order) => {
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
            finished: Few::new(),
            kept: ranking.kept().iter().map(|&row| intervals.groups[row as usize]).collect(),
            first_cells: ranking
                .kept()
                .iter()
                .take(1)
                .flat_map(|&row| cell_intervals_of(row))
                .map(|one| one.interval)
                .collect(),
            groups: intervals.groups.len(),
        };
        self.require_size(&intervals, &ranking, &mut assessment, context).await?;
        if assessment.groups > MANY_GROUPS {
            context.task.dispose(intervals);
        } else if assessment.groups * estimands.outputs.len() <= MOST_SCRATCH_CELLS {
            self.scratch.keep_intervals(intervals);
        }
        Ok((answer, assessment))
    }

    /// Whether the result's rows are exact, and so are all the values by which `HAVING` and `ORDER BY` chose them.
    fn is_exact_result(&self, intervals: &GroupIntervals, ranking: &Ranking) -> bool {
        let is_exact = |cell_interval: &CellInterval| cell_interval.status == Status::Exact;
        let mut kept = ranking.kept().iter();
        kept.all(|&row| {
            intervals.cell_intervals.iter().filter_map(|all| all.get(row as usize)).all(is_exact)
        }) && ranking.key.is_none_or(|key| intervals.cell_intervals[key].iter().all(is_exact))
            && intervals.is_chosen_exactly
    }

    /// Lays out these rows as a chunk of [`Answer::rows`].
    fn chunk(&self, intervals: &GroupIntervals, rows: &[u32]) -> Chunk {
        let estimands = &self.cells.estimands;
        let mut columns = Vec::with_capacity(4 * estimands.is_estimated.len());
        for (output, &is_estimated) in estimands.is_estimated.iter().enumerate() {
            let values = &intervals.values.columns[output];
            let cell_intervals = &intervals.cell_intervals[output];
            let own = rows.iter().map(|&row| (row as usize, cell_intervals[row as usize]));
            let list = self.cells.lists.iter().find(|list| list.output == output);
            match is_estimated {
                false => columns.push(values.take(rows)),
                true if let Some(list) = list => {
                    columns.extend(list.vectors(estimands, intervals, rows))
                }
                true if cell_intervals.is_empty() => {
                    columns.extend(exact_cells(values.take(rows), rows.len()))
                }
                true => columns.extend(cells(values, estimands.outputs[output].ty, own)),
            }
        }
        Chunk { rows: rows.len(), columns }
    }

    /// Fills in the assessment's required size, finished groups and diagnosis.
    ///
    /// A row of the result must meet the bound in every cell. An excluded row needs a larger sample only while its
    /// exclusion is in doubt, and only until its sort key, or the estimates that `HAVING` tests, meet their bounds.
    async fn require_size(
        &self,
        intervals: &GroupIntervals,
        ranking: &Ranking,
        assessment: &mut Assessment,
        context: &Context,
    ) -> Result<()> {
        let mut is_kept: Few<bool, 16> = Few::from_elem(false, intervals.groups.len());
        let mut is_contender = is_kept.clone();
        ranking.kept().iter().for_each(|&row| is_kept[row as usize] = true);
        ranking.contenders().for_each(|row| is_contender[row as usize] = true);
        let everything = self.sample.populations();
        let required_size = &mut assessment.required_size;
        let mut worst_excess = 0.0;
        let mut worst = None;
        let mut needs: Few<GroupNeed> = Few::with_capacity(intervals.groups.len());
        for (row, &group) in intervals.groups.iter().enumerate() {
            if row % GROUPS_PER_STEP == GROUPS_PER_STEP - 1 {
                context.pause().await?;
            }
            let estimator = self.sample.estimator(Some(group));
            let subject = Subject { estimator: &*estimator, inputs: intervals.inputs(row) };
            // The flag is cleared so as to see whether this group asks for rows, and is restored below.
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
                    Some((cell_interval, _))
                        if let Some(output) = output.filter(|_| cell.is_decision())
                            && is_wanted
                            && !cell_interval.is_good() =>
                    {
                        let bounds = &intervals.operand_bounds[output];
                        let excess = cell.operand_excess(subject, self.request, bounds).max(1.0);
                        cell.decide(subject, self.request, excess, required_size);
                        excess
                    }
                    Some((cell_interval, bound)) if is_wanted && !cell_interval.is_good() => {
                        let excess = bound.excess(cell_interval.interval);
                        // Once even the optimistic size is the whole table, further groups cannot raise it.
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
                if excess > worst_excess {
                    worst_excess = excess;
                    worst = Some((row, output, cell));
                }
                need.excess = need.excess.max(excess);
            }
            needs.push(need);
            assessment.finished.extend((is_finished && !required_size.is_open).then_some(group));
            required_size.is_open |= was_open;
        }
        self.sample.require_size_for_unseen_groups(required_size);
        assessment.diagnosis =
            worst.map(|worst| self.diagnose(intervals, ranking.kept(), needs.into_vec(), worst));
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::super::fixture::{Fixture, largest_counts, select, within};
    use super::*;

    /// Solving `h(D)` for 5% at a share of 2% gives 79,908 rows, and one round grows a sample at most fourfold.
    #[test]
    fn a_wide_count_asks_for_the_rows_that_would_meet_its_bound() {
        let (answer, assessment) =
            Fixture::of_hits(select(&["count"]), &[200]).assess(within(0.05));
        let row: Vec<i64> =
            answer.rows.chunks()[0].columns.iter().map(|one| one.ints()[0]).collect();
        assert_eq!(row, [20_000, 17_207, 22_820, Status::Wide as i64]);
        assert_eq!(assessment.required_size.wanted[..], [79_908]);
        assert_eq!(assessment.required_size.now[..], [40_000]);
    }

    /// A count from 3,000 hits is within about 3%, and one from 100 hits within about 20%.
    #[test]
    fn only_a_wide_group_in_the_result_asks_for_more_rows() {
        let assess =
            |limit| Fixture::of_hits(largest_counts(limit), &[3000, 100]).assess(within(0.05)).1;
        assert!(assess(None).required_size.is_open);
        assert_eq!(assess(None).finished[..], [0]);
        assert!(!assess(Some(1)).required_size.is_open);
    }

    /// A sample of 1% can miss a group of about 1,000 rows, which would have had 10 hits on average.
    #[test]
    fn missed_groups_are_compared_with_those_that_were_seen() {
        let missed = |limit, hits: &[usize]| {
            Fixture::of_hits(largest_counts(limit), hits).assess(within(0.05)).0.missed_groups
        };
        assert_eq!(missed(None, &[3000, 100]), MissedGroups::Small);
        assert_eq!(missed(None, &[5, 3]), MissedGroups::Large);
        assert_eq!(missed(Some(1), &[3000, 100]), MissedGroups::Irrelevant);
    }

    /// Two groups compete for one place, so the winner gets the interval for 97.5%. With z = 2.2818, `h(D)` puts
    /// its low end at 200,000 - 9,082.6.
    #[test]
    fn the_winner_of_a_close_contest_gets_a_wider_interval() {
        let sample = Fixture::of_hits(largest_counts(Some(1)), &[2000, 1980]);
        let (_, assessment) = sample.assess(within(0.05));
        assert_eq!(assessment.first_cells[0].low, 190_917.0);
    }
}
