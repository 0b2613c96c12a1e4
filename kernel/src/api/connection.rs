//! Connections.

use crate::{Database, Params, QueryResult, Result, Statement};
use std::cell::Cell;
use std::marker::PhantomData;

/// One user's way in to a [`Database`]. It can move between threads, but not be shared by them.
#[derive(Debug)]
pub struct Connection {
    pub(crate) database: Database,
    pub(crate) not_sync: PhantomData<Cell<()>>,
}

impl Connection {
    /// As [`Database::execute`].
    pub fn execute(&self, sql: &str) -> Result<QueryResult> {
        self.database.execute(sql)
    }

    /// As [`Database::query`].
    pub fn query(&self, sql: &str, parameters: impl Params) -> Result<QueryResult> {
        self.database.query(sql, parameters)
    }

    /// As [`Database::prepare`].
    pub fn prepare(&self, sql: &str) -> Result<Statement> {
        self.database.prepare(sql)
    }
}
