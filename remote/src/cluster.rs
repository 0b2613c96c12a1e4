//! An attached database, and what is remembered of its tables.

use crate::failure::Failure;
use crate::limits::{DESCRIPTION_LIFE, WAIT_STEP};
use crate::request::{Server, spawn};
use crate::{Login, Table, settings};
use ballparkdb_catalog::{Result, Runner};
use ballparkdb_exec::Context;
use parking_lot::Mutex;
use std::collections::HashMap;
use std::sync::{Arc, OnceLock};
use std::time::Instant;

/// A table, or the names of those that there are.
type Found = Result<Arc<Table>, Vec<String>>;
type Awaited<T> = Arc<OnceLock<Result<T>>>;

#[derive(Default)]
struct Entry {
    known: Option<(Instant, Arc<Table>)>,
    asked: Option<Awaited<Found>>,
}

pub struct Cluster {
    server: Arc<Server>,
    tables: Arc<Mutex<HashMap<String, Entry>>>,
}

async fn wait_for<T: Clone>(awaited: &Awaited<T>, context: &Context) -> Result<T> {
    loop {
        if let Some(outcome) = awaited.get() {
            return outcome.clone();
        }
        std::thread::sleep(WAIT_STEP);
        context.pause().await?;
    }
}

impl Cluster {
    /// Fails unless the server lets the user query the database, with settings that keep answers whole.
    pub async fn connect(url: &str, login: Login, context: &Context) -> Result<Self> {
        let (server, checked) = (Arc::new(Server::new(url, login)?), Awaited::default());
        let (own, outcome) = (Arc::clone(&server), Arc::clone(&checked));
        let check = move || settings::agree(&own).map(|agreed| _ = own.agreed.set(agreed));
        spawn(move || _ = outcome.set(check().map_err(Failure::into_error)))?;
        wait_for(&checked, context).await?;
        Ok(Self { server, tables: Arc::default() })
    }

    /// Its description goes on loading if the statement is cut. Under a deadline an old one serves meanwhile.
    pub async fn table(&self, name: &str, context: &Context) -> Result<Found> {
        let asked = {
            let mut tables = self.tables.lock();
            let entry = tables.entry(name.into()).or_default();
            let is_fresh = entry.known.as_ref().is_some_and(|(since, table)| {
                since.elapsed() < DESCRIPTION_LIFE && !table.is_in_doubt()
            });
            if !is_fresh && entry.asked.is_none() {
                entry.asked = Some(self.ask_about(name.into())?);
            }
            match &entry.known {
                Some((_, table)) if is_fresh || context.has_deadline() => {
                    return Ok(Ok(Arc::clone(table)));
                }
                _ => entry.asked.clone().expect("it was asked for"),
            }
        };
        wait_for(&asked, context).await
    }

    /// Whether the user's profile has `additional_table_filters`, which hide rows.
    pub fn filters_rows(&self) -> bool {
        self.server.agreed.get().is_some_and(|agreed| agreed.filters_rows)
    }

    /// Gives the kills of late queries a moment to be sent.
    pub fn await_kills(&self) {
        self.server.await_kills();
    }

    fn ask_about(&self, name: String) -> Result<Awaited<Found>> {
        let (server, tables, asked) =
            (Arc::clone(&self.server), Arc::clone(&self.tables), Awaited::default());
        let outcome = Arc::clone(&asked);
        spawn(move || {
            let found = Table::describe(&server, &name).map(|found| found.map(Arc::new));
            match &found {
                Ok(Ok(table)) => tables.lock().insert(
                    name,
                    Entry { known: Some((Instant::now(), Arc::clone(table))), asked: None },
                ),
                _ => tables.lock().remove(&name),
            };
            let _ = outcome.set(found.map_err(Failure::into_error));
        })?;
        Ok(asked)
    }
}
