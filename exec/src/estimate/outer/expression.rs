//! Evaluates scalar expressions and conditions on estimates.
//!
//! The ordinary evaluator gives each subexpression's value. Its error follows by the delta method if it is arithmetic,
//! and from the chosen branch if it is a `CASE` whose conditions are settled. Anything else is bounded by interval
//! arithmetic: on the plain interval if only one operand is an estimate, and otherwise on the joint ones.

use super::Evaluation;
use super::cell::{Cell, Error, margins_of};
use super::table::{Column, Table};
use crate::estimate::interval::cell::STEP_JUMP;
use crate::estimate::interval::formula::STEADY_DIVISOR;
use crate::expr::Range;
use crate::{Allowance, Batch, ColumnId, Expr, ExprKind, Few};
use ballparkdb_catalog::{DataType, Memory, Result, Scalar, Vector};
use std::borrow::Cow;

/// Writes out the value of each `Let` where it is used, so that every subexpression can be evaluated alone. Returns
/// `None` if the result would have over `most_nodes` nodes.
pub fn without_lets(expr: &Expr, most_nodes: usize) -> Option<Expr> {
    fn inline(expr: &Expr, bound: Option<&Expr>, budget: &mut usize) -> Option<Expr> {
        let (node, cost) = match (&expr.kind, bound) {
            (ExprKind::Let(pair), _) => {
                let value = inline(&pair[0], bound, budget)?;
                return inline(&pair[1], Some(&value), budget);
            }
            (&ExprKind::Column(ColumnId::LET), Some(value)) => (value.clone(), value.size()),
            _ => {
                let mut node = expr.clone();
                for child in node.children_mut() {
                    *child = inline(child, bound, budget)?;
                }
                (node, 1)
            }
        };
        *budget = budget.checked_sub(cost)?;
        Some(node)
    }
    inline(expr, None, &mut { most_nodes })
}

/// A table as the input of expressions.
struct Input<'a> {
    table: &'a Table,
    ids: &'a [ColumnId],
    batch: Batch,
}

impl<'a> Input<'a> {
    fn new(table: &'a Table, ids: &'a [ColumnId], memory: &Memory) -> Self {
        let batch = Batch::new(table.len(), ids.iter().copied().zip(table.values()).collect());
        Self { table, ids, batch: batch.within(Allowance::new(memory)) }
    }

    fn column(&self, expr: &Expr) -> Option<&'a Column> {
        let id = expr.as_column()?;
        Some(&self.table.columns[self.ids.iter().position(|&own| own == id)?])
    }

    fn is_estimated(&self, expr: &Expr) -> bool {
        self.column(expr).is_some_and(|column| column.cells.is_some())
            || expr.children().iter().any(|child| self.is_estimated(child))
    }

    /// Whether the expression is a total, is proportional to one, or picks among totals by exact conditions.
    fn is_total(&self, expr: &Expr) -> bool {
        let is_nothing = |expr: &Expr| {
            let range = expr.as_constant().map(|value| Range::of(value, expr.ty));
            range.is_some_and(|range| range.is_empty() || range == Range::at(0.0))
        };
        match (&expr.kind, expr.children()) {
            (ExprKind::Case(parts), _) => {
                let (branches, otherwise) = parts.as_chunks::<2>();
                let mut values = branches.iter().map(|branch| &branch[1]).chain(otherwise);
                branches.iter().all(|branch| !self.is_estimated(&branch[0]))
                    && values.all(|value| is_nothing(value) || self.is_total(value))
            }
            (_, [only]) if keeps_digits(expr) => self.is_total(only),
            (ExprKind::Call(call), [a, b]) => match call.arithmetic_operator() {
                Some('+' | '-') => self.is_total(a) && self.is_total(b),
                Some('*') if a.as_constant().is_some() => self.is_total(b),
                Some('*' | '/') => b.as_constant().is_some() && self.is_total(a),
                _ => false,
            },
            _ => self.column(expr).is_some_and(|column| column.is_total),
        }
    }
}

/// Whether the expression is a cast between numbers that does not round.
fn keeps_digits(expr: &Expr) -> bool {
    let ExprKind::Cast(input) = &expr.kind else { return false };
    let is_finer = !input.ty.is_float() && input.ty.scale() <= expr.ty.scale();
    input.ty.is_numeric() && expr.ty.is_numeric() && (expr.ty.is_float() || is_finer)
}

/// The expression's root, with each operand that is not a constant replaced by the column whose id is its index.
fn root_of(expr: &Expr) -> Expr {
    let mut root = expr.clone();
    for (index, child) in (0..).zip(root.children_mut()) {
        if child.as_constant().is_none() {
            *child = Expr::column(ColumnId(index), child.ty);
        }
    }
    root
}

