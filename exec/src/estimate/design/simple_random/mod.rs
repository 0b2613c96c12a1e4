//! Simple random sampling from one *driving table*, which SQL calls `SAMPLING urn`.
//!
//! Each sampled row is joined to its matches in the other tables, and its value `y` is the total over those matches, or
//! zero if it is filtered out. A join is thus reduced to estimating the total of `y` over one table, and a query on a
//! single table is the case with no joins. The branches of a union each have a driving table, and all are sampled at
//! one rate, as if they were one table.
//!
//! The files of this module are:
//!
//! - `plan`, which the planner fills in;
//! - `take_all`, which reads outliers and rows with hot join keys with certainty, to narrow the range of `y`;
//! - `classes`, which does the same for an argument that is computed from several columns;
//! - `known_groups`, which finds every group and its size in advance, where the keys have few values;
//! - `rare_groups`, which draws the small ones among those by themselves;
//! - `closing`, which stops reading the groups that have met their bound;
//! - `seek`, which draws the rows of a narrow filter from a list of them;
//! - `extremes`, which finds each `MIN` and `MAX` exactly;
//! - `threshold`, which applies the stopping rules that wait for a sum to pass a threshold.
//!
//! The *common rows* are those drawn from the table as a whole, as opposed to those drawn for one rare group.

mod classes;
mod closing;
mod extremes;
mod known_groups;
mod plan;
mod rare_groups;
mod seek;
mod take_all;
mod threshold;

pub(super) use classes::ArgumentClasses;
pub use plan::{Revisit, SimpleRandomPlan, UnionBranch};

use super::combined::Component;
use super::expansion::{Frame, Group};
use super::row_source::RowSource;
use super::{DesignCosts, Sample, SamplingDesign, systematic};
use crate::Few;
use crate::cost;
use crate::estimate::Sizes;
use crate::estimate::accumulate::bounds::Bounds;
use crate::estimate::accumulate::measures::Reader;
use crate::estimate::accumulate::running_sums::{RunningSums, Tally};
use crate::estimate::accumulate::totals::Totals;
use crate::estimate::interval::estimator::{Estimator, RequiredSampleSize};
use crate::estimate::{Cells, EstimateOptions, Shortcuts};
use crate::expr::Range;
use crate::limits::BATCH_ROWS;
use crate::pipeline::Prepared;
use crate::scan::{AddressSource, MorselSource, RowDraw, SpanSource};
use crate::{Boxed, Context};
use ballparkdb_catalog::{Memory, Result, Vector, mix};
use ballparkdb_sampler::stopping::{RowSelection, Schedule};
use ballparkdb_sampler::{Confidence, PILOT_ROWS};
use extremes::Search;
use known_groups::KnownGroups;
use rare_groups::RareGroups;
use std::sync::Arc;
use take_all::TakeAllLimits;

/// Skewed join keys are assumed to make a pilot at most this many times as slow as planned.
const MOST_PILOT_RISK: f64 = 8.0;
/// A sum counts as heavy-tailed if this share of the rows that it needs are for the sake of its range.
const HEAVY_TAIL_SHARE: f64 = 1.0 / 3.0;
/// With fewer passing rows than this, every sum seems heavy-tailed.
const FEWEST_TELLING_ROWS: f64 = 50.0;
/// Strata by size are tried only if this share of the rows pass. Their rows are fetched one by one, whether or not they do.
const LEAST_PASSING_SHARE: f64 = 0.05;

