//! `DROP TABLE`, `DROP VIEW`, `DROP INDEX` and `DROP SAMPLE`.

use super::create_index::remove_index;
use super::create_sample::{remove_sample, sample_names};
use super::write::no_rows;
use crate::binder::find_table;
use crate::parser::ast::{Name, Object};
use crate::run::{Execution, Output};
use crate::suggest::did_you_mean;
use ballparkdb_catalog::{Result, Snapshot, error};

/// Drops an object. `IF EXISTS` excuses a name that is unused, but not a view's name in `DROP TABLE` or the reverse.
pub(super) fn drop_object(
    run: &Execution,
    object: Object,
    name: &Name,
    if_exists: bool,
    snapshot: &mut Snapshot,
) -> Result<Output> {
    let text = &name.text;
    let not_found = |kind: &str, hint: String| {
        Err(error!(Name, "there is no {kind} {text:?}{hint}").at(name.at))
    };
    match object {
        Object::Table => {
            if !if_exists || snapshot.view(text).is_some() {
                find_table(snapshot, name)?;
            }
            snapshot.remove(text);
        }
        Object::View => {
            if snapshot.table(text).is_some() {
                return not_found("view", ", only a table".into());
            }
            if snapshot.view(text).is_none() && !if_exists {
                return not_found("view", did_you_mean(text, snapshot.names()));
            }
            snapshot.remove(text);
        }
        Object::Index => {
            if !remove_index(name, snapshot)? && !if_exists {
                return not_found("index", did_you_mean(text, index_names(snapshot)));
            }
        }
        Object::Sample => {
            if !remove_sample(name, snapshot) && !if_exists {
                return not_found("sample", did_you_mean(text, sample_names(snapshot)));
            }
        }
    }
    Ok(no_rows(run))
}

fn index_names(snapshot: &Snapshot) -> impl Iterator<Item = &str> {
    let indexes = snapshot.tables().into_iter().flat_map(|table| &table.declared_indexes);
    indexes.map(|index| index.name.as_str())
}
