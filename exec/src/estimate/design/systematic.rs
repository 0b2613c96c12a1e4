//! Systematic sampling, which draws rows at even steps through load order.
//!
//! It is a variant of the simple random and point-space designs, and not a design of its own: they draw with
//! `RowDraw::systematic`, and apply the size limit that is here. The estimators treat the sample as random.

use super::Sample;
use crate::estimate::interval::estimator::RequiredSampleSize;

/// Limits the second phase to half of each table's rows, as Hou, Ozsoyoglu and Dogdu (1991) do.
pub(super) fn limit_to_half(sample: &dyn Sample, required_size: &mut RequiredSampleSize) {
    if required_size.is_sized {
        let sizes = sample.sizes();
        let everything = sample.populations();
        for (part, now) in required_size.now.iter_mut().enumerate() {
            *now = (everything[part] / 2).min(*now).max(sizes[part]);
        }
    }
}
