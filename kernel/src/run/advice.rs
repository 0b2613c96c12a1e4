//! Explains why an estimate ended by reading every row, and finds changes to the query that would avoid that.
//!
//! There are two sources of evidence. The [`Diagnosis`] describes the last round of sampling, and so predicts the
//! intervals of the largest sample that would still be clearly faster than the exact plan. The exact result gives the
//! true sizes of the values. A remedy is offered only if that sample should meet the new bound, and the bound is small
//! enough beside the values to be of use. Often no remedy passes both tests, and only the cause is given.
//!
//! The remedies are a wider `WITHIN`, a bound `OF TOTAL`, a `HAVING` that leaves out small groups, and an index.
//! `warnings.rs` puts them into the `finished_exactly` warning.

use super::warnings::percent;
use ballparkdb_catalog::limits::LISTED_KEYS;
use ballparkdb_catalog::{Scalar, power_of_ten};
use ballparkdb_exec::estimate::{
    Diagnosis, EstimatePlan, GroupNeed, Obstacle, Outcome, UnionBranch,
};
use ballparkdb_exec::limits::RARE_SHARE;
use ballparkdb_exec::{Expr, Operator, TableScan};
use ballparkdb_sampler::{Bound, Goal, PILOT_ROWS};

/// A bound is not suggested if it allows an error of more than this share of a value.
const LARGEST_USEFUL_ERROR: f64 = 0.3;
/// A value is near zero only if it is under this. A larger one is never called so, however much its parts cancel.
const NEAR_ZERO: f64 = 1.0;
/// If a value near zero is also under this share of a suggested absolute bound, the bound is useful although it exceeds
/// the value, as it shows that the value is near zero.
const NEGLIGIBLE_SHARE: f64 = 0.05;
/// A remedy that gives up on some groups must keep those that hold this share of the rows or of the total.
const KEPT_SHARE: f64 = 0.5;
/// A `HAVING` threshold must be large enough for a group of that size to have about this many rows in the sample. The
/// sample can then show that far smaller groups are below the threshold.
const ROWS_TO_TELL_APART: f64 = 40.0;
/// The same for the pilot, which must already rule out the small groups. Otherwise the driver may size their samples
/// for the bound, and give up again.
const ROWS_TO_RULE_OUT: f64 = 20.0;
/// The most rows of the exact result that are examined. That is done in one step, which cannot be interrupted.
const MOST_ROWS_EXAMINED: usize = LISTED_KEYS;

/// Rounds a positive number up to one significant digit. The result is parsed from text, so that it prints as 0.3 and
/// not as 0.30000000000000004.
pub fn rounded_up(number: f64) -> f64 {
    let exponent = number.log10().floor();
    let digit = (number / 10f64.powf(exponent)).ceil();
    format!("{digit}e{exponent}").parse().unwrap_or(number)
}

/// Whether the operator gives exactly one row for each that it takes.
fn keeps_rows(operator: &Operator) -> bool {
    matches!(operator, Operator::Fetch { .. } | Operator::Project(_))
}

/// Returns the driving table's scan and its branch, if the plan is a simple random sample of one branch.
fn sampled_scan(plan: &EstimatePlan) -> Option<(&TableScan, &UnionBranch)> {
    let simple_random = plan.design.as_simple_random()?;
    let [branch] = &simple_random.branches[..] else { return None };
    Some((branch.scan.as_deref()?, branch))
}

/// Suggests an index from which the sample could draw the few rows that pass the query's only condition. There is none
/// to suggest if the query has a join or any other filter.
pub fn index_on_filter(plan: &EstimatePlan) -> Option<String> {
    let (scan, branch) = sampled_scan(plan)?;
    let column = scan.column_to_index()?;
    let is_selective = scan.selectivity().ok()? < RARE_SHARE / 2.0;
    let name = &scan.table.fields()[column].name;
    (is_selective && branch.pipeline.operators.iter().all(keeps_rows))
        .then(|| format!("an index on {} ({name})", scan.table.name()))
}

/// Works out the cause of one full read, and its remedies.
pub struct Adviser<'a> {
    plan: &'a EstimatePlan,
    diagnosis: &'a Diagnosis,
    outcome: &'a Outcome,
    goal: Goal,
    /// For each estimated column that has a finite value: its index among the outputs, and the magnitudes of its exact
    /// values in ascending order.
    sizes: Vec<(usize, Vec<f64>)>,
}

