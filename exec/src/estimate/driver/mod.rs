//! The sequential sampling loop that every estimate runs, whatever its design and stopping rule.
//!
//! Each round has four steps:
//!
//! 1. The requested sizes are shrunk to fit the deadline, if there is one (`throughput`).
//! 2. The design draws the new rows and adds them to its sums.
//! 3. The interval builder computes the result, which is stored in [`LatestResult`], and the sample size that the
//!    intervals still need.
//! 4. The driver stops, starts another round, or runs the exact plan if that has become cheaper (`choice`).
//!
//! A driver can also be suspended between rounds, so that a plan can try another design and then come back (see
//! [`SuspendThreshold`]). All costs are estimated nanoseconds.

mod choice;
mod throughput;

pub use choice::WINNING_SHARE;
pub use throughput::Throughput;

use super::design::SamplingDesign;
use super::interval::answer::{Answer, Assessment};
use super::interval::builder::IntervalBuilder;
use super::interval::cell::Leaf;
use super::interval::estimator::RequiredSampleSize;
use super::{
    EstimateOptions, EstimatePlan, FullRead, LatestResult, Outcome, Phase, Stop, Watcher,
    unless_interrupted,
};
use crate::estimate::Sizes;
use crate::limits::MANY_GROUPS;
use crate::{ColumnId, Context};
use ballparkdb_catalog::{ErrorKind, Result, SampleSize, Scalar, Vector, error};
use ballparkdb_sampler::stopping::Schedule;
use ballparkdb_sampler::{Bound, Goal};
use std::time::Duration;

/// A round is enlarged if its rows cost less than this many times the fixed cost of a round.
const SMALL_ROUND: f64 = 2.0;
/// A watched estimate with no error bound shows a new interval at least about this often.
const LONGEST_WATCHED_ROUND: Duration = Duration::from_millis(250);
/// An estimate that has run this long may hold too much memory to free before its deadline. It ends by aborting its
/// task, so that the caller does not wait for that.
const LONG_RUN: Duration = Duration::from_millis(2);
/// A warning may suggest a looser bound, which should need at most this share of the rows. The share is well under the
/// point where sampling gives up, because the user's next run will draw a different sample.
const AFFORDABLE_ROW_SHARE: f64 = 0.2;
/// Likewise, the suggested bound should need at most this share of the exact plan's cost.
const AFFORDABLE_COST_SHARE: f64 = 0.35;

/// Everything that one run of an estimate needs apart from its design.
#[derive(Clone, Copy)]
pub struct EstimateRun<'a> {
    pub(super) plan: &'a EstimatePlan,
    pub(super) request: EstimateOptions,
    pub(super) latest_result: &'a LatestResult,
    pub(super) watcher: Option<&'a dyn Watcher>,
    pub(super) context: &'a Context,
}

/// Runs the rounds of one design.
pub(super) struct Driver<'a> {
    plan: &'a EstimatePlan,
    design: Box<dyn SamplingDesign + 'a>,
    request: EstimateOptions,
    context: &'a Context,
    latest_result: &'a LatestResult,
    watcher: Option<&'a dyn Watcher>,
    /// The value of each column of the scalar subqueries, as a vector of one row.
    scalars: Vec<(ColumnId, Vector)>,
    /// The reason to report if the estimate goes on to read every row.
    full_read_reason: FullRead,
    /// The estimated cost of the rounds so far.
    spent: f64,
    throughput: Throughput,
    /// While the driver is suspended, the sizes with which it will resume.
    pending: Option<RequiredSampleSize>,
}

/// When [`Driver::run_while`] suspends the rounds, so that the plan can try another design.
#[derive(Clone, Copy)]
pub struct SuspendThreshold {
    /// The rounds are suspended once the remaining work is predicted to cost more than this.
    pub cost: f64,
    /// Whether that prediction uses the optimistic sample size, and not the likely one.
    pub uses_optimistic_size: bool,
}

impl SuspendThreshold {
    /// No cost suspends the rounds.
    pub const NEVER: Self = Self { cost: f64::INFINITY, uses_optimistic_size: false };
}

/// How the rounds ended.
enum End {
    /// The last round's result is final.
    Stopped(Stop),
    /// The exact plan must run.
    NeedsExact,
    /// The rounds are suspended. The number is the predicted cost of the remaining work.
    Suspended(f64),
}

fn total(sizes: &[u64]) -> u64 {
    sizes.iter().sum()
}

