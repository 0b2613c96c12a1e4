//! Checks that optimisations change no answer: semi-join filters, implied equalities, dictionary codes,
//! overflow checks made once for a batch, and the choice between sampling and scanning. The tables are large
//! enough for the planner to use them.

use crate::support::{cell, database, lines, run, warning_codes};
use ballparkdb::{Database, Status};

/// A snowflake schema with NULL, dangling, sparse and negative keys, and with deleted rows.
const SNOWFLAKE: &str = "
    CREATE TABLE zones AS SELECT range AS zone, range % 5 AS climate FROM range(50);
    CREATE TABLE shops AS SELECT range - 500 AS shop, NULLIF(range % 53, 7) AS zone, range % 11 AS size FROM range(2000);
    CREATE TABLE carts AS SELECT range * 1000003 AS cart, NULLIF(range * 7 % 2100, 3) - 500 AS shop,
      range % 50 AS zone, range % 97 AS day FROM range(40000);
    CREATE TABLE items AS SELECT NULLIF(range * 13 % 41000, 5) * 1000003 AS cart, range % 2003 - 500 AS shop,
      range % 89 AS price FROM range(200000);
    DELETE FROM carts WHERE day = 2 AND zone < 20;
    INSERT INTO items VALUES (1000003, -499, 1000), (NULL, NULL, 1)";

fn plan(db: &Database, sql: &str) -> String {
    lines(&run(db, &format!("EXPLAIN {sql}"))).join("\n")
}

#[test]
fn semi_join_filters_change_no_answer() {
    let db = database(SNOWFLAKE);
    let plain = database(SNOWFLAKE);
    run(&plain, "PRAGMA disable_optimizer");
    let per_cart = "(SELECT cart, SUM(price) AS total FROM items GROUP BY cart)";
    let filtered_by_semi_join = [
        "COUNT(*), SUM(price) FROM items JOIN carts USING (cart) JOIN shops s ON s.shop = carts.shop WHERE size = 3".into(),
        "SUM(price) FROM items i, carts c, shops s, zones z WHERE i.cart = c.cart AND i.shop = s.shop
         AND c.zone = s.zone AND s.zone = z.zone AND climate = 1 AND day < 30".into(),
        "COUNT(*), COUNT(price) FROM carts c LEFT JOIN items i ON c.cart = i.cart AND price > 9 WHERE day < 3".into(),
        "COUNT(*) FROM carts c WHERE day < 3 AND NOT EXISTS (FROM items i WHERE i.cart = c.cart AND price < 30)".into(),
        "SUM(price) FROM items WHERE cart IN (SELECT cart FROM carts WHERE day = 2)".into(),
        "SUM(day) FROM carts c WHERE day < 3 AND day < (SELECT COUNT(*) FROM items i WHERE i.cart = c.cart AND price < 30)".into(),
        format!("SUM(total) FROM carts JOIN {per_cart} USING (cart) WHERE day = 1"),
    ];
    // A semi-join filter in the wrong place would change these answers: rows without a match either count in
    // the result, or decide which other rows do.
    let guarded = [
        "COUNT(*), COUNT(day) FROM items i LEFT JOIN carts c ON c.cart = i.cart AND day = 1".into(),
        "COUNT(*) FROM items i WHERE NOT EXISTS (FROM carts c WHERE c.cart = i.cart AND day = 1)".into(),
        "COUNT(*) FROM items i WHERE price = 0 OR EXISTS (FROM carts c WHERE c.cart = i.cart AND day = 1)".into(),
        "COUNT(*) FROM carts WHERE day = 1 AND cart NOT IN (SELECT cart FROM items WHERE price < 30)".into(),
        "COUNT(*) FROM items i JOIN shops s ON i.shop IS NOT DISTINCT FROM s.zone WHERE size = 7".into(),
        "SUM(price) FROM carts JOIN (FROM items ORDER BY price, cart, shop LIMIT 90000) USING (cart) WHERE day = 1".into(),
        "COUNT(*) FROM (SELECT MAX(cart) AS cart FROM items GROUP BY shop, price) JOIN carts USING (cart) WHERE day = 1".into(),
    ];
    for (index, query) in filtered_by_semi_join.iter().chain(&guarded).enumerate() {
        let sql: String = format!("SELECT {}", query as &String);
        assert_eq!(lines(&run(&db, &sql)), lines(&run(&plain, &sql)), "{}", plan(&db, &sql));
        assert!(
            index >= filtered_by_semi_join.len() || plan(&db, &sql).contains("semi-join filter"),
            "{}",
            plan(&db, &sql)
        );
    }
}

