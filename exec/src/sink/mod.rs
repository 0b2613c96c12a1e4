//! What ends a pipeline. Each thread has its own sink, and they are merged afterwards.

mod collect;
mod count;
mod distinct;

pub(crate) use collect::Collect;
pub use collect::Rows;
pub(crate) use count::Count;
pub(crate) use distinct::Distinct;

use crate::{Batch, Expr};
use ballparkdb_catalog::Result;

#[derive(PartialEq, Eq)]
pub(crate) enum Flow {
    More,
    Enough,
}

pub(crate) trait Sink: Send + 'static {
    /// Takes a batch that is not empty. A morsel's batches come in order, to one sink.
    fn consume(&mut self, morsel: usize, batch: Batch, outputs: &[Expr]) -> Result<Flow>;

    /// If not, one sink gets every morsel, in order.
    fn is_parallel(&self) -> bool {
        true
    }
}
