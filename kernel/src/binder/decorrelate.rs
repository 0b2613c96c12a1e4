//! Attaching an outer join or a subquery to a block, and freeing it from the block's rows.
//!
//! Where an input depends on the outer row only in its conditions, those become the join's. Otherwise
//! it is computed for every different value of the outer columns at once: those values, the *domain*,
//! are joined in at each level down to where they are used, and come back up as extra columns.

use super::Binder;
use super::subquery::over_no_rows;
use crate::limits::MAX_JOINED_TABLES;
use crate::logical::{Block, OuterJoinKind, Relation, Source, columns_of};
use ballparkdb_catalog::{Result, error};
use ballparkdb_exec::{ColumnId, Expr, Order, SortKey};
use std::sync::Arc;

struct Domain {
    /// The outer columns, and a block with every combination of their values that occurs, or more.
    columns: Vec<ColumnId>,
    values: Block,
}

impl Domain {
    fn is_used_by(&self, relation: &Relation) -> bool {
        relation
            .source
            .inputs()
            .iter()
            .any(|input| input.free().iter().any(|id| self.columns.contains(&id)))
    }
}

fn same_values<'a>(a: &'a [Expr], b: &'a [Expr]) -> impl Iterator<Item = Expr> {
    a.iter().zip(b).map(|(a, b)| a.clone().same_as(b.clone()))
}

/// The last `count` columns of a relation.
fn last_columns(relation: &Relation, count: usize) -> Vec<Expr> {
    (relation.columns.len() - count..relation.columns.len())
        .map(|index| relation.column(index))
        .collect()
}

/// A block that gives every value of these columns. It may give more, if the subquery is `harmless` on
/// those: then one relation that has them all need not be joined to the others.
fn supplier_of(columns: &[ColumnId], block: &Block, harmless: bool) -> Block {
    let has_all = |relation: &&Arc<Relation>| {
        harmless
            && !relation.is_outer_join()
            && columns.iter().all(|&id| relation.position(id).is_some())
    };
    let mut supplier = Block {
        conditions: block.conditions.iter().filter(|one| !one.is_volatile()).cloned().collect(),
        ..Block::default()
    };
    if let Some(only) = block.relations.iter().find(has_all) {
        supplier.relations.push(Arc::clone(only));
        supplier.conditions.retain(|one| {
            !one.can_fail() && one.columns().iter().all(|id| only.position(id).is_some())
        });
    } else {
        // An attachment comes after all that it uses, so one pass backwards finds those that are needed.
        let mut needed = columns_of(&supplier.conditions);
        needed.extend(columns.iter().copied());
        for relation in block.relations.iter().rev() {
            if !relation.is_outer_join() || needed.iter().any(|id| relation.position(id).is_some())
            {
                needed.extend(relation.free.iter());
                supplier.relations.insert(0, Arc::clone(relation));
            }
        }
    }
    supplier.outputs = columns.iter().filter_map(|&id| block.column(id)).collect();
    supplier
}

/// Makes a block that is about to be copied compute its aggregates once for both copies. Computed twice,
/// a float could differ in its last bit, and the copies' rows would then not match.
pub fn share_aggregates(block: &mut Block) {
    for relation in &mut block.relations {
        let mut source = relation.source.clone();
        match source {
            Source::Aggregate { .. } if relation.free.as_slice().is_empty() => {
                source = Source::Shared(Block::of(Arc::clone(relation)))
            }
            Source::Shared(_) => continue,
            _ if source.inputs().is_empty() => continue,
            _ => source.inputs_mut().iter_mut().for_each(share_aggregates),
        }
        *relation = Relation::new(relation.columns.clone(), Arc::clone(&relation.fields), source);
    }
}

