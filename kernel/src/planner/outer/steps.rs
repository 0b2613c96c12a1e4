//! Turns the relations above a sampled grouping into steps, and refuses what cannot be done to an estimate.

use super::Failure;
use crate::limits::MAX_UNFOLDED_NODES;
use crate::logical::{Block, Relation, Source, columns_of};
use crate::planner::{Planner, Shape};
use ballparkdb_catalog::DataType;
use ballparkdb_exec::aggregate::{Aggregate, Kind};
use ballparkdb_exec::estimate::outer::{Step, without_lets};
use ballparkdb_exec::window::{Window, WindowFunction};
use ballparkdb_exec::{ColumnId, ColumnSet, Expr, ExprIndex, Extension};
use std::collections::HashMap;
use std::sync::Arc;

const EXACT_KEYS: &str = "rows are grouped, partitioned, framed or made distinct by an estimate, and a sample cannot tell which rows have equal values; use keys that are not aggregates";
pub const CORRELATED: &str = "the aggregates are in a subquery that depends on each outer row; rewrite it as a join to a GROUP BY";

/// The result of a step.
#[derive(Clone)]
pub struct Part {
    pub step: usize,
    /// For each column, whether it can depend on the sample.
    pub is_estimate: Vec<bool>,
}

pub struct StepBuilder<'a> {
    pub planner: &'a mut Planner,
    grouping: &'a Arc<Relation>,
    pub steps: Vec<Step>,
    /// The query that is sampled, once it has been found.
    pub inner: Option<Block>,
    /// The stored rows that the joins will read again in later rounds.
    pub rejoined_rows: u64,
    /// The columns that the blocks so far have read. A block is visited before its relations.
    used: ColumnSet,
    /// Whether each relation that has been asked about reads the grouping.
    reads_grouping: HashMap<*const Relation, bool>,
    /// The result of each shared relation, which is computed once for all its uses.
    shared: HashMap<*const Relation, Part>,
}

/// Fails unless the aggregate can be taken over estimates.
fn check_aggregate(aggregate: &Aggregate) -> Result<(), &'static str> {
    let is_known =
        matches!(aggregate.kind, Kind::Count | Kind::Sum | Kind::Average | Kind::Min | Kind::Max);
    if !is_known || aggregate.distinct {
        return Err(
            "only COUNT, SUM, AVG, MIN and MAX, without DISTINCT, can be taken over estimates; store the groups with CREATE TABLE … AS, and compute this from that table",
        );
    }
    Ok(())
}

/// For each of the window's calls, whether it gives estimates. `is_estimate` says that of each input column.
fn window_estimates(window: &Window, is_estimate: &[bool]) -> Result<Vec<bool>, &'static str> {
    let mut exact = window.clone();
    exact.order.clear();
    let mut own = Vec::new();
    for call in &mut exact.calls {
        let carried: &[usize] = match call.function {
            _ if call.ignores_nulls || !call.order.is_empty() => &[],
            WindowFunction::Lead | WindowFunction::Lag => &[2, 0],
            WindowFunction::FirstValue
            | WindowFunction::LastValue
            | WindowFunction::NthValue
            | WindowFunction::Aggregate(_) => &[0],
            _ => &[],
        };
        let mut has_estimate = false;
        carried.iter().for_each(|&at| has_estimate |= is_estimate[call.arguments.remove(at)]);
        if call.arguments.iter().any(|&argument| is_estimate[argument]) {
            return Err(
                "an estimate is a window function's offset, or its argument under IGNORE NULLS or an inner ORDER BY; store the groups with CREATE TABLE … AS, and compute this from that table",
            );
        }
        if let (WindowFunction::Aggregate(aggregate), true) = (&call.function, has_estimate) {
            check_aggregate(aggregate)?;
        }
        let ranks_estimates =
            call.is_rank() && window.order.iter().any(|key| is_estimate[key.output]);
        own.push(has_estimate || ranks_estimates);
    }
    if exact.columns_mut().into_iter().any(|column| is_estimate[*column]) {
        return Err(EXACT_KEYS);
    }
    Ok(own)
}

/// Whether the expression reads any of these columns.
pub fn reads_any(expr: &Expr, columns: &ColumnSet) -> bool {
    expr.columns().iter().any(|id| columns.contains(id))
}

