//! The functions that decide for themselves on which rows an argument is evaluated: those that take a lambda, and
//! `TRY`.
//!
//! The arguments of a call with a lambda are the list, any initial value, the lambda's parameters, and last its body.
//! The body is evaluated on a batch that has a row for each element, with a copy of whatever else it reads.

use super::{FunctionDef, Overload, apply_as_typed};
use crate::function::size;
use crate::kernels::kept_rows;
use crate::{Batch, ColumnId, Expr, ExprKind};
use ballparkdb_catalog::nested::Flattened;
use ballparkdb_catalog::{DataType, ErrorKind, Result, Scalar, Vector, error};

static TRANSFORM: FunctionDef =
    FunctionDef::polymorphic(&["list_transform"], |_| None).with_range(size::within_first);
static FILTER: FunctionDef =
    FunctionDef::polymorphic(&["list_filter"], |_| None).with_range(size::within_first);
static REDUCE: FunctionDef = FunctionDef::polymorphic(&["list_reduce"], |_| None);
static TRY: FunctionDef =
    FunctionDef::polymorphic(&["try"], |_| None).with_range(|_, args| args[0].or_null(true));

/// Evaluates a call from its unevaluated arguments and the type of its result.
type Evaluator = fn(&[Expr], DataType, &Batch) -> Result<Vector>;

/// Returns the evaluator for a call of this function, if it is one of these.
pub(crate) fn evaluator(name: &str) -> Option<Evaluator> {
    Some(match name {
        "list_transform" => transformed,
        "list_filter" => filtered,
        "list_reduce" => reduced,
        "try" => tried,
        _ => return None,
    })
}

fn overload(returns: DataType) -> Overload {
    Overload::new(&[], returns, |_| unreachable!("the call has an evaluator"))
}

/// Makes the list of the body's values. `parameters` stand for an element and its position.
pub fn transform(list: Expr, [element, position]: [Expr; 2], body: Expr) -> Result<Expr> {
    let overload = overload(DataType::list_of(body.ty)?).infallible();
    apply_as_typed(&TRANSFORM, overload, vec![list, element, position, body])
}

/// Makes the list of the elements for which the body is true. `parameters` stand for an element and its position.
pub fn filter(list: Expr, [element, position]: [Expr; 2], body: Expr) -> Result<Expr> {
    let body = body.cast_to(DataType::Boolean)?;
    apply_as_typed(&FILTER, overload(list.ty).infallible(), vec![list, element, position, body])
}

/// Folds a list with the body. `parameters` stand for the value so far, the next element and its position.
pub fn reduce(
    list: Expr,
    initial: Option<Expr>,
    parameters: [Expr; 3],
    body: Expr,
) -> Result<Expr> {
    let ty = parameters[0].ty;
    let initial = initial.map(|initial| initial.cast_to(ty)).transpose()?;
    let args = [list].into_iter().chain(initial).chain(parameters).chain([body.cast_to(ty)?]);
    apply_as_typed(&REDUCE, overload(ty), args.collect())
}

/// Makes `TRY(value)`, which is NULL where the value is out of range or cannot be converted.
pub fn try_or_null(value: Expr) -> Result<Expr> {
    apply_as_typed(&TRY, overload(value.ty).infallible(), vec![value])
}

fn id_of(parameter: &Expr) -> ColumnId {
    let ExprKind::Column(id) = parameter.kind else { unreachable!("a lambda's parameter") };
    id
}

/// Makes the batch for a lambda's body: the listed rows of what it reads from outside, and its parameters' values.
fn batch_for(
    body: &Expr,
    outer: &Batch,
    rows: &[u32],
    parameters: &[Expr],
    values: Vec<Vector>,
) -> Result<Batch> {
    let mut columns: Vec<_> = parameters.iter().map(id_of).zip(values).collect();
    let mut inputs = body.inputs();
    inputs.remove_all(parameters.iter().map(id_of));
    for (id, values) in outer.columns.iter().filter(|column| inputs.contains(column.0)) {
        columns.push((*id, outer.repeat(values, rows)?));
    }
    Ok(outer.derived(rows.len(), columns))
}

/// Evaluates the lists, and returns them with their elements.
fn elements_of(list: &Expr, batch: &Batch) -> Result<(Vector, Flattened)> {
    let lists = list.eval_rows(batch)?.into_owned();
    // A NULL element takes one byte in its list, and a whole value in a vector.
    let flat = Flattened::new(&lists, list.ty.element().expect("a list"));
    batch.allowance.reserve(flat.values.flat_bytes() + size_of::<[u64; 2]>() * flat.rows.len())?;
    Ok((lists, flat))
}

