//! What an OR across tables implies, which lets joins have keys and scans have conditions.

use super::graph::Leaves;
use ballparkdb_exec::{Expr, ExprKind};

fn all_of(mut parts: Vec<Expr>) -> Expr {
    if parts.len() == 1 { parts.remove(0) } else { Expr::boolean(ExprKind::And(parts)) }
}

/// Conditions that follow from this one: what all its branches share, and for each leaf that every
/// branch restricts, the OR of those restrictions. They may run first, so none of them can fail.
pub fn implied_by(condition: &Expr, leaves_of: impl Fn(&Expr) -> Leaves) -> Vec<Expr> {
    let ExprKind::Or(branches) = &condition.kind else { return Vec::new() };
    let safe_parts = |branch: &Expr| {
        let parts = branch.clone().conjuncts().into_iter();
        parts.filter(|part| !part.can_fail() && !part.is_volatile()).collect::<Vec<_>>()
    };
    let mut branches: Vec<Vec<Expr>> = branches.iter().map(safe_parts).collect();
    let is_common = |part: &&Expr| branches[1..].iter().all(|branch| branch.contains(part));
    let mut implied: Vec<Expr> = branches[0].iter().filter(is_common).cloned().collect();
    branches.iter_mut().for_each(|branch| branch.retain(|part| !implied.contains(part)));
    let touched = leaves_of(condition);
    for leaf in (0..Leaves::BITS)
        .map(|leaf| 1 << leaf)
        .filter(|leaf| touched & leaf != 0 && touched != *leaf)
    {
        let restriction = |branch: &Vec<Expr>| {
            let own: Vec<Expr> =
                branch.iter().filter(|part| leaves_of(part) == leaf).cloned().collect();
            (!own.is_empty()).then(|| all_of(own))
        };
        implied.extend(
            branches
                .iter()
                .map(restriction)
                .collect::<Option<_>>()
                .map(|any| Expr::boolean(ExprKind::Or(any))),
        );
    }
    implied
}
