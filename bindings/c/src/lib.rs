//! Ballpark's C API, a thin layer over the Rust API.
//!
//! `cbindgen` generates `include/ballpark.h` from this crate, doc comments included. The header's
//! opening comment, which is in `cbindgen.toml`, states the rules for pointers and threads on which
//! every `unsafe` block here relies. `boundary` has the checks that all the functions share.
#![allow(unsafe_code, non_camel_case_types, clippy::missing_safety_doc)]

mod appender;
mod boundary;
mod database;
mod lock;
mod result;
mod statement;
#[cfg(test)]
mod tests;
mod value;
