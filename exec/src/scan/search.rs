//! Runs `LIKE` on strings that are stored end to end, without a dictionary.
//!
//! If every match must contain some literal text, one substring search runs through the bytes of all the rows.
//! The full pattern is then tried only on the rows in which that search finds something.

use crate::function::Pattern;
use crate::kernels::{count_kept, kept_rows, likely_starts};
use ballparkdb_catalog::{Code, prefetch};

const CACHE_LINE: usize = 64;

/// If no more than one row in this many is left to test, searching the other rows' bytes costs more than it
/// saves.
const SPARSE: usize = 4;
/// Text is searched in windows of this size, so that the search's mask stays in the processor's nearest cache. Tests use
/// small ones, so that their matches straddle windows.
const WINDOW_BYTES: usize = if cfg!(test) { 150 } else { 4 << 10 };

/// Clears the mask for each row unless whether it matches the pattern equals `wanted`. Row `i` is the bytes at
/// `offsets[i]..offsets[i + 1]`.
pub fn keep_matching<C: Code>(
    (pattern, wanted): &(Pattern, bool),
    offsets: &[C],
    bytes: &[u8],
    mask: &mut [u8],
) {
    let offset = |row: usize| offsets[row].widen() as usize;
    let passes = |row: usize| pattern.matches(&bytes[offset(row)..offset(row + 1)]) == *wanted;
    let rows = mask.len();
    let text = &bytes[offset(0)..offset(rows)];
    let required = (count_kept(mask) * SPARSE > rows).then(|| pattern.required_text(text));
    let Some(required) = required.flatten() else {
        for row in kept_rows(mask) {
            mask[row as usize] = passes(row as usize).into();
        }
        return;
    };
    let mut passing = vec![u8::from(!wanted); rows];
    let mut row = 0;
    let starts_from = |first: usize| {
        let window = &text[first..text.len().min(first + WINDOW_BYTES + required.len() - 1)];
        let starts = likely_starts(window, required);
        // The next window is loaded while the rows of this one are tested.
        let next = (first + WINDOW_BYTES..text.len()).take(WINDOW_BYTES);
        next.step_by(CACHE_LINE).for_each(|at| prefetch(text, at));
        starts.into_iter().map(move |found| offset(0) + first + found as usize)
    };
    for at in (0..text.len()).step_by(WINDOW_BYTES).flat_map(starts_from) {
        // An earlier start in the same row has had that row tested.
        if at < offset(row) {
            continue;
        }
        while offset(row + 1) <= at {
            row += 1;
        }
        passing[row] = passes(row).into();
        row += 1;
    }
    mask.iter_mut().zip(passing).for_each(|(keep, passes)| *keep &= passes);
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{ColumnId, Expr, function};
    use ballparkdb_catalog::{DataType, Scalar};
    use proptest::collection::vec;

    proptest::proptest! {
        #![proptest_config(proptest::test_runner::Config::with_cases(3000))]
        #[test]
        fn a_search_matches_testing_each_row(rows in vec(("[abé]{0,4}", 0u8..4), 0..90), text in "[abé%%_]{0,5}", negated: bool) {
            let arguments = vec![Expr::column(ColumnId(0), DataType::Varchar), Expr::constant(Scalar::text(&text), DataType::Varchar)];
            let like = function::call("LIKE", arguments).unwrap();
            let pattern = Pattern::of(&if negated { like.negated() } else { like }).unwrap();
            let mut bytes = b"ab".to_vec();
            let mut offsets = vec![2u16];
            for (string, _) in &rows {
                bytes.extend(string.as_bytes());
                offsets.push(bytes.len() as u16);
            }
            bytes.extend(b"ba");
            let mut mask: Vec<u8> = rows.iter().map(|(_, draw)| u8::from(*draw > 0)).collect();
            let scalar: Vec<u8> = rows.iter().map(|(string, draw)| u8::from(*draw > 0 && pattern.0.matches(string.as_bytes()) != negated)).collect();
            keep_matching(&pattern, &offsets, &bytes, &mut mask);
            assert_eq!(mask, scalar);
        }
    }
}
