//! Works out why a sample does not yet meet its bound.
//!
//! If an estimate goes on to read every row, the user gets a warning that names the cause and suggests a remedy, such
//! as a looser bound. The facts for that warning are collected here after each round. They are heuristics, which affect
//! only the advice and never an interval.

use super::builder::{GroupIntervals, IntervalBuilder};
use super::cell::{Cell, Leaf};
use super::formula::Subject;
use crate::estimate::Status;
use ballparkdb_catalog::{DataType, Scalar};

/// A cell with fewer sampled values than this is not diagnosed with skew or cancellation, as so few cannot show either.
const FEW_ROWS: f64 = 50.0;
/// A cell's rows are rare if they are very likely to be under this share of the sample.
const RARE_SHARE: f64 = 0.01;
/// Values are said to cancel if their total is under this share of what it would be if all had their typical size and
/// the same sign.
const CANCELLED_SHARE: f64 = 0.25;
/// Values are said to be skewed if their relative error is over this many times that of a count of their rows.
const SKEWED_WIDENING: f64 = 3.0;

/// The main reason that a cell does not meet its bound.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Obstacle {
    /// The cell's value is close to a point where it jumps, as with rounding or a median of tied values.
    Step,
    /// Few of the table's rows give the cell a value.
    FewRows,
    /// The cell adds values of both signs, and their total is near zero.
    Cancellation,
    /// A few rows could add far more than the rest.
    Skew,
    /// Nothing is unusual about the data; the bound simply needs many rows.
    TightBound,
}

/// The cell that was furthest from its bound.
#[derive(Clone, Debug)]
pub struct Culprit {
    /// The index of the cell's output, or `None` for `HAVING`.
    pub output: Option<usize>,
    /// The `GROUP BY` keys of the cell's group.
    pub key: Vec<(Scalar, DataType)>,
    pub obstacle: Obstacle,
}

/// How far one group was from its bound.
#[derive(Clone, Copy, Debug)]
pub struct GroupNeed {
    /// The estimated number of the group's rows in which the first aggregate's argument is not NULL.
    pub rows: f64,
    /// How many times too wide the group's worst cell was, or zero if the group needed no more rows.
    pub excess: f64,
}

/// The state of a sample that does not meet its bound. A warning uses that of the last round before a full read.
#[derive(Clone, Debug)]
pub struct Diagnosis {
    pub culprit: Culprit,
    /// An entry for each group that was seen.
    pub groups: Vec<GroupNeed>,
    /// For each output, the largest margin of error in any row of the result.
    pub reaches: Vec<f64>,
    /// Whether every cell of the result met its bound, or at least had margins under half of its value.
    pub knows_sizes: bool,
    /// Whether some cell has steps, so that its interval may not narrow as the sample grows.
    pub may_have_steps: bool,
    /// Whether every cell is a plain count or sum.
    pub are_totals: bool,
    /// Whether each group's [`GroupNeed::rows`] estimates its `COUNT(*)`.
    pub counts_all_rows: bool,
    /// The number of rows that were drawn.
    pub sampled: u64,
    /// The share of the population that was drawn.
    pub fraction: f64,
    /// The factor by which the sample could grow and still be clearly faster than the exact plan. The driver sets it.
    pub affordable_growth: f64,
}

