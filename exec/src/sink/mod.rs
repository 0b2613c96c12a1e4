//! What ends a pipeline. Each thread has its own sink, and they are merged afterwards.

mod collect;
mod count;
mod group;
mod keys;
mod rows;
mod sort;
mod visit;

pub(crate) use collect::Collect;
pub use collect::Outbox;
pub(crate) use count::Count;
pub(crate) use group::Group;
pub(crate) use keys::GroupKeys;
pub use rows::Rows;
pub(crate) use sort::Sort;
pub(crate) use visit::{Visit, Visitor};

use crate::{Batch, Expr};
use ballparkdb_catalog::Result;

#[derive(PartialEq, Eq)]
pub(crate) enum Flow {
    More,
    /// More, once whoever polls the task has had the chance to take the rows so far.
    HandOver,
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

/// Numbers rows in the order of the source, whichever thread gets them.
#[derive(Default)]
struct Sequence {
    morsel: usize,
    rows: u64,
}

impl Sequence {
    /// The number of the first of a morsel's next rows.
    fn number(&mut self, morsel: usize, rows: usize) -> u128 {
        let before = if morsel == self.morsel { self.rows } else { 0 };
        *self = Self { morsel, rows: before + rows as u64 };
        (morsel as u128) << u64::BITS | u128::from(before)
    }
}
