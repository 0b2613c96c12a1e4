//! Transactions. One reads a single snapshot and edits its own copy of it, and from its first write to its
//! end it is the database's one writer. So they are serialisable, and a commit cannot conflict.

use super::writers::WriteLock;
use super::{Engine, ProcessLocal};
use crate::Warning;
use crate::parser::ast::{Access, Control};
use ballparkdb_catalog::{Error, Result, Snapshot, error};
use ballparkdb_exec::interrupted;
use ballparkdb_scheduler::Urgency;
use parking_lot::{Mutex, MutexGuard};
use std::sync::Arc;

/// What a connection's statements share.
#[derive(Default)]
pub struct Session(ProcessLocal<Mutex<Option<Arc<Transaction>>>>);

pub struct Transaction {
    access: Access,
    /// From its first statement on.
    snapshot: Mutex<Option<Arc<Snapshot>>>,
    /// Held through each of its writes, which handles could otherwise run at once.
    writer: Mutex<Writer>,
}

pub enum Writer {
    NotYet,
    Writing { _write_lock: WriteLock },
    Ended,
}

fn misuse(message: &str) -> Error {
    error!(Constraint, "{message}")
}

impl Session {
    /// The open transaction. A forked child has no part in its parent's.
    pub fn transaction(&self) -> Option<Arc<Transaction>> {
        if self.0.is_inherited() { None } else { self.0.lock().clone() }
    }

    pub(super) fn control(
        &self,
        control: Control,
        engine: &Engine,
        urgency: &Urgency,
    ) -> Result<Option<Warning>> {
        let open = || {
            self.0.lock().take().ok_or_else(|| misuse("no transaction is open; BEGIN starts one"))
        };
        match control {
            Control::Begin(_) if self.transaction().is_some() => {
                Err(misuse("a transaction is open already; COMMIT or ROLLBACK it first"))
            }
            Control::Begin(access) => {
                let transaction =
                    Transaction { access, snapshot: None.into(), writer: Writer::NotYet.into() };
                if access == Access::AtOnce {
                    drop(transaction.begin_write(engine, urgency)?);
                }
                *self.0.lock() = Some(transaction.into());
                Ok(None)
            }
            Control::Commit => match open()?.end() {
                (Writer::Writing { _write_lock }, Some(snapshot)) => {
                    engine.commit(Arc::unwrap_or_clone(snapshot)).map_err(|error| Error {
                        message: format!("{error}; the transaction is rolled back"),
                        ..error
                    })
                }
                _ => Ok(None),
            },
            Control::Rollback => {
                drop(open()?.end());
                Ok(None)
            }
        }
    }

    /// Rolls back any transaction.
    pub fn close(&self) {
        let open = self.0.lock().take();
        drop(open.map(|transaction| transaction.end()));
    }
}

impl Transaction {
    pub fn snapshot(&self, engine: &Engine) -> Arc<Snapshot> {
        Arc::clone(self.snapshot.lock().get_or_insert_with(|| engine.snapshot()))
    }

    /// Its snapshot, if a statement has taken one.
    pub fn taken_snapshot(&self) -> Option<Arc<Snapshot>> {
        self.snapshot.lock().clone()
    }

    /// Waits until it may write. The write must hold the guard until it has been kept.
    pub(super) fn begin_write(
        &self,
        engine: &Engine,
        urgency: &Urgency,
    ) -> Result<MutexGuard<'_, Writer>> {
        let mut writer = self.writer.lock();
        match *writer {
            _ if self.access == Access::Never => {
                return Err(misuse("this transaction is READ ONLY"));
            }
            Writer::Ended => {
                return Err(misuse("the transaction ended before this statement could run"));
            }
            Writer::Writing { .. } => {}
            Writer::NotYet => {
                let write_lock = engine.join_writers(urgency.priority)?;
                write_lock.wait(urgency, || engine.now()).map_err(interrupted)?;
                if self.snapshot(engine).commits != engine.snapshot().commits {
                    return Err(misuse(
                        "another write has committed since this transaction first read; ROLLBACK and \
                         try again, or keep other writers out with BEGIN READ WRITE",
                    ));
                }
                // The latest version has the same rows, so the transaction can let go of the one that it read.
                drop(self.snapshot.lock().take());
                engine.reclaim_if_worthwhile(urgency);
                self.keep(engine.snapshot());
                *writer = Writer::Writing { _write_lock: write_lock };
            }
        }
        Ok(writer)
    }

    pub(super) fn keep(&self, written: Arc<Snapshot>) {
        *self.snapshot.lock() = Some(written);
    }

    fn end(&self) -> (Writer, Option<Arc<Snapshot>>) {
        let writer = std::mem::replace(&mut *self.writer.lock(), Writer::Ended);
        (writer, self.taken_snapshot())
    }
}
