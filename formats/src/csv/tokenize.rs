//! Splits CSV text into rows of cells, following RFC 4180. A line may end in `\n`, `\r\n` or `\r`.
//!
//! A [`Cell`] is a range of the block's text, so nothing is copied unless it needs unescaping.
//! [`end_of_last_row`] is a much cheaper scan, which finds where a block can end.

use super::{Block, Dialect, postgres};
use ballparkdb_catalog::Result;
use memchr::{memchr, memrchr2};
use std::borrow::Cow;

/// The range of a block's text that one field occupies, without its enclosing quotes.
#[derive(Clone, Copy)]
pub struct Cell {
    start: u32,
    end: u32,
    pub quoted: bool,
    has_doubled_quotes: bool,
}

impl Cell {
    pub fn offset(self) -> usize {
        self.start as usize
    }

    /// The text as written, with any doubled quotes.
    #[inline]
    pub fn raw(self, text: &[u8]) -> &[u8] {
        &text[self.start as usize..self.end as usize]
    }

    /// The field's value, with doubled quotes or backslash escapes resolved.
    #[inline]
    pub fn value(self, text: &[u8], dialect: Dialect) -> Cow<'_, [u8]> {
        if dialect.has_backslashes {
            return postgres::unescaped(self.raw(text));
        }
        if !self.has_doubled_quotes {
            return self.raw(text).into();
        }
        let mut is_first_of_pair = false;
        let keep = |byte: &u8| {
            is_first_of_pair = *byte == dialect.quote && !is_first_of_pair;
            !is_first_of_pair
        };
        self.raw(text).iter().copied().filter(keep).collect()
    }
}

/// The byte offset of a misplaced quote, and a description of the problem.
pub struct BadQuote(usize, &'static str);

pub struct Tokenizer<'a> {
    text: &'a [u8],
    dialect: Dialect,
    /// Where the next row starts.
    pub at: usize,
}

impl<'a> Tokenizer<'a> {
    pub fn new(text: &'a [u8], dialect: Dialect) -> Self {
        Self { text, dialect, at: 0 }
    }

    pub fn is_done(&self) -> bool {
        self.at >= self.text.len()
    }

    fn skip_spaces(&mut self) {
        while self.text.get(self.at) == Some(&b' ') && self.dialect.separator != b' ' {
            self.at += 1;
        }
    }

    /// Appends the cells of the next row.
    #[inline]
    pub fn row(&mut self, cells: &mut Vec<Cell>) -> Result<(), BadQuote> {
        let Self { text, dialect, .. } = *self;
        loop {
            if dialect.skips_spaces {
                self.skip_spaces();
            }
            let start = self.at;
            if text.get(start) == Some(&dialect.quote) {
                cells.push(self.quoted_cell()?);
            } else {
                let len = text[start..].iter().position(|&byte| dialect.ends_field(byte));
                self.at = len.map_or(text.len(), |len| start + len);
                let start = start as u32;
                let end = self.at as u32;
                cells.push(Cell { start, end, quoted: false, has_doubled_quotes: false });
            }
            match text[self.at..] {
                [byte, ..] if byte == dialect.separator => {
                    self.at += 1;
                    continue;
                }
                [b'\r', b'\n', ..] => self.at += 2,
                [b'\r' | b'\n', ..] => self.at += 1,
                [] => {}
                _ => {
                    let problem = "text follows a closing quote; double a quote inside a field";
                    return Err(BadQuote(self.at, problem));
                }
            }
            return Ok(());
        }
    }

    fn quoted_cell(&mut self) -> Result<Cell, BadQuote> {
        let opening = self.at;
        let mut has_doubled_quotes = false;
        loop {
            let found = memchr(self.dialect.quote, &self.text[self.at + 1..]);
            self.at += 2 + found.ok_or(BadQuote(opening, "a quote is never closed"))?;
            if self.text.get(self.at) != Some(&self.dialect.quote) {
                let start = opening as u32 + 1;
                let end = self.at as u32 - 1;
                self.skip_spaces();
                return Ok(Cell { start, end, quoted: true, has_doubled_quotes });
            }
            has_doubled_quotes = true;
        }
    }
}

/// Whether a row has only separators, which is how spreadsheets save an empty row.
pub fn is_bare(row: &[Cell]) -> bool {
    row.len() > 1 && row.iter().all(|cell| cell.start == cell.end && !cell.quoted)
}

/// Whether a row is only white space.
pub fn is_blank(row: &[Cell], text: &[u8]) -> bool {
    matches!(row, [only] if !only.quoted && only.raw(text).trim_ascii().is_empty())
}

impl Block {
    pub fn quote_error(&self, BadQuote(offset, problem): BadQuote) -> ballparkdb_catalog::Error {
        self.error(offset, format_args!(": {problem}"))
    }

    /// Returns the cells of the rows from byte `start` on, in row-major order. A blank line is
    /// skipped, except in a file of one column, where it stands for NULL.
    pub fn cells(&self, start: usize, columns: usize, dialect: Dialect) -> Result<Vec<Cell>> {
        let mut tokenizer = Tokenizer { at: start, ..Tokenizer::new(&self.text, dialect) };
        let mut cells = Vec::with_capacity(self.text.len() / 6);
        while !tokenizer.is_done() {
            let row_start = tokenizer.at;
            let before = cells.len();
            tokenizer.row(&mut cells).map_err(|bad| self.quote_error(bad))?;
            let found = cells.len() - before;
            let row = &cells[before..];
            let is_end = dialect.has_backslashes && row[0].raw(&self.text) == postgres::END;
            if is_end && !self.text[tokenizer.at..].trim_ascii().is_empty() {
                return Err(self.error(tokenizer.at, r": text follows the \. that ends the data"));
            }
            if is_end || (found != columns && (is_blank(row, &self.text) || is_bare(row))) {
                cells.truncate(before);
            } else if found != columns {
                let separator = char::from(dialect.separator);
                let detail = format!(
                    ": expected {columns} fields separated by {separator:?}, but found {found}; \
                     fix the row, or set delim or skip in read_csv"
                );
                return Err(self.error(row_start, detail));
            }
        }
        Ok(cells)
    }
}

/// Returns the offset just past the last complete row of `text`, which must start at the start of a
/// row. The search jumps from quote to quote, so it costs far less than tokenizing.
pub fn end_of_last_row(text: &[u8], dialect: Dialect) -> Option<usize> {
    // A `\r` at the very end may be the first half of `\r\n`.
    let text = text.strip_suffix(b"\r").unwrap_or(text);
    let next_quote = |from: usize| memchr(dialect.quote, &text[from..]).map(|at| from + at);
    let mut at = 0;
    let mut end = None;
    loop {
        let quote = next_quote(at);
        let unquoted = &text[at..quote.unwrap_or(text.len())];
        end = memrchr2(b'\n', b'\r', unquoted).map(|found| at + found + 1).or(end);
        let Some(quote) = quote else { return end };
        at = quote + 1;
        let before =
            text[..quote].iter().rev().find(|&&byte| !(dialect.skips_spaces && byte == b' '));
        let mut is_open = before.is_none_or(|&byte| dialect.ends_field(byte));
        while is_open {
            let Some(closing) = next_quote(at) else { return end };
            is_open = text.get(closing + 1) == Some(&dialect.quote);
            at = closing + 1 + usize::from(is_open);
        }
    }
}
