//! Joins one batch of outer rows with the inner side.
//!
//! The whole batch's keys are looked up at once. If the join needs the pairs themselves, it then lists and
//! tests them about a batch at a time, so that a key with many matches needs no more memory than any other.
//! Last come the rows that depend on the final counts: a left join's unmatched rows, or the result of a
//! semi-join, mark join or counting join.

use super::{Built, Lookup, OUTER_ROW};
use crate::expr::as_key;
use crate::kernels::kept_rows;
use crate::limits::{BATCH_ROWS, PIECES_PER_SPLIT};
use crate::{Batch, Cap, ColumnSet, Inner, Join, JoinKind, Operator};
use ballparkdb_catalog::{Data, KeyMap, Keys, Matches, Result, Vector, error, mix};
use std::borrow::Cow;
use std::sync::atomic::Ordering::Relaxed;

/// One key map, and what each row of the batch found in it. An index has one map for each of its runs.
struct Found<'a> {
    /// The offset that turns the map's row numbers into row addresses.
    base: i64,
    map: &'a KeyMap,
    matches: Vec<Matches>,
}

/// Pairs with equal keys, as two parallel lists: rows of the outer batch, and inner addresses or hash table
/// rows.
type Pairs = (Vec<u32>, Vec<i64>);

/// The join of one outer batch, while it is in progress. Call [`Self::next_batch`] until it returns `None`.
pub struct Probe<'a> {
    join: &'a Join,
    built: &'a Built,
    keep: &'a ColumnSet,
    /// The outer batch. It is taken out when the last batch of results is made.
    input: Option<Batch>,
    found: Vec<Found<'a>>,
    /// Pairs that have been listed but not yet tested, as a stack. If the inner keys are unique, all the pairs
    /// are listed at the start.
    pairs: Vec<Pairs>,
    /// The number of matches for each outer row. If pairs are listed, it counts only those that have passed so
    /// far.
    counts: Vec<i64>,
    /// The outer rows whose pairs must be listed.
    candidates: Vec<u32>,
    /// Where the listing resumes: an index into `candidates`, into `found`, and into that row's matches there.
    next_candidate: usize,
    next_map: usize,
    next_match: usize,
    /// The most matches to follow for one row, and the seed that chooses them.
    cap: Option<(u64, u64)>,
}

fn rows_with_matches(counts: &[i64]) -> Vec<u32> {
    kept_rows(&counts.iter().map(|&count| u8::from(count > 0)).collect::<Vec<_>>())
}

impl<'a> Probe<'a> {
    /// Looks up the batch's keys. On success it takes the rows out of `input`; on failure it leaves them, so
    /// that the step can be retried.
    pub fn new(
        join: &'a Join,
        built: &'a Built,
        input: &mut Batch,
        keep: &'a ColumnSet,
        cap_seed: Option<u64>,
    ) -> Result<Self> {
        let keys = join.keys.iter().map(|key| key.eval_rows(input)).collect::<Result<Vec<_>>>()?;
        let keys: Vec<_> =
            keys.iter().zip(&join.keys).map(|(values, key)| as_key(values, key.ty)).collect();
        let columns: Vec<&Vector> = keys.iter().map(|key| &**key).collect();
        let encoded = Keys::encode(&columns, input.rows, join.nulls_match);
        let maps: Vec<(i64, &KeyMap)> = match &built.lookup {
            Lookup::Index(index) => index.runs().collect(),
            Lookup::Hash(table) => vec![(0, &table.map)],
        };
        let mut counts = vec![0; input.rows];
        let mut found = Vec::new();
        let mut pairs = Vec::new();
        if let [(base, map)] = maps[..]
            && let Some((outer, inner)) = map.probe_unique(&encoded)
        {
            match join.lists_pairs() {
                true => {
                    built.pairs_listed.fetch_add(inner.len() as u64, Relaxed);
                    pairs.push((outer, inner.iter().map(|&row| base + i64::from(row)).collect()));
                }
                false => outer.iter().for_each(|&row| counts[row as usize] = 1),
            }
        } else {
            for (base, map) in maps {
                let matches = map.probe(&encoded);
                counts
                    .iter_mut()
                    .zip(&matches)
                    .for_each(|(count, key)| *count += i64::from(key.len));
                found.push(Found { base, map, matches });
            }
        }
        let mut input = std::mem::take(input);
        let cap = join.cap.zip(cap_seed).map(|(cap, seed)| (u64::from(cap.matches), seed));
        if let Some(Cap { weight, .. }) = join.cap {
            let most = cap.map_or(f64::INFINITY, |(most, _)| most as f64);
            let weights = counts.iter().map(|&count| (count as f64 / most).max(1.0));
            input = input.with(weight, Data::Float(weights.collect()).into());
        }
        let mut candidates = Vec::new();
        if join.lists_pairs() && pairs.is_empty() {
            candidates = rows_with_matches(&counts);
            counts.fill(0);
        }
        Ok(Self {
            join,
            built,
            keep,
            input: Some(input),
            found,
            pairs,
            counts,
            candidates,
            next_candidate: 0,
            next_map: 0,
            next_match: 0,
            cap,
        })
    }

