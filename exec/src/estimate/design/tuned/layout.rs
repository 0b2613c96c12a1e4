//! The layout of a tuned sample: the regions of the whole table, and how many rows to draw from each.
//!
//! Regions with the same key in different segments are merged. Each region then gets its `α`, which measures how much
//! it adds to the workload's error, and a sample size in proportion to the square root of that. The formulas are in
//! [`stratified`]. If there are too many regions for the sample's size, the least important ones are combined.

use super::Workload;
use super::sorting::{SortedSegment, sort};
use crate::Context;
use crate::expr::Range;
use crate::limits::{FEWEST_ROWS_PER_STRATUM, MOST_STRATA};
use ballparkdb_catalog::{Part, Result, Runner, Table};
use ballparkdb_sampler::stopping::stratified::{self, Lifting};
use std::collections::BTreeMap;
use std::sync::Arc;

/// A set of rows that are sampled as one stratum.
#[derive(Clone, Debug)]
pub struct Region {
    /// A bit for each query of the workload, which is set if the query may select rows of this region.
    selected_by: Vec<u64>,
    pub rows: f64,
    /// The range of each of the workload's columns in this region.
    pub(crate) ranges: Vec<Range>,
    /// For each summed expression, the sum of its absolute values and the sum of its squares.
    pub sums: Vec<[f64; 2]>,
    /// Where the rows are. Each piece is an index into [`Layout::segments`], and a range of that segment's `positions`.
    pub pieces: Vec<(usize, std::ops::Range<usize>)>,
    /// The number of rows to draw.
    pub size: f64,
}

impl Region {
    /// Creates a region with no rows.
    pub fn new(selected_by: Vec<u64>, workload: &Workload) -> Self {
        let ranges = vec![Range { nullable: false, ..Range::NULL }; workload.columns.len()];
        Self {
            selected_by,
            rows: 0.0,
            ranges,
            sums: vec![[0.0; 2]; workload.summed.len()],
            pieces: Vec::new(),
            size: 0.0,
        }
    }

    pub fn is_selected_by(&self, query: usize) -> bool {
        self.selected_by[query / 64] >> (query % 64) & 1 == 1
    }

    /// The union of two regions. It keeps the `size` of `self`, so sizes must be allocated afterwards.
    fn merged(mut self, other: Self) -> Self {
        self.selected_by.iter_mut().zip(other.selected_by).for_each(|(own, other)| *own |= other);
        self.ranges.iter_mut().zip(other.ranges).for_each(|(own, other)| *own = own.union(other));
        self.sums
            .as_flattened_mut()
            .iter_mut()
            .zip(other.sums.as_flattened())
            .for_each(|(own, other)| *own += other);
        self.pieces.extend(other.pieces);
        Self { rows: self.rows + other.rows, ..self }
    }
}

/// The regions of one version of a table.
#[derive(Debug, Default)]
pub struct Layout {
    pub segments: Vec<Arc<SortedSegment>>,
    pub regions: Vec<Region>,
}

/// The table's parts other than its tail. The tail still changes, so it is always read in full and has no regions.
fn sealed(table: &Table) -> impl Iterator<Item = &Part> {
    table.parts().iter().filter(|part| !part.segment.is_tail())
}

/// Each region's `α`, summed over every aggregate of every query in the workload.
async fn alphas(
    regions: &[Region],
    workload: &Workload,
    lifting: Lifting,
    context: &Context,
) -> Result<Vec<f64>> {
    let mut alphas = vec![0.0; regions.len()];
    for (number, query) in workload.queries.iter().enumerate() {
        for summed in &query.aggregates {
            context.pause().await?;
            let seen = |region: &Region| {
                let [magnitudes, squares] =
                    summed.map_or([region.rows; 2], |summed| region.sums[summed]);
                stratified::Region {
                    is_selected: region.is_selected_by(number),
                    rows: region.rows,
                    magnitudes,
                    squares,
                }
            };
            let regions: Vec<_> = regions.iter().map(seen).collect();
            alphas
                .iter_mut()
                .zip(stratified::alphas(&regions, lifting))
                .for_each(|(all, own)| *all += own);
        }
    }
    Ok(alphas)
}

