//! The loops that add a batch's terms, and their products, to the slots of its groups.
//!
//! A term with a single value stands for that value in every row, as a count's weight of 1 does.

use super::measures::{Measures, sum_of, sum_of_products};
use crate::Few;
use crate::expr::map::zip;
use multiversion::multiversion;

/// Consecutive rows of one group add to this many separate accumulators, so that no addition waits for the last.
const BANKS: usize = 4;

/// Adds each row's `lanes` to the accumulator of its place, in one pass. Each place has `banks` accumulators, which must
/// be a power of two.
#[multiversion(targets("x86_64+avx2"))]
fn scatter<const N: usize, I: Iterator<Item = [f64; N]>>(
    places: &[u32],
    lanes: I,
    banks: usize,
    sums: &mut [[f64; N]],
) {
    for (row, (&place, own)) in places.iter().zip(lanes).enumerate() {
        let all = &mut sums[place as usize * banks + (row & (banks - 1))];
        *all = std::array::from_fn(|lane| all[lane] + own[lane]);
    }
}

/// Returns the lane that holds the product of two varying terms, which are numbered from 1. Term 0 is the constant 1.
fn lane_of(a: usize, b: usize) -> usize {
    a.max(b) * (a.max(b) + 1) / 2 + a.min(b)
}

/// As [`add_sums`], given the products of each row's varying terms in the order of [`lane_of`]. Every slot is one of
/// those products times a constant, so a mean takes one addition of a vector for each row, and not five passes.
fn add_lanes<const N: usize>(
    measures: &Measures,
    slots: &mut [f64],
    places: &[u32],
    terms: &[Vec<f64>],
    lanes: impl Iterator<Item = [f64; N]>,
) {
    let groups = slots.len() / measures.slots();
    let banks = if places.len() >= BANKS * BANKS * groups { BANKS } else { 1 };
    let mut sums = vec![[0.0; N]; groups * banks];
    scatter(places, lanes, banks, &mut sums);

    let mut varying = 0;
    let factor = |term: &Vec<f64>| match term[..] {
        [each] => (0, each),
        _ => {
            varying += 1;
            (varying, 1.0)
        }
    };
    let factors: Few<(usize, f64), 8> = terms.iter().map(factor).collect();
    let alone = factors.iter().map(|&(own, each)| (lane_of(own, 0), each));
    let paired = measures
        .pairs
        .iter()
        .map(|&(a, b)| (lane_of(factors[a].0, factors[b].0), factors[a].1 * factors[b].1));
    let sources: Few<(usize, f64), 16> = alone.chain(paired).collect();
    for (slots, banks) in slots.chunks_mut(measures.slots()).zip(sums.chunks(banks)) {
        let total: [f64; N] = std::array::from_fn(|lane| banks.iter().map(|bank| bank[lane]).sum());
        // A group with no row in the batch is skipped, as zero times an infinite constant would be NaN.
        if total[0] > 0.0 {
            slots
                .iter_mut()
                .zip(&sources)
                .for_each(|(slot, &(lane, factor))| *slot += factor * total[lane]);
        }
    }
}

/// Adds sampled rows that all belong to one group to that group's slots.
fn add_to_group(measures: &Measures, slots: &mut [f64], rows: usize, terms: &[&[f64]]) {
    let products = measures.pairs.iter().map(|&(a, b)| sum_of_products(terms[a], terms[b], rows));
    let sums = terms.iter().map(|term| sum_of(term, rows)).chain(products);
    slots.iter_mut().zip(sums).for_each(|(slot, sum)| *slot += sum);
}

/// As [`add_sums`], but first gathers each group's rows. Their sums can then be vectorised, whereas adding row by row
/// makes each addition wait for the last.
fn add_by_runs(measures: &Measures, slots: &mut [f64], places: &[u32], terms: &[Vec<f64>]) {
    let mut rows_of = vec![Vec::new(); slots.len() / measures.slots()];
    (0u32..).zip(places).for_each(|(row, &place)| rows_of[place as usize].push(row));
    let mut own = vec![Vec::new(); terms.len()];
    for (slots, rows) in slots.chunks_mut(measures.slots()).zip(rows_of) {
        if rows.is_empty() {
            continue;
        }
        for (own, term) in own.iter_mut().zip(terms) {
            own.clear();
            match term[..] {
                [each] => own.push(each),
                _ => own.extend(rows.iter().map(|&row| term[row as usize])),
            }
        }
        add_to_group(
            measures,
            slots,
            rows.len(),
            &own.iter().map(Vec::as_slice).collect::<Vec<_>>(),
        );
    }
}

