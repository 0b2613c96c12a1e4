//! The sink that hands each batch of a pipeline's rows to a function, so that none need be kept.

use super::{Flow, Sink};
use crate::{Batch, Expr};
use ballparkdb_catalog::{Chunk, Result};
use std::sync::Arc;

/// A function that receives a query's rows. It may be called from any thread, and gets the rows in no
/// particular order.
pub type Visitor = Arc<dyn Fn(Chunk) -> Result<()> + Send + Sync>;

pub struct Visit(pub Visitor);

impl Sink for Visit {
    fn consume(&mut self, _: usize, batch: Batch, outputs: &[Expr]) -> Result<Flow> {
        (self.0)(batch.project(outputs)?).map(|()| Flow::More)
    }
}
