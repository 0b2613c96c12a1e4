//! From a syntax tree to a bound plan: names are found in a snapshot, and types are settled.
//!
//! A prepared statement is bound at every run, so parameters are constants here and can rule
//! segments out like any other.

mod arguments;
mod clauses;
mod expr;
mod file_options;
mod from;
mod literal;
mod query;
mod scope;

pub use clauses::{Accuracy, Sampling};
pub use query::Bound;

use crate::Value;
use crate::logical::{ColumnIds, Relation, Source};
use crate::parser::ast::Name;
use crate::suggest::did_you_mean;
use ballparkdb_catalog::{Field, Memory, Result, Snapshot, Table, error, same_name};
use ballparkdb_exec::ColumnId;
use ballparkdb_formats::FileSpec;
use std::sync::Arc;

pub struct Binder<'a> {
    snapshot: &'a Snapshot,
    parameters: &'a [Value],
    memory: &'a Memory,
    /// The files that have been loaded for this statement.
    pub files: Vec<(FileSpec, Arc<Table>)>,
    /// Set when binding failed only for want of this file, named at this place.
    pub missing_file: Option<(FileSpec, usize)>,
    pub ids: ColumnIds,
    /// Every relation made so far, for naming columns in `EXPLAIN`.
    relations: Vec<Arc<Relation>>,
}

impl<'a> Binder<'a> {
    pub fn new(snapshot: &'a Snapshot, parameters: &'a [Value], memory: &'a Memory) -> Self {
        let (files, missing_file, ids, relations) = Default::default();
        Self { snapshot, parameters, memory, files, missing_file, ids, relations }
    }

    fn relation(&mut self, fields: Arc<[Field]>, source: Source) -> Arc<Relation> {
        let relation = Arc::new(Relation { columns: self.ids.take(fields.len()), fields, source });
        self.relations.push(Arc::clone(&relation));
        relation
    }

    /// What `EXPLAIN` calls a column. Those that the planner adds count a row's matches.
    pub fn column_name(&self, id: ColumnId) -> String {
        let tables = self
            .relations
            .iter()
            .filter(|relation| matches!(relation.source, Source::Table { .. }))
            .count();
        let name = |relation: &Arc<Relation>| {
            let column = relation.position(id).map(|index| &relation.fields[index].name);
            match &relation.source {
                Source::Table { name, ids, .. } if ids.contains(&id) => {
                    Some(format!("row({name})"))
                }
                Source::Table { name, .. } if tables > 1 => Some(format!("{name}.{}", column?)),
                _ => column.cloned(),
            }
        };
        self.relations.iter().find_map(name).unwrap_or_else(|| "matches".into())
    }
}

pub fn find_table<'s>(snapshot: &'s Snapshot, name: &Name) -> Result<&'s Arc<Table>> {
    snapshot.table(&name.text).ok_or_else(|| {
        let hint = did_you_mean(&name.text, snapshot.tables().iter().map(|table| table.name()));
        error!(Name, "there is no table {:?}{hint}", name.text).at(name.at)
    })
}

/// The places of the named columns in a table. None may be named twice.
pub fn find_columns(table: &Table, names: &[Name]) -> Result<Vec<usize>> {
    let mut places = Vec::new();
    for Name { text, at } in names {
        let place =
            table.fields().iter().position(|field| same_name(&field.name, text)).ok_or_else(
                || {
                    let hint =
                        did_you_mean(text, table.fields().iter().map(|field| field.name.as_str()));
                    error!(Name, "{:?} has no column {text:?}{hint}", table.name()).at(*at)
                },
            )?;
        if places.contains(&place) {
            return Err(error!(Name, "the column {text:?} is named twice").at(*at));
        }
        places.push(place);
    }
    Ok(places)
}
