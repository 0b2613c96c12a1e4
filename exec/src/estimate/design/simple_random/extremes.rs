//! Finds each group's `MIN` and `MAX` exactly, so that the query's other cells can still be sampled.
//!
//! If every row above some value has been read, then each group that has a row at or above it has its maximum. The
//! search lowers that value in steps, each dearer than the last, until it has reached every group:
//!
//! 1. With no conditions and no groups, the zone maps have the answer.
//! 2. The outliers that the segments list are read: first the most extreme few, and then all.
//! 3. The table is scanned for the rows above the lowest maximum that any group has so far. Zone maps rule out
//!    segments, and the test runs on stored codes, so hardly any row is fetched.
//!
//! A minimum is the maximum of the negated values, as it is in the sums' slots.

use super::SimpleRandomDesign;
use crate::estimate::accumulate::totals::Totals;
use crate::estimate::interval::cell::Leaf;
use crate::expr::{Range, scalar_at, units};
use crate::limits::EXACT_FLOATS;
use crate::scan::{AddressSource, MorselSource, SpanSource};
use crate::{Comparison, Context, Expr, ExprKind, cost};
use ballparkdb_catalog::Result;
use std::sync::Arc;

/// The shares of the listed outliers that are read in turn.
const OUTLIER_SHARES: [f64; 2] = [1.0 / 32.0, 1.0];

/// The search for one `MIN` or `MAX`.
#[derive(Clone)]
pub struct Search {
    argument: usize,
    /// The column that the argument reads, and its index in the table.
    values: Expr,
    column: usize,
    /// Its place among a group's slots of extremes. An odd one is for a minimum.
    slot: usize,
    has_read_outliers: bool,
}

impl Search {
    /// The greatest of the values in a range, after they have been negated for a minimum.
    fn top(&self, range: Range) -> f64 {
        if self.slot.is_multiple_of(2) { range.high } else { -range.low }
    }

    fn units(&self) -> f64 {
        units(self.values.ty)
    }

    /// As [`Self::top`], for a range of SQL values, as a raw value.
    fn raw_top(&self, range: Range) -> f64 {
        let top = self.top(range) * self.units();
        if self.values.ty.is_float() { top } else { top.round() }
    }
}

