//! `FunctionDef`, the one entry that holds everything that the engine knows about a scalar function.
//!
//! An entry starts from a signature and a kernel, which are all that an exact query needs. Its builder methods add
//! what estimates and the optimiser can use: the range of its values, whether it is increasing or continuous, and
//! its cost. Whatever an entry leaves out is taken to be unknown, which is always safe.

use super::rowwise::types::INSTANT;
use super::{Arguments, instant};
use crate::Expr;
use crate::expr::Range;
use ballparkdb_catalog::{DataType, Result, Scalar, Vector};
use regex::bytes::Regex;
use std::sync::Arc;

/// Computes a function's values for a whole batch.
pub(super) type KernelFn = fn(&Arguments) -> Result<Vector>;

/// Computes the range of a call's values from the call itself and the ranges of its arguments.
///
/// For a string or a list, as an argument or as the result, the range is that of its size (see `size.rs`). For an
/// interval it is that of its length (see `duration.rs`).
pub(super) type RangeFn = fn(&Expr, &[Range]) -> Range;

/// Bounds the distinct values of a call other than NULL, from the call, its arguments' ranges and its own range.
pub(super) type ValueCountFn = fn(&Expr, &[Range], Range) -> Option<f64>;

/// A scalar function or operator. Several entries may share a name, and the first that accepts the arguments is used.
#[derive(Debug)]
pub(super) struct FunctionDef {
    /// The first name is the one that plans and errors show. The others are aliases.
    pub names: &'static [&'static str],
    pub signature: Signature,
    pub range: RangeRule,
    pub value_count: Option<ValueCountFn>,
    pub is_continuous: bool,
    pub cost: Cost,
    pub role: Option<Role>,
}

/// How a function chooses its parameter types, its result type and its kernel.
#[derive(Debug)]
pub(super) enum Signature {
    /// The types are always the same, and the arguments must convert to them without a `CAST`.
    Fixed { params: &'static [DataType], returns: DataType, kernel: Kernel },
    /// The types depend on the arguments. The function returns `None` for arguments that it does not accept.
    Polymorphic(fn(&[Expr]) -> Option<Overload>),
}

/// How the least and greatest value of a call follow from those of its arguments.
///
/// Confidence intervals rest on these ranges. One that is too wide only loosens an interval, but one that is too
/// narrow makes it wrong.
#[derive(Clone, Copy, Debug)]
pub(super) enum RangeRule {
    Unknown,
    /// The value is NULL or lies between these two ends, whatever the arguments.
    Between(f64, f64),
    /// The value never falls as the first argument rises, so the kernel is run on both ends of that argument's
    /// range. The rule applies only to calls whose other arguments are constants.
    Increasing,
    Computed(RangeFn),
}

/// Roughly how long a function takes for one row. The planner's cost model puts a time to each class.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cost {
    /// An operator, such as `+`, which runs as one tight loop over the batch.
    Operator,
    /// Any other function of values that have a fixed width.
    Function,
    /// A function that reads or builds strings.
    Text,
}

/// Marks a function for which another part of the engine has a shortcut.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Role {
    /// One of `+`, `-`, `*` and `/`.
    Arithmetic(char),
    /// `LIKE` without an escape character, which a scan can run on the stored bytes.
    Like,
    /// A test for a class of floats, which a scan can run on the stored codes.
    FloatTest(FloatClass),
}

/// The classes that `isfinite`, `isinf` and `isnan` test for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum FloatClass {
    Finite,
    Infinite,
    NaN,
}

