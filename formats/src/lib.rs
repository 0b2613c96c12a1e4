//! Getting rows in and out: CSV, JSON Lines and Parquet files, Arrow batches, and generated TPC-H tables.
//!
//! This crate is internal to Ballpark and changes freely; programs use `ballparkdb`.
//!
//! Each format cuts its input into pieces on one thread, which is cheap, and `pieces` decodes the
//! pieces on all of them.
#![forbid(unsafe_code)]
// With a format left out, what only it uses is idle.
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
