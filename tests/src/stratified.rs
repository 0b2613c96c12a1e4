//! Samples that are tuned to a workload.

use crate::csv::file;
use crate::support::*;
use ballparkdb::{Database, ErrorKind};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

const ROWS: usize = 500_000;

/// Customers are skewed, and so are prices.
fn orders(db: Database) -> Database {
    generate(&db, "orders", "day,customer,price,shop", ROWS, |_, rng| {
        let customer = 10_000f64.powf(rng.random()) as u32;
        let day = rng.random_range(0..10_000);
        let shop = rng.random_range(0..40);
        format!("{day},{customer},{:.2},s{shop}", (3.0 + 1.5 * normal(rng)).exp())
    });
    db
}

fn create_sample(db: &Database, name: &str, queries: &[String], options: &str) {
    let workload =
        file(queries.iter().map(|query| format!("SELECT {query};\n")).collect::<String>());
    let path = workload.path().display();
    run(
        db,
        &format!(
            "CREATE OR REPLACE SAMPLE {name} ON orders SIZE 1% FOR WORKLOAD '{path}' {options}"
        ),
    );
}

/// Twenty queries that each select some 0.2% of the rows. With a `shift`, each range's ends move by up to that
/// share of its width, and a further condition drops a tenth of the rows.
fn queries(seed: u64, shift: f64) -> Vec<String> {
    let mut places = StdRng::seed_from_u64(seed);
    let mut moves = StdRng::seed_from_u64(shift.to_bits());
    let query = |number: usize| {
        let start = f64::from(places.random_range(1000..9000));
        let (column, width) =
            if number % 4 < 2 { ("day", 20.0) } else { ("customer", start / 50.0) };
        let [low, high] = [start, start + width]
            .map(|end| (end + shift * width * moves.random_range(-1.0..1.0)).round());
        let more = if shift > 0.0 {
            format!(" AND shop NOT LIKE '%{}'", number % 10)
        } else {
            String::new()
        };
        format!(
            "{} FROM orders WHERE {column} BETWEEN {low} AND {high}{more}",
            ["COUNT(*)", "SUM(price)"][number % 2]
        )
    };
    (0..20).map(query).collect()
}

/// The mean squared relative error, and the share of intervals that held.
fn fare(db: &Database, queries: &[String]) -> (f64, f64) {
    let trial = |query: &String| {
        let truth = number(db, &format!("SELECT {query}"));
        Trial::run(db, &format!("ESTIMATE {query} METHOD stratified"), truth, 50)
    };
    let trials = queries.iter().map(trial).collect::<Vec<_>>();
    let count = queries.len() as f64;
    assert!(trials.iter().all(|trial| trial.read <= 0.0102));
    let squares = trials.iter().flat_map(|trial| &trial.errors).map(|error| error * error);
    (squares.sum::<f64>() / 50.0 / count, trials.iter().map(Trial::coverage).sum::<f64>() / count)
}

#[test]
fn a_tuned_sample_halves_the_error_on_queries_like_its_workload() {
    let db = orders(Database::new());
    let broad =
        ["COUNT(*) FROM orders WHERE shop < 's3'", "SUM(price) FROM orders WHERE day % 2 = 0"]
            .map(String::from);
    let kinds = [
        ("the workload's", queries(1, 0.0)),
        ("like them", queries(1, 0.15)),
        ("unrelated, selective", queries(2, 0.15)),
        ("unrelated, broad", broad.into()),
    ];
    // A workload that selects every row alike gives a uniform sample.
    let [uniform, tuned] = [vec!["COUNT(*) FROM orders".into()], queries(1, 0.0)].map(|workload| {
        create_sample(&db, "s", &workload, "");
        kinds.each_ref().map(|(_, queries)| fare(&db, queries))
    });
    for (((name, _), uniform), tuned) in kinds.iter().zip(uniform).zip(tuned) {
        println!(
            "| {name} | {:.4} | {:.4} | {:.2} | {:.1} |",
            tuned.0,
            uniform.0,
            tuned.0 / uniform.0,
            100.0 * tuned.1
        );
        assert!(tuned.1 >= 0.9 && uniform.1 >= 0.9, "{name}");
    }
    assert!(tuned[1].0 <= uniform[1].0 / 2.0);
}

