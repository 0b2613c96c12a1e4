//! Finds all the groups of a query in advance, from a value directory or a declared index on the keys' columns.
//!
//! Each value of those columns belongs to one group, which evaluating the keys on one of its rows shows. That gives
//! every group's size, and a list of the rows of the rare ones. If the query's conditions read no other column, the
//! sizes are its exact counts, and no group can be missed.

use super::SimpleRandomDesign;
use crate::estimate::design::row_source::RowSource;
use crate::estimate::summary::directory::{Directory, Listing, PartSet};
use crate::estimate::summary::{TableExprs, are_worthwhile, obtain, unless_invalid};
use crate::kernels::kept_rows;
use crate::scan::Piece;
use crate::sink::GroupKeys;
use crate::{Context, cost};
use ballparkdb_catalog::{Address, Result, RowList, Vector};
use std::sync::Arc;

/// Under a deadline, a round must have this many times the time that it takes to build every group's intervals.
const TIME_PER_INTERVAL_TIME: f64 = 16.0;

/// The values of the keys' columns, each of which is called an *entry*.
enum Entries {
    Directory(Arc<Directory>, PartSet),
    Index(Vec<RowList>),
}

/// The groups that the sampled segments can have. They are numbered as in the sample's sums.
pub struct KnownGroups {
    /// A vector for each key, with a row for each group.
    pub keys: Vec<Vector>,
    /// The stored rows of each group, whether or not they pass the query's conditions.
    pub sizes: Vec<u64>,
    /// Whether each group's rows are listed, so that they can be drawn by themselves.
    pub is_listed: Vec<bool>,
    /// Whether there is no other group. An index leaves out the rows whose keys are NULL.
    pub is_complete: bool,
    /// Whether every one of those rows reaches the sums, and does so once.
    pub are_sizes_exact: bool,
    entries: Entries,
    /// Each entry that has rows, after its group. The list is sorted.
    members: Vec<(u32, u32)>,
}

impl Entries {
    /// A row of each entry, its number of rows, and whether they are listed.
    fn all(&self) -> Vec<(Address, u64, bool)> {
        match self {
            Self::Directory(directory, parts) => {
                let entries = directory.entries.iter().enumerate();
                entries
                    .map(|(at, entry)| (entry.example, directory.rows(at, parts), entry.is_listed))
                    .collect()
            }
            Self::Index(lists) => lists
                .iter()
                .map(|list| (list.get(0).unwrap_or(0), list.places() as u64, true))
                .collect(),
        }
    }
}

impl KnownGroups {
    /// The rows of a group that is listed.
    pub fn pieces(&self, group: usize) -> Vec<Piece> {
        let first = self.members.partition_point(|member| (member.0 as usize) < group);
        let mut pieces = Vec::new();
        for &(_, entry) in
            self.members[first..].iter().take_while(|member| member.0 as usize == group)
        {
            match &self.entries {
                Entries::Directory(directory, parts) => {
                    pieces.extend(directory.pieces(entry as usize, parts))
                }
                Entries::Index(lists) => pieces.push(Piece::List(lists[entry as usize].clone())),
            }
        }
        pieces
    }
}

impl RowSource<'_> {
    /// Whether each sampled row that meets the conditions on `columns` reaches the sums, and does so once.
    fn counts_every_row_chosen_by(&self, columns: &[usize]) -> bool {
        self.branch.pipeline.only_fetches() && self.scan.is_decided_by(columns, &self.segments)
    }
}

