//! Finds how many rows a remote table has.
//!
//! A `count()` may scan the whole table, which is slow and which the user's limits may forbid. So callers first try
//! [`in_parts`], which reads the sizes in `system.parts`, and fall back on [`counted`].

use crate::Table;
use crate::failure::{Failure, unless_refused};
use crate::sampling_key::distributed_over;
use crate::sql::literal;

fn number(answer: Result<Vec<[String; 1]>, Failure>) -> Result<Option<u64>, Failure> {
    Ok(unless_refused(answer)?.ok().and_then(|rows| rows.first()?[0].parse().ok()))
}

/// Returns the number of rows in the table's data parts, over all shards. That includes rows which are marked as
/// deleted or which a row policy hides. Returns `None` if the table has no parts, or the user may not list them.
pub fn in_parts(table: &Table, engine: &str) -> Result<Option<u64>, Failure> {
    let (parts, database, name) = match distributed_over(engine) {
        Some([cluster, database, name]) => {
            (format!("cluster({}, system, parts)", literal(cluster.as_bytes())), database, name)
        }
        None => ("system.parts".into(), table.server.address.database.clone(), table.name.clone()),
    };
    let [database, name] = [database, name].map(|text| literal(text.as_bytes()));
    let from = format!("{parts} WHERE active AND database = {database} AND table = {name}");
    Ok(number(table.server.catalog(["sum(rows)"], &from))?.filter(|&rows| rows > 0))
}

/// Returns the number of rows that a query sees, from `count()`. Returns `None` if the server refuses to count them.
pub fn counted(table: &Table) -> Result<Option<u64>, Failure> {
    number(table.server.texts(["count()"], &table.sql_name()))
}
