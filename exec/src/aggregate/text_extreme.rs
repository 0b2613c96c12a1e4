//! `MIN` and `MAX` of strings. Each group holds a copy of its best string so far, and memory is reserved for
//! those copies.

use super::{Accumulator, Aggregate, Groups, Kind};
use crate::limits::BATCH_ROWS;
use ballparkdb_catalog::{Memory, Reservation, Result, Scalar, Vector};
use std::any::Any;
use std::sync::Arc;

pub struct TextExtreme {
    best: Vec<Option<Arc<[u8]>>>,
    list_reservation: Reservation,
    /// The bytes that the strings take. `strings_reservation` is kept a little above this, so that it seldom
    /// has to grow.
    string_bytes: usize,
    strings_reservation: Reservation,
}

/// Estimates the memory that a string of this length takes, with its reference counts and the allocator's
/// rounding.
fn footprint(len: usize) -> usize {
    (len + len / 8).next_multiple_of(16) + 24
}

impl TextExtreme {
    pub fn new(memory: &Memory) -> Self {
        let list_reservation = memory.open();
        let strings_reservation = memory.open();
        Self { best: Vec::new(), list_reservation, string_bytes: 0, strings_reservation }
    }

    fn make_room(&mut self, groups: usize) -> Result<()> {
        let more = groups.saturating_sub(self.best.len());
        self.list_reservation.reserve(&mut self.best, more)?;
        self.best.resize(groups, None);
        Ok(())
    }

    /// Keeps a copy of the string if it beats the group's best so far.
    #[inline]
    fn offer(&mut self, aggregate: &Aggregate, group: u32, value: &[u8]) -> Result<()> {
        const RESERVED_AHEAD: usize = 16 << 10;
        let best = &mut self.best[group as usize];
        let beats =
            |best: &[u8]| if aggregate.kind == Kind::Max { value > best } else { value < best };
        if best.as_deref().is_none_or(beats) {
            self.string_bytes += footprint(value.len());
            self.string_bytes -= best.take().map_or(0, |old| footprint(old.len()));
            if self.string_bytes > self.strings_reservation.bytes() {
                self.strings_reservation.resize(self.string_bytes + RESERVED_AHEAD)?;
            }
            *best = Some(value.into());
        }
        Ok(())
    }
}

impl Accumulator for TextExtreme {
    fn update(&mut self, aggregate: &Aggregate, groups: Groups, values: &Vector) -> Result<()> {
        self.make_room(groups.count)?;
        for (row, (value, &group)) in values.strings().iter().zip(groups.of_row).enumerate() {
            if !values.is_null(row) {
                self.offer(aggregate, group, value)?;
            }
        }
        Ok(())
    }

    fn merge_some(
        &mut self,
        aggregate: &Aggregate,
        groups: Groups,
        other: &mut dyn Any,
    ) -> Result<bool> {
        self.make_room(groups.count)?;
        let other = other.downcast_mut::<Self>().expect("the same aggregate");
        let first = other.best.len().saturating_sub(BATCH_ROWS);
        for (&group, value) in groups.of_row[first..].iter().zip(other.best.drain(first..)) {
            if let Some(value) = value {
                self.offer(aggregate, group, &value)?;
                other.string_bytes -= footprint(value.len());
            }
        }
        other.strings_reservation.resize(other.string_bytes)?;
        Ok(first == 0)
    }

    fn finish_some(
        &mut self,
        _: &Aggregate,
        groups: usize,
        results: &mut Vector,
        reservation: &mut Reservation,
    ) -> Result<()> {
        self.make_room(groups)?;
        for best in self.best[results.len()..].iter_mut().take(BATCH_ROWS) {
            self.string_bytes -= best.as_ref().map_or(0, |best| footprint(best.len()));
            results
                .push_reserving(&best.take().map_or(Scalar::Null, Scalar::Bytes), reservation)?;
        }
        self.strings_reservation.resize(self.string_bytes)
    }
}
