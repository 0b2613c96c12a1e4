//! The write lock, which lets one statement or transaction write at a time. Readers never take it.
//!
//! Writers queue by priority, and then in order of arrival. Joining the queue is separate from waiting in it, so that
//! a submitted write has its place at once, though another thread does the waiting.

use ballparkdb_scheduler::limits::SIGNAL_POLL;
use ballparkdb_scheduler::{Interrupt, Urgency, unpoisoned};
use std::cmp::Reverse;
use std::collections::BTreeSet;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Condvar, Mutex, MutexGuard};
use std::time::Duration;

/// A writer's priority and its arrival number. The least place goes first.
type Place = (Reverse<i64>, u64);

/// The holder of a database's write lock, and the writers that wait for it.
#[derive(Default)]
pub struct Writers {
    queue: Mutex<Queue>,
    /// Notified when a writer releases the lock or leaves the queue.
    changed: Condvar,
}

#[derive(Default)]
struct Queue {
    writing: Option<Place>,
    waiting: BTreeSet<Place>,
    arrivals: u64,
    refused: u64,
}

/// A place in the queue of writers, which becomes the lock itself when [`Self::wait`] succeeds. Dropping it gives up
/// either.
pub struct WriteLock {
    writers: Arc<Writers>,
    place: Place,
}

impl Writers {
    fn queue(&self) -> MutexGuard<'_, Queue> {
        unpoisoned(self.queue.lock())
    }

    /// Takes a place in the queue without waiting. It fails if more than `limit` writers are there already, counting
    /// the one that holds the lock.
    pub fn join(self: &Arc<Self>, priority: i64, limit: usize) -> Result<WriteLock, Interrupt> {
        let mut queue = self.queue();
        if queue.waiting.len() + usize::from(queue.writing.is_some()) > limit {
            queue.refused += 1;
            return Err(Interrupt::Overloaded(limit));
        }
        queue.arrivals += 1;
        let place = (Reverse(priority), queue.arrivals);
        queue.waiting.insert(place);
        Ok(WriteLock { writers: Arc::clone(self), place })
    }

    pub fn is_writing(&self) -> bool {
        self.queue().writing.is_some()
    }

    /// Returns how many writers wait now, and how many have ever been refused.
    pub fn load(&self) -> (usize, u64) {
        let queue = self.queue();
        (queue.waiting.len(), queue.refused)
    }
}

impl WriteLock {
    /// Parks the thread until this writer has the lock. It fails if the deadline passes or the statement is cancelled
    /// first.
    pub fn wait(&self, urgency: &Urgency, now: impl Fn() -> Duration) -> Result<(), Interrupt> {
        let mut queue = self.writers.queue();
        while queue.writing.is_some() || queue.waiting.first() != Some(&self.place) {
            let left =
                urgency.deadline.map_or(Duration::MAX, |deadline| deadline.saturating_sub(now()));
            if left.is_zero() {
                return Err(Interrupt::Deadline);
            }
            if is_cancelled(urgency) {
                return Err(Interrupt::Cancelled);
            }
            queue = park(&self.writers.changed, queue, urgency, left);
        }
        queue.writing = queue.waiting.pop_first();
        Ok(())
    }
}

impl Drop for WriteLock {
    fn drop(&mut self) {
        let mut queue = self.writers.queue();
        queue.waiting.remove(&self.place);
        queue.writing.take_if(|place| *place == self.place);
        if !queue.waiting.is_empty() {
            self.writers.changed.notify_all();
        }
    }
}

/// Whether any of a statement's cancellation signals is set.
pub fn is_cancelled(urgency: &Urgency) -> bool {
    urgency.signals.iter().any(|signal| signal.load(Relaxed))
}

/// Parks a statement's thread until `changed` is notified, or for at most `timeout`.
///
/// A cancellation signal is a bare flag, which a signal handler may set, so it cannot notify anyone. Only a statement
/// that has such a signal wakes now and then, so that its caller can look at it.
pub fn park<'a, T>(
    changed: &Condvar,
    guard: MutexGuard<'a, T>,
    urgency: &Urgency,
    timeout: Duration,
) -> MutexGuard<'a, T> {
    let timeout = if urgency.signals.is_empty() { timeout } else { timeout.min(SIGNAL_POLL) };
    unpoisoned(changed.wait_timeout(guard, timeout)).0
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn writes_go_by_priority_and_then_arrival_and_the_queue_is_bounded() {
        let writers = Arc::new(Writers::default());
        let overdue = Urgency { deadline: Some(Duration::ZERO), ..Urgency::default() };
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
