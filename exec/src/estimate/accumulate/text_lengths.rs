//! Bounds functions such as `length(url)` and `len(tags)` by the longest value that a scanned column stores.
//!
//! The range of a column says nothing about the size of a string or a list. Each such column is therefore first
//! wrapped in a call that carries its greatest size, and interval arithmetic takes it from there.

use crate::function::with_size_limit;
use crate::{Expr, ExprKind, TableScan};
use ballparkdb_catalog::DataType;
use std::borrow::Cow;

/// Returns the most bytes that a value has, if it is a column of the scan that stores strings of bytes. Every member
/// of a list or a map takes at least one.
fn longest(value: &Expr, scan: &TableScan) -> Option<usize> {
    use DataType::*;
    let column = scan
        .place_of(value.as_column()?)
        .filter(|_| matches!(value.ty, Varchar | Blob | Json | List(_) | Map(_)))?;
    scan.table.parts().iter().map(|part| part.segment.column(column).longest_string()).max()
}

/// Returns an expression that has the same values as `expr`, and a range that allows for the columns' sizes.
pub fn with_bounded_lengths<'a>(expr: &'a Expr, scan: &TableScan) -> Cow<'a, Expr> {
    bounded(expr, scan, false)
}

/// `is_measured` says whether the size of `expr` can reach a number. Other columns are left alone, which spares most
/// expressions from being copied.
fn bounded<'a>(expr: &'a Expr, scan: &TableScan, is_measured: bool) -> Cow<'a, Expr> {
    if is_measured && let Some(longest) = longest(expr, scan) {
        return Cow::Owned(with_size_limit(expr.clone(), longest));
    }
    let measures = match expr.kind {
        ExprKind::Call(_) | ExprKind::Let(_) if expr.ty.is_numeric() => true,
        _ => is_measured && expr.ty != DataType::Boolean,
    };
    let mut copy = Cow::Borrowed(expr);
    for (place, child) in expr.children().iter().enumerate() {
        if let Cow::Owned(child) = bounded(child, scan, measures) {
            copy.to_mut().children_mut()[place] = child;
        }
    }
    copy
}
