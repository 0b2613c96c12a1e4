//! Which types a column's cells allow.

use super::tokenize::Cell;
use crate::Notation;
use ballparkdb_catalog::{DataType, Scalar, text};
use std::borrow::Cow;

/// The types that detection picks from, most specific first. Failing all, a column is text.
const CANDIDATES: [DataType; 7] = {
    use DataType::*;
    [Boolean, BigInt, HugeInt, Double, Date, Timestamp, Time]
};

/// The bits of the candidates that are numbers, and of those that have a date.
const NUMBERS: u8 = 0b1110;
const DATES: u8 = 0b11_0000;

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

/// Those of these candidates, as bits, that the cell fits.
fn fitting_among(bits: u8, cell: &[u8]) -> u8 {
    let fits = |&bit: &usize| bits >> bit & 1 == 1 && read_plainly(cell, CANDIDATES[bit]).is_some();
    (0..CANDIDATES.len()).filter(fits).fold(0, |fitting, bit| fitting | 1 << bit)
}

/// The place in `NULL_SPELLINGS` of an unquoted cell.
pub fn null_spelling(cell: Cell, text: &[u8]) -> Option<usize> {
    let trimmed = cell.raw(text).trim_ascii();
    NULL_SPELLINGS.iter().position(|spelling| !cell.quoted && spelling.as_bytes() == trimmed)
}

/// Whether a cell is digits with the marks of an amount or a date, such as `$1,234.50` or `31/01/2024`.
fn resembles_number(cell: &[u8]) -> bool {
    let text = String::from_utf8_lossy(cell);
    let text = text.trim_matches(|c| "()-−+$€£¥% ".contains(c));
    let is_mark = |c: char| ",./' \u{a0}\u{202f}".contains(c);
    text.starts_with(char::is_numeric) && text.chars().all(|c| c.is_numeric() || is_mark(c))
}

#[derive(Clone, Debug)]
pub struct Evidence {
    /// A bit for each candidate that fits every value.
    fitting: u8,
    /// The same for each notation.
    fitting_in: [u8; Notation::ALL.len()],
    pub has_value: bool,
    /// A bit for each NULL spelling seen.
    pub spellings: u8,
    /// The values that are or resemble numbers and dates, less those that do not.
    numeric_lead: i64,
    /// The first value of no candidate type, identifiers aside.
    first_text: Option<Example>,
}

#[derive(Clone, Debug)]
pub struct Example {
    pub quoted: String,
    /// A byte of the text, until [`Evidence::placed`] makes it a line of the file.
    pub place: usize,
}

impl Default for Evidence {
    fn default() -> Self {
        Self {
            fitting: (1 << CANDIDATES.len()) - 1,
            fitting_in: Notation::ALL.map(|one| if one.is_of_numbers() { NUMBERS } else { DATES }),
            has_value: false,
            spellings: 0,
            numeric_lead: 0,
            first_text: None,
        }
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
            evidence.narrow(raw);
            let is_plain = evidence.fitting != 0
                || is_identifier(raw) && text::parse_integer(raw).is_some()
                || CANDIDATES.into_iter().any(|ty| read_plainly(raw, ty).is_some());
            evidence.numeric_lead += if is_plain || resembles_number(raw) { 1 } else { -1 };
            if !is_plain && evidence.first_text.is_none() {
                evidence.first_text =
                    Some(Example { quoted: text::quoted(raw), place: cell.offset() });
            }
        }
        evidence
    }

    fn narrow(&mut self, cell: &[u8]) {
        self.fitting = fitting_among(self.fitting, cell);
        let open = Notation::ALL.into_iter().zip(&mut self.fitting_in);
        for (notation, bits) in open.filter(|(_, bits)| **bits != 0) {
            *bits = match notation.plain(cell) {
                Some(Cow::Borrowed(_)) if *bits & !self.fitting == 0 => *bits,
                Some(plain) => fitting_among(*bits, &plain),
                None => 0,
            };
        }
    }

    #[must_use]
    pub fn placed(mut self, line_at: impl Fn(usize) -> usize) -> Self {
        self.first_text.iter_mut().for_each(|example| example.place = line_at(example.place));
        self
    }

    #[must_use]
    pub fn and(&self, other: &Self) -> Self {
        Self {
            fitting: self.fitting & other.fitting,
            fitting_in: std::array::from_fn(|at| self.fitting_in[at] & other.fitting_in[at]),
            has_value: self.has_value | other.has_value,
            spellings: self.spellings | other.spellings,
            numeric_lead: self.numeric_lead + other.numeric_lead,
            first_text: self.first_text.clone().or_else(|| other.first_text.clone()),
        }
    }

    /// A value that makes text of a column which is mostly numbers or dates.
    pub fn spoiler(&self) -> Option<&Example> {
        self.first_text.as_ref().filter(|_| self.numeric_lead > 0)
    }

    pub fn first_text(&self) -> Option<&Example> {
        self.first_text.as_ref()
    }

    pub fn is_text(&self) -> bool {
        self.fitting == 0 && self.fitting_in.iter().all(|&bits| bits == 0)
    }

    pub fn is_typed(&self) -> bool {
        self.has_value && !self.is_text()
    }

    pub fn fits(&self, notation: Notation) -> bool {
        self.data_type(Some(notation)) != DataType::Varchar
    }

    pub fn data_type(&self, notation: Option<Notation>) -> DataType {
        let bits = notation.map_or(self.fitting, |notation| self.fitting_in[notation as usize]);
        let first = CANDIDATES.get(bits.trailing_zeros() as usize);
        first.filter(|_| self.has_value).copied().unwrap_or(DataType::Varchar)
    }
}