/// The state of a simple random sample during one run.
pub(super) struct SimpleRandomDesign<'a> {
    plan: &'a SimpleRandomPlan,
    cells: &'a Cells,
    request: EstimateOptions,
    /// The number of `GROUP BY` keys.
    keys: usize,
    /// One for each union branch that has a driving table.
    sources: Vec<RowSource<'a>>,
    known: Option<KnownGroups>,
    rare: RareGroups,
    /// Whether the lists of the known groups that have had no row have been considered for a search.
    has_searched_unseen: bool,
    /// Whether the design has yet to look for a better way to draw rows, which it does once.
    may_change_frame: bool,
    /// Whether it has found one: the list of a narrow filter's rows.
    has_sought: bool,
    /// Whether strata by the size of the summed values should be tried before the next round.
    suggests_strata: bool,
    /// Whether the next round is to take the searches for extremes a step further.
    searches_extremes: bool,
    bounds: Bounds,
    /// The rows drawn from each part: first the common rows, and then each rare group's.
    sampled: Sizes,
    /// The fewest common rows that a round must ask for to be sure of adding any.
    least_step: u64,
    /// Whether drawing as many rows as there are would still not give exact sums, because joins follow only some of
    /// their matches or because rows are drawn with replacement.
    is_subsampled: bool,
    has_deadline: bool,
    sums: Sums,
    /// Set if the next round must start from empty sums, with the cost of what it must do before it draws rows.
    fresh_start: Option<f64>,
    /// For each term, the number that a threshold rule keeps between rounds.
    threshold_state: Vec<Option<f64>>,
}

/// What the rounds have added up. It is all discarded when the sample starts afresh with a new take-all stratum.
struct Sums {
    /// The sums of each group. The known groups come first.
    totals: Totals,
    /// The sums of all the groups together, if the bound is `OF TOTAL`.
    overall: Option<Totals>,
    /// For a confidence sequence: the sample size and the sampled sums after each round, of `totals` and of `overall`.
    history: [Vec<(u64, Vec<f64>)>; 2],
    /// For each finished group, the common rows that had been drawn when it finished.
    closed_at: Vec<Option<u64>>,
    /// The rows that were read with certainty.
    known_rows: u64,
    /// The exact number of rows in each group, and the terms whose totals those are. Both are empty if that is not known.
    sizes: (Vec<f64>, Vec<usize>),
    searches: Vec<Search>,
    /// For each slot of extremes, a raw value above which every row has been read, or NaN if it has no search.
    searched: Vec<f64>,
}

impl Sums {
    fn new(totals: Totals, overall: Option<Totals>) -> Self {
        Self {
            totals,
            overall,
            history: Default::default(),
            closed_at: Vec::new(),
            known_rows: 0,
            sizes: Default::default(),
            searches: Vec::new(),
            searched: Vec::new(),
        }
    }
}

impl<'a> SimpleRandomDesign<'a> {
    pub fn new(
        plan: &'a SimpleRandomPlan,
        cells: &'a Cells,
        request: EstimateOptions,
        memory: &Memory,
    ) -> Self {
        let keys = cells.estimands.keys().len();
        let measures = &cells.measures;
        let source = |(number, branch): (u64, &'a UnionBranch)| {
            Some(RowSource::new(
                branch,
                branch.scan.as_ref()?,
                cells,
                &request,
                mix(request.seed, number),
            ))
        };
        Self {
            plan,
            cells,
            request,
            keys,
            sources: (0..).zip(&plan.branches).filter_map(source).collect(),
            known: None,
            rare: RareGroups::default(),
            has_searched_unseen: false,
            may_change_frame: !request.is_method_forced,
            has_sought: false,
            suggests_strata: false,
            searches_extremes: false,
            bounds: Bounds::default(),
            sampled: Sizes::from_elem(0, 1),
            least_step: 0,
            is_subsampled: false,
            has_deadline: false,
            sums: Sums::new(Totals::new(measures, Vec::new(), memory), None),
            threshold_state: Vec::new(),
            fresh_start: Some(plan.startup_cost),
        }
    }

    /// The size of the population from which the common rows are drawn, over all the branches.
    fn common_rows(&self) -> u64 {
        self.sources.iter().map(|source| source.rows).sum()
    }

    /// Whether to assume that further rows will keep bringing new groups, because over a quarter of the rows so far
    /// did. That assumption is cautious, and is made only under a deadline.
    fn has_many_groups(&self) -> bool {
        self.has_deadline
            && self.keys > 0
            && self.sums.totals.keys.count() as u64 > self.sampled[0] / 4
    }

    /// Whether the query is grouped and has an `OF TOTAL` bound, which needs sums over all the groups together.
    fn is_relative_to_total(&self) -> bool {
        self.keys > 0 && self.request.goal.bound.of_total.is_some()
    }

