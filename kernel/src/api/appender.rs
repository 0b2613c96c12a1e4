//! Adding rows without SQL.

use super::convert::Receiver;
use crate::binder::find_table;
use crate::parser::ast::{Name, Write};
use crate::run::{Session, convert_column};
use crate::{Database, Error, ErrorKind, Params, Result, Statement, Value};
use ballparkdb_catalog::limits::{BATCH_BYTES, BATCH_ROWS};
use ballparkdb_catalog::{
    self as catalog, Chunk, DataType, Field, Reservation, Scalar, Vector, error,
};
use std::fmt;
use std::iter::Zip;
use std::slice::{Iter, IterMut};
use std::sync::Arc;

/// Gathers rows for one table. They become visible together, at [`Self::flush`].
///
/// A bad row is reported, and never holds up the good ones. Dropping it flushes too, leaving out any duplicates,
/// but cannot report a failure.
///
/// ```
/// let db = ballparkdb::Database::new();
/// db.execute("CREATE TABLE readings (sensor VARCHAR, value DOUBLE)")?;
/// let mut readings = db.appender("readings")?;
/// readings.append(("north", 20.5))?;
/// readings.append(("south", None::<f64>))?;
/// assert_eq!(readings.flush()?, 2);
/// # Ok::<(), ballparkdb::Error>(())
/// ```
pub struct Appender {
    session: Session,
    table: Name,
    fields: Arc<[Field]>,
    not_null: Vec<usize>,
    /// The rows of a flush that failed for a duplicate key among them.
    refused: Vec<Chunk>,
    full: Vec<Chunk>,
    filling: Chunk,
    /// The length of the strings in `filling`.
    filling_bytes: usize,
    /// For the refused and the full chunks.
    reservation: Reservation,
}

/// A row on its way into the columns.
struct NewRow<'a> {
    cells: Zip<Iter<'a, Field>, IterMut<'a, Vector>>,
    has_null: bool,
    string_bytes: usize,
    failure: Option<catalog::Error>,
}

impl Receiver for NewRow<'_> {
    #[inline(always)]
    fn take(&mut self, value: Value) {
        let Some((field, column)) = self.cells.next() else { return };
        self.string_bytes += match &value {
            Value::Text(text) => text.len(),
            Value::Blob(bytes) => bytes.len(),
            _ => 0,
        };
        match (value, field.ty) {
            (Value::Text(text), DataType::Varchar) => column.push_bytes(text.as_bytes()),
            (Value::Blob(bytes), DataType::Blob) => column.push_bytes(&bytes),
            (Value::Double(number), DataType::Double) => column.push_float(number),
            (Value::Integer(raw), DataType::BigInt)
            | (Value::Timestamp(raw), DataType::Timestamp) => column.push_int(raw),
            (value, _) => match converted(&value, field) {
                Ok(scalar) => {
                    self.has_null |= scalar == Scalar::Null;
                    column.push(&scalar)
                }
                Err(error) => _ = self.failure.get_or_insert(error),
            },
        }
    }
}

fn converted(value: &Value, field: &Field) -> catalog::Result<Scalar> {
    if let &Value::Integer(raw) = value
        && field.ty.is_integer()
        && let Some(fitted) = Scalar::from_raw(raw.into(), field.ty)
    {
        return Ok(fitted);
    }
    let invalid = || error!(Value, "column {:?}: {value:?} is out of its type's range", field.name);
    Ok(match value.to_scalar().ok_or_else(invalid)? {
        (scalar, ty) if ty == field.ty || ty == DataType::Null => scalar,
        (scalar, ty) => convert_column(Vector::of(&scalar, ty.physical()), ty, field)?.get(0),
    })
}

impl Appender {
    pub(crate) fn new(session: Session, table: &str) -> Result<Self> {
        let table = Name { text: table.into(), at: 0 };
        let snapshot = session.snapshot();
        let found = find_table(&snapshot, &table).map_err(Error::unplaced)?;
        let fields = Arc::clone(found.fields());
        let filling = Chunk::empty(&fields);
        let reservation = session.engine.memory.for_reading().open();
        Ok(Self {
            session,
            table,
            fields,
            not_null: found.not_null.clone(),
            refused: Vec::new(),
            full: Vec::new(),
            filling,
            filling_bytes: 0,
            reservation,
        })
    }

    /// Adds a row, with a value for each column, converted as `INSERT` would. A row that fails is left out.
    /// That covers a NULL for a `NOT NULL` column; only a duplicate key is not found until [`Self::flush`].
    pub fn append(&mut self, row: impl Params) -> Result<()> {
        self.add(row).map_err(Error::unplaced)
    }

    fn add(&mut self, values: impl Params) -> catalog::Result<()> {
        let found = values.value_count();
        let wanted = self.fields.len();
        if found != wanted {
            return Err(error!(
                Value,
                "{:?} has {wanted} columns, but the row has {found} values", self.table.text
            ));
        }
        if self.filling.rows >= BATCH_ROWS || self.filling_bytes >= BATCH_BYTES {
            self.reservation.grow(self.filling.memory())?;
            self.set_aside(self.filling.rows);
        }
        let cells = self.fields.iter().zip(&mut self.filling.columns);
        let mut row = NewRow { cells, has_null: false, string_bytes: 0, failure: None };
        values.give_values(&mut row);
        let NewRow { has_null, string_bytes, failure, .. } = row;
        if let Some(error) = failure.or_else(|| has_null.then(|| self.forbidden_null())?) {
            // The other columns have a value too many.
            self.filling = self.filling.slice(0..self.filling.rows);
            return Err(error);
        }
        self.filling.rows += 1;
        self.filling_bytes += string_bytes;
        Ok(())
    }

