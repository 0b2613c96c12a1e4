//! Binding aggregates and groups.
//!
//! A call is bound to a stand-in column. Once the whole select list is known, the stand-ins, and any
//! expression that is a group's key, become columns of the aggregating relation.

use super::Binder;
use super::expr::{Site, case};
use crate::logical::{Block, ColumnIds, Source};
use crate::parser::ast;
use ballparkdb_catalog::{DataType, Field, Result, Scalar, error};
use ballparkdb_exec::aggregate::{Aggregate, AggregateFunction};
use ballparkdb_exec::{ColumnId, Expr, ExprIndex};

struct AggregateCall {
    stand_in: ColumnId,
    aggregate: Aggregate,
    argument: Expr,
}

/// The different calls in a select list, in the order of their stand-ins.
#[derive(Default)]
pub struct AggregateCalls {
    calls: Vec<AggregateCall>,
    arguments: ExprIndex,
}

impl AggregateCalls {
    pub fn is_empty(&self) -> bool {
        self.calls.is_empty()
    }

    pub fn has_stand_in(&self, id: ColumnId) -> bool {
        self.calls.binary_search_by_key(&id, |call| call.stand_in).is_ok()
    }

    /// The column that stands in for a call. One that is repeated is computed once.
    fn stand_in(&mut self, aggregate: Aggregate, argument: Expr, ids: &mut ColumnIds) -> ColumnId {
        let repeated =
            self.arguments.candidates(&argument).map(|place| &self.calls[place]).find(|call| {
                call.aggregate == aggregate && call.argument == argument && !argument.is_volatile()
            });
        if let Some(call) = repeated {
            return call.stand_in;
        }
        self.arguments.add(&argument, self.calls.len());
        self.calls.push_mut(AggregateCall { stand_in: ids.next(), aggregate, argument }).stand_in
    }
}

/// Expressions that a grouping gives as columns: its keys, and the stand-ins of its aggregates.
struct Grouped<'a> {
    exprs: Vec<Expr>,
    index: ExprIndex,
    columns: &'a [ColumnId],
}

impl Grouped<'_> {
    /// Replaces each part of an expression that is one of these with its column.
    fn replace_in(&self, expr: &mut Expr) {
        // A column may have been given a wider type in one place and not the other.
        let is_same = |&place: &usize| {
            let own = &self.exprs[place];
            own == expr || own.as_column().is_some_and(|id| expr.as_column() == Some(id))
        };
        match self.index.candidates(expr).find(is_same).filter(|_| expr.as_constant().is_none()) {
            Some(place) => *expr = Expr::column(self.columns[place], expr.ty),
            None => expr.children_mut().iter_mut().for_each(|child| self.replace_in(child)),
        }
    }
}

impl Binder<'_> {
    pub(super) fn aggregate_call(
        &mut self,
        function: &AggregateFunction,
        args: &[ast::Expr],
        distinct: bool,
        filter: Option<&ast::Expr>,
        site: &mut Site,
    ) -> Result<Expr> {
        let name = function.names[0];
        let mut inside = Site { aliases: site.aliases, ..Site::in_scope(site.scope) };
        let (argument, quantile) = match (args, function.takes_quantile) {
            ([], _) if name == "count" => (Expr::constant(Scalar::Int(1), DataType::BigInt), 0.5),
            ([only], false) => (self.expr(only, &mut inside)?, 0.5),
            ([value, share], true) => (self.expr(value, &mut inside)?, self.number(share)?),
            (_, false) => return Err(error!(Type, "{name} takes one argument")),
            (_, true) => {
                return Err(error!(Type, "{name} takes a value and a quantile, such as 0.9"));
            }
        };
        if !(0.0..=1.0).contains(&quantile) {
            return Err(error!(Value, "a quantile is from 0 to 1"));
        }
        let undefined = || error!(Type, "{name}({}) is not defined; add a CAST", argument.ty);
        let aggregate = function.apply(argument.ty, distinct, quantile).ok_or_else(undefined)?;
        let mut argument = argument.cast_to(aggregate.input)?;
        if let Some(filter) = filter {
            argument = case(vec![
                self.condition(filter, &mut inside)?,
                argument,
                Expr::null(aggregate.input),
            ])?;
        }
        let columns = argument.columns();
        let is_outer =
            |id| self.outer_scopes.iter().any(|scope| scope.reads(id)) && !site.scope.reads(id);
        if columns.iter().next().is_some() && columns.iter().all(is_outer) {
            return Err(error!(
                Unsupported,
                "an aggregate of only an outer query's columns is not supported"
            ));
        }
        let calls = site
            .aggregates
            .as_mut()
            .filter(|calls| !columns.iter().any(|id| calls.has_stand_in(id)));
        let calls = calls.ok_or_else(|| error!(Syntax, "an aggregate cannot be used here"))?;
        let returns = aggregate.returns;
        Ok(Expr::column(calls.stand_in(aggregate, argument, &mut self.ids), returns))
    }

    /// The block with a row for each group of `input`. `later` are the expressions, each with its
    /// place, that are to be computed from it; they are rewritten to use its columns.
    pub(super) fn group(
        &mut self,
        mut input: Block,
        all_calls: &AggregateCalls,
        keys: Vec<Expr>,
        later: &mut [(&mut Expr, usize)],
    ) -> Result<Block> {
        let calls = &all_calls.calls;
        let mut fields: Vec<Field> = calls
            .iter()
            .map(|call| Field::new(call.aggregate.name, call.aggregate.returns))
            .collect();
        let name_of = |key: &Expr| key.as_column().map_or("key".into(), |id| self.column_name(id));
        fields.extend(keys.iter().map(|key| Field::new(name_of(key), key.ty)));
        let mut outputs: Vec<Expr> =
            calls.iter().map(|call| call.argument.clone()).chain(keys.iter().cloned()).collect();
        self.join_subqueries(&mut input, &mut outputs)?;
        let ungrouped = Block { relations: input.relations.clone(), ..Block::default() };
        let aggregates = calls.iter().map(|call| call.aggregate.clone()).collect();
        let relation = self.relation(
            fields.into(),
            Source::Aggregate { input: Block { outputs, ..input }, aggregates },
        )?;

        let stand_ins =
            calls.iter().map(|call| Expr::column(call.stand_in, call.aggregate.returns));
        let exprs: Vec<Expr> = stand_ins.chain(keys).collect();
        let grouped = Grouped { index: ExprIndex::new(&exprs), exprs, columns: &relation.columns };
        let is_affected = |id| ungrouped.defines(id) || all_calls.has_stand_in(id);
        for (expr, at) in later {
            grouped.replace_in(expr);
            let used =
                self.rewrite_subqueries(expr, &is_affected, &|inner| grouped.replace_in(inner));
            if let Some(stray) = used.iter().find(|&id| ungrouped.defines(id)) {
                let name = self.column_name(stray);
                return Err(error!(
                    Name,
                    "the column {name:?} must be inside an aggregate, or in GROUP BY"
                )
                .at(*at));
            }
        }
        Ok(Block { outputs: Vec::new(), ..Block::of(relation) })
    }

    /// Each different row of a block once.
    pub(super) fn distinct(&mut self, input: Block) -> Result<Block> {
        Ok(Block::of(self.relation(
            self.fields_of(&input),
            Source::Aggregate { input, aggregates: Vec::new() },
        )?))
    }
}
