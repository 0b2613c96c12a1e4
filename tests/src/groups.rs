//! Estimates with `GROUP BY`.

use crate::support::*;
use crate::widths::{Bound, Widths, least_tightness};
use ballparkdb::{Database, Estimate, QueryResult, Status, Stop};
use std::collections::BTreeMap;

/// The groups of `g` have 90%, 9%, 0.9% and 0.09% of the rows, and the last has the rest.
const SETUP: &str = "CREATE TABLE t AS
    SELECT CASE WHEN range % 10 > 0 THEN 'a' WHEN range % 100 > 0 THEN 'b' WHEN range % 1000 > 0 THEN 'c'
                WHEN range % 10000 > 0 THEN 'd' ELSE 'e' END AS g,
           NULLIF(range % 3, 0) AS h, range * 7919 % 997 AS x, range % 1009 AS k FROM range(2000000);
    CREATE TABLE d AS SELECT range % 1009 AS k, range % 4 AS kind FROM range(3000)";

fn estimate(db: &Database, sql: &str) -> QueryResult {
    run(db, &format!("ESTIMATE {sql}"))
}

fn cells(result: &QueryResult, column: usize) -> Vec<Estimate> {
    result.rows().map(|row| row.get(column).unwrap()).collect()
}

/// Asserts that every cell meets its bound, and that each group's intervals hold in 92% of 500 runs and are no wider
/// than they should be. The first column is the key. Returns the mean number of rows read.
fn assert_groups_cover(db: &Database, query: &str, clauses: &str) -> u64 {
    let exact = run(db, &format!("SELECT {query}"));
    let key = |row: ballparkdb::Row| row.values().next().unwrap().to_string();
    let bound = |column: usize| {
        let bound = Bound::of(clauses);
        let values = exact.rows().filter_map(|row| row.values().nth(column)?.as_f64());
        if clauses.contains("OF TOTAL") { bound.of_total(values.sum()) } else { bound }
    };
    let mut missed = BTreeMap::new();
    let mut widths = BTreeMap::<_, Widths>::new();
    let mut rows_read = 0;
    for seed in 0..500 {
        let result = estimate(db, &format!("{query} {clauses} SEED {seed}"));
        assert_eq!(result.estimate().unwrap().stop(), Stop::BoundMet, "{query} SEED {seed}");
        rows_read += result.estimate().unwrap().rows_read();
        for (row, column) in result
            .rows()
            .flat_map(|row| (1..result.columns().len()).map(move |column| (row, column)))
        {
            let truth = exact.rows().find(|&other| key(other) == key(row)).unwrap();
            let cell: Estimate = row.get(column).unwrap();
            let truth = truth.values().nth(column).unwrap().as_f64().unwrap();
            assert!(matches!(cell.status(), Status::Met | Status::Exact));
            *missed.entry((key(row), column)).or_insert(0) += u32::from(!holds(&cell, truth));
            widths.entry((key(row), column)).or_default().add(seed, &cell, truth, bound(column));
        }
    }
    assert!(!missed.is_empty() && missed.values().all(|&runs| runs <= 40), "{query}: {missed:?}");
    for (place, widths) in widths {
        assert_eq!(widths.fault(least_tightness(clauses)), None, "{query} {clauses}, in {place:?}");
    }
    rows_read / 500
}

#[test]
fn every_group_meets_the_bound_and_holds() {
    let db = database(SETUP);
    assert_groups_cover(
        &db,
        "h, COUNT(*), SUM(x), AVG(x), STDDEV(x), MEDIAN(x) FROM t GROUP BY h",
        "WITHIN 5%",
    );
    // Common groups finish early, and are left out of the scan.
    assert_groups_cover(&db, "g, SUM(x) FROM t WHERE g < 'd' GROUP BY g", "WITHIN 10%");
    assert_groups_cover(
        &db,
        "g || COALESCE(h, 0), AVG(x) FROM t WHERE g < 'd' GROUP BY g, h",
        "WITHIN 15%",
    );
    // One sampled row is in several groups.
    assert_groups_cover(&db, "kind, SUM(x) FROM t JOIN d USING (k) GROUP BY kind", "WITHIN 5%");
    assert_groups_cover(&db, "h, SUM(x) FROM t GROUP BY h", "WITHIN 10% METHOD finite_sample");
}

#[test]
fn a_finished_group_is_not_read_again() {
    let db = database(SETUP);
    let first = |filter| {
        cells(
            &estimate(
                &db,
                &format!("COUNT(*) FROM t WHERE x > 9 AND {filter} GROUP BY g ORDER BY g SEED 1"),
            ),
            0,
        )
        .remove(0)
    };
    assert_eq!(first("g < 'd'"), first("g < 'b'"));
}

