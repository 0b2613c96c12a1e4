//! Chooses the conversion for a Parquet column.
//!
//! Most columns convert as their Arrow type does. Enums and UUIDs reach us as plain bytes, so they
//! are recognised by the Parquet schema's annotations and converted to text.

use crate::arrow::read::{Conversion, strings};
use arrow_array::cast::AsArray;
use arrow_array::{Array, ArrayRef};
use arrow_schema::DataType as Arrow;
use ballparkdb_catalog::{Data, DataType, Strings};
use parquet::basic::{ConvertedType, LogicalType};
use parquet::schema::types::Type as ParquetType;
use uuid::Uuid;

fn uuids(array: &ArrayRef) -> Option<Data> {
    let mut texts = Strings::with_capacity(array.len());
    let mut buffer = Uuid::encode_buffer();
    for bytes in array.as_fixed_size_binary() {
        let text: &str = match bytes {
            Some(bytes) => Uuid::from_slice(bytes).ok()?.hyphenated().encode_lower(&mut buffer),
            None => "",
        };
        texts.push(text.as_bytes());
    }
    Some(Data::Bytes(texts))
}

/// Reads the labels of an enum column. Returns `None` if one is not UTF-8.
fn labels(array: &ArrayRef) -> Option<Data> {
    let labels = array.as_binary_view();
    labels
        .iter()
        .flatten()
        .all(|label| str::from_utf8(label).is_ok())
        .then(|| strings(labels.iter()))?
}

/// The conversion for a column, or `None` if its type is not supported. Intervals are not, because
/// the Arrow reader drops their months.
pub fn conversion(arrow: &Arrow, stored: &ParquetType) -> Option<Conversion> {
    let info = stored.get_basic_info();
    let text = |read| Some(Conversion { ty: DataType::Varchar, read });
    match arrow {
        Arrow::BinaryView if info.converted_type() == ConvertedType::ENUM => text(labels),
        Arrow::FixedSizeBinary(16) if info.logical_type_ref() == Some(&LogicalType::Uuid) => {
            text(uuids)
        }
        Arrow::Interval(_) => None,
        _ => Conversion::of(arrow),
    }
}
