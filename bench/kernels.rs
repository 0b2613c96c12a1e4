//! Times each vector kernel against the obvious scalar loop, on one batch that fits in the cache.
//!
//! Run it with `cargo bench --bench kernels`.

use ballparkdb_catalog::limits::BATCH_ROWS;
use ballparkdb_catalog::{Bitmap, Code, KeySet, Memory, mix};
use ballparkdb_exec::kernels::{self, CodeRange};
use divan::counter::ItemsCount;
use divan::{Bencher, black_box};
use std::collections::HashSet;

/// The percentages of the rows that a mask keeps.
const KEPT: [u64; 3] = [1, 20, 90];

fn main() {
    divan::main();
}

fn draws(below: u64) -> impl Iterator<Item = u64> {
    (0..BATCH_ROWS as u64).map(move |row| mix(below, row) % below)
}

fn codes<C: Code>(below: u64) -> Vec<C> {
    draws(below).map(|draw| C::narrow(draw.into())).collect()
}

fn mask(percent: u64) -> Vec<u8> {
    draws(100).map(|draw| u8::from(draw < percent)).collect()
}

fn time<T>(bencher: Bencher, work: impl FnMut() -> T) {
    bencher.counter(ItemsCount::new(BATCH_ROWS)).bench_local(work);
}

/// Times a kernel that clears entries of a mask. Each run gets a fresh mask that keeps every row.
fn time_on_mask(bencher: Bencher, work: impl FnMut(&mut Vec<u8>)) {
    let bencher = bencher.counter(ItemsCount::new(BATCH_ROWS));
    bencher.with_inputs(|| mask(100)).bench_local_refs(work);
}

mod ranges {
    use super::*;

    #[divan::bench(types = [u8, u16, u32, u64])]
    fn vector<C: Code>(bencher: Bencher) {
        let codes = codes::<C>(200);
        let range = CodeRange { low: C::narrow(50), span: C::narrow(99) };
        time_on_mask(bencher, |mask| kernels::keep_in_ranges(&codes, [black_box(range)], mask));
    }

    #[divan::bench(types = [u8, u16, u32, u64])]
    fn scalar<C: Code>(bencher: Bencher) {
        let codes = codes::<C>(200);
        let range = black_box(C::narrow(50)..C::narrow(150));
        time_on_mask(bencher, |mask| {
            let failing = mask.iter_mut().zip(&codes).filter(|(_, code)| !range.contains(*code));
            failing.for_each(|(keep, _)| *keep = 0);
        });
    }
}

mod key_sets {
    use super::*;

    const KEYS: u64 = 100_000;

    fn keys() -> Vec<i64> {
        (0..KEYS as i64).step_by(5).collect()
    }

    #[divan::bench]
    fn vector(bencher: Bencher) {
        let keys = keys();
        let codes = codes::<u32>(KEYS);
        let memory = Memory::new(usize::MAX);
        let mut set = KeySet::new(keys.len(), (0, KEYS as i64), &memory).expect("it has room");
        set.insert(&keys);
        time_on_mask(bencher, |mask| kernels::keep_in_set(&codes, 0, &set, mask));
    }

    #[divan::bench]
    fn scalar(bencher: Bencher) {
        let set = HashSet::<i64>::from_iter(keys());
        let codes = codes::<u32>(KEYS);
        time_on_mask(bencher, |mask| {
            for (keep, &code) in mask.iter_mut().zip(&codes) {
                *keep &= u8::from(set.contains(&code.into()));
            }
        });
    }
}

mod null_bits {
    use super::*;

    fn bits() -> Bitmap {
        let mut bits = Bitmap::new(2 * BATCH_ROWS, &Memory::new(usize::MAX)).expect("it has room");
        kernels::kept_rows(&mask(20)).into_iter().for_each(|row| bits.set(row as usize));
        bits
    }

    #[divan::bench]
    fn vector(bencher: Bencher) {
        let bits = bits();
        time_on_mask(bencher, |mask| kernels::clear_where_set(&bits, 3, mask));
    }

    #[divan::bench]
    fn scalar(bencher: Bencher) {
        let bits = bits();
        time_on_mask(bencher, |mask| {
            mask.iter_mut().zip(3..).for_each(|(keep, bit)| *keep &= u8::from(!bits.get(bit)));
        });
    }
}

mod kept_rows {
    use super::*;

    #[divan::bench(args = KEPT)]
    fn vector(bencher: Bencher, percent: u64) {
        let mask = mask(percent);
        time(bencher, || kernels::kept_rows(black_box(&mask)));
    }

    #[divan::bench(args = KEPT)]
    fn scalar(bencher: Bencher, percent: u64) {
        let mask = mask(percent);
        let kept = || (0u32..).zip(black_box(&mask)).filter(|(_, keep)| **keep != 0);
        time(bencher, || kept().map(|(row, _)| row).collect::<Vec<_>>());
    }
}

mod checked_sums {
    use super::*;

    fn values() -> Vec<i64> {
        draws(1 << 30).map(|draw| draw as i64).collect()
    }

    #[divan::bench]
    fn vector(bencher: Bencher) {
        let a = values();
        let b = values();
        time(bencher, || {
            let reach = kernels::magnitude(black_box(&a)) + kernels::magnitude(black_box(&b));
            (reach <= i64::MAX.into()).then(|| kernels::zip_unchecked(&a, &b, i64::wrapping_add))
        });
    }

    #[divan::bench]
    fn scalar(bencher: Bencher) {
        let a = values();
        let b = values();
        let sums = || black_box(&a).iter().zip(&b).map(|(a, b)| a.checked_add(*b));
        time(bencher, || sums().collect::<Option<Vec<_>>>());
    }
}