    /// Recomputes `bounds` from the sources. A branch that is read in full has no known range.
    fn bound_rows(&mut self) {
        let is_whole = self.sources.len() < self.plan.branches.len();
        let each = if is_whole { Range::ANY } else { Range::NULL };
        let mut outer = Few::from_elem(each, self.cells.measures.arguments.len());
        for (source, scan) in
            self.sources.iter().filter_map(|source| Some((source, source.branch.scan.as_ref()?)))
        {
            outer
                .iter_mut()
                .zip(source.ranges(scan, true))
                .for_each(|(all, own)| *all = all.union(own));
        }
        let sampled = self.sources.iter().map(|source| source.bounds(self.keys));
        self.bounds = Bounds::new(&self.cells.measures, sampled, outer);
    }

    /// Extends each source's take-all stratum, by up to `rows` rows and `cost` nanoseconds. Returns whether any grew;
    /// the next round then reads the sample afresh without the stratum's rows. If the sum `is_skewed`, it also looks for size classes.
    async fn take_all(
        &mut self,
        rows: u64,
        cost: f64,
        is_skewed: bool,
        context: &Context,
    ) -> Result<bool> {
        let builds_indexes = context.task.time_left().is_none();
        let mut is_narrowed = false;
        for source in &mut self.sources {
            let limits = TakeAllLimits { rows, cost, builds_indexes };
            let classes = source.classes.len();
            let listed = source.listed.len();
            if is_skewed {
                source.find_classes(&self.cells.measures, true, &self.request, context).await?;
            }
            source.set_large_classes_aside(limits);
            let has_classes = source.classes.len() > classes || source.listed.len() > listed;
            let by_classes =
                has_classes.then(|| source.listed.len() as f64 * source.cost_per_drawn_row());
            if let Some(cost) = source.take_all(self.keys, limits, context).await?.or(by_classes) {
                *self.fresh_start.get_or_insert(0.0) += cost;
                is_narrowed = true;
            }
        }
        Ok(is_narrowed)
    }

    /// Runs the rows of `morsel_source` through a branch's pipeline, and returns each thread's sums. Rows whose keys are
    /// among the `ignored` ones are dropped.
    async fn sum_up(
        &self,
        (branch, prepared): (&UnionBranch, &Arc<Prepared>),
        morsel_source: Arc<dyn MorselSource>,
        ignored: Option<Arc<Vec<Vector>>>,
        context: &Context,
    ) -> Result<Vec<RunningSums>> {
        let measures = Arc::clone(&self.cells.measures);
        let centres = self.bounds.centres.clone();
        let reader = Arc::new(Reader {
            measures,
            keys: self.keys,
            centres,
            once: Few::from_slice(&branch.once),
        });
        let estimands = &self.cells.estimands;
        let flags = [prepared.repeats_rows(), self.sums.overall.is_some()];
        let sink = || {
            RunningSums::new(
                &reader,
                estimands.key_types(),
                ignored.clone(),
                flags,
                &context.memory,
            )
        };
        prepared.run(context, morsel_source, sink).await
    }

    /// As [`Self::sum_up`], and adds the rows to the sample's sums.
    ///
    /// `first_unit` is the number of the first of these rows in the whole sample, or `None` if they are read with
    /// certainty.
    async fn read(
        &mut self,
        pipeline: (&UnionBranch, &Arc<Prepared>),
        morsel_source: Arc<dyn MorselSource>,
        first_unit: Option<u64>,
        ignored: Option<Arc<Vec<Vector>>>,
        context: &Context,
    ) -> Result<()> {
        if morsel_source.rows() == 0 {
            return Ok(());
        }
        let mut sinks = self.sum_up(pipeline, morsel_source, ignored, context).await?;
        let overall = self.sums.overall.as_mut();
        self.sums.totals.absorb_sinks(overall, &mut sinks, Tally::finish, first_unit, context).await
    }

