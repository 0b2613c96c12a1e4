//! Replaces the `http` module in a build without the `http` feature. Creating a client always fails, with an error that
//! names the feature to enable.

use crate::Login;
use crate::request::Head;
use ballparkdb_catalog::{Result, error};
use std::time::Duration;

pub enum Client {}

impl Client {
    pub fn new(_: &Login) -> Result<Self> {
        Err(error!(Unsupported, "ATTACH needs the `clickhouse` feature of the ballparkdb crate"))
    }

    pub fn post(
        &self,
        _: &str,
        _: &str,
        _: Option<Duration>,
    ) -> std::io::Result<(Head, std::io::Empty)> {
        match *self {}
    }
}
