//! The relational bootstrap. The engine's own tests compare it with tuple augmentation, count for count.

use crate::support::*;
use ballparkdb::{Database, ErrorKind, Estimate};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

fn survey() -> Database {
    let db = database(
        "CREATE TABLE places AS SELECT range AS place, range % 2 = 0 AS is_coastal FROM range(10)",
    );
    generate(&db, "people", "id,boss,place,pay", 330, |id, rng| {
        let pay =
            if id % 17 == 0 { String::new() } else { format!("{:.2}", (3.0 + normal(rng)).exp()) };
        format!("{id},{},{},{pay}", rng.random_range(0..60), rng.random_range(0..10))
    });
    generate(&db, "trips", "id,miles", 200, |_, rng| {
        format!("{},{}", rng.random_range(0..100), rng.random_range(1..500))
    });
    run(&db, "DELETE FROM people WHERE id % 11 = 5; INSERT INTO people VALUES (400, 1, 1, 20)");
    db
}

/// Makes each table a resample of its original, by copying rows.
fn resample_plainly(db: &Database, rng: &mut StdRng) {
    for table in ["people", "trips"] {
        let rows: Vec<Vec<_>> = run(db, &format!("FROM all_{table}"))
            .rows()
            .map(|row| row.values().collect())
            .collect();
        run(db, &format!("CREATE OR REPLACE TABLE {table} AS FROM all_{table} LIMIT 0"));
        let mut appender = db.appender(table).unwrap();
        (0..rows.len())
            .for_each(|_| appender.append(&rows[rng.random_range(0..rows.len())][..]).unwrap());
    }
}

/// The two-sample Kolmogorov-Smirnov statistic, for sorted samples of one size.
fn distance(a: &[f64], b: &[f64]) -> f64 {
    // The two methods add in different orders, so equal values differ in their last digits.
    let share = |all: &[f64], x: f64| {
        all.partition_point(|&y| y <= x + 1e-9 * x.abs()) as f64 / all.len() as f64
    };
    a.iter().chain(b).map(|&x| (share(a, x) - share(b, x)).abs()).fold(0.0, f64::max)
}

#[test]
fn the_distribution_is_that_of_plain_resampling() {
    const RESAMPLES: usize = 3000;
    // Each query's select list, complete tables, incomplete tables, and remaining clauses.
    let queries = [
        ("AVG(pay)", "", "people", ""),
        (
            "SUM(pay) / COUNT(*)",
            "places",
            "people",
            "WHERE people.place = places.place AND is_coastal",
        ),
        ("SUM(miles)", "", "people JOIN trips USING (id)", ""),
        ("COUNT(*)", "", "people a, people b", "WHERE a.boss = b.boss"),
        ("MEDIAN(miles * pay)", "", "people JOIN trips USING (id)", ""),
        ("quantile_disc(pay, 0.9)", "", "people", ""),
        ("STDDEV(pay)", "", "people", "GROUP BY place ORDER BY place DESC LIMIT 1"),
    ];
    let db = survey();
    let bootstrap = |(list, complete, incomplete, rest): (&str, &str, &str, &str)| -> Vec<f64> {
        let from = if complete.is_empty() { "" } else { "FROM" };
        let sql = format!(
            "SELECT BOOTSTRAP {list} {from} {complete} INCOMPLETE {incomplete} {rest} RESAMPLE {RESAMPLES} TIMES SEED 1"
        );
        run(&db, &sql).rows().map(|row| row.get("value").unwrap()).collect()
    };
    let ours = queries.map(bootstrap);
    // A control, which passes only if the two sides of a self-join share one resample.
    run(&db, "CREATE TABLE all_people AS FROM people; CREATE TABLE all_trips AS FROM trips");
    let apart = bootstrap(("COUNT(*)", "", "people a, all_people b", "WHERE a.boss = b.boss"));

    let mut rng = StdRng::seed_from_u64(1);
    let mut plain = queries.map(|_| Vec::new());
    for _ in 0..RESAMPLES {
        resample_plainly(&db, &mut rng);
        for ((list, complete, incomplete, rest), values) in queries.iter().zip(&mut plain) {
            values.push(number(
                &db,
                &format!("SELECT {list} FROM {incomplete}, {complete} {rest}").replace(",  ", " "),
            ));
        }
    }
    plain.iter_mut().for_each(|values| values.sort_by(f64::total_cmp));
    // Two samples of one distribution exceed this distance once in a thousand times.
    let critical = 1.95 * (2.0 / RESAMPLES as f64).sqrt();
    for ((query, ours), plain) in queries.iter().zip(&ours).zip(&plain) {
        assert!(ours.len() == RESAMPLES && ours.is_sorted());
        assert!(distance(ours, plain) < critical, "{query:?}: {}", distance(ours, plain));
    }
    assert!(distance(&apart, &plain[3]) > critical);
}

