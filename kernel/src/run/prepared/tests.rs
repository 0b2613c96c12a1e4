//! Tests of when a prepared statement keeps its plan, and that it answers as a fresh statement would either way.

use super::*;
use crate::parser::parse_statement;
use crate::run::Session;
use crate::{Database, Estimate, QueryResult, Value};

/// A prepared statement whose kept plan can be watched.
struct Probe {
    session: Session,
    statement: Arc<PreparedStatement>,
    sql: String,
}

impl Probe {
    fn new(db: &Database, sql: &str) -> Self {
        let statement = PreparedStatement::new(parse_statement(sql, &db.engine.memory).unwrap());
        Self { session: Session::autocommit(&db.engine), statement, sql: sql.into() }
    }

    /// Executes it, and returns its result and whether it used the plan that was kept from before.
    fn run(&self, parameters: &[Value]) -> (QueryResult, bool) {
        let before = self.statement.kept_plan();
        let now = self.session.engine.now();
        let result = self.session.run(&self.statement, parameters.to_vec(), now).unwrap();
        let after = self.statement.kept_plan();
        (result, before.zip(after).is_some_and(|(before, after)| Arc::ptr_eq(&before, &after)))
    }

    /// Checks its rows against those of a statement that is planned afresh, and returns whether it kept its plan.
    fn reuses(&self, parameters: &[Value]) -> bool {
        let (result, is_reused) = self.run(parameters);
        let syntax = parse_statement(&self.sql, &self.session.engine.memory).unwrap();
        let fresh = PreparedStatement::single_use(syntax);
        let now = self.session.engine.now();
        let expected = self.session.run(&fresh, parameters.to_vec(), now).unwrap();
        assert_eq!(rows_of(&result), rows_of(&expected), "{} with {parameters:?}", self.sql);
        is_reused
    }
}

fn rows_of(result: &QueryResult) -> Vec<String> {
    let row = |row| (0..result.columns().len()).map(move |column| (row, column));
    let value = |(row, column)| format!("{:?}", result.get::<Value>(row, column).unwrap());
    (0..result.row_count()).flat_map(row).map(value).collect()
}

fn database() -> Database {
    let db = Database::new();
    db.execute(
        "CREATE TABLE t AS SELECT range AS id, (range % 100)::INT AS x, 'n' || (range % 7) AS name, \
             DATE '2020-01-01' + (range % 50)::INT AS day FROM range(200000);
         CREATE TABLE u AS SELECT range::INT AS x, range % 10 AS y FROM range(100)",
    )
    .unwrap();
    db
}

fn int(value: i64) -> [Value; 1] {
    [Value::Integer(value)]
}

fn text(value: &str) -> [Value; 1] {
    [Value::Text(value.into())]
}

#[test]
fn one_plan_serves_other_parameters_and_newer_rows() {
    let db = database();
    // The first deleted row changes how a table is joined.
    db.execute("UPDATE u SET y = y + 1 WHERE x = 2").unwrap();
    let queries = [
        "SELECT COUNT(*) FROM t WHERE x < ?",
        "SELECT COUNT(*) FROM t WHERE ? > x",
        "SELECT SUM(id) FROM t WHERE x BETWEEN $1 - 20 AND $1",
        "SELECT COUNT(*) FROM t WHERE x + id % 3 < ?",
        "SELECT y, COUNT(*) FROM t JOIN u USING (x) WHERE u.x < ? GROUP BY y ORDER BY y",
        "SELECT COUNT(y) FROM t LEFT JOIN u ON t.x = u.x AND t.x < ?",
        "SELECT COUNT(*) FROM u WHERE EXISTS (FROM t WHERE t.x = u.x AND t.x < ?)",
        "SELECT COUNT(*) FROM t WHERE x IN (SELECT x FROM u WHERE x < ?)",
        "WITH c AS (SELECT x, COUNT(*) AS n FROM t WHERE x < ? GROUP BY x) SELECT SUM(a.n) FROM c a JOIN c b USING (x)",
        "ESTIMATE COUNT(*) FROM t WHERE x < ? WITHIN 0",
    ];
    for sql in queries {
        let probe = Probe::new(&db, sql);
        assert!(!probe.reuses(&int(50)));
        assert!(probe.reuses(&int(50)) && probe.reuses(&int(60)), "{sql}");
        db.execute("INSERT INTO t VALUES (7, 3, 'new', NULL); UPDATE u SET y = y + 1 WHERE x = 3")
            .unwrap();
        assert!(probe.reuses(&int(45)), "{sql}");
    }
}