/// Evaluates the lists of `list_transform` or `list_filter`, and makes the batch with a row for each element.
fn spread(args: &[Expr], batch: &Batch) -> Result<(Vector, Vec<u32>, Batch)> {
    let (lists, Flattened { values, rows }) = elements_of(&args[0], batch)?;
    let positions: Vec<i64> =
        rows.chunk_by(|a, b| a == b).flat_map(|list| 1..=list.len() as i64).collect();
    let inner = batch_for(&args[3], batch, &rows, &args[1..3], vec![values, positions.into()])?;
    Ok((lists, rows, inner))
}

fn transformed(args: &[Expr], _: DataType, batch: &Batch) -> Result<Vector> {
    let (lists, rows, inner) = spread(args, batch)?;
    if rows.is_empty() {
        return Ok(lists);
    }
    let values = args[3].eval_owned(&inner)?;
    Ok(Flattened { values, rows }.into_lists(args[3].ty, &lists))
}

fn filtered(args: &[Expr], _: DataType, batch: &Batch) -> Result<Vector> {
    let (lists, rows, inner) = spread(args, batch)?;
    if rows.is_empty() {
        return Ok(lists);
    }
    let kept = kept_rows(&args[3].mask(&inner)?);
    let values = inner.column(id_of(&args[1])).take(&kept);
    let rows = kept.iter().map(|&element| rows[element as usize]).collect();
    Ok(Flattened { values, rows }.into_lists(args[1].ty, &lists))
}

/// Folds all the batch's lists together: step `n` evaluates the body once for the lists that have an `n`th element.
fn reduced(args: &[Expr], ty: DataType, batch: &Batch) -> Result<Vector> {
    let (inputs, lambda) = args.split_at(args.len() - 4);
    let (parameters, body) = (&lambda[..3], &lambda[3]);
    let (lists, flat) = elements_of(&args[0], batch)?;
    let starts: Vec<u32> = (0..=lists.len() as u32)
        .map(|row| flat.rows.partition_point(|&own| own < row) as u32)
        .collect();
    let length = |row: u32| starts[row as usize + 1] - starts[row as usize];
    let nth = |rows: &[u32], step: u32| {
        flat.values.take(&rows.iter().map(|&row| starts[row as usize] + step).collect::<Vec<_>>())
    };
    let mut open: Vec<u32> =
        (0..lists.len() as u32).filter(|&row| !lists.is_null(row as usize)).collect();
    let (mut so_far, mut step) = match inputs.get(1) {
        Some(initial) => (initial.eval_owned(batch)?.take(&open), 0),
        None if open.iter().any(|&row| length(row) == 0) => {
            return Err(error!(
                Value,
                "list_reduce has no value for an empty list; give it an initial value"
            ));
        }
        None => (crate::cast(&nth(&open, 0), parameters[1].ty, ty)?, 1),
    };
    let mut results = Vector::of(&Scalar::Null, ty.physical());
    let mut places = vec![0; lists.len()];
    loop {
        let (going, done): (Vec<u32>, Vec<u32>) =
            (0..open.len() as u32).partition(|&place| length(open[place as usize]) > step);
        for (result, &place) in (results.len() as u32..).zip(&done) {
            places[open[place as usize] as usize] = result;
        }
        results.extend(&batch.repeat(&so_far, &done)?, 0..done.len());
        if going.is_empty() {
            return Ok(results.take(&places));
        }
        open = going.iter().map(|&place| open[place as usize]).collect();
        let used = batch.allowance.used();
        let values = vec![
            so_far.take(&going),
            nth(&open, step),
            vec![i64::from(step) + 1; open.len()].into(),
        ];
        so_far = body.eval_owned(&batch_for(body, batch, &open, parameters, values)?)?;
        batch.allowance.rewind(used);
        step += 1;
    }
}

/// Evaluates the whole batch and, if that fails, each row by itself.
fn tried(args: &[Expr], ty: DataType, batch: &Batch) -> Result<Vector> {
    let attempt = |batch: &Batch| match args[0].eval(batch) {
        Err(error) if error.kind == ErrorKind::Value => Ok(None),
        values => values.map(|values| Some(values.into_owned())),
    };
    match attempt(batch)? {
        Some(values) => return Ok(values),
        None if batch.rows == 1 => return Ok(Vector::all_null(ty.physical(), 1)),
        None => {}
    }
    let inputs = args[0].inputs();
    let mut values = Vector::with_capacity(ty.physical(), batch.rows);
    for row in 0..batch.rows as u32 {
        values.push(&attempt(&batch.take(&[row], &inputs))?.map_or(Scalar::Null, |one| one.get(0)));
    }
    Ok(values)
}
