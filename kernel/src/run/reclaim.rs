//! Freeing the memory of deleted rows at once, for a write that has run out.
//!
//! Upkeep waits until much can be freed, and stops when there is no room to work in. Here a write that holds
//! its turn and no snapshot compacts a few segments at a time, within the account's reserve.

use super::Engine;
use ballparkdb_catalog::{Chores, Result};
use ballparkdb_exec::{Context, interrupted};
use ballparkdb_scheduler::{Ticket, Urgency};
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

impl Engine {
    /// Says whether there may now be more room.
    pub(super) fn reclaim(&self, urgency: &Urgency) -> bool {
        let before = self.memory.used();
        // The memory may have been held by upkeep, which would also do the same work again.
        let mut has_waited = false;
        while self.upkeep.is_working() && !urgency.signals.iter().any(|signal| signal.load(Relaxed))
        {
            has_waited = true;
            std::thread::sleep(Duration::from_millis(1));
        }
        self.store.forget_unseen_rewrites();
        for name in self.tables_with_deleted_rows() {
            while self.compact_some(&name, urgency).unwrap_or(false) {}
        }
        has_waited || self.memory.used() < before
    }

    fn tables_with_deleted_rows(&self) -> Vec<String> {
        let snapshot = self.snapshot();
        let tables = snapshot.tables().into_iter();
        let with_deleted = tables.filter(|table| table.live_rows() < table.stored_rows());
        with_deleted.map(|table| table.name().into()).collect()
    }

    /// Says whether that freed anything. It does not while a reader holds the old segments.
    fn compact_some(&self, name: &str, urgency: &Urgency) -> Result<bool> {
        let before = self.memory.used();
        let memory = self.memory.for_freeing();
        let Some(table) = self.snapshot().table(name).cloned() else { return Ok(false) };
        let compacting = self.scheduler.start(urgency.clone(), true, |task| {
            let context = Context { task, memory: memory.clone() };
            async move { table.next_rewrite(Chores::Reclaim, &context).await }
        });
        let Some(rewrite) = compacting.and_then(Ticket::wait).map_err(interrupted)?? else {
            return Ok(false);
        };
        self.store.rewrite(name, rewrite, &memory)?;
        self.store.forget_unseen_rewrites();
        self.snapshot().table(name).inspect(|table| table.free_stale_runs());
        Ok(self.memory.used() < before)
    }
}
