//! Keeping the first of each different row.

use super::{Flow, Rows, Sink};
use crate::{Batch, Expr};
use ballparkdb_catalog::{Chunk, KeyIds, Keys, Memory, Result};

pub struct Distinct {
    seen: KeyIds,
    pub rows: Rows,
}

impl Distinct {
    pub fn new(memory: &Memory) -> Self {
        Self { seen: KeyIds::new(1 << 19, memory), rows: Rows::new(memory) }
    }
}

impl Sink for Distinct {
    fn consume(&mut self, _: usize, batch: Batch, outputs: &[Expr]) -> Result<Flow> {
        let chunk = batch.project(outputs)?;
        let mut next_id = self.seen.count() as u32;
        let columns: Vec<_> = chunk.columns.iter().collect();
        let ids = self.seen.insert(&Keys::encode(&columns, chunk.rows, true))?;
        let mut firsts = Vec::new();
        for (row, id) in (0..).zip(ids) {
            if id == next_id {
                firsts.push(row);
                next_id += 1;
            }
        }
        if !firsts.is_empty() {
            let columns = columns.iter().map(|column| column.take(&firsts)).collect();
            self.rows.push(Chunk { rows: firsts.len(), columns })?;
        }
        Ok(Flow::More)
    }

    fn is_parallel(&self) -> bool {
        false
    }
}
