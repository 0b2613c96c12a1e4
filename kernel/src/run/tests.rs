//! Tests of deadlines. They run on a virtual clock on which every step takes the same time, so they repeat exactly.

use super::Engine;
use crate::{Database, ErrorKind, Estimate, QueryResult, Status, Stop};
use ballparkdb_catalog::Memory;
use ballparkdb_scheduler::{Scheduler, VirtualClock};
use std::time::Duration;

const TICK: Duration = Duration::from_micros(10);
/// The number of rows of `t` with `x % 7 = 0`.
const SEVENTHS: f64 = 285_715.0;

fn empty_database() -> Database {
    let scheduler = Scheduler::new(1, None, VirtualClock::ticking(TICK));
    Database { engine: Engine::new(scheduler, Memory::new(usize::MAX), Default::default()) }
}

fn database() -> Database {
    let db = empty_database();
    db.execute("CREATE TABLE t AS SELECT range AS x FROM range(2000000)").unwrap();
    db
}

fn cell(result: &QueryResult) -> Estimate {
    result.get(0, 0).unwrap()
}

#[test]
fn a_deadline_gives_the_complete_rounds_on_time() {
    let db = database();
    let mut widths = Vec::new();
    for milliseconds in [1, 5] {
        let sql = "ESTIMATE COUNT(*) FROM t WHERE x % 7 = 0 SAMPLING random SEED 1 DEADLINE ? ms";
        let result = db.query(sql, [milliseconds]).unwrap();
        let interval = cell(&result).interval();
        assert!(result.elapsed() <= Duration::from_millis(milliseconds), "{:?}", result.elapsed());
        assert_eq!(
            (result.estimate().unwrap().stop(), cell(&result).status()),
            (Stop::Deadline, Status::Wide)
        );
        assert!(interval.contains(&SEVENTHS));
        widths.push(interval.end() - interval.start());
    }
    assert!(widths[1] < widths[0] / 1.5, "more time should narrow the interval: {widths:?}");
}

#[test]
fn intervals_at_a_deadline_cover() {
    let db = database();
    let query =
        db.prepare("ESTIMATE COUNT(*) FROM t WHERE x % 7 = 0 SEED ? DEADLINE 400 us").unwrap();
    let covers = |&seed: &i32| {
        let cell = cell(&query.query([seed]).unwrap());
        assert_eq!(cell.status(), Status::Wide);
        cell.interval().contains(&SEVENTHS)
    };
    assert!((0..1000).filter(covers).count() >= 920);
}

#[test]
fn the_bound_stops_an_estimate_before_its_deadline() {
    let result = database()
        .execute("ESTIMATE COUNT(*) FROM t WHERE x % 7 = 0 WITHIN 10% DEADLINE 1 s")
        .unwrap();
    assert_eq!(result.estimate().unwrap().stop(), Stop::BoundMet);
    assert!(result.elapsed() < Duration::from_millis(1));
}

#[test]
fn with_no_time_only_what_is_certain_is_given() {
    let result =
        database().execute("ESTIMATE COUNT(*) FROM t WHERE x % 7 = 0 DEADLINE 0 us").unwrap();
    assert_eq!((cell(&result).status(), cell(&result).interval()), (Status::Unknown, 0.0..=2e6));
    assert_eq!(result.estimate().unwrap().rows_read(), 0);
}

#[test]
fn a_cold_join_samples_points_while_its_index_is_built() {
    let db = database();
    let sql =
        "ESTIMATE COUNT(*) FROM t a JOIN t b USING (x) WHERE a.x % 2 = 0 WITHIN 5% DEADLINE 20 ms";
    let sampling = || db.execute(sql).unwrap().estimate().unwrap().sampling().to_owned();
    assert_eq!(sampling(), "points");
    let pause = |_| std::thread::sleep(Duration::from_millis(5));
    assert!((0..5000).map(pause).any(|()| sampling() == "urn"), "the index never came");
}

