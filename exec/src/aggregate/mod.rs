//! Aggregate functions, as exact queries compute them.
//!
//! Each is one entry in [`FUNCTIONS`], which gives its names and turns a call into an [`Aggregate`] and a single
//! argument. The aggregate's [`Kind`] then chooses the accumulator that keeps each group's state. Every accumulator
//! ignores a NULL argument, so `FILTER` needs no support here: it becomes a `CASE` around the argument. A function
//! that has several arguments, an `ORDER BY` or a use for NULLs gets them packed into one value, by `function::packing`.

mod bivariate;
mod call;
mod collected;
mod extreme;
mod first;
mod fold;
mod functions;
mod kept;
mod moments;
mod product;
mod shape;
mod summary;
mod text_extreme;

pub use crate::function::packing::OrderKey;
pub use bivariate::Bivariate;
pub(crate) use fold::{Accumulator, Groups, State};
pub use functions::{AggregateFunction, FUNCTIONS};
pub(crate) use kept::quantile_of;
pub use product::BitOperator;
pub use shape::Shape;
pub use summary::Summary;

use ballparkdb_catalog::{DataType, Memory, Physical, Scalar};
use bivariate::CoMoments;
use collected::Collected;
use extreme::Extreme;
use first::First;
use fold::folding;
use kept::{Distinct, Quantile};
use moments::{Count, ExactSum, FloatSum, Spread};
use product::{Bits, Product};
use shape::HigherMoments;
use text_extreme::TextExtreme;

/// The computation behind an aggregate. Several functions can share one: `bool_and` is a `Min`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Kind {
    Count,
    Sum,
    Average,
    Min,
    Max,
    /// A variance, or with `root` a standard deviation. `of_sample` divides by one less than the number of
    /// rows.
    Variance {
        of_sample: bool,
        root: bool,
    },
    /// The quantile at [`Aggregate::quantile`]. It is one of the values, unless it `interpolates` between two.
    Quantile {
        interpolates: bool,
    },
    /// The quantiles that [`Aggregate::parameters`] lists, as a list if that is the result's type. A negative share
    /// counts from the greatest value.
    Quantiles {
        interpolates: bool,
    },
    /// The median distance of the values from their median.
    MedianDeviation,
    Product,
    Bits(BitOperator),
    Shape(Shape),
    Bivariate(Bivariate),
    /// The value of the first row in the order of the sort keys, or of the last row.
    First {
        from_end: bool,
    },
    /// A result that is built from all of a group's values.
    Collected(Summary),
}

/// How an aggregate's result depends on the order in which its rows arrive.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum RowOrder {
    Ignored,
    /// The order only decides between rows that are otherwise tied, as in `arg_min`.
    BreaksTies,
    /// The order decides the result, as in `list` without `ORDER BY`.
    Matters,
}

/// An aggregate function, applied to an argument of type `input`.
#[derive(Clone, Debug, PartialEq)]
pub struct Aggregate {
    pub name: &'static str,
    pub kind: Kind,
    pub input: DataType,
    pub returns: DataType,
    pub distinct: bool,
    /// For a quantile, the share of the values that lie at or below it, from 0 to 1. Only those that an estimate splits
    /// from [`Kind::Quantiles`] can be negative.
    pub quantile: f64,
    /// The type of the value inside a packed argument, and otherwise the same as `input`.
    pub(crate) value: DataType,
    /// Whether a packed argument has sort keys.
    is_ordered: bool,
    /// The call's constant arguments, such as a separator or the bins of a histogram.
    parameters: Vec<Scalar>,
}

impl Aggregate {
    pub fn row_order(&self) -> RowOrder {
        match self.kind {
            Kind::Collected(Summary::Mode) => RowOrder::BreaksTies,
            Kind::First { .. } | Kind::Collected(Summary::List | Summary::Text) => {
                if self.is_ordered { RowOrder::BreaksTies } else { RowOrder::Matters }
            }
            _ => RowOrder::Ignored,
        }
    }

    /// For [`Kind::Quantiles`] of numbers, an aggregate for each of the shares, which keep their signs. It is empty for
    /// any other aggregate.
    pub(crate) fn single_quantiles(&self) -> Vec<Self> {
        let Kind::Quantiles { interpolates } = self.kind else { return Vec::new() };
        let kind = Kind::Quantile { interpolates };
        let single = |share: &Scalar| match *share {
            Scalar::Float(quantile) if self.input.is_numeric() && !self.distinct => {
                Some(Self { kind, quantile, returns: self.input, parameters: Vec::new(), ..*self })
            }
            _ => None,
        };
        self.parameters.iter().filter_map(single).collect()
    }

    /// Whether the bootstrap has a method for this kind of aggregate. Estimates have one for these and for some more.
    pub fn has_estimator(&self) -> bool {
        use Kind::*;
        matches!(self.kind, Count | Sum | Average | Min | Max | Variance { .. } | Quantile { .. })
    }

    /// Tests whether this is a `COUNT` without `DISTINCT`.
    pub fn is_plain_count(&self) -> bool {
        self.kind == Kind::Count && !self.distinct
    }

    /// Makes the empty state for this aggregate, on one thread.
    pub(crate) fn accumulator(&self, memory: &Memory) -> Box<dyn Accumulator> {
        match (self.kind, self.input.physical()) {
            (Kind::Collected(summary), _) => Box::new(Collected::new(self, summary, memory)),
            (Kind::First { from_end }, _) => Box::new(First::new(from_end, memory)),
            _ if self.distinct => Box::new(Distinct::new(self, memory)),
            (Kind::Count, _) => folding::<Count>(memory),
            (Kind::Sum | Kind::Average, Physical::Float) => folding::<FloatSum>(memory),
            (Kind::Sum | Kind::Average, _) => folding::<ExactSum>(memory),
            (Kind::Variance { .. }, _) => folding::<Spread>(memory),
            (Kind::Min | Kind::Max, Physical::Bytes) => Box::new(TextExtreme::new(memory)),
            (Kind::Min, _) => folding::<Extreme<false>>(memory),
            (Kind::Max, _) => folding::<Extreme<true>>(memory),
            (Kind::Quantile { .. } | Kind::Quantiles { .. } | Kind::MedianDeviation, _) => {
                Box::new(Quantile::new(self, memory))
            }
            (Kind::Product, _) => folding::<Product>(memory),
            (Kind::Bits(_), _) => folding::<Bits>(memory),
            (Kind::Shape(_), _) => folding::<HigherMoments>(memory),
            (Kind::Bivariate(_), _) => folding::<CoMoments>(memory),
        }
    }
}
