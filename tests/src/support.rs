//! Helpers that the tests share: running SQL, generating tables, and trying an estimate with many seeds.

use crate::widths::{Bound, Widths, least_tightness};
use ballparkdb::{Database, Estimate, QueryResult, Stop};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use std::io::Write;
use std::path::{Path, PathBuf};

/// Prints a line that shows even when the test passes.
pub fn announce(line: impl AsRef<str>) {
    std::io::stderr().write_all(format!("{}\n", line.as_ref()).as_bytes()).unwrap();
}

/// A folder of the corpus of real files, which is kept outside the repository.
pub fn corpus(folder: &str) -> Option<PathBuf> {
    let path = Path::new(env!("CARGO_MANIFEST_DIR")).join("../../shared/corpus").join(folder);
    if !path.is_dir() {
        assert!(std::env::var_os("BALLPARK_REQUIRE_CORPUS").is_none(), "{path:?} is missing");
        announce(format!(
            "skipped {}: it needs ../shared/corpus/{folder}",
            std::thread::current().name().unwrap()
        ));
    }
    path.is_dir().then_some(path)
}

/// The rows of a tab-separated file, without its header.
pub fn read_tsv(path: &Path) -> Vec<Vec<String>> {
    let text = std::fs::read_to_string(path).unwrap();
    text.lines().skip(1).map(|line| line.split('\t').map(String::from).collect()).collect()
}

/// Whether the slowest random tests run all their seeds, as they do in CI, and not just the first of them.
pub fn is_thorough() -> bool {
    std::env::var_os("BALLPARK_THOROUGH").is_some()
}

pub fn database(setup: &str) -> Database {
    let db = Database::new();
    run(&db, setup);
    db
}

/// A stored database. Its tables get no value directories, so even their groups and sizes must be found by sampling.
pub fn stored_database(setup: &str) -> (tempfile::TempDir, Database) {
    let folder = tempfile::tempdir().unwrap();
    let db = Database::open(folder.path().join("db")).unwrap();
    run(&db, &format!("{setup}; CHECKPOINT"));
    (folder, db)
}

pub fn run(db: &Database, sql: &str) -> QueryResult {
    db.execute(sql).unwrap_or_else(|error| panic!("{sql}\n{error}"))
}

pub fn count(db: &Database, sql: &str) -> i64 {
    run(db, sql).get(0, 0).unwrap()
}

/// The first cell of an exact query, with zero for NULL.
pub fn number(db: &Database, sql: &str) -> f64 {
    run(db, sql).get::<ballparkdb::Value>(0, 0).unwrap().as_f64().unwrap_or(0.0)
}

pub fn warning_codes(result: &QueryResult) -> Vec<&str> {
    result.warnings().iter().map(|warning| warning.code()).collect()
}

/// Floats that were added up in another order differ in their last digits.
pub fn holds(cell: &Estimate, truth: f64) -> bool {
    let slack = 1e-11 * truth.abs();
    let (low, high) = cell.interval().into_inner();
    low <= truth + slack && truth - slack <= high
}

pub fn cell(result: &QueryResult) -> Estimate {
    result.get(0, 0).unwrap()
}

/// Each row as its values with `|` between them.
pub fn lines(result: &QueryResult) -> Vec<String> {
    let line = |row: ballparkdb::Row| {
        row.values().map(|value| value.to_string()).collect::<Vec<_>>().join("|")
    };
    result.rows().map(line).collect()
}

pub fn schema(result: &QueryResult) -> String {
    let columns =
        result.columns().iter().map(|column| format!("{} {}", column.name(), column.data_type()));
    columns.collect::<Vec<_>>().join(", ")
}

/// The outcome of running one estimate with the seeds from zero up.
#[derive(Debug, Default)]
pub struct Trial {
    pub runs: u32,
    pub missed_seeds: Vec<u32>,
    pub exact: u32,
    /// The mean share of the rows that were read.
    pub read: f64,
    /// The mean relative error.
    pub error: f64,
    pub errors: Vec<f64>,
    pub rows_read: Vec<u64>,
    widths: Widths,
}

