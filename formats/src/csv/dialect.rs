//! Detects a CSV file's dialect, and where its table starts.
//!
//! The first rows are tokenized with each candidate separator. The winner is the separator for
//! which the most rows have as many fields as the first. Title lines above the header are skipped,
//! and PostgreSQL's text format is recognised separately.

use super::postgres::{self, Likeness};
use super::profile::ColumnProfile;
use super::tokenize::{Cell, Tokenizer, is_blank};
use crate::CsvOptions;
use crate::blocks::line_breaks;
use crate::input::Input;
use crate::limits::{DIALECT_SAMPLE_ROWS, MAX_TITLE_ROWS};

/// The candidate separators. Of two that fit equally well, the later one wins. The comma is first
/// because commas also occur inside numbers and text.
const SEPARATORS: [u8; 4] = *b",;|\t";

/// The characters and rules that divide a file into fields.
#[derive(Clone, Copy, Debug)]
pub struct Dialect {
    pub separator: u8,
    pub quote: u8,
    /// Whether spaces after a separator are padding.
    pub skips_spaces: bool,
    /// Whether the file is in PostgreSQL's text format, which has backslash escapes and no quotes.
    pub has_backslashes: bool,
}

impl Dialect {
    #[inline]
    pub fn ends_field(self, byte: u8) -> bool {
        (byte == self.separator) | (byte == b'\n') | (byte == b'\r')
    }
}

/// A file's dialect, and where its table starts.
pub struct Layout {
    pub dialect: Dialect,
    /// The number of bytes before the header, or before the first row if there is no header.
    pub preamble: usize,
    title_rows: usize,
}

/// A row of the sample that is not blank.
struct Row {
    start: usize,
    cells: Vec<Cell>,
}

/// Returns the first rows from byte `start` on, and whether a misplaced quote ended them early.
fn sample_rows(text: &[u8], start: usize, dialect: Dialect) -> (Vec<Row>, bool) {
    let mut tokenizer = Tokenizer::new(text, dialect);
    let mut rows = Vec::new();
    tokenizer.at = start;
    while !tokenizer.is_done() && rows.len() < DIALECT_SAMPLE_ROWS {
        let mut row = Row { start: tokenizer.at, cells: Vec::new() };
        if tokenizer.row(&mut row.cells).is_err() {
            return (rows, true);
        }
        if !is_blank(&row.cells, text) {
            rows.push(row);
        }
    }
    (rows, false)
}

fn after_line(text: &[u8], start: usize) -> usize {
    match memchr::memchr2(b'\n', b'\r', &text[start..]).map(|at| start + at) {
        Some(at) => at + 1 + usize::from(text[at..].starts_with(b"\r\n")),
        None => text.len(),
    }
}

/// Counts the title rows above the header. Mostly empty rows count as a title only if an
/// unmistakable header follows them: one that has text above a column of numbers or dates.
fn title_rows(rows: &[Row], text: &[u8]) -> usize {
    let filled = |row: &Row| row.cells.iter().filter(|cell| !cell.raw(text).is_empty()).count();
    let Some(width) = rows.get(rows.len() * 2 / 3).map(|row| row.cells.len()) else { return 0 };
    let is_title =
        |row: &&Row| filled(row) <= 1 || (row.cells.len() < width && 2 * filled(row) <= width);
    let titles = rows.iter().take(MAX_TITLE_ROWS).take_while(is_title).count();
    let [header, body @ ..] = &rows[titles..] else { return 0 };
    let names_a_typed_column = |column: usize| {
        let cells = body.iter().filter_map(|row| row.cells.get(column).copied());
        let name = ColumnProfile::of(header.cells.get(column).copied(), text, None);
        ColumnProfile::of(cells, text, None).is_typed() && name.is_text()
    };
    if header.cells.len() == width && (0..width).any(names_a_typed_column) { titles } else { 0 }
}