#[test]
fn a_rare_group_is_named_with_the_clauses_that_avoid_its_full_read() {
    let (_folder, db) = stored_database(SETUP);
    let query = "g, SUM(x) AS total FROM t GROUP BY g";
    let result = estimate(&db, &format!("{query} PILOT 50000 ROWS SEED 1"));
    let message = result.warnings()[0].message();
    assert!(
        ["total", "\"e\"", "WITHIN 5% OF TOTAL", "HAVING"]
            .iter()
            .all(|part| message.contains(part)),
        "{message}"
    );
    assert!(assert_groups_cover(&db, query, "WITHIN 5% OF TOTAL") < 2000);
    assert!(
        assert_groups_cover(&db, &format!("{query} HAVING COUNT(*) > 100000"), "WITHIN 10%")
            < 20_000
    );
}

#[test]
fn a_bound_of_the_total_is_that_share_of_the_ungrouped_value() {
    let db = database(SETUP);
    let allowed = 0.005 * number(&db, "SELECT SUM(x) FROM t");
    let all = cells(&estimate(&db, "SUM(x) FROM t GROUP BY g WITHIN 0.5% OF TOTAL SEED 1"), 0);
    let widest = all
        .iter()
        .map(|cell| cell.interval().end() - cell.value().as_f64().unwrap())
        .fold(0.0, f64::max);
    assert!((0.8 * allowed..=allowed).contains(&widest), "{widest} for {allowed}");
}

#[test]
fn an_index_reaches_rare_groups_directly() {
    let db = database(SETUP);
    run(
        &db,
        "CREATE INDEX ON t (g); INSERT INTO t VALUES ('f', 1, 5, 1), ('g', 1, -1, 1), ('e', 1, 5, 1)",
    );
    let query = "g, SUM(x), AVG(x) FROM t WHERE x >= 0 GROUP BY g";
    assert!(assert_groups_cover(&db, query, "WITHIN 5%") < 40_000);
    let result = estimate(&db, &format!("{query} ORDER BY g"));
    assert_eq!((result.row_count(), result.estimate().unwrap().max_missed_group_rows()), (6, 0));
    assert_eq!(cells(&result, 1)[4].status(), Status::Exact);
}

#[test]
fn three_rows_in_fifty_thousand_are_reported_or_covered() {
    let db = database(
        "CREATE TABLE t AS SELECT IF(range % 16667 = 5, 9, range % 2) AS g FROM range(50000)",
    );
    let mut reported = 0;
    for seed in 0..1000 {
        let result =
            estimate(&db, &format!("g, COUNT(*) FROM t GROUP BY g ORDER BY g SEED {seed}"));
        match lines(&result).get(2) {
            Some(rare) => reported += u32::from(rare == "9|3"),
            None => assert!(result.estimate().unwrap().max_missed_group_rows() >= 3),
        }
        assert!(result.row_count() == 2 || lines(&result)[2] == "9|3");
    }
    assert!(
        (1..500).contains(&reported),
        "both ways should be seen, but {reported} runs reported it"
    );
}

/// Tests the worst case, in which every group is just above the size that may be missed.
#[test]
fn groups_above_the_stated_size_are_seldom_missed() {
    let sql = |seed| {
        format!("g, COUNT(*) FROM t GROUP BY g WITHIN 1000000 ABSOLUTE SAMPLING random SEED {seed}")
    };
    let table = |size: u64| {
        database(&format!("CREATE TABLE t AS SELECT range // {size} AS g FROM range(100000)"))
    };
    let size = 1 + estimate(&table(100), &sql(0)).estimate().unwrap().max_missed_group_rows();
    let db = table(size);
    let lacks_one = |&seed: &u32| {
        let found = estimate(&db, &sql(seed))
            .rows()
            .filter(|row| row.get::<i64>(0).unwrap() < (100_000 / size) as i64)
            .count();
        (found as u64) < 100_000 / size
    };
    assert!((15..=80).contains(&(0..1000).filter(lacks_one).count()));
}

#[test]
fn rows_whose_rank_or_presence_could_change_are_listed() {
    let (_folder, db) = stored_database(SETUP);
    let undecided = |sql: &str| {
        let result = estimate(&db, &format!("{sql} SEED 1"));
        (result.row_count(), result.estimate().unwrap().undecided_rows().to_vec())
    };
    assert_eq!(undecided("g, COUNT(*) FROM t GROUP BY g ORDER BY 2 DESC LIMIT 2"), (2, vec![]));
    assert_eq!(undecided("h, COUNT(*) FROM t GROUP BY h ORDER BY h"), (3, vec![]));
    // The three groups of `h` are of one size.
    assert_eq!(undecided("h, COUNT(*) FROM t GROUP BY h ORDER BY 2"), (3, vec![0, 1, 2]));
    assert_eq!(undecided("h, AVG(x) FROM t GROUP BY h ORDER BY COUNT(*) LIMIT 1"), (1, vec![0]));
    assert_eq!(undecided("h, COUNT(*) FROM t GROUP BY h HAVING COUNT(*) > 100000"), (3, vec![]));
    let (rows, listed) = undecided("h, COUNT(*) FROM t GROUP BY h HAVING COUNT(*) > 660000");
    assert!(rows > 0 && !listed.is_empty());
}

