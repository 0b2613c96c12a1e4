//! The window functions that number rows: `row_number`, the ranks, `cume_dist` and `ntile`.

use super::order_statistics::OrderStatistics;
use super::{Job, Output, WindowCall, WindowFunction};
use ballparkdb_catalog::{Result, Scalar, error};

/// Returns the bucket of the row at `index`, counted from one. The first buckets take the rows that are left over.
fn bucket(index: usize, rows: usize, buckets: usize) -> usize {
    let size = rows / buckets;
    let in_larger_buckets = (rows % buckets) * (size + 1);
    match index.checked_sub(in_larger_buckets) {
        None => 1 + index / (size + 1),
        Some(beyond) => 1 + rows % buckets + beyond / size,
    }
}

impl Job<'_> {
    /// Ranks each row in its partition or, if the call has an order of its own, in its frame.
    pub(super) async fn ranking(&self, call: &WindowCall, mut out: Output<'_>) -> Result<()> {
        let mut in_frame = match call.order[..] {
            [] => None,
            _ => Some(OrderStatistics::new(self, &call.order, None, false).await?),
        };
        let peers = &self.sorted.peers;
        self.each(&mut |position| {
            let partition = self.sorted.partitions.around(position);
            let (rows, places) = match &mut in_frame {
                Some(in_frame) => {
                    in_frame.slide_to(self.frame(&call.frame, position)?);
                    (in_frame.len(), in_frame.rows_before(position))
                }
                None => {
                    let own = peers.around(position);
                    (
                        partition.len(),
                        [position, own.start, own.end].map(|place| place - partition.start),
                    )
                }
            };
            let buckets =
                call.arguments.first().and_then(|&column| self.column(column).integer(position));
            let dense_rank = peers.number(position) - peers.number(partition.start) + 1;
            out.push(&rank(&call.function, rows, places, dense_rank, buckets)?)
        })
        .await
    }
}

/// Evaluates a ranking function for one of so many `rows`. `index` rows come before it, `before_peers` before its first peer,
/// and `through_peers` up to its last. `buckets` is the argument of `ntile`.
pub(crate) fn rank(
    function: &WindowFunction,
    rows: usize,
    [index, before_peers, through_peers]: [usize; 3],
    dense_rank: usize,
    buckets: Option<i64>,
) -> Result<Scalar> {
    let share = |part: usize, whole: usize| {
        Scalar::Float(if whole == 0 { 0.0 } else { part as f64 / whole as f64 })
    };
    Ok(match (function, buckets) {
        (WindowFunction::RowNumber, _) => Scalar::Int(index as i64 + 1),
        (WindowFunction::Rank, _) => Scalar::Int(before_peers as i64 + 1),
        (WindowFunction::DenseRank, _) => Scalar::Int(dense_rank as i64),
        (WindowFunction::PercentRank, _) => share(before_peers, rows.saturating_sub(1)),
        (WindowFunction::CumeDist, _) => share(through_peers, rows),
        (_, None) => Scalar::Null,
        (_, Some(buckets @ 1..)) => Scalar::Int(bucket(index, rows, buckets as usize) as i64),
        (_, Some(buckets)) => {
            return Err(error!(Value, "ntile needs at least one bucket, and not {buckets}"));
        }
    })
}
