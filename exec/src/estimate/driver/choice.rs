//! The cost-based choice between sampling further and running the exact plan.
//!
//! The choice is made before the pilot and again after every round. It compares the estimated cost of reaching the
//! required sample size with the planner's estimate for the exact plan. Under a deadline, the exact plan is chosen only
//! if it is very likely to finish, because an interrupted exact plan yields nothing.

use super::{Driver, RequiredSampleSize, Sizes, total};
use crate::cost;
use crate::estimate::summary::key_index::TableIndex;
use crate::estimate::summary::{Summary, obtain};
use ballparkdb_catalog::{IndexKey, Result};

/// Indexes that take less time than this are built at once, so that a first answer is an estimate like the later ones.
const UNNOTICED_BUILD: f64 = 20e6;

/// A pilot is shrunk to this share of the exact plan's cost, but not below this many rows.
const PILOT_SHARE: f64 = 0.03;
const SMALLEST_PILOT: u64 = 128;

/// A small sample predicts the required size badly. That prediction is trusted only once sampling has used this share
/// of the exact plan's cost.
const EXPLORING_SHARE: f64 = 0.05;
/// Sampling continues only if it is predicted to cost at most this share of the alternative. The margin is there
/// because costs are rough, and the required size tends to grow.
pub const WINNING_SHARE: f64 = 0.75;

impl Driver<'_> {
    /// Whether to stop sampling and run the exact plan, because that is cheaper or because the sample cannot grow.
    /// `everything` has the population of each part.
    pub(super) fn gives_up(&self, required_size: &RequiredSampleSize, everything: &[u64]) -> bool {
        // A rule that fixes the size may ask for no more than the pilot. The sample is then finished, not stuck.
        let is_final = self.is_size_final(required_size);
        let is_stuck = required_size.is_open
            && !is_final
            && required_size.now == self.design.sizes()
            && !self.design.has_other_work();
        is_stuck || self.prefers_exact(required_size, everything)
    }

    fn is_free_to_choose(&self) -> bool {
        !self.request.is_method_forced && self.request.pilot.is_none()
    }

    /// The pilot's sizes, shrunk if its rows are so costly that wasting them would be felt beside the exact plan.
    pub(super) fn affordable_pilot(&self) -> Sizes {
        let mut pilot = self.pilot();
        if let [rows] = &mut pilot[..]
            && self.is_free_to_choose()
        {
            let cost = self.design.cost_to(&[*rows]) - self.design.cost_to(&[0]);
            let allowed = (PILOT_SHARE * self.plan.exact_cost).max(cost::LEAST_SAMPLING);
            let affordable = (*rows as f64 * allowed / cost.max(allowed)) as u64;
            *rows = affordable.max(SMALLEST_PILOT).min(*rows);
        }
        pilot
    }

    /// Whether to answer exactly and have the joins' indexes built afterwards, because building them would take about as
    /// long. A stored table's index is always built at once, as it is saved for later processes, and this one may end first.
    pub(super) async fn puts_off_indexes(&self) -> Result<bool> {
        let in_memory = || self.plan.indexes.iter().filter(|(table, _)| table.file().is_none());
        let index = |key: &IndexKey| TableIndex { key: key.clone(), is_essential: true };
        let missing: f64 = in_memory().map(|(table, key)| index(key).missing_cost(table)).sum();
        // Under a deadline, the planner has chosen a design that needs no index which there is no time for.
        if missing < UNNOTICED_BUILD.max(WINNING_SHARE * self.plan.exact_cost)
            || self.context.task.time_left().is_some()
            || self.watcher.is_some() && self.is_online()
        {
            return Ok(false);
        }
        let mut lacks_any = false;
        for (table, key) in in_memory() {
            lacks_any |= obtain(index(key), table, &self.request, self.context).await?.is_none();
        }
        Ok(lacks_any)
    }

    /// Whether the exact plan is no dearer than the pilot, and the query leaves the choice to the engine.
    pub(super) fn pilot_costs_too_much(&self) -> bool {
        let pilot = self.pilot();
        self.is_free_to_choose()
            && total(&pilot) > 0
            && self.design.cost_to(&pilot) >= self.plan.exact_cost
            && self.exact_fits()
    }

    /// The exact plan's estimated cost. The planner assumes evenly spread join keys and few groups, so its figure is
    /// raised where the sample shows otherwise.
    pub(super) fn exact_cost(&self) -> f64 {
        self.plan.exact_cost.max(self.design.least_exact_cost())
    }

    /// Whether the exact plan is very likely to finish before the deadline, if there is one.
    pub(super) fn exact_fits(&self) -> bool {
        self.throughput.exact_fits(self.exact_cost(), &self.context.task)
    }

    fn prefers_exact(&self, required_size: &RequiredSampleSize, everything: &[u64]) -> bool {
        let exact = self.exact_cost();
        // With some groups finished, reading the rest of the others' rows meets the bound without being exact.
        let can_end_exact = (self.plan.cells.sums_suffice() || self.design.has_finished_groups())
            && self.design.can_be_complete();
        if self.is_online() && self.design.leads_to_exact() {
            return false;
        }
        let cost = |sizes: &[u64]| match sizes == everything && !can_end_exact {
            true => f64::INFINITY,
            false => self.design.cost_to(sizes),
        };
        let next = cost(&required_size.now);
        let has_explored = self.spent + next > EXPLORING_SHARE * exact;
        let is_cheaper = match () {
            _ if self.request.is_method_forced => {
                required_size.now[..] == *everything && next > exact
            }
            // A user is watching the intervals narrow, so rounds continue until they have cost as much as the exact
            // plan.
            _ if self.is_online() => {
                next.is_infinite() || (self.spent > exact && cost(everything) > exact)
            }
            _ => {
                // A sample that passes half of the rows will be extended to all of them, if that makes it exact.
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
        // Under a deadline the exact plan may be interrupted after all. The sample is then the answer, so it must first
        // have had its share of the work.
        is_cheaper && (has_explored || self.context.task.time_left().is_none()) && self.exact_fits()
    }
}
