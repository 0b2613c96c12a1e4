//! The sources that a pipeline reads. Each is split into *morsels*, which threads take one at a time.
//!
//! The split never depends on the number of threads. So a result that is merged in morsel order does not depend
//! on it either.

use super::{Passed, Span, TableScan};
use crate::limits::{BATCH_ROWS, FEWEST_MORSEL_ROWS, MORSEL_COST, MOST_MORSEL_ROWS};
use crate::{Batch, ColumnId, Few, Pipeline, Rows};
use ballparkdb_catalog::{Address, Chunk, Result};
use std::borrow::Cow;
use std::ops::Range;
use std::sync::Arc;

/// The batches of one morsel.
pub type Batches<'a> = Box<dyn Iterator<Item = Result<Batch>> + Send + 'a>;

/// A source of rows that is split into numbered morsels, which can be read independently.
pub trait MorselSource: Send + Sync {
    /// Returns the number of rows that are read, before any condition is applied.
    fn rows(&self) -> usize;
    fn morsels(&self) -> usize;
    /// Returns a morsel's batches, with at least the columns that the pipeline `reader` needs. A batch may be
    /// empty.
    fn open<'a>(&'a self, morsel: usize, reader: &'a Pipeline) -> Batches<'a>;

    /// Returns the end of the run of morsels, from this one on, whose rows are a shuffle of one stretch of the table.
    fn end_of_run(&self, morsel: usize) -> usize {
        morsel + 1
    }

    /// The estimated time to take one row through the pipeline `reader`, in nanoseconds.
    fn cost_per_row(&self, reader: &Pipeline) -> f64 {
        reader.cost_per_row
    }

    /// Whether its morsels can be read a second time.
    fn is_repeatable(&self) -> bool {
        false
    }
}

/// Splits `0..rows` into morsels of equal size, except for the last.
#[derive(Clone, Copy)]
pub struct MorselRanges {
    pub rows: usize,
    size: usize,
}

impl MorselRanges {
    /// Chooses a morsel size that gives each about `MORSEL_COST` of work.
    pub fn new(rows: usize, cost_per_row: f64) -> Self {
        let size =
            ((MORSEL_COST / cost_per_row) as usize).clamp(FEWEST_MORSEL_ROWS, MOST_MORSEL_ROWS);
        Self { rows, size: size.next_power_of_two() }
    }

    pub fn morsels(self) -> usize {
        self.rows.div_ceil(self.size)
    }

    /// Returns the range of rows for each batch of a morsel.
    pub fn batches(self, morsel: usize) -> impl Iterator<Item = Range<usize>> {
        let end = self.rows.min((morsel + 1) * self.size);
        (morsel * self.size..end).step_by(BATCH_ROWS).map(move |at| at..end.min(at + BATCH_ROWS))
    }
}

/// Reads spans of a table one after another. They are whole segments for an exact scan, or the blocks of a
/// sample. If few rows pass, one batch gathers them from several batches' worth of stored rows.
pub struct SpanSource {
    scan: Arc<TableScan>,
    spans: Vec<Span>,
    /// For each span, the number of rows in it and in all the spans before it.
    ends: Vec<usize>,
    morsel_ranges: MorselRanges,
}

impl SpanSource {
    pub fn new(scan: &Arc<TableScan>, spans: Vec<Span>, cost_per_row: f64) -> Self {
        let add = |rows: &mut usize, span: &Span| {
            *rows += span.len;
            Some(*rows)
        };
        let mut ends = Vec::with_capacity(spans.len());
        ends.extend(spans.iter().scan(0, add));
        let morsel_ranges = MorselRanges::new(ends.last().copied().unwrap_or(0), cost_per_row);
        Self { scan: Arc::clone(scan), spans, ends, morsel_ranges }
    }

    /// Returns the spans that cover a range of this source's rows, with the first and last clipped to it.
    fn spans_of(&self, rows: Range<usize>) -> Vec<Span> {
        let first = self.ends.partition_point(|&end| end <= rows.start);
        let last = self.ends.partition_point(|&end| end < rows.end);
        let clip = |index: usize| {
            let span = self.spans[index];
            let end = self.ends[index];
            let skipped = rows.start.saturating_sub(end - span.len);
            let len = span.len - skipped - end.saturating_sub(rows.end);
            Span { part: span.part, start: span.start + skipped, len }
        };
        (first..=last).map(clip).collect()
    }
}

impl MorselSource for SpanSource {
    fn rows(&self) -> usize {
        self.morsel_ranges.rows
    }

    fn morsels(&self) -> usize {
        self.morsel_ranges.morsels()
    }

    fn is_repeatable(&self) -> bool {
        true
    }

    fn end_of_run(&self, morsel: usize) -> usize {
        let size = self.morsel_ranges.size;
        let span = self.ends.partition_point(|&end| end <= morsel * size);
        self.ends[span].div_ceil(size)
    }