/// Returns the layout under one separator, and its score: the share of the sampled rows that have
/// as many fields as the table's first row. A table of one column scores zero.
fn try_separator(
    text: &[u8],
    start: usize,
    mut dialect: Dialect,
    find_title: bool,
) -> (Layout, f64) {
    let (rows, _) = sample_rows(text, start, Dialect { skips_spaces: false, ..dialect });
    let later_cells =
        || rows.iter().rev().take(rows.len().div_ceil(2)).flat_map(|row| &row.cells[1..]);
    let is_padded = |cell: &Cell| !cell.quoted && cell.raw(text).starts_with(b" ");
    let first_padded =
        rows.iter().find(|row| row.cells.len() > 1).is_some_and(|row| is_padded(&row.cells[1]));
    dialect.skips_spaces = first_padded
        && 2 * later_cells().filter(|cell| is_padded(cell)).count() > later_cells().count();

    let (rows, hit_bad_quote) = sample_rows(text, start, dialect);
    let title_rows = if find_title { title_rows(&rows, text) } else { 0 };
    let table = &rows[title_rows..];
    let width = table.first().map_or(0, |row| row.cells.len());
    let regular = table.iter().filter(|row| row.cells.len() == width && width > 1).count();
    let fit = regular as f64 / (rows.len() + usize::from(hit_bad_quote)).max(1) as f64;
    (Layout { dialect, preamble: table.first().map_or(start, |row| row.start), title_rows }, fit)
}

/// Returns the layout for PostgreSQL's text format, if the options name that format or the sample
/// is clearly in it. Warns if the sample only might be.
fn try_postgres(text: &[u8], start: usize, options: &CsvOptions, input: &Input) -> Option<Layout> {
    let separator = options.separator.unwrap_or(b'\t');
    let dialect = Dialect {
        separator,
        quote: postgres::NO_QUOTE,
        skips_spaces: false,
        has_backslashes: true,
    };
    let layout = Layout { dialect, preamble: start, title_rows: 0 };
    if let Some(is_named) = options.backslashes {
        return is_named.then_some(layout);
    }
    let mut rows = sample_rows(text, start, dialect).0;
    rows.pop_if(|row| row.cells[0].raw(text) == postgres::END);
    let rows: Vec<&[Cell]> = rows.iter().map(|row| &row.cells[..]).collect();
    let is_regular = rows.iter().all(|row| row.len() > 1 && row.len() == rows[0].len());
    let may_be = separator == b'\t' && options.quote.is_none() && options.nulls.is_none();
    match (is_regular && may_be).then(|| postgres::likeness(&rows, text))? {
        Likeness::Clear => return Some(layout),
        Likeness::Possible(at) => input.warn(
            "kept_backslashes",
            1 + line_breaks(&text[..at]),
            "a backslash is read as text; if PostgreSQL's COPY wrote the file, add format = 'text'",
        ),
        Likeness::None => {}
    }
    None
}

/// Detects the layout from a sample of the file's first lines. Whatever `options` sets is taken as
/// given. An error is the reason why the file cannot be read as CSV.
pub fn detect(text: &[u8], options: &CsvOptions, input: &Input) -> Result<Layout, &'static str> {
    if text.trim_ascii().is_empty() {
        return Err("it is empty");
    }
    if text.iter().take(64).any(|&byte| byte == 0) {
        return Err(
            "it is not text, or is UTF-16 with no byte-order mark (set encoding = 'utf-16le' in read_csv)",
        );
    }
    let skipped = options.skip.unwrap_or(0).min(text.len());
    let mut start = (0..skipped).fold(0, |at, _| after_line(text, at));
    let mut named = options.separator;
    // Excel reads and writes a first line that names the separator.
    if let [b's' | b'S', b'e' | b'E', b'p' | b'P', b'=', separator, b'\r' | b'\n', ..] =
        text[start..]
    {
        named.get_or_insert(separator);
        start = after_line(text, start);
    }
    if let Some(layout) = try_postgres(text, start, options, input) {
        return Ok(layout);
    }
    let attempt = |separator| {
        let dialect = Dialect {
            separator,
            quote: options.quote.unwrap_or(b'"'),
            skips_spaces: false,
            has_backslashes: false,
        };
        try_separator(text, start, dialect, options.skip.is_none())
    };
    let attempts = SEPARATORS.into_iter().filter(|_| named.is_none()).map(attempt);
    let best = attempts.filter(|(_, fit)| *fit > 0.0).max_by(|a, b| a.1.total_cmp(&b.1));
    let (layout, _) = best.unwrap_or_else(|| attempt(named.unwrap_or(b',')));
    if let lines @ 1.. = layout.title_rows {
        let detail = format!("skipped {lines} title line(s) above the header; skip = 0 keeps them");
        input.warn("skipped_lines", 1 + line_breaks(&text[..start]), detail);
    }
    Ok(layout)
}