#[test]
fn a_top_list_does_not_wait_for_the_groups_that_it_leaves_out() {
    let result = estimate(
        &database(SETUP),
        "g, COUNT(*) AS n FROM t GROUP BY g ORDER BY n DESC LIMIT 2 SEED 1",
    );
    assert_eq!(
        result.rows().map(|row| row.get::<String>(0).unwrap()).collect::<Vec<_>>(),
        ["a", "b"]
    );
    assert!(result.estimate().unwrap().rows_read() < 30_000);
}

#[test]
fn a_sample_that_finds_no_group_goes_on() {
    let db = database(SETUP);
    let result = estimate(&db, "g, COUNT(*) FROM t WHERE x + k = 0 GROUP BY g ORDER BY g");
    assert_eq!(
        lines(&result),
        lines(&run(&db, "SELECT g, COUNT(*) FROM t WHERE x + k = 0 GROUP BY g ORDER BY g"))
    );
    assert!(result.row_count() > 0);
}

#[test]
fn a_seed_gives_the_same_groups_on_any_number_of_threads() {
    let results = [1, 2, 5].map(|threads| {
        let db = Database::builder().threads(threads).build();
        run(&db, SETUP);
        [
            "k, SUM(x / 7), MEDIAN(x) FROM t GROUP BY k WITHIN 30% SAMPLING random",
            "kind, h, AVG(x / 3) FROM t JOIN d USING (k) GROUP BY ALL WITHIN 1% SAMPLING walk",
        ]
        .map(|sql| lines(&estimate(&db, &format!("{sql} SEED 2"))))
    });
    assert!(results[0].iter().all(|lines| lines[0].contains('[')));
    assert!(results.iter().all(|lines| *lines == results[0]));
}

#[test]
fn a_rare_group_that_is_read_whole_is_right_whatever_it_joins_or_holds() {
    let db = database(
        "CREATE TABLE a AS SELECT range % 50 AS k, (range % 20000 = 0)::INT AS g,
           IF(range % 20000 = 0, 1700000000 + range % 3, range % 100) AS x FROM range(300000);
         CREATE TABLE b AS SELECT range % 50 AS k, range % 7 AS w FROM range(5000); CREATE INDEX ON a (g)",
    );
    for (query, clauses) in [
        ("SUM(x * w) FROM a JOIN b USING (k)", ""),
        ("SUM(w) FROM a JOIN b USING (k)", "SAMPLING walk"),
        ("STDDEV(x) FROM a", ""),
    ] {
        let query = format!("{query} GROUP BY g ORDER BY g DESC");
        let rare = cell(&estimate(&db, &format!("{query} {clauses} SEED 1")));
        let error = rare.value().as_f64().unwrap() / number(&db, &format!("SELECT {query}")) - 1.0;
        assert!(error.abs() < 1e-6, "{query} gave {rare}");
    }
}

#[test]
fn the_winners_of_a_close_contest_still_hold() {
    let db = database(
        "CREATE TABLE t AS SELECT range % 50 AS g, range // 50 % 100 AS x FROM range(1000000)",
    );
    for choice in ["ORDER BY 1 DESC LIMIT 2", "HAVING AVG(x) > 54"] {
        let run = |seed| {
            estimate(&db, &format!("AVG(x) FROM t GROUP BY g {choice} WITHIN 15% SEED {seed}"))
        };
        let missed_share = |seed| {
            let kept = cells(&run(seed), 0);
            kept.iter().filter(|cell| !holds(cell, 49.5)).count() as f64 / kept.len().max(1) as f64
        };
        let missed = (0..500).map(missed_share).sum::<f64>() / 500.0;
        assert!(missed > 0.0 && missed <= 0.08, "{choice} missed {missed}");
    }
}

#[test]
fn having_is_held_to_a_bound_in_its_own_units() {
    let db = database(SETUP);
    let rows_read =
        |sql: &str| estimate(&db, &format!("{sql} SEED 1")).estimate().unwrap().rows_read();
    assert!(
        rows_read("SUM(x) FROM t GROUP BY k % 20 HAVING COUNT(*) > 100000 WITHIN 1% OF TOTAL")
            < 20_000
    );
    assert!(
        rows_read("SUM(x) FROM t GROUP BY k % 20 HAVING AVG(x) > 498 WITHIN 1000000000 ABSOLUTE")
            > 10_000
    );
}

#[test]
fn a_group_that_was_missed_could_take_a_place_under_a_limit() {
    let result = estimate(
        &database(SETUP),
        "g, COUNT(*) FROM t GROUP BY g ORDER BY g DESC LIMIT 2 WITHIN 5% OF TOTAL SEED 1",
    );
    assert_eq!(result.estimate().unwrap().undecided_rows(), [0, 1]);
}
