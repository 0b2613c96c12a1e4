//! Mathematical functions. Outside its domain a function gives NaN or an infinity.

use super::arithmetic::{operand_type, unary};
use super::rowwise::function;
use super::{Arguments, Function, Overload};
use crate::Expr;
use crate::expr::divide_rounding;
use crate::expr::map::map2;
use ballparkdb_catalog::limits::DECIMAL_DIGITS;
use ballparkdb_catalog::{Data, DataType, Result, Vector, power_of_ten};
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

pub(super) const FUNCTIONS: &[Function] = &[
    function!(["sqrt"], (x: f64) -> Double, x.sqrt()),
    function!(["cbrt"], (x: f64) -> Double, x.cbrt()),
    function!(["exp"], (x: f64) -> Double, x.exp()),
    function!(["ln"], (x: f64) -> Double, x.ln()),
    function!(["log10", "log"], (x: f64) -> Double, x.log10()),
    function!(["log"], (base: f64, x: f64) -> Double, x.log10() / base.log10()),
    function!(["log2"], (x: f64) -> Double, x.log2()),
    function!(["pow", "power", "^"], (x: f64, y: f64) -> Double, x.powf(y)),
    function!(["sin"], (x: f64) -> Double, x.sin()),
    function!(["cos"], (x: f64) -> Double, x.cos()),
    function!(["tan"], (x: f64) -> Double, x.tan()),
    function!(["asin"], (x: f64) -> Double, x.asin()),
    function!(["acos"], (x: f64) -> Double, x.acos()),
    function!(["atan"], (x: f64) -> Double, x.atan()),
    function!(["atan2"], (y: f64, x: f64) -> Double, y.atan2(x)),
    function!(["degrees"], (x: f64) -> Double, x.to_degrees()),
    function!(["radians"], (x: f64) -> Double, x.to_radians()),
    function!(["isnan"], (x: f64) -> Boolean, x.is_nan()),
    function!(["isinf"], (x: f64) -> Boolean, x.is_infinite()),
    function!(["isfinite"], (x: f64) -> Boolean, x.is_finite()),
    Function {
        names: &["sign"],
        resolve: |args| {
            let sign = |args: &Arguments| {
                args.by_row(|row| {
                    Ok(i64::from(args.get::<f64>(0, row) > 0.0)
                        - i64::from(args.get::<f64>(0, row) < 0.0))
                })
            };
            Overload::new(&[DataType::Double], DataType::TinyInt, sign).infallible().taking(args)
        },
    },
    Function {
        names: &["pi"],
        resolve: |args| {
            let pi = |_: &Arguments| Ok(Data::Float(vec![std::f64::consts::PI]).into());
            Overload::new(&[], DataType::Double, pi).infallible().taking(args)
        },
    },
    Function {
        names: &["random"],
        resolve: |args| {
            let draw = |args: &Arguments| {
                args.allowance.forbid_retry();
                let numbers = SmallRng::seed_from_u64(crate::fresh_seed()?).random_iter();
                Ok(Data::Float(numbers.take(args.rows).collect()).into())
            };
            Overload::new(&[], DataType::Double, draw).infallible().volatile().taking(args)
        },
    },
    Function {
        names: &["abs"],
        resolve: |args| {
            let ty = operand_type(args, 1)?;
            Some(Overload::new(&[ty], ty, |args| unary(args, i128::checked_abs, f64::abs)))
        },
    },
    Function {
        names: &["floor"],
        resolve: |args| to_whole(args, false, |args| rounded(args, i128::div_euclid, f64::floor)),
    },
    Function {
        names: &["ceil", "ceiling"],
        resolve: |args| {
            to_whole(args, false, |args| {
                rounded(args, |raw, unit| -(-raw).div_euclid(unit), f64::ceil)
            })
        },
    },
    Function {
        names: &["trunc"],
        resolve: |args| {
            to_whole(args, true, |args| rounded(args, |raw, unit| raw / unit, f64::trunc))
        },
    },
    Function {
        names: &["round"],
        resolve: |args| to_whole(args, true, |args| rounded(args, divide_rounding, f64::round)),
    },
    Function { names: &["round"], resolve: round_to_places },
];

fn to_whole(
    args: &[Expr],
    keeps_integers: bool,
    run: fn(&Arguments) -> Result<Vector>,
) -> Option<Overload> {
    let (param, returns) = match operand_type(args, 1)? {
        ty @ DataType::Decimal { precision, .. } => (ty, DataType::Decimal { precision, scale: 0 }),
        ty if ty.is_float() || keeps_integers => (ty, ty),
        _ => (DataType::Double, DataType::Double),
    };
    Some(Overload::new(&[param], returns, run).infallible())
}

fn rounded(
    args: &Arguments,
    divide: impl Fn(i128, i128) -> i128,
    float: impl Fn(f64) -> f64,
) -> Result<Vector> {
    let unit = power_of_ten(args.call.args[0].ty.scale());
    // The range test keeps the arbitrary values under NULLs from overflowing.
    unary(
        args,
        |raw| if unit == 1 { Some(raw) } else { (raw > i128::MIN).then(|| divide(raw, unit)) },
        float,
    )
}

/// An exact number's places decide the result's type, so they must be constant.
fn round_to_places(args: &[Expr]) -> Option<Overload> {
    let [_, places] = args else { return None };
    let ty = operand_type(&args[..1], 1)
        .filter(|_| places.ty.is_integer() || places.ty == DataType::Null)?;
    if ty.is_float() {
        return Some(Overload::new(&[ty, DataType::BigInt], ty, round_floats).infallible());
    }
    let places = places.as_constant()?.raw().unwrap_or(0);
    let returns = match ty {
        DataType::Decimal { precision, scale } => {
            DataType::Decimal { precision, scale: places.clamp(0, scale.into()) as u8 }
        }
        integer => integer,
    };
    Some(Overload::new(&[ty, DataType::BigInt], returns, |args| {
        let (scale, places) = (i64::from(args.call.args[0].ty.scale()), args.values[1].ints()[0]);
        let power = |digits: i64| {
            (digits <= DECIMAL_DIGITS.into()).then(|| power_of_ten(digits.max(0) as u8))
        };
        let round =
            |raw| match (power(scale.saturating_sub(places)), power(places.saturating_neg())) {
                (Some(1), _) => Some(raw),
                (Some(unit), Some(zeros)) => divide_rounding(raw, unit).checked_mul(zeros),
                _ => Some(0),
            };
        if args.values[1].is_null(0) {
            args.by_row(|_| Ok(0))
        } else {
            unary(args, round, f64::round)
        }
    }))
}

fn round_floats(args: &Arguments) -> Result<Vector> {
    let round = |x: f64, places: i64| {
        let unit = 10f64.powf(places.unsigned_abs() as f64);
        let rounded =
            if places < 0 { (x / unit).round() * unit } else { (x * unit).round() / unit };
        let rounded = if rounded.is_finite() {
            rounded
        } else if places < 0 && x.is_finite() {
            0.0
        } else {
            x
        };
        Some(if args.returns == DataType::Float { f64::from(rounded as f32) } else { rounded })
    };
    map2(args.values[0], args.values[1], round).map_err(|row| args.overflow(row))
}