impl IntervalBuilder<'_> {
    /// Collects the diagnosis. `kept` has the rows of the result, and the last argument is the row, output and cell
    /// that were furthest from their bound.
    pub(crate) fn diagnose(
        &self,
        intervals: &GroupIntervals,
        kept: &[u32],
        groups: Vec<GroupNeed>,
        (row, output, cell): (usize, Option<usize>, &Cell),
    ) -> Box<Diagnosis> {
        let mut reaches = vec![0.0; intervals.cell_intervals.len()];
        let mut knows_sizes = true;
        for (reach, cell_intervals) in reaches.iter_mut().zip(&intervals.cell_intervals) {
            for cell_interval in kept.iter().filter_map(|&row| cell_intervals.get(row as usize)) {
                let interval = cell_interval.interval;
                let own = match cell_interval.status {
                    Status::Exact => 0.0,
                    Status::Unknown => f64::INFINITY,
                    _ => (interval.value - interval.low).max(interval.high - interval.value),
                };
                *reach = own.max(*reach);
                knows_sizes &= cell_interval.is_good() || own < 0.5 * interval.value.abs();
            }
        }
        let keys = self.sample.keys_of(&intervals.groups[row..=row]);
        let culprit = Culprit {
            output: output.map(|output| self.cells.shown_output(output)),
            key: keys.iter().map(|key| key.get(0)).zip(self.cells.estimands.key_types()).collect(),
            obstacle: self.obstacle(intervals, row, output, cell),
        };
        let sampled: u64 = self.sample.sizes().iter().sum();
        let is_plain = !self.sample.is_fractional();
        Box::new(Diagnosis {
            culprit,
            groups,
            reaches,
            knows_sizes,
            may_have_steps: self.cells.all().any(|(_, cell)| cell.may_have_steps()),
            are_totals: is_plain && self.cells.all().all(|(_, cell)| cell.is_total()),
            counts_all_rows: is_plain && self.sample.bounds().has_no_nulls(),
            sampled,
            fraction: sampled as f64 / self.sample.populations().iter().sum::<u64>() as f64,
            affordable_growth: 0.0,
        })
    }

    /// Finds the main reason that a cell of this row is too wide.
    fn obstacle(
        &self,
        intervals: &GroupIntervals,
        row: usize,
        output: Option<usize>,
        cell: &Cell,
    ) -> Obstacle {
        let estimator = self.sample.estimator(Some(intervals.groups[row]));
        let measures = &self.cells.measures;
        let arguments = cell.aggregates.iter();
        let arguments =
            arguments.filter_map(|&one| self.cells.aggregates[one].as_ref()?.argument());
        let counts = arguments.map(|argument| measures.arguments[argument].first_term);
        let Some(count) = counts.min_by(|&a, &b| estimator.seen(a).total_cmp(&estimator.seen(b)))
        else {
            return Obstacle::TightBound;
        };
        let seen = estimator.seen(count);
        // The worst of many groups has probably had an unlucky sample, so its count is taken at the top of a rough
        // Poisson interval.
        let most_expected = seen + 2.0 * seen.sqrt() + 2.0;
        let is_rare = most_expected < RARE_SHARE * self.sample.rows_read() as f64;
        if (seen < 2.0 || (seen < FEW_ROWS && is_rare)) && !self.sample.is_fractional() {
            return Obstacle::FewRows;
        }
        if cell.is_decision()
            || output.is_some_and(|output| intervals.cell_intervals[output][row].is_at_step)
        {
            return Obstacle::Step;
        }
        let subject = Subject { estimator: &*estimator, inputs: intervals.inputs(row) };
        let goal = self.request.goal;
        // The yardstick is the relative error of a count of as many rows. It is also that of a mean of values whose
        // standard deviation equals their mean.
        let usual_error = goal.confidence.guarded_z() / seen.max(1.0).sqrt();
        for leaf in &cell.leaves {
            let Leaf::Smooth(formula) = leaf else { continue };
            if seen < FEW_ROWS {
                break;
            }
            let (below, above) = estimator.margins(&formula.form(subject), goal);
            let usual_margin = usual_error * formula.value(subject).abs();
            let certain = formula.certain(subject);
            let has_both_signs = certain.low < 0.0 && certain.high > 0.0;
            if has_both_signs && usual_margin < CANCELLED_SHARE * below.min(above) {
                return Obstacle::Cancellation;
            }
            if below.max(above) > SKEWED_WIDENING * usual_margin {
                return Obstacle::Skew;
            }
        }
        if is_rare && !self.sample.is_fractional() {
            Obstacle::FewRows
        } else {
            Obstacle::TightBound
        }
    }
}

#[cfg(test)]
mod tests {
    use super::super::fixture::{Fixture, ROWS, largest_counts, repeated, select, within};
    use super::*;
    use crate::expr::Range;

    /// The obstacle for a sum within 0.1%, which none of these samples meets.
    fn obstacle(range: Range, counts: &[(f64, usize)]) -> Obstacle {
        let sample = Fixture::new(select(&["sum"]), range, ROWS, vec![repeated(counts)]);
        sample.assess(within(0.001)).1.diagnosis.unwrap().culprit.obstacle
    }

    #[test]
    fn each_kind_of_data_has_its_own_obstacle() {
        let unit = Range::new(0.0, 1.0);
        assert_eq!(obstacle(unit, &[(1.0, 10)]), Obstacle::FewRows);
        assert_eq!(obstacle(unit, &[(1.0, 5000)]), Obstacle::TightBound);
        assert_eq!(obstacle(Range::new(0.0, 1e4), &[(1.0, 5000)]), Obstacle::Skew);
        let signed = Range::new(-1.0, 1.0);
        assert_eq!(obstacle(signed, &[(1.0, 5010), (-1.0, 4990)]), Obstacle::Cancellation);
    }

    #[test]
    fn the_culprit_is_the_group_with_the_fewest_hits() {
        let sample = Fixture::of_hits(largest_counts(None), &[3000, 100, 400]);
        let diagnosis = sample.assess(within(0.05)).1.diagnosis.unwrap();
        assert_eq!(diagnosis.culprit.key, [(Scalar::Int(1), DataType::BigInt)]);
        assert_eq!(diagnosis.groups[0].excess, 0.0);
        assert_eq!(diagnosis.fraction, 0.01);
    }
}
