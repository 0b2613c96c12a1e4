//! Loading files into tables, keeping those that queries name, and saving results.

use super::write::convert_column;
use super::{Output, Run};
use crate::parser::ast::{Argument, Name, Read};
use crate::{LoadProgress, table_name_for};
use ballparkdb_catalog::{
    Chunk, DataType, Error, ErrorKind, Field, Result, Table, Warning, error, mix,
};
use ballparkdb_formats::{
    Converter, Destination, FileSpec, Loaded, files_at, load_file, save_file, unique_names,
};
use parking_lot::Mutex;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::SystemTime;

/// The name, length and time of change of each file, by which they are taken to be unchanged.
type Stamp = Vec<(String, u64, SystemTime)>;

/// `None` for a pipe, or what cannot be read.
fn stamp_of(path: &str) -> Option<Stamp> {
    let stamp = |path: String| {
        let metadata = std::fs::metadata(&path).ok().filter(|metadata| metadata.is_file())?;
        Some((path, metadata.len(), metadata.modified().ok()?))
    };
    files_at(path).ok()?.into_iter().map(stamp).collect()
}

#[derive(Default)]
pub struct FileCache(Mutex<Vec<(FileSpec, Stamp, Arc<Table>)>>);

impl FileCache {
    pub fn clear(&self) {
        self.0.lock().clear();
    }
}

/// Points an error about a file at its name in the statement. Running out of time or memory has no place.
pub fn placed(error: Error, at: usize) -> Error {
    if error.kind == ErrorKind::File { error.at(at) } else { error }
}

pub enum Target<'a> {
    New { id: u64, name: &'a str },
    Existing(&'a Table),
}

/// A load in progress.
pub struct Load<'a> {
    pub run: &'a Run,
    pub source: &'a str,
    pub target: Target<'a>,
}

impl Destination for Load<'_> {
    fn fields(&self) -> Option<&[Field]> {
        if let Target::Existing(table) = self.target { Some(table.fields()) } else { None }
    }

    fn table(&self, source: &[Field]) -> Result<Table> {
        match self.target {
            Target::New { id, name } => Ok(Table::new(id, name.into(), source.into())),
            Target::Existing(table) if table.fields().len() == source.len() => Ok(table.clone()),
            Target::Existing(table) => {
                let (found, wanted) = (source.len(), table.fields().len());
                Err(error!(
                    File,
                    "{} has {found} columns, but {:?} has {wanted}",
                    self.source,
                    table.name()
                ))
            }
        }
    }

    fn wider(&self, a: DataType, b: DataType) -> Option<DataType> {
        ballparkdb_exec::wider(a, b)
    }

    fn converter(&self) -> Converter {
        convert_column
    }

    fn progress(&self, rows: u64, fraction: f64) {
        if let Some(report) = &self.run.engine.settings.on_load_progress {
            report(&LoadProgress { source: self.source, rows, fraction: Some(fraction) });
        }
    }
}

impl Run {
    pub(super) fn check_file_access(&self) -> Result<()> {
        let refusal = || error!(File, "this database does not let SQL read or write files");
        if self.engine.settings.forbids_files { Err(refusal()) } else { Ok(()) }
    }

    pub(super) async fn export(
        &self,
        read: &Read,
        path: &Name,
        options: &[Argument],
    ) -> Result<Output> {
        self.check_file_access().map_err(|error| error.at(path.at))?;
        let file = self.binder().file_to_write(path, options)?;
        let mut output = self.read(read).await?;
        let (mut fields, chunks) = output.take_plain(&self.context.memory)?;
        let names = unique_names(fields.iter().map(|field| field.name.clone()));
        fields.iter_mut().zip(names).for_each(|(field, name)| field.name = name);
        let _reservation = self.context.memory.reserve(chunks.iter().map(Chunk::memory).sum())?;
        let saved = save_file(&file, &fields, &chunks, &self.storing(&output)).await;
        saved.map_err(|error| placed(error, path.at))?;
        Ok(Output { rows_affected: chunks.iter().map(|chunk| chunk.rows as u64).sum(), ..output })
    }

    pub(super) async fn load(&self, file: &FileSpec, target: Target<'_>) -> Result<Loaded> {
        self.check_file_access()?;
        if stamp_of(&file.path).is_none() {
            self.call.has_read_a_pipe.store(true, Relaxed);
        }
        load_file(file, &Load { run: self, source: &file.path, target }, &self.context).await
    }

    /// The table for a file that a query names. It is loaded once while the file is unchanged.
    pub(super) async fn file_as_table(
        &self,
        file: &FileSpec,
        warnings: &mut Vec<Warning>,
    ) -> Result<Arc<Table>> {
        self.check_file_access()?;
        let stamp = stamp_of(&file.path);
        let cache = &self.engine.files.0;
        cache.lock().retain(|entry| entry.0.path != file.path || Some(&entry.1) == stamp.as_ref());
        if let Some((.., table)) = cache.lock().iter().find(|entry| entry.0 == *file) {
            return Ok(Arc::clone(table));
        }
        // From the path alone, so that the shuffle does not depend on what was read before. The high
        // bit keeps it apart from the ids of named tables.
        let id = file.path.bytes().fold(0, |id, byte| mix(id, byte.into())) | 1 << 63;
        let mut loaded =
            self.load(file, Target::New { id, name: table_name_for(&file.path) }).await?;
        warnings.append(&mut loaded.warnings);
        let table = Arc::new(loaded.table);
        let mut cache = cache.lock();
        cache.retain(|entry| entry.0 != *file);
        cache.extend(stamp.map(|stamp| (file.clone(), stamp, Arc::clone(&table))));
        Ok(table)
    }
}
