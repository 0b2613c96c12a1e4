//! Lifts functions on values to vectors, with constants, NULLs and failures handled once.

use ballparkdb_catalog::{Data, Vector};

/// A fixed-width physical type.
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

/// The first row, not NULL, on which a function had no value.
pub struct FailedRow(pub usize);

/// A row's place in a vector that may be a constant.
#[inline]
pub fn place(vector: &Vector, row: usize) -> usize {
    if vector.len() == 1 { 0 } else { row }
}

/// The rows in the result of an operation on these vectors.
pub fn rows_of(inputs: &[&Vector]) -> usize {
    inputs.iter().map(|input| input.len()).find(|&len| len != 1).unwrap_or(1)
}

/// Where any input is NULL.
pub fn nulls_of(inputs: &[&Vector], rows: usize) -> Option<Vec<bool>> {
    let mut all: Option<Vec<bool>> = None;
    for nulls in inputs.iter().filter_map(|input| input.nulls.as_deref()) {
        all = Some(zip(all.as_deref().unwrap_or(&[false]), nulls, |a, b| a | b));
    }
    all.map(|nulls| if nulls.len() == rows { nulls } else { vec![nulls[0]; rows] })
}

#[inline(always)]
pub fn zip<A: Copy, B: Copy, R>(a: &[A], b: &[B], mut f: impl FnMut(A, B) -> R) -> Vec<R> {
    match (a, b) {
        (_, &[b]) => a.iter().map(|&a| f(a, b)).collect(),
        (&[a], _) => b.iter().map(|&b| f(a, b)).collect(),
        _ => a.iter().zip(b).map(|(&a, &b)| f(a, b)).collect(),
    }
}

/// Applies `f`, which also sees the arbitrary values under NULLs and so must not panic.
#[inline]
pub fn map2<A: Native, B: Native, R: Native>(
    a: &Vector,
    b: &Vector,
    f: impl Fn(A, B) -> Option<R>,
) -> Result<Vector, FailedRow> {
    // The loop has no early exit, so that it can be vectorised; the culprit is found afterwards.
    let mut failed = false;
    let values = zip(A::of(a), B::of(b), |a, b| {
        let value = f(a, b);
        failed |= value.is_none();
        value.unwrap_or_default()
    });
    let result = Vector { nulls: nulls_of(&[a, b], values.len()), data: R::wrap(values) };
    if failed {
        let fails = zip(A::of(a), B::of(b), |a, b| f(a, b).is_none());
        if let Some(row) = (0..fails.len()).find(|&row| fails[row] && !result.is_null(row)) {
            return Err(FailedRow(row));
        }
    }
    Ok(result)
}

#[inline]
pub fn map1<A: Native, R: Native>(
    a: &Vector,
    f: impl Fn(A) -> Option<R>,
) -> Result<Vector, FailedRow> {
    map2(a, a, |a, _: A| f(a))
}
