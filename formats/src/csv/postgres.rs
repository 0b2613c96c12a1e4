//! The text format of PostgreSQL's `COPY`: tabs, `\N` for NULL, and backslashes in place of quotes.

use super::profile::ColumnProfile;
use super::tokenize::Cell;
use memchr::memchr;
use std::borrow::Cow;

pub const NULL: &[u8] = br"\N";
/// The line that ends the data in a dump.
pub const END: &[u8] = br"\.";
/// No UTF-8 text has this byte.
pub const NO_QUOTE: u8 = 0xff;

/// The escapes that PostgreSQL writes, separators aside.
fn meaning(escaped: u8) -> Option<u8> {
    let place = br"btnvfr\".iter().position(|&known| known == escaped)?;
    Some(b"\x08\t\n\x0b\x0c\r\\"[place])
}

/// A backslash that starts no escape stays.
pub fn unescaped(raw: &[u8]) -> Cow<'_, [u8]> {
    if memchr(b'\\', raw).is_none() {
        return raw.into();
    }
    let mut value = Vec::with_capacity(raw.len());
    let mut rest = raw;
    while let Some((&byte, after)) = rest.split_first() {
        let meant = after.first().filter(|_| byte == b'\\').and_then(|&next| meaning(next));
        value.push(meant.unwrap_or(byte));
        rest = &after[usize::from(meant.is_some())..];
    }
    value.into()
}

fn is_well_escaped(raw: &[u8]) -> bool {
    let mut bytes = raw.iter();
    while bytes.any(|&byte| byte == b'\\') {
        if bytes.next().and_then(|&next| meaning(next)).is_none() {
            return raw == NULL || raw == END;
        }
    }
    true
}

fn has_doubled_quotes(raw: &[u8]) -> bool {
    matches!(raw, [b'"', inner @ .., b'"'] if inner.windows(2).any(|pair| pair == b"\"\""))
}

pub enum Likeness {
    None,
    /// The first backslash is at this byte. It could also be part of a path.
    Possible(usize),
    Clear,
}

/// Whether rows that were split at tabs, with no regard to quotes, are in this format.
pub fn likeness(rows: &[&[Cell]], text: &[u8]) -> Likeness {
    let cells = || rows.iter().copied().flatten();
    let column = |index: usize| rows.iter().filter_map(move |row| row.get(index).copied());
    let columns = || 0..rows.first().map_or(0, |row| row.len());
    let is_quoted = |index| {
        column(index).all(|cell| matches!(cell.raw(text), [b'"', .., b'"'] | NULL))
            && column(index).any(|cell| cell.raw(text) != NULL)
            || column(index).any(|cell| has_doubled_quotes(cell.raw(text)))
    };
    let has_null_numbers = |index| {
        column(index).any(|cell| cell.raw(text) == NULL)
            && ColumnProfile::of(column(index).skip(1), text, None).is_typed()
    };
    match cells().find(|cell| cell.raw(text).contains(&b'\\')) {
        Some(first)
            if cells().all(|cell| is_well_escaped(cell.raw(text))) && !columns().any(is_quoted) =>
        {
            if columns().any(has_null_numbers) {
                Likeness::Clear
            } else {
                Likeness::Possible(first.offset())
            }
        }
        _ => Likeness::None,
    }
}
