//! Runs `AUDIT n RUNS ESTIMATE …`, which measures how well a query is estimated on the user's own data.
//!
//! The exact answer is computed once. The estimate is then run with `n` consecutive seeds, and each of its cells is
//! compared with the exact cell of the same group. The result has a row for each estimated column. It gives the
//! *coverage*, which is the share of intervals that held the exact value, along with the errors and the time saved.

use super::call::margin;
use super::files::Demand;
use super::read::Binding;
use super::{Execution, Output, estimate};
use crate::binder::{Accuracy, Bound};
use crate::parser::ast::{Expr, Read};
use crate::planner::Shape;
use crate::{EstimateReport, Status, Stop};
use ballparkdb_catalog::{
    Chunk, DataType, Field, Result, Runner, Scalar, Vector, Warning, error, nested, power_of_ten,
};
use ballparkdb_exec::{Context, Order, Rows};
use std::collections::{HashMap, HashSet};
use std::time::Duration;

/// The relative difference that is put down to rounding, since the two plans add floats in different orders.
const ROUNDING: f64 = 1e-9;

/// The results for one estimated column, over every row of every run.
#[derive(Default)]
struct Score {
    /// The number of cells that had an interval.
    cells: u64,
    /// The number of those intervals that held the exact value.
    held: u64,
    /// The relative error of each cell that has a value, and whose exact value is finite and not zero.
    errors: Vec<f64>,
}

/// The results of the runs so far.
#[derive(Default)]
struct Record {
    /// A score for each column of the query. Those of columns that are not estimated stay empty.
    scores: Vec<Score>,
    /// The number of runs that ended exact.
    exact_runs: u64,
    /// The number of runs that lacked a row of the exact result.
    incomplete_runs: u64,
    rows_read: Vec<f64>,
    rows_total: u64,
    milliseconds: Vec<f64>,
}

/// The exact row of each group, under the key that [`keyed`] gives it.
type Truth = HashMap<String, Vec<Scalar>>;

/// Converts a value of type `ty` to a float. Returns `None` for NULL and for text.
fn number(value: &Scalar, ty: DataType) -> Option<f64> {
    match *value {
        Scalar::Float(value) => Some(value),
        _ => Some(value.raw()? as f64 / power_of_ten(ty.scale()) as f64),
    }
}

fn median(values: &mut [f64]) -> f64 {
    *values.select_nth_unstable_by(values.len() / 2, f64::total_cmp).1
}

fn milliseconds(time: Duration) -> f64 {
    time.as_secs_f64() * 1e3
}

/// Iterates over the rows, giving each one's key, its chunk and its index in the chunk. The key is made from the
/// vectors at the indexes `keys`. Rows that share those values are told apart by their order.
fn keyed<'a>(rows: &'a Rows, keys: &[usize]) -> impl Iterator<Item = (String, &'a Chunk, usize)> {
    let all = rows.chunks().iter().flat_map(|chunk| (0..chunk.rows).map(move |row| (chunk, row)));
    let mut repeats: HashMap<String, usize> = HashMap::new();
    all.map(move |(chunk, row)| {
        let value = |&key: &usize| match chunk.columns[key].get(row) {
            // Adding zero turns -0.0 into 0.0, as the two are one group.
            Scalar::Float(value) => Scalar::Float(value + 0.0),
            value => value,
        };
        let key = format!("{:?}", keys.iter().map(value).collect::<Vec<Scalar>>());
        let repeat = repeats.entry(key.clone()).and_modify(|count| *count += 1).or_default();
        (format!("{key} {repeat}"), chunk, row)
    })
}

impl Score {
    /// Scores one estimated cell against its exact value. A NULL end leaves the interval open on that side.
    fn add(
        &mut self,
        [value, low, high]: [Scalar; 3],
        status: Status,
        truth: &Scalar,
        ty: DataType,
    ) {
        if status == Status::Unknown {
            return;
        }
        if let (DataType::List(_), Some(element), false) =
            (ty, ty.element(), status == Status::Exact)
        {
            return self.add_elements([value, low, high], status, truth, element);
        }
        self.cells += 1;
        // A sum of no rows is NULL, but a sample estimates it as zero, so that is what its interval must hold.
        let exact = number(truth, ty)
            .or((*truth == Scalar::Null && status != Status::Exact).then_some(0.0));
        let Some(exact) = exact.filter(|exact| exact.is_finite()) else {
            return self.held += u64::from(value == *truth);
        };
        let slack = if ty.is_float() { ROUNDING * exact.abs() } else { 0.0 };
        let is_inside = number(&low, ty).is_none_or(|low| low <= exact + slack)
            && number(&high, ty).is_none_or(|high| exact - slack <= high);
        self.held += u64::from(is_inside && (status != Status::Exact || value != Scalar::Null));
        self.errors.extend(
            number(&value, ty).filter(|_| exact != 0.0).map(|value| (value / exact - 1.0).abs()),
        );
    }

