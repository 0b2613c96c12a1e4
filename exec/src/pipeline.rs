//! Runs a pipeline, with morsel-driven parallelism (Leis et al., 2014).
//!
//! First the pipeline is *prepared*: its semi-join filters are filled, and its joins get their hash tables and
//! indexes. Then each thread repeatedly takes a *morsel*, a fixed share of the source, and pushes its batches
//! through the operators into that thread's sink. The task may be paused or interrupted between any two
//! batches. A join that preserves its hashed rows adds a further *stage*, in which those rows go through the operators
//! after it.

use crate::join::{Built, Probe};
use crate::kernels::kept_rows;
use crate::limits::{PARALLEL_COST, PIECES_PER_SPLIT};
use crate::outputs::Outputs;
use crate::scan::{
    Batches, BlockSource, LoadOrderSource, MorselSource, RangeSource, RowsSource, SpanSource,
};
use crate::sink::{Collect, Flow, Sink};
use crate::spill::{Spiller, SpoolSource, Started};
use crate::union::UnionSource;
use crate::{
    Allowance, Batch, ColumnId, ColumnSet, Context, Join, Operator, Pipeline, Query, Source, Spool,
};
use ballparkdb_catalog::{Result, Runner, mix};
use ballparkdb_scheduler::limits::WORKER_STACK_BYTES;
use parking_lot::Mutex;
use std::any::Any;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

/// A boxed future. Boxing lets a plan run the plans nested in it recursively.
pub type Boxed<'a, T> = Pin<Box<dyn Future<Output = Result<T>> + Send + 'a>>;

/// Boxes a future, which moves to a new stack whenever it is polled with little left. Each level of a nested plan takes about
/// ten kilobytes, so the deepest would not fit on the stack of the thread that called.
pub(crate) fn with_stack<'a, T>(
    future: impl Future<Output = Result<T>> + Send + 'a,
) -> Boxed<'a, T> {
    /// Enough stack to evaluate the most deeply nested expression.
    const PIPELINE_BYTES: usize = 1 << 20;
    let mut future = Box::pin(future);
    Box::pin(std::future::poll_fn(move |waker| {
        stacker::maybe_grow(PIPELINE_BYTES, WORKER_STACK_BYTES, || future.as_mut().poll(waker))
    }))
}

/// Morsel sources that replace the scans of whole tables. Each is paired with the address column of the scan
/// that it replaces.
pub(crate) type Samples = [(ColumnId, Arc<dyn MorselSource>)];

/// Makes a sink for one thread. Sinks are boxed so that the code that drives a pipeline is compiled only once.
type NewSink<'a> = &'a (dyn Fn() -> Box<dyn Sink> + Sync);

/// Recovers the type of the sinks that a [`NewSink`] made.
fn downcast<S: Sink>(sinks: Vec<Box<dyn Sink>>) -> Vec<S> {
    let unbox = |sink: Box<dyn Sink>| {
        let sink: Box<dyn Any> = sink;
        *sink.downcast().expect("every sink has the type that was asked for")
    };
    sinks.into_iter().map(unbox).collect()
}

/// A pipeline whose joins have their hash tables and indexes.
#[derive(Clone)]
pub(crate) struct Prepared {
    pub plan: Arc<Pipeline>,
    /// One entry for each operator, which is `Some` for the joins.
    pub built: Arc<[Option<Built>]>,
    /// The seed that chooses which matches a join with a [`crate::Cap`] follows. Without one, it follows them
    /// all.
    pub cap_seed: Option<u64>,
}

/// Rows that are part of the way through a pipeline, and wait while an earlier batch goes on to the sink.
struct Waiting<'a> {
    rows: WaitingRows<'a>,
    /// The index of the operator that the rows go to next.
    operator: usize,
    /// The bytes that the thread's allowance had counted when the rows began to wait.
    bytes_in_flight: usize,
}

enum WaitingRows<'a> {
    /// A join that has more matches to produce.
    Matches(Box<Probe<'a>>),
    /// A batch that was too large for one step, and is passed on in pieces. The first `done` rows have gone.
    Pieces { batch: Batch, done: usize },
}

