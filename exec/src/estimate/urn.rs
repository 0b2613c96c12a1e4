//! The urn: sample one table, and give each sampled row the total of its matches in the others.
//! A query on a single table is an urn with no joins.

use super::{Request, Sample};
use crate::pipeline::Prepared;
use crate::scan::{BlockDraw, Feed, RowDraw, Span, SpanFeed, Verdict};
use crate::sink::{Flow, Sink};
use crate::{Batch, Context, Expr, JoinKind, Operator, Pipeline, TableScan};
use ballparkdb_catalog::{Data, Result, Vector, error, mix};
use ballparkdb_sampler::method::auto::optimistic_size;
use ballparkdb_sampler::{Confidence, Goal, Interval, Method, Moments, Next, Population};
use std::sync::Arc;

/// What a round, each block that it reads, and each row that it draws add to the cost of a plain
/// scan, in nanoseconds. The last two are for each column tested.
const ROUND_COST: f64 = 1000.0;
const BLOCK_COST: f64 = 40.0;
const DRAWN_ROW_COST: f64 = 12.0;

#[derive(Debug)]
pub struct UrnPlan {
    pub scan: Arc<TableScan>,
    /// Reads `scan`. Its outputs are what a row adds to each count and then, if a join can repeat a
    /// row, the scan's origin.
    pub pipeline: Arc<Pipeline>,
    /// The estimated time to build the hash tables of joins that have no index, in nanoseconds.
    pub startup_cost: f64,
}

impl UrnPlan {
    pub(super) fn rows_total(&self) -> u64 {
        self.scan.table.stored_rows()
    }
}

enum Draw {
    Blocks(BlockDraw),
    Rows(Arc<RowDraw>),
}

pub(super) struct Urn<'a> {
    plan: &'a UrnPlan,
    prepared: Option<Arc<Prepared>>,
    draw: Draw,
    /// The tail, which is not shuffled and so is read whole.
    tail: Option<Span>,
    segments: usize,
    rows: u64,
    /// The rows in segments that their summaries count.
    counted: u64,
    /// For each count; empty until the first round is complete.
    populations: Vec<Population>,
    sums: Vec<Moments>,
}

impl<'a> Urn<'a> {
    pub fn new(plan: &'a UrnPlan, counts: usize, request: Request) -> Self {
        let (scan, seed) = (&plan.scan, mix(request.seed, 0));
        let parts = scan.table.parts();
        let (mut sampled, mut tail, mut counted) = (Vec::with_capacity(parts.len()), None, 0);
        let draw = if request.method.draws_row_numbers() {
            sampled.extend((0..parts.len()).map(|part| scan.whole(part)));
            Draw::Rows(RowDraw::new(sampled.clone(), seed))
        } else {
            let summaries_count = plan.pipeline.counts_scanned_rows();
            for span in scan.candidates() {
                if summaries_count && scan.verdict(span.part) == Verdict::Always {
                    counted += parts[span.part].live_rows() as u64;
                } else if parts[span.part].segment.is_tail() {
                    tail = Some(span);
                } else {
                    sampled.push(span);
                }
            }
            Draw::Blocks(BlockDraw::new(&sampled, seed))
        };
        Self {
            plan,
            prepared: None,
            draw,
            tail,
            segments: sampled.len(),
            rows: sampled.iter().map(|span| span.len as u64).sum(),
            counted,
            populations: Vec::new(),
            sums: vec![Moments::default(); counts],
        }
    }

    fn sampled(&self) -> u64 {
        self.sums[0].rows
    }

    /// The sums over a feed's rows.
    async fn read(
        &self,
        prepared: &Arc<Prepared>,
        feed: Arc<dyn Feed>,
        context: &Context,
    ) -> Result<Vec<Moments>> {
        let (counts, rows) = (self.sums.len(), feed.rows() as u64);
        let sinks =
            prepared.run(context, feed, || RunningSums { counts, morsels: Vec::new() }).await?;
        let mut morsels: Vec<_> = sinks.into_iter().flat_map(|sink| sink.morsels).collect();
        // Morsel order, not finishing order: floating-point addition is not associative.
        morsels.sort_by_key(|(morsel, _)| *morsel);
        let mut sums = vec![Moments { rows, ..Moments::default() }; counts];
        for (_, tallies) in morsels {
            sums.iter_mut().zip(tallies).for_each(|(sum, tally)| sum.merge(tally.closed()));
        }
        Ok(sums)
    }

