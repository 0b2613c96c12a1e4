//! Splits one line of JSON into the members of its object.
//!
//! `serde_json` checks the syntax, but the values are left as text, so that numbers keep all their
//! digits until the column's type is known.

use crate::blocks::Block;
use ballparkdb_catalog::Result;
use serde::Deserializer;
use serde::de::{MapAccess, Visitor};
use serde_json::value::RawValue;
use std::borrow::Cow;
use std::fmt;

pub enum Kind {
    Null,
    /// A number or a boolean.
    Plain,
    String,
    Nested,
}

pub struct Member<'a> {
    pub key: Cow<'a, str>,
    pub kind: Kind,
    /// The unescaped content of a string, or the source text of any other value.
    pub text: Cow<'a, str>,
}

/// A visitor that collects an object's keys and values unparsed, in order and with any duplicates.
struct Pairs;

impl<'a> Visitor<'a> for Pairs {
    type Value = Vec<(&'a RawValue, &'a RawValue)>;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<A: MapAccess<'a>>(self, mut map: A) -> Result<Self::Value, A::Error> {
        std::iter::from_fn(|| map.next_entry().transpose()).collect()
    }
}

/// The content of a JSON string literal. It is copied only if it has escapes.
fn content(string: &str) -> serde_json::Result<Cow<'_, str>> {
    match string.contains('\\') {
        true => serde_json::from_str(string).map(Cow::Owned),
        false => Ok(string[1..string.len() - 1].into()),
    }
}

pub fn members(line: &str) -> serde_json::Result<Vec<Member<'_>>> {
    let mut parser = serde_json::Deserializer::from_str(line);
    let pairs = parser.deserialize_map(Pairs)?;
    parser.end()?;
    let mut members = Vec::with_capacity(pairs.len());
    for (key, value) in pairs {
        let (kind, text) = match value.get() {
            "null" => (Kind::Null, "".into()),
            string if string.starts_with('"') => (Kind::String, content(string)?),
            nested if nested.starts_with(['{', '[']) => (Kind::Nested, nested.into()),
            plain => (Kind::Plain, plain.into()),
        };
        members.push(Member { key: content(key.get())?, kind, text });
    }
    Ok(members)
}

/// Calls `take` for each line that is not blank, with the line's members and its byte offset.
pub fn for_each_object(
    block: &Block,
    mut take: impl FnMut(Vec<Member>, usize) -> Result<()>,
) -> Result<()> {
    let mut offset = 0;
    for line in str::from_utf8(&block.text).expect("blocks are checked").split_inclusive('\n') {
        let bad = |cause: serde_json::Error| {
            let whole = cause.to_string();
            let cause = whole.rsplit_once(" at line ").map_or(&*whole, |(cause, _)| cause);
            block.error(
                offset,
                format_args!(": {cause}; JSON Lines has one whole object on each line"),
            )
        };
        if !line.trim_ascii().is_empty() {
            take(members(line).map_err(bad)?, offset)?;
        }
        offset += line.len();
    }
    Ok(())
}
