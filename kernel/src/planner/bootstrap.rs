//! Planning a bootstrap, which needs a result whose rows only repeat or drop out as its tables' rows do.

use super::{Planner, Shape};
use crate::logical::{Block, Relation, Source};
use ballparkdb_catalog::{DataType, Error, Result, Table, error};
use ballparkdb_exec::Expr;
use ballparkdb_exec::aggregate::{Aggregate, Kind};
use ballparkdb_exec::bootstrap::BootstrapPlan;
use std::collections::HashSet;
use std::sync::Arc;

pub fn refusal(reason: &str) -> Error {
    error!(Unsupported, "this query cannot be bootstrapped: {reason}")
}

fn check(aggregate: &Aggregate) -> Result<()> {
    let Aggregate { name, input, .. } = aggregate;
    match aggregate.kind {
        Kind::Min | Kind::Max => Err(refusal(
            "no resample reaches beyond its table, so MIN and MAX would seem far surer than they are; use a quantile",
        )),
        _ if aggregate.distinct => Err(refusal(
            "every resample lacks about a third of the values, so DISTINCT aggregates would come out low",
        )),
        Kind::Count => Ok(()),
        _ if input.is_numeric() || *input == DataType::Boolean => Ok(()),
        _ => Err(refusal(&format!("{name} is resampled only over numbers, and not {input}"))),
    }
}

/// Whether anything inside the relation reads one of the tables.
fn reads_inside(
    relation: &Relation,
    tables: &[Arc<Table>],
    seen: &mut HashSet<*const Relation>,
) -> bool {
    let inner = relation.source.inputs().iter().flat_map(|input| &input.relations);
    seen.insert(relation)
        && inner.into_iter().any(|inner| match &inner.source {
            Source::Table { table, .. } => tables.iter().any(|other| Arc::ptr_eq(table, other)),
            _ => reads_inside(inner, tables, seen),
        })
}

impl Planner {
    pub fn bootstrap(
        &mut self,
        query: &Block,
        is_estimated: &[bool],
        incomplete: &[Arc<Relation>],
    ) -> Result<BootstrapPlan> {
        let needs =
            "it needs the aggregates of one SELECT, such as SUM(x), with no DISTINCT before them";
        let shape = Shape::of(query)
            .ok()
            .filter(|_| is_estimated.contains(&true))
            .ok_or_else(|| refusal(needs))?;
        let (input, aggregates) = shape.grouping();
        aggregates.iter().try_for_each(check)?;
        let mut joined = input.clone();
        let mut tables = Vec::new();
        for relation in incomplete {
            let Source::Table { table, ids: [address, _], .. } = &relation.source else {
                return Err(refusal(
                    "INCOMPLETE takes stored tables, with inner joins between them",
                ));
            };
            joined.outputs.push(Expr::column(*address, DataType::BigInt));
            tables.push(Arc::clone(table));
        }
        let mut others = input.relations.iter().chain(&shape.block.relations[1..]);
        if others.any(|relation| reads_inside(relation, &tables, &mut HashSet::new())) {
            return Err(refusal(
                "a subquery or an outer join reads an incomplete table, and would not see its resamples; use an inner join",
            ));
        }
        let exact = shape.clone().with_keys().into_block(&mut self.ids);
        Ok(BootstrapPlan {
            estimands: self.estimands(&shape, is_estimated)?,
            exact: self.select(&exact)?.query,
            joined: self.slice(&joined, &Default::default(), false)?.query,
            tables,
        })
    }
}
