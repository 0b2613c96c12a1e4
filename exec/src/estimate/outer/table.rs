//! The rows that pass between the steps of an outer query, with what is uncertain about them.

use super::attribution::Node;
use super::cell::Cell;
use crate::Rows;
use crate::estimate::MissedGroups;
use crate::expr::Range;
use crate::limits::MOST_OUTER_ROWS;
use ballparkdb_catalog::{Chunk, DataType, Memory, Result, Vector, error};
use std::borrow::Cow;

#[derive(Clone)]
pub struct Column {
    pub ty: DataType,
    /// The values, as computed from the estimates.
    pub values: Vector,
    /// A cell for each row, or `None` if every value is exact.
    pub cells: Option<Vec<Cell>>,
    /// Whether the values are counts or sums that no estimate has selected. Their sum is then unbiased, even though the
    /// sample has missed some groups.
    pub is_total: bool,
    /// The values that a group which the sample has missed could have.
    pub unseen: Range,
}

/// What could be wrong about one row.
#[derive(Clone, Copy, Default)]
pub struct Doubt {
    /// The exact result may not have the row.
    pub presence: bool,
    /// The row may belong elsewhere in the order.
    pub place: bool,
}

/// What could be wrong about the set of a table's rows, apart from the doubts about each.
#[derive(Clone)]
pub struct Gaps {
    /// The number of rows that were left out, but could belong.
    pub left_out: u64,
    /// The decisions that would settle those rows and the doubtful ones.
    pub decisions: Vec<Node>,
    pub missed_groups: MissedGroups,
}

#[derive(Clone)]
pub struct Table {
    pub columns: Vec<Column>,
    /// An entry for each row.
    pub doubts: Vec<Doubt>,
    pub gaps: Gaps,
}

/// Fails if a step would have too many rows to be run after every round. The exact plan then takes over.
pub fn check_size(rows: usize) -> Result<()> {
    if rows > MOST_OUTER_ROWS {
        return Err(error!(
            Value,
            "it is computed from over {MOST_OUTER_ROWS} groups or joined rows, which are too many to estimate"
        ));
    }
    Ok(())
}

/// Copies the column at `index` out of all the chunks.
pub fn whole_column(rows: &Rows, index: usize, ty: DataType) -> Vector {
    let mut values = Vector::with_capacity(ty.physical(), rows.len());
    rows.chunks().iter().for_each(|chunk| values.extend(&chunk.columns[index], 0..chunk.rows));
    values
}

/// Splits columns of this many `rows` into batches for the engine, after appending the number of each row.
pub fn numbered_rows(mut columns: Vec<Vector>, rows: usize, memory: &Memory) -> Result<Rows> {
    columns.push((0..rows as i64).collect::<Vec<_>>().into());
    let all = Chunk { rows, columns };
    let mut batches = Rows::new(memory);
    all.batches().try_for_each(|batch| batches.push(all.slice(batch)))?;
    Ok(batches)
}

impl Column {
    pub fn new(ty: DataType, values: Vector, cells: Option<Vec<Cell>>) -> Self {
        Self { ty, values, cells, is_total: false, unseen: Range::ANY }
    }

    /// The range of one row's computed value.
    pub fn point(&self, row: usize) -> Range {
        Range::of(&self.values.get(row), self.ty)
    }

    pub fn cell(&self, row: usize) -> Cow<'_, Cell> {
        match &self.cells {
            Some(cells) => Cow::Borrowed(&cells[row]),
            None => Cow::Owned(Cell::exact(self.point(row))),
        }
    }

    pub fn take(&self, rows: &[u32]) -> Self {
        let taken =
            |cells: &Vec<Cell>| rows.iter().map(|&row| cells[row as usize].clone()).collect();
        Self { values: self.values.take(rows), cells: self.cells.as_ref().map(taken), ..*self }
    }

    /// Appends the rows of another column of the same type.
    pub fn append(&mut self, other: &Self) {
        if self.cells.is_some() || other.cells.is_some() {
            let cells_of = |column: &Self| -> Vec<Cell> {
                (0..column.values.len()).map(|row| column.cell(row).into_owned()).collect()
            };
            let mut cells = self.cells.take().unwrap_or_else(|| cells_of(self));
            cells.extend(cells_of(other));
            self.cells = Some(cells);
        }
        self.values.extend(&other.values, 0..other.values.len());
        self.is_total &= other.is_total;
        self.unseen = Range::ANY;
    }
}

impl Gaps {
    pub const NONE: Self =
        Self { left_out: 0, decisions: Vec::new(), missed_groups: MissedGroups::Irrelevant };

    pub fn add(&mut self, other: &Self) {
        self.left_out = self.left_out.saturating_add(other.left_out);
        self.decisions.extend(&other.decisions);
        self.decisions.sort_unstable();
        self.decisions.dedup();
        if self.missed_groups != MissedGroups::Large
            && other.missed_groups != MissedGroups::Irrelevant
        {
            self.missed_groups = other.missed_groups;
        }
    }
}

impl Table {
    /// A table of exact rows, whose first columns have these types.
    pub fn of(rows: &Rows, types: &[DataType]) -> Result<Self> {
        check_size(rows.len())?;
        let column = |(index, &ty)| Column::new(ty, whole_column(rows, index, ty), None);
        let columns = types.iter().enumerate().map(column).collect();
        Ok(Self { columns, doubts: vec![Doubt::default(); rows.len()], gaps: Gaps::NONE })
    }

    pub fn len(&self) -> usize {
        self.doubts.len()
    }

    pub fn memory(&self) -> usize {
        let cells = |column: &Column| column.cells.as_deref().map_or(0, size_of_val);
        self.columns.iter().map(|column| column.values.memory() + cells(column)).sum()
    }

    pub fn take(&self, rows: &[u32]) -> Self {
        Self {
            columns: self.columns.iter().map(|column| column.take(rows)).collect(),
            doubts: rows.iter().map(|&row| self.doubts[row as usize]).collect(),
            gaps: self.gaps.clone(),
        }
    }

    /// Whether a condition or a limit on estimates may have kept or dropped the wrong rows.
    pub fn has_undecided_rows(&self) -> bool {
        self.gaps.left_out > 0 || self.doubts.iter().any(|doubt| doubt.presence)
    }

    /// Records that the rows have been chosen by their estimates, or that a missed group could have displaced one.
    pub fn mark_selected(&mut self) {
        self.columns.iter_mut().for_each(|column| column.is_total = false);
    }

    /// The values, without their errors.
    pub fn values(&self) -> Vec<Vector> {
        self.columns.iter().map(|column| column.values.clone()).collect()
    }
}
