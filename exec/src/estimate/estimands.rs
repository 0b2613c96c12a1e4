//! The estimands, which are the quantities that a query estimates, and their compilation into cells.
//!
//! Each output that uses an aggregate becomes a `Cell`, and so does `HAVING`. The compiler divides the cell's
//! expression in two. Each largest subexpression that is a smooth function of totals becomes one *leaf*, whose interval
//! comes from the delta method; a quantile or an extreme is a leaf too. What is left is the *outer* expression, which
//! is evaluated by interval arithmetic. In `round(SUM(a) / SUM(b))`, the ratio is a leaf and `round` is the outer
//! expression.
//!
//! Along the way, the compiler lists in `Measures` the running sums that the leaves need.

use super::accumulate::measures::{Argument, Measures, Part};
use super::interval::bivariate::PairStatistic;
use super::interval::cell::{Cell, Leaf};
use super::interval::formula::Formula;
use super::interval::list::ListOutput;
use super::interval::transform::Transform;
use crate::aggregate::{Aggregate, Kind, Shape};
use crate::expr::{Comparison, is_rangeable};
use crate::{ColumnId, Expr, ExprIndex, ExprKind, Order, Query};
use ballparkdb_catalog::{DataType, Result, Scalar};
use std::sync::Arc;

/// One aggregation and the clauses that are applied after it, as the planner describes them.
#[derive(Debug)]
pub struct Estimands {
    pub aggregates: Vec<Aggregate>,
    /// The columns by which the expressions below refer to the aggregation's result: first one for each aggregate, and
    /// then one for each `GROUP BY` key.
    pub columns: Vec<Expr>,
    /// The scalar subqueries, each with its columns. They are computed exactly, before the first round.
    pub scalars: Vec<(Query, Vec<Expr>)>,
    pub having: Option<Expr>,
    /// The result's columns, followed by any expressions that only `ORDER BY` uses.
    pub outputs: Vec<Expr>,
    pub order: Order,
    /// For each of the result's columns, whether it is given with an interval.
    pub is_estimated: Vec<bool>,
    /// The sets of a `GROUPING SETS`, `ROLLUP` or `CUBE`. The list is empty for a plain `GROUP BY`.
    pub grouping_sets: Vec<super::GroupingSet>,
}

/// Compiled estimands, which can be evaluated on a sample of any design.
#[derive(Debug)]
pub struct Cells {
    pub estimands: Estimands,
    /// The running sums that the cells need.
    pub measures: Arc<Measures>,
    /// The leaf that estimates each aggregate, or `None` if no cell uses that aggregate.
    pub(super) aggregates: Vec<Option<Leaf>>,
    /// The subexpressions that use no aggregate, such as keys and constants, and so are exact for each group.
    pub(super) inputs: Vec<Expr>,
    /// The cell of each output, or `None` if the output uses no aggregate.
    pub(super) outputs: Vec<Option<Cell>>,
    pub(super) having: Option<Cell>,
    /// Whether the design searches for each `MIN` and `MAX`, so that they need no full read. The planner sets this.
    pub finds_extremes: bool,
    /// The outputs that are lists of estimates. They have no cell, as each of their elements is a hidden output.
    pub(super) lists: Vec<ListOutput>,
}

/// The state of [`Estimands::compile`].
struct Compiler<'a> {
    estimands: &'a Estimands,
    /// The argument of each of the query's aggregates.
    arguments: &'a [Expr],
    /// For each aggregate of the estimands, its index among the query's. The two differ for the elements of a list.
    origins: Vec<usize>,
    measures: Measures,
    aggregates: Vec<Option<Leaf>>,
    inputs: Vec<Expr>,
    /// Finds an aggregate by its column. This and the next two indexes keep a long select list from taking quadratic
    /// time.
    column_index: ExprIndex,
    /// Finds an expression among the arguments of `measures`.
    argument_index: ExprIndex,
    /// Finds an expression among `inputs`.
    input_index: ExprIndex,
}

/// Returns the index of `item` in `list`, after appending it if it is new.
fn place_in<T: PartialEq>(list: &mut Vec<T>, item: T) -> usize {
    list.iter().position(|known| *known == item).unwrap_or_else(|| {
        list.push(item);
        list.len() - 1
    })
}

impl Estimands {
    /// The columns of the `GROUP BY` keys.
    pub fn keys(&self) -> &[Expr] {
        &self.columns[self.aggregates.len()..]
    }

