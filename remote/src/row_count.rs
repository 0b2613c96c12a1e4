//! How many rows a table has. A `count()` may scan it, which takes long and which a server's limits may forbid,
//! so the list of its parts is asked first.

use crate::Table;
use crate::failure::{Failure, unless_refused};
use crate::sampling_key::distributed_over;
use crate::sql::literal;

fn number(answer: Result<Vec<[String; 1]>, Failure>) -> Result<Option<u64>, Failure> {
    Ok(unless_refused(answer)?.ok().and_then(|rows| rows.first()?[0].parse().ok()))
}

/// The rows in its parts, on every shard. That includes rows which are marked as deleted or which a policy
/// hides. `None` if it has no parts, or the user may not list them.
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

/// The rows that a query sees. `None` if the server refuses to count them.
pub fn counted(table: &Table) -> Result<Option<u64>, Failure> {
    number(table.server.texts(["count()"], &table.sql_name()))
}
