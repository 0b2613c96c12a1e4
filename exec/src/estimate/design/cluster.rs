//! Cluster sampling of a table on another server, which computes the sums itself so that no rows are transferred.
//!
//! The server hashes each row's sampling key to one of [`SLOTS`] *slots*. The rows that share a key are always drawn
//! together, so they form one cluster, which is called a *unit* here. The sample is a range of slots that starts where
//! the seed says, and each round extends that range. Every unit thus has the same chance of being drawn, and totals are
//! Horvitz-Thompson estimates (see [`Slice`]).
//!
//! Unlike the local designs, this one has no certain range for the skewness rule. It assumes one from the units that it
//! has seen, and reports that [`Assumption`] so that the user can be warned.

use super::{DesignCosts, DesignPlan, Sample, SamplingDesign};
use crate::Few;
use crate::cost;
use crate::estimate::Sizes;
use crate::estimate::accumulate::bounds::Bounds;
use crate::estimate::accumulate::measures::Measures;
use crate::estimate::driver::EstimateRun;
use crate::estimate::interval::estimator::{Estimator, RequiredSampleSize};
use crate::estimate::interval::form::Form;
use crate::estimate::{Cells, EstimateOptions};
use crate::expr::{Range, units};
use crate::limits::SLICE_PILOT_ROWS;
use crate::sink::GroupKeys;
use crate::{Boxed, Context, Explain, Query, Rows};
use ballparkdb_catalog::{Chunk, Memory, Reservation, Result, Runner, Vector};
use ballparkdb_sampler::slice::Slice;
use ballparkdb_sampler::stopping::auto;
use ballparkdb_sampler::{Confidence, Goal, max_missed_rows};
use smallvec::smallvec;
use std::fmt::Debug;

/// The number of slots. There are few enough that a 32-bit hash fills them evenly.
pub const SLOTS: u64 = 1 << 30;

/// The sums that a [`ClusterSource`] must compute.
pub struct Terms {
    /// The number of distinct arguments that the aggregates have.
    pub arguments: usize,
    /// Each term, as the index of an argument and the power to raise it to. A term is zero where its argument is NULL.
    pub terms: Vec<(usize, usize)>,
    /// The pairs of terms whose products are summed.
    pub pairs: Vec<(usize, usize)>,
}

/// A remote table that can sum the rows in any range of slots.
pub trait ClusterSource: Debug + Send + Sync {
    /// The line that `EXPLAIN` shows for the source.
    fn describe(&self) -> String;
    /// Sums the units in these slots. Each term is first totalled within each unit and group.
    ///
    /// The result has a row for each group: its keys, and then these floats, each taken over the group's units:
    ///
    /// 1. the sum of each term's total;
    /// 2. for each pair of terms, the sum of the product of their totals;
    /// 3. for each term, its least and its greatest total;
    /// 4. the most rows in one unit.
    fn read<'a>(&'a self, slots: std::ops::Range<u64>, context: &'a Context) -> Boxed<'a, Rows>;
}

/// The plan of a cluster design.
#[derive(Debug)]
pub struct ClusterPlan {
    pub source: Box<dyn ClusterSource>,
    /// The table's name, for `EXPLAIN`.
    pub name: String,
    /// About how many rows the table has. This converts between sample sizes and slots; no estimate is scaled by it.
    pub rows: u64,
    /// The most rows that one unit is known or suspected to have. The sample may well miss that unit.
    pub heaviest_unit: f64,
}

impl DesignPlan for ClusterPlan {
    fn rows_total(&self) -> u64 {
        self.rows
    }

    fn rows_read_exactly(&self, _: &Query) -> u64 {
        self.rows
    }

    fn run<'a>(&'a self, run: EstimateRun<'a>) -> Boxed<'a, ()> {
        let design = ClusterDesign::new(self, &run.plan.cells, run.request, &run.context.memory);
        Box::pin(async move { run.driver(design).run().await })
    }

