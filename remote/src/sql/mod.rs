//! Translates bound queries into ClickHouse's SQL, in a way that keeps Ballpark's meaning.
//!
//! The two systems differ on NULLs, overflow, NaN, decimals and time zones, and old ClickHouse servers differ
//! from new ones. So the generated SQL uses little but plain integers, floats and strings. Each expression
//! becomes a [`Value`]: SQL for the *raw* value as Ballpark stores it, such as a decimal's digits as one
//! integer, and separate SQL for whether it is NULL. Whatever cannot be given the same meaning is refused.
//!
//! `expr.rs` translates expressions, `selection.rs` translates joins, and `select.rs` assembles the text.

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

/// Encloses bytes in quotation marks. The mark, backslashes, control characters and invalid UTF-8 are escaped,
/// so no input can end the quotation early.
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

/// Writes bytes as a string literal.
pub fn literal(bytes: &[u8]) -> String {
    quoted(bytes, '\'')
}

/// Writes a name as a quoted identifier.
pub fn identifier(name: &str) -> String {
    quoted(name.as_bytes(), '`')
}

/// Makes the error for a construct that has no faithful translation.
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
