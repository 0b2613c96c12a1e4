//! Encodes one column of a new segment, in two passes.
//!
//! [`Layout::survey`] reads the values to choose an encoding and a code width, and to compute the zone map. Once the
//! segment has allocated buffers for all its columns, [`Layout::write`] stores each row at its shuffled position. Where
//! it can, a column reuses the base or the dictionary of the previous segment, so that a query can translate its filter
//! into codes once for both.

use super::coding::{MOST_PLACES, has_places, scaled};
use super::dictionary::DictionaryBuilder;
use super::{
    Bitmap, Buffer, Codes, Coding, Column, Dictionary, Domain, Encoding, Extent, Scale, Summary,
    Values,
};
use crate::limits::BATCH_ROWS;
use crate::{Chunk, Data, DataType, Result, Runner, Strings, Vector};
use std::sync::Arc;

/// One column of the rows to encode, in load order.
#[derive(Clone)]
pub struct Input {
    pub chunks: Arc<Vec<Chunk>>,
    pub column: usize,
    pub rows: usize,
}

impl Input {
    fn vector(&self, chunk: usize) -> &Vector {
        &self.chunks[chunk].columns[self.column]
    }
}

/// The encoding that the previous segment used for this column, which the new segment tries to reuse.
pub enum Precedent {
    None,
    Numbers {
        coding: Coding,
        width: usize,
    },
    Dictionary(Arc<Dictionary>),
    /// The new segment is a tail. It is encoded again at every insert, so building a dictionary is not worth the time.
    Tail,
}

impl Precedent {
    pub fn of(column: &Column) -> Self {
        match &column.encoding {
            &Encoding::Numbers(coding) => Self::Numbers { coding, width: column.width() },
            Encoding::Dictionary(dictionary) => Self::Dictionary(Arc::clone(dictionary)),
            Encoding::Text { .. } => Self::None,
        }
    }
}

/// The encoding that a survey chose. For a dictionary it includes the rows' codes, in load order.
enum Form {
    Numbers(Coding),
    Dictionary { dictionary: Arc<Dictionary>, codes: Vec<u16> },
    Text { bytes: usize },
}

/// The plan for storing one column: its rows, encoding, code width and zone map.
pub struct Layout {
    input: Input,
    form: Form,
    width: usize,
    summary: Summary,
}

/// Evaluates `$body` with `$ordinals` bound to an iterator over the vector's ordinals.
macro_rules! with_ordinals {
    ($vector:expr, $domain:expr, $ordinals:ident => $body:expr) => {
        match &$vector.data {
            Data::Int(values) => {
                let $ordinals = values.iter().copied();
                $body
            }
            Data::Wide(values) => {
                let $ordinals = values.iter().copied();
                $body
            }
            Data::Float(values) => {
                let $ordinals = values.iter().map(|&value| $domain.float_ordinal(value));
                $body
            }
            Data::Bytes(_) => unreachable!("strings have no ordinals"),
        }
    };
}

/// Extends a `(min, max)` range so that it includes `value`.
fn widened<T: Ord + Copy>(range: Option<(T, T)>, value: T) -> Option<(T, T)> {
    Some(range.map_or((value, value), |(min, max)| (min.min(value), max.max(value))))
}

/// The least and greatest of a vector's values that are not NULL.
fn range_of<T: Ord + Copy>(vector: &Vector, values: impl Iterator<Item = T>) -> Option<(T, T)> {
    match &vector.nulls {
        None => values.fold(None, widened),
        Some(nulls) => {
            values.zip(nulls).filter(|(_, null)| !**null).map(|x| x.0).fold(None, widened)
        }
    }
}

fn wide(ordinal: impl Into<i128>) -> i128 {
    ordinal.into()
}

fn text_extent(range: Option<(&[u8], &[u8])>) -> Extent {
    range.map_or(Extent::AllNull, |(min, max)| Extent::Text { min: min.into(), max: max.into() })
}

impl Layout {
    /// Reads the input once or more to choose its encoding and compute its zone map.
    pub async fn survey(
        input: Input,
        ty: DataType,
        precedent: Precedent,
        runner: impl Runner,
    ) -> Result<Self> {
        let (form, width, extent) = match Domain::of(ty) {
            Some(domain) => survey_numbers(&input, domain, precedent, &runner).await?,
            None => survey_strings(&input, precedent, &runner).await?,
        };
        let nulls = (0..input.chunks.len()).filter_map(|chunk| input.vector(chunk).nulls.as_ref());
        let null_count = nulls.map(|nulls| nulls.iter().filter(|&&null| null).count()).sum();
        Ok(Self { input, form, width, summary: Summary { null_count, extent } })
    }

    /// Returns the sizes in bytes of the three buffers that the column needs: for codes, for text and for NULL bits.
    pub fn sizes(&self) -> [usize; 3] {
        let rows = self.input.rows;
        let nulls = if self.summary.null_count > 0 { Bitmap::bytes_for(rows) } else { 0 };
        match self.form {
            Form::Text { bytes } => [(rows + 1) * self.width, bytes, nulls],
            _ => [rows * self.width, 0, nulls],
        }
    }

