//! The estimator for one group of a simple random sample, whether its units are rows or keys.
//!
//! A total is estimated by expansion, the Horvitz-Thompson estimator for equal probabilities: `N/m` times the sum over
//! the sample, plus the exact sum over the rows read with certainty. A group is treated as a domain: a sampled row
//! outside it has the value zero, and still counts in `m`. The margins and sample sizes come from the `sampler` crate,
//! which applies the finite-population correction and the skewness rule.

use crate::estimate::accumulate::bounds::Bounds;
use crate::estimate::accumulate::measures::Measures;
use crate::estimate::accumulate::totals::Totals;
use crate::estimate::interval::estimator::{Estimator, GroupRequest, RequiredSampleSize};
use crate::estimate::interval::form::Form;
use crate::expr::Range;
use ballparkdb_sampler::quantile::QuantileSample;
use ballparkdb_sampler::stopping::{IntervalKind, auto};
use ballparkdb_sampler::{Confidence, Goal, Interval, Method, Moments, Next, Population};

/// The facts about a sample that are the same for all its groups.
#[derive(Clone, Copy)]
pub struct Frame<'a> {
    pub measures: &'a Measures,
    pub bounds: &'a Bounds,
    pub method: Method,
    /// Whether drawing as many units as there are would still not give exact sums.
    pub is_subsampled: bool,
    /// Whether a unit that counts at most once has a weight of 0 or 1, and is in at most one group.
    pub has_whole_units: bool,
    /// The fewest units that a round must ask for to be sure of adding any.
    pub least_step: u64,
}

/// A view of one group's sums, and of the sample that they were taken over.
pub struct Group<'a> {
    pub frame: Frame<'a>,
    pub totals: &'a Totals,
    /// The sample size and the sampled slots of `totals` after each round. It is kept only for a confidence sequence.
    pub history: &'a [(u64, Vec<f64>)],
    /// The group's number in `totals`.
    pub index: usize,
    /// The part of the sample that the group is drawn from: 0 for the common rows, or else its own as a rare group.
    pub part: usize,
    /// The population of that part, `N`.
    pub rows: u64,
    /// The rows drawn from that part, `m`. For a finished group, this is the number when it finished.
    pub sampled: u64,
    /// The group's exact number of rows, if that is known, and the terms whose total it is.
    pub size: Option<(f64, &'a [usize])>,
    /// For each slot of extremes, a value above which every row has been read. It is NaN where there is no search.
    pub searched: &'a [f64],
    /// Whether requests for more common rows are recorded with the group's number.
    pub names_requests: bool,
}

impl<'a> Group<'a> {
    /// The group at `index` in `totals`, when `sampled` of all the `rows` units have been drawn.
    pub fn new(
        frame: Frame<'a>,
        totals: &'a Totals,
        index: usize,
        rows: u64,
        sampled: u64,
    ) -> Self {
        Self {
            frame,
            totals,
            history: &[],
            index,
            part: 0,
            rows,
            sampled,
            size: None,
            searched: &[],
            names_requests: false,
        }
    }

    /// A term's total, if it is the group's known size.
    fn size_for(&self, term: usize) -> Option<f64> {
        self.size.filter(|(_, terms)| terms.contains(&term)).map(|(size, _)| size)
    }
    /// The moments of a form over a sample of `rows` rows, given the slots of `all` the groups.
    fn moments(&self, form: &Form, rows: u64, all: &[f64]) -> Moments {
        let measures = self.measures();
        measures.moments(form, rows, measures.slots_of(self.index, all))
    }

    fn population(&self, range: Range, known: f64) -> Population {
        let least = range.low;
        let most = range.high;
        let subsampled = self.is_subsampled();
        Population { rows: self.rows, least, most, known, binary: false, subsampled }
    }

    /// Describes a linear form as one value for each row: its population, and its moments in the sample.
    pub fn of_form(&self, form: &Form) -> (Population, Moments) {
        // A known size adds nothing to the error.
        if let Some(&(term, coefficient)) =
            form.coefficients().iter().find(|(term, _)| self.size_for(*term).is_some())
        {
            let mut rest = form.clone();
            rest.add(term, -coefficient);
            return self.of_form(&rest);
        }
        let measures = self.measures();
        let known = measures.sum(form, self.totals.known_of(self.index));
        let binary = matches!(*form.coefficients(), [(term, 1.0)] if self.share(term).is_some());
        let population =
            Population { binary, ..self.population(self.bounds().of_form(measures, form), known) };
        (population, self.moments(form, self.sampled, &self.totals.sampled))
    }

    /// Whether even `N` draws would leave this group inexact. A rare group has few rows, so its joins are never capped.
    fn is_subsampled(&self) -> bool {
        self.frame.is_subsampled && self.part == 0
    }

    /// Whether the group's sums are its true totals.
    fn is_complete(&self) -> bool {
        self.sampled == self.rows && (self.rows == 0 || !self.is_subsampled())
    }

