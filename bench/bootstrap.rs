//! Times `SELECT BOOTSTRAP` against two other ways to draw 1,000 resamples of `lineitem`.
//!
//! Plain resampling copies the table and runs the query once for each resample. Tuple augmentation
//! runs the query once, with every row carrying its count in each resample. docs/performance.md has
//! the figures.
//!
//! Run it with `cargo bench --bench bootstrap`.

use ballparkdb::{Database, Result, Value};
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};
use std::collections::HashMap;
use std::hint::black_box;
use std::time::Instant;

const SCALE: f64 = 0.1;
const RESAMPLES: usize = 1000;
/// Plain resamples all cost the same, so only this many are timed.
const PLAIN_RESAMPLES: usize = 50;

const REVENUE: &str = "l_extendedprice * (1 - l_discount)";

/// A TPC-H query in parts, from which each method builds its own SQL.
struct Query {
    name: &'static str,
    keys: &'static str,
    summed: &'static [&'static str],
    /// The other aggregates of the select list. Each can be derived from the sums and a count.
    others: &'static str,
    /// The tables that are not resampled.
    complete: &'static str,
    conditions: &'static str,
}

const QUERIES: [Query; 5] = [
    Query {
        name: "Q1",
        keys: "l_returnflag, l_linestatus",
        summed: &["l_quantity", "l_extendedprice", "l_discount", REVENUE, "l_extendedprice * (1 - l_discount) * (1 + l_tax)"],
        others: ", AVG(l_quantity), AVG(l_extendedprice), AVG(l_discount), COUNT(*)",
        complete: "",
        conditions: "l_shipdate <= DATE '1998-09-02'",
    },
    Query {
        name: "Q3",
        keys: "l_orderkey, o_orderdate, o_shippriority",
        summed: &[REVENUE],
        others: "",
        complete: "customer, orders",
        conditions: "c_mktsegment = 'BUILDING' AND c_custkey = o_custkey AND l_orderkey = o_orderkey
            AND o_orderdate < DATE '1995-03-15' AND l_shipdate > DATE '1995-03-15'",
    },
    Query {
        name: "Q5",
        keys: "n_name",
        summed: &[REVENUE],
        others: "",
        complete: "customer, orders, supplier, nation, region",
        conditions: "c_custkey = o_custkey AND l_orderkey = o_orderkey AND l_suppkey = s_suppkey
            AND c_nationkey = s_nationkey AND s_nationkey = n_nationkey AND n_regionkey = r_regionkey
            AND r_name = 'ASIA' AND o_orderdate >= DATE '1994-01-01' AND o_orderdate < DATE '1995-01-01'",
    },
    Query {
        name: "Q6",
        keys: "",
        summed: &["l_extendedprice * l_discount"],
        others: "",
        complete: "",
        conditions: "l_shipdate >= DATE '1994-01-01' AND l_shipdate < DATE '1995-01-01'
            AND l_discount BETWEEN 0.05 AND 0.07 AND l_quantity < 24",
    },
    Query {
        name: "Q19",
        keys: "",
        summed: &[REVENUE],
        others: "",
        complete: "part",
        conditions: "p_partkey = l_partkey AND l_shipmode IN ('AIR', 'AIR REG') AND l_shipinstruct = 'DELIVER IN PERSON' AND (
            p_brand = 'Brand#12' AND p_container IN ('SM CASE', 'SM BOX', 'SM PACK', 'SM PKG')
              AND l_quantity BETWEEN 1 AND 11 AND p_size BETWEEN 1 AND 5
            OR p_brand = 'Brand#23' AND p_container IN ('MED BAG', 'MED BOX', 'MED PKG', 'MED PACK')
              AND l_quantity BETWEEN 10 AND 20 AND p_size BETWEEN 1 AND 10
            OR p_brand = 'Brand#34' AND p_container IN ('LG CASE', 'LG BOX', 'LG PACK', 'LG PKG')
              AND l_quantity BETWEEN 20 AND 30 AND p_size BETWEEN 1 AND 15)",
    },
];

fn listed<'a>(parts: impl IntoIterator<Item = &'a str>) -> String {
    parts.into_iter().filter(|part| !part.is_empty()).collect::<Vec<_>>().join(", ")
}

impl Query {
    fn select_list(&self) -> String {
        let sums: Vec<String> = self.summed.iter().map(|value| format!("SUM({value})")).collect();
        listed([self.keys, &sums.join(", ")]) + self.others
    }

    fn rest(&self) -> String {
        let grouping = if self.keys.is_empty() { "" } else { "GROUP BY" };
        format!("WHERE {} {grouping} {}", self.conditions, self.keys)
    }

    fn over(&self, table: &str) -> String {
        format!(
            "SELECT {} FROM {} {}",
            self.select_list(),
            listed([self.complete, table]),
            self.rest()
        )
    }

    fn bootstrap(&self) -> String {
        let list = self.select_list();
        let from = if self.complete.is_empty() { "" } else { "FROM" };
        let clauses = format!("RESAMPLE {RESAMPLES} TIMES CONFIDENCE 95%");
        format!(
            "SELECT BOOTSTRAP {list} {from} {} INCOMPLETE lineitem {} {clauses}",
            self.complete,
            self.rest()
        )
    }

