//! From a sample's sums to a result with confidence intervals.
//!
//! Reading from the bottom up: an `estimator` gives the total and the margins of any linear `form` in a group's sums.
//! A `formula`, such as a mean, is reduced to such a form by the delta method. A `cell` combines formulas and
//! quantiles by interval arithmetic. The `builder` does that for every group, `ranking` applies `HAVING`, `ORDER BY`
//! and `LIMIT`, and `answer` assembles the result and works out how many more rows it needs. If the result is short
//! of its bound, `diagnosis` records why.

pub mod answer;
pub mod builder;
pub mod cell;
pub mod diagnosis;
pub mod estimator;
#[cfg(test)]
mod fixture;
pub mod form;
pub mod formula;
pub mod ranking;
