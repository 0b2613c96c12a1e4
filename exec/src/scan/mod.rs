//! Reading a table: conditions on one column run on its stored codes, and what passes comes out as
//! row addresses.

mod bounds;
mod column_test;
mod draw;
mod feed;
mod load_order;
mod lookup;
mod ranges;
mod text_test;

pub(crate) use draw::{BlockDraw, Piece, RowDraw};
pub(crate) use feed::{AddressFeed, Feed, RangeFeed, RowsFeed, SpanFeed};
pub(crate) use load_order::LoadOrderFeed;

use crate::kernels::{clear_where_set, count_kept, kept_rows};
use crate::{Batch, ColumnId, ColumnSet, Expr};
use ballparkdb_catalog::{Address, Result, Table, address};
use column_test::ColumnTest;
use std::sync::Arc;

/// Adjacent positions in one part.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Span {
    pub part: usize,
    pub start: usize,
    pub len: usize,
}

/// What a segment's summaries say about whether its rows pass a condition.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Verdict {
    Never,
    Sometimes,
    Always,
}

/// One use of a table in a plan, with the conditions that run on its codes.
#[derive(Clone, Debug)]
pub struct TableScan {
    pub table: Arc<Table>,
    /// What the query calls the table.
    pub name: String,
    /// The column of row addresses that the scan yields.
    pub address: ColumnId,
    /// The column that numbers the rows of a sample, so that a joined row knows which it came from.
    pub origin: ColumnId,
    /// Names the table's columns.
    columns: Vec<ColumnId>,
    /// The conditions behind `tests`.
    pub(crate) conditions: Vec<Expr>,
    tests: Arc<[ColumnTest]>,
    /// A row that passes every test of one of these is left out.
    excluded: Vec<Arc<[ColumnTest]>>,
    /// For each part.
    verdicts: Vec<Verdict>,
}

impl TableScan {
    /// Takes from `conditions` those that it can run on codes. `columns` names the table's columns.
    pub fn new(
        table: Arc<Table>,
        name: String,
        [address, origin]: [ColumnId; 2],
        columns: &[ColumnId],
        conditions: &mut Vec<Expr>,
    ) -> Result<Self> {
        let (mut tests, mut taken) = (Vec::<ColumnTest>::new(), Vec::new());
        for condition in std::mem::take(conditions) {
            let Some(test) = ColumnTest::compile(&condition, &table, columns)? else {
                conditions.push(condition);
                continue;
            };
            if !tests.iter_mut().any(|earlier| earlier.absorb(&test)) {
                tests.push(test);
            }
            taken.push(condition);
        }
        // Strings last: they may have to be read, and then only for the rows that are left.
        tests.sort_by_key(ColumnTest::is_on_text);
        let verdict = |part: usize| match table.parts()[part].live_rows() {
            0 => Verdict::Never,
            _ => {
                tests.iter().map(|test| test.verdict(&table, part)).min().unwrap_or(Verdict::Always)
            }
        };
        let verdicts = (0..table.parts().len()).map(verdict).collect();
        let (columns, tests, excluded) = (columns.into(), tests.into(), Vec::new());
        Ok(Self {
            table,
            name,
            address,
            origin,
            columns,
            conditions: taken,
            tests,
            excluded,
            verdicts,
        })
    }

    /// The place in the table of one of its columns.
    pub fn place_of(&self, column: ColumnId) -> Option<usize> {
        self.columns.iter().position(|&own| own == column)
    }

    /// Leaves out the rows that meet all these conditions, if they can run on codes; if not, says so.
    pub(crate) fn exclude(&mut self, conditions: &[Expr]) -> Result<bool> {
        let compile = |condition| ColumnTest::compile(condition, &self.table, &self.columns);
        let tests: Option<Arc<[_]>> = conditions.iter().map(compile).collect::<Result<_>>()?;
        self.excluded.extend(tests.clone());
        Ok(tests.is_some())
    }

    /// Clears the mask for the excluded rows. `run` applies one test to a copy of it.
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

    pub(crate) fn verdict(&self, part: usize) -> Verdict {
        self.verdicts[part]
    }

    pub(crate) fn whole(&self, part: usize) -> Span {
        Span { part, start: 0, len: self.table.parts()[part].segment.rows() }
    }

    /// The parts that may hold a passing row.
    pub(crate) fn candidates(&self) -> impl Iterator<Item = Span> {
        let parts = (0..self.verdicts.len()).filter(|&part| self.verdict(part) != Verdict::Never);
        parts.map(|part| self.whole(part))
    }

    /// The rows in segments that are not ruled out.
    pub fn candidate_rows(&self) -> u64 {
        self.candidates().map(|span| span.len as u64).sum()
    }

    /// Whether every stored row passes.
    pub(crate) fn passes_all(&self) -> bool {
        self.tests.is_empty()
            && self.excluded.is_empty()
            && self.table.parts().iter().all(|part| part.deleted.is_none())
    }

