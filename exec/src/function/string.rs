//! Functions on text. Positions start at 1, and positions and lengths count Unicode characters, except that
//! `strlen` counts bytes.
//!
//! The commonest functions work on UTF-8 bytes without decoding them, and allocate nothing for a row. Where text is
//! ASCII, as one test of a whole batch shows, a byte is a character.

use super::def::KernelFn;
use super::rowwise::{Problem, Utf8, function};
use super::{Arguments, FunctionDef, Kernel, Overload, size};
use crate::expr::map::{nulls_of, place, rows_of};
use crate::limits::MAX_BUILT_STRING_BYTES;
use ballparkdb_catalog::DataType::{self, BigInt, Boolean, Varchar};
use ballparkdb_catalog::{Data, Packed, Result, Strings, Vector};
use memchr::memmem::{self, Finder};
use unicode_segmentation::UnicodeSegmentation;

pub(super) const TOO_LONG: Problem = "the result would be over 1 MiB";
const _: () = assert!(MAX_BUILT_STRING_BYTES == 1 << 20, "the message names the limit");

/// A letter of two bytes can have three in the other case, and no letter grows by more.
const CASE_GROWTH: f64 = 1.5;

pub(super) const FUNCTIONS: &[FunctionDef] = &[
    counting(FunctionDef::fixed(
        &["length", "len", "char_length", "character_length"],
        &[Varchar],
        BigInt,
        Kernel::infallible(lengths),
    )),
    counting(function!(["strlen"], (text: Utf8) -> BigInt, text.0.len() as i64)),
    counting(function!(["octet_length"], (bytes: &[u8]) -> BigInt, bytes.len() as i64)),
    counting(function!(["length_grapheme"], (text: &str) -> BigInt, text.graphemes(true).count() as i64)),
    function!(["bit_length"], (text: Utf8) -> BigInt, 8 * text.0.len() as i64)
        .with_range(|_, args| size::scaled(args, 8.0)),
    FunctionDef::fixed(&["lower", "lcase"], &[Varchar], Varchar, Kernel::infallible(|args| {
        change_case(args, <[u8]>::make_ascii_lowercase, lower)
    }))
        .with_range(|_, args| size::scaled(args, CASE_GROWTH)),
    FunctionDef::fixed(&["upper", "ucase"], &[Varchar], Varchar, Kernel::infallible(|args| {
        change_case(args, <[u8]>::make_ascii_uppercase, upper)
    }))
        .with_range(|_, args| size::scaled(args, CASE_GROWTH)),
    function!(["trim"], (text: &str) -> Varchar, text.trim_matches(is_space)).with_range(size::within_first),
    function!(["ltrim"], (text: &str) -> Varchar, text.trim_start_matches(is_space))
        .with_range(size::within_first),
    function!(["rtrim"], (text: &str) -> Varchar, text.trim_end_matches(is_space))
        .with_range(size::within_first),
    function!(["trim"], (text: &str, any: &str) -> Varchar, text.trim_matches(|c| any.contains(c)))
        .with_range(size::within_first),
    function!(["ltrim"], (text: &str, any: &str) -> Varchar, text.trim_start_matches(|c| any.contains(c)))
        .with_range(size::within_first),
    function!(["rtrim"], (text: &str, any: &str) -> Varchar, text.trim_end_matches(|c| any.contains(c)))
        .with_range(size::within_first),
    function!(["substring", "substr"], (text: Utf8, start: i64) -> Varchar, substring(text.0, start, i64::MAX))
        .with_range(size::within_first),
    function!(["substring", "substr"], (text: Utf8, start: i64, count: i64) -> Varchar, substring(text.0, start, count))
        .with_range(size::counted_part),
    function!(["left"], (text: Utf8, count: i64) -> Varchar, between(text.0, 0, if count < 0 { length(text.0) + count } else { count }))
        .with_range(size::counted_part),
    function!(["right"], (text: Utf8, count: i64) -> Varchar,
        between(text.0, if count < 0 { count.saturating_neg() } else { length(text.0) - count }, i64::MAX))
        .with_range(size::counted_part),
    FunctionDef::fixed(&["contains"], &[Varchar; 2], Boolean, Kernel::infallible(|args| {
        let find = searcher(args);
        args.by_row(|row| Ok(find(args.get::<Utf8>(0, row).0, row).is_some()))
    })),
    function!(["starts_with", "prefix"], (text: Utf8, part: Utf8) -> Boolean, text.0.starts_with(part.0)),
    function!(["ends_with", "suffix"], (text: Utf8, part: Utf8) -> Boolean, text.0.ends_with(part.0)),
    FunctionDef::fixed(&["strpos", "instr", "position"], &[Varchar; 2], BigInt, Kernel::infallible(|args| {
        let find = searcher(args);
        args.by_row(|row| {
            let Utf8(text) = args.get(0, row);
            Ok(find(text, row).map_or(0, |at| length(&text[..at]) + 1))
        })
    }))
    .with_range(size::pieces),
    FunctionDef::fixed(&["split_part"], &[Varchar, Varchar, BigInt], Varchar, Kernel::infallible(split_parts))
        .with_range(size::within_first),
    function!(["substring_grapheme"], (text: &str, start: i64) -> Varchar, graphemes(text, start, i64::MAX))
        .with_range(size::within_first),
    function!(["substring_grapheme"], (text: &str, start: i64, count: i64) -> Varchar, graphemes(text, start, count))
        .with_range(size::within_first),
    function!(["translate"], (text: &str, from: &str, to: &str) -> Varchar, translate(text, from, to))
        .with_range(|_, args| size::scaled(args, args[2].high.clamp(1.0, size::CHARACTER_BYTES))),
    function!(["unicode", "ord"], (text: &str) -> Integer, text.chars().next().map_or(-1, |c| i64::from(u32::from(c))))
        .between(-1.0, char::MAX as u32 as f64),
    function!(["reverse"], (text: &str) -> Varchar, reverse(text))
        .with_range(size::within_first),
    function!(["ascii"], (text: &str) -> Integer, text.chars().next().map_or(0, |c| i64::from(u32::from(c))))
        .between(0.0, char::MAX as u32 as f64),
    function!(["chr"], (code: i64) -> Varchar,
        try code.try_into().ok().and_then(char::from_u32).map(String::from).ok_or("there is no such character"))
        .with_range(|_, _| size::at_most(size::CHARACTER_BYTES)),
    function!(["replace"], (text: &str, from: &str, to: &str) -> Varchar, try match from {
        "" => Ok(text.to_owned()),
        _ => checked_repeats(text.matches(from).count() as i64, to.len()).map(|_| text.replace(from, to)),
    })
        .with_range(size::replaced),
    function!(["repeat"], (text: &str, times: i64) -> Varchar, try checked_repeats(times, text.len()).map(|times| text.repeat(times)))
        .with_range(|_, args| size::scaled(args, args[1].high.max(0.0))),
    function!(["lpad"], (text: &str, width: i64, fill: &str) -> Varchar,
        try padding(text, width, fill).map(|padding| [padding.as_bytes(), between(text.as_bytes(), 0, width)].concat()))
        .with_range(|_, args| size::at_most(size::CHARACTER_BYTES * args[1].high)),
    function!(["rpad"], (text: &str, width: i64, fill: &str) -> Varchar,
        try padding(text, width, fill).map(|padding| [between(text.as_bytes(), 0, width), padding.as_bytes()].concat()))
        .with_range(|_, args| size::at_most(size::CHARACTER_BYTES * args[1].high)),
    FunctionDef::polymorphic(&["||"], |args| {
        let is_binary = args.iter().all(|arg| arg.ty == DataType::Blob);
        let ty = if is_binary { DataType::Blob } else { DataType::Varchar };
        let join = |args: &Arguments| {
            let nulls = nulls_of(args.values, rows_of(args.values));
            Ok(Vector { nulls, ..concatenate(args, args.values, None)? })
        };
        (args.len() == 2).then(|| Overload::new(&[ty; 2], ty, join).infallible())
    })
        .with_range(size::joined),
    FunctionDef::polymorphic(&["concat"], |args| {
        on_any_values(args.len(), 1, |args| concatenate(args, args.values, None))
    })
        .with_range(size::joined),
    FunctionDef::polymorphic(&["concat_ws"], |args| {
        on_any_values(args.len(), 2, |args| {
            let nulls = nulls_of(&args.values[..1], rows_of(args.values));
            Ok(Vector { nulls, ..concatenate(args, &args.values[1..], Some(args.values[0]))? })
        })
    })
        .with_range(size::separated),
];

