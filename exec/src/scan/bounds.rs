//! Bounds the values that a scan can yield, from the segments' zone maps and the scan's conditions.
//!
//! Estimates need these bounds, and a few extreme rows can make them useless. Segments therefore list their
//! outliers and their rows with NaN or an infinity. This module can exclude such rows from a scan and return
//! their addresses, so that the caller reads them exactly and samples only the rest.

use super::TableScan;
use super::column_test::ColumnTest;
use super::ranges::Ranges;
use crate::Expr;
use crate::expr::{Range, is_rangeable};
use ballparkdb_catalog::{
    Address, Column, DataType, Domain, Extent, Outlier, Result, Scalar, address,
};

/// A segment's rows with NaN or an infinity are tested against the scan's conditions this many at a time.
const TESTED_TOGETHER: usize = 64;
/// After this many such batches, the remaining rows are assumed to pass without being tested.
const MOST_TESTED_BATCHES: usize = 16;

/// Returns the smallest range that covers all of these ranges.
pub(super) fn hull(all: impl Iterator<Item = (i128, i128)>) -> Option<(i128, i128)> {
    all.reduce(|a, b| (a.0.min(b.0), a.1.max(b.1)))
}

/// Converts a range of ordinals to a range of values.
pub(super) fn range_between(min: i128, max: i128, domain: Domain, ty: DataType) -> Range {
    let at = |ordinal: i128| match ty.is_float() {
        true => Range::at(domain.float_value(ordinal as i64)),
        false => Range::of(&Scalar::Wide(ordinal), ty),
    };
    at(min).union(at(max))
}

impl TableScan {
    /// Returns the ordinals that the scan's tests on a numeric column let through, and whether a passing row
    /// can be NULL in it.
    fn passing(&self, column: usize) -> (Ranges, bool) {
        let mut passing = Ranges::default().complement();
        let mut nullable = self.table.has_nulls(column);
        for (ranges, nulls_pass) in self.tests.iter().filter_map(|test| test.ordinals_of(column)) {
            passing = passing.intersection(ranges);
            nullable &= nulls_pass;
        }
        let alone = self.excluded.iter().filter(|tests| tests.len() == 1);
        for (left_out, _) in alone.filter_map(|tests| tests[0].ordinals_of(column)) {
            passing = passing.intersection(&left_out.complement());
        }
        (passing, nullable)
    }

    fn domain(&self, column: usize) -> Option<(Domain, DataType)> {
        let ty = self.table.fields()[column].ty;
        Some((Domain::of(ty).filter(|_| is_rangeable(ty))?, ty))
    }

    /// Returns the parts that the zone maps do not rule out, with or without the unshuffled tail.
    fn parts(&self, with_tail: bool) -> impl Iterator<Item = usize> {
        let parts = self.candidates().map(|span| span.part);
        parts.filter(move |&part| with_tail || !self.table.parts()[part].segment.is_tail())
    }

    fn stored(&self, part: usize, column: usize) -> &Column {
        self.table.parts()[part].segment.column(column)
    }

    /// Returns bounds on a column's values in the rows that pass.
    pub(crate) fn range(&self, column: usize, with_tail: bool) -> Range {
        let non_finite = self.non_finite_values(column, with_tail).into_iter().map(Range::at);
        non_finite.fold(self.finite_range(column, with_tail), Range::union)
    }

    /// Returns bounds as [`Self::range`] does, but ignores NaN and the infinities.
    pub(crate) fn finite_range(&self, column: usize, with_tail: bool) -> Range {
        let Some((domain, ty)) = self.domain(column) else { return Range::ANY };
        let extents =
            self.parts(with_tail).filter_map(|part| self.stored(part, column).finite_extent());
        let (passing, nullable) = self.passing(column);
        let passing = passing.intersection(&Ranges::union(hull(extents)));
        let Some((min, max)) = hull(passing.as_slice().iter().copied()) else { return Range::NULL };
        range_between(min, max, domain, ty).or_null(nullable)
    }

    /// Returns the rows of a part, other than deleted ones, in which the column is NaN or infinite.
    fn non_finite_rows(&self, part: usize, column: usize) -> Result<impl Iterator<Item = Address>> {
        Ok(self.table.non_finite_positions(part, column)?.map(move |at| address(part, at)))
    }

    /// Returns false only if all these rows were tested and none passes.
    fn may_pass_any(&self, mut rows: impl Iterator<Item = Address>) -> bool {
        for _ in 0..MOST_TESTED_BATCHES {
            let batch: Vec<Address> = rows.by_ref().take(TESTED_TOGETHER).collect();
            if batch.is_empty() {
                return false;
            }
            if !self.mask_rows(&batch).is_ok_and(|mask| !mask.contains(&1)) {
                return true;
            }
        }
        true
    }

