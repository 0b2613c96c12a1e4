//! Finds the groups of small keys in an array, without hashing them.
//!
//! A key's columns are treated as the digits of one number, which is its *slot*. An integer's digit is its distance from
//! the least value seen, in steps if the values are evenly spaced, as time buckets are. A string's digit is its dictionary
//! code. The array is only a cache in front of the hash table, so
//! it is simply emptied whenever a batch does not fit its layout.

use crate::limits::BATCH_ROWS;
use ballparkdb_catalog::{Data, Memory, Packed, Reservation, Strings, Vector};
use multiversion::multiversion;
use std::sync::Arc;

/// With fewer rows than this, hashing them all is just as fast.
const FEWEST_ROWS: usize = 32;
/// A larger array would be no faster than the hash table, and would take too long to empty.
const MOST_SLOTS: usize = 1 << 22;
/// After the first batch, an array may have this many slots for each row seen since the last one was made.
const SLOTS_PER_ROW: usize = 64;

/// A column's step is guessed from this many rows of a batch. Every row is then checked against it.
const SURVEYED_ROWS: usize = 64;

/// How one column becomes a digit. NULL is the digit after the last value.
#[derive(Clone)]
struct Digit {
    /// The dictionary whose codes are the values, or `None` for integers.
    entries: Option<Arc<Packed>>,
    min: i64,
    max: i64,
    /// The distance between adjacent values.
    step: u64,
    has_nulls: bool,
}

/// The group in each slot.
pub struct Slots {
    digits: Vec<Digit>,
    /// One more than the number of each slot's group, or zero if that is not known yet.
    groups: Vec<u32>,
    /// The rows that have come since the layout last changed.
    rows: usize,
    reservation: Reservation,
}

/// Returns the least and the greatest value.
#[multiversion(targets("x86_64+avx2"))]
fn extent(values: &[i64]) -> (i64, i64) {
    values.iter().fold((i64::MAX, i64::MIN), |(min, max), &value| (min.min(value), max.max(value)))
}

/// Appends a digit of this base to each slot.
#[multiversion(targets("x86_64+avx2"))]
fn append<T: Copy + Into<i64>>(
    slots: &mut [u32],
    base: u32,
    min: i64,
    values: &[T],
    nulls: Option<&[bool]>,
) {
    let digit = |value: T| value.into().wrapping_sub(min) as u32;
    match nulls {
        None => slots
            .iter_mut()
            .zip(values)
            .for_each(|(slot, &value)| *slot = *slot * base + digit(value)),
        Some(nulls) => {
            for ((slot, &value), &null) in slots.iter_mut().zip(values).zip(nulls) {
                *slot = *slot * base + if null { base - 1 } else { digit(value) };
            }
        }
    }
}

/// As [`append`], for values that should be whole steps from the digit's least. Returns whether they all are.
fn append_steps(slots: &mut [u32], digit: &Digit, values: &[i64], nulls: Option<&[bool]>) -> bool {
    // Multiplying by the inverse of the step's odd part divides a multiple of it exactly, and makes any other number
    // huge (Granlund and Montgomery, 1994). Each of Newton's iterations doubles the inverse's correct bits.
    let shift = digit.step.trailing_zeros();
    let odd = digit.step >> shift;
    let inverse = (0..5)
        .fold(odd, |inverse, _| inverse.wrapping_mul(2u64.wrapping_sub(odd.wrapping_mul(inverse))));
    let steps = |value: i64| {
        (value.wrapping_sub(digit.min) as u64).wrapping_mul(inverse).rotate_right(shift)
    };
    let base = digit.base() as u32;
    let mut most = 0;
    for (row, (slot, &value)) in slots.iter_mut().zip(values).enumerate() {
        let is_null = nulls.is_some_and(|nulls| nulls[row]);
        let own = if is_null { 0 } else { steps(value) };
        most = most.max(own);
        *slot = *slot * base + if is_null { base - 1 } else { (own as u32).min(base - 1) };
    }
    most <= digit.max.abs_diff(digit.min) / digit.step
}

