//! Table scans.
//!
//! A scan takes over the conditions that read a single column, and runs them on that column's stored codes,
//! without decoding. Each segment's zone map is checked first, so a segment is skipped if no row can pass, and
//! is not tested if every row does. The scan yields the addresses of the rows that pass, and later operators
//! fetch the columns that they need.
//!
//! A table's *part* is one segment together with its bitmap of deleted rows. A row's *position* is where it is
//! stored in its shuffled segment, and its *offset* is its number there in load order.

mod blocks;
mod bounds;
mod by_column;
mod column_test;
mod draw;
mod load_order;
mod lookup;
mod morsel_source;
mod ranges;
mod search;
mod semi_join_filter;
mod slabs;
mod statistics;
mod systematic;
mod text_test;

pub use blocks::BlockScan;
pub(crate) use blocks::{BlockSource, RangeSample};
pub(crate) use draw::{BlockDraw, Piece, RowDraw};
pub(crate) use load_order::LoadOrderSource;
pub(crate) use morsel_source::{
    AddressSource, Batches, MorselSource, RangeSource, RowsSource, SpanSource, chunk_batches,
};
pub use semi_join_filter::SemiJoinFilter;

use crate::Few;
use crate::cost;
use crate::kernels::{clear_where_set, count_kept, kept_rows};
use crate::limits::BATCH_ROWS;
use crate::{Batch, ColumnId, ColumnSet, Expr, Operator, Pipeline};
use ballparkdb_catalog::{Address, Result, Table, address};
use column_test::ColumnTest;
use statistics::ScanStatistics;
use std::ops::Range;
use std::sync::Arc;

/// A run of adjacent positions in one part of a table.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Span {
    pub part: usize,
    pub start: usize,
    pub len: usize,
}

impl Span {
    pub fn rows(&self) -> Range<usize> {
        self.start..self.start + self.len
    }
}

/// Pairs each span with its piece of a mask that covers all the spans end to end.
fn masks_of<'a>(
    spans: &'a [Span],
    mut mask: &'a mut [u8],
) -> impl Iterator<Item = (&'a Span, &'a mut [u8])> {
    spans.iter().map(move |span| (span, mask.split_off_mut(..span.len).expect("it is covered")))
}

/// Whether a segment's rows pass a condition, as far as its zone map can tell. In this order, `AND` is the
/// minimum and `OR` is the maximum.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum ZoneMapMatch {
    Never,
    Sometimes,
    Always,
}

/// One use of a table in a plan, with the conditions that run on its stored codes.
#[derive(Clone, Debug)]
pub struct TableScan {
    pub table: Arc<Table>,
    /// The table's name or alias in the query.
    pub name: Arc<str>,
    /// The column of row addresses that the scan yields.
    pub address: ColumnId,
    /// The column that numbers the rows of a sample, so that a joined row can be traced to the sampled row that
    /// it came from.
    pub origin: ColumnId,
    /// The id of each of the table's columns. The ids are in ascending order.
    columns: Arc<[ColumnId]>,
    /// The conditions that were compiled into `tests`.
    pub(crate) conditions: Vec<Expr>,
    /// The tests that a row must pass. The cheapest come first, because costly ones skip the rows that have
    /// already failed.
    tests: Few<Arc<ColumnTest>>,
    /// Groups of tests that leave rows out. A row is left out if it passes every test in any one group.
    excluded: Vec<Arc<[ColumnTest]>>,
    /// The addresses of further rows that are left out, in ascending order.
    left_out: Option<Arc<[Address]>>,
    /// For each part, what its zone maps say about `tests`.
    zone_map_matches: Few<ZoneMapMatch, 16>,
    planned_for: ScanStatistics,
}

