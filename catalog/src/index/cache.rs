//! Decides which runs make up an index, and caches the runs for all versions of a table.
//!
//! A *layout* divides the table's parts among runs. The *canonical* layout depends only on the segments and the memory
//! limit, and not on which runs happen to be cached. That matters because an index's fan-out bound depends on its
//! layout, and so do the results of a seeded estimate. The canonical layout merges runs of similar size, as an LSM tree
//! does, which keeps their number small.
//!
//! After a write, reaching the canonical layout can mean building one long run. A query with a deadline, or a writer
//! that checks a constraint, uses the *current* layout instead. That keeps the runs which are already cached, and
//! builds new ones only for the segments that they do not cover. Background maintenance builds the canonical runs
//! later.

use super::runs::{Run, rows_in};
use super::summaries::SummaryCache;
use super::{Index, IndexKey, StoredRun};
use crate::limits::{INDEX_BYTES_PER_ROW, MOST_UNMERGED_RUNS, RUN_SEGMENTS};
use crate::{Error, Part, Result, Runner, Segment, Table};
use parking_lot::Mutex;
use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};

/// Reading a run from the file is about this many times as fast as building it.
const READING_SPEEDUP: usize = 8;

/// The index runs that have been built for any version of one table.
#[derive(Debug, Default)]
pub struct IndexCache {
    pub(super) runs: Mutex<Vec<(IndexKey, Arc<Run>)>>,
    /// The runs that the database's file holds, whether or not they are in memory too.
    pub(super) stored: Mutex<Vec<Arc<StoredRun>>>,
    /// The indexes that a background job is building now.
    claimed: Mutex<Vec<IndexKey>>,
    pub(super) summaries: SummaryCache,
}

/// The exclusive right to build an index in the background, which is released when this is dropped.
struct Claim(Arc<IndexCache>, IndexKey);

impl Drop for Claim {
    fn drop(&mut self) {
        self.0.claimed.lock().retain(|key| *key != self.1);
    }
}

/// For each run of an index, the range of parts that it covers.
type Layout = Vec<Range<usize>>;

/// Whether these segments are exactly the first of `parts`.
pub(super) fn are_first(segments: &[Weak<Segment>], parts: &[Part]) -> bool {
    segments.len() <= parts.len()
        && parts.iter().zip(segments).all(|(part, segment)| part.is_of(segment))
}

impl Run {
    fn starts(&self, parts: &[Part]) -> bool {
        are_first(&self.segments, parts)
    }

    /// Whether one of the run's segments has been freed, so that no version of the table can use the run again.
    fn is_dead(&self) -> bool {
        self.segments.iter().any(|segment| segment.strong_count() == 0)
    }
}

impl IndexCache {
    /// Removes the unwanted runs. They are freed after the lock is released, since freeing a large run takes time.
    pub(super) fn remove(&self, is_unwanted: impl Fn(&IndexKey, &Run) -> bool) {
        let removed: Vec<_> =
            self.runs.lock().extract_if(.., |(key, run)| is_unwanted(key, run)).collect();
        drop(removed);
    }
}

impl Table {
    /// Returns the canonical layout of the parts in `covered`.
    pub fn canonical_layout(&self, covered: Range<usize>) -> Layout {
        let parts = self.parts();
        let mut runs = Layout::new();
        // A bulk load produces full segments followed by one short segment, and all of those go into one run.
        let loads =
            parts[covered.clone()].chunk_by(|a, b| a.segment.is_full && !b.segment.is_tail());
        for load in loads.flat_map(|load| load.chunks(RUN_SEGMENTS)) {
            let start = runs.last().map_or(covered.start, |last| last.end);
            let mut run = start..start + load.len();
            // Absorbing each earlier run that is at most twice as large keeps the number of runs logarithmic. A merge
            // needs memory for a second copy of its runs, so their size is capped. The tail always has a run of its
            // own.
            let most_rows = load[0].segment.memory().job_bytes() / INDEX_BYTES_PER_ROW;
            while let Some(last) = runs.pop_if(|last| {
                !load[0].segment.is_tail()
                    && rows_in(&parts[last.clone()]) <= 2 * rows_in(&parts[run.clone()])
                    && rows_in(&parts[last.start..run.end]) <= most_rows
                    && last.len() + run.len() <= RUN_SEGMENTS
            }) {
                run.start = last.start;
            }
            runs.push(run);
        }
        runs
    }

