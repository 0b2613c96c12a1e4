//! Parses `ATTACH` and `DETACH`, which give a name to a remote database and take it away.
//!
//! An `ATTACH` may hold a password, in its URL or its options. Its syntax errors therefore show the expected form of
//! the statement, and never quote the text that was found.

use super::ast::{Expr, ExprKind, IfTaken, Write};
use super::expr::expr;
use super::input::*;
use super::lexer::Kind;
use super::statement::copy_options;
use ballparkdb_catalog::error;
use nom::Parser;
use nom::sequence::preceded;

/// Parses the server's URL, which is a string or a parameter.
fn url(input: Input) -> Parsed<Expr> {
    match input.peek(0).kind {
        Kind::Parameter(_) => expr(input),
        _ => string.map(|url| Expr::leaf(ExprKind::Text(url.text), url.at)).parse(input),
    }
}

/// Parses what follows `ATTACH`. Any failure is replaced by an error that quotes none of the statement.
pub fn attach(input: Input) -> Parsed<Write> {
    let start = (flag(&["OR", "REPLACE"]), flag(&["DATABASE"]), flag(&["IF", "NOT", "EXISTS"]));
    let place = match (start, url, preceded(word("AS"), name), copy_options).parse(input) {
        Ok((rest, ((replaces, _, skips), url, name, options)))
            if rest.peek(0).ends_statement() || has_clause(rest) =>
        {
            let if_taken = if replaces {
                IfTaken::Replace
            } else if skips {
                IfTaken::Skip
            } else {
                IfTaken::Fail
            };
            return Ok((rest, Write::Attach { url, name, if_taken, options }));
        }
        Ok((rest, _)) => rest.at(),
        Err(
            nom::Err::Error(Failure::Expected { found, .. })
            | nom::Err::Failure(Failure::Expected { found, .. }),
        ) => found.at,
        Err(_) => input.at(),
    };
    let form =
        "ATTACH 'http://host:8123/database' AS name (TYPE clickhouse, USER '…', PASSWORD '…')";
    input.refuse(error!(Syntax, "expected {form}").at(place))
}

/// Whether `DEADLINE` or `PRIORITY` comes next, and is safe to leave to the ordinary parser of clauses. That parser
/// quotes what it finds, so no string may remain in the statement.
fn has_clause(input: Input) -> bool {
    ["DEADLINE", "PRIORITY"].iter().any(|word| input.peek(0).is(word))
        && input.tokens.iter().all(|token| token.kind != Kind::Text)
}

/// Parses what follows `DETACH`. If `DATABASE` is the last word, it is the name and not a keyword.
pub fn detach(input: Input) -> Parsed<Write> {
    let rest =
        input.after(&["DATABASE"]).filter(|rest| !rest.peek(0).ends_statement()).unwrap_or(input);
    (flag(&["IF", "EXISTS"]), name)
        .map(|(if_exists, name)| Write::Detach { name, if_exists })
        .parse(rest)
}
