//! One column of one segment.

use super::{Bitmap, Buffer, Codes, Dictionary, Domain, Outliers};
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
