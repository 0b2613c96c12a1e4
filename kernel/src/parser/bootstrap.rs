//! Parses `SELECT BOOTSTRAP … FROM … INCOMPLETE …`, a query on tables that are themselves only samples.
//!
//! Neither `BOOTSTRAP` nor `INCOMPLETE` is a reserved word, so each is recognised by looking ahead. The `RESAMPLE`
//! clause that ends the statement is parsed with the other clauses, in [`super::estimate`].

use super::ast::*;
use super::from::joined;
use super::input::*;
use super::lexer::{Kind, Token};
use super::query::{rest_of_query, select_list, select_tail, with_prefix};
use super::words::is_reserved;
use ballparkdb_catalog::error;
use nom::Parser;

/// Whether the query that starts here, perhaps with a `WITH`, is a `SELECT BOOTSTRAP`.
///
/// A column may be called `bootstrap`. The word is a keyword only if a function call follows it, or if the statement
/// has a `RESAMPLE n TIMES` clause.
pub fn is_bootstrap(input: Input) -> bool {
    let mut depth = 0;
    let is_outer_select = |token: &Token| {
        depth += i64::from(token.is("(")) - i64::from(token.is(")"));
        depth == 0 && token.is("SELECT")
    };
    let select = if input.peek(0).is("WITH") {
        input.tokens.iter().position(is_outer_select)
    } else {
        Some(0)
    };
    select.and_then(|select| input.skip(select).after(&["SELECT", "BOOTSTRAP"])).is_some_and(
        |rest| {
            let is_call = rest.peek(0).kind == Kind::Word
                && !is_reserved(rest.peek(0))
                && rest.peek(1).is("(");
            is_call
                || (2..rest.tokens.len())
                    .any(|at| rest.peek(at - 2).is("RESAMPLE") && rest.peek(at).is("TIMES"))
        },
    )
}

/// Whether `INCOMPLETE` and a table come next, in which case the word is not an alias of the table before it.
pub fn starts_incomplete(input: Input) -> bool {
    let table = input.peek(1);
    input.peek(0).is("INCOMPLETE")
        && matches!(table.kind, Kind::Word | Kind::QuotedName | Kind::Text)
        && !is_reserved(table)
}

/// Parses a query that [`is_bootstrap`] has accepted. The incomplete tables go at the end of its `FROM` list.
pub fn bootstrap(input: Input) -> Parsed<Query> {
    with_prefix(input, |input| {
        let (rest, (select, complete)) =
            (select_list, clause("FROM", comma_list(joined))).parse(input.skip(2))?;
        let Some(rest) = rest.after(&["INCOMPLETE"]) else {
            return rest.expected("INCOMPLETE and the tables that are only samples");
        };
        let (rest, incomplete) = comma_list(joined).parse(rest)?;
        let count = incomplete.len();
        let from = complete.into_iter().flatten().chain(incomplete).collect();
        let (rest, body) = select_tail(Select { from, incomplete: count, ..select }, rest)?;
        match rest_of_query(Query::of(body, input.at()), rest)? {
            (rest, query @ Query { body: Body::Select(_), .. }) => Ok((rest, query)),
            _ => rest.refuse(error!(
                Unsupported,
                "BOOTSTRAP is not supported on set operations; use a single SELECT"
            )),
        }
    })
}
