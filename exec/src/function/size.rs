//! Ranges for the sizes of strings and lists, from which those of `length`, `strpos` and the like follow.
//!
//! The range of a string is that of its length in bytes, and the range of a list or a map is that of its number of
//! members. The rules here serve the functions that make or measure such values.

use super::{Arguments, Call, FunctionDef, Kernel, constant_text};
use crate::expr::Range;
use crate::{Expr, ExprKind};
use ballparkdb_catalog::{DataType, Scalar};

/// The most bytes that one character takes in UTF-8.
pub(super) const CHARACTER_BYTES: f64 = 4.0;

static SIZED: FunctionDef =
    FunctionDef::polymorphic(&["sized"], |_| None).with_range(|_, args| at_most(args[1].high));

/// Returns an expression with the same values, whose range says that none has a size over `most`.
pub(crate) fn with_size_limit(value: Expr, most: usize) -> Expr {
    let ty = value.ty;
    let args = vec![value, Expr::constant(Scalar::Int(most as i64), DataType::BigInt)];
    let kernel = Kernel::infallible(|args: &Arguments| Ok(args.values[0].clone()));
    Expr {
        kind: ExprKind::Call(Call { name: SIZED.names[0], args, kernel, def: &SIZED, regex: None }),
        ty,
    }
}

/// Returns the range from zero to `most`, with NULL.
pub(super) fn at_most(most: f64) -> Range {
    Range::new(0.0, if most < 0.0 { 0.0 } else { most }).or_null(true)
}

/// Returns the top of a size's range, which is zero for a value that is always NULL.
fn most(size: Range) -> f64 {
    size.high.max(0.0)
}

/// Bounds a part of the first argument, or a count of something in it.
pub(super) fn within_first(_: &Expr, args: &[Range]) -> Range {
    at_most(most(args[0]))
}

/// Bounds a value that is at most as large as the largest argument, such as an edit distance.
pub(super) fn within_largest(_: &Expr, args: &[Range]) -> Range {
    at_most(args.iter().copied().map(most).fold(0.0, f64::max))
}

/// Bounds the arguments laid end to end.
pub(super) fn joined(_: &Expr, args: &[Range]) -> Range {
    at_most(args.iter().copied().map(most).sum())
}

/// Bounds the later arguments laid end to end, with the first between each two.
pub(super) fn separated(_: &Expr, args: &[Range]) -> Range {
    at_most(args[1..].iter().map(|&part| most(part) + most(args[0])).sum())
}

/// Bounds a value that has at most `factor` bytes for each in the first argument.
pub(super) fn scaled(args: &[Range], factor: f64) -> Range {
    at_most((most(args[0]) * factor).ceil())
}

/// Bounds the parts or the matches in a string. Even an empty string has one.
pub(super) fn pieces(_: &Expr, args: &[Range]) -> Range {
    at_most(most(args[0]) + 1.0)
}

/// Bounds a part of the first argument that has as many characters as the last says, unless that is negative.
pub(super) fn counted_part(_: &Expr, args: &[Range]) -> Range {
    let count = args[args.len() - 1];
    let asked = if count.low >= 0.0 { CHARACTER_BYTES * count.high } else { f64::INFINITY };
    at_most(most(args[0]).min(asked))
}

/// Bounds `replace(text, from, to)`.
pub(super) fn replaced(_: &Expr, args: &[Range]) -> Range {
    scaled(args, (most(args[2]) / args[1].low.max(1.0)).max(1.0))
}

/// Bounds `regexp_replace(text, pattern, replacement [, options])`.
pub(super) fn regexp_replaced(call: &Expr, args: &[Range]) -> Range {
    let text = most(args[0]);
    let replacement = most(args[2]);
    let matches = if args.len() > 3 { text + 1.0 } else { 1.0 };
    // Matches do not overlap, so each reference to a group adds at most one copy of the text over all of them.
    let references = constant_text(&call.children()[2])
        .map_or(replacement, |text| text.matches('\\').count() as f64);
    at_most(text * (1.0 + references) + matches * replacement)
}
