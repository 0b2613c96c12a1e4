//! Estimates of correlations, regressions, weighted and geometric means, and lists of quantiles.

use crate::support::{
    Folder, Trial, cell, generate, holds, lines, normal, number, run, schema, warning_codes,
};
use ballparkdb::{Database, Estimate, Status, Stop};
use rand::RngExt;
use std::sync::LazyLock;

/// `x` and `y` are normal and correlated, and each is sometimes NULL. `skewed` is lognormal and rises with `x`, `epoch`
/// is far from zero and rises with `y`, and `w` is a weight. The table `keys` has each `k` twice.
static POINTS: LazyLock<Database> = LazyLock::new(|| {
    let db = Database::new();
    generate(&db, "points", "k,x,y,skewed,epoch,w", 300_000, |row, rng| {
        let x = normal(rng);
        let y = 0.7 * x + 0.7 * normal(rng);
        let skewed = (0.5 * x + 0.5 * normal(rng)).exp();
        let epoch = 1.7e12 + 1000.0 * (y + normal(rng));
        let w = rng.random_range(0..10) + if y > 0.0 { 10 } else { 0 };
        let [x, y] = [x + 2.0, y + 9.0].map(|one| {
            if rng.random_range(0..10) == 0 { String::new() } else { format!("{one:.3}") }
        });
        format!("{},{x},{y},{skewed:.4},{epoch:.0},{w}", row % 5000)
    });
    run(&db, "CREATE TABLE keys AS SELECT range % 5000 AS k, range % 7 AS v FROM range(10000)");
    db
});

/// A true 95% interval holds in under 88% of 150 runs with probability 0.0002. A normal interval's mean error is 0.4 of
/// its reach, so a mean error under a tenth of the bound would show an interval that is far too wide.
fn assert_holds(db: &Database, query: &str, percent: f64, clauses: &str) {
    let truth = number(db, &format!("SELECT {query}"));
    let trial =
        Trial::run(db, &format!("ESTIMATE {query} WITHIN {percent}% {clauses}"), truth, 150);
    let tightness = 100.0 * trial.error / percent;
    println!(
        "held {:.3}, read {:.3}, tightness {tightness:.2}: {query} {clauses}",
        trial.coverage(),
        trial.read
    );
    assert!(trial.coverage() >= 0.88, "{query} missed with SEED {:?}", trial.missed_seeds);
    assert!(trial.exact <= 15, "{query} ended exact {} times", trial.exact);
    assert!(tightness >= 0.1, "{query} has a tightness of {tightness}");
}

#[test]
fn each_statistic_of_two_numbers_holds() {
    let cases = [
        ("corr(y, x)", 2.0),
        ("covar_pop(y, x)", 5.0),
        ("covar_samp(y, x)", 5.0),
        ("regr_avgx(y, x)", 2.0),
        ("regr_avgy(y, x)", 0.4),
        ("regr_sxx(y, x)", 5.0),
        ("regr_syy(y, x)", 5.0),
        ("regr_sxy(y, x)", 5.0),
        ("regr_slope(y, x)", 3.0),
        ("regr_intercept(y, x)", 0.6),
        ("regr_r2(y, x)", 4.0),
        ("regr_count(y, x)", 2.0),
        ("weighted_avg(y, w)", 0.4),
    ];
    for (statistic, percent) in cases {
        assert_holds(&POINTS, &format!("{statistic} FROM points"), percent, "SAMPLING random");
    }
}

#[test]
fn skewed_far_and_filtered_values_hold() {
    let cases = [
        ("corr(skewed, x)", 5.0),
        ("regr_slope(skewed, x)", 8.0),
        ("weighted_avg(y, skewed)", 0.5),
        ("corr(epoch, y)", 3.0),
        ("regr_slope(y, epoch)", 4.0),
        ("corr(y, x) FILTER (w > 4)", 3.0),
        ("regr_slope(y, x) - regr_slope(y, w)", 5.0),
        ("geomean(skewed)", 2.0),
        ("sem(skewed)", 6.0),
    ];
    for (statistic, percent) in cases {
        assert_holds(&POINTS, &format!("{statistic} FROM points"), percent, "SAMPLING random");
    }
}

/// The slope of R² is zero at zero, so an interval from that slope would be far too narrow here.
#[test]
fn a_determination_near_zero_keeps_its_error() {
    let query = "regr_r2(y + k / 40000, k) FROM points";
    let truth = number(&POINTS, &format!("SELECT {query}"));
    let estimate = format!("ESTIMATE {query} WITHIN 0.02 ABSOLUTE SAMPLING random");
    let trial = Trial::run(&POINTS, &estimate, truth, 150);
    assert!(trial.coverage() >= 0.9 && trial.exact == 0, "{:?}", trial.missed_seeds);
}

