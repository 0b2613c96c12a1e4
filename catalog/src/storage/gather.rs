//! Decodes a column's values at a list of row addresses into a vector (a *gather*).
//!
//! [`Table::pick`] splits the addresses into runs that each lie in one part. Long runs, as a scan produces, are decoded
//! with one tight loop each. Addresses that jump between parts, as index lookups produce, are decoded row by row with
//! software prefetching, so that their cache misses overlap.
//!
//! Every read of a column's values goes through this module, which names the table if its file fails.

use super::coding::decimal_factor;
use super::{
    Address, Code, Coding, Column, Encoding, Pinned, Scale, Table, Values, part_of, position_of,
};
use crate::batches::text_bytes;
use crate::limits::PREFETCH_DISTANCE;
use crate::{
    Chunk, Data, Error, ErrorKind, Packed, Physical, Result, Strings, Vector, batches, with_codes,
};
use multiversion::multiversion;
use std::borrow::Cow;
use std::ops::Range;
use std::sync::Arc;

/// If runs average fewer rows than this, decoding row by row is faster than setting up a loop for each run.
const SHORT_RUN: usize = 32;

/// Addresses that are less than this far apart are taken to come from a scan.
const NEAR_ROWS: u64 = 2 * crate::limits::BLOCK_ROWS as u64;

/// A stretch of an address list whose rows all lie in the same part.
struct Run<'a> {
    rows: &'a [Address],
    /// Whether the rows' positions are consecutive and ascending, so that their codes are one slice.
    is_adjacent: bool,
}

/// Some rows of a table, split into runs once for all the columns that will be read from them.
pub struct Picked<'a> {
    table: &'a Table,
    rows: &'a [Address],
    /// The runs, or `None` if the rows jump between parts too often for runs to help.
    runs: Option<Vec<Run<'a>>>,
}

/// Returns the run at the start of `rows`, which must not be empty.
#[multiversion(targets("x86_64+avx512bw+avx512vl+avx512dq", "x86_64+avx2"))]
fn first_run<'a>(rows: &'a [Address]) -> Run<'a> {
    let first = rows[0];
    let in_part =
        |rows: &[Address]| part_of(rows.iter().fold(0, |all, row| all | (row ^ first))) == 0;
    let whole = 16 * rows.as_chunks::<16>().0.iter().take_while(|rows| in_part(&rows[..])).count();
    let rows = &rows[..whole + rows[whole..].iter().take_while(|&&row| in_part(&[row])).count()];
    let is_adjacent = rows[rows.len() - 1] - first == rows.len() as i64 - 1
        && rows.iter().zip(&rows[1..]).fold(0, |gaps, (a, b)| gaps | (b - a - 1)) == 0;
    Run { rows, is_adjacent }
}

fn runs_of(mut rows: &[Address]) -> impl Iterator<Item = Run<'_>> {
    std::iter::from_fn(move || {
        let run = (!rows.is_empty()).then(|| first_run(rows))?;
        rows = &rows[run.rows.len()..];
        Some(run)
    })
}

/// Appends the decoded code of each of a run's rows. `first` is the position of the first of `codes`.
#[inline(always)]
fn decode<C: Code, T: Copy + Default>(
    codes: &[C],
    first: usize,
    run: &Run,
    out: &mut Vec<T>,
    of: impl Fn(C) -> T,
) {
    let start = out.len();
    out.resize(start + run.rows.len(), T::default());
    let out = out[start..].iter_mut();
    if run.is_adjacent {
        out.zip(&codes[position_of(run.rows[0]) - first..])
            .for_each(|(out, &code)| *out = of(code));
    } else {
        out.zip(run.rows).for_each(|(out, &row)| *out = of(codes[position_of(row) - first]));
    }
}

