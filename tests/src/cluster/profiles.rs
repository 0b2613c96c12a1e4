//! Servers whose settings would truncate or alter an answer, whose limits refuse a scan, or that fail after a 200.

use super::*;
use std::io::{BufRead, BufReader};
use std::net::{TcpListener, TcpStream};

/// Attaches as the user `profile`, whose password our test server applies as that user's settings.
fn with_profile(url: &str, settings: &str) -> ballparkdb::Result<Database> {
    let db = Database::new();
    db.query("ATTACH ? AS big (TYPE clickhouse, USER 'profile', PASSWORD ?)", (url, settings))?;
    Ok(db)
}

/// The user is one of those in `tests/cluster/config.xml`.
fn as_user(url: &str, user: &str) -> Database {
    database(&format!("ATTACH '{url}' AS big (TYPE clickhouse, USER '{user}')"))
}

fn answers(db: &Database) -> Vec<Vec<String>> {
    [
        "SELECT COUNT(*), SUM(x), AVG(x / 7) FROM big.plain WHERE id % 3 = 0",
        "SELECT id % 5000 AS k, COUNT(*) FROM big.plain GROUP BY k ORDER BY k DESC LIMIT 4",
        "SELECT shop, region, staff FROM big.shops ORDER BY shop, region, staff",
        "SELECT COUNT(*), COUNT(staff) FROM big.mixed LEFT JOIN big.shops ON shop = n",
        "SELECT COUNT(*), MIN(n) FROM big.mixed WHERE id > 1e9",
    ]
    .map(|sql| rounded(db, sql))
    .into()
}

#[test]
fn no_profile_changes_an_answer() {
    if let Some(url) = variable("BALLPARK_CLUSTER") {
        assert_eq!(answers(&as_user(&url, "altering")), answers(&attached(&url)));
    }
    let Some(url) = variable("BALLPARK_CURRENT_CLICKHOUSE") else { return };
    let expected = answers(&attached(&url));
    for profile in [
        "extremes = 1, limit = 2, offset = 1, additional_result_filter = '0', use_query_cache = 1",
        "output_format_tsv_crlf_end_of_line = 1, output_format_float_precision = 2",
        "aggregate_functions_null_for_empty = 1, join_use_nulls = 1",
        "format = 'JSON', filter = '0', limit = 2, page = 3",
        "readonly = 1",
    ] {
        assert_eq!(answers(&with_profile(&url, profile).unwrap()), expected, "{profile}");
    }
}

#[test]
fn a_limit_that_would_truncate_an_answer_is_an_error() {
    let Some(url) = variable("BALLPARK_CURRENT_CLICKHOUSE") else { return };
    for profile in [
        "max_rows_to_read = 1000, read_overflow_mode = 'break'",
        "max_rows_to_group_by = 10, group_by_overflow_mode = 'any'",
        "max_result_rows = 10, result_overflow_mode = 'break'",
    ] {
        let db = with_profile(&url, profile).unwrap();
        let error = db.execute("SELECT id % 5000, SUM(x) FROM big.plain GROUP BY 1").unwrap_err();
        assert!(error.message().contains("exceeded"), "{profile}: {error}");
    }
}

/// The `_leaf` overflow modes act only on shards, and the server at `BALLPARK_CURRENT_CLICKHOUSE` has no shards.
/// The test therefore reads, through a view, the settings that shards would be sent.
#[test]
fn every_overflow_mode_that_the_engine_has_is_overridden() {
    let Some(url) = variable("BALLPARK_CURRENT_CLICKHOUSE") else { return };
    directly(
        &url,
        "CREATE VIEW modes AS SELECT name, value FROM system.settings WHERE name LIKE '%overflow_mode%'",
    );
    let names = directly(&url, "SELECT name FROM modes");
    assert!(names.contains("read_overflow_mode_leaf"));
    let profile: Vec<String> = names.lines().map(|name| format!("{name} = 'break'")).collect();
    let db = with_profile(&url, &profile.join(", ")).unwrap();
    assert_eq!(lines(&run(&db, "SELECT DISTINCT value FROM big.modes")), ["throw"]);
}

#[test]
fn a_setting_that_cannot_be_overridden_is_refused_by_name() {
    let Some(url) = variable("BALLPARK_CURRENT_CLICKHOUSE") else { return };
    for name in ["read_overflow_mode", "timeout_overflow_mode_leaf"] {
        let error = with_profile(&url, &format!("{name} = 'break', readonly = 1")).unwrap_err();
        assert!(error.kind() == ErrorKind::Remote && error.message().contains(name), "{error}");
    }
    let drops_it = |request: &str| request.replace("&timeout_overflow_mode_leaf=throw", "");
    let proxy = relay(&url, drops_it, |_, reply| reply);
    let error = with_profile(&proxy, "timeout_overflow_mode_leaf = 'break'").unwrap_err();
    assert!(error.message().contains("keeps the setting timeout_overflow_mode_leaf"), "{error}");
}

#[test]
fn a_profiles_row_filters_are_kept_and_reported() {
    let Some(url) = variable("BALLPARK_CURRENT_CLICKHOUSE") else { return };
    let db = with_profile(&url, "additional_table_filters = {'default.plain': 'x = 0'}").unwrap();
    let result = run(&db, "SELECT COUNT(*) FROM big.plain");
    assert_eq!(lines(&result), ["100000"]);
    assert_eq!(warning_codes(&result), ["rows_filtered"]);
}

