//! Rebuilds a snapshot by replaying the changes in a database file, in order.
//!
//! This is the reader for what `changes` writes. A file can pass its checksums and still make no sense, so every count
//! and index is checked, and a bad one is reported as damage.

use super::changes::{
    DEFINE, DELETE, DROP, ROLES, SAMPLES, SEGMENTS, TABLES_CREATED, TAIL, TYPES, VIEWS,
};
use super::wire::{In, damaged};
use crate::limits::{DECIMAL_DIGITS, TAIL_ROWS};
use crate::{
    Address, Chunk, DataType, DeclaredIndex, Field, IndexKey, Part, Physical, Result, Runner,
    SampleDefinition, SampleSize, Scalar, Segment, Snapshot, Table, View, address, position_of,
};
use std::collections::BTreeMap;
use std::sync::Arc;

/// A table during replay. Its tail is kept as plain rows, so that it is encoded once at the end and not at every
/// commit.
struct Rebuilt {
    sealed: Table,
    tail: Chunk,
    dead_in_tail: Vec<usize>,
}

#[derive(Default)]
pub struct Replay {
    /// The tables by id, which is also the order in which they were created.
    tables: BTreeMap<u64, Rebuilt>,
    /// Everything in the snapshot other than its tables.
    rest: Snapshot,
}

impl Replay {
    /// Applies the next change.
    pub async fn step(&mut self, input: &mut In<'_>, runner: &impl Runner) -> Result<()> {
        match input.number()? {
            VIEWS => {
                self.rest.views = Default::default();
                input.list(read_view)?.into_iter().for_each(|view| self.rest.put_view(view));
            }
            TABLES_CREATED => self.rest.tables_created = input.below(usize::MAX / 2)? as u64,
            DROP => _ = self.tables.remove(&input.number()?),
            DEFINE => self.define(read_definition(input)?)?,
            change => {
                let table = self.tables.get_mut(&input.number()?);
                let table = table.ok_or_else(|| damaged("a change names no table"))?;
                match change {
                    SEGMENTS => table.replace_segments(input, runner).await?,
                    SAMPLES => table.sealed.samples = input.list(read_sample)?,
                    TAIL => table.extend_tail(input)?,
                    DELETE => table.delete(input, runner)?,
                    _ => return Err(damaged("a change is of no known kind")),
                }
            }
        }
        Ok(())
    }

    fn define(&mut self, table: Table) -> Result<()> {
        match self.tables.get_mut(&table.id) {
            Some(known) if known.sealed.fields() == table.fields() => {
                known.sealed.declared_indexes = table.declared_indexes;
            }
            Some(_) => return Err(damaged("a table's columns change")),
            None => {
                let tail = Chunk::empty(table.fields());
                self.tables
                    .insert(table.id, Rebuilt { sealed: table, tail, dead_in_tail: Vec::new() });
            }
        }
        Ok(())
    }

    /// Encodes each table's tail, and returns the snapshot that the changes have built.
    pub async fn finish(mut self, runner: &impl Runner) -> Result<Snapshot> {
        for Rebuilt { sealed, tail, dead_in_tail } in self.tables.into_values() {
            let dead: Vec<Address> =
                dead_in_tail.iter().map(|&at| address(sealed.parts.len(), at)).collect();
            let mut table = sealed.insert(tail, runner).await?;
            table.delete(&dead, runner.memory())?;
            self.rest.put(table);
        }
        Ok(self.rest)
    }
}

impl Rebuilt {
    async fn replace_segments(&mut self, input: &mut In<'_>, runner: &impl Runner) -> Result<()> {
        let mut parts: Vec<Part> = Vec::new();
        for _ in 0..input.below(input.most)? {
            let part = match input.below(self.sealed.parts.len() + 1)?.checked_sub(1) {
                Some(place) => self.sealed.parts[place].clone(),
                None => {
                    let previous = parts.last().map(|part| &*part.segment);
                    let segment =
                        Segment::read(self.sealed.fields(), previous, input, runner).await?;
                    Part { segment: Arc::new(segment), deleted: None }
                }
            };
            parts.push(part);
        }
        self.sealed.parts = parts;
        Ok(())
    }

