//! Adding rows: through the tail, or in bulk. Both make a new version and leave the old one whole.

use super::{Address, Part, Segment, Table, address};
use crate::limits::{BATCH_ROWS, MERGE_WIDTH, SEGMENT_ROWS, TAIL_ROWS};
use crate::{Charge, Chunk, Result, Runner, mix};
use std::collections::VecDeque;
use std::sync::Arc;

impl Table {
    /// Adds a few rows through the tail, and many in bulk.
    pub async fn append(self, chunks: Vec<Chunk>, runner: &impl Runner) -> Result<Self> {
        if chunks.iter().map(|chunk| chunk.rows).sum::<usize>() < TAIL_ROWS {
            let Some(rows) = chunks.into_iter().reduce(Chunk::followed_by) else { return Ok(self) };
            return self.insert(rows, runner).await;
        }
        let mut load = BulkLoad::new(self, runner);
        for chunk in chunks {
            load.push(chunk, runner).await?;
        }
        load.finish(runner).await
    }

    /// Adds rows through the tail, which becomes a segment each time it fills.
    pub async fn insert(mut self, rows: Chunk, runner: &impl Runner) -> Result<Self> {
        let mut done = 0;
        while done < rows.rows {
            let held = self.tail().map_or(0, Segment::rows);
            let end = rows.rows.min(done + TAIL_ROWS - held);
            let from = self.parts.len() - usize::from(held > 0);
            let full = held + end - done == TAIL_ROWS;
            self.rewrite(from, Some(rows.slice(done..end)), full, runner).await?;
            self.merge_small_segments(runner).await?;
            done = end;
        }
        Ok(self)
    }

    pub(crate) fn tail(&self) -> Option<&Segment> {
        self.parts.last().map(|part| &*part.segment).filter(|segment| segment.is_tail())
    }

    /// Encodes the rows that follow `previous`.
    pub(super) async fn seal_after(
        &self,
        previous: Option<&Segment>,
        chunks: Vec<Chunk>,
        shuffled: bool,
        runner: &impl Runner,
    ) -> Result<Segment> {
        let first = previous.map_or(0, |last| last.first_load_number() + last.rows() as u64);
        let key = shuffled.then(|| mix(self.id, first));
        Segment::seal(chunks, &self.fields, first, key, previous, runner).await
    }

    /// The wanted rows of a part, in load order.
    pub(super) async fn copy_of_part(
        &self,
        part: usize,
        is_wanted: impl Fn(Address) -> bool,
        charge: &mut Charge,
        runner: &impl Runner,
    ) -> Result<Vec<Chunk>> {
        let (segment, mut chunks) = (&self.parts[part].segment, Vec::new());
        for start in (0..segment.rows()).step_by(BATCH_ROWS) {
            runner.pause().await?;
            let offsets = (start..segment.rows()).take(BATCH_ROWS);
            let mut rows: Vec<Address> =
                offsets.map(|offset| address(part, segment.position(offset))).collect();
            rows.retain(|&row| is_wanted(row));
            let chunk = self.rows_at(&rows);
            charge.grow(chunk.memory())?;
            chunks.push(chunk);
        }
        Ok(chunks)
    }

