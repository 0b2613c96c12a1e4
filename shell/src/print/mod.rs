//! Prints results on stdout, and errors, warnings and notes on stderr.
//!
//! [`Printer`] passes each result to the module for its format: `table`, `csv` or `json`. In the
//! JSON format, errors and warnings are part of the output. Text from the data passes through
//! [`printable`] before it reaches a terminal, so that it cannot inject escape sequences.

mod bars;
mod chart;
mod csv;
mod histogram;
mod json;
pub mod number;
mod table;

pub use table::{cell_text, summary, table_text};

use ballparkdb::{ErrorKind, Pages, QueryResult, Row};
use std::borrow::Cow;
use std::fmt::Display;
use std::io::{self, BufWriter, IsTerminal, Stdout, Write};
use std::time::Duration;

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub enum Format {
    /// For people
    Table,
    /// With a header; an estimated column x becomes x, x_low and x_high
    Csv,
    /// One object on one line for each statement
    Json,
}

/// The position of an error in a script.
pub struct Place {
    /// The script's path, if it is a file.
    pub source: Option<String>,
    pub line: usize,
    pub column: usize,
    /// The text of the line, unless it may hold a password.
    pub text: Option<String>,
}

/// An error to show to the user, from the database or from the shell itself.
pub struct Failure {
    pub kind: ErrorKind,
    pub message: String,
    pub place: Option<Place>,
}

impl Failure {
    pub fn new(kind: ErrorKind, message: impl Into<String>) -> Self {
        Self { kind, message: message.into(), place: None }
    }
}

