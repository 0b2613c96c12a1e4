//! Converts values between Python and Rust.
//!
//! The common types are converted here. For parameters of other types, such as dates, decimals and
//! NumPy scalars, `_values.py` first breaks the object into numbers.

use crate::exception;
use ballparkdb::Value;
use pyo3::prelude::*;
use pyo3::sync::PyOnceLock;
use pyo3::types::{PyBool, PyBytes, PyFloat, PyInt, PyString};
use pyo3::{IntoPyObjectExt, intern};

const MICROS_PER_DAY: i64 = 86_400_000_000;
const DAYS_PER_MONTH: i64 = 30;

/// Looks up a name in `_values.py`, and caches it.
macro_rules! helper {
    ($py:expr, $name:literal) => {{
        static FOUND: PyOnceLock<Py<PyAny>> = PyOnceLock::new();
        FOUND.import($py, "ballparkdb._values", $name)?
    }};
}

/// Converts a cell to a Python object. This must call only Python's built-in code: at interpreter
/// exit, a daemon thread that ran bytecode from here would abort the process.
pub fn to_python<'py>(py: Python<'py>, value: &Value) -> PyResult<Bound<'py, PyAny>> {
    let span = |days: i64, micros: i64| helper!(py, "timedelta").call1((days, 0, micros));
    let moment = |days, micros| helper!(py, "EPOCH").add(span(days, micros)?);
    let made = match *value {
        Value::Null => return Ok(py.None().into_bound(py)),
        Value::Boolean(truth) => return truth.into_bound_py_any(py),
        Value::Integer(number) => return number.into_bound_py_any(py),
        Value::HugeInt(number) => return number.into_bound_py_any(py),
        Value::Float(number) => return number.into_bound_py_any(py),
        Value::Double(number) => return number.into_bound_py_any(py),
        Value::Text(ref text) => return text.into_bound_py_any(py),
        Value::Blob(ref bytes) => return Ok(PyBytes::new(py, bytes).into_any()),
        Value::Estimate(ref cell) => {
            let made = helper!(py, "allocate").call1((helper!(py, "Estimate"),))?;
            let set = |name: &Bound<'py, PyString>, part| {
                helper!(py, "set_field").call1((&made, name, part))
            };
            set(intern!(py, "value"), to_python(py, cell.value())?)?;
            set(intern!(py, "low"), to_python(py, cell.low())?)?;
            set(intern!(py, "high"), to_python(py, cell.high())?)?;
            set(intern!(py, "status"), cell.status().as_str().into_bound_py_any(py)?)?;
            return Ok(made);
        }
        Value::Decimal { .. } => return helper!(py, "Decimal").call1((value.to_string(),)),
        Value::Date(days) => {
            moment(days.into(), 0).and_then(|at| at.call_method0(intern!(py, "date")))
        }
        Value::Time(micros @ ..MICROS_PER_DAY) => {
            moment(0, micros)?.call_method0(intern!(py, "time"))
        }
        Value::Timestamp(micros) => moment(0, micros),
        Value::Interval { months, days, micros } => {
            span(DAYS_PER_MONTH * i64::from(months) + i64::from(days), micros)
        }
        _ => value.to_string().into_bound_py_any(py),
    };
    // A value that Python's type cannot hold, such as a date in the year 10000, becomes text.
    made.or_else(|_| value.to_string().into_bound_py_any(py))
}

/// Converts a parameter. Types other than Python's basic ones go through `to_parts` in
/// `_values.py`.
pub fn from_python(object: &Bound<PyAny>) -> PyResult<Value> {
    let py = object.py();
    let too_large = |_| {
        exception(
            py,
            "value",
            "a parameter is too large for its SQL type; pass it as a float or as text",
            (None, None),
        )
    };
    if object.is_none() {
        Ok(Value::Null)
    } else if let Ok(truth) = object.cast::<PyBool>() {
        Ok(truth.is_true().into())
    } else if object.is_instance_of::<PyInt>() {
        object
            .extract()
            .map(Value::Integer)
            .or_else(|_: PyErr| object.extract().map(Value::HugeInt))
            .map_err(too_large)
    } else if let Ok(number) = object.cast::<PyFloat>() {
        Ok(number.value().into())
    } else if let Ok(text) = object.cast::<PyString>() {
        Ok(text.to_str()?.into())
    } else if let Ok(bytes) = object.cast::<PyBytes>() {
        Ok(bytes.as_bytes().into())
    } else {
        let (kind, a, b): (String, Bound<PyAny>, Bound<PyAny>) =
            helper!(py, "to_parts").call1((object,))?.extract()?;
        let value = || {
            Ok(match &*kind {
                "decimal" => Value::Decimal { unscaled: a.extract()?, scale: b.extract()? },
                "date" => Value::Date(a.extract()?),
                "time" => Value::Time(a.extract()?),
                "timestamp" => Value::Timestamp(a.extract()?),
                _ => Value::Interval { months: 0, days: a.extract()?, micros: b.extract()? },
            })
        };
        if kind == "plain" { from_python(&a) } else { value().map_err(too_large) }
    }
}
