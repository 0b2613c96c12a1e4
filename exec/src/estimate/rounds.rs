//! The loop that every estimate runs: read a round, judge it, and decide what comes next.

use super::answer::{Answer, Assessment};
use super::cell::Leaf;
use super::evidence::Demand;
use super::judge::Judge;
use super::{EstimatePlan, FullRead, Outcome, Phase, Pilot, Request, Sample, Stop, unless_cut};
use crate::{ColumnId, Context};
use ballparkdb_catalog::{ErrorKind, Result, Scalar, Vector, error};
use ballparkdb_sampler::PILOT_ROWS;

/// Under a deadline the exact plan is all or nothing, so it must seem to fit this many times over.
const EXACT_TIME_MARGIN: f64 = 3.0;
/// A small sample sizes a large one badly, so this share of the exact plan's cost is spent before its
/// word is taken that sampling would cost more.
const EXPLORING_SHARE: f64 = 0.1;
/// A round is sized to this share of the time left, as one that is cut is wasted.
const ROUND_TIME_SHARE: f64 = 0.7;
/// A round that would add less than this share of the sample is not worth its risk.
const LEAST_USEFUL_GROWTH: f64 = 0.02;

/// How much longer than its estimated cost a first round is taken to be, with the caches cold.
const COLD_PACE: f64 = 4.0;
/// A pilot shrinks to fit a deadline, but no further than this.
const SMALLEST_PILOT: u64 = 32;

pub struct Rounds<'a, S> {
    plan: &'a EstimatePlan,
    sample: S,
    request: Request,
    context: &'a Context,
    scalars: Vec<(ColumnId, Vector)>,
    /// From the last complete round.
    answer: Option<Answer>,
    phases: Vec<Phase>,
    /// Why every row would be read, if that happened now.
    blame: FullRead,
    /// The estimated cost of the rounds so far, and the last one's measured time over its cost.
    spent: f64,
    pace: Option<f64>,
}

/// How the rounds ended.
enum End {
    Stopped(Stop),
    NeedsExact,
}

fn total(sizes: &[u64]) -> u64 {
    sizes.iter().sum()
}

impl<'a, S: Sample> Rounds<'a, S> {
    pub fn new(plan: &'a EstimatePlan, sample: S, request: Request, context: &'a Context) -> Self {
        let (scalars, answer, phases, pace) = Default::default();
        Self {
            plan,
            sample,
            request,
            context,
            scalars,
            answer,
            phases,
            blame: FullRead::Small,
            spent: 0.0,
            pace,
        }
    }

    pub async fn run(mut self) -> Result<Outcome> {
        let (mut stop, mut cut_may_be_biased) = (Stop::Deadline, false);
        let end = match unless_cut(self.sample_rounds().await) {
            // The exact plan needs no index, so it may fit where the sampling plan did not.
            Err(error) if error.kind == ErrorKind::Limit && !self.request.obey => {
                Some(End::NeedsExact)
            }
            end => end?,
        };
        match end {
            Some(End::Stopped(reason)) => stop = reason,
            Some(End::NeedsExact) => {
                stop = unless_cut(Box::pin(self.finish_exactly()).await)?
                    .map_or(stop, |()| Stop::Exact)
            }
            None => cut_may_be_biased = self.answer.is_some() && self.sample.has_uneven_rows(),
        }
        let (plan, rows_total) = (self.plan, self.plan.design.rows_total());
        let answer = match self.answer {
            Some(answer) => answer,
            None => Answer::unread(&plan.cells, plan.ceiling, rows_total, &self.context.memory)?,
        };
        let read: u64 = self.phases.iter().map(|phase| phase.rows).sum();
        let is_forced = match self.phases.last() {
            Some(Phase { found: None, .. }) => true,
            _ => {
                self.phases.len() > 1
                    && read > rows_total / 2
                    && self.sample.sizes() == self.sample.populations()
            }
        };
        let full_read = (is_forced && !self.request.obey).then_some(self.blame);
        Ok(Outcome { answer, stop, rows_total, phases: self.phases, full_read, cut_may_be_biased })
    }