#[test]
fn percentile_intervals_cover_the_populations_value() {
    let db = database("CREATE TABLE t (x DOUBLE)");
    let ask = db.prepare("SELECT BOOTSTRAP AVG(x), MEDIAN(x) INCOMPLETE t RESAMPLE 500 TIMES CONFIDENCE 95% SEED ?").unwrap();
    let mut rng = StdRng::seed_from_u64(2);
    let mut held = [0, 0];
    for seed in 0..1000 {
        run(&db, "CREATE OR REPLACE TABLE t (x DOUBLE)");
        let mut appender = db.appender("t").unwrap();
        (0..300).for_each(|_| appender.append([-(1.0 - rng.random::<f64>()).ln()]).unwrap());
        appender.flush().unwrap();
        let result = ask.query([seed]).unwrap();
        for (column, truth) in [1.0, 2f64.ln()].into_iter().enumerate() {
            held[column] += u32::from(holds(&result.get(0, column).unwrap(), truth));
        }
    }
    assert!(held.iter().all(|held| (920..=980).contains(held)), "{held:?}");
}

#[test]
fn groups_are_chosen_as_the_plain_query_chooses_them() {
    let db = survey();
    let rest = "GROUP BY place HAVING COUNT(*) > 25 ORDER BY total DESC LIMIT 3";
    let sql = format!(
        "SELECT BOOTSTRAP place, SUM(pay) AS total, COUNT(*) INCOMPLETE people {rest} RESAMPLE 200 TIMES SEED 5"
    );
    let ranked = run(&db, &sql);
    let intervals = run(&db, &format!("{sql} CONFIDENCE 90%"));
    assert_eq!(schema(&ranked), "place BIGINT, i BIGINT, total DOUBLE, count_star() BIGINT");
    let plain = run(&db, &format!("SELECT place, SUM(pay) AS total FROM people {rest}"));
    for group in 0..3 {
        let cell = intervals.get::<Estimate>(group, 1).unwrap();
        let at = |i: usize| ranked.get(200 * group + i - 1, 2).unwrap();
        assert_eq!(
            (cell.value(), cell.interval()),
            (&plain.get(group, 1).unwrap(), at(10)..=at(191))
        );
        assert_eq!(ranked.get::<i64>(200 * group, 0).unwrap(), plain.get::<i64>(group, 0).unwrap());
    }
    run(&db, &format!("CREATE TABLE kept AS {sql} CONFIDENCE 90%"));
    assert!(schema(&run(&db, "FROM kept")).contains("total_low DOUBLE"));
}

#[test]
fn threads_and_memory_change_no_result() {
    let sql = "SELECT BOOTSTRAP SUM(a.x * b.x), MEDIAN(b.x) INCOMPLETE t a JOIN t b ON a.x = b.y WHERE a.x < 3000 RESAMPLE 300 TIMES SEED 1";
    let [roomy, tight] = [(2, 1 << 30), (1, 12 << 20)].map(|(threads, memory)| {
        let db = Database::builder().threads(threads).memory_limit(memory).build();
        run(
            &db,
            "CREATE TABLE t AS SELECT range AS x, range * 7919 % 100000 AS y FROM range(100000)",
        );
        lines(&run(&db, sql))
    });
    assert_eq!(roomy, tight);
}

