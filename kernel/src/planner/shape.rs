//! Finds the aggregation under a query's `ORDER BY`, `LIMIT`, `HAVING` and select list.
//!
//! The binder nests those clauses as blocks around the aggregation. An estimate, an audit and a bootstrap all need them
//! apart, because they compute the aggregates in their own way, and then apply the clauses to the values. [`Shape`] is
//! that normal form, and a query that does not fit it is sampled only if some part of it does (see `outer`).

use crate::logical::{Block, ColumnIds, OuterJoinKind, Relation, Source};
use ballparkdb_catalog::Field;
use ballparkdb_exec::aggregate::Aggregate;
use ballparkdb_exec::estimate::GroupingSet;
use ballparkdb_exec::{Expr, Order, SortKey};
use std::sync::Arc;

/// A query that is one aggregation, followed by conditions, expressions and an order on its groups.
#[derive(Clone)]
pub struct Shape {
    /// The first relation is the aggregation, and any others are uncorrelated scalar subqueries. The conditions are
    /// those of `HAVING`. The outputs are the result's columns, followed by any that only `ORDER BY` uses.
    pub block: Block,
    pub order: Order,
    /// The number of columns in the result.
    pub width: usize,
}

impl Shape {
    /// Puts a query into this form, or returns the reason that it does not fit, in words for the user.
    pub fn of(query: &Block) -> Result<Self, &'static str> {
        let reason = "the query reads no stored table, or reads the single rows of one that is as large as any that it aggregates; estimate the SELECT that has the aggregates by itself";
        let mut block = query.clone();
        let mut order = Order::default();
        while let [only] = &block.relations[..]
            && let Source::Slice { input, order: inner } = &only.source
        {
            // A shape applies its limit last, so no other limit, order or condition may come after it.
            if inner.has_limit_or_offset()
                && (order.has_limit_or_offset()
                    || !order.keys.is_empty()
                    || !block.conditions.is_empty()
                    || inner.partition_keys > 0)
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
        // A sort key that is also a column of the result uses that column, so that it is estimated only once.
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
        let fits =
            block.relations[0].grouping().is_some() && block.relations[1..].iter().all(is_scalar);
        if fits { Ok(Self { block, order, width }) } else { Err(reason) }
    }

    /// Returns the aggregation's input and its aggregates. The input's outputs are the argument of each aggregate,
    /// followed by the grouping keys.
    pub fn grouping(&self) -> (&Block, &[Aggregate]) {
        self.block.relations[0].grouping().expect("a shape starts with its grouping")
    }

    /// The sets of a `GROUPING SETS`, `ROLLUP` or `CUBE`. There are none for a plain `GROUP BY`.
    pub fn grouping_sets(&self) -> &[GroupingSet] {
        self.block.relations[0].subtotals.as_ref().map_or(&[], |subtotals| &subtotals.sets)
    }

    /// Whether the result is sure to have exactly one row.
    pub fn has_one_row(&self) -> bool {
        let (input, aggregates) = self.grouping();
        input.outputs.len() == aggregates.len()
            && self.block.conditions.is_empty()
            && self.order.offset == 0
            && self.order.limit != Some(0)
    }

    /// Adds the grouping keys to the result as its last columns, by which the rows of two results can be matched.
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

    /// Turns the shape back into a block that can be planned exactly.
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
