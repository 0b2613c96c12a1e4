//! Operators and scalar functions.
//!
//! Each is one `FunctionDef` entry in the table of its family, such as `math` or `string`. The entry holds the
//! function's names, signature, kernel, value range, monotonicity, continuity and cost. [`call`] finds the
//! entry that accepts some arguments, and returns a [`Call`] that the rest of the engine asks for those
//! properties.
//!
//! To add a function, add an entry to a family's `FUNCTIONS`. A new family is a file with such a table, which
//! is declared below and listed in `FAMILIES`.
//!
//! ```text
//! function!(["tanh"], (x: f64) -> Double, x.tanh()).increasing().continuous(),
//! ```

mod arithmetic;
mod bitwise;
mod buckets;
mod calendar;
mod calendar_range;
mod choice;
mod date_part;
mod def;
mod duration;
mod encoding;
mod format;
mod format_spec;
pub(crate) mod instant;
mod like;
mod math;
mod monotone;
pub mod nested;
pub(crate) mod packing;
mod regex_syntax;
mod regexp;
mod rowwise;
mod similarity;
mod size;
mod strftime;
mod string;
mod strptime;
mod temporal;
#[cfg(test)]
mod tests;
mod zoned;

pub use def::Cost;
pub(crate) use def::{FloatClass, Role};
pub(crate) use duration::range_of_interval;
pub(crate) use like::Pattern;
pub(crate) use size::with_size_limit;

use crate::expr::Range;
use crate::expr::map::{FailedRow, place, rows_of};
use crate::{Allowance, Batch, Expr, ExprKind};
use ballparkdb_catalog::{DataType, Error, Physical, Result, Scalar, Vector, error, text};
use def::{FunctionDef, Kernel, Overload, RangeRule, Signature};
use regex::bytes::Regex;
use std::fmt;
use std::sync::Arc;

/// Every table of functions, in the order in which they are tried. As a `const`, it would have every kernel compiled again
/// in each crate that lists the names.
static FAMILIES: &[&[FunctionDef]] = &[
    arithmetic::FUNCTIONS,
    temporal::FUNCTIONS,
    like::FUNCTIONS,
    math::FUNCTIONS,
    string::FUNCTIONS,
    zoned::FUNCTIONS,
    calendar::PARTS,
    calendar::FUNCTIONS,
    instant::FUNCTIONS,
    strftime::FUNCTIONS,
    strptime::FUNCTIONS,
    choice::FUNCTIONS,
    regexp::FUNCTIONS,
    bitwise::FUNCTIONS,
    format::FUNCTIONS,
    encoding::FUNCTIONS,
    similarity::FUNCTIONS,
];

/// A function applied to arguments that have been converted to its parameter types.
#[derive(Clone, Debug)]
pub struct Call {
    /// The function's main name, whichever alias the query used.
    pub name: &'static str,
    pub args: Vec<Expr>,
    pub(crate) kernel: Kernel,
    def: &'static FunctionDef,
    /// The call's regular expression, if it has one that is constant and valid.
    regex: Option<Arc<Regex>>,
}

impl PartialEq for Call {
    /// Compares the names and the arguments, which together determine the kernel.
    fn eq(&self, other: &Self) -> bool {
        self.name == other.name && self.args == other.args
    }
}

impl Call {
    /// Returns the class of work that one row takes, for a call whose result has the type `returns`.
    pub fn cost(&self, returns: DataType) -> Cost {
        let mut types = self.args.iter().map(|arg| arg.ty).chain([returns]);
        if types.any(|ty| ty.physical() == Physical::Bytes) { Cost::Text } else { self.def.cost }
    }

    /// Returns the operator if this is a call of `+`, `-`, `*` or `/`, with one operand or two.
    pub fn arithmetic_operator(&self) -> Option<char> {
        let Role::Arithmetic(operator) = self.role()? else { return None };
        Some(operator)
    }

    /// Whether two calls with the same arguments can give different values, as those of `random()` do.
    pub fn is_volatile(&self) -> bool {
        self.kernel.is_volatile
    }