impl<'a> Adviser<'a> {
    /// Creates an adviser for an estimate that ended exact. `outcome` must hold the exact result.
    pub fn new(
        plan: &'a EstimatePlan,
        diagnosis: &'a Diagnosis,
        outcome: &'a Outcome,
        goal: Goal,
    ) -> Self {
        let estimands = &plan.cells.estimands;
        let mut sizes = Vec::new();
        let mut vector = 0;
        for (output, &is_estimated) in estimands.is_estimated.iter().enumerate() {
            let unit = power_of_ten(estimands.outputs[output].ty.scale()) as f64;
            let size = |value: Scalar| match value {
                Scalar::Float(value) => Some(value.abs()).filter(|size| size.is_finite()),
                other => Some(other.raw()?.unsigned_abs() as f64 / unit),
            };
            if is_estimated && estimands.outputs[output].ty.is_numeric() {
                let chunks = outcome.answer.rows.chunks().iter();
                let values = chunks.flat_map(|chunk| {
                    (0..chunk.rows).map(move |row| chunk.columns[vector].get(row))
                });
                let mut own: Vec<f64> = values.take(MOST_ROWS_EXAMINED).filter_map(size).collect();
                own.sort_by(f64::total_cmp);
                sizes.extend((!own.is_empty()).then_some((output, own)));
            }
            // An estimated column takes four vectors: its value, the two ends of its interval and its status.
            vector += if is_estimated { 4 } else { 1 };
        }
        Self { plan, diagnosis, outcome, goal, sizes }
    }

    fn is_grouped(&self) -> bool {
        !self.diagnosis.culprit.key.is_empty()
    }

    /// Whether a `HAVING` or a `LIMIT` may leave groups out of the result.
    fn drops_groups(&self) -> bool {
        self.plan.cells.estimands.drops_groups()
    }

    /// The estimated number of rows in the largest group.
    fn largest_group(&self) -> f64 {
        self.diagnosis.groups.iter().map(|group| group.rows).fold(0.0, f64::max)
    }