impl<'a> EstimateRun<'a> {
    /// A driver for a design that has drawn nothing yet.
    pub(super) fn driver(self, design: impl SamplingDesign + 'a) -> Driver<'a> {
        Driver {
            plan: self.plan,
            design: Box::new(design),
            request: self.request,
            context: self.context,
            latest_result: self.latest_result,
            watcher: self.watcher,
            scalars: Vec::new(),
            full_read_reason: FullRead::Small,
            spent: 0.0,
            throughput: Throughput::default(),
            pending: None,
        }
    }
}

impl Driver<'_> {
    pub fn design(&self) -> &dyn SamplingDesign {
        &*self.design
    }

    /// Runs the estimate to its end, and leaves the result in the run's [`LatestResult`].
    pub async fn run(&mut self) -> Result<()> {
        // A design can still suggest another, which is passed over.
        while self.run_while(SuspendThreshold::NEVER).await?.is_some() {}
        Ok(())
    }

    /// As [`Self::run`], but suspends once the remaining work exceeds `suspend_threshold`, and returns its predicted cost.
    /// Calling either method again resumes the rounds. Returns `None` if the estimate has ended.
    pub async fn run_while(&mut self, suspend_threshold: SuspendThreshold) -> Result<Option<f64>> {
        let end = match unless_interrupted(self.sample_rounds(suspend_threshold).await) {
            // The exact plan builds no index, so it may fit in memory where the sampling plan did not.
            Err(error) if error.kind == ErrorKind::Limit && !self.request.is_method_forced => {
                Some(End::NeedsExact)
            }
            end => end?,
        };
        match end {
            Some(End::Stopped(stop)) => self.stop(stop),
            Some(End::NeedsExact) => _ = unless_interrupted(Box::pin(self.finish_exactly()).await)?,
            Some(End::Suspended(left)) => return Ok(Some(left)),
            None => {}
        }
        if self.context.task.time_left().is_some() && self.context.task.service() > LONG_RUN {
            self.context.task.abort_now().await;
        }
        Ok(None)
    }

    /// Records why the sampling ended and, if the sample grew to the whole table unasked, the reason for that.
    fn stop(&self, stop: Stop) {
        let mut progress = self.latest_result.lock();
        let is_forced = progress.phases.len() > 1
            && self.design.rows_read() > self.plan.design.rows_total() / 2
            && self.design.sizes() == self.design.populations();
        if is_forced && !self.request.is_method_forced {
            progress.full_read.get_or_insert_with(|| self.full_read_reason.clone());
        }
        progress.stop = Some(stop);
    }

    /// Prepares the design and returns the pilot's sizes, or `None` if the query should be run exactly instead.
    async fn start(&mut self) -> Result<Option<RequiredSampleSize>> {
        if self.pilot_costs_too_much() {
            return Ok(None);
        }
        if !self.plan.indexes.is_empty() && Box::pin(self.puts_off_indexes()).await? {
            self.full_read_reason = FullRead::NoIndex;
            return Ok(None);
        }
        self.design.prepare(self.context).await?;
        if !self.design.is_ready() {
            self.full_read_reason = FullRead::NoIndex;
            return Ok(None);
        }
        if self.lacks_bounds()? || self.pilot_costs_too_much() || !self.read_scalars().await? {
            return Ok(None);
        }
        // A tuned sample's size was chosen when it was created, so its first round is also its last.
        let is_sized = self.request.method.schedule().uses_tuned_sample();
        Ok(Some(RequiredSampleSize { is_sized, ..RequiredSampleSize::at(self.affordable_pilot()) }))
    }

