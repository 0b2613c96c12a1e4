//! A condition on one column, run on that column as it is stored.

use super::ranges::Ranges;
use super::text_test::TextTest;
use super::{Span, Verdict};
use crate::expr::Truth;
use crate::kernels::{clear_where_set, kept_rows};
use crate::{ColumnId, Expr, ExprKind};
use ballparkdb_catalog::{
    Address, Code, Column, Domain, Extent, Result, Table, Values, address, part_of, position_of,
    with_codes,
};

#[derive(Debug)]
pub struct ColumnTest {
    column: usize,
    values: ValueTest,
    nulls_pass: bool,
}

/// What is asked of the values that are not NULL.
#[derive(Debug)]
enum ValueTest {
    /// For `IS NULL` and `IS NOT NULL` on strings, which need not be read.
    Always(bool),
    Ordinals(Ranges),
    Text(TextTest),
}

impl ColumnTest {
    /// `None` if the condition has to be evaluated on fetched values.
    pub fn compile(condition: &Expr, table: &Table, columns: &[ColumnId]) -> Result<Option<Self>> {
        let &[id] = condition.columns().as_slice() else { return Ok(None) };
        let Some(column) = columns.iter().position(|&own| own == id) else { return Ok(None) };
        let is_null =
            |test: &Expr| matches!(&test.kind, ExprKind::IsNull(x) if x.as_column().is_some());
        let (values, for_null) = match (Domain::of(table.fields()[column].ty), &condition.kind) {
            (Some(domain), _) => match Ranges::of(condition, domain) {
                Some((ranges, for_null)) => (ValueTest::Ordinals(ranges), for_null),
                None => return Ok(None),
            },
            _ if condition.can_fail() || condition.is_volatile() => return Ok(None),
            _ if is_null(condition) => (ValueTest::Always(false), Truth::True),
            (_, ExprKind::Not(test)) if is_null(test) => (ValueTest::Always(true), Truth::False),
            _ => {
                let test = TextTest::new(condition.clone(), id, table, column)?;
                let for_null = test.truth_for_null()?;
                (ValueTest::Text(test), for_null)
            }
        };
        Ok(Some(Self { column, values, nulls_pass: for_null == Truth::True }))
    }

    /// Passes the values outside these ordinals.
    pub fn outside(column: usize, inner: (i128, i128)) -> Self {
        let values = ValueTest::Ordinals(Ranges::union([inner]).complement());
        Self { column, values, nulls_pass: false }
    }

    /// If it tests this numeric column: the ordinals that pass, and whether NULL does.
    pub fn ordinals_of(&self, column: usize) -> Option<(&Ranges, bool)> {
        let ValueTest::Ordinals(ranges) = &self.values else { return None };
        (self.column == column).then_some((ranges, self.nulls_pass))
    }

    /// Takes on another test of the same numeric column, so that one pass does both.
    pub fn absorb(&mut self, other: &Self) -> bool {
        match (&mut self.values, &other.values) {
            (ValueTest::Ordinals(own), ValueTest::Ordinals(more))
                if self.column == other.column =>
            {
                *own = own.intersection(more);
                self.nulls_pass &= other.nulls_pass;
                true
            }
            _ => false,
        }
    }

    pub fn is_on_text(&self) -> bool {
        matches!(self.values, ValueTest::Text(_))
    }