impl<'a> Waiting<'a> {
    fn new(rows: WaitingRows<'a>, operator: usize, allowance: &Allowance) -> Self {
        Self { rows, operator, bytes_in_flight: allowance.used() }
    }

    fn pieces(batch: Batch, operator: usize, allowance: &Allowance) -> Self {
        Self::new(WaitingRows::Pieces { batch, done: 0 }, operator, allowance)
    }

    fn next_batch(&mut self) -> Result<Option<Batch>> {
        match &mut self.rows {
            WaitingRows::Matches(probe) => probe.next_batch(),
            WaitingRows::Pieces { batch, done } => {
                let rows = *done..batch.rows.min(*done + batch.rows.div_ceil(PIECES_PER_SPLIT));
                *done = rows.end;
                Ok((!rows.is_empty()).then(|| batch.slice(rows)))
            }
        }
    }
}

/// One morsel on its way through a pipeline's operators.
///
/// Rows that cannot go on yet wait on a stack. So the work of one call is one batch of bounded size, however many
/// matches a key has and however long the rows are.
pub(crate) struct Cursor<'a> {
    prepared: &'a Prepared,
    batches: Batches<'a>,
    /// The index of the operator that the morsel's batches go to first.
    first_operator: usize,
    waiting: Vec<Waiting<'a>>,
    cap_seed: Option<u64>,
    allowance: Allowance,
}

impl<'a> Cursor<'a> {
    pub fn new(
        prepared: &'a Prepared,
        batches: Batches<'a>,
        first_operator: usize,
        cap_seed: Option<u64>,
        allowance: Allowance,
    ) -> Self {
        Self { prepared, batches, first_operator, waiting: Vec::new(), cap_seed, allowance }
    }

    /// Returns the next batch to come out of the last operator, which may be empty, or `None` at the morsel's end.
    pub fn next_batch(&mut self) -> Result<Option<Batch>> {
        let Self { prepared, batches, waiting, cap_seed, allowance, .. } = self;
        loop {
            *cap_seed = cap_seed.map(|seed| mix(seed, 0));
            allowance.rewind(waiting.last().map_or(0, |last| last.bytes_in_flight));
            let (from, batch) = match waiting.last_mut() {
                Some(last) => (last.operator, last.next_batch()?),
                None => {
                    let batch = batches.next().transpose()?;
                    (self.first_operator, batch.map(|new| new.within(allowance.clone())))
                }
            };
            if let Some(batch) = batch {
                let passed = prepared.push(from, batch, *cap_seed, allowance, waiting)?;
                return Ok(Some(passed.unwrap_or_default()));
            }
            if waiting.pop().is_none() {
                return Ok(None);
            }
        }
    }
}

/// A source of rows for the operators from `first_operator` on. The sink knows its morsels by numbers that start at
/// `first_morsel`.
struct Stage {
    source: Arc<dyn MorselSource>,
    first_operator: usize,
    first_morsel: usize,
    next_morsel: AtomicUsize,
}

impl Stage {
    /// Takes the next morsel or, for a `whole_segment`, all those left in its segment. Near the end it takes only one
    /// thread's share of what is left, so that the threads finish together.
    fn take(&self, whole_segment: bool, threads: usize) -> Option<std::ops::Range<usize>> {
        let all = self.source.morsels();
        let end = |next: usize| match whole_segment {
            true => self.source.end_of_run(next).min(next + (all - next).div_ceil(threads)),
            false => next + 1,
        };
        let first = self
            .next_morsel
            .fetch_update(Relaxed, Relaxed, |next| (next < all).then(|| end(next)))
            .ok()?;
        Some(first..end(first))
    }
}

impl Pipeline {
    /// Whether its operators only fetch columns, so that each row of its source reaches the sink, and does so once.
    pub(crate) fn only_fetches(&self) -> bool {
        self.operators.iter().all(|operator| matches!(operator, Operator::Fetch { .. }))
    }