#[test]
fn a_late_statement_times_out_and_changes_nothing() {
    let db = database();
    let error = db.execute("CREATE TABLE copy AS FROM t DEADLINE 1 ms").unwrap_err();
    assert_eq!((error.kind(), db.tables().len()), (ErrorKind::Timeout, 1));
}

#[test]
fn an_estimate_that_uses_all_its_time_can_still_be_stored() {
    let db = database();
    db.execute("CREATE TABLE e AS ESTIMATE COUNT(*) AS n FROM t WHERE x % 7 = 0 DEADLINE 500 us")
        .unwrap();
    assert!(
        db.execute("SELECT n_low < n AND n < n_high FROM e").unwrap().get::<bool>(0, 0).unwrap()
    );
}

#[test]
fn a_late_exact_answer_is_unknown_only_if_it_has_one_row() {
    let db = database();
    let count = "mode(x + 1) AS n FROM t WHERE x % 7 = 0";
    let result = db.execute(&format!("ESTIMATE {count} DEADLINE 100 us")).unwrap();
    assert_eq!(result.get::<Option<Estimate>>(0, 0).unwrap().unwrap().status(), Status::Unknown);
    assert_eq!(result.get::<Option<i64>>(0, 0), Ok(None));
    let many = db.execute(&format!("ESTIMATE n FROM range(5), (SELECT {count}) DEADLINE 100 us"));
    assert_eq!(many.unwrap_err().kind(), ErrorKind::Timeout);
}

#[test]
fn the_pilot_shrinks_to_fit_the_deadline() {
    let result = database()
        .execute("ESTIMATE COUNT(*) FROM t a, t b WHERE a.x < b.x SEED 1 DEADLINE 1 ms")
        .unwrap();
    assert!(result.estimate().unwrap().phases()[0].rows() < 2 * 1024);
    assert!(
        cell(&result).status() == Status::Wide && cell(&result).interval().contains(&1_999_999e6)
    );
}

#[test]
fn at_a_deadline_an_extreme_has_one_side_and_other_cells_keep_their_estimates() {
    let sql =
        "ESTIMATE AVG(x), MAX(x), MIN(x::VARCHAR) FROM t WHERE x % 7 = 0 SEED 1 DEADLINE 1 ms";
    let result = database().execute(sql).unwrap();
    let [mean, most, text] = [0, 1, 2].map(|column| result.get::<Estimate>(0, column).unwrap());
    assert!(mean.status() == Status::Wide && mean.interval().contains(&999_999.0), "{mean}");
    assert_eq!([most.status(), text.status()], [Status::Unknown; 2]);
    assert!(most.interval().contains(&1_999_998.0) && *most.interval().start() > 1_900_000.0);
    assert_eq!(result.warnings()[0].code(), "not_sampled");
}

#[test]
fn with_no_time_any_group_may_be_missing() {
    let db = database();
    for clause in ["", "CONFIDENCE 100%"] {
        let result = db
            .execute(&format!("ESTIMATE x % 2, SUM(x) FROM t GROUP BY 1 {clause} DEADLINE 0 us"))
            .unwrap();
        assert_eq!(
            (result.row_count(), result.estimate().unwrap().max_missed_group_rows()),
            (0, 2_000_000)
        );
    }
}

#[test]
fn a_bound_that_the_deadline_prevents_is_warned_of() {
    let result = database()
        .execute("ESTIMATE COUNT(*) FROM t WHERE x % 7 = 0 WITHIN 0.1% DEADLINE 1 ms")
        .unwrap();
    assert_eq!(result.warnings()[0].code(), "bound_not_met");
    assert!(result.warnings()[0].message().contains("ms of work"));
}