#[multiversion(targets("x86_64+avx512bw+avx512vl+avx512dq", "x86_64+avx2"))]
fn decode_numbers<C: Code>(codes: &[C], first: usize, coding: Coding, run: &Run, out: &mut Data) {
    let base = coding.base as i64;
    let whole = |code: C| base.wrapping_add(code.widen() as i64);
    match (out, coding.scale) {
        (Data::Int(out), Scale::Step(step)) => decode(codes, first, run, out, |code| {
            base.wrapping_add((code.widen() as u64).wrapping_mul(step) as i64)
        }),
        (Data::Int(out), _) => decode(codes, first, run, out, whole),
        (Data::Wide(out), _) => {
            decode(codes, first, run, out, |code| coding.base.wrapping_add_unsigned(code.widen()))
        }
        // Such codes have at most 32 bits, and those convert to floats with vector instructions.
        (Data::Float(out), Scale::Decimal(places)) => {
            let factor = decimal_factor(places);
            decode(codes, first, run, out, |code| {
                (base as f64 + f64::from(code.widen() as u32)) / factor
            })
        }
        (Data::Float(out), _) => {
            decode(codes, first, run, out, |code| coding.domain.float_value(whole(code)))
        }
        (Data::Bytes(_), _) => unreachable!("numbers gathered as strings"),
    }
}

impl Values {
    /// Appends to `out` the values of a run that lies within these. `entries` are those of the column's dictionary.
    fn gather(
        &self,
        encoding: &Encoding,
        entries: Option<&Arc<Packed>>,
        run: &Run,
        out: &mut Vector,
    ) {
        let start = self.rows.start;
        let first = position_of(run.rows[0]) - start;
        let positions = || run.rows.iter().map(move |&row| position_of(row) - start);
        let before = out.len();
        match (&self.nulls, &mut out.nulls) {
            (Some(stored), nulls) => nulls
                .get_or_insert_with(|| vec![false; before])
                .extend(positions().map(|position| stored.get(position))),
            (None, Some(nulls)) => nulls.resize(before + run.rows.len(), false),
            (None, None) => {}
        }
        match (encoding, entries, &mut out.data) {
            (&Encoding::Numbers(coding), _, out) => {
                with_codes!(self.codes, codes => decode_numbers(codes, start, coding, run, out))
            }
            (_, Some(entries), Data::Bytes(out)) => with_codes!(self.codes, codes => {
                if run.is_adjacent {
                    let codes = &codes[first..][..run.rows.len()];
                    out.extend_coded(entries, codes.iter().map(|code| code.widen() as u16));
                } else {
                    out.extend_coded(entries, positions().map(move |at| codes[at].widen() as u16));
                }
            }),
            (_, None, Data::Bytes(out)) => with_codes!(self.codes, offsets => {
                let offset = |at: usize| offsets[at].widen() as usize;
                if run.is_adjacent {
                    let end = first + run.rows.len();
                    let lengths = (first..end).map(|at| offset(at + 1) - offset(at));
                    return out.extend_run(&self.text()[offset(first)..offset(end)], lengths);
                }
                positions().for_each(|at| self.text.prefetch(offset(at)));
                positions().for_each(|at| out.push(&self.text()[offset(at)..offset(at + 1)]));
            }),
            _ => unreachable!("strings gathered as numbers"),
        }
    }
}

impl Picked<'_> {
    /// Estimates [`Vector::flat_bytes`] for the column at these rows, without copying its strings.
    pub fn flat_bytes(&self, column: usize) -> usize {
        let Self { table, rows, runs } = self;
        let physical = table.fields[column].ty.physical();
        let fixed = rows.len() * physical.flat_width();
        if physical != Physical::Bytes {
            return fixed;
        }
        let stored = |row: Address| table.parts[part_of(row)].segment.column(column);
        let longest = match runs {
            Some(runs) => runs.iter().map(|run| stored(run.rows[0]).longest_string()).max(),
            None => table.stored(column).map(Column::longest_string).max(),
        };
        // A block that cannot be read fails the gather that follows.
        let lengths = rows.iter().map(|&row| table.string_len(column, row).unwrap_or(0));
        fixed + text_bytes(longest.unwrap_or(0), lengths)
    }

    /// Decodes the column's values at these rows.
    pub fn column(&self, column: usize) -> Result<Vector> {
        let Self { table, rows, runs } = self;
        // A run that jumps about within its part would cost a look at the cache for each row.
        let is_scattered = |runs: &Vec<Run>| {
            let jumps = |run: &Run| !run.is_adjacent && !run.rows.is_sorted();
            table.file.is_some()
                && runs
                    .iter()
                    .any(|run| jumps(run) && table.column_at(run.rows[0], column).whole().is_none())
        };
        if runs.as_ref().is_none_or(is_scattered) {
            if let Some(data) = table.gather_scattered(column, rows)? {
                return Ok(Vector { data, nulls: table.nulls_at(column, rows)? });
            }
            for &row in rows.iter().filter(|_| table.file.is_none()) {
                table
                    .column_at(row, column)
                    .whole()
                    .inspect(|values| values.codes.prefetch(position_of(row)));
            }
        }
        let physical = table.fields[column].ty.physical();
        let room = if physical == Physical::Bytes { 0 } else { rows.len() };
        let mut out = Vector::with_capacity(physical, room);
        let mut add = |run: &Run| table.gather_run(column, run, &mut out);
        match runs {
            Some(runs) => runs.iter().try_for_each(add)?,
            None => runs_of(rows).try_for_each(|run| add(&run))?,
        }
        Ok(out)
    }
}

