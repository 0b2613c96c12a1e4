//! Divides the driving table into strata, in one of three ways.
//!
//! - *Partitions* are ranges of load order, usually whole segments. They help when the variance is concentrated in some
//!   of them, as when values change over time. Each has its own zone map, which narrows its range too.
//! - *Regions* come from a sample that is tuned to a workload. Those that cannot match the query's filter are skipped.
//! - *Magnitudes* are the rare size classes of a heavy-tailed sum's values, and one stratum for all the smaller values.
//!   The large values are then drawn more often than the rest, about in proportion to their size.
//!
//! In each case the table's tail is one more stratum, which is read in full.

use super::{Draw, StratifiedDesign, Stratum};
use crate::cost;
use crate::estimate::accumulate::bounds::raw_ranges;
use crate::estimate::driver::SuspendThreshold;
use crate::estimate::summary::magnitudes::Magnitudes;
use crate::estimate::{Split, TunedSample, UnionBranch};
use crate::expr::Range;
use crate::limits::FEWEST_PARTITIONS;
use crate::scan::{BlockDraw, Piece, RowDraw, Span};
use crate::{ColumnSet, Context, Expr};
use ballparkdb_catalog::limits::BATCH_ROWS;
use ballparkdb_catalog::{Result, Runner, mix};
use ballparkdb_sampler::PILOT_ROWS;
use ballparkdb_sampler::stopping::partitioned;
use std::sync::Arc;

/// How a simple random plan may be stratified.
#[derive(Debug)]
pub struct StrataPlan {
    pub by: Stratifier,
    /// Whether the query asked for these strata. If not, they are tried after an unstratified pilot, and kept only if
    /// they are predicted to be faster.
    pub is_named: bool,
}

/// What the strata are.
#[derive(Debug)]
pub enum Stratifier {
    /// Ranges of the table in load order.
    Partitions,
    /// The regions of a tuned sample. The expressions are the query's conditions on the table, in which a column's id
    /// is its index in the table.
    Workload(Arc<TunedSample>, Vec<Expr>),
    /// The size classes of the argument at this index. The design chooses these at run time, so no plan has them.
    Magnitudes(usize),
}

impl StrataPlan {
    /// The kind of strata, for the estimate's report.
    pub fn split(&self) -> Split {
        match self.by {
            Stratifier::Partitions => Split::Partitions,
            Stratifier::Workload(..) => Split::Workload,
            Stratifier::Magnitudes(_) => Split::Magnitudes,
        }
    }

    /// A copy for another execution. There is none for a tuned sample, whose choice depends on the query's constants.
    pub(crate) fn rebound(&self) -> Option<Self> {
        match self.by {
            Stratifier::Partitions => Some(Self { by: Stratifier::Partitions, ..*self }),
            Stratifier::Workload(..) | Stratifier::Magnitudes(_) => None,
        }
    }

    /// The line that `EXPLAIN` shows for the strata.
    pub(crate) fn describe(&self) -> String {
        let by = match &self.by {
            Stratifier::Partitions => "in partitions of load order".into(),
            Stratifier::Magnitudes(_) => "by the size of their values".into(),
            Stratifier::Workload(sample, _) => {
                format!("by the regions of the sample {:?}", sample.name)
            }
        };
        format!("rows are drawn {by}{}", if self.is_named { "" } else { ", if that proves faster" })
    }

    /// How costly the rest of an unstratified sample must look before these strata are tried.
    ///
    /// Most tables gain nothing from partitions, so their trial must cost only a small part of the work that is almost
    /// sure to be needed. A tuned sample is tried much sooner, because the user created it for such queries.
    pub(crate) fn suspend_threshold(&self, branch: &UnionBranch) -> SuspendThreshold {
        let trial = |strata: f64| {
            let rows = (strata * partitioned::PILOT_ROWS as f64).max(PILOT_ROWS as f64);
            rows * branch.pipeline.cost_per_row + 5.0 * cost::STRATUM * strata
        };
        let segments = branch.scan.as_ref().map_or(0, |scan| scan.table.parts().len());
        match self.by {
            Stratifier::Partitions => {
                SuspendThreshold { cost: 20.0 * trial(segments as f64), uses_optimistic_size: true }
            }
            Stratifier::Workload(..) | Stratifier::Magnitudes(_) => {
                SuspendThreshold { cost: 3.0 * trial(32.0), uses_optimistic_size: false }
            }
        }
    }

