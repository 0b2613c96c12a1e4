//! The latest result of a running estimate.
//!
//! The driver stores its result here after every complete round. The store lives outside the estimate's task, so at a
//! deadline or a cancellation the caller can take the result without waiting for that task to be scheduled again.

use super::{Answer, Assumption, EstimatePlan, FullRead, Outcome, Phase, Split, Stop};
use ballparkdb_catalog::{Memory, Result};
use parking_lot::{Mutex, MutexGuard};
use std::time::Duration;

/// An estimate's progress, shared between the task that writes it and the caller that takes it.
#[derive(Default)]
pub struct LatestResult(Mutex<Progress>);

/// What the driver has recorded so far. Most fields become the field of the same name in [`Outcome`].
#[derive(Default)]
pub(super) struct Progress {
    /// The result of the last complete round, or of the exact plan.
    pub answer: Option<Answer>,
    pub split: Option<Split>,
    pub assumption: Option<Assumption>,
    /// Why the estimate ended, or `None` while it is still running.
    pub stop: Option<Stop>,
    pub phases: Vec<Phase>,
    pub full_read: Option<FullRead>,
    /// Whether a round is under way, under a deadline, in which the rows that add most also take longest.
    pub is_in_uneven_round: bool,
    pub time_needed: Option<Duration>,
    /// Whether a simple random sample has taken over from the point-space design.
    pub has_left_points: bool,
}

impl LatestResult {
    pub(super) fn lock(&self) -> MutexGuard<'_, Progress> {
        self.0.lock()
    }

    /// Whether there is a result to take, from a complete round or from the exact plan.
    pub fn has_answer(&self) -> bool {
        self.lock().answer.is_some()
    }

    /// Takes the result so far, and leaves the store empty.
    ///
    /// `interruption` is reported as the reason for stopping, unless the estimate had already ended by itself. If no
    /// round has completed, the answer holds only the bounds that are certain without reading any row.
    pub fn take(
        &self,
        plan: &EstimatePlan,
        interruption: Stop,
        memory: &Memory,
    ) -> Result<Outcome> {
        let Progress {
            answer,
            split,
            assumption,
            stop,
            phases,
            full_read,
            is_in_uneven_round,
            time_needed,
            has_left_points,
        } = std::mem::take(&mut *self.lock());
        let rows_total = plan.design.rows_total();
        let interruption_may_bias = is_in_uneven_round && answer.is_some();
        let answer = match (answer, &plan.outer) {
            (Some(answer), _) => answer,
            (None, Some(outer)) => outer.unread(rows_total, memory)?,
            (None, None) => Answer::unread(&plan.cells, plan.ceiling.rows(), rows_total, memory)?,
        };
        Ok(Outcome {
            answer,
            split,
            assumption,
            stop: stop.unwrap_or(interruption),
            rows_total,
            phases,
            full_read,
            interruption_may_bias,
            time_needed,
            has_left_points,
        })
    }
}
