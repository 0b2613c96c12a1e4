//! Statements that create and drop tables and indexes.

use super::files::{Target, placed};
use super::{Output, Run};
use crate::binder::{find_columns, find_table};
use crate::parser::ast::{Argument, Contents, IfTaken, Name, Object};
use crate::suggest::did_you_mean;
use ballparkdb_catalog::{
    DataType, DeclaredIndex, Field, IndexKey, Result, Snapshot, Table, error, same_name,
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
    snapshot
        .tables()
        .iter()
        .flat_map(|table| &table.declared_indexes)
        .map(|index| index.name.as_str())
}

/// Removes the index of this name, and says whether there was one.
fn remove_index(name: &str, snapshot: &mut Snapshot) -> bool {
    let has_it =
        |table: &Table| table.declared_indexes.iter().any(|index| same_name(&index.name, name));
    let Some(mut table) =
        snapshot.tables().iter().find(|table| has_it(table)).map(|table| (**table).clone())
    else {
        return false;
    };
    table.declared_indexes.retain(|index| !same_name(&index.name, name));
    snapshot.put(table);
    true
}

impl Run {
    fn nothing(&self) -> Result<Output> {
        Ok(Output::none(&self.context.memory))
    }

    pub(super) async fn create_table(
        &self,
        name: &Name,
        if_taken: IfTaken,
        contents: &Contents,
        snapshot: &mut Snapshot,
    ) -> Result<Output> {
        match (snapshot.table(&name.text), if_taken) {
            (Some(_), IfTaken::Skip) => return self.nothing(),
            (Some(_), IfTaken::Fail) => {
                return Err(error!(
                    Name,
                    "the table {:?} exists already; use CREATE OR REPLACE", name.text
                )
                .at(name.at));
            }
            _ => {}
        }
        let id = snapshot.new_table_id();
        let read = match contents {
            Contents::Rows(read) => read,
            Contents::Columns(columns) => {
                snapshot.put(Table::new(id, name.text.clone(), declared_fields(columns)?));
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

    pub(super) async fn create_index(
        &self,
        name: Option<&Name>,
        if_taken: IfTaken,
        table: &Name,
        columns: &[Name],
        snapshot: &mut Snapshot,
    ) -> Result<Output> {
        let name = match name {
            Some(name) if index_names(snapshot).any(|taken| same_name(taken, &name.text)) => {
                match if_taken {
                    IfTaken::Skip => return self.nothing(),
                    IfTaken::Fail => {
                        return Err(
                            error!(Name, "the index {:?} exists already", name.text).at(name.at)
                        );
                    }
                    IfTaken::Replace => {
                        remove_index(&name.text, snapshot);
                        name.text.clone()
                    }
                }
            }
            Some(name) => name.text.clone(),
            None => {
                let parts = [table].into_iter().chain(columns).map(|part| part.text.as_str());
                let wanted = parts.chain(["idx"]).collect::<Vec<_>>().join("_");
                unique_names(index_names(snapshot).map(String::from).chain([wanted]))
                    .pop()
                    .expect("one was added")
            }
        };
        let mut table = (**find_table(snapshot, table)?).clone();
        let key = IndexKey { columns: find_columns(&table, columns)?, nulls_match: false };
        table.index(&key, &self.context).await?;
        table.declared_indexes.push(DeclaredIndex { name, key });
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
        match object {
            Object::Table if if_exists || find_table(snapshot, name).map(|_| true)? => {
                snapshot.remove(&name.text)
            }
            Object::Index if remove_index(&name.text, snapshot) || if_exists => {}
            _ => {
                let hint = did_you_mean(&name.text, index_names(snapshot));
                return Err(error!(Name, "there is no index {:?}{hint}", name.text).at(name.at));
            }
        }
        self.nothing()
    }

    pub(super) async fn call(
        &self,
        name: &Name,
        arguments: &[Argument],
        snapshot: &mut Snapshot,
    ) -> Result<Output> {
        if !same_name(&name.text, "dbgen") {
            return Err(error!(
                Name,
                "there is no procedure {:?}; the only one is dbgen", name.text
            )
            .at(name.at));
        }
        self.dbgen(arguments, name.at, snapshot).await
    }

    #[cfg(not(feature = "tpch"))]
    async fn dbgen(&self, _: &[Argument], at: usize, _: &mut Snapshot) -> Result<Output> {
        Err(error!(Unsupported, "dbgen needs the tpch feature, which this build leaves out").at(at))
    }

    /// `CALL dbgen(sf = 1)` creates the TPC-H tables.
    #[cfg(feature = "tpch")]
    async fn dbgen(
        &self,
        arguments: &[Argument],
        at: usize,
        snapshot: &mut Snapshot,
    ) -> Result<Output> {
        use crate::parser::ast::ArgumentValue;
        use ballparkdb_formats::tpch::{SCALES, TABLES};
        let scale = match arguments {
            [Argument { name, value: ArgumentValue::One(scale), .. }]
                if name.as_ref().is_none_or(|name| same_name(&name.text, "sf")) =>
            {
                self.binder().number(scale)?
            }
            _ => {
                return Err(
                    error!(Syntax, "dbgen takes the scale factor, as in dbgen(sf = 1)").at(at)
                );
            }
        };
        if !SCALES.contains(&scale) {
            return Err(error!(
                Value,
                "the scale factor must be from {} to {}",
                SCALES.start(),
                SCALES.end()
            )
            .at(at));
        }
        if let Some(taken) = TABLES.iter().find(|table| snapshot.table(table.name).is_some()) {
            return Err(
                error!(Name, "the table {:?} exists already; drop it first", taken.name).at(at)
            );
        }
        let mut output = self.nothing()?;
        for table in &TABLES {
            let target = Target::New { id: snapshot.new_table_id(), name: table.name };
            let loaded = table
                .load(
                    scale,
                    &super::files::Load { run: self, source: table.name, target },
                    &self.context,
                )
                .await?;
            output.rows_affected += self.publish(loaded, snapshot).rows_affected;
        }
        Ok(output)
    }
}
