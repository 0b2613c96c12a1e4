//! An immutable run of rows, and sealing one.

use super::encode::{Input, Layout, Precedent};
use super::{Buffer, Column, Extent, NonFinite, Outliers, Values};
use crate::limits::{BATCH_ROWS, SEGMENT_ROWS};
use crate::{Chunk, Field, Memory, Permutation, Reservation, Result, Runner};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

/// Up to 2^20 rows with consecutive load numbers. Compacting a table leaves gaps between its segments'.
///
/// A row's *offset* is its load number less the segment's first; its *position* is where it is
/// stored. The shuffle maps one to the other, so neither is kept.
#[derive(Debug)]
pub struct Segment {
    /// Unique in the process, but that a tail which has only grown keeps that of the one before.
    pub(super) lineage: u64,
    first_load_number: u64,
    rows: usize,
    /// With its key. `None` for a table's tail, which is in load order.
    pub(super) shuffle: Option<(u64, Permutation)>,
    pub(super) columns: Vec<Column>,
    /// About the bytes that its rows take while they are rewritten.
    pub(super) decoded_bytes: usize,
    /// For its summaries.
    reservation: Reservation,
}

impl Segment {
    pub(super) fn without_columns(
        first_load_number: u64,
        rows: usize,
        shuffle_key: Option<u64>,
        memory: &Memory,
    ) -> Self {
        static LINEAGES: AtomicU64 = AtomicU64::new(0);
        assert!((1..=SEGMENT_ROWS).contains(&rows));
        let lineage = LINEAGES.fetch_add(1, Relaxed);
        let shuffle = shuffle_key.map(|key| (key, Permutation::new(rows as u64, key)));
        let reservation = memory.open();
        Self {
            lineage,
            first_load_number,
            rows,
            shuffle,
            columns: Vec::new(),
            decoded_bytes: 0,
            reservation,
        }
    }

    /// Takes the sizes that follow from its columns, once it has them all.
    pub(super) fn measured(mut self) -> Result<Self> {
        for column in &self.columns {
            self.decoded_bytes += match &column.values {
                Values::Numbers { .. } => self.rows * size_of::<i64>(),
                Values::Dictionary { .. } => self.rows * size_of::<u16>(),
                Values::Text { bytes, .. } => {
                    self.rows * size_of::<usize>() + bytes.as_slice::<u8>().len()
                }
            };
            if let Extent::Text { min, max } = &column.summary.extent {
                self.reservation.grow(min.len() + max.len())?;
            }
        }
        Ok(self)
    }

    /// The account of the database that it is in.
    pub(crate) fn memory(&self) -> &Memory {
        self.reservation.memory()
    }

    /// Encodes rows given in load order. With no shuffle key, the result is a tail.
    pub(super) async fn seal(
        chunks: Vec<Chunk>,
        fields: &[Field],
        first_load_number: u64,
        shuffle_key: Option<u64>,
        previous: Option<&Self>,
        runner: &impl Runner,
    ) -> Result<Self> {
        let rows = chunks.iter().map(|chunk| chunk.rows).sum();
        let mut segment =
            Self::without_columns(first_load_number, rows, shuffle_key, runner.memory());
        let mut positions = Vec::with_capacity(rows);
        for done in (0..rows).step_by(BATCH_ROWS) {
            runner.pause().await?;
            positions.extend((done as u32..rows as u32).take(BATCH_ROWS));
            if let Some((_, shuffle)) = &segment.shuffle {
                shuffle.forward_all(&mut positions[done..]);
            }
        }

        let chunks = Arc::new(chunks);
        let mut surveys = Vec::new();
        for (column, field) in fields.iter().enumerate() {
            let precedent = match previous {
                _ if segment.is_tail() => Precedent::Tail,
                Some(previous) => Precedent::of(previous.column(column)),
                None => Precedent::None,
            };
            surveys.push((
                Input { chunks: Arc::clone(&chunks), column, rows },
                field.ty,
                precedent,
            ));
        }
        let survey = |runner, (input, ty, precedent)| Layout::survey(input, ty, precedent, runner);
        let layouts = runner.map(surveys, survey).await?;

        let sizes: Vec<usize> = layouts.iter().flat_map(Layout::sizes).collect();
        let mut buffers = Buffer::many(&sizes, runner.memory())?.into_iter();
        let mut three = || std::array::from_fn(|_| buffers.next().expect("three for each column"));
        let writes: Vec<(Layout, [Buffer; 3])> =
            layouts.into_iter().map(|layout| (layout, three())).collect();
        let positions = Arc::new(positions);
        let write = move |runner, (layout, buffers): (Layout, _)| {
            let written = layout.write(buffers, Arc::clone(&positions), Clone::clone(&runner));
            async move {
                let mut column = written.await?;
                column.non_finite = NonFinite::of(&column, rows, &runner).await?;
                if shuffle_key.is_some() {
                    column.outliers = Outliers::of(&column, rows, &runner).await?;
                }
                Ok(column)
            }
        };
        segment.columns = runner.map(writes, write).await?;
        segment.measured()
    }

    /// Adopts the dictionaries that `next` has extended, so that a query translates each only once.
    /// Says whether any was new to it.
    pub(super) fn share_dictionaries_of(&mut self, next: &Self) -> bool {
        let mut has_changed = false;
        for (column, next) in self.columns.iter_mut().zip(&next.columns) {
            if let Values::Dictionary { dictionary, .. } = &mut column.values
                && let Values::Dictionary { dictionary: newer, .. } = &next.values
                && newer.extends(dictionary)
            {
                has_changed |= !Arc::ptr_eq(dictionary, newer);
                *dictionary = Arc::clone(newer);
            }
        }
        has_changed
    }

    /// Two segments of one lineage have the same rows at the same positions, as far as both go.
    pub(crate) fn lineage(&self) -> u64 {
        self.lineage
    }

    pub fn first_load_number(&self) -> u64 {
        self.first_load_number
    }

    pub fn rows(&self) -> usize {
        self.rows
    }

    pub fn is_tail(&self) -> bool {
        self.shuffle.is_none()
    }

    #[inline]
    pub fn column(&self, index: usize) -> &Column {
        &self.columns[index]
    }

    #[inline]
    pub fn position(&self, offset: usize) -> usize {
        self.shuffle.as_ref().map_or(offset, |(_, shuffle)| shuffle.forward(offset as u64) as usize)
    }

    #[inline]
    pub fn offset(&self, position: usize) -> usize {
        self.shuffle
            .as_ref()
            .map_or(position, |(_, shuffle)| shuffle.inverse(position as u64) as usize)
    }
}
