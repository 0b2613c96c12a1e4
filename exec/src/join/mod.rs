//! Joins. An index join and a hash join differ only in where their key map comes from.

mod hash;
mod probe;

pub(crate) use hash::{HashTable, key_range};
pub(crate) use probe::Probe;

use crate::pipeline::Samples;
use crate::plan::live_columns;
use crate::{ColumnId, ColumnSet, Context, Inner, Join, JoinKind};
use ballparkdb_catalog::{Index, Result, Vector};
use std::sync::atomic::AtomicU64;

/// In a batch of pairs, the row of the probing batch that each came from.
const OUTER_ROW: ColumnId = ColumnId(u32::MAX);

/// What a join needs before its first probe.
pub(crate) struct Built {
    lookup: Lookup,
    /// The columns of the pairs that are needed before each residual operator, and after the last.
    live: Vec<ColumnSet>,
    /// The pairs that probes have listed: a measure of work that, unlike time, is the same on every run.
    pub pairs_listed: AtomicU64,
}

enum Lookup {
    Index(Index),
    Hash(HashTable),
}

impl Join {
    /// Whether it visits a row's matches one by one. If not, their number settles it.
    pub fn lists_pairs(&self) -> bool {
        self.kind.gives_pairs()
            || !self.residual.is_empty()
            || matches!(&self.inner, Inner::Index { scan, .. } if !scan.passes_all())
    }
}

impl Built {
    /// `keep` is what the operators after the join need.
    pub async fn new(
        join: &Join,
        keep: &ColumnSet,
        context: &Context,
        samples: &Samples,
    ) -> Result<Self> {
        let lookup = match &join.inner {
            Inner::Index { scan, key } => Lookup::Index(scan.table.index(key, context).await?),
            Inner::Hash { input, .. } => {
                let keys = join.keys.len();
                let mut table =
                    HashTable::build(input, keys, join.nulls_match, context, samples).await?;
                if join.clusters {
                    table.cluster(context).await?;
                }
                Lookup::Hash(table)
            }
        };
        let mut needed = if join.kind.gives_pairs() { keep.clone() } else { ColumnSet::default() };
        if join.kind != JoinKind::Inner {
            needed.insert(OUTER_ROW);
        }
        Ok(Self { lookup, live: live_columns(&join.residual, needed), pairs_listed: 0.into() })
    }

    pub fn index(&self) -> Option<&Index> {
        if let Lookup::Index(index) = &self.lookup { Some(index) } else { None }
    }

    /// The hashed columns, in the order of the join's payload.
    pub fn payload(&self) -> &[Vector] {
        if let Lookup::Hash(table) = &self.lookup { &table.payload } else { &[] }
    }

    /// An upper bound on one row's matches.
    pub fn largest_fanout(&self) -> u64 {
        match &self.lookup {
            Lookup::Index(index) => index.largest_fanout(),
            Lookup::Hash(table) => table.map.largest_fanout().into(),
        }
    }
}
