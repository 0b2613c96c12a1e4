//! A *value directory*: the distinct values of some columns, how many rows have each, and which rows have the rare ones.
//!
//! It is a partial index. The rows of frequent values are left out, because a scan finds those faster, and they would
//! take most of the memory. Each sealed segment is summarised alone, so a write costs only the segments that it adds.
//! The segments' summaries are then merged for one version of the table. The tail is not covered.

use super::{Summary, TableExprs, magnitudes, unless_invalid};
use crate::limits::{
    BATCH_ROWS, MOST_DIRECTORY_VALUES, MOST_POSSIBLE_DIRECTORY_VALUES, ROWS_PER_LISTED_ROW,
};
use crate::scan::{Piece, Span};
use crate::sink::GroupKeys;
use crate::{Boxed, Context, cost};
use ballparkdb_catalog::{Address, DataType, Reservation, Result, Runner, Table, Vector, address};
use std::sync::Arc;

/// What a directory divides the rows by.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Listing {
    Values(TableExprs),
    /// The size class of one numeric expression.
    Magnitudes(TableExprs),
}

/// The directory of a table's sealed segments.
pub(crate) struct Directory {
    /// The distinct values, with a vector for each column and a row for each entry.
    pub values: Vec<Vector>,
    pub entries: Vec<Entry>,
    /// For each part, the positions of its listed rows, one value after another.
    positions: Vec<Arc<[u32]>>,
    _segments: Vec<Arc<SegmentDirectory>>,
    _reservation: Reservation,
}

/// The rows that have one value. Deleted rows are included.
pub(crate) struct Entry {
    pub example: Address,
    /// Whether the value is rare in the whole table, so that its rows are listed.
    pub is_listed: bool,
    rows: u64,
    shares: Vec<Share>,
}

/// The rows that one value has in one part.
#[derive(Clone, Copy)]
struct Share {
    part: u32,
    rows: u32,
    /// Where the rows start among the part's listed positions, if they are listed.
    start: u32,
}

/// The directory of one segment.
struct SegmentDirectory {
    values: Vec<Vector>,
    /// The position of each value's first row.
    examples: Vec<u32>,
    counts: Vec<u32>,
    /// The rows of a value are listed if it has at most this many.
    most_listed: u32,
    starts: Vec<u32>,
    positions: Arc<[u32]>,
    reservation: Reservation,
}

/// Cached in place of a directory that has too many values, or whose expression fails on some row.
struct Unlistable;

/// Which parts a query reads.
pub(crate) struct PartSet {
    has: Vec<bool>,
    is_every: bool,
}

impl Directory {
    /// The set of the parts that these spans lie in.
    pub fn parts(&self, spans: &[Span]) -> PartSet {
        let mut has = vec![false; self.positions.len()];
        spans.iter().for_each(|span| has[span.part] = true);
        PartSet { is_every: !has.contains(&false), has }
    }

    fn shares<'a>(&'a self, entry: usize, parts: &'a PartSet) -> impl Iterator<Item = &'a Share> {
        self.entries[entry].shares.iter().filter(|share| parts.has[share.part as usize])
    }

    /// The number of an entry's rows in these parts.
    pub fn rows(&self, entry: usize, parts: &PartSet) -> u64 {
        match parts.is_every {
            true => self.entries[entry].rows,
            false => self.shares(entry, parts).map(|share| u64::from(share.rows)).sum(),
        }
    }

    /// The rows in these parts of an entry that is listed.
    pub fn pieces<'a>(&'a self, entry: usize, parts: &'a PartSet) -> impl Iterator<Item = Piece> {
        self.shares(entry, parts).map(|&Share { part, rows, start }| {
            let positions = Arc::clone(&self.positions[part as usize]);
            Piece::Positions(part as usize, positions, start as usize..(start + rows) as usize)
        })
    }

    /// As [`Self::pieces`], as addresses.
    pub fn addresses<'a>(
        &'a self,
        entry: usize,
        parts: &'a PartSet,
    ) -> impl Iterator<Item = Address> {
        self.shares(entry, parts).flat_map(|&Share { part, rows, start }| {
            let positions = &self.positions[part as usize][start as usize..][..rows as usize];
            positions.iter().map(move |&at| address(part as usize, at as usize))
        })
    }
}

fn sealed_parts(table: &Table) -> usize {
    table.parts().iter().take_while(|part| !part.segment.is_tail()).count()
}

