//! What stands in for `http` in a build without it.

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
