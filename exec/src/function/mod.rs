//! Operators and scalar functions. Each is one `Function` entry in its family's table: the names
//! it goes by, and how it picks parameter types, a result type and a kernel for its arguments.

mod arithmetic;
mod calendar;
mod choice;
mod date_part;
mod like;
mod math;
mod rowwise;
mod string;
mod temporal;

pub(crate) use like::Pattern;

use crate::expr::map::{FailedRow, place, rows_of};
use crate::{Allowance, Batch, Expr, ExprKind};
use ballparkdb_catalog::{DataType, Error, Physical, Result, Scalar, Vector, error, text};
use std::fmt;

const FAMILIES: [&[Function]; 7] = [
    arithmetic::FUNCTIONS,
    temporal::FUNCTIONS,
    like::FUNCTIONS,
    math::FUNCTIONS,
    string::FUNCTIONS,
    calendar::FUNCTIONS,
    choice::FUNCTIONS,
];

/// Several entries may share a name; the first that accepts the arguments is used.
struct Function {
    names: &'static [&'static str],
    resolve: fn(&[Expr]) -> Option<Overload>,
}

struct Overload {
    params: Vec<DataType>,
    returns: DataType,
    kernel: Kernel,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Kernel {
    run: fn(&Arguments) -> Result<Vector>,
    pub can_fail: bool,
    /// Whether it gives a new value each time.
    pub is_volatile: bool,
}

impl Overload {
    fn new(params: &[DataType], returns: DataType, run: fn(&Arguments) -> Result<Vector>) -> Self {
        Self {
            params: params.into(),
            returns,
            kernel: Kernel { run, can_fail: true, is_volatile: false },
        }
    }

    fn infallible(mut self) -> Self {
        self.kernel.can_fail = false;
        self
    }

    fn volatile(mut self) -> Self {
        self.kernel.is_volatile = true;
        self
    }

    /// The overload, if every argument converts to its parameter without a `CAST`.
    fn taking(self, args: &[Expr]) -> Option<Self> {
        let converts = |(arg, &param): (&Expr, &DataType)| {
            let firm = Expr::constant(Scalar::Null, param);
            crate::common_type([arg, &firm]) == Some(param) && arg.ty != DataType::Boolean
                || arg.ty == param
        };
        (args.len() == self.params.len() && args.iter().zip(&self.params).all(converts))
            .then_some(self)
    }
}

/// A function applied to arguments of its parameter types.
#[derive(Clone, Debug)]
pub struct Call {
    pub name: &'static str,
    pub args: Vec<Expr>,
    pub(crate) kernel: Kernel,
}

impl PartialEq for Call {
    /// The name and the arguments' types determine the kernel.
    fn eq(&self, other: &Self) -> bool {
        self.name == other.name && self.args == other.args
    }
}

impl Call {
    pub(crate) fn eval(&self, batch: &Batch, returns: DataType) -> Result<Vector> {
        /// The values of more arguments than this, which are all held at once, are worth counting.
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
            // An entry that fails may be in none of these rows.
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

/// Writes a call as SQL would: an operator between its operands, a function before them.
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

/// What a kernel is given.
pub(crate) struct Arguments<'a> {
    call: &'a Call,
    values: &'a [&'a Vector],
    /// The rows in the batch; constant arguments have just one.
    rows: usize,
    returns: DataType,
    allowance: &'a Allowance,
}

impl Arguments<'_> {
    /// Counts the room for a result that is made of these values, each copied into every row.
    fn reserve_for<'v>(&self, values: impl Iterator<Item = &'v Vector>) -> Result<()> {
        let rows = rows_of(self.values);
        let bytes =
            values.map(|values| values.flat_bytes_of((0..rows).map(|row| place(values, row))));
        self.allowance.reserve(bytes.sum())
    }

    /// An error that shows the call with the row's values.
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

fn named(name: &str) -> impl Iterator<Item = &'static Function> {
    let functions = FAMILIES.into_iter().flatten();
    functions.filter(move |function| function.names.iter().any(|n| n.eq_ignore_ascii_case(name)))
}

/// Every name that a function goes by.
pub fn names() -> impl Iterator<Item = &'static str> {
    FAMILIES.into_iter().flatten().flat_map(|function| function.names).copied()
}

/// Applies the named operator or function, converting the arguments as it needs.
pub fn call(name: &str, args: Vec<Expr>) -> Result<Expr> {
    let resolved = named(name).find_map(|entry| Some((entry.names[0], (entry.resolve)(&args)?)));
    let Some((name, Overload { params, returns, kernel })) = resolved else {
        let types: Vec<DataType> = args.iter().map(|arg| arg.ty).collect();
        return Err(error!(Type, "{} is not defined for these types", show_call(name, &types)));
    };
    let args = args.into_iter().zip(params).map(|(arg, ty)| arg.cast_to(ty));
    let call = Call { name, args: args.collect::<Result<_>>()?, kernel };
    Ok(Expr { kind: ExprKind::Call(call), ty: returns }.folded())
}
