//! The table of aggregate functions: their names, the forms of their calls, and the types that they accept.

use super::{Aggregate, BitOperator, Bivariate, Kind, Shape, Summary};
use ballparkdb_catalog::DataType;
use ballparkdb_catalog::limits::DECIMAL_DIGITS;

/// A function's kind, the type that its value is converted to, and its result type. It is `None` for a type of value
/// that the function does not accept.
pub(super) type Resolved = Option<(Kind, DataType, DataType)>;

/// The definition of an aggregate function, before it is applied to an argument.
pub struct AggregateFunction {
    pub names: &'static [&'static str],
    pub(super) form: Form,
    /// Whether a row whose value is NULL counts, as it does in `list`.
    pub(super) keeps_nulls: bool,
    pub(super) resolve: fn(DataType) -> Resolved,
}

/// What a call takes besides its first argument, which is the value that is aggregated.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Form {
    Value,
    /// Nothing, but repeated values are always counted once.
    DistinctValue,
    /// Optionally a number of values, for a list of the least or the greatest.
    Extreme,
    /// A share, or a list of shares.
    Quantile,
    /// A second number.
    Pair,
    /// A key that orders the values, and optionally a number of values.
    Keyed {
        descending: bool,
    },
    /// Optionally a separator.
    Separated,
    /// Optionally a list of bins, which `is_exact` makes single values and not upper bounds.
    Binned {
        is_exact: bool,
    },
}

const fn entry(
    names: &'static [&'static str],
    resolve: fn(DataType) -> Resolved,
) -> AggregateFunction {
    AggregateFunction { names, form: Form::Value, keeps_nulls: false, resolve }
}

pub static FUNCTIONS: &[AggregateFunction] = &[
    entry(&["count"], count),
    entry(&["approx_count_distinct"], count).taking(Form::DistinctValue),
    entry(&["count_if", "countif"], |ty| sum(DataType::Boolean).filter(|_| is_number(ty))),
    entry(&["sum"], sum),
    entry(&["fsum", "kahan_sum", "sumkahan"], |ty| on_doubles(Kind::Sum, ty)),
    entry(&["avg", "mean"], average),
    entry(&["favg"], |ty| on_doubles(Kind::Average, ty)),
    entry(&["product"], |ty| on_doubles(Kind::Product, ty)),
    entry(&["min"], |ty| Some((Kind::Min, ty, ty))).taking(Form::Extreme),
    entry(&["max"], |ty| Some((Kind::Max, ty, ty))).taking(Form::Extreme),
    entry(&["bool_and"], |ty| on_booleans(Kind::Min, ty)),
    entry(&["bool_or"], |ty| on_booleans(Kind::Max, ty)),
    entry(&["bit_and"], |ty| on_bits(BitOperator::And, ty)),
    entry(&["bit_or"], |ty| on_bits(BitOperator::Or, ty)),
    entry(&["bit_xor"], |ty| on_bits(BitOperator::Xor, ty)),
    entry(&["stddev_samp", "stddev"], |ty| variance(ty, true, true)),
    entry(&["stddev_pop"], |ty| variance(ty, false, true)),
    entry(&["var_samp", "variance"], |ty| variance(ty, true, false)),
    entry(&["var_pop"], |ty| variance(ty, false, false)),
    entry(&["sem"], |ty| on_doubles(Kind::Shape(Shape::StandardError), ty)),
    entry(&["skewness"], |ty| on_doubles(Kind::Shape(Shape::Skewness), ty)),
    entry(&["kurtosis"], |ty| on_doubles(Kind::Shape(Shape::SampleKurtosis), ty)),
    entry(&["kurtosis_pop"], |ty| on_doubles(Kind::Shape(Shape::Kurtosis), ty)),
    entry(&["geomean", "geometric_mean"], |ty| on_doubles(Kind::Shape(Shape::GeometricMean), ty)),
    entry(&["median"], |ty| continuous(ty).or(discrete(ty))),
    entry(&["quantile_cont"], continuous).taking(Form::Quantile),
    entry(&["quantile_disc", "quantile"], discrete).taking(Form::Quantile),
    entry(&["approx_quantile"], discrete).taking(Form::Quantile),
    entry(&["mad"], |ty| {
        let (_, ty, _) = continuous(ty).filter(|_| is_number(ty))?;
        Some((Kind::MedianDeviation, ty, ty))
    }),
    pair(&["corr"], |ty| bivariate(Bivariate::Correlation, ty)),
    pair(&["covar_pop"], |ty| bivariate(Bivariate::Covariance, ty)),
    pair(&["covar_samp"], |ty| bivariate(Bivariate::SampleCovariance, ty)),
    pair(&["regr_avgx"], |ty| bivariate(Bivariate::MeanOfX, ty)),
    pair(&["regr_avgy"], |ty| bivariate(Bivariate::MeanOfY, ty)),
    pair(&["regr_sxx"], |ty| bivariate(Bivariate::SquaresOfX, ty)),
    pair(&["regr_syy"], |ty| bivariate(Bivariate::SquaresOfY, ty)),
    pair(&["regr_sxy"], |ty| bivariate(Bivariate::Products, ty)),
    pair(&["regr_slope"], |ty| bivariate(Bivariate::Slope, ty)),
    pair(&["regr_intercept"], |ty| bivariate(Bivariate::Intercept, ty)),
    pair(&["regr_r2"], |ty| bivariate(Bivariate::Determination, ty)),
    pair(&["regr_count"], |ty| on_doubles(Kind::Count, ty).and(count(DataType::Double))),
    pair(&["weighted_avg", "wavg"], |ty| bivariate(Bivariate::WeightedMean, ty)),
    entry(&["first", "arbitrary"], first).keeping_nulls(),
    entry(&["last"], |ty| Some((Kind::First { from_end: true }, ty, ty))).keeping_nulls(),
    entry(&["any_value"], first),
    entry(&["arg_min", "argmin", "min_by"], first).taking(Form::Keyed { descending: false }),
    entry(&["arg_max", "argmax", "max_by"], first).taking(Form::Keyed { descending: true }),
    entry(&["arg_min_null"], first).taking(Form::Keyed { descending: false }).keeping_nulls(),
    entry(&["arg_max_null"], first).taking(Form::Keyed { descending: true }).keeping_nulls(),
    entry(&["list", "array_agg"], list).keeping_nulls(),
    entry(&["string_agg", "group_concat", "listagg"], |_| {
        Some((Kind::Collected(Summary::Text), DataType::Varchar, DataType::Varchar))
    })
    .taking(Form::Separated),
    entry(&["mode"], |ty| Some((Kind::Collected(Summary::Mode), ty, ty))),
    entry(&["entropy"], |ty| Some((Kind::Collected(Summary::Entropy), ty, DataType::Double))),
    entry(&["histogram"], histogram).taking(Form::Binned { is_exact: false }),
    entry(&["histogram_exact"], histogram).taking(Form::Binned { is_exact: true }),
];

