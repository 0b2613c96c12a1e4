//! A mutex that cannot deadlock a forked child.
//!
//! A child inherits every lock in the state that it had at the fork, but not the threads that held
//! them. [`Lock`] records the process that created it, and waits only briefly in any other.

use parking_lot::{Mutex, MutexGuard};
use std::time::Duration;

/// These locks are held for microseconds. A child that has waited this long can conclude that the
/// holder was lost in the fork.
const LONGEST_HOLD: Duration = Duration::from_millis(100);

pub struct Lock<T> {
    mutex: Mutex<T>,
    process: u32,
}

impl<T> Lock<T> {
    pub fn new(value: T) -> Self {
        Self { mutex: Mutex::new(value), process: std::process::id() }
    }

    /// Takes the lock. Returns `None` in a child that was forked while another thread held it.
    pub fn lock(&self) -> Option<MutexGuard<'_, T>> {
        self.mutex.try_lock().or_else(|| match self.process == std::process::id() {
            true => Some(self.mutex.lock()),
            false => self.mutex.try_lock_for(LONGEST_HOLD),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_child_gives_up_on_a_lock_that_was_held_at_the_fork() {
        let inherited = Lock { mutex: Mutex::new(()), process: std::process::id() + 1 };
        let held = inherited.lock();
        assert!(held.is_some() && inherited.lock().is_none());
    }
}
