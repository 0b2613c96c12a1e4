//! Evaluates the constant arguments of table functions, `COPY` and `CALL`.
//!
//! An argument may be any expression that reads no column, including a parameter. It is cast to the type that the
//! caller asks for, and NULL is an error.

use super::Binder;
use crate::parser::ast::{Argument, ArgumentValue, Expr};
use ballparkdb_catalog::{DataType, Result, Scalar, error};

impl Binder<'_> {
    fn non_null_constant(&mut self, expr: &Expr, ty: DataType) -> Result<Scalar> {
        let value = self.constant(expr, ty)?;
        if value == Scalar::Null {
            Err(error!(Value, "this cannot be NULL; give a value of type {ty}").at(expr.at))
        } else {
            Ok(value)
        }
    }

    /// Evaluates an argument that must be one value.
    fn argument(&mut self, argument: &Argument, ty: DataType) -> Result<Scalar> {
        match &argument.value {
            ArgumentValue::One(expr) => self.non_null_constant(expr, ty),
            _ => {
                Err(error!(Type, "expected a single {ty} here, not a list or a map")
                    .at(argument.at))
            }
        }
    }

    pub(super) fn integer_argument(&mut self, argument: &Argument) -> Result<i64> {
        Ok(self.argument(argument, DataType::BigInt)?.raw().expect("an integer") as i64)
    }

    pub(super) fn boolean_argument(&mut self, argument: &Argument) -> Result<bool> {
        Ok(self.argument(argument, DataType::Boolean)? == Scalar::Int(1))
    }

    pub(super) fn text_argument(&mut self, argument: &Argument) -> Result<String> {
        self.argument(argument, DataType::Varchar).map(into_text)
    }

    /// Evaluates an argument that is either one string or a list of strings.
    pub(super) fn texts_argument(&mut self, argument: &Argument) -> Result<Vec<String>> {
        match &argument.value {
            ArgumentValue::List(list) => list
                .iter()
                .map(|item| self.non_null_constant(item, DataType::Varchar).map(into_text))
                .collect(),
            _ => Ok(vec![self.text_argument(argument)?]),
        }
    }

    /// Evaluates a constant expression as a `DOUBLE` that is not NULL.
    pub fn number(&mut self, expr: &Expr) -> Result<f64> {
        let Scalar::Float(number) = self.non_null_constant(expr, DataType::Double)? else {
            unreachable!("a DOUBLE")
        };
        Ok(number)
    }
}

fn into_text(value: Scalar) -> String {
    ballparkdb_catalog::text::display(&value, DataType::Varchar).to_string()
}