    pub(crate) fn role(&self) -> Option<Role> {
        self.def.role
    }

    pub(crate) fn is_continuous(&self) -> bool {
        self.def.is_continuous
    }

    /// Tests whether the call divides its first argument by its second.
    pub(crate) fn divides(&self) -> bool {
        matches!(self.name, "/" | "//" | "fdiv")
    }

    /// Tests whether the call is known to be NULL wherever an argument is.
    pub(crate) fn is_strict(&self) -> bool {
        matches!(self.def.signature, Signature::Fixed { .. })
            || matches!(self.def.range, RangeRule::Increasing)
            || self.arithmetic_operator().is_some()
    }

    /// Tests whether the call is known to give equal values for 0.0 and -0.0 as the argument at this place.
    pub(crate) fn treats_zeros_alike(&self, arg: usize) -> bool {
        matches!(self.def.range, RangeRule::Increasing)
            || self.arithmetic_operator().is_some_and(|operator| operator != '/' || arg == 0)
    }

    /// Bounds the call's distinct values other than NULL, if its entry has a rule for that. `range` is the call's own.
    pub(crate) fn most_values(&self, expr: &Expr, args: &[Range], range: Range) -> Option<f64> {
        self.def.value_count?(expr, args, range)
    }

    /// Returns the range of the call's values, given those of its arguments. `expr` is the node that holds the call.
    pub(crate) fn range(&self, expr: &Expr, args: &[Range]) -> Range {
        match self.def.range {
            RangeRule::Between(low, high) => Range::new(low, high).or_null(true),
            RangeRule::Increasing
                if self.args[1..].iter().all(|arg| arg.as_constant().is_some()) =>
            {
                // A function of an infinite date can be NULL.
                let range = expr.range_if_increasing(0, args[0]);
                range.or_null(!range.is_bounded() && !self.args[0].ty.is_numeric())
            }
            RangeRule::Computed(range) => range(expr, args),
            RangeRule::Increasing | RangeRule::Unknown => Range::ANY,
        }
    }

    /// Evaluates the call for a batch. If only one argument varies, and it is coded in a small enough
    /// dictionary, the kernel runs once for each dictionary entry instead of once for each row.
    pub(crate) fn eval(&self, batch: &Batch, returns: DataType) -> Result<Vector> {
        /// All arguments' values are held at once. With more arguments than this, their memory is reserved
        /// first.
        const FEW_ARGUMENTS: usize = 8;
        let allowance = &batch.allowance;
        if self.args.len() > FEW_ARGUMENTS {
            allowance.reserve(self.args.len() * batch.rows * size_of::<i128>())?;
        }
        let values = self.args.iter().map(|arg| arg.eval(batch)).collect::<Result<Vec<_>>>()?;
        let values: Vec<&Vector> = values.iter().map(|value| &**value).collect();
        let run = |values: &[&Vector], rows| {
            (self.kernel.run)(&Arguments { call: self, values, rows, returns, allowance })
        };
        let mut varying = (0..values.len()).filter(|&arg| values[arg].len() != 1);
        if let (Some(only), None, false) = (varying.next(), varying.next(), self.kernel.is_volatile)
            && let Some((entries, places)) = values[only].by_entry()
        {
            let mut values = values.clone();
            values[only] = &entries;
            // A dictionary entry that fails may occur in none of these rows, so after a failure the kernel is
            // run again on the rows themselves.
            match run(&values, entries.len()) {
                Ok(results) if results.len() == entries.len() => {
                    return match returns.physical() {
                        Physical::Bytes => batch.repeat(&results, &places),
                        _ => Ok(results.take(&places)),
                    };
                }
                _ => {}
            }
        }
        run(&values, batch.rows)
    }
}

