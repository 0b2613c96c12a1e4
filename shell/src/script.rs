//! Runs SQL and dot commands from a file, a pipe or the prompt, one line at a time.
//!
//! [`Lines`] buffers the text, and runs each statement as soon as its `;` arrives. Another program
//! can therefore write a statement to a pipe and wait for the answer. Positions in errors are
//! translated from the statement's lines to the script's.

use crate::commands;
use crate::print::{Failure, Place};
use crate::secret::may_hold_password;
use crate::session::{Halt, Session};
use ballparkdb::{ErrorKind, Split, Splitter};
use std::fs::File;
use std::io::{self, BufRead, BufReader, Read};
use std::ops::Range;

/// Limits the nesting of `.read`, since a script that reads itself would otherwise never end.
const MAX_OPEN_SCRIPTS: usize = 16;

/// Limits the buffered text, so that endless input cannot fill memory. This is far more than the
/// longest statement that the parser accepts.
const MAX_PENDING_BYTES: usize = 256 << 20;

/// Piped input may be endless. Once stdout is closed, the shell stops after this many consecutive
/// queries, since nothing can read their rows.
const MAX_UNREAD_QUERIES: usize = 10_000;

/// The lines of a script that have been read but not completely run.
#[derive(Default)]
pub struct Lines<'a> {
    /// The script's path, if it is a file.
    source: Option<&'a str>,
    /// Whole lines, of which the first `done` bytes have been run.
    pending: String,
    done: usize,
    /// The number of the script's lines that came before `pending`.
    lines_before: usize,
    /// Finds the ends of statements. Its state describes the text after `done`.
    splitter: Splitter,
    /// The number of consecutive queries that have run since stdout was closed.
    unread_queries: usize,
}

impl Lines<'_> {
    /// Whether no statement is partly entered.
    pub fn is_idle(&self) -> bool {
        self.splitter.clone().split(&self.pending[self.done..]) == Split::Blank
    }

    /// Adds a line, which includes its line break, and runs any statements that it completes.
    pub fn push_line(&mut self, session: &mut Session, line: &str) -> Result<(), Halt> {
        let command = line
            .trim()
            .strip_prefix('.')
            .filter(|rest| !rest.starts_with(|c: char| c.is_ascii_digit()));
        let command = command.filter(|_| self.is_idle());
        self.pending += line;
        if let Some(command) = command {
            self.forget(self.pending.len());
            self.splitter = Splitter::default();
            return commands::run(session, command);
        }
        let done_before = self.done;
        while let Split::Statement(found) = self.splitter.split(&self.pending[self.done..]) {
            let statement = self.done + found.start..self.done + found.end;
            self.done = statement.end;
            let done = self.execute(session, statement);
            // Ctrl-C also drops the rest of a paste or a script.
            if session.take_interrupt() {
                return done.and(Err(Halt::Failed));
            }
            done?;
        }
        if self.done > done_before {
            self.forget(self.done);
        }
        Ok(())
    }

    /// Marks the text before `end` as run, and drops the lines that are wholly before it.
    fn forget(&mut self, end: usize) {
        let lines = self.pending[..end].rfind('\n').map_or(0, |at| at + 1);
        self.lines_before += self.pending.drain(..lines).filter(|&c| c == '\n').count();
        self.done = end - lines;
    }

    /// Runs the script's last statement, if it has no closing `;`.
    fn finish(&mut self, session: &mut Session) -> Result<(), Halt> {
        match self.splitter.split(&self.pending[self.done..]) {
            Split::Unfinished(start) => {
                self.execute(session, self.done + start..self.pending.trim_end().len())
            }
            _ => Ok(()),
        }
    }

    fn execute(&mut self, session: &mut Session, statement: Range<usize>) -> Result<(), Halt> {
        let sql = &self.pending[statement.clone()];
        let failure = |error: ballparkdb::Error| {
            let place =
                error.line().zip(error.column()).map(|place| self.place(statement.start, place));
            Failure { place, ..Failure::new(error.kind(), error.message()) }
        };
        let (first, mut rest) = match session.start(sql) {
            Ok(started) => started,
            Err(error) => return session.fail(&failure(error)),
        };
        if let Some(refusal) = session.printer.refusal(&first) {
            return session.fail(&refusal);
        }
        session.printer.result(&first, &mut rest, sql)?;
        let ended = match rest.error {
            None => Ok(()),
            // The statement's JSON object already includes the error.
            Some(_) if session.printer.includes_messages() => session.after_failure(),
            Some(error) => session.fail(&failure(error)),
        };
        let is_unread = !session.printer.has_reader() && !first.columns().is_empty();
        self.unread_queries = if is_unread { self.unread_queries + 1 } else { 0 };
        ended
    }

    /// Converts a line and column within the statement at byte `start` to a position in the script.
    fn place(&self, start: usize, (line, column): (usize, usize)) -> Place {
        let before = &self.pending[..start];
        let indent =
            if line == 1 { before.chars().rev().take_while(|&c| c != '\n').count() } else { 0 };
        let index = before.matches('\n').count() + line - 1;
        Place {
            source: self.source.map(String::from),
            line: self.lines_before + index + 1,
            column: indent + column,
            text: self
                .pending
                .lines()
                .nth(index)
                .filter(|_| !may_hold_password(&self.pending))
                .map(String::from),
        }
    }
}

