//! Applies a stopping rule that goes by thresholds, such as `METHOD lns`, to each count and sum of the query.

use super::SimpleRandomDesign;
use crate::estimate::interval::estimator::RequiredSampleSize;
use crate::estimate::interval::form::Form;
use ballparkdb_catalog::{Result, error};
use ballparkdb_sampler::stopping::ThresholdTest;

impl SimpleRandomDesign<'_> {
    /// Fails if some sum may have negative values, and the stopping rule cannot handle those.
    pub(super) fn check_signs(&self) -> Result<()> {
        if let Some(cause) = self.request.method.negative_value_refusal()
            && self.cells.totalled_terms().any(|term| self.bounds.of_term[term].low < 0.0)
        {
            return Err(error!(Unsupported, "this query cannot be sampled as asked: {cause}"));
        }
        Ok(())
    }

    /// Applies `test` to each count and sum, and returns the largest size asked for by those that have not yet passed
    /// it.
    pub(super) fn size_for_thresholds(&mut self, test: ThresholdTest) -> RequiredSampleSize {
        let mut required_size = RequiredSampleSize::at(self.sampled.clone());
        self.threshold_state.resize(self.cells.measures.terms, None);
        for term in self.cells.totalled_terms() {
            let (population, sample) = self.group(None).of_form(&Form::of_term(term));
            if let Some(next) =
                test(&population, sample, &mut self.threshold_state[term], self.request.goal)
            {
                required_size.raise(0, next, 0);
            }
        }
        required_size
    }
}
