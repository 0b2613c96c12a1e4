//! From a syntax tree to a bound plan: names are found in a snapshot, and types are settled.
//!
//! A prepared statement is bound at every run, so parameters are constants here and can rule
//! segments out like any other.

mod aggregate;
mod arguments;
mod call;
mod clauses;
mod decorrelate;
mod describe;
mod expr;
mod file_options;
mod from;
mod join;
mod literal;
mod named;
mod query;
mod remote;
mod scope;
mod select;
mod set_operation;
mod subquery;
mod text_order;
mod workload;

pub use clauses::{Accuracy, Sampling};
pub use query::Bound;
pub use workload::{own_conditions, tuned_sample};

use crate::limits::{MAX_NESTING, check_plan_size, too_deep};
use crate::logical::{Block, ColumnIds, Relation, Source};
use crate::parser::ast::Name;
use crate::suggest::did_you_mean;
use crate::{Value, stack};
use ballparkdb_catalog::{Field, Memory, NameIndex, Result, Snapshot, Table, error};
use ballparkdb_exec::ColumnId;
use ballparkdb_formats::FileSpec;
use ballparkdb_remote::Cluster;
use named::NamedQuery;
use scope::Scope;
use std::sync::Arc;
use std::sync::OnceLock;
use subquery::Subquery;

/// An attached table, or the names of those that there are.
type Described = Result<Arc<ballparkdb_remote::Table>, Vec<String>>;

/// What has been fetched for one statement from outside the database.
#[derive(Default)]
pub struct Loaded {
    pub files: Vec<(FileSpec, Arc<Table>)>,
    pub remote_tables: Vec<(Arc<Cluster>, String, Described)>,
    /// What the user should know about how those tables are read.
    pub remote_warnings: Vec<ballparkdb_catalog::Warning>,
}

/// What binding needs, and cannot wait for.
pub enum Missing {
    File(FileSpec),
    RemoteTable(Arc<Cluster>, String),
}

pub struct Binder<'a> {
    snapshot: &'a Snapshot,
    parameters: &'a [Value],
    memory: &'a Memory,
    pub loaded: Loaded,
    /// Set when binding failed only for want of this, named at this place.
    pub missing: Option<(Missing, usize)>,
    pub ids: ColumnIds,
    /// What `INCOMPLETE` lists.
    pub incomplete: Vec<Arc<Relation>>,
    /// Every relation made so far, for naming columns in `EXPLAIN`.
    relations: Vec<Arc<Relation>>,
    /// What is in view besides the tables, innermost last.
    outer_scopes: Vec<Scope>,
    named_queries: Vec<NamedQuery>,
    open_views: Vec<String>,
    /// In the order of their stand-in columns.
    subqueries: Vec<Subquery>,
    random_calls: usize,
    now: OnceLock<i64>,
    depth: usize,
    has_tried_lateral: bool,
    /// How many conditional expressions the one being bound is inside.
    branches: usize,
}

impl<'a> Binder<'a> {
    pub fn new(snapshot: &'a Snapshot, parameters: &'a [Value], memory: &'a Memory) -> Self {
        Self {
            snapshot,
            parameters,
            memory,
            loaded: Loaded::default(),
            missing: None,
            ids: ColumnIds::default(),
            incomplete: Vec::new(),
            relations: Vec::new(),
            outer_scopes: Vec::new(),
            named_queries: Vec::new(),
            open_views: Vec::new(),
            subqueries: Vec::new(),
            random_calls: 0,
            now: OnceLock::new(),
            depth: 0,
            has_tried_lateral: false,
            branches: 0,
        }
    }

    /// Binds one level down. The parser bounds a statement's own depth, but views add theirs.
    fn nested<T>(&mut self, bind: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        if self.depth > MAX_NESTING {
            return Err(too_deep());
        }
        self.depth += 1;
        let bound = stack::for_level(|| bind(self));
        self.depth -= 1;
        bound
    }

    fn register(&mut self, relation: Arc<Relation>) -> Result<Arc<Relation>> {
        if relation.depth > MAX_NESTING {
            return Err(too_deep());
        }
        check_plan_size(relation.weight.max(self.relations.len()))?;
        self.relations.push(Arc::clone(&relation));
        Ok(relation)
    }

    fn relation(&mut self, fields: Arc<[Field]>, source: Source) -> Result<Arc<Relation>> {
        let columns = self.ids.take(fields.len());
        self.register(Relation::new(columns, fields, source))
    }

    /// Fields for a relation over the block. Their names are only for `EXPLAIN`.
    fn fields_of(&self, block: &Block) -> Arc<[Field]> {
        let name = |id| {
            block
                .relations
                .iter()
                .find_map(|relation| Some(&*relation.fields[relation.position(id)?].name))
        };
        let field = |output: &ballparkdb_exec::Expr| {
            Field::new(output.as_column().and_then(name).unwrap_or("value"), output.ty)
        };
        block.outputs.iter().map(field).collect()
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
                Source::OuterJoin { kind: crate::logical::OuterJoinKind::Exists, .. }
                    if relation.columns[0] == id =>
                {
                    Some("exists".into())
                }
                _ => column.cloned(),
            }
        };
        self.relations.iter().find_map(name).unwrap_or_else(|| "matches".into())
    }
}

pub fn find_table<'s>(snapshot: &'s Snapshot, name: &Name) -> Result<&'s Arc<Table>> {
    snapshot.table(&name.text).ok_or_else(|| {
        let hint = if snapshot.view(&name.text).is_some() {
            ", only a view".into()
        } else {
            did_you_mean(&name.text, snapshot.names())
        };
        error!(Name, "there is no table {:?}{hint}", name.text).at(name.at)
    })
}

/// The places of the named columns in a table. None may be named twice.
pub fn find_columns(table: &Table, names: &[Name]) -> Result<Vec<usize>> {
    let known = NameIndex::new(table.fields().iter().map(|field| field.name.as_str()));
    let mut is_named = vec![false; table.fields().len()];
    let mut places = Vec::new();
    for Name { text, at } in names {
        let place = known.first(text).ok_or_else(|| {
            let hint = did_you_mean(text, table.fields().iter().map(|field| field.name.as_str()));
            error!(Name, "{:?} has no column {text:?}{hint}", table.name()).at(*at)
        })?;
        if std::mem::replace(&mut is_named[place], true) {
            return Err(error!(Name, "the column {text:?} is named twice").at(*at));
        }
        places.push(place);
    }
    Ok(places)
}
