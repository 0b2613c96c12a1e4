//! An immutable map from each key to the slice of rows that have it.

use super::keys::KeyValues;
use super::{KeyIds, Keys, NONE};
use crate::limits::{BATCH_ROWS, DIRECT_SLOTS_PER_ROW, PREFETCH_DISTANCE, RANKED_BITS_PER_ROW};
use crate::storage::Buffer;
use crate::{Memory, Result, Runner, error, prefetch};
use multiversion::multiversion;
use std::hint::select_unpredictable;
use std::ops::Range;

const SLOTS_PER_STEP: usize = 16 * BATCH_ROWS;

/// How a key finds its slot.
#[derive(Debug)]
enum Slots {
    /// Integer keys, less `min`.
    Direct {
        min: i64,
        count: u32,
    },
    /// Integer keys that are too sparse for a slot each: a bit for each of `Direct`'s slots, in words
    /// that also count the keys before them. A key's slot is its rank.
    Ranked {
        min: i64,
        count: u32,
        words: Buffer,
        keys: usize,
    },
    Hashed(KeyIds),
}

/// Turns keys' offsets from the least into their slots, among words of 32 bits and their count.
#[multiversion(targets("x86_64+avx2+bmi1+bmi2+popcnt"))]
fn rank_all(words: &[[u32; 2]], offsets: &mut [u32]) {
    offsets.iter().for_each(|&offset| prefetch(words, (offset as usize / 32).min(words.len())));
    for offset in offsets {
        let [bits, before] = words.get(*offset as usize / 32).copied().unwrap_or_default();
        let bit = 1 << (*offset % 32);
        *offset =
            select_unpredictable(bits & bit == 0, NONE, before + (bits & (bit - 1)).count_ones());
    }
}

impl Slots {
    fn find(&self, keys: &Keys) -> Vec<u32> {
        match (self, &keys.values) {
            (Self::Hashed(ids), _) => ids.find(keys),
            (
                &Self::Direct { min, count } | &Self::Ranked { min, count, .. },
                KeyValues::Ints(ints),
            ) => {
                let offset = |key: &i64| {
                    let offset = key.wrapping_sub(min) as u64;
                    if offset < count.into() { offset as u32 } else { NONE }
                };
                let mut slots: Vec<u32> = ints.iter().map(offset).collect();
                if let Self::Ranked { words, .. } = self {
                    rank_all(words.as_slice(), &mut slots);
                }
                for (slot, &missing) in slots.iter_mut().zip(keys.missing.as_deref().unwrap_or(&[]))
                {
                    *slot = if missing { NONE } else { *slot };
                }
                slots
            }
            (_, KeyValues::Bytes(_)) => unreachable!("only integers are direct"),
        }
    }

    fn count(&self) -> usize {
        match self {
            Self::Direct { count, .. } => *count as usize,
            Self::Ranked { keys, .. } => *keys,
            Self::Hashed(ids) => ids.count(),
        }
    }
}

/// One key's rows; [`KeyMap::rows`] gives them.
#[derive(Clone, Copy, Debug, Default)]
pub struct Matches {
    pub start: u32,
    pub len: u32,
}

#[derive(Debug)]
pub struct KeyMap {
    slots: Slots,
    /// Where each slot's rows start. With unique keys there is none, and `rows` is by slot: that
    /// saves a cache miss on every probe.
    starts: Option<Buffer>,
    rows: Buffer,
    largest_fanout: u32,
}

impl KeyMap {
    /// The most rows that share a key.
    pub fn largest_fanout(&self) -> u32 {
        self.largest_fanout
    }

    #[inline]
    pub fn rows(&self, matches: Matches) -> &[u32] {
        &self.rows.as_slice()[matches.start as usize..][..matches.len as usize]
    }

    /// Unless keys are unique, the rows of all keys, key after key. They may be renumbered.
    pub fn rows_by_key(&mut self) -> Option<&mut [u32]> {
        self.starts.is_some().then(|| self.rows.as_mut_slice())
    }

    pub(super) fn slot_count(&self) -> usize {
        self.slots.count()
    }

    #[inline]
    pub(super) fn in_slot(&self, slot: usize) -> Matches {
        match &self.starts {
            Some(_) => self.in_slots(slot, slot + 1),
            None => {
                let len = (self.rows.as_slice::<u32>()[slot] != NONE).into();
                Matches { start: slot as u32, len }
            }
        }
    }