    /// Encodes the column into buffers of [`Self::sizes`]. Row `i` of the input is stored at `positions[i]`.
    pub async fn write(
        self,
        [codes, mut text, nulls]: [Buffer; 3],
        positions: Arc<Vec<u32>>,
        runner: impl Runner,
    ) -> Result<Column> {
        let Self { input, form, width, summary } = self;
        let mut codes = Codes::over(codes, width);
        let mut nulls = (summary.null_count > 0).then(|| Bitmap::over(nulls));
        let mut done = 0;
        for chunk in 0..input.chunks.len() {
            runner.pause().await?;
            let vector = input.vector(chunk);
            let places = positions[done..done + vector.len()].iter().map(|&place| place as usize);
            if let (Some(bits), Some(flags)) = (&mut nulls, &vector.nulls) {
                places.clone().zip(flags).filter(|(_, null)| **null).for_each(|x| bits.set(x.0));
            }
            match &form {
                &Form::Numbers(coding) => with_ordinals!(vector, coding.domain, ordinals => {
                    codes.scatter(places.zip(ordinals.map(move |ordinal| coding.code(wide(ordinal)))));
                }),
                Form::Dictionary { codes: all, .. } => {
                    codes.scatter(places.zip(all[done..].iter().map(|&code| code.into())));
                }
                Form::Text { .. } => {
                    let lengths = vector.strings().iter().map(|string| string.len() as u128);
                    codes.scatter(places.map(|place| place + 1).zip(lengths));
                }
            }
            done += vector.len();
        }
        let encoding = match form {
            Form::Numbers(coding) => Encoding::Numbers(coding),
            Form::Dictionary { dictionary, .. } => Encoding::Dictionary(dictionary),
            Form::Text { bytes } => {
                let longest =
                    write_text(&input, &positions, &mut codes, &mut text, &runner).await?;
                Encoding::Text { longest, bytes }
            }
        };
        Ok(Column::new(encoding, summary, Values { rows: 0..input.rows, codes, text, nulls }))
    }
}

/// Chooses the coding and width for numbers. The previous segment's coding is kept if the width is the same and the values
/// fit.
async fn survey_numbers(
    input: &Input,
    domain: Domain,
    precedent: Precedent,
    runner: &impl Runner,
) -> Result<(Form, usize, Extent)> {
    let mut range = None;
    for chunk in 0..input.chunks.len() {
        runner.pause().await?;
        let vector = input.vector(chunk);
        let found = with_ordinals!(vector, domain, ordinals => {
            range_of(vector, ordinals).map(|(min, max)| [wide(min), wide(max)])
        });
        range = found.into_iter().flatten().fold(range, widened);
    }
    let (min, max) = range.unwrap_or_default();
    let mut coding = Coding { domain, base: min, scale: Scale::Unit };
    let width_of = |coding: &Coding| Codes::width_for(coding.code(max));
    if width_of(&coding) > 1 && !matches!(precedent, Precedent::Tail) {
        let narrower = match domain {
            Domain::Int => survey_step(input, coding, max, runner).await?,
            Domain::Double => survey_places(input, (min, max), runner).await?,
            Domain::Wide | Domain::Single => None,
        };
        coding =
            narrower.filter(|narrower| width_of(narrower) < width_of(&coding)).unwrap_or(coding);
    }
    let width = width_of(&coding);
    if let Precedent::Numbers { coding: shared, width: same } = precedent
        && (shared.scale, same) == (coding.scale, width)
        && shared.base <= coding.base
        && shared.ordinal(shared.code(min)) == min
        && width_of(&shared) <= width
    {
        coding = shared;
    }
    let extent = range.map_or(Extent::AllNull, |(min, max)| Extent::Ordinals { min, max });
    Ok((Form::Numbers(coding), width, extent))
}

/// Returns a vector's values that are not NULL.
fn present<'a, T: Copy>(vector: &'a Vector, values: &'a [T]) -> impl Iterator<Item = T> {
    values.iter().enumerate().filter(|(row, _)| !vector.is_null(*row)).map(|(_, value)| *value)
}

/// Finds the greatest common divisor of the integers' distances from the least. It gives up as soon as that is too small
/// to narrow the codes, which for most columns is after a few rows.
async fn survey_step(
    input: &Input,
    plain: Coding,
    max: i128,
    runner: &impl Runner,
) -> Result<Option<Coding>> {
    let span = plain.code(max);
    let mut step = span as u64;
    for chunk in 0..input.chunks.len() {
        runner.pause().await?;
        let vector = input.vector(chunk);
        for value in present(vector, vector.ints()) {
            let mut rest = plain.code(value.into()) as u64 % step;
            while rest != 0 {
                rest = std::mem::replace(&mut step, rest) % rest;
                if Codes::width_for(span / u128::from(step)) == Codes::width_for(span) {
                    return Ok(None);
                }
            }
        }
    }
    Ok(Some(Coding { scale: Scale::Step(step), ..plain }))
}

