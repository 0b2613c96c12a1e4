//! Tuning a sample to a workload, after Chaudhuri, Das and Narasayya (2007).
//!
//! The *fundamental regions* are the sets of rows that no query of the workload tells apart. The workload is
//! *lifted* to the queries that may come: one like `Q` takes each of its rows with chance δ, and each other
//! row with chance γ. Rows go to the regions so as to minimise those queries' mean squared relative error.

use super::{QueryFeatures, Schedule, StoppingRule};

/// The rule's name. An estimate that uses a tuned sample unasked also reports this as its method.
pub const NAME: &str = "stratified";

pub(super) struct Stratified;

impl StoppingRule for Stratified {
    fn name(&self) -> &'static str {
        NAME
    }

    fn schedule(&self) -> Schedule {
        Schedule::TunedSample
    }

    fn refusal(&self, query: &QueryFeatures) -> Option<&'static str> {
        query.common_refusal().or(query.match_refusal())
    }
}

/// A variance needs two rows.
const FEWEST_ROWS: f64 = 2.0;
/// At 1 a query gains as many rows as it loses, and nearly the whole sample goes to find those. At 2 little does.
const GAMMA_POWER: f64 = 1.5;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Lifting {
    pub delta: f64,
    /// If not given, it leaves about half of the rows for what no query selects.
    pub gamma: Option<f64>,
}

/// A region, as one aggregate of one query sees it. For a count each value is 1.
#[derive(Clone, Copy, Debug)]
pub struct Region {
    pub is_selected: bool,
    pub rows: f64,
    /// The sums of its values' magnitudes, and of their squares.
    pub magnitudes: f64,
    pub squares: f64,
}

/// Each region's `α` for the query. With `k` rows of a region, it adds `α / k` to the error.
pub fn alphas(regions: &[Region], Lifting { delta, gamma }: Lifting) -> impl Iterator<Item = f64> {
    let rows = |is_selected| {
        regions.iter().filter(|one| one.is_selected == is_selected).map(|one| one.rows).sum::<f64>()
    };
    let odds = rows(true) / rows(false).max(1.0);
    let gamma = gamma.unwrap_or_else(|| ((1.0 - delta) * odds.powf(GAMMA_POWER)).min(delta));
    let chance = move |region: &Region| if region.is_selected { delta } else { gamma };
    let expected: f64 = regions.iter().map(|region| chance(region) * region.magnitudes).sum();
    regions.iter().map(move |region| {
        // The paper's, with the spread of a region's values, which it takes to be equal.
        let spread = region.rows * region.squares * chance(region)
            - (chance(region) * region.magnitudes).powi(2);
        let alpha = spread.max(0.0) / expected.powi(2);
        if alpha.is_finite() { alpha } else { 0.0 }
    })
}

/// The paper's lemma 7: `k` rows in proportion to the root of each region's `α`. A region has at least two,
/// and at most all of its `rows`; what that leaves goes to the others.
pub fn allocate(alphas: &[f64], rows: &[f64], k: f64) -> Vec<f64> {
    const HALVINGS: usize = 60;
    // Where nothing is to be gained, as for counts with δ = 1 and γ = 0, rows go in proportion to size.
    let all_roots = alphas.iter().map(|alpha| alpha.sqrt()).sum::<f64>();
    let all_rows = rows.iter().sum::<f64>();
    let share = |(alpha, rows): (&f64, &f64)| {
        alpha.sqrt() / all_roots.max(f64::MIN_POSITIVE) + 1e-9 * rows / all_rows
    };
    let shares: Vec<f64> = alphas.iter().zip(rows).map(share).collect();
    let sizes = |scale: f64| {
        shares
            .iter()
            .zip(rows)
            .map(move |(share, &rows)| (scale * share).max(FEWEST_ROWS).min(rows))
    };
    let mut low = 1e-3;
    let mut high = 1e9 * all_rows;
    for _ in 0..HALVINGS {
        let middle = f64::sqrt(low * high);
        *(if sizes(middle).sum::<f64>() > k { &mut high } else { &mut low }) = middle;
    }
    sizes(low).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_sum_that_is_sure_to_come_gets_rows_for_its_spread() {
        let regions = [true, false].map(|is_selected| Region {
            is_selected,
            rows: 2.0,
            magnitudes: 4.0,
            squares: 10.0,
        });
        assert!(alphas(&regions, Lifting { delta: 1.0, gamma: Some(0.0) }).eq([0.25, 0.0]));
    }

    #[test]
    fn a_count_by_arithmetic() {
        let region =
            |(is_selected, rows)| Region { is_selected, rows, magnitudes: rows, squares: rows };
        let regions = [(true, 100.0), (false, 1000.0)].map(region);
        let alphas: Vec<f64> = alphas(&regions, Lifting { delta: 0.5, gamma: Some(0.1) }).collect();
        // 100² × 0.25 and 1000² × 0.09, over 150².
        assert!((alphas[0] - 1.0 / 9.0).abs() < 1e-12 && (alphas[1] - 4.0).abs() < 1e-12);
        let sizes = |alphas, k| {
            allocate(alphas, &[100.0, 1000.0], k).iter().map(|k| k.round()).collect::<Vec<_>>()
        };
        assert_eq!([sizes(&alphas, 70.0), sizes(&alphas, 900.0)], [[10.0, 60.0], [100.0, 800.0]]);
        assert_eq!(sizes(&[0.0, 0.0], 110.0), [10.0, 100.0]);
    }
}