    pub fn test_count(&self) -> usize {
        self.tests.len()
    }

    /// The estimated time to test a row in a long sequential read, in nanoseconds.
    pub fn cost_per_row(&self) -> f64 {
        let tests = self.tests.iter().chain(self.excluded.iter().flat_map(|tests| &tests[..]));
        0.02 + tests.map(|test| test.cost_per_row(&self.table)).sum::<f64>()
    }

    /// The share of the candidate rows that pass, from the first rows of a few segments. They are a
    /// random sample, and always the same one, so plans are repeatable.
    pub fn selectivity(&self) -> Result<f64> {
        const PARTS: usize = 4;
        const ROWS: usize = 512;
        if self.passes_all() {
            return Ok(1.0);
        }
        let candidates: Vec<Span> = self.candidates().collect();
        let spread = candidates.iter().step_by(candidates.len().div_ceil(PARTS).max(1));
        let len = ROWS / spread.len().max(1);
        let spans: Vec<Span> =
            spread.map(|span| Span { len: span.len.min(len), ..*span }).collect();
        let mask = self.mask_spans(&spans)?;
        Ok((count_kept(&mask) as f64).max(0.5) / mask.len().max(1) as f64)
    }

    /// The mask of the spans' rows, end to end.
    fn mask_spans(&self, spans: &[Span]) -> Result<Vec<u8>> {
        if spans.len() > 1 {
            self.tests.iter().for_each(|test| test.prefetch(&self.table, spans));
        }
        let mut mask = vec![1; spans.iter().map(|span| span.len).sum()];
        let mut rest = &mut mask[..];
        for &span in spans {
            let mask = rest.split_off_mut(..span.len).expect("the mask covers every span");
            if let Some(deleted) = &self.table.parts()[span.part].deleted {
                clear_where_set(deleted, span.start, mask);
            }
            if self.verdict(span.part) != Verdict::Always {
                self.tests.iter().try_for_each(|test| test.test_span(&self.table, span, mask))?;
            }
        }
        self.apply_exclusions(&mut mask, |test, mut rest| {
            spans.iter().try_for_each(|&span| {
                let mask = rest.split_off_mut(..span.len).expect("the mask covers every span");
                test.test_span(&self.table, span, mask)
            })
        })?;
        Ok(mask)
    }

    /// The passing rows of some spans, which are numbered as a sample from `first_origin`.
    pub(crate) fn read_spans(
        &self,
        spans: &[Span],
        first_origin: usize,
        wanted: &ColumnSet,
    ) -> Result<Batch> {
        let mask = self.mask_spans(spans)?;
        Ok(self.emit(&mask, first_origin, wanted, |kept| {
            let (mut addresses, mut rest, mut end) = (Vec::with_capacity(kept.len()), kept, 0);
            for span in spans {
                let shift = address(span.part, span.start) - end as i64;
                end += span.len;
                let (inside, later) =
                    rest.split_at(rest.partition_point(|&row| (row as usize) < end));
                addresses.extend(inside.iter().map(|&row| shift + i64::from(row)));
                rest = later;
            }
            addresses
        }))
    }

    /// The mask of scattered rows.
    pub(crate) fn mask_rows(&self, rows: &[Address]) -> Result<Vec<u8>> {
        let mut mask = vec![1; rows.len()];
        if self.table.parts().iter().any(|part| part.deleted.is_some()) {
            mask.iter_mut()
                .zip(rows)
                .for_each(|(keep, &row)| *keep = self.table.is_live(row).into());
        }
        self.tests.iter().try_for_each(|test| test.test_rows(&self.table, rows, &mut mask))?;
        self.apply_exclusions(&mut mask, |test, mask| test.test_rows(&self.table, rows, mask))?;
        Ok(mask)
    }

    /// As [`Self::read_spans`], for scattered rows.
    pub(crate) fn read_rows(
        &self,
        rows: &[Address],
        first_origin: usize,
        wanted: &ColumnSet,
    ) -> Result<Batch> {
        let pick = |kept: &[u32]| kept.iter().map(|&row| rows[row as usize]).collect();
        Ok(self.emit(&self.mask_rows(rows)?, first_origin, wanted, pick))
    }

    fn emit(
        &self,
        mask: &[u8],
        first_origin: usize,
        wanted: &ColumnSet,
        addresses: impl FnOnce(&[u32]) -> Vec<Address>,
    ) -> Batch {
        if wanted.as_slice().is_empty() {
            return Batch::of(count_kept(mask));
        }
        let kept = kept_rows(mask);
        let mut batch = Batch::of(kept.len());
        if wanted.contains(self.address) {
            batch = batch.with(self.address, addresses(&kept).into());
        }
        if wanted.contains(self.origin) {
            let origins = kept.iter().map(|&row| first_origin as i64 + i64::from(row));
            batch = batch.with(self.origin, origins.collect::<Vec<_>>().into());
        }
        batch
    }
}
