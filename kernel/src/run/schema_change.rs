//! Statements that create and drop tables, views and indexes.

use super::files::{Target, placed};
use super::samples::drop_sample;
use super::{Output, Run};
use crate::binder::{find_columns, find_table};
use crate::parser::ast::{Contents, Definition, IfTaken, Name, Object};
use crate::suggest::did_you_mean;
use ballparkdb_catalog::{
    DataType, DeclaredIndex, Field, IndexKey, IndexRole, NameIndex, Result, Snapshot, Table, View,
    error, same_name,
};
use ballparkdb_formats::unique_names;

fn declared_fields(columns: &[(Name, DataType)]) -> Result<Vec<Field>> {
    let mut seen = std::collections::HashSet::new();
    let field = |(name, ty): &(Name, DataType)| match seen.insert(name.text.to_ascii_lowercase()) {
        true => Ok(Field::new(&name.text, *ty)),
        false => Err(error!(Name, "the column {:?} is named twice", name.text).at(name.at)),
    };
    columns.iter().map(field).collect()
}

fn index_names(snapshot: &Snapshot) -> impl Iterator<Item = &str> {
    let indexes = snapshot.tables().into_iter().flat_map(|table| &table.declared_indexes);
    indexes.map(|index| index.name.as_str())
}

/// Removes the index of this name, and says whether there was one.
fn remove_index(name: &Name, snapshot: &mut Snapshot) -> Result<bool> {
    let place = |table: &Table| {
        table.declared_indexes.iter().position(|index| same_name(&index.name, &name.text))
    };
    let owner = snapshot.owner_of_index(&name.text);
    let Some((mut table, place)) =
        owner.and_then(|table| place(table).map(|place| ((**table).clone(), place)))
    else {
        return Ok(false);
    };
    if table.declared_indexes.remove(place).role == IndexRole::PrimaryKey {
        return Err(error!(
            Constraint,
            "{:?} is the primary key of {:?}, and goes only with it",
            name.text,
            table.name()
        )
        .at(name.at));
    }
    snapshot.put(table);
    Ok(true)
}

/// A name for an index that was given none, such as `planes_tailnum_idx`.
fn fresh_index_name(table: &str, columns: &[Name], is_taken: impl Fn(&str) -> bool) -> String {
    let parts = [table].into_iter().chain(columns.iter().map(|column| column.text.as_str()));
    let wanted = parts.chain(["idx"]).collect::<Vec<_>>().join("_");
    let numbered = (1..).map(|number| format!("{wanted}_{number}"));
    let mut choices = std::iter::once(wanted.clone()).chain(numbered);
    choices.find(|choice| !is_taken(choice)).expect("the choices are endless")
}

fn defined_table(
    id: u64,
    name: &Name,
    definition: &Definition,
    snapshot: &Snapshot,
) -> Result<Table> {
    let mut table = Table::new(id, name.text.clone(), declared_fields(&definition.columns)?);
    let places = NameIndex::new(table.fields().iter().map(|field| field.name.as_str()));
    table
        .not_null
        .extend(definition.not_null.iter().filter_map(|column| places.first(&column.text)));
    for key in &definition.keys {
        let (columns, role) = (
            find_columns(&table, &key.columns)?,
            if key.is_primary { IndexRole::PrimaryKey } else { IndexRole::Unique },
        );
        if key.is_primary && table.declared_indexes.iter().any(|index| index.role == role) {
            return Err(
                error!(Constraint, "a table may have only one primary key").at(key.columns[0].at)
            );
        }
        table.not_null.extend(columns.iter().filter(|_| key.is_primary));
        let is_taken = |name: &str| {
            snapshot.owner_of_index(name).is_some()
                || table.declared_indexes.iter().any(|index| same_name(&index.name, name))
        };
        let name = fresh_index_name(
            &name.text,
            key.name.as_ref().map_or(&key.columns, std::slice::from_ref),
            is_taken,
        );
        table.declared_indexes.push(DeclaredIndex {
            name,
            key: IndexKey { columns, nulls_match: false },
            role,
        });
    }
    Ok(table)
}

/// Frees a name for a new table or view. Returns false if the statement is to do nothing.
pub(super) fn make_way(
    name: &Name,
    object: Object,
    if_taken: IfTaken,
    snapshot: &mut Snapshot,
) -> Result<bool> {
    let (is_view, Name { text, at }) = (snapshot.view(&name.text).is_some(), name);
    let kind = if is_view { "view" } else { "table" };
    match if_taken {
        _ if !is_view && snapshot.table(text).is_none() => {}
        IfTaken::Skip => return Ok(false),
        IfTaken::Fail => {
            return Err(
                error!(Name, "the {kind} {text:?} exists already; use CREATE OR REPLACE").at(*at)
            );
        }
        IfTaken::Replace if is_view == matches!(object, Object::View) => snapshot.remove(text),
        IfTaken::Replace => return Err(error!(Name, "{text:?} is a {kind}; drop it first").at(*at)),
    }
    Ok(true)
}

