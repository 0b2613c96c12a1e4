//! Applies a function on single values to whole vectors, so that constants, NULLs and failures are handled in
//! one place. A vector of length one is a constant, whose value holds for every row.

use ballparkdb_catalog::{Data, Vector};

/// A Rust type in which a vector stores values of a fixed width.
pub trait Native: Copy + Default {
    fn of(vector: &Vector) -> &[Self];
    fn wrap(values: Vec<Self>) -> Data;
}

macro_rules! impl_native {
    ($($ty:ty: $accessor:ident $variant:ident),*) => {$(
        impl Native for $ty {
            fn of(vector: &Vector) -> &[Self] {
                vector.$accessor()
            }
            fn wrap(values: Vec<Self>) -> Data {
                Data::$variant(values)
            }
        }
    )*};
}
impl_native!(i64: ints Int, i128: wides Wide, f64: floats Float);

/// The first row, other than a NULL one, for which a function failed.
pub struct FailedRow(pub usize);

/// Returns the index of a row's value in a vector, which is 0 if the vector is a constant.
#[inline]
pub fn place(vector: &Vector, row: usize) -> usize {
    if vector.len() == 1 { 0 } else { row }
}

/// Returns the length of the result of an operation on these vectors, which is 1 if they are all constants.
pub fn rows_of(inputs: &[&Vector]) -> usize {
    inputs.iter().map(|input| input.len()).find(|&len| len != 1).unwrap_or(1)
}

/// Flags the rows in which any input is NULL. Returns `None` if no input has NULL flags.
pub fn nulls_of(inputs: &[&Vector], rows: usize) -> Option<Vec<bool>> {
    let mut all: Option<Vec<bool>> = None;
    for nulls in inputs.iter().filter_map(|input| input.nulls.as_deref()) {
        all = Some(zip(all.as_deref().unwrap_or(&[false]), nulls, |a, b| a | b));
    }
    all.map(|nulls| if nulls.len() == rows { nulls } else { vec![nulls[0]; rows] })
}

/// Applies `f` to pairs of values. Either slice may be a constant, and each case has its own loop.
#[inline(always)]
pub fn zip<A: Copy, B: Copy, R>(a: &[A], b: &[B], mut f: impl FnMut(A, B) -> R) -> Vec<R> {
    match (a, b) {
        (_, &[b]) => a.iter().map(|&a| f(a, b)).collect(),
        (&[a], _) => b.iter().map(|&b| f(a, b)).collect(),
        _ => a.iter().zip(b).map(|(&a, &b)| f(a, b)).collect(),
    }
}

/// Applies `f` to each row of two vectors. A row is NULL if either input is, and fails if `f` returns `None`.
///
/// `f` is also called on the arbitrary values that NULL rows hold, so it must not panic.
#[inline]
pub fn map2<A: Native, B: Native, R: Native>(
    a: &Vector,
    b: &Vector,
    f: impl Fn(A, B) -> Option<R>,
) -> Result<Vector, FailedRow> {
    let left = A::of(a);
    let right = B::of(b);
    // The loop has no early exit, so that it can be vectorised. The row that failed is found afterwards.
    let mut failed = false;
    let values = zip(left, right, |a, b| {
        let value = f(a, b);
        failed |= value.is_none();
        value.unwrap_or_default()
    });
    let fails = |row| f(left[place(a, row)], right[place(b, row)]).is_none();
    finish(R::wrap(values), &[a, b], failed, &|rows, nulls| first_failure(rows, nulls, fails))
}

/// Applies `f` to each row of one vector, on the same terms as [`map2`].
#[inline]
pub fn map1<A: Native, R: Native>(
    a: &Vector,
    f: impl Fn(A) -> Option<R>,
) -> Result<Vector, FailedRow> {
    let input = A::of(a);
    let mut failed = false;
    let apply = |&a| {
        let value = f(a);
        failed |= value.is_none();
        value.unwrap_or_default()
    };
    let values = input.iter().map(apply).collect();
    let fails = |row: usize| f(input[row]).is_none();
    finish(R::wrap(values), &[a], failed, &|rows, nulls| first_failure(rows, nulls, fails))
}

/// Finds the first row that fails and is not NULL, given the number of rows and their NULL flags.
type FindFailure<'a> = &'a dyn Fn(usize, Option<&[bool]>) -> Option<usize>;

#[inline(always)]
fn first_failure(
    rows: usize,
    nulls: Option<&[bool]>,
    fails: impl Fn(usize) -> bool,
) -> Option<usize> {
    (0..rows).find(|&row| !nulls.is_some_and(|nulls| nulls[row]) && fails(row))
}

/// Adds the inputs' NULLs to the values, and looks for the row to blame if any `failed`. This is kept out of the
/// generic functions, which are compiled once for each operation.
#[inline(never)]
fn finish(
    data: Data,
    inputs: &[&Vector],
    failed: bool,
    find: FindFailure,
) -> Result<Vector, FailedRow> {
    let mut result = Vector::from(data);
    result.nulls = nulls_of(inputs, result.len());
    match failed.then(|| find(result.len(), result.nulls.as_deref())).flatten() {
        Some(row) => Err(FailedRow(row)),
        None => Ok(result),
    }
}
