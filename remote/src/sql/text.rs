//! Translates functions on text. Those that depend on Unicode's tables, such as `lower`, are not translated,
//! because the server might give different results.

use super::{Value, literal};
use ballparkdb_catalog::{DataType, Scalar};
use ballparkdb_exec::function::Call;

fn starts_with(text: &str, start: &[u8]) -> String {
    match start.len() {
        0 => "1".into(),
        length => format!("(substring({text}, 1, {length}) = {})", literal(start)),
    }
}

fn contains(text: &str, part: &[u8]) -> String {
    if part.is_empty() { "1".into() } else { format!("(position({text}, {}) > 0)", literal(part)) }
}

/// Translates `LIKE` into a comparison, a substring search or a regular expression. ClickHouse's own `LIKE` is
/// not used, because it takes a backslash as an escape, and on old servers its `%` stops at a line break.
fn like(text: &str, pattern: &[u8]) -> String {
    let pieces: Vec<&[u8]> = pattern.split(|&byte| byte == b'%').collect();
    match pieces[..] {
        _ if pattern.contains(&b'_') => {}
        [whole] => return format!("({text} = {})", literal(whole)),
        [start, []] => return starts_with(text, start),
        [[], part, []] => return contains(text, part),
        _ => {}
    }
    let mut regex = b"^".to_vec();
    for &byte in pattern {
        match byte {
            b'%' => regex.extend(br"[\s\S]*"),
            b'_' => regex.extend(br"[\s\S]"),
            _ if br"\.+*?()|[]{}^$".contains(&byte) => regex.extend([b'\\', byte]),
            _ => regex.push(byte),
        }
    }
    regex.push(b'$');
    format!("match({text}, {})", literal(&regex))
}

/// Translates a call of a text function, given its translated arguments. Returns `None` for any other call, and
/// for a pattern that is not constant.
pub fn call(call: &Call, values: &[Value], _: DataType) -> Option<Value> {
    if call.args.iter().any(|arg| arg.ty != DataType::Varchar) {
        return None;
    }
    let constant = || match call.args[1].as_constant()? {
        Scalar::Bytes(bytes) => Some(bytes),
        _ => None,
    };
    Some(match (call.name, values) {
        ("LIKE", [text, _]) => Value::truth(like(&text.sql, constant()?)),
        ("starts_with", [text, _]) => Value::truth(starts_with(&text.sql, constant()?)),
        ("contains", [text, _]) => Value::truth(contains(&text.sql, constant()?)),
        ("ends_with", [text, _]) => {
            let reversed: Vec<u8> = constant()?.iter().rev().copied().collect();
            Value::truth(starts_with(&format!("reverse({})", text.sql), &reversed))
        }
        ("length", [text]) => Value::new(format!("lengthUTF8({})", text.sql), u32::MAX.into()),
        ("strlen", [text]) => Value::new(format!("length({})", text.sql), u32::MAX.into()),
        ("||", [a, b]) => Value::new(format!("concat({}, {})", a.sql, b.sql), 0.0),
        _ => return None,
    })
}
