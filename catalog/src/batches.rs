//! Splits rows into batches that are bounded in bytes as well as in rows.
//!
//! A bound on rows alone is not enough. One long string, stored once in a dictionary, can appear in every row of a
//! batch, and many operators copy it once for each row.

use crate::limits::{BATCH_BYTES, BATCH_ROWS, UNMEASURED_BYTES};
use std::ops::Range;

/// Splits `0..rows` into consecutive batches of at most [`BATCH_ROWS`] rows and [`BATCH_BYTES`] bytes. `bytes_of` gives
/// the size of any range of rows. A row that exceeds the byte limit alone becomes a batch by itself.
pub fn batches(
    rows: usize,
    bytes_of: impl Fn(Range<usize>) -> usize,
) -> impl Iterator<Item = Range<usize>> {
    let mut start = 0;
    std::iter::from_fn(move || {
        let mut len = BATCH_ROWS.min(rows - start);
        while len > 1 && bytes_of(start..start + len) > BATCH_BYTES {
            len /= 2;
        }
        start += len;
        (len > 0).then_some(start - len..start)
    })
}

/// Returns an upper bound on the sum of `lengths`, none of which exceeds `longest`. The lengths are added up only if
/// the quick bound, `longest` times their count, exceeds [`UNMEASURED_BYTES`].
#[inline]
pub(crate) fn text_bytes(longest: usize, lengths: impl ExactSizeIterator<Item = usize>) -> usize {
    match longest.saturating_mul(lengths.len()) {
        bound @ ..=UNMEASURED_BYTES => bound,
        _ => lengths.sum(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn batches_cover_the_rows_and_keep_within_both_bounds() {
        let size = |row: usize| match row {
            5000 => 2 * BATCH_BYTES,
            3000..3500 => 100_000,
            _ => 10,
        };
        let all: Vec<_> = batches(9000, |rows| rows.map(size).sum()).collect();
        assert!(all.iter().cloned().flatten().eq(0..9000) && all[0] == (0..BATCH_ROWS));
        for batch in all {
            let bytes: usize = batch.clone().map(size).sum();
            assert!(batch.len() <= BATCH_ROWS && (bytes <= BATCH_BYTES || batch == (5000..5001)));
        }
    }
}
