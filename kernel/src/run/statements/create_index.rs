//! `CREATE INDEX`, and naming and removing declared indexes.

use super::write::no_rows;
use crate::binder::{find_columns, find_table};
use crate::parser::ast::{IfTaken, Name};
use crate::run::{Execution, Output};
use ballparkdb_catalog::{
    DeclaredIndex, IndexKey, IndexRole, Result, Snapshot, Table, error, same_name,
};

/// Builds the index at once. A unique index is refused if the table already has a duplicate key.
pub(super) async fn create_index(
    run: &Execution,
    name: Option<&Name>,
    if_taken: IfTaken,
    table: &Name,
    columns: &[Name],
    role: IndexRole,
    snapshot: &mut Snapshot,
) -> Result<Output> {
    let name = match name {
        Some(name) if snapshot.owner_of_index(&name.text).is_some() => match if_taken {
            IfTaken::Skip => return Ok(no_rows(run)),
            IfTaken::Fail => {
                return Err(error!(
                    Name,
                    "the index {:?} exists already; drop it first, or choose another name",
                    name.text
                )
                .at(name.at));
            }
            IfTaken::Replace => {
                remove_index(name, snapshot)?;
                name.text.clone()
            }
        },
        Some(name) => name.text.clone(),
        None => {
            fresh_index_name(&table.text, columns, |name| snapshot.owner_of_index(name).is_some())
        }
    };
    let mut table = (**find_table(snapshot, table)?).clone();
    let key = IndexKey { columns: find_columns(&table, columns)?, nulls_match: false };
    table.index(&key, &run.context).await?;
    table.declared_indexes.push(DeclaredIndex { name, key, role });
    table.check_constraints(0, &run.context).await?;
    snapshot.put(table);
    Ok(no_rows(run))
}

/// Makes up an unused name, such as `planes_tailnum_idx`, for an index that was given none.
pub(super) fn fresh_index_name(
    table: &str,
    columns: &[Name],
    is_taken: impl Fn(&str) -> bool,
) -> String {
    let parts = [table].into_iter().chain(columns.iter().map(|column| column.text.as_str()));
    let wanted = parts.chain(["idx"]).collect::<Vec<_>>().join("_");
    let numbered = (1..).map(|number| format!("{wanted}_{number}"));
    let mut choices = std::iter::once(wanted.clone()).chain(numbered);
    choices.find(|choice| !is_taken(choice)).expect("the choices are endless")
}

/// Removes the index of this name, and returns whether there was one. A primary key cannot be removed.
pub(super) fn remove_index(name: &Name, snapshot: &mut Snapshot) -> Result<bool> {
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
            "{:?} is the primary key of {:?}, and goes only with it; drop the table instead",
            name.text,
            table.name()
        )
        .at(name.at));
    }
    snapshot.put(table);
    Ok(true)
}
