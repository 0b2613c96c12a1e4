//! An index as a population of keys, from which an estimate can draw whole keys.
//!
//! The slots of all the runs are numbered in turn. Some slots are empty, and a key has a slot in each run that has any
//! of its rows, so the caller must count a key in only one of them.

use super::runs::Run;
use super::{Index, KeyMap, Keys, Matches};
use crate::limits::LISTED_KEYS;
use crate::{Address, prefetch};
use std::ops::Range;
use std::sync::Arc;

/// The rows that one key has in one run. There is at least one.
#[derive(Clone, Copy, Debug)]
pub struct KeyRows<'a> {
    /// The key's place among those that were asked for.
    pub key: usize,
    pub run: usize,
    base: Address,
    rows: &'a [u32],
}

impl KeyRows<'_> {
    pub fn count(&self) -> usize {
        self.rows.len()
    }

    pub fn first(&self) -> Address {
        self.base + i64::from(self.rows[0])
    }

    pub fn addresses(&self, places: Range<usize>) -> impl Iterator<Item = Address> {
        self.rows[places].iter().map(|&row| self.base + i64::from(row))
    }
}

fn key_rows(
    key: usize,
    run: usize,
    (base, map): (Address, &KeyMap),
    matches: Matches,
) -> Option<KeyRows<'_>> {
    let rows = map.rows(matches);
    prefetch(rows, 0);
    (matches.len > 0).then_some(KeyRows { key, run, base, rows })
}

impl Index {
    /// Joins indexes on consecutive stretches of one table's parts.
    pub fn of_stretches<'a>(stretches: impl IntoIterator<Item = &'a Self>) -> Self {
        Self { runs: stretches.into_iter().flat_map(|one| one.runs.iter().cloned()).collect() }
    }

    /// Returns the parts and the slots of each run.
    pub fn stretches(&self) -> Vec<(Range<usize>, Range<u64>)> {
        let mut parts = 0..0;
        let mut slots = 0..0;
        let next = |run: &Arc<Run>| {
            parts = parts.end..parts.end + run.segments.len();
            slots = slots.end..slots.end + run.map.slot_count() as u64;
            (parts.clone(), slots.clone())
        };
        self.runs.iter().map(next).collect()
    }

    pub fn slot_count(&self) -> u64 {
        self.runs.iter().map(|run| run.map.slot_count() as u64).sum()
    }

    /// The number of slots that are not empty. It is the number of keys if [`Self::has_disjoint_runs`].
    pub fn filled_slots(&self) -> u64 {
        self.runs.iter().map(|run| run.key_statistics.keys as u64).sum()
    }

    /// The number of rows that have a key.
    pub fn keyed_rows(&self) -> u64 {
        self.runs.iter().map(|run| run.key_statistics.rows).sum()
    }

    /// Returns the rows in each of these slots that is not empty, in order.
    pub fn in_slots(&self, slots: &[u64]) -> Vec<KeyRows<'_>> {
        let runs: Vec<_> = self.runs().collect();
        let stretches = self.stretches();
        // Every slot is prefetched before any is read, so that the cache misses overlap.
        let locate = |&slot: &u64| {
            let run = stretches.partition_point(|(_, slots)| slots.end <= slot);
            let slot = (slot - stretches[run].1.start) as usize;
            let map = runs[run].1;
            map.starts.as_ref().unwrap_or(&map.rows).prefetch(slot * size_of::<u32>());
            (run, slot)
        };
        let located: Vec<(usize, usize)> = slots.iter().map(locate).collect();
        let read = |(key, (run, slot)): (usize, (usize, usize))| {
            key_rows(key, run, runs[run], runs[run].1.in_slot(slot))
        };
        located.into_iter().enumerate().filter_map(read).collect()
    }

    /// Returns the rows of these keys, by key and then by run.
    pub fn with_keys(&self, keys: &Keys) -> Vec<KeyRows<'_>> {
        let mut found = Vec::new();
        for (run, own) in self.runs().enumerate() {
            let matches = own.1.probe(keys).into_iter().enumerate();
            found.extend(matches.filter_map(|(key, matches)| key_rows(key, run, own, matches)));
        }
        found.sort_by_key(|rows| rows.key);
        found
    }

    /// Each run's keys that have over `most` rows there, as far as its statistics list them.
    fn heavy(&self, most: u32) -> impl Iterator<Item = &[Matches]> {
        self.runs.iter().map(move |run| {
            let listed = &run.key_statistics.heaviest;
            &listed[..listed.partition_point(|key| key.len > most)]
        })
    }

    /// Counts each run's keys that have over `most` rows there, and those rows. Returns `None` if they are too many to
    /// have been listed.
    pub fn count_heavier_than(&self, most: u32) -> Option<(usize, u64)> {
        let rows = self.heavy(most).flatten().map(|key| u64::from(key.len)).sum();
        self.heavy(most)
            .all(|keys| keys.len() < LISTED_KEYS)
            .then(|| (self.heavy(most).map(<[_]>::len).sum(), rows))
    }

    /// Returns the rows of the keys at these `places` among those that [`Self::count_heavier_than`] counts.
    pub fn heavier_than(&self, most: u32, places: Range<usize>) -> Vec<KeyRows<'_>> {
        let runs = self.runs().zip(self.heavy(most)).enumerate();
        let all = runs.flat_map(|(run, (own, keys))| keys.iter().map(move |&key| (run, own, key)));
        let some = all.skip(places.start).take(places.len()).enumerate();
        some.filter_map(|(key, (run, own, matches))| key_rows(key, run, own, matches)).collect()
    }

    /// An upper bound on the rows of a key that has at most `most` in each run.
    pub fn largest_fanout_within(&self, most: u32) -> u64 {
        let fanouts = self.runs.iter().map(|run| u64::from(run.map.largest_fanout().min(most)));
        if self.has_disjoint_runs() { fanouts.max().unwrap_or(0) } else { fanouts.sum() }
    }

    /// Whether it is known that no key is in two runs: there is one run, or they have integer keys in ascending ranges.
    pub fn has_disjoint_runs(&self) -> bool {
        let ranges = |pair: &[Arc<Run>]| pair[0].key_range.zip(pair[1].key_range);
        self.runs.windows(2).all(|pair| ranges(pair).is_some_and(|(a, b)| a.1 < b.0))
    }
}
