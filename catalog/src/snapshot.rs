//! The tables of a database at one moment.

use crate::Table;
use crate::name_map::{Change, NameMap};
use std::any::Any;
use std::sync::Arc;

/// Whether two names are the same to SQL, which ignores letter case.
pub fn same_name(a: &str, b: &str) -> bool {
    a.eq_ignore_ascii_case(b)
}

/// A named query. It is kept as text, and bound at each use.
#[derive(Debug, PartialEq)]
pub struct View {
    pub name: String,
    /// New names for its first columns.
    pub columns: Vec<String>,
    pub query: String,
}

/// Every table and view at one moment. A write clones it, edits the clone and publishes that.
#[derive(Clone, Debug, Default)]
pub struct Snapshot {
    tables: NameMap<Table>,
    /// The name of the table that each declared index is on.
    index_owners: NameMap<String>,
    pub(crate) tables_created: u64,
    /// The commits since the database was opened. Snapshots with one count differ only in how rows are laid out.
    pub commits: u64,
    pub(crate) views: NameMap<View>,
    /// Databases elsewhere, by name. They are never stored, as they hold passwords.
    pub attached: Vec<(String, Arc<dyn Any + Send + Sync>)>,
    /// Whether queries go without indexes and conditions on stored codes, as a check on those.
    pub is_unoptimised: bool,
}

impl Snapshot {
    /// The tables, oldest first.
    pub fn tables(&self) -> Vec<&Arc<Table>> {
        let mut tables: Vec<_> = self.tables.values().collect();
        tables.sort_by_key(|table| table.id);
        tables
    }

    /// Each table that an earlier snapshot has in another version, or that only one of the two has.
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

    /// An identity for a new table. It depends only on the statements committed so far, so that the
    /// same statements give the same shuffles.
    pub fn new_table_id(&mut self) -> u64 {
        self.tables_created += 1;
        self.tables_created
    }

    /// Adds the table, in place of any with its name.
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

    /// Adds the view, in place of any with its name.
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
