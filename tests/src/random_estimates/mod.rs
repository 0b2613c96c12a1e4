//! Random `ESTIMATE` queries on random tables, against their exact answers.
//!
//! A *world* is a set of tables drawn from one seed (`tables.rs`). In each world, every *kind* of query
//! (`kinds.rs`) draws a query, which runs with several seeds and is scored (`score.rs`). To cover a new
//! feature, add an entry to `KINDS`, and to `tables.rs` any column that it needs.
//!
//! `BALLPARK_ESTIMATE_WORLDS=200` makes a long run. `BALLPARK_ESTIMATE_FIRST_WORLD` says where to start, and
//! `BALLPARK_ESTIMATE_KIND` keeps the kinds whose names contain it. `--nocapture` shows the figures.

mod kinds;
mod score;
mod tables;

use kinds::KINDS;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use score::Score;

const WORLDS: u64 = 8;

/// Seeded choices.
pub struct Dice(StdRng);

impl Dice {
    /// Each name has its own random stream in each world, so adding a kind changes no other kind's
    /// queries.
    fn new(world: u64, name: &str) -> Self {
        let seed = name.bytes().fold(world, |seed, byte| seed.wrapping_mul(257) ^ u64::from(byte));
        Self(StdRng::seed_from_u64(seed))
    }

    pub fn pick<T: Clone>(&mut self, choices: &[T]) -> T {
        choices[self.below(choices.len())].clone()
    }

    pub fn below(&mut self, end: usize) -> usize {
        self.0.random_range(0..end)
    }

    /// A random number above 0 and at most 1.
    pub fn share(&mut self) -> f64 {
        1.0 - self.0.random::<f64>()
    }

    pub fn chance(&mut self, share: f64) -> bool {
        self.share() <= share
    }

    pub fn normal(&mut self) -> f64 {
        crate::support::normal(&mut self.0)
    }
}

fn setting(name: &str, default: u64) -> u64 {
    std::env::var(name).map_or(default, |text| text.parse().expect(name))
}

#[test]
fn random_estimates_hold_and_are_not_needlessly_wide() {
    let first = setting("BALLPARK_ESTIMATE_FIRST_WORLD", 0);
    let wanted = std::env::var("BALLPARK_ESTIMATE_KIND").unwrap_or_default();
    let kinds: Vec<_> = KINDS.iter().filter(|kind| kind.name.contains(&wanted)).collect();
    let mut scores = vec![Score::default(); kinds.len()];
    for world in first..first + setting("BALLPARK_ESTIMATE_WORLDS", WORLDS) {
        let db = tables::draw(&mut Dice::new(world, "tables"));
        for (kind, score) in kinds.iter().zip(&mut scores) {
            let mut dice = Dice::new(world, kind.name);
            for _ in 0..kind.queries {
                let query = (kind.draw)(&mut dice, &db);
                let first_seed = dice.below(1 << 30);
                score.add(&db, world, &query, first_seed..first_seed + kind.runs);
            }
        }
    }
    let mut all = Score::default();
    let mut faults = Vec::new();
    for (kind, score) in kinds.iter().zip(&scores) {
        println!("{:<22} {score}", kind.name);
        let own = score.faults(kind.least_tightness, kind.most_exact);
        faults.extend(own.into_iter().map(|fault| format!("{}: {fault}", kind.name)));
        all.merge(score);
    }
    println!("{:<22} {all}", "all");
    faults.extend(all.faults(0.0, 1.0));
    assert!(faults.is_empty(), "{}", faults.join("\n"));
}
