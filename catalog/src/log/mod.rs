//! A database on disk: one file that holds a checkpoint, and then every commit since.
//!
//! A commit is appended as the `changes` between two snapshots, in checksummed `frames`. A checkpoint is
//! the changes from nothing, written to a new file that is then renamed over the old.

mod changes;
mod disk;
mod frames;
mod lock;
mod replay;
#[cfg(test)]
mod tests;
pub(crate) mod wire;

pub use disk::sync_folder_of;

use crate::limits::CHECKPOINT_SLACK;
use crate::{Error, Result, Runner, Snapshot, Table, Warning, error};
use changes::write_changes;
use disk::{Disk, SystemDisk};
use frames::{
    FORMAT_VERSION, FrameReader, FrameWriter, HEADER_BYTES, Header, end_of_commits, unreadable,
};
use lock::PrivateFile;
use replay::Replay;
use std::fs::{self, File, TryLockError};
use std::hash::{BuildHasher, RandomState};
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;
use wire::{In, Out};

/// A process that is just ending may hold its lock a moment longer.
const LOCK_TRIES: usize = 50;
const LOCK_PAUSE: Duration = Duration::from_millis(10);

pub struct Log {
    path: PathBuf,
    /// Locked for as long as it is open.
    file: PrivateFile,
    disk: Box<dyn Disk>,
    header: Header,
    /// Where the commits end, and how far they are known to be on disk.
    len: u64,
    synced: u64,
    syncs_commits: bool,
    /// What a failure left to do before the next commit: cut off a partial one, or make a rename last.
    has_debris: bool,
    is_rename_pending: bool,
    /// Whether a sync failed while commits were waiting for one. A retry could succeed with their pages lost,
    /// so the file must be written anew.
    is_suspect: bool,
    /// The bytes that the tables' codes take in a checkpoint.
    tables_len: u64,
    /// What a checkpoint takes beyond its tables' codes, such as dictionaries.
    overhead: u64,
    /// The bytes after the last whole commit, when it was opened.
    torn: u64,
}

#[cfg(unix)]
fn is_still_at(file: &File, path: &Path) -> io::Result<bool> {
    use std::os::unix::fs::MetadataExt;
    let identity = |metadata: fs::Metadata| (metadata.dev(), metadata.ino());
    match fs::metadata(path) {
        Err(cause) if cause.kind() == io::ErrorKind::NotFound => Ok(false),
        named => Ok(identity(named?) == identity(file.metadata()?)),
    }
}

#[cfg(not(unix))]
fn is_still_at(_: &File, _: &Path) -> io::Result<bool> {
    Ok(true)
}

/// Gives a file the permissions and, as far as this user may, the owner of the one that it will replace.
pub fn inherit_access(file: &File, replaced: &fs::Metadata) -> io::Result<()> {
    #[cfg(unix)]
    {
        use std::os::unix::fs::{MetadataExt, fchown};
        let _ = fchown(file, None, Some(replaced.gid()));
        let _ = fchown(file, Some(replaced.uid()), None);
    }
    file.set_permissions(replaced.permissions())
}

fn open_locked(path: &Path) -> io::Result<PrivateFile> {
    let mut options = File::options();
    options.read(true).write(true).create(true).truncate(false);
    for _ in 0..LOCK_TRIES {
        let file = PrivateFile::open(&options, path)?;
        if !file.metadata()?.is_file() {
            return Err(io::Error::other("it is not a plain file"));
        }
        match file.try_lock() {
            // The holder's checkpoint may have replaced the file between the opening and the locking.
            Ok(()) if is_still_at(&file, path)? => return Ok(file),
            Ok(()) | Err(TryLockError::WouldBlock) => std::thread::sleep(LOCK_PAUSE),
            Err(TryLockError::Error(cause)) => return Err(cause),
        }
    }
    Err(io::Error::other("it is in use by another process, or is open already in this one"))
}

fn stored_len<'a>(tables: impl IntoIterator<Item = &'a Arc<Table>>) -> u64 {
    let parts = tables.into_iter().flat_map(|table| table.parts());
    parts.map(|part| part.segment.stored_len() as u64).sum()
}

