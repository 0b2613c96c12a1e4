//! Reads replies in ClickHouse's `TabSeparated` format.
//!
//! A server that fails after it has begun to answer writes its exception where the next row would be, and that could
//! pass for a row of text. So every query selects the constant [`ROW_END`] as its last column, and a line that does not
//! end with it is treated as an error.

use crate::limits::MAX_ROW_BYTES;
use std::borrow::Cow;
use std::io::{self, BufRead, Read};

/// The last column of every query.
pub const ROW_END: &str = "'$'";
const WRITTEN_ROW_END: &[u8] = b"\t$\n";

fn unescaped(field: &[u8]) -> Cow<'_, [u8]> {
    if !field.contains(&b'\\') {
        return field.into();
    }
    let mut bytes = field.iter().copied();
    let mut plain = Vec::with_capacity(field.len());
    while let Some(byte) = bytes.next() {
        plain.push(match (byte == b'\\').then(|| bytes.next()).flatten() {
            None => byte,
            Some(b'0') => 0,
            Some(b'b') => 8,
            Some(b't') => b'\t',
            Some(b'n') => b'\n',
            Some(b'f') => 12,
            Some(b'r') => b'\r',
            Some(itself) => itself,
        });
    }
    plain.into()
}

/// Reads the next row's fields, which borrow from `line`, or returns `None` at the end of the reply. After an error,
/// `line` holds the bytes that came in place of a row.
pub fn read_row<'a>(
    input: &mut impl BufRead,
    line: &'a mut Vec<u8>,
) -> io::Result<Option<Vec<Cow<'a, [u8]>>>> {
    line.clear();
    if input.take(MAX_ROW_BYTES).read_until(b'\n', line)? == 0 {
        return Ok(None);
    }
    let Some(fields) = line.strip_suffix(WRITTEN_ROW_END) else {
        return Err(io::Error::other("the reply has a line that is not a whole row"));
    };
    let fields = fields.split(|&byte| byte == b'\t');
    // Ballpark's queries never return NULL: a nullable value comes as a non-NULL value and a separate flag.
    if fields.clone().any(|field| field == br"\N") {
        return Err(io::Error::other(
            "a column has an unexpected NULL; if its table was altered, try again",
        ));
    }
    Ok(Some(fields.map(unescaped).collect()))
}

#[cfg(test)]
mod tests {
    #[test]
    fn escapes_are_undone_and_a_truncated_row_is_an_error() {
        let mut input = &b"a\\tb\\\\n\\0\t\t\\'\t$\n12"[..];
        let mut line = Vec::new();
        let row = super::read_row(&mut input, &mut line).unwrap().unwrap();
        assert_eq!(row, [&b"a\tb\\n\0"[..], b"", b"'"]);
        assert!(super::read_row(&mut input, &mut line).is_err());
    }
}