/// Whether a terminal would act on the character, or reorder the text around it.
fn is_active(c: char) -> bool {
    c.is_control() || matches!(c, '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

/// Escapes the characters that a terminal would act on instead of displaying.
pub fn printable(text: &str) -> Cow<'_, str> {
    let escaped = |c: char| if is_active(c) { c.escape_default().to_string() } else { c.into() };
    if text.contains(is_active) { text.chars().map(escaped).collect() } else { text.into() }
}

/// Prints a line on stderr. A failure is ignored, since there is nowhere left to report it.
pub fn note(text: impl Display) {
    let _ = writeln!(io::stderr(), "{}", printable(&text.to_string()));
}

pub fn warnings(warnings: &[ballparkdb::Warning]) {
    warnings.iter().for_each(|warning| note(format_args!("warning: {warning}")));
}

/// The pages of a result that follow its first, and the error that ended them, if one did.
#[derive(Default)]
pub struct Rest {
    pages: Option<Pages>,
    pub error: Option<ballparkdb::Error>,
}

impl Rest {
    pub fn new(pages: Pages) -> Self {
        Self { pages: Some(pages), error: None }
    }

    /// Calls `print` for each row of `first` and of the later pages, and returns the time that the
    /// statement took. A page's error is kept in `self.error` for the caller to report.
    fn each_row(
        &mut self,
        first: &QueryResult,
        mut print: impl FnMut(Row) -> io::Result<()>,
    ) -> io::Result<Duration> {
        first.rows().try_for_each(&mut print)?;
        let mut elapsed = first.elapsed();
        for page in self.pages.iter_mut().flatten() {
            match page {
                Ok(page) => {
                    elapsed = page.rows().try_for_each(&mut print).map(|()| page.elapsed())?
                }
                Err(error) => self.error = Some(error),
            }
        }
        Ok(elapsed)
    }
}

pub struct Printer {
    pub format: Format,
    /// The most rows of a result that the table format shows on a terminal.
    pub max_rows: usize,
    /// Whether the user is at the prompt. If so, a statement that returns no rows is acknowledged.
    pub is_interactive: bool,
    is_terminal: bool,
    /// `None` once the pipe's reader has closed it, as `head` does when it has enough lines.
    out: Option<BufWriter<Stdout>>,
}

impl Printer {
    pub fn new(format: Format) -> Self {
        let is_terminal = io::stdout().is_terminal();
        let out = BufWriter::new(io::stdout());
        Self { format, max_rows: 40, is_interactive: false, is_terminal, out: Some(out) }
    }

    pub fn has_reader(&self) -> bool {
        self.out.is_some()
    }

    /// Whether errors and warnings go into the JSON output instead of to stderr.
    pub fn includes_messages(&self) -> bool {
        self.format == Format::Json && self.has_reader()
    }

    /// Writes to stdout and flushes it. A closed pipe is not an error, because the script's later
    /// statements must still run.
    fn print(
        &mut self,
        write: impl FnOnce(&mut BufWriter<Stdout>) -> io::Result<()>,
    ) -> io::Result<()> {
        let Some(out) = &mut self.out else { return Ok(()) };
        match write(out).and_then(|()| out.flush()) {
            Err(cause) if cause.kind() == io::ErrorKind::BrokenPipe => self.out = None,
            printed => printed?,
        }
        Ok(())
    }

    /// Whether the middle rows of a long result are left out.
    pub fn elides(&self) -> bool {
        self.is_terminal && self.format == Format::Table
    }

    /// The reason why the format cannot show this result, if any. In CSV, the added `x_low` and
    /// `x_high` columns can clash with other names.
    pub fn refusal(&self, result: &QueryResult) -> Option<Failure> {
        let clash = (self.format == Format::Csv).then(|| result.flat_columns().err()).flatten()?;
        Some(Failure::new(clash.kind(), clash.message()))
    }

    /// Prints the result of `sql`, and flushes it.
    pub fn result(&mut self, result: &QueryResult, rest: &mut Rest, sql: &str) -> io::Result<()> {
        let is_plan = sql.get(..7).is_some_and(|start| start.eq_ignore_ascii_case("EXPLAIN"));
        match self.format {
            Format::Json => self.print(|out| json::result(out, result, rest))?,
            _ if result.columns().is_empty() && self.is_interactive => note(summary(result)),
            _ if result.columns().is_empty() => {}
            Format::Csv => {
                let is_terminal = self.is_terminal;
                self.print(|out| csv::result(out, result, rest, is_terminal))?;
            }
            Format::Table if is_plan => {
                self.lines(result.rows().flat_map(|row| row.get::<String>(0)))?
            }
            Format::Table => {
                let columns = || console::Term::stdout().size().1.into();
                let screen = self.is_terminal.then(|| table::Screen {
                    rows: self.max_rows,
                    columns: columns(),
                    hint: "; .maxrows shows more",
                });
                self.print(|out| table::result(out, result, rest, screen))?;
            }
        }
        if !self.includes_messages() {
            warnings(result.warnings());
            // Missing groups are normally noted in the table's summary line. CSV has no such line,
            // and neither does a statement that stores its estimate in a table.
            let has_summary = self.format == Format::Table && !result.columns().is_empty();
            if let Some(missed) = table::missed_groups(result).filter(|_| !has_summary) {
                note(format_args!("note: {missed}"));
            }
        }
        Ok(())
    }

    pub fn lines(&mut self, lines: impl IntoIterator<Item = String>) -> io::Result<()> {
        self.print(|out| {
            lines.into_iter().try_for_each(|line| writeln!(out, "{}", printable(&line)))
        })
    }

    /// Reports an error. If it has a position, its line is shown with a caret under that position.
    pub fn failure(&mut self, failure: &Failure) -> io::Result<()> {
        /// The number of characters of a long line that are shown on each side of the error.
        const CONTEXT: usize = 70;
        if self.format == Format::Json {
            self.print(|out| json::failure(out, failure))?;
        }
        if self.includes_messages() {
            return Ok(());
        }
        let Some(Place { source, line, column, text }) = &failure.place else {
            note(format_args!("error: {}", failure.message));
            return Ok(());
        };
        let source = source.as_ref().map_or(String::new(), |path| format!("{path}, "));
        note(format_args!("error: {source}line {line}, column {column}: {}", failure.message));
        let Some(text) = text else { return Ok(()) };
        let skipped = (column - 1).saturating_sub(CONTEXT);
        let mut shown = text.chars().skip(skipped).map(|c| if c == '\t' { ' ' } else { c });
        let before = if skipped > 0 { "…".to_owned() } else { String::new() }
            + &shown.by_ref().take(column - 1 - skipped).collect::<String>();
        let after: String = shown.by_ref().take(CONTEXT).collect();
        note(format_args!("  {before}{after}{}", if shown.next().is_some() { "…" } else { "" }));
        note(format_args!("  {}^", " ".repeat(console::measure_text_width(&printable(&before)))));
        Ok(())
    }
}