    /// Starts or resumes the rounds, and runs them until there is a reason to stop.
    async fn sample_rounds(&mut self, suspend_threshold: SuspendThreshold) -> Result<End> {
        let required_size = match self.pending.take() {
            None => self.start().await?,
            Some(required_size) if self.gives_up(&required_size, &self.design.populations()) => {
                None
            }
            resumed => resumed,
        };
        let Some(mut required_size) = required_size else { return Ok(End::NeedsExact) };
        loop {
            let Some(sizes) = self.fit_to_time(required_size.now.clone()) else {
                return Ok(End::Stopped(Stop::Deadline));
            };
            let is_last = self.is_size_final(&required_size) && sizes == required_size.now;
            let Some(mut assessment) = self.round(&sizes, is_last).await? else {
                return Ok(End::NeedsExact);
            };
            let is_open = assessment.required_size.is_open;
            // The grand total of a `ROLLUP` has a row even if no row passes, but a sample has no group for it.
            let lacks_total =
                assessment.groups == 0 && self.plan.cells.estimands.has_grouping_sets();
            let end = match () {
                _ if assessment.is_exact && lacks_total => Some(End::NeedsExact),
                _ if assessment.is_exact => Some(End::Stopped(Stop::Exact)),
                _ if self.design.sizes() == self.design.populations()
                    && (is_open || !self.design.has_finished_groups()) =>
                {
                    Some(End::NeedsExact)
                }
                _ if !is_open
                    && matches!(self.request.method.schedule(), Schedule::Threshold(_))
                    && assessment.diagnosis.is_some() =>
                {
                    Some(End::Stopped(Stop::SampleLimit))
                }
                _ if !is_open => Some(End::Stopped(Stop::BoundMet)),
                _ => is_last.then_some(End::Stopped(Stop::SampleLimit)),
            };
            if let Some(end) = end {
                return Ok(end);
            }
            // There is an answer to return, so from here on the task's work only improves it.
            self.context.task.become_optional().await;
            self.show_progress().await?;
            if self.plan.outer.is_none() {
                self.full_read_reason =
                    assessment.diagnosis.map_or(FullRead::NothingFound, |mut diagnosis| {
                        diagnosis.affordable_growth = self.affordable_growth();
                        FullRead::Cell(diagnosis)
                    });
            }
            if !self.is_size_final(&required_size) {
                let budget = self.budget();
                self.design
                    .adapt(
                        &assessment.finished,
                        &mut assessment.required_size,
                        budget,
                        self.context,
                    )
                    .await?;
                required_size = assessment.required_size;
                self.skip_small_rounds(&mut required_size);
            }
            let suggests_another = self.design.suggests_another();
            if suspend_threshold.cost.is_finite() || suggests_another {
                let sizes = if suspend_threshold.uses_optimistic_size && !suggests_another {
                    &required_size.least
                } else {
                    &required_size.wanted
                };
                let left = self.design.cost_to(sizes).min(self.exact_cost());
                if left > suspend_threshold.cost || suggests_another {
                    self.pending = Some(required_size);
                    return Ok(End::Suspended(left));
                }
            }
            if self.gives_up(&required_size, &self.design.populations()) {
                return Ok(End::NeedsExact);
            }
        }
    }

    /// Whether the stopping rule has chosen the sample's size, and will not revise it.
    fn is_size_final(&self, required_size: &RequiredSampleSize) -> bool {
        self.request.method.schedule().fixes_size() && required_size.is_sized
    }

    /// Enlarges a round whose rows would cost little beside its fixed cost of building intervals. It never goes beyond
    /// the optimistic size, so the extra rows are almost surely needed. It applies only to a sample of one part.
    fn skip_small_rounds(&self, required_size: &mut RequiredSampleSize) {
        let ([now], &[least]) = (&mut required_size.now[..], &required_size.least[..]) else {
            return;
        };
        if self.request.method.lets_design_adapt() && *now < least {
            let empty = self.design.cost_to(&[0]);
            let most = least.min(self.design.populations()[0] / 2);
            let of_rows = self.design.cost_to(&[*now]) - empty;
            *now = ((*now as f64 * SMALL_ROUND * empty / of_rows) as u64).min(most).max(*now);
        }
    }

    /// Builds the answer from the sample as it is now, and finds how many more rows it needs. For an outer query, it
    /// also returns what keeps that query from its bound.
    async fn assess(
        &self,
        request: &EstimateOptions,
        corrects_bias: bool,
    ) -> Result<(Answer, Assessment, Option<&'static str>)> {
        let builder = IntervalBuilder {
            cells: &self.plan.cells,
            sample: &*self.design,
            request,
            scalars: &self.scalars,
            corrects_bias,
            scratch: &self.plan.scratch,
        };
        let Some(outer) = &self.plan.outer else {
            let (answer, assessment) = builder.assess(self.context).await?;
            return Ok((answer, assessment, None));
        };
        let (answer, assessment, cause) = Box::pin(outer.assess(builder, self.context)).await?;
        Ok((answer, assessment, Some(cause)))
    }

