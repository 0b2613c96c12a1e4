//! Numbers of more than 64 bits, which only newer servers have.
//!
//! A number that Ballpark can hold is an `Int128` in the SQL. Arithmetic on it is done in 256 bits, where no
//! sum or product of two such numbers wraps around, and the result is then checked against its type.

use super::Value;
use super::value::{SIGNED_REACH, UNSIGNED_REACH};
use ballparkdb_catalog::DataType;

/// A number that none of Ballpark's types holds: a `UInt128`, a 256-bit integer, or a decimal of more than 38
/// digits. Ballpark reads it as text, but the server can still order it and cast it as a number.
#[derive(Clone, Debug)]
pub struct Oversized {
    /// The SQL for the number in ClickHouse's own type.
    pub sql: String,
    /// For a decimal, the number of digits after its point.
    pub scale: Option<u8>,
}

impl Oversized {
    /// Returns the value that Ballpark reads, which is the number's text.
    pub fn into_text(self) -> Value {
        let text = Value::new(format!("toString({})", self.sql), 0.0);
        Value { oversized: Some(self), ..text }
    }

    /// Returns SQL for the number's digits as one integer, without the decimal point.
    pub fn raw(&self) -> String {
        match self.scale {
            Some(_) => format!("reinterpretAsInt256({})", self.sql),
            None => self.sql.clone(),
        }
    }
}

/// Makes the value of an `Int128` whose magnitude is at most `reach`.
pub fn value(sql: String, reach: f64) -> Value {
    // Only its reach marks a value as wide, so the reach is raised above 64 bits if need be.
    Value::new(sql, reach.max(2.0 * UNSIGNED_REACH))
}

/// Converts an integer of any width to a raw value of `ty`. The query fails if it does not fit, except in rows
/// where an operand is NULL.
pub fn narrowed(sql: &str, ty: DataType, operands: &[&Value]) -> Value {
    let (least, most) = ty.raw_range().into_inner();
    let is_out = format!("({sql} < toInt256('{least}') OR {sql} > toInt256('{most}'))");
    let guarded = format!("{sql} + throwIf({})", Value::truth(is_out).null_with(operands).holds());
    match -(least as f64) {
        reach if reach > SIGNED_REACH => value(format!("toInt128({guarded})"), reach),
        reach => Value::new(format!("toInt64({guarded})"), reach),
    }
}

/// Translates the sum, difference or product of two integers, of which at least one is wide, as a raw value of
/// `ty`.
pub fn exact(operator: &str, a: &Value, b: &Value, ty: DataType) -> Value {
    narrowed(&format!("(toInt256({}) {operator} toInt256({}))", a.sql, b.sql), ty, &[a, b])
}
