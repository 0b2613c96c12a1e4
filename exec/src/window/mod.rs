//! Window functions.
//!
//! The input's rows are divided into partitions by hashing, and whole partitions are dealt out to *jobs*, which run in
//! parallel. A job sorts its rows (`sort.rs`), finds each row's frame (`frame.rs`), and evaluates every call that
//! shares this partitioning and order. Partitions come out in the order of their first rows, and ties keep the order
//! of the input, so the result does not depend on the number of threads. `external.rs` deals with an input that does
//! not fit in memory.

mod aggregate;
mod external;
mod frame;
mod large_partition;
mod navigation;
mod order_statistics;
mod ranking;
mod running;
mod segment_tree;
mod sort;

pub use frame::{Edge, Exclusion, Frame, Unit};
pub(crate) use ranking::rank;
pub(crate) use segment_tree::{RangeAggregate, SegmentTree};

use crate::aggregate::Aggregate;
use crate::limits::{BATCH_ROWS, WINDOW_JOB_ROWS};
use crate::sink::GroupKeys;
use crate::{Context, Rows, SortKey};
use ballparkdb_catalog::{Chunk, DataType, Reservation, Result, Runner, Vector, batches, error};
use sort::Sorted;
use std::ops::Range;
use std::sync::Arc;

/// The window calls that have one partitioning and one order. Each `usize` in it is the index of an input column.
#[derive(Clone, Debug, PartialEq)]
pub struct Window {
    pub partition: Vec<usize>,
    pub order: Vec<SortKey>,
    pub calls: Vec<WindowCall>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct WindowCall {
    pub name: &'static str,
    pub function: WindowFunction,
    pub arguments: Vec<usize>,
    pub frame: Frame,
    pub ignores_nulls: bool,
    /// An `ORDER BY` among the arguments, by which the function ranks or picks the rows of its frame.
    pub order: Vec<SortKey>,
    pub returns: DataType,
}

#[derive(Clone, Debug, PartialEq)]
pub enum WindowFunction {
    RowNumber,
    Rank,
    DenseRank,
    PercentRank,
    CumeDist,
    /// Its argument is the number of buckets.
    Ntile,
    /// The arguments of `Lead` and `Lag` are a value, a number of rows, and a default.
    Lead,
    Lag,
    FirstValue,
    LastValue,
    /// Its arguments are a value, and a position in the frame.
    NthValue,
    Aggregate(Aggregate),
}

impl WindowCall {
    /// Whether its value follows from the row's place in the window's order.
    pub fn is_rank(&self) -> bool {
        use WindowFunction::*;
        matches!(self.function, RowNumber | Rank | DenseRank | PercentRank | CumeDist | Ntile)
            && self.order.is_empty()
    }

    /// Whether it is an aggregate whose frame is the whole partition, for every row.
    pub fn sees_whole_partition(&self, window: &Window) -> bool {
        let has_no_order = window.order.is_empty() && self.frame.unit != Unit::Rows;
        let is_at_end =
            |edge| edge == Edge::Unbounded || (edge == Edge::CurrentRow && has_no_order);
        matches!(self.function, WindowFunction::Aggregate(_))
            && is_at_end(self.frame.start)
            && is_at_end(self.frame.end)
            && self.frame.exclusion == Exclusion::NoOthers
    }
}

impl Window {
    /// Returns every index of an input column in it, so that they can be listed or renumbered.
    pub fn columns_mut(&mut self) -> Vec<&mut usize> {
        let mut columns: Vec<&mut usize> = self.partition.iter_mut().collect();
        columns.extend(self.order.iter_mut().map(|key| &mut key.output));
        for call in &mut self.calls {
            columns.extend(&mut call.arguments);
            columns.extend(call.order.iter_mut().map(|key| &mut key.output));
            columns.extend(call.frame.columns_mut());
        }
        columns
    }

    /// Whether a result can depend on the order of the input, other than among ties in an `ORDER BY`.
    pub fn follows_input_order(&self) -> bool {
        let is_total = |call: &WindowCall| {
            matches!(call.function, WindowFunction::Aggregate(_))
                && call.returns.is_numeric()
                && call.frame.unit != Unit::Rows
        };
        self.order.is_empty() && !self.calls.iter().all(is_total)
    }