/// Declares that a function counts something in its argument, and so gives at most its number of bytes.
const fn counting(def: FunctionDef) -> FunctionDef {
    def.with_range(size::within_first)
}

/// Returns the buffer of a vector's strings, if they have one and it is all ASCII.
fn as_ascii(values: &Vector) -> Option<&Packed> {
    let Strings::Packed(packed) = values.strings() else { return None };
    packed.bytes().is_ascii().then_some(packed)
}

fn lengths(args: &Arguments) -> Result<Vector> {
    let values = args.values[0];
    let lengths = match as_ascii(values) {
        Some(packed) => {
            packed.offsets().windows(2).map(|ends| (ends[1] - ends[0]) as i64).collect()
        }
        None => values.strings().iter().map(length).collect(),
    };
    Ok(Vector { data: Data::Int(lengths), nulls: values.nulls.clone() })
}

/// Maps each character to exactly one, whatever characters surround it. `of_ascii` does the same for ASCII text.
fn change_case(
    args: &Arguments,
    of_ascii: fn(&mut [u8]),
    of_char: fn(char) -> char,
) -> Result<Vector> {
    let values = args.values[0];
    args.reserve_for([values].into_iter())?;
    if let Some(packed) = as_ascii(values) {
        let mut bytes = packed.bytes().to_vec();
        of_ascii(&mut bytes);
        let data = Data::Bytes(Strings::Packed(packed.with_bytes(bytes)));
        return Ok(Vector { data, nulls: values.nulls.clone() });
    }
    let mut changed = Strings::with_capacity(values.len());
    for text in values.strings().iter() {
        changed.push_with(|out| {
            if text.is_ascii() {
                let start = out.len();
                out.extend_from_slice(text);
                return of_ascii(&mut out[start..]);
            }
            for c in String::from_utf8_lossy(text).chars() {
                out.extend_from_slice(of_char(c).encode_utf8(&mut [0; 4]).as_bytes());
            }
        });
    }
    Ok(Vector { data: Data::Bytes(changed), nulls: values.nulls.clone() })
}