    /// Empties the sums, and reads all that is read with certainty: branches with no driving table, the tails, and the
    /// take-all stratum. `sizes` are those of the round that follows.
    async fn start(&mut self, sizes: &[u64], context: &Context) -> Result<()> {
        let measures = &self.cells.measures;
        let memory = &context.memory;
        if self.sampled[0] > 0 {
            self.bound_rows();
        }
        let is_capped = self.sources.iter().any(|source| source.chance_under_caps() < 1.0);
        // Caps are lifted if this round reads every row. Under a cap, or with replacement, even `N` draws do not give
        // exact sums.
        self.is_subsampled = (is_capped && sizes[0] < self.common_rows())
            || self.request.method.row_selection() == RowSelection::WithReplacement;
        self.sums = Sums::new(
            Totals::new(measures, self.cells.estimands.key_types(), memory),
            self.is_relative_to_total().then(|| Totals::new(measures, Vec::new(), memory)),
        );
        if let Some(known) = &self.known {
            self.sums.totals.add_groups(&known.keys, known.sizes.len())?;
        }
        if self.cells.has_extreme() {
            self.start_searches();
        }
        self.sampled.fill(0);
        let plan = self.plan;
        for branch in plan.branches.iter().filter(|branch| branch.scan.is_none()) {
            let prepared = branch.pipeline.prepare(context, &[]).await?;
            let morsel_source = branch.pipeline.morsel_source(context, &[]).await?;
            self.read((branch, &prepared), morsel_source, None, None, context).await?;
        }
        for index in 0..self.sources.len() {
            let source = &mut self.sources[index];
            source.rewind();
            let branch = source.branch;
            let prepared = Arc::clone(source.prepared());
            let listed = Arc::clone(&source.listed);
            let Some(scan) = &branch.scan else { continue };
            if source.counted > 0 {
                self.sums.totals.known[0] += source.counted as f64;
            }
            let tail = source.tail.map(|span| -> Arc<dyn MorselSource> {
                Arc::new(SpanSource::new(scan, vec![span], source.cost_per_row()))
            });
            let outliers = (!listed.is_empty())
                .then(|| AddressSource::of(scan, listed, source.cost_per_drawn_row()));
            for (is_tail, morsel_source) in [(true, tail), (false, outliers)] {
                if let Some(morsel_source) = morsel_source {
                    self.sums.known_rows += morsel_source.rows() as u64;
                    self.read((branch, &prepared), morsel_source, None, None, context).await?;
                }
                if is_tail {
                    self.count_known_groups();
                }
            }
        }
        Ok(())
    }

