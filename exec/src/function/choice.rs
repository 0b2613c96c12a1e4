//! `least` and `greatest`, which return one of their arguments.

use super::def::KernelFn;
use super::{Arguments, FunctionDef, Overload};
use crate::expr::map::{place, rows_of};
use crate::expr::{Range, order_as, with_nan_on_top};
use crate::{Expr, result_type};
use ballparkdb_catalog::{Physical, Result, Scalar, Vector};
use std::cmp::Ordering::{self, Greater, Less};

pub(super) const FUNCTIONS: &[FunctionDef] = &[
    FunctionDef::polymorphic(&["least"], |args| of_one_type(args, |args| extreme(args, Less)))
        .with_range(|call, args| extreme_range(call, args, Less))
        .continuous(),
    FunctionDef::polymorphic(&["greatest"], |args| {
        of_one_type(args, |args| extreme(args, Greater))
    })
    .with_range(|call, args| extreme_range(call, args, Greater))
    .continuous(),
];

fn extreme_range(call: &Expr, args: &[Range], wanted: Ordering) -> Range {
    // The range of a string is that of its size, which does not decide its order.
    if call.ty.physical() == Physical::Bytes {
        return args.iter().copied().reduce(Range::union).unwrap_or(Range::ANY);
    }
    let ordered = call.children().iter().zip(args).map(|(arg, &range)| with_nan_on_top(arg, range));
    let args: Vec<Range> = ordered.collect();
    if args.iter().all(|arg| !arg.nullable) {
        let pick = if wanted == Less { f64::min } else { f64::max };
        return args.iter().copied().reduce(|a, b| a.corners(b, pick)).unwrap_or(Range::ANY);
    }
    // NULL arguments are ignored, so only an argument that is never NULL is sure to limit the others.
    let all = args.iter().copied().fold(Range::NULL, Range::union);
    let all = Range { nullable: args.iter().all(|arg| arg.nullable), ..all };
    args.iter().filter(|arg| !arg.nullable).fold(all, |all, arg| match wanted {
        Less => Range { high: all.high.min(arg.high), ..all },
        _ => Range { low: all.low.max(arg.low), ..all },
    })
}

/// Resolves a function that takes one or more arguments of a common type, and returns that type.
fn of_one_type(args: &[Expr], run: KernelFn) -> Option<Overload> {
    let ty = result_type(args).filter(|_| !args.is_empty())?;
    Some(Overload::new(&vec![ty; args.len()], ty, run).infallible())
}

/// Returns each row's least or greatest argument. NULLs are ignored, unless every argument is NULL.
fn extreme(args: &Arguments, wanted: Ordering) -> Result<Vector> {
    args.reserve_for(args.values.iter().copied())?;
    let rows = rows_of(args.values);
    let mut column = Vector::with_capacity(args.returns.physical(), rows);
    for row in 0..rows {
        let present = args
            .values
            .iter()
            .map(|values| values.get(place(values, row)))
            .filter(|value| *value != Scalar::Null);
        let best = present.reduce(|best, next| {
            if order_as(args.returns, &next, &best) == wanted { next } else { best }
        });
        column.push(&best.unwrap_or(Scalar::Null));
    }
    Ok(column)
}
