//! `ballparkdb._native`, the PyO3 extension module behind the Python package.
//!
//! The module is private, and `_native.pyi` describes it. It runs statements and converts values.
//! The public classes, the exceptions and the DB-API are written in Python on top of it.

mod arrow;
mod batch;
mod connection;
mod interrupt;
mod result;
mod statement;
mod value;

use ballparkdb::{Split, split_statement};
use pyo3::prelude::*;
use std::ffi::OsString;

#[global_allocator]
static ALLOCATOR: ballparkdb_shell::Allocator = ballparkdb_shell::Allocator;

/// Builds the package's exception for an error of this `kind`. `place` is its line and column.
fn exception(
    py: Python,
    kind: &str,
    message: &str,
    place: (Option<usize>, Option<usize>),
) -> PyErr {
    let made = py
        .import("ballparkdb._errors")
        .and_then(|errors| errors.call_method1("of_kind", (kind, message, place.0, place.1)));
    made.map_or_else(|failure| failure, PyErr::from_value)
}

fn raised(py: Python, error: &ballparkdb::Error) -> PyErr {
    exception(py, error.kind().as_str(), error.message(), (error.line(), error.column()))
}

/// Splits a script into statements. Each keeps the white space and comments before it, so that
/// positions in errors can be mapped back to the script.
#[pyfunction]
fn split(mut script: &str) -> Vec<&str> {
    let mut statements = Vec::new();
    loop {
        let end = match split_statement(script) {
            Split::Statement(found) => found.end,
            Split::Blank => return statements,
            _ => script.len(),
        };
        statements.push(&script[..end]);
        script = &script[end..];
    }
}

/// Runs the `ballpark` program.
#[pyfunction]
fn main(py: Python, arguments: Vec<OsString>) -> u8 {
    py.detach(|| ballparkdb_shell::run(arguments))
}

#[pymodule]
fn _native(module: &Bound<PyModule>) -> PyResult<()> {
    interrupt::remember_main_thread(module.py())?;
    module.add("VERSION", env!("CARGO_PKG_VERSION"))?;
    module.add_class::<connection::Connection>()?;
    module.add_class::<batch::Batch>()?;
    module.add_class::<statement::Statement>()?;
    module.add_class::<statement::Stream>()?;
    module.add_class::<result::Result>()?;
    module.add_function(wrap_pyfunction!(interrupt::remember_main_thread, module)?)?;
    module.add_function(wrap_pyfunction!(split, module)?)?;
    module.add_function(wrap_pyfunction!(main, module)?)
}
