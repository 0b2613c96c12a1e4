//! Model-based testing: seeded writes, transactions, queries and reopenings are checked against a
//! plain list of rows.

use crate::support::{is_thorough, lines};
use ballparkdb::{Connection, Database};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

#[derive(Clone)]
struct Row {
    id: i64,
    k: Option<i64>,
}

impl Row {
    fn new(id: i64) -> Self {
        Self { id, k: (id % 13 != 0).then_some(id % 50) }
    }

    /// A column with few values, whose dictionary grows, and one with no two alike.
    fn words(&self) -> (String, String) {
        (format!("w{}", self.id / 500), format!("row {}", self.id))
    }
}

fn assert_agrees(connection: &Connection, model: &[Row], seed: u64) {
    let query = |sql| lines(&connection.execute(sql).unwrap());
    let line = |row: &Row| {
        let k = row.k.map_or("NULL".into(), |k| k.to_string());
        let (word, text) = row.words();
        format!("{}|{k}|{word}|{text}", row.id)
    };
    assert!(query("FROM t") == model.iter().map(line).collect::<Vec<_>>(), "seed {seed}");
    let matches = model.iter().filter(|row| row.k.is_some_and(|k| k < 7)).count().to_string();
    assert_eq!(query("SELECT COUNT(*) FROM keys JOIN t USING (k)"), [&*matches], "seed {seed}");
    let sampled = "ESTIMATE COUNT(*) FROM keys JOIN t USING (k) PILOT 100% SAMPLING urn";
    let counted: i64 = connection.execute(sampled).unwrap().get(0, 0).unwrap();
    assert_eq!(counted.to_string(), matches, "seed {seed}");
}

fn write(connection: &Connection, model: &mut Vec<Row>, next_id: &mut i64, rng: &mut StdRng) {
    let first = *next_id;
    let count = [1, 30, 2000, 9000][rng.random_range(0..4)];
    let low = rng.random_range(0..=first);
    let step = rng.random_range(1..4);
    let high = low + 3 * count;
    let is_newer = rng.random_bool(0.3);
    let (low, high) = if is_newer { (low, high) } else { (0, low) };
    let condition = format!("id BETWEEN {low} AND {high} AND id % {step} = 0");
    let is_hit = |row: &Row| (low..=high).contains(&row.id) && row.id % step == 0;
    let added = (first..first + count).map(Row::new);
    match rng.random_range(0..7) {
        0..3 => {
            let mut appender = connection.appender("t").unwrap();
            for row in added.clone() {
                appender.append((row.id, row.k, row.words().0, row.words().1)).unwrap();
            }
            assert_eq!(appender.flush().unwrap(), count as u64);
            model.extend(added);
        }
        3 => {
            let values =
                "range, IF(range % 13 = 0, NULL, range % 50), 'w' || range // 500, 'row ' || range";
            connection
                .execute(&format!(
                    "INSERT INTO t SELECT {values} FROM range({first}, {first} + {count})"
                ))
                .unwrap();
            model.extend(added);
        }
        4 => {
            connection.execute(&format!("DELETE FROM t WHERE {condition}")).unwrap();
            model.retain(|row| !is_hit(row));
        }
        5 => {
            connection.execute(&format!("UPDATE t SET k = k + 1 WHERE {condition}")).unwrap();
            let moved: Vec<Row> = model.extract_if(.., |row| is_hit(row)).collect();
            model.extend(moved.into_iter().map(|row| Row { k: row.k.map(|k| k + 1), ..row }));
        }
        _ => {
            let repeated = model.last().map_or(first, |row| row.id);
            let sql = format!("INSERT INTO t (id) VALUES ({first}), ({repeated})");
            assert!(connection.execute(&sql).unwrap_err().message().contains("duplicate key"));
        }
    }
    *next_id += count;
}

#[test]
fn a_stored_database_agrees_with_a_list_of_rows() {
    for seed in 0..if is_thorough() { 6 } else { 2 } {
        let folder = tempfile::tempdir().unwrap();
        let mut rng = StdRng::seed_from_u64(seed);
        let open = || {
            Database::builder()
                .sync_commits(false)
                .open(folder.path().join("db"))
                .unwrap()
                .connect()
        };
        let mut connection = open();
        let setup = "CREATE TABLE t (id BIGINT PRIMARY KEY, k INT, word VARCHAR, text VARCHAR);
                     CREATE INDEX ON t (k); CREATE TABLE keys AS SELECT range::INT AS k FROM range(7)";
        connection.execute(setup).unwrap();
        let mut model = Vec::new();
        let mut committed = None;
        let mut next_id = 0;
        for _ in 0..120 {
            match (rng.random_range(0..16), committed.is_some()) {
                (0 | 1, false) => {
                    committed = connection.execute("BEGIN").map(|_| model.clone()).ok()
                }
                (0 | 1, true) => committed = connection.execute("COMMIT").map(|_| None).unwrap(),
                (2, true) => {
                    model =
                        connection.execute("ROLLBACK").map(|_| committed.take().unwrap()).unwrap()
                }
                (3, _) => drop(connection.execute("CHECKPOINT").unwrap()),
                (4 | 5, _) => {
                    drop(connection);
                    connection = open();
                    model = committed.take().unwrap_or(model);
                }
                _ => write(&connection, &mut model, &mut next_id, &mut rng),
            }
            assert_agrees(&connection, &model, seed);
        }
    }
}
