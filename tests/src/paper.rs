//! Experiments of Hou, Ozsoyoglu and Dogdu (1991), through SQL. Their tables 4.1 and 4.2 are formulas,
//! and are tested in the sampler.

use crate::support::*;

/// Table 6.1's random-sampling column: a selection of 20% of 10,000 rows, with a 2% pilot.
#[test]
fn table_6_1() {
    let db = database("CREATE TABLE r AS SELECT range AS a FROM range(10000)");
    for (e, printed_fraction, printed_error) in
        [(2, 80.0, 1.0), (5, 39.0, 2.0), (10, 14.0, 4.0), (20, 4.0, 8.0)]
    {
        let sql = format!(
            "ESTIMATE COUNT(r WHERE a < 2000) WITHIN {e}% METHOD cox SAMPLING random PILOT 2%"
        );
        let trial = Trial::run(&db, &sql, 2000.0, 1000);
        let (fraction, error, level) =
            (100.0 * trial.read, 100.0 * trial.error, 100.0 * trial.within(f64::from(e) / 100.0));
        println!(
            "e {e}%: f% {fraction:.1} (printed {printed_fraction}), e% {error:.1} (printed {printed_error}), l% {level:.1}"
        );
        assert!((fraction - printed_fraction).abs() <= 1.0, "{sql} read {fraction}%");
        assert!((error - printed_error).abs() <= 2.0, "{sql} was off by {error}%");
        assert!(level >= 90.0, "{sql} was within the bound {level}% of the time");
    }
}

/// Table 6.3's fractions: a join of 72,750 rows by points, with a 5% pilot from each table.
#[test]
fn table_6_3() {
    let db = database(
        "CREATE TABLE r AS SELECT range % 1375 AS a FROM range(10000); CREATE TABLE s AS SELECT (range + 600) % 1375 AS a FROM range(10000)",
    );
    let truth = count(&db, "SELECT COUNT(*) FROM r JOIN s USING (a)");
    for (e, printed_fraction) in [(2, 39.0), (5, 19.0), (10, 10.0)] {
        let sql = format!(
            "ESTIMATE COUNT(r JOIN s USING (a)) WITHIN {e}% METHOD cox SAMPLING points PILOT 5%"
        );
        let trial = Trial::run(&db, &sql, truth as f64, 200);
        assert!((100.0 * trial.read - printed_fraction).abs() <= 1.0, "{sql} read {}", trial.read);
        assert!(trial.within(f64::from(e) / 100.0) >= 0.9 && trial.coverage() >= 0.9, "{sql}");
    }
}