impl TableScan {
    /// Makes a scan, and removes from `conditions` those that it can run on stored codes. `columns` gives the
    /// id of each of the table's columns.
    pub fn new(
        table: Arc<Table>,
        name: Arc<str>,
        [address, origin]: [ColumnId; 2],
        columns: Arc<[ColumnId]>,
        conditions: &mut Vec<Expr>,
    ) -> Result<Self> {
        let mut tests = Few::<ColumnTest, 1>::new();
        let mut taken = Vec::with_capacity(conditions.len());
        for condition in std::mem::take(conditions) {
            let Some(test) = ColumnTest::compile(&condition, &table, &columns)? else {
                conditions.push(condition);
                continue;
            };
            if !tests.iter_mut().any(|earlier| earlier.absorb(&test)) {
                tests.push(test);
            }
            taken.push(condition);
        }
        tests.sort_by(|a, b| a.cost_per_row(&table).total_cmp(&b.cost_per_row(&table)));
        let zone_map_match = |part: usize| match table.parts()[part].live_rows() {
            0 => ZoneMapMatch::Never,
            _ => tests
                .iter()
                .map(|test| test.zone_map_match(&table, part))
                .min()
                .unwrap_or(ZoneMapMatch::Always),
        };
        let zone_map_matches = (0..table.parts().len()).map(zone_map_match).collect();
        let tests = tests.into_iter().map(Arc::new).collect();
        let excluded = Vec::new();
        let mut scan = Self {
            table,
            name,
            address,
            origin,
            columns,
            conditions: taken,
            tests,
            excluded,
            left_out: None,
            zone_map_matches,
            planned_for: ScanStatistics::default(),
        };
        scan.planned_for.passes_all = scan.passes_all();
        scan.planned_for.stored_rows = scan.table.stored_rows();
        scan.planned_for.candidate_rows = scan.candidate_rows();
        Ok(scan)
    }

    /// Makes the same scan of another version of the table, with these conditions in place of its own and with no
    /// semi-join filters. Returns `None` if a condition cannot run on that version's stored codes.
    pub(crate) fn recompiled(&self, table: Arc<Table>, mut conditions: Vec<Expr>) -> Option<Self> {
        let ids = [self.address, self.origin];
        let name = Arc::clone(&self.name);
        let scan = Self::new(table, name, ids, Arc::clone(&self.columns), &mut conditions).ok()?;
        conditions.is_empty().then_some(Self { planned_for: self.planned_for, ..scan })
    }

    /// Returns a copy of the scan that also drops rows whose value in an integer column is certainly not among
    /// the filter's keys.
    #[must_use]
    pub fn through(&self, semi_join_filter: Arc<SemiJoinFilter>, column: usize) -> Self {
        let mut scan = self.clone();
        let test = ColumnTest::of_semi_join_filter(column, semi_join_filter);
        let cost = |test: &ColumnTest| test.cost_per_row(&self.table);
        let place = scan.tests.partition_point(|other| cost(other) <= cost(&test));
        scan.tests.insert(place, test.into());
        scan.zone_map_matches.iter_mut().for_each(|zone_map_match| {
            *zone_map_match = ZoneMapMatch::Sometimes.min(*zone_map_match)
        });
        scan
    }

    /// Returns the scan's semi-join filters, each with the column that it tests.
    pub(crate) fn semi_join_filters(
        &self,
    ) -> impl Iterator<Item = (&Arc<SemiJoinFilter>, ColumnId)> {
        let semi_join_filters = self.tests.iter().filter_map(|test| test.semi_join_filter());
        semi_join_filters.map(|(semi_join_filter, column)| (semi_join_filter, self.columns[column]))
    }

    /// Returns the index in the table of the column with this id.
    pub fn place_of(&self, column: ColumnId) -> Option<usize> {
        self.columns.binary_search(&column).ok()
    }

    /// Makes the scan leave out the rows that meet all these conditions. Returns false, and changes nothing, if
    /// any of them cannot run on stored codes.
    pub(crate) fn exclude(&mut self, conditions: &[Expr]) -> Result<bool> {
        let compile = |condition| ColumnTest::compile(condition, &self.table, &self.columns);
        let tests: Option<Arc<[_]>> = conditions.iter().map(compile).collect::<Result<_>>()?;
        self.excluded.extend(tests.clone());
        Ok(tests.is_some())
    }

    /// Returns a copy of the scan that leaves out the rows at these ascending addresses.
    #[must_use]
    pub(crate) fn leaving_out(&self, rows: &Arc<[Address]>) -> Self {
        Self { left_out: Some(Arc::clone(rows)), ..self.clone() }
    }

    /// Returns the same scan with one more condition, if that can run on stored codes.
    pub(crate) fn also_requiring(&self, condition: Expr) -> Option<Self> {
        self.recompiled(Arc::clone(&self.table), [&self.conditions[..], &[condition]].concat())
    }

