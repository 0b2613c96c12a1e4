//! The statistics by which the planner costs a scan, and the test of whether they have since moved.
//!
//! A scan remembers the figures that its plan was chosen for. When a prepared plan is rebound to newer tables or other
//! parameters, the figures are taken again, and the statement is planned afresh if they differ by much.

use super::column_test::ColumnTest;
use super::ranges::Ranges;
use super::{Span, TableScan};
use crate::estimate::unless_interrupted;
use crate::kernels::count_kept;
use crate::limits::{ROW_COUNT_TOLERANCE, SELECTIVITY_TOLERANCE};
use ballparkdb_catalog::{Address, Result, address};

/// Selectivity is measured on this many rows, taken from at most this many segments.
const MEASURED_ROWS: usize = 512;
const MEASURED_PARTS: usize = 4;

/// What the planner knew about a scan.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct ScanStatistics {
    pub stored_rows: u64,
    /// The stored rows that the zone maps do not rule out.
    pub candidate_rows: u64,
    /// Whether every stored row passes, with none deleted. A join then counts its matches and does not list them, so
    /// this decides whether it has a cap.
    pub passes_all: bool,
    /// The share of the candidates that pass, if the planner asked for it.
    pub selectivity: Option<f64>,
}

fn is_within(factor: f64, a: f64, b: f64) -> bool {
    a <= factor * b && b <= factor * a
}

/// The share of its rows that a mask keeps. If it keeps none, the true share is still unlikely to be zero.
fn kept_share(mask: &[u8]) -> f64 {
    (count_kept(mask) as f64).max(0.5) / mask.len().max(1) as f64
}

impl TableScan {
    /// Estimates the share of the candidate rows that pass, and records that the plan depends on it.
    pub fn measure_selectivity(&mut self) -> Result<f64> {
        Ok(*self.planned_for.selectivity.insert(self.selectivity()?))
    }

    /// Tests the first rows of a few segments. Segments are shuffled, so those rows are a random sample. It is always
    /// the same sample, so plans are repeatable.
    pub fn selectivity(&self) -> Result<f64> {
        if self.passes_all() {
            return Ok(1.0);
        }
        // If the deadline passes while the rows are read, the plan is still needed for its certain bounds.
        let mask = unless_interrupted(self.mask_spans(&self.measured_spans()))?;
        Ok(mask.map_or(1.0, |mask| kept_share(&mask)))
    }

    /// The few segments, evenly spaced among the candidates, on whose first rows conditions are measured.
    pub(super) fn measured_parts(&self) -> Vec<Span> {
        let step = self.candidates().count().div_ceil(MEASURED_PARTS).max(1);
        self.candidates().step_by(step).collect()
    }

    fn measured_spans(&self) -> Vec<Span> {
        let mut spans = self.measured_parts();
        let len = MEASURED_ROWS / spans.len().max(1);
        spans.iter_mut().for_each(|span| span.len = span.len.min(len));
        spans
    }

    /// Returns those of the rows that [`Self::selectivity`] tests that pass, and their share.
    pub(crate) fn surveyed_rows(&self) -> Result<(Vec<Address>, f64)> {
        let spans = self.measured_spans();
        let mask = self.mask_spans(&spans)?;
        let rows = spans.iter().flat_map(|span| span.rows().map(|row| address(span.part, row)));
        let passing = rows.zip(&mask).filter(|(_, keep)| **keep != 0).map(|(row, _)| row);
        Ok((passing.collect(), kept_share(&mask)))
    }

    /// Estimates the share that pass among the candidate rows whose ordinal in a numeric column is in `min..=max`. It
    /// looks at up to `most` rows, and returns `None` if none of those is in the range.
    pub fn selectivity_within(
        &self,
        column: usize,
        (min, max): (i128, i128),
        most: usize,
    ) -> Result<Option<f64>> {
        let range = ColumnTest::among(column, Ranges::union([(min, max)]));
        let parts = self.measured_parts();
        let mut inside = 0;
        let mut passing = 0;
        for part in &parts {
            let spans = [Span { len: part.len.min(most / parts.len()), ..*part }];
            let mut mask = vec![1; spans[0].len];
            range.test_spans(&self.table, &spans, &mut mask)?;
            inside += count_kept(&mask);
            self.tests
                .iter()
                .try_for_each(|test| test.test_spans(&self.table, &spans, &mut mask))?;
            passing += count_kept(&mask);
        }
        Ok((inside > 0).then(|| (passing as f64).max(0.5) / inside as f64))
    }

    /// Whether the scan's size or selectivity is now so far from what was planned for that another plan may be better.
    pub(crate) fn have_statistics_moved(&self) -> bool {
        let ScanStatistics { stored_rows, candidate_rows, passes_all, selectivity } =
            self.planned_for;
        let has_as_many =
            |old: u64, new: u64| is_within(ROW_COUNT_TOLERANCE, old as f64, new as f64);
        let is_as_selective =
            |old| self.selectivity().is_ok_and(|new| is_within(SELECTIVITY_TOLERANCE, old, new));
        !(passes_all == self.passes_all()
            && has_as_many(stored_rows, self.table.stored_rows())
            && has_as_many(candidate_rows, self.candidate_rows())
            && selectivity.is_none_or(is_as_selective))
    }
}
