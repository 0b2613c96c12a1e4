//! Plans an estimate on a file that is read in place.
//!
//! The plan is the exact one, with the file's blocks drawn at random and not in order. Any other tables are hashed in
//! full, as they would be for the exact answer. So the estimate can turn into the exact answer at any point, and is never
//! much slower than it.

use super::{NotSampled, Planner, Sampled, Sampling, Shape, rewrite};
use crate::binder::Accuracy;
use crate::logical::{Block, Relation};
use crate::source::Storage;
use ballparkdb_catalog::Result;
use ballparkdb_exec::Query;
use ballparkdb_exec::estimate::{BlockPlan, Ceiling, Cells, Design, EstimatePlan};
use ballparkdb_sampler::Method;
use std::sync::Arc;

/// Whether the largest of the block's own relations is a file that is read in place.
pub fn is_driven_by_file(block: &Block) -> bool {
    Relation::largest_inner(&block.relations)
        .and_then(|relation| relation.source.table_source())
        .is_some_and(|source| source.statistics().storage == Storage::File)
}

impl Planner {
    /// Plans a sample of the blocks of the file that drives the input of the query's aggregates.
    pub(super) fn estimate_in_place(
        &mut self,
        query: &Block,
        shape: &Shape,
        cells: Cells,
        accuracy: &Accuracy,
    ) -> Result<Result<Sampled, NotSampled>> {
        let (input, aggregates) = shape.grouping();
        if accuracy.method != Method::DEFAULT {
            return Ok(Err("SAMPLING blocks goes only with METHOD auto".into()));
        }
        if aggregates.iter().any(|aggregate| aggregate.distinct) {
            return Ok(Err("a DISTINCT aggregate is sampled only in memory, and the file is still read in place".into()));
        }
        let rewritten = self.optimises.then(|| rewrite::rewritten(input)).flatten();
        let input = rewritten.as_ref().unwrap_or(input);
        let grouping = match shape.block.relations[0].source.as_counts() {
            Some(_) if aggregates.len() == 1 => self.counts(input)?,
            _ => self.aggregate(input, aggregates)?,
        };
        let is_count = aggregates.iter().all(|aggregate| aggregate.is_plain_count());
        let ceiling = match &input.relations[..] {
            [only] if is_count => only.source.table_source().and_then(|source| source.most_rows()),
            _ => None,
        };
        self.rewritten.extend(rewritten);
        let design = match BlockPlan::new(
            &grouping.query,
            &cells,
            self.ids.next(),
            accuracy.sampling == Sampling::BLOCKS,
        ) {
            Ok(design) => design,
            Err(reason) => return Ok(Err(reason.into())),
        };
        let exact = match &design.rest {
            Some(rest) => {
                self.exact_planner_from(shape, Query::External(rest.clone()), grouping.rows)
            }
            None => self.exact_planner(query),
        };
        let plan = EstimatePlan {
            cells: cells.into(),
            exact,
            exact_cost: design.scan_cost(),
            design: Design::new(design),
            ceiling: Ceiling::Rows(ceiling.map_or(f64::INFINITY, |rows| rows as f64)),
            indexes: Vec::new(),
            scratch: Arc::default(),
            outer: None,
        };
        Ok(Ok(Sampled { plan: plan.into(), sampling: Sampling::BLOCKS }))
    }
}
