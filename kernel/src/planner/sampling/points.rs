//! `SAMPLING points`: a point-space sample, which draws from every table of a join and joins the samples.

use super::{Baseline, Chosen, Matches, Sampling, SamplingDef};
use crate::planner::Planner;
use ballparkdb_catalog::Result;

pub(super) const POINTS: Sampling = Sampling(&SamplingDef {
    matches: Matches::Sampled,
    plan,
    ..SamplingDef::simple_random("points")
});

fn plan(planner: &mut Planner, baseline: Baseline) -> Result<Result<Chosen, &'static str>> {
    // With only one table, a point is a row, so the simple random design serves.
    if !baseline.has_joins() {
        return Ok(Ok(baseline.accept()));
    }
    Ok(baseline.points(planner)?.map(|points| baseline.replace_by(points)))
}
