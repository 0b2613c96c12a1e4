//! Arrow arrays as vectors.

use arrow_array::cast::AsArray;
use arrow_array::types::*;
use arrow_array::{Array, ArrayRef};
use arrow_schema::{DataType as Arrow, TimeUnit};
use ballparkdb_catalog::limits::DECIMAL_DIGITS;
use ballparkdb_catalog::{Data, DataType, ENDLESS_MICROS, Physical, Strings, Vector};
use parquet::basic::{ConvertedType, LogicalType};
use parquet::schema::types::Type as ParquetType;
use std::io::Write;

/// How one column is read.
pub struct Conversion {
    pub ty: DataType,
    /// `None` if a value is out of range.
    read: fn(&ArrayRef) -> Option<Data>,
}

fn ints<T: ArrowPrimitiveType<Native: Into<i64>>>(array: &ArrayRef) -> Option<Data> {
    Some(Data::Int(array.as_primitive::<T>().values().iter().map(|&value| value.into()).collect()))
}

fn wides<T: ArrowPrimitiveType<Native: Into<i128>>>(array: &ArrayRef) -> Option<Data> {
    Some(Data::Wide(array.as_primitive::<T>().values().iter().map(|&value| value.into()).collect()))
}

fn floats<T: ArrowPrimitiveType<Native: Into<f64>>>(array: &ArrayRef) -> Option<Data> {
    Some(Data::Float(
        array.as_primitive::<T>().values().iter().map(|&value| value.into()).collect(),
    ))
}

/// Converts times to microseconds. The ends of the range mean infinity in every unit.
fn rescaled<T: ArrowPrimitiveType<Native: Into<i64>>>(
    array: &ArrayRef,
    to_micros: fn(i64) -> Option<i64>,
) -> Option<Data> {
    let micros = |time: i64| {
        if time.saturating_abs() == ENDLESS_MICROS { Some(time) } else { to_micros(time) }
    };
    let times = array.as_primitive::<T>().iter().map(|time| time.map_or(0, Into::into));
    times.map(micros).collect::<Option<_>>().map(Data::Int)
}

fn from_millis<T: ArrowPrimitiveType<Native: Into<i64>>>(array: &ArrayRef) -> Option<Data> {
    rescaled::<T>(array, |millis| millis.checked_mul(1000))
}

fn from_nanos<T: ArrowPrimitiveType<Native = i64>>(array: &ArrayRef) -> Option<Data> {
    rescaled::<T>(array, |nanos| Some(nanos.div_euclid(1000)))
}

fn narrow_decimals(array: &ArrayRef) -> Option<Data> {
    let narrow = |raw: Option<i128>| i64::try_from(raw.unwrap_or(0)).ok();
    array.as_primitive::<Decimal128Type>().iter().map(narrow).collect::<Option<_>>().map(Data::Int)
}

fn strings<'a>(values: impl Iterator<Item = Option<&'a [u8]>>) -> Option<Data> {
    Some(Data::Bytes(values.map(Option::unwrap_or_default).collect()))
}

fn uuids(array: &ArrayRef) -> Option<Data> {
    let mut texts = Strings::with_capacity(array.len());
    for bytes in array.as_fixed_size_binary() {
        texts.push_with(|text| {
            for (index, byte) in bytes.unwrap_or_default().iter().enumerate() {
                let dash = if matches!(index, 4 | 6 | 8 | 10) { "-" } else { "" };
                write!(text, "{dash}{byte:02x}").expect("writing to memory");
            }
        });
    }
    Some(Data::Bytes(texts))
}

impl Conversion {
    /// `None` for a type that Ballpark lacks. Intervals are among them, as the Arrow reader drops
    /// their months. Unsigned integers widen.
    pub fn of(arrow: &Arrow, stored: &ParquetType) -> Option<Self> {
        use {DataType::*, TimeUnit::*};
        let info = stored.get_basic_info();
        let (ty, read): (_, fn(&ArrayRef) -> Option<Data>) = match arrow {
            Arrow::Null => (Integer, |array| Some(Data::Int(vec![0; array.len()]))),
            Arrow::Boolean => (Boolean, |array| {
                Some(Data::Int(array.as_boolean().values().iter().map(i64::from).collect()))
            }),
            Arrow::Int8 => (TinyInt, ints::<Int8Type>),
            Arrow::Int16 => (SmallInt, ints::<Int16Type>),
            Arrow::Int32 => (Integer, ints::<Int32Type>),
            Arrow::Int64 => (BigInt, ints::<Int64Type>),
            Arrow::UInt8 => (SmallInt, ints::<UInt8Type>),
            Arrow::UInt16 => (Integer, ints::<UInt16Type>),
            Arrow::UInt32 => (BigInt, ints::<UInt32Type>),
            Arrow::UInt64 => (HugeInt, wides::<UInt64Type>),
            Arrow::Float16 => (Float, floats::<Float16Type>),
            Arrow::Float32 => (Float, floats::<Float32Type>),
            Arrow::Float64 => (Double, floats::<Float64Type>),
            &Arrow::Decimal128(precision @ ..=DECIMAL_DIGITS, scale @ 0..) => {
                let ty = Decimal { precision, scale: scale as u8 };
                (
                    ty,
                    if ty.physical() == Physical::Int {
                        narrow_decimals
                    } else {
                        wides::<Decimal128Type>
                    },
                )
            }
            Arrow::Date32 => (Date, ints::<Date32Type>),
            Arrow::Time32(Millisecond) => (Time, from_millis::<Time32MillisecondType>),
            Arrow::Time64(Microsecond) => (Time, ints::<Time64MicrosecondType>),
            Arrow::Time64(Nanosecond) => (Time, from_nanos::<Time64NanosecondType>),
            Arrow::Timestamp(Millisecond, _) => {
                (Timestamp, from_millis::<TimestampMillisecondType>)
            }
            Arrow::Timestamp(Microsecond, _) => (Timestamp, ints::<TimestampMicrosecondType>),
            Arrow::Timestamp(Nanosecond, _) => (Timestamp, from_nanos::<TimestampNanosecondType>),
            Arrow::Utf8 => (Varchar, |array| {
                strings(array.as_string::<i32>().iter().map(|text| text.map(str::as_bytes)))
            }),
            Arrow::Binary if info.converted_type() == ConvertedType::ENUM => (Varchar, |array| {
                let labels = array.as_binary::<i32>();
                labels
                    .iter()
                    .flatten()
                    .all(|label| str::from_utf8(label).is_ok())
                    .then(|| strings(labels.iter()))?
            }),
            Arrow::Binary => (Blob, |array| strings(array.as_binary::<i32>().iter())),
            Arrow::FixedSizeBinary(16) if info.logical_type_ref() == Some(&LogicalType::Uuid) => {
                (Varchar, uuids)
            }
            Arrow::FixedSizeBinary(_) => {
                (Blob, |array| strings(array.as_fixed_size_binary().iter()))
            }
            _ => return None,
        };
        Some(Self { ty, read })
    }

    pub fn apply(&self, array: &ArrayRef) -> Option<Vector> {
        let nulls = array.logical_nulls().filter(|nulls| nulls.null_count() > 0);
        let nulls = nulls.map(|valid| valid.iter().map(|valid| !valid).collect());
        Some(Vector { data: (self.read)(array)?, nulls })
    }
}