    /// Returns the canonical layout of every part but the tail.
    pub(super) fn sealed_layout(&self) -> Layout {
        self.canonical_layout(0..self.parts.len() - usize::from(self.tail().is_some()))
    }

    /// Returns a layout that uses the longest cached or stored runs that fit this version, and fills the gaps between them
    /// canonically.
    fn current_layout(&self, key: &IndexKey) -> Layout {
        let cache = self.indexes.runs.lock();
        let stored = self.indexes.stored.lock();
        let end = self.parts.len();
        let mut layout = Layout::new();
        let longest = |start: usize| {
            let cached = cache.iter().map(|(of, run)| (of, &run.segments));
            let all = cached.chain(stored.iter().map(|run| (&run.key, &run.segments)));
            let fit = all
                .filter(|(of, segments)| *of == key && are_first(segments, &self.parts[start..]));
            fit.map(|(_, segments)| start..start + segments.len()).max_by_key(|run| run.end)
        };
        let mut start = 0;
        while start < end {
            let next = (start..end).find_map(longest);
            layout.extend(self.canonical_layout(start..next.as_ref().map_or(end, |run| run.start)));
            start = next.as_ref().map_or(end, |run| run.end);
            layout.extend(next);
        }
        layout
    }

    pub(super) fn cached_run(&self, key: &IndexKey, parts: &Range<usize>) -> Option<Arc<Run>> {
        let is_it = |(of, run): &&(IndexKey, Arc<Run>)| {
            of == key && run.segments.len() == parts.len() && run.starts(&self.parts[parts.start..])
        };
        self.indexes.runs.lock().iter().find(is_it).map(|(_, run)| Arc::clone(run))
    }

    /// Returns the number of rows that no cached run covers, which [`Self::index`] must read even under a deadline. The
    /// rows of a stored run count for a fraction, as they are quicker to load.
    pub fn unindexed_rows(&self, key: &IndexKey) -> usize {
        let layout = self.current_layout(key).into_iter();
        let missing = layout.filter(|parts| self.cached_run(key, parts).is_none());
        let speedup =
            |parts: &Range<usize>| self.stored_run(key, parts).map_or(1, |_| READING_SPEEDUP);
        missing.map(|parts| rows_in(&self.parts[parts.clone()]).div_ceil(speedup(&parts))).sum()
    }

    /// Whether the file holds an index on `key` for all but the tail, and it is small enough to be read into memory.
    pub fn has_loadable_index(&self, key: &IndexKey) -> bool {
        let sealed = self
            .current_layout(key)
            .into_iter()
            .filter(|parts| !self.parts[parts.start].segment.is_tail());
        let bytes: Option<usize> =
            sealed.map(|parts| Some(self.stored_run(key, &parts)?.extent.len)).sum();
        // Unpacking can double its size, and it may then take half of the memory.
        bytes.zip(self.file()).is_some_and(|(bytes, file)| bytes <= file.memory().limit() / 4)
    }

    /// Returns the index on `key`, building and caching any runs that are missing. The index has the canonical layout,
    /// or the current one if the runner has a deadline.
    pub async fn index(&self, key: &IndexKey, runner: &impl Runner) -> Result<Index> {
        if runner.has_deadline() {
            return self.index_over(key, self.current_layout(key), runner).await;
        }
        let layout = self.canonical_layout(0..self.parts.len());
        let grows = layout.iter().any(|parts| self.cached_run(key, parts).is_none());
        let index = self.index_over(key, layout, runner).await?;
        if grows {
            self.free_stale_runs();
        }
        Ok(index)
    }

    /// Returns the index on `key` in its current layout, for a writer, whose results do not depend on the layout. If
    /// too many unmerged runs have piled up, this uses [`Self::index`] instead, as long as memory allows.
    pub(crate) async fn index_from_cached_runs(
        &self,
        key: &IndexKey,
        runner: &impl Runner,
    ) -> Result<Index> {
        let layout = self.current_layout(key);
        if layout.len() > MOST_UNMERGED_RUNS + self.sealed_layout().len() {
            match self.index(key, runner).await {
                Err(error) if error.is_out_of_memory => {}
                merged => return merged,
            }
        }
        self.index_over(key, self.current_layout(key), runner).await
    }

    /// Says what the memory was for, as tables and queries need not fit in it, but an index must.
    fn unindexable(&self, mut error: Error) -> Error {
        if error.is_out_of_memory {
            error.message = format!(
                "{} (an index of {:?} is being built, and must fit in memory)",
                error.message,
                self.name()
            );
        }
        error
    }

