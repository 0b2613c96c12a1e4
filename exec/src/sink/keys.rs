//! Numbering groups in order of first appearance, and keeping their keys.

use crate::expr::as_key;
use ballparkdb_catalog::{
    Data, DataType, KeyIds, Keys, Memory, Reservation, Result, Strings, Vector,
};
use multiversion::multiversion;

pub struct GroupKeys {
    types: Vec<DataType>,
    /// With no keys there is no table, and one group, even of no rows.
    ids: Option<KeyIds>,
    pub columns: Vec<Vector>,
    /// For the columns.
    reservation: Reservation,
}

#[multiversion(targets("x86_64+avx2"))]
fn extent(values: &[i64]) -> (i64, i64) {
    values.iter().fold((i64::MAX, i64::MIN), |(min, max), &value| (min.min(value), max.max(value)))
}

/// If the keys can take fewer values than there are rows: a slot for each row, which only equal keys
/// share, and the number of slots.
fn small_keys(keys: &[&Vector], rows: usize) -> Option<(Vec<u16>, usize)> {
    /// Fewer rows than this are hashed as fast.
    const FEWEST_ROWS: usize = 32;
    fn combine(slots: &mut [u16], stride: usize, digits: impl Iterator<Item = u16>) {
        for (slot, digit) in slots.iter_mut().zip(digits) {
            *slot += digit * stride as u16;
        }
    }
    if rows < FEWEST_ROWS || keys.is_empty() {
        return None;
    }
    let (mut slots, mut count) = (vec![0; rows], 1);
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

    pub fn count(&self) -> usize {
        self.ids.as_ref().map_or(1, KeyIds::count)
    }

    /// The group of each row, which is added if it is new; and the rows that added one.
    pub fn find(&mut self, keys: &[&Vector], rows: usize) -> Result<(Vec<u32>, Vec<u32>)> {
        let Some((slots, count)) = small_keys(keys, rows) else { return self.hash(keys, rows) };
        // Only the first row of each slot is hashed.
        let (mut group_of, mut firsts) = (vec![u32::MAX; count], Vec::new());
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

    /// The keys of these groups.
    pub fn take(&self, groups: &[u32]) -> Vec<Vector> {
        self.columns.iter().map(|column| column.take(groups)).collect()
    }
}
