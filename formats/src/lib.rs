//! Gets rows in and out: CSV, JSON Lines and Parquet files, Arrow batches, and TPC-H tables.
//!
//! This crate is internal to Ballpark and changes freely; programs use `ballparkdb`.
//!
//! Every load takes the same route:
//! 1. [`load_file`] finds the files and chooses a reader. Arrow and TPC-H have their own entry
//!    points.
//! 2. The reader splits its input into *pieces*, such as blocks of text or parts of row groups.
//!    Splitting is sequential, but cheap.
//! 3. `pieces` decodes the pieces on all threads, and returns their rows in the source's order.
//! 4. `load` adds the rows to a new version of the table, which the caller then publishes.
//!
//! [`save_file`] writes rows to a file, for `COPY … TO`.
#![forbid(unsafe_code)]
// When a format's feature is off, the helpers that only that format uses are dead code.
#![cfg_attr(not(all(feature = "json", feature = "parquet")), allow(dead_code, unused))]

#[cfg(feature = "arrow")]
pub mod arrow;
#[cfg(feature = "csv")]
mod blocks;
#[cfg(feature = "csv")]
mod compression;
#[cfg(feature = "csv")]
mod csv;
mod detect;
mod file;
mod input;
#[cfg(feature = "json")]
mod json;
pub mod limits;
mod load;
mod options;
#[cfg(feature = "parquet")]
mod parquet;
mod pieces;
mod save;
#[cfg(feature = "tpch")]
pub mod tpch;

#[cfg(feature = "csv")]
pub use csv::Quoting;
pub use file::{files_at, load_file, unique_names};
pub use load::{Converter, Destination, Loaded};
pub use options::{CsvOptions, FileSpec, Format, Notation};
pub use save::save_file;
