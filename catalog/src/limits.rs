//! The size limits and thresholds of segments, indexes, batches and the database file.

/// A row's position in its segment takes this many bits of its address.
pub const POSITION_BITS: u32 = 20;
/// The number of rows in a full segment.
pub const SEGMENT_ROWS: usize = 1 << POSITION_BITS;
/// A table's tail, which takes small inserts, is sealed into a segment when it has this many rows. The tail is kept
/// small because it is not shuffled, so every estimate must read all of it.
pub const TAIL_ROWS: usize = 4096;
/// This many adjacent small segments merge into one.
pub const MERGE_WIDTH: usize = 16;
/// A table is due for compaction once that would free one in this many of its stored rows.
pub const ROWS_PER_TOLERATED_DEAD_ROW: usize = 4;
/// Once compaction would free one in this many rows, a writer does it and no longer leaves it to the background.
pub const ROWS_PER_OVERDUE_DEAD_ROW: usize = 2;
/// Once more than this many segments are waiting to be merged, a writer merges them itself.
pub const MOST_UNMERGED_SEGMENTS: usize = 256;
/// Once an index has more than this many runs beyond its canonical layout, a writer that uses it merges them itself.
pub const MOST_UNMERGED_RUNS: usize = 32;
/// A stored database is written and checked in frames of at most this many bytes.
pub const FRAME_BYTES: usize = 1 << 20;
/// A checkpoint is due when the log exceeds twice the size of its manifest by this many bytes, or when the extents that
/// only the log still holds exceed an eighth of the others by as much.
pub const CHECKPOINT_SLACK: u64 = 1 << 20;
/// A commit whose new extents are larger than this waits for them to reach the disk, even if commits do not sync. Recovery
/// has to read and check those that did not wait.
pub const MOST_UNSYNCED_BYTES: u64 = 16 << 20;
/// The rows in a block of a stored column, which is the least that is read and checked at once.
pub const BLOCK_ROWS: usize = 2048;
/// A block of plain strings has fewer rows if it would average more bytes than this.
pub const TEXT_BLOCK_BYTES: usize = 128 << 10;
/// An index run with fewer rows is built again in less time than it takes to store it.
pub const FEWEST_STORED_INDEX_ROWS: usize = 1 << 16;
/// The most strings in a dictionary, so that a code takes at most two bytes.
pub const DICTIONARY_ENTRIES: usize = 1 << 16;
/// The most segments in an index run. A run addresses its rows with a `u32`, and keeps `u32::MAX` for "none".
pub const RUN_SEGMENTS: usize = 2048;
/// A key map gives a slot to every integer in its key range as long as that takes at most this many slots per row.
pub const DIRECT_SLOTS_PER_ROW: u64 = 8;
/// The same for an index of a stored table, where empty slots would also have to be read from the file.
pub const STORED_DIRECT_SLOTS_PER_ROW: u64 = 2;
/// Sparser integer keys are ranked in a bitmap as long as that takes at most this many bits per row.
pub const RANKED_BITS_PER_ROW: u64 = 256;
/// At each end of a column, a segment lists up to one in this many rows as outliers. Likewise, an index run treats up
/// to one in this many keys as heavy.
pub const ROWS_PER_OUTLIER: usize = 1024;
/// The number of outliers or heavy keys that may be listed however small the segment or index run is.
pub const FEWEST_OUTLIERS: usize = 16;
/// An index run remembers this many of its most frequent keys.
pub const LISTED_KEYS: usize = 4096;
/// The most rows that a batch holds, and the number that a long job handles between pauses.
pub const BATCH_ROWS: usize = 2048;
/// The most bytes that a batch of several rows may take, counting a separate copy of each row's strings.
pub const BATCH_BYTES: usize = 4 << 20;
/// Strings are not measured one by one if they would fit in this many bytes even were each as long as the longest.
pub const UNMEASURED_BYTES: usize = 256 << 10;
/// The approximate number of bytes per row that an index needs while it is being built.
pub const INDEX_BYTES_PER_ROW: usize = 32;
/// A loop over scattered memory addresses prefetches the item that is this many iterations ahead.
pub const PREFETCH_DISTANCE: usize = 32;
/// The most decimal digits that always fit in an `i128`.
pub const DECIMAL_DIGITS: u8 = 38;
/// The most decimal digits that always fit in an `i64`.
pub const NARROW_DECIMAL_DIGITS: u8 = 18;
/// The most levels of lists, structs and maps in one type. Code on nested values recurses once for each level.
pub const TYPE_NESTING: usize = 64;
/// The most members in one type, counting all its levels. Planning a cast visits each of them.
pub const TYPE_MEMBERS: usize = 1 << 16;
/// The most levels of arrays and objects in a JSON value. Code on JSON recurses once for each level.
pub const JSON_NESTING: usize = 256;
/// The most elements in a list that a function such as `range` generates, which it does without a pause.
pub const GENERATED_ELEMENTS: usize = 1 << 24;
/// The descriptions of nested types are never freed, so all that a process makes may take only this many bytes.
pub const INTERNED_TYPE_BYTES: usize = 64 << 20;

const _: () = assert!(RUN_SEGMENTS * SEGMENT_ROWS < u32::MAX as usize);
const _: () = assert!(TAIL_ROWS * MERGE_WIDTH <= SEGMENT_ROWS);
/// The most kinds of summary that a table keeps. Each use of one searches the list.
pub const MOST_SUMMARIES: usize = 64;
