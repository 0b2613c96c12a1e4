//! Checks that intervals are narrow enough to mean something. Coverage alone cannot, as an interval of ±∞ always holds.

use ballparkdb::{Estimate, Status};

/// The error that a `WITHIN` clause allows. An interval meets the bound if it meets either part.
#[derive(Clone, Copy, Debug, Default)]
pub struct Bound {
    relative: f64,
    absolute: f64,
}

impl Bound {
    /// Reads the bound from a statement's text, so that the check does not rest on what the engine reports.
    pub fn of(sql: &str) -> Self {
        let clause = sql.split_once("WITHIN ").map_or("", |(_, clause)| clause);
        let last_number = |text: &str| text.rsplit(' ').next()?.parse::<f64>().ok();
        let before = |mark| clause.split_once(mark).and_then(|(text, _)| last_number(text));
        match (before("%"), before(" ABSOLUTE")) {
            (None, None) => Self { relative: 0.05, absolute: 0.0 },
            (percent, absolute) => {
                Self { relative: percent.unwrap_or(0.0) / 100.0, absolute: absolute.unwrap_or(0.0) }
            }
        }
    }

    /// Takes the percentage as one `OF TOTAL`. The engine has only an estimate of `total`, hence the slack.
    pub fn of_total(self, total: f64) -> Self {
        Self { relative: 0.0, absolute: 1.2 * self.relative * total.abs() }
    }

    /// A relative bound is a share of the true value, which may lie at either end of the interval.
    fn allows(self, value: f64, end: f64) -> bool {
        (end - value).abs() <= (self.relative * end.abs()).max(self.absolute) * (1.0 + 1e-9)
    }
}

/// The widths of one cell's intervals over many seeds.
#[derive(Debug, Default)]
pub struct Widths {
    infinite_seeds: Vec<u32>,
    /// The seeds whose cell was said to meet a bound that it does not meet.
    overclaimed_seeds: Vec<u32>,
    /// For each interval of some width, the real error as a share of half that width.
    tightness: Vec<f64>,
}

impl Widths {
    pub fn add(&mut self, seed: u32, cell: &Estimate, truth: f64, bound: Bound) {
        if cell.status() == Status::Exact {
            return;
        }
        let (low, high) = cell.interval().into_inner();
        let Some(value) = cell.value().as_f64().filter(|_| (high - low).is_finite()) else {
            self.infinite_seeds.push(seed);
            return;
        };
        if cell.status() == Status::Met && !(bound.allows(value, low) && bound.allows(value, high))
        {
            self.overclaimed_seeds.push(seed);
        }
        if low < high {
            self.tightness.push((value - truth).abs() / ((high - low) / 2.0));
        }
    }

    /// Says what is wrong with the widths, if anything is.
    pub fn fault(&self, least_tightness: f64) -> Option<String> {
        /// The mean of fewer intervals than this is too noisy to fail a test.
        const FEWEST_INTERVALS: usize = 50;
        let mean = self.tightness.iter().sum::<f64>() / self.tightness.len() as f64;
        if !self.infinite_seeds.is_empty() {
            Some(format!("the interval is infinite with SEED {:?}", self.infinite_seeds))
        } else if !self.overclaimed_seeds.is_empty() {
            Some(format!("the bound is claimed but not met with SEED {:?}", self.overclaimed_seeds))
        } else if self.tightness.len() >= FEWEST_INTERVALS && mean < least_tightness {
            Some(format!(
                "the intervals are needlessly wide: the mean error is {mean:.3} of their reach"
            ))
        } else {
            None
        }
    }
}

/// The least mean error that these clauses must show, as a share of the interval's half-width. A normal 95% interval
/// has 0.4, so the default fails one that is over three times as wide as it need be. It is no stricter because
/// interval arithmetic, as in `STDDEV(x) / AVG(x)`, about doubles a width.
pub fn least_tightness(clauses: &str) -> f64 {
    let wide_by_design = [
        // This design reports the variance of a random sample, but does far better on sorted data.
        ("SAMPLING systematic", 0.02),
        // These allow for what the sample may not have seen: the ends of the value range, or rare rows.
        ("METHOD finite_sample", 0.04),
        ("METHOD stratified", 0.03),
        ("SAMPLING points", 0.06),
        ("OF TOTAL", 0.05),
    ];
    let found = wide_by_design.into_iter().find(|(clause, _)| clauses.contains(clause));
    found.map_or(0.12, |(_, least)| least)
}

#[test]
fn intervals_that_are_too_wide_are_faults() {
    use crate::support::{cell, database, run};
    let db = database("CREATE TABLE t AS SELECT range % 100 AS x FROM range(20000)");
    let sql = "ESTIMATE AVG(x) FROM t WITHIN 10% SAMPLING random SEED 1";
    let cell = cell(&run(&db, sql));
    let value = cell.value().as_f64().unwrap();
    let reach = cell.interval().end() - value;
    let fault = |error: f64, bound: &str| {
        let mut widths = Widths::default();
        (0..100).for_each(|seed| widths.add(seed, &cell, value + error, Bound::of(bound)));
        widths.fault(least_tightness(sql)).unwrap_or_default()
    };
    assert_eq!(fault(0.4 * reach, sql), "");
    assert_eq!(fault(0.4 * reach, "WITHIN 0.1% OR 5 ABSOLUTE"), "");
    assert!(fault(0.4 * reach, "WITHIN 0.1%").contains("claimed but not met"));
    assert!(fault(0.05 * reach, sql).contains("needlessly wide"));
}