#[test]
fn a_table_is_described_and_sampled_where_limits_refuse_a_scan() {
    let old = variable("BALLPARK_CLUSTER").map(|url| (as_user(&url, "guarded"), 20_000_000));
    let current = variable("BALLPARK_CURRENT_CLICKHOUSE").map(|url| {
        let guards = "force_primary_key = 1, max_rows_to_read = 150000";
        (with_profile(&url, guards).unwrap(), 1_000_000)
    });
    for (db, rows) in old.into_iter().chain(current) {
        for table in ["plain", "by_id"] {
            assert_eq!(count(&db, &format!("SELECT COUNT(*) FROM big.{table} WHERE id < 70")), 70);
        }
        let plan = lines(&run(&db, "EXPLAIN ESTIMATE SUM(amount) FROM big.events")).concat();
        assert!(plan.contains(&format!("sample events ({rows} rows)")), "{plan}");
        let scan = db.execute("SELECT SUM(x) FROM big.plain").unwrap_err();
        assert!(scan.message().contains("force_primary_key"), "{scan}");
    }
}

#[test]
fn deleted_rows_are_not_taken_for_a_heavy_key() {
    let Some(url) = variable("BALLPARK_CURRENT_CLICKHOUSE") else { return };
    for statement in [
        "CREATE TABLE thinned ENGINE = MergeTree ORDER BY intHash64(id) SAMPLE BY intHash64(id) AS SELECT * FROM plain",
        "DELETE FROM thinned WHERE x < 4",
    ] {
        directly(&url, statement);
    }
    let result = run(&attached(&url), "ESTIMATE SUM(x) FROM big.thinned SEED 1");
    let report = result.estimate().unwrap();
    assert_eq!((report.stop(), report.rows_total()), (Stop::BoundMet, 600_000));
}

/// Starts a proxy for the server on loopback, and returns its URL. `request` and `reply` rewrite
/// what passes through, and `reply` is also given the query.
fn relay(
    url: &str,
    request: impl Fn(&str) -> String + Send + 'static,
    reply: impl Fn(&str, String) -> String + Send + 'static,
) -> String {
    let server = url.trim_start_matches("http://").to_owned();
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let own_url = format!("http://{}", listener.local_addr().unwrap());
    let serve = move |client: TcpStream| {
        let mut input = BufReader::new(&client);
        let mut head = String::new();
        while input.read_line(&mut head).unwrap() > "\r\n".len() {}
        let length = head.lines().find_map(|line| line.strip_prefix("content-length: ")).unwrap();
        let mut sql = String::new();
        input.take(length.parse().unwrap()).read_to_string(&mut sql).unwrap();
        // In HTTP/1.0 a body ends when the connection closes, so text can simply be appended.
        let mut upstream = TcpStream::connect(&server).unwrap();
        write!(upstream, "{}{sql}", request(&head.replace("HTTP/1.1", "HTTP/1.0"))).unwrap();
        let answer = std::io::read_to_string(upstream).unwrap();
        (&client).write_all(reply(&sql, answer).as_bytes()).unwrap();
    };
    std::thread::spawn(move || listener.incoming().flatten().for_each(serve));
    own_url
}

/// The bodies are as ClickHouse 18, 24, 25.1 and 25.11 write them. The last two are what a
/// truncated buffer leaves.
#[test]
fn an_exception_after_a_status_of_200_is_an_error() {
    let Some(url) = variable("BALLPARK_CLUSTER") else { return };
    let old =
        "Code: 241, e.displayText() = DB::Exception: Memory limit, e.what() = DB::Exception\n";
    let new = "Code: 241. DB::Exception: Memory limit. (MEMORY_LIMIT_EXCEEDED)\n";
    for (header, lost_bytes, trailer) in [
        ("X-ClickHouse-Exception-Code: 241\r\n", 0, String::new()),
        ("", 0, old.into()),
        ("", 0, new.into()),
        ("", 0, format!("__exception__\r\n{new}")),
        ("", 0, format!("\r\n__exception__\r\ntag\r\n{new}64 tag\r\n__exception__\r\n")),
        ("", 1, new.into()),
        ("", 5, new.into()),
    ] {
        let case = format!("{header:?} {lost_bytes} {trailer:?}");
        let fails = move |sql: &str, reply: String| match sql.contains("`region`") {
            true => {
                let rows = reply.split_once("\r\n\r\n").unwrap().1;
                format!(
                    "HTTP/1.0 200 OK\r\n{header}\r\n{}{trailer}",
                    &rows[..rows.len() - lost_bytes]
                )
            }
            false => reply,
        };
        let db = attached(&relay(&url, str::to_owned, fails));
        let error = db.execute("SELECT region FROM big.shops").expect_err(&case);
        assert!(error.message().contains("failed with code 241"), "{case}: {error}");
    }
    let text = "Code: 241. DB::Exception: this is data";
    let sql = format!("SELECT DISTINCT IF(shop >= 0, '{text}', region) FROM big.shops");
    assert_eq!(lines(&run(&attached(&url), &sql)), [text]);
}
