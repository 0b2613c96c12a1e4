//! Lists of rows out of an index, which a sample can draw from without copying them.

use super::runs::Run;
use super::{Index, Keys, Matches, NONE};
use crate::Address;
use crate::limits::{FEWEST_OUTLIERS, LISTED_KEYS, ROWS_PER_OUTLIER};
use std::sync::Arc;

/// The rows of one run that have some keys, deleted ones included.
#[derive(Clone, Debug)]
pub struct RowList {
    run: Arc<Run>,
    base: Address,
    matches: Matches,
}

impl RowList {
    /// Its places. In a range of unique keys, some may be empty.
    pub fn places(&self) -> usize {
        self.matches.len as usize
    }

    #[inline]
    pub fn get(&self, place: usize) -> Option<Address> {
        let row = self.run.map.rows(self.matches)[place];
        (row != NONE).then(|| self.base + i64::from(row))
    }

    /// A tail is a run of its own.
    pub fn is_in_tail(&self) -> bool {
        self.run.is_tail
    }
}

impl Index {
    /// The lists that `find` gives for each run, without the empty ones. `None` if it fails for any.
    fn lists(&self, mut find: impl FnMut(&Run) -> Option<Vec<Matches>>) -> Option<Vec<RowList>> {
        let mut lists = Vec::new();
        for (run, (base, _)) in self.runs.iter().zip(self.runs()) {
            let found = find(run)?.into_iter().filter(|matches| matches.len > 0);
            lists.extend(found.map(|matches| RowList { run: Arc::clone(run), base, matches }));
        }
        Some(lists)
    }

    /// A list for each key in each run that has it.
    pub fn rows_with(&self, keys: &Keys) -> Vec<RowList> {
        self.lists(|run| Some(run.map.probe(keys))).unwrap_or_default()
    }

    /// The rows whose integer keys lie in these ranges. `None` if the keys are hashed.
    pub fn rows_between(&self, ranges: &[(i128, i128)]) -> Option<Vec<RowList>> {
        self.lists(|run| ranges.iter().map(|&(low, high)| run.map.between(low, high)).collect())
    }

    /// A list for each key in each run. `None` if there are too many keys to have been listed.
    pub fn rows_by_key(&self) -> Option<Vec<RowList>> {
        self.lists(|run| {
            (run.key_statistics.keys <= LISTED_KEYS).then(|| run.key_statistics.heaviest.clone())
        })
    }

    /// A list for each of the heaviest keys, and the most rows that any other key has. `None` unless
    /// that is under half the largest fan-out.
    pub fn heavy_keys(&self) -> Option<(Vec<RowList>, u64)> {
        let mut others = 0;
        let lists = self.lists(|run| {
            let heaviest = &run.key_statistics.heaviest;
            let most = (run.key_statistics.keys / ROWS_PER_OUTLIER)
                .clamp(FEWEST_OUTLIERS, LISTED_KEYS - 1);
            let inner = heaviest.get(most).or(heaviest.last()).map_or(0, |key| key.len);
            others += u64::from(inner);
            Some(heaviest.iter().copied().take_while(|key| key.len > inner).collect())
        })?;
        (2 * others < self.largest_fanout()).then_some((lists, others))
    }

    /// About how many rows share the key of a random row.
    pub fn mean_multiplicity(&self) -> f64 {
        let mean =
            |run: &Arc<Run>| run.key_statistics.pairs / run.key_statistics.rows.max(1) as f64;
        self.runs.iter().map(mean).sum()
    }
}
