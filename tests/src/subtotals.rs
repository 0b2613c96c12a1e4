//! Estimates with `ROLLUP`, `CUBE` and `GROUPING SETS`.

use crate::grouped_trial::{assert_cells_cover, sales};
use crate::support::{lines, run};
use ballparkdb::Stop;

#[test]
fn subtotals_cover() {
    let db = sales();
    for query in [
        "shop, kind, grouping(shop, kind), COUNT(*) FROM sales GROUP BY ROLLUP (shop, kind)",
        "shop > 2, kind, grouping(kind), AVG(amount), SUM(amount) FROM sales GROUP BY CUBE (shop > 2, kind)",
        "month, shop, median(amount) FROM sales GROUP BY GROUPING SETS (month, shop, ())",
        "shop, COUNT(*) FROM sales GROUP BY ROLLUP (shop) HAVING COUNT(*) > 45000 ORDER BY 2 DESC LIMIT 3",
    ] {
        assert_cells_cover(&db, query, "WITHIN 20% SAMPLING random");
    }
}

/// A sampled row is then in several of the finest groups, and must count as one unit in their subtotal.
#[test]
fn subtotals_cover_where_a_row_has_several_matches() {
    let db = sales();
    for query in [
        "tag, SUM(amount) FROM sales JOIN tags USING (kind) GROUP BY ROLLUP (tag)",
        "shop > 2, COUNT(DISTINCT basket) FROM sales GROUP BY ROLLUP (shop > 2)",
    ] {
        assert_cells_cover(&db, query, "WITHIN 10% SAMPLING urn");
    }
}

#[test]
fn subtotals_are_sampled_unasked_and_beside_an_index() {
    let db = sales();
    run(&db, "CREATE INDEX by_shop ON sales (shop)");
    assert_cells_cover(&db, "shop, SUM(amount) FROM sales GROUP BY ROLLUP (shop)", "WITHIN 20%");
}

#[test]
fn the_parts_of_a_subtotal_add_up_to_it() {
    let sql =
        "ESTIMATE shop, SUM(amount) FROM sales GROUP BY ROLLUP (shop) ORDER BY 1 WITHIN 10% SEED 1";
    let result = run(&sales(), sql);
    assert_eq!(result.estimate().unwrap().stop(), Stop::BoundMet);
    let sums: Vec<f64> = result.rows().map(|row| row.get(1).unwrap()).collect();
    let (total, parts) = sums.split_last().unwrap();
    assert!((parts.iter().sum::<f64>() / total - 1.0).abs() < 1e-9, "{sums:?}");
}

#[test]
fn a_sample_of_every_row_gives_the_exact_subtotals() {
    let db = sales();
    for query in [
        "kind, shop, grouping(kind), COUNT(*) FROM sales GROUP BY CUBE (kind, shop) ORDER BY ALL",
        "kind, COUNT(*) FROM sales GROUP BY GROUPING SETS (kind, kind, ()) ORDER BY ALL",
        "kind, COUNT(*) FROM sales WHERE month + shop < 0 GROUP BY ROLLUP (kind)",
    ] {
        let result = run(&db, &format!("ESTIMATE {query} WITHIN 0.001% SAMPLING random SEED 1"));
        assert_eq!(result.estimate().unwrap().stop(), Stop::Exact);
        assert_eq!(lines(&result), lines(&run(&db, &format!("SELECT {query}"))), "{query}");
    }
}
