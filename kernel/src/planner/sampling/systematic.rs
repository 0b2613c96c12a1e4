//! `SAMPLING systematic`: rows at even steps through load order, as in Hou, Ozsoyoglu and Dogdu (1991).

use super::{Baseline, Chosen, Sampling, SamplingDef};
use crate::planner::Planner;
use ballparkdb_catalog::Result;

pub(super) const SYSTEMATIC: Sampling = Sampling(&SamplingDef {
    is_systematic: true,
    warning: Some((
        "ordered_data",
        "a systematic sample follows load order, and its interval assumes that this order is random, \
         so it can be far off on sorted or periodic data; use SAMPLING random for such data",
    )),
    plan,
    ..SamplingDef::simple_random("systematic")
});

fn plan(planner: &mut Planner, baseline: Baseline) -> Result<Result<Chosen, &'static str>> {
    // The paper takes a systematic sample of every table of a join.
    if baseline.has_joins()
        && let Ok(points) = baseline.points(planner)?
    {
        return Ok(Ok(baseline.replace_by(points)));
    }
    Ok(Ok(baseline.accept()))
}
