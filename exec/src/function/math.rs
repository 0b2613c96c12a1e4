//! Mathematical functions. Outside its domain, a function gives NaN or an infinity and not an error.

use super::arithmetic::{operand_type, unary};
use super::def::KernelFn;
use super::rowwise::function;
use super::{Arguments, FloatClass, FunctionDef, Kernel, Overload, Role};
use crate::Expr;
use crate::expr::map::map2;
use crate::expr::{Range, divide_rounding, may_be_nan};
use ballparkdb_catalog::limits::DECIMAL_DIGITS;
use ballparkdb_catalog::{Data, DataType, Result, Vector, power_of_ten};
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};
use std::cmp::Ordering;
use std::f64::consts::{FRAC_PI_2, PI};

pub(super) const FUNCTIONS: &[FunctionDef] = &[
    function!(["sqrt"], (x: f64) -> Double, x.sqrt()).increasing().continuous(),
    function!(["cbrt"], (x: f64) -> Double, x.cbrt()).increasing().continuous(),
    function!(["exp"], (x: f64) -> Double, x.exp()).increasing().continuous(),
    function!(["ln"], (x: f64) -> Double, x.ln()).increasing().continuous(),
    function!(["log10", "log"], (x: f64) -> Double, x.log10()).increasing().continuous(),
    function!(["log"], (base: f64, x: f64) -> Double, x.log10() / base.log10())
        .with_range(|_, args| logarithm_range(args[0], args[1])),
    function!(["log2"], (x: f64) -> Double, x.log2()).increasing().continuous(),
    function!(["pow", "power", "^"], (x: f64, y: f64) -> Double, x.powf(y))
        .with_range(power_range)
        .continuous(),
    function!(["sin"], (x: f64) -> Double, x.sin()).with_range(sine_range),
    function!(["cos"], (x: f64) -> Double, x.cos()).with_range(sine_range),
    function!(["tan"], (x: f64) -> Double, x.tan())
        .with_range(|_, args| between_poles(args[0], FRAC_PI_2, f64::tan)),
    function!(["cot"], (x: f64) -> Double, 1.0 / x.tan())
        .with_range(|_, args| between_poles(args[0], 0.0, |x| 1.0 / x.tan())),
    function!(["asin"], (x: f64) -> Double, x.asin()).increasing(),
    function!(["acos"], (x: f64) -> Double, x.acos()).with_range(|_, args| args[0].map(f64::acos)),
    function!(["sinh"], (x: f64) -> Double, x.sinh()).increasing().continuous(),
    function!(["cosh"], (x: f64) -> Double, x.cosh())
        .with_range(|_, args| args[0].abs().map(f64::cosh))
        .continuous(),
    function!(["tanh"], (x: f64) -> Double, x.tanh()).increasing().continuous(),
    function!(["asinh"], (x: f64) -> Double, x.asinh()).increasing().continuous(),
    function!(["acosh"], (x: f64) -> Double, x.acosh()).increasing().continuous(),
    function!(["atanh"], (x: f64) -> Double, x.atanh()).increasing().continuous(),
    function!(["gamma"], (x: f64) -> Double, libm::tgamma(x))
        .with_range(|_, args| gamma_range(args[0], libm::tgamma)),
    function!(["lgamma"], (x: f64) -> Double, libm::lgamma(x))
        .with_range(|_, args| gamma_range(args[0], libm::lgamma)),
    function!(["even"], (x: f64) -> Double, ((x.abs() / 2.0).ceil() * 2.0).copysign(x))
        .increasing(),
    function!(["signbit"], (x: f64) -> Boolean, x.is_sign_negative()),
    function!(["fdiv"], (x: f64, y: f64) -> Double, (x / y).floor())
        .with_value_count(|_, _, range| steps_in(range, 1.0))
        .with_range(|_, args| args[0].combine('/', args[1]).map(f64::floor)),
    function!(["fmod"], (x: f64, y: f64) -> Double, x - y * (x / y).floor())
        .with_range(floored_remainder_range),
    function!(["atan"], (x: f64) -> Double, x.atan()).increasing(),
    function!(["atan2"], (y: f64, x: f64) -> Double, y.atan2(x)).with_range(angle_range),
    function!(["degrees"], (x: f64) -> Double, x.to_degrees()).increasing(),
    function!(["radians"], (x: f64) -> Double, x.to_radians()).increasing(),
    function!(["isnan"], (x: f64) -> Boolean, x.is_nan())
        .with_role(Role::FloatTest(FloatClass::NaN)),
    function!(["isinf"], (x: f64) -> Boolean, x.is_infinite())
        .with_role(Role::FloatTest(FloatClass::Infinite)),
    function!(["isfinite"], (x: f64) -> Boolean, x.is_finite())
        .with_role(Role::FloatTest(FloatClass::Finite)),
    function!(["sign"], (x: f64) -> TinyInt, i64::from(x > 0.0) - i64::from(x < 0.0))
        .with_range(sign_range),
    FunctionDef::fixed(&["pi"], &[], DataType::Double, Kernel::infallible(pi)),
    FunctionDef::fixed(&["random"], &[], DataType::Double, Kernel::infallible(random).volatile())
        .between(0.0, 1.0),
    FunctionDef::polymorphic(&["abs"], |args| {
        let ty = operand_type(args, 1)?;
        Some(Overload::new(&[ty], ty, |args| unary(args, i128::checked_abs, f64::abs)))
    })
    .with_range(|_, args| args[0].abs())
    .continuous(),
    FunctionDef::polymorphic(&["floor"], |args| {
        to_whole(args, false, |args| rounded(args, i128::div_euclid, f64::floor))
    })
    .with_value_count(rounded_values)
    .increasing(),
    FunctionDef::polymorphic(&["ceil", "ceiling"], |args| {
        to_whole(args, false, |args| rounded(args, |raw, unit| -(-raw).div_euclid(unit), f64::ceil))
    })
    .with_value_count(rounded_values)
    .increasing(),
    FunctionDef::polymorphic(&["trunc"], |args| {
        to_whole(args, true, |args| rounded(args, |raw, unit| raw / unit, f64::trunc))
    })
    .with_value_count(rounded_values)
    .increasing(),
    FunctionDef::polymorphic(&["round"], |args| {
        to_whole(args, true, |args| rounded(args, divide_rounding, f64::round))
    })
    .with_value_count(rounded_values)
    .increasing(),
    FunctionDef::polymorphic(&["round"], |args| {
        to_places(args, |args| at_places(args, divide_rounding, f64::round))
    })
    .with_value_count(rounded_values)
    .increasing(),
    FunctionDef::polymorphic(&["trunc"], |args| {
        to_places(args, |args| at_places(args, |raw, unit| raw / unit, f64::trunc))
    })
    .with_value_count(rounded_values)
    .increasing(),
    FunctionDef::polymorphic(&["round_even", "roundbankers"], |args| {
        to_places(args, |args| at_places(args, divide_to_even, f64::round_ties_even))
    })
    .with_value_count(rounded_values)
    .increasing(),
];