impl Listing {
    /// The listing by these ascending columns, if they can have few enough values.
    pub fn of_columns(table: &Table, columns: Vec<usize>) -> Option<Self> {
        let each = columns.iter().map(|&column| table.distinct_bound(column).max(1));
        // Equal intervals can be stored in different ways, and so can zero.
        let is_plain = |&column: &usize| {
            let ty = table.fields()[column].ty;
            ty != DataType::Interval && !ty.is_float()
        };
        (columns.iter().all(is_plain)
            && each.fold(1, u64::saturating_mul) <= MOST_POSSIBLE_DIRECTORY_VALUES)
            .then(|| Self::Values(TableExprs::of_columns(table, columns)))
    }

    fn input(&self) -> &TableExprs {
        let (Self::Values(input) | Self::Magnitudes(input)) = self;
        input
    }

    fn types(&self) -> Vec<DataType> {
        match self {
            Self::Values(input) => input.exprs.iter().map(|expr| expr.ty).collect(),
            Self::Magnitudes(_) => vec![DataType::BigInt],
        }
    }

    /// Summarises one segment, and lists the values that have at most `most_listed` rows in it.
    async fn of_segment(
        &self,
        table: &Table,
        part: usize,
        most_listed: u32,
        context: &Context,
    ) -> Result<Option<SegmentDirectory>> {
        let rows = table.parts()[part].segment.rows();
        let mut reservation = context.memory.reserve(rows * size_of::<u16>())?;
        let mut keys = GroupKeys::new(self.types(), &context.memory);
        let mut value_of: Vec<u16> = Vec::with_capacity(rows);
        let mut examples = Vec::new();
        let mut counts: Vec<u32> = Vec::new();
        for start in (0..rows).step_by(BATCH_ROWS) {
            context.pause().await?;
            let all: Vec<Address> =
                (start..rows.min(start + BATCH_ROWS)).map(|at| address(part, at)).collect();
            for some in table.batches(self.input().columns.iter().copied(), &all) {
                let Some(mut values) = unless_invalid(self.input().at(table, some))? else {
                    return Ok(None);
                };
                if matches!(self, Self::Magnitudes(_)) {
                    values = vec![magnitudes::classes(&values[0])];
                }
                let (found, firsts) = keys.find(&values.iter().collect::<Vec<_>>(), some.len())?;
                if keys.count() > MOST_DIRECTORY_VALUES {
                    return Ok(None);
                }
                examples.extend(firsts.iter().map(|&row| value_of.len() as u32 + row));
                counts.resize(keys.count(), 0);
                found.iter().for_each(|&value| counts[value as usize] += 1);
                value_of.extend(found.iter().map(|&value| value as u16));
            }
        }

        // This is a counting sort. The rows of unlisted values are all written to one spare place at the end, which
        // saves a branch that could not be predicted.
        let mut listed = 0;
        let mut start_of = |&count: &u32| {
            let start = listed;
            listed += if count <= most_listed { count } else { 0 };
            start
        };
        let starts: Vec<u32> = counts.iter().map(&mut start_of).collect();
        let cursor = |(&start, &count): (&u32, &u32)| {
            if count <= most_listed { [start, 1] } else { [listed, 0] }
        };
        let mut cursors: Vec<[u32; 2]> = starts.iter().zip(&counts).map(cursor).collect();
        let bytes = (listed as usize + 3 * counts.len()) * size_of::<u32>()
            + keys.columns.iter().map(Vector::memory).sum::<usize>();
        reservation.grow(2 * bytes)?;
        let mut positions = vec![0; listed as usize + 1];
        for (first, some) in (0..).step_by(8 * BATCH_ROWS).zip(value_of.chunks(8 * BATCH_ROWS)) {
            context.pause().await?;
            for (position, &value) in (first..).zip(some) {
                let [next, step] = &mut cursors[usize::from(value)];
                positions[*next as usize] = position;
                *next += *step;
            }
        }
        reservation.resize(bytes)?;
        let values = std::mem::take(&mut keys.columns);
        Ok(Some(SegmentDirectory {
            values,
            examples,
            counts,
            most_listed,
            starts,
            positions: positions.into(),
            reservation,
        }))
    }

    /// Returns the directory of each part, in which values with up to so many rows are listed.
    async fn of_segments(
        &self,
        table: &Arc<Table>,
        most_listed: Vec<u32>,
        context: &Context,
    ) -> Result<Option<Vec<Arc<SegmentDirectory>>>> {
        let shared = Arc::new((self.clone(), Arc::clone(table)));
        let job = move |context: Context, (part, most_listed): (usize, u32)| {
            let shared = Arc::clone(&shared);
            async move {
                let (listing, table) = &*shared;
                let parts = part..part + 1;
                let cached: Option<Arc<SegmentDirectory>> = table.summary(listing, parts.clone());
                if let Some(cached) = cached.filter(|cached| cached.most_listed >= most_listed) {
                    return Ok(Some(cached));
                }
                if table.summary::<_, Unlistable>(listing, parts.clone()).is_some() {
                    return Ok(None);
                }
                let built =
                    listing.of_segment(table, part, most_listed, &context).await?.map(Arc::new);
                match &built {
                    Some(built) => {
                        table.keep_summary(listing, parts, built, built.reservation.bytes())
                    }
                    None => table.keep_summary(listing, parts, &Arc::new(Unlistable), 0),
                }
                Ok(built)
            }
        };
        Ok(context
            .map(most_listed.into_iter().enumerate().collect(), job)
            .await?
            .into_iter()
            .collect())
    }

