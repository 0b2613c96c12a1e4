//! Chooses the rows of a sample.
//!
//! [`BlockDraw`] takes blocks of adjacent rows from shuffled segments, which is the fast way. [`RowDraw`] takes
//! rows one at a time, from any set of rows. Both depend only on their seed, and both can grow a sample without
//! repeating a row, unless it is drawn with replacement.

use super::systematic::Systematic;
use super::{AddressSource, MorselSource, Span, TableScan};
use crate::limits::{BATCH_ROWS, FEWEST_BLOCKS};
use ballparkdb_catalog::{Address, Permutation, RowList, Segment, address, mix, prefetch};
use std::ops::Range;
use std::sync::Arc;

/// A sample of blocks from shuffled segments, with each segment represented in proportion to its size. A
/// block's rows are adjacent in memory but random in load order, so the sample is read at the speed of a scan.
pub struct BlockDraw {
    segments: Vec<SegmentDraw>,
    rows: u64,
    block: usize,
}

/// The progress of a [`BlockDraw`] in one segment.
struct SegmentDraw {
    part: usize,
    rows: usize,
    /// Blocks are counted from this random position, wrapping at the segment's end, so that no row is always in
    /// the last, short block.
    rotation: usize,
    /// The order in which the full blocks are drawn.
    order: Permutation,
    /// A random number from 0 to 1, which rounds the segment's share of the sample up or down without bias.
    rounding: f64,
    /// The rows drawn so far.
    drawn: usize,
    /// The position at which the current block continues.
    next: usize,
    /// The rows that are left in the current block.
    left: usize,
}

impl BlockDraw {
    pub fn new(segments: &[Span], seed: u64) -> Self {
        let rows = segments.iter().map(|span| span.len as u64).sum();
        let block = Self::block_rows(rows);
        let draw = |&Span { part, len, .. }: &Span| {
            let key = mix(seed, part as u64);
            SegmentDraw {
                part,
                rows: len,
                rotation: (mix(key, 1) % len as u64) as usize,
                order: Permutation::new((len / block) as u64, key),
                rounding: (mix(key, 2) >> 32) as f64 / (1u64 << 32) as f64,
                drawn: 0,
                next: 0,
                left: 0,
            }
        };
        Self { segments: segments.iter().map(draw).collect(), rows, block }
    }

    /// Returns the rows in one block, for a table of this size.
    pub fn block_rows(table_rows: u64) -> usize {
        ((table_rows / FEWEST_BLOCKS) as usize).clamp(1, BATCH_ROWS)
    }

    /// Returns the new spans that bring the sample to about `size` rows. With a single segment, the size is
    /// exact.
    pub fn grow_to(&mut self, size: u64) -> Vec<Span> {
        let drawn: usize = self.segments.iter().map(|segment| segment.drawn).sum();
        let blocks = (size.min(self.rows) as usize).saturating_sub(drawn) / self.block;
        let mut spans = Vec::with_capacity(blocks + 3 * self.segments.len());
        for segment in &mut self.segments {
            let share = size as f64 * (segment.rows as f64 / self.rows as f64);
            let target = ((share + segment.rounding) as usize).min(segment.rows);
            segment.draw_until(
                if size >= self.rows { segment.rows } else { target },
                self.block,
                &mut spans,
            );
        }
        spans
    }
}

impl SegmentDraw {
    /// Appends spans until `target` rows have been drawn from this segment.
    fn draw_until(&mut self, target: usize, block: usize, spans: &mut Vec<Span>) {
        while self.drawn < target {
            if self.left == 0 {
                let index = self.drawn / block;
                let is_full = self.drawn + block <= self.rows;
                let index = if is_full { self.order.forward(index as u64) as usize } else { index };
                self.next = self.rotation + index * block;
                self.left = block;
            }
            let start = if self.next < self.rows { self.next } else { self.next - self.rows };
            let len = self.left.min(target - self.drawn).min(self.rows - start);
            spans.push(Span { part: self.part, start, len });
            self.next = start + len;
            self.left -= len;
            self.drawn += len;
        }
    }
}

/// A set of rows that forms part of a [`RowDraw`]'s population.
#[derive(Clone)]
pub enum Piece {
    Span(Span),
    /// Rows that an index has listed.
    List(RowList),
    /// A span of load offsets instead of stored positions, so these rows were loaded together.
    Loaded(Span, Arc<Segment>),
    /// A part's number, a list of positions in that part, and the range of the list to use.
    Positions(usize, Arc<[u32]>, Range<usize>),
}

/// How a [`RowDraw`] maps the number of a draw to a row of its population.
#[derive(Clone)]
enum Order {
    Shuffled(Permutation),
    WithReplacement { seed: u64 },
    Systematic(Systematic),
}

/// A sample that is drawn row by row. By default it is a simple random sample without replacement.
///
/// It does not rely on segments being shuffled, so it can include the tail, and two samples of one table are
/// independent.
#[derive(Clone)]
pub struct RowDraw {
    pieces: Vec<Piece>,
    /// For each piece, the number of rows in the pieces before it.
    starts: Vec<u64>,
    order: Order,
    /// The number of rows in the population.
    pub rows: u64,
}

