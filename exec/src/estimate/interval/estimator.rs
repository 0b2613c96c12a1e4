//! The interface between a sampling design and the code that builds intervals.
//!
//! An [`Estimator`] gives the totals and margins of error of one group. Each design has its own, so nothing else in
//! `interval` depends on how rows were drawn. A cell whose interval is too wide asks its estimator for more rows, and
//! all those requests are merged in one [`RequiredSampleSize`].

use super::form::Form;
use crate::estimate::Sizes;
use crate::estimate::accumulate::bounds::Bounds;
use crate::estimate::accumulate::measures::Measures;
use crate::expr::Range;
use ballparkdb_sampler::{Confidence, Goal, Interval, Next};

/// What a sample says about one group. Terms are numbered as in [`Measures`], and their values are raw: a decimal is
/// its unscaled integer.
pub(crate) trait Estimator {
    /// The sums that the sample keeps.
    fn measures(&self) -> &Measures;
    /// How much one sampled row can add to each sum.
    fn bounds(&self) -> &Bounds;
    /// A term's estimated total over the whole population.
    fn total(&self, term: usize) -> f64;
    /// The range that a term's total is certain to lie in, whatever the unread rows hold.
    fn certain(&self, term: usize) -> Range;
    /// A term's sum over the sampled rows, not scaled up.
    fn seen(&self, term: usize) -> f64;
    /// The share of the sample in which the term is 1, for Cox's bias correction. It may be `None`, and should be if
    /// the term can have values other than 0 and 1. An outer query takes a share to mean that no sampled unit is in
    /// two groups, and that the groups which are not drawn alone share one simple random sample.
    fn share(&self, term: usize) -> Option<f64>;
    /// How far the interval reaches below and above a form's estimated total.
    fn margins(&self, form: &Form, goal: Goal) -> (f64, f64);
    /// Raises `required_size` to the size at which an estimate would meet the goal. `value` is the estimate, and `form`
    /// is its linear approximation.
    fn require_size(
        &self,
        form: &Form,
        value: f64,
        goal: Goal,
        required_size: &mut RequiredSampleSize,
    );
    /// Raises `required_size` towards `factor` times the current size. This is for estimates that have no variance to
    /// go by. The factor is infinite if the sample has given no value yet.
    fn require_growth(&self, factor: f64, required_size: &mut RequiredSampleSize);

    /// As [`Self::require_growth`], for an estimate that uses only one argument.
    fn require_growth_of(
        &self,
        _argument: usize,
        factor: f64,
        required_size: &mut RequiredSampleSize,
    ) {
        self.require_growth(factor, required_size);
    }

    /// Whether the greatest value that [`Self::extremes`] gives, or else the least, is certain to be the group's own.
    /// Returns `None` if the design has no way to find that out but to read every row.
    fn has_extreme(&self, _which: usize, _is_max: bool) -> Option<bool> {
        None
    }

    /// Whether the group has a sample of its own, so that its error is independent of every other group's.
    fn is_drawn_alone(&self) -> bool {
        false
    }

    /// A term's sum over the rows that were read with certainty, such as a take-all stratum.
    fn known(&self, _term: usize) -> f64 {
        0.0
    }

    /// The interval on a quantile of an argument, which is given by its index among those whose values are kept.
    /// Returns `None` if there are no values, or the design does not support quantiles.
    fn quantile(
        &self,
        _kept: usize,
        _q: f64,
        _interpolates: bool,
        _: Confidence,
    ) -> Option<Interval> {
        None
    }

    /// The least and greatest value seen of an argument, which is given by its index among those whose extremes are
    /// kept.
    fn extremes(&self, _which: usize) -> Range {
        Range::NULL
    }
}

/// The estimator for a group that the sample may have missed. It gives only certain ranges, which are used to test
/// whether such a group could pass `HAVING` or be within the `LIMIT`.
pub(crate) struct Unseen<'a> {
    pub measures: &'a Measures,
    pub bounds: &'a Bounds,
    /// The most rows that the group can have.
    pub rows: u64,
}

impl Estimator for Unseen<'_> {
    fn measures(&self) -> &Measures {
        self.measures
    }

    fn bounds(&self) -> &Bounds {
        self.bounds
    }

    fn total(&self, _: usize) -> f64 {
        0.0
    }

    fn certain(&self, term: usize) -> Range {
        self.bounds.of_term[term].combine('*', Range::at(self.rows as f64))
    }

    fn seen(&self, _: usize) -> f64 {
        0.0
    }

    fn share(&self, _: usize) -> Option<f64> {
        None
    }

    fn margins(&self, _: &Form, _: Goal) -> (f64, f64) {
        (f64::INFINITY, f64::INFINITY)
    }

    fn require_size(&self, _: &Form, _: f64, _: Goal, _: &mut RequiredSampleSize) {}

    fn require_growth(&self, _: f64, _: &mut RequiredSampleSize) {}
}