    /// Passes the stopping rule's `next` size on to `required_size`, after adjusting it to how this design draws rows.
    /// `least` is the optimistic size.
    fn raise(&self, next: Next<u64>, least: u64, required_size: &mut RequiredSampleSize) {
        // Each segment rounds its own share, so a step smaller than that could add nothing.
        let step =
            self.rows.min(self.sampled + if self.part == 0 { self.frame.least_step } else { 0 });
        let next = match next {
            Next::Pilot(size) => Next::Pilot(size.max(step)),
            // Reading every row would lift the caps, which can cost far more than a large capped sample.
            Next::Grow { now, wanted }
                if now == self.rows && wanted < self.rows && self.is_subsampled() =>
            {
                auto::towards_capped(wanted, self.sampled, self.rows)
            }
            Next::Grow { now, wanted } => Next::Grow { now: now.max(step), wanted },
        };
        if self.names_requests && self.part == 0 {
            let (now, wanted) = next.now_and_wanted();
            required_size.by_group.push(GroupRequest { group: self.index, now, wanted, least });
        }
        required_size.raise(self.part, next, least);
    }
}

impl Estimator for Group<'_> {
    fn measures(&self) -> &Measures {
        self.frame.measures
    }

    fn bounds(&self) -> &Bounds {
        self.frame.bounds
    }

    fn total(&self, term: usize) -> f64 {
        let scale = if self.sampled == self.rows {
            1.0
        } else {
            self.rows as f64 / self.sampled.max(1) as f64
        };
        self.size_for(term).unwrap_or_else(|| self.known(term) + scale * self.seen(term))
    }

    fn certain(&self, term: usize) -> Range {
        if let Some(size) = self.size_for(term) {
            return Range::at(size);
        }
        let population = self.population(self.bounds().of_term[term], self.known(term));
        let (low, high) =
            population.certain(Moments { rows: self.sampled, sum: self.seen(term), squares: 0.0 });
        Range::new(low, high)
    }

    fn seen(&self, term: usize) -> f64 {
        self.totals.sampled_of(self.index)[term]
    }

    fn known(&self, term: usize) -> f64 {
        self.totals.known_of(self.index)[term]
    }

    fn share(&self, term: usize) -> Option<f64> {
        let is_count = self.measures().is_count(term);
        let is_binary =
            is_count && self.bounds().of_term[term].high <= 1.0 && self.frame.has_whole_units;
        is_binary.then(|| self.seen(term) / self.sampled.max(1) as f64)
    }

    fn is_drawn_alone(&self) -> bool {
        self.part > 0
    }

    fn margins(&self, form: &Form, goal: Goal) -> (f64, f64) {
        match self.of_form(form) {
            _ if self.is_complete() => (0.0, 0.0),
            _ if self.sampled == 0 => (f64::INFINITY, f64::INFINITY),
            (population, sample)
                if let IntervalKind::ConfidenceSequence(interval) =
                    self.frame.method.interval_kind() =>
            {
                let own = self.history.iter().filter(|(rows, _)| *rows <= self.sampled);
                let rounds: Vec<_> =
                    own.map(|(rows, all)| self.moments(form, *rows, all)).collect();
                let (low, high) = interval(&population, &rounds, goal);
                (population.estimate(sample) - low, high - population.estimate(sample))
            }
            // The known part does not affect the margins. It is left out so that a large one cannot round them away.
            (population, sample) => {
                let Interval { value, low, high } =
                    Population { known: 0.0, ..population }.interval(sample, goal.confidence);
                (value - low, high - value)
            }
        }
    }

    fn require_size(
        &self,
        form: &Form,
        value: f64,
        goal: Goal,
        required_size: &mut RequiredSampleSize,
    ) {
        let (mut population, sample) = self.of_form(form);
        // A relative bound applies to `value`, and not to the form's own total, which for a mean is zero. Shifting the
        // known part makes the two equal.
        population.known += value - population.estimate(sample);
        let mean = sample.mean();
        let [wanted, if_narrow] =
            [population, Population { least: mean, most: mean, ..population }]
                .map(|population| auto::top_up_size(&population, sample, goal) as u64);
        // The rows that are due to the range are those that a range of no width would save. But a sampled outlier
        // inflates the variance too, which hides that saving, so a very large size is put down to the range entirely.
        let for_range = if sample.squares > 0.0 && wanted > self.rows / 2 {
            wanted
        } else {
            wanted.saturating_sub(if_narrow)
        };
        required_size.for_range = required_size.for_range.max(for_range);
        let least = auto::optimistic_size(&population, sample, goal) as u64;
        self.raise(self.frame.method.next_size(&population, sample, goal), least, required_size);
    }

    fn require_growth(&self, factor: f64, required_size: &mut RequiredSampleSize) {
        let next = self.frame.method.grow_by(factor, self.sampled, self.rows);
        self.raise(next, 0, required_size);
    }

    fn quantile(
        &self,
        kept: usize,
        q: f64,
        interpolates: bool,
        confidence: Confidence,
    ) -> Option<Interval> {
        let fraction = if self.rows == 0 { 1.0 } else { self.sampled as f64 / self.rows as f64 };
        let sample = QuantileSample {
            observations: self.totals.observations(self.index, kept),
            sampled: self.sampled,
            fraction,
            unread: if self.is_subsampled() { 1.0 } else { 1.0 - fraction },
            heaviest: self.bounds().heaviest(),
        };
        sample.interval(q, interpolates, confidence)
    }

    fn extremes(&self, which: usize) -> Range {
        self.totals.extremes(self.index, which)
    }

    fn has_extreme(&self, which: usize, is_max: bool) -> Option<bool> {
        let searched =
            self.searched.get(2 * which + usize::from(!is_max)).filter(|value| !value.is_nan())?;
        let seen = self.extremes(which);
        Some(if is_max { seen.high } else { -seen.low } >= *searched)
    }
}