    /// Reads the tail, and bounds what one row can add to each count.
    async fn survey(&self, prepared: &Arc<Prepared>, context: &Context) -> Result<Vec<Population>> {
        let pipeline = &self.plan.pipeline;
        let mut tail = vec![Moments::default(); self.sums.len()];
        if let Some(span) = self.tail {
            let feed = SpanFeed::new(&self.plan.scan, vec![span], pipeline.cost_per_row);
            tail = self.read(prepared, Arc::new(feed), context).await?;
        }
        let fanouts: Vec<(JoinKind, f64)> = fanouts(prepared).collect();
        let repeats = |&(kind, fanout): &(JoinKind, f64)| match kind {
            JoinKind::Inner => fanout,
            JoinKind::Left => fanout.max(1.0),
            JoinKind::Single | JoinKind::Mark(_) => 1.0,
            JoinKind::Semi | JoinKind::Count(_) => fanout.min(1.0),
        };
        let most_rows: f64 = fanouts.iter().map(repeats).product();
        let matches = |id| {
            let counting = fanouts.iter().find(|(kind, _)| *kind == JoinKind::Count(id));
            counting.map(|(_, fanout)| (1.0, fanout.max(1.0)))
        };
        let population = |(value, tail): (&Expr, Moments)| {
            let range =
                value.range(&matches).ok_or_else(|| error!(Internal, "a count has no range"))?;
            let most = range.1 * most_rows;
            let (known, binary) =
                (self.counted as f64 + tail.sum, most <= 1.0 && !value.ty.is_float());
            Ok(Population { rows: self.rows, least: 0.0, most, known, binary })
        };
        pipeline.outputs.iter().zip(tail).map(population).collect()
    }
}

/// Each join's kind, and the most matches that it can find for a row.
fn fanouts(prepared: &Prepared) -> impl Iterator<Item = (JoinKind, f64)> {
    prepared.plan.operators.iter().zip(&prepared.built).filter_map(|pair| match pair {
        (Operator::Join(join), Some(built)) => Some((join.kind, built.largest_fanout() as f64)),
        _ => None,
    })
}

