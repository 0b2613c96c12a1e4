//! An input file that can be read from its start any number of times.
//!
//! Format detection and type inference both need more than one pass. A regular file is reopened for
//! each pass. A pipe can be read only once, so it is buffered in memory, within the memory limit.
//! An [`Input`] also tracks the progress of reading, and collects the warnings about its file.

use ballparkdb_catalog::{Error, Memory, Reservation, Result, Runner, Warning, error};
use parking_lot::Mutex;
use std::fmt::Display;
use std::fs::File;
use std::io::{self, Cursor, Read};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

/// The buffered contents of a pipe or device.
#[derive(Clone)]
pub struct Held(Arc<(Vec<u8>, Reservation)>);

impl AsRef<[u8]> for Held {
    fn as_ref(&self) -> &[u8] {
        &self.0.0
    }
}

/// One input file. Clones share their progress and warnings.
#[derive(Clone)]
pub struct Input {
    pub path: Arc<str>,
    /// The contents, if the path is not a regular file.
    pub held: Option<Held>,
    pub len: u64,
    /// The account in which memory for reading the file is reserved.
    pub memory: Memory,
    /// The number of bytes that the most recently opened stream has read.
    position: Arc<AtomicU64>,
    /// The earliest warning of each code, with its line number.
    warnings: Arc<Mutex<Vec<(usize, Warning)>>>,
}

/// A reader that adds the number of bytes it reads to a shared counter.
struct Counted<R>(R, Arc<AtomicU64>);

impl<R: Read> Read for Counted<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.0.read(buffer).inspect(|&bytes| _ = self.1.fetch_add(bytes as u64, Relaxed))
    }
}

impl Input {
    pub async fn open(path: &str, runner: &impl Runner) -> Result<Self> {
        let mut input = Self {
            path: path.into(),
            held: None,
            len: 0,
            memory: runner.memory().clone(),
            position: Arc::default(),
            warnings: Arc::default(),
        };
        let mut file = input.file()?;
        let metadata = file.metadata().map_err(|cause| input.error(cause))?;
        if metadata.is_dir() {
            return Err(
                input.error("it is a directory; name a file, or a pattern such as 'folder/*.csv'")
            );
        }
        input.len = metadata.len();
        if !metadata.is_file() {
            let mut bytes = Vec::new();
            let mut reservation = runner.memory().open();
            const READ_BYTES: usize = 1 << 20;
            loop {
                reservation.reserve(&mut bytes, READ_BYTES)?;
                let read = file.by_ref().take(READ_BYTES as u64).read_to_end(&mut bytes);
                if read.map_err(|cause| input.error(cause))? < READ_BYTES {
                    break;
                }
                runner.pause().await?;
            }
            input.len = bytes.len() as u64;
            input.held = Some(Held(Arc::new((bytes, reservation))));
        }
        Ok(input)
    }

    pub fn error(&self, cause: impl Display) -> Error {
        error!(File, "cannot read {}: {cause}", self.path)
    }

    /// Like [`Self::error`], but reports the limit on decompressed size with the kind `Limit`.
    pub fn failure(&self, cause: io::Error) -> Error {
        match cause.kind() {
            io::ErrorKind::FileTooLarge => error!(Limit, "{}", self.error(cause)),
            _ => self.error(cause),
        }
    }

    /// Records a warning. Only the earliest line of each code is kept, so the outcome does not
    /// depend on the order in which threads reach their blocks.
    pub fn warn(&self, code: &'static str, line: usize, detail: impl Display) {
        let mut warnings = self.warnings.lock();
        warnings.retain(|(at, old)| old.code != code || *at <= line);
        if warnings.iter().all(|(_, old)| old.code != code) {
            let message = format!("{}, line {line}: {detail}", self.path);
            warnings.push((line, Warning { code, message }));
            warnings.sort_by_key(|(line, _)| *line);
        }
    }

    pub fn warnings(&self) -> Vec<Warning> {
        self.warnings.lock().iter().map(|(_, warning)| warning.clone()).collect()
    }

    pub fn file(&self) -> Result<File> {
        File::open(&*self.path).map_err(|cause| match cause.kind() {
            io::ErrorKind::NotFound => self.error("no such file"),
            _ => self.error(cause),
        })
    }

    /// Opens the raw bytes from the start, and resets the progress.
    pub fn stream(&self) -> Result<Box<dyn Read + Send>> {
        self.position.store(0, Relaxed);
        let position = Arc::clone(&self.position);
        Ok(match &self.held {
            Some(held) => Box::new(Counted(Cursor::new(held.clone()), position)),
            None => Box::new(Counted(self.file()?, position)),
        })
    }

    /// The file's first few bytes, by which its format is recognised.
    pub fn magic(&self) -> Result<Vec<u8>> {
        let mut magic = Vec::new();
        self.stream()?.take(12).read_to_end(&mut magic).map_err(|cause| self.error(cause))?;
        Ok(magic)
    }

    /// The share of the file that the most recently opened stream has read.
    pub fn progress(&self) -> f64 {
        (self.position.load(Relaxed) as f64 / self.len.max(1) as f64).min(1.0)
    }
}
