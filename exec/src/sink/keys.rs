//! Numbering groups in order of first appearance, and keeping their keys.

use crate::expr::as_key;
use ballparkdb_catalog::{DataType, KeyIds, Keys, Memory, Result, Vector};

pub struct GroupKeys {
    types: Vec<DataType>,
    /// With no keys there is no table, and one group, even of no rows.
    ids: Option<KeyIds>,
    pub columns: Vec<Vector>,
}

impl GroupKeys {
    pub fn new(types: Vec<DataType>, memory: &Memory) -> Self {
        let columns = types.iter().map(|ty| Vector::with_capacity(ty.physical(), 0)).collect();
        Self { ids: (!types.is_empty()).then(|| KeyIds::growing(memory)), types, columns }
    }

    pub fn count(&self) -> usize {
        self.ids.as_ref().map_or(1, KeyIds::count)
    }

    /// The group of each row, which is added if it is new; and the rows that added one.
    pub fn find(&mut self, keys: &[&Vector], rows: usize) -> Result<(Vec<u32>, Vec<u32>)> {
        let Some(ids) = &mut self.ids else { return Ok((vec![0; rows], Vec::new())) };
        let comparable: Vec<_> =
            keys.iter().zip(&self.types).map(|(key, ty)| as_key(key, *ty)).collect();
        let comparable: Vec<&Vector> = comparable.iter().map(|key| &**key).collect();
        let (groups, firsts) = ids.insert_noting_new(&Keys::encode_groups(&comparable, rows))?;
        if !firsts.is_empty() {
            for (all, key) in self.columns.iter_mut().zip(keys) {
                all.extend(&key.take(&firsts), 0..firsts.len());
            }
        }
        Ok((groups, firsts))
    }

    /// The keys of these groups.
    pub fn take(&self, groups: &[u32]) -> Vec<Vector> {
        self.columns.iter().map(|column| column.take(groups)).collect()
    }

    pub fn memory(&self) -> usize {
        self.columns.iter().map(Vector::memory).sum()
    }
}