/// The sample size that all the cells together need. Each list has a size for every part of the sample, and each size
/// is the largest that any cell asked for.
#[derive(Clone, Debug)]
pub(crate) struct RequiredSampleSize {
    /// The sizes for the next round.
    pub now: Sizes,
    /// The sizes that would meet the bound, if the sample so far is typical.
    pub wanted: Sizes,
    /// The optimistic sizes, which will almost surely be needed.
    pub least: Sizes,
    /// The most rows that a cell needs only because its values could be extreme. A take-all stratum could save these.
    pub for_range: u64,
    /// Whether the stopping rule's formula chose the sizes. It is false if some cell only asked for a longer pilot.
    pub is_sized: bool,
    /// Whether any cell has asked for more rows.
    pub is_open: bool,
    /// Whether some cell waits for a `MIN` or `MAX` to be found.
    pub needs_extremes: bool,
    /// The requests that went to the common rows, each with the group that made it. They are recorded only if some
    /// groups could be drawn by themselves instead.
    pub by_group: Vec<GroupRequest>,
    /// The part that a request for part 0 goes to. It is not 0 while one component of a combined sample is asked.
    pub first_part: usize,
}

/// What one group asks of the common rows.
#[derive(Clone, Copy, Debug)]
pub(crate) struct GroupRequest {
    pub group: usize,
    pub now: u64,
    pub wanted: u64,
    pub least: u64,
}

impl RequiredSampleSize {
    /// Starts from the sample's current sizes, with no request for more.
    pub fn at(sizes: Sizes) -> Self {
        Self {
            now: sizes.clone(),
            wanted: sizes.clone(),
            least: sizes,
            for_range: 0,
            is_sized: true,
            is_open: false,
            needs_extremes: false,
            by_group: Vec::new(),
            first_part: 0,
        }
    }

    /// Lets `ask` make requests as if the sample's parts started at this one.
    pub fn within_part(&mut self, part: usize, ask: impl FnOnce(&mut Self)) {
        self.first_part = part;
        ask(self);
        self.first_part = 0;
    }

    /// The requests for some of the parts.
    pub fn of_parts(&self, parts: std::ops::Range<usize>) -> Self {
        let [now, wanted, least] = [&self.now, &self.wanted, &self.least]
            .map(|all| Sizes::from_slice(&all[parts.clone()]));
        Self { now, wanted, least, by_group: self.by_group.clone(), ..*self }
    }

    /// Replaces the requests for some parts by `new`, which may have more.
    pub fn replace_parts(&mut self, parts: std::ops::Range<usize>, new: &Self) {
        for (all, own) in [
            (&mut self.now, &new.now),
            (&mut self.wanted, &new.wanted),
            (&mut self.least, &new.least),
        ] {
            *all = [&all[..parts.start], own, &all[parts.end..]].concat().into();
        }
        self.is_open = new.is_open;
    }

    /// Records one request for a part. `least` is its optimistic size. No size is ever lowered.
    pub fn raise(&mut self, part: usize, next: Next<u64>, least: u64) {
        let (now, wanted) = next.now_and_wanted();
        let part = self.first_part + part;
        self.is_open = true;
        self.is_sized &= !matches!(next, Next::Pilot(_));
        self.now[part] = self.now[part].max(now);
        self.wanted[part] = self.wanted[part].max(wanted);
        self.least[part] = self.least[part].max(least);
    }
}

#[cfg(test)]
mod tests {
    use super::super::fixture::{Fixture, select};
    use super::*;
    use crate::estimate::design::Sample;
    use smallvec::smallvec;

    #[test]
    fn each_size_is_the_largest_that_was_asked_for() {
        let mut size = RequiredSampleSize::at(smallvec![100, 100]);
        assert!(!size.is_open);
        size.raise(0, Next::Grow { now: 400, wanted: 500 }, 50);
        size.raise(0, Next::Grow { now: 200, wanted: 900 }, 300);
        assert_eq!(
            [&size.now[..], &size.wanted, &size.least],
            [[400, 100], [900, 100], [300, 100]]
        );
        assert!(size.is_open && size.is_sized);
    }

    #[test]
    fn one_request_for_a_longer_pilot_leaves_the_sample_unsized() {
        let mut size = RequiredSampleSize::at(smallvec![100]);
        size.raise(0, Next::Pilot(200), 0);
        size.raise(0, Next::Grow { now: 400, wanted: 400 }, 0);
        assert!(!size.is_sized);
    }

    #[test]
    fn a_missed_group_of_30_rows_adds_at_most_30_times_the_largest_value() {
        let sample = Fixture::of_values(select(&["sum"]), Vec::new());
        let unseen = Unseen { measures: &sample.cells.measures, bounds: sample.bounds(), rows: 30 };
        assert_eq!(unseen.certain(0), Range::new(0.0, 30.0));
        assert_eq!(unseen.certain(1), Range::new(0.0, 300.0));
    }
}
