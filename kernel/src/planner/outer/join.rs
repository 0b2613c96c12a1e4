//! Plans a join in which some relations hold estimates.
//!
//! The exact conditions make an ordinary query, which pairs the rows. Conditions on estimates are tested on those pairs
//! afterwards, where they can be left in doubt.

use super::Failure;
use super::steps::{CORRELATED, Part, StepBuilder, reads_any};
use crate::logical::{Block, OuterJoinKind, Relation, Source, columns_of};
use ballparkdb_catalog::{DataType, Field, Result};
use ballparkdb_exec::estimate::outer::{Feed, JoinInput, JoinRole, Step};
use ballparkdb_exec::limits::MOST_OUTER_ROWS;
use ballparkdb_exec::{ColumnId, ColumnSet, Expr, Order, Query, Shared};
use std::sync::Arc;

/// The rows that a grouping is assumed to have, when the order of a join is chosen.
const GUESSED_GROUPS: f64 = 100.0;
/// The rounds that an estimate is assumed to take after its first. Each reads a joined table again.
const GUESSED_LATER_ROUNDS: u64 = 3;

impl StepBuilder<'_> {
    /// Plans a block that reads no estimate, so that it is computed only in the first round. Also returns about how
    /// many rows it has.
    pub fn once(&mut self, block: &Block) -> Result<(Query, f64)> {
        let planned = self.planner.select(block)?;
        Ok((
            Query::Shared(Shared { query: planned.query, rows: Default::default() }.into()),
            planned.rows,
        ))
    }

    /// Returns the relation with its rows taken from `source`, and with these columns. An outer join stays one.
    fn with_source(
        &mut self,
        relation: &Relation,
        columns: Vec<ColumnId>,
        fields: Arc<[Field]>,
        source: Source,
    ) -> Arc<Relation> {
        let Source::OuterJoin { kind, on, .. } = &relation.source else {
            return Relation::new(columns, fields, source);
        };
        let input = Block::of(Relation::new(
            self.planner.ids.take(columns.len()),
            Arc::clone(&fields),
            source,
        ));
        Relation::new(columns, fields, Source::OuterJoin { kind: *kind, input, on: on.clone() })
    }

    /// Returns a relation that reads no estimate, in the form in which each round joins it.
    fn exact_side(&mut self, relation: &Arc<Relation>) -> Result<Arc<Relation>, Failure> {
        let block = match &relation.source {
            Source::OuterJoin { input, .. } => input.clone(),
            _ => Block::of(Arc::clone(relation)),
        };
        if !block.free().as_slice().is_empty() {
            return Err(CORRELATED.into());
        }
        if matches!(&block.relations[..], [only] if matches!(only.source, Source::Table { .. })) {
            self.rejoined_rows += GUESSED_LATER_ROUNDS * block.stored_rows();
            return Ok(Arc::clone(relation));
        }
        let (query, rows) = self.once(&block)?;
        Ok(self.with_source(
            relation,
            relation.columns.to_vec(),
            Arc::clone(&relation.fields),
            Source::Fetched(query, rows),
        ))
    }

    /// Adds the steps that compute a relation which reads the grouping. If it is the grouping itself, the conditions on
    /// its aggregates alone are moved into it, where they act as `HAVING` does and can rule out the missed groups.
    fn estimated_side(
        &mut self,
        relation: &Arc<Relation>,
        conditions: &mut Vec<Expr>,
    ) -> Result<(Part, JoinRole), Failure> {
        Ok(match &relation.source {
            Source::OuterJoin { kind: OuterJoinKind::Exists, input, .. } => {
                (self.block(input)?, JoinRole::Tested)
            }
            Source::OuterJoin { input, .. } => (self.block(input)?, JoinRole::Padded),
            _ if let Some((_, aggregates)) =
                relation.grouping().filter(|_| self.is_grouping(relation)) =>
            {
                let aggregates: ColumnSet =
                    relation.columns[..aggregates.len()].iter().copied().collect();
                let is_having = |condition: &mut Expr| {
                    reads_any(condition, &aggregates)
                        && !condition.can_fail()
                        && condition.columns().iter().all(|id| relation.position(id).is_some())
                };
                let conditions = conditions.extract_if(.., is_having).collect();
                (
                    self.block(&Block { conditions, ..Block::of(Arc::clone(relation)) })?,
                    JoinRole::Inner,
                )
            }
            _ => (self.relation(relation)?, JoinRole::Inner),
        })
    }

    /// Adds the steps that compute a block of several relations.
    pub fn join(&mut self, block: &Block) -> Result<Part, Failure> {
        let mut conditions = block.conditions.clone();
        let mut pairing = Block::default();
        let mut inputs = Vec::new();
        let mut numbers = Vec::new();
        let mut copied: Vec<ColumnId> = Vec::new();
        let mut estimates = ColumnSet::default();
        for relation in &block.relations {
            if !self.reads_grouping(relation) {
                pairing.relations.push(self.exact_side(relation)?);
                continue;
            }
            let (part, role) = self.estimated_side(relation, &mut conditions)?;
            estimates.extend(part.estimates(&relation.columns).iter());
            let feed = Arc::new(Feed::default());
            let number = self.planner.ids.next();
            let columns = relation.columns.iter().copied().chain([number]).collect();
            let fields = relation
                .fields
                .iter()
                .cloned()
                .chain([Field::new("row", DataType::BigInt)])
                .collect();
            let source = Source::Fetched(Query::External(feed.clone()), GUESSED_GROUPS);
            pairing.relations.push(self.with_source(relation, columns, fields, source));
            if role != JoinRole::Tested {
                numbers.push(Expr::column(number, DataType::BigInt));
                copied.extend(relation.columns.iter());
            }
            inputs.push(JoinInput { step: part.step, role, feed });
        }
        let matches_on_estimate = |relation: &Arc<Relation>| matches!(&relation.source, Source::OuterJoin { on, .. } if on.iter().any(|one| reads_any(one, &estimates) || one.is_volatile()));
        if block.relations.iter().any(matches_on_estimate) {
            return Err("an outer join or a subquery matches rows by an estimate, and a sample cannot tell which rows those are; use an inner join, with the condition in WHERE".into());
        }
        pairing.conditions = conditions
            .extract_if(.., |one| !reads_any(one, &estimates) && !one.is_volatile())
            .collect();
        let mut exact = columns_of(conditions.iter().chain(&block.outputs));
        exact.remove_all(copied.iter().copied());
        pairing.outputs = exact.iter().filter_map(|id| block.column(id)).collect();
        let types = pairing.outputs.iter().map(|output| output.ty).collect();
        pairing.outputs.extend(numbers);
        // One row beyond the most that a step may have shows that there are too many.
        let order = Order { limit: Some(MOST_OUTER_ROWS as u64 + 1), ..Order::default() };
        let query = self.planner.slice(&pairing, &order, false)?.query;
        let columns: Vec<ColumnId> = exact.iter().chain(copied).collect();
        let is_estimate = columns.iter().map(|&id| estimates.contains(id)).collect();
        let joined = self.add(Step::Join { inputs, query, types }, is_estimate);
        self.select(joined, columns, &conditions, &block.outputs)
    }
}
