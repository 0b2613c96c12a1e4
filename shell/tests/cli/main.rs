//! The program, as a script or another program uses it.

mod crashes;
mod files;
#[cfg(target_os = "linux")]
mod memory;
#[cfg(unix)]
mod terminal;

use serde_json::{Value, json};
use std::io::{BufRead, BufReader, Write};
use std::process::{Child, Command, Stdio};
use tempfile::TempDir;

struct Finished {
    code: i32,
    out: String,
    err: String,
}

fn start(folder: &TempDir, arguments: &[&str]) -> Child {
    let mut command = Command::new(env!("CARGO_BIN_EXE_ballpark"));
    command.current_dir(folder).args(arguments);
    command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap()
}

fn ballpark_with(files: &[(&str, &str)], arguments: &[&str], input: &str) -> Finished {
    let folder = TempDir::new().unwrap();
    files.iter().for_each(|(name, text)| std::fs::write(folder.path().join(name), text).unwrap());
    let mut child = start(&folder, arguments);
    child.stdin.take().unwrap().write_all(input.as_bytes()).unwrap();
    let output = child.wait_with_output().unwrap();
    let text = |bytes| String::from_utf8(bytes).unwrap();
    Finished {
        code: output.status.code().unwrap(),
        out: text(output.stdout),
        err: text(output.stderr),
    }
}

fn ballpark(arguments: &[&str]) -> Finished {
    ballpark_with(&[], arguments, "")
}

const ESTIMATE: &str = "CREATE TABLE t AS FROM range(1000000); ESTIMATE COUNT(*) AS n FROM t WHERE range % 4 = 0 SEED 1";

#[test]
fn files_become_tables_whatever_they_are_called() {
    let files = [("it's \"odd\".csv", "a\n1\n2\n"), ("order.tsv", "a\tb\n2\tx\n")];
    let sql = r#"SELECT b FROM "it's ""odd""" JOIN "order" USING (a)"#;
    let run = ballpark_with(&files, &[files[0].0, files[1].0, "--format", "csv", "-c", sql], "");
    assert_eq!((run.code, run.out.as_str()), (0, "b\nx\n"));
    assert!(run.err.contains("order: 1 row"), "{}", run.err);
}

#[test]
fn every_format_says_that_rows_may_be_missing() {
    // The groups of a float key are not known in advance.
    let sql = "CREATE TABLE t AS SELECT range % 50 / 2 AS g FROM range(1000000);
               ESTIMATE g, COUNT(*) FROM t GROUP BY g HAVING COUNT(*) > 20000 WITHIN 20% SEED 1";
    let [table, csv, json] =
        ["table", "csv", "json"].map(|format| ballpark(&["--format", format, "-c", sql]));
    assert!(table.out.contains("left out undecided") && table.err.contains("rows may be missing"));
    assert!(csv.err.contains("rows may be missing") && csv.err.contains("groups of up to"));
    let reply: Value = json.out.lines().last().unwrap().parse().unwrap();
    assert_eq!(reply["warnings"][0]["code"], "rows_may_be_missing");
    assert!(reply["estimate"]["undecided_left_out"].as_u64() > Some(0));
}

