//! What a statement produced, before it is timed.

use crate::{BootstrapReport, Column, EstimateReport};
use ballparkdb_catalog::{Chunk, Field, Memory, NameIndex, Result, Warning, error};
use ballparkdb_exec::Rows;

pub struct Output {
    pub columns: Vec<Column>,
    /// An estimated column is four vectors: value, low, high, and its place in `Status::ALL`.
    pub rows: Rows,
    pub rows_affected: u64,
    pub warnings: Vec<Warning>,
    pub estimate: Option<EstimateReport>,
    pub bootstrap: Option<BootstrapReport>,
}

/// An estimated `x` becomes `x`, `x_low` and `x_high`. With the fields comes whether each vector is one of them.
pub fn flat_fields(columns: &[Column]) -> Result<(Vec<Field>, Vec<bool>)> {
    let (mut fields, mut is_kept) = (Vec::new(), Vec::new());
    let taken = NameIndex::new(columns.iter().map(Column::name));
    for column in columns {
        let ty = column.data_type().data_type();
        fields.push(Field::new(column.name(), ty));
        is_kept.push(true);
        if column.is_estimated() {
            for end in ["low", "high"].map(|end| format!("{}_{end}", column.name())) {
                if taken.first(&end).is_some() {
                    return Err(error!(
                        Name,
                        "an end of {:?} would also be called {end:?}; give one an alias",
                        column.name()
                    ));
                }
                fields.push(Field::new(end, ty));
            }
            is_kept.extend([true, true, false]);
        }
    }
    Ok((fields, is_kept))
}

impl Output {
    pub fn none(memory: &Memory) -> Self {
        Self::of(Vec::new(), Rows::new(memory))
    }

    /// Exact rows.
    pub fn of(fields: Vec<Field>, rows: Rows) -> Self {
        let columns = fields.into_iter().map(|field| Column::new(field, false)).collect();
        Self {
            columns,
            rows,
            rows_affected: 0,
            warnings: Vec::new(),
            estimate: None,
            bootstrap: None,
        }
    }

    pub fn vectors_of(column: &Column) -> usize {
        if column.is_estimated() { 4 } else { 1 }
    }

    /// Takes the rows out, with the columns of [`flat_fields`].
    pub fn take_plain(&mut self, memory: &Memory) -> Result<(Vec<Field>, Vec<Chunk>)> {
        let (fields, is_kept) = flat_fields(&self.columns)?;
        self.columns.clear();
        let mut chunks = std::mem::replace(&mut self.rows, Rows::new(memory)).into_chunks();
        for chunk in &mut chunks {
            let mut is_kept = is_kept.iter();
            chunk.columns.retain(|_| is_kept.next() == Some(&true));
        }
        Ok((fields, chunks))
    }
}
