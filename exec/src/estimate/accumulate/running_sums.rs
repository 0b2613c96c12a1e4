//! The pipeline sink that adds up one round of a sample on one thread.
//!
//! Each morsel is summed separately, so that `totals` can merge the morsels in a fixed order.
//!
//! The sampling unit is a row of the driving table, so a variance needs the square of each such row's *total* over its
//! matches, and not the squares of the matches. Where a join can repeat a row, joined rows are therefore first summed
//! by their origin and group, and products are taken only when the morsel ends.

use super::kernels::add_sums;
use super::measures::{Addends, Measures, Reader};
use super::subtotals::Subtotals;
use crate::Few;
use crate::kernels::kept_rows;
use crate::limits::MOST_MORSEL_ROWS;
use crate::sink::{Flow, GroupKeys, Sink};
use crate::{Batch, Expr};
use ballparkdb_catalog::{DataType, Memory, Reservation, Result, Vector};
use ballparkdb_sampler::quantile::Observation;
use std::sync::Arc;

/// One morsel's sums.
#[derive(Default)]
pub struct Partial {
    pub morsel: usize,
    /// The groups that the morsel has rows of, by this thread's numbers. A group's index in this list is its *place*.
    pub groups: Few<u32, 4>,
    /// The slots of each of those groups in turn.
    pub slots: Few<f64>,
    /// The values that quantiles need, each after its group's place and its index among the kept arguments. An
    /// observation's unit is its origin in this round.
    pub kept: Vec<(u32, u32, Observation)>,
}

impl Partial {
    /// Makes the whole morsel one sampled unit, whose origin is the morsel's number. The sums of the rows' products are
    /// replaced by the products of the morsel's sums.
    pub fn make_one_unit(&mut self, measures: &Measures) {
        for slots in self.slots.chunks_mut(measures.slots()) {
            for (slot, &(a, b)) in (measures.terms..).zip(&measures.pairs) {
                slots[slot] = slots[a] * slots[b];
            }
        }
        self.kept.iter_mut().for_each(|(_, _, one)| one.unit = Some(self.morsel as u64));
    }
}

/// The totals of the sampled rows of the open morsel, for which more matches may still arrive.
#[derive(Default)]
struct Pending {
    /// Each key has an origin in its high half, and a group's place in its low half.
    keys: Vec<u64>,
    /// For each term, its total under each key.
    terms: Vec<Vec<f64>>,
    /// The number of keys after the last compaction.
    compacted: usize,
}

impl Pending {
    /// Adds joined rows, and merges those that are adjacent and have the same key. A term marked in `is_once` keeps
    /// only its first value that is not zero.
    fn push(&mut self, keys: impl Iterator<Item = u64>, terms: &[Vec<f64>], is_once: &[bool]) {
        let mut places = Vec::new();
        for key in keys {
            if self.keys.last() != Some(&key) {
                self.keys.push(key);
            }
            places.push(self.keys.len() - 1);
        }
        self.terms.resize(terms.len(), Vec::new());
        for ((totals, values), &is_once) in self.terms.iter_mut().zip(terms).zip(is_once) {
            totals.resize(self.keys.len(), 0.0);
            for (&place, &value) in places.iter().zip(values.iter().cycle()) {
                totals[place] += if is_once && totals[place] != 0.0 { 0.0 } else { value };
            }
        }
    }

    /// Merges all the entries that have the same key. Matches mostly arrive in order of origin, but a sampled row can
    /// alternate between groups, and an outer join emits its unmatched rows last.
    fn compact(&mut self, is_once: &[bool]) {
        if !self.keys.is_sorted() {
            let Self { keys, terms, .. } = std::mem::take(self);
            let mut order: Vec<usize> = (0..keys.len()).collect();
            order.sort_by_key(|&at| keys[at]);
            let sorted = |values: &Vec<f64>| order.iter().map(|&at| values[at]).collect();
            self.push(
                order.iter().map(|&at| keys[at]),
                &terms.iter().map(sorted).collect::<Vec<_>>(),
                is_once,
            );
        }
        self.compacted = self.keys.len();
    }
}