/// Bounds a power whose base is not negative, or whose exponent is one whole number.
fn power_range(call: &Expr, args: &[Range]) -> Range {
    let base = args[0];
    let exponent = args[1];
    let is_whole = exponent.width() == 0.0 && exponent.low.fract() == 0.0;
    if (0..2).any(|arg| may_be_nan(&call.children()[arg], args[arg])) {
        return Range::ANY;
    }
    if base.low > 0.0 || (base.low == 0.0 && exponent.low >= 0.0) {
        base.corners(exponent, f64::powf)
    } else if is_whole && (exponent.low >= 0.0 || base.high < 0.0) {
        (if exponent.low % 2.0 == 0.0 { base.abs() } else { base }).corners(exponent, f64::powf)
    } else {
        Range::ANY
    }
}

/// Bounds a sine or cosine. An argument with no bounds may be infinite, which gives NaN.
fn sine_range(_: &Expr, args: &[Range]) -> Range {
    if args[0].is_bounded() { Range::new(-1.0, 1.0).or_null(true) } else { Range::ANY }
}

fn logarithm_range(base: Range, x: Range) -> Range {
    let [base, x] = [base, x].map(|range| range.map(f64::log10));
    if base.is_bounded() { x.combine('/', base) } else { Range::ANY }
}

