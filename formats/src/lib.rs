//! Getting rows in and out: CSV and Parquet files, and generated TPC-H tables.
//!
//! This crate is internal to Ballpark and changes freely; programs use `ballparkdb`.
//!
//! Each format cuts its input into pieces on one thread, which is cheap, and [`load`] decodes the
//! pieces on all of them.
#![forbid(unsafe_code)]
// With a format left out, what only it uses is idle.
#![cfg_attr(not(all(feature = "csv", feature = "parquet")), allow(dead_code, unused))]

#[cfg(feature = "csv")]
mod csv;
mod file;
mod input;
pub mod limits;
mod load;
mod options;
#[cfg(feature = "parquet")]
mod parquet;
mod save;
#[cfg(feature = "tpch")]
pub mod tpch;

pub use file::{load_file, unique_names};
pub use load::{Destination, Loaded};
pub use options::{CsvOptions, FileSpec, Format, Notation};
pub use save::save_file;
