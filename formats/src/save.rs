//! Writing rows to a file, whole or not at all.

use crate::file::format_named;
use crate::{CsvOptions, FileSpec, Format};
use ballparkdb_catalog::{Chunk, Field, Result, Runner, error, inherit_access, sync_folder_of};
use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};
use tempfile::TempPath;

/// The endings of names that promise a kind of file which is never written.
const ARCHIVES: &[&str] = &[
    "7z", "bz", "bz2", "bzip2", "lz", "lzma", "lzo", "rar", "tar", "tbz2", "tgz", "txz", "xz", "z",
    "zip",
];
/// Those of codecs. Parquet is compressed inside, and some tools name its files after the codec.
const CODECS: &[&str] = &["br", "brotli", "deflate", "gzip", "lz4", "snappy", "sz", "zstd"];
/// Those that promise another format than the one that would be written. A `.json` file is one document.
const OTHER_FORMATS: &[&str] = &[
    "arrow", "arrows", "avro", "ballpark", "db", "ddb", "dta", "duckdb", "feather", "geojson",
    "h5", "hdf5", "htm", "html", "ipc", "json", "mat", "nc", "npy", "npz", "ods", "orc", "parq",
    "pdf", "pickle", "pkl", "pq", "rdata", "rds", "sas7bdat", "sav", "sqlite", "sqlite3", "xls",
    "xlsb", "xlsm", "xlsx", "xml", "yaml", "yml",
];

/// Writes one format to a file.
pub trait Encoder: Send {
    fn write(&mut self, chunk: &Chunk) -> io::Result<()>;
    fn finish(self: Box<Self>) -> io::Result<()>;
}

/// A file beside the one that it will replace. It is removed if it never does.
struct Draft {
    path: TempPath,
    target: PathBuf,
}

impl Draft {
    fn create(target: PathBuf) -> io::Result<(File, Self)> {
        let folder = target.parent().unwrap_or(Path::new(""));
        // A file that `tempfile` opens itself is private to its owner, which the finished file must not be.
        let (file, path) = tempfile::Builder::new()
            .prefix(".ballpark-")
            .suffix(".part")
            .make_in(folder, |path| File::create_new(path))?
            .into_parts();
        Ok((file, Self { path, target }))
    }
}

/// One of the process's own streams. The shell may have pointed it at a file, which must not be replaced.
fn stream_at(path: &Path) -> Option<io::Result<File>> {
    #[cfg(unix)]
    {
        use std::os::fd::AsFd;
        match path.to_str()? {
            "/dev/stdout" => {
                return Some(io::stdout().as_fd().try_clone_to_owned().map(File::from));
            }
            "/dev/stderr" => {
                return Some(io::stderr().as_fd().try_clone_to_owned().map(File::from));
            }
            _ => {}
        }
    }
    let is_descriptor = path.starts_with("/dev/fd") || path.starts_with("/proc/self/fd");
    is_descriptor.then(|| File::options().append(true).open(path))
}

/// A pipe or a device cannot be replaced, and has no draft.
fn create(path: &Path) -> io::Result<(File, Option<Draft>)> {
    if let Some(stream) = stream_at(path) {
        return Ok((stream?, None));
    }
    let existing = fs::metadata(path).ok();
    if existing.as_ref().is_some_and(|existing| !existing.is_file()) {
        return Ok((File::options().write(true).open(path)?, None));
    }
    let target = if existing.is_some() { fs::canonicalize(path)? } else { path.into() };
    if existing.is_some()
        && matches!(
            File::options().write(true).open(&target)?.try_lock(),
            Err(fs::TryLockError::WouldBlock)
        )
    {
        return Err(io::Error::other("it is locked, as an open database is"));
    }
    let (file, draft) = Draft::create(target)?;
    existing.map_or(Ok(()), |existing| inherit_access(&file, &existing))?;
    Ok((file, Some(draft)))
}

/// The format to write under a name in lower case. A name that would mislead its reader is refused.
fn format_for(name: &str, given: Option<Format>) -> Result<Format> {
    let format = given.or(format_named(name)).unwrap_or(Format::Csv);
    let uncompressed = [".gz", ".zst"].iter().find_map(|end| name.strip_suffix(end));
    let ending = Path::new(uncompressed.unwrap_or(name)).extension().and_then(|end| end.to_str());
    let ending = ending.unwrap_or_default();
    if ARCHIVES.contains(&ending) || (CODECS.contains(&ending) && format != Format::Parquet) {
        return Err(error!(
            Unsupported,
            "COPY does not write .{ending} files; to compress text, end the name with .gz or .zst, \
             and for Parquet, end it with .parquet"
        ));
    }
    let is_misnamed = match uncompressed {
        // A compressed file of JSON is taken to have a document on each line.
        Some(_) if ending == "json" => false,
        Some(_) if format == Format::Parquet => true,
        _ => OTHER_FORMATS.contains(&ending),
    };
    if is_misnamed && given.is_none() {
        return Err(error!(
            Unsupported,
            "COPY writes CSV, JSON Lines and Parquet; for one of them under this name, add (FORMAT csv), \
             (FORMAT json) or (FORMAT parquet)"
        ));
    }
    Ok(format)
}

/// The format follows from the file's name, unless it is given.
pub async fn save_file(
    spec: &FileSpec,
    fields: &[Field],
    chunks: &[Chunk],
    runner: &impl Runner,
) -> Result<()> {
    let failure = |cause: io::Error| error!(File, "cannot write {}: {cause}", spec.path);
    let name = spec.path.to_ascii_lowercase();
    let format = format_for(&name, spec.format)?;
    if format != Format::Csv && spec.csv != CsvOptions::default() {
        return Err(error!(Value, "CSV options do not apply to {format}"));
    }
    if spec.csv.backslashes == Some(true) {
        return Err(error!(
            Unsupported,
            "the text format is only read; PostgreSQL takes (FORMAT csv) too"
        ));
    }
    let (file, draft) = create(Path::new(&spec.path)).map_err(failure)?;
    let out = file.try_clone().map_err(failure)?;
    let encoder: io::Result<Box<dyn Encoder>> = match format {
        #[cfg(feature = "csv")]
        Format::Csv => crate::csv::encoder(out, &name, &spec.csv, fields),
        #[cfg(feature = "json")]
        Format::JsonLines => crate::json::encoder(out, &name, fields),
        #[cfg(feature = "parquet")]
        Format::Parquet => crate::parquet::encoder(out, fields, runner.memory().job_bytes()),
        #[allow(unreachable_patterns)]
        _ => Err(io::Error::other(format!("this build of Ballpark leaves out {format}"))),
    };
    let mut encoder = encoder.map_err(failure)?;
    for chunk in chunks {
        runner.pause().await?;
        encoder.write(chunk).map_err(failure)?;
    }
    encoder.finish().map_err(failure)?;
    let Some(draft) = draft else { return Ok(()) };
    file.sync_data().map_err(failure)?;
    runner.pause().await?;
    draft.path.persist(&draft.target).map_err(|failed| failure(failed.error))?;
    // It is too late to fail.
    let _ = sync_folder_of(&draft.target);
    Ok(())
}
