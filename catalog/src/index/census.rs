//! How an index run's rows are spread over its keys.

use super::{KeyMap, Matches};
use crate::limits::{BATCH_ROWS, LISTED_KEYS};
use crate::{Result, Runner};
use std::cmp::Reverse;

const SLOTS_PER_STEP: usize = 8 * BATCH_ROWS;

#[derive(Debug, Default)]
pub struct Census {
    pub keys: usize,
    pub rows: u64,
    /// The pairs of rows that share a key, each row with itself included.
    pub pairs: f64,
    /// The most frequent keys, in that order; all of them, if there are at most [`LISTED_KEYS`].
    pub heaviest: Vec<Matches>,
}

impl Census {
    pub async fn of(map: &KeyMap, runner: &impl Runner) -> Result<Self> {
        let (mut census, mut lightest) = (Self::default(), 0);
        let rank = |key: &Matches| (Reverse(key.len), key.start);
        for start in (0..map.slot_count()).step_by(SLOTS_PER_STEP) {
            runner.pause().await?;
            for slot in start..map.slot_count().min(start + SLOTS_PER_STEP) {
                let key = map.in_slot(slot);
                census.keys += usize::from(key.len > 0);
                census.rows += u64::from(key.len);
                census.pairs += f64::from(key.len).powi(2);
                census.heaviest.extend((key.len > lightest).then_some(key));
            }
            if census.heaviest.len() > LISTED_KEYS {
                lightest = census.heaviest.select_nth_unstable_by_key(LISTED_KEYS - 1, rank).1.len;
                census.heaviest.truncate(LISTED_KEYS);
            }
        }
        census.heaviest.sort_unstable_by_key(rank);
        Ok(census)
    }
}
