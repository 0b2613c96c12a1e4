//! `SAMPLING keys`: whole keys are drawn, for an aggregate of groups or of distinct values.
//!
//! It does not start from a sample of rows, as the other designs do, so `planner/keys.rs` plans it before any baseline.
//! What reaches this definition is a query that has no such key.

use super::{Matches, Sampling, SamplingDef};

pub(super) const KEYS: Sampling = Sampling(&SamplingDef {
    matches: Matches::All,
    plan: |_, _| Ok(Err(NO_KEY)),
    ..SamplingDef::simple_random("keys")
});

const NO_KEY: &str = "SAMPLING keys needs METHOD auto, and either a DISTINCT aggregate of one table's values or an aggregate of a subquery that groups one table by a key with thousands of values; use SAMPLING auto";
