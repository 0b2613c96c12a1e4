//! Bounds on how much one sampled row can add to each sum: the range `[A, B]` of the skewness rule.
//!
//! A sample's variance says nothing about rare extreme rows that it has missed, so every interval allows for a few
//! unseen rows at the ends of this range. The range must therefore be certain, and not observed. It comes from interval
//! arithmetic on the columns' zone maps, multiplied by the joins' largest fan-outs.

use super::measures::{Argument, Measures, Part};
use super::text_lengths::with_bounded_lengths;
use crate::Few;
use crate::estimate::interval::form::Form;
use crate::expr::{Range, units};
use crate::pipeline::Prepared;
use crate::{ColumnId, Expr, Inner, JoinKind, Operator, TableScan};
use ballparkdb_catalog::{Data, DataType, Scalar, Vector};
use std::borrow::Cow;
use std::sync::Arc;

/// An argument is centred if its range is more than this many times its own width away from zero.
const FAR_FROM_ZERO: f64 = 16.0;
/// Each column with NaN or infinities multiplies the cases that [`raw_ranges_over`] tries. Once there are this many
/// cases, further columns are not split.
const MOST_CASES: usize = 16;

/// The bounds on one pipeline's rows.
#[derive(Clone, Debug)]
pub(crate) struct RowBounds {
    /// The range of each argument's raw values.
    pub ranges: Few<Range>,
    /// The most total weight that the joined rows of one sampled row can have.
    pub heaviest: f64,
    /// For each argument, whether a sampled row adds it only once, so that `heaviest` does not apply.
    pub once: Few<bool, 16>,
}

/// The bounds on a whole sample, which may have several pipelines.
#[derive(Clone, Debug, Default)]
pub(crate) struct Bounds {
    /// The bounds on the rows that each pipeline samples, which exclude the take-all stratum.
    sampled: Few<RowBounds, 1>,
    /// The range of each argument's raw values over all rows, including those read with certainty.
    pub outer: Few<Range>,
    /// The constant that is subtracted from each argument's values. It is usually zero.
    pub centres: Few<f64>,
    /// The range of what one sampled row can add to each term.
    pub of_term: Few<Range>,
}

/// The range of `c0 + c1 x + c2 x²`. It includes zero if `x` may be NULL, as a NULL adds nothing.
fn polynomial([c0, c1, c2]: [f64; 3], x: Range) -> Range {
    let at = |x: f64| Range::at(c0 + x * (c1 + x * c2));
    let values = match -c1 / (2.0 * c2) {
        _ if x.is_empty() => Range::at(0.0),
        _ if c1 == 0.0 && c2 == 0.0 => Range::at(c0),
        vertex if x.holds(vertex) => at(x.low).union(at(x.high)).union(at(vertex)),
        _ => at(x.low).union(at(x.high)),
    };
    if x.nullable { values.union(Range::at(0.0)) } else { values }
}

/// The range of a quadratic in two variables. The coefficients are those of the terms of a pair: 1, `y` and `y²`, and
/// then 1, `x`, `x²` and `x y`. It includes zero if either variable may be NULL.
fn quadratic([a, cy, cyy, b, cx, cxx, cxy]: [f64; 7], y: Range, x: Range) -> Range {
    let c0 = a + b;
    let uses_y = [cy, cyy, cxy] != [0.0; 3];
    let uses_x = [cx, cxx, cxy] != [0.0; 3];
    let along_y = |x: f64| polynomial([c0 + x * (cx + x * cxx), cy + x * cxy, cyy], y);
    let along_x = |y: f64| polynomial([c0 + y * (cy + y * cyy), cx + y * cxy, cxx], x);
    let values = match () {
        _ if x.is_empty() || y.is_empty() => Range::at(0.0),
        _ if !uses_x => along_y(0.0),
        _ if !uses_y => along_x(0.0),
        // The extremes are on the edges of the box, or else on a line through the stationary point.
        _ => {
            let stationary = (cxy * cy - 2.0 * cyy * cx) / (4.0 * cxx * cyy - cxy * cxy);
            let inside = if x.holds(stationary) { stationary } else { x.low };
            let lines = [along_y(x.high), along_y(inside), along_x(y.low), along_x(y.high)];
            lines.into_iter().fold(along_y(x.low), Range::union)
        }
    };
    if x.nullable || y.nullable { values.union(Range::at(0.0)) } else { values }
}

impl Bounds {
    /// The bounds on what one row of the inner join of `scans` can add. `outputs` must start with the arguments.
    pub fn of_joined_row(measures: &Measures, outputs: &[Expr], scans: &[Arc<TableScan>]) -> Self {
        let arguments = measures.arguments.len();
        let of_column =
            |id| scans.iter().find_map(|scan| Some(scan.range(scan.place_of(id)?, true)));
        let ranges = raw_ranges(&outputs[..arguments], &|id| of_column(id).unwrap_or(Range::ANY));
        let row = RowBounds {
            ranges: ranges.clone(),
            heaviest: 1.0,
            once: Few::from_elem(false, arguments),
        };
        Self::new(measures, vec![row], ranges)
    }