    /// Clears the mask for the rows that are excluded. `run` applies one test to a copy of the mask.
    fn apply_exclusions(
        &self,
        mask: &mut [u8],
        run: impl Fn(&ColumnTest, &mut [u8]) -> Result<()>,
    ) -> Result<()> {
        for tests in &self.excluded {
            let mut left_out = mask.to_vec();
            tests.iter().try_for_each(|test| run(test, &mut left_out))?;
            mask.iter_mut().zip(left_out).for_each(|(keep, left_out)| *keep ^= left_out);
        }
        Ok(())
    }

    pub(crate) fn zone_map_match(&self, part: usize) -> ZoneMapMatch {
        self.zone_map_matches[part]
    }

    /// Returns the span of all the rows in a part.
    pub(crate) fn whole(&self, part: usize) -> Span {
        Span { part, start: 0, len: self.table.parts()[part].segment.rows() }
    }

    /// Returns the parts that the zone maps do not rule out, each as one span.
    pub(crate) fn candidates(&self) -> impl Iterator<Item = Span> {
        let parts = (0..self.zone_map_matches.len())
            .filter(|&part| self.zone_map_match(part) != ZoneMapMatch::Never);
        parts.map(|part| self.whole(part))
    }

    /// Returns the candidates that the scan's semi-join filters, which must have been filled, do not rule out.
    pub(crate) fn filtered_candidates(&self) -> Vec<Span> {
        let is_ruled_out =
            |span| self.tests.iter().any(|test| test.is_filter_that_rules_out(&self.table, span));
        self.candidates().filter(|&span| !is_ruled_out(span)).collect()
    }

    /// Returns the number of stored rows in the parts that the zone maps do not rule out.
    pub fn candidate_rows(&self) -> u64 {
        self.candidates().map(|span| span.len as u64).sum()
    }

    /// Tests whether any segment would have to be sampled. The tail is always read in full. If rows are
    /// `only_counted`, a segment in which every row passes is counted from its zone map.
    pub fn has_rows_to_draw(&self, only_counted: bool) -> bool {
        self.candidates().any(|Span { part, .. }| {
            let is_counted = only_counted && self.zone_map_match(part) == ZoneMapMatch::Always;
            !is_counted && !self.table.parts()[part].segment.is_tail()
        })
    }

    /// Tests whether every stored row passes: there are no tests, no exclusions and no deleted rows.
    pub(crate) fn passes_all(&self) -> bool {
        self.tests.is_empty()
            && self.excluded.is_empty()
            && self.left_out.is_none()
            && self.table.parts().iter().all(|part| part.deleted.is_none())
    }

    pub fn test_count(&self) -> usize {
        self.tests.len()
    }

    /// Returns the estimated time to test one row in a long sequential read, in nanoseconds.
    pub fn cost_per_row(&self) -> f64 {
        let tests = self.all_tests();
        cost::SCANNED_ROW + tests.map(|test| test.cost_per_row(&self.table)).sum::<f64>()
    }

    fn all_tests(&self) -> impl Iterator<Item = &ColumnTest> {
        let excluding = self.excluded.iter().flat_map(|tests| &tests[..]);
        self.tests.iter().map(|test| &**test).chain(excluding)
    }

    fn prefetch(&self, spans: &[Span]) {
        self.all_tests().for_each(|test| test.prefetch(&self.table, spans));
    }

    /// Tells the system which blocks of a file the pipeline `reader` is about to need for these spans, so that the disk can
    /// read them all at once.
    fn announce(&self, spans: &[Span], reader: &Pipeline) {
        let fetched = reader.operators.iter().flat_map(|operator| match operator {
            Operator::Fetch { address, columns, .. } if *address == self.address => &columns[..],
            _ => &[],
        });
        for column in self.all_tests().map(|test| test.column).chain(fetched.map(|column| column.1))
        {
            spans.iter().for_each(|span| self.table.will_need(span.part, column, span.rows()));
        }
    }

