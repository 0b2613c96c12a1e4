//! The write that copies Arrow batches into a table, for [`crate::Database::load_arrow`]. It has no SQL form.

use super::write::{free_name, put_table};
use crate::LoadMode;
use crate::binder::find_table;
use crate::parser::ast::{IfTaken, Name, Object};
use crate::run::{Execution, Output};
use crate::source::{Load, Target};
use ballparkdb_catalog::{Result, Snapshot, error};
use ballparkdb_formats::arrow::Batches;

pub(super) async fn load_arrow(
    run: &Execution,
    table: &Name,
    batches: &Batches,
    mode: LoadMode,
    snapshot: &mut Snapshot,
) -> Result<Output> {
    let target = match mode {
        LoadMode::Append => Target::Existing(find_table(&run.snapshot, table)?),
        LoadMode::Create if snapshot.table(&table.text).is_some() => {
            return Err(error!(
                Name,
                "the table {:?} exists already; load with the mode that replaces it, or appends",
                table.text
            ));
        }
        LoadMode::Create | LoadMode::Replace => {
            free_name(
                table,
                Object::Table,
                if mode == LoadMode::Create { IfTaken::Fail } else { IfTaken::Replace },
                snapshot,
            )?;
            Target::New { id: snapshot.new_table_id(), name: &table.text }
        }
    };
    let loaded = batches
        .load(
            &Load { settings: &run.engine.settings, source: Batches::SOURCE, target },
            &run.context,
        )
        .await?;
    Ok(put_table(run, loaded, snapshot))
}