/// Finds the fewest decimal places with which all the doubles can be stored, given the ordinals of the least and greatest.
async fn survey_places(
    input: &Input,
    (min, max): (i128, i128),
    runner: &impl Runner,
) -> Result<Option<Coding>> {
    let mut places = 0;
    for chunk in 0..input.chunks.len() {
        runner.pause().await?;
        let vector = input.vector(chunk);
        for value in present(vector, vector.floats()) {
            let Some(enough) = (places..=MOST_PLACES).find(|&places| has_places(value, places))
            else {
                return Ok(None);
            };
            places = enough;
        }
    }
    // A value that has fewer places also has more, unless it becomes too large, which the two ends show.
    let [least, greatest] = [min, max].map(|end| Domain::Double.float_value(end as i64));
    let coding = Coding {
        domain: Domain::Double,
        base: scaled(least, places) as i128,
        scale: Scale::Decimal(places),
    };
    Ok((has_places(least, places) && has_places(greatest, places)).then_some(coding))
}

/// Chooses the first encoding that suits the strings: the previous segment's dictionary extended, a new dictionary, or
/// plain text.
async fn survey_strings(
    input: &Input,
    precedent: Precedent,
    runner: &impl Runner,
) -> Result<(Form, usize, Extent)> {
    let bases = match precedent {
        Precedent::Tail => vec![],
        Precedent::Dictionary(shared) => vec![Some(shared), None],
        _ => vec![None],
    };
    for base in bases {
        if let Some(coded) = try_dictionary(input, base, runner).await? {
            return Ok(coded);
        }
    }
    let mut range = None;
    let mut bytes = 0;
    for chunk in 0..input.chunks.len() {
        runner.pause().await?;
        let vector = input.vector(chunk);
        bytes += vector.strings().byte_len();
        if let Some((min, max)) = range_of(vector, vector.strings().iter()) {
            range = widened(widened(range, min), max);
        }
    }
    Ok((Form::Text { bytes }, Codes::width_for(bytes as u128), text_extent(range)))
}

/// Dictionary-encodes the strings, starting from `base`. Returns `None` if they overflow the dictionary, are all NULL,
/// or repeat too seldom to gain from it.
async fn try_dictionary(
    input: &Input,
    base: Option<Arc<Dictionary>>,
    runner: &impl Runner,
) -> Result<Option<(Form, usize, Extent)>> {
    let mut builder = DictionaryBuilder::extending(base, runner.memory())?;
    let mut codes = Vec::with_capacity(input.rows);
    let mut translated = None;
    let mut translation: Vec<Option<u16>> = Vec::new();
    for chunk in 0..input.chunks.len() {
        runner.pause().await?;
        let vector = input.vector(chunk);
        // Rows that come with a dictionary of their own, as from Parquet, need one lookup for each entry that they use.
        let own_codes = match vector.strings() {
            Strings::Coded { entries, codes } if entries.count() <= input.rows => {
                if !translated.as_ref().is_some_and(|known| Arc::ptr_eq(known, entries)) {
                    translated = Some(Arc::clone(entries));
                    translation = vec![None; entries.count()];
                }
                &codes[..]
            }
            _ => &[],
        };
        for row in 0..vector.len() {
            let code = match own_codes.get(row).map(|&own| &mut translation[usize::from(own)]) {
                _ if vector.is_null(row) => Some(0),
                Some(Some(known)) => Some(*known),
                Some(unknown) => {
                    *unknown = builder.code(vector.strings().get(row))?;
                    *unknown
                }
                None => builder.code(vector.strings().get(row))?,
            };
            let Some(code) = code else { return Ok(None) };
            codes.push(code);
        }
    }
    let extent = text_extent(builder.used_entries().fold(None, widened));
    if builder.added() > input.rows / 2 || extent == Extent::AllNull {
        return Ok(None);
    }
    let dictionary = builder.finish();
    let width = Codes::width_for(dictionary.count() as u128 - 1);
    Ok(Some((Form::Dictionary { dictionary, codes }, width, extent)))
}

/// Turns the string lengths in `offsets` into running totals, and then copies each string to its offset in `text`.
/// Returns the length of the longest string.
async fn write_text(
    input: &Input,
    positions: &[u32],
    offsets: &mut Codes,
    text: &mut Buffer,
    runner: &impl Runner,
) -> Result<usize> {
    let mut total = 0;
    let mut longest = 0;
    for start in (1..=input.rows).step_by(BATCH_ROWS) {
        runner.pause().await?;
        let add = |place| {
            total += offsets.get(place);
            (place, total)
        };
        let totals: Vec<_> = (start..=input.rows).take(BATCH_ROWS).map(add).collect();
        offsets.scatter(totals.into_iter());
    }
    let mut done = 0;
    for chunk in 0..input.chunks.len() {
        runner.pause().await?;
        let strings = input.vector(chunk).strings();
        for (string, &place) in strings.iter().zip(&positions[done..]) {
            let start = offsets.get(place as usize) as usize;
            text.as_mut_slice()[start..start + string.len()].copy_from_slice(string);
            longest = string.len().max(longest);
        }
        done += strings.len();
    }
    Ok(longest)
}
