//! Finds a table's sampling key, and checks that sampling by it is fair.
//!
//! ClickHouse's `SAMPLE` clause reads the rows whose `SAMPLE BY` key falls in a range, here called a *slice*. A slice
//! is a random sample only if the key's values are spread uniformly, as a hash's are. A key that is not a call to a
//! known hash function is therefore tested, by comparing the numbers of distinct values in several slices.
//!
//! Rows that share a key value are sampled together, so one very frequent value can skew an estimate without ever being
//! drawn. This module also estimates how many rows the most frequent value may have.

use crate::failure::Failure;
use crate::slices::sample_clause;
use crate::sql::{identifier, literal};
use crate::{Table, row_count};
use ballparkdb_exec::estimate::SLOTS;
use std::ops::Range;

/// The number of slices in which the values of a key that is not a known hash are counted.
const PROBES: u64 = 8;
/// The approximate number of rows in each of those slices.
const PROBE_ROWS: u64 = 50_000;
/// The rows in the slice that is used to look for a frequent key value. This is enough to notice a value that has a
/// hundredth of the table's rows.
const WEIGHING_ROWS: u64 = 200_000;
/// The rows in that slice if the user's limits refuse the larger one. A value must then be about twice as frequent to
/// be noticed.
const FEWER_WEIGHING_ROWS: u64 = 40_000;
/// A count that is more than this many standard deviations from its expected value is not put down to chance.
const DEVIATIONS: f64 = 4.0;

/// A sampling key that has passed the checks.
pub struct SamplingKey {
    /// The key's expression, in ClickHouse's SQL.
    pub sql: String,
    /// The most rows that any one value of the key is known or suspected to have.
    pub heaviest: f64,
}

/// Parses the cluster, database and table out of a `Distributed(…)` engine's text. Returns `None` for any other engine.
pub fn distributed_over(engine: &str) -> Option<[String; 3]> {
    let mut text = engine.strip_prefix("Distributed(")?.chars();
    let mut argument = || {
        let mut own = String::new();
        let mut quote = None;
        loop {
            match (text.next()?, quote) {
                ('\\', Some(_)) => own.push(text.next()?),
                (mark @ ('\'' | '`'), None) => quote = Some(mark),
                (mark, Some(open)) if mark == open => quote = None,
                (',' | ')', None) => return Some(own),
                (' ', None) => {}
                (other, _) => own.push(other),
            }
        }
    };
    Some([argument()?, argument()?, argument()?])
}

/// Whether the whole expression is one call of a hash function.
fn is_hash(key: &str) -> bool {
    let Some((function, rest)) = key.split_once('(') else { return false };
    let mut depth = 1;
    let end = rest.bytes().position(|byte| {
        depth += i32::from(byte == b'(') - i32::from(byte == b')');
        depth == 0
    });
    let is_known = [
        "intHash",
        "cityHash",
        "sipHash",
        "farmHash",
        "metroHash",
        "murmurHash",
        "xxHash",
        "halfMD5",
    ];
    is_known.iter().any(|name| function.starts_with(name)) && end == Some(rest.len() - 1)
}

/// Returns the SQL, to follow a `FROM`, that selects the table's rows in a range of the key's [`SLOTS`] equal
/// divisions.
fn slice(table: &Table, key: &str, slots: Range<u64>) -> String {
    // The `WHERE` is always true. It is there for servers with `force_primary_key`, which do not notice that the
    // `SAMPLE` clause already restricts the primary key.
    format!("{} {} WHERE ({key}) >= 0", table.sql_name(), sample_clause(slots))
}

/// Whether evenly spaced slices each hold about the same number of distinct key values. A plain sequential id fails
/// this test, because all its values fall at the start of the key's range.
fn is_spread(table: &Table, key: &str) -> Result<bool, Failure> {
    let length = (PROBE_ROWS * SLOTS / table.rows.max(1)).clamp(1, SLOTS / PROBES);
    let mut counts = Vec::new();
    for first in (0..PROBES).map(|probe| probe * SLOTS / PROBES) {
        let from = slice(table, key, first..first + length);
        let found = table.server.texts([&format!("uniq({key})")], &from)?;
        counts.extend(found.iter().map(|[count]| count.parse::<f64>().unwrap_or(0.0)));
    }
    let mean = counts.iter().sum::<f64>() / PROBES as f64;
    Ok(mean > 0.0
        && counts
            .iter()
            .all(|count| (count - mean).abs() <= DEVIATIONS * mean.sqrt() + 0.05 * mean))
}

/// What a slice shows of the rows that share a value of the key.
struct Weighing {
    /// The most rows that one value in the slice has.
    most: f64,
    /// An upper confidence bound on the table's rows, extrapolated from the slice. It does not allow for a very
    /// frequent value outside the slice.
    table_at_most: f64,
}

fn weigh_slice(table: &Table, key: &str, slice_rows: u64) -> Result<Weighing, Failure> {
    let length = (slice_rows * SLOTS / table.rows.max(1)).clamp(1, SLOTS);
    let from = slice(table, key, 0..length);
    let found = table.server.texts(
        ["sum(_ballpark0)", "sum(_ballpark0 * _ballpark0)", "max(_ballpark0)"],
        &format!("(SELECT toFloat64(count()) AS _ballpark0 FROM {from} GROUP BY {key})"),
    )?;
    let [rows, squares, most] = found
        .first()
        .map_or([0.0; 3], |row| row.each_ref().map(|text| text.parse().unwrap_or(0.0)));
    let fraction = length as f64 / SLOTS as f64;
    let table_at_most = (rows
        + DEVIATIONS * ((1.0 - fraction) * (squares + (DEVIATIONS * most).powi(2))).sqrt())
        / fraction;
    Ok(Weighing { most, table_at_most })
}

