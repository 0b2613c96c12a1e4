//! Converts vectors from one type to another, for `CAST`, `TRY_CAST` and implicit conversions.
//!
//! Integers and decimals are *exact* types, stored as a *raw* integer that is the value times ten to the power
//! of the scale. A cast between them rescales the raw integer and checks it against the target's range.

use super::map::{FailedRow, Native, map1};
use super::nested_cast;
use crate::kernels::{magnitude, zip_unchecked};
use ballparkdb_catalog::nested::{self, Leniency};
use ballparkdb_catalog::{
    Data, DataType, ENDLESS_DAYS, ENDLESS_MICROS, MICROS_PER_DAY, Physical, Result, Scalar, Vector,
    error, power_of_ten, text,
};

fn is_number_like(ty: DataType) -> bool {
    ty.is_numeric() || ty == DataType::Boolean
}

/// Tests whether `CAST` accepts this pair of types.
pub fn can_cast(from: DataType, to: DataType) -> bool {
    use DataType::*;
    from == to
        || (is_number_like(from) && is_number_like(to))
        || matches!((from, to), (Null | Varchar | Json, _) | (_, Varchar | Json))
        || matches!((from, to), (Uuid, Blob) | (Blob, Uuid))
        || nested_cast::can_cast(from, to)
        || matches!((from, to), (Date, Timestamp) | (Timestamp, Date | Time))
        || matches!(
            (from, to),
            (Date | Timestamp | TimestampTz(_), TimestampTz(_))
                | (TimestampTz(_), Date | Time | Timestamp)
        )
}

/// Tests whether the cast fails for some value of `from`.
pub(super) fn can_fail(from: DataType, to: DataType) -> bool {
    use DataType::*;
    match (from, to) {
        (Null | Timestamp | TimestampTz(_), _) | (_, Varchar) => false,
        (Varchar | Json | Blob | Date, _) | (Double, Float) => true,
        (_, Json | Blob) => false,
        _ if from.is_nested() => !changes_nothing(from, to),
        (_, Boolean | Float | Double) => false,
        (Float | Double, _) => true,
        _ => {
            let factor = to.scale().checked_sub(from.scale()).map(power_of_ten);
            let lowest = factor.and_then(|factor| from.raw_range().start().checked_mul(factor));
            !lowest.is_some_and(|lowest| to.raw_range().contains(&lowest))
        }
    }
}

/// Converts every value, for a pair of types that [`can_cast`] accepts. The error shows the first value that
/// does not convert.
pub fn cast(values: &Vector, from: DataType, to: DataType) -> Result<Vector> {
    convert(values, from, to, Leniency::Strict).map_err(|FailedRow(row)| match values.get(row) {
        value if from.is_nested() => {
            let shown = text::quoted(text::display(&value, from).to_string().as_bytes());
            error!(Value, "cannot convert {shown} to {to}")
        }
        Scalar::Bytes(string) => error!(Value, "cannot read {} as {to}", text::quoted(&string)),
        value => error!(Value, "{} is out of range for {to}", text::display(&value, from)),
    })
}

/// Converts as [`cast`] does, but gives NULL for each value that does not convert. If any does not, the values
/// are converted again one at a time.
pub(super) fn try_cast(values: &Vector, from: DataType, to: DataType) -> Vector {
    convert(values, from, to, Leniency::Values).unwrap_or_else(|_| {
        let mut converted = Vector::with_capacity(to.physical(), values.len());
        for row in 0..values.len() {
            converted.push(
                &convert(&values.slice(row..row + 1), from, to, Leniency::Values)
                    .map_or(Scalar::Null, |one| one.get(0)),
            );
        }
        converted
    })
}

