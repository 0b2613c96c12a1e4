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
use ballparkdb_catalog::Result;
use input::Input;

/// Every statement in the text. Empty ones are dropped.
pub fn parse(text: &str) -> Result<Vec<Statement>> {
    let tokens = lexer::tokenize(text)?;
    let statements = tokens.split_inclusive(|token| token.ends_statement());
    let parse = |tokens| input::finish(statement::statement(Input::new(tokens)));
    stack::for_level(|| statements.filter(|tokens| tokens.len() > 1).map(parse).collect())
}

/// One query, such as a view's.
pub fn parse_query(text: &str) -> Result<ast::Query> {
    input::finish(query::query(Input::new(&lexer::tokenize(text)?)))
}
