//! Sampling whole keys, which is one-stage cluster sampling with the rows of each key as a cluster.
//!
//! An aggregate of groups, such as the mean total of a session, cannot be estimated from some rows of each group. So
//! keys are drawn uniformly from an index, all their rows are fetched, and the inner grouping is evaluated exactly for
//! them. What a key's groups add to the query's sums is its value `y`, and the interval is then that of a simple random
//! sample of keys. A distinct count is the same design, in which a key adds 1 if any of its rows passes.
//!
//! The population is the index's slots. An empty slot has the value zero, like a row that is filtered out.
//!
//! The files of this module are:
//!
//! - `plan`, which the planner fills in;
//! - `draw`, which finds the rows of the drawn keys;
//! - `sinks`, which evaluates the inner grouping;
//! - `ranges`, which bounds what one key can add.

mod draw;
mod plan;
mod ranges;
mod sinks;

pub use plan::{InnerGrouping, KeyPlan};

use super::combined::Component;
use super::expansion::{Frame, Group};
use super::{DesignCosts, Sample, SamplingDesign};
use crate::estimate::accumulate::bounds::Bounds;
use crate::estimate::accumulate::measures::Reader;
use crate::estimate::accumulate::running_sums::{RunningSums, Tally};
use crate::estimate::accumulate::totals::Totals;
use crate::estimate::interval::estimator::{Estimator, RequiredSampleSize};
use crate::estimate::summary::key_index::{KeyIndex, TableIndex};
use crate::estimate::summary::key_totals::{ColumnByKey, KeyTotals};
use crate::estimate::summary::obtain;
use crate::estimate::{Cells, EstimateOptions, Sizes};
use crate::expr::Range;
use crate::pipeline::Prepared;
use crate::{Boxed, Context, Expr, Few, Pipeline, cost};
use ballparkdb_catalog::{DataType, Memory, Permutation, Result, Scalar, Vector};
use ballparkdb_sampler::{Confidence, max_missed_rows};
use draw::{Chosen, KEY_SIZE, KeySource, keys_per_morsel};
use ranges::KeyLimits;
use sinks::{FirstMatch, PerKey};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

/// A search for each key's first match goes this many times as far into the key's rows with each pass.
const SEARCH_GROWTH: usize = 4;
/// Heavy keys are set aside if that is predicted to cut the remaining cost to this share.
const USEFUL_SAVING: f64 = 0.7;

/// The state of a sample of keys during one run.
pub(super) struct KeyDesign<'a> {
    plan: &'a KeyPlan,
    cells: &'a Cells,
    request: EstimateOptions,
    /// What the rounds need. It is `None` before they are prepared, and afterwards if an index is not ready.
    ready: Option<Ready>,
    bounds: Bounds,
    totals: Totals,
    /// The sums of all the groups together, if the bound is `OF TOTAL`.
    overall: Option<Totals>,
    /// The slots that have been drawn, and the rows that were read for them.
    sampled: u64,
    sampled_rows: u64,
    /// A key with more rows than this in some run is *heavy*. The heavy keys are a take-all stratum.
    most_rows: u32,
    heavy_rows: u64,
    /// Set if the next round must start from empty sums, with the cost of what it must do before it draws keys.
    fresh_start: Option<f64>,
}

struct Ready {
    keys: Arc<KeyIndex>,
    rows: Arc<Prepared>,
    outer: Option<Arc<Prepared>>,
    totals: Vec<(usize, KeyTotals)>,
}

impl<'a> KeyDesign<'a> {
    pub fn new(
        plan: &'a KeyPlan,
        cells: &'a Cells,
        request: EstimateOptions,
        memory: &Memory,
    ) -> Self {
        Self {
            plan,
            cells,
            request,
            ready: None,
            bounds: Bounds::default(),
            totals: Totals::new(&cells.measures, cells.estimands.key_types(), memory),
            overall: None,
            sampled: 0,
            sampled_rows: 0,
            most_rows: u32::MAX,
            heavy_rows: 0,
            fresh_start: Some(plan.startup_cost),
        }
    }

    fn ready(&self) -> &Ready {
        self.ready.as_ref().expect("prepared before the first round")
    }

    fn slots(&self) -> u64 {
        self.ready.as_ref().map_or(self.plan.keys as u64, |ready| ready.keys.index.slot_count())
    }

