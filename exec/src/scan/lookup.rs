//! Finds a scan's rows through a declared index. If few rows pass, a sample can then be drawn from those rows
//! alone, instead of searching the table for them.

use super::TableScan;
use crate::limits::MAX_LOOKED_UP_KEYS;
use crate::{Comparison, Expr, ExprKind};
use ballparkdb_catalog::limits::DIRECT_SLOTS_PER_ROW;
use ballparkdb_catalog::{Index, IndexKey, Keys, Physical, RowList, Scalar, Vector};

/// The index keys that the scan's conditions allow.
enum Wanted<'a> {
    /// A list of keys, as one vector for each of the index's columns.
    Keys(Vec<Vector>),
    /// Ranges of values, for an index on one integer column.
    Ranges(&'a [(i128, i128)]),
}

impl TableScan {
    /// Returns the constants that the column may equal, if a condition is an `=` or an `IN` on it.
    fn listed_values(&self, column: usize) -> Option<Vec<Scalar>> {
        let is_own = |expr: &Expr| expr.as_column() == Some(self.columns[column]);
        self.conditions.iter().find_map(|condition| match &condition.kind {
            ExprKind::InList(input, list) if is_own(input) => {
                let mut list = list.clone();
                list.dedup_by(|a, b| crate::expr::order(a, b).is_eq());
                Some(list)
            }
            ExprKind::Compare(Comparison::Equal, pair) => {
                let own = pair.iter().position(is_own)?;
                Some(vec![pair[1 - own].as_constant()?.clone()])
            }
            _ => None,
        })
    }

    /// Whether a condition is an `=` or an `IN` on this column.
    pub(crate) fn names_values_of(&self, column: usize) -> bool {
        self.listed_values(column).is_some()
    }

    /// Returns every combination of the listed values of the key's columns. Returns `None` if some column has
    /// no list, or if there are too many combinations.
    fn listed_keys(&self, key: &IndexKey) -> Option<Vec<Vector>> {
        let lists: Vec<_> =
            key.columns.iter().map(|&column| self.listed_values(column)).collect::<Option<_>>()?;
        let count = lists.iter().try_fold(1usize, |count, list| count.checked_mul(list.len()));
        let count = count.filter(|&count| count <= MAX_LOOKED_UP_KEYS)?;
        let mut stride = 1;
        let vector = |(list, &column): (&Vec<Scalar>, &usize)| {
            let mut values =
                Vector::with_capacity(self.table.fields()[column].ty.physical(), count);
            (0..count).for_each(|row| values.push(&list[row / stride % list.len()]));
            stride *= list.len();
            values
        };
        Some(lists.iter().zip(&key.columns).map(vector).collect())
    }

    fn wanted(&self, key: &IndexKey) -> Option<Wanted<'_>> {
        let ranges = || {
            let &[column] = &key.columns[..] else { return None };
            let (ranges, nulls_pass) =
                self.tests.iter().find_map(|test| test.ordinals_of(column))?;
            let is_integer = self.table.fields()[column].ty.physical() == Physical::Int;
            (is_integer && !nulls_pass).then(|| Wanted::Ranges(ranges.as_slice()))
        };
        self.listed_keys(key).map(Wanted::Keys).or_else(ranges)
    }

    /// Returns the declared indexes whose keys the scan's conditions restrict.
    pub fn restricted_indexes(&self) -> impl Iterator<Item = &IndexKey> {
        let declared = self.table.declared_indexes.iter().map(|index| &index.key);
        declared.filter(|key| self.wanted(key).is_some())
    }

    /// Returns a column on which a new index would find the passing rows. There is one only if the scan has a
    /// single test, and no declared index serves it already.
    pub fn column_to_index(&self) -> Option<usize> {
        let [_] = &self.tests[..] else { return None };
        let column = self.place_of(self.conditions.first()?.columns().iter().next()?)?;
        let key = IndexKey { columns: vec![column], nulls_match: false };
        // An index hashes keys that are sparser than this, and then cannot look up a range of them.
        let most_keys = u128::from(self.table.stored_rows()) * u128::from(DIRECT_SLOTS_PER_ROW);
        let is_found = match self.wanted(&key)? {
            Wanted::Keys(_) => true,
            Wanted::Ranges(_) => self.table.span(column).is_some_and(|span| span <= most_keys),
        };
        (is_found && self.restricted_indexes().next().is_none()).then_some(column)
    }

    /// Returns lists of rows that together hold each passing row outside the tail exactly once. They may also
    /// hold rows that fail other conditions. Returns `None` if the index cannot find the rows.
    pub(crate) fn look_up(&self, key: &IndexKey, index: &Index) -> Option<Vec<RowList>> {
        let mut lists = match self.wanted(key)? {
            Wanted::Ranges(ranges) => index.rows_between(ranges)?,
            Wanted::Keys(columns) => {
                let columns: Vec<&Vector> = columns.iter().collect();
                index.rows_with(&Keys::encode(&columns, columns[0].len(), key.nulls_match))
            }
        };
        lists.retain(|list| !list.is_in_tail());
        Some(lists)
    }
}
