//! A sample for unit tests, whose values are listed and not drawn, so that every interval can be worked out by hand.
//!
//! It stands for a simple random sample of a table with one `DOUBLE` column `x`. The sampled rows that are not listed
//! are those that the query's filter rejected.

use super::answer::{Answer, Assessment};
use super::builder::{GroupIntervals, IntervalBuilder};
use super::estimator::{Estimator, RequiredSampleSize};
use super::form::Form;
use super::formula::Subject;
use super::ranking::Ranking;
use crate::Few;
use crate::Scratch;
use crate::aggregate::AggregateFunction;
use crate::estimate::Sizes;
use crate::estimate::accumulate::bounds::{Bounds, RowBounds};
use crate::estimate::accumulate::measures::Measures;
use crate::estimate::design::Sample;
use crate::estimate::{Cells, Estimands, EstimateOptions};
use crate::expr::Range;
use crate::{ColumnId, Context, Expr, Order, SortKey};
use ballparkdb_catalog::{DataType, Memory, Result, Vector};
use ballparkdb_sampler::{Bound, Confidence, Goal, Method, Moments, Population, max_missed_rows};
use ballparkdb_scheduler::{Scheduler, SystemClock, Urgency};
use smallvec::smallvec;
use std::sync::Arc;

/// The table's rows, `N`, and the sample's, `m`.
pub const ROWS: u64 = 1_000_000;
pub const SAMPLED: u64 = 10_000;

/// A request for this relative error at 95% confidence.
pub fn within(error: f64) -> EstimateOptions {
    EstimateOptions {
        goal: Goal { bound: Bound::relative(error), confidence: Confidence::new(0.95).unwrap() },
        method: Method::DEFAULT,
        pilot: None,
        is_systematic: false,
        has_seed: true,
        seed: 0,
        is_method_forced: false,
    }
}

/// Fails unless the two are equal to about six digits.
#[track_caller]
pub fn assert_near(found: f64, expected: f64) {
    assert!((found - expected).abs() <= 1e-6 * expected.abs(), "{found} is not {expected}");
}

/// A select list of these aggregates of `x`, with no `GROUP BY`.
pub fn select(names: &[&str]) -> Estimands {
    let apply = |name: &&str| AggregateFunction::named(name)?.apply(DataType::Double, false, 0.0);
    let aggregates: Vec<_> = names.iter().map(|name| apply(name).unwrap()).collect();
    let columns: Vec<Expr> =
        (1..).zip(&aggregates).map(|(id, one)| Expr::column(ColumnId(id), one.returns)).collect();
    Estimands {
        aggregates,
        outputs: columns.clone(),
        columns,
        scalars: Vec::new(),
        having: None,
        order: Order::default(),
        is_estimated: vec![true; names.len()],
        grouping_sets: Vec::new(),
    }
}

/// `SELECT count(x) … GROUP BY key ORDER BY 1 DESC`, with this `LIMIT`.
pub fn largest_counts(limit: Option<u64>) -> Estimands {
    let mut estimands = select(&["count"]);
    estimands.columns.push(Expr::column(ColumnId(2), DataType::BigInt));
    let keys = vec![SortKey { output: 0, descending: true, nulls_first: false }];
    Estimands { order: Order { keys, limit, ..Order::default() }, ..estimands }
}

/// Lists each value as many times as its count says.
pub fn repeated(counts: &[(f64, usize)]) -> Vec<f64> {
    counts.iter().flat_map(|&(value, count)| vec![value; count]).collect()
}

pub struct Fixture {
    pub cells: Cells,
    bounds: Bounds,
    /// The table's rows.
    rows: u64,
    /// The sampled values of each group.
    groups: Vec<Vec<f64>>,
    scratch: Scratch,
}

impl Fixture {
    /// A sample of [`SAMPLED`] out of so many `rows`, in which `x` is known to lie in `range`.
    pub fn new(estimands: Estimands, range: Range, rows: u64, groups: Vec<Vec<f64>>) -> Arc<Self> {
        let x = Expr::column(ColumnId(0), DataType::Double);
        let arguments = vec![x; estimands.aggregates.len()];
        let cells = estimands.compile(&arguments).unwrap();
        let row = RowBounds { ranges: smallvec![range], heaviest: 1.0, once: smallvec![false] };
        let bounds = Bounds::new(&cells.measures, [row], smallvec![range]);
        Arc::new(Self { cells, bounds, rows, groups, scratch: Scratch::default() })
    }

    /// An ungrouped sample out of [`ROWS`] rows, in which `x` is known to lie from 0 to 10.
    pub fn of_values(estimands: Estimands, values: Vec<f64>) -> Arc<Self> {
        Self::new(estimands, Range::new(0.0, 10.0), ROWS, vec![values])
    }

    /// A sample out of [`ROWS`] rows, with so many rows in each group.
    pub fn of_hits(estimands: Estimands, hits: &[usize]) -> Arc<Self> {
        let groups = hits.iter().map(|&hits| vec![1.0; hits]).collect();
        Self::new(estimands, Range::new(0.0, 1.0), ROWS, groups)
    }