/// The operand that a `CASE` or `COALESCE` is sure to give, if the joint intervals settle that.
fn chosen_operand<'a>(expr: &Expr, operands: &[&'a Cell]) -> Option<&'a Cell> {
    match expr.kind {
        ExprKind::Case(_) => {
            let (branches, otherwise) = operands.as_chunks::<2>();
            for [condition, value] in branches {
                if condition.joint.truth()? {
                    return Some(value);
                }
            }
            otherwise.first().copied()
        }
        ExprKind::Coalesce(_) => {
            let first = operands.iter().find(|operand| !operand.joint.is_empty())?;
            (first.node.is_none() || !first.joint.nullable).then_some(first)
        }
        _ => None,
    }
}

impl Evaluation<'_> {
    /// Keeps the rows whose estimates pass the conditions, and computes the outputs for them.
    pub(super) fn select(
        &mut self,
        table: &Table,
        ids: &[ColumnId],
        conditions: &[Expr],
        outputs: &[Expr],
    ) -> Result<Table> {
        let mut table = Cow::Borrowed(table);
        if !conditions.is_empty() {
            table = Cow::Owned(self.filter(&table, ids, conditions)?);
        }
        let input = Input::new(&table, ids, &self.context.memory);
        let mut columns = Vec::with_capacity(outputs.len());
        for output in outputs {
            let column = self.column(output, &input)?;
            columns.push(Column { is_total: input.is_total(output), ..column });
        }
        Ok(Table { columns, doubts: table.doubts.clone(), gaps: table.gaps.clone() })
    }

    fn filter(&mut self, table: &Table, ids: &[ColumnId], conditions: &[Expr]) -> Result<Table> {
        let input = Input::new(table, ids, &self.context.memory);
        let truths = conditions.iter().map(|condition| self.column(condition, &input));
        let truths = truths.collect::<Result<Vec<_>>>()?;
        let passes = |row: usize| truths.iter().all(|one| one.point(row).truth() == Some(true));
        let kept: Vec<u32> = (0..table.len() as u32).filter(|&row| passes(row as usize)).collect();
        let mut result = table.take(&kept);
        for row in 0..table.len() {
            let cells: Few<Cow<Cell>> = truths.iter().map(|one| one.cell(row)).collect();
            let open = cells.iter().filter(|cell| cell.joint.truth().is_none());
            let open: Few<_> = open.filter_map(|cell| cell.node).collect();
            if open.is_empty() || cells.iter().any(|cell| cell.joint.truth() == Some(false)) {
                continue;
            }
            result.gaps.decisions.extend(open);
            match kept.binary_search(&(row as u32)) {
                Ok(place) => result.doubts[place].presence = true,
                Err(_) => result.gaps.left_out += 1,
            }
        }
        if truths.iter().any(|one| one.cells.is_some()) {
            result.mark_selected();
        }
        Ok(result)
    }

    fn column(&mut self, expr: &Expr, input: &Input) -> Result<Column> {
        if let Some(column) = input.column(expr) {
            return Ok(Column { ty: expr.ty, ..column.clone() });
        }
        let values = match input.table.len() {
            0 => Vector::with_capacity(expr.ty.physical(), 0),
            _ => expr.eval_rows(&input.batch)?.into_owned(),
        };
        let mut result = Column::new(expr.ty, values, None);
        if !input.is_estimated(expr) {
            return Ok(result);
        }
        let operands = expr.children().iter().map(|child| self.column(child, input));
        let mut operands = operands.collect::<Result<Vec<_>>>()?;
        if keeps_digits(expr) {
            return Ok(Column { ty: expr.ty, values: result.values, ..operands.remove(0) });
        }
        let root = root_of(expr);
        let mut cells = Vec::with_capacity(input.table.len());
        for row in 0..input.table.len() {
            let own: Few<Cow<Cell>> = operands.iter().map(|operand| operand.cell(row)).collect();
            let own: Few<&Cell> = own.iter().map(|cell| &**cell).collect();
            cells.push(self.apply(&root, &own, result.point(row)));
        }
        result.cells = Some(cells);
        Ok(result)
    }

    /// The cell of an operator's result in one row. `point` is the range of the value that the estimates give.
    fn apply(&mut self, root: &Expr, operands: &[&Cell], point: Range) -> Cell {
        if operands.iter().all(|operand| operand.node.is_none()) {
            return Cell::exact(point);
        }
        if let Some(chosen) = chosen_operand(root, operands) {
            return chosen.clone();
        }
        let is_numeric = |expr: &Expr| expr.ty.is_numeric();
        let operator = match &root.kind {
            ExprKind::Call(call) if is_numeric(root) => call.arithmetic_operator(),
            _ => None,
        };
        match (&root.kind, operator, operands) {
            _ if !root.children().iter().all(is_numeric) => self.bounded(root, operands, point),
            (_, Some('-'), [only]) => {
                self.arithmetic('-', &Cell::exact(Range::at(0.0)), only, point)
            }
            (_, Some(operator @ ('+' | '-' | '*' | '/')), [a, b]) => {
                self.arithmetic(operator, a, b, point)
            }
            // The difference of two estimates is narrower than their intervals together.
            (&ExprKind::Compare(comparison, _), _, [a, b]) if a.node.and(b.node).is_some() => {
                let difference = self.arithmetic('-', a, b, Range::at(a.value - b.value));
                let zero = Expr::constant(Scalar::Float(0.0), DataType::Double);
                let sides = [Expr::column(ColumnId(0), DataType::Double), zero];
                let root = Expr::boolean(ExprKind::Compare(comparison, sides.into()));
                self.bounded(&root, &[&difference], point)
            }
            _ => self.bounded(root, operands, point),
        }
    }

    /// Applies the delta method to `+`, `-`, `*` or `/`.
    fn arithmetic(&mut self, operator: char, a: &Cell, b: &Cell, point: Range) -> Cell {
        if a.joint.is_empty() || b.joint.is_empty() {
            return Cell::exact(Range::NULL);
        }
        let value = point.low;
        let outer = a.joint.combine(operator, b.joint);
        let slopes = match operator {
            '+' => [1.0, 1.0],
            '-' => [1.0, -1.0],
            '*' => [b.value, a.value],
            _ => [1.0 / b.value, -value / b.value],
        };
        let operands = [a, b].into_iter().zip(slopes);
        let weights =
            operands.filter_map(|(cell, slope)| Some((cell.node?, slope.abs() * cell.reach())));
        let node = self.attribution.combination(weights);
        let is_steady = operator != '/' || b.reach() <= STEADY_DIVISOR * b.value.abs();
        let mut cell = if is_steady && [value, a.value, b.value].iter().all(|x| x.is_finite()) {
            // The gradient of a product hides the product of the errors, which matters where a factor is near zero.
            let cross = if operator == '*' { a.reach() * b.reach() } else { 0.0 };
            let mut error = Error::pooled([cross; 2]);
            error.add(&a.error, slopes[0]);
            error.add(&b.error, slopes[1]);
            self.errors.cell(value, error, outer, node)
        } else {
            Cell::bounded_by(value, outer, outer, node)
        };
        if a.node.and(b.node).is_none() {
            cell.interval = a.interval.combine(operator, b.interval);
            cell.joint = outer;
        }
        cell
    }

    /// Bounds any operator by interval arithmetic.
    fn bounded(&mut self, root: &Expr, operands: &[&Cell], point: Range) -> Cell {
        let range_by = |of: &dyn Fn(&Cell) -> Range| {
            root.range(&|ColumnId(index)| of(operands[index as usize])).union(point)
        };
        let open: Few<&Cell> = operands.iter().copied().filter(|cell| !cell.is_settled()).collect();
        let value = point.low;
        let joint = if open.is_empty() { point } else { range_by(&|cell| cell.joint) };
        let interval = if open.len() == 1 { range_by(&|cell| cell.interval) } else { joint };
        let node = match root.ty {
            _ if joint.width() == 0.0 && !joint.nullable => self.attribution.decision([]),
            DataType::Boolean => self.attribution.decision(open.iter().flat_map(|cell| cell.node)),
            _ => {
                self.attribution.combination(open.iter().filter_map(|cell| Some((cell.node?, 1.0))))
            }
        };
        let mut cell = Cell::bounded_by(value, interval, joint, node);
        if open.len() != 1 {
            return cell;
        }
        let plain = margins_of(interval, value);
        if root.is_continuous() {
            // An operand that has steps of its own passes on the joint margins that it relies on.
            let [below, above] = self.errors.margins(&open[0].error);
            if below.max(above) <= open[0].reach() * (1.0 + 1e-9) {
                cell.error = Error::pooled(plain);
            }
            return cell;
        }
        // A plain interval can stop just short of a step by the luck of one round, so every round is a chance to miss.
        let wide = range_by(&|cell| cell.widened(self.errors.sequential_widening));
        let sequential = margins_of(wide, value);
        if (0..2).any(|side| sequential[side] > STEP_JUMP * plain[side]) {
            cell.interval = wide;
        }
        cell
    }
}
