//! The bounds on storage.

/// A row's position in its segment takes this many bits of its address.
pub const POSITION_BITS: u32 = 20;
/// The rows in a full segment.
pub const SEGMENT_ROWS: usize = 1 << POSITION_BITS;
/// The tail is unshuffled, so every estimate reads it whole. It is sealed at this size.
pub const TAIL_ROWS: usize = 4096;
/// This many adjacent small segments merge into one.
pub const MERGE_WIDTH: usize = 16;
/// A table is compacted when that frees one of this many of its rows.
pub const ROWS_PER_TOLERATED_DEAD_ROW: usize = 4;
/// A writer does not leave that to the background once it frees one of this many, nor merging once this
/// many segments wait for it, nor merging an index's runs once it has this many.
pub const ROWS_PER_OVERDUE_DEAD_ROW: usize = 2;
pub const MOST_UNMERGED_SEGMENTS: usize = 256;
pub const MOST_UNMERGED_RUNS: usize = 32;
/// A stored database is written and checked in frames of at most this many bytes.
pub const FRAME_BYTES: usize = 1 << 20;
/// It is written anew when it is twice as large as its tables, and this many bytes more.
pub const CHECKPOINT_SLACK: u64 = 4 << 20;
/// Dictionary codes are at most two bytes.
pub const DICTIONARY_ENTRIES: usize = 1 << 16;
/// An index run addresses its rows with a `u32`, and keeps `u32::MAX` for "none".
pub const RUN_SEGMENTS: usize = 2048;
/// A key map uses direct addressing while that needs at most this many slots a row.
pub const DIRECT_SLOTS_PER_ROW: u64 = 8;
/// Sparser integer keys are ranked in a bitmap while that needs at most this many bits a row.
pub const RANKED_BITS_PER_ROW: u64 = 256;
/// A segment lists this share of a column's rows at each end as outliers, and an index of its keys as
/// heavy; or this many, if that is more.
pub const ROWS_PER_OUTLIER: usize = 1024;
pub const FEWEST_OUTLIERS: usize = 16;
/// An index run remembers this many of its most frequent keys.
pub const LISTED_KEYS: usize = 4096;
/// The rows that a long job handles between pauses, and that a batch holds.
pub const BATCH_ROWS: usize = 2048;
/// A batch has fewer rows where they would take more than this, with every string copied.
pub const BATCH_BYTES: usize = 4 << 20;
/// Strings are not measured one by one while they would fit in this even if all were the longest.
pub const UNMEASURED_BYTES: usize = 256 << 10;
/// What an index takes for each row while it is built, about.
pub const INDEX_BYTES_PER_ROW: usize = 32;
/// A loop over scattered places starts loading the one this far ahead.
pub const PREFETCH_DISTANCE: usize = 32;
/// The digits that fit an `i128`.
pub const DECIMAL_DIGITS: u8 = 38;
/// The digits that fit an `i64`.
pub const NARROW_DECIMAL_DIGITS: u8 = 18;

const _: () = assert!(RUN_SEGMENTS * SEGMENT_ROWS < u32::MAX as usize);
const _: () = assert!(TAIL_ROWS * MERGE_WIDTH <= SEGMENT_ROWS);