impl Sample for Urn<'_> {
    fn populations(&self) -> Vec<u64> {
        vec![self.rows]
    }

    fn sizes(&self) -> Vec<u64> {
        vec![self.sampled()]
    }

    fn rows_read(&self) -> u64 {
        let tail = self.tail.filter(|_| !self.populations.is_empty());
        self.sampled() + tail.map_or(0, |span| span.len as u64)
    }

    fn cost_to(&self, sizes: &[u64]) -> f64 {
        let rows = sizes[0].saturating_sub(self.sampled()) as f64;
        let scattered = match self.draw {
            Draw::Rows(_) => rows * DRAWN_ROW_COST,
            Draw::Blocks(_) => {
                (self.segments as f64 + rows / BlockDraw::block_rows(self.rows) as f64) * BLOCK_COST
            }
        };
        let columns = self.plan.scan.test_count().max(1) as f64;
        let startup = if self.prepared.is_none() { self.plan.startup_cost } else { 0.0 };
        startup + ROUND_COST + rows * self.plan.pipeline.cost_per_row + scattered * columns
    }

    async fn grow_to(&mut self, sizes: &[u64], context: &Context) -> Result<()> {
        let prepared = match &self.prepared {
            Some(prepared) => Arc::clone(prepared),
            None => self.plan.pipeline.prepare(context, &[]).await?,
        };
        let surveyed = match self.prepared.replace(Arc::clone(&prepared)) {
            Some(_) => None,
            None => Some(self.survey(&prepared, context).await?),
        };
        let (scan, cost, sampled) =
            (&self.plan.scan, self.plan.pipeline.cost_per_row, self.sampled());
        let feed = match &mut self.draw {
            Draw::Blocks(draw) => Arc::new(SpanFeed::new(scan, draw.grow_to(sizes[0]), cost)),
            Draw::Rows(draw) => draw.feed(scan, sampled..sizes[0], cost + DRAWN_ROW_COST),
        };
        let round = self.read(&prepared, feed, context).await?;
        self.sums.iter_mut().zip(round).for_each(|(sums, round)| sums.merge(round));
        self.populations.extend(surveyed.into_iter().flatten());
        Ok(())
    }

    fn interval(&self, count: usize, confidence: Confidence) -> Option<Interval> {
        self.populations.get(count)?.interval(self.sums[count], confidence)
    }

    fn certain(&self, count: usize) -> Option<(f64, f64)> {
        Some(self.populations.get(count)?.certain(self.sums[count]))
    }

    fn share(&self, count: usize) -> Option<f64> {
        self.populations[count].binary.then(|| self.sums[count].mean())
    }

    fn next(&self, count: usize, method: Method, goal: Goal) -> Next<Vec<u64>> {
        // Each segment rounds its own share, so a step smaller than that could add nothing.
        let step = if method.draws_row_numbers() { 0 } else { self.segments as u64 };
        let least = self.rows.min(self.sampled() + step);
        match method.next(&self.populations[count], self.sums[count], goal) {
            Next::Stop => Next::Stop,
            Next::Pilot(size) => Next::Pilot(vec![size.max(least)]),
            Next::Grow { now, wanted } => {
                Next::Grow { now: vec![now.max(least)], wanted: vec![wanted] }
            }
        }
    }

    fn least_needed(&self, count: usize, goal: Goal) -> Vec<u64> {
        vec![optimistic_size(&self.populations[count], self.sums[count], goal) as u64]
    }

    fn has_uneven_rows(&self) -> bool {
        self.populations.iter().any(|population| population.most > 1.0)
    }
}

/// One count's sums over a morsel, and the total so far of the sampled row that is being joined.
#[derive(Clone, Copy, Default)]
struct Tally {
    sums: Moments,
    origin: i64,
    total: f64,
}

impl Tally {
    fn closed(mut self) -> Moments {
        self.add_rows(self.total, 1.0);
        self.sums
    }

    #[inline]
    fn add_rows(&mut self, value: f64, rows: f64) {
        self.sums.sum += rows * value;
        self.sums.squares += rows * value * value;
    }

    /// A join keeps one row's matches together.
    #[inline]
    fn add_match(&mut self, origin: i64, value: f64) {
        let finished = if origin == self.origin { 0.0 } else { self.total };
        self.add_rows(finished, 1.0);
        self.total = if origin == self.origin { self.total + value } else { value };
        self.origin = origin;
    }
}

/// What each row adds to a count.
pub(super) fn as_floats(values: &Vector) -> Vec<f64> {
    match &values.data {
        Data::Int(values) => values.iter().map(|&value| value as f64).collect(),
        _ => values.floats().to_vec(),
    }
}

struct RunningSums {
    counts: usize,
    morsels: Vec<(usize, Vec<Tally>)>,
}

impl Sink for RunningSums {
    fn consume(&mut self, morsel: usize, batch: Batch, outputs: &[Expr]) -> Result<Flow> {
        if self.morsels.last().is_none_or(|last| last.0 != morsel) {
            self.morsels.push((morsel, vec![Tally::default(); self.counts]));
        }
        let origins = outputs.get(self.counts).map(|origin| origin.eval(&batch)).transpose()?;
        let tallies = &mut self.morsels.last_mut().expect("just pushed").1;
        for (tally, output) in tallies.iter_mut().zip(outputs) {
            let values = as_floats(&*output.eval(&batch)?);
            match (&origins, &values[..]) {
                (Some(origins), _) => {
                    let matches = origins.ints().iter().zip(values.iter().cycle());
                    matches.for_each(|(&origin, &value)| tally.add_match(origin, value));
                }
                (None, &[each]) => tally.add_rows(each, batch.rows as f64),
                (None, _) => values.iter().for_each(|&value| tally.add_rows(value, 1.0)),
            }
        }
        Ok(Flow::More)
    }
}