#[test]
fn the_work_that_a_bound_needs_includes_what_came_before_the_rounds() {
    let sql = "ESTIMATE COUNT(*) FROM t WHERE x % 7 = (SELECT MIN(x % 7) FROM t) \
               WITHIN 2% SAMPLING random SEED 1 DEADLINE ? us";
    let needed = database().query(sql, [10_000_000]).unwrap().elapsed();
    let advised_share = |percent: u32| {
        // Each run has a new database, as a scheduler that has once been late stops its later statements sooner.
        let result = database().query(sql, [(needed * percent / 100).as_micros() as i64]).unwrap();
        let (_, advice) = result.warnings().first()?.message().split_once("about ")?;
        let milliseconds: f64 = advice.strip_suffix(" ms of work")?.parse().ok()?;
        Some(milliseconds / 1e3 / needed.as_secs_f64())
    };
    let shares: Vec<f64> = (70..100).filter_map(advised_share).collect();
    assert!(
        !shares.is_empty() && shares.iter().all(|share| (0.9..1.6).contains(share)),
        "{shares:?}"
    );
}

#[test]
fn the_last_round_is_sized_to_use_most_of_the_time() {
    let result = database()
        .execute("ESTIMATE SUM(x) FROM t WHERE x % 7 = 0 SAMPLING random SEED 1 DEADLINE 5 ms")
        .unwrap();
    let phases = result.estimate().unwrap().phases();
    assert!((4000..=5000).contains(&result.elapsed().as_micros()), "{:?}", result.elapsed());
    assert!(phases[phases.len() - 1].rows() < phases[phases.len() - 2].rows(), "{phases:?}");
}

#[test]
fn the_earlier_of_the_programs_deadline_and_the_texts_holds() {
    let db = database();
    let ms = Duration::from_millis;
    for (clause, allowed) in [("", ms(2)), ("DEADLINE 1 s", ms(2)), ("DEADLINE 1 ms", ms(1))] {
        let statement = db
            .prepare(&format!("ESTIMATE SUM(x) FROM t WHERE x % 7 = 0 {clause}"))
            .unwrap()
            .with_deadline(ms(2));
        let result = statement.query(()).unwrap();
        assert_eq!(
            (statement.deadline(()), result.estimate().unwrap().stop()),
            (Ok(Some(allowed)), Stop::Deadline)
        );
        assert!(allowed / 2 < result.elapsed() && result.elapsed() <= allowed);
    }
    let overdue =
        db.prepare("SELECT SUM(x) FROM t").unwrap().with_deadline_at(std::time::Instant::now());
    assert_eq!(overdue.query(()).unwrap_err().kind(), ErrorKind::Timeout);
}

/// A row with a hot key takes more steps and adds more, so a deadline could favour samples with few of them.
#[test]
fn intervals_at_a_deadline_cover_when_costly_rows_have_larger_values() {
    let db = database();
    db.execute(
        "CREATE TABLE a AS SELECT IF(range % 50 = 0, range % 1000, -1) AS k FROM range(400000);
         CREATE TABLE b AS SELECT range % 20 * 50 AS k, range % 9 AS v FROM range(10000); CREATE INDEX ON b (k)",
    )
    .unwrap();
    for join in ["JOIN", "LEFT JOIN"] {
        let query = format!("SUM(v) FROM a {join} b USING (k)");
        let truth =
            db.execute(&format!("SELECT {query}")).unwrap().get::<i64>(0, 0).unwrap() as f64;
        let statement =
            db.prepare(&format!("ESTIMATE {query} SAMPLING urn SEED ? DEADLINE ? us")).unwrap();
        let covers = |&seed: &i32| {
            let result = statement.query([seed, 1500 + seed]).unwrap();
            assert_eq!(
                (cell(&result).status(), result.estimate().unwrap().stop()),
                (Status::Wide, Stop::Deadline)
            );
            cell(&result).interval().contains(&truth)
        };
        let held = (0..2000).filter(covers).count();
        println!("held {:.1}%: {query}", held as f64 / 20.0);
        assert!(held >= 1880, "{query} held {held} times");
    }
}

#[test]
fn very_many_groups_are_given_on_time() {
    let result =
        database().execute("ESTIMATE x // 2, SUM(x) FROM t GROUP BY 1 DEADLINE 20 ms").unwrap();
    assert!(result.elapsed() <= Duration::from_millis(20) && result.row_count() > 1000);
    assert!(result.estimate().unwrap().max_missed_group_rows() > 2);
}