    /// Shows the watcher the current result. Its intervals are rebuilt as a confidence sequence, so that they hold
    /// whenever the user chooses to stop.
    async fn show_progress(&self) -> Result<()> {
        let Some(watcher) = self.watcher.filter(|watcher| watcher.is_watching()) else {
            return Ok(());
        };
        let goal = Goal { confidence: self.request.goal.confidence.watched(), ..self.request.goal };
        let request = EstimateOptions { goal, ..self.request };
        let (answer, ..) = Box::pin(self.assess(&request, false)).await?;
        let rows_total = self.plan.design.rows_total();
        let phases = self.latest_result.lock().phases.clone();
        watcher.show(Outcome::new(answer, Stop::Running, rows_total, phases));
        Ok(())
    }

    /// Whether the query must be run exactly because it sums values with no finite range, for which no interval is
    /// valid.
    ///
    /// If the exact plan would miss the deadline, this returns false, as a range can be assumed or other cells sampled. It
    /// fails if the query insists on sampling.
    fn lacks_bounds(&mut self) -> Result<bool> {
        let cells = &self.plan.cells;
        let bounds = self.design.bounds();
        let is_unbounded = |leaf: &Leaf| {
            let Leaf::Smooth(formula) = leaf else { return false };
            formula.terms(&cells.measures).iter().any(|&term| !bounds.of_term[term].is_bounded())
        };
        let Some((output, _)) = cells
            .all()
            .find(|(_, cell)| self.design.needs_bounds() && cell.leaves.iter().any(is_unbounded))
        else {
            return Ok(false);
        };
        if self.request.is_method_forced {
            return Err(error!(
                Unsupported,
                "this query cannot be sampled as asked: {}",
                FullRead::UNBOUNDED
            ));
        }
        if !self.exact_fits() && self.design.assume_bounds() {
            return Ok(false);
        }
        self.full_read_reason = FullRead::Unbounded(output);
        self.latest_result.lock().full_read = Some(self.full_read_reason.clone());
        Ok(self.exact_fits())
    }

