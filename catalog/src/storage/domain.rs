//! Every number as an *ordinal*: an integer that sorts as the value does.
//!
//! So one encoding and one range kernel serve integers, decimals, dates and floats alike.

use crate::{DataType, Physical, Scalar};
use std::ops::RangeInclusive;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Domain {
    Int,
    Wide,
    Single,
    Double,
}

impl Domain {
    /// `None` for strings.
    pub fn of(ty: DataType) -> Option<Self> {
        match ty.physical() {
            Physical::Int => Some(Self::Int),
            Physical::Wide => Some(Self::Wide),
            Physical::Float if ty == DataType::Float => Some(Self::Single),
            Physical::Float => Some(Self::Double),
            Physical::Bytes => None,
        }
    }

    /// Every NaN gets one ordinal, above infinity. The two zeros are neighbours.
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

    #[inline]
    pub fn float_value(self, ordinal: i64) -> f64 {
        if self == Self::Single {
            let ordinal = ordinal as i32;
            f32::from_bits((ordinal ^ ((ordinal >> 31) & i32::MAX)) as u32).into()
        } else {
            f64::from_bits((ordinal ^ ((ordinal >> 63) & i64::MAX)) as u64)
        }
    }

    /// The least and greatest ordinals of finite values. Only floats have any others.
    pub fn finite_ordinals(self) -> (i128, i128) {
        match self {
            Self::Int | Self::Wide => (i128::MIN, i128::MAX),
            Self::Single | Self::Double => (
                i128::from(self.float_ordinal(f64::NEG_INFINITY)) + 1,
                i128::from(self.float_ordinal(f64::INFINITY)) - 1,
            ),
        }
    }

    /// The ordinals of the values that equal this one; `None` for NULL.
    pub fn ordinals(self, value: &Scalar) -> Option<RangeInclusive<i128>> {
        let ordinal = match *value {
            Scalar::Float(0.0) => return Some(-1..=0),
            Scalar::Float(value) => self.float_ordinal(value).into(),
            _ => value.raw()?,
        };
        Some(ordinal..=ordinal)
    }
}