    /// Scores each element of a list of estimates, whose elements have the type `ty`.
    fn add_elements(&mut self, parts: [Scalar; 3], status: Status, truth: &Scalar, ty: DataType) {
        let elements = |list: &Scalar| match list {
            Scalar::Bytes(list) => nested::elements(list, ty).collect(),
            _ => Vec::new(),
        };
        let parts = parts.each_ref().map(elements);
        for (place, truth) in elements(truth).iter().enumerate() {
            let part = |all: &Vec<Scalar>| all.get(place).cloned().unwrap_or(Scalar::Null);
            self.add(parts.each_ref().map(part), status, truth, ty);
        }
    }
}

impl Record {
    /// Scores the cells of one run. The last `keys` columns of `output` are the grouping keys, and `wanted` has the
    /// keys of the exact result's rows.
    fn add(&mut self, output: &Output, keys: usize, truth: &Truth, wanted: &[String]) {
        let shown = &output.columns[..output.columns.len() - keys];
        let mut found = HashSet::new();
        self.scores.resize_with(shown.len(), Score::default);
        let ends = output.columns.iter().scan(0, |first, column| {
            Some(std::mem::replace(first, *first + Output::vectors_of(column)))
        });
        let firsts: Vec<usize> = ends.collect();
        for (key, chunk, row) in keyed(&output.rows, &firsts[shown.len()..]) {
            for (index, (column, first)) in shown.iter().zip(&firsts).enumerate() {
                if let Some(exact) = truth.get(&key).filter(|_| column.is_estimated()) {
                    let parts = [0, 1, 2].map(|part| chunk.columns[first + part].get(row));
                    let status = Status::ALL[chunk.columns[first + 3].ints()[row] as usize];
                    self.scores[index].add(
                        parts,
                        status,
                        &exact[index],
                        column.data_type().data_type(),
                    );
                }
            }
            found.insert(key);
        }
        self.incomplete_runs += u64::from(!wanted.iter().all(|key| found.contains(key)));
    }

    /// Records how one run stopped, the rows that it read and the time that it took.
    fn note(&mut self, report: &EstimateReport, time: Duration) {
        self.exact_runs += u64::from(report.stop() == Stop::Exact);
        self.rows_read.push(report.rows_read() as f64);
        self.rows_total = report.rows_total();
        self.milliseconds.push(milliseconds(time));
    }

    /// Builds the audit's result, with a row for each of `names`, which are the estimated columns and their indexes.
    fn table(
        mut self,
        names: impl Iterator<Item = (usize, String)>,
        exact_time: Duration,
    ) -> (Vec<Field>, Chunk) {
        let runs = self.rows_read.len() as u64;
        let rows_read = median(&mut self.rows_read);
        let time = median(&mut self.milliseconds);
        let mut fields = Vec::new();
        let mut chunk = Chunk::default();
        for (index, name) in names {
            let Score { cells, held, errors } = &self.scores[index];
            let count = |count: u64| (Scalar::Int(count as i64), DataType::BigInt);
            let rounded = |value: f64, places: i32| {
                let value = (value * 10f64.powi(places)).round() / 10f64.powi(places);
                (
                    if value.is_finite() { Scalar::Float(value) } else { Scalar::Null },
                    DataType::Double,
                )
            };
            let row = [
                ("name", (Scalar::text(&name), DataType::Varchar)),
                ("runs", count(runs)),
                ("coverage", rounded(*held as f64 / *cells as f64, 4)),
                ("mean_error", rounded(errors.iter().sum::<f64>() / errors.len() as f64, 5)),
                ("max_error", rounded(errors.iter().copied().fold(f64::NAN, f64::max), 5)),
                ("share_read", rounded(rows_read / self.rows_total as f64, 6)),
                ("speedup", rounded(milliseconds(exact_time) / time, 1)),
                ("exact_runs", count(self.exact_runs)),
                ("incomplete_runs", count(self.incomplete_runs)),
                ("rows_read", count(rows_read as u64)),
                ("estimate_ms", rounded(time, 3)),
                ("exact_ms", rounded(milliseconds(exact_time), 3)),
            ];
            if chunk.rows == 0 {
                fields = row.iter().map(|(name, (_, ty))| Field::new(*name, *ty)).collect();
                chunk.columns = fields
                    .iter()
                    .map(|field| Vector::with_capacity(field.ty.physical(), 0))
                    .collect();
            }
            chunk
                .columns
                .iter_mut()
                .zip(&row)
                .for_each(|(column, (_, (value, _)))| column.push(value));
            chunk.rows += 1;
        }
        (fields, chunk)
    }
}

