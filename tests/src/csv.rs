//! Reading CSV.

use crate::support::*;
use ballparkdb::{Database, Error, ErrorKind, QueryResult};
use std::io::Write;
use std::sync::{Arc, Mutex};
use tempfile::NamedTempFile;

pub fn file(bytes: impl AsRef<[u8]>) -> NamedTempFile {
    let mut file = NamedTempFile::new().unwrap();
    file.write_all(bytes.as_ref()).unwrap();
    file
}

fn read_with(bytes: impl AsRef<[u8]>, options: &str) -> Result<QueryResult, Error> {
    Database::new()
        .query(&format!("FROM read_csv(?{options})"), [file(bytes).path().to_str().unwrap()])
}

fn read(bytes: impl AsRef<[u8]>) -> QueryResult {
    read_with(bytes, "").unwrap()
}

const CLEAN: &str = "id,name,score\n1,Ann,2.5\n2,\"B \"\"x\"\"\",\n3,Zoë,-1\n";

#[test]
fn a_table_reads_the_same_however_it_was_saved() {
    let gzip = |text: &str| {
        let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
        encoder.write_all(text.as_bytes()).unwrap();
        encoder.finish().unwrap()
    };
    let mut variants: Vec<Vec<u8>> =
        [";", "\t", "|", ", "].map(|separator| CLEAN.replace(',', separator).into()).into();
    variants
        .extend(["\r\n", "\r", "\n\n"].map(|line_break| CLEAN.replace('\n', line_break).into()));
    variants.extend(
        ["\u{feff}", "sep=,\n", "\n\n", "Scores\n\n", "Scores,,\n,,\n"]
            .map(|above| format!("{above}{CLEAN}").into()),
    );
    variants.push(CLEAN.trim_end().into());
    variants.push(CLEAN.chars().map(|c| c as u8).collect());
    variants.push(format!("{CLEAN},\n").into());
    variants.push("id\tname\tscore\n1\tAnn\t2.5\n2\tB \"x\"\t\\N\n3\tZoë\t−1\n\\.\n".into());
    variants.push(format!("\u{feff}{CLEAN}").encode_utf16().flat_map(u16::to_le_bytes).collect());
    variants.push([gzip(&CLEAN[..20]), gzip(&CLEAN[20..])].concat());
    variants.push(zstd::encode_all(CLEAN.as_bytes(), 1).unwrap());
    for bytes in variants {
        let result = read(&bytes);
        let text = String::from_utf8_lossy(&bytes);
        assert_eq!(schema(&result), "id BIGINT, name VARCHAR, score DOUBLE", "{text:?}");
        assert_eq!(lines(&result), ["1|Ann|2.5", "2|B \"x\"|NULL", "3|Zoë|-1.0"], "{text:?}");
    }
}

#[test]
fn types_are_the_narrowest_that_lose_nothing() {
    for (cells, ty) in [
        ("true,FALSE", "BOOLEAN"),
        ("f,t", "BOOLEAN"),
        ("f,f", "VARCHAR"),
        ("−5,1", "BIGINT"),
        ("0,-7", "BIGINT"),
        ("1,9223372036854775808", "HUGEINT"),
        ("1,1e3", "DOUBLE"),
        ("2024-02-29,", "DATE"),
        ("2024-02-29,2024-02-29T10:00:00Z", "TIMESTAMP"),
        ("10:00,23:59:59.5", "TIME"),
        ("007,8", "VARCHAR"),
        ("+4930123456,1", "VARCHAR"),
        ("2023-02-29,2024-01-01", "VARCHAR"),
        (",", "VARCHAR"),
    ] {
        assert_eq!(
            schema(&read(format!("c\n{}\n", cells.replace(',', "\n")))),
            format!("c {ty}"),
            "{cells}"
        );
    }
}

