//! How the scheduler has fared.

use std::time::Duration;

/// Counts of statements since the database was opened, and how many there are now.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct SchedulerStats {
    /// Those that hold a thread now.
    pub running: usize,
    /// Those that wait for one now, to start or to go on.
    pub waiting: usize,
    /// The most that have waited at once.
    pub most_waiting: usize,
    /// Those that have given a result or an error.
    pub finished: u64,
    /// The finished ones that had a deadline.
    pub with_deadline: u64,
    /// The estimates that their deadline stopped, and the other statements that timed out.
    pub stopped_by_deadline: u64,
    /// Those whose result or error came after their deadline.
    pub late: u64,
    /// How late the latest was.
    pub worst_overshoot: Duration,
    /// Those that were cancelled.
    pub cancelled: u64,
    /// Those that found the queue full.
    pub refused: u64,
    /// The times that one gave up its thread between two steps.
    pub preemptions: u64,
}
