//! Whether to go on sampling, or to run the exact plan.

use super::{Driver, RequiredSampleSize, total};

/// A small sample sizes a large one badly, so this share of the exact plan's cost is spent before its
/// word is taken that sampling would cost more.
const EXPLORING_SHARE: f64 = 0.05;
/// Costs are rough and sizes grow, so sampling goes on only if it seems to cost this share of that plan.
pub const WINNING_SHARE: f64 = 0.75;

impl Driver<'_> {
    pub(super) fn gives_up(&self, required_size: &RequiredSampleSize, everything: &[u64]) -> bool {
        // Where a fixed size is no more than the pilot, the pilot is the answer.
        let is_final = self.is_size_final(required_size);
        let is_stuck =
            required_size.is_open && !is_final && required_size.now == self.design.sizes();
        is_stuck || self.prefers_exact(required_size, everything)
    }

    pub(super) fn pilot_costs_too_much(&self) -> bool {
        let pilot = self.pilot();
        let is_free_to_choose = !self.request.is_method_forced && self.request.pilot.is_none();
        is_free_to_choose
            && total(&pilot) > 0
            && self.design.cost_to(&pilot) >= self.plan.exact_cost
            && self.exact_fits()
    }

    /// The planner takes keys to be evenly spread, and groups to be few. The sample knows better.
    pub(super) fn exact_cost(&self) -> f64 {
        self.plan.exact_cost.max(self.design.least_exact_cost())
    }

    pub(super) fn exact_fits(&self) -> bool {
        self.throughput.exact_fits(self.exact_cost(), &self.context.task)
    }

    fn prefers_exact(&self, required_size: &RequiredSampleSize, everything: &[u64]) -> bool {
        let exact = self.exact_cost();
        let can_end_exact = self.plan.cells.sums_suffice() && self.design.can_be_complete();
        let cost = |sizes: &[u64]| match sizes == everything && !can_end_exact {
            true => f64::INFINITY,
            false => self.design.cost_to(sizes),
        };
        let next = cost(&required_size.now);
        let has_explored = self.spent + next > EXPLORING_SHARE * exact;
        let is_cheaper = match () {
            _ if self.request.is_method_forced => required_size.now == everything && next > exact,
            // The rounds go on while they cost no more than the exact answer will.
            _ if self.is_online() => {
                next.is_infinite() || (self.spent > exact && cost(everything) > exact)
            }
            _ => {
                // A sample that passes half of the rows goes on to all of them, if that makes it exact.
                let end = |(&size, &all): (&u64, &u64)| {
                    if size > all / 2 && self.design.can_be_complete() { all } else { size }
                };
                let loses = |sizes: &[u64]| {
                    let ends = sizes.iter().zip(everything).map(end);
                    cost(&ends.collect::<Vec<_>>()) > WINNING_SHARE * exact
                };
                next > exact
                    || loses(&required_size.least)
                    || (has_explored && loses(&required_size.wanted))
            }
        };
        // The exact plan may be cut after all, and the sample is then the answer.
        is_cheaper && (has_explored || self.context.task.time_left().is_none()) && self.exact_fits()
    }
}