/// Returns the expression in the form in which it is evaluated, given the columns that are `estimates`.
fn checked(expr: &Expr, estimates: &ColumnSet) -> Result<Expr, &'static str> {
    fn is_numeric(expr: &Expr, estimates: &ColumnSet) -> bool {
        !reads_any(expr, estimates)
            || ((expr.ty.is_numeric() || expr.ty == DataType::Boolean)
                && expr.children().iter().all(|child| is_numeric(child, estimates)))
    }
    fn has_variable(expr: &Expr) -> bool {
        expr.is_variable() || expr.children().iter().any(has_variable)
    }
    if expr.is_volatile() {
        return Err(
            "a random value is computed from the groups, and would differ in each round of sampling; store the estimates with CREATE TABLE … AS first",
        );
    }
    if expr.as_column().is_some() || !reads_any(expr, estimates) {
        return Ok(expr.clone());
    }
    let plain = without_lets(expr, MAX_UNFOLDED_NODES).filter(|plain| !has_variable(plain));
    let plain = plain.ok_or("an expression of estimates is too large, or uses a lambda; store the groups with CREATE TABLE … AS, and compute it from that table")?;
    if !is_numeric(&plain, estimates) {
        return Err(
            "only a number can be given an interval; estimate the aggregate as a number, and convert it afterwards",
        );
    }
    Ok(plain)
}

impl<'a> StepBuilder<'a> {
    pub fn new(planner: &'a mut Planner, grouping: &'a Arc<Relation>) -> Self {
        Self {
            planner,
            grouping,
            steps: Vec::new(),
            inner: None,
            rejoined_rows: 0,
            used: ColumnSet::default(),
            reads_grouping: HashMap::new(),
            shared: HashMap::new(),
        }
    }

    pub fn add(&mut self, step: Step, is_estimate: Vec<bool>) -> Part {
        self.steps.push(step);
        Part { step: self.steps.len() - 1, is_estimate }
    }

    pub fn is_grouping(&self, relation: &Arc<Relation>) -> bool {
        Arc::ptr_eq(relation, self.grouping)
    }

    /// Whether the relation is the sampled grouping, or is computed from it.
    pub fn reads_grouping(&mut self, relation: &Arc<Relation>) -> bool {
        if let Some(&known) = self.reads_grouping.get(&Arc::as_ptr(relation)) {
            return known;
        }
        let mut inner = relation.source.inputs().iter().flat_map(|input| &input.relations);
        let reads = self.is_grouping(relation) || inner.any(|inner| self.reads_grouping(inner));
        self.reads_grouping.insert(Arc::as_ptr(relation), reads);
        reads
    }

    /// Adds the steps that compute a block.
    pub fn block(&mut self, block: &Block) -> Result<Part, Failure> {
        if !block.free().as_slice().is_empty() {
            return Err(CORRELATED.into());
        }
        if !block.relations.iter().any(|relation| self.reads_grouping(relation)) {
            let types: Vec<DataType> = block.outputs.iter().map(|output| output.ty).collect();
            let step = Step::Exact(self.once(block)?.0, types);
            return Ok(self.add(step, vec![false; block.outputs.len()]));
        }
        self.used.extend(block.used().iter());
        for relation in &block.relations {
            if let Source::OuterJoin { on, .. } = &relation.source {
                self.used.extend(columns_of(on).iter());
            }
        }
        let is_inner = Shape::of(block).is_ok_and(|shape| {
            self.is_grouping(&shape.block.relations[0])
                && !shape.block.relations[1..].iter().any(|scalar| self.reads_grouping(scalar))
        });
        match &block.relations[..] {
            _ if is_inner => self.sampled(block),
            [only] if !only.is_outer_join() => {
                let input = self.relation(only)?;
                self.select(input, only.columns.to_vec(), &block.conditions, &block.outputs)
            }
            _ => self.join(block),
        }
    }

    /// Makes this block the inner query. Equal outputs become one estimate, so that their errors can cancel.
    fn sampled(&mut self, block: &Block) -> Result<Part, Failure> {
        let mut inner = Block { outputs: Vec::new(), ..block.clone() };
        let mut index = ExprIndex::default();
        let mut outputs = Vec::new();
        for output in &block.outputs {
            let known = index
                .candidates(output)
                .find(|&at| inner.outputs[at] == *output && !output.is_volatile());
            let at = known.unwrap_or_else(|| {
                index.add(output, inner.outputs.len());
                inner.outputs.push(output.clone());
                inner.outputs.len() - 1
            });
            outputs.push(Expr::column(ColumnId(at as u32), output.ty));
        }
        let columns = (0..inner.outputs.len() as u32).map(ColumnId).collect();
        let is_estimate = inner.aggregated_outputs(inner.outputs.len());
        if self.inner.replace(inner).is_some() {
            return Err("the aggregates are computed twice, as for a FULL JOIN; estimate the SELECT that has them by itself".into());
        }
        let part = self.add(Step::Sampled, is_estimate);
        self.select(part, columns, &[], &outputs)
    }