    fn explain(&self, _: &Cells, text: &mut Explain) {
        text.section(format!("sample {} ({} rows)", self.name, self.rows), |text| {
            text.line(self.source.describe())
        });
    }
}

/// The limits on one unit that the intervals assume, because no certain range is known.
#[derive(Clone, Debug)]
pub struct Assumption {
    /// The most rows that a unit is assumed to have.
    pub rows: f64,
    /// For each output that sums values: its index, and the least and greatest total that a unit is assumed to have.
    pub totals: Vec<(usize, f64, f64)>,
}

impl Measures {
    /// Describes these sums for a [`ClusterSource`].
    pub fn to_terms(&self) -> Terms {
        let terms = self
            .arguments
            .iter()
            .enumerate()
            .flat_map(|(at, one)| (0..one.powers).map(move |power| (at, power)));
        Terms { arguments: self.arguments.len(), terms: terms.collect(), pairs: self.pairs.clone() }
    }
}

/// The sums over the slots that have been read so far.
struct ClusterDesign<'a> {
    plan: &'a ClusterPlan,
    cells: &'a Cells,
    request: EstimateOptions,
    /// The sample's nominal size in rows. The number of rows that its slots really hold varies by chance.
    size: u64,
    /// The number of slots that have been read.
    slots: u64,
    keys: GroupKeys,
    /// The sums of each group, one group after another.
    sums: Vec<f64>,
    /// The same sums over all the groups together.
    all: Vec<f64>,
    /// For each term, the range of the totals that have been seen in one unit.
    extremes: Vec<Range>,
    /// The most rows that have been seen in one unit.
    most_rows: f64,
    /// The assumed bounds. Their `of_term` is `extremes`, scaled up to a unit of [`Self::heaviest`] rows.
    bounds: Bounds,
    reservation: Reservation,
}

impl<'a> ClusterDesign<'a> {
    pub fn new(
        plan: &'a ClusterPlan,
        cells: &'a Cells,
        request: EstimateOptions,
        memory: &Memory,
    ) -> Self {
        let measures = &cells.measures;
        let keys = GroupKeys::new(cells.estimands.key_types(), memory);
        Self {
            plan,
            cells,
            request,
            size: 0,
            slots: 0,
            sums: vec![0.0; keys.count() * measures.sums()],
            keys,
            all: vec![0.0; measures.sums()],
            bounds: Bounds::new(
                measures,
                Vec::new(),
                smallvec![Range::ANY; measures.arguments.len()],
            ),
            extremes: vec![Range::at(0.0); measures.terms],
            most_rows: 1.0,
            reservation: memory.open(),
        }
    }

    /// The chance that a unit is in the sample.
    fn fraction(&self) -> f64 {
        self.slots as f64 / SLOTS as f64
    }

    /// The most rows that a unit is assumed to have.
    fn heaviest(&self) -> f64 {
        self.most_rows.max(self.plan.heaviest_unit)
    }

    /// Adds a chunk of the result of [`ClusterSource::read`] to the sums, and widens the assumed bounds.
    fn add(&mut self, chunk: &Chunk) -> Result<()> {
        let (keys, numbers) = chunk.columns.split_at(self.cells.estimands.keys().len());
        let width = self.all.len();
        let (groups, _) = self.keys.find(&keys.iter().collect::<Vec<_>>(), chunk.rows)?;
        self.sums.resize(self.keys.count() * width, 0.0);
        for (slot, column) in numbers[..width].iter().enumerate() {
            for (&group, sum) in groups.iter().zip(column.floats()) {
                self.sums[group as usize * width + slot] += sum;
                self.all[slot] += sum;
            }
        }
        // A result row that summarises no rows has meaningless extremes, so it is skipped.
        let seen = |column: &Vector| {
            let rows = column.floats().iter().zip(numbers[numbers.len() - 1].floats());
            rows.filter(|(_, rows)| **rows > 0.0)
                .fold(Range::at(0.0), |range, (&one, _)| range.union(Range::at(one)))
        };
        for (range, ends) in self.extremes.iter_mut().zip(numbers[width..].chunks(2)) {
            *range = ends.iter().map(seen).fold(*range, Range::union);
        }
        self.most_rows = self.most_rows.max(seen(&numbers[numbers.len() - 1]).high);
        for argument in &self.cells.measures.arguments {
            self.extremes[argument.first_term] = Range::new(0.0, self.most_rows);
        }
        let scale = Range::at(self.heaviest() / self.most_rows);
        self.bounds.of_term = self.extremes.iter().map(|seen| seen.combine('*', scale)).collect();
        self.reservation.resize(size_of_val(&self.sums[..]))
    }

