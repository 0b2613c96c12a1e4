//! Sampling rows that are held elsewhere. Their source puts each *unit* of rows in a slot by a hash, and gives the
//! sums over any run of slots. The sample is a run from a seeded slot on, and each round extends it.

use super::{DesignCosts, DesignPlan, Sample, SamplingDesign};
use crate::estimate::accumulate::bounds::Bounds;
use crate::estimate::accumulate::measures::Measures;
use crate::estimate::driver::EstimateRun;
use crate::estimate::interval::estimator::{Estimator, RequiredSampleSize};
use crate::estimate::interval::form::Form;
use crate::estimate::{Cells, Request};
use crate::expr::{Range, units};
use crate::limits::{SLICE_PILOT_ROWS, SLICE_REQUEST_COST, SLICE_ROW_COST};
use crate::sink::GroupKeys;
use crate::{Boxed, Context, Explain, Query, Rows};
use ballparkdb_catalog::{Chunk, Memory, Reservation, Result, Runner, Vector};
use ballparkdb_sampler::slice::Slice;
use ballparkdb_sampler::stopping::auto;
use ballparkdb_sampler::{Confidence, Goal, max_missed_rows};
use std::fmt::Debug;

/// Few enough that a hash of 32 bits fills each evenly.
pub const SLOTS: u64 = 1 << 30;

/// What a source must sum.
pub struct Terms {
    pub arguments: usize,
    /// Each is an argument and a power. It is zero where the argument is NULL.
    pub terms: Vec<(usize, usize)>,
    pub pairs: Vec<(usize, usize)>,
}

pub trait ClusterSource: Debug + Send + Sync {
    fn describe(&self) -> String;
    /// A row for each group, with its keys and then floats. Over its units, those are the sum of each term and of each
    /// pair's product, the least and greatest of each term, and the most rows.
    fn read<'a>(&'a self, slots: std::ops::Range<u64>, context: &'a Context) -> Boxed<'a, Rows>;
}

#[derive(Debug)]
pub struct ClusterPlan {
    pub source: Box<dyn ClusterSource>,
    pub name: String,
    /// About how many rows the source has. It only scales the sizes.
    pub rows: u64,
    /// The rows that a unit is known or suspected to have, which a sample may well not meet.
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

/// What an interval takes a unit to hold at most, for want of a known range.
#[derive(Clone, Debug)]
pub struct Assumption {
    pub rows: f64,
    /// An output, and the range of a unit's total of a value that it sums.
    pub totals: Vec<(usize, f64, f64)>,
}

impl Measures {
    pub fn to_terms(&self) -> Terms {
        let terms = self
            .arguments
            .iter()
            .enumerate()
            .flat_map(|(at, one)| (0..one.powers).map(move |power| (at, power)));
        Terms { arguments: self.arguments.len(), terms: terms.collect(), pairs: self.pairs.clone() }
    }
}

struct ClusterDesign<'a> {
    plan: &'a ClusterPlan,
    cells: &'a Cells,
    request: Request,
    /// The sample's size, in rows and in slots.
    size: u64,
    slots: u64,
    keys: GroupKeys,
    /// By group, and for all of them.
    sums: Vec<f64>,
    all: Vec<f64>,
    /// Each term's extremes in a unit, and the most rows of one, as seen so far.
    extremes: Vec<Range>,
    most_rows: f64,
    /// Its `of_term` are those, in a unit that may be heavier.
    bounds: Bounds,
    reservation: Reservation,
}

impl<'a> ClusterDesign<'a> {
    pub fn new(plan: &'a ClusterPlan, cells: &'a Cells, request: Request, memory: &Memory) -> Self {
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
            bounds: Bounds::new(measures, Vec::new(), vec![Range::ANY; measures.arguments.len()]),
            extremes: vec![Range::at(0.0); measures.terms],
            most_rows: 1.0,
            reservation: memory.open(),
        }
    }

    fn fraction(&self) -> f64 {
        self.slots as f64 / SLOTS as f64
    }

    fn heaviest(&self) -> f64 {
        self.most_rows.max(self.plan.heaviest_unit)
    }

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
        // The extremes of no rows mean nothing.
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
    fn pilot(&self, size: &dyn Fn(u64) -> u64) -> Vec<u64> {
        let rows = self.plan.rows;
        vec![if self.request.pilot.is_some() {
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
        SLICE_REQUEST_COST + SLICE_ROW_COST * sizes[0].saturating_sub(self.size) as f64
    }

    /// A first round is normally taken to be slow because our caches are cold. That does not apply to a server.
    fn pilot_risk(&self) -> f64 {
        0.25
    }
}

impl Sample for ClusterDesign<'_> {
    fn populations(&self) -> Vec<u64> {
        vec![self.plan.rows]
    }

    fn sizes(&self) -> Vec<u64> {
        vec![self.size]
    }

    fn rows_read(&self) -> u64 {
        self.size
    }

    fn groups(&self) -> Vec<u32> {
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

    fn ask_for_unseen_groups(&self, required_size: &mut RequiredSampleSize) {
        if self.keys.count() == 0 {
            self.estimator(None).ask_for_more(f64::INFINITY, required_size);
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

struct Group<'a> {
    sample: &'a ClusterDesign<'a>,
    sums: &'a [f64],
}

impl Group<'_> {
    /// `None` while no unit has given some term a value, as nothing is then known of its range.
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

    fn ask(&self, form: &Form, value: f64, goal: Goal, required_size: &mut RequiredSampleSize) {
        let Some(slice) = self.of_form(form) else {
            return self.ask_for_more(f64::INFINITY, required_size);
        };
        let rows = self.sample.plan.rows as f64;
        let (below, above) = slice.margins(goal.confidence);
        let hopeful = slice.fraction_for(value.abs() + below.max(above), goal);
        self.raise(rows * slice.fraction_for(value, goal), rows * hopeful, required_size);
    }

    fn ask_for_more(&self, factor: f64, required_size: &mut RequiredSampleSize) {
        self.raise(factor * self.sample.size as f64, 0.0, required_size);
    }
}
