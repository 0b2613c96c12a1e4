//! The rows that move between operators.

use crate::Allowance;
use ballparkdb_catalog::{Result, Vector};
use std::ops::Range;

/// Among more columns than this, one is found by binary search.
const FEW_COLUMNS: usize = 16;

/// Names a column throughout one statement's plan.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ColumnId(pub u32);

impl ColumnId {
    /// In the body of an [`crate::ExprKind::Let`], its value. It is no column of any relation.
    pub const LET: Self = Self(u32::MAX - 1);

    /// One of a pipeline's outputs that is computed before its sink gets the batch.
    pub(crate) fn of_output(output: usize) -> Self {
        Self(u32::MAX / 2 + output as u32)
    }
}

/// A set of columns. Sets are small, so a sorted list beats a tree.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct ColumnSet(Vec<ColumnId>);

impl ColumnSet {
    pub fn insert(&mut self, column: ColumnId) {
        if let Err(at) = self.0.binary_search(&column) {
            self.0.insert(at, column);
        }
    }

    pub fn remove(&mut self, column: ColumnId) {
        self.0.retain(|&other| other != column);
    }

    pub fn remove_all(&mut self, columns: impl IntoIterator<Item = ColumnId>) {
        let removed = Self::from_iter(columns);
        self.0.retain(|&column| !removed.contains(column));
    }

    pub fn contains(&self, column: ColumnId) -> bool {
        self.0.binary_search(&column).is_ok()
    }

    pub fn as_slice(&self) -> &[ColumnId] {
        &self.0
    }

    pub fn iter(&self) -> impl Iterator<Item = ColumnId> {
        self.0.iter().copied()
    }
}

impl Extend<ColumnId> for ColumnSet {
    fn extend<I: IntoIterator<Item = ColumnId>>(&mut self, columns: I) {
        columns.into_iter().for_each(|column| self.insert(column));
    }
}

impl FromIterator<ColumnId> for ColumnSet {
    fn from_iter<I: IntoIterator<Item = ColumnId>>(columns: I) -> Self {
        let mut set = Self::default();
        set.extend(columns);
        set
    }
}

/// Rows with the columns that later operators still need; for a plain count, none.
#[derive(Clone, Debug, Default)]
pub struct Batch {
    pub rows: usize,
    pub columns: Vec<(ColumnId, Vector)>,
    /// Where the work on it counts what it allocates.
    pub allowance: Allowance,
}

impl Batch {
    pub fn of(rows: usize) -> Self {
        Self::new(rows, Vec::new())
    }

    pub fn new(rows: usize, columns: Vec<(ColumnId, Vector)>) -> Self {
        Self { rows, columns, allowance: Allowance::default() }
    }

    #[must_use]
    pub fn within(self, allowance: Allowance) -> Self {
        Self { allowance, ..self }
    }

    /// Other rows and columns under the same allowance.
    pub(crate) fn derived(&self, rows: usize, columns: Vec<(ColumnId, Vector)>) -> Self {
        Self { rows, columns, allowance: self.allowance.clone() }
    }

    /// Puts many columns in the order in which [`Self::column`] finds them quickly.
    pub(crate) fn sort_columns(&mut self) {
        if self.columns.len() > FEW_COLUMNS {
            self.columns.sort_by_key(|column| column.0);
        }
    }

    #[must_use]
    pub fn with(mut self, id: ColumnId, values: Vector) -> Self {
        self.columns.push((id, values));
        self
    }

    pub fn column(&self, id: ColumnId) -> &Vector {
        if self.columns.len() > FEW_COLUMNS
            && let Ok(at) = self.columns.binary_search_by_key(&id, |column| column.0)
        {
            return &self.columns[at].1;
        }
        let found = self.columns.iter().find(|column| column.0 == id);
        &found.unwrap_or_else(|| panic!("the plan did not provide {id:?}")).1
    }

    /// The listed rows of the columns in `keep`.
    pub fn take(&self, rows: &[u32], keep: &ColumnSet) -> Self {
        let kept = self
            .columns
            .iter()
            .filter(|column| keep.contains(column.0) || column.0 == ColumnId::LET);
        self.derived(rows.len(), kept.map(|(id, all)| (*id, all.take(rows))).collect())
    }

    /// The listed rows of some values. They are counted first, as a row may be listed many times.
    pub(crate) fn repeat(&self, values: &Vector, rows: &[u32]) -> Result<Vector> {
        self.allowance.reserve(values.flat_bytes_of(rows.iter().map(|&row| row as usize)))?;
        Ok(values.take(rows))
    }

    pub(crate) fn slice(&self, rows: Range<usize>) -> Self {
        let columns = self.columns.iter().map(|(id, all)| (*id, all.slice(rows.clone())));
        self.derived(rows.len(), columns.collect())
    }

    /// As [`Self::take`], for rows in order and without repeats. Keeping all of them copies nothing.
    pub fn select(mut self, rows: &[u32], keep: &ColumnSet) -> Self {
        if rows.len() < self.rows {
            return self.take(rows, keep);
        }
        self.columns.retain(|column| keep.contains(column.0));
        self
    }
}