/// Returns a function that finds the second argument's value for a row in some text. The search for a constant is
/// prepared once.
fn searcher<'a>(args: &'a Arguments) -> impl Fn(&[u8], usize) -> Option<usize> + 'a {
    let constant =
        (args.values[1].len() == 1).then(|| Finder::new(args.values[1].strings().get(0)));
    move |text, row| match &constant {
        Some(finder) => finder.find(text),
        None => memmem::find(text, args.get::<Utf8>(1, row).0),
    }
}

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

/// Tests whether a byte of UTF-8 starts a character.
#[inline]
fn starts_char(byte: u8) -> bool {
    byte as i8 >= -0x40
}

/// Returns the offset of the character after the one at `at`.
pub(super) fn next_char(text: &[u8], at: usize) -> usize {
    at + 1 + text.iter().skip(at + 1).take_while(|&&byte| !starts_char(byte)).count()
}

#[inline]
fn length(text: &[u8]) -> i64 {
    if text.is_ascii() {
        text.len() as i64
    } else {
        text.iter().filter(|&&byte| starts_char(byte)).count() as i64
    }
}

/// Tests whether `trim` removes the character. It removes Unicode's spaces, but not tabs or line breaks.
fn is_space(c: char) -> bool {
    c.is_whitespace() && !c.is_control() && !matches!(c, '\u{2028}' | '\u{2029}')
}

fn lower(c: char) -> char {
    c.to_lowercase().next().unwrap_or(c)
}

