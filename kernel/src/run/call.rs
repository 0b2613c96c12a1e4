//! One call of one statement: when it is due, and what its caller shares with its task.

use super::estimate::PlannedEstimate;
use super::transaction::{Session, Transaction};
use crate::QueryResult;
use crate::limits::{LEAST_MARGIN, MARGIN_SHARE, MOST_WAKE_UP, WAKE_UP_SHARE};
use ballparkdb_catalog::Warning;
use ballparkdb_exec::estimate::{Outcome, Watcher};
use ballparkdb_scheduler::Task;
use parking_lot::Mutex;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

pub type ProgressReport = Arc<dyn Fn(&QueryResult) + Send + Sync>;

/// What a program sets on a statement, besides its text.
#[derive(Clone, Default)]
pub struct Options {
    pub deadline: Option<Duration>,
    pub deadline_at: Option<Instant>,
    pub counted_from: Option<Instant>,
    pub priority: Option<i64>,
    /// For a statement of a connection.
    pub session: Option<Arc<Session>>,
    pub signal: Option<Arc<AtomicBool>>,
    /// With the time before the first report.
    pub progress: Option<(Duration, ProgressReport)>,
}

impl Options {
    /// The one that a statement with these options would now be part of.
    pub(super) fn transaction(&self) -> Option<Arc<Transaction>> {
        self.session.as_ref()?.transaction()
    }
}

/// How long before its deadline a statement stops, to end its step and hand its result over.
pub fn margin(allowed: Duration) -> Duration {
    (LEAST_MARGIN + allowed.mul_f64(MARGIN_SHARE)).min(allowed / 5)
}

/// The margin that a statement adds once another thread must wake its caller.
pub fn wake_up(allowed: Duration) -> Duration {
    allowed.mul_f64(WAKE_UP_SHARE).min(MOST_WAKE_UP)
}

#[derive(Default)]
pub struct Call {
    /// When the caller asked, on the scheduler's clock, and how long it will wait.
    pub called: Duration,
    pub allowed: Option<Duration>,
    /// For an audit, which has no deadline itself: that of each of its runs.
    pub each_run: Option<Duration>,
    pub progress: Option<(Duration, ProgressReport)>,
    pub state: Mutex<CallState>,
    /// Locked while progress is reported, so that none is after the call has returned.
    pub has_ended: Mutex<bool>,
    /// Whether it has read a pipe. A second try would find only what is left in that.
    pub has_read_a_pipe: AtomicBool,
}

#[derive(Default)]
pub struct CallState {
    /// How long it waited to start.
    pub queued: Option<Duration>,
    /// When its task came to its own end.
    pub ended: Option<Duration>,
    /// For an estimate: where its result is, and what loading its files had to say.
    pub estimate: Option<(Arc<PlannedEstimate>, Vec<Warning>)>,
    /// The last progress that was shown.
    pub shown: Option<Arc<QueryResult>>,
}

impl Call {
    /// Whether a statement that failed so may be run again once memory has been freed.
    pub fn may_retry_after(&self, error: &ballparkdb_catalog::Error) -> bool {
        error.is_out_of_memory && !self.has_read_a_pipe.load(Relaxed)
    }

    pub fn is_watched(&self) -> bool {
        self.progress.is_some()
    }

    pub fn stand_by(
        &self,
        planned: PlannedEstimate,
        warnings: Vec<Warning>,
    ) -> Arc<PlannedEstimate> {
        let planned = Arc::new(planned);
        self.state.lock().estimate = Some((Arc::clone(&planned), warnings));
        planned
    }
}

/// Passes an estimate's progress to the caller's function.
pub struct Watch<'a> {
    pub call: &'a Call,
    pub planned: &'a PlannedEstimate,
    pub task: &'a Task,
}

impl Watcher for Watch<'_> {
    fn is_watching(&self) -> bool {
        let progress = self.call.progress.as_ref();
        progress
            .is_some_and(|(quiet, _)| self.task.now().saturating_sub(self.call.called) >= *quiet)
    }

    fn show(&self, progress: Outcome) {
        let has_ended = self.call.has_ended.lock();
        let Some((_, report)) = self.call.progress.as_ref().filter(|_| !*has_ended) else { return };
        let (elapsed, queued) =
            (self.task.now().saturating_sub(self.call.called), self.call.state.lock().queued);
        let result = Arc::new(QueryResult::new(
            self.planned.output_of(progress),
            elapsed,
            queued.unwrap_or_default(),
        ));
        // Kept first, as the report may be what cancels the statement.
        self.call.state.lock().shown = Some(Arc::clone(&result));
        report(&result);
    }
}
