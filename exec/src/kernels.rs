//! The inner loops that scans spend their time in.
//!
//! Most work on a *mask*, which has one byte for each row: 1 if the row still passes, and 0 if not. The loops
//! are written in safe code for the compiler to vectorise. Each is compiled for AVX2 and for any
//! processor, and some also for AVX-512; the version is chosen at run time. The tests compare each with a plain scalar loop.

use ballparkdb_catalog::{Bitmap, Code, KeySet};
use multiversion::multiversion;

/// The codes from `low` to `low + span`, inclusive.
#[derive(Clone, Copy, Debug)]
pub struct CodeRange<C> {
    pub low: C,
    pub span: C,
}

impl<C: Code> CodeRange<C> {
    /// Tests whether the code is in the range. A code below `low` wraps round to above `span`, so one
    /// comparison tests both ends.
    #[inline(always)]
    fn holds(self, code: C) -> bool {
        code.wrapping_sub(self.low) <= self.span
    }
}

/// Clears the mask for each row whose code is in none of the ranges.
#[multiversion(targets("x86_64+avx512bw+avx512vl+avx512dq", "x86_64+avx2"))]
pub fn keep_in_ranges<C: Code, const N: usize>(
    codes: &[C],
    ranges: [CodeRange<C>; N],
    mask: &mut [u8],
) {
    for (keep, &code) in mask.iter_mut().zip(codes) {
        *keep &= ranges.iter().fold(0, |any, range| any | u8::from(range.holds(code)));
    }
}

/// Clears the mask for each row whose value, `base` plus its code, is certainly not one of the keys.
#[multiversion(targets("x86_64+avx2+bmi1+bmi2+popcnt"))]
pub fn keep_in_set<C: Code>(codes: &[C], base: i64, keys: &KeySet, mask: &mut [u8]) {
    let key = |code: C| base.wrapping_add(code.widen() as i64);
    // While most rows still pass, testing them all is cheaper than listing those that do.
    let kept = count_kept(mask);
    if kept == 0 {
        return;
    }
    if let Some(test) = keys.quick_test() {
        if 3 * kept > mask.len() {
            mask.iter_mut().zip(codes).for_each(|(keep, &code)| *keep &= test(key(code)));
        } else {
            kept_rows(mask)
                .iter()
                .for_each(|&row| mask[row as usize] = test(key(codes[row as usize])));
        }
    } else if 4 * kept > 3 * mask.len() {
        let held = keys.may_hold(codes.iter().map(|&code| key(code)));
        mask.iter_mut().zip(held).for_each(|(keep, held)| *keep &= held);
    } else {
        let rows = kept_rows(mask);
        let held = keys.may_hold(rows.iter().map(|&row| key(codes[row as usize])));
        rows.iter().zip(held).for_each(|(&row, held)| mask[row as usize] = held);
    }
}

/// Returns a power of two that no value's magnitude exceeds, and that is at most twice the largest.
#[multiversion(targets("x86_64+avx512bw+avx512vl+avx512dq", "x86_64+avx2"))]
pub fn magnitude(values: &[i64]) -> i128 {
    let bits = values.iter().fold(0, |bits, value| bits | (value ^ (value >> 63)));
    1 << (i64::BITS - bits.leading_zeros())
}

/// Applies an operation that cannot fail to each pair of values. Either side may be a single value, which holds
/// for every row.
#[multiversion(targets("x86_64+avx512bw+avx512vl+avx512dq", "x86_64+avx2"))]
pub fn zip_unchecked<A: Copy, R: Copy + Default, F: Fn(A, A) -> R>(
    a: &[A],
    b: &[A],
    f: F,
) -> Vec<R> {
    let mut out = vec![R::default(); if a.len() == 1 { b.len() } else { a.len() }];
    match (a, b) {
        (_, &[b]) => out.iter_mut().zip(a).for_each(|(out, &a)| *out = f(a, b)),
        (&[a], _) => out.iter_mut().zip(b).for_each(|(out, &b)| *out = f(a, b)),
        _ => out.iter_mut().zip(a.iter().zip(b)).for_each(|(out, (&a, &b))| *out = f(a, b)),
    }
    out
}

