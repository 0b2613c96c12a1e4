//! Stratified sampling: the driving table is divided into strata, and each is sampled at its own rate.
//!
//! The strata are either partitions of the table in load order, or the regions of a sample that is tuned to a workload;
//! `split` makes them. Drawn rows go through the same pipeline as in simple random sampling, and `estimator` combines
//! the strata's sums into totals and margins.
//!
//! A round does not run the pipeline once for each stratum. It passes the new rows of many strata through together, one
//! stratum after another, so a row's stratum follows from its number in the pass. The stratum then acts as one more
//! `GROUP BY` key. The rows of one group in one stratum are called a *subgroup*.

mod estimator;
mod split;

use super::row_source::RowSource;
use super::{DesignCosts, Sample, SamplingDesign};
use crate::Few;
use crate::cost;
use crate::estimate::Sizes;
use crate::estimate::accumulate::bounds::{Bounds, RowBounds};
use crate::estimate::accumulate::measures::Reader;
use crate::estimate::accumulate::running_sums::RunningSums;
use crate::estimate::accumulate::totals::Totals;
use crate::estimate::interval::estimator::{Estimator, RequiredSampleSize};
use crate::estimate::summary::magnitudes::classes;
use crate::estimate::{Cells, EstimateOptions, SimpleRandomPlan, Split};
use crate::expr::Range;
use crate::kernels::kept_rows;
use crate::pipeline::Prepared;
use crate::scan::{BlockDraw, MorselSource, RowDraw, SpanSource};
use crate::sink::{Flow, GroupKeys, Sink};
use crate::{Batch, Boxed, ColumnId, Context, Expr, Pipeline};
use ballparkdb_catalog::{DataType, Memory, Result, Vector};
use ballparkdb_sampler::{Confidence, max_missed_rows};
use estimator::Group;
pub use split::{StrataPlan, Stratifier};
use std::sync::Arc;

/// The id of the column that holds a row's stratum. No column of a plan has this id.
const STRATUM: ColumnId = ColumnId(u32::MAX - 2);

/// The index of an argument, and some of its size classes.
type LargeClasses = (usize, Arc<[i64]>);

/// How a stratum's rows are drawn: in blocks of adjacent rows, or singly.
enum Draw {
    Blocks(BlockDraw),
    Rows(Arc<RowDraw>),
}

/// One stratum, and the state of its sample.
struct Stratum {
    draw: Draw,
    rows: u64,
    sampled: u64,
    /// The stratum's size in a tuned sample, or its number of rows for a partition. The pilot is allocated in
    /// proportion to this.
    designed: f64,
    /// The fewest rows that the pilot draws from the stratum.
    least: u64,
    /// How much one row of this stratum can add to each sum.
    bounds: Bounds,
}

/// The strata of one run, and the sums over their sampled rows.
pub(crate) struct StratifiedDesign<'a> {
    design: &'a SimpleRandomPlan,
    plan: &'a StrataPlan,
    cells: &'a Cells,
    request: EstimateOptions,
    source: RowSource<'a>,
    strata: Vec<Stratum>,
    /// An argument, and the size classes of it that are strata of their own.
    large_classes: Option<LargeClasses>,
    /// How much one row of any stratum can add to each sum.
    bounds: Bounds,
    /// The sums of each subgroup.
    totals: Totals,
    /// Numbers the query's own groups, whose keys do not include the stratum.
    groups: GroupKeys,
    /// The subgroups of each group, each as its stratum and its number in `totals`.
    subgroups_of: Vec<Vec<(usize, usize)>>,
    /// For each term, the range of what all the unread rows together can add.
    unread: Vec<Range>,
}

/// A sink that adds each row's stratum as a column, and passes the rows on to the running sums.
struct Tagging {
    sums: RunningSums,
    /// The pipeline's outputs, with the stratum inserted after the keys.
    outputs: Arc<[Expr]>,
    /// The column that holds the number, in this pass, of the sampled row that a joined row came from.
    origin: ColumnId,
    /// Each stratum of this pass, with the number of rows in the pass up to that stratum's end.
    ends: Arc<[(usize, u64)]>,
    /// The rows to drop, as they belong to strata that are not in this pass.
    dropped: Option<LargeClasses>,
}

