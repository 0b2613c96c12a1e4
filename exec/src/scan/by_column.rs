//! A scan's conditions, taken column by column.
//!
//! A value directory has one row for each value of some columns. Testing only the conditions on those columns shows
//! which values can pass, and so which lists of rows a sample needs.

use super::{Span, TableScan, ZoneMapMatch};
use crate::kernels::count_kept;
use ballparkdb_catalog::{Address, Result};

/// A condition's share of the rows is measured on this many rows of each measured segment.
const MEASURED_ROWS: usize = 512;

impl TableScan {
    /// Tests the rows at these addresses against the conditions on some columns, whether or not the rows are deleted.
    pub(crate) fn mask_by_columns(&self, columns: &[usize], rows: &[Address]) -> Result<Vec<u8>> {
        let mut mask = vec![1; rows.len()];
        for test in self.tests.iter().filter(|test| columns.contains(&test.column)) {
            test.test_rows(&self.table, rows, &mut mask)?;
        }
        Ok(mask)
    }

    /// Whether every row of these segments that meets the conditions on `columns` passes the whole scan.
    pub(crate) fn is_decided_by(&self, columns: &[usize], segments: &[Span]) -> bool {
        let others = || {
            self.tests
                .iter()
                .filter(|test| !columns.contains(&test.column) || test.semi_join_filter().is_some())
        };
        segments.iter().all(|&Span { part, .. }| {
            self.table.parts()[part].deleted.is_none()
                && others()
                    .all(|test| test.zone_map_match(&self.table, part) == ZoneMapMatch::Always)
        })
    }

    /// Of the columns that `is_wanted` accepts, the one whose conditions keep the fewest rows, with their estimated share.
    pub(crate) fn narrowest_column(
        &self,
        is_wanted: impl Fn(usize) -> bool,
    ) -> Result<Option<(usize, f64)>> {
        let mut spans = self.measured_parts();
        spans.iter_mut().for_each(|span| span.len = span.len.min(MEASURED_ROWS));
        let rows: usize = spans.iter().map(|span| span.len).sum();
        let mut narrowest: Option<(usize, f64)> = None;
        for test in self
            .tests
            .iter()
            .filter(|test| test.semi_join_filter().is_none() && is_wanted(test.column))
        {
            let mut mask = vec![1; rows];
            test.test_spans(&self.table, &spans, &mut mask)?;
            let share = count_kept(&mask) as f64 / rows as f64;
            narrowest =
                narrowest.filter(|(_, least)| *least <= share).or(Some((test.column, share)));
        }
        Ok(narrowest)
    }
}
