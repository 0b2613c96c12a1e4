//! Plans a `SELECT BOOTSTRAP`, by the method of Pol and Jermaine, "Relational Confidence Bounds Are Easy With The
//! Bootstrap" (2005).
//!
//! The tables that a query lists after `INCOMPLETE` are samples of larger populations. The bootstrap shows how the
//! answer varies when those tables are resampled with replacement. The query is not run again for each resample. Its
//! join runs once, and each joined row carries the addresses of the incomplete tables' rows that made it. In a
//! resample, the joined row counts as often as the product of those rows' numbers of copies.
//!
//! That is right only if a resample can do no more than repeat or drop joined rows. A query in which it could add or
//! change a row, as through an outer join or a subquery, is refused.

use super::{Planner, Shape};
use crate::logical::{Block, Relation, Source};
use ballparkdb_catalog::{DataType, Error, Result, Table, error};
use ballparkdb_exec::Expr;
use ballparkdb_exec::aggregate::{Aggregate, Kind};
use ballparkdb_exec::bootstrap::BootstrapPlan;
use std::collections::HashSet;
use std::sync::Arc;

/// Makes the error for a query that cannot be bootstrapped.
pub fn refusal(reason: &str) -> Error {
    error!(Unsupported, "this query cannot be bootstrapped: {reason}")
}

/// Fails if resampling would give a misleading distribution for the aggregate, or if its input is not a number.
fn check(aggregate: &Aggregate) -> Result<()> {
    let Aggregate { name, input, .. } = aggregate;
    match aggregate.kind {
        Kind::Min | Kind::Max => Err(refusal(
            "a resample has no value beyond the table's own extremes, so MIN and MAX would seem far more certain than they are; use a quantile, such as quantile_cont(x, 0.99)",
        )),
        _ if !aggregate.has_estimator() => {
            Err(refusal(&format!("{name} cannot be resampled; compute it with a plain SELECT")))
        }
        _ if aggregate.distinct => Err(refusal(
            "each resample lacks about a third of the table's rows, so a DISTINCT aggregate would see too few values; remove the DISTINCT, or compute that aggregate with a plain SELECT",
        )),
        Kind::Count => Ok(()),
        _ if input.is_numeric() || *input == DataType::Boolean => Ok(()),
        _ => Err(refusal(&format!(
            "{name} can be resampled only over numbers, and its argument has the type {input}; convert the argument to a number"
        ))),
    }
}

/// Whether a block nested in the relation, at any depth, reads one of `tables`. A shared relation can be reached by
/// very many paths, so those in `seen` are skipped.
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
    /// Plans the bootstrap of `query`. `is_estimated` marks the outputs that are computed from aggregates, and
    /// `incomplete` has the relations to resample.
    pub fn bootstrap(
        &mut self,
        query: &Block,
        is_estimated: &[bool],
        incomplete: &[Arc<Relation>],
    ) -> Result<BootstrapPlan> {
        let needs = "only the aggregates of the outermost SELECT are resampled; select one, such as SUM(x), and do not use SELECT DISTINCT";
        let shape = Shape::of(query)
            .ok()
            .filter(|shape| is_estimated.contains(&true) && shape.grouping_sets().is_empty())
            .ok_or_else(|| refusal(needs))?;
        let (input, aggregates) = shape.grouping();
        aggregates.iter().try_for_each(check)?;
        let mut joined = input.clone();
        let mut tables = Vec::new();
        for relation in incomplete {
            let Source::Table { table, ids: [address, _], .. } = &relation.source else {
                return Err(refusal(
                    "INCOMPLETE takes only stored tables, with inner joins between them; store the result of any subquery or outer join with CREATE TABLE … AS, and list that table",
                ));
            };
            joined.outputs.push(Expr::column(*address, DataType::BigInt));
            tables.push(Arc::clone(table));
        }
        let mut others = input.relations.iter().chain(&shape.block.relations[1..]);
        if others.any(|relation| reads_inside(relation, &tables, &mut HashSet::new())) {
            return Err(refusal(
                "a subquery or an outer join reads an incomplete table, and would not see its resamples; rewrite it as an inner join, or store its result first with CREATE TABLE … AS",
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
