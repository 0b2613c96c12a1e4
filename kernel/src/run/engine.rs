//! What the clones of a database share.

use super::call::{Call, Options};
use super::files::FileCache;
use super::maintenance::Maintenance;
use super::reclaim::LastReclaimed;
use super::store::Store;
use super::writers::WriteLock;
use super::{Output, ProcessLocal};
use crate::binder::Binder;
use crate::parser::Statements;
use crate::{Error, LoadProgress, QueryResult, SchedulerStats, Stop, Warning, stack};
use ballparkdb_catalog::{ErrorKind, Log, Memory, Result, Snapshot};
use ballparkdb_exec::{Context, interrupted};
use ballparkdb_scheduler::{Load, Scheduler, Ticket, Urgency};
use parking_lot::Mutex;
use std::path::PathBuf;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

pub type ProgressCallback = Box<dyn Fn(&LoadProgress) + Send + Sync>;

#[derive(Default)]
pub struct Settings {
    pub on_load_progress: Option<ProgressCallback>,
    pub forbids_files: bool,
}

pub struct Engine {
    pub(super) store: ProcessLocal<Arc<Store>>,
    pub(super) maintenance: Maintenance,
    pub(super) last_reclaimed: LastReclaimed,
    /// What opening its file had to say.
    pub warnings: OnceLock<Vec<Warning>>,
    pub(super) scheduler: ProcessLocal<Scheduler>,
    pub memory: Memory,
    pub(super) files: FileCache,
    pub(super) settings: Settings,
    /// The counts of statements that have ended.
    ended: Mutex<SchedulerStats>,
}

impl Drop for Engine {
    fn drop(&mut self) {
        if !self.is_inherited() {
            self.store.close();
        }
    }
}

impl Engine {
    pub fn new(scheduler: Scheduler, memory_limit: usize, settings: Settings) -> Arc<Self> {
        let (store, maintenance, warnings, files, ended) = Default::default();
        Arc::new(Self {
            store,
            maintenance,
            last_reclaimed: LastReclaimed::default(),
            warnings,
            scheduler: ProcessLocal::new(scheduler),
            memory: Memory::new(memory_limit),
            files,
            settings,
            ended,
        })
    }

    /// Whether this process is a forked child of the one that made the database.
    pub fn is_inherited(&self) -> bool {
        self.store.is_inherited()
    }

    pub fn now(&self) -> Duration {
        self.scheduler.now()
    }

    pub fn snapshot(&self) -> Arc<Snapshot> {
        self.store.snapshot()
    }

    /// Takes on the tables of a stored database, before any statement has run.
    pub fn open(&self, path: PathBuf, syncs_commits: bool) -> Result<()> {
        stack::for_statement(|| self.open_here(path, syncs_commits))
    }

    fn open_here(&self, path: PathBuf, syncs_commits: bool) -> Result<()> {
        // A database that was full when it was closed may have been using the reserve.
        let memory = self.memory.for_freeing();
        let opening = self.scheduler.start(Urgency::default(), true, |task| async move {
            Log::open(&path, syncs_commits, &Context { task, memory }).await
        });
        let (log, snapshot) = opening.and_then(Ticket::wait).map_err(interrupted)??;
        self.warnings.get_or_init(|| log.recovery_warning().map(Warning).into_iter().collect());
        let mut binder = Binder::new(&snapshot, &[], &self.memory);
        for table in snapshot.tables() {
            table.samples.iter().for_each(|sample| _ = binder.compile_sample(sample, table));
        }
        drop(binder);
        self.store.adopt(log, snapshot);
        Ok(())
    }

    /// For the writer whose turn it is.
    pub(super) fn commit(&self, next: Snapshot) -> Result<Option<Warning>> {
        // A callback may have forked while the statement ran.
        self.store.check_owner()?;
        let before = self.snapshot();
        let warning = self.store.commit(next, &self.memory)?;
        self.maintenance.follow(&before, &self.store, &self.scheduler, &self.memory);
        Ok(warning.map(Warning))
    }

    pub fn stats(&self) -> SchedulerStats {
        if self.is_inherited() {
            return SchedulerStats::default();
        }
        let Load { running, waiting, most_waiting, refused, preemptions } = self.scheduler.load();
        let (waiting_writes, refused_writes) = self.store.writers.load();
        SchedulerStats {
            running,
            waiting: waiting + waiting_writes,
            most_waiting,
            refused: refused + refused_writes,
            preemptions,
            ..*self.ended.lock()
        }
    }

    /// Runs every statement in the text.
    pub fn execute(self: &Arc<Self>, text: &str, options: &Options) -> crate::Result<QueryResult> {
        let run_all = || {
            let (mut called, mut last) = (self.now(), None::<QueryResult>);
            let memory = self.memory.for_reading();
            let mut statements = Statements::new(text, &memory);
            let first = statements.next().transpose()?;
            // A syntax error must stop the script before it starts, but its trees are not all kept.
            statements.clone().try_for_each(|statement| statement.map(drop))?;
            for statement in first.map(Ok).into_iter().chain(statements) {
                let earlier = last.take().map(|result| result.warnings);
                if earlier.is_some() {
                    called = self.now();
                }
                let request = self.request(&statement?.into(), Vec::new(), options, called)?;
                last.insert(self.run(request)?).warnings.splice(0..0, earlier.unwrap_or_default());
            }
            Ok(last.unwrap_or_else(|| {
                QueryResult::new(Output::none(&self.memory), self.now() - called, Duration::ZERO)
            }))
        };
        run_all().map_err(|error| Error::new(error, text))
    }

    pub(super) fn join_writers(&self, priority: i64) -> Result<WriteLock> {
        self.store.writers.join(priority, self.scheduler.queue_limit()).map_err(interrupted)
    }

    /// The snapshot that a statement with these options would see now.
    pub fn snapshot_for(&self, options: &Options) -> Arc<Snapshot> {
        options
            .transaction()
            .and_then(|open| open.taken_snapshot())
            .unwrap_or_else(|| self.snapshot())
    }

    /// Counts a statement that was run a page at a time.
    pub(super) fn count_finished(&self) {
        self.ended.lock().finished += 1;
    }

    pub(super) fn record(
        &self,
        outcome: Result<QueryResult>,
        call: &Call,
        end: Duration,
    ) -> Result<QueryResult> {
        let stop = outcome.as_ref().ok().and_then(|result| Some(result.estimate()?.stop()));
        let failure = outcome.as_ref().err().map(|error| error.kind);
        let overshoot = call
            .allowed
            .map_or(Duration::ZERO, |allowed| end.saturating_sub(call.called + allowed));
        let stats = &mut *self.ended.lock();
        stats.finished += 1;
        stats.with_deadline += u64::from(call.allowed.is_some());
        stats.stopped_by_deadline +=
            u64::from(stop == Some(Stop::Deadline) || failure == Some(ErrorKind::Timeout));
        stats.cancelled +=
            u64::from(stop == Some(Stop::Cancelled) || failure == Some(ErrorKind::Cancelled));
        stats.late += u64::from(overshoot > Duration::ZERO);
        stats.worst_overshoot = stats.worst_overshoot.max(overshoot);
        outcome
    }

    /// Drops what can be made again: cached files, and indexes that nobody declared.
    pub(super) fn evict(&self) {
        self.files.clear();
        self.snapshot().tables().iter().for_each(|table| table.evict_indexes());
    }
}
