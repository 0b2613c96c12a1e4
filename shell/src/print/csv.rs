//! Results as CSV. NULL is an empty field, and an empty string is `""`.

use super::{Rest, printable};
use ballparkdb::{Column, QueryResult, Value};
use std::io::{self, Write};

fn names_of_ends(column: &Column) -> impl Iterator<Item = String> {
    ["low", "high"]
        .into_iter()
        .filter(|_| column.is_estimated())
        .map(|end| format!("{}_{end}", column.name()))
}

/// The complaint, if an interval's end would take another column's name.
pub fn name_clash(result: &QueryResult) -> Option<String> {
    let is_taken = |name: &String| {
        result.columns().iter().any(|column| column.name().eq_ignore_ascii_case(name))
    };
    let clash = result.columns().iter().flat_map(names_of_ends).find(is_taken)?;
    Some(format!(
        "an interval's end and a column would both be called {clash:?}; give one an alias"
    ))
}

fn line(
    out: &mut impl Write,
    fields: impl Iterator<Item = Value>,
    is_terminal: bool,
) -> io::Result<()> {
    for (index, field) in fields.enumerate() {
        if index > 0 {
            out.write_all(b",")?;
        }
        let text = match field {
            Value::Null => continue,
            Value::Text(text) => text,
            other => other.to_string(),
        };
        let text = if is_terminal { printable(&text) } else { text.as_str().into() };
        // Quotes also keep a spelling of NULL as text when the file is read back.
        if text.contains([',', '"', '\n', '\r'])
            || matches!(&*text, "" | "NA" | "N/A" | "NULL" | "\\N")
        {
            write!(out, "\"{}\"", text.replace('"', "\"\""))?;
        } else {
            out.write_all(text.as_bytes())?;
        }
    }
    writeln!(out)
}

pub fn result(
    out: &mut impl Write,
    result: &QueryResult,
    rest: &mut Rest,
    is_terminal: bool,
) -> io::Result<()> {
    let names = result
        .columns()
        .iter()
        .flat_map(|column| [column.name().into()].into_iter().chain(names_of_ends(column)));
    line(out, names.map(Value::Text), is_terminal)?;
    let expand = |value: Value| match value {
        Value::Estimate(cell) => {
            [cell.value(), cell.low(), cell.high()].map(|part| Some(part.clone()))
        }
        plain => [Some(plain), None, None],
    };
    rest.each_row(result, |row| line(out, row.values().flat_map(expand).flatten(), is_terminal))
        .map(drop)
}