    /// Returns which of NaN and the two infinities a passing row may have in this column.
    pub(crate) fn non_finite_values(&self, column: usize, with_tail: bool) -> Vec<f64> {
        let Some((domain, _)) = self.domain(column).filter(|(_, ty)| ty.is_float()) else {
            return Vec::new();
        };
        let (passing, _) = self.passing(column);
        let mut found = Vec::new();
        for part in self.parts(with_tail) {
            let Some(non_finite) = &self.stored(part, column).non_finite else { continue };
            let is_new = |ordinal: &i128| passing.contains(*ordinal) && !found.contains(ordinal);
            let new: Vec<i128> = non_finite.ordinals.iter().copied().filter(is_new).collect();
            if !new.is_empty()
                && self.non_finite_rows(part, column).map_or(true, |rows| self.may_pass_any(rows))
            {
                found.extend(new);
            }
        }
        found.into_iter().map(|ordinal| domain.float_value(ordinal as i64)).collect()
    }

    /// Excludes from the scan the rows in which the column is NaN or infinite, and returns the addresses of
    /// those outside the tail. If there are more than `most`, it changes nothing and returns none.
    pub(crate) fn exclude_non_finite(
        &mut self,
        column: usize,
        most: usize,
    ) -> Result<Vec<Address>> {
        let Some((domain, _)) = self.domain(column) else { return Ok(Vec::new()) };
        let mut listed = Vec::new();
        for part in self.parts(false) {
            listed.extend(self.non_finite_rows(part, column)?.take(most + 1));
            if listed.len() > most {
                return Ok(Vec::new());
            }
        }
        let non_finite = Ranges::union([domain.finite_ordinals()]).complement();
        self.excluded.push([ColumnTest::among(column, non_finite)].into());
        Ok(listed)
    }

    /// Narrows `all`, which is a column's range over the whole scan, to one part.
    pub(crate) fn range_in(&self, part: usize, column: usize, all: Range) -> Range {
        let Some((domain, ty)) = self.domain(column) else { return all };
        let Extent::Ordinals { min, max } = self.stored(part, column).summary.extent else {
            return Range::NULL;
        };
        all.intersection(range_between(min, max, domain, ty).or_null(true))
    }

    /// Returns bounds on the values that an expression has in one part. Columns of other tables have no bounds.
    pub(crate) fn range_of_in(&self, expr: &Expr, part: usize) -> Range {
        expr.range(&|id| {
            self.place_of(id).map_or(Range::ANY, |column| self.range_in(part, column, Range::ANY))
        })
    }

    /// Returns an upper bound on the distinct values of an expression, NULL included, if the zone maps and dictionaries
    /// give one.
    pub fn most_values(&self, expr: &Expr) -> Option<f64> {
        let of_column = |id| {
            let column = self.place_of(id)?;
            Some(
                (self.table.distinct_bound(column) + u64::from(self.table.has_nulls(column)))
                    as f64,
            )
        };
        let by_columns: Option<f64> = expr.columns().iter().map(of_column).product();
        let by_range = expr.most_values(&|id| {
            self.place_of(id).map_or(Range::ANY, |column| self.range(column, true))
        });
        by_columns.filter(|_| !expr.is_volatile()).into_iter().chain(by_range).reduce(f64::min)
    }

    /// Returns the column as it is stored in each shuffled segment that may hold a passing row.
    fn shuffled(&self, column: usize) -> impl Iterator<Item = (usize, &Column)> {
        self.parts(false).map(move |part| (part, self.stored(part, column)))
    }

    /// Returns the number of outliers that the column's segments list.
    pub(crate) fn outlier_count(&self, column: usize) -> usize {
        let lists = self.shuffled(column).flat_map(|(_, stored)| &stored.outliers);
        lists.map(|outliers| outliers.count).sum()
    }

    /// Excludes from the scan up to the most extreme `share` of the column's listed outliers, and returns their
    /// addresses.
    pub(crate) fn exclude_outliers(&mut self, column: usize, share: f64) -> Result<Vec<Address>> {
        let with_lists = |(part, stored)| Ok((part, stored, self.table.outliers(part, column)?));
        let parts: Vec<(usize, &Column, [&[Outlier]; 2])> =
            self.shuffled(column).map(with_lists).collect::<Result<_>>()?;
        let inner_of = |(_, stored, lists): &(usize, &Column, [&[Outlier]; 2])| {
            let Some(outliers) = &stored.outliers else { return stored.finite_extent() };
            let [low, high] = [0, 1].map(|end| {
                let next = lists[end].get((share * lists[end].len() as f64).ceil() as usize);
                next.map_or(outliers.inner[end], |&(_, ordinal)| ordinal)
            });
            Some((low, high))
        };
        let Some(inner) = hull(parts.iter().filter_map(inner_of)) else { return Ok(Vec::new()) };
        let mut listed = Vec::new();
        for (part, _, lists) in parts {
            // One range is excluded in every segment. Another segment's ordinary values may reach further than
            // some of this one's outliers, and those outliers stay in the scan.
            let is_beyond = |(_, ordinal): &&Outlier| !(inner.0..=inner.1).contains(ordinal);
            for list in lists {
                listed.extend(
                    list.iter().take_while(is_beyond).map(|&(at, _)| address(part, at as usize)),
                );
            }
        }
        if let Some((domain, _)) = self.domain(column).filter(|_| !listed.is_empty()) {
            // Rows with NaN or an infinity are not listed as outliers, so they must stay in the scan.
            let finite = Ranges::union([domain.finite_ordinals()]);
            let beyond = Ranges::union([inner]).complement().intersection(&finite);
            self.excluded.push([ColumnTest::among(column, beyond)].into());
        }
        Ok(listed)
    }
}