    /// The error for the row that is being added, if it has a NULL where the table allows none.
    fn forbidden_null(&self) -> Option<catalog::Error> {
        let is_null =
            |&&column: &&usize| self.filling.columns[column].get(self.filling.rows) == Scalar::Null;
        let name = &self.fields[*self.not_null.iter().find(is_null)?].name;
        Some(error!(Constraint, "the column {name:?} of {:?} cannot be NULL", self.table.text))
    }

    fn set_aside(&mut self, expected_rows: usize) {
        let room = |field: &Field| Vector::with_capacity(field.ty.physical(), expected_rows);
        let next = Chunk { rows: 0, columns: self.fields.iter().map(room).collect() };
        self.full.push(std::mem::replace(&mut self.filling, next));
        self.filling_bytes = 0;
    }

    /// Adds the gathered rows to the table as one write, and returns their number. If it fails, none of them has
    /// been added and all are kept, to try again or to [`Self::discard`].
    ///
    /// Rows that were kept for a duplicate key go first at the next flush, without those that would still be
    /// duplicates. They are a write of their own, which stands even if the newer rows then fail.
    pub fn flush(&mut self) -> Result<u64> {
        let retried = self.flush_refused()?;
        if self.filling.rows > 0 {
            self.set_aside(0);
        }
        let chunks = Arc::new(std::mem::take(&mut self.full));
        let written = if chunks.is_empty() { Ok(0) } else { self.write(&chunks, &self.session) };
        match written {
            Ok(rows) => {
                self.discard();
                Ok(retried + rows)
            }
            Err(error) => {
                let is_duplicate = self.is_about_rows(&error);
                let kept = if is_duplicate { &mut self.refused } else { &mut self.full };
                *kept = Arc::unwrap_or_clone(chunks);
                Err(error)
            }
        }
    }

    fn write(&self, chunks: &Arc<Vec<Chunk>>, session: &Session) -> Result<u64> {
        let write = Write::Append {
            table: self.table.clone(),
            fields: Arc::clone(&self.fields),
            chunks: Arc::clone(chunks),
        };
        let statement = Statement::of_write(session.clone(), write);
        Ok(statement.query(())?.rows_affected())
    }

    /// A transaction that may not write gives the same kind of error as a bad row, but also for no rows at all.
    fn is_about_rows(&self, error: &Error) -> bool {
        error.kind() == ErrorKind::Constraint
            && (!self.session.is_in_transaction()
                || self.write(&Arc::default(), &self.session).is_ok())
    }

    fn flush_refused(&mut self) -> Result<u64> {
        if self.refused.is_empty() {
            return Ok(0);
        }
        let mut waiting = self.refused.clone();
        if self.session.is_in_transaction() {
            let added = self.write_all_that_fit(&mut waiting, &self.session);
            self.refused = waiting;
            return added;
        }
        let connection = Database { engine: Arc::clone(&self.session.engine) }.connect();
        connection.execute("BEGIN READ WRITE")?;
        let added = self.write_all_that_fit(&mut waiting, &connection.session)?;
        connection.execute("COMMIT")?;
        self.refused.clear();
        self.reservation
            .resize(self.full.iter().map(Chunk::memory).sum())
            .map_err(Error::unplaced)?;
        Ok(added)
    }

    /// Writes the rows in order, halving any run of them that the table refuses until the bad ones stand alone.
    /// Of two rows with one key, the first therefore stays. After an error, `waiting` has those not yet written.
    fn write_all_that_fit(&self, waiting: &mut Vec<Chunk>, session: &Session) -> Result<u64> {
        // If the transaction may write nothing, no row is to blame.
        let mut added = self.write(&Arc::default(), session)?;
        while let Some(first) = waiting.first() {
            let halves = match self.write(&vec![first.clone()].into(), session) {
                Ok(rows) => {
                    added += rows;
                    Vec::new()
                }
                Err(error) if error.kind() != ErrorKind::Constraint => return Err(error),
                Err(_) if first.rows == 1 => Vec::new(),
                Err(_) => {
                    vec![first.slice(0..first.rows / 2), first.slice(first.rows / 2..first.rows)]
                }
            };
            waiting.splice(..1, halves);
        }
        Ok(added)
    }

    /// Forgets the rows that no flush has added.
    pub fn discard(&mut self) {
        self.refused = Vec::new();
        self.full = Vec::new();
        self.filling = Chunk::empty(&self.fields);
        self.filling_bytes = 0;
        self.reservation = self.session.engine.memory.for_reading().open();
    }
}

impl Drop for Appender {
    fn drop(&mut self) {
        // After a panic the rows may be half of what was meant to go together.
        if !std::thread::panicking() && self.flush().is_err() && !self.refused.is_empty() {
            let _ = self.flush_refused();
        }
    }
}

impl fmt::Debug for Appender {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Appender").field(&self.table.text).finish()
    }
}