impl Sink for Tagging {
    fn consume(&mut self, morsel: usize, mut batch: Batch, _: &[Expr]) -> Result<Flow> {
        if let Some((argument, dropped)) = &self.dropped {
            let classes = classes(&*self.outputs[*argument].eval_rows(&batch)?);
            let smallest = dropped.iter().map(|class| class.abs()).min().unwrap_or(i64::MAX);
            let is_kept = |(row, class): (usize, &i64)| {
                class.abs() < smallest || classes.is_null(row) || !dropped.contains(class)
            };
            let mask: Vec<u8> =
                classes.ints().iter().enumerate().map(is_kept).map(u8::from).collect();
            let all = batch.columns.iter().map(|column| column.0).collect();
            batch = batch.select(&kept_rows(&mask), &all);
        }
        let stratum = |&origin: &i64| {
            self.ends[self.ends.partition_point(|end| end.1 <= origin as u64)].0 as i64
        };
        let strata: Vec<i64> = batch.column(self.origin).ints().iter().map(stratum).collect();
        self.sums.consume(morsel, batch.with(STRATUM, strata.into()), &self.outputs)
    }
}

/// The types of a subgroup's keys: those of the `GROUP BY`, and then the stratum's number.
fn subgroup_key_types(cells: &Cells) -> Vec<DataType> {
    cells.estimands.key_types().into_iter().chain([DataType::BigInt]).collect()
}

impl<'a> StratifiedDesign<'a> {
    pub fn new(
        design: &'a SimpleRandomPlan,
        plan: &'a StrataPlan,
        cells: &'a Cells,
        request: EstimateOptions,
        memory: &Memory,
    ) -> Self {
        let branch = &design.branches[0];
        let scan = branch.scan.as_ref().expect("strata are planned only for a table");
        let groups = GroupKeys::new(cells.estimands.key_types(), memory);
        Self {
            design,
            plan,
            cells,
            request,
            source: RowSource::new(branch, scan, cells, &request, request.seed),
            strata: Vec::new(),
            large_classes: None,
            bounds: Bounds::default(),
            totals: Totals::new(&cells.measures, subgroup_key_types(cells), memory),
            subgroups_of: vec![Vec::new(); groups.count()],
            groups,
            unread: Vec::new(),
        }
    }

    /// The number of `GROUP BY` keys.
    fn keys(&self) -> usize {
        self.cells.estimands.keys().len()
    }

    /// The bounds on rows whose arguments lie in `ranges`. `outer` has the arguments' ranges over the whole table.
    fn bounds_for(&self, ranges: Few<Range>, outer: Few<Range>) -> Bounds {
        let source = &self.source;
        let once = self.source.branch.once.clone();
        let heaviest = source.heaviest(self.keys(), &source.fanouts);
        Bounds::new(
            &self.cells.measures,
            [RowBounds { ranges, heaviest, once: once.into() }],
            outer,
        )
    }

    /// Runs the pipeline over `morsel_source`, and adds its rows to the sums. `sizes` lists the strata in the order in
    /// which the source gives their rows, each with its number of rows. Rows in the `dropped` classes add nothing.
    async fn read(
        &mut self,
        morsel_source: Arc<dyn MorselSource>,
        sizes: Vec<(usize, u64)>,
        dropped: Option<LargeClasses>,
        context: &Context,
    ) -> Result<()> {
        let branch = self.source.branch;
        let origin = self.source.scan.origin;
        let mut end = 0;
        let ends = sizes.into_iter().map(|(stratum, rows)| {
            end += rows;
            (stratum, end)
        });
        let ends: Arc<[_]> = ends.collect();
        let Pipeline { source, operators, outputs, cost_per_row, .. } = &*branch.pipeline;
        let mut outputs = outputs.clone();
        outputs.push(Expr::column(origin, DataType::BigInt));
        let plan = Pipeline::new(source.clone(), operators.clone(), outputs.clone(), *cost_per_row);
        let prepared = Arc::new(Prepared { plan, ..(**self.source.prepared()).clone() });
        outputs.insert(branch.once.len() + self.keys(), Expr::column(STRATUM, DataType::BigInt));

        let measures = Arc::clone(&self.cells.measures);
        let centres = self.bounds.centres.clone();
        let reader = Arc::new(Reader {
            measures,
            keys: self.keys() + 1,
            centres,
            once: Few::from_slice(&branch.once),
        });
        let outputs = Arc::from(outputs);
        let flags = [prepared.repeats_rows(), false];
        let cells = self.cells;
        let sink = || Tagging {
            sums: RunningSums::new(
                &reader,
                subgroup_key_types(cells),
                None,
                flags,
                &context.memory,
            ),
            outputs: Arc::clone(&outputs),
            origin,
            ends: Arc::clone(&ends),
            dropped: dropped.clone(),
        };
        let sinks = prepared.run(context, morsel_source, sink).await?.into_iter();
        let (keys, sums): (Vec<_>, Vec<_>) =
            sinks.map(|mut sink| (sink.sums.keys, sink.sums.by_group.finish())).unzip();
        let known = self.totals.keys.count();
        self.totals.absorb(keys.iter().map(Some).zip(sums).collect(), Some(0), context).await?;
        self.index_subgroups(known)
    }