    /// The estimator for one group or, with `None`, for all the groups together.
    fn group(&self, group: Option<u32>) -> Group<'_> {
        let index = group.unwrap_or(0) as usize;
        let is_overall = group.is_none() && self.sums.overall.is_some();
        let totals = self.sums.overall.as_ref().filter(|_| is_overall).unwrap_or(&self.sums.totals);
        let frame = Frame {
            measures: &self.cells.measures,
            bounds: &self.bounds,
            method: self.request.method,
            is_subsampled: self.is_subsampled,
            has_whole_units: !self.plan.is_fractional,
            least_step: self.least_step,
        };
        let part = self.rare.part(index);
        let (rows, sampled) = match part {
            _ if group.is_some() && self.is_only_in_tail(index) => (0, 0),
            0 => (self.common_rows(), self.sampled[0]),
            _ => (self.rare.draws[part - 1].1.rows, self.sampled[part]),
        };
        let closed_at = self.sums.closed_at.get(index).copied().flatten();
        let (sizes, terms) = &self.sums.sizes;
        Group {
            history: &self.sums.history[usize::from(is_overall)],
            part,
            size: sizes.get(index).map(|&size| (size, &terms[..])),
            searched: &self.sums.searched,
            names_requests: self.known.is_some(),
            ..Group::new(
                frame,
                totals,
                index,
                rows,
                closed_at.map_or(sampled, |at| at.min(sampled)),
            )
        }
    }

    /// Prepares each branch's joins, finds the known groups, and bounds the values.
    async fn prepare_sources(&mut self, context: &Context) -> Result<()> {
        let mut listed_cost = 0.0;
        for source in &mut self.sources {
            source.prepare(context).await?;
            listed_cost += source.take_non_finite(&self.cells.measures)?;
        }
        self.fresh_start = Some(listed_cost);
        self.has_deadline = context.task.time_left().is_some();
        self.least_step = self.sources.iter().map(RowSource::least_step).sum();
        if self.keys > 0 && !self.cells.estimands.has_grouping_sets() {
            self.known = Box::pin(self.find_known_groups(context)).await?;
        }
        // A confidence sequence is valid only if the range of the values never changes, so outliers are set aside
        // now, before the first round, and not when they would start to pay.
        if self.request.method.interval_kind().is_sequence() {
            Box::pin(self.take_all(self.common_rows() / 8, f64::INFINITY, false, context)).await?;
        }
        self.bound_rows();
        if self.bounds.of_term.iter().any(|range| !range.is_bounded()) {
            for source in &mut self.sources {
                let measures = &self.cells.measures;
                let cost =
                    Box::pin(source.bound_by_classes(measures, &self.request, context)).await?;
                *self.fresh_start.get_or_insert(0.0) += cost;
            }
            self.bound_rows();
        }
        self.check_signs()
    }

    /// Draws and adds up the common rows that bring the sample to `sizes`, and then those of the rare groups.
    async fn draw_round(&mut self, sizes: &[u64], caution: f64, context: &Context) -> Result<()> {
        self.suggests_strata = false;
        if self.fresh_start.take().is_some() {
            self.start(sizes, context).await?;
        }
        let rows = self.common_rows();
        let ignored = self.ignored_keys();
        let grows = sizes[0] > self.sampled[0];
        for index in (0..self.sources.len()).filter(|_| grows) {
            let source = &mut self.sources[index];
            let branch = source.branch;
            let prepared = Arc::clone(source.prepared());
            let before = source.given;
            let morsel_source =
                source.grow_to(sizes[0], rows, self.has_deadline.then_some(caution));
            let drawn = source.given - before;
            let first_unit = self.sampled.iter().sum();
            // Only sampled rows are capped. Rows that are read with certainty add nothing to the variance, so the error
            // from subsampling their matches would go unreported.
            let cap_seed = self.is_subsampled.then(|| mix(self.request.seed, first_unit));
            let prepared = match cap_seed {
                Some(_) => Arc::new(Prepared { cap_seed, ..(*prepared).clone() }),
                None => prepared,
            };
            let added = morsel_source.rows();
            self.sampled[0] += drawn;
            self.sources[index].take_pairs_listed();
            self.read(
                (branch, &prepared),
                morsel_source,
                Some(first_unit),
                ignored.clone(),
                context,
            )
            .await?;
            self.sources[index].learn_from_round(added);
        }
        if sizes.len() > 1 {
            let more = (1..sizes.len())
                .map(|part| self.sampled[part]..sizes[part].max(self.sampled[part]));
            let source = &self.sources[0];
            let draws =
                self.rare.draws.iter().map(|(_, draw)| Arc::clone(draw)).zip(more).collect();
            let morsel_source =
                RowDraw::morsel_source(draws, &source.scan, source.cost_per_drawn_row());
            let branch = source.branch;
            let prepared = Arc::clone(source.prepared());
            let first_unit = self.sampled.iter().sum();
            (1..sizes.len())
                .for_each(|part| self.sampled[part] = self.sampled[part].max(sizes[part]));
            self.read((branch, &prepared), morsel_source, Some(first_unit), None, context).await?;
        }
        if std::mem::take(&mut self.searches_extremes) {
            Box::pin(self.search_extremes(context)).await?;
        }
        if self.request.method.interval_kind().is_sequence() {
            for (history, totals) in self
                .sums
                .history
                .iter_mut()
                .zip([Some(&self.sums.totals), self.sums.overall.as_ref()])
            {
                history.extend(totals.map(|totals| (self.sampled[0], totals.sampled.to_vec())));
            }
        }
        Ok(())
    }

    /// Draws from the rows of a narrow filter from now on, if they are listed. Returns whether the sample starts afresh.
    async fn try_seek(
        &mut self,
        required_size: &mut RequiredSampleSize,
        context: &Context,
    ) -> Result<bool> {
        let [source] = &mut self.sources[..] else { return Ok(false) };
        let Some(column) = source.narrow_column(&self.request, context)? else { return Ok(false) };
        if !source.seek(column, &self.request, context).await? {
            return Ok(false);
        }
        // The lists of the known groups have rows outside the new frame, but still show which groups there can be.
        self.known.iter_mut().for_each(|known| known.is_listed.fill(false));
        self.rare = RareGroups::default();
        self.least_step = source.least_step();
        self.has_sought = true;
        let pilot = PILOT_ROWS.min(source.rows);
        self.sampled = Sizes::from_elem(0, 1);
        self.fresh_start.get_or_insert(0.0);
        self.bound_rows();
        *required_size = RequiredSampleSize::at(Sizes::from_elem(pilot, 1));
        Ok(true)
    }

    /// Whether the range of the values calls for much of the sample, although enough rows pass to show their spread.
    fn is_skewed(&self, required_size: &RequiredSampleSize) -> bool {
        let passing: f64 =
            self.sums.totals.sampled.iter().step_by(self.cells.measures.slots()).sum();
        passing >= FEWEST_TELLING_ROWS
            && required_size.for_range as f64 >= HEAVY_TAIL_SHARE * required_size.wanted[0] as f64
    }

    /// Whether the only sum is heavy-tailed, and the rows with its largest values are listed.
    async fn gains_by_magnitudes(
        &self,
        required_size: &RequiredSampleSize,
        context: &Context,
    ) -> Result<bool> {
        let Some(argument) = self.plan.summed_argument else { return Ok(false) };
        let source = &self.sources[0];
        let passing = self.sums.totals.sampled[self.cells.measures.arguments[argument].first_term];
        if !self.is_skewed(required_size) || passing < LEAST_PASSING_SHARE * self.sampled[0] as f64
        {
            return Ok(false);
        }
        let classes = source.magnitudes_of(argument, &self.request, context).await?;
        Ok(classes
            .is_some_and(|found| found.listed_classes() > 1 && found.range_without(0).is_bounded()))
    }

    /// Changes to a better frame if the pilot shows one. Failing that, it adds a take-all stratum if the width of the
    /// range is what calls for more rows. Otherwise it stops adding to the groups that are finished.
    async fn narrow_or_close(
        &mut self,
        finished: &[u32],
        required_size: &mut RequiredSampleSize,
        budget: f64,
        context: &Context,
    ) -> Result<()> {
        if self.may_change_frame && self.cost_to(&required_size.wanted) > cost::LEAST_SAMPLING {
            self.may_change_frame = false;
            if Box::pin(self.try_seek(required_size, context)).await? {
                return Ok(());
            }
            self.suggests_strata =
                Box::pin(self.gains_by_magnitudes(required_size, context)).await?;
            if self.suggests_strata {
                return Ok(());
            }
        }
        let rereading: f64 =
            self.sources.iter().map(|source| source.cost_of(self.sampled[0] as f64)).sum();
        // The stratum must save about three times as many rows as it holds.
        let rows = (required_size.for_range / 3).min(required_size.now.iter().sum());
        let is_skewed = self.is_skewed(required_size)
            && self.cost_to(&required_size.wanted) > cost::LEAST_SAMPLING;
        let can_narrow = self.sources.iter().any(|source| source.can_narrow(&self.cells.measures));
        if self.request.method.lets_design_adapt()
            && rows > 0
            && can_narrow
            && Box::pin(self.take_all(rows, budget - rereading, is_skewed, context)).await?
        {
            *required_size = self.restart_sizes();
        } else if self.keys > 0
            && !self.is_relative_to_total()
            && !self.request.method.schedule().fixes_size()
        {
            self.close(finished, required_size.now[0] - self.sampled[0])?;
        }
        Ok(())
    }
}

