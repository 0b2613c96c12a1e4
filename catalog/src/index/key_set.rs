//! A compact set of integer keys, for semi-join filters that should stay in the CPU cache.
//!
//! If the keys are dense, the set is an exact bitmap over their range. Otherwise it is a Bloom filter with one hash
//! function, which can report a key that was never inserted, but never misses one that was.

use crate::storage::Buffer;
use crate::{Memory, Result};

/// An exact bitmap is used as long as it takes at most this many bits for each key in the set.
const EXACT_BITS_PER_KEY: u64 = 48;
/// The bits for each key in a Bloom filter, before its size is rounded up to a power of two.
const HASHED_BITS_PER_KEY: u64 = 16;
/// This many bits fit in the first-level cache, so a set may always use them, however few keys it has.
const FREE_BITS: u64 = 1 << 17;
const MOST_BITS: u64 = 1 << 31;

/// A set of integers with no false negatives. If the keys are sparse, a few percent of other keys are false positives.
#[derive(Debug)]
pub struct KeySet {
    bits: Buffer,
    /// The least key. In an exact bitmap, a key's bit is its distance from this.
    min: i64,
    /// The index of the last bit. In an exact bitmap it stays clear, and every key outside the range maps to it.
    last: u32,
    /// For a Bloom filter, the right shift that reduces a 32-bit hash to a bit's index. It is `None` for an exact
    /// bitmap.
    shift: Option<u32>,
}

impl KeySet {
    /// Makes an empty set, sized for `keys` keys. Only keys in `min..=max` may be inserted.
    pub fn new(keys: usize, (min, max): (i64, i64), memory: &Memory) -> Result<Self> {
        let keys = keys as u64;
        let span = max.abs_diff(min);
        let (shift, last) = if span < (keys * EXACT_BITS_PER_KEY).clamp(FREE_BITS, MOST_BITS) {
            (None, span as u32 + 1)
        } else {
            let bits = (keys * HASHED_BITS_PER_KEY).clamp(FREE_BITS, MOST_BITS).next_power_of_two();
            (Some(u32::BITS - bits.ilog2()), bits as u32 - 1)
        };
        Ok(Self { bits: Buffer::new(last as usize / 8 + 1, memory)?, min, last, shift })
    }

    /// Returns the index of each key's bit. Computing these first keeps the loops that touch the bitmap so short that
    /// many of their cache misses overlap.
    #[inline(always)]
    fn bits_of(&self, keys: impl ExactSizeIterator<Item = i64>) -> Vec<u32> {
        let Self { min, shift, last, .. } = *self;
        let mut bits = vec![0; keys.len()];
        let pairs = bits.iter_mut().zip(keys.map(|key| key.wrapping_sub(min) as u64));
        match shift {
            None => pairs.for_each(|(bit, offset)| *bit = offset.min(last.into()) as u32),
            Some(shift) => pairs.for_each(|(bit, offset)| {
                *bit = (offset as u32 ^ (offset >> 32) as u32).wrapping_mul(0x9e37_79b1) >> shift;
            }),
        }
        bits
    }

    pub fn insert(&mut self, keys: &[i64]) {
        let bits = self.bits_of(keys.iter().copied());
        bits.iter().for_each(|&bit| self.bits.prefetch(bit as usize / 8));
        let bytes = self.bits.as_mut_slice::<u8>();
        bits.iter().for_each(|&bit| bytes[bit as usize / 8] |= 1 << (bit % 8));
    }

    /// Returns a byte for each key: 1 if the key may be in the set, and 0 if it certainly is not.
    #[inline(always)]
    pub fn may_hold(&self, keys: impl ExactSizeIterator<Item = i64>) -> Vec<u8> {
        let bits = self.bits_of(keys);
        let bytes = self.bits.as_slice::<u8>();
        let mut held = vec![0; bits.len()];
        held.iter_mut().zip(&bits).for_each(|(held, &bit)| *held = bytes[bit as usize / 8]);
        for (held, &bit) in held.iter_mut().zip(&bits) {
            *held = (u32::from(*held) >> (bit % 8) & 1) as u8;
        }
        held
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn set_of(keys: &[i64]) -> KeySet {
        let range = (*keys.iter().min().unwrap(), *keys.iter().max().unwrap());
        let mut set = KeySet::new(keys.len(), range, &Memory::new(usize::MAX)).unwrap();
        set.insert(keys);
        set
    }

    proptest::proptest! {
        #[test]
        fn no_key_is_lost(keys in proptest::collection::vec(proptest::num::i64::ANY, 1..50), shift in 0u32..63) {
            let keys: Vec<i64> = keys.iter().map(|key| key >> shift).collect();
            let set = set_of(&keys);
            assert!(!set.may_hold(keys.into_iter()).contains(&0));
        }
    }

    #[test]
    fn dense_keys_are_held_exactly_and_sparse_ones_nearly() {
        let dense = set_of(&[-3, 0, 60]);
        let held = (-200..200)
            .chain([i64::MIN, i64::MAX])
            .filter(|&key| dense.may_hold([key].into_iter()) == [1]);
        assert_eq!(held.collect::<Vec<_>>(), [-3, 0, 60]);
        let sparse = set_of(&(0..10_000).map(|key| key * 1_000_003).collect::<Vec<_>>());
        assert!(
            (1..100_000).filter(|&key| sparse.may_hold([key].into_iter()) == [1]).count() < 7000
        );
    }
}
