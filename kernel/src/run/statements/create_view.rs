//! `CREATE VIEW`. A view is stored as the text of its query, which is bound anew at each use.

use super::write::{free_name, no_rows};
use crate::parser::ast::{IfTaken, Name, Object, Query};
use crate::run::{Execution, Output};
use ballparkdb_catalog::{Result, Snapshot, View};

/// Checks that the query binds, and stores its `text`.
pub(super) async fn create_view(
    run: &Execution,
    name: &Name,
    if_taken: IfTaken,
    columns: &[Name],
    query: &Query,
    text: &str,
    snapshot: &mut Snapshot,
) -> Result<Output> {
    // Only the tree has offsets into the statement, so binding it first gives any error its exact place.
    run.bind(|binder| binder.query(query)).await?;
    if free_name(name, Object::View, if_taken, snapshot)? {
        let columns = columns.iter().map(|column| column.text.clone()).collect();
        let view = View { name: name.text.clone(), columns, query: text.into() };
        run.bind(|binder| binder.view(&view))
            .await
            .map_err(|error| ballparkdb_catalog::Error { offset: Some(name.at), ..error })?;
        snapshot.put_view(view);
    }
    Ok(no_rows(run))
}
