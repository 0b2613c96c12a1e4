//! Lists of quantiles, such as `quantile_cont(x, [0.5, 0.95])`.
//!
//! Before the estimands are compiled, each element becomes an aggregate of its own. An output that is the whole list
//! gets one hidden output for each element, which is estimated and held to the bound like any other. The answer then puts
//! the elements' ends together again, as a list of low ends and a list of high ends.

use super::builder::{CellInterval, GroupIntervals};
use crate::estimate::Status;
use crate::estimate::estimands::{Cells, Estimands};
use crate::expr::scalar_at;
use crate::function::nested::list_of;
use crate::{ColumnId, Expr, ExprKind};
use ballparkdb_catalog::{Result, Scalar, Vector, nested};
use std::collections::HashMap;
use std::ops::Range;

/// An output that is a list of estimates.
#[derive(Debug)]
pub(crate) struct ListOutput {
    pub output: usize,
    /// The hidden outputs that are its elements.
    pub elements: Range<usize>,
}

/// For the column of each aggregate that was split, the columns of its single quantiles.
type Elements = HashMap<ColumnId, Vec<Expr>>;

/// Replaces each use of a single quantile, such as `list[2]`, with that quantile's column.
fn use_elements(expr: &mut Expr, elements: &Elements) {
    let elements_of = |whole: &Expr| elements.get(&whole.as_column()?);
    let element = match (&expr.kind, expr.children()) {
        (ExprKind::Call(call), [list, position]) if call.name == "list_extract" => elements_of(
            list,
        )
        .zip(position.as_constant().and_then(Scalar::raw))
        .and_then(|(all, position)| {
            let place = if position < 0 { all.len() as i128 + position } else { position - 1 };
            all.get(usize::try_from(place).ok()?)
        }),
        _ if expr.ty.is_numeric() => elements_of(expr).and_then(|all| all.first()),
        _ => None,
    };
    match element {
        Some(element) => expr.kind = element.kind.clone(),
        None => expr.children_mut().iter_mut().for_each(|child| use_elements(child, elements)),
    }
}

impl Estimands {
    /// Adds an aggregate for each element of a list of quantiles, and for each quantile that counts from the top, and
    /// rewrites the outputs to use those.
    ///
    /// Returns the outputs that are whole lists. `origins` gets, for each aggregate, the index of the one in the query
    /// that it came from.
    pub(crate) fn split_lists(&mut self, origins: &mut Vec<usize>) -> Result<Vec<ListOutput>> {
        origins.extend(0..self.aggregates.len());
        let mut elements = Elements::new();
        let mut next_id = self.first_unused_id();
        for origin in 0..self.aggregates.len() {
            let mut columns = Vec::new();
            for single in self.aggregates[origin].single_quantiles() {
                let column = Expr::column(ColumnId(next_id), single.returns);
                next_id += 1;
                self.columns.insert(self.aggregates.len(), column.clone());
                self.aggregates.push(single);
                origins.push(origin);
                columns.push(column);
            }
            if let Some(id) = self.columns[origin].as_column().filter(|_| !columns.is_empty()) {
                elements.insert(id, columns);
            }
        }
        let mut lists = Vec::new();
        if elements.is_empty() {
            return Ok(lists);
        }
        self.outputs
            .iter_mut()
            .chain(&mut self.having)
            .for_each(|expr| use_elements(expr, &elements));
        for output in 0..self.is_estimated.len() {
            // Lists have no intervals by which to tell whether their order is in doubt, so a sort key is left whole.
            let is_sort_key = self.order.keys.iter().any(|key| key.output == output);
            let whole = self.outputs[output].as_column().filter(|_| !is_sort_key);
            let Some(own) = whole.and_then(|id| elements.get(&id)) else { continue };
            // A group with no values has no list, and not a list of NULLs.
            let ty = self.outputs[output].ty;
            let parts = vec![own[0].clone().is_null(), Expr::null(ty), list_of(own.clone())?];
            self.outputs[output].kind = ExprKind::Case(parts);
            let first = self.outputs.len();
            self.outputs.extend(own.iter().cloned());
            lists.push(ListOutput { output, elements: first..self.outputs.len() });
        }
        Ok(lists)
    }

    /// An id that is above those of all the columns of the aggregation and of the scalar subqueries.
    fn first_unused_id(&self) -> u32 {
        let all = self.columns.iter().chain(self.scalars.iter().flat_map(|scalar| &scalar.1));
        all.filter_map(Expr::as_column).map(|id| id.0 + 1).max().unwrap_or(0)
    }
}

impl Cells {
    /// The output that the user knows a cell by, which for a list's element is the list.
    pub(super) fn shown_output(&self, output: usize) -> usize {
        let list = self.lists.iter().find(|list| list.elements.contains(&output));
        list.map_or(output, |list| list.output)
    }
}

impl ListOutput {
    /// The four vectors of the list's column, for these rows. A list's status is the worst of its elements'.
    pub fn vectors(
        &self,
        estimands: &Estimands,
        intervals: &GroupIntervals,
        rows: &[u32],
    ) -> [Vector; 4] {
        let ty = estimands.outputs[self.elements.start].ty;
        let physical = estimands.outputs[self.output].ty.physical();
        let mut parts = [(); 3].map(|()| Vector::with_capacity(physical, rows.len()));
        let mut statuses = Vec::with_capacity(rows.len());
        for row in rows.iter().map(|&row| row as usize) {
            let cells =
                || intervals.cell_intervals[self.elements.clone()].iter().map(|all| all[row]);
            let statuses_of_elements = cells().map(|cell| cell.status);
            let status =
                statuses_of_elements.max_by_key(|&status| status as u8).unwrap_or(Status::Exact);
            let ends = |end: fn(CellInterval) -> f64, round| {
                let each =
                    cells().map(|cell| scalar_at(end(cell), ty, round).unwrap_or(Scalar::Null));
                nested::encode(each.collect::<Vec<_>>().iter().map(|end| (end, ty)))
            };
            let value = match status {
                Status::Unknown => Scalar::Null,
                _ => intervals.values.columns[self.output].get(row),
            };
            let [low, high] = match status {
                Status::Exact => [value.clone(), value.clone()],
                _ => [
                    ends(|cell| cell.interval.low, f64::floor),
                    ends(|cell| cell.interval.high, f64::ceil),
                ],
            };
            parts.iter_mut().zip([value, low, high]).for_each(|(all, part)| all.push(&part));
            statuses.push(status as i64);
        }
        let [value, low, high] = parts;
        [value, low, high, statuses.into()]
    }
}
