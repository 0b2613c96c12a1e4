//! Aggregate functions, as exact queries compute them.
//!
//! Each is one entry in [`FUNCTIONS`], which gives its names and maps an argument type to a [`Kind`] and a
//! result type. The kind then chooses the accumulator that keeps each group's state. Every aggregate ignores
//! NULLs, so `FILTER` needs no support here: it becomes a `CASE` around the argument.

mod extreme;
mod fold;
mod kept;
mod moments;
mod text_extreme;

pub(crate) use fold::{Accumulator, Groups};

use ballparkdb_catalog::limits::DECIMAL_DIGITS;
use ballparkdb_catalog::{DataType, Memory, Physical};
use extreme::Extreme;
use fold::folding;
use kept::{Distinct, Quantile};
use moments::{Count, ExactSum, FloatSum, Spread};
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
}

/// An aggregate function, applied to an argument of type `input`.
#[derive(Clone, Debug, PartialEq)]
pub struct Aggregate {
    pub name: &'static str,
    pub kind: Kind,
    pub input: DataType,
    pub returns: DataType,
    pub distinct: bool,
    /// For a quantile, the share of the values that lie at or below it, from 0 to 1.
    pub quantile: f64,
}

/// The definition of an aggregate function, before it is applied to an argument.
pub struct AggregateFunction {
    pub names: &'static [&'static str],
    /// Whether a second argument says which quantile is wanted. A quantile without one is the median.
    pub takes_quantile: bool,
    /// Returns the kind, the type that the argument is converted to, and the result type. Returns `None` for an
    /// argument type that the function does not accept.
    resolve: fn(DataType) -> Option<(Kind, DataType, DataType)>,
}

const fn entry(
    names: &'static [&'static str],
    resolve: fn(DataType) -> Option<(Kind, DataType, DataType)>,
) -> AggregateFunction {
    AggregateFunction { names, takes_quantile: false, resolve }
}

pub const FUNCTIONS: &[AggregateFunction] = &[
    entry(&["count"], |ty| Some((Kind::Count, ty, DataType::BigInt))),
    entry(&["count_if", "countif"], |ty| sum(DataType::Boolean).filter(|_| is_number(ty))),
    entry(&["sum"], sum),
    entry(&["avg", "mean"], average),
    entry(&["min"], |ty| Some((Kind::Min, ty, ty))),
    entry(&["max"], |ty| Some((Kind::Max, ty, ty))),
    entry(&["bool_and"], |ty| on_booleans(Kind::Min, ty)),
    entry(&["bool_or"], |ty| on_booleans(Kind::Max, ty)),
    entry(&["stddev_samp", "stddev"], |ty| variance(ty, true, true)),
    entry(&["stddev_pop"], |ty| variance(ty, false, true)),
    entry(&["var_samp", "variance"], |ty| variance(ty, true, false)),
    entry(&["var_pop"], |ty| variance(ty, false, false)),
    entry(&["median"], |ty| continuous(ty).or(discrete(ty))),
    AggregateFunction { takes_quantile: true, ..entry(&["quantile_cont"], continuous) },
    AggregateFunction { takes_quantile: true, ..entry(&["quantile_disc", "quantile"], discrete) },
];

fn is_number(ty: DataType) -> bool {
    ty.is_numeric() || matches!(ty, DataType::Null | DataType::Boolean)
}

fn sum(ty: DataType) -> Option<(Kind, DataType, DataType)> {
    let returns = match ty {
        DataType::Decimal { scale, .. } => DataType::Decimal { precision: DECIMAL_DIGITS, scale },
        DataType::Float | DataType::Double => DataType::Double,
        _ => DataType::HugeInt,
    };
    is_number(ty).then_some((Kind::Sum, ty, returns))
}

fn average(ty: DataType) -> Option<(Kind, DataType, DataType)> {
    match ty {
        DataType::Interval => Some((Kind::Average, ty, ty)),
        DataType::Date | DataType::Timestamp => {
            Some((Kind::Average, DataType::Timestamp, DataType::Timestamp))
        }
        _ => (is_number(ty) && ty != DataType::Boolean).then_some((
            Kind::Average,
            ty,
            DataType::Double,
        )),
    }
}

fn on_booleans(kind: Kind, ty: DataType) -> Option<(Kind, DataType, DataType)> {
    matches!(ty, DataType::Boolean | DataType::Null).then_some((
        kind,
        DataType::Boolean,
        DataType::Boolean,
    ))
}

fn variance(ty: DataType, of_sample: bool, root: bool) -> Option<(Kind, DataType, DataType)> {
    (is_number(ty) && ty != DataType::Boolean).then_some((
        Kind::Variance { of_sample, root },
        DataType::Double,
        DataType::Double,
    ))
}

/// Resolves a quantile that interpolates, which needs a type with values between any two.
fn continuous(ty: DataType) -> Option<(Kind, DataType, DataType)> {
    use DataType::*;
    let ty = match ty {
        Decimal { .. } | Float | Time | Interval => ty,
        Date | Timestamp => Timestamp,
        _ if ty.is_numeric() || ty == Null => Double,
        _ => return None,
    };
    Some((Kind::Quantile { interpolates: true }, ty, ty))
}

/// Resolves a quantile that is always one of the values, and so works on any type.
fn discrete(ty: DataType) -> Option<(Kind, DataType, DataType)> {
    Some((Kind::Quantile { interpolates: false }, ty, ty))
}

impl AggregateFunction {
    pub fn named(name: &str) -> Option<&'static Self> {
        FUNCTIONS.iter().find(|function| function.names.contains(&name))
    }

    /// Applies the function to an argument of this type. Returns `None` if it does not accept the type.
    pub fn apply(&self, argument: DataType, distinct: bool, quantile: f64) -> Option<Aggregate> {
        let (kind, input, returns) = (self.resolve)(argument)?;
        let distinct = distinct && !matches!(kind, Kind::Min | Kind::Max);
        Some(Aggregate { name: self.names[0], kind, input, returns, distinct, quantile })
    }
}

impl Aggregate {
    /// Tests whether this is a `COUNT` without `DISTINCT`.
    pub fn is_plain_count(&self) -> bool {
        self.kind == Kind::Count && !self.distinct
    }

    /// Makes the empty state for this aggregate, on one thread.
    pub(crate) fn accumulator(&self, memory: &Memory) -> Box<dyn Accumulator> {
        match (self.kind, self.input.physical()) {
            _ if self.distinct => Box::new(Distinct::new(self, memory)),
            (Kind::Count, _) => folding::<Count>(memory),
            (Kind::Sum | Kind::Average, Physical::Float) => folding::<FloatSum>(memory),
            (Kind::Sum | Kind::Average, _) => folding::<ExactSum>(memory),
            (Kind::Variance { .. }, _) => folding::<Spread>(memory),
            (Kind::Min | Kind::Max, Physical::Bytes) => Box::new(TextExtreme::new(memory)),
            (Kind::Min, _) => folding::<Extreme<false>>(memory),
            (Kind::Max, _) => folding::<Extreme<true>>(memory),
            (Kind::Quantile { .. }, _) => Box::new(Quantile::new(self, memory)),
        }
    }
}
