//! The database's own snapshot, and replacing it: on disk first, if it has a file, and then for readers.

use super::writers::Writers;
use arc_swap::ArcSwap;
use ballparkdb_catalog::{Log, Memory, Result, Rewrite, Snapshot, Warning, error};
use parking_lot::Mutex;
use std::sync::Arc;

#[derive(Default)]
pub struct Store {
    snapshot: ArcSwap<Snapshot>,
    pub writers: Arc<Writers>,
    /// Locked for as long as the snapshot is being replaced.
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    log: Option<Log>,
    is_closed: bool,
    /// The rewrites that landed after the writer took its snapshot, by table. Its commit would undo them.
    unseen: Vec<(String, Rewrite)>,
}

fn apply(snapshot: &mut Snapshot, table: &str, rewrite: &Rewrite, memory: &Memory) -> Result<()> {
    if let Some(table) = snapshot.table(table) {
        snapshot.put(table.rewritten(rewrite, memory)?);
    }
    Ok(())
}

impl Store {
    pub fn snapshot(&self) -> Arc<Snapshot> {
        self.snapshot.load_full()
    }

    /// Takes on a stored database, before any statement has run.
    pub fn adopt(&self, log: Log, snapshot: Snapshot) {
        self.state.lock().log = Some(log);
        self.snapshot.store(snapshot.into());
    }

    /// Closes the file now, though upkeep may hold the store a moment longer.
    pub fn close(&self) {
        *self.state.lock() = State { is_closed: true, ..State::default() };
    }

    fn publish(&self, state: &mut State, next: Snapshot) -> Result<()> {
        if let Some(log) = &mut state.log {
            log.commit(&self.snapshot.load(), &next)?;
        }
        self.snapshot.store(next.into());
        Ok(())
    }

    /// For the writer whose turn it is.
    pub fn commit(&self, mut next: Snapshot, memory: &Memory) -> Result<Option<Warning>> {
        let state = &mut *self.state.lock();
        for (table, rewrite) in std::mem::take(&mut state.unseen) {
            // With no memory for it, the old segments stay.
            let _ = apply(&mut next, &table, &rewrite, memory);
        }
        next.commits += 1;
        self.publish(state, next)?;
        Ok(state.log.as_mut().and_then(|log| log.checkpoint_if_due(&self.snapshot.load())))
    }

    /// Lands a rewrite. That changes no row, so it needs no turn.
    pub fn rewrite(&self, table: &str, rewrite: Rewrite, memory: &Memory) -> Result<()> {
        let state = &mut *self.state.lock();
        if state.is_closed {
            return Err(error!(Cancelled, "the database is closed"));
        }
        let mut next = (*self.snapshot()).clone();
        apply(&mut next, table, &rewrite, memory)?;
        self.publish(state, next)?;
        // Asked only now, as a writer that comes later takes the new snapshot.
        if self.writers.is_writing() {
            state.unseen.push((table.into(), rewrite));
        }
        Ok(())
    }

    /// For the writer whose turn it is, while it has no snapshot.
    pub fn forget_unseen_rewrites(&self) {
        self.state.lock().unseen.clear();
    }

    pub fn checkpoint(&self) -> Result<()> {
        self.state.lock().log.as_mut().map_or(Ok(()), |log| log.checkpoint(&self.snapshot.load()))
    }
}

#[cfg(test)]
mod tests {
    use crate::Database;
    use ballparkdb_catalog::Table;

    #[test]
    fn small_writes_are_merged_and_indexed_behind_an_open_transaction() {
        let db = Database::new();
        db.execute("CREATE TABLE t (x BIGINT PRIMARY KEY)").unwrap();
        let (connection, mut appender) = (db.connect(), db.appender("t").unwrap());
        for x in 0..16 * 4096i64 {
            appender.append([x]).unwrap();
            if x % 4096 == 4095 {
                appender.flush().unwrap();
            }
        }
        connection.execute("BEGIN; DELETE FROM t WHERE x < 5 DEADLINE 100 s").unwrap();
        let table = || Table::clone(db.engine.snapshot().tables()[0]);
        let is_tidy = |_| {
            std::thread::sleep(std::time::Duration::from_millis(1));
            !table().needs_maintenance()
        };
        assert!((0..60_000).any(is_tidy));
        connection.execute("COMMIT").unwrap();
        let table = table();
        assert_eq!((table.parts().len(), table.live_rows()), (1, 16 * 4096 - 5));
        assert_eq!(table.unindexed_rows(&table.declared_indexes[0].key), 0);
    }
}
