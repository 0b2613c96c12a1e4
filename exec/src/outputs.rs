//! Makes sure that there is memory for a batch's outputs before the sink gets the batch.
//!
//! A sink changes its state as it goes, so a batch that proves too large cannot be given to it again in smaller
//! pieces. The size of an output that builds text is not known in advance, so such outputs are computed first,
//! while the batch can still be split.

use crate::limits::BATCH_ROWS;
use crate::{Batch, ColumnId, Expr};
use ballparkdb_catalog::{Physical, Result};
use std::borrow::Cow;

/// A pipeline's output expressions, divided into those computed ahead and those left to the sink.
pub(crate) struct Outputs<'a> {
    all: &'a [Expr],
    /// The indexes in `all` of the outputs that are computed ahead.
    computed_ahead: Vec<usize>,
    /// Every output, with a reference to a column in place of each that is computed ahead.
    for_sink: Cow<'a, [Expr]>,
}

impl<'a> Outputs<'a> {
    pub fn new(all: &'a [Expr]) -> Self {
        let mut outputs = Self { all, computed_ahead: Vec::new(), for_sink: all.into() };
        for (place, output) in all.iter().enumerate() {
            let is_text = output.ty.physical() == Physical::Bytes;
            if output.builds_text() || (is_text && output.as_constant().is_some()) {
                outputs.computed_ahead.push(place);
                let column = Expr::column(ColumnId::of_output(place), output.ty);
                outputs.for_sink.to_mut()[place] = column;
            }
        }
        outputs
    }

    /// Reserves memory for the outputs, and adds those computed ahead to the batch as columns. Returns the
    /// expressions that the sink must evaluate on the batch.
    pub fn prepare(&self, batch: &mut Batch) -> Result<&[Expr]> {
        let bytes_of = |output: &Expr| match (output.as_column(), output.ty.physical()) {
            (Some(id), Physical::Bytes) => batch.column(id).flat_bytes(),
            // Only a batch that is merely counted has more than `BATCH_ROWS` rows, and its outputs are not
            // stored.
            (_, physical) => batch.rows.min(BATCH_ROWS) * physical.flat_width(),
        };
        batch.allowance.reserve(self.all.iter().map(bytes_of).sum())?;
        let compute = |&place: &usize| {
            Ok((ColumnId::of_output(place), self.all[place].eval_rows(batch)?.into_owned()))
        };
        match self.computed_ahead.iter().map(compute).collect::<Result<Vec<_>>>() {
            Ok(columns) => batch.columns.extend(columns),
            Err(error) if error.is_out_of_memory => return Err(error),
            // The row that failed may be one that the sink skips, as under a `LIMIT`. So the sink evaluates the
            // original expressions, and meets the error only if it matters.
            Err(_) => return Ok(self.all),
        }
        Ok(&self.for_sink)
    }
}
