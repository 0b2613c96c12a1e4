//! The scheduler's source of time.
//!
//! Time comes from a [`Clock`] trait, so that tests can replace the system's clock with a [`VirtualClock`], and check
//! deadline logic deterministically and without waiting.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

pub trait Clock: Send + Sync {
    /// Returns the time since some fixed moment. The result never decreases.
    fn now(&self) -> Duration;

    /// Whether this clock advances by itself while a thread sleeps.
    fn is_real(&self) -> bool;
}

/// The system's monotonic clock, counting from when this value was created.
pub struct SystemClock(Instant);

impl Default for SystemClock {
    fn default() -> Self {
        Self(Instant::now())
    }
}

impl Clock for SystemClock {
    fn now(&self) -> Duration {
        self.0.elapsed()
    }

    fn is_real(&self) -> bool {
        true
    }
}

/// A clock for tests. It advances by a fixed tick each time it is read, so that every step appears to take the same
/// time, and also when [`Self::advance`] is called. Clones share the same time.
#[derive(Clone)]
pub struct VirtualClock {
    nanoseconds: Arc<AtomicU64>,
    tick: Duration,
}

impl VirtualClock {
    pub fn ticking(tick: Duration) -> Self {
        Self { nanoseconds: Arc::default(), tick }
    }

    /// Moves the clock forward, and returns the time that it showed before.
    pub fn advance(&self, by: Duration) -> Duration {
        Duration::from_nanos(self.nanoseconds.fetch_add(by.as_nanos() as u64, Relaxed))
    }
}

impl Clock for VirtualClock {
    fn now(&self) -> Duration {
        self.advance(self.tick)
    }

    fn is_real(&self) -> bool {
        false
    }
}

/// A `Duration` that threads can read and write atomically. It is held in nanoseconds.
#[derive(Default)]
pub(crate) struct SharedTime(AtomicU64);

impl SharedTime {
    pub fn get(&self) -> Duration {
        Duration::from_nanos(self.0.load(Relaxed))
    }

    pub fn set(&self, time: Duration) {
        self.0.store(time.as_nanos() as u64, Relaxed);
    }
}
