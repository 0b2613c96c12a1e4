//! Why a sample is short of its bound, kept so that a warning can explain a full read and advise on it.

use super::builder::{GroupIntervals, IntervalBuilder};
use super::cell::{Cell, Leaf};
use super::formula::Subject;
use crate::estimate::Status;
use ballparkdb_catalog::{DataType, Scalar};

/// Fewer sampled rows than this say too little of their values for any other cause to be told.
const FEW_ROWS: f64 = 50.0;
/// A cell is short of rows if they are surely under this share of the sample.
const RARE_SHARE: f64 = 0.01;
/// Values cancel if their total is under this share of what it would be if all had their typical size
/// and one sign.
const CANCELLED_SHARE: f64 = 0.25;
/// Values are skewed if their interval is this many times as wide as that of a count of their rows.
const SKEWED_WIDENING: f64 = 3.0;

/// What keeps a cell from its bound.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Obstacle {
    /// Its value is at a point where it jumps.
    Step,
    /// Few of the rows give it a value.
    FewRows,
    /// It adds values of both signs, and little is left of them.
    Cancellation,
    /// A few rows could add far more than the rest.
    Skew,
    /// Nothing but the bound itself.
    TightBound,
}

/// The cell that was furthest from its bound.
#[derive(Clone, Debug)]
pub struct Culprit {
    /// `None` for `HAVING`.
    pub output: Option<usize>,
    pub key: Vec<(Scalar, DataType)>,
    pub obstacle: Obstacle,
}

/// How one group stood.
#[derive(Clone, Copy, Debug)]
pub struct GroupNeed {
    /// Its estimated rows that have a value.
    pub rows: f64,
    /// How many times too wide its worst cell was; zero if it needed no more rows.
    pub excess: f64,
}

/// The last round before a full read.
#[derive(Clone, Debug)]
pub struct Diagnosis {
    pub culprit: Culprit,
    pub groups: Vec<GroupNeed>,
    /// For each output, the furthest that an interval of a row in the result reached from its value.
    pub reaches: Vec<f64>,
    /// Whether each of those intervals left its value's size roughly known.
    pub knows_sizes: bool,
    /// Whether an interval may stay as wide when the sample grows.
    pub may_have_steps: bool,
    /// Whether every cell is a plain count or sum, and whether each group's `rows` is its `COUNT(*)`.
    pub are_totals: bool,
    pub counts_all_rows: bool,
    /// The rows that were drawn, and the share of all that they were.
    pub sampled: u64,
    pub fraction: f64,
    /// How many times as large a sample could be, and still be clearly faster than the exact plan.
    pub affordable_growth: f64,
}

impl IntervalBuilder<'_> {
    /// `worst` is the row, output and cell that were furthest from their bound.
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
            output,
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
        // The worst of many groups has had bad luck, so its share is taken at the top of its interval.
        let most_expected = seen + 2.0 * seen.sqrt() + 2.0;
        let is_rare = most_expected < RARE_SHARE * self.sample.rows_read() as f64;
        if (seen < 2.0 || (seen < FEW_ROWS && is_rare)) && !self.sample.is_fractional() {
            return Obstacle::FewRows;
        }
        if output.is_some_and(|output| intervals.cell_intervals[output][row].is_at_step) {
            return Obstacle::Step;
        }
        let subject = Subject { estimator: &*estimator, inputs: intervals.inputs(row) };
        let goal = self.request.goal;
        // This is the relative error of a count of as many rows, or of a mean of values that vary by
        // their own size.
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