    pub fn key_types(&self) -> Vec<DataType> {
        self.keys().iter().map(|key| key.ty).collect()
    }

    /// Whether each row is in several groups, one for each grouping set. A group's keys are then not the values of the
    /// pipeline's key expressions, so no design may find, count or exclude a group's rows by its keys.
    pub fn has_grouping_sets(&self) -> bool {
        !self.grouping_sets.is_empty()
    }

    /// Whether `HAVING` or `LIMIT` may leave groups out.
    pub fn drops_groups(&self) -> bool {
        self.having.is_some() || self.order.has_limit_or_offset()
    }

    /// Compiles the outputs and `HAVING` into cells. `arguments` has the argument of each aggregate, in order.
    pub fn compile(mut self, arguments: &[Expr]) -> Result<Cells> {
        let mut origins = Vec::new();
        let lists = self.split_lists(&mut origins)?;
        let mut compiler = Compiler {
            estimands: &self,
            arguments,
            origins,
            measures: Measures { grouping_sets: self.grouping_sets.clone(), ..Measures::default() },
            aggregates: vec![None; self.aggregates.len()],
            inputs: Vec::new(),
            column_index: ExprIndex::new(&self.columns[..self.aggregates.len()]),
            argument_index: ExprIndex::default(),
            input_index: ExprIndex::default(),
        };
        let outputs = self.outputs.iter().enumerate().map(|(index, output)| {
            let is_list = lists.iter().any(|list| list.output == index);
            if is_list { Ok(None) } else { compiler.cell(output, true) }
        });
        let outputs = outputs.collect::<Result<Vec<_>>>()?;
        let having =
            self.having.as_ref().map(|having| compiler.cell(having, false)).transpose()?.flatten();
        let Compiler { mut measures, aggregates, inputs, .. } = compiler;
        for argument in &mut measures.arguments {
            argument.first_term = measures.terms;
            measures.terms += argument.powers;
        }
        // A formula's variance needs the covariance of every two of its terms, and so the sum of their products.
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
            finds_extremes: false,
            lists,
        })
    }
}

