//! Splits the input of an estimate's aggregates into *union branches*, each with a driving table of its own.
//!
//! A join distributes over `UNION ALL`, so `(a UNION ALL b) JOIN c` becomes the branches `a JOIN c` and `b JOIN c`. The
//! branches have no row in common, so they are sampled independently, like strata, and their totals are added.
//!
//! A `UNION` that removes duplicates is first made disjoint: each operand keeps only its distinct rows that no earlier
//! operand has. `distinct.rs` explains how those are sampled.

use super::Planner;
use crate::limits::MAX_SAMPLED_BRANCHES;
use crate::logical::{Block, OuterJoinKind, Relation, Source};
use ballparkdb_catalog::{DataType, Field};
use ballparkdb_exec::Expr;
use std::sync::Arc;

/// Merges the block's derived tables into it, so that their tables can be sampled. A derived table with a `LIMIT` or an
/// `OFFSET` stays as it is, and so does one that would make the block too large.
pub fn flattened(mut block: Block) -> Block {
    let mut at = 0;
    while let Some(relation) = block.relations.get(at) {
        match &relation.source {
            Source::Slice { input, order }
                if !order.has_limit_or_offset()
                    && let Some(merged) = block.clone().with_inlined(at, input.clone()) =>
            {
                block = merged
            }
            _ => at += 1,
        }
    }
    block
}

impl Planner {
    /// Returns at most [`MAX_SAMPLED_BRANCHES`] blocks whose rows together are the rows of `block`. A block that has no
    /// union to split is its own only branch.
    pub(super) fn branches(&mut self, block: Block) -> Vec<Block> {
        let mut branches = Vec::new();
        let mut waiting = vec![block];
        while let Some(block) = waiting.pop() {
            let block = flattened(block);
            let room = MAX_SAMPLED_BRANCHES - branches.len() - waiting.len();
            match self.split(&block, room) {
                Some(parts) => waiting.extend(parts.into_iter().rev()),
                None => branches.push(block),
            }
        }
        branches
    }

    /// If the block's largest relation is a union, returns a copy of the block for each operand of that union. Returns
    /// `None` if it is not a union, or would need more than `room` branches.
    fn split(&mut self, block: &Block, room: usize) -> Option<Vec<Block>> {
        let own =
            block.relations.iter().enumerate().filter(|(_, relation)| !relation.is_outer_join());
        let own: Vec<_> = own.collect();
        own.iter()
            .any(|(_, one)| matches!(one.source, Source::Union(_) | Source::Aggregate { .. }))
            .then_some(())?;
        let (at, largest) =
            own.into_iter().max_by_key(|(_, one)| Block::of(Arc::clone(one)).stored_rows())?;
        let parts = match &largest.source {
            Source::Union(parts) if parts.len() <= room => parts.clone(),
            Source::Aggregate { input, aggregates } if aggregates.is_empty() => {
                let Source::Union(parts) = &input.as_whole_relation()?.source else { return None };
                // Each operand looks its rows up in every earlier one, so the plan grows with the square of their
                // number.
                (parts.len().pow(2) <= room).then_some(())?;
                (0..parts.len())
                    .map(|part| self.new_rows_of(&parts[part], &parts[..part], &largest.fields))
                    .collect()
            }
            _ => return None,
        };
        parts.into_iter().map(|part| block.clone().with_inlined(at, part)).collect()
    }

    /// Returns the distinct rows of one operand of a `UNION` that none of the `earlier` operands has. Each earlier
    /// operand becomes an anti-join.
    fn new_rows_of(&mut self, part: &Block, earlier: &[Block], fields: &Arc<[Field]>) -> Block {
        let source = Source::Aggregate { input: part.clone(), aggregates: Vec::new() };
        let mut rows =
            Block::of(Relation::new(self.ids.take(fields.len()), Arc::clone(fields), source));
        for other in earlier {
            let mut input = other.clone();
            input.outputs.insert(0, Expr::truth(true));
            let columns = self.ids.take(input.outputs.len());
            let same = |(own, &id): (&Expr, _)| own.clone().same_as(Expr::column(id, own.ty));
            let on = rows.outputs.iter().zip(&columns[1..]).map(same).collect();
            let fields =
                [Field::new("exists", DataType::Boolean)].into_iter().chain(fields.iter().cloned());
            let test = Relation::new(
                columns,
                fields.collect(),
                Source::OuterJoin { kind: OuterJoinKind::Exists, input, on },
            );
            rows.require(test.column(0).negated());
            rows.relations.push(test);
        }
        rows
    }
}