    /// Runs the scalar subqueries and keeps their values. Returns false if one gives several rows; the exact plan then
    /// reports that error.
    async fn read_scalars(&mut self) -> Result<bool> {
        for (query, columns) in &self.plan.cells.estimands.scalars {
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

    /// The size of each part in the first round, before it is fitted to a deadline.
    fn pilot(&self) -> Sizes {
        self.design.pilot(&|rows| {
            let EstimateOptions { pilot, method, goal, .. } = self.request;
            // A variance needs two rows.
            pilot
                .unwrap_or_else(|| SampleSize::Rows(method.pilot_rows(goal)))
                .of(rows)
                .max(2)
                .min(rows)
        })
    }

    /// The factor by which the sample could grow and still be clearly faster than the exact plan. Warnings use it to
    /// suggest a looser bound.
    fn affordable_growth(&self) -> f64 {
        let sizes = self.design.sizes();
        let share = total(&sizes) as f64 / total(&self.design.populations()) as f64;
        let budget = AFFORDABLE_COST_SHARE * self.exact_cost();
        let mut growth = AFFORDABLE_ROW_SHARE / share;
        while growth > 1.0 && growth.is_finite() {
            let grown: Sizes = sizes.iter().map(|&size| (size as f64 * growth) as u64).collect();
            if self.spent + self.design.cost_to(&grown) <= budget {
                return growth;
            }
            growth /= 1.5;
        }
        growth.min(budget / self.spent)
    }

    /// The cost that the design may spend on a take-all stratum: half of the exact plan's cost or of the time left,
    /// whichever is less.
    fn budget(&self) -> f64 {
        let exact = if self.request.is_method_forced { f64::INFINITY } else { self.exact_cost() };
        self.context
            .task
            .service_left()
            .map_or(f64::INFINITY, |left| self.throughput.cost_in(left))
            .min(exact)
            / 2.0
    }

    /// Whether this is online aggregation, in which a user watches the intervals narrow all the way to the exact answer.
    /// That is so if the query has no error bound, or if the rounds are on the exact plan's way in any case.
    fn is_online(&self) -> bool {
        self.watcher.is_some()
            && (self.request.goal.bound == Bound::default() || self.design.leads_to_exact())
    }

    /// Shrinks the `wanted` sizes to fit the deadline, or the interval between a watcher's updates. Returns `None` if
    /// no useful round would end before the deadline.
    fn fit_to_time(&self, wanted: Sizes) -> Option<Sizes> {
        let left = self.context.task.service_left();
        let cost_to = |sizes: &[u64]| self.design.cost_to(sizes);
        if self.spent == 0.0 {
            let left = left.filter(|_| self.request.pilot.is_none());
            return Some(left.map_or(wanted.clone(), |left| {
                self.throughput.fit_pilot(wanted, left.div_f64(self.design.pilot_risk()), cost_to)
            }));
        }
        let fit =
            |time| self.throughput.fit_round(&self.design.sizes(), wanted.clone(), time, cost_to);
        let is_short = self.is_online() && left.is_none_or(|left| left > LONGEST_WATCHED_ROUND);
        is_short
            .then(|| fit(LONGEST_WATCHED_ROUND))
            .flatten()
            .or_else(|| left.map_or(Some(wanted.clone()), fit))
    }

    /// Grows the sample to `sizes`, builds the intervals, and stores the answer in the [`LatestResult`].
    ///
    /// Returns `None` if evaluating the outputs on the estimates fails, as by an overflow. The true values may not
    /// fail, so the exact plan must decide.
    async fn round(&mut self, sizes: &[u64], corrects_bias: bool) -> Result<Option<Assessment>> {
        let cost = self.design.cost_to(sizes);
        let before = self.design.rows_read();
        let size_before = total(&self.design.sizes());
        let task = &self.context.task;
        let started = task.service();
        let is_timed = task.time_left().is_some();
        // Morsel sizes set the order of floating-point additions. Without a deadline they must not depend on measured
        // times, so that a seed always gives the same bits.
        let caution = if is_timed { self.throughput.caution() } else { 1.0 };
        self.latest_result.lock().is_in_uneven_round = is_timed && self.design.has_uneven_rows();
        self.design.grow_to(sizes, caution, self.context).await?;
        let (answer, mut assessment, cause) = match self.assess(&self.request, corrects_bias).await
        {
            Err(error) if error.kind == ErrorKind::Value => {
                if self.plan.outer.is_some() {
                    self.full_read_reason = FullRead::Outer(error.message.to_string().into());
                }
                return Ok(None);
            }
            assessed => assessed?,
        };
        if let Some(cause) = cause {
            self.full_read_reason = FullRead::Outer(cause.into());
        }
        let shortcuts = self.design.shortcuts();
        self.design.override_sizes(&mut assessment.required_size);
        let elapsed = task.service().saturating_sub(started);
        self.throughput.measure(elapsed, cost);
        self.spent += cost.max(1.0);

        let rows = self.design.rows_read().saturating_sub(before);
        let wanted = &assessment.required_size.wanted;
        let phase = Phase {
            rows,
            elapsed,
            found: Some((assessment.groups, std::mem::take(&mut assessment.first_cells))),
            wanted: (assessment.required_size.is_open && !corrects_bias).then(|| total(wanted)),
            shortcuts,
        };
        let rest = || self.throughput.time_for(self.design.cost_to(wanted).min(self.exact_cost()));
        let rest = if is_timed { rest() } else { None };
        let time_needed = rest.map(|rest| rest.saturating_add(started + elapsed));
        let mut progress = self.latest_result.lock();
        // The merge phase of a levelwise join grows its sample from rows that it has read already.
        progress
            .phases
            .extend((rows > 0 || total(&self.design.sizes()) > size_before).then_some(phase));
        progress.is_in_uneven_round = false;
        progress.time_needed = time_needed;
        progress.split = self.design.split();
        progress.assumption = self.design.assumption();
        let earlier = progress.answer.replace(answer);
        drop(progress);
        if assessment.groups > MANY_GROUPS {
            task.dispose(earlier);
        }
        Ok(Some(assessment))
    }

    /// Runs the exact plan, and replaces the sample's answer with its result.
    async fn finish_exactly(&self) -> Result<()> {
        let task = &self.context.task;
        let is_estimated = self.plan.is_estimated();
        task.begin_exact_work().await;
        let started = task.service();
        let query = (self.plan.exact)()?;
        let rows = query.run(self.context).await?;
        let answer = Answer::exact(rows, is_estimated, self.context).await?;
        let mut progress = self.latest_result.lock();
        let read: u64 = progress.phases.iter().map(|phase| phase.rows).sum();
        let rows = self.plan.design.rows_read_exactly(&query).saturating_sub(read);
        let elapsed = task.service().saturating_sub(started);
        progress.phases.push(Phase::exact(rows, elapsed));
        if !self.request.is_method_forced {
            progress.full_read.get_or_insert_with(|| self.full_read_reason.clone());
        }
        progress.answer = Some(answer);
        progress.stop = Some(Stop::Exact);
        progress.is_in_uneven_round = false;
        Ok(())
    }
}
