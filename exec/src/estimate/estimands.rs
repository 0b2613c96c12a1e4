//! What an estimate computes from its aggregates, and how that is taken apart into cells.

use super::accumulate::measures::{Argument, Measures};
use super::interval::cell::{Cell, Leaf};
use super::interval::formula::Formula;
use crate::aggregate::{Aggregate, Kind};
use crate::expr::is_rangeable;
use crate::{ColumnId, Expr, ExprIndex, ExprKind, Order, Query, function};
use ballparkdb_catalog::{DataType, Result, Scalar};
use std::sync::Arc;

/// One grouping, and what follows it.
#[derive(Debug)]
pub struct Estimands {
    pub aggregates: Vec<Aggregate>,
    /// The columns of the aggregates and then of the keys.
    pub columns: Vec<Expr>,
    /// Subqueries of one row, which are computed exactly, and their columns.
    pub scalars: Vec<(Query, Vec<Expr>)>,
    pub having: Option<Expr>,
    /// The result's columns, and then any that only sort.
    pub outputs: Vec<Expr>,
    pub order: Order,
    /// For each of the result's columns, whether it is given with an interval.
    pub is_estimated: Vec<bool>,
}

/// A question, ready to be answered from any sample.
#[derive(Debug)]
pub struct Cells {
    pub estimands: Estimands,
    pub measures: Arc<Measures>,
    /// What gives each aggregate its value; `None` if it is not used.
    pub(super) aggregates: Vec<Option<Leaf>>,
    /// Expressions that are exact for a group.
    pub(super) inputs: Vec<Expr>,
    /// For each output that depends on an aggregate.
    pub(super) outputs: Vec<Option<Cell>>,
    pub(super) having: Option<Cell>,
}

struct Compiler<'a> {
    estimands: &'a Estimands,
    arguments: &'a [Expr],
    measures: Measures,
    aggregates: Vec<Option<Leaf>>,
    inputs: Vec<Expr>,
    /// These find an aggregate by its column, one of the measures' arguments, and an input.
    column_index: ExprIndex,
    argument_index: ExprIndex,
    input_index: ExprIndex,
}

fn place_in<T: PartialEq>(list: &mut Vec<T>, item: T) -> usize {
    list.iter().position(|known| *known == item).unwrap_or_else(|| {
        list.push(item);
        list.len() - 1
    })
}

impl Estimands {
    pub fn keys(&self) -> &[Expr] {
        &self.columns[self.aggregates.len()..]
    }

    pub fn key_types(&self) -> Vec<DataType> {
        self.keys().iter().map(|key| key.ty).collect()
    }

    /// Whether `HAVING` or `LIMIT` may leave groups out.
    pub fn drops_groups(&self) -> bool {
        self.having.is_some() || self.order.has_limit_or_offset()
    }

    /// `arguments` are the aggregates'.
    pub fn compile(self, arguments: &[Expr]) -> Result<Cells> {
        let mut compiler = Compiler {
            estimands: &self,
            arguments,
            measures: Measures::default(),
            aggregates: vec![None; self.aggregates.len()],
            inputs: Vec::new(),
            column_index: ExprIndex::new(&self.columns[..self.aggregates.len()]),
            argument_index: ExprIndex::default(),
            input_index: ExprIndex::default(),
        };
        let outputs = self.outputs.iter().map(|output| compiler.cell(output, false));
        let outputs = outputs.collect::<Result<Vec<_>>>()?;
        let having =
            self.having.as_ref().map(|having| compiler.cell(having, true)).transpose()?.flatten();
        let Compiler { mut measures, aggregates, inputs, .. } = compiler;
        for argument in &mut measures.arguments {
            argument.first_term = measures.terms;
            measures.terms += argument.powers;
        }
        for leaf in outputs.iter().flatten().chain(&having).flat_map(|cell| &cell.leaves) {
            let Leaf::Smooth(formula) = leaf else { continue };
            let terms = formula.terms(&measures);
            for (at, &a) in terms.iter().enumerate() {
                measures.pairs.extend(terms[at..].iter().map(|&b| (a, b)));
            }
        }
        measures.pairs.sort_unstable();
        measures.pairs.dedup();
        Ok(Cells {
            estimands: self,
            measures: measures.into(),
            aggregates,
            inputs,
            outputs,
            having,
        })
    }
}

