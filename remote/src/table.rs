//! The description of one remote table: its columns, approximate size and sampling key.
//!
//! [`Table::describe`] reads these from ClickHouse's `system` tables, and maps each column's type to one of Ballpark's.

use crate::failure::{Failure, unless_refused};
use crate::request::Server;
use crate::row_count;
use crate::sampling_key::{self, SamplingKey};
use crate::sql::{Value, identifier, is_text, literal};
use ballparkdb_catalog::{DataType, Field, same_name};
use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

pub struct Table {
    pub name: String,
    pub fields: Arc<[Field]>,
    /// The approximate number of rows when the table was described. It is zero for a view, whose rows are costly to
    /// count, and if the server refuses to give a count.
    pub rows: u64,
    /// For each column, its details if it is read as text and that text sorts differently from the column's real type.
    pub read_as_text: Vec<Option<ReadAsText>>,
    pub(crate) server: Arc<Server>,
    /// For each column, the SQL that reads it.
    pub(crate) columns: Vec<Value>,
    /// The table's sampling key, or the reason that the table cannot be sampled.
    pub(crate) sampling_key: Result<SamplingKey, String>,
    /// Whether a query on the table has failed since it was described.
    is_in_doubt: AtomicBool,
}

/// A column that is read as text because Ballpark lacks its type.
#[derive(Debug)]
pub struct ReadAsText {
    pub column: String,
    /// ClickHouse's name for the type.
    pub ty: String,
    pub is_number: bool,
}

impl Table {
    /// Fetches a table's description, blocking while it does. If there is no such table, the inner error lists the
    /// names of the tables that exist.
    pub(crate) fn describe(
        server: &Arc<Server>,
        name: &str,
    ) -> Result<Result<Self, Vec<String>>, Failure> {
        let database = literal(server.address.database.as_bytes());
        let all = server.catalog(
            ["name", "engine_full", "sampling_key"],
            &format!("system.tables WHERE database = {database}"),
        )?;
        let found = all
            .iter()
            .find(|[own, ..]| own == name)
            .or(all.iter().find(|[own, ..]| same_name(own, name)));
        let Some([name, engine, key]) = found else {
            return Ok(Err(all.into_iter().map(|[name, ..]| name).collect()));
        };
        let own_columns = format!(
            "system.columns WHERE database = {database} AND table = {} \
             AND default_kind != 'EPHEMERAL' AND NOT match(name, '^_ballpark[0-9]+$')",
            literal(name.as_bytes())
        );
        let listed = server.catalog(["name", "type"], &own_columns)?;
        let column = |[name, own_ty]: &[String; 2]| {
            let (ty, value) = Value::of_column(&identifier(name), own_ty, server.version());
            let is_misordered = ty == DataType::Varchar && !is_text(own_ty);
            let as_text = is_misordered.then(|| ReadAsText {
                column: name.clone(),
                ty: own_ty.clone(),
                is_number: value.oversized.is_some(),
            });
            (Field::new(name, ty), value, as_text)
        };
        let (fields, columns, read_as_text): (Vec<_>, _, _) = listed.iter().map(column).collect();
        let is_stored = ["MergeTree", "Distributed", "Merge", "Memory", "Log"]
            .iter()
            .any(|kind| engine.split(['(', ' ']).next().is_some_and(|own| own.ends_with(kind)));
        let mut table = Self {
            name: name.clone(),
            fields: fields.into(),
            rows: 0,
            read_as_text,
            server: Arc::clone(server),
            columns,
            sampling_key: Err(String::new()),
            is_in_doubt: AtomicBool::new(false),
        };
        if is_stored {
            table.rows = match row_count::in_parts(&table, engine)? {
                Some(rows) => rows,
                None => row_count::counted(&table)?.unwrap_or(0),
            };
        }
        // The user's limits may refuse the queries that check the key, and still allow small exact queries. So a
        // refusal only keeps the table from being sampled.
        let found = unless_refused(sampling_key::find(&mut table, engine, key, &listed))?;
        table.sampling_key = found.unwrap_or_else(|refusal| {
            Err(format!("the sampling key of {name:?} could not be checked, as {refusal}"))
        });
        Ok(Ok(table))
    }

    pub(crate) fn sql_name(&self) -> String {
        format!("{}.{}", identifier(&self.server.address.database), identifier(&self.name))
    }

    pub fn is_nullable(&self, column: usize) -> bool {
        self.columns[column].null.is_some()
    }

    /// Whether both tables come from the same `ATTACH`, so that one remote query can read both.
    pub fn is_beside(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.server, &other.server)
    }

    /// Marks this description as stale. It is called when a query on the table fails, since the table may have been
    /// altered.
    pub(crate) fn doubt(&self) {
        self.is_in_doubt.store(true, Relaxed);
    }

    pub(crate) fn is_in_doubt(&self) -> bool {
        self.is_in_doubt.load(Relaxed)
    }
}

impl fmt::Debug for Table {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Table").field(&self.name).finish()
    }
}