#[test]
fn an_estimate_in_each_format() {
    let table = ballpark(&["-c", ESTIMATE]).out;
    assert!(
        table.contains(",000 ± ") && table.contains("95% confidence · bound met · read 0."),
        "{table}"
    );

    let lines = ballpark(&["--format", "json", "-c", ESTIMATE]).out;
    let [created, reply] =
        &lines.lines().map(|line| line.parse().unwrap()).collect::<Vec<Value>>()[..]
    else {
        panic!("{lines}")
    };
    assert_eq!(
        (&created["rows_affected"], &created["rows"], created.get("estimate")),
        (&json!(1_000_000), &json!([]), None)
    );
    assert_eq!(reply["columns"], json!([{"name": "n", "type": "BIGINT", "estimated": true}]));
    let cell = &reply["rows"][0][0];
    let report = &reply["estimate"];
    assert!(
        cell["status"] == "met"
            && cell["low"].as_u64() < Some(250_000)
            && cell["high"].as_u64() > Some(250_000)
    );
    for (field, value) in [
        ("stop", json!("bound_met")),
        ("method", json!("auto")),
        ("sampling", json!("random")),
        ("confidence", json!(0.95)),
        ("seed", json!(1)),
        ("rows_total", json!(1_000_000)),
    ] {
        assert_eq!(report[field], value);
    }
    assert_eq!(
        report["rows_read"],
        report["phases"]
            .as_array()
            .unwrap()
            .iter()
            .map(|phase| phase["rows"].as_u64().unwrap())
            .sum::<u64>()
    );

    let csv = ballpark(&["--format", "csv", "-c", ESTIMATE]).out;
    assert_eq!(
        csv,
        format!("n,n_low,n_high\n{},{},{}\n", cell["value"], cell["low"], cell["high"])
    );
}

#[test]
fn an_interval_that_reaches_zero_is_shown_by_its_ends() {
    let sql = "CREATE TABLE t AS FROM range(1000000); ESTIMATE COUNT(*) FROM t WHERE range * 2 = 1 WITHIN 5000 ABSOLUTE";
    // No hits in a pilot of m rows leave room for N z² sqrt(1 - m/N) / m, with z = 2.00465.
    assert!(ballpark(&["-c", sql]).out.contains("[0, 3,923]"));
}

