//! Draws the rows of small groups from their lists, so that the common rows need not grow for them.
//!
//! A uniform sample must grow until its smallest group meets the bound, and so reads far too many rows. But a row that
//! is fetched from a list costs as much as many that are scanned, and one scan serves all the groups at once. So after
//! each round, the groups that ask for the most common rows are weighed against that cost. Those that are cheaper to
//! draw by themselves become *rare*: each is then a stratum with a sample of its own, which starts afresh.

use super::SimpleRandomDesign;
use crate::cost;
use crate::estimate::interval::estimator::{GroupRequest, RequiredSampleSize};
use crate::scan::RowDraw;
use ballparkdb_catalog::mix;
use ballparkdb_sampler::{Confidence, Next, max_missed_rows};
use std::sync::Arc;

/// A rare group's first round has at least this many rows.
const SMALLEST_FIRST_ROUND: u64 = 128;
/// It has at most this many, as the few rows by which a group became rare say little about how many it needs.
const LARGEST_FIRST_ROUND: u64 = 1024;
/// Unseen groups are searched to their ends for as much as the sample has cost, and in any case for this long.
const LEAST_SEARCH_COST: f64 = 100_000.0;

/// The groups that are drawn by themselves. Each is a part of the sample, after that of the common rows.
#[derive(Default)]
pub struct RareGroups {
    /// Each group's number, with the draw from its rows.
    pub draws: Vec<(usize, Arc<RowDraw>)>,
    /// For each known group, its part of the sample, or zero if it is not rare.
    pub part_of: Vec<usize>,
}

impl RareGroups {
    pub fn part(&self, group: usize) -> usize {
        self.part_of.get(group).copied().unwrap_or(0)
    }
}