    fn is_grouped(&self) -> bool {
        !self.cells.estimands.keys().is_empty()
    }

    /// Whether the inner grouping only counts every row of each key, which the index has done already.
    fn counts_from_index(&self) -> bool {
        let KeyPlan { grouping: Some(inner), rows, scan, .. } = self.plan else { return false };
        let is_constant =
            |argument: &Expr| argument.as_constant().is_some_and(|value| *value != Scalar::Null);
        let mut calls = inner.aggregates.iter().zip(&rows.outputs);
        calls.all(|(call, argument)| call.is_plain_count() && is_constant(argument))
            && inner.dividing_keys == 0
            && rows.only_fetches()
            && scan.passes_all()
    }

    /// The argument whose first value settles all that a key adds, if there is one. That is so for a single distinct
    /// aggregate with no groups.
    fn settling_argument(&self) -> Option<usize> {
        let arguments = &self.plan.rows.outputs
            [..self.cells.measures.arguments.len().min(self.plan.rows.outputs.len())];
        let mut own =
            (0..arguments.len()).filter(|&at| arguments[at].as_constant() != Some(&Scalar::Null));
        own.next()
            .filter(|_| own.next().is_none() && self.plan.grouping.is_none() && !self.is_grouped())
    }

    /// The rows that a drawn slot is expected to cost.
    fn rows_per_slot(&self) -> f64 {
        let rows = self
            .ready
            .as_ref()
            .map_or(self.plan.scan.table.stored_rows(), |ready| ready.keys.index.keyed_rows());
        let all = rows.saturating_sub(self.heavy_rows) as f64 / self.slots().max(1) as f64;
        match () {
            _ if self.counts_from_index() => all.min(1.0),
            _ if self.settling_argument().is_none() => all,
            _ if self.sampled > 0 => self.sampled_rows as f64 / self.sampled as f64,
            _ => all.min(SEARCH_GROWTH as f64 / self.plan.selectivity),
        }
    }

    fn cost_per_slot(&self) -> f64 {
        let outer = self.plan.grouping.as_ref().map_or(0.0, |inner| inner.outer.cost_per_row);
        cost::DRAWN_KEY + outer + self.rows_per_slot() * self.plan.rows.cost_per_row
    }

    /// Finds the indexes and summaries, and builds the joins. Returns `None` if an index is not ready.
    async fn make_ready(&self, context: &Context) -> Result<Option<Ready>> {
        let KeyPlan { scan, key, rows, grouping, .. } = self.plan;
        let request = &self.request;
        let outer = grouping.as_ref().map(|inner| &inner.outer);
        let mut has_indexes = true;
        for (table, key) in
            rows.indexes().into_iter().chain(outer.into_iter().flat_map(|outer| outer.indexes()))
        {
            has_indexes &= obtain(TableIndex { key, is_essential: true }, &table, request, context)
                .await?
                .is_some();
        }
        // The totals come first, as building them builds the index too, which must not be done twice at once.
        let mut totals = Vec::new();
        let arguments = self.cells.measures.arguments.len();
        for column in grouping.iter().flat_map(|inner| self.plan.measured_columns(inner, arguments))
        {
            let summary = ColumnByKey { key: key.clone(), column };
            let Some(found) = obtain(summary, &scan.table, request, context).await?.flatten()
            else {
                return Ok(None);
            };
            totals.push((column, found));
        }
        let keys = obtain(key.clone(), &scan.table, request, context).await?.flatten();
        let Some(keys) = keys.filter(|_| has_indexes) else { return Ok(None) };

        let rows = match grouping.as_ref().filter(|_| self.counts_from_index()) {
            Some(inner) => {
                let mut outputs = rows.outputs.clone();
                outputs[..inner.aggregates.len()].fill(Expr::column(KEY_SIZE, DataType::BigInt));
                &Pipeline::new(
                    rows.source.clone(),
                    rows.operators.clone(),
                    outputs,
                    rows.cost_per_row,
                )
            }
            None => rows,
        };
        let outer = match outer {
            Some(outer) => Some(outer.prepare(context, &[]).await?),
            None => None,
        };
        Ok(Some(Ready {
            keys: keys.into(),
            rows: rows.prepare(context, &[]).await?,
            outer,
            totals,
        }))
    }