    /// Chooses each argument's centre, which is the end of its range nearer zero, and bounds each term.
    pub fn new(
        measures: &Measures,
        sampled: impl IntoIterator<Item = RowBounds>,
        outer: Few<Range>,
    ) -> Self {
        let sampled = sampled.into_iter().collect();
        let centre = |(range, argument): (&Range, &Argument)| {
            let nearest = 0f64.max(range.low).min(range.high);
            let is_far = !range.is_empty() && nearest.abs() > FAR_FROM_ZERO * range.width();
            if argument.is_centred && is_far { nearest } else { 0.0 }
        };
        let centres = outer.iter().zip(&measures.arguments).map(centre).collect();
        let mut bounds = Self { sampled, outer, centres, of_term: Few::new() };
        bounds.of_term = (0..measures.terms)
            .map(|term| bounds.of_form(measures, &Form::of_term(term)))
            .collect();
        bounds
    }

    /// The range `[A, B]` of what one sampled row can add to a form. It includes zero, as a row may be filtered out.
    pub fn of_form(&self, measures: &Measures, form: &Form) -> Range {
        if let [(term, 1.0)] = *form.coefficients()
            && let Some(&known) = self.of_term.get(term)
        {
            return known;
        }
        let zero = Range::at(0.0);
        let of_pipeline = |rows: &RowBounds| {
            let mut sums = [zero; 2];
            let argument_of = |&(term, _): &(usize, f64)| {
                let index = measures.argument_of(term);
                index - usize::from(measures.arguments[index].part == Part::X)
            };
            let centred =
                |index: usize| rows.ranges[index].combine('-', Range::at(self.centres[index]));
            // The terms of one argument, or of one pair, are bounded together, as a polynomial. That is tighter than
            // bounding each alone.
            for terms in form.coefficients().chunk_by(|a, b| argument_of(a) == argument_of(b)) {
                let index = argument_of(&terms[0]);
                let mut by_power = [0.0; 7];
                for &(term, coefficient) in terms {
                    by_power[term - measures.arguments[index].first_term] = coefficient;
                }
                let range = match measures.arguments[index].part {
                    Part::Y => quadratic(by_power, centred(index), centred(index + 1)),
                    _ => polynomial([by_power[0], by_power[1], by_power[2]], centred(index)),
                };
                let sum = &mut sums[usize::from(rows.once[index])];
                *sum = sum.combine('+', range);
            }
            let [repeated, once] = sums.map(|sum| sum.union(zero));
            repeated.combine('*', Range::at(rows.heaviest)).combine('+', once)
        };
        let possible = self.sampled.iter().filter(|rows| rows.heaviest > 0.0);
        possible.map(of_pipeline).fold(zero, Range::union)
    }

    /// Whether it is known that no sampled row has a NULL argument.
    pub fn has_no_nulls(&self) -> bool {
        let mut ranges = self.sampled.iter().flat_map(|rows| &rows.ranges);
        !self.sampled.is_empty() && ranges.all(|range| !range.nullable)
    }

    /// Whether some value that is summed may be NaN or infinite.
    pub fn has_non_finite_values(&self, measures: &Measures) -> bool {
        let mut arguments = measures.arguments.iter().zip(&self.outer);
        arguments.any(|(argument, range)| argument.powers > 1 && !range.is_bounded())
    }

    /// The most total weight that one sampled row can have, in any pipeline.
    pub fn heaviest(&self) -> f64 {
        self.sampled.iter().map(|rows| rows.heaviest).fold(0.0, f64::max)
    }
}

/// Converts a range of SQL values to raw values, which for a decimal are its unscaled integers.
fn raw(range: Range, ty: DataType) -> Range {
    let raw = |end: f64| if ty.is_float() { end } else { (end * units(ty)).round() };
    Range { low: raw(range.low), high: raw(range.high), ..range }
}

/// The ranges of these arguments as raw values, given those of their columns.
pub(crate) fn raw_ranges(arguments: &[Expr], of_column: &dyn Fn(ColumnId) -> Range) -> Few<Range> {
    arguments.iter().map(|argument| raw(argument.range(of_column), argument.ty)).collect()
}