impl SamplingDesign for SimpleRandomDesign<'_> {
    fn prepare<'a>(&'a mut self, context: &'a Context) -> Boxed<'a, ()> {
        Box::pin(self.prepare_sources(context))
    }

    fn suggests_another(&self) -> bool {
        self.suggests_strata
    }

    fn grow_to<'a>(
        &'a mut self,
        sizes: &'a [u64],
        caution: f64,
        context: &'a Context,
    ) -> Boxed<'a, ()> {
        Box::pin(self.draw_round(sizes, caution, context))
    }

    fn override_sizes(&mut self, required_size: &mut RequiredSampleSize) {
        if let Schedule::Threshold(test) = self.request.method.schedule() {
            *required_size = self.size_for_thresholds(test);
        }
        if self.request.is_systematic {
            systematic::limit_to_half(self, required_size);
        }
        if self.known.is_some() {
            self.choose_rare_groups(required_size);
            self.search_unseen_groups(required_size);
        }
        // The search comes last, when the sample has found its groups and a high value in each.
        if required_size.needs_extremes && !required_size.is_open {
            self.searches_extremes = true;
            required_size.is_open = true;
        }
    }

    fn adapt<'a>(
        &'a mut self,
        finished: &'a [u32],
        required_size: &'a mut RequiredSampleSize,
        budget: f64,
        context: &'a Context,
    ) -> Boxed<'a, ()> {
        Box::pin(self.narrow_or_close(finished, required_size, budget, context))
    }

    fn has_other_work(&self) -> bool {
        self.searches_extremes
    }

    fn has_finished_groups(&self) -> bool {
        self.sums.closed_at.iter().any(Option::is_some)
    }

    fn can_be_complete(&self) -> bool {
        !self.is_subsampled
    }
}

