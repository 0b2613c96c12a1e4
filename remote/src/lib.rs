//! Tables on a ClickHouse cluster, as sources of rows and of running sums.
//!
//! This crate is internal to Ballpark and changes freely; programs use `ballparkdb`.
//!
//! A [`Cluster`] describes its [`Table`]s. The planner gathers the joins and conditions on them into a
//! [`Selection`], which `sql` translates. It becomes a query for rows or exact aggregates (`fetch`), or for the
//! sums over a slice of the sampling key (`slices`). Each `request` waits on a thread of its own, and
//! overrides the `settings` that could spoil its answer.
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
