//! The error of a `SUM`, `AVG`, `MIN` or `MAX` of estimates, over a window's frame or an outer group.
//!
//! The margins of a sum add up in quadrature if each row's error comes from a different inner group, and plainly
//! otherwise. An extreme lies between the extremes of its rows' low ends and of their high ends, if all their intervals
//! hold together.

use super::Evaluation;
use super::attribution::Node;
use super::cell::{Cell, Error};
use super::table::{Column, Table};
use super::window::{Arranged, Helpers, MISSED_GROUPS};
use crate::aggregate::{AggregateFunction, Kind};
use crate::estimate::MissedGroups;
use crate::expr::Range;
use crate::window::{Frame, Window, WindowFunction};
use ballparkdb_catalog::{DataType, Scalar, Vector};

/// The error of a longer frame is attributed to its whole partition, as listing every frame would take quadratic time.
const LONGEST_ATTRIBUTED_FRAME: usize = 32;
/// Larger margins, and their squares, could overflow as they are added up.
const LARGEST_MARGIN: f64 = 1e100;

const NO_VALUE: &str = "the sample gave too few rows to one of the groups that it is computed from";

/// The bias that a ratio or a quantile may have, which is of the order of its variance over its value. It is negligible
/// in one cell, but it does not cancel over many, as their errors do.
fn bias_allowance(cell: &Cell) -> f64 {
    let deviation = cell.reach() / 2.0;
    deviation * (deviation / cell.value.abs()).min(1.0)
}

fn add_helper(
    helpers: &mut Helpers,
    name: &str,
    frame: Frame,
    values: impl Iterator<Item = Option<f64>>,
) {
    let mut column = Vector::with_capacity(DataType::Double.physical(), 0);
    values.for_each(|value| column.push(&value.map_or(Scalar::Null, Scalar::Float)));
    let argument = helpers.column(DataType::Double, column);
    let aggregate =
        AggregateFunction::named(name).and_then(|one| one.apply(DataType::Double, false, 0.5));
    let aggregate = aggregate.expect("a helper is defined on floats");
    let returns = aggregate.returns;
    helpers.call(WindowFunction::Aggregate(aggregate), vec![argument], frame, returns);
}

