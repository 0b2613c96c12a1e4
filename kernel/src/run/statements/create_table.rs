//! `CREATE TABLE`, from a list of columns and constraints or from a query.

use super::create_index::fresh_index_name;
use super::select::run_query;
use super::write::{append_query_rows, free_name, no_rows, put_table};
use crate::binder::find_columns;
use crate::parser::ast::{Contents, Definition, IfTaken, Name, Object};
use crate::run::{Execution, Output};
use crate::source::{Target, at_file_name};
use ballparkdb_catalog::{
    DataType, DeclaredIndex, Field, IndexKey, IndexRole, NameIndex, Result, Snapshot, Table, error,
    same_name,
};
use ballparkdb_formats::unique_names;

pub(super) async fn create_table(
    run: &Execution,
    name: &Name,
    if_taken: IfTaken,
    contents: &Contents,
    snapshot: &mut Snapshot,
) -> Result<Output> {
    if !free_name(name, Object::Table, if_taken, snapshot)? {
        return Ok(no_rows(run));
    }
    let id = snapshot.new_table_id();
    let read = match contents {
        Contents::Rows(read) => read,
        Contents::Columns(definition) => {
            snapshot.put(defined_table(id, name, definition, snapshot)?);
            return Ok(no_rows(run));
        }
    };
    // A file that is copied whole is loaded straight into the new table, as a cached copy would double the memory.
    if let Some(source) = read.query.as_whole_table().filter(|_| !read.is_estimate)
        && let Some(file) = run.binder().file_of(source)?
    {
        let loaded =
            run.source_access().load_file(&file, Target::New { id, name: &name.text }).await;
        return Ok(put_table(
            run,
            loaded.map_err(|error| at_file_name(error, source.at))?,
            snapshot,
        ));
    }
    let mut output = run_query(run, read).await?;
    let (fields, chunks) = output.take_plain(&run.context.memory)?;
    let names = unique_names(fields.iter().map(|field| field.name.clone()));
    let fields =
        names.into_iter().zip(fields).map(|(name, field)| Field { name, ..field }).collect();
    append_query_rows(run, Table::new(id, name.text.clone(), fields), chunks, output, snapshot)
        .await
}

/// Makes the empty table for a list of columns. Each `PRIMARY KEY` or `UNIQUE` constraint becomes a declared index.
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
        let columns = find_columns(&table, &key.columns)?;
        let role = if key.is_primary { IndexRole::PrimaryKey } else { IndexRole::Unique };
        if key.is_primary && table.declared_indexes.iter().any(|index| index.role == role) {
            return Err(error!(
                Constraint,
                "a table may have only one primary key; make the other key UNIQUE"
            )
            .at(key.columns[0].at));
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

fn declared_fields(columns: &[(Name, DataType)]) -> Result<Vec<Field>> {
    let mut seen = std::collections::HashSet::new();
    let field = |(name, ty): &(Name, DataType)| match seen.insert(name.text.to_ascii_lowercase()) {
        true => Ok(Field::new(&name.text, *ty)),
        false => Err(error!(Name, "the column {:?} is named twice", name.text).at(name.at)),
    };
    columns.iter().map(field).collect()
}
