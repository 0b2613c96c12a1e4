//! Where an estimate stands. It is kept outside the estimate's task, so that at a deadline the caller
//! can take the result without that task running again.

use super::{Answer, Assumption, EstimatePlan, FullRead, Outcome, Phase, Split, Stop};
use ballparkdb_catalog::{Memory, Result};
use parking_lot::{Mutex, MutexGuard};
use std::time::Duration;

#[derive(Default)]
pub struct LatestResult(Mutex<Progress>);

#[derive(Default)]
pub(super) struct Progress {
    /// From the last complete round.
    pub answer: Option<Answer>,
    pub split: Option<Split>,
    pub assumption: Option<Assumption>,
    /// `None` while it goes on.
    pub stop: Option<Stop>,
    pub phases: Vec<Phase>,
    pub full_read: Option<FullRead>,
    /// Whether a round is under way in which costly rows count for more.
    pub is_in_uneven_round: bool,
    pub time_needed: Option<Duration>,
    /// Whether an urn has taken over from a sample of points.
    pub has_left_points: bool,
}

impl LatestResult {
    pub(super) fn lock(&self) -> MutexGuard<'_, Progress> {
        self.0.lock()
    }

    /// Whether a round is complete.
    pub fn has_answer(&self) -> bool {
        self.lock().answer.is_some()
    }

    /// Takes the result as it stands. `interruption` is why it stopped, unless it had ended by itself.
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
        let answer = answer
            .map_or_else(|| Answer::unread(&plan.cells, plan.ceiling, rows_total, memory), Ok)?;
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