    fn open<'a>(&'a self, morsel: usize, reader: &'a Pipeline) -> Batches<'a> {
        let enough = if reader.only_counts_rows() { usize::MAX } else { BATCH_ROWS / 2 };
        let is_scattered = self.morsel_ranges.rows <= self.spans.len() * BATCH_ROWS;
        if self.scan.table.file().is_some_and(|file| file.is_cold()) {
            let size = self.morsel_ranges.size;
            // The next morsel is included, as a scan would otherwise wait at the start of each.
            self.scan.announce(
                &self.spans_of(morsel * size..self.morsel_ranges.rows.min((morsel + 2) * size)),
                reader,
            );
        }
        let locate = move |rows: Range<usize>| {
            let spans = self.spans_of(rows.clone());
            if is_scattered {
                self.scan.prefetch(&spans);
            }
            (rows.start, spans)
        };
        let mut pieces = self.morsel_ranges.batches(morsel).map(locate).peekable();
        Box::new(std::iter::from_fn(move || {
            pieces.peek()?;
            let mut passed = Passed::new(&self.scan, &reader.live[0]);
            while passed.rows < enough
                && let Some((first_origin, spans)) = pieces.next()
            {
                // Peeking locates the next piece, and so starts to prefetch it while this one is tested.
                pieces.peek();
                if let Err(error) = self.scan.read_spans(&spans, first_origin, &mut passed) {
                    return Some(Err(error));
                }
            }
            Some(Ok(passed.into_batch(&self.scan)))
        }))
    }
}

/// Reads rows of a table at arbitrary addresses.
pub struct AddressSource {
    scan: Arc<TableScan>,
    addresses_of: Box<dyn Fn(Range<usize>) -> Vec<Address> + Send + Sync>,
    /// This includes the cache misses, which the pipeline's own figure does not.
    cost_per_row: f64,
    morsel_ranges: MorselRanges,
}

impl AddressSource {
    /// Makes a source of the rows at these addresses.
    pub fn of(
        scan: &Arc<TableScan>,
        rows: Arc<[Address]>,
        cost_per_row: f64,
    ) -> Arc<dyn MorselSource> {
        Self::in_batches(scan, rows.len(), cost_per_row, move |some| rows[some].to_vec())
    }

    /// Makes a source of `rows` rows. `addresses_of` gives the addresses of a range of them, and may leave some out.
    pub fn in_batches(
        scan: &Arc<TableScan>,
        rows: usize,
        cost_per_row: f64,
        addresses_of: impl Fn(Range<usize>) -> Vec<Address> + Send + Sync + 'static,
    ) -> Arc<dyn MorselSource> {
        let morsel_ranges = MorselRanges::new(rows, cost_per_row);
        Arc::new(Self {
            scan: Arc::clone(scan),
            addresses_of: Box::new(addresses_of),
            cost_per_row,
            morsel_ranges,
        })
    }
}

impl MorselSource for AddressSource {
    fn rows(&self) -> usize {
        self.morsel_ranges.rows
    }

    fn morsels(&self) -> usize {
        self.morsel_ranges.morsels()
    }

    fn cost_per_row(&self, reader: &Pipeline) -> f64 {
        self.cost_per_row.max(reader.cost_per_row)
    }

    fn open<'a>(&'a self, morsel: usize, reader: &'a Pipeline) -> Batches<'a> {
        Box::new(self.morsel_ranges.batches(morsel).map(|some| {
            let rows = (self.addresses_of)(some.clone());
            self.scan.read_rows(&rows, some.start, &reader.live[0])
        }))
    }
}

/// Reads rows that are already in memory. Each morsel is one chunk.
pub struct RowsSource {
    pub rows: Arc<Rows>,
    pub columns: Vec<ColumnId>,
}

impl MorselSource for RowsSource {
    fn rows(&self) -> usize {
        self.rows.len()
    }

    fn morsels(&self) -> usize {
        self.rows.chunks().len()
    }

    fn open<'a>(&'a self, morsel: usize, reader: &'a Pipeline) -> Batches<'a> {
        chunk_batches(Cow::Borrowed(&self.rows.chunks()[morsel]), &self.columns, reader)
    }
}

/// Splits a chunk that has these `columns` into batches, with those that the pipeline `reader` needs.
pub fn chunk_batches<'a>(
    chunk: Cow<'a, Chunk>,
    columns: &'a [ColumnId],
    reader: &'a Pipeline,
) -> Batches<'a> {
    let batches: Few<_> = chunk.batches().collect();
    let is_needed = |id: ColumnId| reader.live[0].contains(id);
    match chunk {
        Cow::Owned(chunk) if batches.len() == 1 => {
            let kept = columns.iter().copied().zip(chunk.columns).filter(|(id, _)| is_needed(*id));
            Box::new(std::iter::once(Ok(Batch::new(chunk.rows, kept.collect()))))
        }
        chunk => Box::new(batches.into_iter().map(move |rows| {
            let kept = columns.iter().zip(&chunk.columns).filter(|(id, _)| is_needed(**id));
            Ok(Batch::new(
                rows.len(),
                kept.map(|(id, values)| (*id, values.slice(rows.clone()))).collect(),
            ))
        })),
    }
}

/// Generates the integers `start`, `start + step`, and so on.
pub struct RangeSource {
    column: ColumnId,
    start: i64,
    step: i64,
    morsel_ranges: MorselRanges,
}

impl RangeSource {
    pub fn new(column: ColumnId, start: i64, step: i64, rows: usize, cost_per_row: f64) -> Self {
        Self { column, start, step, morsel_ranges: MorselRanges::new(rows, cost_per_row) }
    }
}

impl MorselSource for RangeSource {
    fn rows(&self) -> usize {
        self.morsel_ranges.rows
    }

    fn morsels(&self) -> usize {
        self.morsel_ranges.morsels()
    }

    fn open<'a>(&'a self, morsel: usize, _: &'a Pipeline) -> Batches<'a> {
        Box::new(self.morsel_ranges.batches(morsel).map(|rows| {
            let value = |row: usize| self.start.wrapping_add(self.step.wrapping_mul(row as i64));
            Ok(Batch::of(rows.len()).with(self.column, rows.map(value).collect::<Vec<_>>().into()))
        }))
    }
}