/// Clears the mask for each row whose bit is set. The first row's bit is at index `start`.
#[multiversion(targets("x86_64+avx2+bmi1+bmi2+popcnt"))]
pub fn clear_where_set(bits: &Bitmap, start: usize, mask: &mut [u8]) {
    let (blocks, rest) = mask.as_chunks_mut::<64>();
    for (index, block) in blocks.iter_mut().enumerate() {
        let clear = (!bits.word_from(start + 64 * index)).to_le_bytes();
        for (eight, byte) in block.as_chunks_mut::<8>().0.iter_mut().zip(clear) {
            *eight = (u64::from_le_bytes(*eight) & SPREAD[usize::from(byte)]).to_le_bytes();
        }
    }
    let mut set = bits.word_from(start + 64 * blocks.len()) & !(u64::MAX << rest.len());
    while set != 0 {
        rest[set.trailing_zeros() as usize] = 0;
        set &= set - 1;
    }
}

/// For each value of a byte, its eight bits spread out as eight bytes of a mask.
static SPREAD: [u64; 256] = BYTE_TABLES.0;
/// For each value of a byte, the positions of its set bits, in order.
static SET_PLACES: [[u8; 8]; 256] = BYTE_TABLES.1;
const BYTE_TABLES: ([u64; 256], [[u8; 8]; 256]) = {
    let mut spread = [0u64; 256];
    let mut places = [[0; 8]; 256];
    let mut at = 0;
    while at < 256 * 8 {
        let byte = at / 8;
        let bit = at % 8;
        if byte >> bit & 1 == 1 {
            places[byte][spread[byte].count_ones() as usize] = bit as u8;
            spread[byte] |= 1 << (8 * bit);
        }
        at += 1;
    }
    (spread, places)
};

/// Packs eight bytes of a mask into the eight bits of one byte. The multiplication gathers each byte's lowest
/// bit in the product's top byte.
#[inline(always)]
fn pack(eight: &[u8; 8]) -> u64 {
    u64::from_le_bytes(*eight).wrapping_mul(0x0102_0408_1020_4080) >> 56
}

/// Returns, in order, the offsets in the text at which the needle may start, because four of its bytes are in their
/// places. The needle must not be empty. A search that tests two bytes, as `memchr` does, stops too often in prose.
#[multiversion(targets("x86_64+avx512bw+avx512vl+avx512dq", "x86_64+avx2"))]
pub fn likely_starts(text: &[u8], needle: &[u8]) -> Vec<u32> {
    let last = needle.len() - 1;
    let count = text.len().saturating_sub(last);
    let places = [0, last / 3, last - last / 3, last];
    let [w, x, y, z] = places.map(|place| needle[place]);
    let [a, b, c, d] = places.map(|place| text.get(place..place + count).unwrap_or_default());
    let mut mask = vec![0; count];
    for ((((keep, a), b), c), d) in mask.iter_mut().zip(a).zip(b).zip(c).zip(d) {
        *keep = u8::from((a ^ w) | (b ^ x) | (c ^ y) | (d ^ z) == 0);
    }
    let mut starts = Vec::new();
    let (blocks, rest) = mask.as_chunks::<64>();
    // The blocks that have a start are listed first, as a branch on each would often be mispredicted.
    let mut listed = vec![0; blocks.len() + 1];
    let mut found = 0;
    for (at, block) in (0u32..).zip(blocks) {
        listed[found] = at;
        found += usize::from(*block != [0; 64]);
    }
    for &at in &listed[..found] {
        let eights = blocks[at as usize].as_chunks::<8>().0.iter().enumerate();
        let mut bits = eights.fold(0, |bits, (at, eight)| bits | pack(eight) << (8 * at));
        while bits != 0 {
            starts.push(64 * at + bits.trailing_zeros());
            bits &= bits - 1;
        }
    }
    let late = (64 * blocks.len() as u32..).zip(rest);
    starts.extend(late.filter(|(_, keep)| **keep != 0).map(|(at, _)| at));
    starts
}

/// Counts the rows that the mask keeps.
#[multiversion(targets("x86_64+avx512bw+avx512vl+avx512dq", "x86_64+avx2"))]
pub fn count_kept(mask: &[u8]) -> usize {
    // A sum of 128 ones fits in a byte, and summing in bytes uses the full width of a vector register.
    mask.chunks(128).map(|part| usize::from(part.iter().sum::<u8>())).sum()
}

