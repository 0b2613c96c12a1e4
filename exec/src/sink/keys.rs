//! Numbers groups in order of first appearance, and keeps their keys.
//!
//! Keys are normally hashed. If a batch's keys are small integers or dictionary codes, they index an array
//! instead, and only one row for each distinct key is hashed.

use crate::expr::as_key;
use ballparkdb_catalog::{
    Data, DataType, KeyIds, Keys, Memory, Reservation, Result, Strings, Vector,
};
use multiversion::multiversion;

/// The distinct keys seen so far, each with its group's number.
pub struct GroupKeys {
    types: Vec<DataType>,
    /// The hash table. With no key columns there is none, and there is exactly one group, even if there are no
    /// rows.
    ids: Option<KeyIds>,
    /// The keys' values, with one row for each group.
    pub columns: Vec<Vector>,
    /// The memory for `columns`.
    reservation: Reservation,
}

/// Returns the least and the greatest value.
#[multiversion(targets("x86_64+avx2"))]
fn extent(values: &[i64]) -> (i64, i64) {
    values.iter().fold((i64::MAX, i64::MIN), |(min, max), &value| (min.min(value), max.max(value)))
}

/// Maps each row's key to an array slot that only equal keys share, by treating the key's columns as the digits
/// of one number. Returns the rows' slots and the number of slots, or `None` if there would be more slots than
/// rows.
fn small_keys(keys: &[&Vector], rows: usize) -> Option<(Vec<u16>, usize)> {
    /// With fewer rows than this, hashing them all is just as fast.
    const FEWEST_ROWS: usize = 32;
    fn combine(slots: &mut [u16], stride: usize, digits: impl Iterator<Item = u16>) {
        for (slot, digit) in slots.iter_mut().zip(digits) {
            *slot += digit * stride as u16;
        }
    }
    if rows < FEWEST_ROWS || keys.is_empty() {
        return None;
    }
    let mut slots = vec![0; rows];
    let mut count = 1;
    let fits = |count: usize| count <= rows.min(u16::MAX.into());
    for key in keys {
        let values = match &key.data {
            Data::Int(values) => {
                let (min, max) = extent(values);
                let span = usize::from(u16::try_from(max.abs_diff(min)).ok()?) + 1;
                let digits = values.iter().map(|value| (value - min) as u16);
                fits(count * span).then(|| combine(&mut slots, count, digits))?;
                span
            }
            Data::Bytes(Strings::Coded { entries, codes }) if fits(count * entries.count()) => {
                combine(&mut slots, count, codes.iter().copied());
                entries.count()
            }
            _ => return None,
        };
        count *= values;
        if let Some(nulls) = &key.nulls {
            fits(2 * count)
                .then(|| combine(&mut slots, count, nulls.iter().map(|&null| null.into())))?;
            count *= 2;
        }
    }
    Some((slots, count))
}

impl GroupKeys {
    pub fn new(types: Vec<DataType>, memory: &Memory) -> Self {
        let columns = types.iter().map(|ty| Vector::with_capacity(ty.physical(), 0)).collect();
        Self {
            ids: (!types.is_empty()).then(|| KeyIds::growing(memory)),
            types,
            columns,
            reservation: memory.open(),
        }
    }

    /// Returns the number of groups.
    pub fn count(&self) -> usize {
        self.ids.as_ref().map_or(1, KeyIds::count)
    }

    /// Returns the group of each row, adding the groups that are new. Also returns the rows at which a new
    /// group first appeared.
    pub fn find(&mut self, keys: &[&Vector], rows: usize) -> Result<(Vec<u32>, Vec<u32>)> {
        let Some((slots, count)) = small_keys(keys, rows) else { return self.hash(keys, rows) };
        // Only the first row of each slot is hashed.
        let mut group_of = vec![u32::MAX; count];
        let mut firsts = Vec::new();
        for (row, &slot) in (0..).zip(&slots) {
            if group_of[usize::from(slot)] == u32::MAX {
                group_of[usize::from(slot)] = 0;
                firsts.push(row);
            }
        }
        let examples: Vec<Vector> = keys.iter().map(|key| key.take(&firsts)).collect();
        let (groups, new) = self.hash(&examples.iter().collect::<Vec<_>>(), firsts.len())?;
        for (&row, group) in firsts.iter().zip(groups) {
            group_of[usize::from(slots[row as usize])] = group;
        }
        let groups = slots.iter().map(|&slot| group_of[usize::from(slot)]).collect();
        Ok((groups, new.iter().map(|&example| firsts[example as usize]).collect()))
    }

    /// Does the work of [`Self::find`] by hashing every row.
    fn hash(&mut self, keys: &[&Vector], rows: usize) -> Result<(Vec<u32>, Vec<u32>)> {
        let Some(ids) = &mut self.ids else { return Ok((vec![0; rows], Vec::new())) };
        let comparable: Vec<_> =
            keys.iter().zip(&self.types).map(|(key, ty)| as_key(key, *ty)).collect();
        let comparable: Vec<&Vector> = comparable.iter().map(|key| &**key).collect();
        let (groups, firsts) = ids.insert_noting_new(&Keys::encode_groups(&comparable, rows))?;
        if !firsts.is_empty() {
            for (all, key) in self.columns.iter_mut().zip(keys) {
                all.append(&key.take(&firsts), &mut self.reservation)?;
            }
        }
        Ok((groups, firsts))
    }

    /// Returns the keys of the listed groups.
    pub fn take(&self, groups: &[u32]) -> Vec<Vector> {
        self.columns.iter().map(|column| column.take(groups)).collect()
    }
}