    #[inline]
    fn stored<'t>(&self, table: &'t Table, part: usize) -> &'t Column {
        table.parts()[part].segment.column(self.column)
    }

    /// In nanoseconds, judged by the first part.
    pub fn cost_per_row(&self, table: &Table) -> f64 {
        match table.parts().first().map(|_| &self.stored(table, 0).values) {
            Some(Values::Numbers { codes, .. }) => 0.05 * codes.width() as f64,
            Some(Values::Dictionary { codes, .. }) => [0.05, 0.4][usize::from(codes.width() > 1)],
            Some(Values::Text { .. }) if self.is_on_text() => 20.0,
            _ => 0.05,
        }
    }

    pub fn verdict(&self, table: &Table, part: usize) -> Verdict {
        let summary = &self.stored(table, part).summary;
        let uniform = |pass| if pass { Verdict::Always } else { Verdict::Never };
        let on_values = match (&self.values, &summary.extent) {
            (_, Extent::AllNull) => uniform(self.nulls_pass),
            (ValueTest::Always(pass), _) => uniform(*pass),
            (ValueTest::Ordinals(ranges), Extent::Ordinals { min, max }) => {
                ranges.verdict(*min, *max)
            }
            (ValueTest::Text(test), Extent::Text { min, max }) => test.verdict(part, min, max),
            _ => unreachable!("a test has its column's type"),
        };
        let nulls_agree = summary.null_count == 0 || on_values == uniform(self.nulls_pass);
        if nulls_agree { on_values } else { Verdict::Sometimes }
    }

    /// Starts loading short, scattered spans, which the processor would not see coming.
    pub fn prefetch(&self, table: &Table, spans: &[Span]) {
        for span in spans {
            let column = self.stored(table, span.part);
            (0..span.len.min(256)).step_by(64).for_each(|row| column.prefetch(span.start + row));
            column.prefetch(span.start + span.len - 1);
        }
    }

    /// Clears the mask for the span's rows that fail.
    pub fn test_span(&self, table: &Table, span: Span, mask: &mut [u8]) -> Result<()> {
        let Some(nulls) = &self.stored(table, span.part).nulls else {
            return self.test_span_values(table, span, mask);
        };
        if !self.nulls_pass {
            clear_where_set(nulls, span.start, mask);
            return self.test_span_values(table, span, mask);
        }
        let mut present = mask.to_vec();
        clear_where_set(nulls, span.start, &mut present);
        mask.iter_mut().zip(&present).for_each(|(keep, present)| *keep ^= present);
        self.test_span_values(table, span, &mut present)?;
        mask.iter_mut().zip(&present).for_each(|(keep, passed)| *keep |= passed);
        Ok(())
    }

    fn test_span_values(&self, table: &Table, span: Span, mask: &mut [u8]) -> Result<()> {
        let rows = span.start..span.start + span.len;
        match (&self.values, &self.stored(table, span.part).values) {
            (ValueTest::Always(pass), _) => {
                mask.iter_mut().for_each(|keep| *keep &= u8::from(*pass))
            }
            (ValueTest::Ordinals(ranges), Values::Numbers { base, codes, .. }) => {
                with_codes!(codes, codes => ranges.test_codes(&codes[rows], *base, mask));
            }
            (ValueTest::Text(test), stored) => match (test.codes(span.part, span.len)?, stored) {
                (Some(set), Values::Dictionary { codes, .. }) => with_codes!(codes, codes => {
                    if set.ranges.is_short() {
                        set.ranges.test_codes(&codes[rows], 0, mask);
                    } else {
                        let passes = codes[rows].iter().map(|code| set.mask[code.widen() as usize]);
                        mask.iter_mut().zip(passes).for_each(|(keep, passes)| *keep &= passes);
                    }
                }),
                _ => {
                    let address_of = |row| address(span.part, span.start + row);
                    self.test_strings(test, table, &kept_rows(mask), address_of, mask)?;
                }
            },
            _ => unreachable!("a test has its column's type"),
        }
        Ok(())
    }

    /// Reads the strings of the listed rows of the mask, and tests each.
    fn test_strings(
        &self,
        test: &TextTest,
        table: &Table,
        rows: &[u32],
        address_of: impl Fn(usize) -> Address,
        mask: &mut [u8],
    ) -> Result<()> {
        if !rows.is_empty() {
            let addresses: Vec<Address> =
                rows.iter().map(|&row| address_of(row as usize)).collect();
            let passes = test.mask(table.gather(self.column, &addresses))?;
            rows.iter().zip(passes).for_each(|(&row, passes)| mask[row as usize] = passes);
        }
        Ok(())
    }

    /// Clears the mask for the scattered rows that fail.
    pub fn test_rows(&self, table: &Table, rows: &[Address], mask: &mut [u8]) -> Result<()> {
        let open = kept_rows(mask);
        for row in open.iter().map(|&index| rows[index as usize]) {
            self.stored(table, part_of(row)).prefetch(position_of(row));
        }
        let mut unread = Vec::new();
        for index in open {
            let row = rows[index as usize];
            let (column, position) = (self.stored(table, part_of(row)), position_of(row));
            let passes = match (&self.values, &column.values) {
                _ if column.is_null(position) => self.nulls_pass,
                (ValueTest::Always(pass), _) => *pass,
                (ValueTest::Ordinals(ranges), Values::Numbers { base, codes, .. }) => {
                    ranges.contains(base.wrapping_add_unsigned(codes.get(position)))
                }
                (ValueTest::Text(test), stored) => match (test.codes(part_of(row), 1)?, stored) {
                    (Some(set), Values::Dictionary { codes, .. }) => {
                        set.mask[codes.get(position) as usize] != 0
                    }
                    _ => {
                        unread.push(index);
                        true
                    }
                },
                _ => unreachable!("a test has its column's type"),
            };
            mask[index as usize] = passes.into();
        }
        match &self.values {
            ValueTest::Text(test) => self.test_strings(test, table, &unread, |at| rows[at], mask),
            _ => Ok(()),
        }
    }
}
