//! `METHOD stratified`, and the allocation of a sample that is tuned to a workload. Both follow Chaudhuri, Das and
//! Narasayya (2007), "Optimized Stratified Sampling for Approximate Query Processing".
//!
//! The strata are the *fundamental regions*: the largest sets of rows that no query of the workload tells apart. Future
//! queries will not be exactly those of the workload, so each query `Q` is *lifted* to a distribution of similar ones.
//! A similar query selects each row of `Q` with chance δ, and each other row with chance γ. The sample's rows are
//! allocated to the regions so as to minimise the mean squared relative error of those queries.
//!
//! The size is fixed by `CREATE SAMPLE`, so the stopping rule itself only says that the first round is the last.

use super::{QueryFeatures, Schedule, StoppingRule};

/// The rule's name. An estimate for which the engine chose a tuned sample also reports this as its method.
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

/// The smallest sample of a region, because a variance needs two rows.
const FEWEST_ROWS: f64 = 2.0;
/// The default γ is `1 - δ` times this power of the ratio of selected to unselected rows. With a power of 1, a lifted
/// query would gain as many rows as it loses, and nearly the whole sample would be spent on finding them. With 2, very
/// little would.
const GAMMA_POWER: f64 = 1.5;

/// How closely future queries are expected to follow those of the workload.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Lifting {
    /// δ, the chance that a similar query selects a row that the workload's query selects.
    pub delta: f64,
    /// γ, the chance that it selects any other row. The default leaves about half of the sample for the rows that no
    /// query selects.
    pub gamma: Option<f64>,
}

/// A region as one aggregate of one query sees it. For a count, every value is 1.
#[derive(Clone, Copy, Debug)]
pub struct Region {
    /// Whether the query selects the region's rows.
    pub is_selected: bool,
    pub rows: f64,
    /// The sum of the absolute values in the region.
    pub magnitudes: f64,
    /// The sum of their squares.
    pub squares: f64,
}

/// Returns each region's `α` for one query. A region from which `k` rows are sampled adds `α / k` to the mean squared
/// relative error.
pub fn alphas(regions: &[Region], Lifting { delta, gamma }: Lifting) -> impl Iterator<Item = f64> {
    let rows = |is_selected| {
        regions.iter().filter(|one| one.is_selected == is_selected).map(|one| one.rows).sum::<f64>()
    };
    let odds = rows(true) / rows(false).max(1.0);
    let gamma = gamma.unwrap_or_else(|| ((1.0 - delta) * odds.powf(GAMMA_POWER)).min(delta));
    let chance = move |region: &Region| if region.is_selected { delta } else { gamma };
    let expected: f64 = regions.iter().map(|region| chance(region) * region.magnitudes).sum();
    regions.iter().map(move |region| {
        // The paper takes all of a region's values to be equal. This is its formula with their variance added.
        let spread = region.rows * region.squares * chance(region)
            - (chance(region) * region.magnitudes).powi(2);
        let alpha = spread.max(0.0) / expected.powi(2);
        if alpha.is_finite() { alpha } else { 0.0 }
    })
}

/// Allocates `k` sampled rows to the regions in proportion to the square roots of their `alphas`, as in the paper's
/// lemma 7. A region gets at least two rows and at most all of its `rows`, and the other regions make up the
/// difference.
pub fn allocate(alphas: &[f64], rows: &[f64], k: f64) -> Vec<f64> {
    const HALVINGS: usize = 60;
    // Every `α` can be zero, as for counts with δ = 1 and γ = 0. The tiny second term of each share then allocates the
    // rows in proportion to the regions' sizes.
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