    /// Calls `test` with the first group.
    pub fn with_subject<T>(&self, test: impl FnOnce(Subject) -> T) -> T {
        test(Subject { estimator: &*self.estimator(Some(0)), inputs: &[] })
    }

    fn builder<'a>(&'a self, request: &'a EstimateOptions) -> IntervalBuilder<'a> {
        IntervalBuilder {
            cells: &self.cells,
            sample: self,
            request,
            scalars: &[],
            corrects_bias: false,
            scratch: &self.scratch,
        }
    }

    pub fn rank(self: &Arc<Self>, request: EstimateOptions) -> (Box<GroupIntervals>, Ranking) {
        let this = Arc::clone(self);
        run(|context| async move {
            let intervals = this.builder(&request).build(&context).await?;
            let ranking = Ranking::new(&intervals, &this.cells.estimands, &context).await?;
            Ok((intervals, ranking))
        })
    }

    pub fn assess(self: &Arc<Self>, request: EstimateOptions) -> (Answer, Assessment) {
        let this = Arc::clone(self);
        run(|context| async move { this.builder(&request).assess(&context).await })
    }
}

/// Runs some work as a task, and waits for its result.
fn run<T: Send + 'static, F>(work: impl FnOnce(Context) -> F) -> T
where
    F: Future<Output = Result<T>> + Send + 'static,
{
    let scheduler = Scheduler::new(1, None, SystemClock::default());
    let work = |task| work(Context { task, memory: Memory::new(usize::MAX) });
    scheduler.start(Urgency::default(), true, work).unwrap().wait().unwrap().unwrap()
}

impl Sample for Fixture {
    fn populations(&self) -> Sizes {
        smallvec![self.rows]
    }

    fn sizes(&self) -> Sizes {
        smallvec![SAMPLED]
    }

    fn rows_read(&self) -> u64 {
        SAMPLED
    }

    fn groups(&self) -> Few<u32, 4> {
        (0..self.groups.len() as u32).collect()
    }

    /// A group's key is its number.
    fn keys_of(&self, groups: &[u32]) -> Vec<Vector> {
        let numbers: Vec<i64> = groups.iter().map(|&group| group.into()).collect();
        vec![numbers.into(); self.cells.estimands.keys().len()]
    }

    fn estimator(&self, group: Option<u32>) -> Box<dyn Estimator + '_> {
        let values =
            group.map_or_else(|| self.groups.concat(), |group| self.groups[group as usize].clone());
        Box::new(Group { sample: self, values })
    }

    fn bounds(&self) -> &Bounds {
        &self.bounds
    }

    fn max_missed_group_rows(&self, confidence: Confidence) -> u64 {
        match self.cells.estimands.keys() {
            [] => 0,
            _ => max_missed_rows(self.rows, SAMPLED as f64 / self.rows as f64, confidence),
        }
    }
}

/// The estimator for one group. It evaluates a form on each value, where the real designs keep sums of products.
struct Group<'a> {
    sample: &'a Fixture,
    values: Vec<f64>,
}

impl Group<'_> {
    fn of_form(&self, form: &Form) -> (Population, Moments) {
        let mut moments = Moments { rows: SAMPLED, ..Moments::default() };
        for value in &self.values {
            // There is only one argument, so a term's number is its power.
            let x = value - self.bounds().centres[0];
            let y: f64 = form.coefficients().iter().map(|&(term, c)| c * x.powi(term as i32)).sum();
            moments.sum += y;
            moments.squares += y * y;
        }
        let range = self.bounds().of_form(self.measures(), form);
        let population = Population {
            rows: self.sample.rows,
            least: range.low,
            most: range.high,
            known: 0.0,
            binary: false,
            subsampled: false,
        };
        (population, moments)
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
        self.seen(term) * self.sample.rows as f64 / SAMPLED as f64
    }

    fn certain(&self, term: usize) -> Range {
        let (population, moments) = self.of_form(&Form::of_term(term));
        let (low, high) = population.certain(moments);
        Range::new(low, high)
    }

    fn seen(&self, term: usize) -> f64 {
        self.of_form(&Form::of_term(term)).1.sum
    }

    fn share(&self, _: usize) -> Option<f64> {
        None
    }

    fn margins(&self, form: &Form, goal: Goal) -> (f64, f64) {
        let (population, moments) = self.of_form(form);
        let interval = population.interval(moments, goal.confidence);
        (interval.value - interval.low, interval.high - interval.value)
    }

    fn require_size(
        &self,
        form: &Form,
        value: f64,
        goal: Goal,
        required_size: &mut RequiredSampleSize,
    ) {
        let (mut population, moments) = self.of_form(form);
        // A relative bound applies to `value`, and not to the form's own total.
        population.known = value - population.estimate(moments);
        required_size.raise(0, Method::DEFAULT.next_size(&population, moments, goal), 0);
    }

    fn require_growth(&self, factor: f64, required_size: &mut RequiredSampleSize) {
        required_size.raise(0, Method::DEFAULT.grow_by(factor, SAMPLED, self.sample.rows), 0);
    }

    fn extremes(&self, _: usize) -> Range {
        self.values.iter().map(|&value| Range::at(value)).fold(Range::NULL, Range::union)
    }
}
