//! [`Connection`], the public handle on a session that can hold a transaction.
//!
//! The methods mirror those of [`Database`], where each statement commits on its own.

use crate::run::Session;
use crate::{Appender, Database, Params, QueryResult, Result, Statement, TableInfo};
use ballparkdb_remote::Cluster;
use std::cell::Cell;
use std::fmt;
use std::marker::PhantomData;

/// One user's connection to a [`Database`]. It can move between threads, but not be shared by them.
///
/// From `BEGIN` to `COMMIT` or `ROLLBACK`, the connection's statements, prepared ones included, see one snapshot and
/// their own writes. After its first write, other writers wait. Dropping the connection rolls its transaction back.
///
/// ```
/// let db = ballparkdb::Database::new();
/// let connection = db.connect();
/// connection.execute("CREATE TABLE t AS FROM range(5); BEGIN; DELETE FROM t")?;
/// assert_eq!(db.tables()[0].row_count(), 5);
/// connection.execute("COMMIT")?;
/// assert_eq!(db.tables()[0].row_count(), 0);
/// # Ok::<(), ballparkdb::Error>(())
/// ```
pub struct Connection {
    database: Database,
    pub(crate) session: Session,
    not_sync: PhantomData<Cell<()>>,
}

impl Connection {
    pub(crate) fn new(database: Database) -> Self {
        Self { session: Session::connected(&database.engine), database, not_sync: PhantomData }
    }

    /// The connection's database, for opening another connection or for running statements outside
    /// this one's transaction.
    pub fn database(&self) -> &Database {
        &self.database
    }

    /// As [`Database::execute`].
    pub fn execute(&self, sql: &str) -> Result<QueryResult> {
        self.session.execute(sql)
    }

    /// As [`Database::query`].
    pub fn query(&self, sql: &str, parameters: impl Params) -> Result<QueryResult> {
        let called = self.database.engine.now();
        Statement::single_use(self.session.clone(), sql)?.run(parameters.into_values(), called)
    }

    /// As [`Database::prepare`].
    pub fn prepare(&self, sql: &str) -> Result<Statement> {
        Statement::new(self.session.clone(), sql)
    }

    /// As [`Database::appender`].
    pub fn appender(&self, table: &str) -> Result<Appender> {
        Appender::new(self.session.clone(), table)
    }

    /// As [`Database::tables`].
    pub fn tables(&self) -> Vec<TableInfo> {
        let snapshot = self.session.snapshot();
        snapshot.tables().iter().map(|table| TableInfo::new(table)).collect()
    }

    /// Whether a transaction is open.
    pub fn is_in_transaction(&self) -> bool {
        self.session.is_in_transaction()
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        // In a forked child, the engine's threads are gone and its locks may be held for ever.
        if self.database.engine.is_inherited() {
            return;
        }
        self.session.close();
        let snapshot = self.database.engine.snapshot();
        snapshot
            .attached
            .iter()
            .filter_map(|(_, own)| own.downcast_ref())
            .for_each(Cluster::await_kills);
    }
}

impl fmt::Debug for Connection {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Connection").finish_non_exhaustive()
    }
}
