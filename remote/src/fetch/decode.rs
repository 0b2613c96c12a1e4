//! Decodes the text fields of a reply's rows into Ballpark's values.
//!
//! One value can take several fields. A nullable value comes with a separate NULL flag, and an exact sum comes in
//! parts.

use crate::Table;
use crate::request::Row;
use ballparkdb_catalog::text::{parse_double, quoted};
use ballparkdb_catalog::{DataType, Physical, Result, Scalar, Vector, error, power_of_ten};

/// How to read one output column from a row of the reply. Each `usize` is the index of a field in that row.
#[derive(Clone, Copy, Debug)]
pub enum Decoder {
    Plain {
        value: usize,
        null: Option<usize>,
        ty: DataType,
    },
    /// An exact 128-bit sum, or the mean derived from it. ClickHouse's integer sum (`wrapped`) wraps around at 64 bits,
    /// and a floating-point sum of the same values (`rough`) shows how many times it has.
    Total {
        count: usize,
        wrapped: usize,
        rough: usize,
        mean_of: Option<DataType>,
        ty: DataType,
    },
}

fn integer(field: &[u8]) -> Option<i128> {
    str::from_utf8(field).ok()?.parse().ok()
}

/// Recovers a sum from its low 64 bits and an approximation, by adding the multiple of 2^64 that brings it closest.
fn unwrapped(wrapped: i128, rough: f64) -> i128 {
    wrapped + ((((rough - wrapped as f64) / 2f64.powi(64)).round() as i128) << 64)
}

impl Decoder {
    pub fn ty(&self) -> DataType {
        let (Self::Plain { ty, .. } | Self::Total { ty, .. }) = self;
        *ty
    }

    fn number(&self, row: &Row) -> Option<Scalar> {
        match *self {
            Self::Plain { value, ty, .. } if ty.is_float() => {
                parse_double(&row[value]).map(Scalar::Float)
            }
            Self::Plain { value, ty, .. } => Scalar::from_raw(integer(&row[value])?, ty),
            Self::Total { count, wrapped, rough, mean_of, ty } => {
                let total = unwrapped(integer(&row[wrapped])?, parse_double(&row[rough])?);
                match (integer(&row[count])?, mean_of) {
                    (0, _) => Some(Scalar::Null),
                    (count, Some(input)) => Some(Scalar::Float(
                        total as f64 / (count as f64 * power_of_ten(input.scale()) as f64),
                    )),
                    _ => Scalar::from_raw(total, ty),
                }
            }
        }
    }

    /// Decodes this column's value from `row`, and appends it to `column`.
    pub fn push(&self, row: &Row, column: &mut Vector, table: &Table) -> Result<()> {
        match *self {
            Self::Plain { null: Some(null), .. } if *row[null] != *b"0" => column.push_null(),
            Self::Plain { value, ty, .. } if ty.physical() == Physical::Bytes => {
                if ty == DataType::Varchar && str::from_utf8(&row[value]).is_err() {
                    return Err(error!(
                        Value,
                        "a query on {:?} gave {}, which is not UTF-8 text; leave out or repair those values",
                        table.name,
                        quoted(&row[value])
                    ));
                }
                column.push_bytes(&row[value]);
            }
            _ => column.push(&self.number(row).ok_or_else(|| {
                error!(
                    Remote,
                    "a query on {:?} gave a value that is not a valid {}; if the table was altered, try again",
                    table.name,
                    self.ty()
                )
            })?),
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_wrapped_sum_is_recovered() {
        for total in [0, -5, i128::from(i64::MAX) * 1000 + 7, i128::from(i64::MIN) * 3 - 1] {
            assert_eq!(super::unwrapped((total as i64).into(), total as f64 * (1.0 + 1e-9)), total);
        }
    }
}
