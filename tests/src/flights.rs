//! Queries over the New York flights of 2013.

use crate::support::*;
use ballparkdb::Database;

/// The tables, and the queries of one level, each with its recorded answer.
pub fn flights(level: &str) -> Option<(Database, Vec<(String, String)>)> {
    let folder = corpus("flights")?;
    let db = Database::new();
    for table in ["flights", "planes", "airports", "airlines", "weather"] {
        run(&db, &format!("CREATE TABLE {table} AS FROM '{}/{table}.csv.gz'", folder.display()));
    }
    let queries = read_tsv(&folder.join("queries.tsv")).into_iter().filter(|row| row[0] == level);
    Some((db, queries.map(|row| (row[1].clone(), row[2].clone())).collect()))
}

#[test]
fn exact_counts_are_the_recorded_ones() {
    let Some((db, queries)) = flights("count") else { return };
    assert_eq!(queries.len(), 29);
    for (truth, sql) in queries {
        let truth: i64 = truth.parse().unwrap();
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

#[test]
fn exact_aggregates_are_the_recorded_ones() {
    let Some((db, queries)) = flights("aggregate") else { return };
    assert_eq!(queries.len(), 31);
    for ((truth, sql), verb) in queries.iter().flat_map(|query| [(query, ""), (query, "ESTIMATE ")])
    {
        let exact = if verb.is_empty() { "" } else { " WITHIN 0" };
        let found = lines(&run(&db, &format!("{verb}{sql}{exact}"))).remove(0);
        let is_close =
            || (found.parse::<f64>().unwrap() / truth.parse::<f64>().unwrap() - 1.0).abs() < 1e-9;
        assert!(
            found == *truth || (truth.contains('.') && is_close()),
            "{sql} gave {found}, not {truth}"
        );
    }
}

/// A true 95% interval holds in under 91% of 500 runs once in 6,000 cases. Queries that mostly end
/// exact are left out of the overall figure, because an exact answer says nothing about coverage.
fn assert_coverage(sampling: &str, wanted: impl Fn(&str) -> bool) {
    // Either floor is about four standard errors below 95%.
    let (runs, least_coverage) = if is_thorough() { (500, 91.0) } else { (125, 87.0) };
    let Some((db, queries)) = flights("count") else { return };
    let mut sampled = Vec::new();
    for (truth, sql) in queries.iter().filter(|(_, sql)| wanted(sql)) {
        let trial = Trial::run(
            &db,
            &format!("ESTIMATE {sql} WITHIN 10% SAMPLING {sampling}"),
            truth.parse().unwrap(),
            runs,
        );
        let coverage = 100.0 * trial.coverage();
        let read = 100.0 * trial.read;
        let exact = trial.exact;
        println!("{sampling}: held {coverage:5.1}%, read {read:5.1}%, {exact:3} exact: {sql}");
        assert!(coverage >= least_coverage, "{sql} missed with SEED {:?}", trial.missed_seeds);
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
fn simple_random_intervals_cover() {
    assert_coverage("urn", |_| true);
}

#[test]
#[ignore = "takes minutes; `coverage` tests points on generated tables in every run"]
fn point_intervals_cover() {
    assert_coverage("points", |sql| sql.contains("JOIN") || sql.contains("flights f,"));
}
