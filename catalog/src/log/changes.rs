//! Serialises a commit as the difference between two snapshots.
//!
//! Segments are immutable, so the difference is found by comparing their ids, without reading their rows. A commit
//! holds only new segments, rows added to a tail, newly deleted rows and changed definitions. `replay` reads these
//! changes back, and docs/durability.md describes each kind.

use super::wire::Out;
use crate::{
    Address, Chunk, Data, DataType, IndexRole, Part, SampleSize, Snapshot, Table, address,
};
use std::collections::HashMap;
use std::io;
use std::sync::Arc;

// The tags for the kinds of change. Every tag but `VIEWS` and `TABLES_CREATED` is followed by a table's id.
pub const DROP: u64 = 1;
pub const DEFINE: u64 = 2;
pub const SEGMENTS: u64 = 3;
pub const TAIL: u64 = 4;
pub const DELETE: u64 = 5;
pub const VIEWS: u64 = 6;
pub const TABLES_CREATED: u64 = 7;
pub const SAMPLES: u64 = 8;

/// A type is stored as its index in this list. Every decimal type has index 0, followed by its precision and scale.
pub const TYPES: [DataType; 16] = {
    use DataType::*;
    let decimal = Decimal { precision: 0, scale: 0 };
    [
        decimal, Null, Boolean, TinyInt, SmallInt, Integer, BigInt, HugeInt, Float, Double,
        Varchar, Blob, Date, Time, Timestamp, Interval,
    ]
};
/// An index's role is stored as its position in this list.
pub const ROLES: [IndexRole; 3] = [IndexRole::Plain, IndexRole::Unique, IndexRole::PrimaryKey];

/// Writes the changes that turn `old` into `new`. It writes nothing if they differ only in what is not stored.
pub fn write_changes(old: &Snapshot, new: &Snapshot, out: &mut Out) -> io::Result<()> {
    let mut dropped = Vec::new();
    let mut written = Vec::new();
    for (before, after) in new.changed_tables(old) {
        // A replaced table has the old name but a new id, and is written as a drop followed by a creation.
        let earlier = before.filter(|before| after.is_some_and(|after| after.id == before.id));
        dropped.extend(before.filter(|_| earlier.is_none()));
        written.extend(after.map(|after| (earlier, after)));
    }
    dropped.into_iter().try_for_each(|table| begin(DROP, table, out))?;
    written.sort_by_key(|(_, table)| table.id);
    for (earlier, table) in written {
        write_table(earlier.map(|earlier| &**earlier), table, out)?;
    }
    if new.views.changes_since(&old.views).next().is_some() {
        out.number(VIEWS)?;
        out.list(&new.views.values().collect::<Vec<_>>(), |out, view| {
            out.string(&view.name)?;
            out.list(&view.columns, |out, column| out.string(column))?;
            out.string(&view.query)
        })?;
    }
    if old.tables_created != new.tables_created {
        out.number(TABLES_CREATED)?;
        out.number(new.tables_created)?;
    }
    Ok(())
}

fn begin(change: u64, table: &Table, out: &mut Out) -> io::Result<()> {
    out.number(change)?;
    out.number(table.id)
}