    async fn sample_rounds(&mut self) -> Result<End> {
        if self.pilot_costs_too_much() {
            return Ok(End::NeedsExact);
        }
        self.sample.prepare(self.context).await?;
        if self.lacks_bounds()? || self.pilot_costs_too_much() || !self.read_scalars().await? {
            return Ok(End::NeedsExact);
        }
        let everything = self.sample.populations();
        let mut demand = Demand { is_sized: false, ..Demand::at(self.pilot()) };
        loop {
            let Some(sizes) = self.fit_to_deadline(&demand.now) else {
                return Ok(End::Stopped(Stop::Deadline));
            };
            let is_last =
                self.request.method.sizes_once() && demand.is_sized && sizes == demand.now;
            let Some(Assessment { answer, is_exact, demand: mut next, culprit, finished, .. }) =
                self.round(&sizes, is_last).await?
            else {
                return Ok(End::NeedsExact);
            };
            self.answer = Some(answer);
            let is_all_read = self.sample.sizes() == everything;
            match () {
                _ if is_exact => return Ok(End::Stopped(Stop::Exact)),
                _ if is_all_read && (next.is_open || !self.sample.has_finished_groups()) => {
                    return Ok(End::NeedsExact);
                }
                _ if !next.is_open => return Ok(End::Stopped(Stop::BoundMet)),
                _ if is_last => return Ok(End::Stopped(Stop::SampleLimit)),
                _ => self.blame = culprit.map_or(FullRead::NothingFound, FullRead::Cell),
            }
            if !(self.request.method.sizes_once() && demand.is_sized) {
                self.sample.adapt(&finished, &mut next, self.budget(), self.context).await?;
                demand = next;
            }
            if self.prefers_exact(&demand, &everything) {
                return Ok(End::NeedsExact);
            }
        }
    }

    /// Whether the query must be run exactly, as a sum has no finite bound. Under a deadline the other
    /// cells are still worth sampling.
    fn lacks_bounds(&mut self) -> Result<bool> {
        let (cells, bounds) = (&self.plan.cells, self.sample.bounds());
        let is_unbounded = |leaf: &Leaf| {
            let Leaf::Smooth(formula) = leaf else { return false };
            formula.terms(&cells.measures).iter().any(|&term| !bounds.of_term[term].is_bounded())
        };
        let Some((output, _)) = cells.all().find(|(_, cell)| cell.leaves.iter().any(is_unbounded))
        else {
            return Ok(false);
        };
        if self.request.obey {
            return Err(error!(
                Unsupported,
                "this query cannot be sampled as asked: {}",
                FullRead::UNBOUNDED
            ));
        }
        self.blame = FullRead::Unbounded(output);
        Ok(self.context.task.time_left().is_none() || self.exact_fits())
    }

    /// False if one of them has several rows, which the exact plan will report.
    async fn read_scalars(&mut self) -> Result<bool> {
        for (query, columns) in &self.plan.cells.question.scalars {
            let rows = query.run(self.context).await?;
            if rows.len() > 1 {
                return Ok(false);
            }
            let row = rows.chunks().iter().find(|chunk| chunk.rows > 0);
            for (at, column) in columns.iter().enumerate() {
                let value = row.map_or(Scalar::Null, |row| row.columns[at].get(0));
                self.scalars.extend(
                    column.as_column().map(|id| (id, Vector::of(&value, column.ty.physical()))),
                );
            }
        }
        Ok(true)
    }

    fn pilot(&self) -> Vec<u64> {
        self.sample.pilot(|rows| {
            let asked = match self.request.pilot.unwrap_or(Pilot::Rows(PILOT_ROWS)) {
                Pilot::Rows(asked) => asked,
                Pilot::Share(share) => (share * rows as f64).round() as u64,
            };
            // A variance needs two rows.
            asked.max(2).min(rows)
        })
    }

    fn pilot_costs_too_much(&self) -> bool {
        let (pilot, is_free_to_choose) =
            (self.pilot(), !self.request.obey && self.request.pilot.is_none());
        is_free_to_choose
            && total(&pilot) > 0
            && self.sample.cost_to(&pilot) >= self.plan.exact_cost
    }

    fn can_end_exact(&self) -> bool {
        self.plan.cells.sums_suffice() && self.sample.can_be_complete()
    }

    fn exact_fits(&self) -> bool {
        let cost = EXACT_TIME_MARGIN * self.plan.exact_cost;
        self.context.task.time_left().is_none_or(|left| cost < left.as_nanos() as f64)
    }

