//! Which types a column's cells allow.

use super::tokenize::Cell;
use ballparkdb_catalog::{DataType, Scalar, text};

/// The types that detection picks from, most specific first. Failing all, a column is text.
const CANDIDATES: [DataType; 7] = {
    use DataType::*;
    [Boolean, BigInt, HugeInt, Double, Date, Timestamp, Time]
};

/// Each is NULL throughout a file if a column of numbers or dates uses it.
pub const NULL_SPELLINGS: [&str; 4] = ["NA", "N/A", "NULL", "\\N"];

/// Digits that are an identifier, which a number would damage: `007`, or a telephone number.
#[inline]
fn is_identifier(cell: &[u8]) -> bool {
    match cell {
        [b'0', next, ..] => next.is_ascii_digit(),
        [b'+', digits @ ..] => digits.len() >= 8 && digits.iter().all(u8::is_ascii_digit),
        _ => false,
    }
}

/// Reads a cell only if it is plainly of the type. A cast is more lenient: it rounds `2.5`.
#[inline]
pub fn read_plainly(cell: &[u8], ty: DataType) -> Option<Scalar> {
    let cell = cell.trim_ascii();
    match ty {
        DataType::Boolean => text::parse_boolean(cell).map(|truth| Scalar::Int(truth.into())),
        DataType::Date => text::parse_date(cell).map(|days| Scalar::Int(days.into())),
        DataType::Timestamp => text::parse_timestamp(cell).map(Scalar::Int),
        DataType::Time => text::parse_time(cell).map(Scalar::Int),
        _ if is_identifier(cell) => None,
        DataType::BigInt => text::parse_integer(cell)?.try_into().ok().map(Scalar::Int),
        DataType::HugeInt => text::parse_integer(cell).map(Scalar::Wide),
        _ if cell.len() > 38 && cell.iter().all(u8::is_ascii_digit) => None,
        _ => text::parse_double(cell).map(Scalar::Float),
    }
}

/// The place in `NULL_SPELLINGS` of an unquoted cell.
pub fn null_spelling(cell: Cell, text: &[u8]) -> Option<usize> {
    let trimmed = cell.raw(text).trim_ascii();
    NULL_SPELLINGS.iter().position(|spelling| !cell.quoted && spelling.as_bytes() == trimmed)
}

#[derive(Clone, Copy, Debug)]
pub struct Evidence {
    /// A bit for each candidate that fits every value.
    fitting: u8,
    pub has_value: bool,
    /// A bit for each NULL spelling seen.
    pub spellings: u8,
}

impl Default for Evidence {
    fn default() -> Self {
        Self { fitting: (1 << CANDIDATES.len()) - 1, has_value: false, spellings: 0 }
    }
}

impl Evidence {
    /// `nulls` are the spellings that the user named, if any; then the usual ones are plain text.
    pub fn of(
        cells: impl IntoIterator<Item = Cell>,
        text: &[u8],
        nulls: Option<&[String]>,
    ) -> Self {
        let mut evidence = Self::default();
        for cell in cells {
            let raw = cell.raw(text);
            let is_named =
                |null: &String| null.as_bytes() == raw || null.as_bytes() == raw.trim_ascii();
            if raw.trim_ascii().is_empty() || nulls.is_some_and(|nulls| nulls.iter().any(is_named))
            {
                continue;
            }
            if let Some(spelling) = null_spelling(cell, text).filter(|_| nulls.is_none()) {
                evidence.spellings |= 1 << spelling;
                continue;
            }
            evidence.has_value = true;
            for (bit, ty) in CANDIDATES.into_iter().enumerate() {
                if evidence.fitting >> bit & 1 == 1 && read_plainly(raw, ty).is_none() {
                    evidence.fitting &= !(1 << bit);
                }
            }
        }
        evidence
    }

    #[must_use]
    pub fn and(self, other: Self) -> Self {
        Self {
            fitting: self.fitting & other.fitting,
            has_value: self.has_value | other.has_value,
            spellings: self.spellings | other.spellings,
        }
    }

    pub fn is_text(self) -> bool {
        self.fitting == 0
    }

    pub fn is_typed(self) -> bool {
        self.has_value && !self.is_text()
    }

    pub fn data_type(self) -> DataType {
        if self.is_typed() {
            CANDIDATES[self.fitting.trailing_zeros() as usize]
        } else {
            DataType::Varchar
        }
    }
}