/// Applies `map` to each row's part and code. `parts` has the values of every part that a row is in. The codes of later
/// rows are prefetched meanwhile, so that their cache misses overlap.
#[inline]
fn map_prefetching<T>(
    parts: &[&Values],
    rows: &[Address],
    map: impl Fn(usize, u128) -> T,
) -> Vec<T> {
    let mut found = [0; PREFETCH_DISTANCE];
    let mut mapped = Vec::with_capacity(rows.len());
    let prefetch = |&row: &Address| parts[part_of(row)].codes.prefetch(position_of(row));
    rows.iter().take(PREFETCH_DISTANCE).for_each(prefetch);
    for (index, some) in rows.chunks(PREFETCH_DISTANCE).enumerate() {
        let later = rows.iter().skip((index + 1) * PREFETCH_DISTANCE);
        later.take(PREFETCH_DISTANCE).for_each(prefetch);
        for (code, &row) in found.iter_mut().zip(some) {
            *code = parts[part_of(row)].codes.get(position_of(row));
        }
        mapped.extend(some.iter().zip(found).map(|(&row, code)| map(part_of(row), code)));
    }
    mapped
}

impl Table {
    /// Says which table and column an error from the file is about.
    #[cold]
    pub(crate) fn unreadable(&self, column: usize, error: Error) -> Error {
        let (Some(file), ErrorKind::File) = (&self.file, error.kind) else { return error };
        if error.message.starts_with("cannot write") {
            return error;
        }
        let (column, path) = (&self.fields[column].name, file.path().display());
        let message = format!(
            "cannot read the column {column:?} of the table {:?} from {path}: {error}",
            self.name()
        );
        Error { message, ..error }
    }

    #[inline]
    fn column_at(&self, row: Address, column: usize) -> &Column {
        self.parts[part_of(row)].segment.column(column)
    }