    /// Replaces the parts from `from` on with one that holds their rows and then `more`.
    /// Deleted rows come along, so that load numbers stay consecutive.
    async fn rewrite(
        &mut self,
        from: usize,
        more: Option<Chunk>,
        shuffled: bool,
        runner: &impl Runner,
    ) -> Result<()> {
        let (mut chunks, mut dead_offsets, mut rows) = (Vec::new(), Vec::new(), 0);
        let mut charge = runner.memory().open();
        for index in from..self.parts.len() {
            let Part { segment, deleted } = &self.parts[index];
            chunks.extend(self.copy_of_part(index, |_| true, &mut charge, runner).await?);
            if let Some(deleted) = deleted {
                dead_offsets.extend(deleted.ones_from(0).map(|at| rows + segment.offset(at)));
            }
            rows += segment.rows();
        }
        chunks.extend(more);
        let grown = self.tail().filter(|_| !shuffled).map(Segment::lineage);
        self.parts.truncate(from);
        let previous = self.parts.last().map(|part| &*part.segment);
        let mut segment = self.seal_after(previous, chunks, shuffled, runner).await?;
        segment.lineage = grown.unwrap_or(segment.lineage);
        let dead: Vec<Address> = dead_offsets
            .into_iter()
            .map(|offset| address(from, segment.position(offset)))
            .collect();
        self.parts.push(Part { segment: Arc::new(segment), deleted: None });
        self.delete(&dead, runner.memory())
    }

    async fn merge_small_segments(&mut self, runner: &impl Runner) -> Result<()> {
        while self.tail().is_none()
            && let Some(from) = self.parts.len().checked_sub(MERGE_WIDTH)
            && worth_merging(&self.parts[from..])
        {
            self.rewrite(from, None, true, runner).await?;
        }
        Ok(())
    }
}

/// A merge at least quadruples the segment that a row is in, so a row is rewritten only a few times.
fn worth_merging(parts: &[Part]) -> bool {
    let sizes = || parts.iter().map(|part| part.segment.rows());
    let total: usize = sizes().sum();
    total <= SEGMENT_ROWS && sizes().all(|rows| rows <= total / 4)
}

/// Appends rows as full segments, the last one short, bypassing the tail.
pub struct BulkLoad {
    table: Table,
    sealed: Vec<Segment>,
    pending: VecDeque<Chunk>,
    pending_rows: usize,
    charge: Charge,
}

impl BulkLoad {
    pub fn new(table: Table, runner: &impl Runner) -> Self {
        let (sealed, pending) = Default::default();
        Self { table, sealed, pending, pending_rows: 0, charge: runner.memory().open() }
    }

    pub async fn push(&mut self, chunk: Chunk, runner: &impl Runner) -> Result<()> {
        self.charge.grow(chunk.memory())?;
        self.pending_rows += chunk.rows;
        self.pending.push_back(chunk);
        while self.pending_rows >= SEGMENT_ROWS {
            self.seal(SEGMENT_ROWS, runner).await?;
        }
        Ok(())
    }

    async fn seal(&mut self, rows: usize, runner: &impl Runner) -> Result<()> {
        if self.table.tail().is_some() {
            // Parts are in load order, so the tail's rows must be sealed before these.
            self.table.rewrite(self.table.parts.len() - 1, None, true, runner).await?;
        }
        let (mut chunks, mut wanted) = (Vec::new(), rows);
        while wanted > 0 {
            let mut chunk = self.pending.pop_front().expect("enough rows are pending");
            if chunk.rows > wanted {
                self.pending.push_front(chunk.slice(wanted..chunk.rows));
                chunk = chunk.slice(0..wanted);
            }
            wanted -= chunk.rows;
            chunks.push(chunk);
        }
        let previous = self.sealed.last().or(self.table.parts.last().map(|part| &*part.segment));
        let segment = self.table.seal_after(previous, chunks, true, runner).await?;
        self.sealed.push(segment);
        self.pending_rows -= rows;
        self.charge.resize(self.pending.iter().map(Chunk::memory).sum())
    }

    pub async fn finish(mut self, runner: &impl Runner) -> Result<Table> {
        if self.pending_rows > 0 {
            self.seal(self.pending_rows, runner).await?;
        }
        for next in (1..self.sealed.len()).rev() {
            let (older, newer) = self.sealed.split_at_mut(next);
            older[next - 1].share_dictionaries_of(&newer[0]);
        }
        for segment in self.sealed {
            self.table.parts.push(Part { segment: Arc::new(segment), deleted: None });
        }
        self.table.merge_small_segments(runner).await?;
        Ok(self.table)
    }
}
