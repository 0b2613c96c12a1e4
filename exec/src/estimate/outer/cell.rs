//! One estimated value of an outer query, and the arithmetic on its error.
//!
//! By the delta method, a value's error is a linear combination of the errors of a few inner estimates. Keeping that
//! combination, and not just the margins, lets errors cancel, as they do in `x / x`. What has no short combination,
//! such as the error of a sum over many groups, is *pooled* into a pair of margins.
//!
//! Margins are added plainly, which holds however their errors are correlated. The exception is the errors of groups
//! that share no sampled row. Those add in quadrature, once allowance is made for their competing for the sample.

use super::attribution::Node;
use crate::Few;
use crate::expr::Range;

/// How far an interval reaches below its value, and how far above.
pub type Margins = [f64; 2];

/// The inflation of a group whose error may be correlated with any other's. It is finite so that zero times it is zero.
pub const ANY_CORRELATION: f64 = 1e60;

/// The error of a value.
#[derive(Clone, Default)]
pub struct Error {
    /// The index of an inner estimate and its coefficient, sorted by index.
    pub terms: Few<(u32, f64)>,
    pub pooled: Margins,
}

#[derive(Clone)]
pub struct Cell {
    /// The value as computed from the estimates. It is not finite if they give none.
    pub value: f64,
    /// The confidence interval for this cell alone.
    pub interval: Range,
    /// The interval that holds for all cells and at all rounds at once. Decisions are made by it.
    pub joint: Range,
    pub error: Error,
    /// The cell's node in the attribution, or `None` if its value is exact.
    pub node: Option<Node>,
}

/// One estimate of the inner query.
pub struct InnerEstimate {
    /// Its row in the inner result, and its output.
    pub row: u32,
    pub output: usize,
    pub margins: Margins,
    /// The margins that stand for its variance. An end that was clipped to what is certain understates that, so the
    /// larger margin takes its place.
    pub unclipped: Margins,
    /// The factor by which its variance must grow for it to count as independent of other groups.
    ///
    /// Two totals from one sample have the covariance `-g T₁ T₂ / m`. Adding `g T² / m` to the variance of each covers
    /// that for any coefficients, and is at most a factor of `1 / (1 - p)` for a group with the share `p` of the rows.
    pub inflation: f64,
    pub node: Node,
}

/// The inner estimates, in the order of their rows, and what turns an error in them into intervals.
pub struct Errors {
    pub estimates: Vec<InnerEstimate>,
    /// How many times as wide as a plain interval one is that holds at all rounds.
    pub sequential_widening: f64,
    /// The same for an interval that also holds together with those of all other cells.
    pub joint_widening: f64,
}

/// The margins that a range leaves around a value. They are infinite if the value is not finite.
pub fn margins_of(range: Range, value: f64) -> Margins {
    match value.is_finite() {
        true => [(value - range.low).max(0.0), (range.high - value).max(0.0)],
        false => [f64::INFINITY; 2],
    }
}

/// The range that reaches `factor` times the margins from a value.
pub fn around(value: f64, [below, above]: Margins, factor: f64) -> Range {
    Range::new(value - factor * below, value + factor * above)
}

fn scaled([below, above]: Margins, slope: f64) -> Margins {
    match slope {
        0.0 => [0.0; 2],
        ..0.0 => [-slope * above, -slope * below],
        _ => [slope * below, slope * above],
    }
}

fn added(a: Margins, b: Margins) -> Margins {
    [a[0] + b[0], a[1] + b[1]]
}

impl Error {
    pub fn pooled(pooled: Margins) -> Self {
        Self { terms: Few::new(), pooled }
    }

    /// Adds `slope` times another error.
    pub fn add(&mut self, other: &Self, slope: f64) {
        self.pooled = added(self.pooled, scaled(other.pooled, slope));
        for &(estimate, coefficient) in &other.terms {
            match self.terms.binary_search_by_key(&estimate, |term| term.0) {
                Ok(at) => self.terms[at].1 += slope * coefficient,
                Err(at) => self.terms.insert(at, (estimate, slope * coefficient)),
            }
        }
    }
}

impl Cell {
    /// A value that is known. `range` is that of the one value.
    pub fn exact(range: Range) -> Self {
        Self {
            value: range.low,
            interval: range,
            joint: range,
            error: Error::default(),
            node: None,
        }
    }

