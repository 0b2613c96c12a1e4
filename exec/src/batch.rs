//! The rows that move between operators.

use ballparkdb_catalog::Vector;

/// Names a column throughout one statement's plan.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ColumnId(pub u32);

impl ColumnId {
    /// In the body of an [`crate::ExprKind::Let`], its value. It is no column of any relation.
    pub const LET: Self = Self(u32::MAX - 1);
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
}

impl Batch {
    pub fn of(rows: usize) -> Self {
        Self { rows, columns: Vec::new() }
    }

    #[must_use]
    pub fn with(mut self, id: ColumnId, values: Vector) -> Self {
        self.columns.push((id, values));
        self
    }

    pub fn column(&self, id: ColumnId) -> &Vector {
        let found = self.columns.iter().find(|column| column.0 == id);
        &found.unwrap_or_else(|| panic!("the plan did not provide {id:?}")).1
    }

    /// The listed rows of the columns in `keep`.
    pub fn take(&self, rows: &[u32], keep: &ColumnSet) -> Self {
        let kept = self
            .columns
            .iter()
            .filter(|column| keep.contains(column.0) || column.0 == ColumnId::LET);
        Self { rows: rows.len(), columns: kept.map(|(id, all)| (*id, all.take(rows))).collect() }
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
