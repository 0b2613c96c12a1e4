//! Handing an attached database as much of a query as reads only its tables.

use super::graph::GUESSED_SELECTIVITY;
use super::{NotSampled, Planner, Sampled};
use crate::binder::{Accuracy, Sampling};
use crate::logical::{Block, OuterJoinKind, Relation, Source, columns_of};
use ballparkdb_catalog::{Field, Result};
use ballparkdb_exec::aggregate::Aggregate;
use ballparkdb_exec::estimate::{Cells, Design, EstimatePlan};
use ballparkdb_exec::limits::{EXTERNAL_ROW_COST, SLICE_REQUEST_COST};
use ballparkdb_exec::{Expr, Order};
use ballparkdb_remote::{Member, MemberKind, Selection, Table};
use ballparkdb_sampler::Method;
use std::sync::Arc;

fn selection_beside(block: &Block, first: &Table) -> Option<Selection> {
    let member = |relation: &Arc<Relation>| {
        let kind = match &relation.source {
            Source::Remote(table) if table.is_beside(first) => MemberKind::Table(Arc::clone(table)),
            Source::OuterJoin {
                kind: kind @ (OuterJoinKind::Left | OuterJoinKind::Exists),
                input,
                on,
            } => MemberKind::Optional {
                input: selection_beside(input, first)?,
                outputs: input.outputs.clone(),
                on: on.clone(),
                only_tests: *kind == OuterJoinKind::Exists,
            },
            _ => return None,
        };
        Some(Member { columns: relation.columns.to_vec(), kind })
    };
    Some(Selection {
        members: block.relations.iter().map(member).collect::<Option<_>>()?,
        conditions: block.conditions.clone(),
    })
}

/// The block's joins and conditions, if all its tables are of one attached database.
pub fn selection(block: &Block) -> Option<Selection> {
    let Source::Remote(first) =
        &block.relations.iter().find(|relation| !relation.is_outer_join())?.source
    else {
        return None;
    };
    selection_beside(block, first)
}

/// Whether the server computes any aggregates over the block.
pub fn is_sent_whole(block: &Block) -> bool {
    selection(block).is_some()
}

/// Whether one attached table has most of the block's rows.
pub fn is_mostly_remote(block: &Block) -> bool {
    block.relations.iter().any(|relation| matches!(&relation.source, Source::Remote(table) if 2 * table.rows > block.stored_rows()))
}

/// The block with one relation, of the rows that the database picks. Its outputs are still computed here.
pub fn fetched(block: &Block, order: &Order) -> Result<Option<Block>> {
    let Some(selection) = selection(block) else { return Ok(None) };
    let ids = columns_of(&block.outputs).as_slice().to_vec();
    let columns: Vec<Expr> = ids.iter().filter_map(|&id| block.column(id)).collect();
    let fields = columns.iter().map(|column| Field::new("value", column.ty)).collect();
    let rows =
        selection.largest().rows as f64 * GUESSED_SELECTIVITY.powi(block.conditions.len() as i32);
    let source = Source::Fetched(selection.rows(&columns, &block.outputs, order)?, rows);
    Ok(Some(Block {
        relations: vec![Relation::new(ids, fields, source)],
        conditions: Vec::new(),
        outputs: block.outputs.clone(),
    }))
}

impl Planner {
    /// `block` gives the cells' arguments, and then the keys of the groups.
    pub(super) fn remote_estimate(
        &self,
        query: &Block,
        block: &Block,
        selection: &Selection,
        cells: Cells,
        accuracy: &Accuracy,
    ) -> Result<Result<Sampled, NotSampled>> {
        let aggregates = &cells.estimands.aggregates;
        if accuracy.method != Method::Auto
            || !matches!(accuracy.sampling, Sampling::Auto | Sampling::Random | Sampling::Urn)
        {
            return Ok(Err(
                "an attached table is sampled only by METHOD auto, in slices of its sampling key"
                    .into(),
            ));
        }
        if cells.has_quantile() || aggregates.iter().any(|one| one.distinct) {
            return Ok(Err(
                "an attached table gives only sums, and no quantiles or DISTINCT values".into(),
            ));
        }
        let only_counts = aggregates.iter().all(Aggregate::is_plain_count)
            && block.outputs.iter().all(|one| one.as_constant().is_some());
        if only_counts
            && block.conditions.is_empty()
            && block.relations.len() == 1
            && !accuracy.is_prescribed()
        {
            return Ok(Err(NotSampled::Small));
        }
        let slices = match selection.slices(&block.outputs, &cells.measures.to_terms())? {
            Ok(slices) if slices.rows == 0 => return Ok(Err(NotSampled::Small)),
            Ok(slices) => slices,
            Err(reason) => {
                return Ok(Err(NotSampled::Refused { output: None, reason: reason.into() }));
            }
        };
        let plan = EstimatePlan {
            cells,
            exact: self.exact_planner(query),
            exact_cost: SLICE_REQUEST_COST
                + EXTERNAL_ROW_COST * (slices.rows * block.relations.len() as u64) as f64,
            design: Design::Cluster(slices),
            ceiling: f64::INFINITY,
            indexes: Vec::new(),
        };
        Ok(Ok(Sampled {
            plan: plan.into(),
            sampling: if block.relations.len() > 1 { Sampling::Urn } else { Sampling::Random },
        }))
    }
}
