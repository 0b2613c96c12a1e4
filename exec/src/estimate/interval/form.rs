//! Linear forms in the terms of [`Measures`](super::measures::Measures).

/// A coefficient for each term. Only those that are not zero are kept, in the order of their terms: a cell
/// uses a few terms, however many the whole select list has.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Form(Vec<(usize, f64)>);

impl Form {
    /// The form whose value is that one term.
    pub fn of_term(term: usize) -> Self {
        Self(vec![(term, 1.0)])
    }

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

    /// Each term that it uses, with its coefficient.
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
