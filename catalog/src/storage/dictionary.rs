//! Append-only string dictionaries, shared by consecutive segments.

use crate::limits::DICTIONARY_ENTRIES;
use crate::{Memory, Packed, Reservation, Result};
use foldhash::fast::RandomState;
use hashbrown::HashTable;
use std::hash::BuildHasher;
use std::sync::Arc;

#[derive(Debug)]
pub struct Dictionary {
    entries: Arc<Packed>,
    /// Shared by a dictionary and those that extend it.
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

    /// Whether this gives the same string as `older` for each of its codes.
    pub(super) fn extends(&self, older: &Self) -> bool {
        Arc::ptr_eq(&self.lineage, &older.lineage)
    }
}

pub(super) struct DictionaryBuilder {
    base: Option<Arc<Dictionary>>,
    entries: Packed,
    codes: HashTable<u16>,
    /// Which entries the rows being encoded have used.
    used: Vec<bool>,
    hasher: RandomState,
    /// For the entries.
    reservation: Reservation,
}

impl DictionaryBuilder {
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

    /// `None` when the string is new and the dictionary is full.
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

    pub fn added(&self) -> usize {
        self.entries.count() - self.base.as_ref().map_or(0, |base| base.entries.count())
    }

    pub fn used_entries(&self) -> impl Iterator<Item = &[u8]> {
        self.entries.iter().zip(&self.used).filter_map(|(entry, used)| used.then_some(entry))
    }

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
