//! Parquet, through the `parquet` crate. Row groups are decoded in parallel.

mod convert;
mod encode;

pub use encode::encoder;

use crate::file::unique_names;
use crate::input::Input;
use crate::limits::PARQUET_PIECE_ROWS;
use crate::load::Piece;
use crate::{Destination, Loaded};
use arrow_schema::{DataType as Arrow, Schema, TimeUnit};
use ballparkdb_catalog::{Chunk, Field, Result, Runner, Warning};
use bytes::Bytes;
use convert::Conversion;
use parquet::arrow::ProjectionMask;
use parquet::arrow::arrow_reader::{
    ArrowReaderMetadata, ArrowReaderOptions, ParquetRecordBatchReader,
    ParquetRecordBatchReaderBuilder,
};
use parquet::basic::Type as PhysicalType;
use parquet::errors::ParquetError;
use parquet::file::reader::ChunkReader;
use std::fmt::Display;
use std::ops::Range;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

const BATCH_ROWS: usize = 8192;

/// Runs a step of the decoder, which can panic on a damaged file.
fn guarded<T, E: Display>(input: &Input, step: impl FnOnce() -> Result<T, E>) -> Result<T> {
    match catch_unwind(AssertUnwindSafe(step)) {
        Ok(result) => result.map_err(|cause| input.error(cause)),
        Err(_) => Err(input.error("it is damaged")),
    }
}

fn read_metadata(source: &impl ChunkReader) -> Result<ArrowReaderMetadata, ParquetError> {
    // Going by Parquet's own types leaves one Arrow type for each, whoever wrote the file.
    let options = ArrowReaderOptions::new().with_skip_arrow_metadata(true);
    let metadata = ArrowReaderMetadata::load(source, options.clone())?;
    // INT96 is read as nanoseconds by default, which wrap around outside 1677 to 2262.
    let stored = metadata.parquet_schema().root_schema().get_fields();
    let fields = metadata.schema().fields().iter().zip(stored).map(|(field, stored)| {
        let is_int96 = stored.is_primitive() && stored.get_physical_type() == PhysicalType::INT96;
        match field.data_type() {
            Arrow::Timestamp(..) if is_int96 => {
                (**field).clone().with_data_type(Arrow::Timestamp(TimeUnit::Microsecond, None))
            }
            _ => (**field).clone(),
        }
    });
    let schema = Schema::new(fields.collect::<Vec<_>>());
    if schema.fields() == metadata.schema().fields() {
        return Ok(metadata);
    }
    ArrowReaderMetadata::try_new(
        Arc::clone(metadata.metadata()),
        options.with_schema(schema.into()),
    )
}

struct ParquetFile {
    input: Input,
    metadata: ArrowReaderMetadata,
    /// The top-level columns that are read.
    columns: Vec<(usize, Conversion)>,
}

impl ParquetFile {
    fn reader(
        &self,
        source: impl ChunkReader + 'static,
        group: usize,
        rows: &Range<usize>,
    ) -> Result<ParquetRecordBatchReader, ParquetError> {
        let roots = self.columns.iter().map(|(root, _)| *root);
        ParquetRecordBatchReaderBuilder::new_with_metadata(source, self.metadata.clone())
            .with_projection(ProjectionMask::roots(self.metadata.parquet_schema(), roots))
            .with_row_groups(vec![group])
            .with_offset(rows.start)
            .with_limit(rows.len())
            .with_batch_size(BATCH_ROWS)
            .build()
    }

    fn piece(self: Arc<Self>, group: usize, rows: Range<usize>) -> Result<Piece<Chunk>> {
        let input = &self.input;
        let mut reader = match input.held.clone() {
            Some(held) => guarded(input, || self.reader(Bytes::from_owner(held), group, &rows)),
            // Each piece opens the file anew, as clones of one handle share their position.
            None => {
                input.file().and_then(|file| guarded(input, || self.reader(file, group, &rows)))
            }
        }?;
        let mut missing = rows.len();
        let mut next = move || {
            let Some(batch) = guarded(&self.input, || reader.next().transpose())? else {
                let short = || self.input.error("it is damaged: a row group has too few rows");
                return if missing == 0 { Ok(None) } else { Err(short()) };
            };
            missing = missing.saturating_sub(batch.num_rows());
            let convert = |((root, conversion), array): (&(usize, Conversion), _)| {
                let name = self.metadata.schema().field(*root).name();
                let bad = || {
                    self.input.error(format!(
                        "column {name:?} has a value that is not a valid {}",
                        conversion.ty
                    ))
                };
                conversion.apply(array).ok_or_else(bad)
            };
            let columns =
                self.columns.iter().zip(batch.columns()).map(convert).collect::<Result<_>>()?;
            Ok(Some(Chunk { rows: batch.num_rows(), columns }))
        };
        Ok(Box::new(std::iter::from_fn(move || next().transpose())))
    }
}

pub async fn load(
    input: &Input,
    destination: &impl Destination,
    runner: &impl Runner,
) -> Result<Loaded> {
    let metadata = match input.held.clone() {
        Some(held) => guarded(input, || read_metadata(&Bytes::from_owner(held))),
        None => input.file().and_then(|file| guarded(input, || read_metadata(&file))),
    }?;
    let (mut columns, mut warnings) = (Vec::new(), Vec::new());
    let stored = metadata.parquet_schema().root_schema().get_fields();
    for (root, (field, stored)) in metadata.schema().fields().iter().zip(stored).enumerate() {
        match Conversion::of(field.data_type(), stored) {
            Some(conversion) => columns.push((root, conversion)),
            None => {
                let ty = field.data_type();
                let why =
                    if ty.is_nested() { "is nested".into() } else { format!("has type {ty}") };
                let message =
                    format!("{}: column {:?} {why}, and was left out", input.path, field.name());
                warnings.push(Warning { code: "column_left_out", message });
            }
        }
    }
    if columns.is_empty() {
        return Err(input.error("it has only nested or unsupported columns"));
    }
    let names =
        unique_names(columns.iter().map(|(root, _)| metadata.schema().field(*root).name().clone()));
    let fields: Vec<Field> =
        names.into_iter().zip(&columns).map(|(name, (_, to))| Field::new(name, to.ty)).collect();

    let sizes: Vec<usize> = metadata
        .metadata()
        .row_groups()
        .iter()
        .map(|group| group.num_rows().max(0) as usize)
        .collect();
    let (total, mut done) = (sizes.iter().map(|&rows| rows as f64).sum::<f64>(), 0.0);
    let cuts = sizes.into_iter().enumerate().flat_map(|(group, rows)| {
        (0..rows)
            .step_by(PARQUET_PIECE_ROWS)
            .map(move |at| (group, at..rows.min(at + PARQUET_PIECE_ROWS)))
    });
    let file = Arc::new(ParquetFile { input: input.clone(), metadata, columns });
    let cutter = Box::new(cuts.map(move |(group, rows)| {
        done += rows.len() as f64;
        Ok((Arc::clone(&file).piece(group, rows)?, done / total))
    }));
    Ok(Loaded { warnings, ..crate::load::load(cutter, &fields, destination, runner).await? })
}