fn weigh(table: &Table, key: &str) -> Result<Weighing, Failure> {
    match weigh_slice(table, key, WEIGHING_ROWS) {
        Err(failure) if failure.is_over_a_limit() => weigh_slice(table, key, FEWER_WEIGHING_ROWS),
        weighing => weighing,
    }
}

/// Estimates the most rows that one value of the key may have. If the slice accounts for fewer rows than the table has,
/// one frequent value outside the slice may hold all the missing rows.
fn heaviest(table: &mut Table, key: &str) -> Result<f64, Failure> {
    let mut weighing = weigh(table, key)?;
    // The missing rows may instead be deleted or hidden ones, which the table's parts still list.
    if table.rows as f64 > weighing.table_at_most
        && let Some(rows) = row_count::counted(table)?.filter(|&rows| rows != table.rows)
    {
        table.rows = rows;
        weighing = weigh(table, key)?;
    }
    Ok((table.rows as f64 - weighing.table_at_most).max(weighing.most).max(1.0).round())
}

/// Returns the ClickHouse statements that copy a table into one with a random sampling key for each row.
fn remedy(columns: &[[String; 2]], database: &str, name: &str) -> String {
    let mut key = String::from("sample_key");
    while columns.iter().any(|[name, _]| *name == key) {
        key.push('_');
    }
    let list =
        |each: fn(&[String; 2]) -> String| columns.iter().map(each).collect::<Vec<_>>().join(", ");
    let names = list(|[name, _]| identifier(name));
    let definitions = list(|[name, ty]| format!("{} {ty}", identifier(name)));
    let database = identifier(database);
    let old = identifier(name);
    let new = identifier(&format!("{name}_sampled"));
    format!(
        "CREATE TABLE {database}.{new} ({definitions}, {key} UInt64 MATERIALIZED rand64()) \
         ENGINE = MergeTree ORDER BY {key} SAMPLE BY {key}; INSERT INTO {database}.{new} SELECT {names} FROM {database}.{old}"
    )
}

/// Finds and checks the table's sampling key. The inner error tells the user why the table cannot be sampled.
///
/// `own_key` is the key that the server lists for the table itself. For a `Distributed` table, the key of the
/// underlying table is used instead. If a slice shows `table.rows` to be too high, this function corrects it.
pub fn find(
    table: &mut Table,
    engine: &str,
    own_key: &str,
    columns: &[[String; 2]],
) -> Result<Result<SamplingKey, String>, Failure> {
    if !engine.contains('(') && !engine.contains("MergeTree") && table.rows == 0 {
        return Ok(Err(format!(
            "{:?} is a view, or is empty; name the table that holds its rows",
            table.name
        )));
    }
    let server = &table.server;
    let mut key = own_key.to_owned();
    let mut database = server.address.database.clone();
    let mut name = table.name.clone();
    let mut place = "in ClickHouse";
    if let Some([cluster, local_database, local_name]) = distributed_over(engine) {
        database = Some(local_database).filter(|own| !own.is_empty()).unwrap_or(database);
        name = local_name;
        place = "on each shard, and put a Distributed table over the copy";
        let [cluster, database, name] =
            [&cluster, &database, &name].map(|text| literal(text.as_bytes()));
        let keys_in = |tables: &str| {
            let from = format!("{tables} WHERE database = {database} AND name = {name}");
            server.catalog(["sampling_key"], &from)
        };
        let keys = match keys_in("system.tables")? {
            none if none.is_empty() => keys_in(&format!("cluster({cluster}, system, tables)"))?,
            own => own,
        };
        key = keys.into_iter().next().map(|[key]| key).unwrap_or_default();
    }
    // A condition that is false keeps the server from planning to read the table, which its limits may refuse.
    let no_rows = format!("{} WHERE 0", table.sql_name());
    let type_of_key = || server.texts([&format!("toTypeName(any({key}))")], &no_rows);
    let problem = match () {
        _ if key.is_empty() => "has no sampling key",
        _ if type_of_key()?.iter().any(|[ty]| ty != "UInt32" && ty != "UInt64") => {
            "has a sampling key of under 32 bits"
        }
        _ if !is_hash(&key) && !is_spread(table, &key)? => {
            "has a sampling key whose values are not spread evenly, like a hash's"
        }
        _ => return Ok(Ok(SamplingKey { heaviest: heaviest(table, &key)?, sql: key })),
    };
    Ok(Err(format!(
        "{:?} {problem}; to make a copy that can be sampled, run this {place}: {}",
        table.name,
        remedy(columns, &database, &name)
    )))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_arguments_of_distributed_are_read_with_any_quotes() {
        let found = distributed_over(r"Distributed(pair, 'a, \'b', `c)`, rand())");
        assert_eq!(found, Some(["pair", "a, 'b", "c)"].map(String::from)));
    }

    #[test]
    fn only_a_whole_hash_is_one() {
        let keys = ["intHash32(f(id))", "intHash32(id) % f(9)", "toUInt64(intHash32(id))", "id"];
        assert_eq!(keys.map(is_hash), [true, false, false, false]);
    }
}
