//! Functions on text. Positions start at 1, and positions and lengths count Unicode characters, except that
//! `strlen` counts bytes.

use super::def::KernelFn;
use super::rowwise::{Problem, function};
use super::{Arguments, FunctionDef, Overload};
use crate::expr::map::{nulls_of, place, rows_of};
use crate::limits::MAX_BUILT_STRING_BYTES;
use ballparkdb_catalog::{Data, DataType, Result, Strings, Vector};

pub(super) const FUNCTIONS: &[FunctionDef] = &[
    function!(["length", "len", "char_length"], (text: &str) -> BigInt, length(text)),
    function!(["strlen"], (text: &str) -> BigInt, text.len() as i64),
    function!(["lower", "lcase"], (text: &str) -> Varchar, lower(text)),
    function!(["upper", "ucase"], (text: &str) -> Varchar, upper(text)),
    function!(["trim"], (text: &str) -> Varchar, text.trim_matches(is_space)),
    function!(["ltrim"], (text: &str) -> Varchar, text.trim_start_matches(is_space)),
    function!(["rtrim"], (text: &str) -> Varchar, text.trim_end_matches(is_space)),
    function!(["trim"], (text: &str, any: &str) -> Varchar, text.trim_matches(|c| any.contains(c))),
    function!(["ltrim"], (text: &str, any: &str) -> Varchar, text.trim_start_matches(|c| any.contains(c))),
    function!(["rtrim"], (text: &str, any: &str) -> Varchar, text.trim_end_matches(|c| any.contains(c))),
    function!(["substring", "substr"], (text: &str, start: i64) -> Varchar, substring(text, start, i64::MAX)),
    function!(["substring", "substr"], (text: &str, start: i64, count: i64) -> Varchar, substring(text, start, count)),
    function!(["left"], (text: &str, count: i64) -> Varchar, between(text, 0, if count < 0 { length(text) + count } else { count })),
    function!(["right"], (text: &str, count: i64) -> Varchar,
        between(text, if count < 0 { count.saturating_neg() } else { length(text) - count }, i64::MAX)),
    function!(["contains"], (text: &str, part: &str) -> Boolean, text.contains(part)),
    function!(["starts_with", "prefix"], (text: &str, part: &str) -> Boolean, text.starts_with(part)),
    function!(["ends_with", "suffix"], (text: &str, part: &str) -> Boolean, text.ends_with(part)),
    function!(["strpos", "instr", "position"], (text: &str, part: &str) -> BigInt,
        text.find(part).map_or(0, |at| length(&text[..at]) + 1)),
    function!(["split_part"], (text: &str, separator: &str, number: i64) -> Varchar, split_part(text, separator, number)),
    function!(["reverse"], (text: &str) -> Varchar, reverse(text)),
    function!(["ascii"], (text: &str) -> Integer, text.chars().next().map_or(0, |c| i64::from(u32::from(c)))),
    function!(["chr"], (code: i64) -> Varchar,
        try code.try_into().ok().and_then(char::from_u32).map(String::from).ok_or("there is no such character")),
    function!(["replace"], (text: &str, from: &str, to: &str) -> Varchar, try match from {
        "" => Ok(text.to_owned()),
        _ => checked_repeats(text.matches(from).count() as i64, to.len()).map(|_| text.replace(from, to)),
    }),
    function!(["repeat"], (text: &str, times: i64) -> Varchar, try checked_repeats(times, text.len()).map(|times| text.repeat(times))),
    function!(["lpad"], (text: &str, width: i64, fill: &str) -> Varchar,
        try padding(text, width, fill).map(|padding| padding + between(text, 0, width))),
    function!(["rpad"], (text: &str, width: i64, fill: &str) -> Varchar,
        try padding(text, width, fill).map(|padding| between(text, 0, width).to_owned() + &padding)),
    FunctionDef::polymorphic(&["||"], |args| {
        let is_binary = args.iter().all(|arg| arg.ty == DataType::Blob);
        let ty = if is_binary { DataType::Blob } else { DataType::Varchar };
        let join = |args: &Arguments| {
            let nulls = nulls_of(args.values, rows_of(args.values));
            Ok(Vector { nulls, ..concatenate(args, args.values, None)? })
        };
        (args.len() == 2).then(|| Overload::new(&[ty; 2], ty, join).infallible())
    }),
    FunctionDef::polymorphic(&["concat"], |args| {
        on_any_values(args.len(), 1, |args| concatenate(args, args.values, None))
    }),
    FunctionDef::polymorphic(&["concat_ws"], |args| {
        on_any_values(args.len(), 2, |args| {
            let nulls = nulls_of(&args.values[..1], rows_of(args.values));
            Ok(Vector { nulls, ..concatenate(args, &args.values[1..], Some(args.values[0]))? })
        })
    }),
];

