//! Rounds timestamps down to buckets of one fixed length, which `date_trunc` and `time_bucket` mostly ask for.
//!
//! Processors have no vector instruction that divides integers. The kernel therefore finds each remainder in floats,
//! where it can multiply by the width's reciprocal, and where whole numbers of up to 53 bits are still exact.

use super::rowwise::Timestamp;
use crate::expr::map::map1;
use ballparkdb_catalog::{Data, MICROS_PER_DAY, Vector};
use multiversion::multiversion;

/// The vector kernel takes the 2^52 microseconds from about this time on, which are the years 1960 to 2100.
const WINDOW_START: i64 = -3653 * MICROS_PER_DAY;
const WINDOW_BITS: u32 = f64::MANTISSA_DIGITS - 1;
/// The floats from this one to its double are the whole numbers, and their low bits count up from it.
const WHOLE: f64 = (1u64 << WINDOW_BITS) as f64;
/// Wider buckets than a year or so would move the window's start too far, as it must be the start of a bucket.
const WIDEST: i64 = 1 << 45;

/// Returns the start of each timestamp's bucket, where one bucket starts at `origin`. An infinite timestamp stays as
/// it is. Returns `None` if the width is not positive, or if some start is out of range.
pub(super) fn starts(times: &Vector, width: i64, origin: i64) -> Option<Vector> {
    let phase = origin.checked_rem_euclid(width).filter(|_| width > 0)?;
    if width <= WIDEST {
        let first = WINDOW_START - (WINDOW_START - phase).rem_euclid(width);
        if let Some(starts) = starts_in_window(times.ints(), width, first) {
            return Some(Vector { data: Data::Int(starts), nulls: times.nulls.clone() });
        }
    }
    let start = |at: i64| at.checked_sub((at.rem_euclid(width) - phase).rem_euclid(width));
    map1(times, |at| Timestamp(at).finite().map_or(Some(at), start)).ok()
}

/// Rounds times down to `first` plus a multiple of `width`. Returns `None` if any is outside the window from `first`.
#[multiversion(targets("x86_64+avx2"))]
fn starts_in_window(times: &[i64], width: i64, first: i64) -> Option<Vec<i64>> {
    let width = width as f64;
    let reciprocal = 1.0 / width;
    let mut starts = vec![0; times.len()];
    let mut all_bits = 0;
    for (start, &at) in starts.iter_mut().zip(times) {
        let offset = at.wrapping_sub(first) as u64;
        all_bits |= offset;
        let offset = f64::from_bits(offset | WHOLE.to_bits()) - WHOLE;
        // This is the nearest boundary and not the one before, so the reciprocal's rounding cannot put it a whole
        // bucket away.
        let nearest = (offset * reciprocal + WHOLE) - WHOLE;
        let past = offset - nearest * width;
        let past = past + if past < 0.0 { width } else { 0.0 };
        *start = at.wrapping_sub(((past + WHOLE).to_bits() ^ WHOLE.to_bits()) as i64);
    }
    (all_bits >> WINDOW_BITS == 0).then_some(starts)
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::collection::vec;
    use proptest::prelude::*;

    proptest! {
        #[test]
        fn starts_match_a_scalar_loop(
            times in vec(prop_oneof![30 => WINDOW_START..WINDOW_START + (1 << WINDOW_BITS), 1 => -1i64 << 60..1 << 60], 1..12),
            width in (0..50u32).prop_flat_map(|bits| 1i64..=1 << bits),
            origin in -1i64 << 60..1 << 60,
        ) {
            let scalar = |at: i64| at - (at - origin).rem_euclid(width);
            // Rounding errors would show on either side of a boundary.
            let times: Vec<i64> = times.iter().flat_map(|&at| [at, scalar(at), scalar(at) - 1]).collect();
            let expected: Vec<i64> = times.iter().copied().map(scalar).collect();
            assert_eq!(starts(&Data::Int(times).into(), width, origin).unwrap().ints(), expected);
        }
    }

    #[test]
    fn an_infinite_timestamp_stays_and_a_bad_width_is_refused() {
        let endless = ballparkdb_catalog::ENDLESS_MICROS;
        let times = Data::Int(vec![endless, -endless, 17]).into();
        assert_eq!(starts(&times, 10, 0).unwrap().ints(), [endless, -endless, 10]);
        assert!(starts(&times, 0, 0).is_none() && starts(&times, -10, 0).is_none());
    }
}
