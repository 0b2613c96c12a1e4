//! `SELECT`, `VALUES`, set operations, and the tables of `FROM`.

use super::ast::*;
use super::estimate::starts_clause;
use super::expr::expr;
use super::input::*;
use super::lexer::Kind;
use super::words::is_reserved;
use ballparkdb_catalog::error;
use nom::Parser;
use nom::branch::alt;
use nom::combinator::{cut, opt};
use nom::multi::separated_list1;
use nom::sequence::{delimited, preceded, separated_pair};

/// Whether a query starts here, not counting one in brackets.
pub fn starts_query(input: Input) -> bool {
    let token = input.peek(0);
    token.is("SELECT")
        || token.is("FROM")
        || token.is("WITH")
        || input.after(&["VALUES", "("]).is_some()
}

pub fn query(input: Input) -> Parsed<Query> {
    input.nested(|input| {
        let (rest, first) = operand(input)?;
        rest_of_query(first, rest)
    })
}

/// The set operations and limits that follow a query's first operand.
pub fn rest_of_query(first: Query, mut input: Input) -> Parsed<Query> {
    let at = first.at;
    let mut operands = vec![first];
    while let Some(rest) = input.after(&["INTERSECT"]) {
        if rest.peek(0).is("ALL") {
            return input.refuse(error!(Unsupported, "INTERSECT ALL is not supported"));
        }
        let next;
        (input, next) = preceded(opt(word("DISTINCT")), operand).parse(rest)?;
        operands.push(next);
    }
    let (rest, (early_offset, limit)) =
        (clause("OFFSET", expr), clause("LIMIT", expr)).parse(input)?;
    let (rest, offset) = if early_offset.is_some() {
        (rest, early_offset)
    } else {
        clause("OFFSET", expr).parse(rest)?
    };
    let query = match operands.len() {
        1 => operands.remove(0),
        _ => Query::of(Body::Intersect(operands), at),
    };
    if limit.is_none() && offset.is_none() {
        return Ok((rest, query));
    }
    let is_cut = query.limit.is_some() || query.offset.is_some();
    let body = if is_cut { Body::Nested(query.into()) } else { query.body };
    Ok((rest, Query { body, limit, offset, at }))
}

fn operand(input: Input) -> Parsed<Query> {
    let (rest, body) = if input.peek(0).is("(") {
        return bracketed(query).parse(input);
    } else if let Some(rest) = input.after(&["VALUES"]) {
        comma_list(bracketed(comma_list(expr))).map(Body::Values).parse(rest)?
    } else if let Some(rest) = input.after(&["SELECT"]) {
        let (rest, items) = preceded(opt(word("ALL")), items).parse(rest)?;
        select_with(items, rest)?
    } else if let Some(rest) = input.after(&["FROM"]) {
        let tail = (clause("SELECT", items), clause("WHERE", expr));
        let (rest, (from, (items, condition))) = (comma_list(joined), tail).parse(rest)?;
        let items = items.unwrap_or_else(|| vec![Item::Star { table: None, at: input.at() }]);
        (rest, Body::Select(Select { items, from, condition }.into()))
    } else {
        return input.expected("SELECT");
    };
    Ok((rest, Query::of(body, input.at())))
}

/// What follows a select list.
pub fn select_with(items: Vec<Item>, input: Input) -> Parsed<Body> {
    let (rest, (from, condition)) =
        (clause("FROM", comma_list(joined)), clause("WHERE", expr)).parse(input)?;
    Ok((rest, Body::Select(Select { items, from: from.unwrap_or_default(), condition }.into())))
}

pub fn items(input: Input) -> Parsed<Vec<Item>> {
    comma_list(item).parse(input)
}

fn item(input: Input) -> Parsed<Item> {
    let at = input.at();
    let (rest, table) = if let Some(rest) = input.after(&["*"]) {
        (rest, None)
    } else if let Some(rest) = input.skip(1).after(&[".", "*"]) {
        (rest, Some(name(input)?.1))
    } else {
        return (expr, alias_name).map(|(expr, alias)| Item::Expr { expr, alias }).parse(input);
    };
    if ["EXCLUDE", "REPLACE", "RENAME"].iter().any(|modifier| rest.peek(0).is(modifier)) {
        return rest.refuse(error!(Unsupported, "* EXCLUDE, REPLACE and RENAME are not supported"));
    }
    Ok((rest, Item::Star { table, at }))
}

pub fn alias_name(input: Input) -> Parsed<Option<Name>> {
    match input.after(&["AS"]) {
        Some(rest) => cut(alt((string, any_name))).map(Some).parse(rest),
        None if starts_clause(input) => Ok((input, None)),
        None => opt(name).parse(input),
    }
}

