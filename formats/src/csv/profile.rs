//! Which types a column's cells allow.

use super::tokenize::Cell;
use crate::Notation;
use crate::blocks::Block;
use crate::detect::{
    CANDIDATES, DATES, EVERY_CANDIDATE, NUMBERS, fitting_among, is_identifier, narrowest_among,
    read_plainly,
};
use ballparkdb_catalog::{DataType, text};
use std::borrow::Cow;

/// Each is NULL throughout a file if a column of numbers or dates uses it.
pub const NULL_SPELLINGS: [&str; 4] = ["NA", "N/A", "NULL", "\\N"];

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
pub struct ColumnProfile {
    /// A bit for each candidate that fits every value.
    fitting: u8,
    /// The same for each notation.
    fitting_in: [u8; Notation::ALL.len()],
    pub has_value: bool,
    /// A column of only `f` is more likely letters than false.
    has_more_than_f: bool,
    /// Whether a value has a point, comma, slash or inner hyphen, without which no two notations differ.
    pub has_marks: bool,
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
    offset: usize,
    /// Its file and line, from [`ColumnProfile::placed`].
    pub place: String,
}

impl Default for ColumnProfile {
    fn default() -> Self {
        Self {
            fitting: EVERY_CANDIDATE,
            fitting_in: Notation::ALL.map(|one| if one.is_of_numbers() { NUMBERS } else { DATES }),
            has_value: false,
            has_marks: false,
            has_more_than_f: false,
            spellings: 0,
            numeric_lead: 0,
            first_text: None,
        }
    }
}

impl ColumnProfile {
    /// `nulls` are the spellings that the user named, if any; then the usual ones are plain text.
    pub fn of(
        cells: impl IntoIterator<Item = Cell>,
        text: &[u8],
        nulls: Option<&[String]>,
    ) -> Self {
        let mut profile = Self::default();
        for cell in cells {
            let raw = cell.raw(text);
            let is_named =
                |null: &String| null.as_bytes() == raw || null.as_bytes() == raw.trim_ascii();
            if raw.trim_ascii().is_empty() || nulls.is_some_and(|nulls| nulls.iter().any(is_named))
            {
                continue;
            }
            if let Some(spelling) = null_spelling(cell, text).filter(|_| nulls.is_none()) {
                profile.spellings |= 1 << spelling;
                continue;
            }
            profile.has_value = true;
            profile.has_more_than_f |= raw.trim_ascii() != b"f";
            profile.has_marks = profile.has_marks
                || raw
                    .iter()
                    .enumerate()
                    .any(|(at, byte)| b".,/".contains(byte) || (*byte == b'-' && at > 0));
            profile.narrow(raw);
            let is_plain = profile.fitting != 0
                || is_identifier(raw) && text::parse_integer(raw).is_some()
                || CANDIDATES.into_iter().any(|ty| read_plainly(raw, ty).is_some());
            profile.numeric_lead += if is_plain || resembles_number(raw) { 1 } else { -1 };
            if !is_plain && profile.first_text.is_none() {
                profile.first_text = Some(Example {
                    quoted: text::quoted(raw),
                    offset: cell.offset(),
                    place: String::new(),
                });
            }
        }
        profile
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
    pub fn placed(mut self, block: &Block) -> Self {
        if let Some(example) = &mut self.first_text {
            example.place = format!("{}, line {}", block.path, block.line_at(example.offset));
        }
        self
    }

    #[must_use]
    pub fn and(&self, other: &Self) -> Self {
        Self {
            fitting: self.fitting & other.fitting,
            fitting_in: std::array::from_fn(|at| self.fitting_in[at] & other.fitting_in[at]),
            has_value: self.has_value | other.has_value,
            has_more_than_f: self.has_more_than_f | other.has_more_than_f,
            has_marks: self.has_marks | other.has_marks,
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
        self.is_telling() && !self.is_text()
    }

    pub fn fits(&self, notation: Notation) -> bool {
        self.data_type(Some(notation)) != DataType::Varchar
    }

    pub fn data_type(&self, notation: Option<Notation>) -> DataType {
        let bits = notation.map_or(self.fitting, |notation| self.fitting_in[notation as usize]);
        if self.is_telling() { narrowest_among(bits) } else { DataType::Varchar }
    }

    /// Whether it has values that say something of its type.
    pub fn is_telling(&self) -> bool {
        self.has_more_than_f
    }
}
