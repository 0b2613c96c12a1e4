//! Forecasts the size of a sample before one is planned, from a glance at a few rows.
//!
//! Planning a sample and running its pilot take tens of microseconds. That is nothing beside a large query, but it is
//! a real loss for a small one that ends exact after all. The planner therefore asks for a forecast first.
//!
//! The forecast errs towards too few rows, as the pilot can still correct that mistake. It looks at the same rows for
//! every seed, so the choice that it leads to is independent of the sample, and cannot bias an interval.

use super::Cells;
use super::accumulate::measures::{Part, as_floats};
use super::interval::cell::Leaf;
use super::interval::formula::Formula;
use super::summary::{TableExprs, unless_invalid};
use super::unless_interrupted;
use crate::limits::{FEWEST_SUMMARISED_ROWS, ROWS_PER_LISTED_ROW};
use crate::{Expr, TableScan};
use ballparkdb_catalog::{Address, Result, Scalar, Vector};
use ballparkdb_sampler::{Bound, Goal};

/// Values are computed for at most this many of the rows that pass the scan.
const MOST_SURVEYED_ROWS: usize = 128;
/// Groups are counted among this many of those.
const MOST_GROUPED_ROWS: usize = 48;
/// Fewer values than this say nothing about their spread.
const FEWEST_VALUES: usize = 8;
/// The slope of the values at a quantile is measured over this share of them on each side.
const QUANTILE_WINDOW: f64 = 0.1;
/// An interval allows for about this many unseen rows with the most extreme value.
const UNSEEN_ROWS: f64 = 4.0;

/// The rows of a scan that the forecast looks at.
pub struct Survey<'a> {
    scan: &'a TableScan,
    /// Some of the rows that pass.
    rows: Vec<Address>,
    /// The share of the scan's candidate rows that pass.
    pub passing_share: f64,
    /// Whether the scan keeps so few rows of a large table that a summary may list them.
    pub may_be_listed: bool,
}

/// How much one row's contribution to a cell varies, relative to the cell's value.
#[derive(Clone, Copy, Default)]
struct Spread {
    variance: f64,
    /// The largest deviation.
    reach: f64,
}

impl<'a> Survey<'a> {
    /// Surveys the rows that pass the scan and then the `filters`. Returns `None` if those cannot be evaluated.
    pub fn of(scan: &'a TableScan, filters: &[Expr]) -> Result<Option<Self>> {
        let Some((mut rows, passing_share)) = unless_interrupted(scan.surveyed_rows())? else {
            return Ok(None);
        };
        // The rows are in the order of their segments, all of which should be among those kept.
        let step = rows.len().div_ceil(MOST_SURVEYED_ROWS).max(1);
        rows = rows.into_iter().step_by(step).collect();
        let may_be_listed = scan.table.stored_rows() >= FEWEST_SUMMARISED_ROWS
            && passing_share * (ROWS_PER_LISTED_ROW as f64) < 2.0;
        let mut survey = Self { scan, rows, passing_share, may_be_listed };
        for filter in filters {
            let Some(passes) = survey.values_of(filter)? else { return Ok(None) };
            let before = survey.rows.len();
            let mut passes = (0..before).map(|row| !passes.is_null(row) && passes.ints()[row] != 0);
            survey.rows.retain(|_| passes.next() == Some(true));
            survey.passing_share *= (survey.rows.len() as f64).max(0.5) / before.max(1) as f64;
        }
        Ok(Some(survey))
    }

    /// Returns `None` if the expression is constant, reads another table, or fails.
    fn values_of(&self, expr: &Expr) -> Result<Option<Vector>> {
        let Some(exprs) = TableExprs::new([expr], self.scan) else { return Ok(None) };
        let values = unless_invalid(exprs.at(&self.scan.table, &self.rows))?;
        Ok(values.and_then(|mut values| values.pop()))
    }

    /// A lower bound on the number of groups that the keys make.
    fn least_groups(&self, keys: &[Expr]) -> Result<f64> {
        let mut most = 1;
        for key in keys {
            let Some(values) = self.values_of(key)? else { continue };
            let mut seen: Vec<Scalar> = Vec::new();
            for row in (0..values.len()).step_by(values.len().div_ceil(MOST_GROUPED_ROWS).max(1)) {
                let value = values.get(row);
                if !seen.contains(&value) {
                    seen.push(value);
                }
            }
            most = most.max(seen.len());
        }
        Ok(most as f64)
    }

