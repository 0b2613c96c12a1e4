//! The definition of a tuned sample, which `CREATE SAMPLE` stores with a table.
//!
//! A tuned sample is a stratified sample that favours the rows which a known workload of queries selects (see
//! docs/methods.md). Only the definition is kept here. The engine builds the sample from it on first use.

use std::any::Any;
use std::sync::{Arc, OnceLock};

/// The size of a sample: a number of rows, or a fraction of the table between 0 and 1.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum SampleSize {
    Rows(u64),
    Share(f64),
}

impl SampleSize {
    /// Returns the size in rows, for a table with `table_rows` rows.
    pub fn of(self, table_rows: u64) -> u64 {
        match self {
            Self::Rows(rows) => rows,
            Self::Share(share) => (share * table_rows as f64).round() as u64,
        }
    }
}

#[derive(Debug)]
pub struct SampleDefinition {
    pub name: String,
    pub size: SampleSize,
    /// The assumed probability that a future query selects a row which the workload's query selected.
    pub delta: f64,
    /// The same probability for a row that the workload's query did not select. With `None`, it is derived from each
    /// query's selectivity.
    pub gamma: Option<f64>,
    /// The SQL text of each query in the workload.
    pub queries: Vec<String>,
    /// A cache for the engine's bound form of the queries, whose type this crate does not know. It is not written to
    /// disk.
    pub compiled: OnceLock<Arc<dyn Any + Send + Sync>>,
}