#[test]
fn tables_join_by_equalities_that_are_only_implied() {
    let db = database(SNOWFLAKE);
    let query = "COUNT(*) FROM carts c, shops s, zones z WHERE c.zone = s.zone AND s.zone = z.zone AND climate = 1";
    let by_zone = |table| format!("(SELECT zone, COUNT(*) AS n FROM {table} GROUP BY zone)");
    let carts = by_zone("carts");
    let shops = by_zone("shops");
    let truth = format!(
        "SELECT SUM(c.n * s.n) FROM {carts} c JOIN {shops} s USING (zone) WHERE zone % 5 = 1"
    );
    assert_eq!(lines(&run(&db, &format!("SELECT {query}"))), lines(&run(&db, &truth)));
    let sampled = plan(&db, &format!("ESTIMATE {query} SAMPLING urn"));
    let place = |line| sampled.find(line).unwrap_or_else(|| panic!("{sampled}"));
    assert!(place("look up z") < place("look up s"), "{sampled}");
    let has_filter_step = sampled.lines().any(|line| line.trim_start().starts_with("filter"));
    assert!(!has_filter_step && !sampled.contains("nested-loop"), "{sampled}");
}

/// Each word spells a number, so a query on the words must agree with the same query on the numbers. The table
/// has parts with a shared dictionary, with an extended one, and with none.
#[test]
fn dictionary_codes_behave_as_their_strings() {
    let rows = |modulus| {
        format!(
            "SELECT NULLIF(range % {modulus}, 4) AS n, 'w' || n AS word, range % 3 - 1 AS k, range AS id FROM range(9000)"
        )
    };
    let db = database(&format!(
        "CREATE TABLE t AS {}; INSERT INTO t {}; INSERT INTO t {}; INSERT INTO t VALUES (1, 'w1', 0, 1), (NULL, NULL, NULL, 2);
         CREATE INDEX ON t (id); CREATE TABLE ids AS SELECT range * 7 AS id FROM range(900)",
        rows(20),
        rows(20),
        rows(30)
    ));
    for (by_word, by_number) in [
        ("word IN ('w1', 'w25')", "n IN (1, 25)"),
        ("word > 'w7'", "n IN (8, 9) OR n > 99"),
        ("word NOT LIKE '%1_'", "n NOT BETWEEN 10 AND 19"),
        ("concat(word, 'x') = 'x'", "n IS NULL"),
        ("substr(word, 2)::INTEGER + k", "n + k"),
    ] {
        for from in ["t", "ids JOIN t USING (id)"] {
            let counts = |key| {
                lines(&run(
                    &db,
                    &format!("SELECT {key}, k, COUNT(*) FROM {from} GROUP BY ALL ORDER BY 1, 2"),
                ))
            };
            assert_eq!(counts(by_word), counts(by_number), "{by_word} FROM {from}");
        }
    }
    let grouped = |key| {
        lines(&run(
            &db,
            &format!("SELECT MIN(n), MAX(n), k, COUNT(*) FROM t GROUP BY {key}, k ORDER BY 1, 3"),
        ))
    };
    assert_eq!(grouped("word"), grouped("n::DOUBLE"));
    assert_eq!(grouped("n"), grouped("n::DOUBLE"));
}