impl FunctionDef {
    const fn with_signature(names: &'static [&'static str], signature: Signature) -> Self {
        Self {
            names,
            signature,
            range: RangeRule::Unknown,
            value_count: None,
            is_continuous: false,
            cost: Cost::Function,
            role: None,
        }
    }

    /// Defines a function whose types are always the same. The `function!` macro writes this call for you.
    pub const fn fixed(
        names: &'static [&'static str],
        params: &'static [DataType],
        returns: DataType,
        kernel: Kernel,
    ) -> Self {
        Self::with_signature(names, Signature::Fixed { params, returns, kernel })
    }

    /// Defines a function whose types and kernel `resolve` chooses from the arguments.
    pub const fn polymorphic(
        names: &'static [&'static str],
        resolve: fn(&[Expr]) -> Option<Overload>,
    ) -> Self {
        Self::with_signature(names, Signature::Polymorphic(resolve))
    }

    /// Declares that every value is NULL or lies in `low..=high`.
    pub const fn between(self, low: f64, high: f64) -> Self {
        Self { range: RangeRule::Between(low, high), ..self }
    }

    /// Declares that the value never falls as the first argument rises, which gives the function a range.
    pub const fn increasing(self) -> Self {
        Self { range: RangeRule::Increasing, ..self }
    }

    /// Gives the function a rule of its own for its range. The rule returns [`Range::ANY`] where it knows no bound.
    pub const fn with_range(self, range: RangeFn) -> Self {
        Self { range: RangeRule::Computed(range), ..self }
    }

    /// Gives a rule for the number of distinct values to a function that has fewer than its range suggests, as one
    /// that rounds does. An estimate that groups by the function can then tell when it has seen every group.
    pub const fn with_value_count(self, count: ValueCountFn) -> Self {
        Self { value_count: Some(count), ..self }
    }

    /// Declares that a small change in the arguments makes only a small change in the value.
    pub const fn continuous(self) -> Self {
        Self { is_continuous: true, ..self }
    }

    pub const fn with_cost(self, cost: Cost) -> Self {
        Self { cost, ..self }
    }

    pub const fn with_role(self, role: Role) -> Self {
        Self { role: Some(role), ..self }
    }

    /// Declares the function to be one of `+`, `-`, `*` and `/`, which are continuous and cheap.
    pub const fn arithmetic(self, operator: char) -> Self {
        self.with_role(Role::Arithmetic(operator)).continuous().with_cost(Cost::Operator)
    }

    /// Returns the overload for these arguments, or `None` if this entry does not accept them.
    pub fn resolve(&self, args: &[Expr]) -> Option<Overload> {
        match self.signature {
            Signature::Fixed { params, returns, kernel } if params.contains(&INSTANT) => {
                let zone = instant::zone_among(args).filter(|zone| !zone.is_utc())?;
                let zoned =
                    |&ty: &DataType| if ty == INSTANT { DataType::TimestampTz(zone) } else { ty };
                let params = params.iter().map(zoned).collect();
                Overload { params, returns: zoned(&returns), kernel, regex: None }.if_accepts(args)
            }
            Signature::Fixed { params, returns, kernel } => {
                Overload { params: params.into(), returns, kernel, regex: None }.if_accepts(args)
            }
            Signature::Polymorphic(resolve) => resolve(args),
        }
    }
}

/// The code that evaluates a function, and what the optimiser must know before it moves or repeats a call.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Kernel {
    pub(super) run: KernelFn,
    /// Whether some arguments make it return an error.
    pub can_fail: bool,
    /// Whether it can give different values for the same arguments.
    pub is_volatile: bool,
}

impl Kernel {
    pub(super) const fn fallible(run: KernelFn) -> Self {
        Self { run, can_fail: true, is_volatile: false }
    }

    pub(super) const fn infallible(run: KernelFn) -> Self {
        Self { run, can_fail: false, is_volatile: false }
    }

    pub(super) const fn volatile(self) -> Self {
        Self { is_volatile: true, ..self }
    }
}

/// The types and the kernel that a function has chosen for one call.
pub(super) struct Overload {
    pub params: Vec<DataType>,
    pub returns: DataType,
    pub kernel: Kernel,
    /// The call's regular expression, if it has one that is constant and valid.
    pub regex: Option<Arc<Regex>>,
}

impl Overload {
    /// Makes an overload whose kernel is assumed to be able to fail.
    pub fn new(params: &[DataType], returns: DataType, run: KernelFn) -> Self {
        Self { params: params.into(), returns, kernel: Kernel::fallible(run), regex: None }
    }

    /// Declares that no arguments make the kernel fail, so it may run on rows that a filter would drop.
    pub fn infallible(mut self) -> Self {
        self.kernel.can_fail = false;
        self
    }

    /// Returns the overload if every argument converts to its parameter without a `CAST`.
    pub fn if_accepts(self, args: &[Expr]) -> Option<Self> {
        let converts = |(arg, &param): (&Expr, &DataType)| {
            let of_param_type = Expr::constant(Scalar::Null, param);
            crate::common_type([arg, &of_param_type]) == Some(param) && arg.ty != DataType::Boolean
                || arg.ty == param
        };
        (args.len() == self.params.len() && args.iter().zip(&self.params).all(converts))
            .then_some(self)
    }
}
