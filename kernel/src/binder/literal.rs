//! Gives types to literals and to parameter values.
//!
//! A string or an integer is bound as [`ExprKind::Literal`], whose type is provisional: it adapts to the other
//! operand, so that `day = '2020-01-01'` compares dates. Every other value is a constant with a fixed type.

use crate::Value;
use ballparkdb_catalog::limits::DECIMAL_DIGITS;
use ballparkdb_catalog::{DataType, Result, Scalar, error, text};
use ballparkdb_exec::{Expr, ExprKind};

/// Binds a string literal, which is a `VARCHAR` unless its context needs another type.
pub fn string(text: &str) -> Expr {
    Expr { kind: ExprKind::Literal(Scalar::text(text)), ty: DataType::Varchar }
}

/// Binds an integer literal, as the narrowest of `INTEGER`, `BIGINT` and `HUGEINT` that holds both the value and its
/// negation.
fn integer(raw: i128) -> Expr {
    let fits = |ty: &DataType| ty.raw_range().contains(&raw.saturating_abs());
    let ty =
        [DataType::Integer, DataType::BigInt].into_iter().find(fits).unwrap_or(DataType::HugeInt);
    Expr { kind: ExprKind::Literal(Scalar::from_raw(raw, ty).expect("the type fits")), ty }
}

/// Binds a number as it was written. It is an integer if it has only digits, and an exact `DECIMAL` if it has a
/// point. With an exponent, or with too many digits for those types, it is a `DOUBLE`.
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

/// Binds the value of a parameter. Strings and integers adapt to their context, as if they had been written in the
/// statement. An estimate stands for its value.
pub fn parameter(value: &Value) -> Result<Expr> {
    Ok(match value {
        Value::Text(text) => string(text),
        Value::Integer(raw) => integer((*raw).into()),
        Value::Estimate(estimate) => return parameter(estimate.value()),
        _ => {
            let invalid = || error!(Value, "the parameter {value:?} is out of range for its type");
            let (value, ty) = value.to_scalar().ok_or_else(invalid)?;
            Expr::constant(value, ty)
        }
    })
}