    /// Fills the source's semi-join filters, and builds or finds each join's hash table or index. They must all fit
    /// in memory, whereas [`Self::start`] can spill.
    pub(crate) async fn prepare(
        self: &Arc<Self>,
        context: &Context,
        samples: &Samples,
    ) -> Result<Arc<Prepared>> {
        self.fill_semi_join_filters(context).await?;
        let mut built = Vec::with_capacity(self.operators.len());
        for (index, operator) in self.operators.iter().enumerate() {
            built.push(match operator {
                Operator::Join(join) => {
                    Some(Box::pin(Built::new(join, &self.live[index + 1], context, samples)).await?)
                }
                _ => None,
            });
        }
        Ok(Prepared::new(Arc::clone(self), built))
    }

    pub(crate) async fn fill_semi_join_filters(&self, context: &Context) -> Result<()> {
        let semi_join_filters: Vec<_> = match &self.source {
            Source::Table { scan, .. } => scan.semi_join_filters().collect(),
            Source::Blocks(scan) => scan.semi_join_filters().collect(),
            _ => Vec::new(),
        };
        for (semi_join_filter, _) in semi_join_filters {
            semi_join_filter.fill(context).await?;
        }
        Ok(())
    }

    /// Runs the pipeline, and returns its rows in the order of its source. They are spilled if they are many.
    pub(crate) async fn spooled(
        self: &Arc<Self>,
        limit: Option<u64>,
        offset: u64,
        context: &Context,
        samples: &Samples,
    ) -> Result<Spool> {
        let spiller = Spiller::new(&context.memory);
        let sink = || Collect::new(limit, offset, &context.memory).spilling_to(&spiller);
        Ok(Collect::merge_spools(self.run(context, samples, sink).await?, &context.memory))
    }

    /// Returns the morsels of the pipeline's source. If the source is a query, this runs it.
    pub(crate) async fn morsel_source(
        &self,
        context: &Context,
        samples: &Samples,
    ) -> Result<Arc<dyn MorselSource>> {
        let cost = self.cost_per_row;
        Ok(match &self.source {
            Source::Table { scan, in_load_order } => {
                match samples.iter().find(|sample| sample.0 == scan.address) {
                    Some((_, sample)) => Arc::clone(sample),
                    None if *in_load_order => Arc::new(LoadOrderSource::new(scan)),
                    None => Arc::new(SpanSource::new(scan, scan.filtered_candidates(), cost)),
                }
            }
            Source::Blocks(scan) => Arc::new(BlockSource::new(
                scan,
                Arc::clone(scan.candidates()),
                self,
                &context.memory,
            )),
            Source::Query { query: Query::Concatenate(branches), columns } => {
                Arc::new(UnionSource::of(branches, columns, context).await?)
            }
            Source::Query { query, columns } => Arc::new(SpoolSource {
                spool: query.run_shared(context).await?,
                columns: columns.clone(),
            }),
            Source::Rows { rows, columns } => {
                Arc::new(RowsSource { rows: Arc::clone(rows), columns: columns.clone() })
            }
            &Source::Range { column, start, step, rows } => {
                Arc::new(RangeSource::new(column, start, step, rows, cost))
            }
        })
    }

    /// Prepares and runs the whole pipeline. Returns one sink for each thread that took part.
    pub(crate) async fn run<S: Sink>(
        self: &Arc<Self>,
        context: &Context,
        samples: &Samples,
        sink: impl Fn() -> S + Send + Sync,
    ) -> Result<Vec<S>> {
        let new_sink = || -> Box<dyn Sink> { Box::new(sink()) };
        self.run_boxed(context, samples, &new_sink).await.map(downcast)
    }

    fn run_boxed<'a>(
        self: &'a Arc<Self>,
        context: &'a Context,
        samples: &'a Samples,
        new_sink: NewSink<'a>,
    ) -> Boxed<'a, Vec<Box<dyn Sink>>> {
        Box::pin(async move {
            let Started { prepared, source } = self.start(context, samples).await?;
            prepared.run_boxed(context, source, new_sink).await
        })
    }
}