#[test]
fn empty_and_tiny_tables_and_the_keywords_as_names() {
    let db = database("CREATE TABLE none (x INT); CREATE TABLE one AS SELECT 7 AS bootstrap");
    assert_eq!(
        lines(&run(&db, "SELECT BOOTSTRAP COUNT(*), SUM(x) INCOMPLETE none RESAMPLE 1 TIMES")),
        ["1|0|NULL"]
    );
    assert_eq!(
        run(&db, "SELECT BOOTSTRAP x, COUNT(*) INCOMPLETE none GROUP BY x RESAMPLE 9 TIMES")
            .row_count(),
        0
    );
    assert_eq!(
        lines(&run(
            &db,
            "WITH w AS (SELECT 2 AS y) SELECT BOOTSTRAP SUM(bootstrap * y) FROM w INCOMPLETE one RESAMPLE 2 TIMES"
        )),
        ["1|14", "2|14"]
    );
    assert_eq!(
        schema(&run(&db, "SELECT bootstrap incomplete FROM one resample")),
        "incomplete INTEGER"
    );
}

#[test]
fn what_cannot_be_resampled_is_refused_with_the_reason() {
    let db = survey();
    for (query, reason) in [
        ("MAX(pay) INCOMPLETE people", "MIN and MAX"),
        ("COUNT(DISTINCT boss) INCOMPLETE people", "DISTINCT"),
        (
            "COUNT(*) INCOMPLETE people WHERE id NOT IN (SELECT boss FROM people)",
            "negated subquery",
        ),
        (
            "COUNT(*) INCOMPLETE people p WHERE NOT EXISTS (FROM trips WHERE id = p.id)",
            "negated subquery",
        ),
        (
            "COUNT(*) INCOMPLETE people WHERE pay > (SELECT AVG(pay) FROM people)",
            "would not see its resamples",
        ),
        ("COUNT(*) INCOMPLETE people LEFT JOIN trips USING (id)", "inner joins"),
        ("id INCOMPLETE people", "aggregates"),
    ] {
        let error = db.execute(&format!("SELECT BOOTSTRAP {query} RESAMPLE 10 TIMES")).unwrap_err();
        assert!(
            error.kind() == ErrorKind::Unsupported && error.message().contains(reason),
            "{query}: {error}"
        );
    }
    for (query, cause) in [
        ("FROM people RESAMPLE 9 TIMES", "INCOMPLETE"),
        ("INCOMPLETE people", "RESAMPLE"),
        ("INCOMPLETE people RESAMPLE 0 TIMES", "from 1 to"),
    ] {
        assert!(
            db.execute(&format!("SELECT BOOTSTRAP SUM(pay) {query}"))
                .unwrap_err()
                .message()
                .contains(cause),
            "{query}"
        );
    }
}

#[test]
fn resamples_with_no_rows_give_no_bad_ends() {
    let db = database("CREATE TABLE t AS SELECT range AS x FROM range(100)");
    let ask =
        |rest: &str| db.execute(&format!("SELECT BOOTSTRAP {rest} TIMES CONFIDENCE 95% SEED 1"));
    for (list, expected) in [
        ("SUM(x) / COUNT(*)", 5.0..=5.0),
        ("SUM(x) // COUNT(x)", 5.0..=5.0),
        ("LEAST(2 * SUM(x), 10)", 0.0..=10.0),
    ] {
        assert_eq!(
            cell(&ask(&format!("{list} INCOMPLETE t WHERE x = 5 RESAMPLE 200")).unwrap())
                .interval(),
            expected
        );
    }
    assert_eq!(
        lines(&ask("SUM(x) INCOMPLETE t WHERE x < 0 RESAMPLE 200").unwrap()),
        ["NULL [NULL, NULL]"]
    );
    assert!(ask("SUM(x) INCOMPLETE t RESAMPLE 39").unwrap_err().message().contains("too few"));
    assert_eq!(
        warning_codes(&ask("COUNT(*) INCOMPLETE t a JOIN t b USING (x) RESAMPLE 40").unwrap()),
        ["self_join"]
    );
}
