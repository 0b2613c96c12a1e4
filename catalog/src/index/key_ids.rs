//! Numbering distinct keys in order of first appearance.

use super::NONE;
use super::keys::{KeyValues, Keys};
use crate::{Charge, Memory, Result, Strings, error};
use foldhash::fast::RandomState;
use hashbrown::HashTable;
use std::hash::BuildHasher;

/// A partition is meant to hold about this many keys, so that growing one fits in a step.
const PARTITION_KEYS: usize = 8192;
const MOST_PARTITIONS: usize = 4096;
/// An entry with its control byte, in a table that may be little under half full.
const BYTES_PER_KEY: usize = 36;

#[derive(Clone, Copy, Debug)]
struct Entry {
    /// An integer key itself, or the hash of a longer one.
    word: u64,
    id: u32,
}

/// A partitioned hash table from keys to `0..len`.
#[derive(Debug)]
pub struct KeyIds {
    partitions: Vec<HashTable<Entry>>,
    /// The keys by id, unless they are integers.
    long_keys: Strings,
    len: usize,
    /// The id of NULL among integer keys.
    null_id: Option<u32>,
    hasher: RandomState,
    charge: Charge,
}

impl KeyIds {
    pub fn new(expected_keys: usize, memory: &Memory) -> Self {
        let partitions = (expected_keys / PARTITION_KEYS).min(MOST_PARTITIONS).next_power_of_two();
        Self {
            partitions: vec![HashTable::new(); partitions],
            long_keys: Strings::default(),
            len: 0,
            null_id: None,
            hasher: RandomState::default(),
            charge: memory.open(),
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

    /// The table uses a hash's lowest and highest bits, which leaves the middle for this.
    #[inline]
    fn partition(&self, hash: u64) -> usize {
        (hash >> 32) as usize & (self.partitions.len() - 1)
    }

    #[inline]
    fn key<'k>(&self, keys: &'k Keys, row: usize) -> (u64, Option<&'k [u8]>) {
        match &keys.values {
            KeyValues::Ints(keys) => (keys[row] as u64, None),
            KeyValues::Bytes(keys) => (self.hasher.hash_one(keys.get(row)), Some(keys.get(row))),
        }
    }

    #[inline]
    fn find_one(&self, word: u64, long: Option<&[u8]>) -> Option<u32> {
        let hash = self.hasher.hash_one(word);
        let same = |entry: &Entry| {
            entry.word == word
                && long.is_none_or(|key| self.long_keys.get(entry.id as usize) == key)
        };
        self.partitions[self.partition(hash)].find(hash, same).map(|entry| entry.id)
    }

    /// Each row's id, or `u32::MAX` where its key is unknown or matches nothing.
    pub(super) fn find(&self, keys: &Keys) -> Vec<u32> {
        let find = |row| {
            let (word, long) = self.key(keys, row);
            self.find_one(word, long).filter(|_| !keys.is_missing(row)).unwrap_or(NONE)
        };
        (0..keys.len()).map(find).collect()
    }

    /// Each row's id, or `u32::MAX` where its key matches nothing. New keys take the next ids.
    pub fn insert(&mut self, keys: &Keys) -> Result<Vec<u32>> {
        let most = self.len + keys.len();
        if most >= NONE as usize {
            return Err(error!(Limit, "a hash table holds at most {} keys", NONE - 1));
        }
        self.charge.resize(most * BYTES_PER_KEY + self.long_keys.memory())?;
        let insert = |row| {
            if keys.is_missing(row) {
                return if keys.null_is_a_key { self.null_id() } else { NONE };
            }
            let (word, long) = self.key(keys, row);
            self.find_one(word, long).unwrap_or_else(|| self.add(word, long))
        };
        Ok((0..keys.len()).map(insert).collect())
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

    fn add(&mut self, word: u64, long: Option<&[u8]>) -> u32 {
        let (id, hash) = (self.len as u32, self.hasher.hash_one(word));
        let partition = self.partition(hash);
        let rehash = |entry: &Entry| self.hasher.hash_one(entry.word);
        self.partitions[partition].insert_unique(hash, Entry { word, id }, rehash);
        if let Some(key) = long {
            self.long_keys.push(key);
        }
        self.len += 1;
        id
    }
}
