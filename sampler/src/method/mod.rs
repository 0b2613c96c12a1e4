//! The methods that decide how many rows to read, one to a file.

pub mod auto;
pub mod cox;

use crate::points::PointSample;
use crate::{Goal, Moments, Population};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Method {
    Auto,
    Cox,
}

/// What to do after a round. `Size` is a row count, or one for each table when sampling points.
#[derive(Clone, Debug, PartialEq)]
pub enum Next<Size> {
    Stop,
    /// The sample so far says too little to size the rest: extend the pilot to this.
    Pilot(Size),
    /// Grow the sample to `now`, on the way to the `wanted` that the formula gave.
    Grow {
        now: Size,
        wanted: Size,
    },
}

impl Method {
    pub const ALL: [Self; 2] = [Self::Auto, Self::Cox];

    pub fn name(self) -> &'static str {
        match self {
            Self::Auto => "auto",
            Self::Cox => "cox",
        }
    }

    /// Whether the method fixes its size once, from the pilot, and never looks again.
    pub fn sizes_once(self) -> bool {
        self == Self::Cox
    }

    /// Whether it needs a true simple random sample of the whole table, rather than blocks.
    pub fn draws_row_numbers(self) -> bool {
        self == Self::Cox
    }

    /// The next step for a count that is sampled from one table.
    pub fn next(self, population: &Population, sample: Moments, goal: Goal) -> Next<u64> {
        match self {
            Self::Auto => auto::next(population, sample, goal),
            Self::Cox => cox::next(population, sample, goal),
        }
    }

    /// The next step for a count that is sampled from every table of a join.
    pub fn next_points(self, sample: &PointSample, goal: Goal) -> Next<Vec<u64>> {
        match self {
            Self::Auto => auto::next_points(sample, goal),
            Self::Cox => cox::next_points(sample, goal),
        }
    }

    /// The factor that corrects the final estimate's bias. `share` is the share of hits, if every
    /// value is 0 or 1.
    pub fn bias_factor(self, value: f64, share: Option<f64>, goal: Goal) -> f64 {
        match self {
            Self::Auto => 1.0,
            Self::Cox => {
                cox::bias_factor(goal.confidence.z(), goal.bound.relative_to(value), share)
            }
        }
    }
}
