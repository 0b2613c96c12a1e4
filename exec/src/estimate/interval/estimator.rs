//! What a sample can say about one group, whatever its design, and how the group asks for more.

use super::form::Form;
use crate::estimate::accumulate::bounds::Bounds;
use crate::estimate::accumulate::measures::Measures;
use crate::expr::Range;
use ballparkdb_sampler::{Confidence, Goal, Interval, Next};

pub(crate) trait Estimator {
    fn measures(&self) -> &Measures;
    fn bounds(&self) -> &Bounds;
    /// A term's estimated total, and the totals that are possible at all.
    fn total(&self, term: usize) -> f64;
    fn certain(&self, term: usize) -> Range;
    /// A term's sum over the sampled rows.
    fn seen(&self, term: usize) -> f64;
    /// The share of hits, if the term is 0 or 1 for every sampled row.
    fn share(&self, term: usize) -> Option<f64>;
    /// How far the interval reaches below and above a form's estimated total.
    fn margins(&self, form: &Form, goal: Goal) -> (f64, f64);
    /// Asks for the rows that bring a value within the goal, when the form is its linear part.
    fn ask(&self, form: &Form, value: f64, goal: Goal, required_size: &mut RequiredSampleSize);
    /// Asks for this many times the rows so far.
    fn ask_for_more(&self, factor: f64, required_size: &mut RequiredSampleSize);

    /// A term's sum over the rows that were read for certain.
    fn known(&self, _term: usize) -> f64 {
        0.0
    }

    /// A quantile of one of the kept arguments.
    fn quantile(
        &self,
        _kept: usize,
        _q: f64,
        _interpolates: bool,
        _: Confidence,
    ) -> Option<Interval> {
        None
    }

    /// The least and greatest values seen of one of the arguments whose extremes are kept.
    fn extremes(&self, _which: usize) -> Range {
        Range::NULL
    }
}

/// A group that the sample has not met, of at most so many rows. Only its certain ranges are known.
pub(crate) struct Unseen<'a> {
    pub measures: &'a Measures,
    pub bounds: &'a Bounds,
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

    fn ask(&self, _: &Form, _: f64, _: Goal, _: &mut RequiredSampleSize) {}

    fn ask_for_more(&self, _: f64, _: &mut RequiredSampleSize) {}
}

/// What the cells want together: a size for each part of the sample.
#[derive(Clone, Debug)]
pub(crate) struct RequiredSampleSize {
    /// For the next round, for the end if the sample so far is typical, and for the end at the least.
    pub now: Vec<u64>,
    pub wanted: Vec<u64>,
    pub least: Vec<u64>,
    /// The most rows that a cell wants only because its values could be extreme.
    pub for_range: u64,
    /// Whether the method's formula chose the sizes, rather than extending the pilot.
    pub is_sized: bool,
    /// Whether anything has asked.
    pub is_open: bool,
}

impl RequiredSampleSize {
    pub fn at(sizes: Vec<u64>) -> Self {
        Self {
            now: sizes.clone(),
            wanted: sizes.clone(),
            least: sizes,
            for_range: 0,
            is_sized: true,
            is_open: false,
        }
    }

    pub fn raise(&mut self, part: usize, next: Next<u64>, least: u64) {
        let (now, wanted) = match next {
            Next::Pilot(size) => (size, size),
            Next::Grow { now, wanted } => (now, wanted),
        };
        self.is_open = true;
        self.is_sized &= !matches!(next, Next::Pilot(_));
        self.now[part] = self.now[part].max(now);
        self.wanted[part] = self.wanted[part].max(wanted);
        self.least[part] = self.least[part].max(least);
    }
}
