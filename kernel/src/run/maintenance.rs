//! Merging segments, freeing deleted rows and tidying indexes, in background steps that give way to
//! every statement.

use super::store::Store;
use crate::limits::MAINTENANCE_BACKOFF;
use ballparkdb_catalog::{Compaction, Memory, Result, Rewrite, Snapshot, Table};
use ballparkdb_exec::Context;
use ballparkdb_scheduler::Scheduler;
use parking_lot::Mutex;
use std::sync::Arc;
use std::time::Duration;

#[derive(Default)]
pub struct Maintenance(Arc<Mutex<State>>);

#[derive(Default)]
struct State {
    is_working: bool,
    /// After a failure, no chore is tried again before this time.
    resumes_at: Duration,
}

impl Maintenance {
    pub fn is_working(&self) -> bool {
        self.0.lock().is_working
    }

    pub fn is_backing_off(&self, now: Duration) -> bool {
        now < self.0.lock().resumes_at
    }

    /// For a writer whose chores have failed, so that the next ones do not fail at them too.
    pub fn back_off(&self, now: Duration) {
        self.0.lock().resumes_at = now + MAINTENANCE_BACKOFF;
    }

    /// Starts the work that the last commit has left, unless it is under way.
    pub fn follow(
        &self,
        before: &Snapshot,
        store: &Arc<Store>,
        scheduler: &Scheduler,
        memory: &Memory,
    ) {
        let snapshot = store.snapshot();
        let mut written = snapshot.changed_tables(before).filter_map(|(_, table)| table);
        if !written.any(|table| table.needs_maintenance()) {
            return;
        }
        match &mut *self.0.lock() {
            state if state.is_working || scheduler.now() < state.resumes_at => return,
            state => state.is_working = true,
        }
        let work = Arc::new(Work { state: Arc::clone(&self.0), store: Arc::clone(store) });
        scheduler.spawn_background(|task| work.run(Context { task, memory: memory.clone() }));
    }
}

struct Work {
    state: Arc<Mutex<State>>,
    store: Arc<Store>,
}

impl Work {
    fn next_table(&self) -> Option<Arc<Table>> {
        // Under the lock, so that a commit either is seen here or finds the work at rest.
        let mut state = self.state.lock();
        let snapshot = self.store.snapshot();
        let table = snapshot.tables().into_iter().find(|table| table.needs_maintenance()).cloned();
        state.is_working = table.is_some();
        table
    }

    fn back_off(&self, context: &Context) {
        *self.state.lock() =
            State { is_working: false, resumes_at: context.task.now() + MAINTENANCE_BACKOFF };
    }

    async fn run(self: Arc<Self>, context: Context) {
        while let Some(table) = self.next_table() {
            match prepare(&table, &context).await {
                Ok(None) => {}
                Ok(Some(rewrite)) => return self.land(table.name().into(), rewrite, context),
                Err(_) => return self.back_off(&context),
            }
            table.free_stale_runs();
        }
    }

    /// Landing waits for the writer and the disk, which no task may do, so it has a thread of its own.
    fn land(self: Arc<Self>, table: String, rewrite: Rewrite, context: Context) {
        let (work, own) = (Arc::clone(&self), context.clone());
        let land = move || match work.store.rewrite(&table, rewrite, &own.memory) {
            Ok(()) => {
                work.store.snapshot().table(&table).inspect(|table| table.free_stale_runs());
                own.task.spawn_background(|task| work.run(Context { task, ..own.clone() }));
            }
            Err(_) => work.back_off(&own),
        };
        if std::thread::Builder::new().name("ballpark".into()).spawn(land).is_err() {
            self.back_off(&context);
        }
    }
}

/// Makes the next rewrite, if one is due. Indexes are built first, so that no reader finds them missing.
async fn prepare(table: &Table, context: &Context) -> Result<Option<Rewrite>> {
    let rewrite = table.next_rewrite(Compaction::All, context).await?;
    match &rewrite {
        Some(rewrite) => table.rewritten(rewrite, &context.memory)?.tidy_indexes(context).await?,
        None => table.tidy_indexes(context).await?,
    }
    Ok(rewrite)
}
