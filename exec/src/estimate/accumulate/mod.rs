//! The running sums that an estimate keeps for each group.
//!
//! `measures` says which sums a query needs, and `bounds` how much one row could add to each. `running_sums` is the
//! pipeline sink that adds up one round on each thread, and `totals` merges its output over threads and rounds.

pub mod bounds;
mod kernels;
pub mod measures;
pub mod running_sums;
pub mod subtotals;
mod text_lengths;
pub mod totals;