    /// Brings a tuned sample up to date in the background, if the strata come from one.
    pub(crate) fn refresh_later(&self, branch: &UnionBranch, context: &Context) {
        if let (Stratifier::Workload(sample, _), Some(scan)) = (&self.by, &branch.scan) {
            sample.refresh_later(&scan.table, context);
        }
    }
}

impl StratifiedDesign<'_> {
    /// Creates a stratum of so many `rows`. `columns` has each column's range in the table, and `narrowed` gives a
    /// column's range in the stratum from its index and that range.
    fn stratum(
        &self,
        draw: Draw,
        rows: u64,
        columns: &[Range],
        narrowed: impl Fn(usize, Range) -> Range,
    ) -> Stratum {
        let source = &self.source;
        let branch = self.source.branch;
        let ranges = raw_ranges(&branch.pipeline.outputs[..branch.once.len()], &|id| match source
            .scan
            .place_of(id)
        {
            Some(column) => narrowed(column, columns[column]),
            None => source.prepared().joined_range(id),
        });
        self.stratum_within(draw, rows, ranges)
    }

    /// Creates a stratum of so many `rows`, in which the aggregates' arguments have these raw `ranges`.
    fn stratum_within(&self, draw: Draw, rows: u64, ranges: crate::Few<Range>) -> Stratum {
        let bounds = self.bounds_for(ranges, self.bounds.outer.clone());
        Stratum {
            draw,
            rows,
            sampled: 0,
            designed: rows as f64,
            least: partitioned::PILOT_ROWS,
            bounds,
        }
    }

    /// The range of each column of the table. Columns that no aggregate's argument uses are left unbounded.
    fn column_ranges(&self) -> Vec<Range> {
        let scan = &self.source.scan;
        let branch = self.source.branch;
        let mut used = ColumnSet::default();
        branch.pipeline.outputs[..branch.once.len()]
            .iter()
            .for_each(|argument| argument.add_columns_to(&mut used));
        let mut ranges = vec![Range::ANY; scan.table.fields().len()];
        for column in used.iter().filter_map(|id| scan.place_of(id)) {
            ranges[column] = scan.range(column, true);
        }
        ranges
    }

    /// Creates the stratum for a range of one segment's rows in load order. A whole shuffled segment is drawn in
    /// blocks. Otherwise rows are drawn singly, because shuffling has scattered the range, or the segment is the
    /// unshuffled tail.
    fn partition(&self, span: Span, columns: &[Range]) -> Stratum {
        let scan = &self.source.scan;
        let segment = &scan.table.parts()[span.part].segment;
        let seed = mix(mix(self.request.seed, span.part as u64), span.start as u64);
        let draw = match span.len == segment.rows() && !segment.is_tail() {
            true => Draw::Blocks(BlockDraw::new(&[span], seed)),
            false => Draw::Rows(RowDraw::new([Piece::Loaded(span, Arc::clone(segment))], seed)),
        };
        self.stratum(draw, span.len as u64, columns, |column, all| {
            scan.range_in(span.part, column, all)
        })
    }

    /// Creates a stratum for each of the largest size classes of an argument, and one of blocks for all the other rows.
    /// Rows of those classes count as zero in the blocks.
    async fn magnitudes(&mut self, argument: usize, context: &Context) -> Result<Vec<Stratum>> {
        let source = &self.source;
        let found = source.magnitudes_of(argument, &self.request, context).await?;
        let listed = found.as_ref().map_or(0, Magnitudes::listed_classes);
        let ranges = source.ranges(&source.scan, false);
        let stratum = |draw: Draw, rows: u64, range: Range| {
            let mut ranges = ranges.clone();
            ranges[argument] = ranges[argument].intersection(range);
            self.stratum_within(draw, rows, ranges)
        };
        let blocks = Draw::Blocks(BlockDraw::new(&source.segments, self.request.seed));
        let rows = source.segments.iter().map(|span| span.len as u64).sum();
        let mut strata = vec![stratum(
            blocks,
            rows,
            found.as_ref().map_or(Range::ANY, |found| found.range_without(listed)),
        )];
        let Some(found) = found else { return Ok(strata) };
        for class in &found.classes[..listed] {
            let draw = RowDraw::new(
                found.directory.pieces(class.entry, &found.parts),
                mix(self.request.seed, !(class.entry as u64)),
            );
            strata.push(stratum(Draw::Rows(draw), class.rows, class.range));
        }
        self.large_classes = Some((argument, found.largest(listed).into()));
        Ok(strata)
    }

    /// Creates all the strata, with no rows drawn yet.
    pub(super) async fn split_table(&mut self, context: &Context) -> Result<Vec<Stratum>> {
        let columns = self.column_ranges();
        let mut strata = match &self.plan.by {
            Stratifier::Magnitudes(argument) => self.magnitudes(*argument, context).await?,
            Stratifier::Workload(sample, conditions) => {
                self.regions(sample, conditions, &columns, context).await?
            }
            Stratifier::Partitions => {
                let segments = &self.source.segments;
                let rows: usize = segments.iter().map(|span| span.len).sum();
                let splits_segments = self.plan.is_named && segments.len() < FEWEST_PARTITIONS;
                let most = if splits_segments {
                    rows.div_ceil(2 * FEWEST_PARTITIONS).max(BATCH_ROWS)
                } else {
                    rows
                };
                let stretches = segments.iter().flat_map(|&Span { part, len, .. }| {
                    (0..len).step_by(most).map(move |start| Span {
                        part,
                        start,
                        len: most.min(len - start),
                    })
                });
                stretches.map(|span| self.partition(span, &columns)).collect()
            }
        };
        let whole = |tail: Span| Stratum {
            designed: 1.0,
            least: tail.len as u64,
            ..self.partition(tail, &columns)
        };
        strata.extend(self.source.tail.map(whole));
        Ok(strata)
    }

    /// Creates a stratum for each region that may have a row that meets the `conditions`. Under a deadline, the tuned
    /// sample may not have sorted the newest segments yet, and each of those becomes a stratum of its own.
    async fn regions(
        &self,
        sample: &TunedSample,
        conditions: &[Expr],
        columns: &[Range],
        context: &Context,
    ) -> Result<Vec<Stratum>> {
        let table = &self.source.scan.table;
        let layout = sample.layout(table, context).await?;
        let mut places = vec![None; layout.segments.len()];
        let mut strata = Vec::new();
        for &span in &self.source.segments {
            match layout.place_of(&table.parts()[span.part]) {
                Some(place) => places[place] = Some(span.part),
                None => {
                    let designed = sample.share_of(table) * span.len as f64;
                    strata.push(Stratum { designed, ..self.partition(span, columns) });
                }
            }
        }
        let may_pass = sample.workload.test_of(conditions);
        for (number, region) in
            layout.regions.iter().enumerate().filter(|(_, region)| may_pass(region))
        {
            if strata.len() % 64 == 63 {
                context.pause().await?;
            }
            let pieces = region.pieces.iter().filter_map(|(segment, some)| {
                let positions = Arc::clone(&layout.segments[*segment].positions);
                Some(Piece::Positions(places[*segment]?, positions, some.clone()))
            });
            let draw = RowDraw::new(pieces, mix(self.request.seed, !(number as u64)));
            let rows = draw.rows;
            let range_of = |column| sample.workload.range_in(region, column);
            if rows > 0 {
                let stratum = self.stratum(Draw::Rows(draw), rows, columns, |column, all| {
                    all.intersection(range_of(column))
                });
                strata.push(Stratum {
                    designed: region.size * rows as f64 / region.rows,
                    least: 2,
                    ..stratum
                });
            }
        }
        Ok(strata)
    }
}
