//! An outlier index: the few rows of a segment whose values lie far beyond the rest of a column.
//!
//! An estimate can read these rows exactly, as a take-all stratum, and sample the others within a much narrower range,
//! which needs fewer rows. The list only saves time. If it is incomplete or missing, intervals are still valid.
//!
//! To find outliers without sorting the column, a sample of the segment gives the median and a threshold near each end.
//! One pass then collects the rows beyond a threshold, and only those are sorted.

use super::{Code, Column, Domain, Values};
use crate::limits::{BATCH_ROWS, FEWEST_OUTLIERS, ROWS_PER_OUTLIER};
use crate::{Result, Runner, with_codes};

/// The number of rows from which the median and the thresholds are estimated. They are the segment's first rows, which
/// are a random sample because the segment is shuffled.
const SURVEYED_ROWS: usize = 4096;
const ROWS_PER_STEP: usize = 16 * BATCH_ROWS;

/// The outliers at one end are listed only if setting them aside shrinks that end's distance from the median to less
/// than this fraction.
const NARROWING: f64 = 0.75;

/// A column's outliers. Each array has the low end and then the high end. NULLs and non-finite values are ignored.
#[derive(Debug)]
pub struct Outliers {
    /// The least and greatest ordinals of the rows that are not listed.
    pub inner: [i128; 2],
    /// The positions of the listed rows, the most extreme first.
    pub positions: [Vec<u32>; 2],
}

impl Outliers {
    /// Finds the outliers of a shuffled segment's column. Returns `None` if it is not numeric, or has none worth
    /// listing.
    pub(super) async fn of(
        column: &Column,
        rows: usize,
        runner: &impl Runner,
    ) -> Result<Option<Box<Self>>> {
        let (Values::Numbers { domain, base, codes }, Some((min, max))) =
            (&column.values, column.finite_extent())
        else {
            return Ok(None);
        };
        let ordinal = |position: usize| base.wrapping_add_unsigned(codes.get(position));
        let surveyed = rows.min(SURVEYED_ROWS);
        let is_finite = |&at: &usize| !column.is_null(at) && (min..=max).contains(&ordinal(at));
        let mut first: Vec<i128> = (0..surveyed).filter(is_finite).map(ordinal).collect();
        let most = FEWEST_OUTLIERS.max(rows / ROWS_PER_OUTLIER);
        if first.len() < 4 * FEWEST_OUTLIERS {
            return Ok(None);
        }
        // A threshold is placed so that about four times as many rows lie beyond it as the list can hold. Sampling
        // error then seldom leaves too few candidates to fill the list.
        let count = first.len();
        let depth = (4 * most * surveyed / rows).min(count / 4);
        let mut nth = |rank: usize| *first.select_nth_unstable(rank).1;
        let median = nth(count / 2);
        let thresholds = [nth(depth), nth(count - 1 - depth)];
        let narrows = |inner: i128, end: i128| {
            let distance = |ordinal| (number(*domain, ordinal) - number(*domain, median)).abs();
            distance(inner) < NARROWING * distance(end)
        };
        let mut found = Self { inner: [min, max], positions: Default::default() };
        for (threshold, end) in thresholds.into_iter().zip([min, max]) {
            if !narrows(threshold, end) {
                continue;
            }
            let is_high = end > threshold;
            let code = threshold.abs_diff(*base);
            let mut beyond = Vec::new();
            for start in (0..rows).step_by(ROWS_PER_STEP) {
                runner.pause().await?;
                let some = start..rows.min(start + ROWS_PER_STEP);
                with_codes!(codes, codes => find_beyond(&codes[some], start, code, is_high, &mut beyond));
            }
            beyond.retain(is_finite);
            let excess = |at: usize| ordinal(at).abs_diff(threshold);
            beyond.sort_by_key(|&at| std::cmp::Reverse(excess(at)));
            let inner = beyond.get(most).map_or(threshold, |&at| ordinal(at));
            if narrows(inner, end) {
                found.inner[usize::from(is_high)] = inner;
                let listed = beyond.iter().take(most).filter(|&&at| ordinal(at) != inner);
                found.positions[usize::from(is_high)].extend(listed.map(|&at| at as u32));
            }
        }
        Ok(found.positions.iter().any(|listed| !listed.is_empty()).then(|| found.into()))
    }
}

fn number(domain: Domain, ordinal: i128) -> f64 {
    match domain {
        Domain::Single | Domain::Double => domain.float_value(ordinal as i64),
        _ => ordinal as f64,
    }
}

/// Appends to `out` the positions of the codes that lie strictly above `code`, or strictly below it if `above` is
/// false. `start` is the position of the first of `codes`.
fn find_beyond<C: Code>(codes: &[C], start: usize, code: u128, above: bool, out: &mut Vec<usize>) {
    let code = C::narrow(code);
    let is_beyond = |other: &C| if above { *other > code } else { *other < code };
    out.extend((start..).zip(codes).filter(|(_, other)| is_beyond(other)).map(|(at, _)| at));
}
