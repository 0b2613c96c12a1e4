//! Merging small segments, and giving back the memory of deleted rows.
//!
//! Both are slow, so they are made from one version of a table and then applied, quickly, to a later one.

use super::{Address, Bitmap, Part, Segment, Table, address};
use crate::limits::{
    BATCH_ROWS, MERGE_WIDTH, MOST_UNMERGED_SEGMENTS, ROWS_PER_OVERDUE_DEAD_ROW,
    ROWS_PER_TOLERATED_DEAD_ROW, SEGMENT_ROWS, TAIL_ROWS,
};
use crate::{Memory, Reservation, Result, Runner};
use std::ops::Range;
use std::sync::{Arc, Weak};

/// How much of a table's upkeep to take on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Compaction {
    /// What is overdue and takes no time: dropping segments with no live row.
    Instant,
    /// What the background has fallen far behind with.
    Overdue,
    All,
    /// Freeing every deleted row, for a write that has run out of memory.
    Reclaim,
}

/// New segments for the live rows of some old ones.
pub struct Rewrite(Vec<Replacement>);

struct Replacement {
    /// Adjacent.
    old: Vec<Replaced>,
    new: Option<Arc<Segment>>,
    _reservation: Reservation,
}

struct Replaced {
    segment: Weak<Segment>,
    deleted: Option<Arc<Bitmap>>,
    /// The new position of the live row at each old one.
    moved: Vec<u32>,
}

impl Rewrite {
    /// One of the segments that it replaces. While that lives on, someone still reads the old version.
    pub fn first_replaced(&self) -> Weak<Segment> {
        Weak::clone(&self.0[0].old[0].segment)
    }
}

impl Part {
    fn is_half_dead(&self) -> bool {
        !self.segment.is_tail() && 2 * self.live_rows() <= self.segment.rows()
    }

    /// About the bytes that rewriting its live rows takes.
    fn live_bytes(&self) -> usize {
        self.segment.decoded_bytes / self.segment.rows() * self.live_rows()
    }

    pub fn is_of(&self, segment: &Weak<Segment>) -> bool {
        Arc::as_ptr(&self.segment) == segment.as_ptr()
    }
}

/// A merge at least quadruples the segment that a row is in, so a row is rewritten only a few times.
fn worth_merging(parts: &[Part]) -> bool {
    let sizes = || parts.iter().map(|part| part.segment.rows());
    let total: usize = sizes().sum();
    let bytes: usize = parts.iter().map(|part| part.segment.decoded_bytes).sum();
    total <= SEGMENT_ROWS
        && bytes <= parts[0].segment.memory().job_bytes()
        && sizes().all(|rows| rows <= total / 4)
        && !parts.iter().any(|part| part.segment.is_tail())
}

impl Table {
    /// The oldest comes first, so that the segments that result do not depend on how late merging is.
    fn due_merge(&self, compaction: Compaction) -> Option<Range<usize>> {
        let start = self.parts.windows(MERGE_WIDTH).position(worth_merging)?;
        let is_due = match compaction {
            Compaction::Instant | Compaction::Reclaim => false,
            Compaction::Overdue => self.parts.len() - start > MOST_UNMERGED_SEGMENTS,
            Compaction::All => true,
        };
        is_due.then_some(start..start + MERGE_WIDTH)
    }

    /// Which parts to compact now. That waits until much can be freed, as the index runs over those segments
    /// are built again; but not when memory is short.
    fn parts_to_compact(&self, compaction: Compaction) -> Option<fn(&Part) -> bool> {
        let is_dead: fn(&Part) -> bool = |part| part.is_half_dead() && part.live_rows() == 0;
        let (is_given_up, rows_per_dead_row) = match compaction {
            Compaction::Reclaim if self.parts.iter().any(is_dead) => return Some(is_dead),
            Compaction::Reclaim => return Some(|part| part.live_rows() < part.segment.rows()),
            Compaction::Instant => (is_dead, ROWS_PER_OVERDUE_DEAD_ROW),
            Compaction::Overdue => (Part::is_half_dead as _, ROWS_PER_OVERDUE_DEAD_ROW),
            Compaction::All => (Part::is_half_dead as _, ROWS_PER_TOLERATED_DEAD_ROW),
        };
        if self.parts.first()?.segment.memory().is_short() && self.parts.iter().any(is_dead) {
            return Some(is_dead);
        }
        let given_up = self.parts.iter().filter(|part| is_given_up(part));
        let freed: usize = given_up.map(|part| part.segment.rows() - part.live_rows()).sum();
        let enough = TAIL_ROWS.max(self.stored_rows() as usize / rows_per_dead_row);
        (freed >= enough).then_some(is_given_up)
    }

