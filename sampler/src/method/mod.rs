//! The methods that decide how many rows to read, one to a file.

pub mod auto;
pub mod cox;
pub mod finite_sample;

use crate::{Goal, Moments, Population};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Method {
    Auto,
    Cox,
    FiniteSample,
}

/// What to do after a round that leaves the bound unmet. `Size` is a row count, or one for each table when sampling points.
#[derive(Clone, Debug, PartialEq)]
pub enum Next<Size> {
    /// The sample so far says too little to size the rest: extend the pilot to this.
    Pilot(Size),
    /// Grow the sample to `now`, on the way to the `wanted` that the formula gave.
    Grow { now: Size, wanted: Size },
}

impl Method {
    pub const ALL: [Self; 3] = [Self::Auto, Self::Cox, Self::FiniteSample];

    pub fn name(self) -> &'static str {
        match self {
            Self::Auto => "auto",
            Self::Cox => "cox",
            Self::FiniteSample => "finite_sample",
        }
    }

    /// Whether the method fixes its size once, from the pilot, and never looks again.
    pub fn sizes_once(self) -> bool {
        self == Self::Cox
    }

    /// Whether it needs a true simple random sample of the whole table, rather than blocks.
    pub fn draws_row_numbers(self) -> bool {
        self != Self::Auto
    }

    /// The next step for a total that is sampled from one table.
    pub fn next(self, population: &Population, sample: Moments, goal: Goal) -> Next<u64> {
        match self {
            Self::Auto => auto::next(population, sample, goal),
            Self::Cox => cox::next(population, sample, goal),
            Self::FiniteSample => finite_sample::next(population, sample, goal),
        }
    }

    /// The factor that corrects the final estimate's bias. `share` is the share of hits, if every
    /// value is 0 or 1.
    pub fn bias_factor(self, value: f64, share: Option<f64>, goal: Goal) -> f64 {
        match self {
            Self::Auto | Self::FiniteSample => 1.0,
            Self::Cox => {
                cox::bias_factor(goal.confidence.z(), goal.bound.relative_to(value), share)
            }
        }
    }
}
