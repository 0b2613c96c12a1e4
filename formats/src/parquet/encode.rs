//! Writing Parquet, compressed with Snappy.

use crate::limits::PARQUET_GROUP_ROWS;
use crate::save::Encoder;
use arrow_array::types::*;
use arrow_array::{
    ArrayRef, BooleanArray, Decimal128Array, LargeBinaryArray, LargeStringArray, PrimitiveArray,
    RecordBatch,
};
use ballparkdb_catalog::limits::DECIMAL_DIGITS;
use ballparkdb_catalog::{Chunk, DataType, Field, Vector};
use parquet::arrow::ArrowWriter;
use parquet::arrow::arrow_writer::ArrowWriterOptions;
use parquet::basic::Compression;
use parquet::file::properties::WriterProperties;
use std::fs::File;
use std::io;
use std::sync::Arc;

struct Parquet {
    writer: ArrowWriter<File>,
    fields: Vec<Field>,
}

fn each<'a, T>(
    values: &'a Vector,
    get: impl Fn(usize) -> T + 'a,
) -> impl Iterator<Item = Option<T>> + 'a {
    (0..values.len()).map(move |row| (!values.is_null(row)).then(|| get(row)))
}

fn primitive<T: ArrowPrimitiveType>(values: &Vector, get: impl Fn(usize) -> T::Native) -> ArrayRef {
    Arc::new(each(values, get).collect::<PrimitiveArray<T>>())
}

fn decimals(values: &Vector, precision: u8, scale: u8) -> Result<ArrayRef, &'static str> {
    let raw: Decimal128Array = each(values, |row| values.get(row).raw().unwrap_or(0)).collect();
    let array = raw.with_precision_and_scale(precision, scale as i8).ok();
    let array = array.filter(|array| array.validate_decimal_precision(precision).is_ok());
    Ok(Arc::new(array.ok_or("a value has over 38 digits")?))
}

fn array_of(values: &Vector, ty: DataType) -> Result<ArrayRef, &'static str> {
    let (int, string) = (|row: usize| values.ints()[row], |row| values.strings().get(row));
    Ok(match ty {
        DataType::Boolean => Arc::new(each(values, |row| int(row) != 0).collect::<BooleanArray>()),
        DataType::TinyInt => primitive::<Int8Type>(values, |row| int(row) as i8),
        DataType::SmallInt => primitive::<Int16Type>(values, |row| int(row) as i16),
        DataType::Null | DataType::Integer => primitive::<Int32Type>(values, |row| int(row) as i32),
        DataType::BigInt => primitive::<Int64Type>(values, int),
        DataType::HugeInt => decimals(values, DECIMAL_DIGITS, 0)?,
        DataType::Decimal { precision, scale } => decimals(values, precision, scale)?,
        DataType::Float => primitive::<Float32Type>(values, |row| values.floats()[row] as f32),
        DataType::Double => primitive::<Float64Type>(values, |row| values.floats()[row]),
        DataType::Varchar => Arc::new(
            each(values, |row| String::from_utf8_lossy(string(row))).collect::<LargeStringArray>(),
        ),
        DataType::Blob => Arc::new(each(values, string).collect::<LargeBinaryArray>()),
        DataType::Date => primitive::<Date32Type>(values, |row| int(row) as i32),
        DataType::Time => primitive::<Time64MicrosecondType>(values, int),
        DataType::Timestamp => primitive::<TimestampMicrosecondType>(values, int),
        DataType::Interval => return Err("Parquet's intervals have no sign and no microseconds"),
    })
}

fn batch_of(chunk: &Chunk, fields: &[Field]) -> io::Result<RecordBatch> {
    let column = |(values, Field { name, ty }): (&Vector, &Field)| match array_of(values, *ty) {
        Ok(array) => Ok((name.clone(), array, true)),
        Err(cause) => {
            Err(io::Error::other(format!("column {name:?}: {cause}; cast it to VARCHAR")))
        }
    };
    let columns: Vec<_> =
        chunk.columns.iter().zip(fields).map(column).collect::<io::Result<_>>()?;
    RecordBatch::try_from_iter_with_nullable(columns).map_err(io::Error::other)
}

pub fn encoder(file: File, fields: &[Field]) -> io::Result<Box<dyn Encoder>> {
    let properties = WriterProperties::builder()
        .set_compression(Compression::SNAPPY)
        .set_max_row_group_row_count(Some(PARQUET_GROUP_ROWS));
    let options = ArrowWriterOptions::new()
        .with_properties(properties.build())
        .with_skip_arrow_metadata(true);
    let schema = batch_of(&Chunk::empty(fields), fields)?.schema();
    let writer = ArrowWriter::try_new_with_options(file, schema, options)?;
    Ok(Box::new(Parquet { writer, fields: fields.into() }))
}

impl Encoder for Parquet {
    fn write(&mut self, chunk: &Chunk) -> io::Result<()> {
        Ok(self.writer.write(&batch_of(chunk, &self.fields)?)?)
    }

    fn finish(self: Box<Self>) -> io::Result<()> {
        Ok(self.writer.close().map(drop)?)
    }
}
