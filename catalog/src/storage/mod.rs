//! Tables as lists of immutable, shuffled column segments.

mod append;
mod bitmap;
mod buffer;
mod codes;
mod column;
mod constraints;
mod dictionary;
mod domain;
mod encode;
mod gather;
mod image;
mod non_finite;
mod outliers;
mod rewrite;
mod segment;
mod table;
#[cfg(test)]
mod tests;

pub use append::BulkLoad;
pub use bitmap::Bitmap;
pub(crate) use buffer::Buffer;
pub use buffer::prefetch;
pub use codes::{Code, CodeSlice, Codes};
pub use column::{Column, Extent, Summary, Values};
pub use dictionary::Dictionary;
pub use domain::Domain;
pub use non_finite::NonFinite;
pub use outliers::Outliers;
pub use rewrite::{Compaction, Rewrite};
pub use segment::Segment;
pub(crate) use table::ordinal_range;
pub use table::{Address, DeclaredIndex, IndexRole, Part, Table, address, part_of, position_of};
