//! The count queries over the New York flights of 2013.

use crate::support::*;
use ballparkdb::Database;

fn flights() -> Option<(Database, Vec<(i64, String)>)> {
    let (folder, db) = (corpus("flights")?, Database::new());
    for table in ["flights", "planes", "airports", "airlines", "weather"] {
        run(&db, &format!("CREATE TABLE {table} AS FROM '{}/{table}.csv.gz'", folder.display()));
    }
    let counts = read_tsv(&folder.join("queries.tsv")).into_iter().filter(|row| row[0] == "count");
    Some((db, counts.map(|row| (row[1].parse().unwrap(), row[2].clone())).collect()))
}

#[test]
fn exact_counts_are_the_recorded_ones() {
    let Some((db, queries)) = flights() else { return };
    assert_eq!(queries.len(), 29);
    for (truth, sql) in queries {
        assert_eq!(count(&db, &sql), truth, "{sql}");
        for sampling in ["urn", "points"] {
            assert_eq!(
                count(&db, &format!("ESTIMATE {sql} PILOT 100% SAMPLING {sampling}")),
                truth,
                "{sql} by {sampling}"
            );
        }
    }
}

/// A true 95% interval falls under 91% of 500 runs once in 6,000 cases. Queries that mostly end exact
/// are left out of the overall figure, as holding by reading everything is no win.
fn assert_coverage(sampling: &str, runs: u32, wanted: impl Fn(&str) -> bool) {
    let Some((db, queries)) = flights() else { return };
    let mut sampled = Vec::new();
    for (truth, sql) in queries.iter().filter(|(_, sql)| wanted(sql)) {
        let trial = Trial::run(
            &db,
            &format!("ESTIMATE {sql} WITHIN 10% SAMPLING {sampling}"),
            *truth,
            runs,
        );
        let (coverage, read, exact) = (100.0 * trial.coverage(), 100.0 * trial.read, trial.exact);
        println!("{sampling}: held {coverage:5.1}%, read {read:5.1}%, {exact:3} exact: {sql}");
        assert!(coverage >= 91.0, "{sql} missed with SEED {:?}", trial.missed_seeds);
        sampled.extend((!trial.is_mostly_exact()).then_some(coverage));
    }
    let overall = sampled.iter().sum::<f64>() / sampled.len() as f64;
    let worst = sampled.iter().copied().fold(100.0, f64::min);
    println!(
        "{sampling}: {} sampled queries held {overall:.1}%, and the worst {worst:.1}%",
        sampled.len()
    );
    assert!(overall >= 94.5, "{overall}");
}

#[test]
fn urn_intervals_cover() {
    assert_coverage("urn", 500, |_| true);
}

#[test]
#[ignore = "takes minutes; `coverage` tests points on generated tables in every run"]
fn point_intervals_cover() {
    assert_coverage("points", 500, |sql| sql.contains("JOIN") || sql.contains("flights f,"));
}
