//! Measures of how alike two strings are, by their characters.

use super::rowwise::{Problem, function};
use super::{FunctionDef, size};
use crate::limits::MAX_COMPARED_PAIRS;
use std::collections::BTreeSet;

pub(super) const FUNCTIONS: &[FunctionDef] = &[
    function!(["levenshtein", "editdist3"], (a: &str, b: &str) -> BigInt,
        try check_size(a, b).map(|()| strsim::levenshtein(a, b) as i64))
        .with_range(size::within_largest),
    function!(["damerau_levenshtein"], (a: &str, b: &str) -> BigInt,
        try check_size(a, b).map(|()| strsim::damerau_levenshtein(a, b) as i64))
        .with_range(size::within_largest),
    function!(["hamming", "mismatches"], (a: &str, b: &str) -> BigInt,
        try strsim::hamming(a, b).map(|count| count as i64).map_err(|_| "the strings must have the same length"))
        .with_range(size::within_largest),
    function!(["jaro_similarity"], (a: &str, b: &str) -> Double,
        try check_size(a, b).map(|()| if a.is_empty() { 0.0 } else { strsim::jaro(a, b) }))
    .between(0.0, 1.0),
    function!(["jaro_winkler_similarity"], (a: &str, b: &str) -> Double,
        try check_size(a, b).map(|()| if a.is_empty() { 0.0 } else { strsim::jaro_winkler(a, b) }))
    .between(0.0, 1.0),
    function!(["jaccard"], (a: &str, b: &str) -> Double, try jaccard(a, b)).between(0.0, 1.0),
];

/// Fails if comparing each character of one string with each of the other would take too long.
fn check_size(a: &str, b: &str) -> Result<(), Problem> {
    const _: () = assert!(MAX_COMPARED_PAIRS == 2048 * 2048, "the message names the limit");
    let is_small = a.len().max(1).saturating_mul(b.len().max(1)) <= MAX_COMPARED_PAIRS;
    is_small.then_some(()).ok_or("the product of the strings' lengths may be at most 2,048 × 2,048")
}

/// Returns the share of the distinct characters in either string that are in both.
fn jaccard(a: &str, b: &str) -> Result<f64, Problem> {
    if a.is_empty() || b.is_empty() {
        return Err("neither string may be empty");
    }
    let [a, b] = [a, b].map(|text| text.chars().collect::<BTreeSet<char>>());
    Ok(a.intersection(&b).count() as f64 / a.union(&b).count() as f64)
}