/// Converts every value. `leniency` applies only to the members of nested values.
pub(super) fn convert(
    values: &Vector,
    from: DataType,
    to: DataType,
    leniency: Leniency,
) -> Result<Vector, FailedRow> {
    let string = |row| values.strings().get(row);
    use DataType::*;
    match (from, to) {
        _ if from == to => Ok(values.clone()),
        (Date | Timestamp | TimestampTz(_), TimestampTz(_))
        | (TimestampTz(_), Date | Time | Timestamp) => {
            crate::function::instant::cast(values, from, to)
        }
        (Null, _) => by_row(values, to, |_| Some(Scalar::Null)),
        (Json, Varchar) => Ok(values.clone()),
        (Varchar, Json) => {
            let is_invalid =
                |&row: &usize| !values.is_null(row) && nested::Json::parse(string(row)).is_none();
            (0..values.len())
                .find(is_invalid)
                .map_or_else(|| Ok(values.clone()), |row| Err(FailedRow(row)))
        }
        (Varchar, _) if to.is_nested() => {
            by_row(values, to, |row| nested::parse_nested(string(row).trim_ascii(), to, leniency))
        }
        (Varchar, _) => by_row(values, to, |row| text::parse(string(row), to)),
        (Json, _) => by_row(values, to, |row| {
            nested::read_json(nested::Json::of_valid(string(row)), to, leniency)
        }),
        (_, Json) => by_row(values, to, |row| {
            let mut json = Vec::new();
            nested::write_json(&mut json, &values.get(row), from);
            Some(Scalar::Bytes(json.into()))
        }),
        (Uuid, Blob) => by_row(values, to, |row| {
            Some(Scalar::Bytes(text::uuid_bits(values.wides()[row]).to_be_bytes().into()))
        }),
        (Blob, Uuid) => by_row(values, to, |row| {
            Some(Scalar::Wide(text::uuid_from_bits(u128::from_be_bytes(
                string(row).try_into().ok()?,
            ))))
        }),
        _ if to.is_nested() => nested_cast::convert(values, from, to, leniency),
        (_, Varchar) => by_row(values, to, |row| {
            let shown = text::display(&values.get(row), from).to_string();
            // A decimal type with no digits before the point is written without a leading zero, as in DuckDB.
            let is_fraction = from.digits().is_some_and(|(precision, scale)| precision == scale);
            Some(Scalar::text(&if is_fraction { shown.replacen("0.", ".", 1) } else { shown }))
        }),
        (Date, Timestamp) => map1(values, |days: i64| match days.saturating_abs() {
            ENDLESS_DAYS => Some(days.signum() * ENDLESS_MICROS),
            _ => days.checked_mul(MICROS_PER_DAY),
        }),
        (Timestamp, Date) => map1(values, |micros: i64| match micros.saturating_abs() {
            ENDLESS_MICROS => Some(micros.signum() * ENDLESS_DAYS),
            _ => Some(micros.div_euclid(MICROS_PER_DAY)),
        }),
        (Timestamp, Time) => map1(values, |micros: i64| Some(micros.rem_euclid(MICROS_PER_DAY))),
        (Float | Double, _) => from_float(values, to),
        _ if from.physical() == Physical::Int => match from_small(values, from.scale(), to) {
            Some(data) => Ok(Vector { data, nulls: values.nulls.clone() }),
            None => from_exact::<i64>(values, from.scale(), to),
        },
        _ => from_exact::<i128>(values, from.scale(), to),
    }
}

/// Builds the result one row at a time, for the casts that have no vectorised loop.
fn by_row(
    values: &Vector,
    to: DataType,
    convert: impl Fn(usize) -> Option<Scalar>,
) -> Result<Vector, FailedRow> {
    let mut converted = Vector::with_capacity(to.physical(), values.len());
    for row in 0..values.len() {
        match values.is_null(row) {
            true => converted.push_null(),
            false => converted.push(&convert(row).ok_or(FailedRow(row))?),
        }
    }
    Ok(converted)
}

/// Converts to an exact type. `raw` gives each value's raw integer, which is then checked against the type's
/// range.
fn to_exact<A: Native>(
    values: &Vector,
    to: DataType,
    raw: impl Fn(A) -> Option<i128>,
) -> Result<Vector, FailedRow> {
    let range = to.raw_range();
    let checked = |value| raw(value).filter(|raw| range.contains(raw));
    match to.physical() {
        Physical::Wide => map1(values, checked),
        _ => map1(values, |value| checked(value).map(|raw| raw as i64)),
    }
}