/// One thread's sums, by morsel and group.
pub struct Tally {
    reader: Arc<Reader>,
    /// For each term, whether a sampled row adds it only once to a group.
    is_once: Few<bool, 16>,
    /// The sums of the morsel that is being read.
    open: Partial,
    /// For each group, one more than its place in the open morsel; zero if it is not there.
    places: Vec<u32>,
    pending: Pending,
    /// The sums of the morsels that have ended.
    partials: Vec<Partial>,
    /// Set if there are grouping sets. The open morsel is then summed by finest group, and rolled up when it ends.
    subtotals: Option<Box<Subtotals>>,
}

impl Tally {
    fn new(reader: &Arc<Reader>, subtotals: Option<Box<Subtotals>>) -> Self {
        let arguments = reader.measures.arguments.iter().zip(&reader.once);
        let is_once = arguments
            .flat_map(|(argument, &once)| std::iter::repeat_n(once, argument.powers))
            .collect();
        Self {
            reader: Arc::clone(reader),
            is_once,
            open: Partial::default(),
            places: Vec::new(),
            pending: Pending::default(),
            partials: Vec::new(),
            subtotals,
        }
    }

    /// Maps each row's group to its place in the open morsel, and gives new groups their slots. With no `groups`, every
    /// row is in place 0 and the result is `None`.
    fn locate(&mut self, groups: Option<&[u32]>) -> Option<Vec<u32>> {
        // After a morsel's first batch, its groups nearly always have their places.
        if let Some(groups) = groups.filter(|_| !self.open.groups.is_empty()) {
            let known = |&group: &u32| {
                self.places.get(group as usize).map_or(u32::MAX, |place| place.wrapping_sub(1))
            };
            let places: Vec<u32> = groups.iter().map(known).collect();
            if !places.contains(&u32::MAX) {
                return Some(places);
            }
        }
        let mut place_of = |group: u32| {
            if self.places.len() <= group as usize {
                self.places.resize(group as usize + 1, 0);
            }
            if self.places[group as usize] == 0 {
                self.open.groups.push(group);
                self.places[group as usize] = self.open.groups.len() as u32;
            }
            self.places[group as usize] - 1
        };
        let places = groups.map(|groups| groups.iter().map(|&group| place_of(group)).collect());
        if places.is_none() && self.open.groups.is_empty() {
            self.open.groups.push(0);
        }
        self.reader.measures.extend(&mut self.open.slots, self.open.groups.len());
        places
    }

    /// Adds a batch of `rows` joined rows. `origins` must be given if a sampled row can appear more than once.
    fn add(
        &mut self,
        morsel: usize,
        rows: usize,
        groups: Option<&[u32]>,
        origins: Option<&[i64]>,
        addends: &Addends,
    ) {
        if morsel != self.open.morsel {
            self.close();
            self.open.morsel = morsel;
        }
        let places = self.locate(groups);
        let place = |row: usize| places.as_ref().map_or(0, |places| places[row]);
        self.keep_values(rows, place, origins, addends);
        let Some(origins) = origins else {
            return add_sums(
                &self.reader.measures,
                &mut self.open.slots,
                rows,
                places.as_deref(),
                &addends.terms,
            );
        };
        // A morsel's origins are consecutive, so their low 32 bits tell them apart.
        let keys = (0..rows).map(|row| (origins[row] as u64) << u32::BITS | u64::from(place(row)));
        self.pending.push(keys, &addends.terms, &self.is_once);
        if self.pending.keys.len() > 2 * self.pending.compacted.max(MOST_MORSEL_ROWS) {
            self.pending.compact(&self.is_once);
        }
    }