fn gcd(a: u64, b: u64) -> u64 {
    if b == 0 { a } else { gcd(b, a % b) }
}

impl Digit {
    /// Returns the narrowest digit for a column, or `None` if it has neither integers nor dictionary codes.
    fn of(column: &Vector) -> Option<Self> {
        let (entries, (min, max)) = match &column.data {
            Data::Int(values) => (None, extent(values)),
            Data::Bytes(Strings::Coded { entries, .. }) => {
                (Some(Arc::clone(entries)), (0, entries.count().max(1) as i64 - 1))
            }
            _ => return None,
        };
        Some(Self { entries, min, max, step: 1, has_nulls: column.nulls.is_some() })
    }

    /// Returns the digit with the largest step that the first rows of its `column` seem to have, if it would otherwise
    /// have over `most` values.
    fn stepped(self, column: &Vector, most: usize) -> Self {
        let (Data::Int(values), true) = (&column.data, self.base() > most) else { return self };
        let span = self.max.abs_diff(self.min);
        let mut step = span;
        for value in values.iter().take(SURVEYED_ROWS) {
            step = gcd(value.abs_diff(self.min), step);
            if span / step > most as u64 {
                return self;
            }
        }
        Self { step, ..self }
    }

    fn base(&self) -> usize {
        usize::try_from(self.max.abs_diff(self.min) / self.step)
            .unwrap_or(usize::MAX)
            .saturating_add(1 + usize::from(self.has_nulls))
    }

    fn shares_values(&self, other: &Self) -> bool {
        self.entries.as_ref().map(Arc::as_ptr) == other.entries.as_ref().map(Arc::as_ptr)
    }

    fn holds(&self, other: &Self) -> bool {
        self.shares_values(other)
            && self.min <= other.min
            && other.max <= self.max
            && self.has_nulls >= other.has_nulls
    }

    /// Returns a digit that holds this one, the `earlier` one if it can, and some integers just beyond them.
    fn widened(&self, earlier: Option<&Self>) -> Self {
        let earlier = earlier.filter(|earlier| earlier.shares_values(self)).unwrap_or(self);
        let min = self.min.min(earlier.min);
        let max = self.max.max(earlier.max);
        // A digit of one value fits any step.
        let steps = [self, earlier].map(|own| if own.min == own.max { 0 } else { own.step });
        let step = gcd(gcd(steps[0], steps[1]), self.min.abs_diff(earlier.min)).max(1);
        let step = if self.entries.is_none() { step } else { 1 };
        let margin =
            if self.entries.is_none() { (max.abs_diff(min) / step / 32 * step) as i64 } else { 0 };
        Self {
            entries: self.entries.clone(),
            min: min.saturating_sub(margin),
            max: max.saturating_add(margin),
            step,
            has_nulls: self.has_nulls || earlier.has_nulls,
        }
    }
}

impl Slots {
    pub fn new(memory: &Memory) -> Self {
        Self { digits: Vec::new(), groups: Vec::new(), rows: 0, reservation: memory.open() }
    }

    /// Makes a new, empty array for keys with these digits, if enough rows have come to repay it and there is memory.
    fn lay_out(&mut self, needed: Vec<Digit>, keys: &[&Vector], batch_rows: usize) -> Option<()> {
        let most = (batch_rows + SLOTS_PER_ROW * (self.rows - batch_rows)).min(MOST_SLOTS);
        let needed = needed
            .into_iter()
            .zip(keys)
            .map(|(digit, key)| digit.stepped(key, most.min(BATCH_ROWS)));
        let needed: Vec<Digit> = needed.collect();
        let widened =
            needed.iter().enumerate().map(|(at, digit)| digit.widened(self.digits.get(at)));
        let size = |digits: &[Digit]| digits.iter().map(Digit::base).fold(1, usize::saturating_mul);
        let digits =
            [widened.collect(), needed].into_iter().find(|digits: &Vec<_>| size(digits) <= most)?;
        self.reservation
            .resize(size(&digits).saturating_sub(batch_rows) * size_of::<u32>())
            .ok()?;
        self.groups = vec![0; size(&digits)];
        self.digits = digits;
        self.rows = batch_rows;
        Some(())
    }

