//! Arithmetic on numbers. Result types are DuckDB's, and overflow is an error.

use super::{Arguments, Function, Overload};
use crate::expr::map::{FailedRow, map1, map2, nulls_of, place};
use crate::kernels::{magnitude, zip_unchecked};
use crate::{Expr, common_type};
use ballparkdb_catalog::limits::{DECIMAL_DIGITS, NARROW_DECIMAL_DIGITS};
use ballparkdb_catalog::{Data, DataType, Physical, Result, Scalar, Vector};

/// A kernel from one operation in its three physical forms.
macro_rules! kernel {
    ($exact:ident, $float:expr) => {
        |args| binary(args, i64::$exact, i128::$exact, $float)
    };
    // `$reach` gives the most that the result can be, from the most that the operands can.
    ($exact:ident, $wrapping:ident, $reach:ident, $float:expr) => {
        |args| match within_reach(args, i128::$reach, i64::$wrapping) {
            Some(values) => Ok(values),
            None => binary(args, i64::$exact, i128::$exact, $float),
        }
    };
}

pub(super) const FUNCTIONS: &[Function] = &[
    Function {
        names: &["+"],
        resolve: |args| {
            sum(args, kernel!(checked_add, wrapping_add, saturating_add, |a, b| Some(a + b)))
        },
    },
    Function {
        names: &["-"],
        resolve: |args| {
            sum(args, kernel!(checked_sub, wrapping_sub, saturating_add, |a, b| Some(a - b)))
        },
    },
    Function { names: &["*"], resolve: product },
    Function {
        names: &["/"],
        resolve: |args| {
            let ty = floating(operand_type(args, 2)?);
            let divide = |args: &Arguments| floats(args, |a, b| Some(a / b));
            Some(Overload::new(&[ty, ty], ty, divide).infallible())
        },
    },
    Function {
        names: &["//"],
        resolve: |args| {
            let ty =
                operand_type(args, 2).map(|ty| if ty.is_integer() { ty } else { floating(ty) })?;
            Some(Overload::new(
                &[ty, ty],
                ty,
                kernel!(checked_div, |a, b| (b != 0.0).then(|| a / b)),
            ))
        },
    },
    Function { names: &["%", "mod"], resolve: remainder },
    Function {
        names: &["-"],
        resolve: |args| {
            let ty = operand_type(args, 1)?;
            let negate = |args: &Arguments| unary(args, i128::checked_neg, |value| -value);
            Some(Overload::new(&[ty], ty, negate))
        },
    },
    Function {
        names: &["+"],
        resolve: |args| {
            let ty = operand_type(args, 1)?;
            Some(Overload::new(&[ty], ty, |args| Ok(args.values[0].clone())).infallible())
        },
    },
];

/// The numeric type that `count` operands meet in.
pub(super) fn operand_type(args: &[Expr], count: usize) -> Option<DataType> {
    let numeric = |arg: &Expr| arg.ty.is_numeric() || arg.ty == DataType::Null;
    let ty = (args.len() == count && args.iter().all(numeric)).then(|| common_type(args))??;
    Some(if ty == DataType::Null { DataType::BigInt } else { ty })
}

fn floating(ty: DataType) -> DataType {
    if ty == DataType::Float { ty } else { DataType::Double }
}

fn remainder(args: &[Expr]) -> Option<Overload> {
    let ty = operand_type(args, 2)?;
    // Decimals that no one decimal type holds meet as floats, but a zero divisor is still an error.
    if let (DataType::Decimal { .. }, Some((p1, s1)), Some((p2, s2))) =
        (ty, args[0].ty.digits(), args[1].ty.digits())
        && (p1 - s1).max(p2 - s2) + s1.max(s2) > DECIMAL_DIGITS
    {
        let run = |args: &Arguments| floats(args, |a, b| (b != 0.0).then(|| a % b));
        return Some(Overload::new(&[DataType::Double; 2], DataType::Double, run));
    }
    Some(Overload::new(&[ty, ty], ty, |args| {
        let narrow = |a: i64, b| (b != 0).then(|| a.wrapping_rem(b));
        let wide = |a: i128, b| (b != 0).then(|| a.wrapping_rem(b));
        binary(args, narrow, wide, |a, b| Some(a % b))
    }))
}

