//! Draws rows from one driving table, for the simple random and stratified designs.
//!
//! A [`RowSource`] first divides the table by its zone maps. Segments in which no row can pass leave the population,
//! and for a plain count so do those in which every row passes, which are counted exactly. The unshuffled tail is read
//! in full. The remaining rows are the sampling frame, unless an index narrows it further.
//!
//! Each round then gets a morsel source over just the newly drawn rows. The row source also knows what those rows cost
//! to read, and how much one of them can add to a sum.

use super::simple_random::{ArgumentClasses, UnionBranch};
use crate::Few;
use crate::cost;
use crate::estimate::accumulate::bounds::{RowBounds, raw_ranges_over};
use crate::estimate::accumulate::measures::Measures;
use crate::estimate::{Cells, EstimateOptions};
use crate::expr::Range;
use crate::limits::{MORSEL_COST, MOST_FOLLOWED_MATCHES, RARE_SHARE};
use crate::pipeline::Prepared;
use crate::scan::{BlockDraw, MorselSource, Piece, RowDraw, Span, SpanSource, ZoneMapMatch};
use crate::{Context, Expr, Join, JoinKind, Operator, TableScan};
use ballparkdb_catalog::{Address, Physical, Result, Scalar, mix};
use ballparkdb_sampler::stopping::RowSelection;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

/// Morsels are enlarged only while a round has at least this many. With fewer, threads would not finish together.
const FEWEST_LARGE_MORSELS: f64 = 16.0;

/// How the rows are selected: as blocks of shuffled segments, or one by one.
enum Draw {
    Blocks(BlockDraw),
    Rows(Arc<RowDraw>),
}

/// The sampling frame of one union branch, and the state of the draw from it.
pub struct RowSource<'a> {
    pub branch: &'a UnionBranch,
    /// The branch's pipeline with its joins built. [`Self::prepare`] sets it.
    pub prepared: Option<Arc<Prepared>>,
    /// The plan's scan, with added conditions that reject the rows of the take-all stratum.
    pub scan: Arc<TableScan>,
    /// As `scan`, but it may also reject the rows of finished groups.
    pub open_scan: Arc<TableScan>,
    /// The estimated share of the rows of `scan` that `open_scan` keeps.
    pub open_share: f64,
    draw: Draw,
    seed: u64,
    /// The segments that are sampled.
    pub segments: Vec<Span>,
    /// The size of the sampling frame, `N`.
    pub rows: u64,
    /// The rows that have been drawn so far.
    pub given: u64,
    /// The parts that have no group that still needs rows, and the rows drawn from them since, which were not read.
    skipped_parts: Vec<usize>,
    pub skipped_rows: u64,
    /// The share of the frame that is in the other parts.
    unskipped_share: f64,
    /// The size classes of the arguments whose ranges they narrow.
    pub classes: Vec<ArgumentClasses>,
    /// The table's tail, which is read in full because it is not shuffled.
    pub tail: Option<Span>,
    /// The rows of the take-all stratum: outliers, rows with hot join keys, and rows with NaN or an infinity.
    pub listed: Arc<[Address]>,
    /// The live rows of the segments that are counted exactly from their zone maps.
    pub counted: u64,
    /// For each join, the most matches that a sampled row can have.
    pub fanouts: Vec<f64>,
    /// A row's cost as a multiple of the planner's estimate. It rises when join keys prove to be skewed.
    slowdown: f64,
    /// Whether the whole table is sampled, tail included, with no use of zone maps or indexes.
    pub draws_tail: bool,
}