#[test]
fn headers_are_told_from_data_and_made_unique() {
    assert_eq!(schema(&read("1,x\n2,y\n")), "column0 BIGINT, column1 VARCHAR");
    assert_eq!(schema(&read(",a,A\n1,x,y\n")), "column0 BIGINT, a VARCHAR, A_1 VARCHAR");
    assert_eq!(read("a,b\n").row_count(), 0);
    assert_eq!(schema(&read("name,2020,2021\nx,1,2\n")), "name VARCHAR, 2020 BIGINT, 2021 BIGINT");
    assert_eq!(read("x,1990,2021\ny,1985,2001\n").row_count(), 2);
}

#[test]
fn na_is_null_only_where_numbers_use_it() {
    let with_numbers = read("country,people\nNA,NA\n\"NA\",3\n");
    assert_eq!(
        (lines(&with_numbers), with_numbers.warnings()[0].code()),
        (vec!["NULL|NULL".into(), "NA|3".into()], "null_spelling")
    );
    let without = read("country,people\nNA,2\nZA,60\n");
    assert_eq!((lines(&without)[0].as_str(), without.warnings().len()), ("NA|2", 0));
}

#[test]
fn numbers_that_stay_text_are_pointed_out() {
    let warnings =
        |cells: &str| read(format!("c;d\n{}", cells.replace(' ', ";0\n"))).warnings().to_vec();
    for (cells, culprit) in
        [("1 #DIV/0! 3 ", "#DIV/0!"), ("2 $1,234.50 ", "1,234.50"), ("31/01/24 ", "31/01/24")]
    {
        assert!(warnings(cells)[0].message().contains(culprit), "{cells}");
    }
    assert_eq!([warnings("007 8 "), warnings("a b 3 ")], [[], []]);
}

fn column_of(cells: &str, options: &str) -> QueryResult {
    read_with(format!("c;d\n{};x\n", cells.replace('|', ";x\n")), options).unwrap()
}

#[test]
fn local_notations_give_the_plain_files_result() {
    for (local, plain) in [
        ("1.234,5|-0,25|7|1,5e3", "1234.5|-0.25|7|1500"),
        ("1\u{a0}234,5|12 345", "1234.5|12345"),
        ("1,234,567|-12", "1234567|-12"),
        ("1,234.5|NA|1'000", "1234.5|NA|1000"),
        ("01/02/2024|13/2/2024", "2024-02-01|2024-02-13"),
        ("01/02/2024|2/13/2024", "2024-01-02|2024-02-13"),
        ("01.02.2024", "2024-02-01"),
        ("01-FEB-2024|September 3, 2024|4 Sept 2024", "2024-02-01|2024-09-03|2024-09-04"),
        ("1/31/2024 12:05 AM|1/31/2024 1:05:09 pm", "2024-01-31 00:05|2024-01-31 13:05:09"),
    ] {
        let local = column_of(local, "");
        let plain = column_of(plain, "");
        assert_eq!((schema(&local), lines(&local)), (schema(&plain), lines(&plain)));
        assert_eq!(local.warnings().len(), plain.warnings().len());
    }
    for text in
        ["1,2,3", "12,34.5", "0.123,4", "10.0.0.1", "1,5|1.5", "30/02/2024", "1.2.3", "007,5"]
    {
        assert_eq!(schema(&column_of(text, "")), "c VARCHAR, d VARCHAR", "{text}");
    }
}

#[test]
fn an_ambiguous_notation_names_its_line_and_the_option_that_settles_it() {
    for (cells, option, settled) in [
        ("5|1,234", "decimal_separator = ','", "1.234|x"),
        ("5|1,234", "decimal_separator = '.'", "1234|x"),
        ("|01/02/2024", "dateformat = '%d/%m/%Y'", "2024-02-01|x"),
        ("|01/02/2024", "dateformat = '%m/%d/%Y'", "2024-01-02|x"),
    ] {
        let open = column_of(cells, "");
        let message = open.warnings()[0].message();
        assert!(message.contains("line 3") && message.contains(option), "{message}");
        assert_eq!(schema(&open), "c VARCHAR, d VARCHAR");
        assert_eq!(lines(&column_of(cells, &format!(", {option}")))[1], settled);
    }
    assert_eq!(lines(&column_of("1.234", "")), ["1.234|x"]);
    assert_eq!(lines(&column_of("1.234", ", decimal_separator = ','")), ["1234|x"]);
}

