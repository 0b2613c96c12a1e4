//! The stratified estimator for one group.
//!
//! A total is the sum over the strata of each one's sampled sum, scaled up by its own sampling rate. The margins and
//! the next sizes come from [`strata`]. A stratum in which the group has not been seen still widens the interval,
//! because its unread rows may belong to the group.

use super::StratifiedDesign;
use crate::estimate::Split;
use crate::estimate::accumulate::bounds::Bounds;
use crate::estimate::accumulate::measures::Measures;
use crate::estimate::interval::estimator::{Estimator, RequiredSampleSize};
use crate::estimate::interval::form::Form;
use crate::expr::Range;
use ballparkdb_sampler::stopping::{auto, partitioned};
use ballparkdb_sampler::strata::{self, Stratum};
use ballparkdb_sampler::{Goal, Moments};

/// One group's view of a stratified sample.
pub struct Group<'a> {
    pub(super) sample: &'a StratifiedDesign<'a>,
    /// The group's subgroups, each as its stratum and its number in the design's totals.
    pub subgroups: &'a [(usize, usize)],
}

impl Group<'_> {
    /// Each stratum in which the group has been seen, with the group's sums in it.
    fn slots(&self) -> impl Iterator<Item = (usize, &[f64])> {
        let width = self.measures().slots();
        self.subgroups.iter().map(move |&(stratum, subgroup)| {
            (stratum, &self.sample.totals.sampled[subgroup * width..][..width])
        })
    }

    /// The rows that were counted exactly from zone maps. This is zero unless the query's only aggregate is a count.
    fn counted(&self) -> f64 {
        self.sample.source.counted as f64
    }

    /// The sums and the range of a form's values in every stratum.
    fn of_form(&self, form: &Form) -> Vec<Stratum> {
        let measures = self.measures();
        let unseen = |own: &super::Stratum| {
            let Range { low: least, high: most, .. } = own.bounds.of_form(measures, form);
            Stratum {
                rows: own.rows,
                sample: Moments { rows: own.sampled, ..Moments::default() },
                least,
                most,
            }
        };
        let mut strata: Vec<Stratum> = self.sample.strata.iter().map(unseen).collect();
        for (stratum, slots) in self.slots() {
            strata[stratum].sample.sum = measures.sum(form, slots);
            strata[stratum].sample.squares = measures.squares(form, &slots[measures.terms..]);
        }
        strata
    }

    /// Asks for a round that moves each stratum towards its `wanted` size.
    fn raise(&self, wanted: impl IntoIterator<Item = f64>, required_size: &mut RequiredSampleSize) {
        required_size.is_open = true;
        for (part, (stratum, wanted)) in self.sample.strata.iter().zip(wanted).enumerate() {
            required_size.raise(part, auto::towards(wanted, stratum.sampled, stratum.rows), 0);
        }
    }
}

impl Estimator for Group<'_> {
    fn measures(&self) -> &Measures {
        &self.sample.cells.measures
    }

    fn bounds(&self) -> &Bounds {
        &self.sample.bounds
    }

    fn total(&self, term: usize) -> f64 {
        let weight = |stratum: &super::Stratum| stratum.rows as f64 / stratum.sampled as f64;
        let each =
            self.slots().map(|(stratum, slots)| weight(&self.sample.strata[stratum]) * slots[term]);
        self.counted() + each.sum::<f64>()
    }

    fn certain(&self, term: usize) -> Range {
        self.sample.unread[term].combine('+', Range::at(self.counted() + self.seen(term)))
    }

    fn seen(&self, term: usize) -> f64 {
        self.slots().map(|(_, slots)| slots[term]).sum()
    }

    fn share(&self, _: usize) -> Option<f64> {
        None
    }

    fn margins(&self, form: &Form, goal: Goal) -> (f64, f64) {
        strata::margins(&self.of_form(form), goal.confidence)
    }

    fn require_size(
        &self,
        form: &Form,
        value: f64,
        goal: Goal,
        required_size: &mut RequiredSampleSize,
    ) {
        let all = self.of_form(form);
        let shares = match self.sample.plan.split() {
            Split::Partitions | Split::Magnitudes => partitioned::shares(&all, goal.confidence),
            // Regions are too many and too small for their sample variances to be a guide, so they keep the proportions
            // that they were designed with.
            Split::Workload => self.sample.strata.iter().map(|stratum| stratum.designed).collect(),
        };
        self.raise(strata::sizes(&all, &shares, value, goal), required_size);
    }

    fn require_growth(&self, factor: f64, required_size: &mut RequiredSampleSize) {
        self.raise(
            self.sample.strata.iter().map(|stratum| factor * stratum.sampled as f64),
            required_size,
        );
    }
}