    /// A value that is not a smooth function of its operands. Whatever is computed from it and another estimate relies
    /// on its joint interval.
    pub fn bounded_by(value: f64, interval: Range, joint: Range, node: Node) -> Self {
        Self {
            value,
            interval,
            joint,
            error: Error::pooled(margins_of(joint, value)),
            node: Some(node),
        }
    }

    /// Whether the cell has only one possible value, which may be NULL.
    pub fn is_settled(&self) -> bool {
        let joint = self.joint;
        self.node.is_none() || joint.is_empty() || (joint.width() == 0.0 && !joint.nullable)
    }

    /// The larger of the interval's margins.
    pub fn reach(&self) -> f64 {
        let [below, above] = margins_of(self.interval, self.value);
        if self.node.is_some() && !self.joint.is_empty() { below.max(above) } else { 0.0 }
    }

    /// The interval with its margins scaled by `factor`, but no wider than the joint one.
    pub fn widened(&self, factor: f64) -> Range {
        if self.reach() == 0.0 {
            return self.interval;
        }
        let wide = around(self.value, margins_of(self.interval, self.value), factor);
        wide.within(self.joint).union(self.interval)
    }
}

impl Errors {
    /// The margins of some terms, added plainly. `of` picks those of each inner estimate.
    fn sum(&self, terms: &[(u32, f64)], of: fn(&InnerEstimate) -> Margins) -> Margins {
        let each = terms.iter().map(|&(at, slope)| scaled(of(&self.estimates[at as usize]), slope));
        each.fold([0.0; 2], added)
    }

    /// What terms of one group add to the squared margins of a sum over disjoint groups.
    pub fn squares(&self, terms: &[(u32, f64)]) -> Margins {
        let inflation = terms.first().map_or(0.0, |term| self.estimates[term.0 as usize].inflation);
        self.sum(terms, |estimate| estimate.unclipped).map(|margin| inflation * margin * margin)
    }

    pub fn margins(&self, error: &Error) -> Margins {
        let row = |term: &(u32, f64)| self.estimates[term.0 as usize].row;
        let plain = self.sum(&error.terms, |estimate| estimate.margins);
        let groups = error.terms.chunk_by(|a, b| row(a) == row(b));
        let squares = groups.map(|terms| self.squares(terms)).fold([0.0; 2], added);
        added(error.pooled, [0, 1].map(|side| plain[side].min(squares[side].sqrt())))
    }

    /// The row of the inner result from which all of the error comes, if there is one.
    pub fn sole_row(&self, error: &Error) -> Option<u32> {
        let [first, last] = [error.terms.first()?, error.terms.last()?]
            .map(|term| &self.estimates[term.0 as usize]);
        (first.row == last.row && error.pooled == [0.0; 2]).then_some(first.row)
    }

    /// Makes the cell of a value with this error. `outer` is a range that holds whenever all the joint intervals do.
    pub fn cell(&self, value: f64, error: Error, outer: Range, node: Node) -> Cell {
        let margins = self.margins(&error);
        let reaching =
            |factor| around(value, margins, factor).within(outer).or_null(outer.nullable);
        let interval = reaching(1.0);
        let joint = reaching(self.joint_widening);
        Cell { value, interval, joint, error, node: Some(node) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The margins of the first estimate minus the second. Each is given by its row, and has margins of 3 and 4.
    fn margins_of_difference(rows: [u32; 2], inflation: f64) -> Margins {
        let margins = [3.0, 4.0];
        let estimate =
            |row| InnerEstimate { row, output: 0, margins, unclipped: margins, inflation, node: 0 };
        let estimates = rows.map(estimate).into();
        let errors = Errors { estimates, sequential_widening: 1.0, joint_widening: 1.0 };
        errors.margins(&Error { terms: [(0, 1.0), (1, -1.0)].into(), pooled: [0.0; 2] })
    }

    #[test]
    fn only_the_errors_of_disjoint_groups_add_in_quadrature() {
        assert_eq!(margins_of_difference([0, 1], 1.0), [5.0, 5.0]);
        assert_eq!(margins_of_difference([0, 1], 1.44), [6.0, 6.0]);
        assert_eq!(margins_of_difference([0, 1], ANY_CORRELATION), [7.0, 7.0]);
        assert_eq!(margins_of_difference([0, 0], 1.0), [7.0, 7.0]);
    }
}
