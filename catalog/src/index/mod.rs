//! Finds rows by key, for indexes, hash joins and grouping.
//!
//! [`Keys`] encodes a batch's key columns. [`KeyIds`] numbers distinct keys, and [`KeyMap`] maps each key to its rows.
//! A hash join builds one key map. An [`Index`] on a table is a list of key maps, called *runs*, which each cover some
//! of its segments. [`KeySet`] is a smaller, approximate set for semi-join filters.

mod cache;
mod fingerprints;
mod key_ids;
mod key_map;
mod key_set;
mod key_slots;
mod key_statistics;
mod keys;
mod lists;
mod partitioned;
mod runs;
mod stored;
mod summaries;

pub(crate) use cache::IndexCache;
pub use fingerprints::Fingerprinter;
pub use key_ids::KeyIds;
pub use key_map::{KeyMap, KeyMapBuilder, Matches};
pub use key_set::KeySet;
pub use key_slots::KeyRows;
pub use keys::{Keys, OwnedKeys};
pub use lists::RowList;
pub use partitioned::PIECE_ROWS;
pub use runs::{Index, IndexKey};
pub(crate) use stored::StoredRun;

/// Stands for "no key" and "no row" among `u32` ids.
const NONE: u32 = u32::MAX;