/// Returns the indexes of the rows that the mask keeps, in order. This is a selection vector.
#[multiversion(targets("x86_64+avx2+bmi1+bmi2+popcnt"))]
pub fn kept_rows(mask: &[u8]) -> Vec<u32> {
    /// If the mask keeps under one row in this many, visiting each kept row is faster than visiting every group
    /// of eight.
    const SPARSE: usize = 12;
    // To avoid branches, the loops write four or eight entries at a time, and then advance past only the valid
    // ones. So the list has room for eight more.
    let count = count_kept(mask);
    let mut rows = vec![0; count + 8];
    let mut found = 0;
    let (blocks, _) = mask.as_chunks::<64>();
    for (first, block) in (0u32..).step_by(64).zip(blocks) {
        let eights = block.as_chunks::<8>().0.iter().enumerate();
        if count * SPARSE > mask.len() {
            for (at, eight) in eights {
                let byte = pack(eight) as usize;
                let first = first + 8 * at as u32;
                let places = SET_PLACES[byte].map(|place| first + u32::from(place));
                rows[found..found + 8].copy_from_slice(&places);
                found += byte.count_ones() as usize;
            }
        } else {
            let mut bits = eights.fold(0, |bits, (at, eight)| bits | pack(eight) << (8 * at));
            let end = found + bits.count_ones() as usize;
            loop {
                for row in &mut rows[found..found + 4] {
                    *row = first + bits.trailing_zeros();
                    bits &= bits.wrapping_sub(1);
                }
                found += 4;
                if bits == 0 {
                    break;
                }
            }
            found = end;
        }
    }
    for (row, &keep) in mask.iter().enumerate().skip(64 * blocks.len()) {
        rows[found] = row as u32;
        found += usize::from(keep);
    }
    rows.truncate(count);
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
        fn kept_rows_match_a_scalar_loop(draws in vec(0u8..100, 0..600), percent in 0u8..=100) {
            let mask: Vec<u8> = draws.iter().map(|&draw| u8::from(draw < percent)).collect();
            let scalar: Vec<u32> = (0..mask.len() as u32).filter(|&row| mask[row as usize] == 1).collect();
            assert_eq!(count_kept(&mask), scalar.len());
            assert_eq!(kept_rows(&mask), scalar);
        }

        #[test]
        fn key_sets_match_a_scalar_loop(rows in vec((0u16..60, 0u8..100), 0..300), percent in 0u8..=100, keys in vec(0i64..40, 0..20)) {
            let mut set = KeySet::new(keys.len(), (0, 39), &Memory::new(1000)).unwrap();
            set.insert(&keys);
            let (codes, mut mask): (Vec<u16>, Vec<u8>) = rows.iter().map(|&(code, draw)| (code, u8::from(draw < percent))).unzip();
            let scalar: Vec<u8> = codes.iter().zip(&mask).map(|(&code, keep)| keep & u8::from(keys.contains(&(i64::from(code) - 10)))).collect();
            keep_in_set(&codes, -10, &set, &mut mask);
            assert_eq!(mask, scalar);
        }

        #[test]
        fn magnitudes_match_a_scalar_loop(values in vec(proptest::num::i64::ANY, 0..40), shift in 0u32..64) {
            let values: Vec<i64> = values.iter().map(|value| value >> shift).collect();
            let largest = values.iter().map(|&value| i128::from(value).abs()).max().unwrap_or(0);
            assert!((largest..=(2 * largest).max(1)).contains(&magnitude(&values)));
        }

        #[test]
        fn zipping_matches_a_scalar_loop(pairs in vec((-99i64..99, -99i64..99), 1..70)) {
            let (a, b): (Vec<i64>, Vec<i64>) = pairs.iter().copied().unzip();
            for (a, b) in [(&a[..], &b[..]), (&a[..1], &b[..]), (&a[..], &b[..1])] {
                let scalar: Vec<i64> = (0..pairs.len()).map(|row| a[row % a.len()] - b[row % b.len()]).collect();
                assert_eq!(zip_unchecked(a, b, |a, b| a - b), scalar);
            }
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
