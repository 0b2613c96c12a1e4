//! Running an exact query to its rows.

use crate::pipeline::Boxed;
use crate::scan::{Feed, SpanFeed, Verdict};
use crate::sink::{Collect, Count, Distinct};
use crate::{Context, Pipeline, Query, Rows, Source};
use ballparkdb_catalog::{Result, Scalar};
use std::sync::Arc;

impl Query {
    pub fn run<'a>(&'a self, context: &'a Context) -> Boxed<'a, Rows> {
        let memory = &context.memory;
        Box::pin(async move {
            match self {
                Self::Select { limit: Some(0), .. } => Ok(Rows::new(memory)),
                Self::Select { input, limit, offset } => {
                    let sinks = input.run(context, &[], || Collect::new(*limit, *offset, memory));
                    Ok(Collect::merge(sinks.await?, memory))
                }
                Self::Distinct(input) => {
                    Ok(input.run(context, &[], || Distinct::new(memory)).await?.remove(0).rows)
                }
                Self::Count(input) => count(input, context).await,
            }
        })
    }
}

impl Pipeline {
    /// Whether every output is the number of rows that pass the scan, so that a segment that passes
    /// whole need not be read.
    pub(crate) fn counts_scanned_rows(&self) -> bool {
        self.operators.is_empty()
            && self.outputs.iter().all(|output| output.as_constant() == Some(&Scalar::Int(1)))
    }
}

async fn count(input: &Arc<Pipeline>, context: &Context) -> Result<Rows> {
    let (mut unread, mut rest) = (0, Vec::new());
    if let Source::Table { scan, .. } = &input.source
        && input.counts_scanned_rows()
    {
        let (whole, mixed): (Vec<_>, _) =
            scan.candidates().partition(|span| scan.verdict(span.part) == Verdict::Always);
        unread = whole.iter().map(|span| scan.table.parts()[span.part].live_rows()).sum();
        let feed: Arc<dyn Feed> = Arc::new(SpanFeed::new(scan, mixed, input.cost_per_row));
        rest.push((scan.address, feed));
    }
    let mut sinks = input.run(context, &rest, || Count::new(input.outputs.len(), 0)).await?;
    sinks.push(Count::new(input.outputs.len(), unread));
    Rows::of(Count::merge(&sinks)?, &context.memory)
}
