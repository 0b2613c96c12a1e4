//! Aggregates over frames.
//!
//! Any aggregate can be computed by treating each different frame as a group. That is the best way when a frame is a
//! whole partition. Frames that overlap would repeat their rows, so sums and the like use a segment tree instead, and
//! quantiles, extremes and distinct counts use order statistics.

use super::frame::Pieces;
use super::order_statistics::OrderStatistics;
use super::{Column, Job, Output, RangeAggregate, WindowCall};
use crate::SortKey;
use crate::aggregate::{Accumulator, Aggregate, Groups, Kind, quantile_of};
use crate::function::packing::Entry;
use crate::limits::BATCH_ROWS;
use ballparkdb_catalog::{Result, Runner, Scalar, Vector};

impl Job<'_> {
    pub(super) async fn aggregate(
        &self,
        call: &WindowCall,
        aggregate: &Aggregate,
        out: Output<'_>,
    ) -> Result<()> {
        if call.sees_whole_partition(&self.input.window) {
            return self.by_groups(call, aggregate, out).await;
        }
        if let Some(tree) =
            aggregate.accumulator(&self.context.memory).range_aggregate(&self.context.memory)
        {
            return self.by_ranges(call, aggregate, tree, out).await;
        }
        match aggregate.kind {
            Kind::First { from_end } => self.by_winner(call, aggregate, from_end, out).await,
            Kind::Count
            | Kind::Min
            | Kind::Max
            | Kind::Quantile { .. }
            | Kind::Quantiles { .. } => self.by_order(call, aggregate, out).await,
            _ => self.by_groups(call, aggregate, out).await,
        }
    }

    async fn by_ranges(
        &self,
        call: &WindowCall,
        aggregate: &Aggregate,
        mut tree: Box<dyn RangeAggregate>,
        mut out: Output<'_>,
    ) -> Result<()> {
        let values = self.column(call.arguments[0]);
        for batch in values.batches(0..self.len()) {
            self.context.pause().await?;
            tree.append(aggregate, &values.slice(batch))?;
        }
        self.each(&mut |position| {
            out.push(&tree.over(aggregate, &self.frame(&call.frame, position)?)?)
        })
        .await
    }

    async fn by_order(
        &self,
        call: &WindowCall,
        aggregate: &Aggregate,
        mut out: Output<'_>,
    ) -> Result<()> {
        let output = call.arguments[0];
        let order = [SortKey { output, descending: false, nulls_first: false }];
        let mut rows = OrderStatistics::new(self, &order, Some(output), aggregate.distinct).await?;
        let values = self.column(output);
        self.each(&mut |position| {
            rows.slide_to(self.frame(&call.frame, position)?);
            let mut nth = |index| rows.nth(index).map_or(Scalar::Null, |found| values.get(found));
            out.push(&match aggregate.kind {
                Kind::Count => Scalar::Int(rows.len() as i64),
                Kind::Min => nth(0),
                Kind::Max => nth(rows.len().wrapping_sub(1)),
                _ => quantile_of(aggregate, rows.len(), &mut nth),
            })
        })
        .await
    }

    /// Evaluates an aggregate that picks one row, such as `arg_max`, with a segment tree of the winning positions.
    async fn by_winner(
        &self,
        call: &WindowCall,
        aggregate: &Aggregate,
        from_end: bool,
        mut out: Output<'_>,
    ) -> Result<()> {
        let entries = self.column(call.arguments[0]);
        let entry = |position: u32| {
            Entry(entries.values.strings().get(entries.rows[position as usize] as usize))
        };
        let winner = |a: Option<u32>, b: Option<u32>| match (a, b) {
            (Some(a), Some(b)) => {
                Some(if ((entry(a).keys(), a) > (entry(b).keys(), b)) == from_end { a } else { b })
            }
            _ => a.or(b),
        };
        // The leaves are the second half, and node `i` has the children `2i` and `2i + 1`.
        let rows = self.len();
        let mut tree: Vec<Option<u32>> = vec![None; rows];
        tree.extend(
            (0..rows).map(|position| (!entries.is_null(position)).then_some(position as u32)),
        );
        self.each(&mut |done| {
            let node = rows - 1 - done;
            tree[node] = winner(tree[2 * node], tree[2 * node + 1]);
            Ok(())
        })
        .await?;
        self.each(&mut |position| {
            let mut best = None;
            for piece in self.frame(&call.frame, position)? {
                let mut nodes = rows + piece.start..rows + piece.end;
                while !nodes.is_empty() {
                    best = winner(best, tree[nodes.start].filter(|_| nodes.start % 2 == 1));
                    best = winner(best, tree[nodes.end - 1].filter(|_| nodes.end % 2 == 1));
                    nodes = nodes.start.div_ceil(2)..nodes.end / 2;
                }
            }
            out.push(&best.map_or(Scalar::Null, |best| entry(best).value(aggregate.value)))
        })
        .await
    }

    async fn by_groups(
        &self,
        call: &WindowCall,
        aggregate: &Aggregate,
        mut out: Output<'_>,
    ) -> Result<()> {
        let values = self.column(call.arguments[0]);
        let mut position = 0;
        while position < self.len() {
            // Each frame is listed with the number of consecutive rows that have it. Their total width is bounded,
            // since an accumulator may keep every value that it is given.
            let mut frames: Vec<(Pieces, usize)> = Vec::new();
            let mut width = 0;
            while position < self.len() {
                let frame = self.frame(&call.frame, position)?;
                match frames.last_mut() {
                    Some((last, rows)) if *last == frame => *rows += 1,
                    Some(_) if width >= 8 * BATCH_ROWS => break,
                    _ => {
                        width += 1 + frame.iter().map(ExactSizeIterator::len).sum::<usize>();
                        frames.push((frame, 1));
                    }
                }
                position += 1;
                if position % BATCH_ROWS == 0 {
                    self.context.pause().await?;
                }
            }
            let mut accumulator = self.accumulated(aggregate, values, &frames).await?;
            let mut reservation = self.context.memory.open();
            let mut results = Vector::with_capacity(aggregate.returns.physical(), frames.len());
            while results.len() < frames.len() {
                self.context.pause().await?;
                accumulator.finish_some(aggregate, frames.len(), &mut results, &mut reservation)?;
            }
            for (group, (_, rows)) in frames.into_iter().enumerate() {
                let result = results.get(group);
                for _ in 0..rows {
                    out.push(&result)?;
                    if out.values.len().is_multiple_of(BATCH_ROWS) {
                        self.context.pause().await?;
                    }
                }
            }
        }
        Ok(())
    }

    /// Returns an accumulator that has each frame's values as one group.
    async fn accumulated(
        &self,
        aggregate: &Aggregate,
        values: Column<'_>,
        frames: &[(Pieces, usize)],
    ) -> Result<Box<dyn Accumulator>> {
        let mut accumulator = aggregate.accumulator(&self.context.memory);
        let mut rows = Vec::new();
        let mut of_row = Vec::new();
        let mut bytes = 0;
        let mut flush = |rows: &mut Vec<u32>, of_row: &mut Vec<u32>| {
            let added = accumulator.update(
                aggregate,
                Groups { of_row, count: frames.len() },
                &values.values.take(rows),
            );
            rows.clear();
            of_row.clear();
            added
        };
        for (group, (frame, _)) in frames.iter().enumerate() {
            for piece in frame {
                for batch in values.batches(piece.clone()) {
                    bytes += values
                        .values
                        .flat_bytes_of(values.rows[batch.clone()].iter().map(|&row| row as usize));
                    rows.extend(&values.rows[batch]);
                    of_row.resize(rows.len(), group as u32);
                    if rows.len() >= BATCH_ROWS || bytes >= crate::limits::BATCH_BYTES {
                        flush(&mut rows, &mut of_row)?;
                        bytes = 0;
                        self.context.pause().await?;
                    }
                }
            }
        }
        if !rows.is_empty() {
            flush(&mut rows, &mut of_row)?;
        }
        Ok(accumulator)
    }
}
