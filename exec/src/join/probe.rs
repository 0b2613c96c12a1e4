//! Joining one batch, a bounded number of pairs at a time.

use super::{Built, Lookup, OUTER_ROW};
use crate::expr::as_key;
use crate::kernels::kept_rows;
use crate::limits::{BATCH_ROWS, PIECES_PER_SPLIT};
use crate::{Batch, Cap, ColumnSet, Inner, Join, JoinKind, Operator};
use ballparkdb_catalog::{Data, KeyMap, Keys, Matches, Result, Vector, error, mix};
use std::borrow::Cow;
use std::sync::atomic::Ordering::Relaxed;

/// One key map, and what each row of the batch found in it.
struct Found<'a> {
    /// Added to the map's rows to make addresses.
    base: i64,
    map: &'a KeyMap,
    matches: Vec<Matches>,
}

/// Rows with equal keys: the outer rows, and the inner addresses or rows.
type Pairs = (Vec<u32>, Vec<i64>);

pub struct Probe<'a> {
    join: &'a Join,
    built: &'a Built,
    keep: &'a ColumnSet,
    /// Taken when the last batch has been given.
    input: Option<Batch>,
    found: Vec<Found<'a>>,
    /// Pairs that are listed and not yet given, the next ones last. With unique keys, all are known at once.
    pairs: Vec<Pairs>,
    /// For each row, the inner rows with its key or, while they are tested, those that passed.
    counts: Vec<i64>,
    /// The rows whose pairs must be listed, and how far that has come.
    candidates: Vec<u32>,
    next_candidate: usize,
    next_map: usize,
    next_match: usize,
    /// The most matches to follow for a row, and the seed that chooses them.
    cap: Option<(u64, u64)>,
}

fn rows_with_matches(counts: &[i64]) -> Vec<u32> {
    kept_rows(&counts.iter().map(|&count| u8::from(count > 0)).collect::<Vec<_>>())
}

impl<'a> Probe<'a> {
    /// Takes the rows out of `input`, unless it fails.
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
        let (mut counts, mut found, mut pairs) = (vec![0; input.rows], Vec::new(), Vec::new());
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
        let (next_candidate, next_map, next_match) = (0, 0, 0);
        let input = Some(input);
        Ok(Self {
            join,
            built,
            keep,
            input,
            found,
            pairs,
            counts,
            candidates,
            next_candidate,
            next_map,
            next_match,
            cap,
        })
    }

    /// The next batch, which may be empty, or `None` at the end. The matches of one row stay together.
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

    /// The rows with no match, and NULL for the inner columns.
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

    /// If the row has more matches than the cap, lists that many, evenly spaced from a random start, so
    /// that each has the same chance.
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

    /// About a batch of pairs.
    fn list_pairs(&mut self) -> Pairs {
        let (mut outer, mut inner) =
            (Vec::with_capacity(BATCH_ROWS), Vec::with_capacity(BATCH_ROWS));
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
                (self.next_map, self.next_match) = (self.next_map + 1, 0);
            }
            (self.next_candidate, self.next_map, self.next_match) = (self.next_candidate + 1, 0, 0);
        }
        (outer, inner)
    }

    /// The pairs that pass the inner table's conditions and the residual.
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
