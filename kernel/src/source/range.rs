//! The table functions `range` and `generate_series`, which give an arithmetic sequence of integers.
//!
//! They differ only in that `range` stops before its end, and `generate_series` includes it.

use super::{Located, Scan, ScanRequest, SourceKind, Statistics, Storage, TableSource};
use crate::binder::Binder;
use crate::parser::ast::{self, Argument, TableKind};
use ballparkdb_catalog::{DataType, ErrorKind, Field, Result, error};
use ballparkdb_exec as exec;
use std::sync::Arc;

pub(super) const KIND: SourceKind = SourceKind { functions: &["range", "generate_series"], locate };

#[derive(Debug)]
struct Range {
    /// The function's name, which is also that of its one column.
    function: &'static str,
    start: i64,
    step: i64,
    rows: usize,
}

fn locate(binder: &mut Binder, table: &ast::Table) -> Result<Option<Located>> {
    let TableKind::Function { name, arguments } = &table.kind else { return Ok(None) };
    let called = KIND.functions.iter().find(|function| name.text.eq_ignore_ascii_case(function));
    let Some(function) = called else { return Ok(None) };
    let range = Range::new(function, arguments, binder).map_err(|error| error.at(name.at))?;
    Ok(Some(Located::Open(Arc::new(range))))
}

impl Range {
    fn new(function: &'static str, arguments: &[Argument], binder: &mut Binder) -> Result<Self> {
        let numbers = binder.integer_arguments(arguments).map_err(|error| match error.kind {
            ErrorKind::Type => error!(
                Unsupported,
                "{function} is supported only on integers; for dates, add its value to a date"
            ),
            _ => error,
        })?;
        let (start, end, step) = match numbers[..] {
            [end] => (0, end, 1),
            [start, end] => (start, end, 1),
            [start, end, step] if step != 0 => (start, end, step),
            _ => {
                return Err(error!(
                    Value,
                    "{function} takes (end), (start, end) or (start, end, step), with no zero step"
                ));
            }
        };
        let includes_end = function != "range";
        let length = (i128::from(end) - i128::from(start)) * i128::from(step.signum())
            + i128::from(includes_end);
        let rows = (length.max(0) as u128).div_ceil(step.unsigned_abs().into());
        let rows = isize::try_from(rows).map_err(|_| {
            error!(Limit, "{function} would have too many rows; use nearer ends or a larger step")
        })?;
        Ok(Self { function, start, step, rows: rows as usize })
    }
}

impl TableSource for Range {
    fn schema(&self) -> Arc<[Field]> {
        [Field::new(self.function, DataType::BigInt)].into()
    }

    fn statistics(&self) -> Statistics {
        Statistics { rows: self.rows as u64, storage: Storage::Generated }
    }

    fn plan_scan(&self, request: ScanRequest) -> Result<Scan> {
        let Self { start, step, rows, .. } = *self;
        let source = exec::Source::Range { column: request.relation.columns[0], start, step, rows };
        Ok(Scan { source, rows: rows as f64, selectivity: 1.0 })
    }
}
