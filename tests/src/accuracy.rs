//! The default procedure on awkward data. These tests print the tables of `docs/accuracy.md`.

use crate::support::*;
use ballparkdb::Database;
use rand::RngExt;

const ROWS: usize = 1_000_000;
const SEEDS: u32 = 1000;
/// The number of seeds that are tried first. If all of those runs end exact, no more are run.
const FIRST_SEEDS: u32 = 20;

/// Runs each query at each bound, and prints one row of the table. Cases that mostly end exact are
/// counted separately, because an exact answer says nothing about coverage.
fn assert_holds(
    label: &str,
    db: &Database,
    queries: &[impl AsRef<str>],
    bounds: &[&str],
    sampled: usize,
) {
    let mut trials = Vec::new();
    let mut set_apart = 0;
    for (query, bound) in
        queries.iter().flat_map(|query| bounds.iter().map(move |bound| (query.as_ref(), bound)))
    {
        let sql = format!("ESTIMATE {query} WITHIN {bound}");
        let truth = number(db, query);
        let mut trial = Trial::run(db, &sql, truth, FIRST_SEEDS);
        if trial.exact < FIRST_SEEDS {
            trial = Trial::run(db, &sql, truth, SEEDS);
        }
        let held = 100.0 * trial.coverage();
        let read = 100.0 * trial.read;
        println!(
            "  held {held:5.1}%, read {read:6.2}%, {:4} of {:4} exact: {sql}",
            trial.exact, trial.runs
        );
        assert!(trial.coverage() >= 0.92, "{sql} missed with SEED {:?}", trial.missed_seeds);
        if trial.is_mostly_exact() { set_apart += 1 } else { trials.push(trial) }
    }
    let held = 100.0 * trials.iter().map(Trial::coverage).sum::<f64>() / trials.len() as f64;
    let worst = 100.0 * trials.iter().map(Trial::coverage).fold(1.0, f64::min);
    trials.sort_by(|a, b| a.read.total_cmp(&b.read));
    let [median, most] = [trials.len() / 2, trials.len() - 1].map(|at| 100.0 * trials[at].read);
    println!(
        "| {label} | {} | {held:.1} | {worst:.1} | {median:.1} | {most:.0} | {set_apart} |",
        trials.len()
    );
    assert!(held >= 95.0, "{label} held {held}%");
    assert!(trials.len() >= sampled, "{label}: only {} cases were sampled", trials.len());
}

#[test]
#[ignore = "takes two minutes; .ci/run runs it"]
fn flights() {
    let Some((db, mut queries)) = crate::flights::flights("count") else { return };
    queries.extend(crate::flights::flights("aggregate").unwrap().1);
    let queries: Vec<String> = queries.into_iter().map(|(_, sql)| sql).collect();
    assert_holds("the 60 flights queries, at 5% and 20%", &db, &queries, &["5%", "20%"], 55);
}

#[test]
fn lognormal_values() {
    let db = Database::new();
    generate(&db, "t", "a,b,c,u", ROWS, |_, rng| {
        let [a, b, c] = [1.0, 2.0, 3.0].map(|sigma| (sigma * normal(rng)).exp());
        format!("{a:e},{b:e},{c:e},{}", rng.random_range(0..100))
    });
    let shapes = [
        "SUM(x) FROM t",
        "AVG(x) FROM t WHERE u < 30",
        "SUM(x * u) / SUM(x) FROM t",
        "MEDIAN(x) FROM t",
    ];
    let each = |column| {
        shapes.map(|shape| format!("SELECT {}", shape.replace("(x", &format!("({column}"))))
    };
    assert_holds(
        "lognormal, sigma 1 to 3, at 5% and 20%",
        &db,
        &["a", "b", "c"].map(each).concat(),
        &["5%", "20%"],
        20,
    );
}

#[test]
fn outliers() {
    let db = Database::new();
    generate(&db, "t", "one,hundred,many,below", ROWS, |row, rng| {
        let small = rng.random_range(1..100);
        let with = |every: usize, huge: i64| if row % every == 7 { huge } else { small };
        format!(
            "{},{},{},{}",
            with(ROWS, 1_000_000_000),
            with(10_000, 1_000_000),
            with(250, 10_000),
            with(ROWS, -20_000_000)
        )
    });
    let each = |x| {
        [format!("SELECT SUM({x}) FROM t"), format!("SELECT AVG({x}) FROM t WHERE one % 2 = 0")]
    };
    let queries = ["one", "hundred", "many", "below"].map(each).concat();
    assert_holds("1 to 4,000 outliers, at 5% and 20%", &db, &queries, &["5%", "20%"], 14);
}