    /// Returns the value of each call for every row of the input, followed by the row's `kept` columns.
    pub(crate) async fn run(
        &self,
        input: Rows,
        types: Vec<DataType>,
        kept: &[usize],
        context: &Context,
    ) -> Result<Rows> {
        let partitioned = Arc::new(self.partitioned(input, types, kept, context).await?);
        let mut jobs = Vec::new();
        let mut first = 0;
        for (end, &row) in partitioned.starts.iter().enumerate().skip(1) {
            let is_full = (row - partitioned.starts[first]) as usize >= WINDOW_JOB_ROWS;
            if is_full || end + 1 == partitioned.starts.len() {
                jobs.push(std::mem::replace(&mut first, end)..end);
            }
        }
        let run = move |context: Context, job| {
            let partitioned = Arc::clone(&partitioned);
            async move { partitioned.run_job(job, &context).await }
        };
        let mut all = Rows::new(&context.memory);
        context.map(jobs, run).await?.into_iter().for_each(|rows| all.append(rows));
        Ok(all)
    }

    /// Gathers the input in one chunk, and lists its rows by partition with a counting sort.
    async fn partitioned(
        &self,
        mut input: Rows,
        types: Vec<DataType>,
        kept: &[usize],
        context: &Context,
    ) -> Result<Partitioned> {
        let count = input.len();
        if count >= u32::MAX as usize {
            return Err(error!(
                Limit,
                "a window may have at most {} rows; filter them",
                u32::MAX - 1
            ));
        }
        let mut reservation = context.memory.reserve(3 * count * size_of::<u32>())?;
        let key_types = self.partition.iter().map(|&key| types[key]).collect();
        let mut keys = GroupKeys::new(key_types, &context.memory);
        let mut columns: Vec<Vector> =
            types.iter().map(|ty| Vector::with_capacity(ty.physical(), 0)).collect();
        columns.iter_mut().try_for_each(|column| column.reserve(count, &mut reservation))?;
        let mut partition_of = Vec::with_capacity(count);
        for chunk in input.drain() {
            context.pause().await?;
            let values: Vec<&Vector> =
                self.partition.iter().map(|&key| &chunk.columns[key]).collect();
            partition_of.extend(keys.find(&values, chunk.rows)?.0);
            for (all, more) in columns.iter_mut().zip(&chunk.columns) {
                all.append(more, &mut reservation)?;
            }
        }
        let mut starts = vec![0u32; if count == 0 { 1 } else { keys.count() + 1 }];
        drop(keys);
        for batch in partition_of.chunks(WINDOW_JOB_ROWS) {
            context.pause().await?;
            batch.iter().for_each(|&partition| starts[partition as usize] += 1);
        }
        (1..starts.len()).for_each(|partition| starts[partition] += starts[partition - 1]);
        // Each entry is now its partition's end. Filling from the back turns it into the start.
        let mut order = vec![0; count];
        for (row, &partition) in partition_of.iter().enumerate().rev() {
            if row % WINDOW_JOB_ROWS == 0 {
                context.pause().await?;
            }
            starts[partition as usize] -= 1;
            order[starts[partition as usize] as usize] = row as u32;
        }
        let rows = Chunk { rows: count, columns };
        Ok(Partitioned {
            window: self.clone(),
            rows,
            types,
            kept: kept.into(),
            order,
            starts,
            _reservation: reservation,
        })
    }
}

/// All the input of a window, divided into partitions.
struct Partitioned {
    window: Window,
    rows: Chunk,
    types: Vec<DataType>,
    kept: Vec<usize>,
    /// The rows of each partition in turn.
    order: Vec<u32>,
    /// Where each partition starts in `order`, and then where the last one ends.
    starts: Vec<u32>,
    _reservation: Reservation,
}

/// Some whole partitions, sorted. A *position* is a row's index in that order.
struct Job<'a> {
    input: &'a Partitioned,
    sorted: Sorted,
    context: &'a Context,
}

/// The memory for a job's own arrays, for each of its rows: the sort, the frames and one call's ranks or tree.
const JOB_BYTES_PER_ROW: usize = 96;