#[test]
fn intervals_cover_in_and_outside_the_workload_and_after_writes() {
    let db = orders(database(
        "CREATE TABLE shops AS SELECT 's' || range % 40 AS shop, range AS floor FROM range(100)",
    ));
    let workload = queries(1, 0.0);
    create_sample(&db, "s", &workload, "(delta 0.8, gamma 0.001)");
    let outside = [
        "AVG(price) FROM orders WHERE shop = 's7'",
        "SUM(floor) FROM shops JOIN orders USING (shop) WHERE day < 5000",
        "COUNT(*), shop FROM orders WHERE shop < 's12' GROUP BY shop ORDER BY shop",
    ];
    for writes in [
        "SELECT 1",
        "DELETE FROM orders WHERE day % 3 = 0; UPDATE orders SET price = 3 * price, day = day + 7 WHERE customer < 4;
         INSERT INTO orders SELECT day, customer + 1, price, shop FROM orders LIMIT 50000; INSERT INTO orders VALUES (1, 1, 1e5, 's7')",
    ] {
        run(&db, writes);
        for query in outside.into_iter().chain([&*workload[1], &*queries(1, 0.15)[2]]) {
            assert_covers(&db, query, "METHOD stratified");
        }
    }
    // Under a deadline new segments are not yet in regions, and are sampled as they are.
    run(&db, "INSERT INTO orders FROM orders");
    let truth = number(&db, "SELECT COUNT(*) FROM orders WHERE day < 4000");
    let first = run(
        &db,
        "ESTIMATE COUNT(*) FROM orders WHERE day < 4000 WITHIN 9% METHOD stratified SEED 1 DEADLINE 100 s",
    );
    assert!((first.get::<f64>(0, 0).unwrap() / truth - 1.0).abs() < 0.1);
}

#[test]
fn auto_uses_a_sample_where_that_is_sooner() {
    let db = orders(Database::new());
    let late = "SUM(price) FROM orders WHERE shop LIKE '%7' AND customer % 50 = 11";
    create_sample(&db, "s", &[late.into()], "");
    let method = |sql: &str| {
        run(&db, &format!("ESTIMATE {sql} SEED 1")).estimate().unwrap().method().to_owned()
    };
    let narrower = format!("{late} AND day < 9000");
    assert_eq!(
        [method(&narrower), method("COUNT(*) FROM orders WHERE customer < 99")],
        ["stratified", "auto"]
    );
    let trial = assert_covers(&db, &narrower, "WITHIN 10%");
    assert!(trial.read < 0.02 && trial.within(0.1) >= 0.92);
}

#[test]
fn a_definition_is_stored_listed_and_dropped() {
    let folder = tempfile::tempdir().unwrap();
    let open = || Database::open(folder.path().join("db")).unwrap();
    let state = |db: &Database| {
        ["SHOW SAMPLES", "ESTIMATE SUM(price) FROM orders METHOD stratified SEED 1"]
            .map(|sql| lines(&run(db, sql)))
    };
    let db = orders(open());
    create_sample(&db, "s", &queries(1, 0.0), "WITH (gamma = 0.01)");
    let before = state(&db);
    assert_eq!(before[0], ["s|orders|1%|20|0.9|0.01"]);
    drop(db);
    let db = open();
    assert_eq!(state(&db), before);
    run(&db, "DROP SAMPLE S; DROP SAMPLE IF EXISTS s");
    assert_eq!(db.execute("DROP SAMPLE s").unwrap_err().kind(), ErrorKind::Name);
    drop(db);
    assert_eq!(run(&open(), "SHOW SAMPLES").row_count(), 0);
}

#[test]
fn a_bad_workload_names_its_line() {
    let db = database("CREATE TABLE t AS FROM range(10)");
    let create = |text: &str, options: &str| {
        let workload = file(text);
        db.execute(&format!(
            "CREATE OR REPLACE SAMPLE s ON t SIZE 5 ROWS FOR WORKLOAD '{}' {options}",
            workload.path().display()
        ))
    };
    for (text, options, cause) in [
        ("SELECT COUNT(*) FROM t;\nSELECT SUM(x)\nFROM nowhere", "", "line 3: there is no table"),
        ("DELETE FROM t", "", "only queries"),
        ("SELECT COUNT(*) FROM t WHERE range > ?", "", "no parameters"),
        ("-- nothing", "", "no query that aggregates"),
        ("SELECT COUNT(*) FROM t", "(delta 2)", "from 0 to 1"),
    ] {
        assert!(create(text, options).unwrap_err().message().contains(cause), "{text}");
    }
    assert_eq!(
        warning_codes(&create("FROM t; ESTIMATE COUNT(*) FROM t WITHIN 1%", "").unwrap()),
        ["queries_left_out"]
    );
}
