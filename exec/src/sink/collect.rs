//! Keeping a pipeline's rows.

use super::{Flow, Sink};
use crate::{Batch, Expr};
use ballparkdb_catalog::{Charge, Chunk, Memory, Result};

/// Rows held in memory, and charged to the account for as long as they are.
#[derive(Debug)]
pub struct Rows {
    chunks: Vec<Chunk>,
    len: usize,
    charge: Charge,
}

impl Rows {
    pub fn new(memory: &Memory) -> Self {
        Self { chunks: Vec::new(), len: 0, charge: memory.open() }
    }

    pub fn of(chunk: Chunk, memory: &Memory) -> Result<Self> {
        let mut rows = Self::new(memory);
        rows.push(chunk)?;
        Ok(rows)
    }

    pub fn push(&mut self, chunk: Chunk) -> Result<()> {
        self.charge.grow(chunk.memory())?;
        self.len += chunk.rows;
        self.chunks.push(chunk);
        Ok(())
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

pub struct Collect {
    rows: Rows,
    /// The morsel that each chunk came from.
    morsels: Vec<usize>,
    limit: Option<u64>,
    to_skip: u64,
    is_cut: bool,
}

impl Collect {
    pub fn new(limit: Option<u64>, offset: u64, memory: &Memory) -> Self {
        let is_cut = limit.is_some() || offset > 0;
        Self { rows: Rows::new(memory), morsels: Vec::new(), limit, to_skip: offset, is_cut }
    }

    /// The rows in the order of the source.
    pub fn merge(sinks: Vec<Self>, memory: &Memory) -> Rows {
        let (mut all, mut chunks) = (Rows::new(memory), Vec::new());
        for Self { rows, morsels, .. } in sinks {
            chunks.extend(morsels.into_iter().zip(rows.chunks));
            all.len += rows.len;
            all.charge.absorb(rows.charge);
        }
        chunks.sort_by_key(|(morsel, _)| *morsel);
        Rows { chunks: chunks.into_iter().map(|(_, chunk)| chunk).collect(), ..all }
    }
}

impl Sink for Collect {
    fn consume(&mut self, morsel: usize, mut batch: Batch, outputs: &[Expr]) -> Result<Flow> {
        let skipped = self.to_skip.min(batch.rows as u64);
        self.to_skip -= skipped;
        let room = self.limit.map_or(u64::MAX, |limit| limit - self.rows.len() as u64);
        let kept = room.min(batch.rows as u64 - skipped);
        if kept < batch.rows as u64 {
            let rows = skipped as usize..(skipped + kept) as usize;
            batch.columns.iter_mut().for_each(|(_, values)| *values = values.slice(rows.clone()));
            batch.rows = rows.len();
        }
        if kept > 0 {
            self.rows.push(batch.project(outputs)?)?;
            self.morsels.push(morsel);
        }
        Ok(if kept == room { Flow::Enough } else { Flow::More })
    }

    fn is_parallel(&self) -> bool {
        !self.is_cut
    }
}
