//! The system calls that change a database file's contents or make them durable.
//!
//! They are behind the [`Disk`] trait so that tests can make each call fail in turn (fault injection).

use std::fs::File;
use std::io::{self, Seek, SeekFrom, Write};
use std::path::Path;

pub trait Disk: Send + Sync {
    fn write(&self, file: &File, offset: u64, bytes: &[u8]) -> io::Result<()>;
    fn truncate(&self, file: &File, len: u64) -> io::Result<()>;
    fn sync(&self, file: &File) -> io::Result<()>;
    fn rename(&self, from: &Path, to: &Path) -> io::Result<()>;
    fn sync_folder_of(&self, path: &Path) -> io::Result<()>;
}

pub struct SystemDisk;

impl Disk for SystemDisk {
    fn write(&self, mut file: &File, offset: u64, bytes: &[u8]) -> io::Result<()> {
        file.seek(SeekFrom::Start(offset))?;
        file.write_all(bytes)
    }

    fn truncate(&self, file: &File, len: u64) -> io::Result<()> {
        file.set_len(len)
    }

    fn sync(&self, file: &File) -> io::Result<()> {
        file.sync_data()
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        std::fs::rename(from, to)
    }

    fn sync_folder_of(&self, path: &Path) -> io::Result<()> {
        sync_folder_of(path)
    }
}

/// Syncs the folder that contains `path`, so that a rename to that path survives a loss of power. Where folders cannot
/// be synced, this succeeds and does nothing.
pub fn sync_folder_of(path: &Path) -> io::Result<()> {
    // Only Unix lets a folder be opened for this.
    if !cfg!(unix) {
        return Ok(());
    }
    let synced = File::open(path.with_file_name(".")).and_then(|folder| folder.sync_all());
    synced.or_else(|cause| if is_not_offered(&cause) { Ok(()) } else { Err(cause) })
}

/// Whether the error means that this folder cannot be synced at all, and not that a write was lost. Some
/// network and shared folders refuse the call, and a folder that the user may not list cannot be opened.
fn is_not_offered(cause: &io::Error) -> bool {
    use io::ErrorKind::{InvalidInput, IsADirectory, PermissionDenied, Unsupported};
    #[cfg(unix)]
    if matches!(cause.raw_os_error(), Some(libc::EBADF | libc::ENOTSUP)) {
        return true;
    }
    matches!(cause.kind(), InvalidInput | IsADirectory | PermissionDenied | Unsupported)
}

#[cfg(all(test, target_os = "linux"))]
mod tests {
    use super::*;

    #[test]
    fn a_folder_that_cannot_be_synced_is_no_error_but_a_failed_sync_is() {
        let refusal = File::open("/proc").unwrap().sync_all().unwrap_err();
        assert_eq!(refusal.raw_os_error(), Some(libc::EINVAL));
        sync_folder_of(Path::new("/proc/database")).unwrap();
        for code in [libc::EIO, libc::ENOSPC, libc::ENOENT] {
            assert!(!is_not_offered(&io::Error::from_raw_os_error(code)));
        }
    }
}
