//! Ballpark's C API. `include/ballpark.h` is generated from it, and its opening comment is the contract that makes
//! each `unsafe` function here sound.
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
