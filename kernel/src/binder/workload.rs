//! What a workload's queries say about one table: their conditions on it, and what they add up.

use super::Binder;
use crate::logical::{Block, Source};
use crate::parser::ast::{Argument, ArgumentValue, Statement, StatementKind};
use crate::parser::parse_statement;
use crate::planner::Shape;
use ballparkdb_catalog::{DataType, Result, SampleDefinition, Table, error, same_name};
use ballparkdb_exec::aggregate::Kind;
use ballparkdb_exec::estimate::{TunedSample, Workload, WorkloadQuery};
use ballparkdb_exec::{ColumnId, Expr};
use ballparkdb_sampler::method::stratified::Lifting;
use std::sync::Arc;

/// How much of a workload's query one like it is taken to select.
const DEFAULT_DELTA: f64 = 0.9;

pub fn tuned_sample(definition: &SampleDefinition) -> Option<Arc<TunedSample>> {
    Arc::clone(definition.compiled.get()?).downcast().ok()
}

/// The expression with its columns numbered by their places, if it reads only some that have one.
fn by_places(expr: &Expr, place_of: &impl Fn(ColumnId) -> Option<usize>) -> Option<Expr> {
    let (columns, mut own) = (expr.columns(), expr.clone());
    own.rename(&|id| place_of(id).map(|place| ColumnId(place as u32)));
    let is_own = !columns.as_slice().is_empty() && columns.iter().all(|id| place_of(id).is_some());
    (is_own && !expr.is_volatile()).then_some(own)
}

/// A block's conditions on one table alone, in the form that a workload has them.
pub fn own_conditions(block: &Block, place_of: impl Fn(ColumnId) -> Option<usize>) -> Vec<Expr> {
    block.conditions.iter().filter_map(|condition| by_places(condition, &place_of)).collect()
}

impl Binder<'_> {
    pub fn lifting(&mut self, options: &[Argument]) -> Result<Lifting> {
        let mut lifting = Lifting { delta: DEFAULT_DELTA, gamma: None };
        for Argument { name, value, at } in options {
            let is = |word| name.as_ref().is_some_and(|name| same_name(&name.text, word));
            let chance = match value {
                ArgumentValue::One(chance) if is("delta") || is("gamma") => self.number(chance)?,
                _ => {
                    return Err(error!(
                        Syntax,
                        "a sample takes the options delta and gamma, each a number"
                    )
                    .at(*at));
                }
            };
            if !(0.0..=1.0).contains(&chance) {
                return Err(error!(Value, "delta and gamma are chances, from 0 to 1").at(*at));
            }
            if is("delta") { lifting.delta = chance } else { lifting.gamma = Some(chance) }
        }
        Ok(lifting)
    }

    /// Adds a query to a workload. Returns false if it does not aggregate the table.
    pub fn add_to_workload(
        &mut self,
        text: &str,
        table: &Table,
        workload: &mut Workload,
    ) -> Result<bool> {
        let statement = parse_statement(text, self.memory)?;
        let Statement { kind: StatementKind::Read(read), parameters: 0, .. } = &statement else {
            return Err(error!(Unsupported, "a workload has only queries, with no parameters"));
        };
        let bound = self.query(&read.query).map_err(|error| match self.missing.take() {
            Some((_, at)) => error!(
                Unsupported,
                "a workload's queries read tables in memory, and not files or attached tables"
            )
            .at(at),
            None => error,
        })?;
        let Ok(shape) = Shape::of(&bound.block) else { return Ok(false) };
        let (input, aggregates) = shape.grouping();
        let is_table = |source: &Source| matches!(source, Source::Table { table: own, .. } if own.name() == table.name());
        let Some(relation) = input.relations.iter().find(|relation| is_table(&relation.source))
        else {
            return Ok(false);
        };
        let place_of = |id| relation.position(id);
        let conditions = own_conditions(input, place_of);
        let known = workload.queries.iter().position(|query| query.conditions == conditions);
        let place = known.unwrap_or(workload.queries.len());
        workload
            .queries
            .extend(known.is_none().then(|| WorkloadQuery { conditions, aggregates: Vec::new() }));
        for (aggregate, argument) in aggregates.iter().zip(&input.outputs) {
            let is_summed =
                matches!(aggregate.kind, Kind::Sum | Kind::Average) && argument.ty.is_numeric();
            let summed = by_places(argument, &place_of).filter(|_| is_summed);
            let summed =
                summed.map(|summed| summed.cast_to(DataType::Double)).transpose()?.map(|summed| {
                    workload.summed.iter().position(|known| *known == summed).unwrap_or_else(|| {
                        workload.summed.push(summed);
                        workload.summed.len() - 1
                    })
                });
            workload.queries[place].aggregates.push(summed);
        }
        Ok(true)
    }

    /// Makes a definition ready for use. A query that no longer binds is left out, as any strata are valid.
    pub fn compile_sample(
        &mut self,
        definition: &SampleDefinition,
        table: &Table,
    ) -> Arc<TunedSample> {
        let mut workload = Workload::default();
        for text in &definition.queries {
            let _ = Self::new(self.snapshot, &[], self.memory).add_to_workload(
                text,
                table,
                &mut workload,
            );
        }
        let conditions = workload.queries.iter().flat_map(|query| &query.conditions);
        let columns = crate::logical::columns_of(conditions.chain(&workload.summed));
        workload.columns = columns.iter().map(|ColumnId(place)| place as usize).collect();
        if workload.queries.is_empty() {
            workload.queries.push(WorkloadQuery::default());
        }
        let lifting = Lifting { delta: definition.delta, gamma: definition.gamma };
        let sample =
            Arc::new(TunedSample::new(definition.name.clone(), workload, definition.size, lifting));
        definition.compiled.get_or_init(|| Arc::clone(&sample) as _);
        sample
    }
}
