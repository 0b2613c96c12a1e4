//! The arithmetic operators on numbers. Result types follow DuckDB's rules, and overflow is an error.
//!
//! Integers and decimals share their kernels, because a decimal is stored as an integer count of its smallest
//! unit. `+`, `-` and `*` first bound the magnitudes in the whole batch, and skip the overflow test on each row
//! if no result can overflow.

use super::def::KernelFn;
use super::{Arguments, Cost, FunctionDef, Overload};
use crate::expr::map::{FailedRow, map1, map2, nulls_of, place};
use crate::expr::{Range, may_be_nan};
use crate::kernels::{magnitude, zip_unchecked};
use crate::{Expr, common_type};
use ballparkdb_catalog::limits::{DECIMAL_DIGITS, NARROW_DECIMAL_DIGITS};
use ballparkdb_catalog::{Data, DataType, Physical, Result, Scalar, Vector};

/// Makes a kernel from the name of a checked integer method, used on 64 and 128 bits, and a closure for floats.
macro_rules! kernel {
    ($exact:ident, $float:expr) => {
        |args| binary(args, i64::$exact, i128::$exact, $float)
    };
    // This form tries the unchecked loop first. `$reach` bounds the result's magnitude, given the operands'.
    ($exact:ident, $wrapping:ident, $reach:ident, $float:expr) => {
        |args| match without_overflow_checks(args, i128::$reach, i64::$wrapping) {
            Some(values) => Ok(values),
            None => binary(args, i64::$exact, i128::$exact, $float),
        }
    };
}

pub(super) const FUNCTIONS: &[FunctionDef] = &[
    FunctionDef::polymorphic(&["+"], |args| {
        sum(args, kernel!(checked_add, wrapping_add, saturating_add, |a, b| Some(a + b)))
    })
    .arithmetic('+')
    .with_range(|_, args| args[0].combine('+', args[1])),
    FunctionDef::polymorphic(&["-"], |args| {
        sum(args, kernel!(checked_sub, wrapping_sub, saturating_add, |a, b| Some(a - b)))
    })
    .arithmetic('-')
    .with_range(|_, args| args[0].combine('-', args[1])),
    FunctionDef::polymorphic(&["*"], product)
        .arithmetic('*')
        .with_range(|_, args| args[0].combine('*', args[1])),
    FunctionDef::polymorphic(&["/"], quotient)
        .arithmetic('/')
        .with_range(|_, args| args[0].combine('/', args[1])),
    FunctionDef::polymorphic(&["//"], whole_quotient)
        .with_cost(Cost::Operator)
        .with_range(whole_quotient_range),
    FunctionDef::polymorphic(&["%", "mod"], remainder)
        .with_cost(Cost::Operator)
        .with_range(remainder_range),
    FunctionDef::polymorphic(&["-"], |args| {
        let ty = operand_type(args, 1)?;
        Some(Overload::new(&[ty], ty, |args| unary(args, i128::checked_neg, |value| -value)))
    })
    .arithmetic('-')
    .with_range(|_, args| args[0].map(|value| -value)),
    FunctionDef::polymorphic(&["+"], |args| {
        let ty = operand_type(args, 1)?;
        Some(Overload::new(&[ty], ty, |args| Ok(args.values[0].clone())).infallible())
    })
    .arithmetic('+')
    .increasing(),
];

/// Returns the numeric type that all operands convert to, or `None` unless there are exactly `count` numbers.
pub(super) fn operand_type(args: &[Expr], count: usize) -> Option<DataType> {
    let numeric = |arg: &Expr| arg.ty.is_numeric() || arg.ty == DataType::Null;
    let ty = (args.len() == count && args.iter().all(numeric)).then(|| common_type(args))??;
    Some(if ty == DataType::Null { DataType::BigInt } else { ty })
}

/// Returns the float type in which numbers of this type are divided.
fn floating(ty: DataType) -> DataType {
    if ty == DataType::Float { ty } else { DataType::Double }
}

/// Resolves `/`, which always divides floats, so a zero divisor gives an infinity or NaN and not an error.
fn quotient(args: &[Expr]) -> Option<Overload> {
    let ty = floating(operand_type(args, 2)?);
    Some(Overload::new(&[ty, ty], ty, |args| floats(args, |a, b| Some(a / b))).infallible())
}

/// Resolves `//`, which rounds towards zero on integers, and is plain division on other numbers.
fn whole_quotient(args: &[Expr]) -> Option<Overload> {
    let ty = operand_type(args, 2).map(|ty| if ty.is_integer() { ty } else { floating(ty) })?;
    Some(Overload::new(&[ty, ty], ty, kernel!(checked_div, |a, b| (b != 0.0).then(|| a / b))))
}

fn whole_quotient_range(call: &Expr, args: &[Range]) -> Range {
    let quotients = args[0].combine('/', args[1]);
    if call.ty.is_float() { quotients } else { quotients.map(f64::trunc) }
}