    /// Filters and projects a part whose columns have these ids.
    pub fn select(
        &mut self,
        input: Part,
        columns: Vec<ColumnId>,
        conditions: &[Expr],
        outputs: &[Expr],
    ) -> Result<Part, Failure> {
        if conditions.is_empty()
            && outputs.iter().map(Expr::as_column).eq(columns.iter().copied().map(Some))
        {
            return Ok(input);
        }
        let estimates = input.estimates(&columns);
        let all_checked = |exprs: &[Expr]| {
            exprs.iter().map(|expr| checked(expr, &estimates)).collect::<Result<Vec<_>, _>>()
        };
        let step = Step::Select {
            input: input.step,
            columns,
            conditions: all_checked(conditions)?,
            outputs: all_checked(outputs)?,
        };
        Ok(self.add(step, outputs.iter().map(|output| reads_any(output, &estimates)).collect()))
    }

    /// Adds the steps that compute a relation which reads the grouping, and is not an outer join.
    pub fn relation(&mut self, relation: &Arc<Relation>) -> Result<Part, Failure> {
        match &relation.source {
            _ if self.is_grouping(relation) => {
                // An aggregate that nothing reads would still cost rows, and would keep the result from being exact.
                let mut block = Block::of(Arc::clone(relation));
                for output in block.outputs.iter_mut().filter(|one| !reads_any(one, &self.used)) {
                    *output = Expr::null(output.ty);
                }
                let has_estimate = block.aggregated_outputs(block.outputs.len()).contains(&true);
                self.block(&if has_estimate { block } else { Block::of(Arc::clone(relation)) })
            }
            Source::Shared(input) => {
                if let Some(known) = self.shared.get(&Arc::as_ptr(relation)) {
                    return Ok(known.clone());
                }
                let part = self.block(input)?;
                self.shared.insert(Arc::as_ptr(relation), part.clone());
                Ok(part)
            }
            Source::Slice { order, .. } if order.partition_keys > 0 => Err(CORRELATED.into()),
            Source::Slice { input, order } => {
                let input = self.block(input)?;
                if order.keys.is_empty() && !order.has_limit_or_offset() {
                    return Ok(input);
                }
                Ok(self.add(Step::Slice { input: input.step, order: order.clone() }, input.is_estimate))
            }
            Source::Extended { input, extension: Extension::Window(window) } => {
                let Part { step, mut is_estimate } = self.block(input)?;
                let own = window_estimates(window, &is_estimate)?;
                is_estimate.splice(..own.len(), own);
                Ok(self.add(Step::Window { input: step, window: window.clone() }, is_estimate))
            }
            Source::Aggregate { input, aggregates } => {
                let Part { step, is_estimate } = self.block(input)?;
                if is_estimate[aggregates.len()..].contains(&true) {
                    return Err(EXACT_KEYS.into());
                }
                let mut of_estimates = aggregates.iter().zip(&is_estimate).filter(|(_, is)| **is);
                of_estimates.try_for_each(|(aggregate, _)| check_aggregate(aggregate))?;
                Ok(self.add(Step::Aggregate { input: step, aggregates: aggregates.clone() }, is_estimate))
            }
            Source::Union(branches) => {
                let parts = branches.iter().map(|branch| self.block(branch)).collect::<Result<Vec<_>, _>>()?;
                let in_any = |column: usize| parts.iter().any(|part| part.is_estimate[column]);
                let is_estimate = (0..relation.columns.len()).map(in_any).collect();
                Ok(self.add(Step::Union(parts.iter().map(|part| part.step).collect()), is_estimate))
            }
            _ => Err("the aggregates go on into an INTERSECT, a recursive query, unnest or a table sample, which cannot carry intervals; estimate the SELECT that has them by itself".into()),
        }
    }
}

impl Part {
    /// The columns that can depend on the sample, given the id of each.
    pub fn estimates(&self, columns: &[ColumnId]) -> ColumnSet {
        columns.iter().zip(&self.is_estimate).filter(|(_, is)| **is).map(|(id, _)| *id).collect()
    }
}