    /// Returns each row's slot, or `None` if the keys are not small.
    pub fn of(&mut self, keys: &[&Vector], rows: usize) -> Option<Vec<u32>> {
        if keys.is_empty() || rows == 0 || (rows < FEWEST_ROWS && self.digits.is_empty()) {
            return None;
        }
        self.rows += rows;
        let needed: Vec<Digit> = keys.iter().map(|key| Digit::of(key)).collect::<Option<_>>()?;
        if self.digits.is_empty()
            || !self.digits.iter().zip(&needed).all(|(digit, needed)| digit.holds(needed))
        {
            self.lay_out(needed, keys, rows)?;
        }
        let mut slots = vec![0; rows];
        let mut are_whole_steps = true;
        for (digit, key) in self.digits.iter().zip(keys) {
            let base = digit.base() as u32;
            match &key.data {
                Data::Bytes(Strings::Coded { codes, .. }) => {
                    append(&mut slots, base, 0, codes, key.nulls.as_deref())
                }
                _ if digit.step > 1 => {
                    are_whole_steps &=
                        append_steps(&mut slots, digit, key.ints(), key.nulls.as_deref())
                }
                _ => append(&mut slots, base, digit.min, key.ints(), key.nulls.as_deref()),
            }
        }
        if !are_whole_steps {
            self.digits.clear();
        }
        are_whole_steps.then_some(slots)
    }

    /// Returns each row's group, and the first row of each slot whose group is not known. If there are such rows, the
    /// groups are incomplete, and the caller must go on to [`Self::fill`] or [`Self::empty`].
    pub fn look_up(&mut self, slots: &[u32]) -> (Vec<u32>, Vec<u32>) {
        let groups: Vec<u32> =
            slots.iter().map(|&slot| self.groups[slot as usize].wrapping_sub(1)).collect();
        let mut firsts = Vec::new();
        if groups.contains(&u32::MAX) {
            for (row, &slot) in (0..).zip(slots) {
                if self.groups[slot as usize] == 0 {
                    // Until it is filled, the slot holds a number that no group has.
                    self.groups[slot as usize] = u32::MAX;
                    firsts.push(row);
                }
            }
        }
        (groups, firsts)
    }

    /// Records the groups that were `found` for the rows `firsts`, and returns each row's group.
    pub fn fill(&mut self, slots: &[u32], firsts: &[u32], found: &[u32]) -> Vec<u32> {
        for (&row, group) in firsts.iter().zip(found) {
            self.groups[slots[row as usize] as usize] = group + 1;
        }
        slots.iter().map(|&slot| self.groups[slot as usize] - 1).collect()
    }

    pub fn empty(&mut self) {
        self.groups.fill(0);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn evenly_spaced_keys_get_slots_and_a_stray_one_is_noticed() {
        const HOUR: i64 = 3_600_000_000;
        let mut slots = Slots::new(&Memory::new(usize::MAX));
        let mut of = |values: Vec<i64>| slots.of(&[&values.into()], 100);
        assert_eq!(of(vec![-HOUR; 100]), Some(vec![0; 100]));
        let hours: Vec<i64> = (0..100).map(|row| row % 5 - 1).collect();
        let mut times: Vec<i64> = hours.iter().map(|hour| hour * HOUR).collect();
        assert_eq!(of(times.clone()), Some(hours.iter().map(|hour| (hour + 1) as u32).collect()));
        for stray in [1, HOUR / 2, 1 << 10] {
            times[96] = stray;
            assert_eq!(of(times.clone()), None, "{stray}");
        }
    }
}