/// Writes a call as SQL would: an operator between its operands, and a function's name before them. This goes
/// by spelling alone, so it also serves comparisons and calls that no entry accepts.
pub(crate) fn show_call(name: &str, args: &[impl fmt::Display]) -> String {
    let is_operator = !name.starts_with(|c: char| c.is_ascii_lowercase());
    match args {
        [only] if is_operator => format!("{name}({only})"),
        [left, right] if is_operator => format!("{left} {name} {right}"),
        _ => {
            let args: Vec<String> = args.iter().map(ToString::to_string).collect();
            format!("{name}({})", args.join(", "))
        }
    }
}

/// The input of a kernel: the values of a call's arguments for one batch.
pub(crate) struct Arguments<'a> {
    call: &'a Call,
    /// One vector for each argument. A constant argument has a single value, which holds for every row.
    values: &'a [&'a Vector],
    /// The number of rows in the batch.
    rows: usize,
    returns: DataType,
    allowance: &'a Allowance,
}

impl Arguments<'_> {
    /// Reserves memory for a result in which every row holds a copy of each of these vectors' value for that
    /// row.
    fn reserve_for<'v>(&self, values: impl Iterator<Item = &'v Vector>) -> Result<()> {
        let rows = rows_of(self.values);
        let bytes =
            values.map(|values| values.flat_bytes_of((0..rows).map(|row| place(values, row))));
        self.allowance.reserve(bytes.sum())
    }

    /// Makes an error that shows the call with the values of the row that failed.
    fn error(&self, FailedRow(row): FailedRow, problem: impl fmt::Display) -> Error {
        let show = |(values, arg): (&&Vector, &Expr)| match values.get(place(values, row)) {
            Scalar::Bytes(string) => text::quoted(&string),
            value => text::display(&value, arg.ty).to_string(),
        };
        let args: Vec<String> = self.values.iter().zip(&self.call.args).map(show).collect();
        error!(Value, "{}: {problem}", show_call(self.call.name, &args))
    }

    fn overflow(&self, row: FailedRow) -> Error {
        self.error(row, format_args!("overflow, as the result does not fit {}", self.returns))
    }
}

/// Returns the text of an argument that is a constant string.
fn constant_text(arg: &Expr) -> Option<&str> {
    match arg.as_constant()? {
        Scalar::Bytes(text) if arg.ty == DataType::Varchar => str::from_utf8(text).ok(),
        _ => None,
    }
}

fn all_entries() -> impl Iterator<Item = &'static FunctionDef> {
    nested::FAMILIES.iter().chain(FAMILIES).copied().flatten()
}

/// Returns every name and alias of every function. A name with several entries is repeated.
pub fn names() -> impl Iterator<Item = &'static str> {
    all_entries().flat_map(|def| def.names).copied()
}

/// Applies the named operator or function, converting the arguments to its parameter types. A call on constants
/// is folded to its value where possible.
pub fn call(name: &str, args: Vec<Expr>) -> Result<Expr> {
    let Some((def, overload)) = resolve(name, &args) else {
        if let Some(call) = instant::call(name, &args).or_else(|| nested::call_on_text(name, &args))
        {
            return call;
        }
        let types: Vec<DataType> = args.iter().map(|arg| arg.ty).collect();
        return Err(error!(
            Type,
            "{} is not defined for these types; check the arguments, or convert them with CAST",
            show_call(name, &types)
        ));
    };
    apply(def, overload, args)
}

/// Finds the first entry of this name that accepts the arguments.
fn resolve(name: &str, args: &[Expr]) -> Option<(&'static FunctionDef, Overload)> {
    let mut named =
        all_entries().filter(|def| def.names.iter().any(|own| own.eq_ignore_ascii_case(name)));
    named.find_map(|def| Some((def, def.resolve(args)?)))
}

fn apply(def: &'static FunctionDef, overload: Overload, args: Vec<Expr>) -> Result<Expr> {
    let Overload { params, returns, kernel, regex } = overload;
    let args = args.into_iter().zip(params).map(|(arg, ty)| arg.cast_to(ty));
    let call = Call { name: def.names[0], args: args.collect::<Result<_>>()?, kernel, def, regex };
    Ok(Expr { kind: ExprKind::Call(call), ty: returns }.folded())
}