impl Run {
    pub(super) fn nothing(&self) -> Result<Output> {
        Ok(Output::none(&self.context.memory))
    }

    pub(super) async fn create_table(
        &self,
        name: &Name,
        if_taken: IfTaken,
        contents: &Contents,
        snapshot: &mut Snapshot,
    ) -> Result<Output> {
        if !make_way(name, Object::Table, if_taken, snapshot)? {
            return self.nothing();
        }
        let id = snapshot.new_table_id();
        let read = match contents {
            Contents::Rows(read) => read,
            Contents::Columns(definition) => {
                snapshot.put(defined_table(id, name, definition, snapshot)?);
                return self.nothing();
            }
        };
        // A whole file goes straight into its table, with no cached copy.
        if let Some(source) = read.query.as_whole_table().filter(|_| !read.is_estimate)
            && let Some(file) = self.binder().file_of(source)?
        {
            let loaded = self.load(&file, Target::New { id, name: &name.text }).await;
            return Ok(self.publish(loaded.map_err(|error| placed(error, source.at))?, snapshot));
        }
        let mut output = self.read(read).await?;
        let (fields, chunks) = output.take_plain(&self.context.memory)?;
        let names = unique_names(fields.iter().map(|field| field.name.clone()));
        let fields =
            names.into_iter().zip(fields).map(|(name, field)| Field { name, ..field }).collect();
        self.append(Table::new(id, name.text.clone(), fields), chunks, output, snapshot).await
    }

    pub(super) async fn create_view(
        &self,
        name: &Name,
        if_taken: IfTaken,
        columns: &[Name],
        text: &str,
        snapshot: &mut Snapshot,
    ) -> Result<Output> {
        if make_way(name, Object::View, if_taken, snapshot)? {
            let columns = columns.iter().map(|column| column.text.clone()).collect();
            let view = View { name: name.text.clone(), columns, query: text.into() };
            self.bind(|binder| binder.view(&view))
                .await
                .map_err(|error| ballparkdb_catalog::Error { offset: Some(name.at), ..error })?;
            snapshot.put_view(view);
        }
        self.nothing()
    }

    pub(super) async fn create_index(
        &self,
        name: Option<&Name>,
        if_taken: IfTaken,
        table: &Name,
        columns: &[Name],
        role: IndexRole,
        snapshot: &mut Snapshot,
    ) -> Result<Output> {
        let name = match name {
            Some(name) if snapshot.owner_of_index(&name.text).is_some() => match if_taken {
                IfTaken::Skip => return self.nothing(),
                IfTaken::Fail => {
                    return Err(
                        error!(Name, "the index {:?} exists already", name.text).at(name.at)
                    );
                }
                IfTaken::Replace => {
                    remove_index(name, snapshot)?;
                    name.text.clone()
                }
            },
            Some(name) => name.text.clone(),
            None => fresh_index_name(&table.text, columns, |name| {
                snapshot.owner_of_index(name).is_some()
            }),
        };
        let mut table = (**find_table(snapshot, table)?).clone();
        let key = IndexKey { columns: find_columns(&table, columns)?, nulls_match: false };
        table.index(&key, &self.context).await?;
        table.declared_indexes.push(DeclaredIndex { name, key, role });
        table.check_constraints(0, &self.context).await?;
        snapshot.put(table);
        self.nothing()
    }

    pub(super) fn drop_object(
        &self,
        object: Object,
        name: &Name,
        if_exists: bool,
        snapshot: &mut Snapshot,
    ) -> Result<Output> {
        let (kind, hint) = match object {
            Object::Table
                if snapshot.table(&name.text).is_none()
                    && (!if_exists || snapshot.view(&name.text).is_some()) =>
            {
                return find_table(snapshot, name).and_then(|_| self.nothing());
            }
            Object::View if snapshot.table(&name.text).is_some() => {
                ("view", ", only a table".into())
            }
            Object::View if snapshot.view(&name.text).is_none() && !if_exists => {
                ("view", did_you_mean(&name.text, snapshot.names()))
            }
            Object::Index if !remove_index(name, snapshot)? && !if_exists => {
                ("index", did_you_mean(&name.text, index_names(snapshot)))
            }
            Object::Index => return self.nothing(),
            Object::Sample => {
                return drop_sample(name, if_exists, snapshot).and_then(|()| self.nothing());
            }
            Object::Table | Object::View => {
                snapshot.remove(&name.text);
                return self.nothing();
            }
        };
        Err(error!(Name, "there is no {kind} {:?}{hint}", name.text).at(name.at))
    }
}