impl Partitioned {
    async fn run_job(&self, partitions: Range<usize>, context: &Context) -> Result<Rows> {
        let starts = &self.starts[partitions.start..=partitions.end];
        let rows = &self.order[starts[0] as usize..starts[starts.len() - 1] as usize];
        let mut reservation = context.memory.reserve(rows.len() * JOB_BYTES_PER_ROW)?;
        let starts = starts.iter().map(|start| start - starts[0]).collect();
        let sorted = Sorted::new(self, rows, starts, &self.window.order, context).await?;
        let job = Job { input: self, sorted, context };
        let mut results = Chunk { rows: rows.len(), columns: Vec::new() };
        for call in &self.window.calls {
            let mut values = Vector::with_capacity(call.returns.physical(), 0);
            values.reserve(rows.len(), &mut reservation)?;
            let out = Output { values: &mut values, reservation: &mut reservation };
            match &call.function {
                WindowFunction::Aggregate(function) => job.aggregate(call, function, out).await?,
                WindowFunction::Lead | WindowFunction::Lag => job.shifted(call, out).await?,
                WindowFunction::FirstValue
                | WindowFunction::LastValue
                | WindowFunction::NthValue => job.picked(call, out).await?,
                _ => job.ranking(call, out).await?,
            }
            results.columns.push(values);
        }
        let rows = &job.sorted.rows;
        let kept = || self.kept.iter().map(|&column| &self.rows.columns[column]);
        let bytes_of = |batch: Range<usize>| {
            let taken = || rows[batch.clone()].iter().map(|&row| row as usize);
            kept().map(|column| column.flat_bytes_of(taken())).sum::<usize>()
                + results.flat_bytes_of(batch.clone())
        };
        let mut output = Rows::new(&context.memory);
        for batch in batches(rows.len(), bytes_of) {
            context.pause().await?;
            let mut chunk = results.slice(batch.clone());
            chunk.columns.extend(kept().map(|column| column.take(&rows[batch.clone()])));
            output.push(chunk)?;
        }
        Ok(output)
    }
}

/// Where a call puts its value for each position in turn.
struct Output<'a> {
    values: &'a mut Vector,
    reservation: &'a mut Reservation,
}

impl Output<'_> {
    fn push(&mut self, value: &ballparkdb_catalog::Scalar) -> Result<()> {
        self.values.push_reserving(value, self.reservation)
    }
}

/// One column of the input, read by position.
#[derive(Clone, Copy)]
struct Column<'a> {
    values: &'a Vector,
    rows: &'a [u32],
    ty: DataType,
}

impl Column<'_> {
    fn get(self, position: usize) -> ballparkdb_catalog::Scalar {
        self.values.get(self.rows[position] as usize)
    }

    fn is_null(self, position: usize) -> bool {
        self.values.is_null(self.rows[position] as usize)
    }

    /// Reads a `BIGINT`, which is `None` if it is NULL.
    fn integer(self, position: usize) -> Option<i64> {
        (!self.is_null(position)).then(|| self.values.ints()[self.rows[position] as usize])
    }

    fn slice(self, positions: Range<usize>) -> Vector {
        self.values.take(&self.rows[positions])
    }

    /// Splits some positions into ranges that each fit the limits of a batch.
    fn batches(self, positions: Range<usize>) -> impl Iterator<Item = Range<usize>> {
        let first = positions.start;
        let rows = &self.rows[positions];
        let bytes_of = move |batch: Range<usize>| {
            self.values.flat_bytes_of(rows[batch].iter().map(|&row| row as usize))
        };
        batches(rows.len(), bytes_of).map(move |batch| first + batch.start..first + batch.end)
    }
}

impl Job<'_> {
    fn len(&self) -> usize {
        self.sorted.rows.len()
    }

    fn column(&self, index: usize) -> Column<'_> {
        Column {
            values: &self.input.rows.columns[index],
            rows: &self.sorted.rows,
            ty: self.input.types[index],
        }
    }

    /// Calls `visit` for each position in turn, and pauses between batches.
    async fn each(&self, visit: &mut (dyn FnMut(usize) -> Result<()> + Send)) -> Result<()> {
        for first in (0..self.len()).step_by(BATCH_ROWS) {
            self.context.pause().await?;
            (first..self.len()).take(BATCH_ROWS).try_for_each(&mut *visit)?;
        }
        Ok(())
    }
}