/// Converts to a single character in upper case. So `ß` becomes `ẞ` and not `SS`.
fn upper(c: char) -> char {
    match (c, c.to_uppercase()) {
        ('ß', _) => 'ẞ',
        (_, mut upper) if upper.len() == 1 => upper.next().unwrap_or(c),
        _ => c,
    }
}

/// Replaces each character of `from` with the one at the same place in `to`, or removes it if `to` is too short.
fn translate(text: &str, from: &str, to: &str) -> String {
    let mut pairs: Vec<(char, Option<char>)> =
        from.chars().zip(to.chars().map(Some).chain(std::iter::repeat(None))).collect();
    pairs.sort_by_key(|pair| pair.0);
    pairs.dedup_by_key(|pair| pair.0);
    let replaced =
        |c| pairs.binary_search_by_key(&c, |pair| pair.0).map_or(Some(c), |at| pairs[at].1);
    text.chars().filter_map(replaced).collect()
}

/// Reverses the text by grapheme clusters, so that combining accents stay with their letters.
fn reverse(text: &str) -> String {
    text.graphemes(true).rev().collect()
}

/// Returns the characters in `start..end`, counted from 0 and clipped to the text.
#[inline]
fn between(text: &[u8], start: i64, end: i64) -> &[u8] {
    let [start, end] =
        [start.min(end), end].map(|place| place.clamp(0, text.len() as i64) as usize);
    if text[..end].is_ascii() {
        return &text[start..end];
    }
    let offset = |place| {
        (0..text.len()).filter(|&at| starts_char(text[at])).nth(place).unwrap_or(text.len())
    };
    &text[offset(start)..offset(end)]
}

/// Returns `count` characters from position `start`. A negative start counts from the end of the text, and a
/// negative count takes the characters before the start.
#[inline]
fn substring(text: &[u8], start: i64, count: i64) -> &[u8] {
    let from = if start < 0 { length(text) + start } else { start - 1 };
    let to = from.saturating_add(count);
    between(text, from.min(to), from.max(to))
}

/// Returns a part of the text as [`substring`] does, but counts grapheme clusters.
fn graphemes(text: &str, start: i64, count: i64) -> String {
    let from = if start < 0 { text.graphemes(true).count() as i64 + start } else { start - 1 };
    let to = from.saturating_add(count);
    let [from, to] = [from.min(to), from.max(to)].map(|place| place.max(0) as usize);
    text.graphemes(true).take(to).skip(from).collect()
}

/// Returns the part with a number, or an empty string if there is none. Negative numbers count from the end, and an
/// empty separator splits text into its characters.
fn split_parts(args: &Arguments) -> Result<Vector> {
    let find = searcher(args);
    args.by_row(|row| {
        let (Utf8(text), Utf8(separator), number) =
            (args.get(0, row), args.get(1, row), args.get::<i64>(2, row));
        let parts = || {
            let mut rest = Some(text);
            let find = &find;
            std::iter::from_fn(move || {
                let text = rest?;
                let end = match separator {
                    [] => Some(next_char(text, 0)).filter(|&end| end < text.len()),
                    _ => find(text, row),
                };
                rest = end.map(|end| &text[end + separator.len()..]);
                Some(&text[..end.unwrap_or(text.len())])
            })
        };
        let index = if number < 0 { parts().count() as i64 + number } else { number - 1 };
        Ok(usize::try_from(index).ok().and_then(|index| parts().nth(index)).unwrap_or_default())
    })
}

/// Returns `times` as a count, or fails if that many pieces of `bytes` bytes exceed the limit on built strings.
fn checked_repeats(times: i64, bytes: usize) -> Result<usize, Problem> {
    let times = if bytes == 0 { 0 } else { times.max(0) as usize };
    if times.saturating_mul(bytes) <= MAX_BUILT_STRING_BYTES { Ok(times) } else { Err(TOO_LONG) }
}

/// Returns the repetitions of `fill` that bring the text up to `width` characters.
fn padding(text: &str, width: i64, fill: &str) -> Result<String, Problem> {
    match checked_repeats(width.saturating_sub(length(text.as_bytes())), 1)? {
        1.. if fill.is_empty() => Err("there is nothing to pad with"),
        missing => Ok(fill.chars().cycle().take(missing).collect()),
    }
}