impl Log {
    /// What a stored database starts with.
    pub const MAGIC: &[u8] = frames::MAGIC;

    /// Opens the file, or creates it. Unless it `syncs_commits`, a loss of power can cost the latest ones.
    /// A file that cannot be opened is left as it was.
    pub async fn open(
        path: &Path,
        syncs_commits: bool,
        runner: &impl Runner,
    ) -> Result<(Self, Snapshot)> {
        let opened = Self::open_on(Box::new(SystemDisk), path, syncs_commits, runner).await;
        opened.map_err(|error| Error {
            message: format!("cannot open {}: {error}", path.display()),
            ..error
        })
    }

    async fn open_on(
        disk: Box<dyn Disk>,
        path: &Path,
        syncs_commits: bool,
        runner: &impl Runner,
    ) -> Result<(Self, Snapshot)> {
        if cfg!(target_endian = "big") {
            return Err(error!(Unsupported, "stored databases need a little-endian processor"));
        }
        let file = open_locked(path).map_err(unreadable)?;
        // A checkpoint must replace the file itself, and not a link to it.
        let path = fs::canonicalize(path).map_err(unreadable)?;
        let file_len = file.metadata().map_err(unreadable)?.len();
        let (mut header, mut len, mut replay) =
            (Header { version: FORMAT_VERSION, salt: 0, whole_up_to: 0 }, 0, Replay::default());
        if file_len > 0 {
            header = Header::read(&file)?;
            len = end_of_commits(&file, header)?;
            let mut frames = FrameReader::new(&file, header.salt)?;
            while !frames.is_at(len) {
                replay.step(&mut In { source: &mut frames, most: len as usize }, runner).await?;
            }
        }
        let snapshot = replay.finish(runner).await?;
        let mut log = Self {
            path,
            file,
            disk,
            header,
            len,
            synced: header.whole_up_to,
            syncs_commits,
            has_debris: file_len > len,
            // Whoever renamed it last may have died before that was on disk.
            is_rename_pending: true,
            is_suspect: false,
            tables_len: stored_len(snapshot.tables()),
            overhead: 0,
            torn: file_len - len,
        };
        match file_len {
            0 => log.rewrite(&snapshot).map_err(unreadable)?,
            _ => _ = fs::remove_file(log.new_path()),
        }
        // What a killed writer left may be only in the system's cache, and is about to be read as committed.
        if log.len > log.synced {
            log.disk.sync(&log.file).map_err(unreadable)?;
            log.synced = log.len;
        }
        Ok((log, snapshot))
    }

    /// Says what was dropped when it was opened, if anything was.
    pub fn recovery_warning(&self) -> Option<Warning> {
        let message = format!(
            "{}: its last {} bytes are no whole commit, as after a crash, and are dropped",
            self.path.display(),
            self.torn
        );
        (self.torn > 0).then_some(Warning { code: "torn_write", message })
    }

    fn failure(&self, cause: io::Error) -> Error {
        error!(File, "cannot write {}: {cause}", self.path.display())
    }

    /// Stores the step from the last snapshot to the next. If it fails, the last one stands.
    pub fn commit(&mut self, last: &Snapshot, next: &Snapshot) -> Result<()> {
        if self.is_suspect || self.header.version < FORMAT_VERSION {
            self.checkpoint(last)?;
        }
        self.check_place().and_then(|()| self.tidy()).map_err(|cause| self.failure(cause))?;
        self.append(last, next).map_err(|cause| {
            self.has_debris = true;
            // If this fails too, the next commit tries again.
            match self.tidy() {
                Ok(()) => self.failure(cause),
                Err(_) => error!(
                    File,
                    "{}; a crash before the next commit may yet keep this one",
                    self.failure(cause)
                ),
            }
        })
    }

    /// The lock is on the file and not on its name, which may by now be another database's.
    fn check_place(&self) -> io::Result<()> {
        let moved =
            || io::Error::other("it has been moved, replaced or deleted since it was opened");
        is_still_at(&self.file, &self.path)?.then_some(()).ok_or_else(moved)
    }