/// Resolves a function that takes at least `fewest` arguments of any types, and converts them all to text.
fn on_any_values(count: usize, fewest: usize, run: KernelFn) -> Option<Overload> {
    (count >= fewest).then(|| {
        Overload::new(&vec![DataType::Varchar; count], DataType::Varchar, run).infallible()
    })
}

/// Joins each row's strings, and skips those that are NULL.
fn concatenate(args: &Arguments, parts: &[&Vector], separator: Option<&Vector>) -> Result<Vector> {
    fn string(values: &Vector, row: usize) -> Option<&[u8]> {
        (!values.is_null(place(values, row))).then(|| values.strings().get(place(values, row)))
    }
    args.reserve_for(parts.iter().flat_map(|&part| separator.into_iter().chain([part])))?;
    let rows = rows_of(args.values);
    let mut joined = Strings::with_capacity(rows);
    for row in 0..rows {
        let separator = separator.and_then(|separator| string(separator, row)).unwrap_or_default();
        joined.push_with(|text| {
            for (index, part) in parts.iter().filter_map(|part| string(part, row)).enumerate() {
                text.extend_from_slice(if index > 0 { separator } else { b"" });
                text.extend_from_slice(part);
            }
        });
    }
    Ok(Data::Bytes(joined).into())
}

fn length(text: &str) -> i64 {
    text.chars().count() as i64
}

/// Tests whether `trim` removes the character. It removes Unicode's spaces, but not tabs or line breaks.
fn is_space(c: char) -> bool {
    c.is_whitespace() && !c.is_control() && !matches!(c, '\u{2028}' | '\u{2029}')
}

/// Converts to lower case, mapping each character to exactly one, whatever characters surround it.
fn lower(text: &str) -> String {
    text.chars().map(|c| c.to_lowercase().next().unwrap_or(c)).collect()
}

/// Converts to upper case, mapping each character to exactly one. So `ß` becomes `ẞ` and not `SS`.
fn upper(text: &str) -> String {
    let upper = |c: char| match (c, c.to_uppercase()) {
        ('ß', _) => 'ẞ',
        (_, mut upper) if upper.len() == 1 => upper.next().unwrap_or(c),
        _ => c,
    };
    text.chars().map(upper).collect()
}

/// Reverses the text by grapheme clusters, so that combining accents stay with their letters.
fn reverse(text: &str) -> String {
    unicode_segmentation::UnicodeSegmentation::graphemes(text, true).rev().collect()
}

/// Returns the characters in `start..end`, counted from 0 and clipped to the text.
fn between(text: &str, start: i64, end: i64) -> &str {
    let offset = |place: i64| {
        text.char_indices().nth(place.max(0) as usize).map_or(text.len(), |(at, _)| at)
    };
    &text[offset(start.min(end))..offset(end)]
}

/// Returns `count` characters from position `start`. A negative start counts from the end of the text, and a
/// negative count takes the characters before the start.
fn substring(text: &str, start: i64, count: i64) -> &str {
    let from = if start < 0 { length(text) + start } else { start - 1 };
    let to = from.saturating_add(count);
    between(text, from.min(to), from.max(to))
}

/// Returns the part with this number, or an empty string if there is none. Negative numbers count from the end.
fn split_part<'a>(text: &'a str, separator: &str, number: i64) -> &'a str {
    let parts = || text.split(separator).filter(|part| !(separator.is_empty() && part.is_empty()));
    let index = if number < 0 { parts().count() as i64 + number } else { number - 1 };
    usize::try_from(index).ok().and_then(|index| parts().nth(index)).unwrap_or("")
}

/// Returns `times` as a count, or fails if that many pieces of `bytes` bytes exceed the limit on built strings.
fn checked_repeats(times: i64, bytes: usize) -> Result<usize, Problem> {
    const _: () = assert!(MAX_BUILT_STRING_BYTES == 1 << 20, "the message names the limit");
    let times = if bytes == 0 { 0 } else { times.max(0) as usize };
    if times.saturating_mul(bytes) <= MAX_BUILT_STRING_BYTES {
        Ok(times)
    } else {
        Err("the result would be over 1 MiB")
    }
}

/// Returns the repetitions of `fill` that bring the text up to `width` characters.
fn padding(text: &str, width: i64, fill: &str) -> Result<String, Problem> {
    match checked_repeats(width.saturating_sub(length(text)), 1)? {
        1.. if fill.is_empty() => Err("there is nothing to pad with"),
        missing => Ok(fill.chars().cycle().take(missing).collect()),
    }
}
