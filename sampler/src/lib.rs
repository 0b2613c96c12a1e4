//! Pure statistics: sample sizes, intervals and stopping rules. No tables, threads or clock.
//!
//! This crate is internal to Ballpark and changes freely; programs use `ballparkdb`.
//!
//! The symbols are those of `docs/accuracy.md`: a row has a value `y` in `[A, B]`, `m` of `N` rows
//! are sampled, `g = 1 - m/N`, and `e` is the relative error allowed.
#![forbid(unsafe_code)]

mod goal;
mod groups;
mod interval;
mod moments;
pub mod points;
pub mod quantile;
pub mod slice;
pub mod stopping;
pub mod strata;

pub use goal::{Bound, Confidence, Goal};
pub use groups::max_missed_rows;
pub use interval::{Interval, Population};
pub use moments::Moments;
pub use stopping as method;
pub use stopping::{Method, Next};

/// The rows in the first phase, unless the query says otherwise.
pub const PILOT_ROWS: u64 = 1024;
/// The relative error allowed, unless the query names a bound or a deadline.
pub const DEFAULT_ERROR: f64 = 0.05;
