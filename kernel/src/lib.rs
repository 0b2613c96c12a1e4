//! Ballpark is a real-time, main-memory SQL database that answers to the accuracy and by the time
//! its caller names.
//!
//! ```
//! use ballparkdb::{Database, Estimate};
//!
//! let db = Database::new();
//! db.execute("CREATE TABLE flights AS SELECT range % 200 - 50 AS delay FROM range(1000000)")?;
//!
//! let late = db.prepare("ESTIMATE COUNT(*) FROM flights WHERE delay >= ? WITHIN 2% SEED 1")?;
//! let answer = late.query([50])?;
//! let count: Estimate = answer.get(0, 0)?;
//!
//! assert!(count.interval().contains(&500_000.0));
//! assert!(answer.estimate().unwrap().rows_read() < 20_000);
//! # Ok::<(), ballparkdb::Error>(())
//! ```
//!
//! How that estimate runs:
//! 1. `parser` makes a syntax tree, and `binder` finds `delay` in a snapshot of the catalog.
//! 2. `planner` chooses to sample `flights`; the engine turns `>= 50` into each segment's codes.
//! 3. The scheduler steps through the pilot, and the sampler sizes the rest from its running sums.
//! 4. After the last round, the sampler turns the sums into the interval that the caller gets.
//!
//! # Features
//! `csv`, `json` and `parquet`, all on by default, add those file formats. `tpch` adds `CALL dbgen(sf = 1)`,
//! which generates the TPC-H tables. `clickhouse` adds `ATTACH`. `arrow` adds `load_arrow` and `to_arrow`, for
//! Arrow 60; a later Arrow will come as another feature.
#![forbid(unsafe_code)]
#![warn(missing_docs)]

mod api;
mod binder;
mod limits;
mod logical;
mod machine;
mod parser;
mod planner;
mod run;
mod stack;
mod suggest;

pub use api::appender::Appender;
#[cfg(feature = "arrow")]
pub use api::arrow::LoadMode;
pub use api::connection::Connection;
pub use api::convert::{FromValue, Params};
pub use api::database::{Builder, Database, LoadProgress};
pub use api::error::{Error, Result};
pub use api::estimate::{BootstrapReport, Estimate, EstimateReport, Phase, Status, Stop};
pub use api::handle::Handle;
pub use api::periodic::Periodic;
pub use api::result::{ColumnIndex, QueryResult, Row, Warning};
pub use api::schema::{Column, IndexInfo, TableInfo, Type};
pub use api::script::{split_statement, table_name_for};
pub use api::splitter::{Split, Splitter};
pub use api::statement::{Pages, Statement};
pub use api::stats::SchedulerStats;
pub use api::value::Value;
/// The version of Arrow that the `arrow` feature takes and gives.
#[cfg(feature = "arrow")]
pub use arrow_array;
pub use ballparkdb_catalog::ErrorKind;