/// A product stays in 64 bits if its operands are, and is checked for overflow instead.
fn product_precision(wanted: u8, operands: u8) -> u8 {
    wanted.min(if operands <= NARROW_DECIMAL_DIGITS {
        NARROW_DECIMAL_DIGITS
    } else {
        DECIMAL_DIGITS
    })
}

fn sum(args: &[Expr], run: fn(&Arguments) -> Result<Vector>) -> Option<Overload> {
    let ty = match operand_type(args, 2)? {
        DataType::Decimal { precision, scale } => {
            DataType::Decimal { precision: (precision + 1).min(DECIMAL_DIGITS), scale }
        }
        other => other,
    };
    Some(Overload::new(&[ty, ty], ty, run))
}

fn product(args: &[Expr]) -> Option<Overload> {
    let run: fn(&Arguments) -> Result<Vector> =
        kernel!(checked_mul, wrapping_mul, saturating_mul, |a, b| Some(a * b));
    let ty = operand_type(args, 2)?;
    let (DataType::Decimal { .. }, Some((p1, s1)), Some((p2, s2))) =
        (ty, args[0].ty.digits(), args[1].ty.digits())
    else {
        return Some(Overload::new(&[ty, ty], ty, run));
    };
    // The scales add up, so the operands keep theirs.
    let scale = Some(s1 + s2).filter(|&scale| scale <= DECIMAL_DIGITS)?;
    let precision = product_precision(p1 + p2, p1.max(p2).max(scale + 1));
    let [a, b, product] = [s1, s2, scale].map(|scale| DataType::Decimal { precision, scale });
    Some(Overload::new(&[a, b], product, run))
}

/// Rounds to 32 bits if the result is a `FLOAT`.
fn floats(args: &Arguments, f: impl Fn(f64, f64) -> Option<f64>) -> Result<Vector> {
    let (a, b) = (args.values[0], args.values[1]);
    let result = match args.returns {
        DataType::Float => map2(a, b, |a, b| f(a, b).map(|value| f64::from(value as f32))),
        _ => map2(a, b, f),
    };
    result.map_err(|row| args.error(row, "division by zero"))
}

/// Most batches hold only values so small that no row can overflow, and need no check on each.
fn within_reach(
    args: &Arguments,
    reach: fn(i128, i128) -> i128,
    apply: impl Fn(i64, i64) -> i64,
) -> Option<Vector> {
    let (Data::Int(a), Data::Int(b)) = (&args.values[0].data, &args.values[1].data) else {
        return None;
    };
    (reach(magnitude(a), magnitude(b)) <= *args.returns.raw_range().end()).then(|| {
        let values = zip_unchecked(a, b, apply);
        Vector { nulls: nulls_of(args.values, values.len()), data: Data::Int(values) }
    })
}

fn binary(
    args: &Arguments,
    narrow: impl Fn(i64, i64) -> Option<i64>,
    wide: impl Fn(i128, i128) -> Option<i128>,
    float: impl Fn(f64, f64) -> Option<f64>,
) -> Result<Vector> {
    let (a, b) = (args.values[0], args.values[1]);
    let range = args.returns.raw_range();
    let result = match args.returns.physical() {
        Physical::Float => return floats(args, float),
        Physical::Wide => map2(a, b, |a, b| wide(a, b).filter(|value| range.contains(value))),
        _ => {
            let range = *range.start() as i64..=*range.end() as i64;
            map2(a, b, |a, b| narrow(a, b).filter(|value| range.contains(value)))
        }
    };
    // Adding, subtracting or multiplying by zero never fails, so a zero here was a divisor.
    result.map_err(|FailedRow(row)| match b.get(place(b, row)) {
        Scalar::Int(0) | Scalar::Wide(0) => args.error(FailedRow(row), "division by zero"),
        _ => args.overflow(FailedRow(row)),
    })
}

/// A function of one number whose result has the physical form of its argument.
pub(super) fn unary(
    args: &Arguments,
    exact: impl Fn(i128) -> Option<i128>,
    float: impl Fn(f64) -> f64,
) -> Result<Vector> {
    let range = args.returns.raw_range();
    let exact = |value| exact(value).filter(|value| range.contains(value));
    let result = match args.returns.physical() {
        Physical::Float => map1(args.values[0], |value| Some(float(value))),
        Physical::Wide => map1(args.values[0], exact),
        _ => map1(args.values[0], |value: i64| exact(value.into()).map(|value| value as i64)),
    };
    result.map_err(|row| args.overflow(row))
}
