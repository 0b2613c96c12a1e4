//! Numbers of over 64 bits, and other types whose values do not sort as their text does.

use super::*;

const LARGEST: &str = "170141183460469231731687303715884105727";
const LARGEST_U256: &str =
    "115792089237316195423570985008687907853269984665640564039457584007913129639935";

#[test]
fn numbers_of_128_bits_mean_on_the_server_what_they_mean_here() {
    let Some(url) = variable("BALLPARK_CURRENT_CLICKHOUSE") else { return };
    directly(&url, "CREATE TABLE wide (id UInt32, i Int128, n Nullable(Int128), u UInt64, d Decimal(38, 10), b BFloat16)
        ENGINE = MergeTree ORDER BY cityHash64(id) SAMPLE BY cityHash64(id)");
    directly(&url, "INSERT INTO wide SELECT number, (toInt128(number % 21) - 9) * toInt128(['1', '1000000000000000000000000000001'][number % 2 + 1]) AS i,
        if(number % 5 = 0, NULL, intDiv(i, 3)), number % 12, toDecimal128(toString(intDiv(i, 1000000000)) || '.25', 10), number % 11
        FROM numbers(40000)");
    let db = attached(&url);
    run(&db, "CREATE TABLE wide AS FROM big.wide");
    assert_eq!(
        schema(&run(&db, "FROM wide")),
        "id BIGINT, i HUGEINT, n HUGEINT, u HUGEINT, d DECIMAL(38,10), b FLOAT"
    );
    assert_eq!(
        lines(&run(&db, "SELECT MIN(i), MAX(i), MAX(d), MAX(b) FROM big.wide")),
        [
            "-9000000000000000000000000000009|11000000000000000000000000000011|11000000000000000000000.2500000000|10.0"
        ]
    );
    let expressions = "i; n; d; i > 9; i < u; i = n * 3; n >= 1000000000000000000000000; i IN (10, -9000000000000000000000000000009)
        i + u; i - n; n * 1000; -i; abs(n); i % 7; n // 7; i / 4; i::DOUBLE; (i % 100)::TINYINT; n::BOOLEAN; coalesce(n, u)
        CASE WHEN u > 5 THEN i ELSE id END; d > 9.5; d + u; d * 2; d::DOUBLE; i::DECIMAL(38, 2); nullif(i, 10)";
    let grouped = |expr: &str| format!("{expr}, COUNT(*) FROM @wide GROUP BY 1 ORDER BY 1");
    let queries = [
        "SUM(i), SUM(n), AVG(abs(i)), MIN(n), COUNT(DISTINCT n), SUM(d), AVG(abs(d)), STDDEV(i) FROM @wide",
        "SUM(n), AVG(n), MAX(i) FROM @wide WHERE id > 1e9",
        "id FROM @wide ORDER BY n DESC, d, id LIMIT 9",
        "COUNT(*), SUM(b.i) FROM @wide a JOIN @wide b ON a.n = b.u WHERE a.id < 50",
        "COUNT(*), MAX(b.d) FROM @wide a LEFT JOIN @wide b ON a.i = b.i AND b.id < 9",
    ];
    for query in expressions.split([';', '\n']).map(grouped).chain(queries.map(String::from)) {
        let [there, here] =
            ["big.", ""].map(|place| format!("SELECT {}", query.replace('@', place)));
        assert_eq!(rounded(&db, &there), rounded(&db, &here), "{there}");
    }
    for overflow in [&format!("MAX(i + {LARGEST})"), "SUM(abs(i) * 1000000)", "MAX(i::BIGINT)"] {
        let error = db.execute(&format!("SELECT {overflow} FROM big.wide")).unwrap_err();
        assert!(error.message().contains("overflow"), "{overflow}: {error}");
    }
    let sql =
        "ESTIMATE AVG(abs(i)) FROM big.wide WITHIN 50% CONFIDENCE 99.99% SAMPLING random SEED 1";
    let estimate = cell(&run(&db, sql));
    assert_eq!(estimate.status(), Status::Met);
    assert!(holds(&estimate, number(&db, "SELECT AVG(abs(i)) FROM wide")));
}

#[test]
fn what_is_read_as_text_is_never_silently_ordered_as_text() {
    let Some(url) = variable("BALLPARK_CURRENT_CLICKHOUSE") else { return };
    directly(
        &url,
        "CREATE TABLE wider (id UInt8, u UInt128, i Nullable(Int256), v UInt256, d Decimal(60, 2), ip IPv4) ENGINE = Memory",
    );
    directly(&url, &format!("INSERT INTO wider VALUES (1, 9, -9, 9, 9.5, '9.0.0.1'), (2, 10, -10, 10, 10.25, '10.0.0.1'),
        (3, 100, NULL, {LARGEST_U256}, -3, '10.0.0.2')"));
    let db = attached(&url);
    let extremes = format!("100|-10|-9|9|{LARGEST_U256}|10.25");
    for (query, expected) in [
        ("MAX(u), MIN(i), MAX(i), MIN(v), MAX(v), MAX(d) FROM big.wider", &*extremes),
        ("MAX(b.u) FROM big.wider a JOIN big.wider b USING (id)", "100"),
        (
            "SUM(u::HUGEINT), MIN(i::INT), SUM(d::DECIMAL(9, 3)), AVG(i::DOUBLE) FROM big.wider",
            "119|-10|16.750|-9.5",
        ),
        ("v FROM big.wider WHERE u::HUGEINT > 10", LARGEST_U256),
        ("u FROM big.wider ORDER BY v::DOUBLE LIMIT 1", "9"),
        ("COUNT(DISTINCT v), COUNT(DISTINCT ip) FROM big.wider WHERE u <> '9'", "2|2"),
    ] {
        let result = run(&db, &format!("SELECT {query}"));
        assert_eq!(
            (lines(&result), result.warnings().len()),
            (vec![expected.into()], 0),
            "{query}"
        );
    }
    let error = db.execute("SELECT SUM(v::HUGEINT) FROM big.wider").unwrap_err();
    assert!(error.message().contains("overflow"), "{error}");
    for query in [
        "id FROM big.wider ORDER BY u",
        "id FROM big.wider WHERE v > '9'",
        "id FROM big.wider WHERE d BETWEEN '1' AND '20'",
        "u, COUNT(*) FROM big.wider GROUP BY u ORDER BY u",
        "greatest(u, v) FROM big.wider",
        "MAX(coalesce(i, u)) FROM big.wider",
        "MAX(c) FROM big.wider LEFT JOIN (SELECT id, coalesce(i, u) AS c FROM big.wider) USING (id)",
        "MAX(u) FROM big.wider JOIN range(5) ON range = id",
        "MAX(x) FROM (SELECT '1' AS x UNION ALL SELECT u FROM big.wider)",
        "id FROM big.wider GROUP BY id HAVING MAX(u) > '9'",
    ] {
        let error = db.execute(&format!("SELECT {query}")).expect_err(query);
        assert!(error.message().contains("would not be ordered as a number"), "{query}: {error}");
    }
    assert_eq!(warning_codes(&run(&db, "SELECT MAX(ip) FROM big.wider")), ["ordered_as_text"]);
}
