//! One value in its physical form.

use crate::{DataType, Physical};
use std::sync::Arc;

/// One value. Its meaning depends on a [`DataType`] that is kept beside it.
#[derive(Clone, Debug)]
pub enum Scalar {
    Null,
    Int(i64),
    Wide(i128),
    Float(f64),
    Bytes(Arc<[u8]>),
}

impl PartialEq for Scalar {
    /// Whether they are the same value, so that equal expressions can be found: NaN equals NaN.
    fn eq(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Null, Self::Null) => true,
            (Self::Int(a), Self::Int(b)) => a == b,
            (Self::Wide(a), Self::Wide(b)) => a == b,
            (Self::Float(a), Self::Float(b)) => a.to_bits() == b.to_bits(),
            (Self::Bytes(a), Self::Bytes(b)) => a == b,
            _ => false,
        }
    }
}

impl Scalar {
    /// The value of `ty` with this raw integer, or `None` if it is out of the type's range.
    pub fn from_raw(raw: i128, ty: DataType) -> Option<Self> {
        ty.raw_range().contains(&raw).then_some(match ty.physical() {
            Physical::Wide => Self::Wide(raw),
            _ => Self::Int(raw as i64),
        })
    }

    pub fn text(text: &str) -> Self {
        Self::Bytes(text.as_bytes().into())
    }

    /// The raw integer of a value held as one.
    pub fn raw(&self) -> Option<i128> {
        match *self {
            Self::Int(value) => Some(value.into()),
            Self::Wide(value) => Some(value),
            _ => None,
        }
    }
}