#[test]
fn a_slot_takes_text_dates_and_the_clock() {
    let db = database();
    let by_name = Probe::new(&db, "SELECT COUNT(*), MIN(id) FROM t WHERE name = ?");
    assert!(!by_name.reuses(&text("n1")) && by_name.reuses(&text("n2")));
    let by_day = Probe::new(&db, "SELECT COUNT(*) FROM t WHERE day < ?");
    assert!(!by_day.reuses(&text("2020-01-20")) && by_day.reuses(&text("2020-01-25")));

    db.execute("CREATE TABLE log AS SELECT TIMESTAMP '2020-01-01' AS ts FROM range(100)").unwrap();
    let past = Probe::new(&db, "SELECT COUNT(*) FROM log WHERE ts <= now()");
    assert!(!past.reuses(&[]));
    // This row is later than the time at which the plan was made.
    db.execute("INSERT INTO log VALUES (now())").unwrap();
    let (result, is_reused) = past.run(&[]);
    assert!(is_reused);
    assert_eq!(result.get::<i64>(0, 0).unwrap(), 101);
}

#[test]
fn a_value_that_does_not_fit_its_slot_is_planned_for() {
    let db = database();
    let probe = Probe::new(&db, "SELECT COUNT(*) FROM t WHERE x < ?");
    for odd in [Value::Null, Value::Double(50.5), Value::Integer(1 << 40)] {
        probe.reuses(&int(50));
        assert!(!probe.reuses(&[odd]));
    }
    probe.reuses(&int(50));
    let invalid = probe.session.run(&probe.statement, text("many").to_vec(), db.engine.now());
    assert!(invalid.unwrap_err().message.contains("many"));
}

#[test]
fn a_parameter_outside_the_slots_must_keep_its_value() {
    let db = database();
    for sql in [
        "SELECT id FROM t ORDER BY id LIMIT ?",
        "SELECT COUNT(*) FILTER (WHERE x < ?) FROM t",
        "SELECT COUNT(*) FROM t WHERE x IN (?, 70)",
        "SELECT COUNT(*) + $1 FROM t WHERE x < $1",
        "SELECT (SELECT COUNT(*) FROM u WHERE t.x < $1) FROM t GROUP BY t.x < $1 ORDER BY 1",
        "SELECT (SELECT COUNT(*) FROM t WHERE day < current_date - ?::INT) FROM (SELECT DATE '2020-03-01' AS current_date)",
        "SELECT COUNT(*) FROM (SELECT 50 AS c FROM t) WHERE c < ?",
        "SELECT x < $1, COUNT(*) FROM t GROUP BY x < $1 ORDER BY 1",
    ] {
        let probe = Probe::new(&db, sql);
        assert!(!probe.reuses(&int(50)) && probe.reuses(&int(50)), "{sql}");
        assert!(!probe.reuses(&int(51)), "{sql}");
    }
    let echo = Probe::new(&db, "SELECT ?");
    assert!(!echo.reuses(&[Value::Double(0.0)]) && !echo.reuses(&[Value::Double(-0.0)]));
}

#[test]
fn moved_statistics_or_a_changed_schema_bring_a_new_plan() {
    let db = database();
    db.execute("CREATE VIEW v AS FROM t WHERE id > 10").unwrap();
    let probe = Probe::new(&db, "SELECT SUM(id) FROM v WHERE x < ?");
    assert!(!probe.reuses(&int(50)) && !probe.reuses(&int(5)));
    for change in [
        "INSERT INTO t FROM t",
        "CREATE INDEX by_x ON t (x)",
        "CREATE OR REPLACE VIEW v AS FROM t WHERE id > 1000",
        "CREATE OR REPLACE TABLE t AS SELECT x, id FROM t",
        "PRAGMA disable_optimizer",
    ] {
        assert!(probe.reuses(&int(5)));
        db.execute(change).unwrap();
        assert!(!probe.reuses(&int(5)), "{change}");
    }
}