    /// Adds the new subgroups, which are those numbered from `first`, to the lists of their groups.
    fn index_subgroups(&mut self, first: usize) -> Result<()> {
        let new: Vec<u32> = (first as u32..self.totals.keys.count() as u32).collect();
        let mut keys = self.totals.keys.take(&new);
        let strata = keys.pop().expect("the stratum is the last key");
        let (groups, _) = self.groups.find(&keys.iter().collect::<Vec<_>>(), new.len())?;
        self.subgroups_of.resize(self.groups.count(), Vec::new());
        for ((group, &stratum), subgroup) in groups.into_iter().zip(strata.ints()).zip(first..) {
            self.subgroups_of[group as usize].push((stratum as usize, subgroup));
        }
        Ok(())
    }

    /// The estimator for a group. `None` gives the first group, which is all of them only if there is no `GROUP BY`.
    /// That suffices because the planner does not stratify a grouped query that has a bound `OF TOTAL`.
    fn group(&self, group: Option<u32>) -> Group<'_> {
        let subgroups = self.subgroups_of.get(group.unwrap_or(0) as usize);
        Group { sample: self, subgroups: subgroups.map_or(&[], Vec::as_slice) }
    }

    /// Draws each stratum's new rows, in one pass for those read in blocks and one for those read row by row.
    async fn draw_round(&mut self, sizes: &[u64], caution: f64, context: &Context) -> Result<()> {
        let mut spans = Vec::new();
        let mut draws = Vec::new();
        let mut scanned = Vec::new();
        let mut drawn = Vec::new();
        for (index, (stratum, &size)) in self.strata.iter_mut().zip(sizes).enumerate() {
            let before = stratum.sampled;
            match &mut stratum.draw {
                _ if size <= before => {}
                Draw::Blocks(draw) => {
                    let more = draw.grow_to(size);
                    stratum.sampled += more.iter().map(|span| span.len as u64).sum::<u64>();
                    scanned.push((index, stratum.sampled - before));
                    spans.extend(more);
                }
                Draw::Rows(draw) => {
                    stratum.sampled = size;
                    drawn.push((index, size - before));
                    draws.push((Arc::clone(draw), before..size));
                }
            }
        }
        let scan = Arc::clone(&self.source.scan);
        if !spans.is_empty() {
            let morsel_source = SpanSource::new(&scan, spans, caution * self.source.cost_per_row());
            self.read(Arc::new(morsel_source), scanned, self.large_classes.clone(), context)
                .await?;
        }
        if !draws.is_empty() {
            let morsel_source =
                RowDraw::morsel_source(draws, &scan, caution * self.source.cost_per_drawn_row());
            self.read(morsel_source, drawn, None, context).await?;
        }
        let unread = |term: usize| {
            let open = self.strata.iter().filter(|stratum| stratum.sampled < stratum.rows);
            let each = open.map(|one| {
                one.bounds.of_term[term].combine('*', Range::at((one.rows - one.sampled) as f64))
            });
            each.fold(Range::at(0.0), |all, one| all.combine('+', one))
        };
        self.unread = (0..self.cells.measures.terms).map(unread).collect();
        Ok(())
    }
}

