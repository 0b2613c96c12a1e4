//! Numbering distinct keys in order of first appearance.
//!
//! The table is our own because a batch's slots must be loaded before they are needed, which
//! `hashbrown` does not offer; without that, each lookup in a large table waits for two cache misses.

use super::NONE;
use super::keys::{KeyValues, Keys};
use crate::{Memory, Reservation, Result, Strings, error, prefetch};
use foldhash::quality::RandomState;
use std::hash::BuildHasher;

/// A partition is meant to hold about this many keys, so that growing one fits in a step.
const PARTITION_KEYS: usize = 8192;
const MOST_PARTITIONS: usize = 4096;
/// From this many keys the table is taken not to fit the cache.
const CACHED_KEYS: usize = 16_384;
/// The keys whose slots are loaded together; more would leave the first-level cache again.
const LOADED_TOGETHER: usize = 256;

#[derive(Clone, Copy, Debug)]
#[repr(C, packed(4))]
struct Slot {
    /// An integer key itself, or the hash of a longer one.
    word: u64,
    id: u32,
}

const EMPTY: Slot = Slot { word: 0, id: NONE };

/// Open addressing with linear probing. Its size is a power of two.
#[derive(Clone, Debug)]
struct Partition {
    slots: Vec<Slot>,
    len: usize,
}

impl Partition {
    /// The slot that `is_key` accepts, or else the empty one where the key belongs.
    #[inline]
    fn place(&self, hash: u64, is_key: impl Fn(Slot) -> bool) -> usize {
        let mask = self.slots.len() - 1;
        let mut at = hash as usize & mask;
        while self.slots[at].id != NONE && !is_key(self.slots[at]) {
            at = (at + 1) & mask;
        }
        at
    }

    #[cold]
    fn grow(&mut self, hasher: &RandomState) {
        let larger = vec![EMPTY; 2 * self.slots.len()];
        for slot in
            std::mem::replace(&mut self.slots, larger).into_iter().filter(|slot| slot.id != NONE)
        {
            let at = self.place(hasher.hash_one(slot.word), |_| false);
            self.slots[at] = slot;
        }
    }
}

/// A partitioned hash table from keys to `0..len`.
#[derive(Debug)]
pub struct KeyIds {
    partitions: Vec<Partition>,
    /// The keys by id, unless they are integers.
    long_keys: Strings,
    len: usize,
    /// The id of NULL among integer keys.
    null_id: Option<u32>,
    hasher: RandomState,
    slots_reservation: Reservation,
    keys_reservation: Reservation,
}

/// A row's key: its word, the word's hash, and its bytes if it is long.
type Hashed<'k> = (u64, u64, Option<&'k [u8]>);

impl KeyIds {
    pub fn new(expected_keys: usize, memory: &Memory) -> Self {
        let partitions = (expected_keys / PARTITION_KEYS).min(MOST_PARTITIONS).next_power_of_two();
        Self {
            partitions: vec![Partition { slots: vec![EMPTY; 8], len: 0 }; partitions],
            long_keys: Strings::default(),
            len: 0,
            null_id: None,
            hasher: RandomState::default(),
            slots_reservation: memory.open(),
            keys_reservation: memory.open(),
        }
    }

    /// For when the number of keys is not known.
    pub fn growing(memory: &Memory) -> Self {
        Self::new(64 * PARTITION_KEYS, memory)
    }

    /// The distinct keys so far.
    pub fn count(&self) -> usize {
        self.len
    }

    /// A partition uses a hash's low bits, which leaves the high ones for choosing it.
    #[inline]
    fn partition(&self, hash: u64) -> usize {
        (hash >> 40) as usize & (self.partitions.len() - 1)
    }