    /// Returns the next batch of results, which may be empty, or `None` at the end. The pairs of one outer row
    /// come out consecutively.
    pub fn next_batch(&mut self) -> Result<Option<Batch>> {
        if self.pairs.is_empty() && self.next_candidate < self.candidates.len() {
            let listed = self.list_pairs();
            self.built.pairs_listed.fetch_add(listed.1.len() as u64, Relaxed);
            self.pairs.push(listed);
        }
        if let (Some((outer, inner)), Some(input)) = (self.pairs.pop(), &self.input) {
            let test = || self.test_pairs(input, &outer, &inner);
            let Some(mut pairs) = input.allowance.attempt(outer.len(), test)? else {
                let len = outer.len().div_ceil(PIECES_PER_SPLIT);
                let pieces = outer.chunks(len).zip(inner.chunks(len)).rev();
                self.pairs.extend(pieces.map(|(outer, inner)| (outer.into(), inner.into())));
                return Ok(Some(Batch::of(0)));
            };
            if self.join.kind != JoinKind::Inner && pairs.rows > 0 {
                let rows = pairs.column(OUTER_ROW).ints();
                rows.iter().for_each(|&row| self.counts[row as usize] += 1);
                if self.join.kind == JoinKind::Single
                    && rows.iter().any(|&row| self.counts[row as usize] > 1)
                {
                    return Err(error!(
                        Value,
                        "a subquery that is used as a value gave more than one row; aggregate it, or add LIMIT 1"
                    ));
                }
                pairs.columns.retain(|column| column.0 != OUTER_ROW);
            }
            return Ok(Some(if self.join.kind.gives_pairs() { pairs } else { Batch::of(0) }));
        }
        let Some(input) = self.input.take() else { return Ok(None) };
        let counts = std::mem::take(&mut self.counts);
        Ok(match self.join.kind {
            JoinKind::Inner => None,
            JoinKind::Left | JoinKind::Single => Some(self.unmatched(input, &counts)),
            JoinKind::Mark(column) => {
                Some(input.with(
                    column,
                    counts.iter().map(|&count| count.min(1)).collect::<Vec<_>>().into(),
                ))
            }
            JoinKind::Semi => Some(input.select(&rows_with_matches(&counts), self.keep)),
            JoinKind::Count(column) => {
                let matched = rows_with_matches(&counts);
                Some(input.with(column, counts.into()).select(&matched, self.keep))
            }
        })
    }

    /// Returns the outer rows that have no match, with NULL in the inner columns.
    fn unmatched(&self, input: Batch, counts: &[i64]) -> Batch {
        let rows = kept_rows(&counts.iter().map(|&count| u8::from(count == 0)).collect::<Vec<_>>());
        let mut batch = input.select(&rows, self.keep);
        let mut add = |id, physical| {
            if self.keep.contains(id) {
                batch.columns.push((id, Vector::all_null(physical, rows.len())));
            }
        };
        if let (Inner::Hash { payload, .. }, Lookup::Hash(table)) =
            (&self.join.inner, &self.built.lookup)
        {
            payload.iter().zip(&table.payload).for_each(|(&id, values)| add(id, values.physical()));
        }
        for operator in &self.join.residual {
            if let Operator::Fetch { table, columns, .. } = operator {
                columns.iter().for_each(|&(id, at)| add(id, table.fields()[at].ty.physical()));
            }
        }
        batch
    }

