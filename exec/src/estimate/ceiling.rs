//! An upper bound on a query's counts, from the sizes of its tables alone.
//!
//! An estimate whose deadline passes before it has read any row reports this bound, so it must be certain. It is kept
//! as a formula, and not as a number, because a prepared plan is run again after its tables have grown.

use crate::Rebinder;
use ballparkdb_catalog::Table;
use std::sync::Arc;

/// The most rows that a relation can have.
#[derive(Debug)]
pub enum Ceiling {
    /// A fixed number, which is infinite if nothing is known.
    Rows(f64),
    /// The live rows of a table.
    Table(Arc<Table>),
    /// The bound on a join.
    Product(Vec<Ceiling>),
    /// The bound on an intersection.
    Least(Vec<Ceiling>),
}

impl Ceiling {
    pub(super) fn rows(&self) -> f64 {
        // A join with an empty table is empty, even if the other side is unbounded.
        let times = |a: f64, b: f64| if a == 0.0 || b == 0.0 { 0.0 } else { a * b };
        match self {
            Self::Rows(rows) => *rows,
            Self::Table(table) => table.live_rows() as f64,
            Self::Product(factors) => factors.iter().map(Self::rows).fold(1.0, times),
            Self::Least(operands) => operands.iter().map(Self::rows).fold(f64::INFINITY, f64::min),
        }
    }

    pub(super) fn rebind(&self, rebinder: &Rebinder) -> Option<Self> {
        let all =
            |parts: &[Self]| parts.iter().map(|part| part.rebind(rebinder)).collect::<Option<_>>();
        Some(match self {
            Self::Rows(rows) => Self::Rows(*rows),
            Self::Table(table) => Self::Table(rebinder.table(table)?),
            Self::Product(factors) => Self::Product(all(factors)?),
            Self::Least(operands) => Self::Least(all(operands)?),
        })
    }
}