    /// Hashes the keys of the next rows, and brings their slots into the cache.
    fn load<'k>(&self, keys: &'k Keys, start: usize, hashed: &mut Vec<Hashed<'k>>) {
        let rows = start..keys.len().min(start + LOADED_TOGETHER);
        let with_hash = |word: u64, long| (word, self.hasher.hash_one(word), long);
        hashed.clear();
        match &keys.values {
            KeyValues::Ints(keys) => {
                hashed.extend(keys[rows].iter().map(|&key| with_hash(key as u64, None)))
            }
            KeyValues::Bytes(keys) => hashed.extend(
                rows.map(|row| with_hash(self.hasher.hash_one(keys.get(row)), Some(keys.get(row)))),
            ),
        }
        if self.len > CACHED_KEYS {
            for &(_, hash, _) in hashed.iter() {
                let slots = &self.partitions[self.partition(hash)].slots;
                prefetch(slots, hash as usize & (slots.len() - 1));
            }
        }
    }

    /// The partition and the slot where the key is, or belongs.
    #[inline]
    fn place(&self, (word, hash, long): Hashed) -> (usize, usize) {
        let is_key = |slot: Slot| {
            slot.word == word && long.is_none_or(|key| self.long_keys.get(slot.id as usize) == key)
        };
        (self.partition(hash), self.partitions[self.partition(hash)].place(hash, is_key))
    }

    /// Each row's id, or `u32::MAX` where its key is unknown or matches nothing.
    pub(super) fn find(&self, keys: &Keys) -> Vec<u32> {
        let (mut ids, mut hashed) = (Vec::with_capacity(keys.len()), Vec::new());
        while ids.len() < keys.len() {
            self.load(keys, ids.len(), &mut hashed);
            for &key in &hashed {
                let (partition, at) = self.place(key);
                ids.push(if keys.is_missing(ids.len()) {
                    NONE
                } else {
                    self.partitions[partition].slots[at].id
                });
            }
        }
        ids
    }

    /// Each row's id, or `u32::MAX` where its key matches nothing. New keys take the next ids.
    pub fn insert(&mut self, keys: &Keys) -> Result<Vec<u32>> {
        let most = self.len + keys.len();
        if most >= NONE as usize {
            return Err(error!(Limit, "a hash table holds at most {} keys", NONE - 1));
        }
        // Partitions that have just grown are a quarter full, on average.
        self.slots_reservation.resize(4 * most * size_of::<Slot>())?;
        if let KeyValues::Bytes(keys) = &keys.values {
            self.long_keys.reserve(keys.len(), keys.byte_len(), &mut self.keys_reservation)?;
        }
        let (mut ids, mut hashed) = (Vec::with_capacity(keys.len()), Vec::new());
        while ids.len() < keys.len() {
            self.load(keys, ids.len(), &mut hashed);
            for &key in &hashed {
                ids.push(match (keys.is_missing(ids.len()), keys.null_is_a_key) {
                    (false, _) => self.id_of(key),
                    (true, true) => self.null_id(),
                    (true, false) => NONE,
                });
            }
        }
        Ok(ids)
    }

    /// As [`Self::insert`], and also the rows that brought a new key.
    pub fn insert_noting_new(&mut self, keys: &Keys) -> Result<(Vec<u32>, Vec<u32>)> {
        let (mut next_id, mut firsts) = (self.len as u32, Vec::new());
        let ids = self.insert(keys)?;
        for (row, &id) in (0..).zip(&ids) {
            if id == next_id {
                firsts.push(row);
                next_id += 1;
            }
        }
        Ok((ids, firsts))
    }

    fn null_id(&mut self) -> u32 {
        *self.null_id.get_or_insert_with(|| {
            self.len += 1;
            self.len as u32 - 1
        })
    }

    #[inline]
    fn id_of(&mut self, key: Hashed) -> u32 {
        let (partition, at) = self.place(key);
        // Partitions fill alike, so each grows at its own load, from 34% to 66%: all at once would be a long step.
        let load = 44 + partition * 27 % 41;
        let partition = &mut self.partitions[partition];
        if partition.slots[at].id != NONE {
            return partition.slots[at].id;
        }
        partition.slots[at] = Slot { word: key.0, id: self.len as u32 };
        key.2.into_iter().for_each(|long| self.long_keys.push(long));
        partition.len += 1;
        self.len += 1;
        if 128 * partition.len > load * partition.slots.len() {
            partition.grow(&self.hasher);
        }
        self.len as u32 - 1
    }
}
