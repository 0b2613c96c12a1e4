//! Accounting for the batches that one thread has in flight.
//!
//! A batch has a bounded number of rows, but a row can be of any size: a join repeats a long string, and
//! `s || s` doubles one. So a step says how many bytes it is about to make. If that is more than a batch
//! should hold, or than there is memory for, the step fails and its batch is cut into smaller ones.

use crate::limits::{COPIES_IN_FLIGHT, FREE_BYTES_IN_FLIGHT};
use ballparkdb_catalog::limits::BATCH_BYTES;
use ballparkdb_catalog::{Error, Memory, Reservation, Result};
use parking_lot::Mutex;
use std::sync::Arc;

/// Clones share one count. The default counts nothing, for batches that are known to be small.
#[derive(Clone, Debug, Default)]
pub struct Allowance(Option<Arc<Mutex<Meter>>>);

#[derive(Debug)]
struct Meter {
    used: usize,
    /// What the current step may raise that to.
    most: usize,
    /// Whether the current step would do the same again.
    is_repeatable: bool,
    reservation: Reservation,
}

impl Allowance {
    pub fn new(memory: &Memory) -> Self {
        let meter =
            Meter { used: 0, most: usize::MAX, is_repeatable: true, reservation: memory.open() };
        Self(Some(Arc::new(meter.into())))
    }

    /// Counts bytes that are about to be allocated.
    pub(crate) fn reserve(&self, bytes: usize) -> Result<()> {
        let Some(meter) = &self.0 else { return Ok(()) };
        let meter = &mut *meter.lock();
        let used = meter.used.saturating_add(bytes);
        if used > meter.most {
            return Err(Error::out_of_memory("a batch is too large"));
        }
        let owed = used.saturating_sub(FREE_BYTES_IN_FLIGHT).saturating_mul(COPIES_IN_FLIGHT);
        // The charge does not shrink between batches, so that threads seldom touch the shared account.
        if owed > meter.reservation.bytes() {
            meter.reservation.resize(owed)?;
        }
        meter.used = used;
        Ok(())
    }

    /// Makes the current step run to its end or fail, as it has drawn random numbers. Running it again whenever
    /// the draws made its batch large would favour those that do not.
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

    /// Says that all which was counted since [`Self::used`] gave this has been dropped.
    pub(crate) fn rewind(&self, used: usize) {
        if let Some(meter) = &self.0 {
            meter.lock().used = used;
        }
    }

    /// Runs a step on so many rows. `None` means that it must be run on fewer, so a step that fails must
    /// have changed nothing. A single row may take all the memory that there is.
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
    fn many_rows_are_told_to_split_and_a_single_one_is_charged() {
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