    /// The parts that become one segment each. Together they are one job's worth, or else a single part.
    fn due_compaction(&self, compaction: Compaction) -> Vec<Range<usize>> {
        let Some(is_given_up) = self.parts_to_compact(compaction) else { return Vec::new() };
        let mut ranges: Vec<Range<usize>> = Vec::new();
        let mut rows_in_last = 0;
        let mut bytes = 0;
        for (index, part) in self.parts.iter().enumerate().filter(|(_, part)| is_given_up(part)) {
            if bytes > 0 && bytes + part.live_bytes() > part.segment.memory().job_bytes() {
                break;
            }
            bytes += part.live_bytes();
            rows_in_last += part.live_rows();
            match ranges.last_mut() {
                Some(last) if last.end == index && rows_in_last <= SEGMENT_ROWS => last.end += 1,
                _ => {
                    ranges.push(index..index + 1);
                    rows_in_last = part.live_rows();
                }
            }
        }
        ranges
    }

    fn due_ranges(&self, compaction: Compaction) -> Vec<Range<usize>> {
        let ranges = self.due_compaction(compaction);
        if ranges.is_empty() { self.due_merge(compaction).into_iter().collect() } else { ranges }
    }

    /// Whether there is a rewrite to make, or an index run to build or free.
    pub fn needs_maintenance(&self) -> bool {
        !self.due_ranges(Compaction::All).is_empty() || self.has_untidy_index()
    }

    pub async fn next_rewrite(
        &self,
        compaction: Compaction,
        runner: &impl Runner,
    ) -> Result<Option<Rewrite>> {
        let mut replacements = Vec::new();
        for parts in self.due_ranges(compaction) {
            replacements.push(self.replacement(parts, runner).await?);
        }
        Ok((!replacements.is_empty()).then_some(Rewrite(replacements)))
    }

    /// The table with those chores done, or `None` if there are none.
    pub async fn tidied(
        &self,
        compaction: Compaction,
        runner: &impl Runner,
    ) -> Result<Option<Self>> {
        let mut tidied: Option<Self> = None;
        while let Some(rewrite) =
            tidied.as_ref().unwrap_or(self).next_rewrite(compaction, runner).await?
        {
            tidied = Some(tidied.as_ref().unwrap_or(self).rewritten(&rewrite, runner.memory())?);
        }
        Ok(tidied)
    }

    async fn replacement(&self, parts: Range<usize>, runner: &impl Runner) -> Result<Replacement> {
        let (mut chunks, mut copies) = (Vec::new(), runner.memory().open());
        for part in parts.clone().filter(|&part| self.parts[part].live_rows() > 0) {
            let is_live = |row| self.is_live(row);
            chunks.extend(self.copy_of_part(part, is_live, &mut copies, runner).await?);
        }
        let previous = self.parts[..parts.start].last().map(|part| &*part.segment);
        let new = match chunks.is_empty() {
            true => None,
            false => Some(Arc::new(self.seal_after(previous, chunks, true, runner).await?)),
        };
        drop(copies);

        let (mut old, mut reservation, mut placed) = (Vec::new(), runner.memory().open(), 0);
        for index in parts {
            let (part, mut moved) = (&self.parts[index], Vec::new());
            if let Some(new) = new.as_ref().filter(|_| part.live_rows() > 0) {
                reservation.grow(part.segment.rows() * size_of::<u32>())?;
                moved.resize(part.segment.rows(), 0);
                for offset in 0..part.segment.rows() {
                    if offset % BATCH_ROWS == 0 {
                        runner.pause().await?;
                    }
                    let position = part.segment.position(offset);
                    if self.is_live(address(index, position)) {
                        moved[position] = new.position(placed) as u32;
                        placed += 1;
                    }
                }
            }
            let (segment, deleted) = (Arc::downgrade(&part.segment), part.deleted.clone());
            old.push(Replaced { segment, deleted, moved });
        }
        Ok(Replacement { old, new, _reservation: reservation })
    }

    /// Applies a rewrite of this version or an earlier one, as far as its old segments are still here. It
    /// costs time only for the rows that have been deleted in between.
    pub fn rewritten(&self, rewrite: &Rewrite, memory: &Memory) -> Result<Self> {
        let mut table = self.clone();
        for Replacement { old, new, .. } in &rewrite.0 {
            let are_old =
                |parts: &[Part]| parts.iter().zip(old).all(|(part, old)| part.is_of(&old.segment));
            let Some(start) = table.parts.windows(old.len()).position(are_old) else { continue };
            let new =
                new.iter().map(|segment| Part { segment: Arc::clone(segment), deleted: None });
            let mut dead: Vec<Address> = Vec::new();
            for (part, old) in table.parts.splice(start..start + old.len(), new).zip(old) {
                let since =
                    part.deleted.iter().flat_map(|now| now.ones_not_in(old.deleted.as_deref()));
                dead.extend(since.map(|position| address(start, old.moved[position] as usize)));
            }
            table.delete(&dead, memory)?;
        }
        Ok(table)
    }
}
