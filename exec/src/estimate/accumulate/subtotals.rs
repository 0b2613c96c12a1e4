//! Maps a row's group to the groups that it belongs to under `GROUPING SETS`, `ROLLUP` or `CUBE`.
//!
//! Rows are summed only by their *finest* group, which has every key. When a morsel ends, each finest group's sums are
//! added to one group of each set, so a row costs the same however many sets there are.

use crate::sink::GroupKeys;
use ballparkdb_catalog::{DataType, Memory, Reservation, Result, Scalar, Vector};

/// One grouping set. For each key, it has the constant that stands in the set's groups, or `None` if the set groups by
/// that key.
pub type GroupingSet = Vec<Option<Scalar>>;

/// One thread's table from each finest group to its group in every set.
pub struct Subtotals {
    sets: Vec<GroupingSet>,
    types: Vec<DataType>,
    /// The indexes of the keys that some set groups by.
    used: Vec<usize>,
    finest: GroupKeys,
    /// For each finest group in turn, its group in each set, or `None` if that group takes no more rows.
    groups: Vec<Option<u32>>,
    reservation: Reservation,
}

impl Subtotals {
    /// Every set groups by any keys beyond its own length, which a design may add for its own use.
    pub fn new(sets: &[GroupingSet], types: &[DataType], memory: &Memory) -> Self {
        let is_used =
            |&key: &usize| sets.iter().any(|set| set.get(key).is_none_or(Option::is_none));
        let used: Vec<usize> = (0..types.len()).filter(is_used).collect();
        Self {
            sets: sets.to_vec(),
            types: types.to_vec(),
            finest: GroupKeys::new(used.iter().map(|&key| types[key]).collect(), memory),
            used,
            groups: Vec::new(),
            reservation: memory.open(),
        }
    }

    /// Returns the finest group of each row of `keys`. The sets' groups are numbered in `numbers`, and those numbered
    /// below `first_wanted` take no rows.
    pub fn find(
        &mut self,
        keys: &[&Vector],
        rows: usize,
        numbers: &mut GroupKeys,
        first_wanted: u32,
    ) -> Result<Vec<u32>> {
        let used: Vec<&Vector> = self.used.iter().map(|&key| keys[key]).collect();
        let (finest, _) = self.finest.find(&used, rows)?;
        let known = self.groups.len() / self.sets.len();
        let new: Vec<u32> = (known as u32..self.finest.count() as u32).collect();
        if new.is_empty() {
            return Ok(finest);
        }
        self.reservation.reserve(&mut self.groups, new.len() * self.sets.len())?;
        self.groups.resize(self.finest.count() * self.sets.len(), None);
        let values = self.finest.take(&new);
        for (number, set) in self.sets.iter().enumerate() {
            let column = |(key, ty): (usize, &DataType)| match set.get(key) {
                Some(Some(constant)) => {
                    Vector::of(constant, ty.physical()).take(&vec![0; new.len()])
                }
                _ => values[self.used.partition_point(|&other| other < key)].clone(),
            };
            let columns: Vec<Vector> = self.types.iter().enumerate().map(column).collect();
            let (groups, _) = numbers.find(&columns.iter().collect::<Vec<_>>(), new.len())?;
            for (&own, group) in new.iter().zip(groups) {
                self.groups[own as usize * self.sets.len() + number] =
                    (group >= first_wanted).then_some(group);
            }
        }
        Ok(finest)
    }

    /// The groups that the rows of a finest group are added to.
    pub fn groups_of(&self, finest: u32) -> impl Iterator<Item = u32> {
        self.groups[finest as usize * self.sets.len()..][..self.sets.len()]
            .iter()
            .flatten()
            .copied()
    }
}
