//! Statistics on how an index run's rows are distributed over its keys.
//!
//! They are computed exactly when the run is built. Estimates use them to find the heavy hitters of a skewed join key,
//! and to list the rows of each group when there are few groups.

use super::{KeyMap, Matches};
use crate::limits::{BATCH_ROWS, LISTED_KEYS};
use crate::{Result, Runner};
use std::cmp::Reverse;

const SLOTS_PER_STEP: usize = 8 * BATCH_ROWS;

#[derive(Debug, Default)]
pub struct KeyStatistics {
    /// The number of distinct keys.
    pub keys: usize,
    pub rows: u64,
    /// The number of ordered pairs of rows that share a key, which is the size of the run's self-join.
    pub pairs: f64,
    /// The rows of the [`LISTED_KEYS`] most frequent keys, or of all keys if there are fewer, the most frequent first.
    pub heaviest: Vec<Matches>,
}

impl KeyStatistics {
    pub async fn of(map: &KeyMap, runner: &impl Runner) -> Result<Self> {
        let mut key_statistics = Self::default();
        let mut lightest = 0;
        let rank = |key: &Matches| (Reverse(key.len), key.start);
        for start in (0..map.slot_count()).step_by(SLOTS_PER_STEP) {
            runner.pause().await?;
            for slot in start..map.slot_count().min(start + SLOTS_PER_STEP) {
                let key = map.in_slot(slot);
                key_statistics.keys += usize::from(key.len > 0);
                key_statistics.rows += u64::from(key.len);
                key_statistics.pairs += f64::from(key.len).powi(2);
                key_statistics.heaviest.extend((key.len > lightest).then_some(key));
            }
            if key_statistics.heaviest.len() > LISTED_KEYS {
                lightest =
                    key_statistics.heaviest.select_nth_unstable_by_key(LISTED_KEYS - 1, rank).1.len;
                key_statistics.heaviest.truncate(LISTED_KEYS);
            }
        }
        key_statistics.heaviest.sort_unstable_by_key(rank);
        Ok(key_statistics)
    }
}
