//! The bounds on scheduling.

use std::time::Duration;

/// How long a task keeps its slot while a statement waits. Shorter slices thrash the caches.
pub const SLICE: Duration = Duration::from_micros(100);
/// Plans are walked recursively, so workers get as much stack as a main thread.
pub const WORKER_STACK_BYTES: usize = 8 << 20;
/// More threads than any machine has cores is a typing mistake.
pub const MAX_THREADS: usize = 1024;
