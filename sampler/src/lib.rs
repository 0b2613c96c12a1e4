//! The statistics behind an estimate: confidence intervals, sample sizes and stopping rules. Everything here is a
//! function of a few numbers. The crate knows nothing of tables, threads or clocks.
//!
//! This crate is internal to Ballpark and changes freely; programs use `ballparkdb`.
//!
//! The executor reduces a sample to [`Moments`], and describes what it was drawn from as a [`Population`]. The two give
//! an [`Interval`]. If that is too wide for the query's [`Goal`], a rule from [`stopping`] sizes the next round. The
//! modules [`strata`], [`points`], [`buckets`] and [`slice`](mod@slice) give the intervals of the other sampling designs,
//! and [`quantile`] gives those of quantiles.
//!
//! The symbols are those of `docs/accuracy.md`:
//!
//! | Symbol | Meaning |
//! |---|---|
//! | `N`, `m` | the rows in the population, and in the sample |
//! | `g` | the finite-population correction, `1 - m/N` |
//! | `y` | what one row adds to a total, which is 0 if the row is filtered out |
//! | `A`, `B` | the least and the greatest value that `y` can have |
//! | `D` | the *reach*: the distance from the sample's mean to `A` or to `B` |
//! | `z` | the normal quantile for the confidence level |
//! | `e` | the relative error allowed |
//!
//! "The 1991 paper" is Hou, Ozsoyoglu and Dogdu's, on error-constrained `COUNT` queries.
#![forbid(unsafe_code)]

pub mod blocks;
pub mod buckets;
mod goal;
mod groups;
mod interval;
mod moments;
mod observations;
pub mod points;
pub mod quantile;
pub mod slice;
pub mod stopping;
pub mod strata;

pub use goal::{Bound, Confidence, Goal};
pub use groups::max_missed_rows;
pub use interval::{Interval, Population};
pub use moments::Moments;
pub use stopping::{Method, Next};

/// The size of the pilot, which is a sample's first round, unless the query or its stopping rule sets another.
pub const PILOT_ROWS: u64 = 1024;
/// The relative error allowed, unless the query names a bound or a deadline.
pub const DEFAULT_ERROR: f64 = 0.05;
