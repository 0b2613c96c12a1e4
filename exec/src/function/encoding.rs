//! Functions that write bytes and numbers as text, read such text back, or hash it.

use super::rowwise::{Problem, Utf8, function};
use super::{FunctionDef, size};
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use md5::{Digest, Md5};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode, percent_encode};

const RESERVED_IN_URLS: &AsciiSet =
    &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.').remove(b'~');
const NOT_UTF8: Problem = "the bytes are not valid UTF-8";

// Text comes before numbers and blobs, because a string literal would convert to any of them.
pub(super) const FUNCTIONS: &[FunctionDef] = &[
    function!(["md5"], (text: Utf8) -> Varchar, md5(text.0))
        .with_range(|_, _| size::at_most(32.0)),
    function!(["md5"], (bytes: &[u8]) -> Varchar, md5(bytes))
        .with_range(|_, _| size::at_most(32.0)),
    function!(["hex", "to_hex"], (text: Utf8) -> Varchar, digits_of(text.0, 4))
        .with_range(|_, args| size::scaled(args, 2.0)),
    function!(["hex", "to_hex"], (bytes: &[u8]) -> Varchar, digits_of(bytes, 4))
        .with_range(|_, args| size::scaled(args, 2.0)),
    function!(["hex", "to_hex"], (number: i64) -> Varchar, format!("{number:X}"))
        .with_range(|_, _| size::at_most(16.0)),
    function!(["hex", "to_hex"], (number: i128) -> Varchar, format!("{number:X}"))
        .with_range(|_, _| size::at_most(32.0)),
    function!(["bin", "to_binary"], (text: Utf8) -> Varchar, digits_of(text.0, 1))
        .with_range(|_, args| size::scaled(args, 8.0)),
    function!(["bin", "to_binary"], (number: i64) -> Varchar, format!("{number:b}"))
        .with_range(|_, _| size::at_most(64.0)),
    function!(["bin", "to_binary"], (number: i128) -> Varchar, format!("{number:b}"))
        .with_range(|_, _| size::at_most(128.0)),
    function!(["unhex", "from_hex"], (text: Utf8) -> Blob, try bytes_of(text.0, 4))
        .with_range(size::within_first),
    function!(["unbin", "from_binary"], (text: Utf8) -> Blob, try bytes_of(text.0, 1))
        .with_range(size::within_first),
    function!(["to_base"], (number: i64, radix: i64) -> Varchar, try to_base(number, radix, 0))
        .with_range(|_, _| size::at_most(64.0)),
    function!(["to_base"], (number: i64, radix: i64, width: i64) -> Varchar, try to_base(number, radix, width)),
    function!(["to_base64", "base64"], (bytes: &[u8]) -> Varchar, STANDARD.encode(bytes))
        .with_range(|_, args| size::at_most(4.0 * (args[0].high / 3.0).ceil())),
    function!(["from_base64"], (text: Utf8) -> Blob, try STANDARD.decode(text.0).map_err(|_| "the text is not valid base64"))
        .with_range(size::within_first),
    function!(["encode"], (text: Utf8) -> Blob, text.0)
        .with_range(size::within_first),
    function!(["decode"], (bytes: &[u8]) -> Varchar, try str::from_utf8(bytes).map_err(|_| NOT_UTF8))
        .with_range(size::within_first),
    function!(["url_encode"], (text: Utf8) -> Varchar, percent_encode(text.0, RESERVED_IN_URLS).to_string())
        .with_range(|_, args| size::scaled(args, 3.0)),
    function!(["url_decode"], (text: Utf8) -> Varchar, try String::from_utf8(percent_decode(text.0).collect()).map_err(|_| NOT_UTF8))
        .with_range(size::within_first),
];

fn digit(value: u32) -> u8 {
    char::from_digit(value, 36).map_or(b'?', |digit| digit.to_ascii_uppercase() as u8)
}

fn md5(bytes: &[u8]) -> Vec<u8> {
    digits_of(&Md5::digest(bytes), 4).to_ascii_lowercase()
}

/// Writes each byte as digits of `bits` bits each.
fn digits_of(bytes: &[u8], bits: u8) -> Vec<u8> {
    let digits = |&byte: &u8| {
        (0..8 / bits)
            .rev()
            .map(move |place| digit((byte >> (place * bits) & ((1 << bits) - 1)).into()))
    };
    bytes.iter().flat_map(digits).collect()
}

/// Reads digits of `bits` bits each as bytes. The first byte may have fewer digits than the others.
fn bytes_of(digits: &[u8], bits: u8) -> Result<Vec<u8>, Problem> {
    let byte = |digits: &[u8]| {
        digits.iter().try_fold(0, |byte, &digit| {
            Some(byte << bits | char::from(digit).to_digit(1 << bits)? as u8)
        })
    };
    let bytes: Option<Vec<u8>> = digits.rchunks((8 / bits).into()).rev().map(byte).collect();
    bytes.ok_or("the text has a character that is not such a digit")
}

fn to_base(mut number: i64, radix: i64, width: i64) -> Result<Vec<u8>, Problem> {
    if number < 0 || !(2..=36).contains(&radix) || !(0..=64).contains(&width) {
        return Err(
            "the number must not be negative, the radix must be from 2 to 36, and the width at most 64",
        );
    }
    let mut digits = Vec::new();
    while number > 0 || digits.len() < width.max(1) as usize {
        digits.push(digit((number % radix) as u32));
        number /= radix;
    }
    digits.reverse();
    Ok(digits)
}
