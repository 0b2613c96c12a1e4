//! The sink that keeps a pipeline's rows, and applies `LIMIT` and `OFFSET` when there is no sort.

use super::{Flow, Rows, Sink};
use crate::limits::{PAGE_BYTES, PAGE_ROWS};
use crate::{Batch, Expr};
use ballparkdb_catalog::{Memory, Result};
use std::sync::Arc;

/// Holds a page of a streamed result until the caller takes it.
pub type Outbox = parking_lot::Mutex<Option<Rows>>;

/// Keeps the rows that one thread produces.
pub struct Collect {
    rows: Rows,
    /// For each chunk of `rows`, the morsel that it came from.
    morsels: Vec<usize>,
    /// The rows that the limit still allows.
    room: u64,
    /// The rows of the offset that have yet to be skipped.
    to_skip: u64,
    has_limit_or_offset: bool,
    outbox: Option<Arc<Outbox>>,
    memory: Memory,
}

impl Collect {
    pub fn new(limit: Option<u64>, offset: u64, memory: &Memory) -> Self {
        let has_limit_or_offset = limit.is_some() || offset > 0;
        let rows = Rows::new(memory);
        let room = limit.unwrap_or(u64::MAX);
        Self {
            rows,
            morsels: Vec::new(),
            room,
            to_skip: offset,
            has_limit_or_offset,
            outbox: None,
            memory: memory.clone(),
        }
    }

    /// Makes the sink stream its rows: each time it has a full page, it moves the page to the outbox.
    pub fn handing_to(self, outbox: Option<Arc<Outbox>>) -> Self {
        Self { outbox, ..self }
    }

    /// Combines the threads' rows, and puts them in the order of the source.
    pub fn merge(sinks: Vec<Self>, memory: &Memory) -> Rows {
        let mut all = Rows::new(memory);
        let mut chunks = Vec::new();
        for Self { rows, morsels, .. } in sinks {
            chunks.extend(morsels.into_iter().zip(rows.chunks));
            all.len += rows.len;
            all.reservation.absorb(rows.reservation);
        }
        chunks.sort_by_key(|(morsel, _)| *morsel);
        Rows { chunks: chunks.into_iter().map(|(_, chunk)| chunk).collect(), ..all }
    }
}

impl Sink for Collect {
    fn consume(&mut self, morsel: usize, mut batch: Batch, outputs: &[Expr]) -> Result<Flow> {
        let skipped = self.to_skip.min(batch.rows as u64);
        self.to_skip -= skipped;
        let kept = self.room.min(batch.rows as u64 - skipped);
        self.room -= kept;
        if kept < batch.rows as u64 {
            batch = batch.slice(skipped as usize..(skipped + kept) as usize);
        }
        if kept > 0 {
            self.rows.push(batch.project(outputs)?)?;
            self.morsels.push(morsel);
        }
        let page_bytes = PAGE_BYTES.min(self.memory.job_bytes());
        match &self.outbox {
            _ if self.room == 0 => Ok(Flow::Enough),
            Some(outbox)
                if self.rows.len() >= PAGE_ROWS || self.rows.reservation.bytes() >= page_bytes =>
            {
                self.morsels.clear();
                *outbox.lock() = Some(std::mem::replace(&mut self.rows, Rows::new(&self.memory)));
                Ok(Flow::HandOver)
            }
            _ => Ok(Flow::More),
        }
    }

    fn is_parallel(&self) -> bool {
        !self.has_limit_or_offset && self.outbox.is_none()
    }
}
