//! Builds the inner side of a hash join. The build side's rows are collected first, so that the key map can be
//! sized for their number and for the range of their keys.

use crate::expr::as_key;
use crate::limits::{BATCH_ROWS, CACHED_BYTES};
use crate::pipeline::{Boxed, Samples};
use crate::sink::Collect;
use crate::{Context, Pipeline, Rows};
use ballparkdb_catalog::{Data, KeyMap, KeyMapBuilder, Keys, Reservation, Result, Runner, Vector};
use std::sync::Arc;

/// A hash join's inner rows, and the map that finds them by key.
pub struct HashTable {
    pub map: KeyMap,
    /// The inner columns that the join produces. The map's row numbers index them.
    pub payload: Vec<Vector>,
    _reservation: Reservation,
}

/// Returns the least and greatest value in the first column, or `None` if it is not of 64-bit integers or has
/// only NULLs.
pub async fn key_range(rows: &Rows, context: &Context) -> Result<Option<(i64, i64)>> {
    let mut min = i64::MAX;
    let mut max = i64::MIN;
    for keys in rows.chunks().iter().map(|chunk| &chunk.columns[0]) {
        context.pause().await?;
        let Data::Int(values) = &keys.data else { return Ok(None) };
        for (_, &key) in values.iter().enumerate().filter(|(row, _)| !keys.is_null(*row)) {
            min = min.min(key);
            max = max.max(key);
        }
    }
    Ok((min <= max).then_some((min, max)))
}

impl HashTable {
    /// Runs `input` and builds the table. The input's first `keys` outputs are the key, and the rest are the
    /// payload.
    pub fn build<'a>(
        input: &'a Arc<Pipeline>,
        keys: usize,
        nulls_match: bool,
        context: &'a Context,
        samples: &'a Samples,
    ) -> Boxed<'a, Self> {
        Box::pin(async move {
            let memory = &context.memory;
            let sinks = input.run(context, samples, || Collect::new(None, 0, memory)).await?;
            let rows = Collect::merge(sinks, memory);
            let range = match keys {
                0 => Some((0, 0)),
                1 if !nulls_match => key_range(&rows, context).await?,
                _ => None,
            };
            let mut builder = KeyMapBuilder::new(rows.len(), range, memory)?;
            let mut reservation = memory.open();
            let mut payload = Vec::new();
            for output in &input.outputs[keys..] {
                let column = payload.push_mut(Vector::with_capacity(output.ty.physical(), 0));
                column.reserve(rows.len(), &mut reservation)?;
            }
            let mut done = 0;
            for chunk in rows.chunks() {
                context.pause().await?;
                let key_columns: Vec<_> = (0..keys)
                    .map(|key| as_key(&chunk.columns[key], input.outputs[key].ty))
                    .collect();
                let key_columns: Vec<&Vector> = key_columns.iter().map(|key| &**key).collect();
                builder.push(done, &Keys::encode(&key_columns, chunk.rows, nulls_match))?;
                for (all, more) in payload.iter_mut().zip(&chunk.columns[keys..]) {
                    all.append(more, &mut reservation)?;
                }
                done += chunk.rows as u32;
            }
            drop(rows);
            Ok(Self { map: builder.finish(context).await?, payload, _reservation: reservation })
        })
    }

    /// Reorders a large payload so that the rows with one key are adjacent. Reading a key's matches then costs
    /// one cache miss, and not one for each row.
    pub async fn cluster(&mut self, context: &Context) -> Result<()> {
        let bytes: usize = self.payload.iter().map(Vector::memory).sum();
        let Some(rows) = self.map.rows_by_key().filter(|_| bytes > 16 * CACHED_BYTES) else {
            return Ok(());
        };
        // Reordering only saves time, so it is skipped if there is no memory for the copy. Strings need more,
        // as they are copied twice and their buffer may double.
        let has_text = self.payload.iter().any(|values| matches!(values.data, Data::Bytes(_)));
        let copies = if has_text { 3 } else { 1 };
        let Ok(_copy) = context.memory.reserve(copies * bytes) else { return Ok(()) };
        let room = |values: &Vector| Vector::with_capacity(values.physical(), rows.len());
        let mut clustered: Vec<Vector> = self.payload.iter().map(room).collect();
        for (first, rows) in (0..).step_by(BATCH_ROWS).zip(rows.chunks_mut(BATCH_ROWS)) {
            context.pause().await?;
            for (all, values) in clustered.iter_mut().zip(&self.payload) {
                all.extend(&values.take(rows), 0..rows.len());
            }
            rows.iter_mut().zip(first..).for_each(|(row, place)| *row = place);
        }
        self.payload = clustered;
        Ok(())
    }
}
