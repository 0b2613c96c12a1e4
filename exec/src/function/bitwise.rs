//! The operators on the bits of integers, and the functions of whole numbers.

use super::arithmetic::{operand_type, unary};
use super::def::KernelFn;
use super::rowwise::{OUT_OF_RANGE, Problem, function};
use super::{Arguments, Cost, FunctionDef, Overload};
use crate::Expr;
use crate::expr::Range;
use crate::expr::map::map2;
use ballparkdb_catalog::{DataType, Physical, Result, Vector};

pub(super) const FUNCTIONS: &[FunctionDef] = &[
    FunctionDef::polymorphic(&["&"], |args| {
        on_integers(args, 2, |args| combine(args, |a, b| Some(a & b))).map(Overload::infallible)
    })
    .with_cost(Cost::Operator)
    .with_range(|_, args| {
        // A result has no bit that an operand lacks, so an operand that is not negative limits it.
        let masks = args.iter().filter(|arg| arg.low >= 0.0 && !arg.is_empty());
        masks.fold(same_width(args), |range, mask| range.within(Range::new(0.0, mask.high)))
    }),
    FunctionDef::polymorphic(&["|"], |args| {
        on_integers(args, 2, |args| combine(args, |a, b| Some(a | b))).map(Overload::infallible)
    })
    .with_cost(Cost::Operator)
    .with_range(|_, args| same_width(args)),
    FunctionDef::polymorphic(&["xor"], |args| {
        on_integers(args, 2, |args| combine(args, |a, b| Some(a ^ b))).map(Overload::infallible)
    })
    .with_cost(Cost::Operator)
    .with_range(|_, args| same_width(args)),
    FunctionDef::polymorphic(&["~"], |args| {
        on_integers(args, 1, |args| unary(args, |a| Some(!a), |a| a)).map(Overload::infallible)
    })
    .with_cost(Cost::Operator)
    .with_range(|_, args| args[0].map(|a| -a - 1.0)),
    FunctionDef::polymorphic(&["<<"], |args| on_integers(args, 2, shift_left))
        .with_range(|_, args| args[0].corners(args[1], |a, bits| a * bits.exp2())),
    FunctionDef::polymorphic(&[">>"], |args| on_integers(args, 2, shift_right).map(Overload::infallible))
        .with_range(|_, args| args[0].union(Range::at(0.0)).or_null(args[1].nullable)),
    FunctionDef::polymorphic(&["bit_count"], |args| {
        let overload = on_integers(args, 1, |args| {
            let mask = u128::MAX >> (u128::BITS - width(args.call.args[0].ty));
            args.by_row(|row| Ok(i64::from((integer(args, 0, row) as u128 & mask).count_ones())))
        })?;
        Some(Overload { returns: DataType::SmallInt, ..overload }.infallible())
    })
    .between(0.0, 128.0),
    function!(["gcd", "greatest_common_divisor"], (a: i64, b: i64) -> BigInt, try narrow(gcd(a.into(), b.into())))
        .with_range(gcd_range),
    function!(["gcd", "greatest_common_divisor"], (a: i128, b: i128) -> HugeInt, try gcd(a, b))
        .with_range(gcd_range),
    function!(["lcm", "least_common_multiple"], (a: i64, b: i64) -> BigInt, try narrow(lcm(a.into(), b.into())))
        .with_range(lcm_range),
    function!(["lcm", "least_common_multiple"], (a: i128, b: i128) -> HugeInt, try lcm(a, b))
        .with_range(lcm_range),
    function!(["factorial"], (n: i64) -> HugeInt, try match n {
        0.. => (1..=n.into()).try_fold(1, i128::checked_mul).ok_or(OUT_OF_RANGE),
        _ => Err("a negative number has no factorial"),
    })
    .increasing(),
];

/// Resolves a function of `count` integers of one type, which returns that type.
fn on_integers(args: &[Expr], count: usize, run: KernelFn) -> Option<Overload> {
    let ty = operand_type(args, count).filter(|ty| ty.is_integer())?;
    Some(Overload::new(&[ty; 2][..count], ty, run))
}

/// Returns the number of bits in an integer type.
fn width(ty: DataType) -> u32 {
    ty.raw_range().end().count_ones() + 1
}

fn integer(args: &Arguments, arg: usize, row: usize) -> i128 {
    match args.values[arg].physical() {
        Physical::Wide => args.get(arg, row),
        _ => args.get::<i64>(arg, row).into(),
    }
}

/// Bounds a result that needs no more bits than its operands, and is negative only if one of them is.
fn same_width(args: &[Range]) -> Range {
    let all = args[0].union(args[1]);
    // Twice a magnitude is at least the next power of two.
    let most = 2.0 * all.abs().high;
    if all.is_empty() {
        all
    } else {
        Range { low: if all.low < 0.0 { -most } else { 0.0 }, high: most, ..all }
    }
}

fn gcd_range(_: &Expr, args: &[Range]) -> Range {
    args[0].abs().union(args[1].abs()).union(Range::at(0.0))
}

fn lcm_range(_: &Expr, args: &[Range]) -> Range {
    args[0].combine('*', args[1]).abs().union(Range::at(0.0))
}

/// Applies an operation whose result fits the operands' type, unless it returns `None`.
fn combine(args: &Arguments, f: impl Fn(i128, i128) -> Option<i128>) -> Result<Vector> {
    let [a, b] = [args.values[0], args.values[1]];
    let result = match args.returns.physical() {
        Physical::Wide => map2(a, b, f),
        _ => map2(a, b, |a: i64, b: i64| f(a.into(), b.into()).map(|bits| bits as i64)),
    };
    result.map_err(|row| {
        args.error(
            row,
            "a left shift takes no negative numbers, and its result must fit their type",
        )
    })
}

fn shift_left(args: &Arguments) -> Result<Vector> {
    let greatest = *args.returns.raw_range().end();
    combine(args, |value, bits| match u32::try_from(bits.min(127)).ok()? {
        bits if (0..=greatest >> bits).contains(&value) => Some(value << bits),
        _ => None,
    })
}

/// Shifts right. A shift by a negative count, or by the type's width or more, gives zero.
fn shift_right(args: &Arguments) -> Result<Vector> {
    let counts = 0..i128::from(width(args.returns));
    combine(args, |value, bits| Some(if counts.contains(&bits) { value >> bits } else { 0 }))
}

fn narrow(value: Result<i128, Problem>) -> Result<i64, Problem> {
    value?.try_into().map_err(|_| OUT_OF_RANGE)
}

fn gcd(a: i128, b: i128) -> Result<i128, Problem> {
    if b == 0 { a.checked_abs().ok_or(OUT_OF_RANGE) } else { gcd(b, a.wrapping_rem(b)) }
}

fn lcm(a: i128, b: i128) -> Result<i128, Problem> {
    (a / gcd(a, b)?.max(1)).checked_mul(b).and_then(i128::checked_abs).ok_or(OUT_OF_RANGE)
}
