//! Plans the sampling of distinct values: `COUNT(DISTINCT x)`, and aggregates over `DISTINCT`, `UNION` and `EXCEPT`.
//!
//! Rows are drawn, not values, so a value that `n` stored rows share is drawn `n` times as often as a unique one. An
//! index gives that *multiplicity*, and the drawn row is weighted by `1/n`, which makes the total unbiased. The row
//! counts only once, however many joined rows it leads to.
//!
//! If the query also reads other columns of the table, the drawn row alone does not show whether its value counts, as
//! another row with that value might pass the conditions. The table is then joined to itself, so that the drawn row
//! *revisits* every row that has its value.

use super::Planner;
use super::intersection::Check;
use super::union::flattened;
use crate::logical::{Block, OuterJoinKind, Relation, Source, columns_of};
use ballparkdb_catalog::DataType;
use ballparkdb_exec::{Comparison, Expr, ExprKind};
use std::sync::Arc;

/// A block that has been prepared for sampling the distinct values of some columns of one table.
pub struct ByValue {
    pub block: Block,
    /// The index in the block of the relation to sample.
    pub root: usize,
    /// If a self-join was added, the index of the original relation, in which the rows with the drawn value are found.
    pub revisited: Option<usize>,
    /// The lookup that counts the stored rows that have the sampled row's value.
    pub multiplicity: Check,
}

/// Returns the column that an aggregate's argument reads, or `None` if the argument is not a plain column. It looks
/// through the `CASE` to which a `FILTER` clause is bound.
pub fn distinct_column(argument: &Expr) -> Option<&Expr> {
    Some(argument.filtered_value()).filter(|value| value.as_column().is_some())
}

/// If the block reads the result of a `DISTINCT`, returns the block with the input of the `DISTINCT` in its place, and
/// the expressions whose duplicates were removed. A `GROUP BY` whose aggregates are unused counts as a `DISTINCT`. The
/// block's other relations must be subqueries that neither repeat nor drop a row.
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
    /// Prepares the block for sampling the distinct combinations of `values`. `checks` are the lookups that will follow
    /// its joins. Returns `None` unless the values are plain columns of one stored table, or if the self-join would
    /// exceed the limit on joined tables.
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
