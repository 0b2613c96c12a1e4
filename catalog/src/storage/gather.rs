//! Reading a column's values at given addresses.

use super::table::by_part;
use super::{Address, Code, Codes, Column, Table, Values, part_of, position_of};
use crate::limits::PREFETCH_DISTANCE;
use crate::{Data, Physical, Strings, Vector, with_codes};
use std::sync::Arc;

/// Runs in one part that are shorter than this do not repay being read one at a time.
const SHORT_RUN: usize = 16;

impl Column {
    /// Appends the rows at these addresses, which are all in this column's segment.
    #[inline]
    fn gather(&self, rows: &[Address], out: &mut Vector) {
        let positions = || rows.iter().map(|&row| position_of(row));
        let before = out.len();
        match (&self.nulls, &mut out.nulls) {
            (Some(stored), nulls) => nulls
                .get_or_insert_with(|| vec![false; before])
                .extend(positions().map(|position| stored.get(position))),
            (None, Some(nulls)) => nulls.resize(before + rows.len(), false),
            (None, None) => {}
        }
        match (&self.values, &mut out.data) {
            (&Values::Numbers { domain, base, ref codes }, out) => with_codes!(codes, codes => {
                let ordinals = positions().map(|at| base.wrapping_add_unsigned(codes[at].widen()));
                match out {
                    Data::Int(out) => out.extend(ordinals.map(|ordinal| ordinal as i64)),
                    Data::Wide(out) => out.extend(ordinals),
                    Data::Float(out) => out.extend(ordinals.map(|o| domain.float_value(o as i64))),
                    Data::Bytes(_) => unreachable!("numbers gathered as strings"),
                }
            }),
            (Values::Dictionary { dictionary, codes }, Data::Bytes(out)) => {
                with_codes!(codes, codes => {
                    out.extend_coded(dictionary.entries(), positions().map(|at| codes[at].widen() as u16));
                });
            }
            (Values::Text { offsets, bytes }, Data::Bytes(out)) => {
                with_codes!(offsets, offsets => {
                    let offset = |at: usize| offsets[at].widen() as usize;
                    positions().for_each(|at| bytes.prefetch(offset(at)));
                    positions().for_each(|at| out.push(&bytes.as_slice()[offset(at)..offset(at + 1)]));
                })
            }
            _ => unreachable!("strings gathered as numbers"),
        }
    }
}

/// Maps each row's code, given with what is kept for its part. Later rows load meanwhile, so that their
/// cache misses overlap.
#[inline]
fn map_scattered<P, T>(
    parts: &[(&Codes, P)],
    rows: &[Address],
    map: impl Fn(&P, u128) -> T,
) -> Vec<T> {
    let prefetch = |&row: &Address| parts[part_of(row)].0.prefetch(position_of(row));
    rows.iter().take(PREFETCH_DISTANCE).for_each(prefetch);
    let read = |(index, &row): (usize, &Address)| {
        if let Some(later) = rows.get(index + PREFETCH_DISTANCE) {
            prefetch(later);
        }
        let (codes, kept) = &parts[part_of(row)];
        map(kept, codes.get(position_of(row)))
    };
    rows.iter().enumerate().map(read).collect()
}

impl Table {
    fn stored(&self, column: usize) -> impl Iterator<Item = &Column> {
        self.parts.iter().map(move |part| part.segment.column(column))
    }

    /// The column's values at these addresses.
    pub fn gather(&self, column: usize, rows: &[Address]) -> Vector {
        let changes = || rows.windows(2).filter(|pair| part_of(pair[0] ^ pair[1]) != 0).count();
        if (2..=rows.len()).contains(&self.parts.len()) && changes() * SHORT_RUN > rows.len() {
            if let Some(data) = self.gather_scattered(column, rows) {
                return Vector { data, nulls: self.nulls_at(column, rows) };
            }
            for &row in rows {
                self.parts[part_of(row)].segment.column(column).codes().prefetch(position_of(row));
            }
        }
        let physical = self.fields[column].ty.physical();
        let room = if physical == Physical::Bytes { 0 } else { rows.len() };
        let mut out = Vector::with_capacity(physical, room);
        for (part, rows) in by_part(rows) {
            self.parts[part].segment.column(column).gather(rows, &mut out);
        }
        out
    }

    /// `None` for strings, unless they all have one dictionary.
    fn gather_scattered(&self, column: usize, rows: &[Address]) -> Option<Data> {
        match &self.stored(column).next()?.values {
            Values::Numbers { domain, .. } => Some(match self.fields[column].ty.physical() {
                Physical::Int => Data::Int(self.map_ordinals(column, rows, |o| o as i64)),
                Physical::Wide => Data::Wide(self.map_ordinals(column, rows, |o| o)),
                _ => Data::Float(self.map_ordinals(column, rows, |o| domain.float_value(o as i64))),
            }),
            Values::Dictionary { dictionary: first, .. } => {
                let shared = self.stored(column).map(|stored| match &stored.values {
                    Values::Dictionary { dictionary, codes } if Arc::ptr_eq(dictionary, first) => {
                        Some((codes, ()))
                    }
                    _ => None,
                });
                let parts: Vec<_> = shared.collect::<Option<_>>()?;
                let codes = map_scattered(&parts, rows, |(), code| code as u16);
                Some(Data::Bytes(Strings::Coded { entries: Arc::clone(first.entries()), codes }))
            }
            Values::Text { .. } => None,
        }
    }

    /// Maps the ordinals of a numeric column at these addresses, whatever lies under a NULL included.
    #[inline]
    pub fn map_ordinals<T>(
        &self,
        column: usize,
        rows: &[Address],
        map: impl Fn(i128) -> T,
    ) -> Vec<T> {
        let parts = self.stored(column).map(|stored| match &stored.values {
            Values::Numbers { base, codes, .. } => (codes, *base),
            _ => unreachable!("strings have no ordinals"),
        });
        let parts: Vec<_> = parts.collect();
        map_scattered(&parts, rows, |base, code| map(base.wrapping_add_unsigned(code)))
    }

    /// Whether the column is NULL at each address; `None` if it never is.
    pub fn nulls_at(&self, column: usize, rows: &[Address]) -> Option<Vec<bool>> {
        let is_null = |&row: &Address| {
            self.parts[part_of(row)].segment.column(column).is_null(position_of(row))
        };
        self.has_nulls(column).then(|| rows.iter().map(is_null).collect())
    }
}