    #[inline]
    fn in_slots(&self, first: usize, end: usize) -> Matches {
        let start_of = |slot: usize| {
            self.starts.as_ref().map_or(slot as u32, |starts| starts.as_slice()[slot])
        };
        Matches { start: start_of(first), len: start_of(end) - start_of(first) }
    }

    /// The rows with keys from `low` to `high`; `None` if keys are hashed. With unique keys, the places
    /// of keys that no row has are among them.
    pub(super) fn between(&self, low: i128, high: i128) -> Option<Matches> {
        let (Slots::Direct { min, count } | Slots::Ranked { min, count, .. }) = self.slots else {
            return None;
        };
        let slots_below = |key: i128| {
            let offset = key.saturating_sub(min.into()).clamp(0, count.into()) as usize;
            let Slots::Ranked { words, keys, .. } = &self.slots else { return offset };
            words.as_slice::<[u32; 2]>().get(offset / 32).map_or(*keys, |&[bits, before]| {
                (before + (bits & ((1 << (offset % 32)) - 1)).count_ones()) as usize
            })
        };
        Some(self.in_slots(slots_below(low), slots_below(high.saturating_add(1))))
    }

    /// If no key has two rows: the places of the keys that have one, and their rows.
    pub fn probe_unique(&self, keys: &Keys) -> Option<(Vec<u32>, Vec<u32>)> {
        if self.starts.is_some() {
            return None;
        }
        let (mut rows, by_slot) = (self.slots.find(keys), self.rows.as_slice::<u32>());
        // The slot after the last has no row.
        let at = |slot: u32| (slot as usize).min(by_slot.len() - 1);
        let (mut places, mut found) = (vec![0; rows.len()], 0);
        for place in 0..rows.len() {
            if let Some(&later) = rows.get(place + PREFETCH_DISTANCE) {
                self.rows.prefetch(at(later) * size_of::<u32>());
            }
            rows[place] = by_slot[at(rows[place])];
        }
        for place in 0..rows.len() {
            let row = rows[place];
            (places[found], rows[found]) = (place as u32, row);
            found += usize::from(row != NONE);
        }
        places.truncate(found);
        rows.truncate(found);
        Some((places, rows))
    }

    /// The matches of each key. All the loads start before any is needed, so their misses overlap.
    pub fn probe(&self, keys: &Keys) -> Vec<Matches> {
        let slots = self.slots.find(keys);
        let by_slot = self.starts.as_ref().unwrap_or(&self.rows);
        let known = slots.iter().filter(|&&slot| slot != NONE);
        known.for_each(|&slot| by_slot.prefetch(slot as usize * size_of::<u32>()));
        let by_slot = by_slot.as_slice::<u32>();
        let matches = |&slot: &u32| match slot as usize {
            _ if slot == NONE => Matches::default(),
            at if self.starts.is_none() => {
                Matches { start: slot, len: (by_slot[at] != NONE).into() }
            }
            at => {
                self.rows.prefetch(by_slot[at] as usize * size_of::<u32>());
                Matches { start: by_slot[at], len: by_slot[at + 1] - by_slot[at] }
            }
        };
        slots.iter().map(matches).collect()
    }
}

pub struct KeyMapBuilder {
    slots: Slots,
    /// The slot of every row. One buffer is freed far faster than one for each batch.
    row_slots: Buffer,
    /// For each batch, its first row and its places in that buffer.
    batches: Vec<(u32, Range<usize>)>,
}

impl KeyMapBuilder {
    /// `range` bounds the keys if they are single integers, which may then be addressed directly.
    pub fn new(rows: usize, range: Option<(i64, i64)>, memory: &Memory) -> Result<Self> {
        if rows >= NONE as usize {
            return Err(error!(Limit, "a join's smaller side may have at most {} rows", NONE - 1));
        }
        let most = (rows as u64 * RANKED_BITS_PER_ROW).clamp(BATCH_ROWS as u64, (NONE - 64).into());
        let slots = match range {
            Some((min, max)) if max.abs_diff(min) < most => {
                Slots::Direct { min, count: max.abs_diff(min) as u32 + 1 }
            }
            _ => Slots::Hashed(KeyIds::new(rows, memory)),
        };
        Ok(Self {
            slots,
            row_slots: Buffer::new(rows * size_of::<u32>(), memory)?,
            batches: Vec::new(),
        })
    }

