//! Lets Ballpark query and sample tables that live on a ClickHouse cluster.
//!
//! This crate is internal to Ballpark and changes freely; programs use `ballparkdb`.
//!
//! `ATTACH` creates a [`Cluster`], which describes its [`Table`]s on demand. The planner gathers the joins and
//! conditions on those tables into a [`Selection`], and `sql` translates that into ClickHouse's dialect, so that the
//! work is pushed down to the server. An exact query fetches rows or aggregates (`fetch`). An estimate fetches sums
//! over slices of the table's sampling key (`slices`), which is cluster sampling.
//!
//! Each `request` blocks a thread of its own while the statement parks. It also overrides the server `settings` that
//! could truncate or alter its result.
#![forbid(unsafe_code)]

mod address;
mod channel;
mod cluster;
mod failure;
mod fetch;
#[cfg_attr(not(feature = "http"), path = "no_http.rs")]
mod http;
mod limits;
mod request;
mod row_count;
mod sampling_key;
mod settings;
mod slices;
mod sql;
mod table;
#[cfg(feature = "http")]
mod tls;
mod tsv;

pub use address::Login;
pub use cluster::Cluster;
pub use sql::{Member, MemberKind, Selection};
pub use table::{ReadAsText, Table};