#[test]
fn other_columns_and_late_rows_settle_a_notation() {
    let by_others = read("count;price\n1.234;2,5\n");
    assert_eq!(lines(&by_others), ["1234|2.5"]);
    assert_eq!(by_others.warnings()[0].code(), "assumed_notation");
    assert_eq!(lines(&read("weight,parts\n1.234,\"2,5\"\n")), ["1.234|2.5"]);
    let late = format!("day;n\n{}13/02/2024;0,5\n", "01/02/2024;1\n".repeat(100_000));
    let late = lines(&read(late));
    assert_eq!([&late[0], &late[100_000]], ["2024-02-01|1.0", "2024-02-13|0.5"]);
}

#[test]
fn copy_reads_local_notations_into_typed_columns_alone() {
    let db = database("CREATE TABLE t (price DECIMAL(6,2), day DATE, note VARCHAR)");
    let copy = |text| {
        let file = file(text);
        db.execute(&format!("COPY t FROM '{}' (DELIMITER ';')", file.path().display()))
    };
    copy("1.234,50;31.01.2024;2,5\n").unwrap();
    assert_eq!(lines(&run(&db, "FROM t")), ["1234.50|2024-01-31|2,5"]);
    assert!(copy("1;01/02/2024;x\n").unwrap_err().message().contains("dateformat"));
}

#[test]
fn quoted_text_can_be_kept_from_being_null() {
    let text = "a,b\n\"\",1\n,2\n\"-\",3\n-,4\n";
    let kept = read_with(text, ", nullstr = '-', allow_quoted_nulls = false").unwrap();
    assert_eq!(lines(&kept), ["|1", "NULL|2", "-|3", "NULL|4"]);
}

#[test]
fn late_values_change_the_whole_file() {
    let text = format!("a,b,c,d\n{}2.5,NA,x,7\n", "1,1,NA,\n".repeat(200_000));
    let result = read(text);
    assert_eq!(schema(&result), "a DOUBLE, b BIGINT, c VARCHAR, d BIGINT");
    let lines = lines(&result);
    assert_eq!((lines[0].as_str(), lines[200_000].as_str()), ("1.0|1|NULL|NULL", "2.5|NULL|x|7"));
}

#[test]
fn blocks_are_never_split_inside_quotes() {
    let rows: String =
        (0..60_000).map(|n| format!("{n},5\" disk,\"a\r\n\"\"{n}\"\",\n\"\r\n")).collect();
    let result = read(format!("n,size,note\r\n{rows}"));
    assert!(
        lines(&result).into_iter().eq((0..60_000).map(|n| format!("{n}|5\" disk|a\r\n\"{n}\",\n")))
    );
}

#[test]
fn a_blank_line_is_null_in_a_file_of_one_column() {
    assert_eq!(lines(&read("a\n1\n\n2\n\n")), ["1", "NULL", "2", "NULL"]);
}

#[test]
fn a_byte_order_mark_overrules_a_named_encoding() {
    assert_eq!(lines(&read_with("\u{feff}a\né\n", ", encoding = 'LATIN-1'").unwrap()), ["é"]);
}

#[test]
fn an_encoding_is_guessed_only_for_text_that_is_not_utf_8() {
    let late = [&b"n,city\n"[..], &b"1,Bonn\n".repeat(100_000), b"2,K\xf6ln \x80\n"].concat();
    let result = read(&late);
    assert_eq!(lines(&result)[100_000], "2|Köln €");
    assert!(result.warnings()[0].message().contains("line 100002: it is not UTF-8"));
    assert_eq!(lines(&read(b"gr\xf6\xdfe,b\n1,2\n")), ["1|2"]);
    for (bytes, options) in
        [(&late[..], ", encoding = 'utf-8'"), (b"a,b\nZo\xc3\xab,K\xf6ln\n", "")]
    {
        assert!(read_with(bytes, options).unwrap_err().message().contains("name its encoding"));
    }
}

