//! A table's indexes: short lists of immutable runs, each over adjacent segments.

use super::{KeyMap, KeyMapBuilder, Keys};
use crate::limits::{BATCH_ROWS, RUN_SEGMENTS};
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
struct Run {
    /// The serial numbers of the segments that it covers.
    segments: Vec<u64>,
    rows: usize,
    /// The least and greatest key, if keys are single integers.
    key_range: Option<(i64, i64)>,
    map: KeyMap,
}

/// An index on one version of a table. It lists deleted rows too.
#[derive(Clone, Debug, Default)]
pub struct Index {
    runs: Vec<Arc<Run>>,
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

    fn parts(&self) -> usize {
        self.runs.iter().map(|run| run.segments.len()).sum()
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
    /// The cached runs that cover this version's first parts.
    fn cached_runs(&self, key: &IndexKey) -> Index {
        let cache = self.indexes.indexes.lock();
        let mut serials = self.parts().iter().map(|part| part.segment.serial());
        let cached = cache.iter().filter(|entry| entry.0 == *key).flat_map(|entry| &entry.1.runs);
        let fits = |run: &&Arc<Run>| run.segments.iter().all(|&one| serials.next() == Some(one));
        Index { runs: cached.take_while(fits).cloned().collect() }
    }

    /// The runs to keep, and the parts that each new run must cover.
    fn plan_runs(&self, key: &IndexKey) -> (Index, Vec<Range<usize>>) {
        let (mut index, parts) = (self.cached_runs(key), self.parts());
        let sealed = parts.iter().filter(|part| !part.segment.is_tail()).count();
        let mut missing = Vec::new();
        if index.parts() < sealed {
            // Taking in runs that are not much larger keeps the list logarithmic.
            while let Some(last) = index.runs.last()
                && last.rows <= 2 * rows_in(&parts[index.parts()..sealed])
                && last.segments.len() < RUN_SEGMENTS
            {
                index.runs.pop();
            }
            let starts = (index.parts()..sealed).step_by(RUN_SEGMENTS);
            missing.extend(starts.map(|start| start..sealed.min(start + RUN_SEGMENTS)));
        }
        if index.parts().max(sealed) < parts.len() {
            missing.push(sealed..parts.len());
        }
        (index, missing)
    }

    /// The rows that [`Self::index`] would have to read now.
    pub fn unindexed_rows(&self, key: &IndexKey) -> usize {
        self.plan_runs(key).1.into_iter().map(|parts| rows_in(&self.parts()[parts])).sum()
    }

    /// The index on `key`. Runs that it lacks are built and kept.
    pub async fn index(&self, key: &IndexKey, runner: &impl Runner) -> Result<Index> {
        let (mut index, missing) = self.plan_runs(key);
        for parts in missing {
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
        Ok(Run { segments, rows, key_range, map: builder.finish(runner).await? })
    }
}
