//! `SAMPLING partitioned`: a sample of the driving table that is stratified by ranges of load order.

use super::{Matches, Sampling, SamplingDef, Strata};

pub(super) const PARTITIONED: Sampling = Sampling(&SamplingDef {
    matches: Matches::All,
    strata: Strata::Partitions,
    ..SamplingDef::simple_random("partitioned")
});