impl<'a> RowSource<'a> {
    pub fn new(
        branch: &'a UnionBranch,
        scan: &Arc<TableScan>,
        cells: &Cells,
        request: &EstimateOptions,
        seed: u64,
    ) -> Self {
        let parts = scan.table.parts();
        let selection = request.method.row_selection();
        let draws_tail = selection.covers_whole_table();
        let mut segments = Vec::with_capacity(parts.len());
        let mut tail = None;
        let mut counted = 0;
        let is_constant =
            |output: &Expr| output.as_constant().is_some_and(|value| *value != Scalar::Null);
        let Measures { terms, kept, extremes, .. } = *cells.measures;
        let summaries_count = cells.estimands.keys().is_empty()
            && (terms, kept + extremes) == (1, 0)
            && branch.pipeline.outputs.iter().all(is_constant)
            && branch.pipeline.operators.is_empty();
        for span in (0..parts.len()).map(|part| scan.whole(part)) {
            match scan.zone_map_match(span.part) {
                // The published procedures sample the whole table.
                _ if draws_tail => segments.push(span),
                ZoneMapMatch::Never => {}
                ZoneMapMatch::Always if summaries_count => {
                    counted += parts[span.part].live_rows() as u64
                }
                _ if parts[span.part].segment.is_tail() => tail = Some(span),
                _ => segments.push(span),
            }
        }
        let pieces = || segments.iter().copied().map(Piece::Span);
        let draw = match selection {
            RowSelection::Blocks => Draw::Blocks(BlockDraw::new(&segments, seed)),
            _ if request.is_systematic => Draw::Rows(RowDraw::systematic(scan, seed)),
            RowSelection::WithReplacement => Draw::Rows(RowDraw::with_replacement(pieces(), seed)),
            RowSelection::Rows | RowSelection::WholeTable => {
                Draw::Rows(RowDraw::new(pieces(), seed))
            }
        };
        Self {
            branch,
            prepared: None,
            scan: Arc::clone(scan),
            open_scan: Arc::clone(scan),
            open_share: 1.0,
            draw,
            seed,
            rows: segments.iter().map(|span| span.len as u64).sum(),
            segments,
            given: 0,
            skipped_parts: Vec::new(),
            skipped_rows: 0,
            unskipped_share: 1.0,
            classes: Vec::new(),
            tail,
            listed: Arc::default(),
            counted,
            fanouts: Vec::new(),
            slowdown: 1.0,
            draws_tail,
        }
    }

    pub fn prepared(&self) -> &Arc<Prepared> {
        self.prepared.as_ref().expect("prepared before the first round")
    }

    /// Builds the branch's joins, finds their fan-outs, and narrows the sampling frame by an index where that pays.
    pub async fn prepare(&mut self, context: &Context) -> Result<()> {
        let prepared = self.branch.pipeline.prepare(context, &[]).await?;
        self.fanouts = prepared.fanouts();
        if let Some(revisit) = self.branch.revisit {
            // Each row with a given value has a weight of one over their number, so together they weigh at most 1.
            self.fanouts[revisit.join] = self.fanouts[revisit.join].min(1.0);
            let index = prepared.joins().next().and_then(|(_, built)| built.index());
            self.slowdown = index
                .map_or(1.0, |index| index.mean_multiplicity() / revisit.assumed_rows)
                .max(1.0);
        }
        self.prepared = Some(prepared);
        if !self.draws_tail && self.counted == 0 && self.scan.restricted_indexes().next().is_some()
        {
            Box::pin(self.narrow_to_index(context)).await?;
        }
        Ok(())
    }

    /// Makes an index's matches the sampling frame, if a condition on a declared index leaves few enough rows. Of
    /// several such indexes, the most selective is used.
    async fn narrow_to_index(&mut self, context: &Context) -> Result<()> {
        let scan = Arc::clone(&self.scan);
        let mut most = (RARE_SHARE * self.rows as f64) as u64;
        let keys: Vec<_> = scan.restricted_indexes().collect();
        for key in keys {
            let Some(lists) = scan.look_up(key, &scan.table.index(key, context).await?) else {
                continue;
            };
            if self.narrow_frame(lists.into_iter().map(Piece::List).collect(), most) {
                most = self.rows;
            }
        }
        Ok(())
    }

    /// Makes these rows the sampling frame if they are fewer than `most`, and returns whether they are.
    pub fn narrow_frame(&mut self, pieces: Vec<Piece>, most: u64) -> bool {
        let draw = RowDraw::new(pieces, mix(self.seed, 0));
        let is_narrower = draw.rows < most;
        if is_narrower {
            self.rows = draw.rows;
            self.draw = Draw::Rows(draw);
        }
        is_narrower
    }

    /// Stops reading the blocks that are drawn from these parts, which are in ascending order.
    pub fn skip(&mut self, parts: Vec<usize>) {
        let rows: usize = parts.iter().map(|&part| self.scan.whole(part).len).sum();
        self.unskipped_share = 1.0 - rows as f64 / self.rows.max(1) as f64;
        self.skipped_parts = parts;
    }

    pub fn draws_blocks(&self) -> bool {
        matches!(self.draw, Draw::Blocks(_))
    }

    /// The fewest rows that a round must ask for to be sure of adding one. In a block draw, each segment rounds its own
    /// share.
    pub fn least_step(&self) -> u64 {
        1 + if self.draws_blocks() { self.segments.len() as u64 } else { 0 }
    }

