//! `--demo`, which prints estimates beside the exact answers, on generated TPC-H tables.
//!
//! Each query runs several times as `SELECT` and as `ESTIMATE`, and the median times are compared.

use crate::print::Failure;
use crate::print::number::{duration, estimate, grouped, share};
use crate::session::{Halt, Session};
use ballparkdb::{Estimate, QueryResult};
use std::time::Duration;

pub const SCALE: f64 = 1.0;
const BOUND: &str = "WITHIN 5%";
const RUNS: usize = 5;

const QUERIES: [&str; 4] = [
    "COUNT(*) FROM lineitem WHERE l_quantity < 24 AND l_shipmode IN ('AIR', 'RAIL')",
    "COUNT(*) FROM orders WHERE o_comment LIKE '%express%'",
    "COUNT(*) FROM lineitem JOIN orders ON l_orderkey = o_orderkey WHERE o_orderpriority = '1-URGENT'",
    "COUNT(*) FROM orders a JOIN orders b USING (o_custkey) WHERE a.o_totalprice > 2 * b.o_totalprice",
];

/// Runs `sql` several times. Returns the result that took the median time, and the time of the
/// first run, which includes building any join index.
fn median_run(session: &Session, sql: &str) -> ballparkdb::Result<(QueryResult, Duration)> {
    let mut runs = (0..RUNS).map(|_| session.query(sql, ())).collect::<Result<Vec<_>, _>>()?;
    let first = runs[0].elapsed();
    runs.sort_by_key(QueryResult::elapsed);
    Ok((runs.swap_remove(RUNS / 2), first))
}

fn compare(session: &Session, query: &str) -> ballparkdb::Result<Vec<String>> {
    let sql = format!("ESTIMATE {query} {BOUND}");
    let (exact, _) = median_run(session, &format!("SELECT {query}"))?;
    let (estimated, first) = median_run(session, &sql)?;
    let truth: u64 = exact.get(0, 0)?;
    let cell: Estimate = estimated.get(0, 0)?;
    let speed_up = exact.elapsed().as_secs_f64() / estimated.elapsed().as_secs_f64();
    let mut notes = format!("{speed_up:.0}× as fast");
    if let Some(report) = estimated.estimate() {
        notes += &format!(", from {} of the rows", share(report.rows_read(), report.rows_total()));
    }
    if first > 20 * estimated.elapsed() {
        notes += &format!(" (first run: {})", duration(first));
    }
    if !cell.interval().contains(&(truth as f64)) {
        notes += "; this interval missed, as one in twenty may";
    }
    Ok(vec![
        String::new(),
        sql,
        format!(
            "  estimate {:>18} {:>10}   {notes}",
            estimate(&cell),
            duration(estimated.elapsed())
        ),
        format!("  exact    {:>18} {:>10}", grouped(truth), duration(exact.elapsed())),
    ])
}

pub fn run(session: &mut Session) -> Result<(), Halt> {
    for query in QUERIES {
        match compare(session, query) {
            Ok(lines) => session.printer.lines(lines)?,
            Err(error) => session.fail(&Failure::new(error.kind(), error.message()))?,
        }
    }
    let closing = format!(
        "Each time is the median of {RUNS} runs. For a shell with these tables, pass --tpch {SCALE}."
    );
    Ok(session.printer.lines([String::new(), closing])?)
}
