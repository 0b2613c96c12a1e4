//! Functions that pick one of their arguments.

use super::{Arguments, Function, Overload};
use crate::expr::map::{place, rows_of};
use crate::expr::order_as;
use crate::{Expr, result_type};
use ballparkdb_catalog::{Result, Scalar, Vector};
use std::cmp::Ordering;

pub(super) const FUNCTIONS: &[Function] = &[
    Function {
        names: &["least"],
        resolve: |args| of_one_type(args, |args| extreme(args, Ordering::Less)),
    },
    Function {
        names: &["greatest"],
        resolve: |args| of_one_type(args, |args| extreme(args, Ordering::Greater)),
    },
];

fn of_one_type(args: &[Expr], run: fn(&Arguments) -> Result<Vector>) -> Option<Overload> {
    let ty = result_type(args).filter(|_| !args.is_empty())?;
    Some(Overload::new(&vec![ty; args.len()], ty, run).infallible())
}

/// NULLs are left out.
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
