//! Parses `CREATE` and `DROP` for tables, views, indexes and samples.

use super::ast::*;
use super::estimate::sample_size;
use super::input::*;
use super::lexer::{Kind, spelled};
use super::query::query;
use super::statement::{copy_options, read};
use super::types::data_type;
use ballparkdb_catalog::error;
use nom::Parser;
use nom::combinator::opt;
use nom::sequence::{preceded, terminated};

/// Parses the kind of object that is created or dropped.
fn object(input: Input) -> Parsed<Object> {
    match input.peek(0) {
        token if token.is("TABLE") => Ok((input.skip(1), Object::Table)),
        token if token.is("VIEW") => Ok((input.skip(1), Object::View)),
        token if token.is("INDEX") => Ok((input.skip(1), Object::Index)),
        token if token.is("SAMPLE") => Ok((input.skip(1), Object::Sample)),
        token
            if ["SCHEMA", "SEQUENCE", "MACRO", "FUNCTION", "TYPE"]
                .iter()
                .any(|kind| token.is(kind)) =>
        {
            input.refuse(error!(
                Unsupported,
                "{} objects are not supported",
                token.text.to_uppercase()
            ))
        }
        _ => input.expected("TABLE, VIEW, INDEX or SAMPLE"),
    }
}

/// Parses the bracketed columns of an index or a key. `ASC` and `DESC` are accepted and ignored, because an index
/// only looks up equal keys.
fn key_columns(input: Input) -> Parsed<Vec<Name>> {
    bracketed(comma_list(terminated(name, (flag(&["ASC"]), flag(&["DESC"]))))).parse(input)
}

/// Parses what follows `CREATE`.
pub fn create(input: Input) -> Parsed<Write> {
    let (rest, replace) = flag(&["OR", "REPLACE"]).parse(input)?;
    let is_unique = rest.after(&["UNIQUE", "INDEX"]).is_some();
    let (rest, (object, skip)) =
        (object, flag(&["IF", "NOT", "EXISTS"])).parse(rest.skip(is_unique.into()))?;
    let if_taken = match (replace, skip) {
        (true, true) => {
            return input.refuse(error!(
                Syntax,
                "OR REPLACE and IF NOT EXISTS cannot be used together; keep one"
            ));
        }
        (true, _) => IfTaken::Replace,
        (_, true) => IfTaken::Skip,
        _ => IfTaken::Fail,
    };
    match object {
        Object::Table => (name, contents)
            .map(|(name, contents)| Write::CreateTable { name, if_taken, contents })
            .parse(rest),
        Object::Index => (opt(name), preceded(word("ON"), name), key_columns)
            .map(|(name, table, columns)| Write::CreateIndex {
                name,
                if_taken,
                table,
                columns,
                is_unique,
            })
            .parse(rest),
        Object::Sample => {
            let table = preceded(word("ON"), name);
            let size = preceded(word("SIZE"), sample_size);
            (name, table, size, preceded((word("FOR"), word("WORKLOAD")), string), copy_options)
                .map(|(name, table, size, workload, options)| Write::CreateSample {
                    name,
                    if_taken,
                    table,
                    size,
                    workload,
                    options,
                })
                .parse(rest)
        }
        Object::View => {
            let (start, (name, columns, ())) =
                (name, opt(bracketed(comma_list(name))), word("AS")).parse(rest)?;
            if start.peek(0).is("ESTIMATE")
                || start.tokens.iter().any(|token| matches!(token.kind, Kind::Parameter(_)))
            {
                return start.refuse(error!(
                    Unsupported,
                    "ESTIMATE and parameters are not supported in a view; put them in the query that uses it"
                ));
            }
            let (rest, query) = query(start)?;
            let text = spelled(&start.tokens[..start.tokens.len() - rest.tokens.len()]);
            Ok((
                rest,
                Write::CreateView {
                    name,
                    if_taken,
                    columns: columns.unwrap_or_default(),
                    query,
                    text,
                },
            ))
        }
    }
}

/// Parses what follows a new table's name: `AS` and a query, or a list of columns and constraints.
fn contents(input: Input) -> Parsed<Contents> {
    if let Some(rest) = input.after(&["AS"]) {
        return read.map(|read| Contents::Rows(read.into())).parse(rest);
    }
    if !input.peek(0).is("(") {
        return input.expected("AS or a list of columns");
    }
    let mut definition = Definition::default();
    let (rest, _) =
        bracketed(comma_list(|input| table_element(&mut definition, input))).parse(input)?;
    if definition.columns.is_empty() {
        return input.expected("a list with at least one column");
    }
    Ok((rest, Contents::Columns(definition)))
}

/// Parses `[CONSTRAINT name] PRIMARY KEY` or `[CONSTRAINT name] UNIQUE`, if either comes next. The caller fills in
/// the key's columns.
fn key(input: Input) -> Parsed<Option<Key>> {
    let (rest, (name, is_primary, is_unique)) =
        (clause("CONSTRAINT", name), flag(&["PRIMARY", "KEY"]), flag(&["UNIQUE"])).parse(input)?;
    Ok((rest, (is_primary || is_unique).then_some(Key { name, columns: Vec::new(), is_primary })))
}

/// Parses one entry of a table's definition, and adds it to `definition`. The entry is a column with its constraints,
/// in any order, or a key that lists its own columns.
fn table_element<'a>(definition: &mut Definition, input: Input<'a>) -> Parsed<'a, ()> {
    let (rest, table_key) = key(input)?;
    if let Some(key) = table_key {
        return key_columns(rest)
            .map(|(rest, columns)| (rest, definition.keys.push(Key { columns, ..key })));
    }
    let (mut rest, (column, ty)) = (name, data_type).parse(rest)?;
    loop {
        let before = rest.tokens.len();
        let (column_key, is_required);
        (rest, (column_key, is_required, _)) =
            (key, flag(&["NOT", "NULL"]), flag(&["NULL"])).parse(rest)?;
        definition.keys.extend(column_key.map(|key| Key { columns: vec![column.clone()], ..key }));
        definition.not_null.extend(is_required.then(|| column.clone()));
        if rest.tokens.len() == before {
            definition.columns.push((column, ty));
            return Ok((rest, ()));
        }
    }
}

/// Parses what follows `DROP`.
pub fn drop_object(input: Input) -> Parsed<Write> {
    // `CASCADE` and `RESTRICT` are accepted and ignored. A view is bound only when it is used, so dropping a table
    // never needs to drop a view.
    (object, flag(&["IF", "EXISTS"]), name, flag(&["CASCADE"]), flag(&["RESTRICT"]))
        .map(|(object, if_exists, name, ..)| Write::Drop { object, name, if_exists })
        .parse(input)
}
