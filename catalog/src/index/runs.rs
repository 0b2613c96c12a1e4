//! Table indexes, and how their runs are built.
//!
//! An [`Index`] is a short list of immutable *runs*. A run is a [`KeyMap`] over some adjacent segments, and a lookup
//! probes every run. Segments never change, so a run is valid for every version of the table that still has its
//! segments, and a write needs new runs only for the segments that it adds. `cache` decides where runs begin and end.

use super::key_statistics::KeyStatistics;
use super::{KeyMap, KeyMapBuilder, Keys};
use crate::limits::{BATCH_ROWS, STORED_DIRECT_SLOTS_PER_ROW};
use crate::storage::ordinal_range;
use crate::{Address, Part, Physical, Result, Runner, Segment, Table, Vector, address};
use std::ops::Range;
use std::sync::{Arc, Weak};

/// Identifies an index of a table: its key columns, and how it treats NULL.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct IndexKey {
    pub columns: Vec<usize>,
    /// Whether a NULL key matches another NULL key, as set operations need.
    pub nulls_match: bool,
}

#[derive(Debug)]
pub(super) struct Run {
    /// The segments that the run covers. The references are weak, so that a cached run does not keep old rows in
    /// memory.
    pub segments: Vec<Weak<Segment>>,
    /// The least and greatest key, if keys are single integers.
    pub key_range: Option<(i64, i64)>,
    pub map: KeyMap,
    pub key_statistics: KeyStatistics,
    pub is_tail: bool,
}

/// An index on one version of a table. It includes deleted rows, which the caller must filter out.
#[derive(Clone, Debug, Default)]
pub struct Index {
    pub(super) runs: Vec<Arc<Run>>,
}

impl Index {
    /// Returns each run's base address and key map. A row's address is the base plus the row's number in the map.
    pub fn runs(&self) -> impl Iterator<Item = (Address, &KeyMap)> {
        let mut part = 0;
        self.runs.iter().map(move |run| {
            part += run.segments.len();
            (address(part - run.segments.len(), 0), &run.map)
        })
    }

    /// Returns an upper bound on the number of stored rows that share a key. It is exact if there is one run, or if the
    /// runs have integer keys in disjoint, ascending ranges.
    pub fn largest_fanout(&self) -> u64 {
        self.largest_fanout_within(u32::MAX)
    }
}

pub(super) fn rows_in(parts: &[Part]) -> usize {
    parts.iter().map(|part| part.segment.rows()).sum()
}

/// Computes an expression index's keys from the values of its columns in so many rows.
pub type KeyFunction<'a> = &'a (dyn Fn(Vec<Vector>, usize) -> Result<Vec<Vector>> + Sync);

impl Table {
    /// Builds an index of the parts in `covered` on a function of the key's columns. It is not cached.
    pub async fn expression_index(
        &self,
        key: &IndexKey,
        function: KeyFunction<'_>,
        covered: Range<usize>,
        runner: &impl Runner,
    ) -> Result<Index> {
        Ok(Index { runs: vec![self.build_run(key, Some(function), covered, runner).await?.into()] })
    }

    /// Builds the run for `key`, or for a `function` of it, over the parts in `covered`.
    pub(super) async fn build_run(
        &self,
        key: &IndexKey,
        function: Option<KeyFunction<'_>>,
        covered: Range<usize>,
        runner: &impl Runner,
    ) -> Result<Run> {
        let parts = &self.parts()[covered.clone()];
        let key_range = match key.columns[..] {
            _ if function.is_some() => None,
            [column]
                if !key.nulls_match && self.fields()[column].ty.physical() == Physical::Int =>
            {
                ordinal_range(parts, column).map(|(min, max)| (min as i64, max as i64))
            }
            _ => None,
        };
        let rows = rows_in(parts);
        let mut builder = KeyMapBuilder::new(rows, key_range, runner.memory())?;
        if self.file().is_some() {
            builder.direct_slots_per_row = STORED_DIRECT_SLOTS_PER_ROW;
        }
        for part in covered.clone() {
            let len = self.parts()[part].segment.rows();
            for start in (0..len).step_by(BATCH_ROWS) {
                runner.pause().await?;
                let places: Vec<Address> =
                    (start..len.min(start + BATCH_ROWS)).map(|at| address(part, at)).collect();
                for places in self.batches(key.columns.iter().copied(), &places) {
                    let columns = key.columns.iter().map(|&column| self.gather(column, places));
                    let mut columns: Vec<Vector> = columns.collect::<Result<_>>()?;
                    if let Some(function) = function {
                        columns = function(columns, places.len())?;
                    }
                    let columns: Vec<&Vector> = columns.iter().collect();
                    let keys = Keys::encode(&columns, places.len(), key.nulls_match);
                    builder.push((places[0] - address(covered.start, 0)) as u32, &keys)?;
                }
            }
        }
        let segments = parts.iter().map(|part| Arc::downgrade(&part.segment)).collect();
        let map = builder.finish(runner).await?;
        let key_statistics = KeyStatistics::of(&map, runner).await?;
        Ok(Run { segments, key_range, map, key_statistics, is_tail: parts[0].segment.is_tail() })
    }
}
