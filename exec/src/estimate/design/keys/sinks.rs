//! The sinks that stand between the rows of the drawn keys and the running sums.

use super::InnerGrouping;
use crate::aggregate::{Accumulator, Groups};
use crate::estimate::accumulate::running_sums::RunningSums;
use crate::pipeline::{Cursor, Prepared};
use crate::scan::chunk_batches;
use crate::sink::{Flow, GroupKeys, Sink};
use crate::{Allowance, Batch, Expr};
use ballparkdb_catalog::{Chunk, Memory, Reservation, Result, Vector};
use std::borrow::Cow;
use std::sync::Arc;

/// Passes rows on, and notes which keys have given one argument a value.
pub struct FirstMatch {
    pub sums: RunningSums,
    pub argument: usize,
    pub origins: Vec<usize>,
}

impl Sink for FirstMatch {
    fn consume(&mut self, morsel: usize, batch: Batch, outputs: &[Expr]) -> Result<Flow> {
        let values = outputs[self.argument].eval_rows(&batch)?;
        let origins = outputs[outputs.len() - 1].eval_rows(&batch)?;
        let present = origins.ints().iter().enumerate().filter(|(row, _)| !values.is_null(*row));
        for (_, &origin) in present {
            if self.origins.last() != Some(&(origin as usize)) {
                self.origins.push(origin as usize);
            }
        }
        self.sums.consume(morsel, batch, outputs)
    }
}

/// The inner groups of one morsel's keys.
struct OpenGroups {
    morsel: usize,
    accumulators: Vec<Box<dyn Accumulator>>,
    /// Numbers the groups by their dividing keys and their origin, if there are dividing keys.
    numbers: Option<GroupKeys>,
    /// Otherwise, this has one more than the group of each of the morsel's keys, or zero if it has none yet.
    of_key: Vec<u32>,
    /// The keys and the origin of each group.
    keys: Chunk,
    reservation: Reservation,
}

/// Evaluates the inner grouping exactly for each morsel's keys, and runs its groups through the rest of the query.
///
/// A key's rows are all in one morsel, so nothing is merged between threads, and the groups stay in the cache.
pub struct PerKey {
    pub sums: RunningSums,
    grouping: Arc<InnerGrouping>,
    outer: Arc<Prepared>,
    /// Whether each row is a whole group already, whose arguments are its aggregates' values.
    is_aggregated: bool,
    keys_per_morsel: usize,
    open: Option<OpenGroups>,
    memory: Memory,
}

impl PerKey {
    pub fn new(
        sums: RunningSums,
        grouping: &Arc<InnerGrouping>,
        outer: &Arc<Prepared>,
        is_aggregated: bool,
        keys_per_morsel: usize,
        memory: &Memory,
    ) -> Self {
        let grouping = Arc::clone(grouping);
        let outer = Arc::clone(outer);
        Self {
            sums,
            grouping,
            outer,
            is_aggregated,
            keys_per_morsel,
            open: None,
            memory: memory.clone(),
        }
    }

    /// `keys` are the grouping's keys, followed by the origin.
    fn open_groups(&self, morsel: usize, keys: &[Expr]) -> OpenGroups {
        let InnerGrouping { aggregates, dividing_keys, .. } = &*self.grouping;
        let types = || keys[..*dividing_keys].iter().chain(keys.last()).map(|key| key.ty).collect();
        let columns = keys.iter().map(|key| Vector::with_capacity(key.ty.physical(), 0)).collect();
        OpenGroups {
            morsel,
            accumulators: aggregates.iter().map(|one| one.accumulator(&self.memory)).collect(),
            numbers: (*dividing_keys > 0).then(|| GroupKeys::new(types(), &self.memory)),
            of_key: vec![0; self.keys_per_morsel],
            keys: Chunk { rows: 0, columns },
            reservation: self.memory.open(),
        }
    }

    /// Runs complete groups through the rest of the query.
    fn pass_on(&mut self, morsel: usize, groups: Chunk) -> Result<()> {
        let plan = &self.outer.plan;
        let batches = chunk_batches(Cow::Owned(groups), &self.grouping.columns, plan);
        let mut cursor = Cursor::new(&self.outer, batches, 0, None, Allowance::new(&self.memory));
        while let Some(batch) = cursor.next_batch()? {
            if batch.rows > 0 {
                self.sums.consume(morsel, batch, &plan.outputs)?;
            }
        }
        Ok(())
    }

    /// Ends the open morsel, if there is one.
    pub fn close(&mut self) -> Result<()> {
        let Some(OpenGroups { morsel, accumulators, keys, mut reservation, .. }) = self.open.take()
        else {
            return Ok(());
        };
        let mut columns = Vec::new();
        for (mut accumulator, aggregate) in accumulators.into_iter().zip(&self.grouping.aggregates)
        {
            let mut values = Vector::with_capacity(aggregate.returns.physical(), 0);
            values.reserve(keys.rows, &mut reservation)?;
            while values.len() < keys.rows {
                accumulator.finish_some(aggregate, keys.rows, &mut values, &mut reservation)?;
            }
            columns.push(values);
        }
        columns.extend(keys.columns);
        self.pass_on(morsel, Chunk { rows: keys.rows, columns })
    }
}

impl OpenGroups {
    /// Returns each row's group, and keeps the keys of those that are new.
    fn find(
        &mut self,
        keys: &[Cow<Vector>],
        dividing_keys: usize,
        rows: usize,
    ) -> Result<Vec<u32>> {
        let origins = &keys[keys.len() - 1];
        let (groups, firsts) = match &mut self.numbers {
            Some(numbers) => {
                let own = keys[..dividing_keys].iter().chain([origins]);
                numbers.find(&own.map(|key| &**key).collect::<Vec<_>>(), rows)?
            }
            None => {
                let mut firsts = Vec::new();
                let mask = self.of_key.len() - 1;
                let group = |(row, &origin): (u32, &i64)| {
                    let group = &mut self.of_key[origin as usize & mask];
                    if *group == 0 {
                        firsts.push(row);
                        *group = (self.keys.rows + firsts.len()) as u32;
                    }
                    *group - 1
                };
                ((0..).zip(origins.ints()).map(group).collect(), firsts)
            }
        };
        self.keys.rows += firsts.len();
        for (all, key) in self.keys.columns.iter_mut().zip(keys) {
            all.append(&key.take(&firsts), &mut self.reservation)?;
        }
        Ok(groups)
    }
}

impl Sink for PerKey {
    fn consume(&mut self, morsel: usize, batch: Batch, outputs: &[Expr]) -> Result<Flow> {
        if self.is_aggregated {
            return self.pass_on(morsel, batch.project(outputs)?).map(|()| Flow::More);
        }
        if self.open.as_ref().is_some_and(|open| open.morsel != morsel) {
            self.close()?;
        }
        let count = self.grouping.aggregates.len();
        let mut open =
            self.open.take().unwrap_or_else(|| self.open_groups(morsel, &outputs[count..]));
        let values = outputs.iter().map(|output| output.eval_rows(&batch));
        let values = values.collect::<Result<Vec<_>>>()?;
        let of_row = open.find(&values[count..], self.grouping.dividing_keys, batch.rows)?;
        let groups = Groups { of_row: &of_row, count: open.keys.rows };
        for ((accumulator, aggregate), values) in
            open.accumulators.iter_mut().zip(&self.grouping.aggregates).zip(&values)
        {
            accumulator.update(aggregate, groups, values)?;
        }
        self.open = Some(open);
        Ok(Flow::More)
    }
}
