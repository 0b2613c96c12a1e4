//! Functions that are written for one row, in plain Rust types. Any NULL argument gives NULL.

use super::Arguments;
use crate::expr::map::{FailedRow, nulls_of, place, rows_of};
use ballparkdb_catalog::{DataType, Interval, Result, Scalar, Vector};

/// Days since 1970, and microseconds since then.
#[derive(Clone, Copy)]
pub struct Date(pub i64);
#[derive(Clone, Copy)]
pub struct Timestamp(pub i64);

/// A Rust type that a parameter is read as.
pub trait Param<'a>: Sized {
    const TYPE: DataType;
    fn read(values: &'a Vector, row: usize) -> Self;
}

macro_rules! params {
    ($($ty:ty: $sql:ident, |$values:ident, $row:ident| $read:expr;)*) => {$(
        impl<'a> Param<'a> for $ty {
            const TYPE: DataType = DataType::$sql;
            #[inline]
            fn read($values: &'a Vector, $row: usize) -> Self {
                $read
            }
        }
    )*};
}

params! {
    i64: BigInt, |values, row| values.ints()[row];
    f64: Double, |values, row| values.floats()[row];
    &'a str: Varchar, |values, row| str::from_utf8(values.strings().get(row)).unwrap_or_default();
    Date: Date, |values, row| Self(values.ints()[row]);
    Timestamp: Timestamp, |values, row| Self(values.ints()[row]);
    Interval: Interval, |values, row| Self::unpack(values.wides()[row]);
}

/// What is wrong with a call's arguments.
pub type Problem = &'static str;

/// A Rust type that a result is written from.
pub trait Cell {
    /// The length of its text.
    #[inline]
    fn text_len(&self) -> usize {
        0
    }

    fn push_to(self, column: &mut Vector);
}

macro_rules! cells {
    ($($ty:ty: |$value:ident, $column:ident| $push:expr;)*) => {$(
        impl Cell for $ty {
            #[inline]
            fn push_to(self, $column: &mut Vector) {
                let $value = self;
                $push
            }
        }
    )*};
}

cells! {
    i64: |value, column| column.push(&Scalar::Int(value));
    bool: |value, column| column.push(&Scalar::Int(value.into()));
    f64: |value, column| column.push(&Scalar::Float(value));
    Interval: |value, column| column.push(&Scalar::Wide(value.pack()));
}

impl Cell for &str {
    #[inline]
    fn text_len(&self) -> usize {
        self.len()
    }

    #[inline]
    fn push_to(self, column: &mut Vector) {
        column.push_bytes(self.as_bytes());
    }
}

impl Cell for String {
    #[inline]
    fn text_len(&self) -> usize {
        self.len()
    }

    #[inline]
    fn push_to(self, column: &mut Vector) {
        self.as_str().push_to(column);
    }
}

impl Arguments<'_> {
    #[inline]
    pub(super) fn get<'a, P: Param<'a>>(&'a self, arg: usize, row: usize) -> P {
        P::read(self.values[arg], place(self.values[arg], row))
    }

    #[inline]
    pub(super) fn by_row<C: Cell>(
        &self,
        f: impl Fn(usize) -> Result<C, Problem>,
    ) -> Result<Vector> {
        /// Text is counted this much at a time, as counting takes a lock.
        const COUNTED_TOGETHER: usize = 64 << 10;
        let mut uncounted = 0;
        let rows = rows_of(self.values);
        let nulls = nulls_of(self.values, rows);
        let mut column = Vector::with_capacity(self.returns.physical(), rows);
        for row in 0..rows {
            if nulls.as_ref().is_some_and(|nulls| nulls[row]) {
                column.push_null();
            } else {
                let cell = f(row).map_err(|problem| self.error(FailedRow(row), problem))?;
                uncounted += cell.text_len();
                if uncounted > COUNTED_TOGETHER {
                    self.allowance.reserve(std::mem::take(&mut uncounted))?;
                }
                cell.push_to(&mut column);
            }
        }
        if uncounted > 0 {
            self.allowance.reserve(uncounted)?;
        }
        Ok(column)
    }
}

/// One [`super::Function`] entry. After `try`, the body gives a `Result` with a [`Problem`].
macro_rules! function {
    ($names:expr, ($($param:ident: $ty:ty),*) -> $returns:ident, try $body:expr) => {
        function!(@entry true, $names, ($($param: $ty),*) -> $returns, $body)
    };
    ($names:expr, ($($param:ident: $ty:ty),*) -> $returns:ident, $body:expr) => {
        function!(@entry false, $names, ($($param: $ty),*) -> $returns, Ok($body))
    };
    (@entry $can_fail:expr, $names:expr, ($($param:ident: $ty:ty),*) -> $returns:ident, $body:expr) => {
        $crate::function::Function {
            names: &$names,
            resolve: |args| {
                let params = [$(<$ty as $crate::function::rowwise::Param>::TYPE),*];
                let returns = ballparkdb_catalog::DataType::$returns;
                let overload = $crate::function::Overload::new(&params, returns, |args| {
                    args.by_row(|row| {
                        let mut places = 0..;
                        $(let $param: $ty = args.get(places.next().unwrap_or(0), row);)*
                        $body
                    })
                });
                (if $can_fail { overload } else { overload.infallible() }).taking(args)
            },
        }
    };
}
pub(super) use function;