impl Prepared {
    /// `built` has an entry for each of the plan's operators.
    pub fn new(plan: Arc<Pipeline>, built: Vec<Option<Built>>) -> Arc<Self> {
        let built = if built.is_empty() { Arc::default() } else { built.into() };
        Arc::new(Self { plan, built, cap_seed: None })
    }
    pub fn joins(&self) -> impl Iterator<Item = (&Join, &Built)> {
        self.plan.joins().zip(self.built.iter().flatten())
    }

    /// Pushes every morsel of a source through the operators. Returns one sink for each thread that took part.
    pub async fn run<S: Sink>(
        self: &Arc<Self>,
        context: &Context,
        morsel_source: Arc<dyn MorselSource>,
        sink: impl Fn() -> S + Send + Sync,
    ) -> Result<Vec<S>> {
        let new_sink = || -> Box<dyn Sink> { Box::new(sink()) };
        self.run_boxed(context, morsel_source, &new_sink).await.map(downcast)
    }

    fn run_boxed<'a>(
        self: &'a Arc<Self>,
        context: &'a Context,
        morsel_source: Arc<dyn MorselSource>,
        new_sink: NewSink<'a>,
    ) -> Boxed<'a, Vec<Box<dyn Sink>>> {
        Box::pin(async move {
            let after_join = |(index, built): (usize, &Option<Built>)| {
                Some((built.as_ref()?.preserved_rows()?, index + 1))
            };
            let later: Vec<_> = self.built.iter().enumerate().filter_map(after_join).collect();
            let mut sinks = Vec::new();
            let mut first_morsel = 0;
            for (source, first_operator) in [(morsel_source, 0)].into_iter().chain(later) {
                let stage = Stage { source, first_operator, first_morsel, next_morsel: 0.into() };
                first_morsel += stage.source.morsels();
                if self.run_stage(context, stage, &mut sinks, new_sink).await? == Flow::Enough {
                    break;
                }
            }
            Ok(sinks)
        })
    }

    /// Runs one stage on as many threads as it is worth. They take over the `sinks` of earlier stages, and leave
    /// theirs there.
    async fn run_stage(
        self: &Arc<Self>,
        context: &Context,
        stage: Stage,
        sinks: &mut Vec<Box<dyn Sink>>,
        new_sink: NewSink<'_>,
    ) -> Result<Flow> {
        if sinks.is_empty() {
            sinks.push(new_sink());
        }
        let worth_sharing =
            stage.source.rows() as f64 * stage.source.cost_per_row(&self.plan) >= PARALLEL_COST;
        let lanes =
            if worth_sharing && sinks[0].is_parallel() { stage.source.morsels() } else { 1 };
        let stage = Arc::new(stage);
        let idle = Mutex::new(&mut *sinks);
        let lane = |context: Context| {
            let prepared = Arc::clone(self);
            let stage = Arc::clone(&stage);
            let mut sink = idle.lock().pop().unwrap_or_else(new_sink);
            async move {
                let drained = prepared.drain(&context, &stage, &mut *sink).await;
                // If this thread failed or its sink has had enough, the others must take no more morsels.
                stage.next_morsel.store(stage.source.morsels(), Relaxed);
                drained.map(|flow| (sink, flow))
            }
        };
        let mut outcome = Flow::More;
        for (sink, flow) in context.in_parallel(lanes, lane).await? {
            sinks.push(sink);
            outcome = if flow == Flow::Enough { flow } else { outcome };
        }
        Ok(outcome)
    }

    /// Takes morsels and pushes them into the sink, until none is left or the sink has had enough.
    async fn drain(&self, context: &Context, stage: &Stage, sink: &mut dyn Sink) -> Result<Flow> {
        let allowance = Allowance::new(&context.memory);
        let outputs = Outputs::new(&self.plan.outputs);
        let mut taken = 0..0;
        loop {
            if taken.is_empty() {
                taken = stage.take(sink.wants_whole_segments(), context.threads()).unwrap_or(0..0);
            }
            let Some(morsel) = taken.next() else { return Ok(Flow::More) };
            let batches = stage.source.open(morsel, &self.plan);
            let morsel = stage.first_morsel + morsel;
            // The seed depends only on the morsel, so the same matches are drawn whichever thread runs it.
            let seed = self.cap_seed.map(|seed| mix(seed, morsel as u64));
            let mut cursor =
                Cursor::new(self, batches, stage.first_operator, seed, allowance.clone());
            while let Some(mut batch) = cursor.next_batch()? {
                if batch.rows > 0 {
                    match allowance.attempt(batch.rows, || outputs.prepare(&mut batch))? {
                        None => cursor.waiting.push(Waiting::pieces(
                            batch,
                            self.built.len(),
                            &allowance,
                        )),
                        Some(outputs) => match sink.consume(morsel, batch, outputs)? {
                            Flow::More => {}
                            Flow::HandOver => ballparkdb_scheduler::yield_now().await,
                            Flow::Full => sink.spill(context).await?,
                            Flow::Enough => return Ok(Flow::Enough),
                        },
                    }
                }
                context.pause().await?;
            }
        }
    }

    /// Runs a batch through the operators from index `from` on, and returns it if any rows reach the sink. At a
    /// join, or where the batch proves too large, its rows are put on `waiting` instead.
    fn push<'a>(
        &'a self,
        from: usize,
        mut batch: Batch,
        cap_seed: Option<u64>,
        allowance: &Allowance,
        waiting: &mut Vec<Waiting<'a>>,
    ) -> Result<Option<Batch>> {
        batch.sort_columns();
        for index in from..self.built.len() {
            if batch.rows == 0 {
                break;
            }
            let keep = &self.plan.live[index + 1];
            let rows = batch.rows;
            let step = || match (&self.plan.operators[index], &self.built[index]) {
                (Operator::Join(join), Some(built)) => {
                    Ok(Some(Box::new(Probe::new(join, built, &mut batch, keep, cap_seed)?)))
                }
                (operator, _) => operator.apply(&mut batch, keep).map(|()| None),
            };
            match allowance.attempt(rows, step)? {
                Some(None) => continue,
                Some(Some(probe)) => {
                    waiting.push(Waiting::new(WaitingRows::Matches(probe), index + 1, allowance));
                }
                None => waiting.push(Waiting::pieces(batch, index, allowance)),
            }
            return Ok(None);
        }
        Ok((batch.rows > 0).then_some(batch))
    }
}