impl RowDraw {
    pub fn new(pieces: impl IntoIterator<Item = Piece>, seed: u64) -> Arc<Self> {
        let pieces: Vec<Piece> = pieces.into_iter().collect();
        let mut rows: u64 = 0;
        let start = |piece: &Piece| {
            let len = match piece {
                Piece::Span(span) => span.len,
                Piece::List(list) => list.places(),
                Piece::Positions(.., some) => some.len(),
                Piece::Loaded(span, _) => span.len,
            };
            rows += len as u64;
            rows - len as u64
        };
        let starts = pieces.iter().map(start).collect();
        Arc::new(Self {
            pieces,
            starts,
            order: Order::Shuffled(Permutation::new(rows, seed)),
            rows,
        })
    }

    pub fn with_replacement(pieces: impl IntoIterator<Item = Piece>, seed: u64) -> Arc<Self> {
        Arc::new(Self {
            order: Order::WithReplacement { seed },
            ..Arc::unwrap_or_clone(Self::new(pieces, seed))
        })
    }

    /// Makes a systematic sample of the whole table, in load order.
    pub fn systematic(scan: &TableScan, seed: u64) -> Arc<Self> {
        let parts = scan.table.parts().iter().enumerate();
        let pieces =
            parts.map(|(at, part)| Piece::Loaded(scan.whole(at), Arc::clone(&part.segment)));
        let order = Order::Systematic(Systematic::new(seed));
        Arc::new(Self { order, ..Arc::unwrap_or_clone(Self::new(pieces, seed)) })
    }

    /// Prepares for the sample to have `size` rows. Only a systematic sample needs to know this in advance.
    pub fn grow_to(self: &mut Arc<Self>, size: u64) {
        if matches!(self.order, Order::Systematic(_))
            && let Self { order: Order::Systematic(phases), rows, .. } = Arc::make_mut(self)
        {
            phases.grow_to(size, *rows);
        }
    }

    /// The rows of the population that these draws land on.
    fn rows_at(&self, draws: Range<u64>) -> Vec<u64> {
        match &self.order {
            Order::Shuffled(shuffle) => shuffle.forward_range(draws),
            Order::WithReplacement { seed } => {
                draws.map(|draw| mix(*seed, draw) % self.rows).collect()
            }
            Order::Systematic(phases) => draws.map(|draw| phases.nth(draw)).collect(),
        }
    }

    /// Appends the address of the row at each of these draws. A draw that lands on an empty place in an index's list
    /// gives none, and counts as a sampled row that adds nothing.
    fn addresses(&self, draws: Range<u64>, addresses: &mut Vec<Address>) {
        // Every list is prefetched before any is read, so that the cache misses overlap.
        let locate = |row: u64| {
            let index = self.starts.partition_point(|&start| start <= row) - 1;
            let place = (row - self.starts[index]) as usize;
            if let Piece::Positions(_, all, some) = &self.pieces[index] {
                prefetch(all, some.start + place);
            }
            (&self.pieces[index], place)
        };
        let located: Vec<(&Piece, usize)> = self.rows_at(draws).into_iter().map(locate).collect();
        addresses.extend(located.into_iter().filter_map(|(piece, place)| match piece {
            Piece::Span(span) => Some(address(span.part, span.start + place)),
            Piece::List(list) => list.get(place),
            Piece::Loaded(span, segment) => {
                Some(address(span.part, segment.position(span.start + place)))
            }
            Piece::Positions(part, all, some) => {
                Some(address(*part, all[some.start + place] as usize))
            }
        }));
    }

    /// Makes a morsel source that reads a range of draws from each of these samples, one after another.
    pub fn morsel_source(
        draws: Vec<(Arc<Self>, Range<u64>)>,
        scan: &Arc<TableScan>,
        cost_per_row: f64,
    ) -> Arc<dyn MorselSource> {
        let mut rows = 0;
        let add = |(_, some): &(_, Range<u64>)| {
            rows += (some.end - some.start) as usize;
            rows
        };
        let ends: Vec<usize> = draws.iter().map(add).collect();
        AddressSource::in_batches(scan, rows, cost_per_row, move |mut rows: Range<usize>| {
            let mut addresses = Vec::with_capacity(rows.len());
            while !rows.is_empty() {
                let index = ends.partition_point(|&end| end <= rows.start);
                let (draw, some) = &draws[index];
                let end = rows.end.min(ends[index]);
                let number = |row: usize| some.end - (ends[index] - row) as u64;
                draw.addresses(number(rows.start)..number(end), &mut addresses);
                rows.start = end;
            }
            addresses
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    proptest::proptest! {
        #[test]
        fn a_block_sample_grows_to_every_row_once(lens in proptest::collection::vec(1usize..9000, 1..6), seed: u64) {
            let parts: Vec<Span> = lens.iter().enumerate().map(|(part, &len)| Span { part, start: 0, len }).collect();
            let total: usize = lens.iter().sum();
            let mut draw = BlockDraw::new(&parts, seed);
            let mut seen: Vec<Vec<bool>> = lens.iter().map(|&len| vec![false; len]).collect();
            let mut drawn = 0;
            for size in [total / 7, total / 2, total] {
                for Span { part, start, len } in draw.grow_to(size as u64) {
                    assert!(seen[part][start..start + len].iter_mut().all(|seen| !std::mem::replace(seen, true)));
                    drawn += len;
                }
                assert!(drawn.abs_diff(size) < lens.len());
            }
            assert_eq!(drawn, total);
        }
    }
}
