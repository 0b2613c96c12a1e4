//! A query's rows.

use crate::Context;
use ballparkdb_catalog::{Chunk, Memory, Reservation, Result, Runner, batches};
use std::ops::Range;

/// Rows held in memory, and charged to the account for as long as they are.
#[derive(Debug)]
pub struct Rows {
    pub(super) chunks: Vec<Chunk>,
    pub(super) len: usize,
    pub(super) reservation: Reservation,
}

impl Rows {
    pub fn new(memory: &Memory) -> Self {
        Self { chunks: Vec::new(), len: 0, reservation: memory.open() }
    }

    pub fn of(chunk: Chunk, memory: &Memory) -> Result<Self> {
        let mut rows = Self::new(memory);
        rows.push(chunk)?;
        Ok(rows)
    }

    pub fn push(&mut self, chunk: Chunk) -> Result<()> {
        self.reservation.grow(chunk.memory())?;
        self.len += chunk.rows;
        self.chunks.push(chunk);
        Ok(())
    }

    /// The listed rows of a large chunk, in batches.
    pub(crate) async fn taken_from(all: &Chunk, order: &[u32], context: &Context) -> Result<Self> {
        let mut rows = Self::new(&context.memory);
        let bytes_of =
            |batch: Range<usize>| all.flat_bytes_of(order[batch].iter().map(|&row| row as usize));
        for batch in batches(order.len(), bytes_of) {
            context.pause().await?;
            rows.push(all.take(&order[batch]))?;
        }
        Ok(rows)
    }

    pub(crate) fn append(&mut self, other: Self) {
        self.chunks.extend(other.chunks);
        self.len += other.len;
        self.reservation.absorb(other.reservation);
    }

    pub fn len(&self) -> usize {
        self.len
    }

    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    pub fn chunks(&self) -> &[Chunk] {
        &self.chunks
    }

    /// Gives up the chunks, and the charge for them.
    pub fn into_chunks(self) -> Vec<Chunk> {
        self.chunks
    }
}