    /// The bounds if the keys with over `most_rows` rows in some run are set aside.
    fn bounds_within(&self, most_rows: u32) -> Bounds {
        let Ready { keys, rows, outer, totals } = self.ready();
        let of_keys = |most_rows| {
            let largest = keys.index.largest_fanout_within(most_rows);
            let limits = KeyLimits { plan: self.plan, rows, most_rows, largest, totals };
            limits.bounds(&self.cells.measures, outer.as_deref())
        };
        let sampled = of_keys(most_rows);
        let all =
            if most_rows == u32::MAX { sampled.ranges.clone() } else { of_keys(u32::MAX).ranges };
        Bounds::new(&self.cells.measures, [sampled], all)
    }

    fn source(
        &self,
        chosen: Chosen,
        window: std::ops::Range<usize>,
        rows_per_key: f64,
        caution: f64,
    ) -> Arc<KeySource> {
        let cost_per_row = self.plan.rows.cost_per_row;
        let cost_per_key = cost::DRAWN_KEY + rows_per_key * cost_per_row;
        Arc::new(KeySource {
            keys: Arc::clone(&self.ready().keys),
            scan: Arc::clone(&self.plan.scan),
            most_rows: self.most_rows,
            keys_per_morsel: keys_per_morsel(caution * cost_per_key),
            expected_rows: (chosen.count() as f64 * cost_per_key / cost_per_row) as usize,
            rows_read: 0.into(),
            unfinished: self.settling_argument().map(|_| Default::default()),
            chosen,
            window,
        })
    }

    /// Adds the rows of a source to the sums. Returns the origins of the keys that are settled by a first match.
    async fn read(
        &mut self,
        source: &Arc<KeySource>,
        first_unit: Option<u64>,
        context: &Context,
    ) -> Result<Vec<usize>> {
        let Ready { rows, outer, .. } = self.ready();
        let measures = Arc::clone(&self.cells.measures);
        let estimands = &self.cells.estimands;
        let once = Few::from_elem(outer.is_none(), measures.arguments.len());
        let reader = Arc::new(Reader {
            measures,
            keys: estimands.keys().len(),
            centres: self.bounds.centres.clone(),
            once,
        });
        let is_divided = self.plan.grouping.as_ref().is_none_or(|inner| inner.dividing_keys > 0);
        let flags = [
            is_divided || outer.as_ref().is_some_and(|outer| outer.repeats_rows()),
            self.overall.is_some(),
        ];
        let sums =
            || RunningSums::new(&reader, estimands.key_types(), None, flags, &context.memory);

        let mut settled = Vec::new();
        let mut sinks = Vec::new();
        let morsels = Arc::clone(source);
        if let Some((inner, outer)) = self.plan.grouping.as_ref().zip(outer.as_ref()) {
            let is_aggregated = self.counts_from_index();
            let sink = || {
                PerKey::new(
                    sums(),
                    inner,
                    outer,
                    is_aggregated,
                    source.keys_per_morsel,
                    &context.memory,
                )
            };
            for mut sink in rows.run(context, morsels, sink).await? {
                sink.close()?;
                sinks.push(sink.sums);
            }
        } else if let Some(argument) = self.settling_argument() {
            let sink = || FirstMatch { sums: sums(), argument, origins: Vec::new() };
            for sink in rows.run(context, morsels, sink).await? {
                settled.extend(sink.origins);
                sinks.push(sink.sums);
            }
        } else {
            sinks = rows.run(context, morsels, sums).await?;
        }
        self.totals
            .absorb_sinks(self.overall.as_mut(), &mut sinks, Tally::finish, first_unit, context)
            .await?;
        Ok(settled)
    }

    /// The places of the rows that are read of each key, if all are read in one pass.
    fn whole_window(&self) -> std::ops::Range<usize> {
        0..if self.counts_from_index() { 1 } else { usize::MAX }
    }

    /// The number of keys that the runs list as having over `most_rows` rows, and the rows that reading them takes.
    fn heavy_keys(&self, most_rows: u32) -> Option<(usize, u64)> {
        let (keys, rows) = self.ready().keys.index.count_heavier_than(most_rows)?;
        Some((keys, if self.counts_from_index() { keys as u64 } else { rows }))
    }