    /// Updates the extremes, and keeps the values that quantiles need. NULLs have no weight, and are skipped.
    fn keep_values(
        &mut self,
        rows: usize,
        place: impl Fn(usize) -> u32,
        origins: Option<&[i64]>,
        addends: &Addends,
    ) {
        let measures = &self.reader.measures;
        let arguments = measures.arguments.iter().zip(&addends.values);
        for (argument, values) in arguments.filter(|(_, values)| !values.is_empty()) {
            let weights = addends.terms[argument.first_term].iter().cycle();
            let present = (0..rows)
                .zip(values.iter().cycle().zip(weights))
                .filter(|(_, (_, weight))| **weight > 0.0);
            for (row, (&value, &weight)) in present {
                if let Some(which) = argument.extremes {
                    let at = place(row) as usize * measures.slots() + measures.sums() + 2 * which;
                    self.open.slots[at] = self.open.slots[at].max(value);
                    self.open.slots[at + 1] = self.open.slots[at + 1].max(-value);
                }
                if let Some(which) = argument.kept {
                    // A computed NaN may have its sign bit set, which would sort it first and not last.
                    let value = if value.is_nan() { f64::NAN } else { value };
                    let unit = Some(origins.map_or(0, |origins| origins[row] as u64));
                    self.open.kept.push((
                        place(row),
                        which as u32,
                        Observation { value, weight, unit },
                    ));
                }
            }
        }
    }

    /// Replaces the open morsel's finest groups by the groups of every set.
    ///
    /// A row that is a whole sampled unit is in only one finest group, so even the sums of products simply add up. The
    /// pending rows can each be in several, and so are moved before their products are taken.
    fn roll_up(&mut self, subtotals: &Subtotals) {
        let reader = Arc::clone(&self.reader);
        let measures = &reader.measures;
        let finest = std::mem::take(&mut self.open);
        self.open.morsel = finest.morsel;
        finest.groups.iter().for_each(|&group| self.places[group as usize] = 0);
        let mut groups = Vec::new();
        let mut starts = vec![0];
        for &group in &finest.groups {
            groups.extend(subtotals.groups_of(group));
            starts.push(groups.len());
        }
        let places = self.locate(Some(&groups)).unwrap_or_default();
        let places_of = |own: u32| &places[starts[own as usize]..starts[own as usize + 1]];
        for (own, more) in (0..).zip(finest.slots.chunks(measures.slots())) {
            for &place in places_of(own) {
                let slots = &mut self.open.slots[place as usize * more.len()..][..more.len()];
                merge_slots(measures, slots, more);
            }
        }
        for (own, which, one) in finest.kept {
            self.open.kept.extend(places_of(own).iter().map(|&place| (place, which, one)));
        }
        let Pending { keys, terms, .. } = std::mem::take(&mut self.pending);
        let mut entries = Vec::new();
        for (entry, key) in keys.into_iter().enumerate() {
            let origin = key >> u32::BITS << u32::BITS;
            entries.extend(places_of(key as u32).iter().map(|&to| (origin | u64::from(to), entry)));
        }
        let copied = |totals: &Vec<f64>| entries.iter().map(|&(_, entry)| totals[entry]).collect();
        let terms: Vec<Vec<f64>> = terms.iter().map(copied).collect();
        self.pending.push(entries.iter().map(|&(key, _)| key), &terms, &self.is_once);
    }

    /// Ends the open morsel. Its sampled rows' totals are complete, so their sums and products are added to the slots.
    fn close(&mut self) {
        if self.open.groups.is_empty() {
            return;
        }
        if let Some(subtotals) = self.subtotals.take() {
            self.roll_up(&subtotals);
            self.subtotals = Some(subtotals);
        }
        self.pending.compact(&self.is_once);
        let Pending { keys, terms, .. } = std::mem::take(&mut self.pending);
        if !keys.is_empty() {
            let places: Option<Vec<u32>> =
                (self.open.groups.len() > 1).then(|| keys.iter().map(|&key| key as u32).collect());
            add_sums(
                &self.reader.measures,
                &mut self.open.slots,
                keys.len(),
                places.as_deref(),
                &terms,
            );
        }
        if !self.places.is_empty() {
            self.open.groups.iter().for_each(|&group| self.places[group as usize] = 0);
        }
        self.partials.push(std::mem::take(&mut self.open));
    }

    /// Returns the sums of every morsel that had a row.
    pub fn finish(&mut self) -> Vec<Partial> {
        self.close();
        std::mem::take(&mut self.partials)
    }
}

/// Merges `more` slots into a group's: sums are added, and extremes take the maximum.
pub fn merge_slots(measures: &Measures, slots: &mut [f64], more: &[f64]) {
    let (sums, extremes) = slots.split_at_mut(measures.sums());
    extremes.iter_mut().zip(&more[sums.len()..]).for_each(|(own, more)| *own = own.max(*more));
    sums.iter_mut().zip(more).for_each(|(own, more)| *own += more);
}

