//! The account that tables, indexes and queries charge their memory to.

use crate::{Result, error};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

/// One database's memory account. Clones share it.
#[derive(Clone, Debug)]
pub struct Memory(Arc<Account>);

#[derive(Debug)]
struct Account {
    limit: usize,
    used: AtomicUsize,
}

/// Bytes owed to an account, returned when this is dropped.
#[derive(Debug)]
pub struct Charge {
    memory: Memory,
    bytes: usize,
}

impl Memory {
    pub fn new(limit: usize) -> Self {
        Self(Arc::new(Account { limit, used: AtomicUsize::new(0) }))
    }

    pub fn used(&self) -> usize {
        self.0.used.load(Relaxed)
    }

    /// A charge of nothing yet, to be grown.
    pub fn open(&self) -> Charge {
        Charge { memory: self.clone(), bytes: 0 }
    }

    pub fn charge(&self, bytes: usize) -> Result<Charge> {
        let mut charge = self.open();
        charge.grow(bytes)?;
        Ok(charge)
    }
}

impl Charge {
    pub fn grow(&mut self, bytes: usize) -> Result<()> {
        let Account { limit, used } = &*self.memory.0;
        let fits = |used: usize| used.checked_add(bytes).filter(|total| total <= limit);
        used.fetch_update(Relaxed, Relaxed, fits).map_err(|used| {
            let [limit, used, bytes] = [*limit, used, bytes].map(size);
            error!(
                Limit,
                "out of memory: the memory limit is {limit}, {used} is in use, \
                 and the statement needs {bytes} more"
            )
        })?;
        self.bytes += bytes;
        Ok(())
    }

    /// Grows or shrinks the charge to this size.
    pub fn resize(&mut self, bytes: usize) -> Result<()> {
        if bytes > self.bytes {
            return self.grow(bytes - self.bytes);
        }
        self.memory.0.used.fetch_sub(self.bytes - bytes, Relaxed);
        self.bytes = bytes;
        Ok(())
    }

    /// Takes over another charge on the same account.
    pub fn absorb(&mut self, mut other: Self) {
        self.bytes += std::mem::take(&mut other.bytes);
    }
}

impl Drop for Charge {
    fn drop(&mut self) {
        self.memory.0.used.fetch_sub(self.bytes, Relaxed);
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
        let held = memory.charge(100).unwrap();
        assert!(memory.charge(1).is_err());
        assert_eq!(memory.used(), 100);
        drop(held);
        assert_eq!(memory.used(), 0);
    }
}
