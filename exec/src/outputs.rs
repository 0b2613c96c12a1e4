//! Making sure that a sink has room for a batch's outputs.
//!
//! A sink changes its state as it goes, so it cannot be given a batch again in smaller pieces. The outputs
//! that build text, whose size is not known beforehand, are therefore computed before the sink gets the batch.

use crate::limits::BATCH_ROWS;
use crate::{Batch, ColumnId, Expr};
use ballparkdb_catalog::{Physical, Result};
use std::borrow::Cow;

pub(crate) struct Outputs<'a> {
    all: &'a [Expr],
    /// The places of those that are computed ahead.
    computed_ahead: Vec<usize>,
    /// All of them, with a column in place of each of those.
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

    /// Returns the expressions that the sink is to use on the batch.
    pub fn prepare(&self, batch: &mut Batch) -> Result<&[Expr]> {
        let bytes_of = |output: &Expr| match (output.as_column(), output.ty.physical()) {
            (Some(id), Physical::Bytes) => batch.column(id).flat_bytes(),
            // Only a count has more rows than that, and it keeps none.
            (_, physical) => batch.rows.min(BATCH_ROWS) * physical.flat_width(),
        };
        batch.allowance.reserve(self.all.iter().map(bytes_of).sum())?;
        let compute = |&place: &usize| {
            Ok((ColumnId::of_output(place), self.all[place].eval_rows(batch)?.into_owned()))
        };
        match self.computed_ahead.iter().map(compute).collect::<Result<Vec<_>>>() {
            Ok(columns) => batch.columns.extend(columns),
            Err(error) if error.is_out_of_memory => return Err(error),
            // The row that failed may be one that the sink skips, as under a LIMIT.
            Err(_) => return Ok(self.all),
        }
        Ok(&self.for_sink)
    }
}
