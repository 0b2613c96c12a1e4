//! The loop that every estimate runs: read a round, ask the method, and decide what comes next.

use super::{Cell, EstimatePlan, Outcome, Phase, Pilot, Request, Sample, Stop, unless_cut};
use crate::Context;
use ballparkdb_catalog::{ErrorKind, Result, Scalar};
use ballparkdb_sampler::{Interval, Next, PILOT_ROWS};

/// Under a deadline the exact plan is all or nothing, so it must seem to fit this many times over.
const EXACT_TIME_MARGIN: f64 = 3.0;
/// A round is sized to this share of the time left, as one that is cut is wasted.
const ROUND_TIME_SHARE: f64 = 0.7;
/// A round that would add less than this share of the sample is not worth its risk.
const LEAST_USEFUL_GROWTH: f64 = 0.02;

/// How much longer than its estimated cost a first round is taken to be, with the caches cold.
const COLD_PACE: f64 = 4.0;
/// A pilot shrinks to fit a deadline, but no further than this.
const SMALLEST_PILOT: u64 = 32;
/// Running sums are floats, which hold every whole number only up to here.
const EXACT_FLOATS: f64 = (1u64 << f64::MANTISSA_DIGITS) as f64;

pub struct Rounds<'a, S> {
    plan: &'a EstimatePlan,
    sample: S,
    request: Request,
    context: &'a Context,
    outcome: Outcome,
    /// The last round's measured time over its estimated cost.
    pace: Option<f64>,
}

/// What the counts want together.
struct Demand {
    sizes: Vec<u64>,
    /// Whether the method's formula chose the size, rather than extending the pilot.
    is_sized: bool,
    /// The count that wants the most.
    count: usize,
}

fn total(sizes: &[u64]) -> u64 {
    sizes.iter().sum()
}

impl<'a, S: Sample> Rounds<'a, S> {
    pub fn new(
        plan: &'a EstimatePlan,
        sample: S,
        rows_total: u64,
        request: Request,
        context: &'a Context,
    ) -> Self {
        let outcome = Outcome {
            cells: Vec::new(),
            stop: Stop::Exact,
            rows_total,
            phases: Vec::new(),
            forced_exact: None,
            cut_may_be_biased: false,
        };
        Self { plan, sample, request, context, outcome, pace: None }
    }

    pub async fn run(mut self) -> Result<Outcome> {
        let everything = self.sample.populations();
        let mut demand = Demand { sizes: self.pilot(&everything), is_sized: false, count: 0 };
        loop {
            if self.prefers_exact(&demand, &everything) {
                return self.finish_exactly(demand.count).await;
            }
            let Some(sizes) = self.fit_to_deadline(&demand.sizes) else {
                return Ok(self.finish(Stop::Deadline));
            };
            match unless_cut(self.read_round(&sizes).await) {
                Ok(Some(())) => {}
                Ok(None) => {
                    self.outcome.cut_may_be_biased =
                        !self.outcome.phases.is_empty() && self.sample.has_uneven_rows();
                    return Ok(self.finish(Stop::Deadline));
                }
                // The exact plan needs no index, so it may fit where the sampling plan did not.
                Err(error) if error.kind == ErrorKind::Limit && !self.request.obey => {
                    return self.finish_exactly(demand.count).await;
                }
                Err(error) => return Err(error),
            }
            if (0..self.plan.counts).all(|count| self.settled(count).is_some()) {
                let sampled = self.outcome.phases.len() > 1 && !self.request.obey;
                self.outcome.forced_exact = sampled.then_some(demand.count);
                return Ok(self.finish(Stop::Exact));
            }
            if self.sample.sizes() == everything {
                return self.finish_exactly(demand.count).await;
            }
            let sizes_once = self.request.method.sizes_once();
            if !(sizes_once && demand.is_sized) {
                match self.demand() {
                    Some(more) => demand = more,
                    None => return Ok(self.finish(Stop::BoundMet)),
                }
            }
            if sizes_once && demand.is_sized && demand.sizes == self.sample.sizes() {
                return Ok(self.finish(Stop::SampleLimit));
            }
        }
    }

    fn pilot(&self, populations: &[u64]) -> Vec<u64> {
        let size = |&rows: &u64| {
            let asked = match self.request.pilot.unwrap_or(Pilot::Rows(PILOT_ROWS)) {
                Pilot::Rows(asked) => asked,
                Pilot::Share(share) => (share * rows as f64).round() as u64,
            };
            // A variance needs two rows.
            asked.max(2).min(rows)
        };
        populations.iter().map(size).collect()
    }

    fn prefers_exact(&self, demand: &Demand, everything: &[u64]) -> bool {
        let exact_cost = self.plan.exact_cost;
        let is_pilot = self.outcome.phases.is_empty();
        if total(everything) == 0 {
            return false;
        }
        if is_pilot {
            let free_to_choose = !self.request.obey && self.request.pilot.is_none();
            return free_to_choose && self.sample.cost_to(&demand.sizes) >= exact_cost;
        }
        let fits =
            |left: std::time::Duration| EXACT_TIME_MARGIN * exact_cost < left.as_nanos() as f64;
        if !self.context.task.time_left().is_none_or(fits) {
            return false;
        }
        let mut needed = self.sample.cost_to(&demand.sizes);
        if self.request.obey {
            return demand.sizes == everything && needed > exact_cost;
        }
        needed = needed
            .max(self.sample.cost_to(&self.sample.least_needed(demand.count, self.request.goal)));
        needed > exact_cost
    }