    /// Restarts the draw, so that the next rounds give the same rows again.
    pub fn rewind(&mut self) {
        self.open_scan = Arc::clone(&self.scan);
        self.open_share = 1.0;
        self.skip(Vec::new());
        self.skipped_rows = 0;
        if std::mem::take(&mut self.given) > 0 && self.draws_blocks() {
            self.draw = Draw::Blocks(BlockDraw::new(&self.segments, self.seed));
        }
    }

    /// Returns the number of matches that the joins have listed since the last call.
    pub fn take_pairs_listed(&self) -> u64 {
        self.prepared().joins().map(|(_, built)| built.pairs_listed.swap(0, Relaxed)).sum()
    }

    /// Raises the cost of a row if the last round, of `rows` rows, listed more matches than planned. The planner
    /// assumes evenly spread keys, but a sampled row is more likely to have a frequent key than a rare one.
    pub fn learn_from_round(&mut self, rows: usize) {
        let listing = cost::LISTED_MATCH * self.take_pairs_listed() as f64 / rows.max(1) as f64;
        self.slowdown = self.slowdown.max(listing / self.branch.pipeline.cost_per_row);
    }

    /// The estimated time to run one scanned row through the pipeline, in nanoseconds.
    pub fn cost_per_row(&self) -> f64 {
        self.branch.pipeline.cost_per_row * self.slowdown
    }

    fn columns_read(&self) -> f64 {
        self.scan.test_count().max(1) as f64
    }

    /// As [`Self::cost_per_row`], for a row that is fetched from a random position.
    pub fn cost_per_drawn_row(&self) -> f64 {
        let fetched = self
            .branch
            .pipeline
            .outputs
            .iter()
            .filter(|output| output.as_constant().is_none())
            .count();
        self.cost_per_row() + cost::DRAWN_ROW * (self.columns_read() + fetched as f64 / 2.0)
    }

    /// The estimated time to draw and read this many more rows, in nanoseconds.
    pub fn cost_of(&self, rows: f64) -> f64 {
        if !self.draws_blocks() {
            return rows * self.cost_per_drawn_row();
        }
        let rows = rows * self.unskipped_share;
        let blocks = self.segments.len() as f64 + rows / BlockDraw::block_rows(self.rows) as f64;
        let scanning = self.open_scan.cost_per_row();
        let is_open = Arc::ptr_eq(&self.scan, &self.open_scan);
        let planned = if is_open { scanning } else { self.scan.cost_per_row() };
        let following = (self.cost_per_row() - planned).max(0.0);
        rows * (scanning + following * self.open_share)
            + blocks * cost::DRAWN_BLOCK * (1.0 + self.columns_read())
    }

    /// The factor by which to enlarge the morsels of a round that grows the sample to `size`.
    ///
    /// A task can pause at every join, so a morsel may be larger by the number of joins without delaying other tasks.
    /// Larger morsels keep batches from dwindling to a few rows by the last join.
    fn steps_per_morsel(&self, size: u64) -> f64 {
        let morsels = self.cost_of(size.saturating_sub(self.given) as f64) / MORSEL_COST;
        (morsels / FEWEST_LARGE_MORSELS).clamp(1.0, 1.0 + self.fanouts.len() as f64)
    }

    /// Grows this source's sample to the sampling fraction `size / of_rows`, and returns the new rows. `of_rows` is the
    /// population of all the branches together, so a lone source grows to `size` rows.
    ///
    /// `caution` inflates a row's cost when the round is divided into morsels, and is given only under a deadline.
    pub fn grow_to(
        &mut self,
        size: u64,
        of_rows: u64,
        caution: Option<f64>,
    ) -> Arc<dyn MorselSource> {
        // Randomised rounding gives the rows of every branch the same inclusion probability.
        let rounding = u128::from(mix(self.seed, 1) % of_rows.max(1));
        let size = ((u128::from(size) * u128::from(self.rows) + rounding)
            / u128::from(of_rows.max(1))) as u64;
        let caution = caution.unwrap_or_else(|| self.steps_per_morsel(size).recip());
        let cost = caution * self.cost_of(1e6) / 1e6;
        let drawn_cost = caution * self.cost_per_drawn_row();
        let morsel_source = match &mut self.draw {
            Draw::Blocks(draw) => {
                let mut spans = draw.grow_to(size);
                let is_skipped =
                    |span: &mut Span| self.skipped_parts.binary_search(&span.part).is_ok();
                let skipped: u64 =
                    spans.extract_if(.., is_skipped).map(|span| span.len as u64).sum();
                self.skipped_rows += skipped;
                self.given += skipped;
                Arc::new(SpanSource::new(
                    &self.open_scan,
                    spans,
                    cost / self.unskipped_share.max(f64::EPSILON),
                ))
            }
            Draw::Rows(draw) => {
                draw.grow_to(size);
                RowDraw::morsel_source(
                    vec![(Arc::clone(draw), self.given..size.max(self.given))],
                    &self.open_scan,
                    drawn_cost,
                )
            }
        };
        self.given += morsel_source.rows() as u64;
        morsel_source
    }

