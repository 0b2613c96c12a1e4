//! Lists of rows that point into an index, so that an estimate can sample them without copying them.
//!
//! A [`RowList`] gives random access to the rows of one run that have a given key, or a key in a given range. The
//! methods here produce such lists for lookups, for each group of a grouping, and for a join's heavy hitters.

use super::runs::Run;
use super::{Index, Keys, Matches, NONE};
use crate::Address;
use crate::limits::{FEWEST_OUTLIERS, LISTED_KEYS, ROWS_PER_OUTLIER};
use std::sync::Arc;

/// The rows of one index run that have a given key or range of keys. Deleted rows are included.
#[derive(Clone, Debug)]
pub struct RowList {
    run: Arc<Run>,
    base: Address,
    matches: Matches,
}

impl RowList {
    /// Returns the length of the list. In a range of unique keys, some places may hold no row.
    pub fn places(&self) -> usize {
        self.matches.len as usize
    }

    /// Returns the address of the row at this place in the list, or `None` if the place is empty.
    #[inline]
    pub fn get(&self, place: usize) -> Option<Address> {
        let row = self.run.map.rows(self.matches)[place];
        (row != NONE).then(|| self.base + i64::from(row))
    }

    /// Whether the rows are in the table's tail. The tail has a run of its own, so either all of them are or none is.
    pub fn is_in_tail(&self) -> bool {
        self.run.is_tail
    }
}

impl Index {
    /// Collects the non-empty lists that `find` gives for each run. Returns `None` if `find` does so for any run.
    fn lists(&self, mut find: impl FnMut(&Run) -> Option<Vec<Matches>>) -> Option<Vec<RowList>> {
        let mut lists = Vec::new();
        for (run, (base, _)) in self.runs.iter().zip(self.runs()) {
            let found = find(run)?.into_iter().filter(|matches| matches.len > 0);
            lists.extend(found.map(|matches| RowList { run: Arc::clone(run), base, matches }));
        }
        Some(lists)
    }

    /// Returns a list for each of `keys` in each run that has the key.
    pub fn rows_with(&self, keys: &Keys) -> Vec<RowList> {
        self.lists(|run| Some(run.map.probe(keys))).unwrap_or_default()
    }

    /// Returns the rows whose integer keys lie in these inclusive ranges, or `None` if any run's keys are hashed.
    pub fn rows_between(&self, ranges: &[(i128, i128)]) -> Option<Vec<RowList>> {
        self.lists(|run| ranges.iter().map(|&(low, high)| run.map.between(low, high)).collect())
    }

    /// Returns a list for each key in each run, or `None` if a run has more than [`LISTED_KEYS`] keys.
    pub fn rows_by_key(&self) -> Option<Vec<RowList>> {
        self.lists(|run| {
            (run.key_statistics.keys <= LISTED_KEYS).then(|| run.key_statistics.heaviest.clone())
        })
    }

    /// Returns a list for each of the most frequent keys in each run, and a bound on the unlisted rows that any one key
    /// has. Returns `None` unless that bound is less than half of [`Self::largest_fanout`], since setting the heavy
    /// keys aside would then gain little.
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

    /// Estimates how many rows share the key of a randomly chosen row.
    pub fn mean_multiplicity(&self) -> f64 {
        let mean =
            |run: &Arc<Run>| run.key_statistics.pairs / run.key_statistics.rows.max(1) as f64;
        self.runs.iter().map(mean).sum()
    }
}