impl Execution {
    /// Runs an `AUDIT`. A `DEADLINE` applies to each run of the estimate, and not to the statement as a whole.
    pub(super) async fn audit(&self, read: &Read, runs: &Expr) -> Result<Output> {
        let Binding { bound, mut binder, mut warnings } = self
            .bind_read(
                &read.query,
                || if self.needs_blocks() { Demand::Blocks } else { Demand::Table },
                |_| {},
            )
            .await?;
        let runs = binder.audit_runs(runs)?;
        let accuracy = self.accuracy()?;
        let deadline = self.call.each_run;
        let mut ids = binder.ids;
        let context = &self.context;
        let at = read.query.at;
        // The query is first planned as written, so that whatever `ESTIMATE` would refuse is refused before any work.
        let is_estimated =
            estimate::plan(&bound, accuracy, &mut self.planner(ids), context, at)?.is_estimated;

        if !is_estimated.contains(&true) {
            return Err(
                error!(Unsupported, "AUDIT has no estimate to check, as no column of the result is an aggregate; select one, such as COUNT(*)").at(at)
            );
        }

        // The grouping keys are added as columns, to match estimated rows with exact ones. An estimate may keep a group
        // that the exact `HAVING` or `LIMIT` drops, so exact values are also computed without those clauses.
        let mut query = bound.clone();
        let mut every_group = None;
        if let Ok(shape) = Shape::of(&bound.block).map(Shape::with_keys) {
            query = Bound { names: bound.names.clone(), block: shape.clone().into_block(&mut ids) };
            query.names.resize(shape.width, "key".into());
            let mut whole = Shape { order: Order::default(), ..shape.clone() };
            whole.block.conditions.clear();
            every_group = (shape.order.has_limit_or_offset() || !shape.block.conditions.is_empty())
                .then(|| whole.into_block(&mut ids));
        } else {
            // The rows of a query above a grouping are matched by the columns that are not estimates.
            let plain = bound.block.outputs.iter().zip(is_estimated.iter()).filter(|(_, is)| !**is);
            query.block.outputs.extend(plain.map(|(output, _)| output.clone()));
            query.names.resize(query.block.outputs.len(), "key".into());
        }
        let keys: Vec<usize> = (bound.names.len()..query.names.len()).collect();
        let started = context.task.now();
        let exact = self.select(&query.block, ids).await?;
        let exact_time = context.task.now() - started;
        let wanted: Vec<String> = keyed(&exact, &keys).map(|(key, ..)| key).collect();
        let exact = match every_group {
            Some(block) => self.select(&block, ids).await?,
            None => exact,
        };
        let cells = |(key, chunk, row): (_, &Chunk, _)| {
            (key, chunk.columns.iter().map(|column| column.get(row)).collect())
        };
        let truth: Truth = keyed(&exact, &keys).map(cells).collect();

        let mut record = Record::default();
        for run in 0..runs {
            context.pause().await?;
            let started = context.task.now();
            let task = context
                .task
                .with_deadline(deadline.map(|allowed| started + allowed - margin(allowed)));
            let own = Context { task, ..context.clone() };
            let accuracy = Accuracy { seed: accuracy.seed.wrapping_add(run), ..accuracy };
            let (output, _) = estimate::plan(&query, accuracy, &mut self.planner(ids), &own, at)?
                .output(&own)
                .await?;
            record
                .note(output.estimate.as_ref().expect("an estimate"), context.task.now() - started);
            record.add(&output, keys.len(), &truth, &wanted);
            let is_new = |new: &Warning| warnings.iter().all(|known| known.code != new.code);
            let new: Vec<_> = output.warnings.into_iter().filter(is_new).collect();
            warnings.extend(new);
        }
        let names = bound.names.into_iter().enumerate().filter(|(index, _)| is_estimated[*index]);
        let (fields, chunk) = record.table(names, exact_time);
        Ok(Output { warnings, ..Output::of(fields, Rows::of(chunk, &context.memory)?) })
    }
}
