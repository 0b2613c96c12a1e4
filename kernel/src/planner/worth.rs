//! Decides before any pilot whether a small query is worth sampling at all.

use super::graph::Graph;
use super::order::Order;
use ballparkdb_catalog::Result;
use ballparkdb_exec::cost;
use ballparkdb_exec::estimate::{Cells, Survey};
use ballparkdb_sampler::Goal;

/// A pilot that is wasted on a query of this cost or more adds only a few percent to its time.
const NEGLIGIBLE_PILOT: f64 = 25.0 * cost::LEAST_SAMPLING;
/// Drawing a narrow filter's rows from their list takes a pilot and then a fresh start, so it needs a query of this cost.
const WORTH_A_SEEK: f64 = 5.0 * cost::LEAST_SAMPLING;
/// A sample is tried if its rows are forecast to cost at most this share of what the exact plan's do. The share is low
/// because small rounds run on one thread and read scattered blocks, and because a forecast is mostly too low.
const PROMISING_SHARE: f64 = 0.15;

impl Graph {
    /// Whether a sample would probably cost as much as the exact plan, which joins in this `order` at `exact_cost`.
    /// `only_counted` says that the query only counts the rows.
    pub(super) fn is_too_small_to_sample(
        &self,
        (order, exact_cost): (&Order, f64),
        cells: &Cells,
        only_counted: bool,
        goal: Goal,
    ) -> Result<bool> {
        let root = &self.leaves[order.root];
        let is_counted = only_counted && root.filters.is_empty() && self.leaves.len() == 1;
        let Some(scan) = root.scan().filter(|scan| scan.has_rows_to_draw(is_counted)) else {
            return Ok(false);
        };
        if exact_cost < cost::LEAST_SAMPLING {
            return Ok(self.leaves.len() == 1);
        }
        if exact_cost >= NEGLIGIBLE_PILOT {
            return Ok(false);
        }
        // The forecast is for a uniform sample of rows, and these are drawn in better ways.
        let has_distinct = cells.estimands.aggregates.iter().any(|one| one.distinct);
        if has_distinct
            || !scan.table.samples.is_empty()
            || scan.restricted_indexes().next().is_some()
        {
            return Ok(false);
        }
        let Some(survey) = Survey::of(scan, &root.filters)? else { return Ok(false) };
        if survey.may_be_listed && exact_cost >= WORTH_A_SEEK {
            return Ok(false);
        }
        let joined = order.steps.iter().map(|step| step.growth).product::<f64>().min(1.0);
        let hits = survey.passing_share * joined;
        let endless = survey.rows_needed(cells, &self.outputs, hits, goal)?;
        let rows = endless / (1.0 + endless / root.rows);
        let is_grouped = !cells.estimands.keys().is_empty();
        let summing = if is_counted { 0.0 } else { cells.measures.cost_per_row(is_grouped) };
        let sampling = rows * (exact_cost / root.rows + hits * summing);
        // A sample that is tiny beside the table loses next to nothing, however little there is to gain.
        let allowed = PROMISING_SHARE * (exact_cost - cost::LEAST_SAMPLING).max(exact_cost / 4.0);
        Ok(sampling > allowed)
    }
}
