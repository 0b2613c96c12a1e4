//! Loads JSON Lines files, in which each line is an object and each key becomes a column.
//!
//! A file is read twice, both times in parallel blocks. The first pass collects the keys and infers
//! their types, and the second converts the values. Nested objects and arrays are kept as text.

mod encode;
mod object;

pub use encode::encoder;

use crate::blocks::{Block, Blocks};
use crate::detect::{EVERY_CANDIDATE, NUMBERS, fitting_among, narrowest_among};
use crate::file::unique_names;
use crate::input::Input;
use crate::limits::{CSV_BLOCK_BYTES, MAX_JSON_COLUMNS};
use crate::pieces::{PieceStream, concatenated, for_each};
use crate::{Destination, Loaded};
use ballparkdb_catalog::limits::BATCH_BYTES;
use ballparkdb_catalog::{
    Chunk, DataType, Field, Result, Runner, Scalar, Warning, error, same_name, text,
};
use object::{Kind, Member, for_each_object};
use std::collections::HashMap;
use std::sync::Arc;

/// Whether the first line is a JSON object with a key, which identifies a file as JSON Lines.
pub fn starts_with_object(input: &Input) -> Result<bool> {
    let mut blocks = Blocks::open(input, None)?;
    let line = blocks.sample()?.trim_ascii_start().split(|&byte| byte == b'\n').next();
    let line = str::from_utf8(line.unwrap_or_default());
    Ok(line.is_ok_and(|line| object::members(line).is_ok_and(|members| !members.is_empty())))
}

/// The result of the first pass: which keys occur, and which types their values fit.
#[derive(Default)]
struct Survey {
    /// The keys in order of first appearance. Each has the bits of the candidate types that fit its
    /// values, or `None` if all its values so far are null.
    keys: Vec<(String, Option<u8>)>,
    /// The index of each key in `keys`.
    places: HashMap<String, usize>,
}

impl Survey {
    /// The candidate types of `key`, which is added if it is new.
    fn fitting(&mut self, key: &str) -> Result<&mut Option<u8>> {
        if let Some(&place) = self.places.get(key) {
            return Ok(&mut self.keys[place].1);
        }
        if self.keys.len() == MAX_JSON_COLUMNS {
            return Err(error!(
                Limit,
                "the JSON objects have over {MAX_JSON_COLUMNS} different keys, which is the limit \
                 on columns; nest keys that are data under one key"
            ));
        }
        self.places.insert(key.into(), self.keys.len());
        Ok(&mut self.keys.push_mut((key.into(), None)).1)
    }

    fn of(block: &Block) -> Result<Self> {
        const BOOLEAN: u8 = 1;
        let mut survey = Self::default();
        for_each_object(block, |members, _| {
            for Member { key, kind, text } in members {
                let fitting = survey.fitting(&key)?;
                // A JSON string is never inferred to be a number or a boolean, whatever it holds.
                let allowed = match kind {
                    Kind::Null => continue,
                    Kind::Plain => BOOLEAN | NUMBERS,
                    Kind::String => !(BOOLEAN | NUMBERS),
                    Kind::Nested => 0,
                };
                let open = fitting.unwrap_or(EVERY_CANDIDATE) & allowed;
                *fitting = Some(fitting_among(open, text.as_bytes()));
            }
            Ok(())
        })?;
        Ok(survey)
    }

    fn add(&mut self, later: Self) -> Result<()> {
        for (key, more) in later.keys {
            let fitting = self.fitting(&key)?;
            *fitting = fitting.iter().chain(&more).copied().reduce(|a, b| a & b);
        }
        Ok(())
    }
}

/// The table's columns, and the index of the column that each key fills.
struct Columns {
    fields: Vec<Field>,
    places: HashMap<String, usize>,
}

impl Columns {
    fn decode(&self, block: &Block) -> Result<Chunk> {
        let mut chunk = Chunk::empty(&self.fields);
        for_each_object(block, |members, offset| {
            for Member { key, kind, text } in members {
                let Some(&place) = self.places.get(&*key) else { continue };
                let values = &mut chunk.columns[place];
                let ty = self.fields[place].ty;
                let bad =
                    |problem: String| block.error(offset, format_args!(", key {key:?}: {problem}"));
                match kind {
                    _ if values.len() > chunk.rows => {
                        return Err(bad("it appears twice in one object; remove one".into()));
                    }
                    Kind::Null => values.push(&Scalar::Null),
                    _ if ty == DataType::Varchar => values.push_bytes(text.as_bytes()),
                    _ => values.push(&text::parse(text.as_bytes(), ty).ok_or_else(|| {
                        bad(format!("cannot read {} as {ty}", text::quoted(text.as_bytes())))
                    })?),
                }
            }
            chunk.rows += 1;
            let missing = chunk.columns.iter_mut().filter(|values| values.len() < chunk.rows);
            missing.for_each(|values| values.push_null());
            Ok(())
        })?;
        Ok(chunk)
    }
}

fn split<T: 'static>(
    inputs: &[Input],
    block_bytes: usize,
    work: impl Fn(&Block) -> Result<T> + Clone + Send + Sync + 'static,
) -> PieceStream<T> {
    let end_of_last_line = |text: &[u8]| memchr::memrchr(b'\n', text).map(|at| at + 1);
    concatenated(inputs.to_vec(), move |input| {
        Ok(Blocks::open(&input, None)?.of_size(block_bytes).split(end_of_last_line, work.clone()))
    })
}

/// Loads the files as one table. If the table exists, keys are matched to its columns by name, and
/// other keys are skipped with a warning.
pub async fn load(
    inputs: &[Input],
    destination: &impl Destination,
    runner: &impl Runner,
) -> Result<Loaded> {
    let mut survey = Survey::default();
    let mut warnings = Vec::new();
    for_each(split(inputs, CSV_BLOCK_BYTES, Survey::of), runner, |later| survey.add(later)).await?;
    let Survey { keys, mut places } = survey;
    let fields: Vec<Field> = match destination.fields() {
        None if keys.is_empty() => {
            return Err(inputs[0]
                .error("none of its lines has an object with a key, so there are no columns"));
        }
        None => {
            let types = keys.iter().map(|(_, fitting)| narrowest_among(fitting.unwrap_or(0)));
            let names = unique_names(keys.iter().map(|(key, _)| key.clone()));
            names.into_iter().zip(types).map(|(name, ty)| Field::new(name, ty)).collect()
        }
        Some(fields) => {
            places.clear();
            for (key, _) in &keys {
                if let Some(place) = fields.iter().position(|field| same_name(&field.name, key)) {
                    places.insert(key.clone(), place);
                    continue;
                }
                let message = format!(
                    "{}: the key {key:?} names no column, and was left out",
                    inputs[0].path
                );
                warnings.push(Warning { code: "column_left_out", message });
            }
            if places.is_empty() && !keys.is_empty() {
                return Err(inputs[0].error("none of its keys names a column of the table"));
            }
            fields.to_vec()
        }
    };
    let columns = Arc::new(Columns { fields: fields.clone(), places });
    // Even the three-byte line `{}` yields a value in every column, and a value can take 17 bytes.
    // A block can therefore grow about sixfold for each column when it is decoded.
    let block_bytes = CSV_BLOCK_BYTES.min(BATCH_BYTES / 6 / fields.len());
    let piece_stream = split(inputs, block_bytes, move |block| columns.decode(block));
    Ok(Loaded { warnings, ..crate::load::load(piece_stream, &fields, destination, runner).await? })
}