pub fn run(session: &mut Session, source: Option<&str>, input: impl BufRead) -> Result<(), Halt> {
    run_lines(session, source, input, usize::MAX)
}

pub fn run_piped(session: &mut Session) -> Result<(), Halt> {
    run_lines(session, None, io::stdin().lock(), MAX_UNREAD_QUERIES)
}

fn run_lines(
    session: &mut Session,
    source: Option<&str>,
    mut input: impl BufRead,
    most_unread_queries: usize,
) -> Result<(), Halt> {
    let mut lines = Lines { source, ..Lines::default() };
    let mut line = String::new();
    for number in 1.. {
        line.clear();
        match input.by_ref().take(MAX_PENDING_BYTES as u64).read_line(&mut line) {
            Ok(0) => break,
            Ok(_) if lines.unread_queries > most_unread_queries => {
                let message = format!(
                    "the output is closed and only queries have come since, so the input from line \
                     {number} on is not run"
                );
                return session.fail(&Failure::new(ErrorKind::File, message));
            }
            Ok(bytes) if lines.pending.len() + bytes >= MAX_PENDING_BYTES => {
                let source = source.unwrap_or("the input");
                let limit = MAX_PENDING_BYTES >> 20;
                let message = format!(
                    "by line {number} of {source}, a line or statement is over {limit} MiB long; \
                     is a semicolon or a closing quote missing?"
                );
                return session.fail(&Failure::new(ErrorKind::Limit, message));
            }
            Ok(_) => lines.push_line(session, line.trim_start_matches('\u{feff}'))?,
            Err(cause) => {
                let message = format!(
                    "cannot read line {number} of {}: {cause}",
                    source.unwrap_or("the input")
                );
                return session.fail(&Failure::new(ErrorKind::File, message));
            }
        }
    }
    lines.finish(session)
}

pub fn run_file(session: &mut Session, path: &str) -> Result<(), Halt> {
    if session.open_scripts == MAX_OPEN_SCRIPTS {
        let message = format!(
            "cannot read {path}: scripts are nested more than {MAX_OPEN_SCRIPTS} deep; does one read itself?"
        );
        return session.fail(&Failure::new(ErrorKind::Limit, message)).and(Err(Halt::Failed));
    }
    let file = match File::open(path) {
        Ok(file) => file,
        Err(cause) => {
            return session
                .fail(&Failure::new(ErrorKind::File, format!("cannot read {path}: {cause}")));
        }
    };
    session.open_scripts += 1;
    let done = run(session, Some(path), BufReader::new(file));
    session.open_scripts -= 1;
    done
}
