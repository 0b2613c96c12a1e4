//! A sample's running sums for every group, merged over threads and rounds.
//!
//! Each thread numbers groups in the order in which it meets them, and sums each morsel separately. [`Totals::absorb`]
//! maps those numbers to global ones and adds the morsels in order, so the result has the same bits for any number of
//! threads.

use super::measures::Measures;
use super::running_sums::{Partial, RunningSums, Tally, merge_slots};
use crate::Context;
use crate::Few;
use crate::expr::Range;
use crate::limits::BATCH_ROWS;
use crate::sink::GroupKeys;
use ballparkdb_catalog::{DataType, Memory, Reservation, Result, Runner, Vector};
use ballparkdb_sampler::quantile::{Observation, Observations};
use std::sync::Arc;

/// Marks a thread's group whose global number has not been looked up yet.
const UNMAPPED: u32 = u32::MAX;

/// The sums of every group, indexed by the group's number in `keys`.
pub struct Totals {
    measures: Arc<Measures>,
    pub keys: GroupKeys,
    /// The slots of each group in turn, over its sampled rows. [`Measures`] describes their layout.
    pub sampled: Few<f64>,
    /// The same slots over the rows that were read with certainty.
    pub known: Few<f64>,
    /// The values that quantiles need, indexed by group and then by kept argument. Each list is sorted by value.
    kept: Vec<Observations>,
    /// Whether any row has been added to each group. The one group of an ungrouped query always counts as seen.
    pub is_seen: Few<bool, 16>,
    /// The number of values in `kept`, for memory accounting.
    observations: usize,
    reservation: Reservation,
}

impl Totals {
    pub fn new(measures: &Arc<Measures>, key_types: Vec<DataType>, memory: &Memory) -> Self {
        let is_seen = Few::from_elem(true, key_types.is_empty().into());
        let measures = Arc::clone(measures);
        let keys = GroupKeys::new(key_types, memory);
        let mut totals = Self {
            measures,
            keys,
            sampled: Few::new(),
            known: Few::new(),
            kept: Vec::new(),
            is_seen,
            observations: 0,
            reservation: memory.open(),
        };
        totals.make_room();
        totals
    }

    /// The groups to which any row has been added.
    pub fn seen_groups(&self) -> Few<u32, 4> {
        (0..).zip(&self.is_seen).filter(|(_, is_seen)| **is_seen).map(|(group, _)| group).collect()
    }

    /// A group's slots over its sampled rows.
    pub fn sampled_of(&self, group: usize) -> &[f64] {
        self.measures.slots_of(group, &self.sampled)
    }

    /// A group's slots over its rows that were read with certainty.
    pub fn known_of(&self, group: usize) -> &[f64] {
        self.measures.slots_of(group, &self.known)
    }

    /// A group's values of one kept argument, in ascending order.
    pub fn observations(&self, group: usize, kept: usize) -> &Observations {
        &self.kept[group * self.measures.kept + kept]
    }

    /// The least and the greatest value of one argument among all the rows of a group that have been read.
    pub fn extremes(&self, group: usize, which: usize) -> Range {
        let at = self.measures.sums() + 2 * which;
        let range = |slots: &[f64]| Range::new(-slots[at + 1], slots[at]);
        range(self.sampled_of(group)).union(range(self.known_of(group)))
    }

    /// Empties a group's sums over its sampled rows, so that it can be sampled afresh. Its extremes stay, as they are
    /// those of real rows.
    pub fn forget_sample(&mut self, group: usize) {
        self.sampled[group * self.measures.slots()..][..self.measures.sums()].fill(0.0);
        for kept in &mut self.kept[group * self.measures.kept..][..self.measures.kept] {
            kept.forget_sample();
        }
    }

    /// Gives empty sums to the groups that have been added to `keys`.
    fn make_room(&mut self) {
        let groups = self.keys.count();
        self.measures.extend(&mut self.sampled, groups);
        self.measures.extend(&mut self.known, groups);
        self.kept.resize_with(groups * self.measures.kept, Observations::default);
        self.is_seen.resize(groups, false);
    }

