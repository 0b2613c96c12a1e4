//! Binds `UNION`, `EXCEPT` and `INTERSECT`.
//!
//! The operands' columns are matched by position and cast to common types, and the result takes its names from the
//! first operand. `UNION` is `UNION ALL` followed by duplicate removal. `EXCEPT` is an anti join followed by
//! duplicate removal. `INTERSECT` stays a relation of its own, because the planner has special ways to sample it.

use super::{Binder, Bound};
use crate::logical::{Block, OuterJoinKind, Source};
use crate::parser::ast::{Query, SetOperator};
use ballparkdb_catalog::{DataType, Result, error};
use ballparkdb_exec::{Expr, result_type};

/// Casts the blocks' outputs so that each column has the same type in all of them.
fn unify_column_types(blocks: &mut [Block]) -> Result<()> {
    for column in 0..blocks[0].outputs.len() {
        // As in DuckDB, columns that have no common type are all cast to text.
        let ty = result_type(blocks.iter().map(|block| &block.outputs[column]))
            .unwrap_or(DataType::Varchar);
        for output in blocks.iter_mut().map(|block| &mut block.outputs[column]) {
            *output = std::mem::replace(output, Expr::null(ty)).cast_to(ty)?;
        }
    }
    Ok(())
}

impl Binder<'_> {
    /// Binds an operand after the first, which must have `width` columns.
    fn operand(&mut self, query: &Query, operator: &str, width: usize) -> Result<Block> {
        let Bound { block, names } = self.subordinate(query)?;
        if names.len() != width {
            return Err(error!(
                Type,
                "{operator} has {width} columns on one side, and {} here; select the same number on both",
                names.len()
            )
            .at(query.at));
        }
        Ok(block)
    }

    /// Binds an `INTERSECT` of two or more queries.
    pub(super) fn intersect(&mut self, queries: &[Query]) -> Result<Bound> {
        let Bound { block, names } = self.subordinate(&queries[0])?;
        let mut blocks = vec![block];
        for query in &queries[1..] {
            blocks.push(self.operand(query, "INTERSECT", names.len())?);
        }
        unify_column_types(&mut blocks)?;
        Ok(Bound {
            block: Block::of(self.relation(self.fields_of(&blocks[0]), Source::Intersect(blocks))?),
            names,
        })
    }

    /// Binds a chain of `UNION` and `EXCEPT` operations, from left to right. Consecutive unions of the same kind
    /// become one relation, so that a long chain does not make a deep plan.
    pub(super) fn combine(
        &mut self,
        first: &Query,
        others: &[(SetOperator, Query)],
    ) -> Result<Bound> {
        let Bound { mut block, names } = self.subordinate(first)?;
        for run in others.chunk_by(|a, b| a.0 == b.0 && a.0 != SetOperator::Except) {
            let operator = run[0].0;
            let mut blocks = vec![block];
            for (_, query) in run {
                blocks.push(self.operand(
                    query,
                    if operator == SetOperator::Except { "EXCEPT" } else { "UNION" },
                    names.len(),
                )?);
            }
            unify_column_types(&mut blocks)?;
            block = match operator {
                SetOperator::Except => self.except(blocks.remove(0), blocks.remove(0))?,
                _ => self.union(blocks)?,
            };
            if operator != SetOperator::UnionAll {
                block = self.distinct(block)?;
            }
        }
        Ok(Bound { block, names })
    }

    /// Returns the `UNION ALL` of blocks whose outputs already have the same types.
    pub(super) fn union(&mut self, blocks: Vec<Block>) -> Result<Block> {
        Ok(Block::of(self.relation(self.fields_of(&blocks[0]), Source::Union(blocks))?))
    }

    /// Returns the rows of `kept` that are not in `removed`, with any duplicates. Two NULLs count as equal.
    fn except(&mut self, mut kept: Block, removed: Block) -> Result<Block> {
        let on = kept
            .outputs
            .iter()
            .zip(&removed.outputs)
            .map(|(a, b)| a.clone().same_as(b.clone()))
            .collect();
        let is_removed =
            self.add_outer_join(&mut kept, OuterJoinKind::Exists, removed, on)?.remove(0);
        kept.require(is_removed.negated());
        Ok(kept)
    }
}
