//! Which rows a sample takes. Unless it is drawn with replacement, it grows without repeating a row.

use super::systematic::Systematic;
use super::{AddressSource, MorselSource, Span, TableScan};
use crate::limits::{BATCH_ROWS, FEWEST_BLOCKS};
use ballparkdb_catalog::{Address, Permutation, RowList, Segment, address, mix};
use std::ops::Range;
use std::sync::Arc;

/// Blocks of shuffled segments, from each in proportion to its size. It reads at memory speed.
pub struct BlockDraw {
    segments: Vec<SegmentDraw>,
    rows: u64,
    block: usize,
}

struct SegmentDraw {
    part: usize,
    rows: usize,
    /// Blocks are counted round the segment from here, so that no row is always in the short one.
    rotation: usize,
    order: Permutation,
    /// Rounds the segment's share up or down at random; from 0 to 1.
    rounding: f64,
    given: usize,
    /// Where the block in hand goes on, and the rows left in it.
    next: usize,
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
                given: 0,
                next: 0,
                left: 0,
            }
        };
        Self { segments: segments.iter().map(draw).collect(), rows, block }
    }

    pub fn block_rows(table_rows: u64) -> usize {
        ((table_rows / FEWEST_BLOCKS) as usize).clamp(1, BATCH_ROWS)
    }

    /// The spans that grow the sample to about `size` rows; exactly, if there is one segment.
    pub fn grow_to(&mut self, size: u64) -> Vec<Span> {
        let mut spans = Vec::with_capacity(2 * self.segments.len());
        for segment in &mut self.segments {
            let share = size as f64 * (segment.rows as f64 / self.rows as f64);
            let target = ((share + segment.rounding) as usize).min(segment.rows);
            segment.give(
                if size >= self.rows { segment.rows } else { target },
                self.block,
                &mut spans,
            );
        }
        spans
    }
}

impl SegmentDraw {
    fn give(&mut self, target: usize, block: usize, spans: &mut Vec<Span>) {
        while self.given < target {
            if self.left == 0 {
                let (index, is_full) = (self.given / block, self.given + block <= self.rows);
                let index = if is_full { self.order.forward(index as u64) as usize } else { index };
                (self.next, self.left) = (self.rotation + index * block, block);
            }
            let start = if self.next < self.rows { self.next } else { self.next - self.rows };
            let len = self.left.min(target - self.given).min(self.rows - start);
            spans.push(Span { part: self.part, start, len });
            (self.next, self.left) = (start + len, self.left - len);
            self.given += len;
        }
    }
}

/// Rows to draw from.
#[derive(Clone)]
pub enum Piece {
    Span(Span),
    List(RowList),
    /// A span of offsets, and not of positions: rows that were loaded together.
    Loaded(Span, Arc<Segment>),
    /// Some of a list of positions in a part.
    Positions(usize, Arc<[u32]>, Range<usize>),
}

#[derive(Clone)]
enum Order {
    Shuffled(Permutation),
    WithReplacement { seed: u64 },
    Systematic(Systematic),
}

/// A sample of row numbers; at first, a true simple random one. It needs no shuffle, so it covers the tail too, and
/// two draws from one table are independent.
#[derive(Clone)]
pub struct RowDraw {
    pieces: Vec<Piece>,
    /// The rows before each piece.
    starts: Vec<u64>,
    order: Order,
    pub rows: u64,
}

impl RowDraw {
    pub fn new(pieces: impl IntoIterator<Item = Piece>, seed: u64) -> Arc<Self> {
        let (pieces, mut rows): (Vec<Piece>, u64) = (pieces.into_iter().collect(), 0);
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

    /// Over the whole table, in load order.
    pub fn systematic(scan: &TableScan, seed: u64) -> Arc<Self> {
        let parts = scan.table.parts().iter().enumerate();
        let pieces =
            parts.map(|(at, part)| Piece::Loaded(scan.whole(at), Arc::clone(&part.segment)));
        let order = Order::Systematic(Systematic::new(seed));
        Arc::new(Self { order, ..Arc::unwrap_or_clone(Self::new(pieces, seed)) })
    }

    /// Gets ready for a sample of this size. Only a systematic one depends on it.
    pub fn grow_to(self: &mut Arc<Self>, size: u64) {
        if matches!(self.order, Order::Systematic(_))
            && let Self { order: Order::Systematic(phases), rows, .. } = Arc::make_mut(self)
        {
            phases.grow_to(size, *rows);
        }
    }

    /// `None` where the draw is an empty place, which counts as a row with no value.
    fn nth(&self, draw: u64) -> Option<Address> {
        let row = match &self.order {
            Order::Shuffled(shuffle) => shuffle.forward(draw),
            Order::WithReplacement { seed } => mix(*seed, draw) % self.rows,
            Order::Systematic(phases) => phases.nth(draw),
        };
        let index = self.starts.partition_point(|&start| start <= row) - 1;
        let place = (row - self.starts[index]) as usize;
        match &self.pieces[index] {
            Piece::Span(span) => Some(address(span.part, span.start + place)),
            Piece::List(list) => list.get(place),
            Piece::Loaded(span, segment) => {
                Some(address(span.part, segment.position(span.start + place)))
            }
            Piece::Positions(part, all, some) => {
                Some(address(*part, all[some.start + place] as usize))
            }
        }
    }

    /// A feed of some draws from each of these, end to end.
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
        AddressSource::of(scan, rows, cost_per_row, move |row| {
            let index = ends.partition_point(|&end| end <= row);
            let (draw, some) = &draws[index];
            draw.nth(some.end - (ends[index] - row) as u64)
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
