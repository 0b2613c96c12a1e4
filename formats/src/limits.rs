//! The bounds on reading and writing files.

/// A CSV file is parsed in blocks of about this size, which stay in a core's cache.
pub const CSV_BLOCK_BYTES: usize = 256 << 10;
/// A longer row is almost surely a quote that was never closed.
pub const MAX_CSV_ROW_BYTES: usize = 64 << 20;
/// The rows from which the separator is chosen.
pub const DIALECT_SAMPLE_ROWS: usize = 200;
/// The most lines that may stand above a header.
pub const MAX_TITLE_ROWS: usize = 10;
/// A Parquet row group is decoded in pieces of at most this many rows, to bound memory.
pub const PARQUET_PIECE_ROWS: usize = 1 << 19;
/// A row group is held in memory until it is written, and is what readers share among their threads.
pub const PARQUET_GROUP_ROWS: usize = 1 << 17;

const _: () = assert!(4 * MAX_CSV_ROW_BYTES < u32::MAX as usize, "cells are addressed by u32");
