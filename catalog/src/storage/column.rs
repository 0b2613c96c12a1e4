//! One column of one segment, and reading rows out of it.

use super::{Address, Bitmap, Buffer, Code, Codes, Dictionary, Domain, Outliers, position_of};
use crate::{Data, Vector, with_codes};
use std::sync::Arc;

#[derive(Debug)]
pub struct Column {
    pub values: Values,
    pub nulls: Option<Bitmap>,
    pub summary: Summary,
    pub outliers: Option<Box<Outliers>>,
}

#[derive(Debug)]
pub enum Values {
    /// Each code is its value's ordinal less `base`.
    Numbers { domain: Domain, base: i128, codes: Codes },
    /// Each code is a place in the dictionary.
    Dictionary { dictionary: Arc<Dictionary>, codes: Codes },
    /// Row `i` is `bytes[offsets[i]..offsets[i + 1]]`.
    Text { offsets: Codes, bytes: Buffer },
}

/// What is known of a column without reading it. Deleted rows still count here.
#[derive(Clone, Debug, PartialEq)]
pub struct Summary {
    pub null_count: usize,
    pub extent: Extent,
}

/// The least and greatest values, NULLs aside.
#[derive(Clone, Debug, PartialEq)]
pub enum Extent {
    AllNull,
    Ordinals { min: i128, max: i128 },
    Text { min: Box<[u8]>, max: Box<[u8]> },
}

impl Column {
    #[inline]
    pub fn is_null(&self, position: usize) -> bool {
        self.nulls.as_ref().is_some_and(|nulls| nulls.get(position))
    }

    /// Starts loading a row that is about to be read.
    #[inline]
    pub fn prefetch(&self, position: usize) {
        let (Values::Numbers { codes, .. }
        | Values::Dictionary { codes, .. }
        | Values::Text { offsets: codes, .. }) = &self.values;
        codes.prefetch(position);
    }

    /// Appends the rows at these addresses, which are all in this column's segment.
    #[inline]
    pub fn gather(&self, rows: &[Address], out: &mut Vector) {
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
            (Values::Numbers { domain, base, codes }, out) => with_codes!(codes, codes => {
                let ordinals = positions().map(|at| base.wrapping_add_unsigned(codes[at].widen()));
                match out {
                    Data::Int(out) => out.extend(ordinals.map(|ordinal| ordinal as i64)),
                    Data::Wide(out) => out.extend(ordinals),
                    Data::Float(out) => out.extend(ordinals.map(|o| domain.float_value(o as i64))),
                    Data::Bytes(_) => unreachable!("numbers gathered as strings"),
                }
            }),
            (Values::Dictionary { dictionary, codes }, Data::Bytes(out)) => {
                let entries = dictionary.entries().strings();
                with_codes!(codes, codes => {
                    positions().for_each(|at| out.push(entries.get(codes[at].widen() as usize)));
                });
            }
            (Values::Text { offsets, bytes }, Data::Bytes(out)) => {
                with_codes!(offsets, offsets => {
                    let offset = |at: usize| offsets[at].widen() as usize;
                    positions().for_each(|at| out.push(&bytes.as_slice()[offset(at)..offset(at + 1)]));
                })
            }
            _ => unreachable!("strings gathered as numbers"),
        }
    }
}
