//! Prints results as CSV. NULL is an empty field, and an empty string is `""`.
//!
//! An estimated column `x` becomes the three columns `x`, `x_low` and `x_high`. Control characters
//! are escaped only on a terminal, so redirected output keeps the data unchanged.

use super::{Rest, printable};
use ballparkdb::{QueryResult, Value};
use ballparkdb_formats::Quoting;
use std::io::{self, Write};

const QUOTING: Quoting = Quoting { separator: b',', quote: b'"' };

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
        QUOTING.write_field(text.as_bytes(), false, out)?;
    }
    writeln!(out)
}

pub fn result(
    out: &mut impl Write,
    result: &QueryResult,
    rest: &mut Rest,
    is_terminal: bool,
) -> io::Result<()> {
    let columns = result.flat_columns().map_err(io::Error::other)?;
    line(out, columns.iter().map(|column| column.name().into()), is_terminal)?;
    rest.each_row(result, |row| line(out, row.flat_values(), is_terminal)).map(drop)
}