impl Operator {
    /// Whether each row that leaves it is a row that entered, with its columns. A fetch may then move ahead of it.
    pub(crate) fn keeps_source_rows(&self) -> bool {
        match self {
            Self::Project(_) => false,
            Self::Join(join) => join.preserved.is_none(),
            _ => true,
        }
    }
    /// Runs any operator other than a join. `keep` lists the columns that later operators need. On failure the
    /// batch is unchanged, so that the step can be retried on fewer rows.
    pub(crate) fn apply(&self, batch: &mut Batch, keep: &ColumnSet) -> Result<()> {
        match self {
            Self::Fetch { table, address, columns } => {
                let rows = table.pick(batch.column(*address).ints());
                batch
                    .allowance
                    .reserve(columns.iter().map(|&(_, at)| rows.flat_bytes(at)).sum())?;
                let fetched = columns.iter().map(|&(id, at)| Ok((id, rows.column(at)?)));
                let fetched: Vec<_> = fetched.collect::<Result<_>>()?;
                batch.columns.extend(fetched);
            }
            Self::Filter(condition) => {
                let rows = kept_rows(&condition.mask(batch)?);
                *batch = std::mem::take(batch).select(&rows, keep);
            }
            Self::Project(columns) => {
                let kept = columns.iter().filter(|(id, _)| keep.contains(*id));
                let columns = kept.map(|(id, value)| Ok((*id, value.eval_owned(batch)?)));
                batch.columns = columns.collect::<Result<_>>()?;
            }
            Self::Join(_) => unreachable!("a join gives its batches through a probe"),
        }
        batch.sort_columns();
        Ok(())
    }
}