    /// Forecasts how many rows must be drawn for the cells to meet the goal, if the table were endless. `outputs` are
    /// the cells' arguments and then the keys, and `hits` is the share of the drawn rows that reach the aggregates.
    pub fn rows_needed(
        &self,
        cells: &Cells,
        outputs: &[Expr],
        hits: f64,
        goal: Goal,
    ) -> Result<f64> {
        let Bound { relative: Some(error), absolute: None, of_total: None } = goal.bound else {
            return Ok(0.0);
        };
        let (arguments, keys) = outputs.split_at(cells.measures.arguments.len());
        // At best each group is sampled by itself. Those that a `HAVING` or a `LIMIT` leaves out need few rows.
        let groups = if cells.estimands.drops_groups() { 1.0 } else { self.least_groups(keys)? };
        let mut most = 0.0f64;
        // A decision can be sure long before its numbers meet the bound.
        for cell in cells.outputs.iter().flatten().filter(|cell| cell.operands.is_empty()) {
            for leaf in &cell.leaves {
                let spread = self.spread(leaf, cells, arguments, hits)?;
                let for_variance = (goal.confidence.z() / error).powi(2) * spread.variance;
                most = most.max(for_variance.max(UNSEEN_ROWS * spread.reach / error));
            }
        }
        Ok(most * groups)
    }

    /// The spread of a leaf, if the share `hits` of the drawn rows reach it. It is zero where it is unknown.
    fn spread(&self, leaf: &Leaf, cells: &Cells, arguments: &[Expr], hits: f64) -> Result<Spread> {
        if let Leaf::Smooth(Formula::Arithmetic('*' | '/', pair)) = leaf {
            let of =
                |at: usize| self.spread(&Leaf::Smooth(pair[at].clone()), cells, arguments, hits);
            // At best the two errors move together, as those of a part and its whole do.
            let variance = (of(0)?.variance - of(1)?.variance).abs();
            return Ok(Spread { variance, reach: 0.0 });
        }
        let is_whole = |&at: &usize| matches!(cells.measures.arguments[at].part, Part::Whole);
        let Some(argument) = leaf.argument().filter(is_whole) else { return Ok(Spread::default()) };
        let values = self.values_of(&arguments[argument])?.filter(|values| !values.is_empty());
        let is_present =
            |values: &Vector| (0..values.len()).filter(|&row| !values.is_null(row)).count();
        let present = values
            .as_ref()
            .map_or(1.0, |values| (is_present(values) as f64).max(0.5) / values.len() as f64);
        let hits = hits * present;
        let of_count = Spread { variance: 1.0 / hits - 1.0, reach: 0.0 };
        if matches!(leaf, Leaf::Smooth(Formula::Count(_))) {
            return Ok(of_count);
        }
        let own = values.filter(|_| leaf.is_sampled()).map_or(Spread::default(), |values| {
            let numbers = as_floats(&values).into_iter().enumerate();
            let numbers = numbers.filter(|&(row, x)| !values.is_null(row) && x.is_finite());
            Spread::of(leaf, numbers.map(|(_, x)| x).collect())
        });
        let for_count =
            if matches!(leaf, Leaf::Smooth(Formula::Sum(_))) { of_count.variance } else { 0.0 };
        Ok(Spread { variance: own.variance / hits + for_count, reach: own.reach / hits })
    }
}

impl Spread {
    /// The spread among the rows that have a value, of which these are some.
    fn of(leaf: &Leaf, mut values: Vec<f64>) -> Self {
        if values.len() < FEWEST_VALUES {
            return Self::default();
        }
        let count = values.len() as f64;
        if let &Leaf::Quantile { q, .. } = leaf {
            values.sort_unstable_by(f64::total_cmp);
            let at = |share: f64| values[(share * (count - 1.0)).round() as usize];
            let (low, high) = ((q - QUANTILE_WINDOW).max(0.0), (q + QUANTILE_WINDOW).min(1.0));
            let slope = (at(high) - at(low)) / (high - low) / at(q.clamp(0.0, 1.0));
            let variance = q * (1.0 - q) * slope * slope;
            return Self {
                variance: if variance.is_finite() { variance } else { 0.0 },
                reach: 0.0,
            };
        }
        let mean = values.iter().sum::<f64>() / count;
        let variance = values.iter().map(|x| (x - mean).powi(2)).sum::<f64>() / count;
        if variance == 0.0 {
            return Self::default();
        }
        if matches!(leaf, Leaf::Smooth(Formula::Variance { .. })) {
            let fourth = values.iter().map(|x| (x - mean).powi(4)).sum::<f64>() / count;
            // This is for a standard deviation, whose relative error is half that of a variance.
            return Self { variance: (fourth / variance.powi(2) - 1.0) / 4.0, reach: 0.0 };
        }
        // So few values know their mean only roughly, and it is given the benefit of the doubt.
        let size = mean.abs().max((variance / count).sqrt());
        let reach = values.iter().map(|x| (x - mean).abs()).fold(0.0, f64::max);
        Self { variance: variance / (size * size), reach: reach / size }
    }
}
