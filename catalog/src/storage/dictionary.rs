//! Dictionaries for dictionary-encoded string columns.
//!
//! A new segment starts from the dictionary of the segment before it, and only appends entries, so the old codes keep
//! their meaning. Consecutive segments can therefore share one dictionary, and a query evaluates a condition on its
//! entries once for all of them.

use crate::limits::DICTIONARY_ENTRIES;
use crate::{Memory, Packed, Reservation, Result};
use foldhash::fast::RandomState;
use hashbrown::HashTable;
use std::hash::BuildHasher;
use std::sync::Arc;

/// An immutable list of distinct strings. A string's code is its index in the list.
#[derive(Debug)]
pub struct Dictionary {
    entries: Arc<Packed>,
    /// An identity token that is shared by a dictionary and all those that extend it.
    lineage: Arc<()>,
    _reservation: Reservation,
}

impl Dictionary {
    pub(super) fn of(entries: Packed, memory: &Memory) -> Result<Arc<Self>> {
        let _reservation = memory.reserve(entries.memory())?;
        Ok(Arc::new(Self { entries: entries.into(), lineage: Arc::default(), _reservation }))
    }

    /// The strings, in the order of their codes.
    pub fn entries(&self) -> &Arc<Packed> {
        &self.entries
    }

    /// Whether this dictionary gives the same string as `older` for each of `older`'s codes. The caller must know that
    /// `older` is an earlier dictionary of the same column, since only their common origin is checked.
    pub(super) fn extends(&self, older: &Self) -> bool {
        Arc::ptr_eq(&self.lineage, &older.lineage)
    }
}

/// Assigns codes to the strings of a new segment's column.
pub(super) struct DictionaryBuilder {
    base: Option<Arc<Dictionary>>,
    entries: Packed,
    codes: HashTable<u16>,
    /// For each entry, whether any of the rows being encoded has used it.
    used: Vec<bool>,
    hasher: RandomState,
    /// Accounts for the memory of `entries`.
    reservation: Reservation,
}

impl DictionaryBuilder {
    /// Starts with the entries of `base`, or with none.
    pub fn extending(base: Option<Arc<Dictionary>>, memory: &Memory) -> Result<Self> {
        let mut builder = Self {
            base: None,
            entries: Packed::default(),
            codes: HashTable::new(),
            used: Vec::new(),
            hasher: RandomState::default(),
            reservation: memory.open(),
        };
        for entry in base.iter().flat_map(|base| base.entries.iter()) {
            builder.code(entry)?;
        }
        builder.used.fill(false);
        Ok(Self { base, ..builder })
    }

    /// Returns the string's code, adding an entry if it is new. Returns `None` if it is new and the dictionary is full.
    #[inline]
    pub fn code(&mut self, string: &[u8]) -> Result<Option<u16>> {
        let Self { entries, codes, hasher, used, reservation, .. } = self;
        let hash = hasher.hash_one(string);
        if let Some(&code) = codes.find(hash, |&code| entries.get(code.into()) == string) {
            used[usize::from(code)] = true;
            return Ok(Some(code));
        }
        if entries.count() == DICTIONARY_ENTRIES {
            return Ok(None);
        }
        let code = entries.count() as u16;
        entries.reserve(1, string.len(), reservation)?;
        entries.push(string);
        used.push(true);
        codes.insert_unique(hash, code, |&code| hasher.hash_one(entries.get(code.into())));
        Ok(Some(code))
    }

    /// Returns the number of entries that the base dictionary did not have.
    pub fn added(&self) -> usize {
        self.entries.count() - self.base.as_ref().map_or(0, |base| base.entries.count())
    }

    pub fn used_entries(&self) -> impl Iterator<Item = &[u8]> {
        self.entries.iter().zip(&self.used).filter_map(|(entry, used)| used.then_some(entry))
    }

    /// Returns the finished dictionary, which is the base dictionary itself if nothing was added.
    pub fn finish(self) -> Arc<Dictionary> {
        let unchanged = self.added() == 0;
        let lineage = match self.base {
            Some(base) if unchanged => return base,
            Some(base) => Arc::clone(&base.lineage),
            None => Arc::default(),
        };
        Arc::new(Dictionary {
            entries: self.entries.into(),
            lineage,
            _reservation: self.reservation,
        })
    }
}
