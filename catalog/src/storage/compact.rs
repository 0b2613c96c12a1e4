//! Giving back the memory of deleted rows.

use super::{Part, Table};
use crate::limits::{ROWS_PER_TOLERATED_DEAD_ROW, SEGMENT_ROWS, TAIL_ROWS};
use crate::{Result, Runner};
use std::ops::Range;
use std::sync::Arc;

impl Part {
    fn is_half_dead(&self) -> bool {
        !self.segment.is_tail() && 2 * self.live_rows() <= self.segment.rows()
    }
}

impl Table {
    /// Once enough rows are dead, drops the segments that have no others and, if it `rewrites`, those that
    /// are half dead. `None` if there is nothing to do. Indexes on the result have to be built again, which
    /// is why it waits.
    pub async fn compacted(&self, rewrites: bool, runner: &impl Runner) -> Result<Option<Self>> {
        let is_given_up = |part: &Part| part.is_half_dead() && (rewrites || part.live_rows() == 0);
        let given_up = self.parts.iter().filter(|part| is_given_up(part));
        let freed: usize = given_up.map(|part| part.segment.rows() - part.live_rows()).sum();
        if freed < TAIL_ROWS.max(self.stored_rows() as usize / ROWS_PER_TOLERATED_DEAD_ROW) {
            return Ok(None);
        }
        let (mut compact, mut next) = (Self { parts: Vec::new(), ..self.clone() }, 0);
        while let Some(part) = self.parts.get(next) {
            let mut rows = 0;
            let fits = |part: &&Part| {
                rows += part.live_rows();
                is_given_up(part) && rows <= SEGMENT_ROWS
            };
            let count = self.parts[next..].iter().take_while(fits).count();
            match count {
                0 => compact.parts.push(part.clone()),
                _ => compact.add_live_rows(self, next..next + count, runner).await?,
            }
            next += count.max(1);
        }
        Ok(Some(compact))
    }

    /// Adds a segment of the live rows of some parts of another version, if they have any.
    async fn add_live_rows(
        &mut self,
        from: &Self,
        parts: Range<usize>,
        runner: &impl Runner,
    ) -> Result<()> {
        let (mut chunks, mut charge) = (Vec::new(), runner.memory().open());
        for part in parts.filter(|&part| from.parts[part].live_rows() > 0) {
            chunks.extend(
                from.copy_of_part(part, |row| from.is_live(row), &mut charge, runner).await?,
            );
        }
        if !chunks.is_empty() {
            let previous = self.parts.last().map(|part| &*part.segment);
            let segment = self.seal_after(previous, chunks, true, runner).await?;
            self.parts.push(Part { segment: Arc::new(segment), deleted: None });
        }
        Ok(())
    }
}