    /// Reads further slots until the sample's nominal size is `size` rows.
    async fn read_slots(&mut self, size: u64, context: &Context) -> Result<()> {
        let slots =
            (u128::from(size) * u128::from(SLOTS)).div_ceil(self.plan.rows.max(1).into()) as u64;
        let start = (self.request.seed % SLOTS + self.slots) % SLOTS;
        let end = start + slots.saturating_sub(self.slots);
        // The source reads only plain ranges, so a run that wraps past the last slot is two requests.
        for run in [start..end.min(SLOTS), 0..end.saturating_sub(SLOTS)]
            .into_iter()
            .filter(|run| !run.is_empty())
        {
            for chunk in self.plan.source.read(run, context).await?.chunks() {
                context.pause().await?;
                self.add(chunk)?;
            }
        }
        self.size = size;
        self.slots = slots.max(self.slots);
        Ok(())
    }
}

impl SamplingDesign for ClusterDesign<'_> {
    fn pilot(&self, size: &dyn Fn(u64) -> u64) -> Sizes {
        let rows = self.plan.rows;
        smallvec![if self.request.pilot.is_some() {
            size(rows)
        } else {
            SLICE_PILOT_ROWS.min(rows.div_ceil(4))
        }]
    }

    fn grow_to<'a>(&'a mut self, sizes: &'a [u64], _: f64, context: &'a Context) -> Boxed<'a, ()> {
        Box::pin(self.read_slots(sizes[0], context))
    }

    /// Each round sees the source as it is at that moment, so even all the slots together are no snapshot of it.
    fn can_be_complete(&self) -> bool {
        false
    }
}

impl DesignCosts for ClusterDesign<'_> {
    fn cost_to(&self, sizes: &[u64]) -> f64 {
        cost::REMOTE_REQUEST + cost::REMOTE_SAMPLED_ROW * sizes[0].saturating_sub(self.size) as f64
    }

    /// A first round is normally taken to be slow because our caches are cold. That does not apply to a server.
    fn pilot_risk(&self) -> f64 {
        0.25
    }
}

impl Sample for ClusterDesign<'_> {
    fn populations(&self) -> Sizes {
        smallvec![self.plan.rows]
    }

    fn sizes(&self) -> Sizes {
        smallvec![self.size]
    }

    fn rows_read(&self) -> u64 {
        self.size
    }

    fn groups(&self) -> Few<u32, 4> {
        (0..self.keys.count() as u32).collect()
    }

    fn keys_of(&self, groups: &[u32]) -> Vec<Vector> {
        self.keys.take(groups)
    }

    /// In the sums over all groups, a unit with rows in several groups counts as several units. Those sums only scale
    /// a bound `OF TOTAL`, so the error in their variance does no harm.
    fn estimator(&self, group: Option<u32>) -> Box<dyn Estimator + '_> {
        let width = self.all.len();
        let sums =
            group.map_or(&self.all[..], |group| &self.sums[group as usize * width..][..width]);
        Box::new(Group { sample: self, sums })
    }

    fn bounds(&self) -> &Bounds {
        &self.bounds
    }

    fn max_missed_group_rows(&self, confidence: Confidence) -> u64 {
        let rows = self.plan.rows;
        let each = self.heaviest() as u64;
        match self.cells.estimands.keys() {
            [] => 0,
            _ => rows.min(each * max_missed_rows(rows / each, self.fraction(), confidence)).max(1),
        }
    }

    fn require_size_for_unseen_groups(&self, required_size: &mut RequiredSampleSize) {
        if self.keys.count() == 0 {
            self.estimator(None).require_growth(f64::INFINITY, required_size);
        }
    }

    fn assumption(&self) -> Option<Assumption> {
        let mut totals = Vec::new();
        for (output, cell) in self.cells.all() {
            let arguments = cell
                .aggregates
                .iter()
                .filter_map(|&one| self.cells.aggregates[one].as_ref()?.argument());
            let summed =
                arguments.map(|one| &self.cells.measures.arguments[one]).find(|one| one.powers > 1);
            totals.extend(output.zip(summed).map(|(output, argument)| {
                let Range { low, high, .. } = self.bounds.of_term[argument.first_term + 1];
                (output, low / units(argument.ty), high / units(argument.ty))
            }));
        }
        Some(Assumption { rows: self.heaviest(), totals })
    }
}

