//! The bounds on scheduling.

use std::time::Duration;

/// How long a task keeps its slot while a statement waits. Shorter slices thrash the caches.
pub const SLICE: Duration = Duration::from_micros(100);
/// Plans are walked recursively, so workers get as much stack as a main thread.
pub const WORKER_STACK_BYTES: usize = 8 << 20;
/// More threads than any machine has cores is a typing mistake.
pub const MAX_THREADS: usize = 1024;
/// Work with no deadline is owed a slice after this many, which is over 5% of the time.
pub const SLICES_PER_OWED_SLICE: u32 = 16;
/// The statements that may wait, unless the program says otherwise.
pub const QUEUE_LIMIT: usize = 1024;
/// With less time than this left, moving to a worker costs more than a long step is likely to.
pub const LEAST_TIME_TO_MOVE: Duration = Duration::from_micros(400);
/// For this long after a call with a deadline, other work keeps offering its core to the next caller that has one.
pub const TIMED_CALLERS_LINGER: Duration = Duration::from_secs(2);
/// An offer of a core that lasts this long went to another program, and none is made for so many times as long.
pub const LONG_OFFER: Duration = Duration::from_millis(2);
pub const OFFER_BACKOFF: u32 = 4;
/// Exact work with a deadline counts as a mandatory part for this long. Much more, and statements that
/// are bound to time out would take the time of estimates' first rounds.
pub const MANDATORY_EXACT_WORK: Duration = Duration::from_micros(200);
/// How often a caller that is asleep looks at the flags that would cancel its statement.
pub const SIGNAL_POLL: Duration = Duration::from_millis(5);