/// Bounds a remainder, which lies between zero and the dividend, and is nearer to zero than the divisor.
fn remainder_range(call: &Expr, args: &[Range]) -> Range {
    let dividend = args[0];
    let divisor = args[1];
    // With floats, an infinite dividend or a zero divisor gives NaN.
    let is_odd_divisor = divisor.holds(0.0) || may_be_nan(&call.children()[1], divisor);
    if call.ty.is_float() && (!dividend.is_bounded() || is_odd_divisor) {
        return Range::ANY;
    }
    let most = divisor.abs().high - if call.ty.is_integer() { 1.0 } else { 0.0 };
    let remainders = dividend.union(Range::at(0.0)).within(Range::new(-most, most));
    remainders.or_null(divisor.nullable || divisor.holds(0.0))
}

fn remainder(args: &[Expr]) -> Option<Overload> {
    let ty = operand_type(args, 2)?;
    // If no single decimal type holds both operands, they are converted to floats. A zero divisor is then still
    // an error, as it is for decimals.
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

/// Returns the precision of a product of decimals. If the operands fit in 64 bits, the product is kept in 64
/// bits too and checked for overflow, instead of being widened.
fn product_precision(wanted: u8, operands: u8) -> u8 {
    wanted.min(if operands <= NARROW_DECIMAL_DIGITS {
        NARROW_DECIMAL_DIGITS
    } else {
        DECIMAL_DIGITS
    })
}

/// Resolves `+` or `-`. A decimal result gains one digit, for the carry.
fn sum(args: &[Expr], run: KernelFn) -> Option<Overload> {
    let ty = match operand_type(args, 2)? {
        DataType::Decimal { precision, scale } => {
            DataType::Decimal { precision: (precision + 1).min(DECIMAL_DIGITS), scale }
        }
        other => other,
    };
    Some(Overload::new(&[ty, ty], ty, run))
}

fn product(args: &[Expr]) -> Option<Overload> {
    let run: KernelFn = kernel!(checked_mul, wrapping_mul, saturating_mul, |a, b| Some(a * b));
    let ty = operand_type(args, 2)?;
    let (DataType::Decimal { .. }, Some((p1, s1)), Some((p2, s2))) =
        (ty, args[0].ty.digits(), args[1].ty.digits())
    else {
        return Some(Overload::new(&[ty, ty], ty, run));
    };
    // The product's scale is the sum of the operands' scales, so neither operand is rescaled.
    let scale = Some(s1 + s2).filter(|&scale| scale <= DECIMAL_DIGITS)?;
    let precision = product_precision(p1 + p2, p1.max(p2).max(scale + 1));
    let [a, b, product] = [s1, s2, scale].map(|scale| DataType::Decimal { precision, scale });
    Some(Overload::new(&[a, b], product, run))
}

/// Applies `f` to two floats, where `None` means division by zero. A `FLOAT` result is rounded to 32 bits.
fn floats(args: &Arguments, f: impl Fn(f64, f64) -> Option<f64>) -> Result<Vector> {
    let a = args.values[0];
    let b = args.values[1];
    let result = match args.returns {
        DataType::Float => map2(a, b, |a, b| f(a, b).map(|value| f64::from(value as f32))),
        _ => map2(a, b, f),
    };
    result.map_err(|row| args.error(row, "division by zero"))
}

/// Applies an integer operation without a test on each row, or returns `None` if some row might overflow.
/// `reach` bounds the result's magnitude, given bounds on the operands'.
fn without_overflow_checks(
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

/// Applies whichever form of an operation suits the result's physical type, and checks each row for overflow.
fn binary(
    args: &Arguments,
    narrow: impl Fn(i64, i64) -> Option<i64>,
    wide: impl Fn(i128, i128) -> Option<i128>,
    float: impl Fn(f64, f64) -> Option<f64>,
) -> Result<Vector> {
    let a = args.values[0];
    let b = args.values[1];
    let range = args.returns.raw_range();
    let result = match args.returns.physical() {
        Physical::Float => return floats(args, float),
        Physical::Wide => map2(a, b, |a, b| wide(a, b).filter(|value| range.contains(value))),
        _ => {
            let range = *range.start() as i64..=*range.end() as i64;
            map2(a, b, |a, b| narrow(a, b).filter(|value| range.contains(value)))
        }
    };
    // Adding, subtracting or multiplying by zero never fails, so if the failed row's second operand is zero, it
    // was a divisor.
    result.map_err(|FailedRow(row)| match b.get(place(b, row)) {
        Scalar::Int(0) | Scalar::Wide(0) => args.error(FailedRow(row), "division by zero"),
        _ => args.overflow(FailedRow(row)),
    })
}

/// Applies a function of one number whose result has the same physical type as its argument. `exact` works on
/// the stored integer of an integer or decimal.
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
