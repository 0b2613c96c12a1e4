//! Query pushdown: handing a table source the parts of a query that it can run itself.
//!
//! A source is offered whole blocks. If it accepts one (see [`TableSource::push_down`]), it runs the block's joins and
//! conditions, and the planner asks it for rows, for exact groups or for a sample. Otherwise each of the block's
//! sources is scanned separately, and they are joined here.
//!
//! [`TableSource::push_down`]: crate::source::TableSource::push_down

use super::{NotSampled, Planner, Sampled, Sampling};
use crate::binder::Accuracy;
use crate::logical::{Block, Relation, Source};
use crate::source::{FetchedRows, PushDown, SourceSample, Storage};
use ballparkdb_catalog::Result;
use ballparkdb_exec::Order;
use ballparkdb_exec::estimate::{Ceiling, Cells, EstimatePlan};
use std::ops::Deref;

/// A block that a source has agreed to run.
pub struct PushedDown(Box<dyn PushDown>);

impl Deref for PushedDown {
    type Target = dyn PushDown;

    fn deref(&self) -> &Self::Target {
        &*self.0
    }
}

/// Offers the block to the source of its first relation that is not an outer join.
pub fn selection(block: &Block) -> Option<PushedDown> {
    let first = block.relations.iter().find(|relation| !relation.is_outer_join())?;
    first.source.table_source()?.push_down(block).map(PushedDown)
}

/// Whether a source runs the whole block, and would therefore also compute any aggregates over it.
pub fn is_sent_whole(block: &Block) -> bool {
    selection(block).is_some()
}

/// Whether one table on another server has more than half of the block's stored rows.
pub fn is_mostly_remote(block: &Block) -> bool {
    let sources = block.relations.iter().filter_map(|relation| relation.source.table_source());
    sources
        .map(|source| source.statistics())
        .any(|table| table.storage == Storage::Remote && 2 * table.rows > block.stored_rows())
}

/// If a source runs the block, returns an equivalent block with one relation: the rows that the source sends. The
/// block's outputs are still computed here.
pub fn fetched(block: &Block, order: &Order) -> Result<Option<Block>> {
    let Some(pushed) = selection(block) else { return Ok(None) };
    let FetchedRows { query, columns, fields, rows } = pushed.rows(block, order)?;
    Ok(Some(Block {
        relations: vec![Relation::new(columns, fields, Source::Fetched(query, rows))],
        conditions: Vec::new(),
        outputs: block.outputs.clone(),
    }))
}

impl Planner {
    /// Plans an estimate whose sample is drawn by a table source. `query` is the whole query, for the exact plan.
    /// `block` is the input of the query's aggregates, and its outputs are their arguments followed by the grouping
    /// keys.
    pub(super) fn remote_estimate(
        &self,
        query: &Block,
        block: &Block,
        pushed: &PushedDown,
        cells: Cells,
        accuracy: &Accuracy,
    ) -> Result<Result<Sampled, NotSampled>> {
        let SourceSample { design, exact_cost } = match pushed.sample(block, &cells, accuracy)? {
            Ok(sample) => sample,
            Err(reason) => return Ok(Err(reason)),
        };
        let plan = EstimatePlan {
            cells: cells.into(),
            exact: self.exact_planner(query),
            exact_cost,
            design,
            ceiling: Ceiling::Rows(f64::INFINITY),
            indexes: Vec::new(),
            scratch: Default::default(),
            outer: None,
        };
        let sampling = Sampling::simple_random(block.relations.len() > 1);
        Ok(Ok(Sampled { plan: plan.into(), sampling }))
    }
}
