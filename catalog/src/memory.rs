//! The account that tables, indexes and queries charge their memory to.
//!
//! Whatever can grow large is paid for before it is allocated. Writes that add rows stop at the limit. A
//! little more is open to the statements that a full database still needs: those that read it, and those
//! that free memory.

use crate::limits::BATCH_BYTES;
use crate::{Error, Result};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

/// One database's memory account. Clones share it.
#[derive(Clone, Debug)]
pub struct Memory {
    account: Arc<Account>,
    /// The total that charges through this handle may reach.
    ceiling: usize,
}

#[derive(Debug)]
struct Account {
    limit: usize,
    used: AtomicUsize,
}

/// Bytes owed to an account, returned when this is dropped.
#[derive(Debug)]
pub struct Reservation {
    memory: Memory,
    bytes: usize,
}

impl Memory {
    pub fn new(limit: usize) -> Self {
        Self { account: Arc::new(Account { limit, used: AtomicUsize::new(0) }), ceiling: limit }
    }

    pub fn used(&self) -> usize {
        self.account.used.load(Relaxed)
    }

    /// The bytes that are left under the limit.
    pub fn free(&self) -> usize {
        self.account.limit.saturating_sub(self.used())
    }

    /// The most rows, in bytes, that loading or upkeep takes on at once. Encoding them needs about twice that.
    pub fn job_bytes(&self) -> usize {
        (self.account.limit / 16).max(BATCH_BYTES)
    }

    /// Whether most of the memory is in use.
    pub fn is_short(&self) -> bool {
        self.used() > self.account.limit / 4 * 3
    }

    /// The same account with a reserve past the limit, for work that needs memory in order to free more.
    #[must_use]
    pub fn for_freeing(&self) -> Self {
        let limit = self.account.limit;
        Self { ceiling: limit.saturating_add(limit / 8 + 4 * BATCH_BYTES), ..self.clone() }
    }

    /// The same account with a little room even if it is full. Part of the reserve is always left.
    #[must_use]
    pub fn for_reading(&self) -> Self {
        let limit = self.account.limit;
        let wanted = self.used() + (limit / 16).min(2 * BATCH_BYTES);
        let most = limit.saturating_add(limit / 8 + 2 * BATCH_BYTES);
        Self { ceiling: wanted.clamp(limit, most), ..self.clone() }
    }

    /// A charge of nothing yet, to be grown.
    pub fn open(&self) -> Reservation {
        Reservation { memory: self.clone(), bytes: 0 }
    }

    pub fn reserve(&self, bytes: usize) -> Result<Reservation> {
        let mut reservation = self.open();
        reservation.grow(bytes)?;
        Ok(reservation)
    }
}

impl Reservation {
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    pub fn memory(&self) -> &Memory {
        &self.memory
    }

    pub fn grow(&mut self, bytes: usize) -> Result<()> {
        let Account { limit, used } = &*self.memory.account;
        let fits = |used: usize| {
            used.checked_add(bytes).filter(|&total| total <= self.memory.ceiling || bytes == 0)
        };
        used.fetch_update(Relaxed, Relaxed, fits).map_err(|used| {
            let [limit, used, bytes] = [*limit, used, bytes].map(size);
            Error::out_of_memory(format_args!(
                "the memory limit is {limit}, {used} is in use, and the statement needs {bytes} more"
            ))
        })?;
        self.bytes += bytes;
        Ok(())
    }

    /// Makes room in a list, and pays for that first. A list that doubles could otherwise pass the limit by
    /// as much as it holds.
    #[inline]
    pub fn reserve<T>(&mut self, list: &mut Vec<T>, more: usize) -> Result<()> {
        if list.capacity() - list.len() < more {
            let capacity = (list.len() + more).max(2 * list.capacity());
            self.grow((capacity - list.capacity()) * size_of::<T>())?;
            list.reserve_exact(capacity - list.len());
        }
        Ok(())
    }

    /// Grows or shrinks the charge to this size.
    pub fn resize(&mut self, bytes: usize) -> Result<()> {
        if bytes > self.bytes {
            return self.grow(bytes - self.bytes);
        }
        self.memory.account.used.fetch_sub(self.bytes - bytes, Relaxed);
        self.bytes = bytes;
        Ok(())
    }

    /// Takes over another charge on the same account.
    pub fn absorb(&mut self, mut other: Self) {
        self.bytes += std::mem::take(&mut other.bytes);
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        self.memory.account.used.fetch_sub(self.bytes, Relaxed);
    }
}

fn size(bytes: usize) -> String {
    let units = [(1e9, "GB"), (1e6, "MB"), (1e3, "kB")];
    match units.iter().find(|(unit, _)| bytes as f64 >= *unit) {
        Some((unit, name)) => format!("{:.1} {name}", bytes as f64 / unit),
        None => format!("{bytes} B"),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_refused_charge_costs_nothing_and_a_dropped_one_is_returned() {
        let memory = Memory::new(100);
        let held = memory.reserve(100).unwrap();
        assert!(memory.reserve(1).is_err());
        assert_eq!(memory.used(), 100);
        drop(held);
        assert_eq!(memory.used(), 0);
    }

    #[test]
    fn a_list_does_not_grow_unless_it_is_paid_for() {
        let memory = Memory::new(100);
        let mut reservation = memory.open();
        let mut list = Vec::<u64>::new();
        reservation.reserve(&mut list, 8).unwrap();
        list.resize(8, 0);
        assert!(reservation.reserve(&mut list, 1).unwrap_err().is_out_of_memory);
        assert_eq!((list.capacity(), memory.used()), (8, 64));
    }

    #[test]
    fn readers_of_a_full_account_cannot_use_up_the_reserve() {
        let memory = Memory::new(160 << 20);
        let _tables = memory.reserve(160 << 20).unwrap();
        assert!(memory.for_reading().reserve(9 << 20).is_err());
        let results: Vec<_> =
            std::iter::from_fn(|| memory.for_reading().reserve(1 << 20).ok()).collect();
        assert_eq!(results.len(), 28);
        assert!(memory.for_freeing().reserve(8 << 20).is_ok() && memory.reserve(1).is_err());
    }
}
