//! Sampling an intersection.
//!
//! Its rows are a set, so a sampled row counts one over the number of rows that are the same as it.
//! That needs an operand that is columns of one table, where an index finds those rows.

use super::Planner;
use super::graph::Leaf;
use super::pipeline_builder::{Link, PipelineBuilder};
use crate::logical::{Block, Relation, Source};
use ballparkdb_catalog::{DataType, IndexKey, Result};
use ballparkdb_exec::{ColumnId, Expr, JoinKind};
use std::sync::Arc;

/// A block in which tables stand in for the intersections, and what makes up the difference.
pub struct Unfolded {
    pub block: Block,
    pub checks: Vec<Check>,
}

/// A lookup of the row `keys` in an operand of an intersection.
pub struct Check {
    pub keys: Vec<Expr>,
    pub operand: Block,
    /// Whether the row is from this operand, and is weighed by its repeats there. If not, the row
    /// only has to be in it.
    pub is_own: bool,
}

/// The table that the block filters, and the places of the columns that are its outputs.
fn as_table_columns(block: &Block) -> Option<(&Arc<Relation>, Vec<usize>)> {
    let [relation] = &block.relations[..] else { return None };
    let columns = block.outputs.iter().map(|output| {
        relation.position(output.as_column().filter(|_| output.ty != DataType::Interval)?)
    });
    Some((relation, columns.collect::<Option<_>>()?))
        .filter(|_| matches!(relation.source, Source::Table { .. }))
}

/// Replaces each intersection that can be sampled with its first operand that is a table's columns
/// or, for `points`, with the join of all its operands. `None` if there is none.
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
    /// Returns whether the intersection could be unfolded.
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
        // Repeats are counted last, for the rows that are in every operand.
        self.checks.extend(own);
        true
    }
}

/// A lookup in an index on a table's columns.
pub struct Lookup {
    pub leaf: Leaf,
    pub key: IndexKey,
    pub link: Link,
    /// The time for each row that is looked up.
    pub cost: f64,
}

impl Planner {
    /// The check as an index lookup; `None` if its operand is not a table's columns.
    pub(super) fn lookup(
        &mut self,
        Check { keys, operand, is_own }: &Check,
    ) -> Result<Option<Lookup>> {
        const KEY_COST: f64 = 20.0;
        const MATCH_COST: f64 = 4.0;
        let Some((relation, columns)) = as_table_columns(operand) else { return Ok(None) };
        let Source::Table { table, name, .. } = &relation.source else { unreachable!("a table") };
        // The chain may hold this table's columns already, so the lookup takes new ids.
        let copy = self.copy_of(relation, table, name);
        let mut block =
            Block { conditions: operand.conditions.clone(), ..Block::of(Arc::clone(&copy)) };
        for condition in &mut block.conditions {
            condition.rename(&|id| relation.position(id).map(|at| copy.columns[at]));
        }
        let mut cost = KEY_COST * keys.len() as f64;
        if !block.conditions.is_empty() {
            let distinct: f64 =
                columns.iter().map(|&column| table.distinct_bound(column).max(1) as f64).product();
            cost += MATCH_COST * (table.stored_rows() as f64 / distinct).max(1.0);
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

    /// Adds the checks to a chain. Returns their time before the first row, and for each row.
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
    pub fn count_column(&self) -> Option<ColumnId> {
        if let JoinKind::Count(column) = self.link.kind { Some(column) } else { None }
    }
}