    /// The raw range of each aggregate's argument over the rows of `scan`, which is a scan of the sampled table.
    pub fn ranges(&self, scan: &TableScan, with_tail: bool) -> Few<Range> {
        let arguments = &self.branch.pipeline.outputs[..self.branch.once.len()];
        let mut ranges =
            raw_ranges_over(arguments, scan, with_tail, &|id| self.prepared().joined_range(id));
        // Size classes cover only the sealed segments. The rows of those that are set aside are not sampled.
        for own in self.classes.iter().filter(|_| !with_tail || self.tail.is_none()) {
            let known = own.magnitudes.range_without(if with_tail { 0 } else { own.set_aside });
            ranges[own.argument] = ranges[own.argument].intersection(known);
        }
        ranges
    }

    /// An upper bound on the distinct values of a `GROUP BY` key, NULL included, if the column statistics give one.
    pub fn most_values(&self, key: &Expr, scan: &TableScan) -> Option<f64> {
        let stored = key.as_column().and_then(|id| scan.place_of(id)).map(|at| (&scan.table, at));
        let fetched = || {
            let joins = self.branch.pipeline.joins();
            let residuals = joins.flat_map(|join| &join.residual);
            self.branch.pipeline.operators.iter().chain(residuals).find_map(|operator| {
                let Operator::Fetch { table, columns, .. } = operator else { return None };
                let found = columns.iter().find(|column| Some(column.0) == key.as_column())?;
                Some((table, found.1))
            })
        };
        if key.ty.physical() == Physical::Bytes && key.as_column().is_some() {
            let (table, column) = stored.or_else(fetched)?;
            let is_outer = |join: &Join| matches!(join.kind, JoinKind::Left | JoinKind::Single);
            let is_padded = stored.is_none() && self.branch.pipeline.joins().any(is_outer);
            let nulls = u64::from(table.has_nulls(column) || is_padded);
            return Some((table.distinct_bound(column) + nulls) as f64);
        }
        let of_other = |id| self.prepared().joined_range(id);
        let of_column =
            |id| scan.place_of(id).map_or_else(|| of_other(id), |column| scan.range(column, true));
        key.most_values(&of_column).or_else(|| {
            // This range also allows for the longest strings, and for conditions that keep NaN out of the key.
            let range = raw_ranges_over(std::slice::from_ref(key), scan, true, &of_other)[0];
            let most = range.width() + 1.0 + f64::from(range.nullable);
            (!key.ty.is_float() && most.is_finite()).then_some(most)
        })
    }

    /// The most total weight that one sampled row can have, if the joins have these fan-outs. `keys` is the number of
    /// `GROUP BY` keys, which locates the weight among the pipeline's outputs.
    pub fn heaviest(&self, keys: usize, fanouts: &[f64]) -> f64 {
        self.prepared()
            .heaviest(&self.branch.pipeline.outputs[self.branch.once.len() + keys], fanouts)
    }

    /// The bounds on what one sampled row can add. `keys` is the number of `GROUP BY` keys.
    pub fn bounds(&self, keys: usize) -> RowBounds {
        let heaviest = if self.rows == 0 { 0.0 } else { self.heaviest(keys, &self.fanouts) };
        RowBounds {
            ranges: self.ranges(&self.scan, self.draws_tail),
            heaviest,
            once: Few::from_slice(&self.branch.once),
        }
    }

    /// Whether some join may list many matches for one row. With `is_capped`, joins that have a cap are ignored.
    pub fn has_uneven_rows(&self, is_capped: bool) -> bool {
        self.branch.pipeline.joins().zip(self.prepared().fanouts()).any(|(join, fanout)| {
            join.lists_pairs()
                && !(is_capped && join.cap.is_some())
                && fanout > f64::from(MOST_FOLLOWED_MATCHES)
        })
    }

    /// A lower bound on the probability that the capped joins follow any given joined row of a sampled row.
    pub fn chance_under_caps(&self) -> f64 {
        let joins = self.branch.pipeline.joins().zip(&self.fanouts);
        joins
            .filter_map(|(join, fanout)| Some((f64::from(join.cap?.matches) / fanout).min(1.0)))
            .product()
    }
}