fn may_lack_rows(result: &QueryResult) -> bool {
    result.warnings().iter().any(|warning| warning.code() == "rows_may_be_missing")
}

#[test]
fn an_alert_that_a_deadline_leaves_empty_says_so() {
    let db = database();
    let mut empty_runs = 0;
    for keys in ["", "GROUP BY x // 100 % 5"] {
        // One row in fifty is bad, so every group is over the threshold.
        let sql = format!(
            "ESTIMATE COUNT(*) FROM t {keys} HAVING AVG((x % 50 = 0)::INT) > 0.019 SEED ? DEADLINE ? us"
        );
        for seed in 0..100 {
            let result = db.query(&sql, [seed, 10 * seed]).unwrap();
            assert!(result.row_count() > 0 || may_lack_rows(&result), "{sql} with {seed}");
            empty_runs += u32::from(result.row_count() == 0);
        }
    }
    assert!(empty_runs > 20);
}

#[test]
fn a_grouped_join_that_waits_for_its_index_says_so() {
    let sql = "ESTIMATE b.x % 2, COUNT(*) FROM t a JOIN t b USING (x) GROUP BY 1 DEADLINE 1 ms";
    let result = database().execute(sql).unwrap();
    assert!(result.row_count() == 0 && may_lack_rows(&result));
    assert!(result.warnings().iter().any(|warning| warning.message().contains("CREATE INDEX")));
}

#[test]
#[cfg(all(feature = "json", feature = "parquet"))]
fn a_deadline_on_a_cold_file_gives_a_value_with_an_interval() {
    let folder = tempfile::tempdir().unwrap();
    let source = database();
    for (name, milliseconds) in [("t.parquet", 2), ("t.csv", 1), ("t.jsonl", 1)] {
        let path = folder.path().join(name).display().to_string();
        source.execute(&format!("COPY t TO '{path}'")).unwrap();
        let sql = format!(
            "ESTIMATE COUNT(*) FROM '{path}' WHERE x % 7 = 0 SEED 1 DEADLINE {milliseconds} ms"
        );
        let result = empty_database().execute(&sql).unwrap();
        assert!(
            result.elapsed() <= Duration::from_millis(milliseconds),
            "{name}: {:?}",
            result.elapsed()
        );
        assert!(
            cell(&result).status() == Status::Wide && cell(&result).interval().contains(&SEVENTHS),
            "{name}: {:?}",
            cell(&result)
        );
    }
}

#[test]
#[cfg(feature = "csv")]
fn a_mean_of_cold_text_takes_its_range_from_the_sample_only_if_time_is_short() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("t.csv").display().to_string();
    // The values rise through the file, and have a long tail.
    let rows = "SELECT x // 1000 + 100000 // (1 + x * 7919 % 1000) AS y FROM t";
    let source = database();
    source.execute(&format!("COPY ({rows}) TO '{path}'")).unwrap();
    let truth: f64 =
        source.execute(&format!("SELECT AVG(y) FROM ({rows})")).unwrap().get(0, 0).unwrap();
    let mean = |clauses: String| {
        empty_database().execute(&format!("ESTIMATE AVG(y) FROM '{path}' {clauses}")).unwrap()
    };
    let covers = |seed: &i32| {
        let result = mean(format!("SEED {seed} DEADLINE 1 ms"));
        assert!(
            cell(&result).status() == Status::Wide
                && result.warnings()[0].code() == "assumed_range"
        );
        let interval = cell(&result).interval();
        assert!(interval.end() - interval.start() < truth, "{interval:?}");
        interval.contains(&truth)
    };
    assert!((0..100).filter(covers).count() >= 90);
    assert_eq!(cell(&mean("DEADLINE 100 s".into())).status(), Status::Exact);

    let mistake = format!("ESTIMATE AVG(upper(y)) FROM '{path}' DEADLINE 500 us");
    assert_eq!(empty_database().execute(&mistake).unwrap_err().kind(), ErrorKind::Type);
}
