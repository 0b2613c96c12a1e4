//! Finding rows by key. Indexes and hash joins are built from the same [`KeyMap`].

mod cache;
mod key_ids;
mod key_map;
mod key_set;
mod key_statistics;
mod keys;
mod lists;
mod runs;

pub(crate) use cache::IndexCache;
pub use key_ids::KeyIds;
pub use key_map::{KeyMap, KeyMapBuilder, Matches};
pub use key_set::KeySet;
pub use keys::Keys;
pub use lists::RowList;
pub use runs::{Index, IndexKey};

/// Stands for "no key" and "no row" among `u32` ids.
const NONE: u32 = u32::MAX;