/// One thread's sink for a round.
pub struct RunningSums {
    /// This thread's numbering of the groups.
    pub keys: GroupKeys,
    pub by_group: Tally,
    /// The same rows summed as one group, which an `OF TOTAL` bound needs.
    pub overall: Option<Tally>,
    /// The keys of the groups whose rows are dropped. They are moved into `keys` before the first batch, so that they
    /// get the lowest numbers.
    ignored: Option<Arc<Vec<Vector>>>,
    /// The lowest group number that is not ignored.
    first_wanted: u32,
    /// Whether one sampled row can arrive as several joined rows.
    repeats: bool,
    reservation: Reservation,
}

impl RunningSums {
    pub fn new(
        reader: &Arc<Reader>,
        key_types: Vec<DataType>,
        ignored: Option<Arc<Vec<Vector>>>,
        [repeats, has_overall]: [bool; 2],
        memory: &Memory,
    ) -> Self {
        let sets = &reader.measures.grouping_sets;
        let subtotals = (!sets.is_empty()).then(|| Subtotals::new(sets, &key_types, memory).into());
        Self {
            keys: GroupKeys::new(key_types, memory),
            by_group: Tally::new(reader, subtotals),
            overall: has_overall.then(|| Tally::new(reader, None)),
            ignored,
            first_wanted: 0,
            repeats,
            reservation: memory.open(),
        }
    }

    /// Removes the rows of ignored groups from the batch, and returns the group of each row that is left. With grouping
    /// sets, it removes none, and returns each row's finest group.
    fn find_groups(&mut self, batch: &mut Batch, keys: &[Expr]) -> Result<Vec<u32>> {
        if let Some(ignored) = self.ignored.take() {
            self.keys.find(&ignored.iter().collect::<Vec<_>>(), ignored[0].len())?;
            self.first_wanted = self.keys.count() as u32;
        }
        let keys = keys.iter().map(|key| key.eval_rows(batch)).collect::<Result<Vec<_>>>()?;
        let keys: Vec<&Vector> = keys.iter().map(|key| &**key).collect();
        if let Some(subtotals) = &mut self.by_group.subtotals {
            return subtotals.find(&keys, batch.rows, &mut self.keys, self.first_wanted);
        }
        let (mut groups, _) = self.keys.find(&keys, batch.rows)?;
        if self.first_wanted > 0 && groups.iter().any(|&group| group < self.first_wanted) {
            let wanted = kept_rows(
                &groups
                    .iter()
                    .map(|&group| u8::from(group >= self.first_wanted))
                    .collect::<Vec<_>>(),
            );
            groups = wanted.iter().map(|&row| groups[row as usize]).collect();
            *batch = batch.take(&wanted, &batch.columns.iter().map(|column| column.0).collect());
        }
        Ok(groups)
    }
}

impl Sink for RunningSums {
    fn consume(&mut self, morsel: usize, mut batch: Batch, outputs: &[Expr]) -> Result<Flow> {
        let reader = Arc::clone(&self.by_group.reader);
        let groups = (reader.keys > 0)
            .then(|| self.find_groups(&mut batch, reader.keys(outputs)))
            .transpose()?;
        if batch.rows == 0 {
            return Ok(Flow::More);
        }
        let addends = reader.read(&batch, outputs)?;
        let origins = reader.origins(outputs).first().filter(|_| self.repeats);
        let origins = origins.map(|origin| origin.eval_rows(&batch)).transpose()?;
        let origins = origins.as_ref().map(|origins| origins.ints());
        let before = self.by_group.open.groups.len();
        self.by_group.add(morsel, batch.rows, groups.as_deref(), origins, &addends);
        if let Some(overall) = &mut self.overall {
            overall.add(morsel, batch.rows, None, origins, &addends);
        }
        let measures = &reader.measures;
        let slots = self.by_group.open.groups.len().saturating_sub(before) * measures.slots();
        let bytes =
            slots * size_of::<f64>() + batch.rows * measures.kept * size_of::<Observation>();
        self.reservation.grow(bytes * measures.grouping_sets.len().max(1))?;
        Ok(Flow::More)
    }
}
