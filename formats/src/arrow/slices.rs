//! Splits an Arrow batch into slices that stay small when their strings are copied out.
//!
//! In a view or dictionary array, any number of rows can share one long string. A batch's own size
//! therefore says little about its size once converted, so the strings are measured row by row.

use arrow_array::cast::AsArray;
use arrow_array::{Array, RecordBatch};
use arrow_schema::DataType as Arrow;
use ballparkdb_catalog::limits::BATCH_BYTES;

type Lengths<'a> = Box<dyn Fn(usize) -> usize + 'a>;

/// A function from a row to the length of its string, or `None` if the array holds no strings.
fn lengths_in(array: &dyn Array) -> Option<Lengths<'_>> {
    // The low bits of a view are its string's length.
    fn of_views(views: &[u128]) -> Lengths<'_> {
        Box::new(|row| views[row] as u32 as usize)
    }
    Some(match array.data_type() {
        Arrow::Utf8 => Box::new(|row| array.as_string::<i32>().value(row).len()),
        Arrow::LargeUtf8 => Box::new(|row| array.as_string::<i64>().value(row).len()),
        Arrow::Binary => Box::new(|row| array.as_binary::<i32>().value(row).len()),
        Arrow::LargeBinary => Box::new(|row| array.as_binary::<i64>().value(row).len()),
        Arrow::Utf8View => of_views(array.as_string_view().views()),
        Arrow::BinaryView => of_views(array.as_binary_view().views()),
        &Arrow::FixedSizeBinary(width) => Box::new(move |_| width as usize),
        Arrow::Dictionary(..) => {
            let coded =
                Some(array.as_any_dictionary()).filter(|coded| !coded.values().is_empty())?;
            let of_entry = lengths_in(coded.values())?;
            let entries = coded.normalized_keys();
            Box::new(move |row| of_entry(entries[row]))
        }
        _ => return None,
    })
}

/// Splits `batch` into slices of at most `most_rows` rows and about `BATCH_BYTES` once converted. A
/// row that is larger than that gets a slice of its own.
pub fn bounded(batch: &RecordBatch, most_rows: usize) -> Vec<RecordBatch> {
    let mut row_bytes = vec![size_of::<i64>() * batch.num_columns(); batch.num_rows()];
    for length_of in batch.columns().iter().filter_map(|column| lengths_in(column)) {
        row_bytes.iter_mut().enumerate().for_each(|(row, bytes)| *bytes += length_of(row));
    }
    let mut slices = Vec::new();
    let mut start = 0;
    while start < row_bytes.len() {
        let mut total = 0;
        let fits = |bytes: &&usize| {
            total += **bytes;
            total <= BATCH_BYTES
        };
        let rows = row_bytes[start..].iter().take(most_rows).take_while(fits).count().max(1);
        slices.push(batch.slice(start, rows));
        start += rows;
    }
    slices
}
