//! `METHOD lns` and `ilns`: every count and sum must pass its threshold.

use super::super::sample_moments::RequiredSampleSize;
use super::SimpleRandomDesign;
use crate::estimate::form::Form;
use ballparkdb_catalog::{Result, error};
use ballparkdb_sampler::method::lns;
use ballparkdb_sampler::{Method, Next};

impl SimpleRandomDesign<'_> {
    pub(super) fn check_adaptive(&self) -> Result<()> {
        let is_signed =
            || self.cells.totalled_terms().any(|term| self.bounds.of_term[term].low < 0.0);
        if self.request.method.is_adaptive() && is_signed() {
            let cause = "adaptive sampling waits for a sum to grow, so no value may be negative";
            return Err(error!(Unsupported, "this query cannot be sampled as asked: {cause}"));
        }
        Ok(())
    }

    pub(super) fn adaptive_sample_size(&mut self) -> RequiredSampleSize {
        let (goal, rows) = (self.request.goal, self.common_rows());
        let (k1, e) = (lns::k1(goal.confidence), goal.bound.relative.unwrap_or(0.0));
        let mut required_size = RequiredSampleSize::at(self.sampled.clone());
        self.dispersions.resize(self.cells.measures.terms, None);
        for term in self.cells.totalled_terms() {
            let (population, sample) = self.group(None).of_form(&Form::of_term(term));
            self.dispersions[term] = self.dispersions[term].or(lns::dispersion(sample));
            let b = if self.request.method == Method::Lns {
                Some(population.most)
            } else {
                self.dispersions[term]
            };
            let next = match b.filter(|_| e > 0.0) {
                Some(b) => lns::next(sample, lns::threshold(k1, b, e), population.most, rows),
                None => Some(Next::Pilot(rows.min(2 * sample.rows))),
            };
            next.into_iter().for_each(|next| required_size.raise(0, next, 0));
        }
        required_size
    }
}
