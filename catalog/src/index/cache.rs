//! Which runs make up an index, and keeping them for every version of a table.
//!
//! The *tidy* layout follows from the segments and the memory limit alone, as fan-out bounds and so seeded results depend on it.
//! Reaching it after a write can mean building a long run. Whoever is in a hurry takes the runs that stand,
//! and indexes only the segments that they leave out.

use super::runs::{Run, rows_in};
use super::{Index, IndexKey};
use crate::limits::{INDEX_BYTES_PER_ROW, MOST_UNMERGED_RUNS, RUN_SEGMENTS, SEGMENT_ROWS};
use crate::{Part, Result, Runner, Table};
use parking_lot::Mutex;
use std::ops::Range;
use std::sync::Arc;

#[derive(Debug, Default)]
pub struct IndexCache {
    runs: Mutex<Vec<(IndexKey, Arc<Run>)>>,
    claimed: Mutex<Vec<IndexKey>>,
}

/// The right to build an index in the background, given up when this is dropped.
struct Claim(Arc<IndexCache>, IndexKey);

impl Drop for Claim {
    fn drop(&mut self) {
        self.0.claimed.lock().retain(|key| *key != self.1);
    }
}

/// The parts that each run covers.
type Layout = Vec<Range<usize>>;

impl Run {
    fn starts(&self, parts: &[Part]) -> bool {
        self.segments.len() <= parts.len()
            && parts.iter().zip(&self.segments).all(|(part, segment)| part.is_of(segment))
    }

    fn is_dead(&self) -> bool {
        self.segments.iter().any(|segment| segment.strong_count() == 0)
    }
}

impl IndexCache {
    /// Takes runs out, to be freed outside the lock.
    fn remove(&self, is_unwanted: impl Fn(&IndexKey, &Run) -> bool) {
        let removed: Vec<_> =
            self.runs.lock().extract_if(.., |(key, run)| is_unwanted(key, run)).collect();
        drop(removed);
    }
}

impl Table {
    fn tidy_layout(&self, covered: Range<usize>) -> Layout {
        let (parts, mut runs) = (self.parts(), Layout::new());
        // A bulk load is full segments and then a short one, and is best kept in one run.
        let loads = parts[covered.clone()]
            .chunk_by(|a, b| a.segment.rows() == SEGMENT_ROWS && !b.segment.is_tail());
        for load in loads.flat_map(|load| load.chunks(RUN_SEGMENTS)) {
            let start = runs.last().map_or(covered.start, |last| last.end);
            let mut run = start..start + load.len();
            // Taking in runs that are not much larger keeps the list logarithmic. A merge needs room for a
            // second copy, so it stops at a size that there is room for.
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

    fn sealed_layout(&self) -> Layout {
        self.tidy_layout(0..self.parts.len() - usize::from(self.tail().is_some()))
    }

    fn current_layout(&self, key: &IndexKey) -> Layout {
        let (cache, end, mut layout) = (self.indexes.runs.lock(), self.parts.len(), Layout::new());
        let longest = |start: usize| {
            let fit =
                cache.iter().filter(|(of, run)| of == key && run.starts(&self.parts[start..]));
            fit.map(|(_, run)| start..start + run.segments.len()).max_by_key(|run| run.end)
        };
        let mut start = 0;
        while start < end {
            let next = (start..end).find_map(longest);
            layout.extend(self.tidy_layout(start..next.as_ref().map_or(end, |run| run.start)));
            start = next.as_ref().map_or(end, |run| run.end);
            layout.extend(next);
        }
        layout
    }

    fn cached_run(&self, key: &IndexKey, parts: &Range<usize>) -> Option<Arc<Run>> {
        let is_it = |(of, run): &&(IndexKey, Arc<Run>)| {
            of == key && run.segments.len() == parts.len() && run.starts(&self.parts[parts.start..])
        };
        self.indexes.runs.lock().iter().find(is_it).map(|(_, run)| Arc::clone(run))
    }

    /// The rows that [`Self::index`] would have to read now, under a deadline.
    pub fn unindexed_rows(&self, key: &IndexKey) -> usize {
        let layout = self.current_layout(key).into_iter();
        let missing = layout.filter(|parts| self.cached_run(key, parts).is_none());
        missing.map(|parts| rows_in(&self.parts[parts])).sum()
    }

    /// The index on `key`: tidy, unless there is a deadline. Runs that it lacks are built and kept.
    pub async fn index(&self, key: &IndexKey, runner: &impl Runner) -> Result<Index> {
        if runner.has_deadline() {
            return self.index_over(key, self.current_layout(key), runner).await;
        }
        let layout = self.tidy_layout(0..self.parts.len());
        let grows = layout.iter().any(|parts| self.cached_run(key, parts).is_none());
        let index = self.index_over(key, layout, runner).await?;
        if grows {
            self.free_stale_runs();
        }
        Ok(index)
    }

    /// For a writer, whose results do not depend on the layout.
    pub(crate) async fn index_as_it_stands(
        &self,
        key: &IndexKey,
        runner: &impl Runner,
    ) -> Result<Index> {
        let layout = self.current_layout(key);
        if layout.len() > MOST_UNMERGED_RUNS + self.sealed_layout().len() {
            match self.index(key, runner).await {
                Err(error) if error.is_out_of_memory => {}
                tidy => return tidy,
            }
        }
        self.index_over(key, self.current_layout(key), runner).await
    }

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
            let run = Arc::new(self.build_run(key, parts.clone(), runner).await?);
            self.indexes.remove(|of, old| of == key && old.is_tail && run.is_tail);
            // Another thread may have been quicker.
            if self.cached_run(key, &parts).is_none() {
                self.indexes.runs.lock().push((key.clone(), Arc::clone(&run)));
            }
            index.runs.push(run);
        }
        Ok(index)
    }

    /// The indexes that are declared or in use.
    fn kept_keys(&self) -> Vec<IndexKey> {
        let (cache, mut keys) = (self.indexes.runs.lock(), Vec::new());
        let declared = self.declared_indexes.iter().map(|index| &index.key);
        for key in declared.chain(cache.iter().map(|(key, _)| key)) {
            if !keys.contains(key) {
                keys.push(key.clone());
            }
        }
        keys
    }

    pub(crate) fn has_untidy_index(&self) -> bool {
        let lacks_run = |key: &IndexKey| {
            self.sealed_layout().iter().any(|parts| self.cached_run(key, parts).is_none())
        };
        self.kept_keys().iter().any(lacks_run)
            || self.indexes.runs.lock().iter().any(|(_, run)| !run.is_tail && run.is_dead())
    }

    /// Builds the tidy runs of every index that is kept. It frees none, as this version may not be published yet.
    pub async fn tidy_indexes(&self, runner: &impl Runner) -> Result<()> {
        for key in self.kept_keys() {
            self.index_over(&key, self.sealed_layout(), runner).await?;
        }
        Ok(())
    }

    /// Frees the runs that no version can use, and those that a longer tidy run of this one stands for.
    pub fn free_stale_runs(&self) {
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
        self.indexes.remove(|key, _| self.declared_indexes.iter().all(|index| index.key != *key));
        self.free_stale_runs();
    }
}
