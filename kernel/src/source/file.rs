//! Files as a source: `FROM 'flights.csv'`, `read_csv`, `read_json` and `read_parquet`.
//!
//! Opening a file loads all of it into a table in memory, and the query then reads that table. The table is cached
//! for as long as the file is unchanged and its memory is not needed.

use super::{Located, Locator, Opening, SourceAccess, SourceKind, TableSource, Target};
use crate::binder::Binder;
use crate::parser::ast;
use crate::table_name_for;
use ballparkdb_catalog::{Result, Table, Warning, mix};
use ballparkdb_formats::{FileSpec, files_at};
use parking_lot::Mutex;
use std::sync::Arc;
use std::time::SystemTime;

pub(super) const KIND: SourceKind = SourceKind { functions: &["read_csv", "read_parquet"], locate };

fn locate(binder: &mut Binder, table: &ast::Table) -> Result<Option<Located>> {
    Ok(binder.file_of(table)?.map(|file| Located::Unopened(Box::new(file))))
}

impl Locator for FileSpec {
    fn identity(&self) -> String {
        format!("{self:?}")
    }

    fn table_name(&self) -> &str {
        table_name_for(&self.path)
    }

    fn open<'a>(&'a self, access: SourceAccess<'a>, warnings: &'a mut Vec<Warning>) -> Opening<'a> {
        Box::pin(async move {
            // Even an estimate has no answer until its file is loaded, and decoding takes long steps. So the load
            // counts as exact work, and is dropped if the deadline passes.
            if access.is_plain_query {
                access.context.task.allow_abort();
                access.context.task.begin_exact_work().await;
            }
            let table: Arc<dyn TableSource> = cached_table(self, access, warnings).await?;
            Ok(table)
        })
    }
}

/// The name, length and modification time of each file at a path. While these stay the same, the files are taken to
/// be unchanged.
type Fingerprint = Vec<(String, u64, SystemTime)>;

/// Returns `None` for anything but regular files, such as a pipe or a path that cannot be read.
pub(super) fn fingerprint_of(path: &str) -> Option<Fingerprint> {
    let of_file = |path: String| {
        let metadata = std::fs::metadata(&path).ok().filter(|metadata| metadata.is_file())?;
        Some((path, metadata.len(), metadata.modified().ok()?))
    };
    files_at(path).ok()?.into_iter().map(of_file).collect()
}

/// The tables loaded from the files that queries have named.
#[derive(Default)]
pub struct FileCache(Mutex<Vec<CachedFile>>);

struct CachedFile {
    file: FileSpec,
    fingerprint: Fingerprint,
    table: Arc<Table>,
}

impl FileCache {
    pub fn clear(&self) {
        self.0.lock().clear();
    }

    /// Looks a file up, after dropping every table that was loaded from an older version of it.
    fn get(&self, file: &FileSpec, fingerprint: Option<&Fingerprint>) -> Option<Arc<Table>> {
        let mut entries = self.0.lock();
        entries.retain(|entry| {
            entry.file.path != file.path || Some(&entry.fingerprint) == fingerprint
        });
        entries.iter().find(|entry| entry.file == *file).map(|entry| Arc::clone(&entry.table))
    }

    /// Keeps a table, unless its file has no fingerprint by which a change could be noticed.
    fn put(&self, file: &FileSpec, fingerprint: Option<Fingerprint>, table: &Arc<Table>) {
        let mut entries = self.0.lock();
        entries.retain(|entry| entry.file != *file);
        if let Some(fingerprint) = fingerprint {
            entries.push(CachedFile { file: file.clone(), fingerprint, table: Arc::clone(table) });
        }
    }
}

/// Returns the file's table from the cache, or else loads it and caches it.
async fn cached_table(
    file: &FileSpec,
    access: SourceAccess<'_>,
    warnings: &mut Vec<Warning>,
) -> Result<Arc<Table>> {
    access.check_files_allowed()?;
    let fingerprint = fingerprint_of(&file.path);
    if let Some(table) = access.file_cache.get(file, fingerprint.as_ref()) {
        return Ok(table);
    }
    // A table's id decides how its rows are shuffled. It comes from the path alone, so that a seeded estimate does
    // not depend on what was read before. The high bit keeps it apart from the ids of named tables.
    let id = file.path.bytes().fold(0, |id, byte| mix(id, byte.into())) | 1 << 63;
    let target = Target::New { id, name: table_name_for(&file.path) };
    let mut loaded = access.load_file(file, target).await?;
    warnings.append(&mut loaded.warnings);
    let table = Arc::new(loaded.table);
    access.file_cache.put(file, fingerprint, &table);
    Ok(table)
}