    /// Empties the sums, and reads the heavy keys.
    async fn start(&mut self, caution: f64, context: &Context) -> Result<()> {
        let measures = &self.cells.measures;
        self.totals = Totals::new(measures, self.cells.estimands.key_types(), &context.memory);
        let has_overall = self.is_grouped() && self.request.goal.bound.of_total.is_some();
        self.overall = has_overall.then(|| Totals::new(measures, Vec::new(), &context.memory));
        self.sampled = 0;
        self.sampled_rows = 0;
        if let Some((keys @ 1.., rows)) = self.heavy_keys(self.most_rows) {
            let source = self.source(
                Chosen::Heavy(keys),
                self.whole_window(),
                rows as f64 / keys as f64,
                caution,
            );
            self.read(&source, None, context).await?;
            self.heavy_rows = source.rows_read.load(Relaxed);
        }
        Ok(())
    }

    async fn draw_round(&mut self, size: u64, caution: f64, context: &Context) -> Result<()> {
        if self.fresh_start.take().is_some() {
            self.start(caution, context).await?;
        }
        let first = self.sampled;
        let order = Permutation::new(self.slots().max(1), self.request.seed);
        let mut chosen = Chosen::Drawn(order, first..size.max(first));
        let searches = self.settling_argument().is_some();
        let mut window = if searches { 0..SEARCH_GROWTH / 2 } else { self.whole_window() };
        while chosen.count() > 0 {
            let rows_per_key = if searches { window.len() as f64 } else { self.rows_per_slot() };
            let source = self.source(chosen, window.clone(), rows_per_key, caution);
            let mut settled = self.read(&source, Some(first), context).await?;
            self.sampled_rows += source.rows_read.load(Relaxed);

            // Only the keys that have had no match go on to further rows.
            let mut left = source
                .unfinished
                .as_ref()
                .map_or(Vec::new(), |all| std::mem::take(&mut *all.lock()));
            settled.sort_unstable();
            left.retain(|(origin, _)| settled.binary_search(origin).is_err());
            left.sort_unstable();
            chosen = Chosen::Again(left.into_iter().map(|(_, slot)| slot).collect());
            window = window.end..window.end.saturating_mul(SEARCH_GROWTH);
        }
        self.sampled = size.max(first);
        Ok(())
    }

    /// Sets the heaviest keys aside, if their share of the range calls for more keys than they have rows.
    fn set_heavy_keys_aside(&mut self, required_size: &mut RequiredSampleSize, budget: f64) {
        let wanted = required_size.wanted[0] as f64;
        let for_range = wanted.min(required_size.for_range as f64);
        let mut cheapest = USEFUL_SAVING * (wanted - self.sampled as f64) * self.cost_per_slot();
        if self.plan.grouping.is_none()
            || for_range < (1.0 - USEFUL_SAVING) * wanted
            || cheapest < cost::LEAST_SAMPLING
        {
            return;
        }
        let largest = self
            .ready()
            .keys
            .index
            .largest_fanout_within(self.most_rows)
            .min(self.most_rows.into());
        let mut best = None;
        // The limits are powers of two, as the totals by key are kept for such classes.
        for most_rows in
            (0..largest.next_power_of_two().trailing_zeros()).rev().map(|power| 1 << power)
        {
            let Some((_, rows)) = self.heavy_keys(most_rows) else { break };
            let reading = rows as f64 * self.plan.rows.cost_per_row;
            if reading > budget.min(cheapest) {
                break;
            }
            let bounds = self.bounds_within(most_rows);
            let ratio = |(new, old): (&Range, &Range)| new.width() / old.width();
            let narrowing =
                bounds.of_term.iter().zip(&self.bounds.of_term).map(ratio).fold(1.0, f64::min);
            let keys = (wanted - for_range * (1.0 - narrowing)).max(self.sampled as f64);
            let cost = reading + keys * self.cost_per_slot();
            if cost < cheapest {
                cheapest = cost;
                best = Some((most_rows, bounds, reading));
            }
        }
        if let Some((most_rows, bounds, reading)) = best {
            self.most_rows = most_rows;
            self.bounds = bounds;
            self.fresh_start = Some(reading);
            *required_size = RequiredSampleSize::at(self.sizes());
        }
    }

    fn group(&self, group: Option<u32>) -> Group<'_> {
        let frame = Frame {
            measures: &self.cells.measures,
            bounds: &self.bounds,
            method: self.request.method,
            is_subsampled: false,
            has_whole_units: !self.is_grouped(),
            least_step: 1,
        };
        let totals = self.overall.as_ref().filter(|_| group.is_none()).unwrap_or(&self.totals);
        Group::new(frame, totals, group.unwrap_or(0) as usize, self.slots(), self.sampled)
    }
}

