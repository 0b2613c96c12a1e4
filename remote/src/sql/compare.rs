//! Translates comparisons and `IN` lists.
//!
//! Floats need care. In Ballpark, NaN equals itself and is above every number, while in ClickHouse it is
//! neither equal to, below nor above anything.

use super::Value;
use super::value::{Moment, SIGNED_REACH, joined};
use ballparkdb_catalog::{DataType, Physical, Result, Scalar};
use ballparkdb_exec::{Comparison, Expr};

/// The last day, counted from 1970, that the oldest servers accept as a `Date`.
const LAST_DAY: i64 = 49_000;

/// Compares two floats with Ballpark's order for NaN.
fn of_floats(comparison: Comparison, a: &str, b: &str) -> String {
    match comparison {
        Comparison::Equal => format!("({a} = {b} OR (isNaN({a}) AND isNaN({b})))"),
        Comparison::Less => format!("({a} < {b} OR (isNaN({b}) AND NOT isNaN({a})))"),
        Comparison::LessOrEqual => format!("({a} <= {b} OR isNaN({b}))"),
        Comparison::NotEqual => format!("(NOT {})", of_floats(Comparison::Equal, a, b)),
        Comparison::Greater | Comparison::GreaterOrEqual => of_floats(comparison.flipped(), b, a),
    }
}

/// Compares a date or timestamp with a constant in ClickHouse's own type, so that the server can use its
/// indexes to skip data. Returns `None` if the constant cannot be expressed in that type.
fn of_moment(
    comparison: Comparison,
    Moment { sql, is_date, unit }: &Moment,
    constant: &Expr,
) -> Option<String> {
    let &Scalar::Int(raw) = constant.as_constant()? else { return None };
    let floor = raw.div_euclid(*unit);
    let is_whole = raw % unit == 0;
    let limit = match comparison {
        Comparison::Greater | Comparison::LessOrEqual => floor,
        Comparison::GreaterOrEqual | Comparison::Less => floor + i64::from(!is_whole),
        Comparison::Equal | Comparison::NotEqual => is_whole.then_some(floor)?,
    };
    let (convert, range) = if *is_date {
        ("toDate", 1..=LAST_DAY)
    } else {
        ("toDateTime", 86_400..=LAST_DAY * 86_400)
    };
    range.contains(&limit).then(|| format!("({sql} {} {convert}({limit}))", comparison.symbol()))
}

/// Translates a comparison, given its operands and their translations. The caller adds the test for NULL.
pub fn compare(comparison: Comparison, operands: &[Expr; 2], [a, b]: [&Value; 2]) -> Value {
    let native = a.moment.as_ref().and_then(|moment| of_moment(comparison, moment, &operands[1]));
    let native =
        native.or_else(|| of_moment(comparison.flipped(), b.moment.as_ref()?, &operands[0]));
    Value::truth(native.unwrap_or_else(|| match operands[0].ty.is_float() {
        true => of_floats(comparison, &a.sql, &b.sql),
        false => format!("({} {} {})", a.sql, comparison.symbol(), b.sql),
    }))
}

/// Translates `value IN (list)`. The caller adds the test for NULL.
pub fn in_list(value: &Value, ty: DataType, list: &[Scalar]) -> Result<Value> {
    // The server converts each constant to the value's type. A constant that the type cannot hold matches
    // nothing, so it is left out.
    let (sql, range) = match ty.physical() {
        Physical::Int | Physical::Wide if value.reach <= SIGNED_REACH => {
            (value.signed(), i64::MIN.into()..=i64::MAX.into())
        }
        _ if value.is_wide() => (value.sql.clone(), i128::MIN..=i128::MAX),
        _ => (value.sql.clone(), 0..=i128::from(u64::MAX)),
    };
    let possible = list.iter().filter(|one| one.raw().is_none_or(|raw| range.contains(&raw)));
    let mut items =
        possible.map(|one| Ok(Value::constant(one, ty)?.sql)).collect::<Result<Vec<_>>>()?;
    Ok(Value::truth(if ty.is_float() || items.is_empty() {
        items.iter_mut().for_each(|item| *item = of_floats(Comparison::Equal, &sql, item));
        joined(items.iter().map(String::as_str), "OR").unwrap_or("0".into())
    } else {
        format!("({sql} IN ({}))", items.join(", "))
    }))
}
