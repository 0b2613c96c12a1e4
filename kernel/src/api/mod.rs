//! The public types. Programs are written against these, so they only ever grow.

pub mod appender;
#[cfg(feature = "arrow")]
pub mod arrow;
pub mod connection;
pub mod convert;
pub mod database;
pub mod error;
pub mod estimate;
pub mod handle;
pub mod periodic;
pub mod result;
pub mod schema;
pub mod script;
pub mod splitter;
pub mod statement;
pub mod stats;
pub mod value;