impl SimpleRandomDesign<'_> {
    /// Returns the entries of a declared index on the keys, or else of a directory of their columns if one is at hand.
    async fn entries(
        &self,
        source: &RowSource<'_>,
        keys: &TableExprs,
        context: &Context,
    ) -> Result<Option<Entries>> {
        let table = &source.scan.table;
        if let Some(key) = &self.plan.group_index {
            let mut lists = table.index(key, context).await?.rows_by_key();
            lists.iter_mut().for_each(|lists| lists.retain(|list| !list.is_in_tail()));
            return Ok(lists.map(Entries::Index));
        }
        let listing = Listing::of_columns(table, keys.columns().to_vec());
        let Some(listing) = listing.filter(|_| are_worthwhile(table, &self.request, context))
        else {
            return Ok(None);
        };
        let Some(directory) = obtain(listing, table, &self.request, context).await?.flatten()
        else {
            return Ok(None);
        };
        let intervals = (directory.entries.len() * self.cells.outputs.len()) as f64 * cost::CELL;
        let has_time = context
            .task
            .time_left()
            .is_none_or(|left| TIME_PER_INTERVAL_TIME * intervals < left.as_nanos() as f64);
        let parts = directory.parts(&source.segments);
        Ok(has_time.then_some(Entries::Directory(directory, parts)))
    }

    /// Returns the groups, if their keys come from a few values of the only driving table.
    pub(super) async fn find_known_groups(&self, context: &Context) -> Result<Option<KnownGroups>> {
        let ([source], [_]) = (&self.sources[..], &self.plan.branches[..]) else {
            return Ok(None);
        };
        // The sums of all the groups together would need one sampling fraction.
        if !source.draws_blocks() || self.is_relative_to_total() {
            return Ok(None);
        }
        let scan = &source.scan;
        let Some(keys) = TableExprs::new(self.key_exprs(0), scan) else { return Ok(None) };
        let Some(entries) = self.entries(source, &keys, context).await? else { return Ok(None) };

        let all = entries.all();
        let examples: Vec<Address> = all.iter().map(|entry| entry.0).collect();
        let mut passing = kept_rows(&scan.mask_by_columns(keys.columns(), &examples)?);
        passing.retain(|&entry| all[entry as usize].1 > 0);
        let examples: Vec<Address> =
            passing.iter().map(|&entry| examples[entry as usize]).collect();
        let Some(values) = unless_invalid(keys.at(&scan.table, &examples))? else {
            return Ok(None);
        };
        let mut numbers = GroupKeys::new(self.cells.estimands.key_types(), &context.memory);
        let (groups, _) = numbers.find(&values.iter().collect::<Vec<_>>(), examples.len())?;

        let mut members: Vec<(u32, u32)> = groups.into_iter().zip(passing).collect();
        members.sort_unstable();
        let mut sizes = vec![0; numbers.count()];
        let mut is_listed = vec![true; numbers.count()];
        for &(group, entry) in &members {
            sizes[group as usize] += all[entry as usize].1;
            is_listed[group as usize] &= all[entry as usize].2;
        }
        let is_complete = matches!(entries, Entries::Directory(..))
            || keys.columns().iter().all(|&column| !scan.table.has_nulls(column));
        // An index also lists the rows of the segments that zone maps have ruled out.
        let has_every_segment =
            source.segments.len() + usize::from(source.tail.is_some()) == scan.table.parts().len();
        let are_sizes_exact = is_complete
            && (has_every_segment || matches!(entries, Entries::Directory(..)))
            && source.counts_every_row_chosen_by(keys.columns());
        let keys = std::mem::take(&mut numbers.columns);
        Ok(Some(KnownGroups {
            keys,
            sizes,
            is_listed,
            is_complete,
            are_sizes_exact,
            entries,
            members,
        }))
    }

    /// Whether the sampled segments are known to have no row of this group, so that its sums are exact already.
    pub(super) fn is_only_in_tail(&self, group: usize) -> bool {
        self.known.as_ref().is_some_and(|known| known.is_complete && group >= known.sizes.len())
    }

    /// Records the groups' exact sizes, if they are known. The sums must hold the tail, and no other row yet.
    pub(super) fn count_known_groups(&mut self) {
        let sizes = match (&self.known, &self.sources[..], &self.plan.branches[..]) {
            (Some(known), ..) if known.are_sizes_exact => &known.sizes[..],
            // With no keys, the one group has all the rows.
            (None, [source], [_])
                if self.keys == 0
                    && !self.request.is_method_forced
                    && source.counted == 0
                    && source.draws_blocks()
                    && source.counts_every_row_chosen_by(&[]) =>
            {
                std::slice::from_ref(&source.rows)
            }
            _ => return,
        };
        let terms = self.terms_of_size();
        let totals = &mut self.sums.totals;
        if self.keys > 0 {
            totals.is_seen.fill(true);
        }
        let Some(&term) = terms.first() else { return };
        let size = |group: usize| {
            sizes.get(group).map_or(0.0, |&size| size as f64) + totals.known_of(group)[term]
        };
        self.sums.sizes = ((0..totals.keys.count()).map(size).collect(), terms);
    }

    /// The terms that count every row of a group and serve for nothing else, as that of `COUNT(*)` does.
    fn terms_of_size(&self) -> Vec<usize> {
        let source = &self.sources[0];
        let arguments = self
            .cells
            .measures
            .arguments
            .iter()
            .zip(source.ranges(source.branch.scan.as_ref().unwrap_or(&source.scan), true));
        let counts = arguments.filter(|(own, range)| {
            own.powers == 1 && own.kept.or(own.extremes).is_none() && !range.nullable
        });
        counts.map(|(own, _)| own.first_term).collect()
    }
}