    /// Shrinks a round until it should end in time. `None` if no useful round would.
    fn fit_to_deadline(&self, wanted: &[u64]) -> Option<Vec<u64>> {
        let mut sizes = wanted.to_vec();
        let Some(left) = self.context.task.time_left() else { return Some(sizes) };
        let Some(pace) = self.pace else {
            let is_late =
                |sizes: &[u64]| COLD_PACE * self.sample.cost_to(sizes) > left.as_nanos() as f64;
            while self.request.pilot.is_none()
                && is_late(&sizes)
                && sizes.iter().any(|&size| size > SMALLEST_PILOT)
            {
                sizes
                    .iter_mut()
                    .for_each(|size| *size = (*size / 2).max(SMALLEST_PILOT).min(*size));
            }
            return Some(sizes);
        };
        let current = self.sample.sizes();
        while pace * self.sample.cost_to(&sizes) > ROUND_TIME_SHARE * left.as_nanos() as f64 {
            for (size, &now) in sizes.iter_mut().zip(&current) {
                *size = now + size.saturating_sub(now) * 3 / 4;
            }
            if total(&sizes) as f64 <= total(&current) as f64 * (1.0 + LEAST_USEFUL_GROWTH) {
                return None;
            }
        }
        Some(sizes)
    }

    async fn read_round(&mut self, sizes: &[u64]) -> Result<()> {
        let (cost, before) = (self.sample.cost_to(sizes), self.sample.rows_read());
        let started = self.context.task.now();
        self.sample.grow_to(sizes, self.context).await?;
        let elapsed = self.context.task.now() - started;
        // The first round also pays for building indexes, which says nothing of the next.
        let measured = elapsed.as_nanos() as f64 / cost.max(1.0);
        self.pace = Some(if self.pace.is_none() { measured.min(COLD_PACE) } else { measured });
        let rows = self.sample.rows_read() - before;
        if rows > 0 {
            let confidence = self.request.goal.confidence;
            let counts = 0..self.plan.counts;
            let intervals =
                counts.filter_map(|count| self.sample.interval(count, confidence)).collect();
            self.outcome.phases.push(Phase { rows, elapsed, intervals, wanted: None });
        }
        Ok(())
    }

    /// The largest size that any open count wants; `None` if all have met the bound.
    fn demand(&mut self) -> Option<Demand> {
        let Request { method, goal, .. } = self.request;
        let mut demand: Option<Demand> = None;
        let (mut all_sized, mut most_wanted) = (true, None);
        for count in (0..self.plan.counts).filter(|&count| self.settled(count).is_none()) {
            let sizes = match self.sample.next(count, method, goal) {
                Next::Stop => continue,
                Next::Pilot(sizes) => {
                    all_sized = false;
                    sizes
                }
                Next::Grow { now, wanted } => {
                    most_wanted = most_wanted.max(Some(total(&wanted)));
                    now
                }
            };
            if demand.as_ref().is_none_or(|most| total(&sizes) > total(&most.sizes)) {
                demand = Some(Demand { sizes, is_sized: false, count });
            }
        }
        if let Some(last) = self.outcome.phases.last_mut() {
            last.wanted = most_wanted;
        }
        demand.map(|demand| Demand { is_sized: all_sized, ..demand })
    }

    /// The count, if nothing unread can change it.
    fn settled(&self, count: usize) -> Option<f64> {
        self.sample
            .certain(count)
            .filter(|&(low, high)| low == high && low < EXACT_FLOATS)
            .map(|(low, _)| low.round())
    }

    async fn finish_exactly(mut self, count: usize) -> Result<Outcome> {
        let started = self.context.task.now();
        let query = (self.plan.exact)()?;
        let Some(rows) = unless_cut(query.run(self.context).await)? else {
            return Ok(self.finish(Stop::Deadline));
        };
        self.outcome.phases.push(Phase {
            rows: self.outcome.rows_total - self.sample.rows_read(),
            elapsed: self.context.task.now() - started,
            intervals: Vec::new(),
            wanted: None,
        });
        let cells =
            rows.chunks()[0].columns.iter().map(|total| Cell::Exact(total.get(0))).collect();
        Ok(Outcome { cells, forced_exact: (!self.request.obey).then_some(count), ..self.outcome })
    }

    fn cell(&self, count: usize, stop: Stop) -> Cell {
        if let Some(exact) = self.settled(count) {
            return Cell::Exact(Scalar::Int(exact as i64));
        }
        let Request { method, goal, .. } = self.request;
        let (low, high) = self.sample.certain(count).unwrap_or((0.0, f64::INFINITY));
        let certain = (low, high.min(self.plan.ceiling));
        let Some(mut interval) = self.sample.interval(count, goal.confidence) else {
            return Cell::Unknown { low: certain.0.floor(), high: certain.1.ceil() };
        };
        if stop == Stop::SampleLimit {
            let factor = method.bias_factor(interval.value, self.sample.share(count), goal);
            interval.value = (interval.value * factor).max(interval.low);
        }
        let interval = Interval::whole(interval.clipped(certain));
        Cell::Sampled { interval, met: goal.bound.is_met(interval) }
    }

    fn finish(self, stop: Stop) -> Outcome {
        let cells: Vec<Cell> = (0..self.plan.counts).map(|count| self.cell(count, stop)).collect();
        let met = |cell: &Cell| matches!(cell, Cell::Exact(_) | Cell::Sampled { met: true, .. });
        let stop =
            if stop == Stop::SampleLimit && cells.iter().all(met) { Stop::BoundMet } else { stop };
        Outcome { cells, stop, ..self.outcome }
    }
}