    /// Says what kept the worst cell from meeting its bound. The text follows the cell's name, and calls the cell "it".
    pub fn cause(&self) -> &'static str {
        let culprit = &self.diagnosis.culprit;
        let is_small = |(output, sizes): &(usize, Vec<f64>)| {
            Some(*output) == culprit.output && !self.is_grouped() && sizes[0] < NEAR_ZERO
        };
        match culprit.obstacle {
            Obstacle::Step => {
                "its value is at a step, where it jumps as a rounded number or a median can, and a sample cannot tell which side it falls on"
            }
            Obstacle::FewRows if self.is_grouped() => {
                "too few of the rows are in that group and contribute to it, so a sample finds too few of them"
            }
            Obstacle::FewRows => {
                "too few of the rows pass the conditions and contribute to it, so a sample finds too few of them"
            }
            Obstacle::Cancellation if self.sizes.iter().any(is_small) => {
                "its positive and negative parts cancel, which leaves it near zero, where a relative bound allows almost no error"
            }
            Obstacle::Cancellation => {
                "its positive and negative parts mostly cancel, so the sampling error is large beside what is left"
            }
            Obstacle::Skew => {
                "a small share of the rows, such as rare events or outliers, can add far more to it than the rest, and a sample could miss them"
            }
            Obstacle::TightBound => {
                "its bound needs so many rows that sampling would not be faster"
            }
        }
    }

    /// Returns clauses and indexes, any one of which should avoid the full read.
    pub fn remedies(&self) -> Vec<String> {
        let is_rare = self.diagnosis.culprit.obstacle == Obstacle::FewRows;
        let mut remedies = Vec::new();
        if let Some(narrowing) = self.narrowing().filter(|_| !self.sizes.is_empty()) {
            let of_total = self.bound_of_total(narrowing);
            remedies.extend(of_total.or_else(|| self.wider_bound(narrowing)));
            remedies.extend(self.having(narrowing));
        }
        match self.is_grouped() {
            true => remedies.extend(self.index_on_groups().filter(|_| is_rare)),
            false => remedies.extend(index_on_filter(self.plan).filter(|_| is_rare)),
        }
        remedies
    }

    /// Returns the factor by which the last round's intervals would be scaled in the largest sample that is clearly
    /// faster than the exact plan. It exceeds 1 if that sample is smaller than the last round's. Returns `None` if not
    /// even a pilot is that fast.
    fn narrowing(&self) -> Option<f64> {
        let Diagnosis { affordable_growth: growth, sampled, fraction, may_have_steps, .. } =
            *self.diagnosis;
        // An interval's variance term shrinks with the square root of the rows, and its allowance for skew with the
        // rows themselves, so the worse of the two is assumed. The divisor undoes the last round's finite population
        // correction.
        let narrowing = growth.sqrt().min(growth).recip() / (1.0 - fraction).sqrt();
        let is_affordable = growth * sampled as f64 >= PILOT_ROWS as f64 && narrowing.is_finite();
        is_affordable.then_some(if may_have_steps { narrowing.max(1.0) } else { narrowing })
    }

    /// Whether the exact result has more groups than the sample found.
    fn has_unseen_groups(&self) -> bool {
        self.outcome.answer.rows.len() > self.diagnosis.groups.len()
    }

    /// How many times too wide the worst interval of any group was.
    fn worst_excess(&self) -> f64 {
        self.diagnosis.groups.iter().map(|group| group.excess).fold(0.0, f64::max)
    }

    /// Suggests a wider relative bound, or failing that an absolute one. Nothing is suggested if the sample missed a
    /// group, as the error that it could reach for that group is unknown.
    fn wider_bound(&self, narrowing: f64) -> Option<String> {
        if self.has_unseen_groups() {
            return None;
        }
        self.relative_bound(narrowing).or_else(|| self.absolute_bound(narrowing))
    }

    /// Suggests the relative bound that every cell should meet, if that is still small enough to be useful.
    fn relative_bound(&self, narrowing: f64) -> Option<String> {
        let Bound { relative: Some(asked), absolute, of_total } = self.goal.bound else {
            return None;
        };
        let is_only_relative = absolute.is_none() && of_total.is_none();
        let reach = if self.is_grouped() && self.diagnosis.knows_sizes && is_only_relative {
            self.worst_excess() * asked / (1.0 - asked)
        } else if self.drops_groups() {
            return None;
        } else {
            let of_smallest = |(output, sizes): &(usize, Vec<f64>)| {
                let reach = self.diagnosis.reaches[*output];
                if reach == 0.0 { 0.0 } else { reach / sizes[0] }
            };
            self.sizes.iter().map(of_smallest).fold(0.0, f64::max)
        } * narrowing;
        // `reach` is a share of the estimate, but a bound is a share of the true value, which may be at the end of the
        // interval that is nearer zero.
        let error = Some(reach / (1.0 - reach)).filter(|&error| error > asked && error < 1.0);
        let error = error.map(rounded_up).filter(|&error| error <= LARGEST_USEFUL_ERROR)?;
        Some(format!("WITHIN {}", percent(error)))
    }

    /// Suggests an absolute bound, as an alternative to any relative one that the query has.
    fn absolute_bound(&self, narrowing: f64) -> Option<String> {
        let Bound { relative, absolute, of_total } = self.goal.bound;
        // The distance is sized only for the columns that would not easily meet the relative bound.
        let needs_it = |(output, sizes): &&(usize, Vec<f64>)| {
            narrowing * self.diagnosis.reaches[*output] > relative.unwrap_or(0.0) * sizes[0] / 2.0
        };
        let needy = self.sizes.iter().filter(needs_it);
        let reach = narrowing * needy.map(|one| self.diagnosis.reaches[one.0]).fold(0.0, f64::max);
        if !reach.is_normal() || Some(reach) <= absolute || self.drops_groups() {
            return None;
        }
        let distance = rounded_up(reach);
        let culprit = &self.diagnosis.culprit;
        let is_useful = |(output, sizes): &(usize, Vec<f64>)| {
            let typical = sizes[sizes.len() / 2];
            let is_zero = culprit.obstacle == Obstacle::Cancellation
                && culprit.output == Some(*output)
                && typical < NEAR_ZERO.min(NEGLIGIBLE_SHARE * distance);
            distance <= LARGEST_USEFUL_ERROR * typical || is_zero
        };
        let asked = relative.map(percent).or(of_total.map(|e| percent(e) + " OF TOTAL"));
        let asked = asked.map_or(String::new(), |asked| asked + " OR ");
        self.sizes.iter().all(is_useful).then(|| format!("WITHIN {asked}{distance} ABSOLUTE"))
    }

    /// Suggests making the query's relative bound one `OF TOTAL`. That suits counts and sums of which a few groups hold
    /// the most, as those groups still get a small relative error.
    fn bound_of_total(&self, narrowing: f64) -> Option<String> {
        let Bound { relative: Some(asked), absolute: None, of_total: None } = self.goal.bound
        else {
            return None;
        };
        let suits = |(output, sizes): &(usize, Vec<f64>)| {
            let total: f64 = sizes.iter().sum();
            let distance = asked * total;
            let kept: f64 =
                sizes.iter().filter(|&&size| distance <= LARGEST_USEFUL_ERROR * size).sum();
            narrowing * self.diagnosis.reaches[*output] <= distance && kept >= KEPT_SHARE * total
        };
        let is_possible = self.is_grouped()
            && self.diagnosis.are_totals
            && self.diagnosis.culprit.obstacle != Obstacle::Cancellation
            && !self.drops_groups();
        (is_possible && self.sizes.iter().all(suits))
            .then(|| format!("WITHIN {} OF TOTAL", percent(asked)))
    }

    /// Suggests a `HAVING` on the count that leaves out every group too small to meet the bound, provided that the
    /// other groups hold most of the rows.
    fn having(&self, narrowing: f64) -> Option<String> {
        let Diagnosis { groups, fraction, affordable_growth, .. } = self.diagnosis;
        let asked = self.goal.bound.relative?;
        if !self.is_grouped() || !self.diagnosis.counts_all_rows || self.drops_groups() {
            return None;
        }
        let hard = groups.iter().filter(|group| group.excess * narrowing > 1.0);
        let largest_hard = hard.map(|group| group.rows).reduce(f64::max)?;
        let rows_for = |sampled: f64| sampled / (fraction * affordable_growth);
        let pilot_fraction = fraction * PILOT_ROWS as f64 / self.diagnosis.sampled as f64;
        let decidable = rows_for(ROWS_TO_TELL_APART).max(ROWS_TO_RULE_OUT / pilot_fraction);
        let mut least = rounded_up(decidable.max(2.0 * largest_hard));
        // A group near the threshold is sampled until its count meets the bound, so the threshold must be high enough
        // for that to be affordable.
        if groups.iter().any(|group| (0.7 * least..1.5 * least).contains(&group.rows)) {
            let needed = (self.goal.confidence.guarded_z() * (1.0 + asked) / asked).powi(2);
            least = rounded_up(least.max(rows_for(needed)));
        }
        let kept = || groups.iter().map(|group| group.rows).filter(|&rows| rows > least);
        let all: f64 = groups.iter().map(|group| group.rows).sum();
        let surely_kept: f64 = kept().filter(|&rows| rows > 1.2 * least).sum();
        (surely_kept >= KEPT_SHARE * all).then(|| {
            let count = kept().count();
            let total = self.outcome.answer.rows.len();
            format!("HAVING COUNT(*) > {least} (which keeps about {count} of the {total} groups)")
        })
    }

    /// Suggests an index on the grouping keys, from which the rows of rare groups would be drawn directly. The common
    /// groups must be able to meet the bound without it.
    fn index_on_groups(&self) -> Option<String> {
        let (scan, branch) = sampled_scan(self.plan)?;
        let keys =
            &branch.pipeline.outputs[branch.once.len()..][..self.diagnosis.culprit.key.len()];
        let column = |key: &Expr| scan.place_of(key.as_column()?);
        let columns: Vec<usize> = keys.iter().map(column).collect::<Option<_>>()?;
        let common = RARE_SHARE * self.largest_group();
        let narrowing = self.narrowing()?;
        let is_served = |group: &GroupNeed| group.rows < common || group.excess * narrowing <= 1.0;
        let is_used = matches!(self.goal.bound, Bound { absolute: None, of_total: None, .. })
            && self.plan.design.as_simple_random().is_some_and(|plan| plan.group_index.is_none())
            && !self.drops_groups()
            && self.outcome.answer.rows.len() <= LISTED_KEYS;
        // The index lists all of a group's rows, so it does not help with a group that is rare only after a filter.
        let is_unfiltered = scan.test_count() == 0
            && branch.pipeline.operators.iter().all(keeps_rows)
            && self.diagnosis.counts_all_rows;
        let names: Vec<&str> = columns.iter().map(|&at| &*scan.table.fields()[at].name).collect();
        (is_used && is_unfiltered && self.diagnosis.groups.iter().all(is_served))
            .then(|| format!("an index on {} ({})", scan.table.name(), names.join(", ")))
    }
}
