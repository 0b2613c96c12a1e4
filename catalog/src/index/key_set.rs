//! Which integer keys might be there, in few enough bits to stay in the cache.

use crate::storage::Buffer;
use crate::{Memory, Result};

/// A range gets a bit for each key in it while that takes at most this many for each key that is there.
const EXACT_BITS_PER_KEY: u64 = 64;
const HASHED_BITS_PER_KEY: u64 = 32;
/// So many bits fit the first-level cache, and so are free.
const FREE_BITS: u64 = 1 << 17;

/// Holds every key that was inserted. If keys are sparse it also holds a few in a hundred of the others.
#[derive(Debug)]
pub struct KeySet {
    bits: Buffer,
    /// A key's bit is its distance from `min`, times `factor`, shifted down; or the last, which stays clear.
    min: i64,
    factor: u64,
    shift: u32,
    last: u64,
}

impl KeySet {
    /// For so many keys from `min` to `max`.
    pub fn new(keys: usize, (min, max): (i64, i64), memory: &Memory) -> Result<Self> {
        let (keys, span) = (keys as u64, max.abs_diff(min));
        let (factor, shift, last) = if span < FREE_BITS.max(keys * EXACT_BITS_PER_KEY) {
            (1, 0, span + 1)
        } else {
            let bits = FREE_BITS.max(keys * HASHED_BITS_PER_KEY).next_power_of_two();
            (0x9e37_79b9_7f4a_7c15, u64::BITS - bits.ilog2(), bits)
        };
        let bits = Buffer::new((last as usize / 64 + 1) * size_of::<u64>(), memory)?;
        Ok(Self { bits, min, factor, shift, last })
    }

    #[inline(always)]
    fn bit(&self, key: i64) -> usize {
        let spread = (key.wrapping_sub(self.min) as u64).wrapping_mul(self.factor);
        (spread >> self.shift).min(self.last) as usize
    }

    #[inline]
    pub fn insert(&mut self, key: i64) {
        let bit = self.bit(key);
        self.bits.as_mut_slice::<u64>()[bit / 64] |= 1 << (bit % 64);
    }

    #[inline(always)]
    pub fn may_hold(&self, key: i64) -> bool {
        let bit = self.bit(key);
        self.bits.as_slice::<u64>()[bit / 64] >> (bit % 64) & 1 == 1
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn set_of(keys: &[i64]) -> KeySet {
        let range = (*keys.iter().min().unwrap(), *keys.iter().max().unwrap());
        let mut set = KeySet::new(keys.len(), range, &Memory::new(usize::MAX)).unwrap();
        keys.iter().for_each(|&key| set.insert(key));
        set
    }

    proptest::proptest! {
        #[test]
        fn no_key_is_lost(keys in proptest::collection::vec(proptest::num::i64::ANY, 1..50), shift in 0u32..63) {
            let keys: Vec<i64> = keys.iter().map(|key| key >> shift).collect();
            let set = set_of(&keys);
            assert!(keys.iter().all(|&key| set.may_hold(key)));
        }
    }

    #[test]
    fn dense_keys_are_held_exactly_and_sparse_ones_nearly() {
        let dense = set_of(&[-3, 0, 60]);
        let held = (-200..200).chain([i64::MIN, i64::MAX]).filter(|&key| dense.may_hold(key));
        assert_eq!(held.collect::<Vec<_>>(), [-3, 0, 60]);
        let sparse = set_of(&(0..10_000).map(|key| key * 1_000_003).collect::<Vec<_>>());
        assert!((1..100_000).filter(|&key| sparse.may_hold(key)).count() < 4000);
    }
}