    /// Adds the keys of consecutive rows.
    pub fn push(&mut self, first_row: u32, keys: &Keys) -> Result<()> {
        let slots = match &mut self.slots {
            Slots::Hashed(ids) => ids.insert(keys)?,
            direct => direct.find(keys),
        };
        let places = self.rows()..self.rows() + slots.len();
        self.row_slots.as_mut_slice()[places.clone()].copy_from_slice(&slots);
        self.batches.push((first_row, places));
        Ok(())
    }

    fn rows(&self) -> usize {
        self.batches.last().map_or(0, |(_, places)| places.end)
    }

    /// The row and slot of each keyed row of a batch.
    fn entries(&self, batch: usize) -> impl DoubleEndedIterator<Item = (u32, usize)> {
        let (first_row, places) = &self.batches[batch];
        let slots = &self.row_slots.as_slice::<u32>()[places.clone()];
        let keyed = slots.iter().enumerate().filter(|(_, slot)| **slot != NONE);
        keyed.map(move |(row, &slot)| (first_row + row as u32, slot as usize))
    }

    /// Starts loading the items of a batch's slots, of which each item has `per_item`.
    fn prefetch<T>(&self, batch: usize, items: &[T], per_item: usize) {
        self.entries(batch).for_each(|(_, slot)| prefetch(items, slot / per_item));
    }

    /// Renumbers direct slots by rank, if most of them would be empty.
    async fn rank_if_sparse(&mut self, runner: &impl Runner) -> Result<()> {
        let rows = self.rows() as u64;
        let Slots::Direct { min, count } = self.slots else { return Ok(()) };
        if u64::from(count) <= (rows * DIRECT_SLOTS_PER_ROW).max(BATCH_ROWS as u64) {
            return Ok(());
        }
        let mut buffer =
            Buffer::new(count.div_ceil(32) as usize * size_of::<[u32; 2]>(), runner.memory())?;
        let words = buffer.as_mut_slice::<[u32; 2]>();
        for batch in 0..self.batches.len() {
            runner.pause().await?;
            self.prefetch(batch, words, 32);
            self.entries(batch).for_each(|(_, offset)| words[offset / 32][0] |= 1 << (offset % 32));
        }
        let mut keys = 0;
        for some in words.chunks_mut(SLOTS_PER_STEP) {
            runner.pause().await?;
            for [bits, before] in some {
                *before = keys;
                keys += bits.count_ones();
            }
        }
        for slots in self.row_slots.as_mut_slice::<u32>().chunks_mut(BATCH_ROWS) {
            runner.pause().await?;
            rank_all(words, slots);
        }
        self.slots = Slots::Ranked { min, count, words: buffer, keys: keys as usize };
        Ok(())
    }

    /// A counting sort of the rows by slot. Each key's rows stay in the order they were added.
    pub async fn finish(mut self, runner: &impl Runner) -> Result<KeyMap> {
        self.rank_if_sparse(runner).await?;
        let slots = self.slots.count() + 1;
        let mut by_slot = Buffer::new(slots * size_of::<u32>(), runner.memory())?;
        let counts = by_slot.as_mut_slice::<u32>();
        let mut largest_fanout = 0;
        for batch in 0..self.batches.len() {
            runner.pause().await?;
            self.prefetch(batch, counts, 1);
            for (_, slot) in self.entries(batch) {
                counts[slot] += 1;
                largest_fanout = largest_fanout.max(counts[slot]);
            }
        }
        let unique = largest_fanout <= 1;
        let mut total = 0;
        for start in (0..slots).step_by(SLOTS_PER_STEP) {
            runner.pause().await?;
            for count in &mut counts[start..slots.min(start + SLOTS_PER_STEP)] {
                total += *count;
                *count = if unique { NONE } else { total };
            }
        }
        let listed = if unique { 0 } else { total as usize };
        let mut rows = Buffer::new(listed * size_of::<u32>(), runner.memory())?;
        // Filling backwards from each slot's end leaves its start behind.
        for batch in (0..self.batches.len()).rev() {
            runner.pause().await?;
            self.prefetch(batch, counts, 1);
            if !unique {
                let last = |slot: usize| (counts[slot] as usize - 1) * size_of::<u32>();
                self.entries(batch).for_each(|(_, slot)| rows.prefetch(last(slot)));
            }
            for (row, slot) in self.entries(batch).rev() {
                if unique {
                    counts[slot] = row;
                } else {
                    counts[slot] -= 1;
                    rows.as_mut_slice()[counts[slot] as usize] = row;
                }
            }
        }
        let (starts, rows) = if unique { (None, by_slot) } else { (Some(by_slot), rows) };
        Ok(KeyMap { slots: self.slots, starts, rows, largest_fanout })
    }
}
