//! `SAMPLING random`, `urn` and `walk`: a simple random sample of one driving table.
//!
//! `random` and `urn` are the same design. The first is its usual name for one table, and the second for a join, where
//! each sampled row is joined to the whole of the other tables. `walk` follows just one match in each inner join.

use super::{Matches, Sampling, SamplingDef};

pub(super) const RANDOM: Sampling = Sampling(&SamplingDef::simple_random("random"));
pub(super) const URN: Sampling = Sampling(&SamplingDef::simple_random("urn"));
pub(super) const WALK: Sampling =
    Sampling(&SamplingDef { matches: Matches::One, ..SamplingDef::simple_random("walk") });