impl SimpleRandomDesign<'_> {
    /// Starts a search for each extreme that the cells use, with no row read yet.
    pub(super) fn start_searches(&mut self) {
        let measures = &self.cells.measures;
        self.sums.searched = vec![f64::NAN; 2 * measures.extremes];
        let ([source], true) = (&self.sources[..], self.cells.finds_extremes) else { return };
        for leaf in self.cells.all().flat_map(|(_, cell)| &cell.leaves) {
            let &Leaf::Extreme { argument, is_max } = leaf else { continue };
            let values = source.branch.pipeline.outputs[argument].filtered_value();
            let column = values.as_column().and_then(|id| source.scan.place_of(id));
            let (Some(column), Some(which), Some(scan)) =
                (column, measures.arguments[argument].extremes, &source.branch.scan)
            else {
                continue;
            };
            let search = Search {
                argument,
                values: values.clone(),
                column,
                slot: 2 * which + usize::from(!is_max),
                has_read_outliers: false,
            };
            // The slots are floats, which hold neither NaN as the greatest value nor every large integer.
            let range = scan.range(column, true);
            let limit = if values.ty.is_float() { f64::INFINITY } else { EXACT_FLOATS };
            if (range.is_empty() || range.abs().high * search.units() < limit)
                && self.sums.searched[search.slot].is_nan()
            {
                self.sums.searched[search.slot] = search.raw_top(range);
                self.sums.searches.push(search);
            }
        }
    }

    /// The groups whose extreme is not certain yet, each with the most extreme value seen.
    fn unsettled(&self, search: &Search) -> impl Iterator<Item = (u32, f64)> {
        let seen = |group: u32| {
            (group, search.top(self.sums.totals.extremes(group as usize, search.slot / 2)))
        };
        self.sums
            .totals
            .seen_groups()
            .into_iter()
            .map(seen)
            .filter(|&(_, top)| top < self.sums.searched[search.slot])
    }

    /// The estimated time of the next step of every search, in nanoseconds.
    pub(super) fn search_cost(&self) -> f64 {
        let source = &self.sources[0];
        let of_search = |search: &Search| {
            if !search.has_read_outliers {
                return source.scan.outlier_count(search.column) as f64
                    * source.cost_per_drawn_row();
            }
            // The greatest of `k` values has about one in `k + 1` of all the values above it.
            let count = self.cells.measures.arguments[search.argument].first_term;
            let seen = |(group, _): (u32, f64)| self.sums.totals.sampled_of(group as usize)[count];
            let fewest = self.unsettled(search).map(seen).reduce(f64::min);
            let test = source.scan.cost_per_row() + 4.0 * cost::CODE_BYTE_TEST;
            fewest.map_or(0.0, |fewest| {
                source.rows as f64 * (test + source.cost_per_row() / (fewest + 1.0))
            })
        };
        self.sums.searches.iter().map(of_search).sum()
    }

    /// Runs some rows through the pipeline, and keeps only their groups' extremes. A group that the sample had missed is
    /// part of the result from now on, as it may well be the one that the user is looking for.
    async fn read_extremes(
        &mut self,
        rows: Arc<dyn MorselSource>,
        context: &Context,
    ) -> Result<()> {
        let source = &self.sources[0];
        let measures = &self.cells.measures;
        let mut found = Totals::new(measures, self.cells.estimands.key_types(), &context.memory);
        let mut sinks =
            self.sum_up((source.branch, source.prepared()), rows, None, context).await?;
        found.absorb_sinks(None, &mut sinks, super::Tally::finish, None, context).await?;
        let groups = self.sums.totals.add_groups(&found.keys.columns, found.keys.count())?;
        for (own, group) in groups.into_iter().enumerate() {
            self.sums.totals.is_seen[group as usize] |= found.is_seen[own];
            let slots = &mut self.sums.totals.known[group as usize * measures.slots()..]
                [..measures.slots()];
            let pairs = slots.iter_mut().zip(found.known_of(own)).skip(measures.sums());
            pairs.for_each(|(top, more)| *top = top.max(*more));
        }
        Ok(())
    }

    /// Takes an extreme from the zone maps or the listed outliers, where those reach far enough.
    async fn read_outliers(&mut self, search: &Search, context: &Context) -> Result<()> {
        let branch = self.sources[0].branch;
        let scan = branch.scan.as_ref().expect("a source has a scan");
        let is_every_row = scan.passes_all()
            && branch.pipeline.outputs[search.argument] == search.values
            && branch.pipeline.only_fetches();
        if is_every_row && self.keys == 0 {
            self.sums.totals.known[self.cells.measures.sums() + search.slot] =
                self.sums.searched[search.slot];
        }
        for share in OUTLIER_SHARES {
            if self.unsettled(search).next().is_none() {
                break;
            }
            let mut rest = (**scan).clone();
            let listed = rest.exclude_outliers(search.column, share)?;
            let count = listed.len();
            let rows = AddressSource::of(scan, listed.into(), self.sources[0].cost_per_drawn_row());
            self.read_extremes(rows, context).await?;
            self.sums.known_rows += count as u64;
            // The tail has been read in full.
            let searched = &mut self.sums.searched[search.slot];
            *searched = searched.min(search.raw_top(rest.range(search.column, false)));
        }
        Ok(())
    }

    /// Reads every row that could hold the extreme of a group that has been seen.
    async fn scan_for_extremes(&mut self, search: &Search, context: &Context) -> Result<()> {
        let Some(lowest) = self.unsettled(search).map(|(_, top)| top).reduce(f64::min) else {
            return Ok(());
        };
        let source = &self.sources[0];
        let scan = source.branch.scan.as_ref().expect("a source has a scan");
        let (comparison, end) = if search.slot.is_multiple_of(2) {
            (Comparison::Greater, lowest)
        } else {
            (Comparison::Less, -lowest)
        };
        let ty = search.values.ty;
        let beyond = scalar_at(end / search.units(), ty, f64::round).and_then(|end| {
            let test = ExprKind::Compare(
                comparison,
                [search.values.clone(), Expr::constant(end, ty)].into(),
            );
            scan.also_requiring(Expr::boolean(test))
        });
        let scan = beyond.map_or_else(|| Arc::clone(scan), Arc::new);
        let rows = SpanSource::new(
            &scan,
            scan.candidates().collect(),
            scan.cost_per_row() + source.cost_per_row() / 16.0,
        );
        self.sums.known_rows += rows.rows() as u64;
        self.read_extremes(Arc::new(rows), context).await?;
        self.sums.searched[search.slot] = lowest;
        Ok(())
    }

    /// Takes every search one step further.
    pub(super) async fn search_extremes(&mut self, context: &Context) -> Result<()> {
        for at in 0..self.sums.searches.len() {
            let search = self.sums.searches[at].clone();
            self.sums.searches[at].has_read_outliers = true;
            match search.has_read_outliers {
                false => self.read_outliers(&search, context).await?,
                true => self.scan_for_extremes(&search, context).await?,
            }
        }
        Ok(())
    }
}
