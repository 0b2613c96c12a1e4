//! Making a snapshot the database's own: on disk first, if it has a file, and then for readers.

use super::Engine;
use ballparkdb_catalog::{Log, Result, Snapshot};
use ballparkdb_exec::{Context, interrupted};
use ballparkdb_scheduler::{Ticket, Urgency};
use std::path::PathBuf;
use std::sync::Arc;

impl Engine {
    /// Takes on the tables of a stored database, before any statement has run.
    pub fn open(&self, path: PathBuf, syncs_commits: bool) -> Result<()> {
        let memory = self.memory.clone();
        let opening = self.scheduler.start(Urgency::default(), true, |task| async move {
            Log::open(&path, syncs_commits, &Context { task, memory }).await
        });
        let (log, snapshot) = opening.and_then(Ticket::wait).map_err(interrupted)??;
        *self.log.lock() = Some(log);
        self.snapshot.store(snapshot.into());
        Ok(())
    }

    /// For the writer whose turn it is.
    pub(super) fn commit(&self, next: Arc<Snapshot>) -> Result<()> {
        let mut log = self.log.lock();
        if let Some(log) = &mut *log {
            log.commit(&self.snapshot.load(), &next)?;
        }
        self.snapshot.store(Arc::clone(&next));
        log.iter_mut().for_each(|log| log.checkpoint_if_due(&next));
        Ok(())
    }

    pub(super) fn checkpoint(&self) -> Result<()> {
        self.log.lock().as_mut().map_or(Ok(()), |log| log.checkpoint(&self.snapshot.load()))
    }
}