    /// Tests the rows of some spans, and returns one mask that covers the spans end to end.
    fn mask_spans(&self, spans: &[Span]) -> Result<Vec<u8>> {
        let mut mask = vec![1; spans.iter().map(|span| span.len).sum()];
        for (span, mask) in masks_of(spans, &mut mask) {
            if let Some(deleted) = &self.table.parts()[span.part].deleted {
                clear_where_set(deleted, span.start, mask);
            }
            if let Some(left_out) = &self.left_out {
                let first = address(span.part, span.start);
                let later = left_out[left_out.partition_point(|&row| row < first)..].iter();
                let inside =
                    later.map(|&row| (row - first) as usize).take_while(|&at| at < span.len);
                inside.for_each(|at| mask[at] = 0);
            }
        }
        if spans.iter().any(|span| self.zone_map_match(span.part) != ZoneMapMatch::Always) {
            for is_quick in [true, false] {
                let mut tests = self
                    .tests
                    .iter()
                    .filter(|test| test.is_quick_filter(&self.table, spans) == is_quick);
                tests.try_for_each(|test| test.test_spans(&self.table, spans, &mut mask))?;
            }
        }
        self.apply_exclusions(&mut mask, |test, mask| test.test_spans(&self.table, spans, mask))?;
        Ok(mask)
    }

    /// Tests the rows of some spans, and adds those that pass to `passed`. The spans' rows have consecutive
    /// origins from `first_origin`.
    fn read_spans(&self, spans: &[Span], first_origin: usize, passed: &mut Passed) -> Result<()> {
        passed.add(&self.mask_spans(spans)?, first_origin, |mut kept, addresses| {
            let mut end = 0;
            for span in spans {
                let shift = address(span.part, span.start) - end as i64;
                end += span.len;
                let (inside, later) =
                    kept.split_at(kept.partition_point(|&row| (row as usize) < end));
                addresses.extend(inside.iter().map(|&row| shift + i64::from(row)));
                kept = later;
            }
        });
        Ok(())
    }

    /// Tests rows at arbitrary addresses, and returns their mask.
    pub(crate) fn mask_rows(&self, rows: &[Address]) -> Result<Vec<u8>> {
        let mut mask = vec![1; rows.len()];
        if self.table.parts().iter().any(|part| part.deleted.is_some()) {
            mask.iter_mut()
                .zip(rows)
                .for_each(|(keep, &row)| *keep = self.table.is_live(row).into());
        }
        if let Some(left_out) = &self.left_out {
            mask.iter_mut()
                .zip(rows)
                .for_each(|(keep, row)| *keep &= u8::from(left_out.binary_search(row).is_err()));
        }
        self.tests.iter().try_for_each(|test| test.test_rows(&self.table, rows, &mut mask))?;
        self.apply_exclusions(&mut mask, |test, mask| test.test_rows(&self.table, rows, mask))?;
        Ok(mask)
    }

    /// Returns a batch of the rows at these addresses that pass. The addresses have consecutive origins from
    /// `first_origin`.
    fn read_rows(
        &self,
        rows: &[Address],
        first_origin: usize,
        wanted: &ColumnSet,
    ) -> Result<Batch> {
        let mut passed = Passed::new(self, wanted);
        passed.add(&self.mask_rows(rows)?, first_origin, |kept, addresses| {
            addresses.extend(kept.iter().map(|&row| rows[row as usize]));
        });
        Ok(passed.into_batch(self))
    }
}

/// The rows that have passed a scan so far. Their addresses and origins are kept only if the pipeline needs
/// them.
struct Passed {
    rows: usize,
    addresses: Option<Vec<Address>>,
    origins: Option<Vec<i64>>,
}

impl Passed {
    fn new(scan: &TableScan, wanted: &ColumnSet) -> Self {
        let [addresses, origins] = [scan.address, scan.origin]
            .map(|id| wanted.contains(id).then(|| Vec::with_capacity(BATCH_ROWS)));
        Self { rows: 0, addresses, origins }
    }

    /// Adds the rows that a mask keeps. `locate` is given their indexes in the mask, and appends their
    /// addresses.
    #[inline]
    fn add(
        &mut self,
        mask: &[u8],
        first_origin: usize,
        locate: impl FnOnce(&[u32], &mut Vec<Address>),
    ) {
        if self.addresses.is_none() && self.origins.is_none() {
            self.rows += count_kept(mask);
            return;
        }
        let kept = kept_rows(mask);
        self.rows += kept.len();
        if let Some(addresses) = &mut self.addresses {
            locate(&kept, addresses);
        }
        if let Some(origins) = &mut self.origins {
            origins.extend(kept.iter().map(|&row| first_origin as i64 + i64::from(row)));
        }
    }

    fn into_batch(self, scan: &TableScan) -> Batch {
        let columns = [(scan.address, self.addresses), (scan.origin, self.origins)].into_iter();
        let columns = columns.filter_map(|(id, values)| Some((id, values?.into())));
        Batch::new(self.rows, columns.collect())
    }
}