    /// Merges the directories of the sealed segments, and builds those that are missing.
    async fn merged(&self, table: &Arc<Table>, context: &Context) -> Result<Option<Directory>> {
        let sizes =
            || table.parts()[..sealed_parts(table)].iter().map(|part| part.segment.rows() as u64);
        let mut most_listed: Vec<u32> =
            sizes().map(|rows| (rows / ROWS_PER_LISTED_ROW) as u32).collect();
        let Some(segments) = self.of_segments(table, most_listed.clone(), context).await? else {
            return Ok(None);
        };

        let mut keys = GroupKeys::new(self.types(), &context.memory);
        let mut reservation = context.memory.open();
        let mut entries: Vec<Entry> = Vec::new();
        for (part, segment) in segments.iter().enumerate() {
            context.pause().await?;
            let (found, firsts) =
                keys.find(&segment.values.iter().collect::<Vec<_>>(), segment.counts.len())?;
            if keys.count() > MOST_DIRECTORY_VALUES {
                return Ok(None);
            }
            reservation
                .grow(2 * found.len() * size_of::<Share>() + firsts.len() * size_of::<Entry>())?;
            let example = |&value: &u32| address(part, segment.examples[value as usize] as usize);
            entries.extend(firsts.iter().map(|value| Entry {
                example: example(value),
                is_listed: false,
                rows: 0,
                shares: Vec::new(),
            }));
            // Until the lists are final, a share's start holds the value's number in its segment.
            for ((start, entry), &rows) in (0..).zip(found).zip(&segment.counts) {
                entries[entry as usize].rows += u64::from(rows);
                entries[entry as usize].shares.push(Share { part: part as u32, rows, start });
            }
        }

        // A value that is rare in the table can be frequent in a few segments, which must then list more.
        let rare = sizes().sum::<u64>() / ROWS_PER_LISTED_ROW;
        for entry in entries.iter_mut().filter(|entry| entry.rows <= rare) {
            entry.is_listed = true;
            for share in &entry.shares {
                most_listed[share.part as usize] = most_listed[share.part as usize].max(share.rows);
            }
        }
        let Some(segments) = self.of_segments(table, most_listed, context).await? else {
            return Ok(None);
        };
        for share in entries.iter_mut().flat_map(|entry| &mut entry.shares) {
            share.start = segments[share.part as usize].starts[share.start as usize];
        }
        reservation.grow(keys.columns.iter().map(Vector::memory).sum())?;
        let positions = segments.iter().map(|segment| Arc::clone(&segment.positions)).collect();
        let values = std::mem::take(&mut keys.columns);
        Ok(Some(Directory {
            values,
            entries,
            positions,
            _segments: segments,
            _reservation: reservation,
        }))
    }

    fn cached(&self, table: &Table) -> Option<Option<Arc<Directory>>> {
        match sealed_parts(table) {
            0 => Some(None),
            parts => table.summary(self, 0..parts).map(Arc::unwrap_or_clone),
        }
    }
}

impl Summary for Listing {
    /// It is `None` if there are too many values.
    type Built = Option<Arc<Directory>>;

    fn is_essential(&self) -> bool {
        false
    }

    fn missing_cost(&self, table: &Table) -> f64 {
        if self.cached(table).is_some() {
            return 0.0;
        }
        let of_part = |part: usize| match table.summary::<_, SegmentDirectory>(self, part..part + 1)
        {
            Some(cached) => cached.counts.len() as f64 * cost::TEXT_GROUP_KEY,
            None => {
                (table.parts()[part].segment.rows() * self.input().columns.len()) as f64
                    * cost::SUMMARY_BUILD
            }
        };
        (0..sealed_parts(table)).map(of_part).sum()
    }

    fn build<'a>(&'a self, table: &'a Arc<Table>, context: &'a Context) -> Boxed<'a, Self::Built> {
        Box::pin(async move {
            if let Some(cached) = self.cached(table) {
                return Ok(cached);
            }
            let merged = self.merged(table, context).await?.map(Arc::new);
            let bytes = merged.as_ref().map_or(0, |merged| merged._reservation.bytes());
            table.keep_summary(self, 0..sealed_parts(table), &Arc::new(merged.clone()), bytes);
            Ok(merged)
        })
    }
}
