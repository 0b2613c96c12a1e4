//! Numbers of over 64 bits, which only newer servers have.
//!
//! One that Ballpark can hold is an `Int128` in the SQL. Arithmetic on it is done in 256 bits, where no sum or
//! product of two such numbers wraps around, and the result is then checked against its type.

use super::Value;
use super::value::{SIGNED_REACH, UNSIGNED_REACH};
use ballparkdb_catalog::DataType;

/// A number that no type of Ballpark's holds: a `UInt128`, an integer of 256 bits, or a decimal of over 38 digits.
/// It is read as its text, but the server can still order it and cast it.
#[derive(Clone, Debug)]
pub struct Oversized {
    /// The number in ClickHouse's own type.
    pub sql: String,
    /// For a decimal, the digits after its point.
    pub scale: Option<u8>,
}

impl Oversized {
    pub fn into_text(self) -> Value {
        let text = Value::new(format!("toString({})", self.sql), 0.0);
        Value { oversized: Some(self), ..text }
    }

    /// Its digits as one integer, without the point.
    pub fn raw(&self) -> String {
        match self.scale {
            Some(_) => format!("reinterpretAsInt256({})", self.sql),
            None => self.sql.clone(),
        }
    }
}

/// An `Int128` that is at most `reach` from zero.
pub fn value(sql: String, reach: f64) -> Value {
    // Only its reach marks a value as wide, so that is never within 64 bits.
    Value::new(sql, reach.max(2.0 * UNSIGNED_REACH))
}

/// An integer of any width as a raw value of `ty`. The query fails if it does not fit, unless an operand is NULL.
pub fn narrowed(sql: &str, ty: DataType, operands: &[&Value]) -> Value {
    let (least, most) = ty.raw_range().into_inner();
    let is_out = format!("({sql} < toInt256('{least}') OR {sql} > toInt256('{most}'))");
    let guarded = format!("{sql} + throwIf({})", Value::truth(is_out).null_with(operands).holds());
    match -(least as f64) {
        reach if reach > SIGNED_REACH => value(format!("toInt128({guarded})"), reach),
        reach => Value::new(format!("toInt64({guarded})"), reach),
    }
}

/// The sum, difference or product of two integers, as a raw value of `ty`.
pub fn exact(operator: &str, a: &Value, b: &Value, ty: DataType) -> Value {
    narrowed(&format!("(toInt256({}) {operator} toInt256({}))", a.sql, b.sql), ty, &[a, b])
}
