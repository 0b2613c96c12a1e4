//! From text to a syntax tree, with `nom`: first over characters to make tokens, then over tokens.
//!
//! The grammar never backtracks past a keyword, so an error points at the first token that cannot
//! continue the statement.

pub mod ast;
mod attach;
mod bootstrap;
mod call;
mod create;
mod display;
mod estimate;
mod expr;
mod from;
mod input;
mod lexer;
mod query;
mod statement;
mod types;
mod words;

#[cfg(test)]
pub use lexer::tokens;
pub use types::parse_type;

use crate::stack;
use ast::Statement;
use ballparkdb_catalog::{Memory, Result, error};
use input::Input;

/// The statements of a text, each parsed when it is asked for. Empty ones are dropped, and an error is the last item.
#[derive(Clone)]
pub struct Statements<'a> {
    text: &'a str,
    /// Where the next one starts.
    next: Option<usize>,
    memory: &'a Memory,
}

impl<'a> Statements<'a> {
    pub fn new(text: &'a str, memory: &'a Memory) -> Self {
        Self { text, next: Some(0), memory }
    }

    fn parse_next(&mut self) -> Result<Option<Statement>> {
        while let Some(from) = self.next.take() {
            let mut reservation = self.memory.open();
            let tokens = lexer::tokenize(self.text, from, &mut reservation)?;
            let parse = || input::finish(statement::statement(Input::new(&tokens)));
            let parsed = (tokens.len() > 1).then(|| stack::for_level(parse)).transpose()?;
            self.next = tokens.last().filter(|end| end.is(";")).map(|end| end.at + 1);
            if let Some(statement) = parsed {
                return Ok(Some(Statement { _reservation: Some(reservation), ..statement }));
            }
        }
        Ok(None)
    }
}

impl Iterator for Statements<'_> {
    type Item = Result<Statement>;

    fn next(&mut self) -> Option<Self::Item> {
        self.parse_next().transpose()
    }
}

/// The only statement in the text.
pub fn parse_statement(text: &str, memory: &Memory) -> Result<Statement> {
    let mut statements = Statements::new(text, memory);
    let first = statements.next().transpose()?;
    let others = statements.try_fold(0, |count, statement| statement.map(|_| count + 1))?;
    let found = usize::from(first.is_some()) + others;
    first
        .filter(|_| others == 0)
        .ok_or_else(|| error!(Syntax, "expected one statement, but found {found}"))
}

/// One query, such as a view's.
pub fn parse_query(text: &str, memory: &Memory) -> Result<ast::Query> {
    input::finish(query::query(Input::new(&lexer::tokenize(text, 0, &mut memory.open())?)))
}