    fn append(&mut self, last: &Snapshot, next: &Snapshot) -> io::Result<()> {
        let mut frames =
            FrameWriter::new(&*self.disk, &self.file, self.header.salt, self.len, self.synced);
        write_changes(last, next, &mut Out(&mut frames))?;
        let end = frames.finish()?;
        if self.syncs_commits && end > self.len {
            self.sync()?;
            self.synced = end;
        }
        self.len = end;
        for (old, new) in next.changed_tables(last) {
            self.tables_len = self.tables_len + stored_len(new) - stored_len(old);
        }
        Ok(())
    }

    fn sync(&mut self) -> io::Result<()> {
        self.disk.sync(&self.file).inspect_err(|_| self.is_suspect |= self.synced < self.len)
    }

    fn tidy(&mut self) -> io::Result<()> {
        if self.has_debris {
            self.disk.truncate(&self.file, self.len)?;
            self.sync()?;
            self.has_debris = false;
        }
        if self.is_rename_pending {
            self.disk.sync_folder_of(&self.path)?;
            self.is_rename_pending = false;
        }
        Ok(())
    }

    /// Makes a checkpoint of the last snapshot, if most of the file is out of date. Failing to loses nothing.
    pub fn checkpoint_if_due(&mut self, last: &Snapshot) -> Option<Warning> {
        let is_due = self.len > CHECKPOINT_SLACK + 2 * (self.tables_len + self.overhead);
        let error = is_due.then(|| self.checkpoint(last))?.err()?;
        // A full disk is not filled again at every commit.
        self.overhead += self.len / 4;
        let message =
            format!("the commit is stored, but the file could not be made smaller: {error}");
        Some(Warning { code: "checkpoint_failed", message })
    }

    pub fn checkpoint(&mut self, last: &Snapshot) -> Result<()> {
        self.rewrite(last).map_err(|cause| self.failure(cause))
    }

    fn new_path(&self) -> PathBuf {
        self.path.with_added_extension("ballpark-draft")
    }

    fn rewrite(&mut self, last: &Snapshot) -> io::Result<()> {
        let new_path = self.new_path();
        self.check_place()?;
        let renamed = self.write_whole(&new_path, last).and_then(|new| {
            self.check_place()?;
            self.disk.rename(&new_path, &self.path).map(|()| new)
        });
        (self.file, self.header) = renamed.inspect_err(|_| _ = fs::remove_file(&new_path))?;
        (self.len, self.synced) = (self.header.whole_up_to, self.header.whole_up_to);
        (self.has_debris, self.is_rename_pending, self.is_suspect) = (false, true, false);
        self.overhead = self.len.saturating_sub(self.tables_len);
        self.tidy()
    }

    fn write_whole(&self, path: &Path, snapshot: &Snapshot) -> io::Result<(PrivateFile, Header)> {
        // Whatever is there goes first, so that a link is not followed.
        let _ = fs::remove_file(path);
        let file = PrivateFile::open(File::options().read(true).write(true).create_new(true), path)
            .map_err(|cause| io::Error::other(format!("its folder takes no new file: {cause}")))?;
        file.try_lock()?;
        inherit_access(&file, &self.file.metadata()?)?;
        let salt = RandomState::new().hash_one(self.header.salt);
        let mut frames = FrameWriter::new(&*self.disk, &file, salt, HEADER_BYTES as u64, 0);
        write_changes(&Snapshot::default(), snapshot, &mut Out(&mut frames))?;
        let header = Header { version: FORMAT_VERSION, salt, whole_up_to: frames.finish()? };
        self.disk.write(&file, 0, &header.to_bytes())?;
        self.disk.sync(&file)?;
        Ok((file, header))
    }

    /// Notes in the header that every commit is on disk, so that later damage is not taken for a crash.
    fn close(&mut self) -> io::Result<()> {
        self.tidy()?;
        if self.len > self.header.whole_up_to && !self.is_suspect {
            self.sync()?;
            self.disk.write(
                &self.file,
                0,
                &Header { whole_up_to: self.len, ..self.header }.to_bytes(),
            )?;
            self.sync()?;
        }
        Ok(())
    }
}

impl Drop for Log {
    fn drop(&mut self) {
        // A file that is not closed opens as after a crash.
        let _ = self.close();
    }
}