/// Writes the changes to one table. `old` is `None` if the table is new.
fn write_table(old: Option<&Table>, new: &Table, out: &mut Out) -> io::Result<()> {
    if old.is_none_or(|old| old.declared_indexes != new.declared_indexes) {
        write_definition(new, out)?;
    }
    let samples = old.map_or(&[][..], |old| &old.samples);
    if !samples.iter().map(Arc::as_ptr).eq(new.samples.iter().map(Arc::as_ptr)) {
        write_samples(new, out)?;
    }
    let before = old.map_or(&[][..], Table::parts);
    let places: HashMap<u64, usize> =
        before.iter().map(|part| part.segment.lineage()).zip(0..).collect();
    let earlier: Vec<Option<usize>> =
        new.parts().iter().map(|part| places.get(&part.segment.lineage()).copied()).collect();
    let sealed = |parts: &[Part]| parts.iter().filter(|part| !part.segment.is_tail()).count();
    let count = sealed(new.parts());
    if !earlier[..count].iter().copied().eq((0..sealed(before)).map(Some)) {
        write_segments(new, &earlier[..count], out)?;
    }

    // `kept` is the number of the tail's rows that the file already has. It is zero if the old tail is gone.
    let kept =
        earlier.get(count).copied().flatten().map_or(0, |place| before[place].segment.rows());
    let rows = new.tail().map_or(0, |tail| tail.rows());
    if rows > kept || (kept == 0 && before.len() > sealed(before)) {
        begin(TAIL, new, out)?;
        out.number((kept > 0).into())?;
        let added: Vec<Address> = (kept..rows).map(|position| address(count, position)).collect();
        write_rows(&new.rows_at(&added), out)?;
    }

    for (index, (part, earlier)) in new.parts().iter().zip(earlier).enumerate() {
        let known = earlier.and_then(|place| before[place].deleted.as_ref());
        let is_new = |deleted: &&Arc<_>| known.is_none_or(|known| !Arc::ptr_eq(known, deleted));
        let Some(deleted) = part.deleted.as_ref().filter(is_new) else { continue };
        let known =
            known.map_or(&[][..], |known| known.words()).iter().chain(std::iter::repeat(&0));
        let words = deleted.words().iter().zip(known).map(|(word, known)| word & !known);
        let words: Vec<(usize, u64)> = words.enumerate().filter(|(_, word)| *word != 0).collect();
        if !words.is_empty() {
            begin(DELETE, new, out)?;
            out.count(index)?;
            out.list(&words, |out, &(place, word)| {
                out.count(place).and_then(|()| out.number(word))
            })?;
        }
    }
    Ok(())
}

fn write_definition(table: &Table, out: &mut Out) -> io::Result<()> {
    begin(DEFINE, table, out)?;
    out.string(table.name())?;
    out.list(table.fields(), |out, field| {
        out.string(&field.name)?;
        match field.ty {
            DataType::Decimal { precision, scale } => out.raw(&[0, precision, scale]),
            ty => out.count(TYPES.iter().position(|&known| known == ty).expect("all are listed")),
        }
    })?;
    out.list(&table.not_null, |out, &column| out.count(column))?;
    out.list(&table.declared_indexes, |out, index| {
        out.string(&index.name)?;
        out.count(ROLES.iter().position(|&role| role == index.role).expect("all are listed"))?;
        out.number(index.key.nulls_match.into())?;
        out.list(&index.key.columns, |out, &column| out.count(column))
    })
}

fn write_samples(table: &Table, out: &mut Out) -> io::Result<()> {
    begin(SAMPLES, table, out)?;
    out.list(&table.samples, |out, sample| {
        out.string(&sample.name)?;
        out.number(matches!(sample.size, SampleSize::Share(_)).into())?;
        match sample.size {
            SampleSize::Rows(rows) => out.number(rows)?,
            SampleSize::Share(share) => out.raw(&share.to_le_bytes())?,
        }
        out.raw(&sample.delta.to_le_bytes())?;
        out.list(sample.gamma.as_slice(), |out, gamma| out.raw(&gamma.to_le_bytes()))?;
        out.list(&sample.queries, |out, query| out.string(query))
    })
}

/// Writes the table's list of sealed segments. A segment that the previous version had is written as its index there
/// plus one. A new segment is written as zero, followed by its contents.
fn write_segments(table: &Table, earlier: &[Option<usize>], out: &mut Out) -> io::Result<()> {
    begin(SEGMENTS, table, out)?;
    out.count(earlier.len())?;
    let mut previous = None;
    for (Part { segment, .. }, earlier) in table.parts().iter().zip(earlier) {
        out.count(earlier.map_or(0, |place| place + 1))?;
        if earlier.is_none() {
            segment.write(previous, out)?;
        }
        previous = Some(segment);
    }
    Ok(())
}

/// Writes rows for a tail, column by column. Each value is a NULL flag followed, unless it is NULL, by its bytes.
fn write_rows(chunk: &Chunk, out: &mut Out) -> io::Result<()> {
    out.count(chunk.rows)?;
    for values in &chunk.columns {
        for row in 0..chunk.rows {
            out.number(values.is_null(row).into())?;
            match &values.data {
                _ if values.is_null(row) => {}
                Data::Int(values) => out.raw(&values[row].to_le_bytes())?,
                Data::Wide(values) => out.raw(&values[row].to_le_bytes())?,
                Data::Float(values) => out.raw(&values[row].to_le_bytes())?,
                Data::Bytes(values) => out.string(values.get(row))?,
            }
        }
    }
    Ok(())
}