#[test]
fn zipf_fan_outs() {
    let db = Database::new();
    generate(&db, "users", "k,w", 200_000, |row, rng| {
        format!("{},{}", row + 1, rng.random_range(1..10))
    });
    // The chance of key k falls as 1/k.
    generate(&db, "events", "k,v", 400_000, |_, rng| {
        format!("{},{}", 200_000f64.powf(rng.random()) as i64, rng.random_range(1..100))
    });
    let queries = [
        "SELECT COUNT(*) FROM users JOIN events USING (k) WHERE w < 6",
        "SELECT SUM(v * w) FROM users JOIN events USING (k)",
        "SELECT COUNT(*) FROM users LEFT JOIN events USING (k)",
        "SELECT SUM(w) FROM users WHERE k IN (SELECT k FROM events)",
        "SELECT COUNT(*) FROM events a JOIN events b USING (k)",
        "SELECT SUM(a.v) FROM events a JOIN events b USING (k) WHERE b.v < 50",
    ];
    assert_holds("Zipf fan-outs, at 10% and 20%", &db, &queries, &["10%", "20%"], 10);
}

#[test]
fn selectivities() {
    let db = database(
        "CREATE TABLE t AS SELECT range * 7919 % 4000000 AS u, range % 97 AS x FROM range(4000000)",
    );
    let each = |share: f64| {
        ["COUNT(*)", "SUM(x)"]
            .map(|what| format!("SELECT {what} FROM t WHERE u < {}", (4e6 * share).round()))
    };
    let queries = [0.5, 0.1, 0.01, 0.001, 0.0001, 0.00001].map(each).concat();
    assert_holds(
        "selectivities from 0.5 to 0.00001, at 5% and 50%",
        &db,
        &queries,
        &["5%", "50%"],
        14,
    );
}

#[test]
fn sorted_data() {
    let db = database(
        "CREATE TABLE t AS SELECT range AS id, (range / 1000) ^ 2 AS x FROM range(3500000)",
    );
    let queries = [
        "SELECT SUM(x) FROM t",
        "SELECT AVG(x) FROM t WHERE id BETWEEN 900000 AND 2500000",
        "SELECT COUNT(*) FROM t WHERE id + 1 > 3000000",
        "SELECT SUM(id) FROM t WHERE id < 100000",
        "SELECT STDDEV(x) FROM t",
        "SELECT QUANTILE_CONT(x, 0.9) FROM t",
    ];
    assert_holds("sorted data, at 2% and 10%", &db, &queries, &["2%", "10%"], 11);
}

/// The oracle knows the true variance, and reads the sample size that equation 5.2 of Hou,
/// Ozsoyoglu and Dogdu (1991) gives at z = 1.96.
#[test]
fn few_more_rows_are_read_than_an_oracle_needs() {
    const N: f64 = 4e6;
    let db = Database::new();
    generate(&db, "t", "u,flat,bell,wait", N as usize, |_, rng| {
        let bell = 100.0 + 30.0 * normal(rng);
        let wait = -10.0 * (1.0 - rng.random::<f64>()).ln();
        format!("{},{},{bell:.0},{wait:.1}", rng.random_range(0..1000), rng.random_range(0..100))
    });
    let mut cases = Vec::new();
    for below in [1000, 500, 100, 20] {
        for x in ["1", "flat", "bell", "wait"].into_iter().filter(|&x| (x, below) != ("1", 1000)) {
            let y = format!("IF(u < {below}, {x}, 0)");
            cases.push((
                format!("SUM({x}) FROM t WHERE u < {below}"),
                format!("VAR_POP({y}) / AVG({y}) ^ 2 FROM t"),
            ));
        }
        let mean = format!("AVG(wait) FROM t WHERE u < {below}");
        cases.push((
            mean.clone(),
            format!("VAR_POP(wait) * {N} / COUNT(*) / {mean}")
                .replace("AVG(wait)", "AVG(wait) ^ 2"),
        ));
    }
    for e in [1.0, 5.0] {
        let mut ratios = Vec::new();
        for (query, relative_variance) in &cases {
            let with_replacement =
                (196.0f64 / e).powi(2) * number(&db, &format!("SELECT {relative_variance}"));
            let needed = with_replacement / (1.0 + with_replacement / N);
            // Past a quarter of the table, the exact answer is about as cheap, and is chosen.
            if (10_000.0..N / 4.0).contains(&needed) {
                let sql = format!("ESTIMATE {query} WITHIN {e}%");
                let trial = Trial::run(&db, &sql, number(&db, &format!("SELECT {query}")), 101);
                ratios.push(trial.median_rows() as f64 / needed);
                println!("  {:.2} times {needed:.0} rows: {sql}", ratios[ratios.len() - 1]);
            }
        }
        ratios.sort_by(f64::total_cmp);
        let median = ratios[ratios.len() / 2];
        let most = ratios[ratios.len() - 1];
        println!("| {e}% | {} | {median:.2} | {most:.2} |", ratios.len());
        assert!(ratios.len() >= 8 && most <= 1.3, "{ratios:?}");
    }
}