#[test]
fn a_guessed_encoding_is_named_in_the_warning() {
    for (encoding, bytes, [name, first, second]) in [
("windows-1250", &b"n,miejscowo\x9c\xe6\n1,\xa3\xf3d\x9f\n2,Gda\xf1sk\n"[..], ["miejscowość", "Łódź", "Gdańsk"]),
("windows-1252", &b"n,citt\xe0\n1,S\xe3o Paulo\n2,Z\xfcrich\n"[..], ["città", "São Paulo", "Zürich"]),
("windows-1251", &b"n,\xe3\xee\xf0\xee\xe4\n1,\xcc\xee\xf1\xea\xe2\xe0\n2,\xd2\xe2\xe5\xf0\xfc\n"[..], ["город", "Москва", "Тверь"]),
("Shift_JIS", &b"n,\x82\xc6\x82\xb5\n1,\x82\xc6\x82\xa4\x82\xab\x82\xe5\x82\xa4\n2,\x91\xe5\x8d\xe3\n"[..], ["とし", "とうきょう", "大阪"]),
    ] {
        let result = read(bytes);
        assert_eq!(result.columns()[1].name(), name);
        assert_eq!(lines(&result), [format!("1|{first}"), format!("2|{second}")]);
        let warning = &result.warnings()[0];
        assert_eq!(warning.code(), "assumed_encoding");
        assert!(warning.message().contains(&format!("as {encoding}; if {name:?}")), "{warning}");
    }
}

#[test]
fn postgres_text_is_unescaped() {
    let dump = "1\t\\N\t\\N\t\"a\\tb\\nc\n2\tt\t2024-01-31 10:00:00+01\t\\\\N\n\\N\tf\t\\N\t\\N\n4\tt\t\\N\t\n";
    let expected =
        ["1|NULL|NULL|\"a\tb\nc", "2|true|2024-01-31 09:00:00|\\N", "NULL|false|NULL|NULL"];
    assert_eq!(lines(&read(dump))[..3], expected);
    let named = lines(&read_with(dump, ", format = 'text'").unwrap());
    assert_eq!((&named[..3], &*named[3]), (&expected.map(String::from)[..], "4|true|NULL|"));

    assert!(
        read_with("1\n\\.\n2\n", ", format = 'text'").unwrap_err().message().contains("line 3")
    );
    assert!(read_with("1|a\\|b\n", ", format = 'text', delim = '|'").is_err());

    let paths = read("1\tC:\\temp\n2\tC:\\new\n");
    assert_eq!(
        (&*lines(&paths)[1], warning_codes(&paths)),
        ("2|C:\\new", vec!["kept_backslashes"])
    );
    assert_eq!(lines(&read("1\t\"a\"\"b\"\n\\N\tc\n3\td\n"))[0], "1|a\"b");
}

#[test]
fn rows_of_separators_are_pointed_out_and_can_be_dropped() {
    let text = "a;b\n1;2\n;\n3;4\n;\n";
    assert!(read(text).warnings()[0].message().contains("line 3: a row of only separators"));
    for (option, rows) in [("true", 2), ("false", 4)] {
        let result = read_with(text, &format!(", skip_blank_rows = {option}")).unwrap();
        assert_eq!((result.row_count(), result.warnings().len()), (rows, 0));
    }
}

#[test]
fn options_override_detection() {
    let options = ", delim = ':', nullstr = '-', header = true, skip = 1, types = {'zip': 'VARCHAR'}, encoding = 'latin1'";
    let result = read_with(b"junk\nzip:2024:city\n10115:-:K\xf6ln\n80331:4:NA\n", options).unwrap();
    assert_eq!(schema(&result), "zip VARCHAR, 2024 BIGINT, city VARCHAR");
    assert_eq!(lines(&result), ["10115|NULL|Köln", "80331|4|NA"]);
}

