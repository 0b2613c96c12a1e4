//! One column of one segment.

use super::{Bitmap, Buffer, Codes, Dictionary, Domain, NonFinite, Outliers};
use std::sync::Arc;

#[derive(Debug)]
pub struct Column {
    pub values: Values,
    pub nulls: Option<Bitmap>,
    pub summary: Summary,
    /// These two are not stored. They are found again when a segment is read from disk.
    pub non_finite: Option<Box<NonFinite>>,
    pub outliers: Option<Box<Outliers>>,
}

#[derive(Debug)]
pub enum Values {
    /// Each code is its value's ordinal less `base`.
    Numbers { domain: Domain, base: i128, codes: Codes },
    /// Each code is a place in the dictionary.
    Dictionary { dictionary: Arc<Dictionary>, codes: Codes },
    /// Row `i` is `bytes[offsets[i]..offsets[i + 1]]`.
    Text { offsets: Codes, bytes: Buffer, longest: usize },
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
    /// The least and greatest ordinals of its finite values, if it has any.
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

    /// Whether a code means the same here and there.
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

    /// For strings with no dictionary, their offsets.
    #[inline]
    pub fn codes(&self) -> &Codes {
        let (Values::Numbers { codes, .. }
        | Values::Dictionary { codes, .. }
        | Values::Text { offsets: codes, .. }) = &self.values;
        codes
    }
}
