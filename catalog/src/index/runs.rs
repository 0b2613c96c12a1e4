//! A table's indexes: short lists of immutable runs, each over adjacent segments.

use super::census::Census;
use super::{KeyMap, KeyMapBuilder, Keys};
use crate::limits::{BATCH_ROWS, RUN_SEGMENTS, SEGMENT_ROWS};
use crate::storage::ordinal_range;
use crate::{Address, Part, Physical, Result, Runner, Table, Vector, address};
use parking_lot::Mutex;
use std::ops::Range;
use std::sync::Arc;

/// What an index is on.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct IndexKey {
    pub columns: Vec<usize>,
    /// Whether NULL finds NULL, as set operations need.
    pub nulls_match: bool,
}

#[derive(Debug)]
pub(super) struct Run {
    /// The serial numbers of the segments that it covers.
    segments: Vec<u64>,
    /// The least and greatest key, if keys are single integers.
    key_range: Option<(i64, i64)>,
    pub map: KeyMap,
    pub census: Census,
    pub is_tail: bool,
}

/// An index on one version of a table. It lists deleted rows too.
#[derive(Clone, Debug, Default)]
pub struct Index {
    pub(super) runs: Vec<Arc<Run>>,
}

impl Index {
    /// Each run's map, with the address that its rows count from.
    pub fn runs(&self) -> impl Iterator<Item = (Address, &KeyMap)> {
        let mut part = 0;
        self.runs.iter().map(move |run| {
            part += run.segments.len();
            (address(part - run.segments.len(), 0), &run.map)
        })
    }

    /// An upper bound on the rows that share a key; exact if no key spans runs.
    pub fn largest_fanout(&self) -> u64 {
        let fanouts = self.runs.iter().map(|run| u64::from(run.map.largest_fanout()));
        let ascending = |pair: &[Arc<Run>]| {
            pair[0].key_range.zip(pair[1].key_range).is_some_and(|(a, b)| a.1 < b.0)
        };
        if self.runs.windows(2).all(ascending) { fanouts.max().unwrap_or(0) } else { fanouts.sum() }
    }
}

/// The latest runs of each index, for every version of a table to draw on.
#[derive(Debug, Default)]
pub struct IndexCache {
    indexes: Mutex<Vec<(IndexKey, Index)>>,
    claimed: Mutex<Vec<IndexKey>>,
}

/// The right to build an index in the background, given up when this is dropped.
struct Claim(Arc<IndexCache>, IndexKey);

impl Drop for Claim {
    fn drop(&mut self) {
        self.0.claimed.lock().retain(|key| *key != self.1);
    }
}

fn rows_in(parts: &[Part]) -> usize {
    parts.iter().map(|part| part.segment.rows()).sum()
}

impl Table {
    /// The parts that each run covers. It follows from the segments alone, and not from what was
    /// built before, as fan-out bounds and so seeded results depend on it.
    fn run_layout(&self) -> Vec<Range<usize>> {
        let (parts, mut runs) = (self.parts(), Vec::<Range<usize>>::new());
        // A bulk load is full segments and then a short one, and is best kept in one run.
        let loads = parts.chunk_by(|a, b| a.segment.rows() == SEGMENT_ROWS && !b.segment.is_tail());
        for load in loads.flat_map(|load| load.chunks(RUN_SEGMENTS)) {
            let start = runs.last().map_or(0, |last| last.end);
            let mut run = start..start + load.len();
            // Taking in runs that are not much larger keeps the list logarithmic.
            while let Some(last) = runs.pop_if(|last| {
                !load[0].segment.is_tail()
                    && rows_in(&parts[last.clone()]) <= 2 * rows_in(&parts[run.clone()])
                    && last.len() + run.len() <= RUN_SEGMENTS
            }) {
                run.start = last.start;
            }
            runs.push(run);
        }
        runs
    }

    fn cached_run(&self, key: &IndexKey, parts: &Range<usize>) -> Option<Arc<Run>> {
        let cache = self.indexes.indexes.lock();
        let serials = || self.parts()[parts.clone()].iter().map(|part| part.segment.serial());
        let mut cached =
            cache.iter().filter(|entry| entry.0 == *key).flat_map(|entry| &entry.1.runs);
        cached.find(|run| run.segments.iter().copied().eq(serials())).cloned()
    }

    /// The rows that [`Self::index`] would have to read now.
    pub fn unindexed_rows(&self, key: &IndexKey) -> usize {
        let missing =
            self.run_layout().into_iter().filter(|parts| self.cached_run(key, parts).is_none());
        missing.map(|parts| rows_in(&self.parts()[parts])).sum()
    }

    /// The index on `key`. Runs that it lacks are built and kept.
    pub async fn index(&self, key: &IndexKey, runner: &impl Runner) -> Result<Index> {
        let mut index = Index::default();
        for parts in self.run_layout() {
            if let Some(run) = self.cached_run(key, &parts) {
                index.runs.push(run);
                continue;
            }
            index.runs.push(Arc::new(self.build_run(key, parts, runner).await?));
            let mut cache = self.indexes.indexes.lock();
            cache.retain(|entry| entry.0 != *key);
            cache.push((key.clone(), index.clone()));
        }
        Ok(index)
    }

    /// Claims the background build of an index; `None` while another claim is held.
    pub fn claim_index_build(&self, key: &IndexKey) -> Option<impl Send + use<>> {
        let mut claimed = self.indexes.claimed.lock();
        (!claimed.contains(key)).then(|| {
            claimed.push(key.clone());
            Claim(Arc::clone(&self.indexes), key.clone())
        })
    }

    /// Forgets every index that is not declared.
    pub fn evict_indexes(&self) {
        let mut cache = self.indexes.indexes.lock();
        cache.retain(|(key, _)| self.declared_indexes.iter().any(|index| index.key == *key));
    }

    async fn build_run(
        &self,
        key: &IndexKey,
        covered: Range<usize>,
        runner: &impl Runner,
    ) -> Result<Run> {
        let parts = &self.parts()[covered.clone()];
        let key_range = match key.columns[..] {
            [column]
                if !key.nulls_match && self.fields()[column].ty.physical() == Physical::Int =>
            {
                ordinal_range(parts, column).map(|(min, max)| (min as i64, max as i64))
            }
            _ => None,
        };
        let rows = rows_in(parts);
        let mut builder = KeyMapBuilder::new(rows, key_range, runner.memory())?;
        for part in covered.clone() {
            let len = self.parts()[part].segment.rows();
            for start in (0..len).step_by(BATCH_ROWS) {
                runner.pause().await?;
                let places: Vec<Address> =
                    (start..len.min(start + BATCH_ROWS)).map(|at| address(part, at)).collect();
                let columns: Vec<Vector> =
                    key.columns.iter().map(|&column| self.gather(column, &places)).collect();
                let columns: Vec<&Vector> = columns.iter().collect();
                let keys = Keys::encode(&columns, places.len(), key.nulls_match);
                builder.push(address(part - covered.start, start) as u32, &keys)?;
            }
        }
        let segments = parts.iter().map(|part| part.segment.serial()).collect();
        let map = builder.finish(runner).await?;
        let census = Census::of(&map, runner).await?;
        Ok(Run { segments, key_range, map, census, is_tail: parts[0].segment.is_tail() })
    }
}