/// As [`raw_ranges`], over the rows of a scan. `of_other` gives the columns that the scan does not have.
pub(crate) fn raw_ranges_over(
    arguments: &[Expr],
    scan: &TableScan,
    with_tail: bool,
    of_other: &dyn Fn(ColumnId) -> Range,
) -> Few<Range> {
    let of_argument = |argument: &Expr| {
        // NaN and the infinities are substituted one by one, because an argument may drop them, as that of
        // `AVG(x) FILTER (WHERE isfinite(x))` does. Interval arithmetic on a range that held them could not show that.
        let mut cases: Few<Cow<Expr>, 1> = Few::from_buf([with_bounded_lengths(argument, scan)]);
        let mut split: Few<ColumnId> = Few::new();
        for id in argument.columns().iter() {
            let Some(column) = scan.place_of(id).filter(|_| cases.len() < MOST_CASES) else {
                continue;
            };
            let values = scan.non_finite_values(column, with_tail);
            let more: Vec<Expr> = values
                .into_iter()
                .flat_map(|value| {
                    cases.iter().map(move |case| case.given(id, &Scalar::Float(value)))
                })
                .collect();
            cases.extend(more.into_iter().map(Cow::Owned));
            split.push(id);
        }
        let of_column = |id| match scan.place_of(id) {
            Some(column) if split.contains(&id) => scan.finite_range(column, with_tail),
            Some(column) => scan.range(column, with_tail),
            None => of_other(id),
        };
        let ranges = cases.iter().map(|case| case.range(&of_column));
        raw(ranges.reduce(Range::union).expect("the argument itself"), argument.ty)
    };
    arguments.iter().map(of_argument).collect()
}

fn range_of_values(values: &Vector, ty: DataType) -> Range {
    if matches!(values.data, Data::Bytes(_)) {
        return Range::ANY;
    }
    let each = (0..values.len()).map(|row| Range::of(&values.get(row), ty));
    each.fold(Range { nullable: false, ..Range::NULL }, Range::union)
}

impl Prepared {
    /// For each join, the most matches that one row can have.
    pub(crate) fn fanouts(&self) -> Vec<f64> {
        self.joins().map(|(_, built)| built.largest_fanout() as f64).collect()
    }

    /// Whether one row of the source can reach the sink as several.
    pub(crate) fn repeats_rows(&self) -> bool {
        self.joins().any(|(join, built)| {
            matches!(join.kind, JoinKind::Inner | JoinKind::Left) && built.largest_fanout() > 1
        })
    }

    /// The most total `weight` that the joined rows of one source row can have, given each join's largest fan-out.
    pub(crate) fn heaviest(&self, weight: &Expr, fanouts: &[f64]) -> f64 {
        let joins = || self.plan.joins().zip(fanouts);
        let repeats = joins().map(|(join, &fanout)| match join.kind {
            JoinKind::Inner => fanout,
            JoinKind::Left => fanout.max(1.0),
            JoinKind::Single | JoinKind::Mark(_) => 1.0,
            JoinKind::Semi | JoinKind::Count(_) => fanout.min(1.0),
        });
        // A cap's weight only makes up for the matches that the cap skips, so it counts as 1 here.
        let of_column = |id| match joins().find(|(join, _)| join.kind == JoinKind::Count(id)) {
            Some((_, fanout)) => Range::new(1.0, fanout.max(1.0)),
            None => Range::at(1.0),
        };
        repeats.product::<f64>() * weight.range(&of_column).high
    }

    /// The range of a column that comes from the inner side of a join. It is unbounded if no join supplies the column.
    pub(crate) fn joined_range(&self, id: ColumnId) -> Range {
        let fetched = |operator: &Operator, scan: &TableScan| {
            let Operator::Fetch { address, columns, .. } = operator else { return None };
            let found = columns.iter().find(|column| column.0 == id && *address == scan.address);
            found.map(|column| scan.range(column.1, true))
        };
        let found = self.joins().find_map(|(join, built)| {
            let range = match &join.inner {
                Inner::Index { scan, .. } => join
                    .residual
                    .iter()
                    .chain(&self.plan.operators)
                    .find_map(|one| fetched(one, scan))?,
                Inner::Hash { input, payload } => {
                    let at = payload.iter().position(|&own| own == id)?;
                    range_of_values(&built.payload()[at], input.outputs[join.keys.len() + at].ty)
                }
            };
            Some(range.or_null(join.kind != JoinKind::Inner))
        });
        found.unwrap_or(Range::ANY)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The cases are a saddle, a bowl whose bottom is inside the box, a plane, and a parabola in `x` alone. Each has its
    /// extremes on the grid of quarters.
    #[test]
    fn a_quadratic_has_the_range_that_a_grid_finds() {
        let cases = [
            [1.0, 0.0, -0.25, 0.0, 0.0, -0.25, 1.0],
            [0.0, -2.0, 1.0, 3.0, -2.5, 1.0, 1.0],
            [0.0, 2.0, 0.0, 0.0, -1.0, 0.0, 0.0],
            [0.0, 0.0, 0.0, 0.0, -1.0, 1.0, 0.0],
        ];
        for case @ [a, cy, cyy, b, cx, cxx, cxy] in cases {
            let steps = |from: i32, to: i32| (4 * from..=4 * to).map(|step| f64::from(step) / 4.0);
            let at = |y: f64, x: f64| a + b + y * (cy + y * cyy) + x * (cx + x * cxx) + cxy * x * y;
            let grid = steps(-2, 3).flat_map(|y| steps(-1, 5).map(move |x| Range::at(at(y, x))));
            let found = quadratic(case, Range::new(-2.0, 3.0), Range::new(-1.0, 5.0));
            assert_eq!(Some(found), grid.reduce(Range::union), "{case:?}");
        }
    }
}
