//! Fits rounds to a deadline.
//!
//! The cost model's nanoseconds are only roughly right for a given machine and load. So the driver measures each round,
//! and scales the next round's estimated cost by the ratio of measured time to estimated cost.

use crate::estimate::Sizes;
use ballparkdb_scheduler::Task;
use std::time::Duration;

/// A round may use this share of the time left. The margin is there because an interrupted round is wasted.
const ROUND_TIME_SHARE: f64 = 0.7;
/// The pilot may use this share of the time left. It is smaller because nothing has been measured yet, and because
/// without a pilot there is no answer at all.
const PILOT_TIME_SHARE: f64 = 0.3;
/// A round that would grow the sample by less than this share is not worth starting so near the deadline.
const LEAST_USEFUL_GROWTH: f64 = 0.02;
/// The pilot runs with cold caches, so it is assumed to take this many times its estimated cost.
const COLD_SLOWDOWN: f64 = 4.0;
/// A pilot shrinks to fit a deadline, but not below this many rows in each part.
const SMALLEST_PILOT: u64 = 32;
/// An interrupted exact plan yields nothing, so the time left must be this many times its predicted time.
const EXACT_TIME_MARGIN: f64 = 3.0;

/// The last round's measured time divided by its estimated cost, or `None` before the first round.
#[derive(Clone, Copy, Default)]
pub struct Throughput(Option<f64>);

fn total(sizes: &[u64]) -> f64 {
    sizes.iter().sum::<u64>() as f64
}

impl Throughput {
    /// Records that a round of this estimated `cost` took this `time`.
    pub fn measure(&mut self, time: Duration, cost: f64) {
        self.0 = Some(time.as_nanos() as f64 / cost.max(1.0));
    }

    /// The factor by which to inflate a row's estimated cost when dividing a round into morsels, so that each morsel
    /// stays short. It is at least 1.
    pub fn caution(self) -> f64 {
        self.0.unwrap_or(COLD_SLOWDOWN).max(1.0)
    }

    /// The time that work of this estimated cost is likely to take, or `None` if no round has been measured.
    pub fn time_for(self, cost: f64) -> Option<Duration> {
        Duration::try_from_secs_f64(self.0? * cost / 1e9).ok()
    }

    /// The estimated cost of the work that fits in this time.
    pub fn cost_in(self, time: Duration) -> f64 {
        time.as_nanos() as f64 / self.0.unwrap_or(COLD_SLOWDOWN)
    }

    /// Whether an exact plan of this estimated cost is very likely to finish before the task's deadline.
    pub fn exact_fits(self, cost: f64, task: &Task) -> bool {
        let slowness = self.0.unwrap_or(1.0).clamp(1.0, COLD_SLOWDOWN);
        task.service_left()
            .is_none_or(|left| EXACT_TIME_MARGIN * slowness * cost < left.as_nanos() as f64)
    }

    /// Halves the pilot's sizes until it is almost sure to end within `time`, or has reached the smallest size.
    pub fn fit_pilot(
        self,
        mut sizes: Sizes,
        time: Duration,
        cost_to: impl Fn(&[u64]) -> f64,
    ) -> Sizes {
        while cost_to(&sizes) > PILOT_TIME_SHARE * self.cost_in(time)
            && sizes.iter().any(|&size| size > SMALLEST_PILOT)
        {
            sizes.iter_mut().for_each(|size| *size = (*size / 2).max(SMALLEST_PILOT).min(*size));
        }
        sizes
    }

    /// Shrinks `sizes` towards the `current` ones until the round should end well within `time`. Returns `None` if no
    /// round of a useful size would.
    pub fn fit_round(
        self,
        current: &[u64],
        mut sizes: Sizes,
        time: Duration,
        cost_to: impl Fn(&[u64]) -> f64,
    ) -> Option<Sizes> {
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