#[test]
fn the_other_designs_give_correlations() {
    let folder = Folder::new();
    run(&POINTS, &folder.sql("COPY (FROM points) TO '@/points.csv'"));
    let file = folder.sql("'@/points.csv'");
    let cases = [
        ("points", "SAMPLING partitioned"),
        ("points", "METHOD cox"),
        ("points", "METHOD finite_sample"),
        ("points JOIN keys USING (k)", "SAMPLING urn"),
        ("points JOIN keys USING (k)", "SAMPLING walk"),
        ("points JOIN keys USING (k)", "SAMPLING points"),
        ("points JOIN keys USING (k)", "SAMPLING levelwise"),
        (&file, "SAMPLING blocks"),
    ];
    for (from, design) in cases {
        let query = format!("corr(y, x), geomean(skewed) FROM {from}");
        let sql = format!("ESTIMATE {query} WITHIN 20% CONFIDENCE 99.9% {design} SEED 1");
        let result = run(&POINTS, &sql);
        let exact = run(&POINTS, &format!("SELECT {query}"));
        for column in 0..2 {
            let cell: Estimate = result.get(0, column).unwrap();
            assert!(holds(&cell, exact.get(0, column).unwrap()), "{sql} gave {cell}");
        }
        // The intervals of these two are so wide that they need nearly all of a table of this size.
        let may_be_exact = matches!(design, "METHOD finite_sample" | "SAMPLING levelwise");
        assert!(may_be_exact || result.estimate().unwrap().stop() != Stop::Exact, "{sql}");
    }
}

#[test]
fn a_statistic_with_no_value_or_no_estimator_is_exact() {
    let statistics = [
        "corr(y, 1)",
        "corr(1, 2)",
        "regr_r2(1, x)",
        "regr_slope(y, x) FILTER (w > 99)",
        "covar_pop(y, NULL)",
        "covar_pop(DISTINCT w, k % 3)",
        "geomean(w)",
        "quantile_cont(x, [0.5, 0.9]) FILTER (w > 99)",
        "list_sum(quantile_disc(w, [0.5, 0.9]))",
    ];
    for statistic in statistics {
        let result = run(&POINTS, &format!("ESTIMATE {statistic} FROM points SEED 1"));
        assert_eq!(cell(&result).status(), Status::Exact, "{statistic}");
        let exact = run(&POINTS, &format!("SELECT {statistic} FROM points"));
        match exact.rows().next().unwrap().values().next().unwrap().as_f64() {
            Some(truth) if truth.is_finite() => assert!(holds(&cell(&result), truth)),
            _ => assert_eq!(lines(&result), lines(&exact), "{statistic}"),
        }
    }
    let bootstrap = "SELECT BOOTSTRAP corr(y, x) INCOMPLETE points RESAMPLE 100 TIMES";
    assert!(POINTS.execute(bootstrap).unwrap_err().message().contains("cannot be resampled"));
}

#[test]
fn single_quantiles_from_lists_and_from_the_top_hold() {
    let quantiles = [
        "quantile_cont(skewed, [0.1, 0.9])[2]",
        "quantile_disc(skewed, -0.2)",
        "percentile_cont(0.3) WITHIN GROUP (ORDER BY skewed DESC)",
        "approx_quantile(skewed, 0.75)",
    ];
    for quantile in quantiles {
        assert_holds(&POINTS, &format!("{quantile} FROM points"), 5.0, "");
    }
}

#[test]
fn each_element_of_a_list_has_its_own_interval() {
    let query =
        "k % 2 AS g, quantile_cont(skewed, [0.5, 0.95]) AS q FROM points GROUP BY 1 ORDER BY 1";
    let estimate = format!("ESTIMATE {query} WITHIN 10% SEED 1");
    let result = run(&POINTS, &estimate);
    let list: Estimate = result.get(1, "q").unwrap();
    assert_eq!(list.status(), Status::Met);
    let [median, tail] = &list.elements()[..] else { panic!("{list}") };
    assert!(median.interval().end() < tail.interval().start(), "{list}");
    for element in [median, tail] {
        let (low, high) = element.interval().into_inner();
        assert!(low < high && high < 1.23 * low, "{element}");
    }

    let stored = run(&POINTS, &format!("CREATE TABLE lists AS {estimate}; FROM lists"));
    assert_eq!(schema(&stored), "g BIGINT, q DOUBLE[], q_low DOUBLE[], q_high DOUBLE[]");

    // The audit scores 600 intervals, of which a true 95% falls under 91% with probability 0.00003.
    let audit = run(&POINTS, &format!("AUDIT 150 RUNS {estimate}"));
    let coverage: f64 = audit.get(0, "coverage").unwrap();
    assert!((0.91..1.0).contains(&coverage), "{coverage}");
    assert_eq!(audit.get::<i64>(0, "exact_runs").unwrap(), 0);

    let sorted = "ESTIMATE k % 2, quantile_cont(x, [0.5]) FROM points GROUP BY 1 ORDER BY 2";
    assert_eq!(warning_codes(&run(&POINTS, sorted)), ["not_sampled"]);
}

#[test]
fn an_approximate_distinct_count_is_sampled_as_the_exact_one_is() {
    let estimate = |cell: &str| {
        lines(&run(
            &POINTS,
            &format!("ESTIMATE {cell} FROM points WITHIN 20% SAMPLING random SEED 1"),
        ))
    };
    assert_eq!(estimate("approx_count_distinct(epoch)"), estimate("COUNT(DISTINCT epoch)"));
}