impl Compiler<'_> {
    fn aggregate_of(&self, expr: &Expr) -> Option<usize> {
        expr.as_column()?;
        self.column_index.candidates(expr).find(|&at| self.estimands.columns[at].kind == expr.kind)
    }

    fn add_aggregates_of(&self, expr: &Expr, aggregates: &mut Vec<usize>) {
        aggregates.extend(self.aggregate_of(expr));
        expr.children().iter().for_each(|child| self.add_aggregates_of(child, aggregates));
    }

    /// The place of an expression among the inputs, to which it is added if it is new.
    fn input(&mut self, expr: &Expr) -> usize {
        let known = self.input_index.candidates(expr).find(|&at| self.inputs[at] == *expr);
        known.unwrap_or_else(|| {
            self.input_index.add(expr, self.inputs.len());
            self.inputs.push(expr.clone());
            self.inputs.len() - 1
        })
    }

    fn is_exact(&self, expr: &Expr) -> bool {
        self.aggregate_of(expr).is_none()
            && expr.kind != ExprKind::Column(ColumnId::LET)
            && expr.children().iter().all(|child| self.is_exact(child))
    }

    fn cell(&mut self, expr: &Expr, is_condition: bool) -> Result<Option<Cell>> {
        let mut aggregates = Vec::new();
        self.add_aggregates_of(expr, &mut aggregates);
        aggregates.sort_unstable();
        aggregates.dedup();
        if aggregates.is_empty() {
            return Ok(None);
        }
        let mut leaves = Vec::new();
        let mut outer = self.outer(expr, &mut leaves)?;
        if !is_condition && !expr.ty.is_numeric() && leaves.iter().any(Leaf::is_sampled) {
            outer = Expr::column(ColumnId(0), expr.ty);
            leaves = vec![Leaf::Unknown("it is not a number")];
        }
        Ok(Some(Cell { outer, leaves, aggregates }))
    }

    /// The expression with a column for each of its leaves, numbered by their places.
    fn outer(&mut self, expr: &Expr, leaves: &mut Vec<Leaf>) -> Result<Expr> {
        let mut column = |leaf| Expr::column(ColumnId(place_in(leaves, leaf) as u32), expr.ty);
        if expr.as_constant().is_some() {
            return Ok(expr.clone());
        }
        if let Some(formula) = self.formula(expr) {
            return Ok(column(Leaf::Smooth(formula)));
        }
        if let Some(aggregate) = self.aggregate_of(expr) {
            let column = column(self.aggregate(aggregate));
            return match self.estimands.aggregates[aggregate].kind {
                Kind::Variance { root: true, .. } => function::call("sqrt", vec![column]),
                _ => Ok(column),
            };
        }
        let mut outer = expr.clone();
        for child in outer.children_mut() {
            *child = self.outer(child, leaves)?;
        }
        Ok(outer)
    }

    /// `None` if the expression is not smooth. A product of estimates is not taken as smooth: where one
    /// is zero, its gradient would hide the other.
    fn formula(&mut self, expr: &Expr) -> Option<Formula> {
        if self.is_exact(expr) {
            return Some(Formula::Input(self.input(expr)));
        }
        if let Some(aggregate) = self.aggregate_of(expr) {
            let is_root = matches!(
                self.estimands.aggregates[aggregate].kind,
                Kind::Variance { root: true, .. }
            );
            let Leaf::Smooth(formula) = self.aggregate(aggregate) else { return None };
            return (!is_root).then_some(formula);
        }
        let keeps_digits = |from: DataType| {
            expr.ty.is_float() || (!from.is_float() && from.scale() <= expr.ty.scale())
        };
        let (operator, [a, b]) = match (&expr.kind, expr.children()) {
            _ if !expr.ty.is_numeric()
                || !expr.children().iter().all(|one| one.ty.is_numeric()) =>
            {
                return None;
            }
            (ExprKind::Cast(input), _) if keeps_digits(input.ty) => return self.formula(input),
            (ExprKind::Call(call), [only]) if call.name == "-" => {
                ('-', [&Expr::constant(Scalar::Int(0), DataType::BigInt), only])
            }
            (ExprKind::Call(call), [a, b]) if ["+", "-", "*"].contains(&call.name) => {
                (call.name.as_bytes()[0].into(), [a, b])
            }
            (ExprKind::Call(call), [a, b]) if call.name == "/" => {
                // A divisor that may be zero gives no interval, with or without its NULLIF.
                let uncast = if let ExprKind::Cast(input) = &b.kind
                    && b.ty.is_float()
                {
                    input
                } else {
                    b
                };
                ('/', [a, uncast.unless_zero().unwrap_or(b)])
            }
            _ => return None,
        };
        let pair = [self.formula(a)?, self.formula(b)?];
        let is_smooth = match operator {
            '*' => pair.iter().any(Formula::is_exact),
            '/' => !pair[0].is_exact(),
            _ => true,
        };
        is_smooth.then(|| Formula::Arithmetic(operator, pair.into()))
    }

    /// The argument of an aggregate, with at least so many terms.
    fn argument(&mut self, aggregate: usize, powers: usize) -> usize {
        let all = &self.estimands.aggregates;
        let expr = &self.arguments[aggregate];
        let is_same = |known: &Argument| {
            self.arguments[known.aggregate] == *expr
                && all[known.aggregate].distinct == all[aggregate].distinct
                && !expr.is_volatile()
        };
        let known = &mut self.measures.arguments;
        let same = self.argument_index.candidates(expr).find(|&at| is_same(&known[at]));
        let at = same.unwrap_or_else(|| {
            self.argument_index.add(expr, known.len());
            let ty = expr.ty;
            let kept = None;
            let extremes = None;
            known.push(Argument {
                aggregate,
                ty,
                powers,
                first_term: 0,
                is_centred: false,
                kept,
                extremes,
            });
            known.len() - 1
        });
        known[at].powers = known[at].powers.max(powers);
        at
    }

    fn centred(&mut self, aggregate: usize, powers: usize) -> usize {
        let argument = self.argument(aggregate, powers);
        self.measures.arguments[argument].is_centred = true;
        argument
    }

    fn aggregate(&mut self, index: usize) -> Leaf {
        if let Some(known) = &self.aggregates[index] {
            return known.clone();
        }
        let Aggregate { kind, input, distinct, quantile: q, .. } = self.estimands.aggregates[index];
        let next = |count: &mut usize| std::mem::replace(count, *count + 1);
        let leaf = match kind {
            Kind::Count => Leaf::Smooth(Formula::Count(self.argument(index, 1))),
            Kind::Min | Kind::Max if is_rangeable(input) => {
                let argument = self.argument(index, 1);
                let Measures { arguments, extremes, .. } = &mut self.measures;
                arguments[argument].extremes.get_or_insert_with(|| next(extremes));
                Leaf::Extreme { argument, is_max: kind == Kind::Max }
            }
            Kind::Min | Kind::Max => Leaf::Unknown(Leaf::EXTREME_REASON),
            _ if !input.is_numeric() && (kind, input) != (Kind::Sum, DataType::Boolean) => {
                Leaf::Unknown("it is not a number")
            }
            Kind::Sum => Leaf::Smooth(Formula::Sum(self.argument(index, 2))),
            Kind::Average => Leaf::Smooth(Formula::Average(self.centred(index, 2))),
            Kind::Variance { of_sample, .. } => {
                Leaf::Smooth(Formula::Variance { argument: self.centred(index, 3), of_sample })
            }
            Kind::Quantile { .. } if distinct => {
                Leaf::Unknown("it is a quantile of DISTINCT values")
            }
            Kind::Quantile { interpolates } => {
                let argument = self.argument(index, 1);
                let Measures { arguments, kept, .. } = &mut self.measures;
                arguments[argument].kept.get_or_insert_with(|| next(kept));
                Leaf::Quantile { argument, q, interpolates }
            }
        };
        self.aggregates[index].insert(leaf).clone()
    }
}