/// Bounds a tangent or cotangent, which is monotone between one of its poles and the next, π further on.
fn between_poles(x: Range, pole: f64, f: fn(f64) -> f64) -> Range {
    // The margin is far more than the error in finding the poles, for arguments of this size.
    let branch = |end: f64, margin: f64| ((end + margin - pole) / PI).floor();
    let has_no_pole = x.abs().high < 1e6 && branch(x.low, -1e-6) == branch(x.high, 1e-6);
    if has_no_pole { x.map(f) } else { Range::ANY }
}

/// Bounds the gamma function or its logarithm for positive arguments, where each falls to one minimum and then rises.
fn gamma_range(x: Range, f: fn(f64) -> f64) -> Range {
    const LOWEST_AT: f64 = 1.461_632_144_968_362_3;
    match x.low > 0.0 {
        true if x.holds(LOWEST_AT) => x.map(f).union(Range::at(f(LOWEST_AT))),
        true => x.map(f),
        false => Range::ANY,
    }
}

/// Bounds `fmod`, which lies between zero and the divisor, apart from rounding that grows with the dividend.
fn floored_remainder_range(_: &Expr, args: &[Range]) -> Range {
    if !args[0].combine('/', args[1]).is_bounded() || !args[1].is_bounded() {
        return Range::ANY;
    }
    let rounding = 4.0 * f64::EPSILON * args[0].abs().high.max(0.0);
    args[1]
        .union(Range::at(0.0))
        .combine('+', Range::new(-rounding, rounding))
        .or_null(args[0].nullable)
}

fn angle_range(call: &Expr, args: &[Range]) -> Range {
    match (0..2).any(|arg| may_be_nan(&call.children()[arg], args[arg])) {
        true => Range::ANY,
        false => Range::new(-PI, PI).or_null(args[0].nullable || args[1].nullable),
    }
}

/// Bounds a sign. That of NaN is zero.
fn sign_range(call: &Expr, args: &[Range]) -> Range {
    let signs = args[0].map(|x| f64::from(x > 0.0) - f64::from(x < 0.0));
    if may_be_nan(&call.children()[0], args[0]) { signs.union(Range::at(0.0)) } else { signs }
}

/// Counts the multiples of `step` in a range whose ends are two of them.
fn steps_in(range: Range, step: f64) -> Option<f64> {
    (range.abs().high / step < 1e12).then(|| (range.width() / step).round() + 1.0)
}

/// Bounds the distinct values of a number that is rounded to some places, or else to a whole number.
fn rounded_values(call: &Expr, _: &[Range], range: Range) -> Option<f64> {
    let places = call.children().get(1).map_or(Some(0), |places| places.as_constant()?.raw())?;
    steps_in(range, 10f64.powf(-places as f64))
}

fn pi(_: &Arguments) -> Result<Vector> {
    Ok(Data::Float(vec![PI]).into())
}

fn random(args: &Arguments) -> Result<Vector> {
    args.allowance.forbid_retry();
    let numbers = SmallRng::seed_from_u64(crate::fresh_seed()?).random_iter();
    Ok(Data::Float(numbers.take(args.rows).collect()).into())
}

/// Resolves a function that rounds to a whole number. A decimal loses its scale, and a float keeps its type. An
/// integer becomes a `DOUBLE` unless `keeps_integers` is set.
fn to_whole(args: &[Expr], keeps_integers: bool, run: KernelFn) -> Option<Overload> {
    let (param, returns) = match operand_type(args, 1)? {
        ty @ DataType::Decimal { precision, .. } => (ty, DataType::Decimal { precision, scale: 0 }),
        ty if ty.is_float() || keeps_integers => (ty, ty),
        _ => (DataType::Double, DataType::Double),
    };
    Some(Overload::new(&[param], returns, run).infallible())
}

