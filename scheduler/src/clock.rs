//! Time as a trait, so that deadline logic can be tested without waiting.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

pub trait Clock: Send + Sync {
    /// The time since some fixed moment. It never goes back.
    fn now(&self) -> Duration;

    /// Whether it goes on while a thread sleeps.
    fn is_real(&self) -> bool;
}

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

/// A clock that moves by a fixed tick each time it is read, so that every step takes the same time, and
/// when it is told to. Clones show the same time.
#[derive(Clone)]
pub struct VirtualClock {
    nanoseconds: Arc<AtomicU64>,
    tick: Duration,
}

impl VirtualClock {
    pub fn ticking(tick: Duration) -> Self {
        Self { nanoseconds: Arc::default(), tick }
    }

    /// Returns the time before.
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

/// A time that threads share, in nanoseconds.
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