    fn extend_tail(&mut self, input: &mut In) -> Result<()> {
        if !input.flag()? {
            self.tail = Chunk::empty(self.sealed.fields());
            self.dead_in_tail = Vec::new();
        }
        let rows = input.below(TAIL_ROWS - self.tail.rows)?;
        for values in &mut self.tail.columns {
            for _ in 0..rows {
                let value = match values.physical() {
                    _ if input.flag()? => Scalar::Null,
                    Physical::Int => Scalar::Int(i64::from_le_bytes(input.array()?)),
                    Physical::Wide => Scalar::Wide(i128::from_le_bytes(input.array()?)),
                    Physical::Float => Scalar::Float(f64::from_le_bytes(input.array()?)),
                    Physical::Bytes => Scalar::Bytes(input.string()?.into()),
                };
                values.push(&value);
            }
        }
        self.tail.rows += rows;
        Ok(())
    }

    fn delete(&mut self, input: &mut In, runner: &impl Runner) -> Result<()> {
        let part = input.below(self.sealed.parts.len() + 1)?;
        let sealed = self.sealed.parts.get(part).map(|part| part.segment.rows());
        let rows = sealed.unwrap_or(self.tail.rows);
        let mut dead = Vec::new();
        for _ in 0..input.below(rows.div_ceil(64) + 1)? {
            let first = 64 * input.below(rows.div_ceil(64))?;
            let word = input.number()?;
            if first + (u64::BITS - word.leading_zeros()) as usize > rows {
                return Err(damaged("a deleted row does not exist"));
            }
            dead.extend(
                (0..64).filter(|bit| word >> bit & 1 == 1).map(|bit| address(part, first + bit)),
            );
        }
        if sealed.is_some() {
            return self.sealed.delete(&dead, runner.memory());
        }
        self.dead_in_tail.extend(dead.into_iter().map(position_of));
        Ok(())
    }
}

fn read_view(input: &mut In) -> Result<View> {
    Ok(View { name: input.text()?, columns: input.list(In::text)?, query: input.text()? })
}

fn read_share(input: &mut In) -> Result<f64> {
    let share =
        Some(f64::from_le_bytes(input.array()?)).filter(|share| (0.0..=1.0).contains(share));
    share.ok_or_else(|| damaged("a share is out of range"))
}

fn read_sample(input: &mut In) -> Result<Arc<SampleDefinition>> {
    Ok(Arc::new(SampleDefinition {
        name: input.text()?,
        size: match input.flag()? {
            true => SampleSize::Share(read_share(input)?),
            false => SampleSize::Rows(input.number()?),
        },
        delta: read_share(input)?,
        gamma: input.list(read_share)?.pop(),
        queries: input.list(In::text)?,
        compiled: Default::default(),
    }))
}

fn read_field(input: &mut In) -> Result<Field> {
    let name = input.text()?;
    let ty = match TYPES[input.below(TYPES.len())?] {
        DataType::Decimal { .. } => {
            let precision = input.below(usize::from(DECIMAL_DIGITS) + 1)?;
            DataType::Decimal {
                precision: precision as u8,
                scale: input.below(precision + 1)? as u8,
            }
        }
        ty => ty,
    };
    Ok(Field { name, ty })
}

fn read_definition(input: &mut In) -> Result<Table> {
    let mut table = Table::new(input.number()?, input.text()?, input.list(read_field)?);
    let width = table.fields().len();
    table.not_null = input.list(|input| input.below(width))?;
    table.declared_indexes = input.list(|input| {
        let name = input.text()?;
        let role = ROLES[input.below(ROLES.len())?];
        let nulls_match = input.flag()?;
        let columns = input.list(|input| input.below(width))?;
        Ok(DeclaredIndex { name, key: IndexKey { columns, nulls_match }, role })
    })?;
    Ok(table)
}
