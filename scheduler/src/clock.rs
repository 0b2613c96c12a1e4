//! Time as a trait, so that deadline logic can be tested without waiting.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

pub trait Clock: Send + Sync {
    /// The time since some fixed moment. It never goes back.
    fn now(&self) -> Duration;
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
}

/// A clock that moves by a fixed tick each time it is read, so that every step takes the same time.
pub struct VirtualClock {
    readings: AtomicU64,
    tick: Duration,
}

impl VirtualClock {
    pub fn ticking(tick: Duration) -> Self {
        Self { readings: AtomicU64::new(0), tick }
    }
}

impl Clock for VirtualClock {
    fn now(&self) -> Duration {
        Duration::from_nanos(self.readings.fetch_add(1, Relaxed) * self.tick.as_nanos() as u64)
    }
}
