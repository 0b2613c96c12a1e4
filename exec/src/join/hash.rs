//! The inner side of a hash join.

use crate::expr::as_key;
use crate::pipeline::{Boxed, Samples};
use crate::sink::Collect;
use crate::{Context, Pipeline};
use ballparkdb_catalog::{Charge, Chunk, Data, KeyMap, KeyMapBuilder, Keys, Runner, Vector};
use std::sync::Arc;

pub struct HashTable {
    pub map: KeyMap,
    /// The payload columns, by the map's row numbers.
    pub payload: Vec<Vector>,
    _charge: Charge,
}

/// The least and greatest of a single integer key.
fn key_range(chunk: &Chunk) -> Option<(i64, i64)> {
    let keys = &chunk.columns[0];
    let Data::Int(values) = &keys.data else { return None };
    let present = (0..values.len()).filter(|&row| !keys.is_null(row));
    present.map(|row| (values[row], values[row])).reduce(span)
}

fn span(a: (i64, i64), b: (i64, i64)) -> (i64, i64) {
    (a.0.min(b.0), a.1.max(b.1))
}

impl HashTable {
    /// Runs `input`, whose first `keys` outputs are the key and whose others are the payload.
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
            let mut range = (keys == 0).then_some((0, 0));
            if keys == 1 && !nulls_match {
                for chunk in rows.chunks() {
                    context.pause().await?;
                    range = range.into_iter().chain(key_range(chunk)).reduce(span);
                }
            }
            let mut builder = KeyMapBuilder::new(rows.len(), range, memory)?;
            let mut charge = memory.open();
            let mut payload = Vec::new();
            for output in &input.outputs[keys..] {
                payload.push(Vector::with_capacity(output.ty.physical(), rows.len()));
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
                    charge.grow(more.memory())?;
                    all.extend(more, 0..chunk.rows);
                }
                done += chunk.rows as u32;
            }
            drop(rows);
            Ok(Self { map: builder.finish(context).await?, payload, _charge: charge })
        })
    }
}
