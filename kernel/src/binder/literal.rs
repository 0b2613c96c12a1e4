//! The types of written numbers and of parameters.

use crate::Value;
use ballparkdb_catalog::limits::DECIMAL_DIGITS;
use ballparkdb_catalog::{DataType, Result, Scalar, error, text};
use ballparkdb_exec::{Expr, ExprKind};

pub fn string(text: &str) -> Expr {
    Expr { kind: ExprKind::Literal(Scalar::text(text)), ty: DataType::Varchar }
}

/// The narrowest of `INTEGER`, `BIGINT` and `HUGEINT` that holds the value and its negation.
fn integer(raw: i128) -> Expr {
    let fits = |ty: &DataType| ty.raw_range().contains(&raw.saturating_abs());
    let ty =
        [DataType::Integer, DataType::BigInt].into_iter().find(fits).unwrap_or(DataType::HugeInt);
    Expr { kind: ExprKind::Literal(Scalar::from_raw(raw, ty).expect("the type fits")), ty }
}

/// An integer; with a point, an exact decimal; with an exponent or too many digits, a `DOUBLE`.
pub fn number(digits: &str) -> Result<Expr> {
    if let Some(raw) = text::parse_integer(digits.as_bytes()) {
        return Ok(integer(raw));
    }
    let precision = digits.bytes().filter(u8::is_ascii_digit).count();
    let ty = match digits.split_once('.') {
        Some((_, fraction))
            if precision <= DECIMAL_DIGITS.into() && !digits.contains(['e', 'E']) =>
        {
            DataType::Decimal { precision: precision as u8, scale: fraction.len() as u8 }
        }
        _ => DataType::Double,
    };
    let value = text::parse(digits.as_bytes(), ty);
    Ok(Expr::constant(
        value.ok_or_else(|| error!(Value, "this number is out of range for {ty}"))?,
        ty,
    ))
}

/// Strings and integers adapt to their context, as if they had been written out.
pub fn parameter(value: &Value) -> Result<Expr> {
    Ok(match value {
        Value::Text(text) => string(text),
        Value::Integer(raw) => integer((*raw).into()),
        Value::Estimate(estimate) => return parameter(estimate.value()),
        _ => {
            let invalid = || error!(Value, "the parameter {value:?} is out of its type's range");
            let (value, ty) = value.to_scalar().ok_or_else(invalid)?;
            Expr::constant(value, ty)
        }
    })
}
