//! One statement writes at a time. The others wait by priority, and then in the order that they came.

use ballparkdb_scheduler::limits::SIGNAL_POLL;
use ballparkdb_scheduler::{Interrupt, Urgency, unpoisoned};
use std::cmp::Reverse;
use std::collections::BTreeSet;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Condvar, Mutex, MutexGuard};
use std::time::Duration;

type Place = (Reverse<i64>, u64);

#[derive(Default)]
pub struct Writers {
    line: Mutex<Line>,
    changed: Condvar,
}

#[derive(Default)]
struct Line {
    writing: Option<Place>,
    waiting: BTreeSet<Place>,
    arrivals: u64,
    refused: u64,
}

/// A place in the line, and then the right to write. Dropping it gives either up.
pub struct WriteLock {
    writers: Arc<Writers>,
    place: Place,
}

impl Writers {
    fn line(&self) -> MutexGuard<'_, Line> {
        unpoisoned(self.line.lock())
    }

    pub fn join(self: &Arc<Self>, priority: i64, limit: usize) -> Result<WriteLock, Interrupt> {
        let mut line = self.line();
        if line.waiting.len() + usize::from(line.writing.is_some()) > limit {
            line.refused += 1;
            return Err(Interrupt::Overloaded(limit));
        }
        line.arrivals += 1;
        let place = (Reverse(priority), line.arrivals);
        line.waiting.insert(place);
        Ok(WriteLock { writers: Arc::clone(self), place })
    }

    pub fn is_writing(&self) -> bool {
        self.line().writing.is_some()
    }

    /// How many wait now, and how many have been refused.
    pub fn load(&self) -> (usize, u64) {
        let line = self.line();
        (line.waiting.len(), line.refused)
    }
}

impl WriteLock {
    pub fn wait(&self, urgency: &Urgency, now: impl Fn() -> Duration) -> Result<(), Interrupt> {
        let mut line = self.writers.line();
        while line.writing.is_some() || line.waiting.first() != Some(&self.place) {
            let left =
                urgency.deadline.map_or(Duration::MAX, |deadline| deadline.saturating_sub(now()));
            if left.is_zero() {
                return Err(Interrupt::Deadline);
            }
            if urgency.signals.iter().any(|signal| signal.load(Relaxed)) {
                return Err(Interrupt::Cancelled);
            }
            line = unpoisoned(self.writers.changed.wait_timeout(line, left.min(SIGNAL_POLL))).0;
        }
        line.writing = line.waiting.pop_first();
        Ok(())
    }
}

impl Drop for WriteLock {
    fn drop(&mut self) {
        let mut line = self.writers.line();
        line.waiting.remove(&self.place);
        line.writing.take_if(|place| *place == self.place);
        if !line.waiting.is_empty() {
            self.writers.changed.notify_all();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn writes_go_by_priority_and_then_arrival_and_the_line_is_bounded() {
        let (writers, overdue) = (
            Arc::new(Writers::default()),
            Urgency { deadline: Some(Duration::ZERO), ..Urgency::default() },
        );
        let mut write_locks: Vec<_> = (0..)
            .zip([0, 1, 0])
            .map(|(name, priority)| (name, writers.join(priority, 2).unwrap()))
            .collect();
        assert!(writers.join(9, 2).is_err() && writers.load() == (3, 1));
        let next = || {
            let first = write_locks
                .iter()
                .position(|(_, write_lock)| write_lock.wait(&overdue, || Duration::ZERO).is_ok())?;
            Some(write_locks.remove(first).0)
        };
        assert_eq!(std::iter::from_fn(next).collect::<Vec<_>>(), [1, 0, 2]);
    }
}
