//! The tables of a world.
//!
//! | Table | Columns |
//! |---|---|
//! | `facts` | `u` is even over 0 to 999, `g` a group, `k` a skewed key, and `visitor` one with far more values. `x` is skewed, with outliers and NULLs. `level` has a few whole values, and `bad` is 0 or 1. `wild` is `x` with some NaNs and infinities, in the rows where `broken` is 1. `cured` had them only in rows that are now deleted. |
//! | `log` | three copies of `facts`, which is enough rows for summaries. Its `g` has some small groups. |
//! | `dims` | `k` repeats or is missing, `region` has 7 values, and `w` is a weight that is NaN where `region` is 6. |
//! | `events`, `periods` | each `ts` is in some periods from `lo` to `hi`, of which a few never end. |

use super::Dice;
use crate::support::{database, generate, run};
use ballparkdb::Database;

const KEYS: usize = 5000;
const VISITORS: usize = 60_000;
const EVENTS: usize = 6000;
const PERIODS: usize = 4200;

/// A random number below `count`. With a `skew` of 1 all are equally likely, and a larger skew
/// favours small numbers.
fn skewed(dice: &mut Dice, count: usize, skew: f64) -> usize {
    ((1.0 - dice.share()).powf(skew) * count as f64) as usize
}

fn facts(db: &Database, dice: &mut Dice) {
    let rows = dice.pick(&[120_000, 200_000]);
    let value: fn(&mut Dice) -> f64 = dice.pick(&[
        |dice: &mut Dice| 100.0 + 20.0 * dice.normal(),
        |dice: &mut Dice| 30.0 + 40.0 * dice.normal(),
        |dice: &mut Dice| -50.0 * dice.share().ln(),
        |dice: &mut Dice| 10.0 * dice.normal().exp(),
        |dice: &mut Dice| (1.5 * dice.normal()).exp(),
        |dice: &mut Dice| dice.share().powf(-0.5),
    ]);
    let outlier_share = dice.pick(&[0.0, 0.00001, 0.0002]);
    let null_share = dice.pick(&[0.0, 0.02, 0.4]);
    let broken_share = dice.pick(&[0.0001, 0.002, 0.05]);
    let non_finite = dice.pick(&[&["nan"][..], &["inf"], &["nan", "inf", "-inf"]]);
    let groups = dice.pick(&[3, 8, 20]);
    let group_skew = dice.pick(&[1.0, 2.0]);
    let key_skew = dice.pick(&[1.0, 3.0]);
    let levels = dice.pick(&[2, 4, 5, 10]);
    let deleted_share = dice.pick(&[0.001, 0.03, 0.2]);
    let mut visitors = Dice::new(rows as u64, "visitors");
    generate(
        db,
        "facts",
        "id,u,g,k,x,level,bad,broken,wild,cured,doomed,visitor",
        rows,
        |id, _| {
            let x = value(dice) * if dice.chance(outlier_share) { 3000.0 } else { 1.0 };
            let x = if dice.chance(null_share) { String::new() } else { format!("{x:.3}") };
            let is_broken = dice.chance(broken_share);
            let is_doomed = dice.chance(deleted_share);
            let wild = if is_broken { dice.pick(non_finite) } else { &x };
            let cured = if is_doomed && dice.chance(0.2) { dice.pick(non_finite) } else { &x };
            let u = dice.below(1000);
            let g = skewed(dice, groups, group_skew);
            let k = skewed(dice, KEYS, key_skew);
            let level = 11 + id % levels;
            let bad = u8::from(dice.chance(0.1 + 0.01 * g as f64));
            let [broken, doomed] = [is_broken, is_doomed].map(u8::from);
            let visitor = skewed(&mut visitors, VISITORS, key_skew.min(2.0));
            format!("{id},{u},{g},{k},{x},{level},{bad},{broken},{wild},{cured},{doomed},{visitor}")
        },
    );
    // The last row is in the table's tail, which is read in another way.
    run(
        db,
        "DELETE FROM facts WHERE doomed = 1; INSERT INTO facts VALUES (-1, 5, 0, 1, 9, 11, 0, 0, 9, 9, 0, 1)",
    );
}

fn dims(db: &Database, dice: &mut Dice) {
    let skew = dice.pick(&[1.0, 1.5]);
    generate(db, "dims", "k,region,w", KEYS, |row, _| {
        let w = if row % 7 == 6 { f64::NAN } else { 0.5 + dice.share() };
        format!("{},{},{w}", skewed(dice, KEYS, skew), row % 7)
    });
}

fn periods(db: &Database, dice: &mut Dice) {
    let endless = dice.pick(&[1, 2, 3]);
    let length = dice.pick(&[6, 20, 400]);
    generate(db, "periods", "lo,hi", PERIODS, |row, _| {
        let lo = row * EVENTS / PERIODS;
        format!("{lo},{}", if row < endless { 9_999_999 } else { lo + length })
    });
}

pub fn draw(dice: &mut Dice) -> Database {
    let db = database(&format!("CREATE TABLE events AS SELECT range AS ts FROM range({EVENTS})"));
    facts(&db, dice);
    run(
        &db,
        "CREATE TABLE log AS SELECT id, u, k, x, level, bad, if(k < 150, 3 + k // 10, g % 3) AS g FROM facts, range(3)",
    );
    dims(&db, dice);
    periods(&db, dice);
    db
}