/// Rounds to a whole number. `divide` is given a decimal's stored integer, and the stored integer that stands
/// for one.
fn rounded(
    args: &Arguments,
    divide: impl Fn(i128, i128) -> i128,
    float: impl Fn(f64) -> f64,
) -> Result<Vector> {
    let unit = power_of_ten(args.call.args[0].ty.scale());
    // A NULL row holds an arbitrary value, and the test against `i128::MIN` keeps that from overflowing.
    unary(
        args,
        |raw| if unit == 1 { Some(raw) } else { (raw > i128::MIN).then(|| divide(raw, unit)) },
        float,
    )
}

/// Divides by an even `divisor`, and rounds a half to the even number.
fn divide_to_even(value: i128, divisor: i128) -> i128 {
    let away = divide_rounding(value, divisor);
    let is_half = (value % divisor).abs() == divisor / 2;
    if is_half && away % 2 != 0 { away - value.signum() } else { away }
}

/// Resolves a function such as `round(x, places)`. Unless `x` is a float, `places` must be constant, because it decides
/// a decimal result's scale.
fn to_places(args: &[Expr], run: KernelFn) -> Option<Overload> {
    let [_, places] = args else { return None };
    let ty = operand_type(&args[..1], 1)
        .filter(|_| places.ty.is_integer() || places.ty == DataType::Null)?;
    if ty.is_float() {
        return Some(Overload::new(&[ty, DataType::BigInt], ty, run).infallible());
    }
    let places = places.as_constant()?.raw().unwrap_or(0);
    let returns = match ty {
        DataType::Decimal { precision, scale } => {
            DataType::Decimal { precision, scale: places.clamp(0, scale.into()) as u8 }
        }
        integer => integer,
    };
    Some(Overload::new(&[ty, DataType::BigInt], returns, run))
}

/// Rounds to a number of decimal places, as [`rounded`] does to a whole number.
fn at_places(
    args: &Arguments,
    divide: fn(i128, i128) -> i128,
    float: fn(f64) -> f64,
) -> Result<Vector> {
    if args.returns.is_float() {
        return round_floats(args, float);
    }
    let scale = i64::from(args.call.args[0].ty.scale());
    let places = args.values[1].ints()[0];
    let power =
        |digits: i64| (digits <= DECIMAL_DIGITS.into()).then(|| power_of_ten(digits.max(0) as u8));
    let round = |raw| match (power(scale.saturating_sub(places)), power(places.saturating_neg())) {
        (Some(1), _) => Some(raw),
        (Some(unit), Some(zeros)) => divide(raw, unit).checked_mul(zeros),
        _ => Some(0),
    };
    if args.values[1].is_null(0) { args.by_row(|_| Ok(0i64)) } else { unary(args, round, float) }
}

/// Multiplies `x` by `unit`. A product that only its own rounding makes a tie, as that of 0.15 and 10, is moved to the
/// side on which the true product lies.
fn scaled(x: f64, unit: f64) -> f64 {
    let product = x * unit;
    if product.fract().abs() == 0.5 {
        match x.mul_add(unit, -product).partial_cmp(&0.0) {
            Some(Ordering::Less) => return product.next_down(),
            Some(Ordering::Greater) => return product.next_up(),
            _ => {}
        }
    }
    product
}

/// Rounds floats to a number of decimal places. If scaling overflows, a finite value becomes zero for negative
/// places, and any other value is left as it is.
fn round_floats(args: &Arguments, whole: fn(f64) -> f64) -> Result<Vector> {
    let round = |x: f64, places: i64| {
        let unit = 10f64.powf(places.unsigned_abs() as f64);
        let rounded =
            if places < 0 { whole(x / unit) * unit } else { whole(scaled(x, unit)) / unit };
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
