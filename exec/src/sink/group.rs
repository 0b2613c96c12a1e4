//! The sink for `GROUP BY` and aggregates, by hash aggregation.
//!
//! Each thread aggregates into a table of its own, and the tables are merged at the end. The pipeline's outputs
//! are each aggregate's argument, followed by the grouping keys.

use super::{Flow, GroupKeys, Rows, Sequence, Sink};
use crate::aggregate::{Accumulator, Aggregate, Groups};
use crate::{Batch, Context, Expr};
use ballparkdb_catalog::{Chunk, DataType, Memory, Reservation, Result, Runner, Vector};
use std::sync::Arc;

/// One thread's groups, with the state of every aggregate for each.
pub struct Group {
    aggregates: Arc<[Aggregate]>,
    accumulators: Vec<Box<dyn Accumulator>>,
    keys: GroupKeys,
    /// For each group, the sequence number of its first row. Groups come out in this order, so the result does
    /// not depend on how the threads shared the rows.
    first_rows: Vec<u128>,
    sequence: Sequence,
    reservation: Reservation,
}

impl Group {
    pub fn new(aggregates: &Arc<[Aggregate]>, outputs: &[Expr], memory: &Memory) -> Self {
        let key_types: Vec<DataType> =
            outputs[aggregates.len()..].iter().map(|key| key.ty).collect();
        Self {
            aggregates: Arc::clone(aggregates),
            accumulators: aggregates
                .iter()
                .map(|aggregate| aggregate.accumulator(memory))
                .collect(),
            first_rows: if key_types.is_empty() { vec![0] } else { Vec::new() },
            keys: GroupKeys::new(key_types, memory),
            sequence: Sequence::default(),
            reservation: memory.open(),
        }
    }

    /// Returns the group of each row, and adds the groups that are new. `number_of` gives a row's sequence
    /// number.
    fn find(
        &mut self,
        keys: &[&Vector],
        rows: usize,
        number_of: impl Fn(usize) -> u128,
    ) -> Result<Vec<u32>> {
        let (groups, firsts) = self.keys.find(keys, rows)?;
        self.reservation.reserve(&mut self.first_rows, firsts.len())?;
        self.first_rows.extend(firsts.iter().map(|&row| number_of(row as usize)));
        Ok(groups)
    }

    /// Merges another thread's groups into these, pausing between batches.
    async fn absorb(&mut self, mut other: Self, context: &Context) -> Result<()> {
        let mut groups = Vec::new();
        other.reservation.reserve(&mut groups, other.first_rows.len())?;
        let columns = std::mem::take(&mut other.keys.columns);
        let all_keys = Chunk { rows: other.first_rows.len(), columns };
        for batch in all_keys.batches() {
            context.pause().await?;
            let first_rows = &other.first_rows[batch.clone()];
            let keys = all_keys.slice(batch).columns;
            let found = self
                .find(&keys.iter().collect::<Vec<_>>(), first_rows.len(), |row| first_rows[row])?;
            for (&group, &first) in found.iter().zip(first_rows) {
                self.first_rows[group as usize] = first.min(self.first_rows[group as usize]);
            }
            groups.extend(found);
        }
        let groups = Groups { of_row: &groups, count: self.first_rows.len() };
        for (index, mut state) in other.accumulators.into_iter().enumerate() {
            while !self.accumulators[index].merge_some(
                &self.aggregates[index],
                groups,
                &mut *state,
            )? {
                context.pause().await?;
            }
        }
        Ok(())
    }

    /// Merges the threads' sinks into the one with the most groups. Returns a row for each group, with its
    /// aggregates followed by its key.
    pub async fn merge(mut sinks: Vec<Self>, context: &Context) -> Result<Rows> {
        sinks.sort_by_key(|sink| sink.first_rows.len());
        let mut all = sinks.pop().expect("one thread ran");
        for other in sinks {
            all.absorb(other, context).await?;
        }
        let mut columns = Vec::new();
        for (mut accumulator, aggregate) in all.accumulators.into_iter().zip(&*all.aggregates) {
            let groups = all.first_rows.len();
            let mut results = Vector::with_capacity(aggregate.returns.physical(), 0);
            results.reserve(groups, &mut all.reservation)?;
            while results.len() < groups {
                context.pause().await?;
                accumulator.finish_some(aggregate, groups, &mut results, &mut all.reservation)?;
            }
            columns.push(results);
        }
        columns.append(&mut all.keys.columns);
        // This covers the list of groups, and as much again for the sort's scratch space.
        all.reservation.grow(2 * all.first_rows.len() * size_of::<u32>())?;
        let mut order: Vec<u32> = (0..all.first_rows.len() as u32).collect();
        order.sort_by_key(|&group| all.first_rows[group as usize]);
        Rows::taken_from(&Chunk { rows: order.len(), columns }, &order, context).await
    }
}

impl Sink for Group {
    fn consume(&mut self, morsel: usize, batch: Batch, outputs: &[Expr]) -> Result<Flow> {
        let values =
            outputs.iter().map(|output| output.eval_rows(&batch)).collect::<Result<Vec<_>>>()?;
        let (arguments, keys) = values.split_at(self.aggregates.len());
        let first = self.sequence.number(morsel, batch.rows);
        let keys: Vec<&Vector> = keys.iter().map(|key| &**key).collect();
        let of_row = self.find(&keys, batch.rows, |row| first + row as u128)?;
        let groups = Groups { of_row: &of_row, count: self.first_rows.len() };
        for ((accumulator, aggregate), values) in
            self.accumulators.iter_mut().zip(&*self.aggregates).zip(arguments)
        {
            accumulator.update(aggregate, groups, values)?;
        }
        Ok(Flow::More)
    }
}