/// The estimator for one group, or for all of them together.
struct Group<'a> {
    sample: &'a ClusterDesign<'a>,
    sums: &'a [f64],
}

impl Group<'_> {
    /// The sums of a form's values, with their assumed range. Returns `None` if every unit so far has given the form's
    /// terms zero, because nothing is then known about that range.
    fn of_form(&self, form: &Form) -> Option<Slice> {
        let measures = self.measures();
        let sample = self.sample;
        let mut range = Range::at(0.0);
        for &(term, c) in form.coefficients() {
            let own = sample.bounds.of_term[term];
            range = range.combine('+', own.combine('*', Range::at(c)));
        }
        (range.width() > 0.0).then(|| Slice {
            fraction: sample.fraction(),
            units: (sample.size as f64 / sample.most_rows).max(1.0),
            squares: measures.squares(form, &self.sums[measures.terms..]).max(0.0),
            least: range.low,
            most: range.high,
        })
    }

    /// Asks for a round on the way to `wanted` rows. `least` is the optimistic size.
    fn raise(&self, wanted: f64, least: f64, required_size: &mut RequiredSampleSize) {
        let ClusterDesign { size, plan, .. } = self.sample;
        required_size.raise(0, auto::towards(wanted, *size, plan.rows), least as u64);
    }
}

impl Estimator for Group<'_> {
    fn measures(&self) -> &Measures {
        &self.sample.cells.measures
    }

    fn bounds(&self) -> &Bounds {
        &self.sample.bounds
    }

    fn total(&self, term: usize) -> f64 {
        self.sums[term] / self.sample.fraction()
    }

    fn certain(&self, term: usize) -> Range {
        let is_count = self.measures().is_count(term);
        Range::new(if is_count { self.sums[term] } else { f64::NEG_INFINITY }, f64::INFINITY)
    }

    fn seen(&self, term: usize) -> f64 {
        self.sums[term]
    }

    fn share(&self, _: usize) -> Option<f64> {
        None
    }

    fn margins(&self, form: &Form, goal: Goal) -> (f64, f64) {
        self.of_form(form)
            .map_or((f64::INFINITY, f64::INFINITY), |slice| slice.margins(goal.confidence))
    }

    fn require_size(
        &self,
        form: &Form,
        value: f64,
        goal: Goal,
        required_size: &mut RequiredSampleSize,
    ) {
        let Some(slice) = self.of_form(form) else {
            return self.require_growth(f64::INFINITY, required_size);
        };
        let rows = self.sample.plan.rows as f64;
        let (below, above) = slice.margins(goal.confidence);
        let hopeful = slice.fraction_for(value.abs() + below.max(above), goal);
        self.raise(rows * slice.fraction_for(value, goal), rows * hopeful, required_size);
    }

    fn require_growth(&self, factor: f64, required_size: &mut RequiredSampleSize) {
        self.raise(factor * self.sample.size as f64, 0.0, required_size);
    }
}
