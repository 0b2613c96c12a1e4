//! Tests of the whole library, through its public API. They are one binary, to keep linking short.
#![cfg(test)]

mod coverage;
mod csv;
mod estimates;
mod flights;
mod library;
mod limits;
mod paper;
mod parquet;
mod scripts;
mod support;
