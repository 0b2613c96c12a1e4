//! Sampling different values: `COUNT(DISTINCT x)`, and aggregates over `DISTINCT`, `UNION` and `EXCEPT`.
//!
//! A value that `n` stored rows share is drawn `n` times as often, so each draw counts `1/n`, and only
//! once however many joined rows it leads to. Where other columns decide whether a value counts, the
//! drawn row *revisits* every row that has it.

use super::Planner;
use super::intersection::Check;
use super::union::flattened;
use crate::logical::{Block, OuterJoinKind, Relation, Source, columns_of};
use ballparkdb_catalog::{DataType, Scalar};
use ballparkdb_exec::{Comparison, Expr, ExprKind};
use std::sync::Arc;

/// A block that is sampled by the values of some columns of one table.
pub struct ByValue {
    pub block: Block,
    /// The relation to sample, and the one that it revisits, if any.
    pub root: usize,
    pub revisited: Option<usize>,
    /// Counts the rows that have the sampled row's value.
    pub multiplicity: Check,
}

/// The `x` of an aggregate's argument, under any `FILTER`.
pub fn distinct_column(argument: &Expr) -> Option<&Expr> {
    match (&argument.kind, argument.children()) {
        (ExprKind::Case(_), [_, value, null]) if null.as_constant() == Some(&Scalar::Null) => {
            distinct_column(value)
        }
        _ => argument.as_column().map(|_| argument),
    }
}

/// If the block's rows are those of a `DISTINCT`: the block with that merged in, and its columns.
pub fn without_distinct(block: &Block) -> Option<(Block, Vec<Expr>)> {
    let keeps_rows = |relation: &&Arc<Relation>| {
        matches!(
            relation.source,
            Source::OuterJoin { kind: OuterJoinKind::Exists | OuterJoinKind::Single, .. }
        )
    };
    let at = block.relations.iter().position(|relation| !keeps_rows(&relation))?;
    let relation = &block.relations[at];
    let Source::Aggregate { input, aggregates } = &relation.source else { return None };
    let used = block.used();
    let input = flattened(input.clone());
    let keys = input.outputs[aggregates.len()..].to_vec();
    let is_plain = block.relations.iter().filter(keeps_rows).count() + 1 == block.relations.len()
        && relation.columns[..aggregates.len()].iter().all(|&id| !used.contains(id));
    Some((block.clone().with_inlined(at, input).filter(|_| is_plain)?, keys))
}

impl Planner {
    /// `None` unless the values are plain columns of one stored table. `checks` will follow the joins.
    pub(super) fn by_value(
        &mut self,
        mut block: Block,
        values: &[Expr],
        checks: &[Check],
    ) -> Option<ByValue> {
        let first = values.first()?.as_column()?;
        let own = block.relations.iter().position(|relation| relation.position(first).is_some())?;
        let relation = Arc::clone(&block.relations[own]);
        let Source::Table { table, name, .. } = &relation.source else { return None };
        let place = |value: &Expr| {
            relation.position(value.as_column().filter(|_| value.ty != DataType::Interval)?)
        };
        let mut places: Vec<usize> = values.iter().map(place).collect::<Option<_>>()?;
        places.sort_unstable();
        places.dedup();
        let mut used = block.used();
        used.extend(columns_of(checks.iter().flat_map(|check| &check.keys)).iter());
        let is_random = block.exprs_mut().any(|expr| expr.is_volatile());
        let mut root = own;
        let mut revisited = None;
        if is_random
            || used.iter().filter_map(|id| relation.position(id)).any(|at| !places.contains(&at))
        {
            let copy = self.copy_of(&relation, table, name);
            let has_nulls = self.has_nulls(table, &places);
            for pair in places.iter().map(|&at| Box::new([copy.column(at), relation.column(at)])) {
                block.require(Expr::boolean(if has_nulls {
                    ExprKind::Same(pair)
                } else {
                    ExprKind::Compare(Comparison::Equal, pair)
                }));
            }
            root = block.relations.len();
            revisited = Some(own);
            block.relations.push(copy);
        }
        let sampled = &block.relations[root];
        let keys: Vec<Expr> = places.iter().map(|&at| sampled.column(at)).collect();
        let operand = Block { outputs: keys.clone(), ..Block::of(Arc::clone(sampled)) };
        let fits = block.relations.len() <= crate::limits::MAX_JOINED_TABLES;
        fits.then_some(ByValue {
            block,
            root,
            revisited,
            multiplicity: Check { keys, operand, is_own: true },
        })
    }
}
