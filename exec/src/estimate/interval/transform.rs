//! The last step of an aggregate that is estimated on another scale, as a standard deviation is through its variance.
//!
//! The step is applied to both ends of the interval. That is more accurate than to linearise it, most of all near zero.

use crate::aggregate::{Bivariate, Kind, Shape};
use crate::{Expr, function};
use ballparkdb_catalog::Result;

/// The function that turns a leaf's value into its aggregate's.
#[derive(Clone, Copy)]
pub(crate) enum Transform {
    Root,
    Square,
    Exponential,
}

impl Transform {
    /// Returns `None` if the aggregate is estimated directly.
    pub fn of(kind: Kind) -> Option<Self> {
        match kind {
            Kind::Variance { root: true, .. } | Kind::Shape(Shape::StandardError) => {
                Some(Self::Root)
            }
            Kind::Bivariate(Bivariate::Determination) => Some(Self::Square),
            Kind::Shape(Shape::GeometricMean) => Some(Self::Exponential),
            _ => None,
        }
    }

    pub fn of_value(self, value: f64) -> f64 {
        match self {
            Self::Root => value.sqrt(),
            Self::Square => value * value,
            Self::Exponential => value.exp(),
        }
    }

    pub fn of_expr(self, leaf: Expr) -> Result<Expr> {
        match self {
            Self::Root => function::call("sqrt", vec![leaf]),
            Self::Exponential => function::call("exp", vec![leaf]),
            Self::Square => {
                // Interval arithmetic takes the two factors as unrelated, so they must not be able to differ in sign.
                let size = function::call("abs", vec![leaf])?;
                function::call("*", vec![size.clone(), size])
            }
        }
    }
}