/// Reduces the regions to at most `most`. Each region is paired with the square root of its `α`.
///
/// Half of the places go to the regions that would get the most sampled rows. The other regions are merged with those
/// that would be sampled at about the same rate, which costs little accuracy.
fn at_most(most: usize, mut regions: Vec<(Region, f64)>) -> Vec<(Region, f64)> {
    if regions.len() <= most {
        return regions;
    }
    regions.sort_by(|a, b| b.1.total_cmp(&a.1));
    let mut others = regions.split_off(most / 2);
    others.sort_by(|a, b| (a.1 / a.0.rows).total_cmp(&(b.1 / b.0.rows)));
    let together = others.len().div_ceil(most - regions.len());
    let mut others = others.into_iter();
    while let Some(joined) =
        others.by_ref().take(together).reduce(|a, b| (a.0.merged(b.0), a.1 + b.1))
    {
        regions.push(joined);
    }
    regions
}

impl Layout {
    /// The index in `segments` of a part's segment, or `None` if that segment has not been sorted.
    pub fn place_of(&self, part: &Part) -> Option<usize> {
        self.segments.iter().position(|sorted| part.is_of(&sorted.segment))
    }

    /// Whether the layout has exactly the sealed segments of this version of the table.
    pub fn is_for(&self, table: &Table) -> bool {
        sealed(table).count() == self.segments.len()
            && sealed(table).zip(&self.segments).all(|(part, sorted)| part.is_of(&sorted.segment))
    }

    /// Builds the layout for a sample of `size` rows from this version of the table. Segments that `self` has already
    /// sorted are reused.
    pub async fn updated(
        &self,
        table: &Arc<Table>,
        workload: &Arc<Workload>,
        size: u64,
        lifting: Lifting,
        context: &Context,
    ) -> Result<Self> {
        let known = sealed(table)
            .map(|part| self.place_of(part).map(|place| Arc::clone(&self.segments[place])));
        let own_table = Arc::clone(table);
        let own_workload = Arc::clone(workload);
        let sorted = move |context, (part, known): (usize, Option<Arc<SortedSegment>>)| {
            let table = Arc::clone(&own_table);
            let workload = Arc::clone(&own_workload);
            async move {
                match known {
                    Some(known) => Ok(known),
                    None => sort(table, part, workload, context).await.map(Arc::new),
                }
            }
        };
        let known: Vec<_> = known.enumerate().collect();
        let segments = context.map(known, sorted).await?;

        let mut by_key = BTreeMap::<&[i64], Region>::new();
        for (place, segment) in segments.iter().enumerate() {
            context.pause().await?;
            for (key, region) in &segment.regions {
                let own =
                    Region { pieces: vec![(place, region.pieces[0].1.clone())], ..region.clone() };
                let all = by_key.remove(&key[..]).into_iter().chain([own]).reduce(Region::merged);
                by_key.extend(all.map(|all| (&key[..], all)));
            }
        }
        let regions: Vec<Region> = by_key.into_values().collect();
        let roots = alphas(&regions, workload, lifting, context).await?.into_iter().map(f64::sqrt);
        let most = (size as usize / FEWEST_ROWS_PER_STRATUM).clamp(1, MOST_STRATA);
        let regions = at_most(most, regions.into_iter().zip(roots).collect());
        let (alphas, rows): (Vec<f64>, Vec<f64>) =
            regions.iter().map(|(one, root)| (root * root, one.rows)).unzip();
        let sizes = stratified::allocate(&alphas, &rows, size as f64);
        let regions = regions
            .into_iter()
            .zip(sizes)
            .map(|((region, _), size)| Region { size, ..region })
            .collect();
        Ok(Self { segments, regions })
    }
}