#[test]
fn json_keeps_every_digit_and_spells_dates_in_iso() {
    let sql = "SELECT 170141183460469231731687303715884105727, 1.10, 1 / 0, TIMESTAMP '2020-01-02 03:04', NULL, '\u{9b}\"'";
    let out = ballpark(&["--format", "json", "-c", sql]).out;
    assert!(out.contains(r#"[[170141183460469231731687303715884105727,1.10,"inf","2020-01-02T03:04:00",null,"\u009b\""]]"#), "{out}");
}

#[test]
fn nested_values_are_json_in_json_and_text_elsewhere() {
    let sql = r#"SELECT {'a "b"': [1, NULL]} AS s, MAP {1: (2, 'x')} AS m, '{"k":
                 1}'::JSON AS j, '[NaN]'::JSON AS odd"#;
    let json: Value = ballpark(&["--format", "json", "-c", sql]).out.parse().unwrap();
    assert_eq!(json["rows"], json!([[{"a \"b\"": [1, null]}, {"1": [2, "x"]}, {"k": 1}, "[NaN]"]]));
    assert_eq!(json["columns"][0]["type"], r#"STRUCT("a ""b""" INTEGER[])"#);
    assert_eq!(ballpark(&["--format", "csv", "-c", "SELECT [1, 2] AS l"]).out, "l\n\"[1, 2]\"\n");
}

#[test]
fn a_listed_definition_makes_the_same_table() {
    let listed = |sql: &str| ballpark(&["-c", &format!("CREATE SCHEMA s; {sql}\n.schema")]).out;
    let first = listed(
        "CREATE TABLE s.t (a STRUCT(\"order\" INT, b TEXT[]), n INT DEFAULT 1 + 2 NOT NULL CHECK (n > 0));
         CREATE INDEX i ON s.t (n); CREATE TEMPORARY TABLE u (x INT);",
    );
    for part in ["TABLE s.t", "DEFAULT 1 + 2 NOT NULL", "CHECK (n > 0)", "ON s.t (n)", "TEMPORARY"]
    {
        assert!(first.contains(part), "{first}");
    }
    assert_eq!(listed(&first), first);
}

#[test]
fn control_characters_never_reach_a_table_or_a_message() {
    let run = ballpark(&["-c", "SELECT '\x1b[2J' AS \"\x07\"; SELECT \"\x1b\""]);
    assert!(run.out.contains(r"\u{1b}[2J") && !(run.out + &run.err).contains(['\x1b', '\x07']));
}

#[test]
fn errors_stop_a_script_and_point_into_it() {
    let files = [("s.sql", "SELECT 1 AS a; -- ;\n\nSELECT 2 AS a; SELECT nope;\nSELECT 3 AS a")];
    let stopped = ballpark_with(&files, &["--format", "csv", "-f", "s.sql"], "");
    assert_eq!((stopped.code, stopped.out.as_str()), (1, "a\n1\na\n2\n"));
    let caret = " ".repeat(24);
    assert_eq!(
        stopped.err,
        format!(
            "error: s.sql, line 3, column 23: there is no column \"nope\"\n  SELECT 2 AS a; SELECT nope;\n{caret}^\n"
        )
    );

    let kept_going = ballpark_with(&files, &["--format", "json", "--keep-going"], ".read s.sql\n");
    let replies: Vec<Value> = kept_going.out.lines().map(|line| line.parse().unwrap()).collect();
    assert_eq!((kept_going.code, replies.len(), kept_going.err.as_str()), (1, 4, ""));
    assert_eq!(
        replies[2],
        json!({"error": {"kind": "name", "message": "there is no column \"nope\"", "line": 3, "column": 23}})
    );
}

#[test]
fn exit_codes() {
    assert_eq!(ballpark(&["missing.csv", "-c", "SELECT 1"]).code, 1);
    assert_eq!(ballpark(&["-f", "missing.sql"]).code, 1);
    for usage in
        [&["--format", "xml"][..], &["--threads", "0"], &["--memory-limit", "lots"], &["--nope"]]
    {
        assert_eq!(ballpark(usage).code, 2);
    }
    assert_eq!(
        ballpark(&["--memory-limit", "1MB", "-c", "CREATE TABLE t AS FROM range(1000000)"]).code,
        1
    );
    assert_eq!(ballpark_with(&[("loop.sql", ".read loop.sql\n")], &["-f", "loop.sql"], "").code, 1);
}

#[test]
fn a_program_can_hold_a_conversation_over_a_pipe() {
    let folder = TempDir::new().unwrap();
    let mut child = start(&folder, &["--format", "json"]);
    let mut input = child.stdin.take().unwrap();
    let mut output = BufReader::new(child.stdout.take().unwrap()).lines();
    for n in 0..3 {
        writeln!(input, "SELECT\n{n};").unwrap();
        assert_eq!(output.next().unwrap().unwrap().parse::<Value>().unwrap()["rows"], json!([[n]]));
    }
    drop(input);
    assert!(child.wait().unwrap().success());
}

#[test]
fn dot_commands_describe_the_tables() {
    let schema = "CREATE TABLE t (\n  \"from\" DECIMAL(4,1),\n  b VARCHAR\n);\nCREATE INDEX t_b_idx ON t (b);\n";
    let script = "CREATE TABLE t (\"from\" DECIMAL(4,1), b TEXT);\nCREATE INDEX ON t (b);\n.schema t\n.format csv\n.tables\n";
    assert_eq!(ballpark_with(&[], &[], script).out, format!("{schema}table,columns,rows\nt,2,0\n"));
}

#[test]
fn the_demo_shows_estimates_beside_exact_answers() {
    let run = ballpark(&["--demo", "--tpch", "0.05"]);
    assert_eq!(
        (run.code, run.out.matches("  estimate ").count(), run.out.matches("  exact ").count()),
        (0, 4, 4)
    );
}

#[test]
fn a_result_larger_than_memory_streams_in_every_format() {
    for (format, ending) in
        [("csv", "999999\n"), ("json", "[999999]]"), ("table", "1,000,000 rows")]
    {
        let run =
            ballpark(&["--memory-limit", "3MB", "--format", format, "-c", "FROM range(1000000)"]);
        assert!(run.code == 0 && run.out.contains(ending), "{}", run.err);
    }
}

#[test]
fn an_error_after_the_first_rows_still_leaves_one_json_object() {
    let run =
        ballpark(&["--format", "json", "-c", "SELECT 1 // (100000 - range) FROM range(900000)"]);
    assert_eq!(
        (run.code, &run.out.parse::<Value>().unwrap()["error"]["kind"]),
        (1, &json!("value"))
    );
}

#[test]
fn groups_get_bars_and_say_what_could_be_missing() {
    let sql = "CREATE TABLE t AS SELECT if(range % 4 = 0, 2, 1)::DOUBLE AS g FROM range(1000000);
               ESTIMATE g, COUNT(*) FROM t GROUP BY g ORDER BY g WITHIN 10% SEED 1";
    let table = ballpark(&["-c", sql]).out;
    let bars: Vec<&str> = table
        .lines()
        .filter(|line| line.contains('█'))
        .map(|line| line.rsplit("│ ").next().unwrap())
        .collect();
    let solid = |bar: &str| bar.matches('█').count() as f64;
    assert!(bars.len() == 2 && (2.5..4.0).contains(&(solid(bars[0]) / solid(bars[1]))), "{table}");
    assert!(
        bars.iter().all(|bar| bar.ends_with(['░', '▒'])) && table.contains("may be missing"),
        "{table}"
    );
    let reply: Value =
        ballpark(&["--format", "json", "-c", sql]).out.lines().last().unwrap().parse().unwrap();
    assert!(reply["estimate"]["max_missed_group_rows"].as_u64().unwrap() > 0);
    assert_eq!(reply["estimate"]["undecided_rows"], json!([]));
}

#[test]
fn only_the_table_format_draws_a_chart() {
    let sql =
        "ESTIMATE DATE '2026-01-01' + range::INTEGER, SUM(range) FROM range(10000) GROUP BY 1";
    let table = ballpark(&["-c", sql]).out;
    assert!(table.contains("9,999 ┤") && table.contains('●'), "{table}");
    for format in ["csv", "json"] {
        assert!(!ballpark(&["--format", format, "-c", sql]).out.contains('●'));
    }
}

#[test]
fn stats_count_what_has_run() {
    let script = "SELECT 1;\nSELECT SUM(range) FROM range(1000000000000) DEADLINE 1 ms;\n.stats\n";
    let run = ballpark_with(&[], &["--format", "csv", "--keep-going"], script);
    assert!(
        run.out.contains("finished,2\nwith_deadline,1\nstopped_by_deadline,1\n"),
        "{}",
        run.out
    );
}

#[test]
fn a_workload_reports_each_statement() {
    let script = "-- workload: name=tick every=10ms\nESTIMATE AVG(a) FROM t DEADLINE 60 s;\n\
                  -- workload: rate=200/s deadline=1us\nSELECT SUM(range) FROM range(1000000000000);";
    let files = [("t.csv", "a\n1\n2\n"), ("w.sql", script)];
    let run = ballpark_with(
        &files,
        &["t.csv", "workload", "w.sql", "--duration", "200ms", "--format", "json"],
        "",
    );
    let reply: Value = run.out.parse().unwrap();
    let rows = reply["rows"].as_array().unwrap();
    assert_eq!((run.code, &reply["columns"][2]["name"]), (0, &json!("on_time")));
    assert_eq!(
        rows[0].as_array().unwrap()[..5],
        [json!("tick"), json!(20), json!(1.0), json!(1.0), json!(1.0)]
    );
    assert_eq!((&rows[1][0], &rows[1][2]), (&json!("line 3"), &json!(0.0)));
}

#[test]
fn a_workload_that_cannot_run_fails_with_its_line() {
    for (script, cause) in [
        ("SELECT 1;", "nothing to replay"),
        ("-- workload: rate=9\nSELECT 1;\nSELECT nope;", "w.sql, line 3"),
        ("-- workload: name=a every=1ms\nFROM nope;", "a: there is no table"),
        ("-- workload: rate=1e12\nSELECT 1;", "lower the rates"),
    ] {
        let run =
            ballpark_with(&[("w.sql", script)], &["workload", "w.sql", "--duration", "10ms"], "");
        assert!(run.code == 1 && run.err.contains(cause), "{}", run.err);
    }
}

#[test]
fn the_example_workload_runs() {
    let example = concat!(env!("CARGO_MANIFEST_DIR"), "/../examples/workload.sql");
    let run = ballpark(&["workload", example, "--duration", "100ms"]);
    assert!(run.code == 0 && run.out.contains("│ dashboard"), "{}", run.err);
}

#[test]
fn a_dash_is_the_standard_input() {
    for input in ["a;b\n1;x\n2;y\n", "{\"a\": 1}\n{\"a\": 2}\n"] {
        let sql = "SELECT SUM(a) AS n FROM stdin";
        let run = ballpark_with(&[], &["-", "--format", "csv", "-c", sql], input);
        assert_eq!((run.code, run.out.as_str()), (0, "n\n3\n"), "{}", run.err);
    }
    assert_eq!(ballpark(&["-"]).code, 2);
}

#[test]
fn a_bootstrap_is_drawn_and_reports_its_seed() {
    let sql = "CREATE TABLE t AS FROM range(100); SELECT BOOTSTRAP AVG(range) INCOMPLETE t RESAMPLE 300 TIMES SEED 4";
    let drawn = ballpark(&["-c", sql]).out;
    assert!(drawn.contains('█') && drawn.contains("300 resamples · seed 4"), "{drawn}");
    let reply: Value = serde_json::from_str(
        ballpark(&["--format", "json", "-c", sql]).out.lines().last().unwrap(),
    )
    .unwrap();
    assert_eq!(reply["bootstrap"], json!({"resamples": 300, "confidence": null, "seed": 4}));
}

/// Runs the program with a reader that leaves after the first byte, as `head` does.
fn with_output_closed(folder: &TempDir, arguments: &[&str], input: String) -> Finished {
    let mut child = start(folder, arguments);
    let mut stdin = child.stdin.take().unwrap();
    let feeder = std::thread::spawn(move || stdin.write_all(input.as_bytes()));
    std::io::Read::read_exact(&mut child.stdout.take().unwrap(), &mut [0]).unwrap();
    let output = child.wait_with_output().unwrap();
    let _ = feeder.join().unwrap();
    let err = String::from_utf8(output.stderr).unwrap();
    Finished { code: output.status.code().unwrap(), out: String::new(), err }
}

#[test]
fn statements_still_run_when_the_reader_has_gone() {
    const ENDLESS: &str = "FROM range(1000000000000);";
    for format in ["table", "csv", "json"] {
        let folder = TempDir::new().unwrap();
        let run = |sql: &str| {
            let arguments = ["--db", "db", "--format", format, "-c", ENDLESS, "-c", sql];
            with_output_closed(&folder, &arguments, String::new())
        };
        let written = run(&format!("CREATE TABLE t (x INT); {ENDLESS} INSERT INTO t VALUES (7)"));
        assert_eq!((written.code, written.err.as_str()), (0, ""), "{format}");
        let failed = run("INSERT INTO missing VALUES (1)");
        assert!(failed.code == 1 && failed.err.contains("no table \"missing\""), "{}", failed.err);
        let reader = start(&folder, &["--db", "db", "--format", "csv", "-c", "FROM t"]);
        assert_eq!(reader.wait_with_output().unwrap().stdout, b"x\n7\n");
    }
}

#[test]
fn piped_queries_that_nobody_reads_end_with_an_error() {
    let input = format!("FROM range(1000000);\n{}", "SELECT 1;\n".repeat(20_000));
    let run = with_output_closed(&TempDir::new().unwrap(), &[], input);
    assert!(run.code == 1 && run.err.contains("from line 10002 on is not run"), "{}", run.err);
}
