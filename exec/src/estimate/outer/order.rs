//! Where a row could stand in an order whose keys are estimates, and `ORDER BY` and `LIMIT` on such keys.
//!
//! A row surely follows those whose intervals lie wholly before its own, and may follow any that its interval overlaps.
//! Counting both gives an interval of places, which holds whenever all the keys' intervals do.

use super::Evaluation;
use super::cell::Cell;
use super::table::{Column, Gaps, Table};
use crate::expr::{Range, order_as};
use crate::window::Window;
use crate::{Order, SortKey};
use ballparkdb_catalog::Result;

/// The places that one row could have in its partition, counted from zero.
#[derive(Clone, Copy)]
pub struct Place {
    pub first: usize,
    pub last: usize,
    /// The fewest different keys that can come before it.
    pub keys_before: usize,
    /// Whether the estimates have put it in its true place, among its true peers.
    pub is_settled: bool,
}

/// The index of the first sort key that is an estimate.
pub fn first_estimated(table: &Table, keys: &[SortKey]) -> Option<usize> {
    keys.iter().position(|key| table.columns[key.output].cells.is_some())
}

fn are_tied(column: &Column, a: usize, b: usize) -> bool {
    match (column.values.is_null(a), column.values.is_null(b)) {
        (false, false) => order_as(column.ty, &column.values.get(a), &column.values.get(b)).is_eq(),
        (a, b) => a == b,
    }
}

/// The ends of a range, as numbers that rise along the sort order.
fn ends(range: Range, key: SortKey) -> [f64; 2] {
    let null = if key.nulls_first { f64::NEG_INFINITY } else { f64::INFINITY };
    let [near, far] =
        if key.descending { [-range.high, -range.low] } else { [range.low, range.high] };
    if range.nullable { [near.min(null), far.max(null)] } else { [near, far] }
}

/// Whether a group that the sample has missed could come before every row, in an order that has an estimated key.
pub fn may_be_led_by_missed_group(table: &Table, keys: &[SortKey]) -> bool {
    let Some(key) = first_estimated(table, keys).map(|at| keys[at]) else { return false };
    let column = &table.columns[key.output];
    let [nearest, _] = ends(column.unseen, key);
    (0..table.len()).all(|row| nearest < ends(column.cell(row).joint, key)[1])
}

/// The ends of some intervals, sorted so that those before a given one can be counted.
struct SortedEnds([Vec<f64>; 2]);

impl SortedEnds {
    fn new(all: impl Iterator<Item = [f64; 2]> + Clone) -> Self {
        Self([0, 1].map(|side| {
            let mut own: Vec<f64> = all.clone().map(|ends| ends[side]).collect();
            own.sort_unstable_by(f64::total_cmp);
            own
        }))
    }

    /// The number of intervals that lie wholly before this one, and the number that do not lie wholly after it.
    fn around(&self, [near, far]: [f64; 2]) -> [usize; 2] {
        [self.0[1].partition_point(|&end| end < near), self.0[0].partition_point(|&end| end <= far)]
    }
}

/// The places of the rows of one partition, which are sorted by `keys`. Some key must be an estimate, and `range_of`
/// gives the interval to go by.
pub fn places(
    table: &Table,
    partition: std::ops::Range<usize>,
    keys: &[SortKey],
    range_of: fn(&Cell) -> Range,
) -> Vec<Place> {
    let at = first_estimated(table, keys).expect("some key is an estimate");
    let column = &table.columns[keys[at].output];
    let breaks_ties_exactly = first_estimated(table, &keys[at + 1..]).is_none();
    let is_loose = |row: usize| column.cell(row).node.is_some() || !breaks_ties_exactly;
    let rows: Vec<usize> = partition.collect();
    let mut places = Vec::with_capacity(rows.len());
    let mut keys_before = 0;
    // The earlier keys are exact, so only rows that tie in all of them can change places.
    let ties = |&a: &usize, &b: &usize| {
        keys[..at].iter().all(|key| are_tied(&table.columns[key.output], a, b))
    };
    for run in rows.chunk_by(ties) {
        let start = places.len();
        let own: Vec<[f64; 2]> =
            run.iter().map(|&row| ends(range_of(&column.cell(row)), keys[at])).collect();
        let all = SortedEnds::new(own.iter().copied());
        let loose = run.iter().zip(&own).filter(|(row, _)| is_loose(**row)).map(|(_, ends)| *ends);
        let loose = SortedEnds::new(loose);
        for (index, &ends) in own.iter().enumerate() {
            let [before, through] = all.around(ends);
            let [loose_before, loose_through] = loose.around(ends);
            // Where the earlier intervals all end before the later ones start, the key is sure to change.
            keys_before += usize::from(index > 0 && all.0[1][index - 1] < all.0[0][index]);
            places.push(Place {
                first: start + before,
                last: start + through.max(before + 1) - 1,
                keys_before,
                is_settled: through == before + 1 || loose_through == loose_before,
            });
        }
        keys_before += 1;
    }
    places
}

impl Evaluation<'_> {
    /// Sorts and limits the rows by their estimates, and records which of those choices are in doubt.
    pub(super) async fn slice(&mut self, input: &Table, order: &Order) -> Result<Table> {
        let mut table = if order.keys.is_empty() {
            input.clone()
        } else {
            let window =
                Window { partition: Vec::new(), order: order.keys.clone(), calls: Vec::new() };
            let mut sorted = input.take(&self.arrange(input, &window, Vec::new()).await?.rows);
            sorted.doubts.iter_mut().for_each(|doubt| doubt.place = false);
            sorted
        };
        let start = table.len().min(order.offset as usize);
        let end = table
            .len()
            .min(start.saturating_add(order.limit.map_or(usize::MAX, |rows| rows as usize)));
        let is_limited = order.has_limit_or_offset();
        // A row that leaves or joins the input moves every row after it across the limit.
        if is_limited
            && (table.has_undecided_rows() || table.doubts.iter().any(|doubt| doubt.place))
        {
            table.doubts.iter_mut().for_each(|doubt| doubt.presence = true);
            table.gaps.left_out += u64::from(end - start < table.len());
        }
        if let Some(at) = first_estimated(&table, &order.keys) {
            let range_of: fn(&Cell) -> Range =
                if is_limited { |cell| cell.joint } else { |cell| cell.interval };
            let places = places(&table, 0..table.len(), &order.keys, range_of);
            for (row, place) in places.iter().enumerate().filter(|(_, place)| !place.is_settled) {
                table.doubts[row].place = true;
                let is_surely_in = start <= place.first && place.last < end;
                let is_surely_out = place.last < start || end <= place.first || start == end;
                if !is_surely_in && !is_surely_out {
                    let key = table.columns[order.keys[at].output].cell(row).node;
                    table.gaps.decisions.push(self.attribution.decision(key));
                    table.doubts[row].presence = true;
                    table.gaps.left_out += u64::from(!(start..end).contains(&row));
                }
            }
        }
        if is_limited {
            table = table.take(&(start as u32..end as u32).collect::<Vec<_>>());
            table.mark_selected();
            if order.limit == Some(0) {
                table.gaps = Gaps::NONE;
            }
        }
        Ok(table)
    }
}
