//! The tables of Hou, Ozsoyoglu and Dogdu (1991): 4.1 and 4.2 from the sampler's formulas, and 6.1 to 6.6
//! through SQL. `cargo test --lib paper:: -- --include-ignored --nocapture --test-threads 1` prints them all.

use crate::support::*;
use ballparkdb::Database;
use ballparkdb_sampler::stopping::{cox, lns};
use rand::RngExt;

/// Each confidence level, with the normal quantile and the `k1` that the paper uses for it.
const LEVELS: [(u32, f64, f64); 4] =
    [(80, 1.28, 2.6), (90, 1.645, 3.8), (95, 1.96, 5.0), (99, 2.575, 12.2)];
/// Pairs of a figure that the paper misprints, and the figure that its own formula gives.
const MISPRINTS: [(u32, u32); 9] = [
    (1114, 1144),
    (6100, 6710),
    (4880, 5368),
    (1324, 1342),
    (3325, 3225),
    (15372, 15312),
    (6226, 6202),
    (4918, 4916),
    (3769, 3782),
];

#[test]
fn tables_4_1_and_4_2() {
    // The mean, variance and greatest value of a row, and then the printed sizes.
    let tables = [
        (
            "4.1, selectivity 0.2",
            [0.2, 0.16, 1.0],
            [
                [655, 1430, 1114, 727],
                [1082, 2090, 1672, 1179],
                [1537, 2750, 2200, 1661],
                [2652, 6100, 4880, 2843],
            ],
        ),
        (
            "4.1, selectivity 0.5",
            [0.5, 0.25, 1.0],
            [
                [164, 572, 286, 177],
                [271, 836, 418, 287],
                [384, 1100, 550, 404],
                [663, 2684, 1324, 691],
            ],
        ),
        (
            "4.2, variance 11.276",
            [1.0, 11.276, 27.84],
            [
                [1847, 7962, 3325, 2183],
                [3051, 11637, 4713, 3546],
                [4332, 15372, 6226, 4997],
                [7477, 37361, 15132, 8559],
            ],
        ),
        (
            "4.2, variance 2.818",
            [1.0, 2.818, 11.76],
            [
                [462, 3363, 806, 507],
                [763, 4918, 1178, 822],
                [1083, 6468, 1550, 1157],
                [1869, 15782, 3769, 1981],
            ],
        ),
    ];
    println!(
        "\n| Table | Confidence | Reference | LNS | ILNS | Double sampling |\n|---|--:|--:|--:|--:|--:|"
    );
    for (name, [mean, variance, b], rows) in tables {
        for ((level, z, k1), printed) in LEVELS.into_iter().zip(rows) {
            let c = variance / (mean * mean);
            let adaptive = |b| lns::threshold(k1, b, 0.1) / mean;
            let ours = [
                cox::reference_size(z, 0.1, c),
                adaptive(b),
                adaptive(variance / mean),
                cox::double_sampling_size(z, 0.1, c, 100.0),
            ];
            let cell = |(ours, printed): (f64, u32)| {
                let meant = MISPRINTS
                    .iter()
                    .find(|misprint| misprint.0 == printed)
                    .map(|misprint| misprint.1);
                assert!(
                    (ours - f64::from(meant.unwrap_or(printed))).abs() <= 1.0,
                    "{name}: {ours} for {printed}"
                );
                format!("{ours:.0} ({printed}{})", if meant.is_some() { "†" } else { "" })
            };
            println!(
                "| {name} | {level}% | {} |",
                ours.into_iter().zip(printed).map(cell).collect::<Vec<_>>().join(" | ")
            );
        }
    }
}

const ROWS: usize = 10_000;
const ERRORS: [u32; 4] = [2, 5, 10, 20];

/// For each error bound: the sampling fraction, the mean error, and the runs within the bound, all
/// in percent.
type Column = [[u32; 3]; 4];

#[derive(Clone, Copy)]
enum Operation {
    Select { selectivity: f64 },
    Join { is_normal: bool },
    Intersect { common: usize },
}

struct Experiment {
    name: &'static str,
    operation: Operation,
    /// The paper's figures for simple random sampling, and for systematic sampling of unordered and
    /// of ordered relations.
    printed: [Column; 3],
    adaptive: Option<Column>,
}

#[rustfmt::skip]
const EXPERIMENTS: [Experiment; 6] = [
    Experiment { name: "6.1", operation: Operation::Select { selectivity: 0.2 }, printed: [
        [[80, 1, 97], [39, 2, 95], [14, 4, 96], [4, 8, 97]],
        [[50, 2, 0], [38, 4, 83], [14, 4, 91], [4, 8, 98]],
        [[50, 2, 0], [38, 49, 6], [14, 10, 51], [4, 8, 100]],
    ], adaptive: Some([[100, 0, 100], [100, 0, 100], [28, 3, 100], [8, 5, 98]]) },
    Experiment { name: "6.2", operation: Operation::Select { selectivity: 0.5 }, printed: [
        [[49, 1, 96], [14, 2, 94], [4, 4, 97], [2, 5, 100]],
        [[48, 1, 94], [13, 2, 98], [4, 4, 97], [2, 6, 100]],
        [[49, 1, 100], [13, 3, 80], [4, 1, 100], [2, 0, 100]],
    ], adaptive: Some([[100, 0, 100], [42, 1, 100], [11, 2, 100], [3, 5, 100]]) },
    Experiment { name: "6.3", operation: Operation::Join { is_normal: false }, printed: [
        [[39, 1, 99], [19, 1, 88], [10, 3, 100], [5, 6, 100]],
        [[39, 1, 100], [19, 1, 98], [10, 2, 100], [5, 6, 100]],
        [[39, 16, 12], [19, 5, 53], [10, 3, 99], [5, 6, 100]],
    ], adaptive: None },
    Experiment { name: "6.4", operation: Operation::Join { is_normal: true }, printed: [
        [[39, 1, 92], [19, 2, 92], [10, 4, 97], [5, 8, 95]],
        [[39, 1, 99], [19, 2, 97], [10, 3, 98], [5, 6, 100]],
        [[39, 29, 0], [19, 8, 5], [10, 7, 91], [5, 3, 100]],
    ], adaptive: None },
    Experiment { name: "6.5", operation: Operation::Intersect { common: 2000 }, printed: [
        [[100, 0, 100], [75, 1, 99], [50, 3, 98], [30, 5, 99]],
        [[50, 2, 40], [50, 2, 100], [48, 4, 100], [30, 7, 85]],
        [[39, 118, 0], [19, 159, 0], [11, 108, 0], [10, 188, 0]],
    ], adaptive: None },
    Experiment { name: "6.6", operation: Operation::Intersect { common: 5000 }, printed: [
        [[91, 0, 100], [57, 1, 100], [35, 3, 100], [20, 5, 100]],
        [[50, 2, 48], [50, 2, 100], [35, 16, 38], [20, 9, 94]],
        [[39, 118, 0], [18, 145, 0], [10, 183, 0], [10, 183, 0]],
    ], adaptive: None },
];

