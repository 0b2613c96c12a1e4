//! Parses and prints booleans, integers, decimals and floats. Decimals never pass through floating point, so they lose
//! no digits.

use std::fmt;

#[inline]
fn split_sign(text: &[u8]) -> (bool, &[u8]) {
    match text {
        [b'-', rest @ ..] => (true, rest),
        [b'+', rest @ ..] => (false, rest),
        _ => (false, text),
    }
}

/// Parses `true` or `false`, in any letter case.
pub fn parse_boolean(text: &[u8]) -> Option<bool> {
    let truth = text.eq_ignore_ascii_case(b"true");
    (truth || text.eq_ignore_ascii_case(b"false")).then_some(truth)
}

/// Parses an optional sign followed by digits.
#[inline]
pub fn parse_integer(text: &[u8]) -> Option<i128> {
    let (negative, digits) = split_sign(text);
    if digits.is_empty() || digits.len() > 18 {
        return str::from_utf8(text).ok()?.parse().ok();
    }
    // Up to 18 digits cannot overflow an `i64`, so this common case needs no overflow checks.
    let mut value = 0i64;
    for digit in digits {
        if !digit.is_ascii_digit() {
            return None;
        }
        value = value * 10 + i64::from(digit - b'0');
    }
    Some(i128::from(if negative { -value } else { value }))
}

/// Parses a decimal number, which may have an exponent, and returns it times `10^scale`, rounded half away from zero.
pub fn parse_scaled(text: &[u8], scale: u8) -> Option<i128> {
    if let Some(whole) = parse_integer(text) {
        return whole.checked_mul(crate::power_of_ten(scale));
    }
    let (negative, text) = split_sign(text);
    let (mantissa, exponent) = match text.iter().position(|byte| b"eE".contains(byte)) {
        Some(at) => (&text[..at], i64::from(i32::try_from(parse_integer(&text[at + 1..])?).ok()?)),
        None => (text, 0),
    };
    let (whole, fraction) = match mantissa.iter().position(|&byte| byte == b'.') {
        Some(at) => (&mantissa[..at], &mantissa[at + 1..]),
        None => (mantissa, &[][..]),
    };
    let digits = || whole.iter().chain(fraction);
    if digits().next().is_none() || !digits().all(u8::is_ascii_digit) {
        return None;
    }
    let mut wanted = whole.len() as i64 + exponent + i64::from(scale);
    let mut value = 0i128;
    for digit in digits().map(|digit| i128::from(digit - b'0')) {
        if wanted <= 0 {
            value = value.checked_add(i128::from(wanted == 0 && digit >= 5))?;
            break;
        }
        value = value.checked_mul(10)?.checked_add(digit)?;
        wanted -= 1;
    }
    if wanted > 0 && value != 0 {
        value = value.checked_mul(10i128.checked_pow(wanted.try_into().ok()?)?)?;
    }
    Some(if negative { -value } else { value })
}

/// Whether a parsed float is valid. It may be infinite only if the text was a word such as `inf`, and not digits that
/// overflowed.
fn in_range(text: &[u8], infinite: bool) -> bool {
    !infinite || !text.iter().any(u8::is_ascii_digit)
}

#[inline]
pub fn parse_double(text: &[u8]) -> Option<f64> {
    let value: f64 = str::from_utf8(text).ok()?.parse().ok()?;
    in_range(text, value.is_infinite()).then_some(value)
}

pub fn parse_float(text: &[u8]) -> Option<f32> {
    let value: f32 = str::from_utf8(text).ok()?.parse().ok()?;
    in_range(text, value.is_infinite()).then_some(value)
}

/// Writes the decimal number `raw / 10^scale`, with exactly `scale` digits after the point.
pub fn write_scaled(f: &mut fmt::Formatter<'_>, raw: i128, scale: u8) -> fmt::Result {
    if scale == 0 {
        return write!(f, "{raw}");
    }
    let size = raw.unsigned_abs();
    let unit = crate::power_of_ten(scale) as u128;
    let sign = if raw < 0 { "-" } else { "" };
    write!(f, "{sign}{}.{:0width$}", size / unit, size % unit, width = usize::from(scale))
}

/// Writes the shortest digits that parse back to the same value. An exponent is written as in C, such as `1e-05`.
pub fn write_float(f: &mut fmt::Formatter<'_>, value: impl fmt::Debug) -> fmt::Result {
    let text = format!("{value:?}").to_ascii_lowercase();
    match text.split_once('e').map(|(mantissa, exponent)| (mantissa, exponent.parse::<i32>())) {
        Some((mantissa, Ok(exponent))) => write!(f, "{mantissa}e{exponent:+03}"),
        _ => f.write_str(&text),
    }
}
