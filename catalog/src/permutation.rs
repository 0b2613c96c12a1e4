//! Pseudo-random permutations that are computed from a key, and need no lookup table.
//!
//! A segment shuffles its rows with a [`Permutation`]. Any one element can be mapped in either direction in constant
//! expected time, so a row's load order can be recovered from its stored position without storing anything.
//!
//! The construction is a Feistel network with cycle walking. The network permutes the integers below a power of two,
//! and is applied repeatedly until the result falls in the wanted range. Database files depend on the exact mapping, so
//! any change to it needs a new `SHUFFLE_VERSION` in `log/header.rs`.

/// Hashes two values into one whose bits are well spread. It is used to derive shuffle keys and seeds from others.
#[inline]
pub fn mix(a: u64, b: u64) -> u64 {
    let avalanche = |x: u64| {
        let x = (x ^ (x >> 32)).wrapping_mul(0xd6e8_feb8_6659_fd93);
        let x = (x ^ (x >> 32)).wrapping_mul(0xd6e8_feb8_6659_fd93);
        x ^ (x >> 32)
    };
    avalanche(avalanche(a ^ 0x9e37_79b9_7f4a_7c15).wrapping_add(b))
}

/// The number of pairs of Feistel rounds. The textbook's two pairs do not mix well enough when each half has only a few
/// bits.
const ROUND_PAIRS: u64 = 3;

/// A pseudo-random bijection on `0..len`, determined by `len` and a key.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Permutation {
    len: u64,
    key: u64,
    low_bits: u32,
    high_bits: u32,
}

/// Runs all the rounds on each value. AVX-512 has the 64-bit multiplication that they need.
#[multiversion::multiversion(targets("x86_64+avx512bw+avx512vl+avx512dq"))]
fn forward_halves(permutation: &Permutation, halves: &mut [[u64; 2]]) {
    for pair in 0..ROUND_PAIRS {
        for [high, low] in halves.iter_mut() {
            permutation.forward_pair(pair, high, low);
        }
    }
}

impl Permutation {
    pub fn new(len: u64, key: u64) -> Self {
        let bits = (u64::BITS - len.saturating_sub(1).leading_zeros()).max(6);
        Self { len, key: mix(key, len), low_bits: bits / 2, high_bits: bits - bits / 2 }
    }

    /// The Feistel round function, which hashes one half of a value to `bits` bits.
    #[inline]
    fn scramble(&self, half: u64, round: u64, bits: u32) -> u64 {
        let keyed = (half ^ self.key).wrapping_add(round << 40);
        let x = keyed.wrapping_mul(0x9e37_79b9_7f4a_7c15);
        (x ^ (x >> 32)).wrapping_mul(0xd6e8_feb8_6659_fd93) >> (64 - bits)
    }

    /// Cycle walking: applies `rounds` to the value's two halves again and again, until the result is below `len`.
    #[inline]
    fn walk(&self, mut value: u64, rounds: impl Fn(&mut u64, &mut u64)) -> u64 {
        debug_assert!(value < self.len);
        loop {
            let mut high = value >> self.low_bits;
            let mut low = value & ((1 << self.low_bits) - 1);
            rounds(&mut high, &mut low);
            value = high << self.low_bits | low;
            if value < self.len {
                return value;
            }
        }
    }

    #[inline]
    fn forward_pair(&self, pair: u64, high: &mut u64, low: &mut u64) {
        *high ^= self.scramble(*low, 2 * pair, self.high_bits);
        *low ^= self.scramble(*high, 2 * pair + 1, self.low_bits);
    }

    /// Returns the position to which the permutation sends `index`.
    #[inline]
    pub fn forward(&self, index: u64) -> u64 {
        self.walk(index, |high, low| {
            (0..ROUND_PAIRS).for_each(|pair| self.forward_pair(pair, high, low))
        })
    }

    /// Replaces each index with its [`Self::forward`] position. This is faster than a call for each, because no branch
    /// depends on a result, so the processor can work on many indices at once.
    pub fn forward_all(&self, indices: &mut [u32]) {
        let mut walking: Vec<u32> = (0..indices.len() as u32).collect();
        while !walking.is_empty() {
            let mut halves: Vec<[u64; 2]> = walking
                .iter()
                .map(|&at| u64::from(indices[at as usize]))
                .map(|index| [index >> self.low_bits, index & ((1 << self.low_bits) - 1)])
                .collect();
            forward_halves(self, &mut halves);
            let mut left = 0;
            for (place, [high, low]) in halves.into_iter().enumerate() {
                let at = walking[place];
                let value = high << self.low_bits | low;
                indices[at as usize] = value as u32;
                walking[left] = at;
                left += usize::from(value >= self.len);
            }
            walking.truncate(left);
        }
    }

    /// Returns the [`Self::forward`] position of each index in a range.
    pub fn forward_range(&self, indices: std::ops::Range<u64>) -> Vec<u64> {
        if self.len > u64::from(u32::MAX) {
            return indices.map(|index| self.forward(index)).collect();
        }
        let mut places: Vec<u32> = (indices.start as u32..indices.end as u32).collect();
        self.forward_all(&mut places);
        places.into_iter().map(u64::from).collect()
    }

    /// Returns the index that the permutation sends to `place`.
    #[inline]
    pub fn inverse(&self, place: u64) -> u64 {
        self.walk(place, |high, low| {
            for pair in (0..ROUND_PAIRS).rev() {
                *low ^= self.scramble(*high, 2 * pair + 1, self.low_bits);
                *high ^= self.scramble(*low, 2 * pair, self.high_bits);
            }
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    proptest::proptest! {
        #[test]
        fn inverse_undoes_forward(len in 1u64..3000, key: u64) {
            let shuffle = Permutation::new(len, key);
            let mut all: Vec<u32> = (0..len as u32).collect();
            shuffle.forward_all(&mut all);
            for index in 0..len {
                let place = shuffle.forward(index);
                assert_eq!(place, u64::from(all[index as usize]));
                assert!(place < len);
                assert_eq!(shuffle.inverse(place), index);
            }
        }
    }

    /// A prefix must vary like a simple random sample, on sorted and on periodic data.
    #[test]
    fn a_prefix_has_the_hypergeometric_variance() {
        let patterns: [fn(u64, u64) -> bool; 3] =
            [|row, len| row < len / 2, |row, _| row % 2 == 0, |row, _| row % 64 < 32];
        for (len, drawn) in [(128u64, 32u64), (10_240, 1024), (1 << 20, 1024)] {
            for hit in patterns {
                let squared_error = |key| {
                    let shuffle = Permutation::new(len, key);
                    let hits = (0..drawn).filter(|&i| hit(shuffle.inverse(i), len)).count();
                    (hits as f64 - drawn as f64 / 2.0).powi(2)
                };
                let variance = (0..2000).map(squared_error).sum::<f64>() / 2000.0;
                let expected = drawn as f64 / 4.0 * (len - drawn) as f64 / (len - 1) as f64;
                // The ratio's standard deviation is sqrt(2 / 2000), or 0.032.
                assert!((variance / expected - 1.0).abs() < 0.12, "{len}: {variance} {expected}");
            }
        }
    }
}