impl Binder<'_> {
    /// Attaches `input` to `block`. `on` may use the columns of both. Returns the input's outputs as
    /// the block sees them or, for `Exists`, the one column that says whether there was a match.
    pub(super) fn add_outer_join(
        &mut self,
        block: &mut Block,
        kind: OuterJoinKind,
        mut input: Block,
        on: Vec<Expr>,
    ) -> Result<Vec<Expr>> {
        if kind == OuterJoinKind::Exists {
            input.outputs = vec![Expr::truth(true)];
        }
        let width = input.outputs.len();
        let mut on: Vec<Expr> = on.into_iter().flat_map(Expr::conjuncts).collect();
        let is_correlated = |condition: &Expr, block: &Block| {
            condition.columns().iter().any(|id| block.defines(id))
        };
        let (lifted, conditions): (Vec<_>, _) =
            input.conditions.iter().cloned().partition(|one| is_correlated(one, block));
        let rest = Block { conditions, ..input.clone() };
        if rest.free().iter().any(|id| block.defines(id)) {
            let columns: Vec<ColumnId> =
                input.free().iter().filter(|&id| block.defines(id)).collect();
            share_aggregates(block);
            let supplier = supplier_of(&columns, block, !input.can_fail());
            let (outer, values) = (supplier.outputs.clone(), self.distinct(supplier)?);
            let domain = Domain { columns, values: self.shared(values)? };
            input = self.join_domain(input, &domain)?;
            on.extend(same_values(&outer, &input.outputs.split_off(width)));
        } else {
            input = rest;
            on.extend(lifted);
        }
        // What is about the input alone filters it before it is hashed.
        let (own, mut on): (Vec<_>, Vec<_>) =
            on.into_iter().partition(|one| !is_correlated(one, block) && !one.is_volatile());
        own.into_iter().for_each(|condition| input.require(condition));
        let exported: Vec<Expr> =
            columns_of(&on).iter().filter_map(|id| input.column(id)).collect();
        input.outputs.extend(exported.iter().cloned());
        let (columns, fields) = (self.ids.take(input.outputs.len()), self.fields_of(&input));
        let new_id = |id| {
            exported
                .iter()
                .position(|old| old.as_column() == Some(id))
                .map(|index| columns[width + index])
        };
        on.iter_mut().for_each(|condition| condition.rename(&new_id));
        let relation =
            self.register(Relation::new(columns, fields, Source::OuterJoin { kind, input, on }))?;
        let outputs = (0..width).map(|index| relation.column(index)).collect();
        add_relation(block, relation).map(|()| outputs)
    }

    /// The block computed for every value of the domain, which its last outputs give.
    fn join_domain(&mut self, mut block: Block, domain: &Domain) -> Result<Block> {
        let values = self.slice(domain.values.clone(), Order::default())?;
        let keys = values.outputs.clone();
        for index in 0..block.relations.len() {
            if domain.is_used_by(&block.relations[index]) {
                let relation = self.nested(|this| {
                    this.relation_over_domain(&block.relations[index], domain, &keys)
                })?;
                if !relation.is_outer_join() {
                    block
                        .conditions
                        .extend(same_values(&keys, &last_columns(&relation, keys.len())));
                }
                block.relations[index] = relation;
            }
        }
        block.substitute(&|id| {
            domain.columns.iter().position(|&outer| outer == id).map(|index| keys[index].clone())
        });
        block.outputs.extend(keys);
        add_relation(&mut block, Arc::clone(&values.relations[0]))?;
        block.relations.rotate_right(1);
        Ok(block)
    }

    /// The relation computed for every value of the domain, which its new last columns give. `keys` are
    /// the domain's columns in the relation's block.
    fn relation_over_domain(
        &mut self,
        relation: &Relation,
        domain: &Domain,
        keys: &[Expr],
    ) -> Result<Arc<Relation>> {
        let mut source = relation.source.clone();
        for input in source.inputs_mut() {
            *input = self.join_domain(std::mem::take(input), domain)?;
        }
        let width = relation.columns.len();
        let columns = [&relation.columns[..], &self.ids.take(keys.len())].concat();
        let fields: Arc<[_]> =
            [&relation.fields[..], &self.fields_of(&domain.values)].concat().into();
        match &mut source {
            Source::OuterJoin { on, .. } => {
                let own: Vec<Expr> = columns[width..]
                    .iter()
                    .zip(keys)
                    .map(|(&id, key)| Expr::column(id, key.ty))
                    .collect();
                on.extend(same_values(keys, &own));
            }
            Source::Slice { order, .. } if order.has_limit_or_offset() => {
                let by_key = (width..columns.len()).map(|output| SortKey {
                    output,
                    descending: false,
                    nulls_first: false,
                });
                order.keys.splice(0..0, by_key);
                order.partition_keys += keys.len();
            }
            // With no groups there was one row even for no input, so each value must still get one.
            Source::Aggregate { aggregates, .. } if aggregates.len() == width => {
                let groups = Block::of(self.relation(Arc::clone(&fields), source.clone())?);
                let mut all = self.slice(domain.values.clone(), Order::default())?;
                let on = same_values(&all.outputs, &groups.outputs[width..]).collect();
                let values = over_no_rows(
                    &source,
                    self.add_outer_join(&mut all, OuterJoinKind::Left, groups, on)?,
                )?;
                all.outputs.splice(0..0, values.into_iter().take(width));
                source = Source::Slice { input: all, order: Order::default() };
            }
            _ => {}
        }
        self.register(Relation::new(columns, fields, source))
    }
}

fn add_relation(block: &mut Block, relation: Arc<Relation>) -> Result<()> {
    block.relations.push(relation);
    check_width(block)
}

pub fn check_width(block: &Block) -> Result<()> {
    if block.relations.len() > MAX_JOINED_TABLES {
        return Err(error!(
            Limit,
            "a query may join at most {MAX_JOINED_TABLES} tables and subqueries"
        ));
    }
    Ok(())
}