impl Component for SimpleRandomDesign<'_> {
    fn add_groups(&mut self, keys: &[Vector], count: usize) -> Result<Vec<u32>> {
        self.sums.totals.add_groups(keys, count)
    }
}

impl DesignCosts for SimpleRandomDesign<'_> {
    fn cost_to(&self, sizes: &[u64]) -> f64 {
        let more = |part: usize| {
            sizes[part].saturating_sub(if self.fresh_start.is_some() {
                0
            } else {
                self.sampled[part]
            }) as f64
        };
        let share = more(0) / self.common_rows().max(1) as f64;
        let is_whole = sizes[0] >= self.common_rows();
        let of_source = |source: &RowSource| {
            let slowdown = if is_whole { source.branch.uncapped_slowdown } else { 1.0 };
            slowdown * source.cost_of(share * source.rows as f64)
        };
        let common: f64 = self.sources.iter().map(of_source).sum();
        let rare = (1..sizes.len()).map(more).sum::<f64>() * self.sources[0].cost_per_drawn_row();
        let groups = self.sums.totals.keys.count() as f64;
        let sampled = self.sampled[0] as f64;
        let new_groups =
            if self.has_many_groups() { more(0) * (groups / sampled).min(1.0) } else { 0.0 };
        let cells = (groups + new_groups) * self.cells.outputs.len() as f64;
        let search = if self.searches_extremes { self.search_cost() } else { 0.0 };
        self.fresh_start.unwrap_or(0.0) + cost::ROUND + cells * cost::CELL + common + rare + search
    }

    /// The square root of the product of the joins' largest fan-outs, for the worst branch.
    fn pilot_risk(&self) -> f64 {
        let of_source = |source: &RowSource| {
            let joins = source
                .branch
                .pipeline
                .joins()
                .zip(&source.fanouts)
                .filter(|(join, _)| join.lists_pairs());
            joins.map(|(_, fanout)| fanout.max(1.0)).product::<f64>().sqrt()
        };
        self.sources.iter().map(of_source).fold(1.0, f64::max).min(MOST_PILOT_RISK)
    }

    fn least_exact_cost(&self) -> f64 {
        let counts = self
            .sums
            .totals
            .sampled
            .iter()
            .step_by(self.cells.measures.slots())
            .filter(|_| self.is_subsampled);
        let joined_per_row = counts.take(BATCH_ROWS).sum::<f64>() / self.sampled[0].max(1) as f64;
        let grouping = if self.has_many_groups() { cost::LEAST_EXACT_GROUP_LOOKUP } else { 0.0 };
        (cost::LEAST_EXACT_JOINED_ROW * joined_per_row + grouping) * self.common_rows() as f64
    }

    fn has_uneven_rows(&self) -> bool {
        self.sources.iter().any(|source| source.has_uneven_rows(true))
    }
}