/// Tables joined in turn. `table` parses each.
pub fn joined_with<'a>(
    table: fn(Input<'a>) -> Parsed<'a, Table>,
    allows_where: bool,
    input: Input<'a>,
) -> Parsed<'a, Joined> {
    let ((mut input, first), mut steps) = (table(input)?, Vec::new());
    loop {
        let step;
        (input, step) = if let Some(rest) = input.after(&["CROSS", "JOIN"]) {
            table.map(|table| Step::Join(table, JoinCondition::None)).parse(rest)?
        } else if let Some(rest) = input.after(&["JOIN"]).or(input.after(&["INNER", "JOIN"])) {
            (table, join_condition)
                .map(|(table, condition)| Step::Join(table, condition))
                .parse(rest)?
        } else if let Some(rest) = input.after(&["WHERE"]).filter(|_| allows_where) {
            expr.map(Step::Where).parse(rest)?
        } else if input.after(&["USING", "SAMPLE"]).is_some() {
            return input
                .refuse(error!(Unsupported, "USING SAMPLE is not supported; use ESTIMATE"));
        } else {
            return Ok((input, Joined { first, steps }));
        };
        steps.push(step);
    }
}

fn joined(input: Input) -> Parsed<Joined> {
    joined_with(table, false, input)
}

fn join_condition(input: Input) -> Parsed<JoinCondition> {
    if let Some(rest) = input.after(&["ON"]) {
        expr.map(JoinCondition::On).parse(rest)
    } else if let Some(rest) = input.after(&["USING"]) {
        bracketed(comma_list(name)).map(JoinCondition::Using).parse(rest)
    } else {
        input.expected("ON or USING")
    }
}

fn table(input: Input) -> Parsed<Table> {
    table_with(joined, input)
}

/// A table with its alias. `inner` parses what brackets hold, unless that is a query.
pub fn table_with<'a>(
    inner: fn(Input<'a>) -> Parsed<'a, Joined>,
    input: Input<'a>,
) -> Parsed<'a, Table> {
    let token = input.peek(0);
    let (rest, kind) = match token.kind {
        Kind::Text => string.map(TableKind::File).parse(input)?,
        _ if token.is("(") => {
            bracketed(|input: Input<'a>| input.nested(|input| in_brackets(inner, input)))
                .parse(input)?
        }
        Kind::Word | Kind::QuotedName if !is_reserved(token) => {
            let (rest, name) = name(input)?;
            match rest.peek(0).text {
                "(" => arguments(rest)
                    .map(|(rest, arguments)| (rest, TableKind::Function { name, arguments }))?,
                "." => {
                    return input.refuse(error!(
                        Unsupported,
                        "schemas are not supported; a file's name goes in single quotes"
                    ));
                }
                _ => (rest, TableKind::Named(name)),
            }
        }
        _ => return input.expected("a table"),
    };
    let (rest, alias) = match alias_name(rest)? {
        (rest, None) => (rest, None),
        (rest, Some(alias)) => {
            let (rest, columns) = opt(bracketed(comma_list(name))).parse(rest)?;
            (rest, Some(Alias { name: alias, columns: columns.unwrap_or_default() }))
        }
    };
    Ok((rest, Table { kind, alias, at: token.at }))
}

/// Another bracket may open a query or a join. Reading it as a table first settles which, with no
/// backtracking.
fn in_brackets<'a>(
    inner: fn(Input<'a>) -> Parsed<'a, Joined>,
    input: Input<'a>,
) -> Parsed<'a, TableKind> {
    if starts_query(input) {
        return query.map(|query| TableKind::Query(query.into())).parse(input);
    }
    match inner(input)? {
        (
            rest,
            Joined { first: Table { kind: TableKind::Query(first), alias: None, .. }, steps },
        ) if steps.is_empty() => {
            rest_of_query(*first, rest).map(|(rest, query)| (rest, TableKind::Query(query.into())))
        }
        (rest, joined) => Ok((rest, TableKind::Joined(joined.into()))),
    }
}

/// `(value, name = value, …)`.
pub fn arguments(input: Input) -> Parsed<Vec<Argument>> {
    fn argument(input: Input) -> Parsed<Argument> {
        let is_named =
            input.peek(0).kind == Kind::Word && ["=", ":=", "=>"].contains(&input.peek(1).text);
        let name = if is_named { Some(any_name(input)?.1) } else { None };
        let (rest, value) = argument_value(input.skip(if is_named { 2 } else { 0 }))?;
        Ok((rest, Argument { name, value, at: input.at() }))
    }
    match input.after(&["(", ")"]) {
        Some(rest) => Ok((rest, Vec::new())),
        None => bracketed(comma_list(argument)).parse(input),
    }
}

pub fn argument_value(input: Input) -> Parsed<ArgumentValue> {
    let entry = separated_pair(alt((any_name, string)), word(":"), alt((any_name, string)));
    let map = delimited(word("{"), cut(separated_list1(word(","), entry)), cut(word("}")));
    let list = delimited(word("["), comma_list(expr), cut(word("]")));
    alt((map.map(ArgumentValue::Map), list.map(ArgumentValue::List), expr.map(ArgumentValue::One)))
        .parse(input)
}
