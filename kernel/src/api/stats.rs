//! The scheduler's statistics, which show how busy a database is and how well it meets deadlines.

use std::time::Duration;

/// Counts of statements. `running` and `waiting` describe the present, and the other fields cover
/// the time since the database was opened.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct SchedulerStats {
    /// The statements that hold a thread now.
    pub running: usize,
    /// The statements that are waiting for a thread now, to start or to resume.
    pub waiting: usize,
    /// The most statements that have waited at once.
    pub most_waiting: usize,
    /// The statements that have returned a result or an error.
    pub finished: u64,
    /// The finished statements that had a deadline.
    pub with_deadline: u64,
    /// The estimates that their deadline stopped, and the other statements that timed out.
    pub stopped_by_deadline: u64,
    /// The statements whose result or error came after their deadline.
    pub late: u64,
    /// The most by which any statement has missed its deadline.
    pub worst_overshoot: Duration,
    /// The statements that were cancelled.
    pub cancelled: u64,
    /// The statements that were refused because the queue was full.
    pub refused: u64,
    /// The number of times that a statement gave up its thread between two steps.
    pub preemptions: u64,
}
