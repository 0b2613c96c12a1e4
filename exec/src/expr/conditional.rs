//! `CASE` and `COALESCE`. A branch is computed only for the rows that reach it, so it may guard
//! against an error.

use super::Expr;
use crate::Batch;
use crate::kernels::kept_rows;
use ballparkdb_catalog::{DataType, Physical, Result, Vector};

/// A result that is put together from branches.
struct Merge<'a> {
    batch: &'a Batch,
    /// The rows that no branch has taken yet.
    open: Vec<u32>,
    /// The branches' values end to end, and where each row's is.
    values: Vector,
    places: Vec<u32>,
}

impl<'a> Merge<'a> {
    fn new(batch: &'a Batch, ty: DataType) -> Self {
        let values = Vector::with_capacity(ty.physical(), batch.rows);
        Self { batch, open: (0..batch.rows as u32).collect(), values, places: vec![0; batch.rows] }
    }

    /// Runs `f` on some of the rows.
    fn on<T>(&self, rows: &[u32], expr: &Expr, f: impl FnOnce(&Batch) -> Result<T>) -> Result<T> {
        if rows.len() == self.batch.rows {
            f(self.batch)
        } else {
            f(&self.batch.take(rows, &expr.columns()))
        }
    }

    /// Gives these rows the expression's values.
    fn assign(&mut self, rows: &[u32], value: &Expr) -> Result<()> {
        if !rows.is_empty() {
            let values = self.on(rows, value, |batch| Ok(value.eval(batch)?.into_owned()))?;
            let (first, step) = (self.values.len() as u32, u32::from(values.len() > 1));
            (0..)
                .zip(rows)
                .for_each(|(index, &row)| self.places[row as usize] = first + step * index);
            self.values.extend(&values, 0..values.len());
        }
        Ok(())
    }

    fn finish(self) -> Result<Vector> {
        match self.values.physical() {
            // A constant has stood for all its rows until now.
            Physical::Bytes => self.batch.repeat(&self.values, &self.places),
            _ => Ok(self.values.take(&self.places)),
        }
    }

    /// Takes the open rows that the mask keeps out of them.
    fn close(&mut self, mask: &[u8]) -> Vec<u32> {
        let pick = |mask: &[u8]| {
            kept_rows(mask).into_iter().map(|index| self.open[index as usize]).collect()
        };
        let closed;
        (closed, self.open) =
            (pick(mask), pick(&mask.iter().map(|keep| keep ^ 1).collect::<Vec<_>>()));
        closed
    }
}

/// `parts` are a condition and a value for each branch, and last the `ELSE`.
pub fn case(parts: &[Expr], ty: DataType, batch: &Batch) -> Result<Vector> {
    let mut merge = Merge::new(batch, ty);
    let (branches, otherwise) = parts.as_chunks::<2>();
    for [condition, value] in branches {
        if merge.open.is_empty() {
            break;
        }
        let mask = merge.on(&merge.open, condition, |batch| condition.mask(batch))?;
        let taken = merge.close(&mask);
        merge.assign(&taken, value)?;
    }
    let rest = std::mem::take(&mut merge.open);
    merge.assign(&rest, &otherwise[0])?;
    merge.finish()
}

pub fn coalesce(choices: &[Expr], ty: DataType, batch: &Batch) -> Result<Vector> {
    let mut merge = Merge::new(batch, ty);
    for choice in choices {
        let mut open = std::mem::take(&mut merge.open);
        merge.assign(&open, choice)?;
        open.retain(|&row| merge.values.is_null(merge.places[row as usize] as usize));
        merge.open = open;
    }
    merge.finish()
}
