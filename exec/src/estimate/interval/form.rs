//! Linear forms in the terms of [`Measures`](crate::estimate::accumulate::measures::Measures).
//!
//! A *term* is a value that is summed for each row, such as 1, `x` or `x²`. A *form* is a linear combination of terms,
//! such as `x - 3`. It too has a value in each row, so its total has a confidence interval like that of any sum. The
//! delta method reduces means, ratios and variances to forms, which is why a design has to give margins only for those.

use crate::Few;

/// Pairs of a term and its coefficient, sorted by term. Zero coefficients are not stored, because a cell uses only a
/// few terms, however many the whole select list has.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Form(Few<(usize, f64)>);

impl Form {
    /// The form whose value is that one term.
    pub fn of_term(term: usize) -> Self {
        Self(Few::from_elem((term, 1.0), 1))
    }

    /// Adds `coefficient` times a term to the form.
    pub fn add(&mut self, term: usize, coefficient: f64) {
        let place = self.0.binary_search_by_key(&term, |known| known.0).unwrap_or_else(|place| {
            self.0.insert(place, (term, 0.0));
            place
        });
        self.0[place].1 += coefficient;
        if self.0[place].1 == 0.0 {
            self.0.remove(place);
        }
    }

    /// The terms that the form uses, in ascending order, each with its coefficient.
    pub fn coefficients(&self) -> &[(usize, f64)] {
        &self.0
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn terms_are_kept_in_order_and_dropped_when_they_cancel() {
        let mut form = Form::of_term(7);
        for (term, coefficient) in [(2, 0.5), (9, 0.0), (4, 3.0), (7, -1.0), (2, 1.0)] {
            form.add(term, coefficient);
        }
        assert_eq!(form.coefficients(), [(2, 1.5), (4, 3.0)]);
    }
}
