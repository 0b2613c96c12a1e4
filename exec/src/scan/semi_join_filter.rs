//! Semi-join filters, a form of sideways information passing.
//!
//! A filter holds the keys that one side of a join has. A scan of the other side uses it to drop rows that will
//! find no match, before any more work is spent on them. The filter may let such rows through, because the join
//! itself still follows.

use crate::join::key_range;
use crate::pipeline::Boxed;
use crate::sink::Collect;
use crate::{ColumnId, Context, Operator, Pipeline, Query, Source};
use ballparkdb_catalog::{KeySet, Runner};
use std::sync::{Arc, OnceLock};

/// The set of join keys that a pipeline produces. Several scans may share one filter.
#[derive(Debug)]
pub struct SemiJoinFilter {
    /// The pipeline that produces the keys. Its only output is an integer.
    pub(crate) input: Arc<Pipeline>,
    keys: OnceLock<KeySet>,
}

impl SemiJoinFilter {
    pub fn new(input: Arc<Pipeline>) -> Arc<Self> {
        Arc::new(Self { input, keys: OnceLock::new() })
    }

    pub(super) fn keys(&self) -> &KeySet {
        self.keys.get().expect("filled before its scan starts")
    }

    /// Runs the input and stores its keys, unless that has already been done for another scan.
    pub(crate) fn fill<'a>(&'a self, context: &'a Context) -> Boxed<'a, ()> {
        Box::pin(async move {
            if self.keys.get().is_some() {
                return Ok(());
            }
            let memory = &context.memory;
            let sinks = self.input.run(context, &[], || Collect::new(None, 0, memory)).await?;
            let rows = Collect::merge(sinks, memory);
            let range = key_range(&rows, context).await?.unwrap_or_default();
            let mut keys = KeySet::new(rows.len(), range, memory)?;
            for values in rows.chunks().iter().map(|chunk| &chunk.columns[0]) {
                context.pause().await?;
                match &values.nulls {
                    None => keys.insert(values.ints()),
                    Some(nulls) => {
                        let present = values.ints().iter().zip(nulls).filter(|(_, null)| !**null);
                        keys.insert(&present.map(|(&key, _)| key).collect::<Vec<_>>());
                    }
                }
            }
            self.keys.get_or_init(|| keys);
            Ok(())
        })
    }
}

impl Query {
    /// Returns the query's pipeline if a filter on this output can be pushed into it. That is so when dropping
    /// the pipeline's rows with some values drops exactly the result's rows with those values, which a limit or
    /// an aggregated output would break.
    fn input_for_pushdown(&mut self, output: usize) -> Option<&mut Arc<Pipeline>> {
        match self {
            Self::Select { input, limit: None, offset: 0 } => Some(input),
            Self::Sort { input, order } if !order.has_limit_or_offset() => Some(input),
            Self::Aggregate { input, aggregates } if output >= aggregates.len() => Some(input),
            _ => None,
        }
    }
}

impl Source {
    /// Returns a copy of the source with a semi-join filter pushed down to the scan that an integer column
    /// comes from. Returns `None` if the column does not come unchanged from a scan.
    pub fn through(
        &self,
        semi_join_filter: &Arc<SemiJoinFilter>,
        column: ColumnId,
    ) -> Option<Self> {
        let mut source = self.clone();
        match &mut source {
            Self::Table { scan, .. } => {
                *scan = scan.through(Arc::clone(semi_join_filter), scan.place_of(column)?).into();
            }
            Self::Query { query, columns } => {
                let output = columns.iter().position(|&own| own == column)?;
                let input = query.input_for_pushdown(output)?;
                let mut column = input.outputs[output].as_column()?;
                for operator in input.operators.iter().rev() {
                    if let Operator::Project(columns) = operator {
                        column = columns.iter().find(|own| own.0 == column)?.1.as_column()?;
                    }
                }
                *input = Pipeline::new(
                    input.source.through(semi_join_filter, column)?,
                    input.operators.clone(),
                    input.outputs.clone(),
                    input.cost_per_row,
                );
            }
            Self::Rows { .. } | Self::Range { .. } => return None,
        }
        Some(source)
    }
}