impl Cells {
    /// Each cell with its output; `HAVING` has none.
    pub(super) fn all(&self) -> impl Iterator<Item = (Option<usize>, &Cell)> {
        let outputs = self.outputs.iter().enumerate();
        let outputs = outputs.filter_map(|(output, cell)| Some((Some(output), cell.as_ref()?)));
        outputs.chain(self.having.iter().map(|cell| (None, cell)))
    }

    /// A cell that only every row can settle, and why.
    pub fn unsampled(&self) -> Option<(Option<usize>, &'static str)> {
        self.all().find_map(|(output, cell)| {
            Some((output, cell.leaves.iter().find_map(Leaf::why_unsampled)?))
        })
    }

    /// The term of each count and sum.
    pub(super) fn totalled_terms(&self) -> impl Iterator<Item = usize> {
        self.aggregates.iter().flatten().filter_map(|leaf| match leaf {
            Leaf::Smooth(total @ (Formula::Count(_) | Formula::Sum(_))) => {
                total.terms(&self.measures).pop()
            }
            _ => None,
        })
    }

    pub fn has_extreme(&self) -> bool {
        self.measures.extremes > 0
    }

    pub fn has_quantile(&self) -> bool {
        self.measures.kept > 0
    }

    /// Whether sums over every row give each aggregate exactly.
    pub(super) fn sums_suffice(&self) -> bool {
        self.aggregates.iter().flatten().all(Leaf::can_be_exact)
    }
}