impl Evaluation<'_> {
    /// Adds the helper calls that [`Self::frame_cells`] reads. `numbers` is the column of the rows' numbers.
    ///
    /// The first two give the frame's first and last rows. For an extreme, the next two give its ends. Otherwise they
    /// give the sums of the margins, the two after them the sums of their squares, and the last two the allowance for
    /// bias and the number of values.
    pub(super) fn add_frame_helpers(
        &mut self,
        kind: Kind,
        frame: Frame,
        argument: &Column,
        numbers: usize,
        helpers: &mut Helpers,
    ) {
        helpers.call(WindowFunction::FirstValue, vec![numbers], frame, DataType::BigInt);
        helpers.call(WindowFunction::LastValue, vec![numbers], frame, DataType::BigInt);
        let cells = argument.cells.as_deref().unwrap_or_default();
        let is_usable = |cell: &Cell| {
            // A NULL adds to a sum what zero does.
            let may_be_null = cell.joint.nullable && !(kind == Kind::Sum && cell.joint.holds(0.0));
            let is_finite = cell.value.is_finite() && cell.joint.width() < LARGEST_MARGIN;
            cell.joint.is_empty() || (is_finite && !may_be_null)
        };
        if !cells.iter().all(is_usable) {
            self.obstacle = Some(NO_VALUE);
        }
        let present =
            || cells.iter().map(|cell| (!cell.joint.is_empty() && is_usable(cell)).then_some(cell));
        if let Kind::Min | Kind::Max = kind {
            let name = if kind == Kind::Min { "min" } else { "max" };
            add_helper(helpers, name, frame, present().map(|cell| Some(cell?.joint.low)));
            add_helper(helpers, name, frame, present().map(|cell| Some(cell?.joint.high)));
            return;
        }
        let margins: Vec<_> =
            present().map(|cell| Some(self.errors.margins(&cell?.error))).collect();
        let are_disjoint = self.are_disjoint(cells);
        for side in 0..2 {
            add_helper(
                helpers,
                "sum",
                frame,
                margins.iter().map(|own| Some((*own)?[side].min(LARGEST_MARGIN))),
            );
        }
        for side in 0..2 {
            let squared = |cell: &Cell| match are_disjoint {
                true => self.errors.squares(&cell.error.terms)[side].min(LARGEST_MARGIN.powi(2)),
                false => LARGEST_MARGIN.powi(2),
            };
            add_helper(helpers, "sum", frame, present().map(|cell| cell.map(squared)));
        }
        let bias = |cell: &Cell| if argument.is_total { 0.0 } else { bias_allowance(cell) };
        add_helper(helpers, "sum", frame, present().map(|cell| cell.map(bias)));
        add_helper(helpers, "count", frame, present().map(|cell| cell.map(|_| 1.0)));
    }

    /// Whether the error of each cell comes from an inner group that no other cell's does.
    fn are_disjoint(&self, cells: &[Cell]) -> bool {
        let rows = self.errors.estimates.last().map_or(0, |last| last.row as usize + 1);
        let mut is_used = vec![false; rows];
        cells.iter().filter(|cell| cell.node.is_some()).all(|cell| {
            let row = self.errors.sole_row(&cell.error);
            row.is_some_and(|row| !std::mem::replace(&mut is_used[row as usize], true))
        })
    }

    /// The cells of the aggregate that is the window's call at `index`. Its helpers start at the call `first_helper`,
    /// and `table` is sorted as `arranged` says.
    pub(super) fn frame_cells(
        &mut self,
        index: usize,
        first_helper: usize,
        window: &Window,
        table: &Table,
        arranged: &Arranged,
    ) -> Vec<Cell> {
        let call = &window.calls[index];
        let WindowFunction::Aggregate(aggregate) = &call.function else {
            unreachable!("the call is an aggregate")
        };
        let kind = aggregate.kind;
        let argument = &table.columns[call.arguments[0]];
        let helpers = &arranged.calls[first_helper..];
        let mut positions = vec![0; table.len()];
        arranged
            .rows
            .iter()
            .enumerate()
            .for_each(|(position, &row)| positions[row as usize] = position);
        let is_whole = call.sees_whole_partition(window);
        let mut cells: Vec<Cell> = Vec::with_capacity(table.len());
        for partition in arranged.starts.windows(2).map(|pair| pair[0]..pair[1]) {
            let mut of_partition = None;
            for row in partition.clone() {
                let point = arranged.calls[index].point(row);
                let helper = |which: usize| helpers[which].point(row).low;
                if is_whole && row > partition.start {
                    cells.push(cells[row - 1].clone());
                    continue;
                }
                if kind == Kind::Count || point.is_empty() {
                    cells.push(Cell::exact(point));
                    continue;
                }
                let [first, last] = [0, 1].map(|which| positions[helper(which) as usize]);
                let extremes = Range::new(helper(2), helper(3)).union(point);
                let node = if is_whole || last - first < LONGEST_ATTRIBUTED_FRAME {
                    let is_contender = |cell: &Cell| match kind {
                        Kind::Min => cell.joint.low <= extremes.high,
                        Kind::Max => cell.joint.high >= extremes.low,
                        _ => true,
                    };
                    self.attribute(argument, first..last + 1, &is_contender)
                } else {
                    *of_partition.get_or_insert_with(|| {
                        self.attribute(argument, partition.clone(), &|_| true)
                    })
                };
                cells.push(if let Kind::Min | Kind::Max = kind {
                    let unseen = argument.unseen;
                    let may_be_beaten = if kind == Kind::Min {
                        unseen.low < extremes.low
                    } else {
                        unseen.high > extremes.high
                    };
                    if is_whole
                        && may_be_beaten
                        && table.gaps.missed_groups != MissedGroups::Irrelevant
                    {
                        self.obstacle = Some(MISSED_GROUPS);
                    }
                    Cell::bounded_by(point.low, extremes, extremes, node)
                } else {
                    let values = if kind == Kind::Average { helper(7) } else { 1.0 };
                    let margins = [0, 1].map(|side| {
                        helper(2 + side).min(helper(4 + side).sqrt() + helper(6)) / values
                    });
                    let any = Range::new(f64::NEG_INFINITY, f64::INFINITY);
                    self.errors.cell(point.low, Error::pooled(margins), any, node)
                });
            }
        }
        cells
    }

    /// Adds the node of a value that is computed from those of these rows that matter.
    fn attribute(
        &mut self,
        argument: &Column,
        rows: std::ops::Range<usize>,
        matters: &dyn Fn(&Cell) -> bool,
    ) -> Node {
        let cells = argument.cells.as_ref().map_or(&[][..], |cells| &cells[rows]);
        let operands = cells.iter().filter(|cell| matters(cell));
        self.attribution.combination(operands.filter_map(|cell| Some((cell.node?, cell.reach()))))
    }
}