impl SamplingDesign for StratifiedDesign<'_> {
    fn prepare<'a>(&'a mut self, context: &'a Context) -> Boxed<'a, ()> {
        Box::pin(async move {
            self.source.prepare(context).await?;
            let ranges = self.source.ranges(&self.source.scan, true);
            self.bounds = self.bounds_for(ranges.clone(), ranges);
            self.strata = self.split_table(context).await?;
            if matches!(self.plan.by, Stratifier::Magnitudes(_)) {
                // The classes may bound an argument that interval arithmetic does not. The tail is read in full.
                let sampled =
                    &self.strata[..self.strata.len() - usize::from(self.source.tail.is_some())];
                for (term, range) in self.bounds.of_term.iter_mut().enumerate() {
                    *range = sampled
                        .iter()
                        .map(|one| one.bounds.of_term[term])
                        .fold(Range::at(0.0), Range::union);
                }
            }
            Ok(())
        })
    }

    fn pilot(&self, size: &dyn Fn(u64) -> u64) -> Sizes {
        let scale =
            if self.request.method.schedule().uses_tuned_sample() && self.request.pilot.is_none() {
                1.0
            } else {
                let designed: f64 = self.strata.iter().map(|stratum| stratum.designed).sum();
                size(self.populations().iter().sum()) as f64 / designed
            };
        let scaled =
            |one: &Stratum| ((scale * one.designed).round() as u64).max(one.least).min(one.rows);
        self.strata.iter().map(scaled).collect()
    }

    fn grow_to<'a>(
        &'a mut self,
        sizes: &'a [u64],
        caution: f64,
        context: &'a Context,
    ) -> Boxed<'a, ()> {
        Box::pin(self.draw_round(sizes, caution, context))
    }
}

impl DesignCosts for StratifiedDesign<'_> {
    fn cost_to(&self, sizes: &[u64]) -> f64 {
        let drawn = self.source.cost_per_drawn_row();
        let scanned = self.source.cost_of(1e6) / 1e6;
        let rows = |(stratum, size): (&Stratum, &u64)| {
            let each = if matches!(stratum.draw, Draw::Rows(_)) { drawn } else { scanned };
            size.saturating_sub(stratum.sampled) as f64 * each
        };
        let cells = (self.subgroups_of.len().max(1) * self.cells.outputs.len()) as f64;
        let intervals = cells * (cost::CELL + cost::STRATUM * self.strata.len() as f64);
        cost::ROUND + intervals + self.strata.iter().zip(sizes).map(rows).sum::<f64>()
    }

    fn has_uneven_rows(&self) -> bool {
        self.source.has_uneven_rows(false)
    }
}

impl Sample for StratifiedDesign<'_> {
    fn populations(&self) -> Sizes {
        self.strata.iter().map(|stratum| stratum.rows).collect()
    }

    fn sizes(&self) -> Sizes {
        self.strata.iter().map(|stratum| stratum.sampled).collect()
    }

    fn rows_read(&self) -> u64 {
        self.strata.iter().map(|stratum| stratum.sampled).sum()
    }

    fn split(&self) -> Option<Split> {
        Some(self.plan.split())
    }

    fn groups(&self) -> Few<u32, 4> {
        (0..self.subgroups_of.len() as u32).collect()
    }

    fn keys_of(&self, groups: &[u32]) -> Vec<Vector> {
        self.groups.take(groups)
    }

    fn estimator(&self, group: Option<u32>) -> Box<dyn Estimator + '_> {
        Box::new(self.group(group))
    }

    fn bounds(&self) -> &Bounds {
        &self.bounds
    }

    /// A group could lie wholly in the stratum with the lowest sampling rate, so that rate is used for every row.
    fn max_missed_group_rows(&self, confidence: Confidence) -> u64 {
        let open = || self.strata.iter().filter(|one| self.keys() > 0 && one.sampled < one.rows);
        let chance = open().map(|one| one.sampled as f64 / one.rows as f64).reduce(f64::min);
        chance.map_or(0, |chance| {
            max_missed_rows(open().map(|one| one.rows).sum(), chance, confidence)
        })
    }

    fn require_size_for_unseen_groups(&self, required_size: &mut RequiredSampleSize) {
        if self.subgroups_of.is_empty() {
            self.group(None).require_growth(f64::INFINITY, required_size);
        }
    }

    fn is_fractional(&self) -> bool {
        self.design.is_fractional
    }
}