#[test]
fn one_large_value_among_small_ones_still_overflows() {
    let db = database(
        "CREATE TABLE t AS SELECT IF(range = 3000, 2147483647, range % 9)::INTEGER AS x FROM range(5000)",
    );
    for value in ["x + 1", "-2 - x", "x * 2", "x::SMALLINT", "x::DECIMAL(10, 1)"] {
        let error = db.execute(&format!("SELECT SUM({value}) FROM t")).unwrap_err().to_string();
        assert!(error.contains("2147483647"), "{value}: {error}");
        run(&db, &format!("SELECT SUM({value}) FROM t WHERE x < 9"));
    }
    assert_eq!(
        lines(&run(&db, "SELECT SUM(9223372036854775807 - x) > 9223372036854775807 FROM t")),
        ["true"]
    );
}

#[test]
fn a_scan_that_is_quicker_than_sampling_is_exact() {
    let db = database("CREATE TABLE t AS SELECT range % 100 AS x FROM range(100000)");
    let quick = run(&db, "ESTIMATE COUNT(*) FROM t WHERE x < 50");
    assert_eq!(
        (cell(&quick).status(), warning_codes(&quick)),
        (Status::Exact, vec!["finished_exactly"])
    );
    assert_eq!(quick.get::<i64>(0, 0).unwrap(), 50_000);
    for clause in ["SAMPLING random", "PILOT 2000 ROWS"] {
        let asked = run(&db, &format!("ESTIMATE COUNT(*) FROM t WHERE x < 50 WITHIN 20% {clause}"));
        assert_eq!(cell(&asked).status(), Status::Met, "{clause}");
    }
}

/// A plan that reads a tiny driving table in full must follow every match of every row. The planner has to price
/// that work, or it would choose such a table.
#[test]
fn a_tight_bound_on_a_long_join_samples_a_large_table() {
    let db = database("CALL dbgen(sf = 0.05)");
    let sql =
        "ESTIMATE SUM(l_extendedprice) FROM customer, orders, lineitem, supplier, nation, region
        WHERE c_custkey = o_custkey AND l_orderkey = o_orderkey AND l_suppkey = s_suppkey
          AND c_nationkey = s_nationkey AND s_nationkey = n_nationkey AND n_regionkey = r_regionkey
          AND r_name = 'EUROPE' AND o_orderdate >= DATE '1996-01-01' WITHIN 0.5%";
    let text = plan(&db, sql);
    assert!(!text.contains("sample region") && !text.contains("sample nation"), "{text}");
}

#[test]
fn a_semi_join_filter_that_many_others_use_is_explained_once() {
    let db = database(
        "CREATE TABLE t AS SELECT range AS id, range * 7919 % 100000 AS k, range % 100 AS v FROM range(100000)",
    );
    let tables: Vec<String> = (0..16).map(|n| format!("t x{n}")).collect();
    let links = (0..16usize).flat_map(|n| {
        (n.saturating_sub(3)..n).map(move |m| format!("x{n}.k = x{m}.id AND x{n}.v < 50"))
    });
    let sql = format!(
        "SELECT COUNT(*) FROM {} WHERE {}",
        tables.join(", "),
        links.collect::<Vec<_>>().join(" AND ")
    );
    let text = plan(&db, &sql);
    assert!(text.contains("semi-join filter 9 ") && text.len() < 100_000, "{}", text.len());
}

#[test]
fn rows_that_are_stored_by_key_keep_their_values() {
    let db = database(
        "CREATE TABLE t AS SELECT range % 100000 AS k, range AS x, 3 * range AS y, -range AS z FROM range(500000)",
    );
    let sql = "SELECT COUNT(*), SUM(a.y + 3 * b.z + b.y - 3 * a.x) FROM t a JOIN t b USING (k) WHERE a.x + a.z = b.x - b.y // 3 AND a.x < b.x";
    assert_eq!(lines(&run(&db, sql)), ["1000000|0"]);
}
