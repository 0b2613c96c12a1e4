//! Ballpark's storage layer: SQL types, column vectors, tables, indexes, snapshots and the database file.
//!
//! This crate is internal to Ballpark and changes freely; programs use `ballparkdb`.
//!
//! A [`Snapshot`] maps names to [`Table`]s. A table is a list of immutable, columnar [`Segment`]s. Each segment's rows
//! are shuffled when it is built, so reading a segment sequentially yields a random sample of it. A write never changes
//! a snapshot: it makes a new one that shares the unchanged segments (copy-on-write), so readers need no locks. [`Log`]
//! makes snapshots durable, and [`Memory`] keeps the database within its memory limit. The segments of a stored table are
//! in a [`DataFile`], from which blocks are read into a cache as they are needed.
//!
//! Queries read stored rows into [`Vector`]s, a batch at a time, and find rows by key through an [`Index`].
//!
//! The crate starts no threads. Its long jobs are futures that pause and run in parallel through a [`Runner`].

mod batches;
pub mod blocks;
mod cache;
mod error;
mod file;
mod index;
pub mod limits;
mod log;
mod memory;
mod name_index;
mod name_map;
pub mod nested;
mod permutation;
mod runner;
mod sample;
mod scalar;
mod snapshot;
mod storage;
mod strings;
mod temp_space;
pub mod text;
mod time;
mod types;
mod vector;
mod zone;

pub use batches::batches;
pub use error::{Error, ErrorKind, Result, Warning};
pub use file::disk::{Access, Disk, DiskFile, SystemDisk, inherit_access, sync_folder_of};
pub use file::packing::{pack_framed, unpack_framed};
pub use file::{DataFile, SlowRead, Waiter};
pub use index::{
    Fingerprinter, Index, IndexKey, KeyIds, KeyMap, KeyMapBuilder, KeyRows, KeySet, Keys, Matches,
    OwnedKeys, PIECE_ROWS, RowList,
};
pub use log::{Log, OpenOptions, back_up};
pub use memory::{Memory, Reservation};
pub use name_index::NameIndex;
pub use permutation::{Permutation, mix};
pub use runner::Runner;
pub use sample::{SampleDefinition, SampleSize};
pub use scalar::Scalar;
pub use snapshot::{Schema, Snapshot, View, same_name};
pub use storage::{
    Address, Bitmap, BulkLoad, Code, CodeSlice, Codes, Coding, Column, Compaction, DeclaredIndex,
    Dictionary, Domain, Encoding, Extent, IndexRole, Outlier, Part, PartialTable, Pinned, Rewrite,
    Scale, Segment, Summary, Table, TableId, Values, address, part_of, position_of, prefetch,
};
pub use strings::{Packed, Strings};
pub use temp_space::{TempFile, TempSpace};
pub use time::{
    ENDLESS_DAYS, ENDLESS_MICROS, Interval, MICROS_PER_DAY, MONTHS, civil_from_days,
    days_from_civil,
};
pub use types::{DataType, Field, Physical, power_of_ten};
pub use vector::{Chunk, Data, Vector};
pub use zone::Zone;
