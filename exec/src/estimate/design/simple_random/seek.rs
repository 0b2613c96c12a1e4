//! Draws the rows of a narrow filter from a list of them, with no index declared.
//!
//! A filter that keeps one row in a thousand makes a sample read a thousand rows for each that it uses. If one column's
//! condition is that narrow, the rows that meet it become the sampling frame. A column with few values has them in its
//! value directory. Any other gets an index, if the condition names its values.

use crate::Context;
use crate::estimate::EstimateOptions;
use crate::estimate::design::row_source::RowSource;
use crate::estimate::summary::directory::Listing;
use crate::estimate::summary::key_index::TableIndex;
use crate::estimate::summary::{are_worthwhile, obtain};
use crate::kernels::kept_rows;
use crate::limits::ROWS_PER_LISTED_ROW;
use crate::scan::Piece;
use ballparkdb_catalog::{Address, IndexKey, Result};

/// A condition's share of the rows is measured on a small sample, so it may seem this many times as large as it is.
const SAMPLING_SLACK: f64 = 1.5;

impl RowSource<'_> {
    /// The column whose condition keeps the fewest rows, if those are few enough to be worth fetching one by one.
    pub fn narrow_column(
        &self,
        request: &EstimateOptions,
        context: &Context,
    ) -> Result<Option<usize>> {
        if !self.draws_blocks() || !are_worthwhile(&self.scan.table, request, context) {
            return Ok(None);
        }
        let table = &self.scan.table;
        let can_be_listed = |column: usize| {
            Listing::of_columns(table, vec![column]).is_some() || self.scan.names_values_of(column)
        };
        let narrowest = self.scan.narrowest_column(can_be_listed)?;
        Ok(narrowest
            .filter(|&(_, share)| share * (ROWS_PER_LISTED_ROW as f64) < SAMPLING_SLACK)
            .map(|(column, _)| column))
    }

    /// Returns the rows of the sampled segments that meet the conditions on a column, if they are listed.
    async fn rows_meeting(
        &self,
        column: usize,
        request: &EstimateOptions,
        context: &Context,
    ) -> Result<Option<Vec<Piece>>> {
        let table = &self.scan.table;
        if let Some(listing) = Listing::of_columns(table, vec![column]) {
            let Some(directory) = obtain(listing, table, request, context).await? else {
                return Ok(None);
            };
            if let Some(directory) = directory {
                let examples: Vec<Address> =
                    directory.entries.iter().map(|entry| entry.example).collect();
                let passing = kept_rows(&self.scan.mask_by_columns(&[column], &examples)?);
                let parts = directory.parts(&self.segments);
                let pieces = || {
                    passing
                        .iter()
                        .flat_map(|&entry| directory.pieces(entry as usize, &parts))
                        .collect()
                };
                return Ok(passing
                    .iter()
                    .all(|&entry| directory.entries[entry as usize].is_listed)
                    .then(pieces));
            }
        }
        // An index also lists the rows of segments that have been counted from their zone maps.
        if self.counted > 0 || !self.scan.names_values_of(column) {
            return Ok(None);
        }
        let key = IndexKey { columns: vec![column], nulls_match: false };
        let index =
            obtain(TableIndex { key: key.clone(), is_essential: false }, table, request, context)
                .await?;
        let lists = index.and_then(|index| self.scan.look_up(&key, &index));
        Ok(lists.map(|lists| lists.into_iter().map(Piece::List).collect()))
    }

    /// Makes the rows that meet the conditions on a column the sampling frame, and returns whether it did.
    pub async fn seek(
        &mut self,
        column: usize,
        request: &EstimateOptions,
        context: &Context,
    ) -> Result<bool> {
        let pieces = self.rows_meeting(column, request, context).await?;
        let most = (SAMPLING_SLACK * (self.rows / ROWS_PER_LISTED_ROW) as f64) as u64;
        Ok(pieces.is_some_and(|pieces| self.narrow_frame(pieces, most)))
    }
}
