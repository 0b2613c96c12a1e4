//! Maps every number to an *ordinal*: an integer that sorts in the same order as the value.
//!
//! An integer, decimal or date is its own ordinal. A float's ordinal is its bit pattern, adjusted to sort as a signed
//! integer. One encoding and one range-filter kernel can then serve all of those types.

use crate::{DataType, Physical, Scalar};
use std::ops::RangeInclusive;

/// Which mapping between values and ordinals a column uses.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Domain {
    Int,
    Wide,
    Single,
    Double,
}

impl Domain {
    /// Returns the domain of a type, or `None` for strings and blobs.
    pub fn of(ty: DataType) -> Option<Self> {
        match ty.physical() {
            Physical::Int => Some(Self::Int),
            Physical::Wide => Some(Self::Wide),
            Physical::Float if ty == DataType::Float => Some(Self::Single),
            Physical::Float => Some(Self::Double),
            Physical::Bytes => None,
        }
    }

    /// Returns a float's ordinal. Every NaN gets the same one, above that of infinity. `-0.0` gets -1, and `0.0` gets
    /// 0.
    #[inline]
    pub fn float_ordinal(self, value: f64) -> i64 {
        // Flipping all but the sign of a negative float makes its bits sort as a signed integer.
        if self == Self::Single {
            let bits = if value.is_nan() { 0x7fc0_0000 } else { (value as f32).to_bits() as i32 };
            i64::from(bits ^ ((bits >> 31) & i32::MAX))
        } else {
            let bits = if value.is_nan() { 0x7ff8 << 48 } else { value.to_bits() as i64 };
            bits ^ ((bits >> 63) & i64::MAX)
        }
    }

    /// The inverse of [`Self::float_ordinal`].
    #[inline]
    pub fn float_value(self, ordinal: i64) -> f64 {
        if self == Self::Single {
            let ordinal = ordinal as i32;
            f32::from_bits((ordinal ^ ((ordinal >> 31) & i32::MAX)) as u32).into()
        } else {
            f64::from_bits((ordinal ^ ((ordinal >> 63) & i64::MAX)) as u64)
        }
    }

    /// Returns the least and greatest ordinals that a finite value can have. Only floats have ordinals outside this
    /// range.
    pub fn finite_ordinals(self) -> (i128, i128) {
        match self {
            Self::Int | Self::Wide => (i128::MIN, i128::MAX),
            Self::Single | Self::Double => (
                i128::from(self.float_ordinal(f64::NEG_INFINITY)) + 1,
                i128::from(self.float_ordinal(f64::INFINITY)) - 1,
            ),
        }
    }

    /// Returns the ordinals of the values that equal `value`, or `None` for NULL. A floating-point zero has two.
    pub fn ordinals(self, value: &Scalar) -> Option<RangeInclusive<i128>> {
        let ordinal = match *value {
            Scalar::Float(0.0) => return Some(-1..=0),
            Scalar::Float(value) => self.float_ordinal(value).into(),
            _ => value.raw()?,
        };
        Some(ordinal..=ordinal)
    }
}