    /// Returns the group number of each row of `keys`. New groups are created empty, and are not marked as seen.
    pub fn add_groups(&mut self, keys: &[Vector], rows: usize) -> Result<Vec<u32>> {
        let (groups, _) = self.keys.find(&keys.iter().collect::<Vec<_>>(), rows)?;
        self.make_room();
        let slots = (self.sampled.capacity() + self.known.capacity()) * size_of::<f64>();
        let kept = size_of_val(&self.kept[..]) + self.observations * size_of::<Observation>();
        self.reservation.resize(slots + kept)?;
        Ok(groups)
    }

    /// Adds each thread's partial sums. A thread's `GroupKeys` translate its group numbers, and may be `None` if there
    /// is only one group.
    ///
    /// `first_unit` is the number, in the whole sample, of the first row that the threads read. It is `None` if the
    /// rows were read with certainty, and they then go to `known`.
    pub async fn absorb(
        &mut self,
        threads: Few<(Option<&GroupKeys>, Vec<Partial>)>,
        first_unit: Option<u64>,
        context: &Context,
    ) -> Result<()> {
        let mut numbers: Few<_> = Few::new();
        let mut partials: Few<_, 1> = Few::new();
        for (thread, (keys, own)) in threads.into_iter().enumerate() {
            let keys = keys.filter(|keys| !keys.columns.is_empty());
            let (number, groups) = keys.map_or((0, 1), |keys| (UNMAPPED, keys.count()));
            numbers.push((keys, Few::<u32, 4>::from_elem(number, groups)));
            partials.extend(own.into_iter().map(|partial| (thread, partial)));
        }
        // Floating-point addition is not associative, so morsels are added in their own order and not as they finished.
        partials.sort_by_key(|(_, partial)| partial.morsel);
        let mut work = 0;
        for (thread, partial) in partials {
            let (keys, numbers) = &mut numbers[thread];
            for (chunk, some) in partial.groups.chunks(BATCH_ROWS).enumerate() {
                work += some.len();
                if work >= BATCH_ROWS {
                    work = 0;
                    context.pause().await?;
                }
                let new: Vec<u32> =
                    some.iter().copied().filter(|&own| numbers[own as usize] == UNMAPPED).collect();
                if let Some(keys) = keys.filter(|_| !new.is_empty()) {
                    let groups = self.add_groups(&keys.take(&new), new.len())?;
                    new.iter().zip(groups).for_each(|(&own, group)| numbers[own as usize] = group);
                }
                let slots = partial.slots.chunks(self.measures.slots()).skip(chunk * BATCH_ROWS);
                for (&own, slots) in some.iter().zip(slots) {
                    self.add(numbers[own as usize] as usize, slots, first_unit.is_none());
                }
            }
            work += partial.kept.len();
            self.observations += partial.kept.len();
            for (place, which, mut one) in partial.kept {
                let group = numbers[partial.groups[place as usize] as usize] as usize;
                one.unit = one.unit.zip(first_unit).map(|(origin, first)| first + origin);
                self.kept[group * self.measures.kept + which as usize].push(one);
            }
        }
        for kept in self.kept.iter_mut().filter(|kept| kept.needs_sort()) {
            context.pause().await?;
            kept.sort();
        }
        Ok(())
    }

    /// Absorbs the sums by group of each thread's sink, and gives `overall` those of the same rows as one group. `finish`
    /// takes the partial sums out of a tally.
    pub async fn absorb_sinks(
        &mut self,
        overall: Option<&mut Self>,
        sinks: &mut [RunningSums],
        finish: impl Fn(&mut Tally) -> Vec<Partial>,
        first_unit: Option<u64>,
        context: &Context,
    ) -> Result<()> {
        if let Some(overall) = overall {
            let tallies = sinks.iter_mut().flat_map(|sink| &mut sink.overall);
            let threads = tallies.map(|tally| (None, finish(tally))).collect();
            overall.absorb(threads, first_unit, context).await?;
        }
        let threads =
            sinks.iter_mut().map(|sink| (Some(&sink.keys), finish(&mut sink.by_group))).collect();
        self.absorb(threads, first_unit, context).await
    }

    /// Merges `more` slots into a group's, and marks the group as seen.
    fn add(&mut self, group: usize, more: &[f64], is_known: bool) {
        let all = if is_known { &mut self.known } else { &mut self.sampled };
        merge_slots(&self.measures, &mut all[group * more.len()..][..more.len()], more);
        self.is_seen[group] = true;
    }
}