impl Compiler<'_> {
    /// The index of the aggregate whose column `expr` is, if it is one.
    fn aggregate_of(&self, expr: &Expr) -> Option<usize> {
        expr.as_column()?;
        self.column_index.candidates(expr).find(|&at| self.estimands.columns[at].kind == expr.kind)
    }

    fn add_aggregates_of(&self, expr: &Expr, aggregates: &mut Vec<usize>) {
        aggregates.extend(self.aggregate_of(expr));
        expr.children().iter().for_each(|child| self.add_aggregates_of(child, aggregates));
    }

    /// Returns the index of `expr` among the inputs, after adding it if it is new.
    fn input(&mut self, expr: &Expr) -> usize {
        let known = self.input_index.candidates(expr).find(|&at| self.inputs[at] == *expr);
        known.unwrap_or_else(|| {
            self.input_index.add(expr, self.inputs.len());
            self.inputs.push(expr.clone());
            self.inputs.len() - 1
        })
    }

    /// Whether `expr` can be evaluated without any estimate. The variable of a `Let` may stand for an estimate, so it
    /// counts as one.
    fn is_exact(&self, expr: &Expr) -> bool {
        self.aggregate_of(expr).is_none()
            && !expr.is_variable()
            && expr.children().iter().all(|child| self.is_exact(child))
    }

    /// Compiles an output, if `is_shown`, or else `HAVING` or an operand of a decision. Returns `None` if the expression
    /// uses no aggregate.
    fn cell(&mut self, expr: &Expr, is_shown: bool) -> Result<Option<Cell>> {
        let mut aggregates = Vec::new();
        self.add_aggregates_of(expr, &mut aggregates);
        aggregates.sort_unstable();
        aggregates.dedup();
        if aggregates.is_empty() {
            return Ok(None);
        }
        let mut leaves = Vec::new();
        let is_decision = is_shown && expr.ty == DataType::Boolean;
        let mut outer = self.outer(expr, is_decision, &mut leaves)?;
        let mut operands = Vec::new();
        if is_shown
            && !expr.ty.is_numeric()
            && leaves.iter().any(Leaf::is_sampled)
            && !(is_decision && self.add_operands(expr, &mut operands)?)
        {
            outer = Expr::column(ColumnId(0), expr.ty);
            leaves = vec![Leaf::Unknown(Leaf::NOT_NUMERIC_REASON)];
            operands.clear();
        }
        Ok(Some(Cell { outer, leaves, aggregates, operands }))
    }

    /// Adds a cell for each estimated number that the condition tests. Returns false if it tests an estimate of another
    /// type, such as text, which has no interval.
    fn add_operands(&mut self, condition: &Expr, operands: &mut Vec<Cell>) -> Result<bool> {
        for child in condition.children() {
            if child.ty == DataType::Boolean {
                if !self.add_operands(child, operands)? {
                    return Ok(false);
                }
            } else if let Some(cell) = self.cell(child, false)?
                && cell.leaves.iter().any(Leaf::is_sampled)
            {
                if !child.ty.is_numeric() {
                    return Ok(false);
                }
                operands.push(cell);
            }
        }
        Ok(true)
    }

    /// Returns `a - b`, if both are smooth estimates. Their errors are often alike, and cancel in the difference.
    fn difference(&mut self, [a, b]: &[Expr; 2]) -> Option<Formula> {
        let pair = [self.formula(a)?, self.formula(b)?];
        (!pair.iter().any(Formula::is_exact)).then(|| Formula::Arithmetic('-', pair.into()))
    }

    /// Moves the leaves of `expr` into `leaves`. Returns the outer expression, in which each leaf is replaced by a
    /// column whose id is the leaf's index. In a decision, two estimates are compared by their difference.
    fn outer(&mut self, expr: &Expr, is_decision: bool, leaves: &mut Vec<Leaf>) -> Result<Expr> {
        match &expr.kind {
            ExprKind::Compare(comparison, pair)
                if is_decision && let Some(difference) = self.difference(pair) =>
            {
                let id = ColumnId(place_in(leaves, Leaf::Smooth(difference)) as u32);
                let zero = Expr::constant(Scalar::Float(0.0), DataType::Double);
                let pair = [Expr::column(id, DataType::Double), zero];
                return Ok(Expr::boolean(ExprKind::Compare(*comparison, pair.into())));
            }
            // Interval arithmetic can decide an equality, so `IN` and `IS TRUE` are written with those.
            ExprKind::InList(value, constants) if is_decision && value.ty.is_numeric() => {
                let equality = |constant: &Scalar| {
                    let variable = Expr::column(ColumnId::LET, value.ty);
                    let pair = [variable, Expr::constant(constant.clone(), value.ty)];
                    Expr::boolean(ExprKind::Compare(Comparison::Equal, pair.into()))
                };
                let any = Expr::boolean(ExprKind::Or(constants.iter().map(equality).collect()));
                let pair = [self.outer(value, true, leaves)?, any];
                return Ok(Expr::boolean(ExprKind::Let(pair.into())));
            }
            ExprKind::Same(pair)
                if is_decision && pair[1].as_constant().is_some_and(|k| *k != Scalar::Null) =>
            {
                let equality = Expr::boolean(ExprKind::Compare(Comparison::Equal, pair.clone()));
                let choices = vec![self.outer(&equality, true, leaves)?, Expr::truth(false)];
                return Ok(Expr::boolean(ExprKind::Coalesce(choices)));
            }
            _ => {}
        }
        let mut column = |leaf| Expr::column(ColumnId(place_in(leaves, leaf) as u32), expr.ty);
        if expr.as_constant().is_some() {
            return Ok(expr.clone());
        }
        if let Some(formula) = self.formula(expr) {
            return Ok(column(Leaf::Smooth(formula)));
        }
        if let Some(aggregate) = self.aggregate_of(expr) {
            let column = column(self.aggregate(aggregate));
            return match Transform::of(self.estimands.aggregates[aggregate].kind) {
                Some(transform) => transform.of_expr(column),
                None => Ok(column),
            };
        }
        let mut outer = expr.clone();
        for child in outer.children_mut() {
            *child = self.outer(child, is_decision, leaves)?;
        }
        Ok(outer)
    }

    /// Converts `expr` to a formula, or returns `None` if the delta method cannot be applied to it.
    ///
    /// A product of two estimates is refused: where one factor is estimated as zero, the gradient would hide all the
    /// other's error.
    fn formula(&mut self, expr: &Expr) -> Option<Formula> {
        if self.is_exact(expr) {
            return Some(Formula::Input(self.input(expr)));
        }
        if let Some(aggregate) = self.aggregate_of(expr) {
            let is_direct = Transform::of(self.estimands.aggregates[aggregate].kind).is_none();
            let Leaf::Smooth(formula) = self.aggregate(aggregate) else { return None };
            return is_direct.then_some(formula);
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
            (ExprKind::Call(call), [only]) if call.arithmetic_operator() == Some('-') => {
                ('-', [&Expr::constant(Scalar::Int(0), DataType::BigInt), only])
            }
            (ExprKind::Call(call), [a, b])
                if let Some(operator @ ('+' | '-' | '*')) = call.arithmetic_operator() =>
            {
                (operator, [a, b])
            }
            (ExprKind::Call(call), [a, b]) if call.arithmetic_operator() == Some('/') => {
                // A divisor that may be zero gives no interval anyway, so a `NULLIF(divisor, 0)` can be dropped.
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

    /// Returns the index of an aggregate's argument in the measures, and gives that argument at least `powers` terms.
    /// Aggregates with the same argument share its sums.
    fn argument(&mut self, aggregate: usize, powers: usize) -> usize {
        self.part(aggregate, Part::Whole, powers)
    }

    /// As [`Self::argument`], for a part of the argument.
    fn part(&mut self, aggregate: usize, part: Part, powers: usize) -> usize {
        let aggregate = self.origins[aggregate];
        let all = &self.estimands.aggregates;
        let expr = &self.arguments[aggregate];
        let is_same = |known: &Argument| {
            self.arguments[known.aggregate] == *expr
                && all[known.aggregate].distinct == all[aggregate].distinct
                && known.part == part
                && !expr.is_volatile()
        };
        let known = &mut self.measures.arguments;
        let same = self.argument_index.candidates(expr).find(|&at| is_same(&known[at]));
        let at = same.unwrap_or_else(|| {
            self.argument_index.add(expr, known.len());
            let ty = if part == Part::Whole { expr.ty } else { DataType::Double };
            let kept = None;
            let extremes = None;
            known.push(Argument {
                aggregate,
                part,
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

    /// As [`Self::part`], and also allows the values to be shifted towards zero before they are summed.
    fn centred(&mut self, aggregate: usize, part: Part, powers: usize) -> usize {
        let argument = self.part(aggregate, part, powers);
        self.measures.arguments[argument].is_centred = true;
        argument
    }

    /// Returns the leaf that estimates an aggregate. The first call registers the sums that it needs.
    fn aggregate(&mut self, index: usize) -> Leaf {
        if let Some(known) = &self.aggregates[index] {
            return known.clone();
        }
        let Aggregate { kind, input, distinct, quantile: q, .. } = self.estimands.aggregates[index];
        let next = |count: &mut usize| std::mem::replace(count, *count + 1);
        let leaf = match kind {
            Kind::Bivariate(statistic)
                if !distinct && Part::Y.of(&self.arguments[index]).is_some() =>
            {
                let y = self.centred(index, Part::Y, 3);
                self.centred(index, Part::X, 4);
                Leaf::Smooth(Formula::Pair(PairStatistic { statistic, y }))
            }
            Kind::Shape(Shape::GeometricMean) if !distinct => {
                Leaf::Smooth(Formula::Average(self.centred(index, Part::Logarithm, 2)))
            }
            Kind::Shape(Shape::StandardError) if !distinct => {
                let argument = self.centred(index, Part::Whole, 3);
                let pair =
                    [Formula::Variance { argument, of_sample: false }, Formula::Count(argument)];
                Leaf::Smooth(Formula::Arithmetic('/', pair.into()))
            }
            Kind::Bivariate(_) | Kind::Shape(Shape::GeometricMean | Shape::StandardError)
                if distinct =>
            {
                Leaf::Unknown(
                    "this aggregate cannot be sampled with DISTINCT; remove DISTINCT, or store the distinct values in a table first",
                )
            }
            Kind::Quantiles { .. } if input.is_numeric() && !distinct => Leaf::Unknown(
                "a list of quantiles is sampled only as a column of the result that is no sort key, or by its elements; take an element by its position, such as [1]",
            ),
            _ if !self.estimands.aggregates[index].has_estimator() => Leaf::Unknown(
                "only counts, sums, averages, variances, correlations, regressions and quantiles can be sampled, and this aggregate needs every row; compute it with a plain SELECT",
            ),
            Kind::Count => Leaf::Smooth(Formula::Count(self.argument(index, 1))),
            Kind::Min | Kind::Max if is_rangeable(input) => {
                let argument = self.argument(index, 1);
                let Measures { arguments, extremes, .. } = &mut self.measures;
                arguments[argument].extremes.get_or_insert_with(|| next(extremes));
                Leaf::Extreme { argument, is_max: kind == Kind::Max }
            }
            Kind::Min | Kind::Max => Leaf::Unknown(Leaf::EXTREME_REASON),
            _ if !input.is_numeric() && (kind, input) != (Kind::Sum, DataType::Boolean) => {
                Leaf::Unknown(Leaf::NOT_NUMERIC_REASON)
            }
            Kind::Sum => Leaf::Smooth(Formula::Sum(self.argument(index, 2))),
            Kind::Average => Leaf::Smooth(Formula::Average(self.centred(index, Part::Whole, 2))),
            Kind::Variance { of_sample, .. } => Leaf::Smooth(Formula::Variance {
                argument: self.centred(index, Part::Whole, 3),
                of_sample,
            }),
            Kind::Quantile { .. } if distinct => Leaf::Unknown(
                "a quantile of DISTINCT values cannot be sampled; remove DISTINCT, or store the distinct values in a table first",
            ),
            Kind::Quantile { interpolates } => {
                let argument = self.argument(index, 1);
                let Measures { arguments, kept, .. } = &mut self.measures;
                arguments[argument].kept.get_or_insert_with(|| next(kept));
                Leaf::Quantile { argument, q, interpolates }
            }
            _ => unreachable!("the other kinds have no estimator"),
        };
        self.aggregates[index].insert(leaf).clone()
    }
}

impl Cells {
    /// Every cell, with the index of its output, or with `None` for `HAVING`.
    pub(super) fn all(&self) -> impl Iterator<Item = (Option<usize>, &Cell)> {
        let outputs = self.outputs.iter().enumerate();
        let outputs = outputs.filter_map(|(output, cell)| Some((Some(output), cell.as_ref()?)));
        outputs.chain(self.having.iter().map(|cell| (None, cell)))
    }

    /// The output of the first cell that no sample can estimate, and the reason in words for the user.
    pub fn unsampled(&self) -> Option<(Option<usize>, &'static str)> {
        let is_found = |leaf: &&Leaf| self.finds_extremes && matches!(leaf, Leaf::Extreme { .. });
        self.all().find_map(|(output, cell)| {
            Some((
                output,
                cell.leaves.iter().filter(|leaf| !is_found(leaf)).find_map(Leaf::why_unsampled)?,
            ))
        })
    }

    /// For each `COUNT` and `SUM`, the term whose total it is.
    pub(super) fn totalled_terms(&self) -> impl Iterator<Item = usize> {
        self.aggregates.iter().flatten().filter_map(|leaf| match leaf {
            Leaf::Smooth(total @ (Formula::Count(_) | Formula::Sum(_))) => {
                total.terms(&self.measures).pop()
            }
            _ => None,
        })
    }

    /// Whether some cell uses a `MIN` or `MAX` whose extremes the sample tracks.
    pub fn has_extreme(&self) -> bool {
        self.measures.extremes > 0
    }

    /// The arguments of the `MIN` and `MAX` cells, if the query also has a cell that is sampled.
    pub fn extremes_beside_estimates(&self) -> Option<Vec<usize>> {
        let leaves = || self.all().flat_map(|(_, cell)| &cell.leaves);
        let extremes =
            leaves().filter(|leaf| matches!(leaf, Leaf::Extreme { .. })).filter_map(Leaf::argument);
        (self.has_extreme() && leaves().any(Leaf::is_sampled)).then(|| extremes.collect())
    }

    /// The index of the only argument whose values are summed, if there is just one.
    pub fn only_summed_argument(&self) -> Option<usize> {
        let mut summed =
            (0..self.measures.arguments.len()).filter(|&at| self.measures.arguments[at].powers > 1);
        summed.next().filter(|_| summed.next().is_none())
    }

    pub fn has_quantile(&self) -> bool {
        self.measures.kept > 0
    }

    /// Whether running sums over every row would give each aggregate exactly, so that a sample can grow into the exact
    /// answer.
    pub(super) fn sums_suffice(&self) -> bool {
        self.aggregates.iter().flatten().all(Leaf::can_be_exact)
    }
}
