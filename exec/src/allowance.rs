//! Accounts for the memory of the batches that one thread is working on.
//!
//! A batch has a bounded number of rows, but a row can be of any size: a join can repeat a long string, and
//! `s || s` doubles one. So each step of a pipeline declares the bytes that it is about to allocate. If that is
//! more than a batch should hold, or more than the memory limit leaves, the step fails, and is run again on
//! smaller pieces of its batch.

use crate::limits::{COPIES_IN_FLIGHT, FREE_BYTES_IN_FLIGHT};
use ballparkdb_catalog::limits::BATCH_BYTES;
use ballparkdb_catalog::{Error, Memory, Reservation, Result};
use parking_lot::Mutex;
use std::sync::Arc;

/// One thread's count of the bytes in its batches. Clones share the count. The default allowance counts
/// nothing, and is for batches that are known to be small.
#[derive(Clone, Debug, Default)]
pub struct Allowance(Option<Arc<Mutex<Meter>>>);

#[derive(Debug)]
struct Meter {
    /// The bytes counted so far.
    used: usize,
    /// The most that the current step may raise `used` to.
    most: usize,
    /// Whether the current step may be run again after it fails.
    is_repeatable: bool,
    reservation: Reservation,
}

impl Allowance {
    pub fn new(memory: &Memory) -> Self {
        let meter =
            Meter { used: 0, most: usize::MAX, is_repeatable: true, reservation: memory.open() };
        Self(Some(Arc::new(meter.into())))
    }

    /// Counts bytes that are about to be allocated. Fails if the step may not have them or memory has run out.
    pub(crate) fn reserve(&self, bytes: usize) -> Result<()> {
        let Some(meter) = &self.0 else { return Ok(()) };
        let meter = &mut *meter.lock();
        let used = meter.used.saturating_add(bytes);
        if used > meter.most {
            return Err(Error::out_of_memory("a batch is too large"));
        }
        let owed = used.saturating_sub(FREE_BYTES_IN_FLIGHT).saturating_mul(COPIES_IN_FLIGHT);
        // The reservation does not shrink between batches, so threads seldom touch the shared memory account.
        if owed > meter.reservation.bytes() {
            meter.reservation.resize(owed)?;
        }
        meter.used = used;
        Ok(())
    }

    /// Lifts the current step's size limit and forbids a retry, because the step has drawn random numbers.
    /// Drawing again whenever the numbers made a batch too large would bias them towards small results.
    pub(crate) fn forbid_retry(&self) {
        if let Some(meter) = &self.0 {
            let meter = &mut *meter.lock();
            meter.most = usize::MAX;
            meter.is_repeatable = false;
        }
    }

    pub(crate) fn used(&self) -> usize {
        self.0.as_ref().map_or(0, |meter| meter.lock().used)
    }

    /// Resets the count to an earlier result of [`Self::used`], once everything counted since has been dropped.
    pub(crate) fn rewind(&self, used: usize) {
        if let Some(meter) = &self.0 {
            meter.lock().used = used;
        }
    }

    /// Runs one step on a batch of `rows` rows. Returns `None` if the step ran out of room and must be retried
    /// on fewer rows, so a step that fails must change nothing. A single row cannot be split, and may use all
    /// available memory.
    pub(crate) fn attempt<T>(
        &self,
        rows: usize,
        step: impl FnOnce() -> Result<T>,
    ) -> Result<Option<T>> {
        let Some(meter) = self.0.as_ref().filter(|_| rows > 1) else { return step().map(Some) };
        let before = {
            let meter = &mut *meter.lock();
            meter.most = meter.used + BATCH_BYTES;
            meter.is_repeatable = true;
            meter.used
        };
        let done = step();
        let meter = &mut *meter.lock();
        meter.most = usize::MAX;
        match done {
            Err(error) if error.is_out_of_memory && meter.is_repeatable => {
                meter.used = before;
                Ok(None)
            }
            done => done.map(Some),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn many_rows_are_told_to_split_and_a_single_one_reserves_memory() {
        let memory = Memory::new(10 * BATCH_BYTES);
        let allowance = Allowance::new(&memory);
        let attempt = |rows, bytes| allowance.attempt(rows, || allowance.reserve(bytes));
        assert_eq!(attempt(2, FREE_BYTES_IN_FLIGHT).unwrap(), Some(()));
        assert_eq!((attempt(2, 2 * BATCH_BYTES).unwrap(), memory.used()), (None, 0));
        assert_eq!(attempt(1, 2 * BATCH_BYTES).unwrap(), Some(()));
        assert_eq!(memory.used(), COPIES_IN_FLIGHT * 2 * BATCH_BYTES);
        assert!(attempt(1, 2 * BATCH_BYTES).unwrap_err().is_out_of_memory);
        allowance.rewind(0);
        assert_eq!(attempt(1, 2 * BATCH_BYTES).unwrap(), Some(()));
    }
}