/// Converts floats. A half rounds away from zero in a decimal, and to the even number in an
/// integer.
fn from_float(values: &Vector, to: DataType) -> Result<Vector, FailedRow> {
    let whole = |value: f64| (value.abs() < i128::MAX as f64).then_some(value as i128);
    let unit = power_of_ten(to.scale()) as f64;
    match to {
        DataType::Double => Ok(values.clone()),
        DataType::Float => map1(values, |value: f64| {
            Some(f64::from(value as f32)).filter(|narrow| narrow.is_finite() || !value.is_finite())
        }),
        DataType::Boolean => map1(values, |value: f64| Some(i64::from(value != 0.0))),
        DataType::Decimal { .. } => {
            to_exact(values, to, |value: f64| whole((value * unit).round()))
        }
        _ => to_exact(values, to, |value: f64| whole(value.round_ties_even())),
    }
}

/// Converts 64-bit raw integers without a check on each row. Returns `None` unless the whole batch is small
/// enough that none can overflow or lose digits.
fn from_small(values: &Vector, scale: u8, to: DataType) -> Option<Data> {
    let raw = values.ints();
    let most = magnitude(values.ints());
    if to == DataType::Double {
        let unit = power_of_ten(scale) as f64;
        let fits = most <= 1 << f64::MANTISSA_DIGITS;
        return fits.then(|| Data::Float(zip_unchecked(raw, raw, |raw, _| raw as f64 / unit)));
    }
    let factor = power_of_ten(to.digits()?.1.checked_sub(scale)?);
    let reach = most.checked_mul(factor).filter(|_| to.is_numeric())?;
    (reach <= *to.raw_range().end()).then(|| match to.physical() {
        Physical::Int => {
            Data::Int(zip_unchecked(raw, &[factor as i64], |raw, factor| raw * factor))
        }
        _ => Data::Wide(raw.iter().map(|&raw| i128::from(raw) * factor).collect()),
    })
}

/// Tests whether the cast leaves every stored value as it is, so that it can be skipped.
pub(super) fn changes_nothing(from: DataType, to: DataType) -> bool {
    if from.is_nested() || from == DataType::Json {
        return nested_cast::changes_nothing(from, to);
    }
    // A truth value is held as the integer 0 or 1.
    if from == DataType::Boolean && to.is_integer() {
        return to.physical() == Physical::Int;
    }
    from.digits().is_some()
        && to.digits().is_some()
        && (from.physical(), from.scale()) == (to.physical(), to.scale())
        && !can_fail(from, to)
}

/// Converts from an exact type with this scale, checking each row.
fn from_exact<A: Native + Into<i128>>(
    values: &Vector,
    scale: u8,
    to: DataType,
) -> Result<Vector, FailedRow> {
    let unit = power_of_ten(scale) as f64;
    // Dividing gives the nearest float only if both operands are exact as floats. Otherwise it would round
    // twice, so the digits are parsed as text instead.
    let as_float = |raw: A| match raw.into() {
        raw if raw.unsigned_abs() <= 1 << 53 && scale <= 22 => Some(raw as i64 as f64 / unit),
        raw if scale == 0 => Some(raw as f64),
        raw => format!("{raw}e-{scale}").parse().ok(),
    };
    let factor = power_of_ten(scale.abs_diff(to.scale()));
    match to {
        DataType::Double => map1(values, as_float),
        DataType::Float => {
            map1(values, |raw: A| as_float(raw).map(|value| f64::from(value as f32)))
        }
        DataType::Boolean => map1(values, |raw: A| Some(i64::from(raw.into() != 0))),
        _ if scale == to.scale() => to_exact(values, to, |raw: A| Some(raw.into())),
        _ if scale < to.scale() => to_exact(values, to, |raw: A| raw.into().checked_mul(factor)),
        _ => to_exact(values, to, |raw: A| Some(divide_rounding(raw.into(), factor))),
    }
}

/// Divides by an even `divisor`, and rounds a half away from zero.
pub(crate) fn divide_rounding(value: i128, divisor: i128) -> i128 {
    value / divisor + value % divisor / (divisor / 2)
}