impl SamplingDesign for KeyDesign<'_> {
    fn prepare<'a>(&'a mut self, context: &'a Context) -> Boxed<'a, ()> {
        Box::pin(async move {
            self.ready = self.make_ready(context).await?;
            if self.ready.is_some() {
                self.bounds = self.bounds_within(u32::MAX);
                self.fresh_start = Some(0.0);
            }
            Ok(())
        })
    }

    fn is_ready(&self) -> bool {
        self.ready.is_some()
    }

    fn grow_to<'a>(
        &'a mut self,
        sizes: &'a [u64],
        caution: f64,
        context: &'a Context,
    ) -> Boxed<'a, ()> {
        Box::pin(self.draw_round(sizes[0], caution, context))
    }

    fn adapt<'a>(
        &'a mut self,
        _: &'a [u32],
        required_size: &'a mut RequiredSampleSize,
        budget: f64,
        _: &'a Context,
    ) -> Boxed<'a, ()> {
        if self.request.method.lets_design_adapt() {
            self.set_heavy_keys_aside(required_size, budget);
        }
        Box::pin(async { Ok(()) })
    }
}

impl Component for KeyDesign<'_> {
    fn add_groups(&mut self, keys: &[Vector], count: usize) -> Result<Vec<u32>> {
        self.totals.add_groups(keys, count)
    }
}

impl DesignCosts for KeyDesign<'_> {
    fn cost_to(&self, sizes: &[u64]) -> f64 {
        let drawn = if self.fresh_start.is_some() { 0 } else { self.sampled };
        let more = sizes[0].saturating_sub(drawn) as f64;
        let cells = (self.totals.keys.count() * self.cells.outputs.len()) as f64;
        self.fresh_start.unwrap_or(0.0)
            + cost::ROUND
            + cells * cost::CELL
            + more * self.cost_per_slot()
    }

    /// A key that is far larger than the others takes longer, and may add more.
    fn has_uneven_rows(&self) -> bool {
        let largest = self.ready().keys.index.largest_fanout_within(self.most_rows);
        !self.counts_from_index()
            && self.settling_argument().is_none()
            && largest as f64 * self.plan.rows.cost_per_row > crate::limits::MORSEL_COST
    }
}

impl Sample for KeyDesign<'_> {
    fn populations(&self) -> Sizes {
        Sizes::from_elem(self.slots(), 1)
    }

    fn sizes(&self) -> Sizes {
        Sizes::from_elem(self.sampled, 1)
    }

    fn rows_read(&self) -> u64 {
        self.sampled_rows + self.heavy_rows
    }

    fn groups(&self) -> Few<u32, 4> {
        self.totals.seen_groups()
    }

    fn keys_of(&self, groups: &[u32]) -> Vec<Vector> {
        self.totals.keys.take(groups)
    }

    fn estimator(&self, group: Option<u32>) -> Box<dyn Estimator + '_> {
        Box::new(self.group(group))
    }

    fn bounds(&self) -> &Bounds {
        &self.bounds
    }

    /// The figure counts keys, as those are what this design draws.
    fn max_missed_group_rows(&self, confidence: Confidence) -> u64 {
        let is_open = self.is_grouped() && self.sampled < self.slots();
        if is_open {
            max_missed_rows(self.slots(), self.sampled as f64 / self.slots() as f64, confidence)
        } else {
            0
        }
    }

    fn has_seen_every_group(&self) -> bool {
        let keys = self
            .plan
            .rows
            .outputs
            .iter()
            .skip(self.cells.measures.arguments.len())
            .take(self.cells.estimands.keys().len());
        let most: Option<f64> = keys.map(|key| self.plan.scan.most_values(key)).product();
        self.plan.grouping.is_none()
            && !self.cells.estimands.has_grouping_sets()
            && most.is_some_and(|most| most <= self.groups().len() as f64)
    }

    fn require_size_for_unseen_groups(&self, required_size: &mut RequiredSampleSize) {
        if !self.totals.is_seen.contains(&true) {
            self.group(None).require_growth(f64::INFINITY, required_size);
        }
    }
}
