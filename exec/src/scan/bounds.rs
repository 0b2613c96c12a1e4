//! What segments' summaries say of the values that a scan can yield, with and without their outliers.

use super::TableScan;
use super::column_test::ColumnTest;
use super::ranges::Ranges;
use crate::expr::{Range, is_rangeable};
use ballparkdb_catalog::{Address, Column, Domain, Extent, Scalar, Values, address};

fn extent(column: &Column) -> Option<(i128, i128)> {
    let Extent::Ordinals { min, max } = column.summary.extent else { return None };
    Some((min, max))
}

fn hull(all: impl Iterator<Item = (i128, i128)>) -> Option<(i128, i128)> {
    all.reduce(|a, b| (a.0.min(b.0), a.1.max(b.1)))
}

impl TableScan {
    /// The range of a column over the rows that pass.
    pub(crate) fn range(&self, column: usize, with_tail: bool) -> Range {
        let ty = self.table.fields()[column].ty;
        let Some(domain) = Domain::of(ty).filter(|_| is_rangeable(ty)) else { return Range::ANY };
        let segments = self.candidates().map(|span| &self.table.parts()[span.part].segment);
        let stored =
            segments.filter(|one| with_tail || !one.is_tail()).map(|one| one.column(column));
        let mut passing = Ranges::union(hull(stored.filter_map(extent)));
        let mut nullable = self.table.has_nulls(column);
        for (ranges, nulls_pass) in self.tests.iter().filter_map(|test| test.ordinals_of(column)) {
            passing = passing.intersection(ranges);
            nullable &= nulls_pass;
        }
        let alone = self.excluded.iter().filter(|tests| tests.len() == 1);
        for (left_out, _) in alone.filter_map(|tests| tests[0].ordinals_of(column)) {
            passing = passing.intersection(&left_out.complement());
        }
        let Some((min, max)) = hull(passing.as_slice().iter().copied()) else { return Range::NULL };
        let at = |ordinal: i128| match ty.is_float() {
            true => Range::at(domain.float_value(ordinal as i64)),
            false => Range::of(&Scalar::Wide(ordinal), ty),
        };
        at(min).union(at(max)).or_null(nullable)
    }

    /// How many rows [`Self::exclude_outliers`] could list.
    pub(crate) fn outlier_count(&self, column: usize) -> usize {
        let stored =
            self.candidates().map(|span| self.table.parts()[span.part].segment.column(column));
        stored.filter_map(|one| Some(one.outliers.as_ref()?.positions.len())).sum()
    }

    /// Leaves out the column's outliers, and returns their addresses. Any in the tail are not listed.
    pub(crate) fn exclude_outliers(&mut self, column: usize) -> Vec<Address> {
        let parts = self.table.parts();
        let shuffled = || self.candidates().filter(|span| !parts[span.part].segment.is_tail());
        let stored = |part: usize| parts[part].segment.column(column);
        let inner_of =
            |part| stored(part).outliers.as_ref().map(|some| some.inner).or(extent(stored(part)));
        let Some(inner) = hull(shuffled().filter_map(|span| inner_of(span.part))) else {
            return Vec::new();
        };
        let mut listed = Vec::new();
        for span in shuffled() {
            let Column { outliers: Some(outliers), values, .. } = stored(span.part) else {
                continue;
            };
            let Values::Numbers { base, codes, .. } = values else { continue };
            let positions = outliers.positions.iter().map(|&at| at as usize);
            // Another segment's ordinary values may reach further than this one's outliers.
            let is_beyond = |&at: &usize| {
                !(inner.0..=inner.1).contains(&base.wrapping_add_unsigned(codes.get(at)))
            };
            listed.extend(positions.filter(is_beyond).map(|at| address(span.part, at)));
        }
        if !listed.is_empty() {
            self.excluded.push([ColumnTest::outside(column, inner)].into());
        }
        listed
    }
}