impl Sample for SimpleRandomDesign<'_> {
    fn populations(&self) -> Sizes {
        [self.common_rows()]
            .into_iter()
            .chain(self.rare.draws.iter().map(|(_, draw)| draw.rows))
            .collect()
    }

    fn sizes(&self) -> Sizes {
        self.sampled.clone()
    }

    /// A row can be both drawn and in the take-all stratum, so the count is limited to the size of the tables.
    fn rows_read(&self) -> u64 {
        let stored = self.sources.iter().map(|source| source.scan.table.stored_rows()).sum();
        let skipped: u64 = self.sources.iter().map(|source| source.skipped_rows).sum();
        (self.sampled.iter().sum::<u64>() + self.sums.known_rows)
            .saturating_sub(skipped)
            .min(stored)
    }

    fn groups(&self) -> Few<u32, 4> {
        self.sums.totals.seen_groups()
    }

    fn keys_of(&self, groups: &[u32]) -> Vec<Vector> {
        self.sums.totals.keys.take(groups)
    }

    fn estimator(&self, group: Option<u32>) -> Box<dyn Estimator + '_> {
        Box::new(self.group(group))
    }

    fn bounds(&self) -> &Bounds {
        &self.bounds
    }

    fn max_missed_group_rows(&self, confidence: Confidence) -> u64 {
        if self.keys == 0 || self.bounds.heaviest() == 0.0 {
            return 0;
        }
        let caps =
            self.sources.iter().filter(|_| self.is_subsampled).map(RowSource::chance_under_caps);
        let chance = caps.fold(1.0, f64::min) * self.sampled[0] as f64 / self.common_rows() as f64;
        self.largest_missed_group(chance, confidence)
    }

    /// Asks for more rows of each rare group that has had no hit. An empty result would say little, so it also asks for
    /// more common rows until some group has been seen.
    fn require_size_for_unseen_groups(&self, required_size: &mut RequiredSampleSize) {
        for group in self.unseen_groups().map(|group| self.group(Some(group as u32))) {
            if group.part > 0 && group.sampled < group.rows {
                group.require_growth(f64::INFINITY, required_size);
            }
        }
        if !self.sums.totals.is_seen.contains(&true) {
            let all = self.group(None);
            Group {
                names_requests: all.names_requests,
                ..Group::new(all.frame, all.totals, usize::MAX, self.common_rows(), self.sampled[0])
            }
            .require_growth(f64::INFINITY, required_size);
        }
    }

    fn has_seen_every_group(&self) -> bool {
        if self.known.as_ref().is_some_and(|known| known.is_complete) {
            return self.unseen_groups().next().is_none();
        }
        let most_groups = |(index, source): (usize, &RowSource)| {
            let scan = source.branch.scan.as_ref()?;
            let each = self.key_exprs(index).iter().map(|key| source.most_values(key, scan));
            each.product::<Option<f64>>()
        };
        // The branches of a union could each have values that the others lack, so their bounds add up.
        let most: Option<f64> = self.sources.iter().enumerate().map(most_groups).sum();
        let seen = self.sums.totals.is_seen.iter().filter(|is_seen| **is_seen).count();
        self.sources.len() == self.plan.branches.len()
            && !self.cells.estimands.has_grouping_sets()
            && most.is_some_and(|most| most <= seen as f64)
    }

    fn shortcuts(&self) -> Shortcuts {
        Shortcuts {
            known_groups: self.known.as_ref().map_or(0, |known| known.sizes.len()),
            rare_groups: self.rare.draws.len(),
            has_listed_filter: self.has_sought,
        }
    }

    fn is_fractional(&self) -> bool {
        self.plan.is_fractional
    }
}
