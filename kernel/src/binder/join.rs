//! Binding a chain of joins.

use super::Binder;
use super::decorrelate::{check_width, share_aggregates};
use super::expr::{Site, coalesce, compare};
use super::scope::Scope;
use crate::limits::MAX_REPEATED_RELATIONS;
use crate::logical::{Block, OuterJoinKind};
use crate::parser::ast::{JoinCondition, JoinType, Joined, Name, Step};
use ballparkdb_catalog::Result;
use ballparkdb_exec::{Comparison, Expr};

/// One side of a join. The block's outputs are not used: the scope has its columns.
pub struct Side {
    pub block: Block,
    pub scope: Scope,
}

impl Side {
    fn into_block(self) -> (Block, Scope) {
        (Block { outputs: self.scope.values(), ..self.block }, self.scope)
    }
}

impl Binder<'_> {
    pub(super) fn joined(&mut self, joined: &Joined) -> Result<Side> {
        let mut left = self.table(&joined.first)?;
        for step in &joined.steps {
            match step {
                Step::Where(condition) => {
                    let condition = self.condition(condition, &mut Site::in_scope(&left.scope))?;
                    self.require(&mut left.block, condition)?;
                }
                Step::Join(kind, table, condition) => {
                    let right = self.table(table)?;
                    left = self
                        .join(*kind, left, right, condition)
                        .map_err(|error| error.at(table.at))?;
                }
            }
        }
        Ok(left)
    }

    fn join(
        &mut self,
        kind: JoinType,
        mut left: Side,
        mut right: Side,
        condition: &JoinCondition,
    ) -> Result<Side> {
        if kind == JoinType::Full {
            // This can give the sides new columns, so it comes before the condition is bound to them.
            self.prepare_for_two_uses(&mut left)?;
            self.prepare_for_two_uses(&mut right)?;
        }
        let (mut on, mut using) = (Vec::new(), &[][..]);
        match condition {
            JoinCondition::On(condition) => {
                let both = left.scope.clone().joined_with(right.scope.clone());
                on.push(self.condition(condition, &mut Site::in_scope(&both))?);
            }
            JoinCondition::Using(names) => using = names,
            JoinCondition::None => {}
        }
        for name in using {
            let equal = compare(
                Comparison::Equal,
                left.scope.column(None, name)?.1,
                right.scope.column(None, name)?.1,
            );
            on.push(equal.map_err(|error| error.at(name.at))?);
        }
        let block = match kind {
            JoinType::Inner => {
                left.block.merge(right.block);
                check_width(&left.block)?;
                on.into_iter()
                    .try_for_each(|condition| self.require(&mut left.block, condition))?;
                left.block
            }
            JoinType::Left => {
                right.scope = self.outer_join(
                    &mut left.block,
                    Side { block: right.block, scope: right.scope },
                    on,
                )?;
                left.block
            }
            JoinType::Right => {
                left.scope = self.outer_join(
                    &mut right.block,
                    Side { block: left.block, scope: left.scope },
                    on,
                )?;
                right.block
            }
            JoinType::Full => self.full_join(&mut left, &mut right, on)?,
        };
        for name in using {
            merge_column(name, kind, &mut left.scope, &mut right.scope)?;
        }
        Ok(Side { block, scope: left.scope.joined_with(right.scope) })
    }

    /// Attaches the side that may have no match, and returns its scope.
    fn outer_join(&mut self, kept: &mut Block, other: Side, mut on: Vec<Expr>) -> Result<Scope> {
        let (mut input, scope) = other.into_block();
        self.join_subqueries_to_either(kept, &mut input, &mut on)?;
        Ok(scope.with_values(self.add_outer_join(kept, OuterJoinKind::Left, input, on)?))
    }

    /// Makes a side be computed only once where that matters. In a chain of full joins, the work would
    /// otherwise double with each.
    fn prepare_for_two_uses(&mut self, side: &mut Side) -> Result<()> {
        if side.block.weight() <= MAX_REPEATED_RELATIONS {
            share_aggregates(&mut side.block);
            return Ok(());
        }
        let input = Block { outputs: side.scope.values(), ..std::mem::take(&mut side.block) };
        side.block = self.shared(input)?;
        side.scope = side.scope.with_values(std::mem::take(&mut side.block.outputs));
        Ok(())
    }

    /// A left join, and then the right side's rows that have no match.
    fn full_join(&mut self, left: &mut Side, right: &mut Side, on: Vec<Expr>) -> Result<Block> {
        let (left_values, right_values) = (left.scope.values(), right.scope.values());
        let mut matched = left.block.clone();
        let scope = self.outer_join(
            &mut matched,
            Side { block: right.block.clone(), scope: right.scope.clone() },
            on.clone(),
        )?;
        matched.outputs = [left_values.clone(), scope.values()].concat();

        let (mut unmatched, mut others, mut on) = (right.block.clone(), left.block.clone(), on);
        self.join_subqueries_to_either(&mut unmatched, &mut others, &mut on)?;
        let has_match =
            self.add_outer_join(&mut unmatched, OuterJoinKind::Exists, others, on)?.remove(0);
        unmatched.require(has_match.negated());
        unmatched.outputs =
            left_values.iter().map(|value| Expr::null(value.ty)).chain(right_values).collect();

        let mut block = self.union(vec![matched, unmatched])?;
        right.scope = right.scope.with_values(block.outputs.split_off(left_values.len()));
        left.scope = left.scope.with_values(std::mem::take(&mut block.outputs));
        Ok(block)
    }
}

/// Leaves one column of a `USING` name, in the left one's place: that of the side which keeps all its rows.
fn merge_column(name: &Name, kind: JoinType, left: &mut Scope, right: &mut Scope) -> Result<()> {
    let (own, other) = (left.column(None, name)?.1, right.take(name)?);
    match kind {
        JoinType::Inner | JoinType::Left => Ok(()),
        JoinType::Right => left.redefine(name, other),
        JoinType::Full => left.redefine(name, coalesce(vec![own, other])?),
    }
}