const fn pair(names: &'static [&'static str], of: fn(DataType) -> Resolved) -> AggregateFunction {
    entry(names, of).taking(Form::Pair)
}

fn is_number(ty: DataType) -> bool {
    ty.is_numeric() || matches!(ty, DataType::Null | DataType::Boolean)
}

fn count(ty: DataType) -> Resolved {
    Some((Kind::Count, ty, DataType::BigInt))
}

fn sum(ty: DataType) -> Resolved {
    let returns = match ty {
        DataType::Decimal { scale, .. } => DataType::Decimal { precision: DECIMAL_DIGITS, scale },
        DataType::Float | DataType::Double => DataType::Double,
        _ => DataType::HugeInt,
    };
    is_number(ty).then_some((Kind::Sum, ty, returns))
}

fn average(ty: DataType) -> Resolved {
    use DataType::*;
    match ty {
        Interval | Time | Timestamp | TimestampTz(_) => Some((Kind::Average, ty, ty)),
        Date => Some((Kind::Average, Timestamp, Timestamp)),
        // DuckDB refuses this. The share of true values is too common a question to need a cast.
        Boolean => Some((Kind::Average, TinyInt, Double)),
        _ => is_number(ty).then_some((Kind::Average, ty, Double)),
    }
}

fn on_booleans(kind: Kind, ty: DataType) -> Resolved {
    use DataType::{Boolean, Null};
    matches!(ty, Boolean | Null).then_some((kind, Boolean, Boolean))
}

fn on_doubles(kind: Kind, ty: DataType) -> Resolved {
    use DataType::{Boolean, Double};
    (is_number(ty) && ty != Boolean).then_some((kind, Double, Double))
}

fn on_bits(operator: BitOperator, ty: DataType) -> Resolved {
    let ty = if ty == DataType::Null { DataType::BigInt } else { ty };
    ty.is_integer().then_some((Kind::Bits(operator), ty, ty))
}

fn variance(ty: DataType, of_sample: bool, root: bool) -> Resolved {
    on_doubles(Kind::Variance { of_sample, root }, ty)
}

fn bivariate(statistic: Bivariate, ty: DataType) -> Resolved {
    on_doubles(Kind::Bivariate(statistic), ty)
}

/// Resolves a quantile that interpolates, which needs a type with values between any two.
fn continuous(ty: DataType) -> Resolved {
    use DataType::*;
    let ty = match ty {
        Decimal { .. } | Float | Time | Interval | TimestampTz(_) => ty,
        Date | Timestamp => Timestamp,
        _ if ty.is_numeric() || ty == Null => Double,
        _ => return None,
    };
    Some((Kind::Quantile { interpolates: true }, ty, ty))
}

/// Resolves a quantile that is always one of the values, and so works on any type.
fn discrete(ty: DataType) -> Resolved {
    Some((Kind::Quantile { interpolates: false }, ty, ty))
}

fn first(ty: DataType) -> Resolved {
    Some((Kind::First { from_end: false }, ty, ty))
}

fn list(ty: DataType) -> Resolved {
    Some((Kind::Collected(Summary::List), ty, DataType::list_of(ty).ok()?))
}

fn histogram(ty: DataType) -> Resolved {
    Some((Kind::Collected(Summary::Histogram), ty, DataType::map_of(ty, DataType::BigInt).ok()?))
}

impl AggregateFunction {
    const fn taking(self, form: Form) -> Self {
        Self { form, ..self }
    }

    const fn keeping_nulls(self) -> Self {
        Self { keeps_nulls: true, ..self }
    }

    pub fn named(name: &str) -> Option<&'static Self> {
        FUNCTIONS.iter().find(|function| function.names.contains(&name))
    }

    /// Applies the function to a value of this type, which is the whole of the job if it takes one plain argument.
    /// Returns `None` if it does not accept the type.
    pub fn apply(&self, value: DataType, distinct: bool, quantile: f64) -> Option<Aggregate> {
        let (kind, input, returns) = (self.resolve)(value)?;
        Some(Aggregate {
            name: self.names[0],
            kind,
            input,
            returns,
            distinct: distinct && !matches!(kind, Kind::Min | Kind::Max),
            quantile,
            value: input,
            is_ordered: false,
            parameters: Vec::new(),
        })
    }
}
