//! The loops that scans spend their time in. A *mask* has a byte for each row, 1 or 0.
//!
//! Each is compiled for AVX2 and for any processor, and chosen at run time.

use ballparkdb_catalog::{Bitmap, Code};
use multiversion::multiversion;

/// The codes from `low` to `low + span`.
#[derive(Clone, Copy, Debug)]
pub struct CodeRange<C> {
    pub low: C,
    pub span: C,
}

impl<C: Code> CodeRange<C> {
    /// A code below `low` wraps past the span, so one comparison tests both ends.
    #[inline(always)]
    fn holds(self, code: C) -> bool {
        code.wrapping_sub(self.low) <= self.span
    }
}

/// Clears the mask where the code is in none of the ranges.
#[multiversion(targets("x86_64+avx2"))]
pub fn keep_in_ranges<C: Code, const N: usize>(
    codes: &[C],
    ranges: [CodeRange<C>; N],
    mask: &mut [u8],
) {
    for (keep, &code) in mask.iter_mut().zip(codes) {
        *keep &= ranges.iter().fold(0, |any, range| any | u8::from(range.holds(code)));
    }
}

/// Clears the mask where the bit, counted from `start`, is set.
pub fn clear_where_set(bits: &Bitmap, start: usize, mask: &mut [u8]) {
    let (head, rest) = mask.split_at_mut((start.wrapping_neg() % 8).min(mask.len()));
    let first_byte = start.div_ceil(8);
    let (eights, tail) = rest.as_chunks_mut::<8>();
    for (index, eight) in eights.iter_mut().enumerate() {
        // Copy the byte eight times, keep bit i in copy i, and carry it to that copy's lowest bit.
        let spread = (u64::from(!bits.byte(first_byte + index)) * LOW_BITS) & 0x8040_2010_0804_0201;
        let clear = ((spread + 0x7f * LOW_BITS) >> 7) & LOW_BITS;
        *eight = (u64::from_le_bytes(*eight) & clear).to_le_bytes();
    }
    let tail_start = start + head.len() + 8 * eights.len();
    for (bit, keep) in (start..).zip(head).chain((tail_start..).zip(tail)) {
        *keep &= u8::from(!bits.get(bit));
    }
}

const LOW_BITS: u64 = 0x0101_0101_0101_0101;

/// The rows that the mask keeps.
#[multiversion(targets("x86_64+avx2"))]
pub fn count_kept(mask: &[u8]) -> usize {
    // 128 ones fit a byte, and byte sums use the full width of a vector register.
    mask.chunks(128).map(|part| usize::from(part.iter().sum::<u8>())).sum()
}

/// The numbers of the rows that the mask keeps, in order.
#[multiversion(targets("x86_64+avx2+bmi1+popcnt"))]
pub fn kept_rows(mask: &[u8]) -> Vec<u32> {
    let mut rows = Vec::with_capacity(count_kept(mask));
    let (blocks, rest) = mask.as_chunks::<64>();
    for (index, block) in blocks.iter().enumerate() {
        // The product gathers the lowest bit of each of eight bytes into its top byte.
        let pack =
            |eight: &[u8; 8]| u64::from_le_bytes(*eight).wrapping_mul(0x0102_0408_1020_4080) >> 56;
        let eights = block.as_chunks::<8>().0.iter().enumerate();
        let mut bits = eights.fold(0, |bits, (at, eight)| bits | pack(eight) << (8 * at));
        rows.extend((0..bits.count_ones()).map(|_| {
            let row = 64 * index as u32 + bits.trailing_zeros();
            bits &= bits - 1;
            row
        }));
    }
    let first = 64 * blocks.len() as u32;
    rows.extend((first..).zip(rest).filter(|(_, keep)| **keep != 0).map(|(row, _)| row));
    rows
}

#[cfg(test)]
mod tests {
    use super::*;
    use ballparkdb_catalog::Memory;
    use proptest::collection::vec;

    proptest::proptest! {
        #[test]
        fn ranges_match_a_scalar_loop(rows in vec((0u16..400, 0u8..2), 0..300), ends: [u8; 4]) {
            let pairs = [(ends[0], ends[1]), (ends[2], ends[3])].map(|(a, b)| (a.min(b) as u16, a.max(b) as u16));
            let (codes, mut mask): (Vec<u16>, Vec<u8>) = rows.iter().copied().unzip();
            keep_in_ranges(&codes, pairs.map(|(low, high)| CodeRange { low, span: high - low }), &mut mask);
            let inside = |code| pairs.iter().any(|&(low, high)| low <= code && code <= high);
            let scalar: Vec<u8> = rows.iter().map(|&(code, keep)| keep & u8::from(inside(code))).collect();
            assert_eq!(mask, scalar);
        }

        #[test]
        fn kept_rows_match_a_scalar_loop(mask in vec(0u8..2, 0..600)) {
            let scalar: Vec<u32> = (0..mask.len() as u32).filter(|&row| mask[row as usize] == 1).collect();
            assert_eq!(count_kept(&mask), scalar.len());
            assert_eq!(kept_rows(&mask), scalar);
        }

        #[test]
        fn clearing_matches_a_scalar_loop(set in vec(0usize..200, 0..99), start in 0usize..70, mask in vec(0u8..2, 0..130)) {
            let mut bits = Bitmap::new(200, &Memory::new(1000)).unwrap();
            set.iter().for_each(|&bit| bits.set(bit));
            let scalar: Vec<u8> = (start..).zip(&mask).map(|(bit, keep)| keep & u8::from(!set.contains(&bit))).collect();
            let mut mask = mask;
            clear_where_set(&bits, start, &mut mask);
            assert_eq!(mask, scalar);
        }
    }
}