    /// If the row has more matches than the cap, lists only that many and returns true. They are a systematic
    /// sample, evenly spaced from a random start, so each match has the same chance.
    #[inline]
    fn draw_matches(&self, row: u32, outer: &mut Vec<u32>, inner: &mut Vec<i64>) -> bool {
        let Some((most, seed)) = self.cap else { return false };
        let lens = || self.found.iter().map(|found| u64::from(found.matches[row as usize].len));
        let count: u64 = lens().sum();
        if count <= most {
            return false;
        }
        let start = mix(seed, row.into()) % count;
        for mut place in (0..most).map(|drawn| (start + drawn * count) / most) {
            for (Found { base, map, matches }, len) in self.found.iter().zip(lens()) {
                if place < len {
                    inner.push(base + i64::from(map.rows(matches[row as usize])[place as usize]));
                    break;
                }
                place -= len;
            }
        }
        outer.resize(inner.len(), row);
        true
    }

    /// Lists about one batch of pairs, continuing from where the last call stopped.
    fn list_pairs(&mut self) -> Pairs {
        let mut outer = Vec::with_capacity(BATCH_ROWS);
        let mut inner = Vec::with_capacity(BATCH_ROWS);
        while let Some(&row) = self.candidates.get(self.next_candidate) {
            let settled = matches!(self.join.kind, JoinKind::Semi | JoinKind::Mark(_))
                && self.counts[row as usize] > 0;
            if inner.len() >= BATCH_ROWS {
                break;
            }
            let settled = settled || self.draw_matches(row, &mut outer, &mut inner);
            while !settled && let Some(Found { base, map, matches }) = self.found.get(self.next_map)
            {
                let rest = &map.rows(matches[row as usize])[self.next_match..];
                let taken = &rest[..rest.len().min(BATCH_ROWS - inner.len())];
                if let [only] = taken {
                    inner.push(base + i64::from(*only));
                    outer.push(row);
                } else {
                    inner.extend(taken.iter().map(|&found| base + i64::from(found)));
                    outer.resize(inner.len(), row);
                }
                if taken.len() < rest.len() {
                    self.next_match += taken.len();
                    return (outer, inner);
                }
                self.next_map += 1;
                self.next_match = 0;
            }
            self.next_candidate += 1;
            self.next_map = 0;
            self.next_match = 0;
        }
        (outer, inner)
    }

    /// Builds a batch from some pairs, and keeps those that pass the inner table's conditions and the join's
    /// residual.
    fn test_pairs(&self, input: &Batch, outer: &[u32], inner: &[i64]) -> Result<Batch> {
        let mut outer = Cow::Borrowed(outer);
        let mut inner = Cow::Borrowed(inner);
        if let Inner::Index { scan, .. } = &self.join.inner
            && !scan.passes_all()
        {
            let kept = kept_rows(&scan.mask_rows(&inner)?);
            outer = kept.iter().map(|&pair| outer[pair as usize]).collect();
            inner = kept.iter().map(|&pair| inner[pair as usize]).collect();
        }
        let live = &self.built.live;
        let mut pairs = input.derived(outer.len(), Vec::new());
        for (id, values) in input.columns.iter().filter(|(id, _)| live[0].contains(*id)) {
            pairs.columns.push((*id, input.repeat(values, &outer)?));
        }
        if live[0].contains(OUTER_ROW) {
            let rows: Vec<i64> = outer.iter().copied().map(i64::from).collect();
            pairs = pairs.with(OUTER_ROW, rows.into());
        }
        match (&self.join.inner, &self.built.lookup) {
            (Inner::Hash { payload, .. }, Lookup::Hash(table)) => {
                let rows: Vec<u32> = inner.iter().map(|&row| row as u32).collect();
                let wanted =
                    payload.iter().zip(&table.payload).filter(|(id, _)| live[0].contains(**id));
                for (id, values) in wanted {
                    pairs.columns.push((*id, input.repeat(values, &rows)?));
                }
            }
            (Inner::Index { scan, .. }, _) => {
                pairs = pairs.with(scan.address, inner.into_owned().into())
            }
            _ => unreachable!("a hash join has a hash table"),
        }
        for (operator, keep) in self.join.residual.iter().zip(&live[1..]) {
            if pairs.rows > 0 {
                operator.apply(&mut pairs, keep)?;
            }
        }
        Ok(pairs)
    }
}
