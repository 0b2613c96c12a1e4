//! Cutting rows into batches that are bounded in bytes as well as in rows.
//!
//! A string that is stored once can stand in every row of a batch, and many steps copy it for each.

use crate::limits::{BATCH_BYTES, BATCH_ROWS, UNMEASURED_BYTES};
use std::ops::Range;

/// Cuts `0..rows` into batches, given the bytes of any range. A row that is too large is a batch by itself.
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

/// An upper bound on the sum of some strings' lengths. It is exact unless it is small.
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
