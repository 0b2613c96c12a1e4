//! Exchanges tables with pandas, Polars and pyarrow through the Arrow PyCapsule interface, in which
//! a capsule wraps a stream of Arrow's C stream interface.
#![allow(unsafe_code)]

use crate::exception;
use arrow_array::ffi_stream::{FFI_ArrowArrayStream, RecordBatchStreamReader};
use arrow_array::{RecordBatchIterator, RecordBatchReader};
use pyo3::prelude::*;
use pyo3::types::PyCapsule;
use std::ffi::CStr;

const CAPSULE_NAME: &CStr = c"arrow_array_stream";

/// Reads the whole stream in `capsule`. This must happen before the connection is locked, because
/// the stream's producer may be Python code that runs statements.
pub fn import(capsule: &Bound<PyAny>) -> PyResult<impl RecordBatchReader + Send + use<>> {
    let py = capsule.py();
    let pointer = capsule.cast::<PyCapsule>()?.pointer_checked(Some(CAPSULE_NAME))?;
    // SAFETY: a capsule of this name holds an `ArrowArrayStream`. `from_raw` moves the stream out
    // and marks the original as released.
    let reader = unsafe { RecordBatchStreamReader::from_raw(pointer.as_ptr().cast()) };
    let mut reader = reader.map_err(|cause| {
        exception(py, "type", &format!("cannot read the Arrow table: {cause}"), (None, None))
    })?;
    let mut batches = Vec::new();
    while batches.last().is_none_or(Result::is_ok)
        && let Some(batch) = py.detach(|| reader.next())
    {
        py.check_signals()?;
        batches.push(batch);
    }
    Ok(RecordBatchIterator::new(batches, reader.schema()))
}

pub fn export(
    py: Python<'_>,
    batches: impl RecordBatchReader + Send + 'static,
) -> PyResult<Bound<'_, PyCapsule>> {
    PyCapsule::new_with_value(py, FFI_ArrowArrayStream::new(Box::new(batches)), CAPSULE_NAME)
}