    /// Returns the index with the given layout, building and caching any runs that are missing.
    async fn index_over(
        &self,
        key: &IndexKey,
        layout: Layout,
        runner: &impl Runner,
    ) -> Result<Index> {
        let mut index = Index::default();
        for parts in layout {
            if let Some(run) = self.cached_run(key, &parts) {
                index.runs.push(run);
                continue;
            }
            let run = Arc::new(match Box::pin(self.read_run(key, &parts, runner)).await? {
                Some(run) => run,
                None => self
                    .build_run(key, None, parts.clone(), runner)
                    .await
                    .map_err(|error| self.unindexable(error))?,
            });
            self.indexes.remove(|of, old| of == key && old.is_tail && run.is_tail);
            // Another thread may have built and cached the same run in the meantime.
            if self.cached_run(key, &parts).is_none() {
                self.indexes.runs.lock().push((key.clone(), Arc::clone(&run)));
            }
            if let Some(file) = self.file().filter(|_| self.is_worth_storing(key, &parts)) {
                file.has_new_index.store(true, Relaxed);
            }
            index.runs.push(run);
        }
        Ok(index)
    }

    /// Returns the keys of the indexes that are declared or have a cached run.
    pub(super) fn kept_keys(&self) -> Vec<IndexKey> {
        let cache = self.indexes.runs.lock();
        let mut keys = Vec::new();
        let declared = self.declared_indexes.iter().map(|index| &index.key);
        for key in declared.chain(cache.iter().map(|(key, _)| key)) {
            if !keys.contains(key) {
                keys.push(key.clone());
            }
        }
        keys
    }

    /// Returns the canonical runs of an index that are neither cached nor stored.
    fn missing_runs(&self, key: &IndexKey) -> Layout {
        let mut layout = self.sealed_layout();
        layout.retain(|parts| {
            self.cached_run(key, parts).is_none() && self.stored_run(key, parts).is_none()
        });
        layout
    }

    /// Whether an index lacks one of its canonical runs, or the cache holds a run over sealed segments that have been
    /// freed.
    pub(crate) fn has_outdated_index(&self) -> bool {
        self.kept_keys().iter().any(|key| !self.missing_runs(key).is_empty())
            || self.indexes.runs.lock().iter().any(|(_, run)| !run.is_tail && run.is_dead())
    }

    /// Builds the canonical runs of every declared or cached index. The runs that they supersede are not freed, because
    /// this version of the table may not be published yet.
    pub async fn tidy_indexes(&self, runner: &impl Runner) -> Result<()> {
        for key in self.kept_keys() {
            self.index_over(&key, self.missing_runs(&key), runner).await?;
        }
        Ok(())
    }

    /// Frees the runs that no version can use, and those that lie within a longer, cached canonical run of this
    /// version.
    pub fn free_stale_runs(&self) {
        self.indexes.summaries.free_dead();
        for key in self.kept_keys() {
            let mut built = self.sealed_layout();
            built.retain(|parts| self.cached_run(&key, parts).is_some());
            let is_inside = |run: &Run, parts: &Range<usize>| {
                run.segments.len() < parts.len()
                    && parts.clone().any(|start| run.starts(&self.parts[start..parts.end]))
            };
            self.indexes.remove(|of, run| {
                *of == key && (run.is_dead() || built.iter().any(|parts| is_inside(run, parts)))
            });
        }
    }

    /// Claims the right to build an index in the background, until the result is dropped. Returns `None` if another job
    /// holds that right.
    pub fn claim_index_build(&self, key: &IndexKey) -> Option<impl Send + use<>> {
        let mut claimed = self.indexes.claimed.lock();
        (!claimed.contains(key)).then(|| {
            claimed.push(key.clone());
            Claim(Arc::clone(&self.indexes), key.clone())
        })
    }

    /// Frees every summary, every index that is not declared, and the runs of the others that are stale or can be read
    /// again.
    pub fn evict_indexes(&self) {
        self.indexes.summaries.clear();
        let stored = self.indexes.stored.lock().clone();
        self.indexes.remove(|key, run| {
            stored.iter().any(|one| {
                one.key == *key
                    && one
                        .segments
                        .iter()
                        .map(Weak::as_ptr)
                        .eq(run.segments.iter().map(Weak::as_ptr))
            })
        });
        self.indexes.remove(|key, _| self.declared_indexes.iter().all(|index| index.key != *key));
        self.free_stale_runs();
    }
}
