//! Finding the grouping under an estimate's `ORDER BY`, `LIMIT`, `HAVING` and select list.

use crate::logical::{Block, ColumnIds, OuterJoinKind, Relation, Source};
use ballparkdb_catalog::Field;
use ballparkdb_exec::aggregate::Aggregate;
use ballparkdb_exec::{Expr, Order, SortKey};
use std::sync::Arc;

/// A query that is one grouping, and expressions on each of its rows.
#[derive(Clone)]
pub struct Shape {
    /// The grouping comes first, and then any subqueries of one value. The outputs are the result's,
    /// and then any that only sort.
    pub block: Block,
    pub order: Order,
    pub width: usize,
}

impl Shape {
    /// Fails with the reason that the query is not of this shape.
    pub fn of(query: &Block) -> Result<Self, &'static str> {
        let reason = "its aggregates are not those of one SELECT, under at most one LIMIT";
        let mut block = query.clone();
        let mut order = Order::default();
        while let [only] = &block.relations[..]
            && let Source::Slice { input, order: inner } = &only.source
        {
            if inner.has_limit_or_offset()
                && (order.has_limit_or_offset()
                    || !order.keys.is_empty()
                    || !block.conditions.is_empty())
            {
                return Err(reason);
            }
            let mut outer = block.clone();
            if order.keys.is_empty() {
                for key in &inner.keys {
                    order.keys.push(SortKey { output: outer.outputs.len(), ..*key });
                    outer.outputs.push(only.column(key.output));
                }
            }
            if inner.has_limit_or_offset() {
                order.limit = inner.limit;
                order.offset = inner.offset;
            }
            block = outer.with_inlined(0, input.clone()).ok_or(reason)?;
        }
        // A sort key that is a column of the result needs no cell of its own.
        for key in &mut order.keys {
            let own = &block.outputs[key.output];
            key.output = block
                .outputs
                .iter()
                .position(|one| one == own && !own.is_volatile())
                .unwrap_or(key.output);
        }
        let width = query.outputs.len();
        for output in (width..block.outputs.len()).rev() {
            if order.keys.iter().all(|key| key.output != output) {
                block.outputs.remove(output);
                order
                    .keys
                    .iter_mut()
                    .filter(|key| key.output > output)
                    .for_each(|key| key.output -= 1);
            }
        }
        let is_scalar = |relation: &Arc<Relation>| matches!(&relation.source, Source::OuterJoin { kind: OuterJoinKind::Single, on, .. } if on.is_empty());
        block.relations.sort_by_key(is_scalar);
        match &block.relations[0].source {
            Source::Aggregate { aggregates, .. }
                if !aggregates.is_empty() && block.relations[1..].iter().all(is_scalar) =>
            {
                Ok(Self { block, order, width })
            }
            _ => Err(reason),
        }
    }

    /// The rows that are grouped, and their aggregates.
    pub fn grouping(&self) -> (&Block, &[Aggregate]) {
        let Source::Aggregate { input, aggregates } = &self.block.relations[0].source else {
            unreachable!("a shape starts with its grouping")
        };
        (input, aggregates)
    }

    /// The same query, with its groups' keys as last columns.
    #[must_use]
    pub fn with_keys(mut self) -> Self {
        let grouping = Block::of(Arc::clone(&self.block.relations[0]));
        let keys = &grouping.outputs[self.grouping().1.len()..];
        self.block.outputs.splice(self.width..self.width, keys.iter().cloned());
        self.order
            .keys
            .iter_mut()
            .filter(|key| key.output >= self.width)
            .for_each(|key| key.output += keys.len());
        self.width += keys.len();
        self
    }

    /// The query as a block.
    pub fn into_block(self, ids: &mut ColumnIds) -> Block {
        let fields =
            self.block.outputs.iter().map(|output: &Expr| Field::new("value", output.ty)).collect();
        let columns = ids.take(self.block.outputs.len());
        let mut block = Block::of(Relation::new(
            columns,
            fields,
            Source::Slice { input: self.block, order: self.order },
        ));
        block.outputs.truncate(self.width);
        block
    }
}
