//! One column of one segment: its encoded values, its NULL bitmap and its statistics.
//!
//! Numbers use frame-of-reference encoding. Strings use dictionary encoding, or are stored plainly if they seldom
//! repeat. The [`Summary`] is a zone map, which lets a scan skip a segment that cannot match its filter.

use super::{Bitmap, Buffer, Codes, Dictionary, Domain, NonFinite, Outliers};
use std::sync::Arc;

#[derive(Debug)]
pub struct Column {
    pub values: Values,
    pub nulls: Option<Bitmap>,
    pub summary: Summary,
    /// The rows that hold NaN or an infinity, if any do. This is not written to disk, but computed again on loading.
    pub non_finite: Option<Box<NonFinite>>,
    /// The rows with extreme values, if any are worth listing. This too is computed again on loading.
    pub outliers: Option<Box<Outliers>>,
}

/// A column's values, in one of three encodings.
#[derive(Debug)]
pub enum Values {
    /// Frame-of-reference encoding: each code is the value's ordinal (see [`Domain`]) minus `base`.
    Numbers { domain: Domain, base: i128, codes: Codes },
    /// Dictionary encoding: each code is an index into the dictionary.
    Dictionary { dictionary: Arc<Dictionary>, codes: Codes },
    /// Plain strings: the one at position `i` is `bytes[offsets[i]..offsets[i + 1]]`.
    Text { offsets: Codes, bytes: Buffer, longest: usize },
}

/// A column's zone map. It is computed when the segment is built, so it still includes rows that were deleted later.
#[derive(Clone, Debug, PartialEq)]
pub struct Summary {
    pub null_count: usize,
    pub extent: Extent,
}

/// The least and greatest of a column's non-NULL values.
#[derive(Clone, Debug, PartialEq)]
pub enum Extent {
    AllNull,
    Ordinals { min: i128, max: i128 },
    Text { min: Box<[u8]>, max: Box<[u8]> },
}

impl Column {
    /// Returns the least and greatest ordinals of the column's finite numbers, if it has any.
    pub fn finite_extent(&self) -> Option<(i128, i128)> {
        match (&self.non_finite, &self.summary.extent) {
            (Some(non_finite), _) => non_finite.finite,
            (None, &Extent::Ordinals { min, max }) => Some((min, max)),
            _ => None,
        }
    }

    #[inline]
    pub fn is_null(&self, position: usize) -> bool {
        self.nulls.as_ref().is_some_and(|nulls| nulls.get(position))
    }

    /// Whether the two columns have codes of the same width, and each code stands for the same value in both.
    #[inline]
    pub fn shares_encoding(&self, other: &Self) -> bool {
        self.codes().width() == other.codes().width()
            && match (&self.values, &other.values) {
                (Values::Numbers { base: a, .. }, Values::Numbers { base: b, .. }) => a == b,
                (
                    Values::Dictionary { dictionary: a, .. },
                    Values::Dictionary { dictionary: b, .. },
                ) => Arc::ptr_eq(a, b),
                _ => false,
            }
    }

    /// Returns the column's codes or, for plain strings, their offsets.
    #[inline]
    pub fn codes(&self) -> &Codes {
        let (Values::Numbers { codes, .. }
        | Values::Dictionary { codes, .. }
        | Values::Text { offsets: codes, .. }) = &self.values;
        codes
    }
}