impl Operation {
    /// Makes `r` and `s` in random order, and `r_ordered` and `s_ordered` in that of their second attribute.
    fn relations(self) -> Database {
        let db = Database::new();
        generate(&db, "both", "id,a,place", 2 * ROWS, |id, rng| {
            let a = match self {
                Self::Join { is_normal: false } => rng.random_range(0..1375),
                Self::Join { is_normal: true } => (388.0 * normal(rng)).round() as i64,
                _ => id as i64,
            };
            format!("{id},{a},{}", rng.random::<f64>())
        });
        let second = if let Self::Intersect { common } = self { ROWS - common } else { ROWS };
        for (name, first) in [("r", 0), ("s", second)] {
            let rows =
                format!("SELECT id, a FROM \"both\" WHERE id >= {first} AND id < {first} + {ROWS}");
            // Each relation scales `place` differently, so their shared rows are ordered
            // differently.
            run(&db, &format!("CREATE TABLE {name} AS {rows} ORDER BY place * {} % 1", 1 + first));
            run(&db, &format!("CREATE TABLE {name}_ordered AS {rows} ORDER BY a"));
        }
        db
    }

    /// The relation to count, the pilot, and the name of simple random sampling.
    fn query(self, suffix: &str) -> (String, &str, &str) {
        match self {
            Self::Select { selectivity } => {
                (format!("r{suffix} WHERE a < {}", selectivity * ROWS as f64), "2%", "random")
            }
            Self::Join { .. } => (format!("r{suffix} JOIN s{suffix} USING (a)"), "5%", "points"),
            Self::Intersect { .. } => (format!("r{suffix} INTERSECT s{suffix}"), "10%", "points"),
        }
    }
}

/// Reruns an experiment and prints its table. The results of systematic sampling depend on the
/// particular relation and stride, so they are printed but not asserted.
fn rerun(experiment: &Experiment, runs: u32, with_systematic: bool) {
    let db = experiment.operation.relations();
    let name = experiment.name;
    let (relation, pilot, random) = experiment.operation.query("");
    let (ordered, ..) = experiment.operation.query("_ordered");
    let truth = number(&db, &format!("ESTIMATE COUNT({relation}) WITHIN 0"));
    let double = |relation, sampling| {
        format!("COUNT({relation}) METHOD cox SAMPLING {sampling} PILOT {pilot}")
    };
    let columns = [
        Some((double(&relation, random), experiment.printed[0], true)),
        with_systematic.then(|| (double(&relation, "systematic"), experiment.printed[1], false)),
        with_systematic.then(|| (double(&ordered, "systematic"), experiment.printed[2], false)),
        experiment.adaptive.map(|printed| (format!("COUNT({relation}) METHOD lns"), printed, true)),
    ];
    for (row, e) in ERRORS.into_iter().enumerate() {
        let cell = |(query, printed, is_checked): &(String, Column, bool)| {
            let sql = format!("ESTIMATE {query} WITHIN {e}%");
            let [f, error, level] = printed[row].map(f64::from);
            let trial = Trial::run(&db, &sql, truth, runs);
            let ours = [trial.read, trial.error, trial.within(f64::from(e) / 100.0)]
                .map(|share| 100.0 * share);
            let is_close = (ours[0].round() - f).abs() <= 1.0
                && (ours[1] - error).abs() <= 2.0
                && ours[2] >= 90.0;
            assert!(
                is_close || !is_checked,
                "table {name}: {sql} gave {ours:?} for {:?}",
                printed[row]
            );
            format!("{:.0}, {:.0}, {:.0} ({f}, {error}, {level})", ours[0], ours[1], ours[2])
        };
        let cells = columns.each_ref().map(|column| column.as_ref().map_or(String::new(), cell));
        println!("| {name} | {e}% | {} |", cells.join(" | "));
    }
}

#[test]
#[ignore = "takes a minute; the quick slice runs always"]
fn tables_6_1_to_6_6() {
    println!(
        "\n| Table | Bound | Random | Systematic | Systematic, ordered | Adaptive |\n|---|--:|--:|--:|--:|--:|"
    );
    EXPERIMENTS.iter().for_each(|experiment| rerun(experiment, 1000, true));
}

#[test]
fn a_quick_slice_of_tables_6_1_to_6_6() {
    EXPERIMENTS.iter().step_by(2).for_each(|experiment| rerun(experiment, 200, false));
}
