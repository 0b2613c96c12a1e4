//! Plans the sampling of an `INTERSECT`.
//!
//! One operand is sampled in place of the intersection, and a semi-join with each other operand drops the rows that it
//! lacks. An intersection has no duplicates, so a sampled row is weighted by one over its multiplicity, the number of
//! rows of its own operand that equal it. An index finds that number, so the sampled operand must be plain columns of
//! one table.
//!
//! A point-space sample draws from every operand instead. The operands are joined on all their columns, and a joined
//! row is divided by its multiplicity in each.

use super::Planner;
use super::graph::Leaf;
use super::pipeline_builder::{Link, PipelineBuilder};
use crate::logical::{Block, Relation, Source};
use ballparkdb_catalog::{DataType, IndexKey, Result};
use ballparkdb_exec::cost;
use ballparkdb_exec::{ColumnId, Expr, JoinKind};
use std::sync::Arc;

/// A block in which intersections have been replaced by their operands, and the checks that restore their meaning.
pub struct Unfolded {
    pub block: Block,
    pub checks: Vec<Check>,
}

/// A lookup of the row that `keys` computes in `operand`, which is an operand of an intersection or a table whose
/// distinct values are sampled.
pub struct Check {
    pub keys: Vec<Expr>,
    pub operand: Block,
    /// Whether the row was drawn from this operand, in which case the lookup counts its multiplicity there. Otherwise
    /// the lookup is a semi-join.
    pub is_own: bool,
}

/// If the block gives plain columns of one stored table, perhaps filtered, returns that relation and the columns'
/// indexes in it.
fn as_table_columns(block: &Block) -> Option<(&Arc<Relation>, Vec<usize>)> {
    let [relation] = &block.relations[..] else { return None };
    let columns = block.outputs.iter().map(|output| {
        relation.position(output.as_column().filter(|_| output.ty != DataType::Interval)?)
    });
    Some((relation, columns.collect::<Option<_>>()?))
        .filter(|_| matches!(relation.source, Source::Table { .. }))
}

/// Replaces each intersection that can be sampled by the first of its operands that is plain columns of a table. If
/// `points` is set, it is replaced by the join of all its operands, which must all be plain. Returns `None` if no
/// intersection was replaced, or if the result would join too many tables.
pub fn unfold(block: &Block, points: bool) -> Option<Unfolded> {
    let is_intersection =
        |relation: &Arc<Relation>| matches!(relation.source, Source::Intersect(_));
    block.relations.iter().any(is_intersection).then_some(())?;
    let mut unfolded = Unfolded { block: block.clone(), checks: Vec::new() };
    for relation in &block.relations {
        if matches!(&relation.source, Source::Intersect(operands) if unfolded.add(relation, operands, points))
        {
            unfolded.block.relations.retain(|other| !Arc::ptr_eq(other, relation));
        }
    }
    let fits = unfolded.block.relations.len() <= crate::limits::MAX_JOINED_TABLES;
    (fits && !unfolded.checks.is_empty()).then_some(unfolded)
}

impl Unfolded {
    /// Merges the operands to be sampled into the block, and adds the checks for the intersection `relation`. Returns
    /// false, having changed nothing, if the operands are not plain enough.
    fn add(&mut self, relation: &Relation, operands: &[Block], points: bool) -> bool {
        let is_plain = |operand: &Block| as_table_columns(operand).is_some();
        let Some(first) =
            operands.iter().position(is_plain).filter(|_| !points || operands.iter().all(is_plain))
        else {
            return false;
        };
        let row = &operands[first].outputs;
        let column = |id| relation.position(id).map(|index| row[index].clone());
        self.block.substitute(&column);
        let mut own = Vec::new();
        for (index, operand) in operands.iter().enumerate() {
            if index != first && !points {
                self.checks.push(Check {
                    keys: row.clone(),
                    operand: operand.clone(),
                    is_own: false,
                });
                continue;
            }
            let outputs = self.block.merge(operand.clone());
            for pair in row.iter().zip(&outputs).filter(|_| index != first) {
                self.block.require(pair.0.clone().same_as(pair.1.clone()));
            }
            own.push(Check { keys: outputs, operand: operand.clone(), is_own: true });
        }
        // Multiplicities are counted last, so that only the rows that are in every operand pay for it.
        self.checks.extend(own);
        true
    }
}

/// A [`Check`] that has been planned as a join through an index.
pub struct Lookup {
    pub leaf: Leaf,
    pub key: IndexKey,
    pub link: Link,
    /// The estimated time for each row that is looked up.
    pub cost: f64,
}

impl Planner {
    /// Plans a check as an index lookup. Returns `None` if its operand is not plain columns of one table.
    pub(super) fn lookup(
        &mut self,
        Check { keys, operand, is_own }: &Check,
    ) -> Result<Option<Lookup>> {
        let Some((relation, columns)) = as_table_columns(operand) else { return Ok(None) };
        let Source::Table { table, name, .. } = &relation.source else { unreachable!("a table") };
        // The pipeline may hold this table's columns already, so the lookup reads a copy with new ids.
        let copy = self.copy_of(relation, table, name);
        let mut block =
            Block { conditions: operand.conditions.clone(), ..Block::of(Arc::clone(&copy)) };
        for condition in &mut block.conditions {
            condition.rename(&|id| relation.position(id).map(|at| copy.columns[at]));
        }
        let mut cost = cost::INTERSECTION_KEY * keys.len() as f64;
        if !block.conditions.is_empty() {
            let distinct: f64 =
                columns.iter().map(|&column| table.distinct_bound(column).max(1) as f64).product();
            cost += cost::INTERSECTION_MATCH * (table.stored_rows() as f64 / distinct).max(1.0);
        }
        let kind = if *is_own { JoinKind::Count(self.ids.next()) } else { JoinKind::Semi };
        let leaf = self.graph(&block)?.leaves.remove(0);
        // With no NULL to find, the plain index serves: it is faster, and joins share it.
        let nulls_match = self.has_nulls(table, &columns);
        Ok(Some(Lookup {
            leaf,
            key: IndexKey { columns, nulls_match },
            link: Link { nulls_match, ..Link::on_row(kind, keys) },
            cost,
        }))
    }

    /// Adds the checks to a pipeline, as index lookups where possible and otherwise as hash semi-joins. Returns their
    /// estimated time before the first row, and their time for each row.
    pub(super) fn add_checks(
        &mut self,
        builder: &mut PipelineBuilder,
        checks: &[Check],
    ) -> Result<(f64, f64)> {
        let mut startup_cost = 0.0;
        let mut cost_per_row = 0.0;
        for check in checks {
            if let Some(lookup) = self.lookup(check)? {
                cost_per_row += lookup.cost;
                builder.over.extend(lookup.count_column());
                builder.look_up(&lookup.leaf, lookup.key, lookup.link);
            } else {
                let other = self.join(&check.operand, false)?;
                startup_cost += other.cost;
                let input = other.builder.finish(other.outputs, other.cost_per_row);
                builder.join_hashed(input, Vec::new(), Link::on_row(JoinKind::Semi, &check.keys));
            }
        }
        Ok((startup_cost, cost_per_row))
    }
}

impl Lookup {
    /// The column in which the lookup leaves a row's multiplicity, or `None` if it is a semi-join.
    pub fn count_column(&self) -> Option<ColumnId> {
        if let JoinKind::Count(column) = self.link.kind { Some(column) } else { None }
    }
}
