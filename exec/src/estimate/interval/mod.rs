//! From a sample's sums to a result with confidence intervals.
//!
//! Reading from the bottom up: an `estimator` gives the total and the margins of any linear `form` in a group's sums.
//! A `formula`, such as a mean, is reduced to such a form by the delta method. A `cell` combines formulas and
//! quantiles by interval arithmetic. The `builder` does that for every group, `ranking` applies `HAVING`, `ORDER BY`
//! and `LIMIT`, and `answer` assembles the result and works out how many more rows it needs. If the result is short
//! of its bound, `diagnosis` records why.
//!
//! Some cells need more: `bivariate` has the formulas of two numbers, `transform` the last step of a standard deviation
//! and the like, `decision` the cells that are true or false, and `list` the lists of quantiles.

pub mod answer;
pub mod bivariate;
pub mod builder;
pub mod cell;
mod decision;
pub mod diagnosis;
pub mod estimator;
#[cfg(test)]
mod fixture;
pub mod form;
pub mod formula;
pub mod list;
pub mod ranking;
pub mod transform;
