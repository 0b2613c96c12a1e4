//! Running a pipeline: building what its joins look up, then pushing morsels through it.

use crate::join::{Built, Probe};
use crate::kernels::kept_rows;
use crate::limits::{PARALLEL_COST, PIECES_PER_SPLIT};
use crate::outputs::Outputs;
use crate::scan::{LoadOrderSource, MorselSource, RangeSource, RowsSource, SpanSource};
use crate::sink::{Flow, Sink};
use crate::{Allowance, Batch, ColumnId, ColumnSet, Context, Join, Operator, Pipeline, Source};
use ballparkdb_catalog::{Result, Runner, mix};
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

/// A boxed future, which lets plans that contain plans run recursively.
pub type Boxed<'a, T> = Pin<Box<dyn Future<Output = Result<T>> + Send + 'a>>;

/// Feeds that stand in for whole tables, each by its scan's address column.
pub(crate) type Samples = [(ColumnId, Arc<dyn MorselSource>)];

/// A pipeline whose joins have their hash tables and indexes.
#[derive(Clone)]
pub(crate) struct Prepared {
    pub plan: Arc<Pipeline>,
    /// For each operator that is a join.
    pub built: Arc<[Option<Built>]>,
    /// Chooses the matches of joins that have a cap. With none, every match is followed.
    pub cap_seed: Option<u64>,
}

/// Rows on their way through a pipeline that have to wait their turn.
struct Waiting<'a> {
    rows: WaitingRows<'a>,
    /// The operator that they go to next.
    operator: usize,
    /// What the thread's allowance had counted when they began to wait.
    bytes_in_flight: usize,
}

enum WaitingRows<'a> {
    /// A join has more matches to give.
    Matches(Box<Probe<'a>>),
    /// A batch was too large, and its first rows have gone on.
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

impl Pipeline {
    pub(crate) async fn prepare(
        self: &Arc<Self>,
        context: &Context,
        samples: &Samples,
    ) -> Result<Arc<Prepared>> {
        if let Source::Table { scan, .. } = &self.source {
            let semi_join_filters: Vec<_> = scan.semi_join_filters().collect();
            for (semi_join_filter, _) in semi_join_filters {
                semi_join_filter.fill(context).await?;
            }
        }
        let mut built = Vec::with_capacity(self.operators.len());
        for (index, operator) in self.operators.iter().enumerate() {
            built.push(match operator {
                Operator::Join(join) => {
                    Some(Built::new(join, &self.live[index + 1], context, samples).await?)
                }
                _ => None,
            });
        }
        Ok(Arc::new(Prepared { plan: Arc::clone(self), built: built.into(), cap_seed: None }))
    }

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
                    None => Arc::new(SpanSource::new(scan, scan.candidates().collect(), cost)),
                }
            }
            Source::Query { query, columns } => {
                let rows = query.run_shared(context).await?;
                Arc::new(RowsSource { rows, columns: columns.clone() })
            }
            Source::Rows { rows, columns } => {
                Arc::new(RowsSource { rows: Arc::clone(rows), columns: columns.clone() })
            }
            &Source::Range { column, start, step, rows } => {
                Arc::new(RangeSource::new(column, start, step, rows, cost))
            }
        })
    }

    /// Runs the whole pipeline. Returns one sink for each thread that took part.
    pub(crate) async fn run<S: Sink>(
        self: &Arc<Self>,
        context: &Context,
        samples: &Samples,
        sink: impl Fn() -> S + Send + Sync,
    ) -> Result<Vec<S>> {
        let prepared = self.prepare(context, samples).await?;
        prepared.run(context, self.morsel_source(context, samples).await?, sink).await
    }
}

impl Prepared {
    pub fn joins(&self) -> impl Iterator<Item = (&Join, &Built)> {
        self.plan.joins().zip(self.built.iter().flatten())
    }

    /// Pushes a feed through the operators. Returns one sink for each thread that took part.
    pub async fn run<S: Sink>(
        self: &Arc<Self>,
        context: &Context,
        morsel_source: Arc<dyn MorselSource>,
        sink: impl Fn() -> S + Send + Sync,
    ) -> Result<Vec<S>> {
        let worth_sharing = morsel_source.rows() as f64 * self.plan.cost_per_row >= PARALLEL_COST;
        let lanes = if worth_sharing && sink().is_parallel() { morsel_source.morsels() } else { 1 };
        let next_morsel = Arc::new(AtomicUsize::new(0));
        let lane = |context: Context| {
            let (prepared, morsel_source, next) =
                (Arc::clone(self), Arc::clone(&morsel_source), Arc::clone(&next_morsel));
            let mut sink = sink();
            async move {
                let drained = prepared.drain(&context, &*morsel_source, &next, &mut sink).await;
                next.store(morsel_source.morsels(), Relaxed);
                drained.map(|()| sink)
            }
        };
        context.in_parallel(lanes, lane).await
    }

    /// Takes morsels until none is left. Rows that cannot go on yet wait on a stack, so a step handles one
    /// batch of bounded size, however many rows a key has and however long they are.
    async fn drain(
        &self,
        context: &Context,
        morsel_source: &dyn MorselSource,
        next_morsel: &AtomicUsize,
        sink: &mut impl Sink,
    ) -> Result<()> {
        let mut waiting: Vec<Waiting> = Vec::new();
        let allowance = Allowance::new(&context.memory);
        let outputs = Outputs::new(&self.plan.outputs);
        loop {
            let morsel = next_morsel.fetch_add(1, Relaxed);
            if morsel >= morsel_source.morsels() {
                return Ok(());
            }
            let mut batches = morsel_source.open(morsel, &self.plan);
            // It follows from the morsel alone, so that it is the same on any thread.
            let mut seed = self.cap_seed.map(|seed| mix(seed, morsel as u64));
            loop {
                seed = seed.map(|seed| mix(seed, 0));
                allowance.rewind(waiting.last().map_or(0, |last| last.bytes_in_flight));
                let (from, batch) = match waiting.last_mut() {
                    Some(last) => (last.operator, last.next_batch()?),
                    None => {
                        (0, batches.next().transpose()?.map(|new| new.within(allowance.clone())))
                    }
                };
                let Some(batch) = batch else {
                    if waiting.pop().is_none() {
                        break;
                    }
                    continue;
                };
                if let Some(mut batch) = self.push(from, batch, seed, &allowance, &mut waiting)? {
                    match allowance.attempt(batch.rows, || outputs.prepare(&mut batch))? {
                        None => waiting.push(Waiting::pieces(batch, self.built.len(), &allowance)),
                        Some(outputs) => match sink.consume(morsel, batch, outputs)? {
                            Flow::More => {}
                            Flow::HandOver => ballparkdb_scheduler::yield_now().await,
                            Flow::Enough => return Ok(()),
                        },
                    }
                }
                context.pause().await?;
            }
        }
    }

    /// Runs the operators from `from` on. Returns the batch if it reaches the sink.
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
    /// Runs any operator but a join. If it fails, the batch is as it was.
    pub(crate) fn apply(&self, batch: &mut Batch, keep: &ColumnSet) -> Result<()> {
        match self {
            Self::Fetch { table, address, columns } => {
                let rows = table.pick(batch.column(*address).ints());
                batch
                    .allowance
                    .reserve(columns.iter().map(|&(_, at)| rows.flat_bytes(at)).sum())?;
                let fetched: Vec<_> =
                    columns.iter().map(|&(id, at)| (id, rows.column(at))).collect();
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
