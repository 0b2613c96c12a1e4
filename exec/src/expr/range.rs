//! Interval arithmetic: the least and greatest value that an expression can take.

use super::{Expr, ExprKind};
use crate::ColumnId;
use ballparkdb_catalog::{DataType, Scalar, power_of_ten};

type Range = (f64, f64);

fn corners((a, b): (Range, Range), f: impl Fn(f64, f64) -> f64) -> Range {
    let all = [f(a.0, b.0), f(a.0, b.1), f(a.1, b.0), f(a.1, b.1)];
    all.iter().fold((f64::INFINITY, f64::NEG_INFINITY), |(low, high), &x| (low.min(x), high.max(x)))
}

impl Expr {
    /// `None` if no finite range is known.
    pub(crate) fn range(&self, of_column: &impl Fn(ColumnId) -> Option<Range>) -> Option<Range> {
        let both = |args: &[Self]| args[0].range(of_column).zip(args[1].range(of_column));
        match &self.kind {
            _ if self.ty == DataType::Boolean => Some((0.0, 1.0)),
            ExprKind::Column(id) => of_column(*id),
            ExprKind::Constant(value) | ExprKind::Literal(value) => {
                let value = match *value {
                    Scalar::Float(value) => value,
                    _ => value.raw()? as f64 / power_of_ten(self.ty.scale()) as f64,
                };
                Some((value, value))
            }
            ExprKind::Cast(input) if !self.can_fail() || self.ty.is_float() => {
                input.range(of_column)
            }
            ExprKind::Call(call) => match (call.name, call.args.len()) {
                ("*", 2) => Some(corners(both(&call.args)?, |a, b| a * b)),
                ("/", 2) => {
                    let ranges = both(&call.args).filter(|(_, (low, high))| low * high > 0.0)?;
                    Some(corners(ranges, |a, b| a / b))
                }
                _ => None,
            },
            _ => None,
        }
    }
}