impl SimpleRandomDesign<'_> {
    /// The size of a group whose rows are listed, and which is not rare yet.
    fn listed_size(&self, group: usize) -> Option<u64> {
        let known = self.known.as_ref().filter(|_| self.rare.part(group) == 0)?;
        known.is_listed.get(group)?.then(|| known.sizes[group])
    }

    /// Gives a group a part of its own, and asks for a first round of about `wanted` rows in it.
    fn make_rare(&mut self, group: usize, wanted: u64, required_size: &mut RequiredSampleSize) {
        let known = self.known.as_ref().expect("only a known group is listed");
        let draw = RowDraw::new(known.pieces(group), mix(self.request.seed, 2 + group as u64));
        let now = (wanted / 2).clamp(SMALLEST_FIRST_ROUND, LARGEST_FIRST_ROUND).min(draw.rows);
        self.rare.part_of.resize(known.sizes.len(), 0);
        self.rare.part_of[group] = self.sampled.len();
        self.rare.draws.push((group, draw));
        self.sampled.push(0);
        self.sums.totals.forget_sample(group);
        required_size.now.push(now);
        required_size.wanted.push(wanted.max(now));
        required_size.least.push(now);
        required_size.is_open = true;
    }

    /// Makes rare the groups for which that is cheaper, and asks for the common rows that the others need.
    pub(super) fn choose_rare_groups(&mut self, required_size: &mut RequiredSampleSize) {
        let source = &self.sources[0];
        let rows = source.rows as f64;
        let sampled = self.sampled[0];
        let mut listed = Vec::new();
        let mut others = Vec::new();
        required_size.by_group.sort_by_key(|request| request.group);
        for requests in required_size.by_group.chunk_by(|a, b| a.group == b.group) {
            let most = |of: fn(&GroupRequest) -> u64| requests.iter().map(of).max().unwrap_or(0);
            let mut request = GroupRequest {
                now: most(|one| one.now),
                wanted: most(|one| one.wanted),
                least: most(|one| one.least),
                ..requests[0]
            };
            match self.listed_size(request.group) {
                Some(size) => {
                    // A group with next to no rows in the sample can only ask for the sample to grow.
                    let for_first_round =
                        (SMALLEST_FIRST_ROUND as f64 * rows / size as f64).min(rows);
                    request.wanted = request.wanted.max(for_first_round as u64);
                    listed.push((
                        request,
                        (request.wanted as f64 * size as f64 / rows).ceil() as u64,
                    ));
                }
                None => others.push(request),
            }
        }

        // The groups that want the most common rows are the first to gain by leaving.
        listed.sort_by_key(|(request, _)| std::cmp::Reverse(request.wanted));
        let for_others = others.iter().map(|request| request.wanted).max().unwrap_or(sampled);
        let passing = source.cost_per_row() - source.scan.cost_per_row();
        let mut drawing = 0.0;
        let mut best = (f64::INFINITY, 0);
        for leaving in 0..=listed.len() {
            let common = listed.get(leaving).map_or(0, |next| next.0.wanted).max(for_others);
            // A group's own rows cost the same either way, apart from finding them.
            let cost = drawing
                + common.saturating_sub(sampled) as f64
                    * (source.scan.cost_per_row() + cost::PASSED_OVER_ROW.min(passing));
            best = if cost < best.0 { (cost, leaving) } else { best };
            drawing += listed.get(leaving).map_or(0.0, |&(_, own)| {
                cost::CELL + own as f64 * (source.cost_per_drawn_row() - source.cost_per_row())
            });
        }
        if best.1 == 0 {
            return;
        }
        for all in [&mut required_size.now, &mut required_size.wanted, &mut required_size.least] {
            all[0] = sampled;
        }
        for GroupRequest { now, wanted, least, .. } in
            others.into_iter().chain(listed[best.1..].iter().map(|own| own.0))
        {
            required_size.raise(0, Next::Grow { now, wanted }, least);
        }
        listed[..best.1]
            .iter()
            .for_each(|&(request, own)| self.make_rare(request.group, own, required_size));
    }

    /// The known groups in which no row has yet passed the query's conditions.
    pub(super) fn unseen_groups(&self) -> impl Iterator<Item = usize> {
        let known = self.known.as_ref().map_or(0, |known| known.sizes.len());
        (0..known).filter(|&group| !self.sums.totals.is_seen[group])
    }

    /// Starts to search the lists of the groups that have had no row, once the others have met their bound. The smallest
    /// come first, as a sample is the likeliest to miss those. A declared index is searched whatever that costs.
    pub(super) fn search_unseen_groups(&mut self, required_size: &mut RequiredSampleSize) {
        if required_size.is_open
            || self.cells.estimands.drops_groups()
            || std::mem::replace(&mut self.has_searched_unseen, true)
            || self.sampled[0] == self.common_rows()
        {
            return;
        }
        let each = self.sources[0].cost_per_drawn_row();
        let spent = self.sources[0].cost_of(self.sampled[0] as f64)
            + self.sampled[1..].iter().sum::<u64>() as f64 * each;
        let mut budget = if self.plan.group_index.is_some() {
            f64::INFINITY
        } else {
            spent.max(LEAST_SEARCH_COST)
        };
        let mut unseen: Vec<(u64, usize)> = self
            .unseen_groups()
            .filter_map(|group| Some((self.listed_size(group)?, group)))
            .collect();
        unseen.sort_unstable();
        for (size, group) in unseen {
            budget -= size as f64 * each;
            if budget >= 0.0 {
                self.make_rare(group, 0, required_size);
            }
        }
    }

    /// The sizes with which a sample that starts afresh gets back to where it was.
    pub(super) fn restart_sizes(&self) -> RequiredSampleSize {
        let mut sizes = self.sampled.clone();
        for (size, (_, draw)) in sizes[1..].iter_mut().zip(&self.rare.draws) {
            *size = draw.rows.min(LARGEST_FIRST_ROUND / 2).max(*size);
        }
        RequiredSampleSize::at(sizes)
    }

    /// The most rows that a group can have and still be missing, if each common row is seen with this `chance`.
    pub(super) fn largest_missed_group(&self, chance: f64, confidence: Confidence) -> u64 {
        let is_complete = self.known.as_ref().is_some_and(|known| known.is_complete);
        if is_complete && self.unseen_groups().next().is_none() {
            return 0;
        }
        let among_common = max_missed_rows(self.common_rows(), chance, confidence);
        let of_unseen = |group: usize| {
            let size = self.known.as_ref().map_or(0, |known| known.sizes[group]);
            match self.rare.part(group) {
                0 => size.min(among_common),
                part if self.sampled[part] < size => size,
                _ => 0,
            }
        };
        self.unseen_groups()
            .map(of_unseen)
            .fold(if is_complete { 0 } else { among_common }, u64::max)
    }
}
