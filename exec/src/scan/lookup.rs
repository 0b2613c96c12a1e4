//! Finding a scan's rows through a declared index, so that a sample need not look for them.

use super::TableScan;
use crate::limits::MAX_LOOKED_UP_KEYS;
use crate::{Comparison, Expr, ExprKind};
use ballparkdb_catalog::limits::DIRECT_SLOTS_PER_ROW;
use ballparkdb_catalog::{Index, IndexKey, Keys, Physical, RowList, Scalar, Vector};

/// What the scan's conditions ask of an index's key.
enum Wanted<'a> {
    /// A vector for each of its columns.
    Keys(Vec<Vector>),
    Ranges(&'a [(i128, i128)]),
}

impl TableScan {
    /// The constants that a condition allows for the column, if one lists them.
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

    /// Every combination of the values that the conditions list.
    fn listed_keys(&self, key: &IndexKey) -> Option<Vec<Vector>> {
        let lists: Vec<_> =
            key.columns.iter().map(|&column| self.listed_values(column)).collect::<Option<_>>()?;
        let count = lists.iter().try_fold(1usize, |count, list| count.checked_mul(list.len()));
        let (count, mut stride) = (count.filter(|&count| count <= MAX_LOOKED_UP_KEYS)?, 1);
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

    /// The declared indexes whose keys the conditions restrict.
    pub fn restricted_indexes(&self) -> impl Iterator<Item = &IndexKey> {
        let declared = self.table.declared_indexes.iter().map(|index| &index.key);
        declared.filter(|key| self.wanted(key).is_some())
    }

    /// The column on which a new index would find the passing rows, if one column decides which pass.
    pub fn column_to_index(&self) -> Option<usize> {
        let [_] = &self.tests[..] else { return None };
        let column = self.place_of(self.conditions.first()?.columns().iter().next()?)?;
        let key = IndexKey { columns: vec![column], nulls_match: false };
        // An index cannot look up a range of keys that are so sparse that it hashes them.
        let most_keys = u128::from(self.table.stored_rows()) * u128::from(DIRECT_SLOTS_PER_ROW);
        let is_found = match self.wanted(&key)? {
            Wanted::Keys(_) => true,
            Wanted::Ranges(_) => self.table.span(column).is_some_and(|span| span <= most_keys),
        };
        (is_found && self.restricted_indexes().next().is_none()).then_some(column)
    }

    /// Lists that hold every passing row outside the tail, each once. `None` if the index cannot tell.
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