    /// Draws one resample by copying the columns that the query reads, and runs the query on it.
    fn resample_plainly(&self, db: &Database, rows: usize) -> Result<()> {
        let sql = self.over("resample");
        let words = sql.split(|c: char| !c.is_alphanumeric() && c != '_');
        let mut columns: Vec<&str> = words.filter(|word| word.starts_with("l_")).collect();
        columns.sort_unstable();
        columns.dedup();
        db.execute(&format!(
            "CREATE OR REPLACE TABLE resample AS SELECT {} FROM numbered
             JOIN (SELECT floor(random() * {rows})::BIGINT AS number FROM range({rows})) USING (number); {sql}",
            columns.join(", ")
        ))
        .map(drop)
    }

    /// Tuple augmentation: each row gets its count in every resample, and the query's sums are
    /// weighted by those counts.
    fn augment_tuples(&self, db: &Database, rows: usize) -> Result<()> {
        const TOGETHER: usize = 50;
        let mut counts = vec![[0u8; RESAMPLES]; rows];
        let mut rng = SmallRng::seed_from_u64(1);
        // Draw a few resamples at a time, so that their counts stay in the cache.
        for first in (0..RESAMPLES).step_by(TOGETHER) {
            let mut thrown = vec![vec![0u8; rows]; TOGETHER];
            thrown
                .iter_mut()
                .for_each(|one| (0..rows).for_each(|_| one[rng.random_range(0..rows)] += 1));
            for (row, counts) in counts.iter_mut().enumerate() {
                counts[first..].iter_mut().zip(&thrown).for_each(|(count, one)| *count = one[row]);
            }
        }
        let values: Vec<String> =
            self.summed.iter().map(|value| format!("({value})::DOUBLE")).collect();
        let list = listed(["number", &values.join(", "), self.keys]);
        let from = listed([self.complete, "numbered"]);
        let mut sums = HashMap::<String, Vec<[f64; RESAMPLES]>>::new();
        for row in
            db.execute(&format!("SELECT {list} FROM {from} WHERE {}", self.conditions))?.rows()
        {
            let own = &counts[row.get::<usize>(0)?];
            let values: Vec<Value> = row.values().skip(1).collect();
            let (terms, key) = values.split_at(self.summed.len());
            let group = sums
                .entry(format!("{key:?}"))
                .or_insert_with(|| vec![[0.0; RESAMPLES]; terms.len() + 1]);
            for (sums, value) in
                group.iter_mut().zip(terms.iter().filter_map(Value::as_f64).chain([1.0]))
            {
                sums.iter_mut().zip(own).for_each(|(sum, &count)| *sum += f64::from(count) * value);
            }
        }
        black_box(&mut sums)
            .values_mut()
            .flatten()
            .for_each(|sums| sums.sort_unstable_by(f64::total_cmp));
        Ok(())
    }
}

/// The median time of `runs` calls of `work`, in milliseconds.
fn time(runs: usize, work: impl Fn() -> Result<()>) -> Result<f64> {
    let once = |_| {
        let start = Instant::now();
        work().map(|()| start.elapsed().as_secs_f64() * 1e3)
    };
    let mut times = (0..runs).map(once).collect::<Result<Vec<_>>>()?;
    times.sort_by(f64::total_cmp);
    Ok(times[runs / 2])
}

fn main() -> Result<()> {
    let db = Database::new();
    db.execute(&format!("CALL dbgen(sf = {SCALE}); CREATE TABLE numbers (l_orderkey BIGINT, l_linenumber BIGINT, number BIGINT)"))?;
    let keys = db.execute("SELECT l_orderkey, l_linenumber FROM lineitem")?;
    let mut numbers = db.appender("numbers")?;
    for (number, row) in keys.rows().enumerate() {
        numbers.append((row.get::<i64>(0)?, row.get::<i64>(1)?, number))?;
    }
    let rows = numbers.flush()? as usize;
    db.execute("CREATE TABLE numbered AS FROM lineitem JOIN numbers USING (l_orderkey, l_linenumber); CREATE INDEX ON numbered (number)")?;

    println!(
        "| Query | Bare, ms | Bootstrap, ms | Times the bare query | Faster than plain resampling | Than tuple augmentation |"
    );
    println!("|---|--:|--:|--:|--:|--:|");
    let mut logs = [0.0; 3];
    for query in &QUERIES {
        let bare = time(9, || db.execute(&query.over("lineitem")).map(drop))?;
        let ours = time(5, || db.execute(&query.bootstrap()).map(drop))?;
        let plain = time(PLAIN_RESAMPLES, || query.resample_plainly(&db, rows))? * RESAMPLES as f64;
        let ratios =
            [ours / bare, plain / ours, time(1, || query.augment_tuples(&db, rows))? / ours];
        logs.iter_mut().zip(ratios).for_each(|(sum, ratio)| *sum += ratio.ln());
        println!(
            "| {} | {bare:.1} | {ours:.0} | {} |",
            query.name,
            ratios.map(|ratio| format!("{ratio:.0}×")).join(" | ")
        );
    }
    let means = logs.map(|sum| format!("{:.0}×", (sum / QUERIES.len() as f64).exp()));
    println!("| geometric mean | | | {} |", means.join(" | "));
    Ok(())
}