    /// The cost that can be spared for rows that are read for certain.
    fn budget(&self) -> f64 {
        let affordable =
            |left: std::time::Duration| left.as_nanos() as f64 / self.pace.unwrap_or(COLD_PACE);
        let exact = if self.request.obey { f64::INFINITY } else { self.plan.exact_cost };
        self.context.task.time_left().map_or(f64::INFINITY, affordable).min(exact) / 2.0
    }

    fn prefers_exact(&self, demand: &Demand, everything: &[u64]) -> bool {
        let exact = self.plan.exact_cost;
        let cost = |sizes: &[u64]| match sizes == everything && !self.can_end_exact() {
            true => f64::INFINITY,
            false => self.sample.cost_to(sizes),
        };
        let next = cost(&demand.now);
        let has_explored = self.spent + next > EXPLORING_SHARE * exact;
        let is_cheaper = match self.request.obey {
            true => demand.now == everything && next > exact,
            false => {
                next > exact
                    || cost(&demand.least) > exact
                    || (has_explored && cost(&demand.wanted) > exact)
            }
        };
        is_cheaper && self.exact_fits()
    }

    /// Shrinks a round until it should end in time. `None` if no useful round would.
    fn fit_to_deadline(&self, wanted: &[u64]) -> Option<Vec<u64>> {
        let mut sizes = wanted.to_vec();
        let Some(left) = self.context.task.time_left() else { return Some(sizes) };
        let Some(pace) = self.pace else {
            let is_late =
                |sizes: &[u64]| COLD_PACE * self.sample.cost_to(sizes) > left.as_nanos() as f64;
            while self.request.pilot.is_none()
                && is_late(&sizes)
                && sizes.iter().any(|&size| size > SMALLEST_PILOT)
            {
                sizes
                    .iter_mut()
                    .for_each(|size| *size = (*size / 2).max(SMALLEST_PILOT).min(*size));
            }
            return Some(sizes);
        };
        let current = self.sample.sizes();
        while pace * self.sample.cost_to(&sizes) > ROUND_TIME_SHARE * left.as_nanos() as f64 {
            for (size, &now) in sizes.iter_mut().zip(&current) {
                *size = now + size.saturating_sub(now) * 3 / 4;
            }
            if total(&sizes) as f64 <= total(&current) as f64 * (1.0 + LEAST_USEFUL_GROWTH) {
                return None;
            }
        }
        Some(sizes)
    }

    /// Reads and judges a round. `None` if the outputs fail on its estimates, as they may not on the truth.
    async fn round(&mut self, sizes: &[u64], corrects_bias: bool) -> Result<Option<Assessment>> {
        let (cost, before) = (self.sample.cost_to(sizes), self.sample.rows_read());
        let started = self.context.task.now();
        self.sample.grow_to(sizes, self.context).await?;
        let Self { plan, sample, request, scalars, .. } = &*self;
        let judge = Judge { cells: &plan.cells, sample, request, scalars, corrects_bias };
        let mut assessment = match judge.assess(self.context).await {
            Err(error) if error.kind == ErrorKind::Value => return Ok(None),
            assessment => assessment?,
        };
        let elapsed = self.context.task.now() - started;
        // The first round also pays for cold caches, which says nothing of the next.
        let measured = elapsed.as_nanos() as f64 / cost.max(1.0);
        self.pace = Some(if self.pace.is_none() { measured.min(COLD_PACE) } else { measured });
        self.spent += cost;
        let rows = self.sample.rows_read().saturating_sub(before);
        if rows > 0 {
            let found = Some((assessment.groups, std::mem::take(&mut assessment.first_cells)));
            let wanted = assessment.demand.is_open.then(|| total(&assessment.demand.wanted));
            self.phases.push(Phase {
                rows,
                elapsed,
                found,
                wanted: wanted.filter(|_| !corrects_bias),
            });
        }
        Ok(Some(assessment))
    }

    async fn finish_exactly(&mut self) -> Result<()> {
        let started = self.context.task.now();
        let rows = (self.plan.exact)()?.run(self.context).await?;
        self.answer =
            Some(Answer::exact(rows, &self.plan.cells.question.is_estimated, self.context).await?);
        let read: u64 = self.phases.iter().map(|phase| phase.rows).sum();
        let rows = self.plan.design.rows_total().saturating_sub(read);
        self.phases.push(Phase {
            rows,
            elapsed: self.context.task.now() - started,
            found: None,
            wanted: None,
        });
        Ok(())
    }
}
