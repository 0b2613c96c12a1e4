//! The morsel source that reads the rows of some keys. A key's rows are all in one morsel.

use crate::estimate::summary::key_index::KeyIndex;
use crate::limits::{BATCH_ROWS, MORSEL_COST};
use crate::scan::{Batches, MorselSource};
use crate::{Batch, ColumnId, Pipeline, TableScan, kernels::kept_rows};
use ballparkdb_catalog::{Address, KeyRows, Permutation, Result};
use parking_lot::Mutex;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

/// The column that holds the number of rows that a row's key has.
pub const KEY_SIZE: ColumnId = ColumnId(u32::MAX - 3);

/// Which keys are read.
pub enum Chosen {
    /// The slots at these places in a random order of all the slots. Heavy keys among them are skipped.
    Drawn(Permutation, Range<u64>),
    /// Slots that were drawn, and whose first rows have been read.
    Again(Vec<u64>),
    /// The heavy keys, of which the runs list so many.
    Heavy(usize),
}

/// Reads some or all of the rows of the chosen keys. A row's origin is its key's place among those.
pub struct KeySource {
    pub keys: Arc<KeyIndex>,
    pub scan: Arc<TableScan>,
    pub chosen: Chosen,
    /// A key is heavy if it has more rows than this in some run.
    pub most_rows: u32,
    /// The places, in each key's list of rows, of those to read.
    pub window: Range<usize>,
    /// This is a power of two.
    pub keys_per_morsel: usize,
    /// The estimated number of rows that will be read.
    pub expected_rows: usize,
    pub rows_read: AtomicU64,
    /// If it is wanted, the origin and the slot of each key that has rows beyond the window.
    pub unfinished: Option<Mutex<Vec<(usize, u64)>>>,
}

/// The number of keys that make one morsel's work, if each takes so many nanoseconds.
pub fn keys_per_morsel(cost_per_key: f64) -> usize {
    ((MORSEL_COST / cost_per_key) as usize).clamp(1, BATCH_ROWS).next_power_of_two()
}

/// A stretch of one key's rows.
struct Stretch<'a> {
    rows: KeyRows<'a>,
    places: Range<usize>,
    /// The key's rows in all the runs.
    size: usize,
}

impl Chosen {
    pub fn count(&self) -> usize {
        match self {
            Self::Drawn(_, draws) => (draws.end - draws.start) as usize,
            Self::Again(slots) => slots.len(),
            Self::Heavy(count) => *count,
        }
    }
}

impl KeySource {
    /// The slots of the keys with these origins. There are none for heavy keys.
    fn slots(&self, origins: Range<usize>) -> Vec<u64> {
        match &self.chosen {
            Chosen::Drawn(order, draws) => order.forward_range(
                draws.start + origins.start as u64..draws.start + origins.end as u64,
            ),
            Chosen::Again(slots) => slots[origins].to_vec(),
            Chosen::Heavy(_) => Vec::new(),
        }
    }

    /// Finds the rows to read of the keys with these origins. Each stretch numbers its key from the first of those.
    fn stretches(&self, origins: Range<usize>) -> Result<Vec<Stretch<'_>>> {
        let index = &self.keys.index;
        let most = self.most_rows as usize;
        let is_heavy = matches!(self.chosen, Chosen::Heavy(_));
        let slots = self.slots(origins.clone());
        let lists = match is_heavy {
            true => {
                self.keys.whole_keys(index.heavier_than(self.most_rows, origins.clone()), most)?
            }
            false => self.keys.whole_keys(index.in_slots(&slots), 0)?,
        };
        let mut stretches = Vec::with_capacity(lists.len());
        let mut unfinished = Vec::new();
        for by_run in lists.chunk_by(|a, b| a.key == b.key) {
            if !is_heavy && by_run.iter().any(|rows| rows.count() > most) {
                continue;
            }
            let size = by_run.iter().map(KeyRows::count).sum();
            let mut before = 0;
            for &rows in by_run {
                let place = |end: usize| end.saturating_sub(before).min(rows.count());
                stretches.push(Stretch {
                    rows,
                    places: place(self.window.start)..place(self.window.end),
                    size,
                });
                before += rows.count();
            }
            if self.unfinished.is_some() && size > self.window.end {
                unfinished.push((origins.start + by_run[0].key, slots[by_run[0].key]));
            }
        }
        self.unfinished.iter().for_each(|all| all.lock().append(&mut unfinished));
        Ok(stretches)
    }

    /// Takes up to a batch of rows from the front of the stretches, and keeps those that pass the scan.
    fn read(
        &self,
        stretches: &mut [Stretch],
        next: &mut usize,
        first_origin: usize,
        with_sizes: bool,
    ) -> Result<Batch> {
        let mut rows: Vec<Address> = Vec::with_capacity(BATCH_ROWS);
        let mut origins: Vec<i64> = Vec::with_capacity(BATCH_ROWS);
        let mut sizes: Vec<i64> = Vec::new();
        while let Some(stretch) = stretches.get_mut(*next).filter(|_| rows.len() < BATCH_ROWS) {
            let end = stretch.places.end.min(stretch.places.start + BATCH_ROWS - rows.len());
            rows.extend(stretch.rows.addresses(stretch.places.start..end));
            origins.resize(rows.len(), (first_origin + stretch.rows.key) as i64);
            if with_sizes {
                sizes.resize(rows.len(), stretch.size as i64);
            }
            stretch.places.start = end;
            *next += usize::from(stretch.places.is_empty());
        }
        self.rows_read.fetch_add(rows.len() as u64, Relaxed);
        let kept = (!self.scan.passes_all()).then(|| self.scan.mask_rows(&rows)).transpose()?;
        let mut batch = Batch::of(rows.len())
            .with(self.scan.address, rows.into())
            .with(self.scan.origin, origins.into());
        if with_sizes {
            batch = batch.with(KEY_SIZE, sizes.into());
        }
        let all = batch.columns.iter().map(|column| column.0).collect();
        Ok(match kept {
            Some(mask) => batch.select(&kept_rows(&mask), &all),
            None => batch,
        })
    }
}

impl MorselSource for KeySource {
    fn rows(&self) -> usize {
        self.expected_rows
    }

    fn morsels(&self) -> usize {
        self.chosen.count().div_ceil(self.keys_per_morsel)
    }

    fn open<'a>(&'a self, morsel: usize, reader: &'a Pipeline) -> Batches<'a> {
        let first = morsel * self.keys_per_morsel;
        let mut stretches =
            match self.stretches(first..self.chosen.count().min(first + self.keys_per_morsel)) {
                Ok(stretches) => stretches,
                Err(error) => return Box::new(std::iter::once(Err(error))),
            };
        let with_sizes = reader.live[0].contains(KEY_SIZE);
        let mut next = 0;
        Box::new(std::iter::from_fn(move || {
            (next < stretches.len())
                .then(|| self.read(&mut stretches, &mut next, first, with_sizes))
        }))
    }
}
