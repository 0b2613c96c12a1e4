//! Computes a weighted quantile in each resample, without storing every row's weights.
//!
//! A group's rows are sorted by value once, and divided into buckets of about the square root of their number. The pass
//! that computes the sums also totals the weights in each bucket. Those totals show which bucket holds each resample's
//! quantile, and only those few buckets are then read row by row.

use super::resample::{Lanes, ROWS_PER_STEP, Weights};
use super::tree::LANES;
use crate::Context;
use ballparkdb_catalog::{Result, Runner};
use std::ops::Range;

/// The fewest rows in a bucket, other than the last bucket of a group.
const SMALLEST_BUCKET: usize = 256;

/// The rows of one quantile aggregate, sorted and divided into buckets.
pub struct Ranked {
    q: f64,
    interpolates: bool,
    /// The group, value and row number of each row whose value is not NULL, sorted by group and then by value.
    rows: Vec<(u32, f64, usize)>,
    /// The bucket of each joined row, or `None` if its value is NULL.
    bucket_of: Vec<Option<u32>>,
    /// Each bucket's range of `rows`.
    buckets: Vec<Range<usize>>,
    /// Each group's range of `buckets`.
    of_group: Vec<Range<usize>>,
}

impl Ranked {
    pub fn new(
        values: &[Option<f64>],
        groups: &[u32],
        group_count: usize,
        q: f64,
        interpolates: bool,
    ) -> Self {
        let mut rows: Vec<_> =
            (0..values.len()).filter_map(|row| Some((groups[row], values[row]?, row))).collect();
        rows.sort_unstable_by(|a, b| a.0.cmp(&b.0).then(a.1.total_cmp(&b.1)));
        let mut bucket_of = vec![None; values.len()];
        let mut buckets = Vec::<Range<usize>>::new();
        let mut of_group = vec![0..0; group_count];
        for group in rows.chunk_by(|a, b| a.0 == b.0) {
            let first = buckets.len();
            for bucket in group.chunks(group.len().isqrt().max(SMALLEST_BUCKET)) {
                bucket.iter().for_each(|&(.., row)| bucket_of[row] = Some(buckets.len() as u32));
                let start = buckets.last().map_or(0, |last| last.end);
                buckets.push(start..start + bucket.len());
            }
            of_group[group[0].0 as usize] = first..buckets.len();
        }
        Self { q, interpolates, rows, bucket_of, buckets, of_group }
    }

    pub fn buckets(&self) -> usize {
        self.buckets.len()
    }

    #[inline]
    pub fn bucket_of(&self, row: usize) -> Option<usize> {
        self.bucket_of[row].map(|bucket| bucket as usize)
    }

    /// The position of the quantile among `count` sorted values, counted from 0. It is fractional if the quantile is
    /// interpolated between two.
    fn place(&self, count: f64) -> f64 {
        match self.interpolates {
            true => self.q * (count - 1.0),
            false => (self.q * count - 1e-9).ceil().max(1.0) - 1.0,
        }
    }

    /// Returns a group's quantile in each resample, or NaN where the resample has no value in that group. `weighed` has
    /// the total weight of each bucket.
    pub async fn quantiles(
        &self,
        group: usize,
        weighed: &[Lanes],
        weights: &mut Weights<'_>,
        context: &Context,
    ) -> Result<Lanes> {
        let own = self.of_group[group].clone();
        let places: Lanes = std::array::from_fn(|lane| {
            self.place(weighed[own.clone()].iter().map(|one| one[lane]).sum())
        });
        // For each resample, `sides` gets the values just below and above the quantile's position, and `below` is the
        // weight of the rows that have been passed.
        let mut sides = [[f64::NAN; 2]; LANES];
        let mut below = [0.0; LANES];
        let is_among = |place: f64, below: f64, more: f64| (below..below + more).contains(&place);
        let ranks = places.map(|place| [place.floor(), place.ceil()]);
        for (bucket, total) in self.buckets[own.clone()].iter().zip(&weighed[own]) {
            if !(0..LANES).any(|lane| {
                ranks[lane].iter().any(|&rank| is_among(rank, below[lane], total[lane]))
            }) {
                (0..LANES).for_each(|lane| below[lane] += total[lane]);
                continue;
            }
            for (index, &(_, value, row)) in self.rows[bucket.clone()].iter().enumerate() {
                if index % ROWS_PER_STEP == 0 {
                    context.pause().await?;
                }
                for (lane, weight) in weights.of(row).into_iter().enumerate() {
                    let reached =
                        (0..2).filter(|&side| is_among(ranks[lane][side], below[lane], weight));
                    reached.for_each(|side| sides[lane][side] = value);
                    below[lane] += weight;
                }
            }
        }
        Ok(std::array::from_fn(|lane| {
            sides[lane][0] + places[lane].fract() * (sides[lane][1] - sides[lane][0])
        }))
    }
}
