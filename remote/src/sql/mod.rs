//! Bound queries as ClickHouse's SQL, with Ballpark's meaning.
//!
//! The two differ in NULLs, overflow, NaN, decimals and time zones, and old servers differ from new ones. So the
//! SQL uses only plain integers, floats and strings: a [`Value`] is a raw value as Ballpark holds it, and a
//! separate test for NULL.

mod arithmetic;
mod calendar;
mod compare;
mod expr;
mod select;
mod selection;
mod text;
mod value;
mod wide;

pub use select::{Aliases, Select};
pub use selection::{Member, MemberKind, Scope, Selection};
pub use value::{Value, is_text};
pub use wide::narrowed;

use ballparkdb_catalog::{Error, error};
use std::fmt::{Display, Write};

fn quoted(bytes: &[u8], mark: char) -> String {
    let mut text = String::from(mark);
    for chunk in bytes.utf8_chunks() {
        for c in chunk.valid().chars() {
            match c {
                _ if c == mark || c == '\\' => text.extend(['\\', c]),
                _ if c.is_ascii_control() => _ = write!(text, "\\x{:02x}", c as u8),
                _ => text.push(c),
            }
        }
        chunk.invalid().iter().for_each(|byte| _ = write!(text, "\\x{byte:02x}"));
    }
    text.push(mark);
    text
}

pub fn literal(bytes: &[u8]) -> String {
    quoted(bytes, '\'')
}

pub fn identifier(name: &str) -> String {
    quoted(name.as_bytes(), '`')
}

pub fn untranslatable(what: impl Display) -> Error {
    error!(
        Unsupported,
        "{what} cannot be sent to ClickHouse with the same meaning; copy the rows with CREATE TABLE … AS, and use it there"
    )
}

#[cfg(test)]
mod tests {
    #[test]
    fn names_and_values_stay_data() {
        assert_eq!(super::literal(b"a\\' --\n\xff"), r"'a\\\' --\x0a\xff'");
        assert_eq!(super::identifier("é` FROM"), r"`é\` FROM`");
    }
}