#[test]
fn a_bad_file_names_its_line_and_cause() {
    let many = "1,\"two\nlines\"\n".repeat(100_000);
    for (text, options, expected) in [
        (
            b"a,b\n1,2\n3\n4,5\n".to_vec(),
            "",
            "line 3: expected 2 fields separated by ',', but found 1",
        ),
        (b"a,b\n1,2,3\n".to_vec(), "", "line 2: expected 2 fields"),
        (format!("a,b\n{many}1,2,3\n{many}1\n").into(), "", "line 200002: expected 2 fields"),
        (b"a,b\n1,\"open\n2,x\n".to_vec(), "", "line 2: a quote is never closed"),
        (b"a,b\n1,\"x\"y\n".to_vec(), "", "line 2: text follows a closing quote"),
        (
            b"a,b\n1,x\n".to_vec(),
            ", types = {'b': 'INT'}",
            "line 2, column \"b\": cannot read \"x\" as INTEGER",
        ),
        (b"a,b\n1,x\n".to_vec(), ", types = {'c': 'INT'}", "no such column"),
        (Vec::new(), "", "it is empty"),
        (vec![0x1f, 0x8b, 8, 0, 0, 0, 0, 0, 0, 3, 0x4b], "", "cannot read"),
    ] {
        let error = read_with(text, options).unwrap_err();
        assert!(error.kind() == ErrorKind::File && error.message().contains(expected), "{error}");
    }
    let missing = Database::new().execute("FROM 'no/such.csv'").unwrap_err();
    assert_eq!(missing.to_string(), "line 1, column 6: cannot read no/such.csv: no such file");
}

#[test]
fn copy_takes_the_tables_types_and_a_failure_changes_nothing() {
    let db = database(
        "CREATE TABLE t (id SMALLINT, price DECIMAL(5,2)); CREATE TABLE words (word VARCHAR)",
    );
    let copy = |table, text: String| {
        let file = file(text);
        db.execute(&format!("COPY {table} FROM '{}'", file.path().display()))
    };
    assert_eq!(copy("t", "id,price\n1,9.99\n".into()).unwrap().rows_affected(), 1);
    assert_eq!(copy("t", "2,NA\n".into()).unwrap().rows_affected(), 1);
    let error = copy("t", format!("{}70000,1\n", "3,1\n".repeat(1_200_000))).unwrap_err();
    assert!(error.message().contains("line 1200001, column \"id\""), "{error}");
    assert_eq!(lines(&run(&db, "FROM t")), ["1|9.99", "2|NULL"]);
    assert_eq!(copy("words", "first\nsecond\n".into()).unwrap().rows_affected(), 2);
}

#[test]
fn a_file_is_loaded_once_while_it_is_unchanged() {
    let loads = Arc::new(Mutex::new(Vec::new()));
    let seen = Arc::clone(&loads);
    let db = Database::builder()
        .on_load_progress(move |load| seen.lock().unwrap().push((load.rows, load.fraction)))
        .build();
    let mut file = file("a\n1\n");
    let sql = format!("SELECT COUNT(*) FROM '{}'", file.path().display());
    assert_eq!([count(&db, &sql), count(&db, &sql)], [1, 1]);
    file.write_all(b"2\n").unwrap();
    assert_eq!(count(&db, &sql), 2);
    assert_eq!(*loads.lock().unwrap(), [(1, Some(1.0)), (2, Some(1.0))]);
}

#[test]
fn the_corpus_has_its_recorded_shapes() {
    let Some(folder) = corpus("csv") else { return };
    for row in read_tsv(&folder.join("expected.tsv")) {
        let result = run(&Database::new(), &format!("FROM '{}'", folder.join(&row[0]).display()));
        assert_eq!(
            [result.row_count(), result.columns().len()].map(|n| n.to_string()),
            row[1..],
            "{}",
            row[0]
        );
    }
}