/// Adds each row's terms, and their products, to the slots of the group at the row's place. Each row must be a sampled
/// row's complete total for that group.
pub fn add_sums(
    measures: &Measures,
    slots: &mut [f64],
    rows: usize,
    places: Option<&[u32]>,
    terms: &[Vec<f64>],
) {
    /// Gathering by group pays when the average group has at least this many rows in the batch.
    const LONG_RUN: usize = 64;
    /// It also needs at least this many sums for each row.
    const MANY_SUMS: usize = 4;
    let groups = slots.len() / measures.slots();
    let Some(places) = places.filter(|_| groups > 1) else {
        let terms: Few<&[f64]> = terms.iter().map(Vec::as_slice).collect();
        return add_to_group(measures, slots, rows, &terms);
    };
    let varying: Few<&[f64], 4> =
        terms.iter().map(Vec::as_slice).filter(|term| term.len() > 1).collect();
    match varying[..] {
        _ if rows < 2 * groups => {}
        [] => return add_lanes(measures, slots, places, terms, std::iter::repeat_n([1.0], rows)),
        [x] => {
            return add_lanes(
                measures,
                slots,
                places,
                terms,
                x.iter().map(|&x| [1.0, x, x * x, 0.0]),
            );
        }
        [x, y] => {
            let lanes = x.iter().zip(y).map(|(&x, &y)| [1.0, x, x * x, y, x * y, y * y, 0.0, 0.0]);
            return add_lanes(measures, slots, places, terms, lanes);
        }
        _ => {}
    }
    if rows >= LONG_RUN * groups && measures.sums() >= MANY_SUMS {
        return add_by_runs(measures, slots, places, terms);
    }
    let width = measures.slots();
    let mut add = |slot: usize, values: &[f64]| match *values {
        [each] => places.iter().for_each(|&place| slots[place as usize * width + slot] += each),
        _ => places
            .iter()
            .zip(values)
            .for_each(|(&place, value)| slots[place as usize * width + slot] += value),
    };
    terms.iter().enumerate().for_each(|(slot, values)| add(slot, values));
    for (slot, &(a, b)) in (measures.terms..).zip(&measures.pairs) {
        add(slot, &zip(&terms[a], &terms[b], |a, b| a * b));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_kernel_gives_the_sums_of_the_plain_loop() {
        for (rows, groups, varying) in
            [(300, 3, 0), (300, 3, 1), (300, 90, 2), (300, 2, 3), (9, 7, 2)]
        {
            let terms: Vec<Vec<f64>> = (0..4)
                .map(|term| {
                    (0..if (1..=varying).contains(&term) { rows } else { 1 })
                        .map(|row| f64::from((row * 7 + term * 3) % 11 + 1))
                        .collect()
                })
                .collect();
            let pairs: Vec<_> = (0..4).flat_map(|a| (a..4).map(move |b| (a, b))).collect();
            let measures = Measures { terms: 4, pairs, ..Measures::default() };
            let places: Vec<u32> = (0..rows as u32).map(|row| row * row % groups).collect();

            let mut expected = vec![1.0; groups as usize * measures.slots()];
            let mut found = expected.clone();
            for (row, &place) in places.iter().enumerate() {
                let at = |term: usize| terms[term][row % terms[term].len()];
                let own = (0..4).map(at).chain(measures.pairs.iter().map(|&(a, b)| at(a) * at(b)));
                expected[place as usize * measures.slots()..]
                    .iter_mut()
                    .zip(own)
                    .for_each(|(slot, own)| *slot += own);
            }
            add_sums(&measures, &mut found, places.len(), Some(&places), &terms);
            assert_eq!(found, expected, "{groups} groups, {varying} varying terms");
        }
    }
}