impl Trial {
    pub fn run(db: &Database, estimate: &str, truth: f64, runs: u32) -> Self {
        let statement = db
            .prepare(&format!("{estimate} SEED ?"))
            .unwrap_or_else(|error| panic!("{estimate}\n{error}"));
        let mut trial = Self { runs, ..Self::default() };
        let bound = Bound::of(estimate);
        for seed in 0..runs {
            let result =
                statement.query([seed]).unwrap_or_else(|error| panic!("{estimate}\n{error}"));
            let cell = cell(&result);
            let report = result.estimate().unwrap();
            let is_exact = report.stop() == Stop::Exact;
            if !holds(&cell, truth) {
                assert!(!is_exact, "{estimate} SEED {seed} claims that {cell} is exact");
                trial.missed_seeds.push(seed);
            }
            let error = (cell.value().as_f64().unwrap_or(0.0) / truth - 1.0).abs();
            trial.exact += u32::from(is_exact);
            trial.read += report.rows_read() as f64 / report.rows_total() as f64 / f64::from(runs);
            trial.error += error / f64::from(runs);
            trial.errors.push(error);
            trial.widths.add(seed, &cell, truth, bound);
            trial.rows_read.push(report.rows_read());
        }
        trial
    }

    pub fn coverage(&self) -> f64 {
        1.0 - self.missed_seeds.len() as f64 / f64::from(self.runs)
    }

    /// The share of runs whose value was within `e` of the truth.
    pub fn within(&self, e: f64) -> f64 {
        self.errors.iter().filter(|&&error| error <= e).count() as f64 / f64::from(self.runs)
    }

    pub fn median_rows(&self) -> u64 {
        *self.rows_read.clone().select_nth_unstable(self.rows_read.len() / 2).1
    }

    pub fn is_mostly_exact(&self) -> bool {
        2 * self.exact > self.runs
    }
}

/// Asserts that an estimate's intervals hold the exact answer often enough, and are no wider than they should be.
/// A true 95% interval falls under 92% of 1,000 runs, or under 90% of 400, less than once in 30,000 cases.
pub fn assert_covers(db: &Database, query: &str, clauses: &str) -> Trial {
    assert_covers_with_tightness(db, query, clauses, least_tightness(clauses))
}

/// Like [`assert_covers`], but with a different limit from [`least_tightness`], for data that makes
/// the errors unusually small.
pub fn assert_covers_with_tightness(
    db: &Database,
    query: &str,
    clauses: &str,
    least: f64,
) -> Trial {
    let truth = number(db, &format!("SELECT {query}"));
    let (runs, least_coverage) = if is_thorough() { (1000, 0.92) } else { (400, 0.90) };
    let trial = Trial::run(db, &format!("ESTIMATE {query} {clauses}"), truth, runs);
    println!(
        "held {:.1}%, read {:.2}%: {query} {clauses}",
        100.0 * trial.coverage(),
        100.0 * trial.read
    );
    assert!(
        trial.coverage() >= least_coverage,
        "{query} {clauses} missed with SEED {:?}",
        trial.missed_seeds
    );
    assert!(
        trial.exact <= runs / 10,
        "{query} {clauses} ended exact {} times, which shows nothing",
        trial.exact
    );
    assert_eq!(trial.widths.fault(least), None, "{query} {clauses}");
    trial
}

/// Adds a table of generated rows. `row` makes each line of CSV from its number and a seeded
/// generator.
pub fn generate(
    db: &Database,
    table: &str,
    header: &str,
    rows: usize,
    mut row: impl FnMut(usize, &mut StdRng) -> String,
) {
    let mut file = tempfile::Builder::new().suffix(".csv").tempfile().unwrap();
    let mut rng = StdRng::seed_from_u64(1991);
    let lines: Vec<String> = (0..rows).map(|number| row(number, &mut rng)).collect();
    writeln!(file, "{header}\n{}", lines.join("\n")).unwrap();
    run(db, &format!("CREATE TABLE {table} AS FROM '{}'", file.path().display()));
}

pub fn normal(rng: &mut StdRng) -> f64 {
    let u: f64 = rng.random();
    let v: f64 = rng.random();
    (-2.0 * (1.0 - u).ln()).sqrt() * (std::f64::consts::TAU * v).cos()
}

/// A temporary folder. In SQL that is run through it, `@` stands for its path.
pub struct Folder(tempfile::TempDir);

impl Folder {
    pub fn new() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    pub fn write(&self, name: &str, bytes: impl AsRef<[u8]>) {
        std::fs::create_dir_all(self.path(name).parent().unwrap()).unwrap();
        std::fs::write(self.path(name), bytes).unwrap();
    }

    pub fn sql(&self, sql: &str) -> String {
        sql.replace('@', self.0.path().to_str().unwrap())
    }

    /// Runs SQL in a new database, which has read no file yet.
    pub fn cold(&self, sql: &str) -> QueryResult {
        run(&Database::new(), &self.sql(sql))
    }

    pub fn refusal(&self, sql: &str) -> String {
        Database::new().execute(&self.sql(sql)).expect_err(sql).message().into()
    }
}
