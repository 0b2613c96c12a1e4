//! The bounds on reading and writing files.

/// A CSV file is parsed in blocks of about this size, which stay in a core's cache.
pub const CSV_BLOCK_BYTES: usize = 256 << 10;
/// The encoding of text that is not UTF-8 is guessed from this many bytes, from the first that is not ASCII.
pub const ENCODING_SAMPLE_BYTES: usize = 64 << 10;
/// A longer row is almost surely a quote that was never closed.
pub const MAX_CSV_ROW_BYTES: usize = 64 << 20;
/// A compressed file may unpack to this many bytes, and this many more for each of its own. Real tables
/// shrink less than a tenth as much.
const FREELY_UNPACKED_BYTES: u64 = 256 << 20;
const MAX_COMPRESSION_RATIO: u64 = 500;
/// JSON objects with more keys between them have data as keys.
pub const MAX_JSON_COLUMNS: usize = 2000;
/// The rows from which the separator is chosen.
pub const DIALECT_SAMPLE_ROWS: usize = 200;
/// The most lines that may stand above a header.
pub const MAX_TITLE_ROWS: usize = 10;
/// A Parquet row group is decoded in pieces of at most this many rows, so that threads can share a large one.
pub const PARQUET_PIECE_ROWS: usize = 1 << 19;
/// A row group is held in memory until it is written, and is what readers share among their threads.
pub const PARQUET_GROUP_ROWS: usize = 1 << 17;

const _: () = assert!(4 * MAX_CSV_ROW_BYTES < u32::MAX as usize, "cells are addressed by u32");

/// Refuses a file that would unpack to more than its size accounts for.
pub(crate) fn check_unpacked(file_bytes: u64, unpacked: u64) -> std::io::Result<()> {
    if unpacked <= FREELY_UNPACKED_BYTES + file_bytes.saturating_mul(MAX_COMPRESSION_RATIO) {
        return Ok(());
    }
    let message = format!(
        "it unpacks to over {MAX_COMPRESSION_RATIO} times its size, which is the limit; unpack it first"
    );
    Err(std::io::Error::new(std::io::ErrorKind::FileTooLarge, message))
}
