//! Handing each batch of a pipeline's rows to a function, so that none need be kept.

use super::{Flow, Sink};
use crate::{Batch, Expr};
use ballparkdb_catalog::{Chunk, Result};
use std::sync::Arc;

/// It is called from any thread, with the rows in any order.
pub type Visitor = Arc<dyn Fn(Chunk) -> Result<()> + Send + Sync>;

pub struct Visit(pub Visitor);

impl Sink for Visit {
    fn consume(&mut self, _: usize, batch: Batch, outputs: &[Expr]) -> Result<Flow> {
        (self.0)(batch.project(outputs)?).map(|()| Flow::More)
    }
}