#[test]
fn a_plan_that_relies_on_the_lack_of_nulls_lasts_until_the_next_write() {
    for sql in [
        "SELECT COUNT(*) FROM t WHERE x NOT IN (SELECT x FROM u WHERE y <> 1)",
        "ESTIMATE COUNT(*) FROM (SELECT x FROM t INTERSECT SELECT x FROM u) WITHIN 0.001%",
    ] {
        let db = database();
        let probe = Probe::new(&db, sql);
        assert!(!probe.reuses(&[]) && probe.reuses(&[]), "{sql}");
        db.execute("INSERT INTO u VALUES (NULL, 0); INSERT INTO t (id) VALUES (1)").unwrap();
        assert!(!probe.reuses(&[]), "{sql}");
    }
}

#[test]
fn a_cap_on_matches_does_not_outlive_the_deleted_rows_that_called_for_it() {
    let db = Database::new();
    db.execute(
        "CREATE TABLE a AS SELECT range % 400 AS k, range AS id FROM range(200000);
         CREATE TABLE b AS SELECT 200 + range % 400 AS k, range AS id FROM range(200000)",
    )
    .unwrap();
    let connection = db.connect();
    let sql = "ESTIMATE COUNT(*) FROM a JOIN b USING (k) WITHIN 10% CONFIDENCE 99.9999%";
    let count = connection.prepare(sql).unwrap();
    connection.execute("BEGIN; DELETE FROM a WHERE id = 0; DELETE FROM b WHERE id = 399").unwrap();
    for end in ["ROLLBACK", "SELECT 1"] {
        let estimate: Estimate = count.query(()).unwrap().get(0, 0).unwrap();
        assert!(estimate.interval().contains(&(200.0 * 500.0 * 500.0)), "{estimate:?}");
        connection.execute(end).unwrap();
    }
}

#[test]
fn values_that_binding_computes_are_not_kept() {
    let db = database();
    for sql in [
        "SELECT now()",
        "VALUES (random())",
        "SHOW TABLES",
        "FROM u LIMIT 1 OFFSET (random() * 50)::INT",
    ] {
        let probe = Probe::new(&db, sql);
        assert!(!probe.run(&[]).1 && !probe.run(&[]).1, "{sql}");
    }
}

#[test]
fn a_kept_plan_holds_no_rows() {
    let db = database();
    let probe =
        Probe::new(&db, "ESTIMATE AVG(y) FROM t JOIN u USING (x) WHERE name = 'n1' WITHIN 10%");
    assert!(!probe.run(&[]).1 && probe.run(&[]).1);
    let table = Arc::downgrade(db.engine.snapshot().table("t").unwrap());
    let segment = Arc::downgrade(&table.upgrade().unwrap().parts()[0].segment);
    drop(db);
    let Probe { statement, session, .. } = probe;
    drop(session);
    assert!(statement.kept_plan().is_some());
    assert!(table.upgrade().is_none() && segment.upgrade().is_none());
}

#[test]
fn a_seed_gives_the_answer_of_a_fresh_plan_whatever_ran_before() {
    let db = database();
    let probe =
        Probe::new(&db, "ESTIMATE SUM(y) FROM t JOIN u USING (x) WHERE t.x < ? WITHIN 5% SEED ?");
    let run = |limit, seed| probe.reuses(&[Value::Integer(limit), Value::Integer(seed)]);
    assert!(!run(50, 1) && run(50, 1) && run(50, 2));
    assert!(!run(60, 2));
}

#[test]
fn a_rebound_estimate_draws_a_fresh_sample_and_falls_back_on_its_own_rows() {
    let db = database();
    let probe =
        Probe::new(&db, "ESTIMATE SUM(id) FROM t WHERE x < ? WITHIN 5% CONFIDENCE 99.9999%");
    let sum = |limit| {
        let (result, is_reused) = probe.run(&int(limit));
        (result.get::<Estimate>(0, 0).unwrap(), is_reused)
    };
    let (first, _) = sum(50);
    let (second, is_reused) = sum(50);
    assert!(is_reused && first != second);
    // The rows with x below 70 have ids 100 k + x, for 2,000 values of k.
    let (other, is_reused) = sum(70);
    let exact = 70.0 * 100.0 * (1999.0 * 2000.0 / 2.0) + 2000.0 * (69.0 * 70.0 / 2.0);
    assert!(is_reused && other.interval().contains(&exact));

    let strict = Probe::new(&db, "ESTIMATE median(id) FROM t WHERE x < ? WITHIN 0.0001%");
    assert!(!strict.reuses(&int(50)));
    db.execute("DELETE FROM t WHERE id < 1000").unwrap();
    assert!(strict.reuses(&int(60)));
}
