//! The tables and views of a database at one moment.
//!
//! This is multi-version concurrency control by copy-on-write. A statement reads one [`Snapshot`] from start to end. A
//! writer clones the current snapshot, edits the clone and publishes it. Cloning copies no rows.

use crate::Table;
use crate::name_map::{Change, NameMap};
use std::any::Any;
use std::sync::Arc;

/// Whether two names are the same to SQL, which ignores letter case.
pub fn same_name(a: &str, b: &str) -> bool {
    a.eq_ignore_ascii_case(b)
}

/// A named query. It is kept as SQL text, and is bound again each time it is used.
#[derive(Debug, PartialEq)]
pub struct View {
    pub name: String,
    /// The names that the view gives to the query's first columns. Any other columns keep their own names.
    pub columns: Vec<String>,
    pub query: String,
}

/// Every table and view at one moment. A published snapshot never changes.
#[derive(Clone, Debug, Default)]
pub struct Snapshot {
    tables: NameMap<Table>,
    /// Maps the name of each declared index to the name of its table.
    index_owners: NameMap<String>,
    pub(crate) tables_created: u64,
    /// The number of commits since the database was opened. Two published snapshots with the same count hold the same
    /// rows, though background maintenance may have laid the rows out differently.
    pub commits: u64,
    pub(crate) views: NameMap<View>,
    /// The remote databases that `ATTACH` has added, by name. They hold passwords, so they are never written to disk.
    pub attached: Vec<(String, Arc<dyn Any + Send + Sync>)>,
    /// Whether queries must run without indexes and without filtering on encoded values. Comparing results with and
    /// without this flag tests those optimisations.
    pub is_unoptimised: bool,
}

impl Snapshot {
    /// The tables, oldest first.
    pub fn tables(&self) -> Vec<&Arc<Table>> {
        let mut tables: Vec<_> = self.tables.values().collect();
        tables.sort_by_key(|table| table.id);
        tables
    }

    /// Lists the tables that were created, dropped or changed since an earlier snapshot, each as its old and new
    /// version.
    pub fn changed_tables<'a>(
        &'a self,
        earlier: &'a Self,
    ) -> impl Iterator<Item = Change<'a, Table>> {
        self.tables.changes_since(&earlier.tables)
    }

    pub fn table(&self, name: &str) -> Option<&Arc<Table>> {
        self.tables.get(name)
    }

    /// The table that has a declared index of this name.
    pub fn owner_of_index(&self, name: &str) -> Option<&Arc<Table>> {
        self.table(self.index_owners.get(name)?)
    }

    pub fn view(&self, name: &str) -> Option<&Arc<View>> {
        self.views.get(name)
    }

    /// The names of the tables and views.
    pub fn names(&self) -> impl Iterator<Item = &str> {
        let tables = self.tables().into_iter().map(|table| table.name());
        tables.chain(self.views.values().map(|view| view.name.as_str()))
    }

    /// Allocates the id for a new table. The id depends only on the statements committed so far, and shuffles are
    /// derived from it, so the same statements always give the same shuffles.
    pub fn new_table_id(&mut self) -> u64 {
        self.tables_created += 1;
        self.tables_created
    }

    /// Adds the table, replacing any table of the same name.
    pub fn put(&mut self, table: Table) {
        let table = Arc::new(table);
        let old = self.tables.insert(table.name(), Arc::clone(&table));
        if old.as_ref().is_none_or(|old| old.declared_indexes != table.declared_indexes) {
            self.forget_indexes_of(old);
            for index in &table.declared_indexes {
                self.index_owners.insert(&index.name, Arc::new(table.name().into()));
            }
        }
    }

    /// Adds the view, replacing any view of the same name.
    pub fn put_view(&mut self, view: View) {
        let view = Arc::new(view);
        self.views.insert(&view.name, Arc::clone(&view));
    }

    /// Removes the table or view of this name.
    pub fn remove(&mut self, name: &str) {
        self.views.remove(name);
        let table = self.tables.remove(name);
        self.forget_indexes_of(table);
    }

    fn forget_indexes_of(&mut self, table: Option<Arc<Table>>) {
        for index in table.iter().flat_map(|table| &table.declared_indexes) {
            self.index_owners.remove(&index.name);
        }
    }
}
