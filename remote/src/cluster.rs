//! A ClickHouse database that `ATTACH` has added, with a cache of its tables' descriptions.
//!
//! Describing a table takes several requests, so a description is reused for [`DESCRIPTION_LIFE`], or until a query on
//! the table fails. Statements that need the same description at the same time share one thread that fetches it.

use crate::channel::{Sender, channel, spawn};
use crate::failure::Failure;
use crate::limits::DESCRIPTION_LIFE;
use crate::request::Server;
use crate::{Login, Table, settings};
use ballparkdb_catalog::{Result, Runner};
use ballparkdb_exec::Context;
use parking_lot::Mutex;
use std::collections::HashMap;
use std::sync::Arc;
use std::time::Instant;

/// The table that was looked up or, if there is none of that name, the names of the tables that exist.
type Found = Result<Arc<Table>, Vec<String>>;

#[derive(Default)]
struct Entry {
    /// The latest description, and when it was fetched.
    known: Option<(Instant, Arc<Table>)>,
    /// The statements that wait for a new description. It is `Some` exactly while a thread is fetching one.
    waiters: Option<Vec<Sender<Found>>>,
}

pub struct Cluster {
    server: Arc<Server>,
    tables: Arc<Mutex<HashMap<String, Entry>>>,
}

impl Cluster {
    /// Connects to the server. Fails unless the user can query the database with settings that leave results complete
    /// and unaltered.
    pub async fn connect(url: &str, login: Login, context: &Context) -> Result<Self> {
        let server = Arc::new(Server::new(url, login)?);
        let (sender, checked) = channel(1, context);
        let shared = Arc::clone(&server);
        spawn(context, move || {
            let outcome = settings::agree(&shared).map(|agreed| _ = shared.agreed.set(agreed));
            sender.send(outcome.map_err(Failure::into_error));
        })?;
        checked.receive().await??;
        Ok(Self { server, tables: Arc::default() })
    }

    /// Looks up a table, and fetches its description if the cached one is missing or stale. A statement with a deadline
    /// uses a stale description without waiting. The fetch continues even if the statement is interrupted.
    pub async fn table(&self, name: &str, context: &Context) -> Result<Found> {
        let described = {
            let mut tables = self.tables.lock();
            let entry = tables.entry(name.into()).or_default();
            let is_fresh = entry.known.as_ref().is_some_and(|(since, table)| {
                since.elapsed() < DESCRIPTION_LIFE && !table.is_in_doubt()
            });
            if !is_fresh && entry.waiters.is_none() {
                self.ask_about(name.into(), context)?;
                entry.waiters = Some(Vec::new());
            }
            match &entry.known {
                Some((_, table)) if is_fresh || context.has_deadline() => {
                    return Ok(Ok(Arc::clone(table)));
                }
                _ => {
                    let (sender, described) = channel(1, context);
                    entry.waiters.as_mut().expect("it was asked for").push(sender);
                    described
                }
            }
        };
        described.receive().await?
    }

    /// Whether the user's profile has `additional_table_filters`, which hide rows.
    pub fn filters_rows(&self) -> bool {
        self.server.agreed.get().is_some_and(|agreed| agreed.filters_rows)
    }

    /// Waits briefly until the `KILL QUERY` requests for interrupted statements have been sent.
    pub fn await_kills(&self) {
        self.server.await_kills();
    }

    /// Starts a thread that describes the table, caches the description, and sends it to the entry's waiters.
    fn ask_about(&self, name: String, context: &Context) -> Result<()> {
        let server = Arc::clone(&self.server);
        let tables = Arc::clone(&self.tables);
        spawn(context, move || {
            let found = Table::describe(&server, &name).map(|found| found.map(Arc::new));
            let found = found.map_err(Failure::into_error);
            let replaced = match &found {
                Ok(Ok(table)) => tables.lock().insert(
                    name,
                    Entry { known: Some((Instant::now(), Arc::clone(table))), waiters: None },
                ),
                _ => tables.lock().remove(&name),
            };
            for waiter in replaced.and_then(|entry| entry.waiters).unwrap_or_default() {
                waiter.send(found.clone());
            }
        })
    }
}
