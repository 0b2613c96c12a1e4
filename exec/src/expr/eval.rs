//! Computing an expression's values.

use super::cast::{changes_nothing, try_cast};
use super::conditional::{case, coalesce};
use super::{Expr, ExprKind, Truth, cast};
use crate::{Batch, ColumnId};
use ballparkdb_catalog::{Chunk, Data, Result, Vector};
use std::borrow::Cow;

impl Expr {
    /// The values for a batch: one for each row, or a single one that holds for all.
    pub fn eval<'a>(&self, batch: &'a Batch) -> Result<Cow<'a, Vector>> {
        Ok(Cow::Owned(match &self.kind {
            ExprKind::Column(id) => return Ok(Cow::Borrowed(batch.column(*id))),
            ExprKind::Constant(value) | ExprKind::Literal(value) => {
                Vector::of(value, self.ty.physical())
            }
            ExprKind::Cast(input) if changes_nothing(input.ty, self.ty) => {
                return input.eval(batch);
            }
            ExprKind::Cast(input) => cast(&*input.eval(batch)?, input.ty, self.ty)?,
            ExprKind::TryCast(input) => try_cast(&*input.eval(batch)?, input.ty, self.ty),
            ExprKind::Case(parts) => case(parts, self.ty, batch)?,
            ExprKind::Coalesce(choices) => coalesce(choices, self.ty, batch)?,
            ExprKind::Let(pair) => {
                let mut inner = Batch::of(batch.rows)
                    .with(ColumnId::LET, pair[0].eval_rows(batch)?.into_owned());
                inner
                    .columns
                    .extend(pair[1].columns().iter().map(|id| (id, batch.column(id).clone())));
                pair[1].eval(&inner)?.into_owned()
            }
            ExprKind::Call(call) => call.eval(batch, self.ty)?,
            _ => {
                let truths = self.truths(batch)?;
                let unknown = || truths.iter().map(|&truth| truth == Truth::Unknown);
                Vector {
                    data: Data::Int(truths.iter().map(|&t| (t == Truth::True).into()).collect()),
                    nulls: truths.contains(&Truth::Unknown).then(|| unknown().collect()),
                }
            }
        }))
    }

    /// The values for a batch, always one for each row.
    pub fn eval_rows<'a>(&self, batch: &'a Batch) -> Result<Cow<'a, Vector>> {
        let values = self.eval(batch)?;
        let whole = values.len() == batch.rows;
        Ok(if whole { values } else { Cow::Owned(values.take(&vec![0; batch.rows])) })
    }
}

impl Batch {
    /// One column for each expression.
    pub fn project(&self, outputs: &[Expr]) -> Result<Chunk> {
        let columns = outputs.iter().map(|output| output.eval_rows(self).map(Cow::into_owned));
        Ok(Chunk { rows: self.rows, columns: columns.collect::<Result<_>>()? })
    }
}