    /// Returns values of a part's column that include the first of the `wanted` positions. They may end before the last.
    #[inline]
    pub fn values(&self, part: usize, column: usize, wanted: Range<usize>) -> Result<Pinned<'_>> {
        self.parts[part]
            .segment
            .column(column)
            .values(wanted)
            .map_err(|error| self.unreadable(column, error))
    }

    /// Returns the entries of the dictionary that a part uses for a column, if it uses one.
    #[inline]
    pub fn dictionary_entries(
        &self,
        part: usize,
        column: usize,
    ) -> Result<Option<Cow<'_, Arc<Packed>>>> {
        let Encoding::Dictionary(dictionary) = &self.parts[part].segment.column(column).encoding
        else {
            return Ok(None);
        };
        dictionary.entries().map(Some).map_err(|error| self.unreadable(column, error))
    }

    /// Announces that some positions of a part's column are about to be read from the file.
    pub fn will_need(&self, part: usize, column: usize, positions: Range<usize>) {
        self.parts[part]
            .segment
            .column(column)
            .stored()
            .inspect(|stored| stored.will_need(positions));
    }

    fn string_len(&self, column: usize, row: Address) -> Result<usize> {
        let values = self.values(part_of(row), column, position_of(row)..position_of(row) + 1)?;
        let code =
            |after: usize| values.codes.get(position_of(row) - values.rows.start + after) as usize;
        Ok(match self.dictionary_entries(part_of(row), column)? {
            Some(entries) => entries.get(code(0)).len(),
            None => code(1) - code(0),
        })
    }

    /// Appends a run's values to `out`, a stretch of cached rows at a time.
    fn gather_run(&self, column: usize, run: &Run, out: &mut Vector) -> Result<()> {
        let part = part_of(run.rows[0]);
        let segment = &self.parts[part].segment;
        let entries = self.dictionary_entries(part, column)?;
        let mut rows = run.rows;
        while let [first, ..] = *rows {
            // Only rows that follow closely are worth reading with the first.
            let near = rows
                .iter()
                .take(SHORT_RUN)
                .take_while(|&&row| row.abs_diff(first) < NEAR_ROWS)
                .last();
            let wanted = position_of(first)..position_of(first.max(*near.unwrap_or(&first))) + 1;
            let values = self.values(part, column, wanted)?;
            let inside = match values.rows.len() == segment.rows() {
                true => rows.len(),
                false if run.is_adjacent => rows.len().min(values.rows.end - position_of(first)),
                false => {
                    rows.iter().take_while(|&&row| values.rows.contains(&position_of(row))).count()
                }
            };
            let some = Run { rows: &rows[..inside], is_adjacent: run.is_adjacent };
            values.gather(&segment.column(column).encoding, entries.as_deref(), &some, out);
            rows = &rows[inside..];
        }
        Ok(())
    }

    /// Returns each part's values in one piece, if all the parts that `rows` are in have them so. Those of any other part
    /// are arbitrary.
    fn wholes(&self, column: usize, rows: &[Address]) -> Option<Vec<Pinned<'_>>> {
        let wholes = || self.stored(column).map(Column::whole);
        wholes().collect::<Option<_>>().or_else(|| {
            let wholes: Vec<_> = wholes().collect();
            rows.iter().all(|&row| wholes[part_of(row)].is_some()).then_some(())?;
            let any = || self.column_at(*rows.first()?, column).whole();
            wholes.into_iter().map(|whole| whole.or_else(any)).collect()
        })
    }

    /// Applies `map` to each row's part, values and index in them. It visits the rows in the order of their addresses, so
    /// that no block is read twice however little stays cached.
    fn map_by_block<T: Clone + Default>(
        &self,
        column: usize,
        rows: &[Address],
        map: impl Fn(usize, &Values, usize) -> T,
    ) -> Result<Vec<T>> {
        let mut order: Vec<(Address, usize)> = rows.iter().copied().zip(0..).collect();
        order.sort_unstable_by_key(|&(row, _)| row);
        if self.file.as_ref().is_some_and(|file| file.is_cold()) {
            let alone = |&(row, _): &(Address, usize)| {
                self.will_need(part_of(row), column, position_of(row)..position_of(row) + 1)
            };
            let block_of =
                |&(row, _): &(Address, usize)| row / crate::limits::BLOCK_ROWS as Address;
            order
                .chunk_by(|a, b| block_of(a) == block_of(b))
                .for_each(|in_block| alone(&in_block[0]));
        }
        let can_hold = self.can_hold(std::iter::once(column));
        let mut mapped = vec![T::default(); rows.len()];
        for mut order in order.chunk_by(|a, b| part_of(a.0) == part_of(b.0)) {
            let part = part_of(order[0].0);
            if let Some(stored) =
                self.parts[part].segment.column(column).stored().filter(|_| can_hold)
            {
                stored.read_whole_if_popular().map_err(|error| self.unreadable(column, error))?;
            }
            while let [(first, _), ..] = *order {
                let values =
                    self.values(part, column, position_of(first)..position_of(first) + 1)?;
                let (inside, later) = order.split_at(
                    order.partition_point(|&(row, _)| position_of(row) < values.rows.end),
                );
                for &(row, place) in inside {
                    mapped[place] = map(part, &values, position_of(row) - values.rows.start);
                }
                order = later;
            }
        }
        Ok(mapped)
    }

    /// Applies `map` to each row's part and code.
    #[inline]
    fn map_codes<T: Clone + Default>(
        &self,
        column: usize,
        rows: &[Address],
        map: impl Fn(usize, u128) -> T,
    ) -> Result<Vec<T>> {
        match self.wholes(column, rows) {
            Some(wholes) => Ok(map_prefetching(
                &wholes.iter().map(|whole| &**whole).collect::<Vec<_>>(),
                rows,
                map,
            )),
            None => {
                self.map_by_block(column, rows, |part, values, at| map(part, values.codes.get(at)))
            }
        }
    }
    fn stored(&self, column: usize) -> impl Iterator<Item = &Column> {
        self.parts.iter().map(move |part| part.segment.column(column))
    }

    /// Prepares to read one or more columns at these addresses.
    pub fn pick<'a>(&'a self, rows: &'a [Address]) -> Picked<'a> {
        // The row-by-row path starts by visiting every part, which does not pay if there are far fewer rows than parts.
        let most =
            if 4 * rows.len() < self.parts.len() { rows.len() } else { 1 + rows.len() / SHORT_RUN };
        let runs: Vec<Run> = runs_of(rows).take(most + 1).collect();
        Picked { table: self, rows, runs: (runs.len() <= most).then_some(runs) }
    }

    /// Decodes the column's values at these addresses.
    pub fn gather(&self, column: usize, rows: &[Address]) -> Result<Vector> {
        self.pick(rows).column(column)
    }

    /// Splits `rows` into batches that stay within the batch limits when the given columns are read.
    pub fn batches<'a>(
        &self,
        columns: impl Iterator<Item = usize> + Clone,
        rows: &'a [Address],
    ) -> impl Iterator<Item = &'a [Address]> {
        let bytes_of = move |some| {
            let picked = self.pick(&rows[some]);
            columns.clone().map(|column| picked.flat_bytes(column)).sum()
        };
        batches(rows.len(), bytes_of).map(|some| &rows[some])
    }

    /// Decodes every column at these addresses.
    pub(crate) fn rows_at(&self, rows: &[Address]) -> Result<Chunk> {
        let picked = self.pick(rows);
        let columns = (0..self.fields.len()).map(|column| picked.column(column));
        Ok(Chunk { rows: rows.len(), columns: columns.collect::<Result<_>>()? })
    }

    /// Decodes a column row by row. Returns `None` for strings, unless every part uses the same dictionary.
    fn gather_scattered(&self, column: usize, rows: &[Address]) -> Result<Option<Data>> {
        let Some(first) = self.stored(column).next() else { return Ok(None) };
        Ok(Some(match (&first.encoding, self.fields[column].ty.physical()) {
            (Encoding::Numbers(_), Physical::Int) => {
                Data::Int(self.map_ordinals(column, rows, |o| o as i64)?)
            }
            (Encoding::Numbers(_), Physical::Wide) => {
                Data::Wide(self.map_ordinals(column, rows, |o| o)?)
            }
            (&Encoding::Numbers(Coding { domain, .. }), _) => {
                Data::Float(self.map_ordinals(column, rows, |o| domain.float_value(o as i64))?)
            }
            (Encoding::Dictionary(dictionary), _) => {
                let is_shared = |other: &Column| matches!(&other.encoding, Encoding::Dictionary(own) if Arc::ptr_eq(own, dictionary));
                if !self.stored(column).all(is_shared) {
                    return Ok(None);
                }
                let entries =
                    self.dictionary_entries(0, column)?.expect("it has a dictionary").into_owned();
                Data::Bytes(Strings::Coded {
                    entries,
                    codes: self.map_codes(column, rows, |_, code| code as u16)?,
                })
            }
            (Encoding::Text { .. }, _) => return Ok(None),
        }))
    }

    /// Applies `map` to the ordinal of a numeric column at each address. For a NULL, `map` gets an arbitrary ordinal.
    #[inline]
    pub fn map_ordinals<T: Clone + Default>(
        &self,
        column: usize,
        rows: &[Address],
        map: impl Fn(i128) -> T,
    ) -> Result<Vec<T>> {
        let codings = self.stored(column).map(|stored| match &stored.encoding {
            Encoding::Numbers(coding) => coding,
            _ => unreachable!("strings have no ordinals"),
        });
        let codings: Vec<&Coding> = codings.collect();
        self.map_codes(column, rows, |part, code| map(codings[part].ordinal(code)))
    }

    /// Returns whether the column is NULL at each address, or `None` if the whole column has no NULLs.
    pub fn nulls_at(&self, column: usize, rows: &[Address]) -> Result<Option<Vec<bool>>> {
        if !self.has_nulls(column) {
            return Ok(None);
        }
        Ok(Some(match self.wholes(column, rows) {
            Some(wholes) => {
                rows.iter().map(|&row| wholes[part_of(row)].is_null(position_of(row))).collect()
            }
            None => self.map_by_block(column, rows, |_, values, at| values.is_null(at))?,
        }))
    }
}
