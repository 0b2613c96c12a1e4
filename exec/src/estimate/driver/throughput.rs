//! Fitting rounds to a deadline, by how long the last one took for its estimated cost.

use ballparkdb_scheduler::Task;
use std::time::Duration;

/// A round is sized to this share of the time left, as one that is cut is wasted.
const ROUND_TIME_SHARE: f64 = 0.7;
/// A first round has no pace to go by, and without it there is no answer.
const PILOT_TIME_SHARE: f64 = 0.3;
/// A round that would add less than this share of the sample is not worth its risk.
const LEAST_USEFUL_GROWTH: f64 = 0.02;
/// How much longer than its estimated cost a first round is taken to be, with the caches cold.
const COLD_SLOWDOWN: f64 = 4.0;
/// A pilot shrinks to fit a deadline, but no further than this.
const SMALLEST_PILOT: u64 = 32;
/// The exact plan is all or nothing, so it must seem to fit this many times over.
const EXACT_TIME_MARGIN: f64 = 3.0;

/// The last round's measured time over its estimated cost.
#[derive(Clone, Copy, Default)]
pub struct Throughput(Option<f64>);

fn total(sizes: &[u64]) -> f64 {
    sizes.iter().sum::<u64>() as f64
}

impl Throughput {
    pub fn measure(&mut self, time: Duration, cost: f64) {
        self.0 = Some(time.as_nanos() as f64 / cost.max(1.0));
    }

    /// How many times longer than estimated a row should be taken to be, in cutting a round into steps.
    pub fn caution(self) -> f64 {
        self.0.unwrap_or(COLD_SLOWDOWN).max(1.0)
    }

    /// The time that this estimated cost is likely to take.
    pub fn time_for(self, cost: f64) -> Option<Duration> {
        Duration::try_from_secs_f64(self.0? * cost / 1e9).ok()
    }

    /// The estimated cost that fits in this time.
    pub fn cost_in(self, time: Duration) -> f64 {
        time.as_nanos() as f64 / self.0.unwrap_or(COLD_SLOWDOWN)
    }

    pub fn exact_fits(self, cost: f64, task: &Task) -> bool {
        let slowness = self.0.unwrap_or(1.0).clamp(1.0, COLD_SLOWDOWN);
        task.service_left()
            .is_none_or(|left| EXACT_TIME_MARGIN * slowness * cost < left.as_nanos() as f64)
    }

    /// Halves a first round until it is all but sure to end within this time.
    pub fn fit_pilot(
        self,
        mut sizes: Vec<u64>,
        time: Duration,
        cost_to: impl Fn(&[u64]) -> f64,
    ) -> Vec<u64> {
        while cost_to(&sizes) > PILOT_TIME_SHARE * self.cost_in(time)
            && sizes.iter().any(|&size| size > SMALLEST_PILOT)
        {
            sizes.iter_mut().for_each(|size| *size = (*size / 2).max(SMALLEST_PILOT).min(*size));
        }
        sizes
    }

    /// Shrinks a later round until it should end well within this time. `None` if no useful round would.
    pub fn fit_round(
        self,
        current: &[u64],
        mut sizes: Vec<u64>,
        time: Duration,
        cost_to: impl Fn(&[u64]) -> f64,
    ) -> Option<Vec<u64>> {
        while cost_to(&sizes) > ROUND_TIME_SHARE * self.cost_in(time) {
            for (size, &now) in sizes.iter_mut().zip(current) {
                *size = now + size.saturating_sub(now) * 7 / 8;
            }
            if total(&sizes) <= total(current) * (1.0 + LEAST_USEFUL_GROWTH) {
                return None;
            }
        }
        Some(sizes)
    }
}
